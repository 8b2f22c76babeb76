"""Test vectors of a controller: short runs of `Controller.step` through all of its parts."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..online.controller import Controller
from ..online.exceptions import InputError, SolverError
from ..online.ndarrays import Array
from ..online.plan import ControllerPlan
from ..online.riccati import spectral_radius
from .examples import Example, Examples, scatter, telling_inputs, without_sensor

# The readings of the runs scatter by so many times their spread. The first run shows the linear
# controller, and the others meet limits.
_SIZES = (0.01, 1.0, 30.0)
_CALLS = 8
# A run has no plant to steady it, so it ends before an unstable A multiplies round-off by more.
_MOST_GROWTH = 1e3


def controller_examples(plan: ControllerPlan) -> Examples:
    """Runs from rest or the start of a schedule, from a takeover, and through a whole schedule."""
    law = plan.whole
    growth = math.log(max(spectral_radius(law.A), 1 + 1e-9))
    longest = max(1, int(math.log(_MOST_GROWTH) / growth))
    length = min(_CALLS + plan.delay, longest)
    runs = [[*_calls(plan, size, length)] for size in _SIZES]
    reference = plan.reference
    if reference.calls:
        runs.append([*_on_schedule(plan, min(reference.calls + _CALLS // 2, longest))])
    takeover = [*_calls(plan, _SIZES[0], min(length, _CALLS // 2))]
    slip = _SIZES[0] * _usual_dials(plan) * scatter(0, len(law.D))
    applied = reference.dials_before(law) + slip
    takeover[0] = replace(takeover[0], calls="TAKE_OVER_AND_STEP", applied=applied)
    calls = [call for run in (*runs, takeover) for call in _answered(plan, run)]
    matrices = [law.metric]
    matrices += [] if law.sum_metric is None else [law.sum_metric]
    matrices += [plan.blueprint.mean.hessian] if plan.inputs else []
    return Examples(calls, matrices)


def _on_schedule(plan: ControllerPlan, length: int) -> Iterator[Example]:
    """The arguments of a run on the planned readings."""
    reference = plan.reference
    for index in range(length):
        readings = reference.planned_readings(index, plan.whole)
        yield Example("STEP" if index else "INIT_AND_STEP", readings, None, None, readings[:0])


def _usual_dials(plan: ControllerPlan) -> Array:
    """About how far the dials move."""
    law = plan.whole
    return (abs(law.D) + abs(law.C @ law.B)) @ law.spread + 0.1 * abs(law.mean_dials)


def _calls(plan: ControllerPlan, size: float, length: int) -> Iterator[Example]:
    """The arguments of one run, whose dials are not known yet."""
    law, mean = plan.whole, plan.blueprint.mean
    sensors = plan.reading_shape[0]
    usual = size * _usual_dials(plan)
    reference = plan.reference
    for index in range(length):
        errors = size * law.spread * scatter(index, len(law.spread))
        readings = reference.planned_readings(index, law) + errors
        inputs = applied = None
        if index % 4 == 1 and mean.input_loads is not None:
            change = telling_inputs(mean.hessian, mean.input_loads, usual)
            inputs = np.array([*plan.inputs.values()]) + change * scatter(index, len(change))
        if index % 4 == 2:
            readings = without_sensor(readings, index // 4 % sensors, sensors)
        if index % 4 == 3:
            applied = law.mean_dials + usual * scatter(index, len(usual))
        yield Example("STEP" if index else "INIT_AND_STEP", readings, inputs, applied, usual[:0])


def _answered(plan: ControllerPlan, run: list[Example]) -> list[Example]:
    """The calls with their dials, up to any that Python itself refuses."""
    answered = []
    with warnings.catch_warnings(action="ignore"), suppress(InputError, SolverError):
        if run[0].calls == "TAKE_OVER_AND_STEP":
            controller = Controller(plan, run[0].readings, run[0].applied)
        else:
            controller = Controller(plan)
        for call in run:
            assert call.readings is not None
            gaps = np.isnan(call.readings).reshape(plan.reading_shape[0], -1).any(axis=1)
            named = (
                None if call.inputs is None else dict(zip(plan.inputs, call.inputs, strict=True))
            )
            dials = controller.step(
                call.readings, call.applied, inputs=named, missing=np.flatnonzero(gaps)
            )
            answered.append(replace(call, dials=dials.ravel()))
    return answered
