"""The best linear estimate of random coordinates from noisy readings."""

import numpy as np

from ...runtime.parallel import Array

# Readings, each scaled to a variance of one, that depend on each other to this share are one.
_DEPENDENT = 1e-13


def innovations(sensitivity: Array, noise: Array) -> tuple[Array, Array]:
    """Whiten the readings `r = sensitivity ξ + noise ε`, for uncorrelated ξ and ε of variance one.

    The estimate of ξ is `seenᵀ unit r`. No covariance is formed, since that would square the
    ratio of the strongest signal to the noise.

    Args:
        sensitivity: The readings per unit of each ξ, of shape (readings, coordinates).
        noise: The standard deviation of the error of each reading. It may be zero.

    Returns:
        `unit`, which takes the readings to uncorrelated ones of variance one and leaves out those
        that repeat others or never vary, and `seen = unit @ sensitivity`.
    """
    root = np.hstack([sensitivity, np.diag(noise)])
    deviations = np.linalg.norm(root, axis=1)
    scale = np.divide(1, deviations, out=np.zeros(len(root)), where=deviations > 0)
    left, values, right = np.linalg.svd(scale[:, None] * root, full_matrices=False)
    kept = values > _DEPENDENT
    # With no reading left out, the symmetric form is free of the signs that round-off picks.
    turn = left if kept.all() else np.eye(kept.sum())
    unit = (left[:, kept] / values[kept]).T * scale
    return turn @ unit, turn @ right[kept, : sensitivity.shape[1]]


def resolved(sensitivity: Array, resolution: Array) -> Array:
    """The `sensitivity` without what lies below each reading's `resolution`, and is round-off."""
    visible = np.linalg.norm(sensitivity, axis=1) > resolution
    scaled = sensitivity[visible] / resolution[visible, None]
    _, values, right = np.linalg.svd(scaled, full_matrices=False)
    return visible[:, None] * sensitivity @ right[values > 1].T @ right[values > 1]
