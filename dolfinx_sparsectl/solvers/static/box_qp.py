"""Many small quadratic problems with bounds, solved exactly and at once."""

import numpy as np
from scipy.optimize import lsq_linear

from ...runtime.errors import SolverError
from ...runtime.parallel import Array, Indices, Mask

# An entry or a slope this small beside the largest has no sign, or pivoting could cycle.
_ROUND_OFF = 1e-12
# Sweeps without progress, after which a problem changes one bound at a time, as in the paper.
_PATIENCE = 3
# Above this many unknowns, pivoting from afar wanders, and whole matrices are dear to factorise.
_LARGE = 12
# Large problems that share so few matrices are first brought close by a splitting. Its first round
# settles most, and later ones go on with the rest. Without relaxation it may not converge.
_FEW_MATRICES, _SPLITTING_STEPS, _RELAXATION = 4, (40, 40, 80, 160, 320, 640), 0.9


def minimise_in_box(
    hessians: Array, loads: Array, lower: Array, upper: Array, *, guess: Indices | None = None
) -> tuple[Array, Mask]:
    """Minimise `½ aᵀ G a − aᵀ b` over `lower ≤ a ≤ upper`, for positive definite G.

    This is block principal pivoting (Júdice and Pires, Comput. Oper. Res. 21, 1994).

    Args:
        hessians: G, in the last two axes. The others are those of `loads`, or one long.
        loads: One b in each row of the last two axes.
        lower: The lower bounds. They broadcast to `loads`, and may be infinite.
        upper: The upper bounds, shaped like the lower ones.
        guess: A warm start for small problems, shaped like `loads`: −1 or 1 at the lower or upper
            bound, and 0 for a free one. It changes only the time taken.

    Returns:
        The minimisers, and which of their entries are not held by a bound.
    """
    shape, size = loads.shape, loads.shape[-1]
    scale = np.sqrt(np.einsum("...ii->...i", hessians))[..., None, :]
    matrices = hessians / (scale * scale.swapaxes(-1, -2))
    start = np.linalg.solve(matrices, (loads / scale).swapaxes(-1, -2)).swapaxes(-1, -2)
    b, low, high, x = (
        np.broadcast_to(values, shape).reshape(-1, size).copy()
        for values in (loads / scale, lower * scale, upper * scale, start)
    )
    sides = (x > high).astype(np.int8) - (x < low)
    matrices = matrices.reshape(-1, size, size)
    owners = np.arange(len(x)) // (len(x) // len(matrices))
    unsolved = np.flatnonzero(sides.any(axis=1))
    if size > _LARGE and len(matrices) <= _FEW_MATRICES:
        splitting = _Splitting(matrices, owners, b, low, high)
        for steps in _SPLITTING_STEPS:
            if len(n := unsolved):
                sides[n] = splitting.sides(n, steps)
                x[n], wanted = _pivot(matrices, owners[n], b[n], low[n], high[n], sides[n])
                unsolved = n[(wanted != sides[n]).any(axis=1)]
    elif guess is not None:
        wanted = np.broadcast_to(guess, shape).reshape(-1, size)[unsolved]
        sides[unsolved] = wanted * np.isfinite(np.where(wanted < 0, low[unsolved], high[unsolved]))
    fewest, stalls = np.full(len(x), size + 1), np.zeros(len(x), dtype=int)
    for _ in range(20 + 2 * size):
        if not len(unsolved):
            break
        n = unsolved
        x[n], wanted = _pivot(matrices, owners[n], b[n], low[n], high[n], sides[n])
        wrong = wanted != sides[n]
        counts = wrong.sum(axis=1)
        stalls[n] = np.where(counts < fewest[n], 0, stalls[n] + 1)
        fewest[n] = np.minimum(fewest[n], counts)
        wrong &= (stalls[n, None] < _PATIENCE) | (np.cumsum(wrong, axis=1) == 1)
        sides[n], unsolved = np.where(wrong, wanted, sides[n]), n[counts > 0]
    for i in unsolved:
        x[i], sides[i] = _one_by_one(matrices[owners[i]], b[i], low[i], high[i])
    held = np.where(sides.reshape(shape) < 0, lower, upper)
    free = sides.reshape(shape) == 0
    return np.where(free, np.clip(x.reshape(shape) / scale, lower, upper), held), free


def restricted(hessians: Array, free: Mask) -> Array:
    """Each matrix among its `free` entries, and the identity in the others."""
    return np.where(free[..., None] & free[..., None, :], hessians, np.eye(free.shape[-1]))


