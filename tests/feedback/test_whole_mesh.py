"""The objective of a controller is what an independent model with every unknown gives for it."""

from dataclasses import replace
from functools import partial

import numpy as np
import plants
import pytest
import ufl
from cases import at, constant, on_first_rank
from dolfinx import fem
from whole_loop import WholeLoop

import dolfinx_sparsectl as sc

HEATERS, THERMOMETERS = [(0.5, 0.25), (0.75, 0.75)], [(0.375, 0.375), (0.875, 0.625)]


def delivered(comm, plant, design, actuators, sensors, delay=0, **options):
    centres, controller = [device.centre for device in design.devices], design.controller()

    def task(alone):
        loop = WholeLoop(plant(alone), centres, design.sensors, actuators, sensors, **options)
        return loop.objective(controller, delay)

    return on_first_rank(comm, task)


def check(comm, plant, actuators, sensors, period, delay=0, **options):
    stated = plant(comm)
    sensors = sensors(stated) if callable(sensors) else sensors
    design = sc.place(
        plants.problem(stated), actuators=actuators, sensors=sensors, period=period, delay=delay
    )
    expected = delivered(comm, plant, design, actuators, sensors, delay, **options)
    print(
        design,
        f"independent: {expected:.6e}, off by {design.objective / expected - 1:.1e}",
        sep="\n",
    )
    assert design.converged and design.lower_bound is None and design.standard_error == 0
    assert design.objective == pytest.approx(expected, rel=2e-3)
    assert design.objective < 0.9 * design.uncontrolled_objective
    return design


def test_the_duct_reaches_its_best_design(comm):
    """The values are from Riccati equations with every unknown, for each choice of the places."""
    design = check(comm, plants.duct, **plants.DUCT)
    assert design.uncontrolled_objective == pytest.approx(0.64893, rel=1e-3)
    assert design.objective == pytest.approx(0.0020061, rel=3e-3)
    assert [device.centre[0] for device in design.devices] == [2, 2]
    assert design.sensors[:, 0].tolist() == [2.25, 2.25]
    assert len(design.controller().A) <= 15


def test_the_drum_reaches_its_best_design(comm):
    design = check(comm, plants.drum, **plants.DRUM)
    assert design.uncontrolled_objective == pytest.approx(0.11444, rel=1e-3)
    assert design.objective == pytest.approx(0.0093592, rel=3e-3)


@pytest.mark.parametrize("delay", [0, 2])
def test_heat_with_lags_and_a_delay(comm, delay):
    actuators = sc.Actuators(2, radius=0.13, at=HEATERS, lag=0.1)
    sensors = sc.Sensors(2, noise=0.02, at=THERMOMETERS, lag=0.05)
    check(comm, plants.slab, actuators, sensors, 0.05, delay)


def test_a_plant_that_is_unstable_without_control(comm):
    actuators, sensors = (
        sc.Actuators(2, radius=0.13, at=HEATERS),
        sc.Sensors(2, noise=0.02, at=THERMOMETERS),
    )
    design = check(comm, lambda c: plants.slab(c, reaction=-6.0), actuators, sensors, 0.05)
    assert design.uncontrolled_objective == np.inf


@pytest.mark.filterwarnings("error:Sensor")
def test_limits_that_bind(comm):
    actuators = sc.Actuators(2, radius=0.13, at=HEATERS, limits=(-1, 3), lag=0.05)
    sensors, plant = sc.Sensors(2, noise=0.02, at=THERMOMETERS), partial(plants.slab, n=4)
    design = sc.place(
        plants.problem(plant(comm)), actuators=actuators, sensors=sensors, period=0.1, delay=1
    )
    loop = partial(
        WholeLoop, centres=HEATERS, points=THERMOMETERS, actuators=actuators, sensors=sensors
    )
    costs = on_first_rank(comm, lambda alone: loop(plant(alone)).runs(design, 100, 100, delay=1))
    error = np.hypot(costs.std(ddof=1) / np.sqrt(len(costs)), design.standard_error)
    unlimited = on_first_rank(
        comm, lambda alone: loop(plant(alone)).objective(design.controller(), 1)
    )
    assert min(device.saturation for device in design.devices) > 0.2
    assert abs(design.objective - costs.mean()) < 3 * error < abs(design.objective - unlimited)


@pytest.mark.filterwarnings("error:Sensor")
def test_an_amplitude_that_binds(comm, folder):
    actuators = sc.Actuators(1, radius=0.1, at=[(0.5, 0.75)], amplitude=0.8)
    sensors = sc.Sensors(1, noise=0.01, at=[(0.4, 0.6)])
    design = sc.place(
        plants.problem(plants.cavity(comm)), actuators=actuators, sensors=sensors, period=0.1
    )

    def runs(alone):
        loop = WholeLoop(
            plants.cavity(alone), actuators.at, sensors.at, actuators, sensors, lambda y: y.sub(0)
        )
        return loop.runs(design, 60, 40)

    costs = on_first_rank(comm, runs)
    error = np.hypot(costs.std(ddof=1) / np.sqrt(len(costs)), design.standard_error)
    assert abs(design.objective - costs.mean()) < 3 * error
    assert min(design.devices[0].saturation) > 0.2
    design.save(folder)
    dials = sc.load(folder, comm).controller().step([[0.5, -0.3]])
    assert 0.8 - 1e-7 < np.linalg.norm(dials) <= 0.8


