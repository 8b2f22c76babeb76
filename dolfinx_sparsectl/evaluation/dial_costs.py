"""The expected costs and the moments of dials in their steady state. NumPy alone."""

import numpy as np

from ..laws.dial_law import DialProgram
from ..runtime.parallel import Array
from ..solvers.static.distribution import principal_root
from .outcome import SAMPLES
from .repeated import RepeatedDials, free_minimiser

# Sixteen independent batches give the standard error to a fifth.
_BATCHES = 16
# The size of a batch. It shrinks for a loop that needs many calls to settle, which bounds the work.
_LARGEST, _SMALLEST, _CALLS = 1024, 128, 16


def dial_costs(
    loop: RepeatedDials, program: DialProgram, gram: Array, prices: Array
) -> tuple[float, float, float]:
    """The tracking cost, the price of the effort, and the standard error of their sum.

    Args:
        loop: The dials `a`, as they follow the loads `z`.
        program: What the dials minimise.
        gram: The tracking cost is `½ cᵀ gram c`, for `c = [1, z, a]`.
        prices: The price of the effort is `½ Σ prices a²`.
    """
    if loop.calls is None:
        return np.inf, np.inf, 0.0
    known = len(gram) - len(prices)

    def costs(dials: Array) -> Array:
        """The objective and the price, for dials that are linear in `[1, z]` and other numbers."""
        moments = np.vstack([np.eye(known, dials.shape[1]), dials])
        price = prices @ np.sum(dials**2, axis=1) / 2
        return np.array([np.sum(moments * (gram @ moments)) / 2 + price, price])

    linear = costs(loop.linear)
    if not program.is_limited:
        return float(linear[0] - linear[1]), float(linear[1]), 0.0

    # For each load, dials cost as much as the best free ones, plus a square of their distance.
    hessian = gram[known:, known:] + np.diag(prices)
    best = free_minimiser(hessian, -gram[known:, :known], program)
    least = np.array([costs(best)[0], 0.0])

    def excess(dials: Array, free: Array) -> Array:
        distance = np.sum((dials - free) @ hessian * (dials - free), axis=1)
        return np.column_stack([distance, dials**2 @ prices]) / 2

    size, estimates = max(_LARGEST >> (loop.calls // _CALLS).bit_length(), _SMALLEST), []
    for batch in loop.batches(best[:, 1:], size, _BATCHES):
        free, weights = best[:, 0] + batch.watched, batch.weights
        own, unlimited = excess(batch.dials, free), excess(batch.linear, free)
        estimates.append(
            [linear + weights @ (own - unlimited), least + weights @ own / weights.sum()]
        )
    # What limits seldom change is known best by that change, and the rest directly.
    values = np.array(estimates)
    spreads = np.std(values - values[0], axis=0) / np.sqrt(_BATCHES - 1)
    objective, price = values.mean(axis=0)[np.argmin(spreads, axis=0), [0, 1]]
    return float(objective - price), float(price), float(spreads.min(axis=0).max())


def dial_samples(
    loop: RepeatedDials, program: DialProgram, size: int
) -> tuple[Array, Array, Array]:
    """For `[z, a]` with so many z: the mean and a root of the covariance, samples, and weights."""
    batch = next(loop.batches(np.eye(size), SAMPLES, 1))
    samples, weights = np.hstack([batch.watched, batch.dials]), batch.weights / batch.weights.sum()
    if not program.is_limited:
        return np.vstack([np.eye(size, loop.linear.shape[1], 1), loop.linear]), samples, weights
    mean = weights @ samples
    root = principal_root((samples - mean).T * weights @ (samples - mean))
    return np.column_stack([mean, root]), samples, weights
