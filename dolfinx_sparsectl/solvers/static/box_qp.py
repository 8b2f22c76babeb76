"""Many small quadratic problems with bounds, solved exactly and at once."""

import numpy as np
from scipy.optimize import lsq_linear

from ...runtime.errors import SolverError
from ...runtime.parallel import Array, Indices, Mask

# An entry or a slope this small beside the largest has no sign, or pivoting could cycle.
_ROUND_OFF = 1e-12
# Sweeps without progress, after which a problem changes one bound at a time, as in the paper.
_PATIENCE = 3


def minimise_in_box(
    hessians: Array, loads: Array, lower: Array, upper: Array
) -> tuple[Array, Mask]:
    """Minimise `½ aᵀ G a − aᵀ b` over `lower ≤ a ≤ upper`, for positive definite G.

    This is block principal pivoting (Júdice and Pires, Comput. Oper. Res. 21, 1994).

    Args:
        hessians: G, in the last two axes. The others are those of `loads`, or one long.
        loads: One b in each row of the last two axes.
        lower: The lower bounds. They broadcast to `loads`, and may be infinite.
        upper: The upper bounds, shaped like the lower ones.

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
    fewest, stalls = np.full(len(x), size + 1), np.zeros(len(x), dtype=int)
    for _ in range(20 + 2 * size):
        if not len(unsolved):
            break
        n = unsolved
        x[n], wanted = _pivot(matrices[owners[n]], b[n], low[n], high[n], sides[n])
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


def _pivot(
    matrices: Array, b: Array, low: Array, high: Array, sides: Indices
) -> tuple[Array, Indices]:
    """The minimisers with some entries held on a side, and the sides that they ask for."""
    free = sides == 0
    held = np.where(free, 0, np.where(sides < 0, low, high))
    rhs = np.where(free, b - np.einsum("nij,nj->ni", matrices, held), held)
    x = np.linalg.solve(restricted(matrices, free), rhs[..., None])[..., 0]
    slack = _ROUND_OFF * np.max(abs(x) + abs(b), axis=1, keepdims=True)
    pull = sides * (np.einsum("nij,nj->ni", matrices, x) - b)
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
