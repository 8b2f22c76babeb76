"""The controller that runs in the loop. It needs NumPy alone."""

import math
import warnings
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import Array, Mask
from ..solvers.feedback.compensator import Compensator
from ..solvers.feedback.innovations import InnovationMonitor
from ..solvers.feedback.nearest_dials import at_limit, nearest_dials
from ..solvers.feedback.synthesis import Blueprint

# After a failure, the new controller learns its state from at most so many past periods.
_REMEMBERED = 512

Failures = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class ControllerPlan:
    """All that makes a `Controller`, for the whole hardware and for what a failure leaves of it.

    Attributes:
        laws: The controllers found so far, by the sorted failed devices and failed sensors.
        blueprint: The small models from which further ones are designed.
        period: The time between two readings.
        delay: The periods between the readings and the change of the dials.
        dial_shape: The shape of all dials, with the devices along the first axis.
        reading_shape: The shape of all readings, with the sensors along the first axis.
    """

    laws: dict[Failures, Compensator]
    blueprint: Blueprint
    period: float
    delay: int
    dial_shape: tuple[int, ...]
    reading_shape: tuple[int, ...]

    def failures(self, failed_devices: Any, failed_sensors: Any) -> Failures:
        """Check two lists of indices."""
        return (
            _indices(failed_devices, self.dial_shape[0], "failed_devices"),
            _indices(failed_sensors, self.reading_shape[0], "failed_sensors"),
        )

    def masks(self, failures: Failures) -> tuple[Mask, Mask]:
        """Which entries of the flat dials, and of the flat readings, have failed."""
        dials, readings = np.zeros(self.dial_shape, bool), np.zeros(self.reading_shape, bool)
        dials[list(failures[0])] = readings[list(failures[1])] = True
        return dials.ravel(), readings.ravel()

    def law(self, failures: Failures = ((), ())) -> Compensator | None:
        """The best controller for what is left, or `None` if none is stable."""
        if failures not in self.laws:
            if (law := self.blueprint.compensator(*self.masks(failures))) is None:
                return None
            self.laws[failures] = law
        return self.laws[failures]


