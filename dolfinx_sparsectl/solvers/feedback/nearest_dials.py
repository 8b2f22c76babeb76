"""The dials within their limits that are nearest to a wish. It needs NumPy alone."""

import numpy as np

from ...runtime.parallel import Array, Mask

# Changing all wrong bounds at once mostly ends in two or three sweeps, but it can cycle.
_BOLD_SWEEPS = 6
# Newton's method for the multipliers of the norms mostly takes five steps to reach this share.
_NORM_TOLERANCE, _MOST_NEWTON_STEPS = 1e-9, 200


def nearest_dials(metric: Array, wishes: Array, lower: Array, upper: Array, radii: Array) -> Array:
    """For each row of `wishes`, minimise `(a − wish)ᵀ metric (a − wish)` within the limits.

    Args:
        metric: A positive definite matrix.
        wishes: Of shape (rows, dials).
        lower: The lowest value of each dial, perhaps infinite.
        upper: The highest value of each dial, perhaps infinite.
        radii: The largest Euclidean norm of each device's dials, perhaps infinite.
    """
    dials = _in_box(metric[None], wishes, lower, upper)[0]
    if np.isfinite(radii).any() and (beyond := np.any(norms(dials, radii) > radii, axis=1)).any():
        dials[beyond] = _in_balls(metric, wishes[beyond], lower, upper, radii)
    return dials


def norms(dials: Array, radii: Array) -> Array:
    """The Euclidean norm of the dials of each device, along the last axis."""
    return np.sqrt(np.sum(dials.reshape(*dials.shape[:-1], len(radii), -1) ** 2, axis=-1))