class _Splitting:
    """Relaxed Douglas–Rachford steps, which take one product for all problems of a matrix.

    They come close to the right bounds from any start. Pivoting then makes the answer exact, so
    single precision serves here, with each problem in a unit of its own.
    """

    def __init__(self, matrices: Array, owners: Indices, b: Array, low: Array, high: Array) -> None:
        values, vectors = np.linalg.eigh(matrices)
        # This penalty has the best rate (Giselsson and Boyd, IEEE Trans. Autom. Control 62, 2017).
        penalties = np.sqrt(np.maximum(values[:, :1], _ROUND_OFF) * values[:, -1:])
        inverses = vectors / (penalties + values)[:, None] @ vectors.swapaxes(1, 2)
        reflections = 2 * penalties[..., None] * inverses - np.eye(b.shape[1])
        self._reflections = (_RELAXATION * reflections).astype(np.float32)
        offsets = 2 * _RELAXATION * _times(inverses, owners, b)
        units = np.max(abs(offsets) + abs(np.clip(0, low, high)), axis=1, keepdims=True)
        # A bound that is too far for single precision becomes infinite.
        with np.errstate(over="ignore"):
            self._offsets, self._low, self._high = (
                (own / (units + (units == 0))).astype(np.float32) for own in (offsets, low, high)
            )
        self._owners, self._points = owners, np.zeros(b.shape, dtype=np.float32)

    def sides(self, problems: Indices, steps: int) -> Indices:
        """Go on with some problems, and tell at which bounds their entries then are."""
        for owner, reflection in enumerate(self._reflections):
            own = problems[self._owners[problems] == owner]
            point, offset = self._points[own], self._offsets[own]
            low, high = self._low[own], self._high[own]
            for _ in range(steps):
                mirrored = np.minimum(np.maximum(point, low), high)
                mirrored += mirrored - point
                point *= 1 - _RELAXATION
                point += mirrored @ reflection + offset
            self._points[own] = point
        points = self._points[problems]
        return (points > self._high[problems]).astype(np.int8) - (points < self._low[problems])


def _times(matrices: Array, owners: Indices, rows: Array) -> Array:
    """Each row times the symmetric matrix of its owner. The owners ascend."""
    if owners[0] == owners[-1]:
        return rows @ matrices[owners[0]]
    if len(matrices) <= _FEW_MATRICES:
        return (rows @ matrices)[owners, np.arange(len(rows))]
    return np.einsum("nij,nj->ni", matrices[owners], rows)


def _solve_free(matrices: Array, owners: Indices, rhs: Array, free: Mask) -> Array:
    """Solve each problem among its free entries alone, in batches with about as many of those."""
    if free.shape[1] <= _LARGE:
        return np.linalg.solve(restricted(matrices[owners], free), (free * rhs)[..., None])[..., 0]
    solution, widths = np.zeros(rhs.shape), -(-free.sum(axis=1) // 4) * 4
    for width in np.unique(widths[widths > 0]):
        some = np.flatnonzero(widths == width)
        own = np.argsort(~free[some], axis=1, kind="stable")[:, :width]
        kept = free[some[:, None], own]
        blocks = restricted(matrices[owners[some, None, None], own[..., None], own[:, None]], kept)
        values = np.linalg.solve(blocks, (kept * rhs[some[:, None], own])[..., None])
        solution[some[:, None], own] = values[..., 0]
    return solution


def _pivot(
    matrices: Array, owners: Indices, b: Array, low: Array, high: Array, sides: Indices
) -> tuple[Array, Indices]:
    """The minimisers with some entries held on a side, and the sides that they ask for."""
    free = sides == 0
    x = np.where(free, 0, np.where(sides < 0, low, high))
    x += _solve_free(matrices, owners, b - _times(matrices, owners, x), free)
    slack = _ROUND_OFF * np.max(abs(x) + abs(b), axis=1, keepdims=True)
    pull = sides * (_times(matrices, owners, x) - b)
    outside = (x > high + slack).astype(np.int8) - (x < low - slack)
    return x, np.where(free, outside, np.where((pull > slack) & (low < high), 0, sides))


def _one_by_one(matrix: Array, b: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """For the rare problem on which pivoting takes long."""
    root, movable = np.linalg.cholesky(matrix), low < high
    x, sides = np.where(movable, 0, low), np.full(len(b), -1)
    rest = np.linalg.solve(root, b) - root.T @ x
    bounds = (low[movable], high[movable])
    found = lsq_linear(root.T[:, movable], rest, bounds, "bvls", 1e-15, max_iter=100 * len(b))
    if found.status <= 0:
        raise SolverError(f"The dials within their limits were not found: {found.message}")
    x[movable], sides[movable] = found.x, found.active_mask
    return x, sides