class Controller:
    """Turns the readings of each period into dials. It comes from `controller()` of a design.

    It is not collective. With `r = readings − mean_readings`, and inside the limits,

        dials = mean_dials + C z + D r,    z ← A z + B r,    from z = 0.

    The arrays are real and flat, in the order of `sensors` and `devices`, then by component. They
    describe the controller of the whole hardware, also after a failure.

    Attributes:
        A: Of shape (states, states).
        B: Of shape (states, readings).
        C: Of shape (dials, states).
        D: Of shape (dials, readings).
        mean_readings: The readings at the mean loads and `mean_dials`.
        mean_dials: The best constant dials.
        period: The time between two calls of `step`.
        delay: The periods after which the dials from `step` are to take effect.
    """

    def __init__(self, plan: ControllerPlan) -> None:
        law = plan.laws[(), ()]
        self.A, self.B, self.C, self.D = (_frozen(m) for m in (law.A, law.B, law.C, law.D))
        self.mean_readings, self.mean_dials = _frozen(law.mean_readings), _frozen(law.mean_dials)
        self.period, self.delay, self._plan = plan.period, plan.delay, plan
        self._failures: Failures = ((), ())
        self._law, self._state = law, np.zeros(len(law.A))
        self._monitor = InnovationMonitor(plan.blueprint.plants, law)
        self._masks, self._no_fault = plan.masks(self._failures), 0 * law.mean_dials
        # For each period: the readings, the dials that were set, and what acted beyond those due.
        self._past: deque[list[Any]] = deque(maxlen=max(_REMEMBERED, plan.delay + 1))

    def __repr__(self) -> str:
        return (
            f"<Controller: {len(self.A)} states, {len(self.mean_readings)} readings, "
            f"{len(self.mean_dials)} dials, period {self.period:g}>"
        )

    def step(
        self,
        readings: Any,
        applied: Any = None,
        *,
        failed_devices: Any = (),
        failed_sensors: Any = (),
    ) -> Array:
        """The dials for this period, within their limits. They take effect `delay` periods later.

        A reading that is far from what the model expects gives a `UserWarning`.

        Args:
            readings: What the sensors show just before the dials change, in the order of `sensors`.
            applied: The dials that really acted in the last period. By default those that were due.
            failed_devices: Indices into `devices`. These get zero, and the others make up for it.
            failed_sensors: Indices into `sensors`. Their readings do not count, and may be NaN.
                The first step with new failures designs a controller, and so takes longer.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        plan, past = self._plan, self._past
        failures = plan.failures(failed_devices, failed_sensors)
        dead, blind = self._masks if failures == self._failures else plan.masks(failures)
        seen = _entries(readings, "readings", plan.reading_shape, blind)
        acted = None if applied is None else _entries(applied, "applied", plan.dial_shape, dead)
        if failures != self._failures:
            self._switch(failures)
        law, state, fault = self._law, self._state, self._no_fault
        if acted is not None:
            due = past[-1 - self.delay][1] if len(past) > self.delay else law.mean_dials
            fault = np.where(dead, 0.0, acted) - due
            state = state + law.applied @ fault
        signal = np.where(blind, 0.0, seen - law.mean_readings)
        outliers = self._monitor.outliers(~blind * (signal - law.prediction @ state))
        if outliers.any():
            self._doubt(seen, outliers)
        dials = wish = law.mean_dials + law.C @ state + law.D @ signal
        state = law.A @ state + law.B @ signal
        if at_limit(wish, *law.limits).any():
            dials = nearest_dials(law.metric, wish[None], *law.limits)[0]
            state += law.windup @ (dials - wish)
        self._state = state
        past.append([np.where(blind, np.nan, seen), dials, fault])
        return dials.reshape(plan.dial_shape).copy()

    def _doubt(self, readings: Array, outliers: Array) -> None:
        for sensor, own in enumerate(outliers.reshape(self._plan.reading_shape[0], -1)):
            if own.any():
                value = readings.reshape(-1, len(own))[sensor, np.argmax(own)]
                message = (
                    f"Sensor {sensor} reads {value:.4g}, which is {own.max():.0f} standard "
                    "deviations from what the model expects. If it is broken, pass "
                    f"failed_sensors=[{sensor}]. Otherwise check the other parts and the model."
                )
                warnings.warn(message, UserWarning, stacklevel=3)

    def _switch(self, failures: Failures) -> None:
        """Go over to the controller for other failures, and let it watch the past."""
        law = self._plan.law(failures)
        if law is None:
            raise InputError(
                f"Without the devices {list(failures[0])} and the sensors {list(failures[1])}, no "
                "controller keeps the state stable."
            )
        state, self._masks = np.zeros(len(law.A)), self._plan.masks(failures)
        for seen, dials, fault in self._past:
            state = state + law.applied @ fault
            signal = np.where(
                self._masks[1] | np.isnan(seen), law.prediction @ state, seen - law.mean_readings
            )
            wish = law.mean_dials + law.C @ state + law.D @ signal
            state = law.A @ state + law.B @ signal + law.windup @ (dials - wish)
        self._failures, self._law, self._state = failures, law, state
        self._monitor = InnovationMonitor(self._plan.blueprint.plants, law)

    def to_control(self) -> Any:
        """The linear part, from `r` to `dials − mean_dials`, as python-control's `StateSpace`."""
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control needs python-control: pip install control") from error
        return control.StateSpace(self.A, self.B, self.C, self.D, self.period)


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _indices(given: Any, count: int, name: str) -> tuple[int, ...]:
    if isinstance(given, tuple | list) and not given:
        return ()
    array = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise InputError(f"{name} must list indices from 0 to {count - 1}, not {given!r}.")
    return tuple(sorted(set(array.tolist())))


def _entries(value: Any, name: str, shape: tuple[int, ...], ignored: Mask) -> Array:
    """Check readings or dials, and make them flat. A missing value counts as NaN."""
    try:
        if not isinstance(value, np.ndarray | list | tuple) and hasattr(value, "index"):
            value = _in_order(value)
        array = (
            np.ma.filled(value.astype(float), np.nan)
            if np.ma.isMaskedArray(value)
            else np.asarray(value)
        )
        if array.dtype.kind not in "fiuO":
            raise TypeError(f"it holds {array.dtype}")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, but {error}.") from error
    size = math.prod(shape)
    if array.shape != shape and (array.ndim > 1 or array.size != size):
        raise InputError(
            f"{name} has the shape {array.shape}, but {shape} is needed: a value is missing, or "
            "there are too many."
        )
    sound = np.isfinite(array.ravel()) | ignored
    if not sound.all():
        place = np.argmin(sound) // (size // shape[0])
        advice = f" If the sensor is broken, pass failed_sensors=[{place}]." * (name == "readings")
        raise InputError(f"{name}[{place}] is missing, NaN or infinite.{advice}")
    return array.ravel()


def _in_order(table: Any) -> Any:
    """Refuse a table of pandas whose rows are numbered in another order than they stand."""
    labels = np.asarray(table.index)
    if labels.dtype.kind in "iu" and np.any(np.diff(labels) < 0):
        raise ValueError("its index is not in order. Sort it, or pass a plain array")
    return table
