"""Controllers on other problems, against an independent loop with every unknown in it."""

from mpi4py import MPI

import cases
import plants
import pytest
from whole_loop import WholeLoop

import dolfinx_sparsectl as sc

HEATERS, THERMOMETERS = [(0.5, 0.25), (0.75, 0.75)], [(0.375, 0.375), (0.875, 0.625)]


def parts(devices=(0, 1), sensors=(0, 1)):
    return {
        "actuators": sc.Actuators(len(devices), radius=0.13, at=[HEATERS[i] for i in devices]),
        "sensors": sc.Sensors(len(sensors), noise=0.02, at=[THERMOMETERS[i] for i in sensors]),
    }


@pytest.fixture(scope="module")
def model():
    return sc.reduce(plants.problem(plants.slab(MPI.COMM_WORLD)))


@pytest.fixture(scope="module")
def design(model):
    return sc.place(model, period=0.05, **parts())


@pytest.mark.parametrize(
    ("changes", "stable"),
    [({"n": 10, "reaction": 2.0}, True), ({"reaction": -25.0}, False)],
    ids=["stable", "unstable"],
)
def test_a_loaded_controller_on_another_problem(comm, folder, design, changes, stable):
    design.save(folder)
    found = sc.load(folder, comm).evaluate(plants.problem(plants.slab(comm, **changes)))

    def task(alone):
        loop = WholeLoop(plants.slab(alone, **changes), HEATERS, THERMOMETERS, **parts())
        return loop.objective(design.controller())

    expected = cases.on_first_rank(comm, task)
    print("disagreement:", found.objective / expected - 1)
    assert found.stable is stable
    assert found.objective == pytest.approx(expected, rel=2e-3)


def test_failures_cost_what_a_fresh_design_for_the_rest_does(model, design):
    fresh = sc.place(model, period=0.05, **parts(devices=[0], sensors=[1]))
    found = design.evaluate(failed_devices=[1], failed_sensors=[0])
    print("disagreement:", found.objective / fresh.objective - 1)
    assert found.objective == pytest.approx(fresh.objective, rel=5e-3)
    assert found.objective > 1.1 * design.objective
    nothing = design.evaluate(failed_devices=[0, 1])
    assert nothing.objective == pytest.approx(design.uncontrolled_objective, rel=2e-3)


def test_the_error_in_time_adds_up_to_the_costs(comm, design):
    row = design.evaluate().error_by_region()["observed"]
    assert row.rms**2 / 2 == pytest.approx(design.tracking_error, rel=5e-3)
    free = design._errors()["error without control"]
    squares = free.x.array[: design.mesh.topology.index_map(2).size_local].real ** 2
    assert comm.allreduce(squares.sum()) / 128 / 2 == pytest.approx(
        design.uncontrolled_objective, rel=5e-3
    )


def test_a_problem_without_time_is_refused(comm, design):
    with pytest.raises(ValueError, match="rate"):
        design.evaluate(plants.problem(plants.slab(comm, rate=None)))
