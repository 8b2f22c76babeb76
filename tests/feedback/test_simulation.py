"""Runs of the loop by time steps on the whole mesh."""

from dataclasses import replace

import numpy as np
import plants
import pytest
import scipy.linalg as la
import ufl
from cases import on_first_rank
from whole_loop import WholeLoop

import dolfinx_sparsectl as sc

HEATERS = sc.Actuators(2, radius=0.13, at=[(0.5, 0.25), (0.75, 0.75)])
THERMOMETERS = sc.Sensors(2, noise=0.02, at=[(0.375, 0.375), (0.875, 0.625)])


@pytest.mark.parametrize(
    ("plant", "actuators", "sensors", "delay"),
    [
        (plants.slab, replace(HEATERS, lag=0.1), replace(THERMOMETERS, lag=0.05), 1),
        (
            lambda comm: plants.drum(comm, cells=(7, 5)),
            sc.Actuators(2, radius=0.11, at=[(0.2, 0.2), (1.0, 0.8)]),
            sc.Sensors(2, noise=0.3, at=[(0.3, 0.2), (1.1, 0.7)], derivative=2),
            0,
        ),
    ],
)
def test_without_loads_a_run_is_the_exact_response_to_its_dials(
    comm, plant, actuators, sensors, delay
):
    stated = plant(comm)
    design = sc.place(
        plants.problem(stated), actuators=actuators, sensors=sensors, period=0.04, delay=delay
    )
    run = design.simulate(30, seed=3, problem=plants.problem(stated | {"uncertainty": []}))

    def exact(alone):
        loop = WholeLoop(plant(alone), actuators.at, sensors.at, actuators, sensors)
        held, rest = loop.held, design.controller().mean_dials
        x = np.linalg.solve(loop.generator + held.T @ held, held.T @ rest)
        moved, signals, costs = la.expm(loop.generator * 0.04 / 40), [], []
        for dials in [*[rest] * delay, *run.dials][: len(run.dials)]:
            signals.append(loop.output @ x)
            x, squares = x + held.T @ (dials - held @ x), []
            for _ in range(40):
                misfit = loop.state @ (x + (x := moved @ x)) / 2 - loop.target
                squares.append(misfit @ loop.metric @ misfit)
            costs.append((np.mean(squares) + loop.alpha * loop.efforts @ dials**2) / 2)
        return np.array(signals), np.array(costs)

    signals, costs = on_first_rank(comm, exact)
    signals += sensors.noise * np.random.default_rng(3).standard_normal(signals.shape)
    assert run.times == pytest.approx(0.04 * np.arange(30))
    assert run.readings == pytest.approx(signals, abs=0.02 * np.max(abs(signals - signals[0])))
    assert run.cost == pytest.approx(costs, rel=0.02)
    assert np.all(run.tracking_error[1:] < run.cost[1:])


def test_a_run_goes_on_from_the_last_state_of_another(comm):
    stated = plants.slab(comm)
    design = sc.place(plants.problem(stated), actuators=HEATERS, sensors=THERMOMETERS, period=0.04)
    idle = {"problem": plants.problem(stated | {"uncertainty": []}), "failed_devices": [0, 1]}
    whole = design.simulate(6, initial=1.0, **idle)
    first = design.simulate(3, initial=1.0, **idle)
    second = design.simulate(3, initial=first.state, **idle)
    assert second.tracking_error == pytest.approx(whole.cost[3:], rel=1e-9)
    assert second.tracking_error != pytest.approx(first.tracking_error, rel=0.01)
    assert second.state.x.array == pytest.approx(whole.state.x.array, abs=1e-10)


def test_a_long_run_under_a_random_field_has_the_objective_as_its_mean(comm, folder):
    stated = plants.slab(comm, n=6, target=0.0)
    mesh = plants.space_of(stated["a"]).mesh
    field = sc.MaternField(
        mesh, ufl.dx, std=5, correlation_length=0.5, correlation_time=0.1, frequency=1
    )
    design = sc.place(
        plants.problem(stated | {"uncertainty": [field]}),
        actuators=HEATERS,
        sensors=THERMOMETERS,
        period=0.1,
    )
    run = design.simulate(600)
    batches = run.cost.reshape(20, -1).mean(axis=1)
    error = batches.std(ddof=1) / np.sqrt(len(batches))
    assert abs(run.cost.mean() - design.objective) < 3 * error < 0.2 * design.objective
    assert np.array_equal(design.simulate(3).dials, run.dials[:3])
    assert len(str(run).splitlines()) == 12 and "dial 1" in str(run)
    assert len(run.to_csv().splitlines()) == 601
    run.plot(folder / "run.png")
    assert comm.rank or (folder / "run.png").stat().st_size


def test_a_run_with_failed_parts_ends_as_one_of_the_other_parts(comm):
    stated = plants.slab(comm, n=6)
    both = sc.place(
        plants.problem(stated), actuators=HEATERS, sensors=THERMOMETERS, period=0.1, delay=1
    )
    rest = sc.place(
        plants.problem(stated),
        actuators=sc.Actuators(1, radius=0.13, at=[HEATERS.at[1]]),
        sensors=sc.Sensors(1, noise=0.02, at=[THERMOMETERS.at[0]]),
        period=0.1,
        delay=1,
    )
    run, expected = both.simulate(60, failed_devices=[0], failed_sensors=[1]), rest.simulate(60)
    assert not run.dials[:, 0].any() and np.isnan(run.readings[:, 1]).all()
    # The loads are the same, and the sensors' errors are not.
    assert run.cost[30:].mean() == pytest.approx(expected.cost[30:].mean(), rel=0.05)
    with pytest.raises(sc.InputError, match="failed_devices"):
        both.simulate(1, failed_devices=[2])
