"""What a layout achieves with its law as deployed: exactly without limits, and else by sampling."""

from dataclasses import dataclass

import numpy as np

from ...runtime.parallel import Array, Mask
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


def performance(plant: StaticPlant, seed: int, *, sensed: bool) -> Performance:
    """Evaluate the law as it is deployed.

    Args:
        plant: A plant whose ξ hold all that its sensors see.
        seed: The seed of the samples, which only limits call for.
        sensed: Whether the dials follow the plant's sensors. Otherwise the loads are known.
    """
    gram = shifted_gram(flat_rows(plant.factor), plant.alpha)
    mean, truth = np.hsplit(flat_rows(plant.loads), [1])
    # The estimated loads are `mean + estimate ξ + jitter ε`, for the readings' errors ε.
    estimate, jitter = truth, truth[:, :0]
    if sensed:
        unit, seen = plant.innovations(np.arange(len(plant.sensitivity)))
        estimate, jitter = truth @ seen.T @ seen, truth @ seen.T @ unit * plant.noise.ravel()
    estimated = np.hstack([mean, estimate, jitter])
    free = np.linalg.solve(gram, estimated)
    gain = float(np.sum(free * (np.hstack([mean, truth, 0 * jitter]) - estimated / 2)))
    exact = np.append(free[:, 0], np.sum(free**2, axis=1))
    if plant.limits is None:
        return Performance(gain, 0.0, free[:, 0], exact[len(gram) :], np.zeros(len(gram)))

    # For Gaussian loads the estimate's error is independent of the estimate, and costs no more.
    miss = (estimate - truth) * bool(plant.distribution.outcomes)
    _, by_load, by_noise = np.hsplit(free, [1, 1 + truth.shape[1]])
    maps = np.vstack([by_load, miss]), np.vstack([by_noise, jitter * miss.any()])
    pairs, limits = plant.distribution.mapped(*maps), plant.limits

    def limited(dials: Array) -> tuple[Array, Mask]:
        best, inside = minimise_within(gram, dials @ gram, limits)
        return np.where(inside.all(axis=1, keepdims=True), dials, best), ~inside

    peaks, batches = rare_peaks(gram, lambda dials: limited(dials)[0], free[:, 0], pairs), []
    for batch in range(1 if pairs.is_listed else _BATCHES):
        rows, weights = weighted_draw(pairs, peaks, _BATCH, (seed, 1 + batch))
        dials, misses = np.hsplit(rows, 2)
        dials = dials + free[:, 0]
        best, held = limited(dials)
        lost = np.sum((best - dials) * ((best - dials) @ gram / 2 + misses), axis=1, keepdims=True)
        moments = np.hstack([best, best**2])
        changes = weights @ np.hstack([lost, moments - np.hstack([dials, dials**2])])
        batches.append(np.append(changes, weights @ np.hstack([moments, held]) / weights.sum()))
    losses, changed, direct, held = np.hsplit(np.array(batches), 1 + len(exact) * np.arange(3))
    # A dial that seldom saturates is known best by its change, and one that mostly does directly.
    means, squares = np.hsplit(np.where(np.tile(held.mean(0), 2) < 0.5, exact + changed, direct), 2)
    spreads = [np.std(a - a[0]) for a in (losses, plant.alpha / 2 * squares.sum(axis=1))]
    error = float(max(spreads) / np.sqrt(_BATCHES - 1))
    averages = (values.mean(axis=0) for values in (means, squares, held))
    return Performance(gain - float(losses.mean()), error * (error > 1e-15 * abs(gain)), *averages)
