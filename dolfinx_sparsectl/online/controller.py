"""The controller that runs in the loop."""

import warnings
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator
from .control_system import control_system
from .exceptions import InputError
from .handover import Period, left_by_schedule, taken_over, watched
from .innovations import InnovationMonitor
from .limits import Limits
from .ndarrays import Array
from .plan import ControllerPlan
from .riccati import is_stable
from .signals import Failures, doubt, entries_of, read_entries, read_indices, read_inputs

# After a failure, the new controller watches so many past periods, from what the old one knew then.
_REMEMBERED = 512

# What is left in each period of the jump between two controllers, and of an old innovation.
FADING = 0.9

# A reading this many times its usual size is a driver's code for "no value".
ABSURD = 1e15

# The monitor allows for errors of a tenth of the distance from rest. So an innovation that is sure
# to come counts as so many times as far, which leaves as much again to spare.
_FORESEEN = 20.0

_OVERFLOW = "The controller's state would overflow. Check readings, applied and inputs."


@dataclass(frozen=True)
class _Memory:
    """What a controller carries from one period to the next.

    Attributes:
        failures: The failures that it has been told.
        answered: Those for which `law` was designed. They differ if no controller is stable.
        change: The known inputs less those of the design.
        law: The controller in charge, at rest for these inputs.
        state: Its state.
        passing: The part of `state` that comes from a change of the inputs, a takeover or the end
            of a schedule, as the model expects it to decay. The sums leave it out, or each
            set-point would be overshot.
    """

    failures: Failures
    answered: Failures
    change: Array
    law: Compensator
    state: Array
    passing: Array


@dataclass(frozen=True)
class _Response:
    """One period's dials and innovation, what is left of a jump, and the next state and passing."""

    dials: Array
    innovation: Array
    jump: Array
    next: tuple[Array, Array]


