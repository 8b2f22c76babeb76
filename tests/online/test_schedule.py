"""A controller that follows a schedule, around a rod by finite differences."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from online.scheduled_rod import (
    MOST,
    PERIODS,
    RATE,
    Rod,
    best_dials,
    run,
    scheduled_plan,
    steady_plan,
)

from dolfinx_sparsectl.online.controller import Controller
from dolfinx_sparsectl.online.exceptions import InputError
from dolfinx_sparsectl.online.plan_json import decode_plan, encode_plan
from dolfinx_sparsectl.online.schedule import Schedule
from dolfinx_sparsectl.online.signals import Failures

pytestmark = pytest.mark.filterwarnings("error")

ALL = Rod(delay=2, integral=True, lag=True, rate=True)
RODS = {
    "plain": Rod(),
    "integral and lag": Rod(integral=True, lag=True),
    "delay and rate": Rod(delay=2, rate=True),
    "all, as a ramp ends": replace(ALL, air=10.0),
}


def stepping(controller, **arguments):
    return lambda _, readings: controller.step(readings, **arguments)


@pytest.mark.parametrize("rod", RODS.values(), ids=RODS)
def test_it_gives_the_schedule_exactly_and_then_settles_without_overshoot(rod):
    plan = scheduled_plan(rod)
    dials, readings = run(rod, stepping(Controller(plan)), 160)
    assert dials[:PERIODS].tolist() == plan.schedule.dials.tolist()
    assert dials.max() == MOST
    assert dials[-1] == pytest.approx(best_dials(), rel=1e-4)
    # The last dials have let the rod sag. It recovers at once, and goes little beyond its rest.
    rest = best_dials()[0]
    assert np.all(dials[PERIODS] > dials[PERIODS - 1])
    assert readings[PERIODS:].max() < rest + 0.1 * (rest - readings[PERIODS:].min())
    if rod.rate:
        assert np.max(abs(np.diff(dials, axis=0))) == pytest.approx(RATE)


def test_it_leaves_the_schedule_as_a_regulator_that_knows_the_state():
    rod = Rod(delay=2, lag=True)
    plan = scheduled_plan(rod)
    dials = run(rod, stepping(Controller(plan)), 90)[0]
    law, plant = plan.laws[Failures()], plan.blueprint.plants[0]
    gain = law.C + law.D @ law.prediction
    state = -plant.settled @ best_dials()
    for period, answer in enumerate(dials[rod.delay :], rod.delay):
        if period >= PERIODS:
            # The heaters are alike, so all reach their limit together.
            assert answer == pytest.approx(np.clip(best_dials() + gain @ state, 0, MOST), abs=1e-6)
        state = plant.transition @ state + plant.inputs @ (answer - best_dials())


@pytest.mark.parametrize("arguments", [{}, {"inputs": {"air": 0.5}}, {"missing": [1]}], ids=str)
def test_deviations_move_as_they_do_about_the_rest(arguments):
    """Away from the limits this is superposition, also with shifts and dials that slip."""
    law = replace(steady_plan(ALL).laws[Failures()], max_steps=np.full(3, 50.0))
    steady = replace(steady_plan(ALL), laws={Failures(): law})
    moves = np.random.default_rng(0).uniform(-1, 1, (13, 5))
    schedule = Schedule(15 + 5 * moves[1:, :3], 15 + 9 * moves[:, 3:])
    resting, following = Controller(steady), Controller(replace(steady, schedule=schedule))
    following.mean_dials = following.mean_dials + 0.25
    following.mean_readings = following.mean_readings - 1
    slip = np.array([0.01, 0, 0])
    acted = [[np.zeros(3)] * 3, [law.mean_dials] * 3]
    for call in range(10):
        offsets = 0.01 * moves[call, :2]
        readings = schedule.readings[call] - 1 + offsets
        acted[0].append(following.step(readings, acted[0][call] + slip, **arguments))
        acted[1].append(
            resting.step(law.mean_readings + offsets, acted[1][call] + slip, **arguments)
        )
        deviation = acted[0][-1] - 0.25 - schedule.dials[call + 2]
        assert deviation == pytest.approx(acted[1][-1] - law.mean_dials, abs=1e-9)
        planned = resting.planned_readings - law.mean_readings + schedule.readings[call] - 1
        assert following.planned_readings == pytest.approx(planned)


def test_the_schedules_own_moves_do_not_brake():
    """A fast heater's jumps would move the wishes of the slow ones faster than they can follow."""
    steps = np.array([0.01, MOST, 0.01])
    law = replace(steady_plan(Rod()).laws[Failures()], max_steps=steps, braking=1.0)
    dials = np.cumsum([steps / 2, steps / 2, steps * [1, -1, 1]], axis=0)
    schedule = Schedule(dials, np.zeros((4, 2)))
    controller = Controller(replace(steady_plan(Rod()), laws={Failures(): law}, schedule=schedule))
    assert np.array([controller.step([0, 0]) for _ in dials]) == pytest.approx(dials, abs=1e-12)


