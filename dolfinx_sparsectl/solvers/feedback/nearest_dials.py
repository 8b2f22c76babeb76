"""The dials within their limits that are nearest to a wish. It needs NumPy alone."""

import numpy as np

from ...runtime.parallel import Array

# Changing all wrong bounds at once mostly ends in two or three sweeps, but it can cycle.
_BOLD_SWEEPS = 6


def nearest_dials(metric: Array, wishes: Array, lower: Array, upper: Array) -> Array:
    """For each row of `wishes`, minimise `(a − wish)ᵀ metric (a − wish)` within the limits.

    This is principal pivoting. After a few sweeps it changes only the first wrong bound, which by
    Murty's theorem ends for a positive definite metric.
    """
    sides = (wishes > upper).astype(np.int8) - (wishes < lower)
    rows, dials = np.flatnonzero(sides.any(axis=1)), wishes.copy()
    size, diagonal = len(metric), metric.diagonal()
    identity, scaled = np.eye(size), metric / diagonal[:, None]
    for sweep in range(_BOLD_SWEEPS + 50 * size):
        if not len(rows):
            break
        side, wish = sides[rows], wishes[rows]
        held = np.where(side == 0, wish, np.where(side < 0, lower, upper))
        matrices = np.where((side == 0)[:, :, None], scaled, identity)
        change = np.linalg.solve(matrices, (held - wish)[:, :, None])[:, :, 0]
        dials[rows] = found = np.where(side == 0, wish + change, held)
        pulled = side * (change @ scaled.T) > 1e-12 * (abs(change) @ abs(scaled).T)
        outside = (found > upper).astype(np.int8) - (found < lower)
        wanted = np.where(side == 0, outside, side * ~(pulled & (lower < upper)))
        wrong = wanted != side
        if sweep >= _BOLD_SWEEPS:
            wrong &= np.cumsum(wrong, axis=1) == 1
        sides[rows], rows = np.where(wrong, wanted, side), rows[wrong.any(axis=1)]
    return np.minimum(np.maximum(dials, lower), upper)
