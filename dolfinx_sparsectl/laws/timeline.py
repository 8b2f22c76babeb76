"""What a law does over a horizon, in the mean over the loads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import Array

# A time this close to the start of a step, as a share of the step, is that start.
_ON_TIME = 1e-9


@dataclass(frozen=True)
class Timeline:
    """The steps of a horizon, with the schedule and the cost in each.

    Attributes:
        end: The length of the horizon.
        schedule: The mean dials, of shape (steps, devices, ...). For an area, the dial of a device
            is the integral of its control.
        costs: The tracking cost `½ E ∫_observe |track − target|²` of each step.
    """

    end: float
    schedule: Array
    costs: Array

    @property
    def times(self) -> Array:
        """The start of each step."""
        return self.end * np.arange(len(self.costs)) / len(self.costs)

    def locate(self, time: float) -> tuple[int, float]:
        """The step that a time lies in, and how far into it. The end belongs to the last."""
        place = time / self.end * len(self.costs)
        if not -_ON_TIME <= place <= len(self.costs) + _ON_TIME:
            raise InputError(f"time={time:.6g} lies outside the horizon, from 0 to {self.end:.6g}.")
        step = min(int(place + _ON_TIME), len(self.costs) - 1)
        return step, float(np.clip(place - step, 0, 1))

    def arrays(self) -> dict[str, Array]:
        """What a save holds of it, beside the summary's `end`."""
        return {"schedule": self.schedule, "costs": self.costs}

    @classmethod
    def of_save(
        cls, parameters: dict[str, Any], arrays: dict[str, Array], *shape: int
    ) -> "Timeline":
        """From a summary's parameters and `arrays`, for dials of some shape."""
        steps, end = parameters["steps"], float(parameters["end"])
        found = (arrays["schedule"].shape, arrays["costs"].shape)
        if found != ((steps, *shape), (steps,)) or not (steps > 0 and end > 0):
            raise ValueError("the schedule does not fit the horizon and the devices")
        return cls(end, arrays["schedule"], arrays["costs"])