def test_the_means_are_those_of_the_next_step_and_an_error_does_not_count():
    plan = scheduled_plan(ALL)
    controller, schedule = Controller(plan), plan.schedule
    for call in range(PERIODS - ALL.delay):
        assert controller.mean_readings.tolist() == schedule.readings[call].tolist()
        assert controller.mean_dials.tolist() == schedule.dials[call + 2].tolist()
        with pytest.raises(InputError, match="overflow"):
            controller.step(schedule.readings[call], [1e300, 0, 0])
        assert controller.step(schedule.readings[call]).tolist() == list(schedule.dials[call + 2])
    assert controller.mean_dials == pytest.approx(best_dials())
    for readings in schedule.readings[-3:]:
        controller.step(readings)
        assert controller.planned_readings.tolist() == readings.tolist()


def test_a_wrong_model_stays_within_the_limits_and_leaves_no_offset():
    plan = scheduled_plan(ALL)
    controller = Controller(plan)
    # Once at rest, so wrong a model draws a warning with or without a schedule.
    with warnings.catch_warnings(action="ignore"):
        dials, readings = run(ALL, stepping(controller), 260, strength=0.95, warmer=-0.3)
    assert dials.min() == 0 and dials.max() == MOST
    assert np.max(abs(np.diff(dials, axis=0))) == pytest.approx(RATE)
    # Without feedback the rod would be over a degree too cold here.
    assert readings[50] == pytest.approx(plan.schedule.readings[50], abs=0.3)
    assert readings[-1] == pytest.approx(plan.laws[Failures()].mean_readings, abs=1e-3)


def test_an_error_of_the_small_model_along_the_schedule_is_no_alarm_at_its_end():
    plan = scheduled_plan(ALL)
    # A fast drift that the model lacks, up to the end.
    drift = 10.0 * np.maximum(np.arange(PERIODS + 1) - 55, 0)
    readings = plan.schedule.readings + drift[:, None]
    controller = Controller(replace(plan, schedule=replace(plan.schedule, readings=readings)))
    for planned in readings:
        controller.step(planned)


def test_a_false_reading_is_still_noticed():
    plan = scheduled_plan(ALL)
    controller = Controller(plan)
    run(ALL, stepping(controller), 40)
    with pytest.warns(UserWarning, match="Sensor 1"):
        controller.step(plan.schedule.readings[40] * [1, 2])


def test_a_takeover_is_relative_to_the_start_of_the_schedule():
    plan = scheduled_plan(ALL)
    planned, start = plan.schedule.dials, plan.schedule.readings[0]
    for arguments in ([start], [start, np.zeros(3)]):
        dials = run(ALL, stepping(Controller(plan, *arguments)), 20)[0]
        assert dials == pytest.approx(planned[:20], abs=1e-12)
    warm = Controller(plan, start + 4, np.full(3, 4.0))
    assert warm.step(start + 4) == pytest.approx(4 + planned[2])
    readings = run(ALL, stepping(Controller(plan, start + 4)), 51, start=4.0)[1]
    assert readings[50] == pytest.approx(plan.schedule.readings[50], abs=0.1)


