"""The state of a controller that takes over: from another, a settled plant or its schedule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .compensator import Compensator
from .linear_loop import equilibrium, translated
from .ndarrays import Array
from .plan import ControllerPlan
from .signals import Failures

# Patterns of the dials with less than this share of the largest gain would only explain noise.
_TELLING = 1e-2


@dataclass(frozen=True)
class Period:
    """What a controller remembers of one period.

    Attributes:
        readings: What the sensors showed, with NaN for those that were missing.
        dials: What the controller answered, less the user's shift.
        fault: What acted in the period before, beyond the dials that were due.
        change: The known inputs less those of the design.
        law: The controller that was in charge.
        state: Its state before this period.
        ends_schedule: Whether these were the schedule's last dials. Up to then, `readings` and
            `dials` are as far from rest as the true ones were from the schedule.
    """

    readings: Array
    dials: Array
    fault: Array
    change: Array
    law: Compensator
    state: Array
    ends_schedule: bool = False


def watched(plan: ControllerPlan, failures: Failures, past: Sequence[Period]) -> Array:
    """The state of the estimator for some failures, had it watched the loop all along."""
    order = len(plan.laws[failures].estimator.A)
    state = np.zeros(order)
    if not past:
        return state
    first = past[0]
    change, law = first.change, plan.law_at(failures, first.change).estimator
    if (start := first.state[: len(first.state) - first.law.sums]).any():
        state = translated(plan.blueprint.plants, first.law.estimator, law, start)
    for period in past:
        if np.any(period.change != change):
            new = plan.law_at(failures, period.change).estimator
            state = state - plan.shift(failures, law, new, period.change - change)[:order]
            change, law = period.change, new
        state = state + law.applied @ period.fault
        unknown = np.isnan(period.readings)
        signal = np.where(unknown, law.prediction @ state, period.readings - law.mean_readings)
        wish = law.mean_dials + law.C @ state + law.D @ signal
        state = law.A @ state + law.B @ signal + law.windup @ (period.dials - wish)
        if period.ends_schedule:
            state = state + left_by_schedule(plan, failures)[:order]
    return state


def left_by_schedule(plan: ControllerPlan, failures: Failures) -> Array:
    """How far from rest the schedule's last call leaves the state of the law for some failures.

    This is what the estimator would know, had it watched the planned run. So it has the dials that
    wait in a delay or a lag, and does not take the last ones for settled. The sums are zero.
    """
    assert plan.schedule is not None
    whole, gain = plan.whole, plan.blueprint.mean.gain
    law = plan.laws[failures].estimator
    dials = plan.schedule.dials[plan.delay :] - whole.mean_dials
    readings = plan.schedule.readings[: len(dials)] - whole.mean_readings
    # The run starts with the devices off. What that does not explain is taken as in a cold start.
    off = plan.blueprint.limits.off() - whole.mean_dials
    unexplained = readings[0] - gain @ off
    state = law.settled(off, gain @ off) + taken_over(law, gain, unexplained, None)[0]
    observer = law.observer
    for news in readings @ law.observer_gain.T + dials @ law.windup.T:
        state = observer @ state + news
    return np.append(state, np.zeros(plan.laws[failures].sums))


def taken_over(
    law: Compensator, gain: Array, readings: Array | None, dials: Array | None
) -> tuple[Array, Array]:
    """The state for a plant that has settled, and the part of it that the loop will remove.

    Args:
        law: The controller.
        gain: How the dials move the settled readings.
        readings: The readings less those at rest, or `None` for what the dials should give.
        dials: The dials less those at rest, or `None` for those that explain the readings best.
    """
    if dials is None:
        assert readings is not None
        dials = np.linalg.lstsq(gain, readings, rcond=_TELLING)[0]
    readings = gain @ dials if readings is None else readings
    state = law.settled(dials, readings)
    if not law.sums:
        return state, 0 * state
    # The sums start where they will end, for the error of the model that shows now.
    final = equilibrium(law, gain, readings - gain @ dials)[1]
    state[-law.sums :] = final[-law.sums :]
    return state, state - final
