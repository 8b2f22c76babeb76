"""What a law does over a horizon, in the mean over the loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import Array

# A time this close to the start of a step, as a share of the step, is that start.
_ON_TIME = 1e-9


@dataclass(frozen=True)
class Timeline:
    """The steps of a horizon, with the schedule and the error in each.

    Attributes:
        end: The length of the horizon.
        schedule: The mean dials, of shape (steps, devices, ...). For an area, the dial of a device
            is the integral of its control.
        squares: The mean square of `track − target` in each step, over the observed region.
    """

    end: float
    schedule: Array
    squares: Array

    @property
    def times(self) -> Array:
        """The start of each step."""
        return self.end * np.arange(len(self.squares)) / len(self.squares)

    def errors_in_words(self) -> str:
        """The rms of the error in the unit of the target: over the run, and in its worst step."""
        worst = int(np.argmax(self.squares))
        mean, most = np.sqrt(np.maximum([self.squares.mean(), self.squares[worst]], 0))
        return f"{mean:.4g} over the run, and {most:.4g} in the step from {self.times[worst]:.6g}"

    def locate(self, time: float) -> tuple[int, float]:
        """The step that a time lies in, and how far into it. The end belongs to the last."""
        place = time / self.end * len(self.squares)
        if not -_ON_TIME <= place <= len(self.squares) + _ON_TIME:
            raise InputError(f"time={time:.6g} lies outside the horizon, from 0 to {self.end:.6g}.")
        step = min(int(place + _ON_TIME), len(self.squares) - 1)
        return step, float(np.clip(place - step, 0, 1))

    def arrays(self) -> dict[str, Array]:
        """What a save holds of it, beside the summary's `end`."""
        return {"schedule": self.schedule, "squares": self.squares}

    @classmethod
    def of_save(
        cls, parameters: dict[str, Any], arrays: dict[str, Array], *shape: int
    ) -> "Timeline":
        """From a summary's parameters and `arrays`, for dials of some shape."""
        steps, end = parameters["steps"], float(parameters["end"])
        found = (arrays["schedule"].shape, arrays["squares"].shape)
        if found != ((steps, *shape), (steps,)) or not (steps > 0 and end > 0):
            raise ValueError("the schedule does not fit the horizon and the devices")
        if not (0.5 <= parameters["theta"] <= 1 and parameters["final"] >= 0):
            raise ValueError("the steps have no valid scheme")
        if np.any(arrays["squares"] < 0):
            raise ValueError("a mean square is negative")
        return cls(end, arrays["schedule"], arrays["squares"])


def mean_timeline(parts: Sequence[tuple[float, Timeline | None]]) -> Timeline | None:
    """The mean over scenarios, each with its probability, or `None` if they have no horizon."""
    timed = [(chance, own) for chance, own in parts if own is not None]
    if not timed:
        return None
    schedule = np.sum([chance * own.schedule for chance, own in timed], axis=0)
    squares = np.sum([chance * own.squares for chance, own in timed], axis=0)
    return Timeline(timed[0][1].end, schedule, squares)