def test_inputs_from_the_start_are_those_of_the_first_step():
    plan, air = scheduled_plan(ALL), {"air": 2.0}
    early = run(ALL, stepping(Controller(plan, inputs=air)), 51, warmer=2.0)
    late = run(ALL, stepping(Controller(plan), inputs=air), 51, warmer=2.0)
    assert early[0] == pytest.approx(late[0], abs=1e-9)
    assert early[1][50] == pytest.approx(plan.schedule.readings[50], abs=0.1)


def failing(rod, since, **failed):
    controller = Controller(scheduled_plan(rod))

    def step(period, readings):
        return controller.step(readings, **(failed if period >= since else {}))

    return run(rod, step, 80)[0]


@pytest.mark.parametrize("since", [20, PERIODS + 1])
def test_the_plan_goes_on_without_a_sensor(since):
    rod = Rod(delay=2, lag=True)
    assert failing(rod, since, failed_sensors=[0]) == pytest.approx(failing(rod, 0), abs=1e-6)


def test_the_others_make_up_for_a_failed_device():
    rod = Rod(delay=2, lag=True)
    plan, failures = scheduled_plan(rod), Failures((1,), ())
    controller = Controller(plan)
    dials, readings = run(rod, stepping(controller, failed_devices=[1]), 160)
    assert not dials[:, 1].any()
    assert np.all(dials[40:55, ::2] > 1.3 * plan.schedule.dials[40:55, ::2])
    assert dials[-1] == pytest.approx(plan.law(failures).mean_dials, abs=1e-3)

    # The estimator knows that it did not act, so what it expects of a reading is right.
    blind = Controller(plan)

    def with_gaps(period, seen):
        return blind.step(seen, failed_devices=[1], missing=[0, 1] * (45 < period < 70))

    assert run(rod, with_gaps, 75)[1] == pytest.approx(readings[:75], abs=0.05)


def test_a_failed_devices_share_goes_to_the_others_at_once():
    rod = Rod(delay=2, lag=True)
    steady, others = steady_plan(rod), [0, 2]
    whole, left = steady.laws[Failures()], steady.law(Failures((1,), ()))
    # The schedule is the rest, but for five more of the dead device.
    dials = np.tile(whole.mean_dials + np.array([0, 5, 0]), (4, 1))
    schedule = Schedule(dials, np.tile(whole.mean_readings, (5, 1)))
    controller = Controller(replace(steady, schedule=schedule))
    answer = controller.step(left.mean_readings, failed_devices=[1])
    share = np.linalg.solve(whole.metric[np.ix_(others, others)], 5 * whole.metric[others, 1])
    assert answer[others] == pytest.approx(left.mean_dials[others] + share)


def test_a_dial_without_feedback_follows_the_schedule():
    plan = scheduled_plan(Rod())
    law = plan.laws[Failures()]
    held = replace(law, limits=law.limits.holding(np.arange(3) == 0, law.mean_dials))
    controller = Controller(replace(plan, laws={Failures(): held}))
    dials = run(Rod(), stepping(controller), 62, warmer=0.1)[0][:, 0]
    assert dials.tolist() == [*plan.schedule.dials[:, 0], *[law.mean_dials[0]] * 2]


def test_it_goes_through_json():
    plan = scheduled_plan(ALL)
    assert "schedule" not in encode_plan(steady_plan(ALL))
    read = decode_plan(json.loads(json.dumps(encode_plan(plan)))).schedule
    assert read.dials.tolist() == plan.schedule.dials.tolist()
    assert read.readings.tolist() == plan.schedule.readings.tolist()


@pytest.mark.parametrize(
    ("dials", "readings", "cause"),
    [
        (np.zeros((5, 3)), np.zeros((5, 2)), "shapes"),
        (np.zeros((5, 2)), np.zeros((6, 2)), "shapes"),
        (np.zeros((5, 3)), np.full((6, 2), np.nan), "finite"),
        (np.zeros((2, 3)), np.zeros((3, 2)), "longer than the delay"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused(dials, readings, cause):
    with pytest.raises(InputError, match=cause):
        replace(steady_plan(ALL), schedule=Schedule(dials, readings))
    content = encode_plan(steady_plan(ALL))
    with pytest.raises(ValueError):
        decode_plan(
            content | {"schedule": {"dials": dials.tolist(), "readings": readings.tolist()}}
        )
