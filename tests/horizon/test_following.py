"""Controllers that follow a schedule, in the loop of an independent rod."""

from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from export.in_c import Compiled
from horizon import rods
from horizon.rods import END, Rod

import dolfinx_sparsectl as sc

PERIOD, LAG, NOISE, GUST = 0.2, 0.3, 0.02, 0.2


def parts(at=(0.2, 0.8), reads=(0.1, 0.9), **ratings):
    heaters = sc.Actuators(2, radius=0, at=list(at), lag=LAG, **{"limits": (0, 2)} | ratings)
    return {"actuators": heaters, "sensors": sc.Sensors(2, noise=NOISE, at=list(reads))}


def designed(emission=None, delay=0):
    return _designed(emission, delay)


@cache
def _designed(emission, delay):
    run = rods.horizon(MPI.COMM_WORLD, emission=emission, gust=GUST)
    return sc.place(run, **parts(rate_limit=emission and 2), period=PERIOD, delay=delay)


def sampled(rod, design, make, count=72):
    """The mean cost of runs with opposite loads and errors, and its standard error."""

    def signed(seed, sign):
        rng = np.random.default_rng(seed)
        return SimpleNamespace(standard_normal=lambda count: sign * rng.standard_normal(count))

    def pair(seed):
        runs = [rod.run(design, make(), signed(seed, s), GUST, LAG, NOISE) for s in (1, -1)]
        return (runs[0][0] + runs[1][0]) / 2

    comm = MPI.COMM_WORLD
    costs = comm.allreduce([pair(seed) for seed in range(comm.rank, count // 2, comm.size)])
    return np.mean(costs), np.std(costs, ddof=1) / np.sqrt(len(costs))


@pytest.mark.parametrize(("emission", "delay"), [(None, 0), (None, 2), (0.01, 0)])
def test_an_independent_loop_costs_the_objective(emission, delay):
    design, rod = designed(emission, delay), Rod(emission)
    cost, error = sampled(rod, design, lambda: design.controller().step)
    assert error < 0.1 * cost
    # What the gusts add on a radiating rod is the linearisation's.
    slack = 0.04 * cost if emission else 3 * np.hypot(error, design.standard_error)
    assert design.objective == pytest.approx(cost, abs=slack)
    assert design.objective < design.uncontrolled_objective / 20


@pytest.mark.parametrize("emission", [None, 0.01])
def test_simulate_without_gusts_is_the_independent_run(comm, emission):
    design = designed(emission)
    run = design.simulate(40, problem=rods.horizon(comm, emission=emission, on=design.mesh, k=0.2))
    answers = iter(run.dials)
    seen = []

    def replay(readings):
        seen.append(readings)
        return next(answers)

    Rod(emission, k=0.2).run(design, replay, lag=LAG, periods=40)
    assert np.std(run.readings - seen) == pytest.approx(NOISE, rel=0.25)
    assert abs(np.mean(run.readings - seen)) < NOISE / 2
    assert run.dials.min() >= 0
    assert not emission or abs(np.diff(run.dials, axis=0)).max() <= 2 * PERIOD * (1 + 1e-12)


@pytest.mark.parametrize("emission", [None, 0.01])
def test_the_mean_run_costs_what_the_rod_does(comm, emission):
    exact = {"sensors": sc.Sensors(2, noise=1e-6, at=[0.1, 0.9])}
    design = sc.place(rods.horizon(comm, emission=emission), **parts() | exact, period=PERIOD)
    cost = Rod(emission).run(design, design.controller().step, lag=LAG)[0]
    assert design.objective == pytest.approx(cost, rel=5e-3)


def test_the_schedule_makes_up_for_a_delay():
    """Two periods without heat would leave the rod 0.2 too cold for long, and cost fourfold."""
    late, prompt = designed(delay=2), designed()
    error = late.standard_error + 2 * prompt.standard_error
    assert late.objective - 2 * prompt.objective < 3 * error < prompt.objective / 2


def test_after_the_end_the_last_data_are_held():
    design = designed()
    dials = Rod().run(design, design.controller().step, lag=LAG, periods=150)[1]
    # Two equal heaters make up for the loss of 0.3 × (2.5 − 1).
    assert dials[-1] == pytest.approx([0.225, 0.225], rel=0.02)


def test_the_c_and_a_loaded_law_answer_as_the_design(comm, folder, tmp_path):
    design, rod = designed(0.01), Rod(0.01)
    design.export(folder / "rod.c")
    design.save(folder / "rod")
    loaded = sc.load(folder / "rod", comm)
    steps = [design.controller(), loaded.controller(), Compiled(folder / "rod.c", tmp_path)]
    ours, *others = (
        rod.run(design, own.step, np.random.default_rng(0), GUST, LAG, NOISE, periods=45)[1]
        for own in steps
    )
    for dials in others:
        assert dials == pytest.approx(ours, abs=1e-9)
    assert loaded.objective == design.objective
    assert loaded.dials(time=2.2) == pytest.approx(design.dials(time=2.2))


def test_the_planned_run_is_that_of_the_rod():
    design, seen = designed(), []
    controller = design.controller()

    def step(readings):
        seen.append(readings)
        return controller.step(readings)

    dials = Rod().run(design, step, lag=LAG)[1]
    state = design.state(time=10 * PERIOD)
    assert rods.values(state)[[1, 9]] == pytest.approx(seen[10], rel=2e-3)
    assert design.schedule.mean(axis=0) == pytest.approx(dials.mean(axis=0), rel=0.01)


def test_a_failed_heater_costs_what_the_loop_shows():
    design = designed()

    def make():
        controller = design.controller()
        return lambda readings: controller.step(readings, failed_devices=[0])

    cost, error = sampled(Rod(), design, make, count=24)
    found = design.evaluate(failed_devices=[0])
    assert found.objective == pytest.approx(cost, abs=3 * np.hypot(error, found.standard_error))


def test_one_controller_serves_two_scenarios(comm):
    first, time = rods.problem(comm, gust=GUST, k=0.05)
    second, other = rods.problem(comm, gust=GUST, k=0.3, on=first.mesh)
    timing = {"end": END, "steps": 12, "initial": 1, "theta": 0.6, "final": 0.1}
    run = sc.Horizon(sc.Scenarios([first, second]), time=lambda t: (time(t), other(t)), **timing)
    design = sc.place(run, **parts(), period=PERIOD)
    found = [sampled(Rod(k=k), design, lambda: design.controller().step, 32) for k in (0.05, 0.3)]
    costs, errors = np.transpose(found)
    assert design.objective == pytest.approx(costs.mean(), abs=3 * errors.mean())


def test_the_schedule_beats_a_controller_that_is_told_the_setpoint(comm):
    steady, time = rods.problem(comm, gust=0.01, told=True)
    run = sc.Horizon(steady, time=time, end=END, steps=24, initial=1, theta=0.6, final=0.1)
    ours, rival = (sc.place(own, **parts(), period=PERIOD) for own in (run, steady))
    assert len(rival.controller().B)
    theirs = rival.simulate(30, problem=run)
    assert theirs.planned.mean(axis=1) == pytest.approx(rods.recipe(theirs.times), rel=0.1)
    assert ours.simulate(30).cost.mean() < theirs.cost.mean() / 2


@pytest.mark.filterwarnings("ignore:Sensor")
def test_integral_action_needs_no_random_source(comm):
    design = sc.place(rods.horizon(comm), **parts(), period=PERIOD, integral=2.0)
    controller, seen = design.controller(), []

    def step(readings):
        seen.append(readings)
        return controller.step(readings)

    Rod(emission=0.005).run(design, step, lag=LAG, periods=250)
    # Without it, the radiation would leave an offset of 0.6.
    assert seen[-1] == pytest.approx(controller.planned_readings, abs=1e-3)


def test_a_budget_buys_devices_and_sensors(comm):
    heaters = sc.Actuators(3, radius=0, at=[0.2, 0.5, 0.8], price=3)
    thermometers = sc.Sensors(2, noise=NOISE, at=[0.1, 0.5], price=1)
    run = rods.horizon(comm, gust=GUST)
    design = sc.place(run, actuators=heaters, sensors=thermometers, budget=7, period=PERIOD)
    assert (len(design.devices), len(design.sensors), design.price) == (2, 1, 7)


def test_what_is_not_served_is_refused(comm):
    design, run = designed(), rods.horizon(comm)
    with pytest.raises(ValueError, match="without a period"):
        sc.place(run, **parts())
    with pytest.raises(ValueError, match="before a delay"):
        sc.place(run, **parts(), period=2.0, delay=3)
    with pytest.raises(ValueError, match="too short"):
        sc.place(run, **parts(), period=1e-6)
    with pytest.raises(ValueError, match="say when"):
        design.state()
    with pytest.raises(ValueError, match="use simulate"):
        design.dials(time=1.0, readings=[1, 1])
    with pytest.raises(ValueError, match="Horizon"):
        design.evaluate(rods.problem(comm, gust=GUST, on=design.mesh)[0])


def test_coarse_implicit_steps_are_warned_of_with_the_cure(comm):
    steady, time = rods.problem(comm)
    run = sc.Horizon(steady, time=time, end=END, steps=6, initial=1, theta=1)
    with pytest.warns(sc.ConvergenceWarning, match="Try more steps.* a smaller theta"):
        design = sc.place(run, **parts(), period=PERIOD)
    cost = Rod().run(design, design.controller().step, lag=LAG)[0]
    assert cost > 1.5 * sc.place(run, actuators=parts()["actuators"]).objective


@pytest.mark.filterwarnings("ignore:Sensor")
def test_a_heater_fails_on_a_schedule_with_integral_action(comm):
    exact = {"sensors": sc.Sensors(1, noise=1e-6, at=[0.5])}
    design = sc.place(rods.horizon(comm), **parts() | exact, period=PERIOD, integral=2.0)
    controller = design.controller()
    cost, dials = Rod().run(design, lambda r: controller.step(r, failed_devices=[0]), lag=LAG)
    assert not dials[:, 0].any()
    assert design.evaluate(failed_devices=[0]).objective == pytest.approx(cost, rel=0.01)