class Controller:
    """Turns the readings of each period into dials. It comes from `controller()` of a design.

    It is not collective. With `r = readings − mean_readings`, and inside the limits,

        dials = mean_dials + C z + D r,    z ← A z + B r,    from z = 0.

    The arrays are real and flat, in the order of `sensors` and `devices`, then by component. They
    describe the controller of the whole hardware, also after a failure.

    With a schedule, `mean_readings` and `mean_dials` are those that it plans for the next `step`.
    After its last dials the controller goes over to its rest, and z jumps by the plant's planned
    distance from there.

    Attributes:
        A: Of shape (states, states).
        B: Of shape (states, readings).
        C: Of shape (dials, states).
        D: Of shape (dials, readings).
        mean_readings: The readings at the mean loads and `mean_dials`. Assigning to it moves `r`.
        mean_dials: The dials at rest for the present inputs, which for one scenario are the best
            constant ones. Assigning to it moves all dials, within their limits.
        planned_readings: Like `mean_readings`, for the last `step` and the hardware that works.
        period: The time between two calls of `step`.
        delay: The periods after which the dials from `step` are to take effect.
    """

    def __init__(
        self, plan: ControllerPlan, readings: Any = None, applied: Any = None, inputs: Any = None
    ) -> None:
        self._plan = plan
        self._whole = plan.whole
        self._reference = plan.reference
        self._call = 0
        change = read_inputs(inputs, plan.inputs)
        law = plan.law_at(Failures(), change)
        zero = np.zeros(len(law.A))
        self._memory = _Memory(Failures(), Failures(), change, law, zero, zero)
        self._monitor = InnovationMonitor(plan.blueprint.plants, self._whole)
        self._past: deque[Period] = deque(maxlen=_REMEMBERED)
        # The latest dials, the oldest of which acted in the last period. Empty for a start at rest.
        self._dials: deque[Array] = deque(maxlen=plan.delay + 1)
        # What the user has added to the readings and to the dials at rest.
        self._reading_shift = np.zeros(len(law.mean_readings))
        self._dial_shift = np.zeros(len(law.mean_dials))
        # The mean of the recent innovations, and what is left of the last change of controller.
        self._bias = np.zeros(len(law.mean_readings))
        self._jump = np.zeros(len(law.mean_dials))
        self._is_taking_over = applied is not None
        if readings is not None or applied is not None:
            self._take_over(readings, applied)
        elif plan.schedule is not None:
            self._start_on_schedule()

    def _start_on_schedule(self) -> None:
        """The devices are off, and the plant is where the schedule starts whatever the inputs."""
        plan, whole, memory = self._plan, self._whole, self._memory
        self._dials.extend([plan.blueprint.limits.off()] * (plan.delay + 1))
        if memory.change.any():
            designed = replace(memory, change=0 * memory.change, law=whole)
            self._memory = self._at_inputs(designed, memory.change)
            self._allow_for_move(whole, memory.law)

    def _take_over(self, readings: Any, applied: Any) -> None:
        plan, law = self._plan, self._memory.law
        gain, dials = plan.blueprint.mean.gain, None
        if readings is not None:
            readings = read_entries(readings, "readings", plan.reading_shape, ())
            readings = readings - self._reference.readings(0, law)
        if applied is None:
            applied = plan.blueprint.limits.off()
        else:
            applied = read_entries(applied, "applied", plan.dial_shape, ())
            dials = applied - self._reference.dials_before(law)
        state, passing = taken_over(law, gain, readings, dials)
        self._memory = replace(self._memory, state=state, passing=passing)
        self._dials.extend([applied] * (plan.delay + 1))
        self._monitor.allow_for(
            applied - law.mean_dials, self._bias if readings is None else readings
        )

    @property
    def A(self) -> Array:
        """The matrix of the state, with a warning if limits would make it run away."""
        if self._whole.is_limited:
            self._warn_if_unstable()
        return _frozen(self._whole.A)

    B = property(lambda self: _frozen(self._whole.B))
    C = property(lambda self: _frozen(self._whole.C))
    D = property(lambda self: _frozen(self._whole.D))
    period = property(lambda self: self._plan.period)
    delay = property(lambda self: self._plan.delay)

    @property
    def _resting(self) -> Compensator:
        """The controller of the whole hardware, at the present inputs."""
        memory = self._memory
        return self._plan.law_at(Failures(), memory.change) if memory.answered else memory.law

    @property
    def mean_readings(self) -> Array:
        """The readings at rest, or those that a schedule plans for the next step."""
        return _frozen(self._reference.readings(self._call, self._resting) + self._reading_shift)

    @mean_readings.setter
    def mean_readings(self, value: Any) -> None:
        readings = read_entries(value, "mean_readings", self._plan.reading_shape, ())
        self._reading_shift = readings - self._reference.readings(self._call, self._resting)

    @property
    def mean_dials(self) -> Array:
        """The dials at rest, or those that a schedule plans for the next step."""
        return _frozen(self._reference.dials(self._call, self._resting) + self._dial_shift)

    @mean_dials.setter
    def mean_dials(self, value: Any) -> None:
        dials = read_entries(value, "mean_dials", self._plan.dial_shape, ())
        if self._plan.blueprint.limits.exceeded(dials):
            raise InputError(f"mean_dials must lie within the limits, but it is {dials}.")
        self._dial_shift = dials - self._reference.dials(self._call, self._resting)

    @property
    def planned_readings(self) -> Array:
        """The readings at rest or on schedule, for the last step with its inputs and failures."""
        planned = self._reference.planned_readings(max(self._call - 1, 0), self._memory.law)
        return _frozen(planned + self._reading_shift)

    def __repr__(self) -> str:
        states, readings = self._whole.B.shape
        return (
            f"<Controller: {states} states, {readings} readings, {len(self._whole.D)} dials, "
            f"period {self.period:g}>"
        )

    def step(
        self,
        readings: Any,
        applied: Any = None,
        *,
        inputs: Any = None,
        missing: Any = (),
        failed_devices: Any = (),
        failed_sensors: Any = (),
    ) -> Array:
        """The dials for this period, within their limits. They take effect `delay` periods later.

        A reading that is far from what the model expects gives a `UserWarning`. An error leaves the
        controller as it was.

        Args:
            readings: What the sensors show just before the dials change, in the order of `sensors`.
            applied: The dials that really acted in the last period. By default those that were due.
            inputs: The problem's known inputs by name, as they are from now on. One that is left
                out keeps its last value.
            missing: Indices into `sensors`, of those that have no reading in this period alone.
                The controller stays the same, and goes by the reading that it expects.
            failed_devices: Indices into `devices`. These get zero, and the others make up for it.
            failed_sensors: Indices into `sensors`. Their readings do not count, and may be NaN.
                The first step with new failures designs a controller, and so takes longer. The
                dials go over to it without a jump.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        plan, sensors = self._plan, self._plan.reading_shape[0]
        reference, call = self._reference, self._call
        failures = Failures.read(failed_devices, failed_sensors, plan.dial_shape[0], sensors)
        absent = (*read_indices(missing, "missing", sensors), *failures.sensors)
        seen = read_entries(readings, "readings", plan.reading_shape, absent)
        if applied is not None:
            applied = read_entries(applied, "applied", plan.dial_shape, failures.devices)
        old = self._memory
        change = old.change if inputs is None else read_inputs(inputs, plan.inputs, old.change)
        known = self._known(seen, absent)
        memory = old if failures == old.failures else self._after_failures(failures)
        is_new = memory.answered != old.answered
        due = self._dials[0] if self._dials else memory.law.mean_dials + self._dial_shift
        fault = 0 * due if applied is None else applied - due
        with np.errstate(over="ignore", invalid="ignore"):
            jump = FADING * self._jump * (abs(self._jump) > 1e-12 * abs(due))
            if is_new:
                jump = self._jump_to(memory, known, fault)
            rest = memory.law
            if inputs is not None and np.any(change != memory.change):
                memory = self._at_inputs(memory, change)
            last = self._dials[-1] if self._dials else due
            response = self._respond(memory, known, fault, last, jump)
        # Nothing has changed up to here, and nothing can fail from here on.
        law, dials, innovation = memory.law, response.dials, response.innovation
        if is_new:
            self._monitor = self._monitor.for_law(plan.blueprint.plants, plan.laws[memory.answered])
        if law is not rest:
            self._allow_for_move(rest, law)
        news = np.where(np.isnan(known), 0.0, innovation)
        # A schedule errs like the small model: in proportion to how far it is from rest.
        offsets = reference.planned_readings(call, law) - law.mean_readings + self._reading_shift
        outliers = self._monitor.outliers(news, due + fault - law.mean_dials, offsets)
        answer = reference.dials_about_rest(call, dials - self._dial_shift)
        ends_schedule = call + 1 == reference.calls
        self._past.append(Period(known, answer, fault, change, law, memory.state, ends_schedule))
        if not self._dials:
            self._dials.extend([due] * plan.delay)
        self._dials.append(dials)
        self._memory = _Memory(failures, memory.answered, change, law, *response.next)
        if ends_schedule:
            self._leave_schedule()
        self._call += 1
        self._jump = response.jump
        self._is_taking_over = False
        reach = self._monitor.reach
        self._bias = self._bias + (1 - FADING) * np.clip(innovation - self._bias, -reach, reach)
        if outliers.any():
            warnings.warn(doubt(seen, outliers, sensors), UserWarning, stacklevel=2)
        return dials.reshape(plan.dial_shape).copy()

    def _respond(
        self, memory: _Memory, known: Array, fault: Array, last: Array, jump: Array
    ) -> _Response:
        """Work out one period after the `last` dials, and leave the controller as it is."""
        law, carried = memory.law, self._reference.carried(self._call, last)
        state = memory.state + law.applied @ fault
        innovation = self._innovation(law, state, known)
        signal = law.prediction @ state + innovation
        wish = self._wish(law, state, signal)
        goal = self._relieved(memory, wish)
        limits = self._limits(memory, last)
        needs_speed = law.braking or law.sums
        speed = law.speeds(wish, state, signal, carried) if needs_speed else 0 * wish
        dials = own = self._nearest(law, law.braked(goal, speed), limits)
        if self._is_taking_over:
            jump = carried - own
        if jump.any():
            dials = self._nearest(law, own + jump, limits)
        after = law.A @ state + law.B @ signal + law.windup @ (dials - wish)
        passing = memory.passing
        if law.sums:
            room = None if law.is_catching_up(goal, speed, own, limits) else limits
            after, passing = _with_sums_stopped(memory, after, own, room)
            passing += law.windup @ (dials - own)
        if not np.isfinite(after @ after):
            raise InputError(_OVERFLOW)
        return _Response(dials, innovation, jump, (after, passing))

    def _leave_schedule(self) -> None:
        """The plant stays where it is, so its deviation jumps from the schedule's to the rest's."""
        memory = self._memory
        left = left_by_schedule(self._plan, memory.answered)
        passing = memory.passing + left if memory.law.sums else memory.passing
        self._memory = replace(memory, state=memory.state + left, passing=passing)
        # The small model's error along the schedule shows only from now on, and all at once.
        planned = self._reference.planned_readings(self._reference.calls, self._whole)
        error = planned - self._whole.mean_readings - memory.law.prediction @ left
        self._monitor.allow_for(0 * self._dial_shift, _FORESEEN * error)

    def _allow_for_move(self, old: Compensator, new: Compensator) -> None:
        dials = new.mean_dials - old.mean_dials
        self._monitor.allow_for(dials, new.mean_readings - old.mean_readings)

    def _wish(self, law: Compensator, state: Array, signal: Array) -> Array:
        """The dials that the linear controller asks for."""
        planned = self._reference.dials(self._call, law)
        return planned + self._dial_shift + law.C @ state + law.D @ signal

    def _relieved(self, memory: _Memory, wish: Array) -> Array:
        """The wish, with the schedule of failed devices handed to the others."""
        if not memory.failures.devices or self._call >= self._reference.calls:
            return wish
        dead = self._plan.masks(memory.failures)[0]
        return wish + self._reference.relief(self._call, memory.law, dead)

    def _known(self, seen: Array, absent: tuple[int, ...]) -> Array:
        """The readings about the rest, with NaN for those that are absent or absurd."""
        absurd = abs(seen) / ABSURD > abs(self._whole.mean_readings) + self._whole.spread
        if absurd.any():
            entry = int(np.argmax(absurd))
            sensor = entry // (len(seen) // self._plan.reading_shape[0])
            message = f"Sensor {sensor} reads {seen[entry]:.4g}, which is taken as missing."
            warnings.warn(message, UserWarning, stacklevel=3)
        if absent:
            absurd |= entries_of(absent, self._plan.reading_shape)
        known = self._reference.readings_about_rest(self._call, seen - self._reading_shift)
        return np.where(absurd, np.nan, known)

    def _innovation(self, law: Compensator, state: Array, known: Array) -> Array:
        """The readings less the expected ones. For an unknown one it is as it was of late."""
        return np.where(
            np.isnan(known), self._bias, known - law.mean_readings - law.prediction @ state
        )

    def _limits(self, memory: _Memory, last: Array | None = None) -> Limits:
        """The limits after the user's shift, and within reach of the `last` dials."""
        law, stated = memory.law, self._plan.blueprint.limits
        limits = law.limits
        if self._dial_shift.any() or self._call < self._reference.calls:
            planned = self._reference.dials(self._call, law)
            rest = np.clip(planned + self._dial_shift, *stated.ends())
            limits = limits.holding(limits.lower == limits.upper, rest)
        if law.max_steps is not None and last is not None:
            # A plant may have been taken over beyond the limits, which matter more than the rate.
            start = nearest(np.eye(len(last)), last[None], stated)[0]
            limits = limits.near(start, law.max_steps)
        if memory.failures.devices:
            limits = limits.holding(self._plan.masks(memory.failures)[0], 0.0)
        return limits

    @staticmethod
    def _nearest(law: Compensator, wish: Array, limits: Limits) -> Array:
        if not np.isfinite(wish @ wish):
            raise InputError(_OVERFLOW)
        return nearest(law.metric, wish[None], limits)[0]

    def _at_inputs(self, memory: _Memory, change: Array) -> _Memory:
        """The plant stays where it is, so its deviation from the new rest jumps."""
        if not np.isfinite(change @ change):
            raise InputError(_OVERFLOW)
        law = self._plan.law_at(memory.answered, change)
        shift = self._plan.shift(memory.answered, memory.law, law, change - memory.change)
        passing = memory.passing - shift if law.sums else memory.passing
        return replace(memory, change=change, law=law, state=memory.state - shift, passing=passing)

    def _after_failures(self, failures: Failures) -> _Memory:
        """With the best controller for what is left, or with a warning the present one."""
        old = self._memory
        if (law := self._plan.law(failures, old.change)) is None:
            message = (
                f"Without the devices {list(failures.devices)} and the sensors "
                f"{list(failures.sensors)}, NO CONTROLLER KEEPS THE STATE STABLE. The present one "
                "goes on without them, which can bridge only a short time."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        if law is None or failures == old.answered:
            return replace(old, failures=failures)
        sums = np.zeros(law.sums)
        if law.sums and old.law.sums:
            sums = old.state[-law.sums :] * ~self._plan.masks(failures)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            state = np.append(watched(self._plan, failures, self._past), sums)
        return _Memory(failures, failures, old.change, law, state, np.zeros(len(state)))

    def _jump_to(self, new: _Memory, known: Array, fault: Array) -> Array:
        """What to add to another controller's dials, so that they start as the present one's."""
        working = ~self._plan.masks(new.failures)[0]
        # Dials that the plant does not follow, as in manual operation, cannot jolt it.
        if not self._past or self._monitor.is_overruled(fault * working):
            return 0 * fault
        dials = []
        for memory in (self._memory, new):
            law = memory.law
            state = memory.state + law.applied @ fault
            signal = law.prediction @ state + self._innovation(law, state, known)
            wish = self._relieved(memory, self._wish(law, state, signal))
            dials.append(self._nearest(law, wish, self._limits(memory)))
        return working * (dials[0] + FADING * self._jump - dials[1])

    def to_control(self) -> Any:
        """The linear part, from `r` to `dials − mean_dials`, as python-control's `StateSpace`.

        Its output is added, and it has no delay. So with a plant from the dials that act now to the
        readings, the loop is `control.feedback(plant, wait * law, sign=+1)`, where `wait` delays
        each dial by `delay` periods.

        Warns:
            UserWarning: If `A` is unstable, so that these matrices run away behind any clip.
        """
        law = self._whole
        system = control_system(law.A, law.B, law.C, law.D, self.period)
        self._warn_if_unstable()
        return system

    def _warn_if_unstable(self) -> None:
        if self._whole.sums or not is_stable(self._whole.A):
            message = (
                "The controller's matrix A is unstable by itself. That is sound in its loop, but "
                "A, B, C and D run away once the dials are clipped or set by hand. Use step."
            )
            warnings.warn(message, UserWarning, stacklevel=3)


def _with_sums_stopped(
    memory: _Memory, after: Array, dials: Array, limits: Limits | None
) -> tuple[Array, Array]:
    """The next `state` and `passing`, from the state that the linear controller would go to.

    Without `limits` the sums pause.
    """
    law = memory.law
    sums = np.s_[len(after) - law.sums :]
    expected = law.B @ (law.prediction @ memory.passing)
    increments = (after - memory.state - expected)[sums]
    if not np.isfinite(increments @ increments):
        raise InputError(_OVERFLOW)
    after[sums] = memory.state[sums]
    if limits is not None:
        after[sums] += law.summed(dials[None], increments[None], limits)[0]
    passing = law.A @ memory.passing + expected
    passing[sums] = 0
    return after, passing


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
