"""Which readings are too far from what a controller expects."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .compensator import Compensator
from .linear_loop import LinearLoop
from .ndarrays import Array
from .riccati import is_stable, settling_periods, spectral_radius, stein
from .sampled_plant import SampledPlant
from .signals import IMPLAUSIBLE

# After a start from afar the innovations are large, but they change slowly. A fault is then a jump
# to so many times the recent ones, whose memory fades by this factor.
_JUMP, _FADING = 3.0, 0.9

# A small model is fitted to dials within so many standard deviations of their mean. Beyond, it may
# be wrong by this share of what they do to a reading.
_USUAL, _MODEL_ERROR = 4.0, 0.1


def running_spread(plants: Sequence[SampledPlant], law: Compensator) -> Array:
    """The root mean square of each innovation in the stationary loop, in its worst scenario.

    A truncated filter predicts less well while limits hold the dials. So the loop with all dials
    held counts too, for about the share of the time at which one is.
    """
    own = law.estimator
    held = replace(own, A=own.observer, B=own.observer_gain, C=0 * own.C, D=0 * own.D)
    squares = []
    for plant in plants:
        if (loop := LinearLoop(plant, law)).covariance is None:
            return law.spread
        squares.append(_mean_squares(loop))
        share = _time_at_limits(loop)
        if share and (idle := LinearLoop(plant, held)).covariance is not None:
            squares.append((1 - share) * squares[-1] + share * _mean_squares(idle))
    return np.sqrt(np.max(squares, axis=0))


def _mean_squares(loop: LinearLoop) -> Array:
    """Those of the innovations, in a stable loop."""
    surprise = np.hstack([loop.plant.outputs, -loop.law.prediction])
    offset = loop.means[2] - loop.law.prediction @ loop.means[1]
    return np.sum(surprise @ loop.covariance * surprise, axis=1) + offset**2 + loop.plant.noise**2


def _time_at_limits(loop: LinearLoop) -> float:
    """The chance that a Gaussian strays as far as the nearest limit, in a stable loop."""
    limits, mean = loop.law.limits, loop.means[0]
    spread = np.sqrt(loop.dial_variance)
    room = np.hstack([mean - limits.lower, limits.upper - mean, limits.radii - limits.norms(mean)])
    spreads = np.hstack([spread, spread, limits.norms(spread)])
    nearest = np.min(room[spreads > 0] / spreads[spreads > 0], initial=np.inf)
    return math.erfc(max(nearest, 0) / math.sqrt(2))


def starting_spread(plants: Sequence[SampledPlant], law: Compensator) -> Array:
    """The spread widened to that of the readings without control, which a new controller meets."""
    squares = [law.spread**2, running_spread(plants, law) ** 2]
    for plant in plants:
        if (closed := LinearLoop(plant, law).covariance) is not None:
            free = stein(plant.transition, plant.disturbance)
            free = closed[: plant.order, : plant.order] if free is None else free
            varying = np.sum(plant.outputs @ free * plant.outputs, axis=1)
            squares.append(varying + (plant.mean.readings - law.mean_readings) ** 2)
    return np.sqrt(np.max(squares, axis=0))


class InnovationMonitor:
    """Watches the innovations of one controller, period by period.

    The controller's small model errs in proportion to how far the plant is from rest. So the
    monitor allows for a start from afar and for unusual dials, until the plant has forgotten them.
    """

    def __init__(self, plants: Sequence[SampledPlant], law: Compensator) -> None:
        self._spread, self._recent = running_spread(plants, law), np.inf
        self._allowance = IMPLAUSIBLE * np.maximum(law.spread / self._spread - 1, 0)
        own = law.estimator
        self._forgetting = min(max(spectral_radius(own.observer), _FADING), 1.0)
        self._suspects = np.zeros(len(law.spread), dtype=bool)
        loops = [loop for p in plants if (loop := LinearLoop(p, law)).covariance is not None]
        squares = [loop.dial_variance + (loop.means[0] - law.mean_dials) ** 2 for loop in loops]
        self._usual = _USUAL * np.sqrt(np.max([0 * law.mean_dials, *squares], axis=0))
        self._gains = np.max([_largest_response(p) for p in plants], axis=0) / self._spread[:, None]
        periods = [
            settling_periods(p.transition, p.inputs, p.outputs / self._spread[:, None])
            for p in plants
        ]
        self._settling = max(
            math.exp(-3 / max(periods)) if max(periods) < np.inf else 0, self._forgetting
        )
        self._distance = np.zeros(len(law.spread))

    def for_law(self, plants: Sequence[SampledPlant], law: Compensator) -> "InnovationMonitor":
        """The monitor of another controller, which still knows how far the plant is from rest."""
        other = InnovationMonitor(plants, law)
        other._distance = self._distance * self._spread / other._spread
        return other

    @property
    def reach(self) -> Array:
        """The largest innovation of each reading that is plausible near rest."""
        return IMPLAUSIBLE * self._spread

    def allow_for(self, dials: Array, readings: Array) -> None:
        """Note that the plant is this much farther from rest, as after a change of a set-point."""
        self._distance += self._gains @ abs(dials) + abs(readings) / self._spread

    def is_overruled(self, fault: Array) -> bool:
        """Whether dials acted so differently from those that were due that the loop is open."""
        return bool(np.any(abs(fault) > 0.1 * self._usual / _USUAL))

    def outliers(self, innovations: Array, dials: Array, offsets: Array) -> Array:
        """Each implausible innovation in standard deviations, and zero for the others.

        Args:
            innovations: The readings less the expected ones.
            dials: The dials that acted in the last period, less those at rest.
            offsets: What the user has added to the readings at rest.
        """
        sizes = abs(innovations) / self._spread
        unusual = (
            self._gains @ np.maximum(abs(dials) - self._usual, 0) + abs(offsets) / self._spread
        )
        # Dials that follow a false reading are unusual too, and must not excuse it.
        self._distance = np.maximum(self._settling * self._distance, unusual * ~self._suspects)
        least = IMPLAUSIBLE + _MODEL_ERROR * self._distance
        limits = np.clip(_JUMP * self._recent, least, least + self._allowance + self._distance)
        # An outlier does not excuse the next one.
        plausible = np.max(sizes, where=sizes <= limits, initial=0)
        if self._recent == np.inf:
            self._distance += plausible
            self._recent = 0.0
        self._recent = max(_FADING * self._recent, plausible)
        self._allowance *= self._forgetting
        # A false reading misleads the filter about the others, so the first ones keep the blame.
        again = self._suspects & (sizes > limits)
        self._suspects = again if again.any() else sizes > limits
        return sizes * self._suspects


def _largest_response(plant: SampledPlant) -> Array:
    """About the most that a step of each dial moves each reading, settled or on the way."""
    largest, power, response = abs(plant.mean.gain), plant.transition, plant.inputs
    for _ in range(12 if is_stable(power) else 1):
        largest = np.maximum(largest, abs(plant.outputs @ response))
        response, power = response + power @ response, power @ power
    return largest