def test_one_controller_serves_all_scenarios(comm):
    """The best controller of the nominal drum is unstable with the others."""
    actuators = sc.Actuators(2, radius=0.11, at=[(0.2, 0.2), (1.0, 0.8)])
    sensors = sc.Sensors(2, noise=0.003, at=[(0.3, 0.2), (1.1, 0.7)])
    hardware, cells = {"actuators": actuators, "sensors": sensors, "period": 0.04}, (7, 5)
    mesh = plants.space_of(plants.drum(comm, cells=cells)["a"]).mesh
    drums = [plants.problem(plants.drum(comm, k, mesh=mesh)) for k in (0.8, 1.0, 1.2)]
    design, nominal = (
        sc.place(p, **hardware) for p in (sc.Scenarios(drums, [0.5, 0.25, 0.25]), drums[1])
    )
    soft, middle, stiff = (partial(plants.drum, stiffness=k, cells=cells) for k in (0.8, 1.0, 1.2))
    costs = [delivered(comm, plant, design, actuators, sensors) for plant in (soft, middle, stiff)]
    assert delivered(comm, soft, nominal, actuators, sensors) == np.inf
    assert design.objective == pytest.approx(np.dot([0.5, 0.25, 0.25], costs), rel=2e-3)
    assert nominal.objective < design.objective < 0.3 * design.uncontrolled_objective


def test_scenarios_with_different_means(comm):
    def plants_on(comm):
        first = plants.slab(comm, n=4)
        return [
            first,
            first | {"uncertainty": [replace(first["uncertainty"][0], mean=(1.0, -1.0))]},
        ]

    actuators, sensors = (
        sc.Actuators(2, radius=0.13, at=HEATERS),
        sc.Sensors(2, noise=0.02, at=THERMOMETERS),
    )
    scenarios = sc.Scenarios([*map(plants.problem, plants_on(comm))])
    design = sc.place(scenarios, actuators=actuators, sensors=sensors, period=0.05)
    costs = [
        delivered(comm, lambda c, i=i: plants_on(c)[i], design, actuators, sensors) for i in (0, 1)
    ]
    assert design.objective == pytest.approx(np.mean(costs), rel=2e-3)


def test_boundary_values_that_oscillate(comm):
    def plant(comm):
        stated = plants.slab(comm)
        space = plants.space_of(stated["a"])
        shape = fem.dirichletbc(
            constant(space.mesh, 1.0), fem.locate_dofs_geometrical(space, at(0, 1)), space
        )
        return stated | {"uncertainty": [plants.Values([shape], 0.5, frequency=1.5)]}

    actuators, sensors = (
        sc.Actuators(2, radius=0.13, at=HEATERS),
        sc.Sensors(2, noise=0.02, at=THERMOMETERS),
    )
    check(comm, plant, actuators, sensors, 0.05)


@pytest.mark.parametrize(("derivative", "noise"), [(1, 0.02), (2, 0.3)])
def test_a_lightly_damped_structure_with_velocimeters_or_accelerometers(comm, derivative, noise):
    actuators = sc.Actuators(2, radius=0.11, at=[(0.2, 0.2), (1.0, 0.8)])
    sensors = sc.Sensors(2, noise=noise, at=[(0.3, 0.2), (1.1, 0.7)], derivative=derivative)
    check(comm, lambda c: plants.drum(c, cells=(7, 5)), actuators, sensors, 0.04)


@pytest.mark.parametrize("field", [0, 1])
def test_stokes_flow_with_sensors_of_velocity_or_of_pressure(comm, field):
    def sensors(stated):
        reads = ufl.split(stated["a"].arguments()[1])[field]
        return sc.Sensors(2, noise=0.01, at=[(0.4, 0.6), (0.7, 0.35)], reads=reads)

    actuators = sc.Actuators(2, radius=0.1, at=[(0.5, 0.75), (0.75, 0.25)])
    check(comm, plants.cavity, actuators, sensors, 0.05, reads=lambda y: y.sub(field))


def test_two_cells_leave_a_rank_empty(comm):
    actuators = sc.Actuators(1, radius=0.1, at=[(1, 1)])
    sensors = sc.Sensors(1, noise=0.02, at=[(0.75, 0.5)])
    check(comm, partial(plants.slab, n=1), actuators, sensors, 0.05)


def test_an_iterative_solver(comm):
    plant = partial(plants.slab, petsc_options={"pc_type": "gamg"})
    sensors = sc.Sensors(2, noise=0.02, at=THERMOMETERS)
    check(comm, plant, sc.Actuators(2, radius=0.13, at=HEATERS), sensors, 0.05)


def test_a_tracked_pressure(comm):
    def plant(comm):
        stated = plants.cavity(comm)
        return stated | {"track": ufl.split(stated["a"].arguments()[1])[1]}

    def sensors(stated):
        return sc.Sensors(2, noise=0.01, at=[(0.4, 0.6), (0.7, 0.35)], reads=stated["track"])

    actuators = sc.Actuators(2, radius=0.1, at=[(0.5, 0.75), (0.75, 0.25)])
    check(comm, plant, actuators, sensors, 0.05, reads=lambda y: y.sub(1))
