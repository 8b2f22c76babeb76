"""The controller in C against `Controller.step`, each in a loop of its own."""

from dataclasses import replace

import numpy as np
import pytest
from export import in_c
from export.in_c import Compiled, write
from export.small_laws import Features, closed_loop, python_step, small_plan

from dolfinx_sparsectl.export.controller_code import controller_code
from dolfinx_sparsectl.online.signals import Failures

ALL = Features(box=True, inputs=2, delay=2, integral=True, rate=True, sensors=3)
CASES = {
    "no limits": Features(),
    "no states": Features(constant=True, box=True, inputs=1, rate=True),
    "one of each": Features(devices=1, sensors=1, amplitude=True, integral=True),
    "held dial": Features(box=True, held=True, inputs=1, delay=1, rate=True, decades=3),
    "all": ALL,
    "all, in vectors": replace(ALL, devices=2, components=2, per_sensor=2, amplitude=True),
    "far units": Features(components=2, box=True, amplitude=True, inputs=1, decades=30, seed=1),
    "schedule": replace(ALL, scheduled=24),
    "schedule, held dial": Features(box=True, held=True, amplitude=True, inputs=1, scheduled=45),
}


def compiled(features, folder):
    plan = small_plan(features)
    return plan, Compiled(write(controller_code(plan), folder), folder)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return compiled(ALL, tmp_path_factory.mktemp("all"))


@pytest.fixture
def running(shared):
    """The plan with all parts, and its C after a few steps."""
    plan, law = shared
    law.call("init", law.state.ctypes)
    closed_loop(plan, ALL, law.step, 8)
    return plan, law


@pytest.mark.parametrize("features", CASES.values(), ids=CASES)
def test_it_follows_step_from_rest_and_from_a_takeover(tmp_path, features):
    plan, law = compiled(features, tmp_path)
    assert law.call("self_test") == 0
    expected = closed_loop(plan, features, python_step(plan))

    def step(*arguments):
        dials = law.step(*arguments)
        assert not features.limits.exceeded(dials)
        return dials

    dials = closed_loop(plan, features, step)
    assert dials == pytest.approx(expected, abs=1e-8)
    if features.box or features.amplitude:
        assert np.max(abs(dials)) > 0.79 or features.constant
    if features.rate:
        assert np.max(abs(np.diff(dials, axis=0))) == pytest.approx(0.25, abs=1e-14)

    rest = plan.laws[Failures()]
    readings = rest.mean_readings + features.reading_units
    applied = rest.mean_dials + 0.2 * features.dial_units
    inputs = {name: 1.1 * value for name, value in plan.inputs.items()}
    assert law.take_over(readings, [*inputs.values()], applied) == in_c.OK
    expected = closed_loop(plan, features, python_step(plan, readings, applied, inputs), 30)
    assert closed_loop(plan, features, law.step, 30) == pytest.approx(expected, abs=1e-8)


def test_it_gives_a_schedule_exactly_and_restarts_it(tmp_path):
    features = Features(constant=True, box=True, delay=1, scheduled=5)
    plan, law = compiled(features, tmp_path)
    for _ in range(2):
        law.call("init", law.state.ctypes)
        assert law.attempt([np.inf, 0])[1].tolist() == features.limits.off().tolist()
        dials = [law.step(readings).tolist() for readings in plan.schedule.readings]
        assert dials[:4] == plan.schedule.dials[1:].tolist()
        assert dials[4:] == [plan.laws[Failures()].mean_dials.tolist()] * 2
    # The counter has stopped, so a step without news changes nothing.
    before = law.state.tobytes()
    law.step([np.nan, np.nan])
    assert law.state.tobytes() == before


def test_a_takeover_from_beyond_the_limits_with_a_dead_sensor(running):
    plan, law = running
    rest, applied = plan.laws[Failures()], np.array([3.0, 0.5, -2.0])
    readings = rest.mean_readings + plan.blueprint.mean.gain @ (applied - rest.mean_dials)
    readings[0] += 1
    assert law.take_over([*readings[:2], np.nan], None, applied) == in_c.OK
    assert law.attempt([np.inf, 0, 0])[1].tolist() == [1, 0.5, -0.8]
    expected = closed_loop(plan, ALL, python_step(plan, readings, applied), 20)
    assert closed_loop(plan, ALL, law.step, 20) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("readings", "inputs", "applied", "status"),
    [
        (None, None, [0, 0, 0], in_c.NULL_POINTER),
        ([5, -np.inf, 5], [1, 1], [0, 0, 0], in_c.BAD_READING),
        ([5, 5, 5], [1, np.nan], [0, 0, 0], in_c.BAD_INPUT),
        ([5, 5, 5], [1, 1], [0, 0, np.nan], in_c.BAD_APPLIED),
        ([5, 5, 5], [1, 1e300], [0, 0, 0], in_c.OVERFLOW),
        ([5, 5, 5], [1, 1], [1e300, 0, 0], in_c.OVERFLOW),
    ],
)
def test_an_error_leaves_the_state_and_gives_the_last_dials(
    running, readings, inputs, applied, status
):
    law = running[1]
    last = law.step([5, 5, 5])
    before = law.state.tobytes()
    found, dials = law.attempt(readings, inputs, applied)
    assert found == status and dials.tolist() == last.tolist()
    assert law.take_over(readings, inputs, applied) == status
    assert law.state.tobytes() == before


def test_null_pointers_and_one_array_for_applied_and_dials(running):
    law = running[1]
    state, readings, both = law.state.ctypes, np.full(3, 5.0).ctypes, np.full(3, 0.3)
    assert law.call("step", None, readings, None, None, both.ctypes) == in_c.NULL_POINTER
    assert law.call("step", state, readings, None, None, None) == in_c.NULL_POINTER
    assert law.call("take_over", state, readings, None, None) == in_c.NULL_POINTER
    before = law.state.copy()
    expected = law.step([5, 5, 5], None, both)
    law.state[:] = before
    assert law.call("step", state, readings, None, both.ctypes, both.ctypes) == in_c.OK
    assert both.tolist() == expected.tolist()
