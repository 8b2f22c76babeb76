"""How far a linear loop is from being unstable: in a disk, in its gain, and in its delay."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...online.compensator import Compensator
from ...online.linear_loop import loop_transition
from ...online.ndarrays import Array, Indices, block_diagonal, padded
from ...online.riccati import balancing, is_stable, stein
from ...online.sampled_plant import DialPlant, SampledPlant
from ...online.sensitivity import Sensitivity

# States whose Hankel singular value is below this share of the first are left out.
_FLOOR = 1e-6
# Factors on the gain are tried from this share above one, each this much farther, up to the last.
_FIRST_GAIN, _GAIN_GROWTH, _LARGEST_GAIN = 2e-3, 1.08, 1e6
_HALVINGS = 24
# Delays are tried one by one while their queue has at most so many states.
_LONGEST_QUEUE = 200


@dataclass(frozen=True)
class DialLoop:
    """A stable loop without its loads and its limits, broken at the dials."""

    plant: DialPlant
    law: Compensator

    @classmethod
    def of(cls, plant: SampledPlant, law: Compensator) -> "DialLoop":
        """With the states that the dials move and the readings show, in the loop or without it."""
        own = np.s_[: plant.order, : plant.order]
        inputs, closed = plant.inputs / np.sqrt(plant.prices), loop_transition(plant, law)
        pushed = padded(inputs, len(closed), len(plant.prices))
        felt = np.sqrt(plant.prices)[:, None] * np.hstack([law.D @ plant.outputs, law.C])
        both = [stein(closed, pushed @ pushed.T), stein(plant.transition, inputs @ inputs.T)]
        if not (reached := [gramian[own] for gramian in both if gramian is not None]):
            return cls(DialPlant(plant.transition, plant.inputs, plant.outputs, plant.prices), law)
        # Each reading counts alike, whatever its unit.
        sizes = np.sum(plant.outputs @ reached[-1] * plant.outputs, axis=1)
        shown = plant.outputs.T / np.where(sizes > 0, sizes, np.inf) @ plant.outputs
        seen = [
            stein(closed.T, felt.T @ felt),
            stein(closed.T, padded(shown, *closed.shape)),
            stein(plant.transition.T, shown),
        ]
        values, left, right = balancing(
            _blend(reached), _blend([gramian[own] for gramian in seen if gramian is not None])
        )
        kept = values > _FLOOR * np.max(values, initial=0)
        small = plant.truncated(left[:, kept], right[:, kept])
        return cls(DialPlant(small.transition, small.inputs, small.outputs, plant.prices), law)

    def disk(self) -> float:
        """The disk margin."""
        return Sensitivity(self.plant, self.law).disk_margin()

    def gain(self) -> tuple[float, float]:
        """The range of a factor on all dials in which the loop stays stable."""
        return math.exp(-self._reach(-1)), math.exp(self._reach(1))

    def _reach(self, side: int) -> float:
        """The logarithm of the largest factor or divisor."""

        def holds(logarithm: float) -> bool:
            plant = replace(self.plant, inputs=math.exp(side * logarithm) * self.plant.inputs)
            return is_stable(loop_transition(plant, self.law))

        good, bad = 0.0, _FIRST_GAIN
        while holds(bad):
            if bad > math.log(_LARGEST_GAIN):
                return math.inf
            good, bad = bad, _GAIN_GROWTH * bad
        for _ in range(_HALVINGS // 2):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return good

    def delay(self) -> float:
        """The most further periods up to which the loop stays stable. It may be infinite."""
        periods = self._least_lag()
        if periods == math.inf:
            return periods
        # A whole number of periods may step over a narrow range of unstable delays.
        periods = max(math.ceil(periods) - 1, 0)
        while (periods + 1) * len(self.law.D) <= _LONGEST_QUEUE and self._bears(periods + 1):
            periods += 1
        return periods

    def _least_lag(self) -> float:
        """The least delay, whole or not, that turns an eigenvalue of the open loop onto one."""
        sensitivity = Sensitivity(self.plant, self.law)

        def eigenvalues(angles: Array) -> Array:
            return np.linalg.eigvals(sensitivity.at(angles))

        def large(angles: Array) -> Indices:
            """The open loop's eigenvalues, `1 − 1/s` for those of S, with a modulus above one."""
            return np.sum(eigenvalues(angles).real < 0.5, axis=1)

        coarse = sensitivity.angles
        angles = np.interp(np.arange(4 * len(coarse) - 3) / 4, np.arange(len(coarse)), coarse)
        counts, lags = large(angles), [math.inf]
        if counts[-1]:
            return 0.0
        for index in np.flatnonzero(np.diff(counts)):
            for count in range(min(counts[index : index + 2]), max(counts[index : index + 2])):
                low, high = angles[index : index + 2]
                for _ in range(_HALVINGS):
                    middle = np.array([(low + high) / 2])
                    same = (large(middle)[0] > count) == (counts[index] > count)
                    low, high = (middle[0], high) if same else (low, middle[0])
                values = eigenvalues(middle)[0]
                crossing = values[np.argmin(abs(values.real - 0.5))]
                lags.append(np.angle(1 - 1 / crossing) % (2 * np.pi) / low)
        return float(min(lags))

    def _bears(self, periods: int) -> bool:
        plant, (order, dials) = self.plant, self.plant.inputs.shape
        moved = block_diagonal(np.hstack([plant.transition, plant.inputs]), np.eye(periods * dials))
        outputs = padded(plant.outputs, len(plant.outputs), order + periods * dials)
        late = DialPlant(moved[:, :-dials], moved[:, -dials:], outputs, plant.prices)
        return is_stable(loop_transition(late, self.law))


def _blend(gramians: list[Array]) -> Array:
    return np.sum([gramian / (np.trace(gramian) or 1.0) for gramian in gramians], axis=0)
