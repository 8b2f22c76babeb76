"""A schedule of dials and readings, and where it puts a controller's rest in each period.

The schedule is a true trajectory of a linear plant. So what deviates from it moves as what deviates
from rest does, and the same compensator regulates both.
"""

from dataclasses import dataclass

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator
from .exceptions import InputError
from .limits import Limits
from .ndarrays import Array, Mask


@dataclass(frozen=True)
class Schedule:
    """A trajectory of the plant within its limits and rate limits, in absolute values.

    The devices are off before period 0, and in the periods of the delay.

    Attributes:
        dials: Of shape (periods, dials). Those that act in each period.
        readings: Of shape (periods + 1, readings). Those at the start of each period.
    """

    dials: Array
    readings: Array

    def check(self, dials: int, readings: int, delay: int) -> None:
        """Raise an `InputError` unless a controller of these sizes can follow it."""
        periods = len(self.dials)
        shapes = (self.dials.shape, self.readings.shape)
        if shapes != ((periods, dials), (periods + 1, readings)):
            raise InputError(
                f"A schedule needs {dials} dials for each period, and {readings} readings for each "
                f"and for the end, but these have the shapes {shapes[0]} and {shapes[1]}."
            )
        if not (np.isfinite(self.dials).all() and np.isfinite(self.readings).all()):
            raise InputError("A schedule must be finite.")
        if periods <= delay:
            raise InputError(
                f"A schedule must be longer than the delay of {delay} periods, but has {periods}."
            )


class Reference:
    """What a controller regulates about in each call of `step`: its schedule, and then its rest.

    Calls count from 0. What the inputs or a failure add to the rest, they add to the schedule too.
    The design's rest is subtracted first, so that no round-off remains on the schedule itself.

    Args:
        schedule: The schedule, or `None` for a controller that rests from the start.
        whole: The controller of the whole hardware, at the inputs of the design.
        limits: The stated limits of the dials.
        delay: The periods between a call and the action of its dials.

    Attributes:
        calls: The number of calls whose dials are in the schedule.
    """

    def __init__(
        self, schedule: Schedule | None, whole: Compensator, limits: Limits, delay: int
    ) -> None:
        self._whole = whole
        self._limits = limits
        self._dials = np.empty(0) if schedule is None else schedule.dials[delay:]
        self._readings = np.empty(0) if schedule is None else schedule.readings
        self.calls = len(self._dials)

    def dials(self, call: int, law: Compensator) -> Array:
        """The dials to which a law adds its feedback in this call."""
        if call >= self.calls:
            return law.mean_dials
        return law.mean_dials - self._whole.mean_dials + self._dials[call]

    def readings(self, call: int, law: Compensator) -> Array:
        """The readings from which a law measures the deviation in this call."""
        return self.planned_readings(call, law) if call < self.calls else law.mean_readings

    def planned_readings(self, call: int, law: Compensator) -> Array:
        """Like `readings`, but up to the schedule's last, which come after its last call."""
        if call >= len(self._readings):
            return law.mean_readings
        return law.mean_readings - self._whole.mean_readings + self._readings[call]

    def dials_before(self, law: Compensator) -> Array:
        """The dials with which a plant that is on course has come to the first call."""
        if not self.calls:
            return law.mean_dials
        return law.mean_dials - self._whole.mean_dials + self._limits.off()

    def readings_about_rest(self, call: int, readings: Array) -> Array:
        """The readings that are as far from rest as these are from the schedule."""
        if call >= self.calls:
            return readings
        return readings - self._readings[call] + self._whole.mean_readings

    def dials_about_rest(self, call: int, dials: Array) -> Array:
        """The dials that are as far from rest as these are from the schedule."""
        if call >= self.calls:
            return dials
        return dials - self._dials[call] + self._whole.mean_dials

    def carried(self, call: int, last: Array) -> Array:
        """The dials that deviate in this call as the `last` ones did in the call before."""
        if call >= self.calls:
            return last
        before = self._dials[call - 1] if call else self._limits.off()
        return last - before + self._dials[call]

    def relief(self, call: int, law: Compensator, dead: Mask) -> Array:
        """What to add to `dials`, so that the others make up for the schedule of the dead ones.

        It takes the metric of the whole hardware, since a failure's own ignores the dead dials.
        """
        dials = self.dials(call, law)
        left = self._limits.holding(dead, 0.0)
        return nearest(self._whole.metric, dials[None], left)[0] - dials
