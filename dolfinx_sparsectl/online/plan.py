"""A controller's plan: its law for any failures and any known inputs."""

from dataclasses import dataclass, field, replace

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator, Setting
from .ndarrays import Array, Mask
from .schedule import Reference, Schedule
from .signals import Failures, entries_of
from .synthesis import DesignModels


@dataclass(frozen=True)
class ControllerPlan:
    """All that makes a `Controller`, for the whole hardware and for what a failure leaves of it.

    Attributes:
        laws: The controllers found so far, by the failures that they answer.
        blueprint: The small models from which further ones are designed.
        period: The time between two readings.
        delay: The periods between the readings and the change of the dials.
        dial_shape: The shape of all dials, with the devices along the first axis.
        reading_shape: The shape of all readings, with the sensors along the first axis.
        inputs: The known inputs, with the values for which the laws were designed.
        schedule: What the controller follows before it goes over to its rest, or `None`.
    """

    laws: dict[Failures, Compensator]
    blueprint: DesignModels
    period: float
    delay: int
    dial_shape: tuple[int, ...]
    reading_shape: tuple[int, ...]
    inputs: dict[str, float] = field(default_factory=dict)
    schedule: Schedule | None = None
    _rests: dict[Failures, Setting] = field(default_factory=dict, repr=False)
    _settled: dict[Failures, Array] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.schedule is not None:
            dials, readings = self.whole.D.shape
            self.schedule.check(dials, readings, self.delay)

    @property
    def whole(self) -> Compensator:
        """The controller of the whole hardware, at the inputs of the design."""
        return self.laws[Failures()]

    @property
    def reference(self) -> Reference:
        """What it regulates about in each call."""
        return Reference(self.schedule, self.whole, self.blueprint.limits, self.delay)

    def masks(self, failures: Failures) -> tuple[Mask, Mask]:
        """Which entries of the flat dials, and of the flat readings, have failed."""
        dead = entries_of(failures.devices, self.dial_shape)
        return dead, entries_of(failures.sensors, self.reading_shape)

    def law(self, failures: Failures, change: Array | None = None) -> Compensator | None:
        """The best controller for what is left, or `None` if none is stable.

        It rests where the inputs, less those of the design, are `change`.
        """
        if failures not in self.laws:
            if (law := self.blueprint.compensator(*self.masks(failures))) is None:
                return None
            self.laws[failures] = law
        return self.law_at(failures, change)

    def law_at(self, failures: Failures, change: Array | None) -> Compensator:
        """Like `law`, for failures that have one already."""
        law = self.laws[failures]
        if change is None or not change.any():
            return law
        if failures not in self._rests:
            self._rests[failures] = self.blueprint.setting(*self.masks(failures))
        old, new = self._rests[failures], self.blueprint.setting(*self.masks(failures), change)
        # One scenario's controller, which may serve all best, rests at dials of its own.
        dials = new.mean_dials + (law.mean_dials - old.mean_dials)
        dials = nearest(law.metric, dials[None], new.limits)[0]
        mean = self.blueprint.mean
        readings = mean.moved(change)[1] + mean.gain @ (dials - law.mean_dials)
        return replace(
            law,
            limits=law.limits.holding(law.limits.lower == law.limits.upper, dials),
            mean_dials=dials,
            mean_readings=law.mean_readings + readings,
        )

    def shift(self, failures: Failures, old: Compensator, new: Compensator, move: Array) -> Array:
        """How far the state at rest moves between two laws, whose inputs differ by `move`."""
        return self.settled(failures) @ np.append(new.mean_dials - old.mean_dials, move)

    def settled(self, failures: Failures) -> Array:
        """How far each dial, and then each input, moves the state at rest, as columns."""
        if failures not in self._settled:
            law, gain = self.laws[failures], self.blueprint.mean.gain
            dials = law.settled(np.eye(gain.shape[1]), gain)
            self._settled[failures] = dials if law.jumps is None else np.hstack([dials, law.jumps])
        return self._settled[failures]
