"""How devices and sensors relate to the loads, as small dense arrays.

A device's amplitude is its dial, scaled so that its square is its effort, and times the root of
the scenario's probability. The loads are given by uncorrelated coordinates ξ of unit variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.parallel import Array, Indices
from .box_qp import minimise_in_box
from .distribution import Distribution
from .static_score import ScenarioScore, rows_of, shifted_gram

# Designs are compared on common samples, so few do. One is reported on independent batches, of
# which 16 give its standard error to a fifth.
SAMPLES, _BATCH, _BATCHES = 256, 1024, 16


@dataclass(frozen=True)
class StaticPlant:
    """One scenario, with arrays of shape (candidates, components, columns).

    Attributes:
        alpha: The price of effort.
        factor: V, for which the amplitudes cost `½ aᵀ (α + V Vᵀ) a − aᵀ P [1, ξ]`.
        loads: P, the adjoint of each device at the mean load and per unit of each ξ.
        limits: The lowest and the highest amplitude, as two columns, or `None`.
        sensitivity: Readings per unit of each ξ, then of further ones that only sensors see.
        noise: The standard deviation of the error of a reading.
        distribution: The distribution of ξ, which matters only under limits.
    """

    alpha: float
    factor: Array
    loads: Array
    limits: Array | None
    sensitivity: Array
    noise: float
    distribution: Distribution

    @property
    def modes(self) -> int:
        """The length of ξ."""
        return self.loads.shape[2] - 1

    def innovations(self, sensors: Indices) -> tuple[Array, Array]:
        """The matrix that whitens the readings, and the whitened `sensitivity`."""
        sensitivity = rows_of(self.sensitivity, sensors)
        unit = np.linalg.inv(np.linalg.cholesky(shifted_gram(sensitivity, self.noise**2)))
        return unit, unit @ sensitivity

    def score(self, sensors: Indices | None, seed: int, count: int = SAMPLES) -> ScenarioScore:
        """The score of the devices under these sensors, or with `None` under known loads."""
        loads, distribution = self.loads, self.distribution
        if sensors is not None:
            unit, seen = self.innovations(sensors)
            known, unknown = np.hsplit(seen, [self.modes])
            loads = np.concatenate([loads[..., :1], loads[..., 1:] @ known.T], axis=2)
            if self.limits is not None:
                distribution = distribution.mapped(known, np.hstack([unknown, self.noise * unit]))
        if self.limits is None:
            return ScenarioScore(self.factor, loads, self.alpha)
        samples = np.insert(distribution.draw(count, (seed, 0)), 0, 1, axis=1)
        return ScenarioScore(self.factor, loads, self.alpha, self.limits, samples)

    def unlimited(self) -> "StaticPlant":
        """The same plant without limits."""
        return replace(self, limits=None)

    def on(self, devices: Indices, sensors: Indices) -> "StaticPlant":
        """The plant of some of the candidates."""
        limits = None if self.limits is None else self.limits[devices]
        factor, loads = self.factor[devices], self.loads[devices]
        return replace(
            self, factor=factor, loads=loads, limits=limits, sensitivity=self.sensitivity[sensors]
        )


@dataclass(frozen=True)
class Performance:
    """What all devices of a plant achieve.

    Attributes:
        gain: What the devices take off the objective.
        error: The standard error of `gain`.
        mean: The mean of each amplitude.
        square: The mean square of each amplitude.
        saturation: How often each amplitude is at a limit.
    """

    gain: float
    error: float
    mean: Array
    square: Array
    saturation: Array


def performance(plant: StaticPlant, noise: float | None, seed: int) -> Performance:
    """Evaluate the law as it is deployed.

    Args:
        plant: A plant whose ξ hold all that its sensors see.
        noise: The true noise of the sensors, or `None` if the loads are known.
        seed: The seed of the samples, which only limits call for.
    """
    devices = np.arange(len(plant.loads))
    gram = shifted_gram(rows_of(plant.factor, devices), plant.alpha)
    mean, truth = np.hsplit(rows_of(plant.loads, devices), [1])
    estimate, jitter = truth, truth[:, :0]
    if noise is not None:
        unit, seen = plant.innovations(np.arange(len(plant.sensitivity)))
        estimate, jitter = truth @ seen.T @ seen, noise * truth @ seen.T @ unit
    estimated = np.hstack([mean, estimate, jitter])
    free = np.linalg.solve(gram, estimated)
    gain = float(np.sum(free * (np.hstack([mean, truth, 0 * jitter]) - estimated / 2)))
    if plant.limits is None:
        return Performance(gain, 0.0, free[:, 0], np.sum(free**2, axis=1), np.zeros(len(gram)))

    # For Gaussian loads the estimate's error is independent of the estimate, and so costs no more.
    error = (estimate - truth) * bool(plant.distribution.outcomes)
    pairs = plant.distribution.mapped(
        np.vstack([estimate, error]), np.vstack([jitter, jitter * error.any()])
    )
    lower, upper = rows_of(plant.limits, devices).T
    batches = []
    for batch in range(_BATCHES):
        loads, errors = np.hsplit(pairs.draw(_BATCH, (seed, 1 + batch)), 2)
        loads = loads + mean.T
        best, inside = minimise_in_box(gram, loads, lower, upper)
        excess = best - np.linalg.solve(gram, loads.T).T
        lost = np.sum(excess * (excess @ gram / 2 + errors), axis=1, keepdims=True)
        batches.append(np.hstack([lost, best, best**2, ~inside]).mean(axis=0))
    losses, *moments = np.split(np.array(batches), 1 + len(gram) * np.arange(3), axis=1)
    spread = float(np.std(losses - losses[0], ddof=1) / np.sqrt(_BATCHES))
    spread *= spread > 1e-15 * abs(gain)
    return Performance(gain - float(losses.mean()), spread, *(m.mean(axis=0) for m in moments))
