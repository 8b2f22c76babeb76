"""What a layout achieves with its law as deployed: exactly without limits, and else by sampling."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from ...runtime.parallel import Array, Mask, on_root, share_out
from .limits import minimise_within
from .plant import StaticPlant
from .saturation import rare_peaks, weighted_draw
from .static_score import flat_rows, shifted_gram

# Independent batches of Sobol points. Sixteen give the standard error to a fifth.
_BATCH, _BATCHES = 1024, 16


@dataclass(frozen=True)
class Performance:
    """What all devices of a plant achieve.

    Attributes:
        gain: What the devices take off the objective.
        error: The standard error of `gain` or of the price of the effort, whichever is larger.
        mean: The mean of each amplitude.
        square: The mean square of each amplitude.
        saturation: How often each amplitude is at a limit.
    """

    gain: float
    error: float
    mean: Array
    square: Array
    saturation: Array


def performance(
    plant: StaticPlant, seed: int, *, sensed: bool, comm: MPI.Comm = MPI.COMM_SELF
) -> Performance:
    """Evaluate the law as it is deployed. Collective.

    Args:
        plant: A plant whose ξ hold all that its sensors see.
        seed: The seed of the samples, which only limits call for.
        sensed: Whether the dials follow the plant's sensors. Otherwise the loads are known.
        comm: The ranks that share out the batches of samples.
    """
    free = on_root(comm, partial(_FreeLaw, plant, sensed))
    if plant.limits is None:
        return free.performance
    sampler = on_root(comm, partial(_LimitSampler, plant, free, seed))
    batches = share_out(comm, sampler.batch, sampler.batches)
    return on_root(comm, partial(_with_limits, free.performance, plant.alpha, batches))


class _FreeLaw:
    """The best amplitudes without limits, `mean + by_load ξ + by_noise ε` for reading errors ε.

    Attributes:
        gram: The Hessian of the cost in the amplitudes.
        miss: The estimate of the loads less the true ones, for each ξ.
        jitter: The same for each ε.
    """

    def __init__(self, plant: StaticPlant, sensed: bool) -> None:
        self.gram = shifted_gram(flat_rows(plant.factor), plant.alpha)
        mean, truth = np.hsplit(flat_rows(plant.loads), [1])
        estimate, jitter = truth, truth[:, :0]
        if sensed:
            unit, seen = plant.innovations(np.arange(len(plant.sensitivity)))
            estimate, jitter = truth @ seen.T @ seen, truth @ seen.T @ unit * plant.noise.ravel()
        estimated = np.hstack([mean, estimate, jitter])
        free = np.linalg.solve(self.gram, estimated)
        gain = float(np.sum(free * (np.hstack([mean, truth, 0 * jitter]) - estimated / 2)))
        squares = np.sum(free**2, axis=1)
        self.performance = Performance(gain, 0.0, free[:, 0], squares, np.zeros(len(free)))
        _, self.by_load, self.by_noise = np.hsplit(free, [1, 1 + truth.shape[1]])
        self.miss, self.jitter = estimate - truth, jitter


class _LimitSampler:
    """Draws what the limits change, in independent batches.

    Attributes:
        batches: How many there are to draw.
    """

    def __init__(self, plant: StaticPlant, free: _FreeLaw, seed: int) -> None:
        assert plant.limits is not None
        self._gram, self._mean = free.gram, free.performance.mean
        self._limits, self._seed = plant.limits, seed
        # For Gaussian loads the estimate's error is independent of the estimate, and costs no more.
        miss = free.miss * bool(plant.distribution.outcomes)
        maps = np.vstack([free.by_load, miss]), np.vstack([free.by_noise, free.jitter * miss.any()])
        self._pairs = plant.distribution.mapped(*maps)
        self._peaks = rare_peaks(self._gram, lambda u: self._limited(u)[0], self._mean, self._pairs)
        self.batches = 1 if self._pairs.is_listed else _BATCHES

    def _limited(self, dials: Array) -> tuple[Array, Mask]:
        best, inside = minimise_within(self._gram, dials @ self._gram, self._limits)
        return np.where(inside.all(axis=1, keepdims=True), dials, best), ~inside

    def batch(self, index: int) -> Array:
        """In a row: the loss, the change of the moments, the moments, and the shares held.

        The moments are the means of the amplitudes, followed by those of their squares.
        """
        rows, weights = weighted_draw(self._pairs, self._peaks, _BATCH, (self._seed, 1 + index))
        dials, misses = np.hsplit(rows, 2)
        dials = dials + self._mean
        best, held = self._limited(dials)
        excess, moments = best - dials, np.hstack([best, best**2])
        lost = np.sum(excess * (excess @ self._gram / 2 + misses), axis=1, keepdims=True)
        changes = weights @ np.hstack([lost, moments - np.hstack([dials, dials**2])])
        return np.append(changes, weights @ np.hstack([moments, held]) / weights.sum())


def _with_limits(free: Performance, alpha: float, batches: Sequence[Array]) -> Performance:
    """Correct the performance without limits by the batches of a `_LimitSampler`."""
    exact = np.append(free.mean, free.square)
    losses, changed, direct, held = np.hsplit(np.array(batches), 1 + len(exact) * np.arange(3))
    # A dial that seldom saturates is known best by its change, and one that mostly does directly.
    means, squares = np.hsplit(np.where(np.tile(held.mean(0), 2) < 0.5, exact + changed, direct), 2)
    spreads = [np.std(a - a[0]) for a in (losses, alpha / 2 * squares.sum(axis=1))]
    error = float(max(spreads) / np.sqrt(_BATCHES - 1))
    error *= error > 1e-15 * abs(free.gain)
    averages = (values.mean(axis=0) for values in (means, squares, held))
    return Performance(free.gain - float(losses.mean()), error, *averages)
