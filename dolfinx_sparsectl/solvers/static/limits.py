"""The limits of dials as one array, and the best dials within them.

The array has the shape (..., devices, components, 3). Its last axis holds the lowest value, the
highest, and the bound on the Euclidean norm of the device's components. Any may be infinite.
"""

import numpy as np

from ...runtime.parallel import Array, Indices, Mask
from .ball_qp import minimise_in_balls
from .box_qp import minimise_in_box


def minimise_within(
    hessians: Array, loads: Array, limits: Array, guess: Indices | None = None
) -> tuple[Array, Mask]:
    """Minimise `½ aᵀ G a − aᵀ b` for each row b of `loads`, as `minimise_in_box` does."""
    *batch, devices, size, _ = limits.shape
    lower, upper, norms = np.moveaxis(limits.reshape(*batch, 1, devices * size, 3), -1, 0)
    if not np.isfinite(norms).any():
        return minimise_in_box(hessians, loads, lower, upper, guess=guess)
    return minimise_in_balls(hessians, loads, lower, upper, norms[..., ::size], size)


def clipped(dials: Array, limits: Array) -> Array:
    """Bring dials of shape (devices, components, samples) near their limits, each by itself."""
    lower, upper, norms = np.split(limits, 3, axis=-1)
    dials = np.clip(dials, lower, upper)
    if np.isfinite(norms).any():
        lengths = np.linalg.norm(dials, axis=1, keepdims=True)
        dials *= np.divide(norms, lengths, out=np.ones(dials.shape), where=lengths > norms)
    return dials
