"""A small plant in continuous time, and its exact sampling with the dials held."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import matrix_balance

from ...runtime.errors import SolverError
from ...runtime.parallel import Array
from .riccati import stein
from .sampled_plant import MeanResponse, SampledPlant, block_diagonal, padded

# With steps this short beside the fastest rate, so many terms of Taylor's series reach 1e-12.
_SHORT_STEP, _TERMS = 1 / 16, 7
# A reading without noise gets this share of its signal as noise, which keeps the filter finite.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class DeviceRows:
    """What is known of some devices apart from their loads. Each array has an entry for each dial.

    Attributes:
        efforts: A dial `a` takes the effort `½ efforts a²`.
        lower: The lowest dial, perhaps infinite.
        upper: The highest dial, perhaps infinite.
        lags: The time constant with which the load follows the dial, or zero.
        amplitudes: The largest Euclidean norm of all dials of the same device, perhaps infinite.
        components: The number of those dials.
    """

    efforts: Array
    lower: Array
    upper: Array
    lags: Array
    amplitudes: Array
    components: Array

    @property
    def limits(self) -> tuple[Array, Array, Array]:
        """The limits, as `nearest_dials` takes them."""
        return self.lower, self.upper, self.amplitudes[:: int(np.max(self.components, initial=1))]


@dataclass(frozen=True)
class SensorRows:
    """What is known of some sensors apart from their places, with an entry for each reading.

    Attributes:
        noise: The standard deviation of the error.
        lags: The time constant with which the reading follows the state, or zero.
        derivatives: The order of the time derivative that is read: 0, 1 or 2.
    """

    noise: Array
    lags: Array
    derivatives: Array


@dataclass(frozen=True)
class ContinuousPlant:
    """`ẋ = A x + B u + w` for white `w`, with signals `C [x, u]` for the sensors.

    Attributes:
        generator: A.
        inputs: B, of shape (states, dials).
        intensity: The intensity of `w`.
        outputs: C, of shape (readings, states + dials).
        tracking: Q, for the tracking cost `½ [x, u]ᵀ Q [x, u]`.
    """

    generator: Array
    inputs: Array
    intensity: Array
    outputs: Array
    tracking: Array

    def truncated(self, left: Array, right: Array) -> "ContinuousPlant":
        """The plant in the coordinates `ξ = leftᵀ x`, with `x ≈ right ξ`."""
        both = block_diagonal(right, np.eye(self.inputs.shape[1]))
        return ContinuousPlant(
            left.T @ self.generator @ right,
            left.T @ self.inputs,
            left.T @ self.intensity @ left,
            self.outputs @ both,
            both.T @ self.tracking @ both,
        )

    def lagged(self, devices: Array, sensors: Array) -> "ContinuousPlant":
        """Append a state for each dial with a time constant, and then for each such reading."""
        order, dials = self.inputs.shape
        slow, late = np.flatnonzero(devices), np.flatnonzero(sensors)
        size = order + len(slow) + len(late)
        loads, signals = order + np.arange(len(slow)), np.arange(size - len(late), size)
        # The old states and inputs, in terms of the new states and dials.
        old = block_diagonal(np.eye(order, size), np.diag(devices == 0).astype(float))
        old[order + slow, loads] = 1
        rates, outputs = np.zeros((size, size + dials)), self.outputs @ old
        rates[:order] = np.hstack([self.generator, self.inputs]) @ old
        rates[loads, size + slow], rates[loads, loads] = 1 / devices[slow], -1 / devices[slow]
        rates[signals] = outputs[late] / sensors[late, None]
        rates[signals, signals] -= 1 / sensors[late]
        outputs[late] = np.eye(size, size + dials)[signals]
        intensity, tracking = padded(self.intensity, size, size), old.T @ self.tracking @ old
        return ContinuousPlant(rates[:, :size], rates[:, size:], intensity, outputs, tracking)

    def over(self, period: float) -> tuple[Array, Array, Array, float]:
        """Integrate over a period with the inputs held.

        Van Loan's block exponential overflows for a stiff plant, so a short step is doubled.

        Returns:
            `[Φ, Γ]`, the covariance of the noise, and the two parts of the mean tracking cost.
        """
        order, size = len(self.generator), len(self.tracking)
        norm = np.linalg.norm(matrix_balance(self.generator, permute=False)[0], 1) if order else 0
        doublings = int(np.ceil(np.log2(max(norm * period / _SHORT_STEP, 1))))
        step = period / 2**doublings
        rates = step * padded(np.hstack([self.generator, self.inputs]), size, size)
        power, cost, noise = np.eye(size), step * self.tracking, step * self.intensity
        moved, costs, noises, within = power, cost, noise, 0.0
        for k in range(1, _TERMS + 1):
            within += step * np.vdot(self.tracking[:order, :order], noise) / (k + 1)
            power, cost, noise = power @ rates / k, cost @ rates, rates[:order, :order] @ noise
            cost, noise = (cost + cost.T) / (k + 1), (noise + noise.T) / (k + 1)
            moved, costs, noises = moved + power, costs + cost, noises + noise
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(doublings):
                within = 2 * within + np.vdot(costs[:order, :order], noises)
                costs = costs + moved.T @ costs @ moved
                noises = noises + moved[:order, :order] @ noises @ moved[:order, :order].T
                moved = moved @ moved
        if not np.isfinite(within + costs.sum() + noises.sum()):
            raise SolverError(
                f"The state grows beyond all numbers within period={period:.4g}. Check the signs "
                "of a, rate and inertia, or shorten the period."
            )
        return moved[:order], noises, costs / period, float(within) / (2 * period)


def sample(
    plant: ContinuousPlant,
    period: float,
    mean: MeanResponse,
    prices: Array,
    noise: Array,
    probability: float,
) -> SampledPlant:
    """Sample a plant. The sensors are read just before the dials change."""
    moved, disturbance, tracking, within = plant.over(period)
    order, dials = plant.inputs.shape
    outputs = plant.outputs[:, :order]
    signal = np.sqrt(abs(np.sum(outputs @ disturbance * outputs, axis=1)))
    noise = np.maximum(noise, _LEAST_NOISE * signal)
    inputs = moved[:, order:]
    parts = (disturbance, outputs, noise + (noise == 0), tracking, within, prices)
    sampled = SampledPlant(moved[:, :order], inputs, inputs, *parts, mean, probability)
    if not plant.outputs[:, order:].any():
        return sampled
    # The readings follow the dials of the last period at once, so those become states.
    size = order + dials
    inputs, kept = np.vstack([inputs, np.eye(dials)]), np.eye(size + dials)
    kept = np.delete(kept, np.s_[order:size], axis=0)
    return replace(
        sampled,
        transition=padded(sampled.transition, size, size),
        inputs=inputs,
        applied=inputs,
        disturbance=padded(disturbance, size, size),
        outputs=plant.outputs,
        tracking=kept.T @ tracking @ kept,
    )


class Gramians:
    """Solves Lyapunov equations for a generator, which is first shifted until it is stable.

    Args:
        generator: A.
        period: The time scale of most interest.
    """

    def __init__(self, generator: Array, period: float) -> None:
        identity = np.eye(len(generator))
        growth = np.max(np.linalg.eigvals(generator).real, initial=-np.inf)
        # A mode that barely decays would have all the weight, although feedback will damp it.
        shift = max(0.0, growth + max(growth, 1e-3 / period))
        self._resolvent = np.linalg.inv((1 / period + shift) * identity - generator)
        self._cayley, self._scale = 2 / period * self._resolvent - identity, 2 / period

    def reached(self, intensity: Array) -> Array:
        """The covariance that white noise of this intensity keeps up."""
        return self._solve(self._cayley, self._resolvent, intensity)

    def seen(self, weight: Array) -> Array:
        """The integral over time of a quadratic form, as a form in the initial state."""
        return self._solve(self._cayley.T, self._resolvent.T, weight)

    def _solve(self, cayley: Array, resolvent: Array, source: Array) -> Array:
        gramian = stein(cayley, self._scale * resolvent @ source @ resolvent.T)
        if gramian is None:
            raise SolverError("The time scales of the PDE are too far from the period to resolve.")
        return gramian