def at_limit(dials: Array, lower: Array, upper: Array, radii: Array) -> Mask:
    """Which dials are held by a limit or by their device's norm, along the last axis."""
    held = (dials <= lower) | (dials >= upper)
    if np.isfinite(radii).any():
        full = norms(dials, radii) >= (1 - 100 * _NORM_TOLERANCE) * radii
        held |= np.repeat(full, len(lower) // len(radii), axis=-1)
    return held


def _in_box(metrics: Array, wishes: Array, lower: Array, upper: Array) -> tuple[Array, Mask]:
    """The minimisers and their free entries, for one metric or one for each row.

    This is principal pivoting. After a few sweeps it changes only the first wrong bound, which by
    Murty's theorem ends for a positive definite metric.
    """
    sides = (wishes > upper).astype(np.int8) - (wishes < lower)
    rows, dials, size = np.flatnonzero(sides.any(axis=1)), wishes.copy(), len(lower)
    identity, scaled = np.eye(size), metrics / metrics.diagonal(0, 1, 2)[:, :, None]
    for sweep in range(_BOLD_SWEEPS + 50 * size):
        if not len(rows):
            break
        side, wish, own = sides[rows], wishes[rows], scaled[rows] if len(scaled) > 1 else scaled
        free = side == 0
        held = np.where(free, wish, np.where(side < 0, lower, upper))
        change = np.linalg.solve(
            np.where(free[:, :, None], own, identity), (held - wish)[:, :, None]
        )
        dials[rows] = found = np.where(free, wish + change[:, :, 0], held)
        pulled = side * (own @ change)[:, :, 0] > 1e-12 * (abs(own) @ abs(change))[:, :, 0]
        outside = (found > upper).astype(np.int8) - (found < lower)
        wanted = np.where(free, outside, side * ~(pulled & (lower < upper)))
        wrong = wanted != side
        if sweep >= _BOLD_SWEEPS:
            wrong &= np.cumsum(wrong, axis=1) == 1
        sides[rows], rows = np.where(wrong, wanted, side), rows[wrong.any(axis=1)]
    return np.minimum(np.maximum(dials, lower), upper), sides == 0


def _in_balls(metric: Array, wishes: Array, lower: Array, upper: Array, radii: Array) -> Array:
    """With a multiplier on each device's diagonal block, the problem is one in a box.

    Newton's method maximises the least value over the multipliers. If it stalls, the dials still
    end within their limits.
    """
    size, loads, bounds = len(lower) // len(radii), wishes @ metric, np.minimum(radii, 1e150)
    blocks, identity = np.repeat(np.eye(len(radii)), size, axis=0), np.eye(len(lower))
    diagonal = metric.diagonal() @ blocks / size
    multipliers = np.maximum(norms(loads, radii) / bounds - diagonal, 0)
    dials, rows, values = wishes.copy(), np.arange(len(wishes)), np.full(len(wishes), -np.inf)
    # The last multipliers that raised the value, and the step from them to try next.
    safe, retreat = multipliers, 0 * multipliers
    for _ in range(_MOST_NEWTON_STEPS):
        metrics, own = metric + (multipliers @ blocks.T)[:, :, None] * identity, loads[rows]
        found, free = _in_box(
            metrics, np.linalg.solve(metrics, own[:, :, None])[:, :, 0], lower, upper
        )
        lengths = norms(found, radii)
        value = np.sum(found * (found @ metric - 2 * own), axis=1)
        value += np.sum(multipliers * (lengths**2 - bounds**2), axis=1)
        rose = value >= values - 1e-13 * abs(value)
        dials[rows[rose]], excess = found[rose], lengths / bounds - 1
        going = ~rose | np.any(
            np.where(multipliers > 0, abs(excess), excess) > _NORM_TOLERANCE, axis=1
        )
        if not going.any():
            break
        columns = (found * free)[:, :, None] * blocks
        curvature = columns.swapaxes(1, 2) @ np.linalg.solve(
            np.where(free[:, :, None], metrics, identity), columns
        )
        bold, plain = _steps(curvature, multipliers, excess, lengths, diagonal)
        rose, values = rose[:, None], np.where(rose, value, values)
        safe, step = np.where(rose, multipliers, safe), np.where(rose, bold, retreat)
        retreat = np.where(rose, plain, retreat / 3)
        multipliers = np.maximum(safe + step, 0)
        multipliers, safe, retreat, values, rows = (
            a[going] for a in (multipliers, safe, retreat, values, rows)
        )
    return _pulled_inside(dials, np.clip(0.0, lower, upper), bounds)


def _steps(
    curvature: Array, multipliers: Array, excess: Array, lengths: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Newton's step for the reciprocal norms, which goes further, and for the value itself.

    The reciprocals are nearly linear in the multipliers (Moré and Sorensen, SIAM J. Sci. Stat.
    Comput. 4, 1983), but only the second step is sure to point uphill.
    """
    identity, own = np.eye(len(diagonal)), curvature.diagonal(0, 1, 2)
    slopes = lengths**2 * np.array([excess, 0.5 - 0.5 / np.maximum(1 + excess, 1e-3) ** 2])
    # Dials that their limits hold give no curvature, until a larger multiplier frees them.
    floor = 1e-2 * np.minimum(abs(excess), 1) * lengths**2 / (diagonal + multipliers) + 1e-14 * own
    # A multiplier that its own step takes to zero does not hold up the others.
    working = (excess > 0) | (multipliers * (own + floor) > -slopes[1])
    matrices = np.where(
        working[:, :, None] & working[:, None], curvature, identity * ~working[:, None]
    )
    matrices = matrices + (floor + (floor == 0))[:, :, None] * identity
    steps = np.linalg.solve(
        matrices,
        np.where(working, slopes, -multipliers * (1 + floor + (floor == 0))).transpose(1, 2, 0),
    )
    return steps[:, :, 0], steps[:, :, 1]


def _pulled_inside(dials: Array, nearest: Array, radii: Array) -> Array:
    """Move each device's dials towards the point of their box that is nearest to zero."""
    shape = (len(dials), len(radii), -1)
    start, way = nearest.reshape(shape[1:]), (dials - nearest).reshape(shape)
    a, b = np.sum(way**2, axis=2), np.sum(way * start, axis=2)
    room = np.maximum(((1 - 1e-14) * radii) ** 2 - np.sum(start**2, axis=1), 0)
    outside = (norms(dials, radii) > radii) & (a > 0)
    share = np.divide(
        np.sqrt(b**2 + a * room * outside) - b, a, out=np.ones(a.shape), where=outside
    )
    return np.where(
        outside[:, :, None], start + share[:, :, None] * way, dials.reshape(shape)
    ).reshape(dials.shape)
