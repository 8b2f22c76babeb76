"""Nonlinear PDEs over a horizon, against an independent rod."""

import re
from itertools import combinations

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from horizon import rods
from horizon.rods import CELLS, END, NODES, STEPS, Rod

import dolfinx_sparsectl as sc

RADIATING = {"emission": 0.03, "swelling": 0.2}


def controls(result):
    return np.array([rods.values(result.control(time=time)) for time in result.times])


@pytest.mark.parametrize("least", [-np.inf, 0])
def test_a_field_is_the_independent_optimum(comm, least):
    bounds = (0, np.inf) if least == 0 else None
    result = sc.solve(rods.horizon(comm, **RADIATING), beta=0.03, bounds=bounds)
    assert result.converged
    assert result.objective == pytest.approx(Rod(**RADIATING).best_field(0.03, least), rel=1e-5)


def test_a_linear_residual_gives_what_the_linear_problem_gives(comm):
    linear, other = (sc.solve(rods.horizon(comm, emission=e), beta=0.03) for e in (None, 0.0))
    assert other.objective == pytest.approx(linear.objective, rel=1e-6)
    assert linear.objective == pytest.approx(Rod().best_field(0.03), rel=1e-6)


def test_one_control_for_snapshots_of_a_load(comm):
    steady, _ = rods.problem(comm, **RADIATING)
    space, heights = fem.functionspace(steady.mesh, ("Lagrange", 1)), (-0.3, 0.1, 0.8)
    draws = [fem.Function(space) for _ in heights]
    for draw, height in zip(draws, heights, strict=True):
        draw.interpolate(lambda x, height=height: height * x[0])
    source = sc.SampledField(steady.mesh, ufl.dx, draws)
    run = rods.horizon(comm, on=steady.mesh, uncertainty=[source], **RADIATING)
    rod = Rod(**RADIATING)
    gusts = [height * NODES @ rod.mass for height in heights]
    best = rod.best_field(0.03, gusts=gusts, shared=True)
    # Both laws come from the linearisation, so their figures are true but not quite the best.
    assert best <= sc.solve_deterministic(run, beta=0.03).objective <= 1.01 * best
    law = sc.solve(run, beta=0.03)
    best = rod.best_field(0.03, gusts=gusts)
    assert best * (1 - 1e-6) <= law.objective <= 1.02 * best
    tracking = 0.0
    for draw, gust in zip(draws, gusts, strict=True):
        u = np.array([rods.values(law.control(draw, time=time)) for time in law.times])
        tracking += np.sum(rod.misfits(u @ rod.mass + gust) ** 2) / 6
    assert law.tracking_error == pytest.approx(tracking, rel=1e-6)


def test_an_area_has_its_best_controls_and_true_states(comm):
    result, rod = sc.place(rods.horizon(comm, **RADIATING), coverage=0.4), Rod(**RADIATING)
    u = controls(result)
    held = u.any(axis=0)
    assert 0.3 <= rod.weights @ held <= 0.4 + 1e-9
    best = rod.best_dials(rod.mass[held], rod.weights[held])[0]
    assert result.objective == pytest.approx(best, rel=1e-4)
    states = rod.states(u @ rod.mass)
    assert rods.values(result.state(time=END)) == pytest.approx(states[-1], rel=1e-7)


def test_devices_are_the_best_choice(comm):
    listed, rod = [1, 2, 5, 9], Rod(**RADIATING)
    heaters = sc.Actuators(2, radius=0, at=NODES[listed].tolist(), limits=(0, 1.2))
    result = sc.place(rods.horizon(comm, **RADIATING), actuators=heaters)
    units = np.eye(CELLS + 1)
    best = min(
        rod.best_dials(units[[*pair]], np.ones(2), (0, 1.2))[0] for pair in combinations(listed, 2)
    )
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.schedule.shape == (STEPS, 2)
    assert result.schedule.max() == pytest.approx(1.2)
    acts = np.isclose([device.centre[:1] for device in result.devices], NODES)
    for emission in (0.03, 0.05):
        other = {"emission": emission, "swelling": 0.2}
        tracking = np.sum(Rod(**other).misfits(result.schedule @ acts) ** 2) / 2
        found = result.evaluate(rods.horizon(comm, on=result.mesh, **other))
        assert found.tracking_error == pytest.approx(tracking, rel=1e-7)


def test_the_design_goes_on_if_only_the_uncontrolled_run_blows_up(comm):
    """With a negative emission the rod ignites above y = 1.4, unless it is cooled."""
    stated, _ = rods.problem(comm, emission=-0.05, target=2.0)
    run = sc.Horizon(stated, time=None, end=END, steps=STEPS, initial=2, theta=1)
    result = sc.solve(run, beta=0)
    assert result.uncontrolled_objective == np.inf
    # Holding y = 2 takes u = 0.3 − 0.05 × 15, and the optimum gains a little on that.
    holding = rods.ALPHA * 0.45**2 / 2
    assert 0.9 * holding < result.objective <= holding


def test_the_errors_of_the_step_and_of_the_mesh(comm):
    heaters = sc.Actuators(2, radius=0, at=[0.2, 0.8])
    result = sc.place(rods.horizon(comm, **RADIATING), actuators=heaters)
    rod, acts = Rod(**RADIATING), np.isclose([[0.2], [0.8]], NODES)
    y, costs = np.ones(CELLS + 1), []
    for index, dials in enumerate(np.repeat(result.schedule, 20, axis=0)):
        middle, y = rod.step(y, dials @ acts, END / STEPS / 20, 0.5)
        error = middle - rods.recipe((index + 0.5) * END / STEPS / 20)
        costs.append(error @ rod.mass @ error / 2)
    last = y - rods.recipe(END)
    exact = np.mean(costs) + 0.1 * last @ rod.mass @ last / 2 + rods.ALPHA * result.effort
    assert result.step_error() == pytest.approx(exact / result.objective - 1, rel=0.15)
    # With point sources at nodes, the nodal values of a rod are all but exact.
    assert abs(result.mesh_error()) < 0.2


def test_simulate_runs_a_steady_controller_on_the_true_pde(comm):
    steady, _ = rods.problem(comm, gust=0.05, **RADIATING)
    heaters = sc.Actuators(2, radius=0, at=[0.2, 0.8], limits=(0, 3))
    thermometers = sc.Sensors(2, noise=1e-4, at=[0.1, 0.9])
    design = sc.place(steady, actuators=heaters, sensors=thermometers, period=0.2)
    calm, _ = rods.problem(comm, on=steady.mesh, **RADIATING)
    run = design.simulate(20, problem=calm, initial=1)
    answers, seen = iter(run.dials), []

    def replay(readings):
        seen.append(readings)
        return next(answers)

    Rod(**RADIATING).run(design, replay, periods=20)
    assert run.readings == pytest.approx(np.array(seen), abs=0.01)


@pytest.mark.parametrize(
    ("units", "numbers"),
    [
        (rods.Units(1e-6, 1e6, 1e-6), {"ageing": 0.3}),
        (rods.Units(1e9, 1e-9, 1e3), {"alpha": 1e-7, "k": 10.0}),
    ],
    ids=["F follows the time", "stiff, and nearly free"],
)
def test_a_schedule_is_the_optimum_in_any_units(comm, units, numbers):
    heaters = sc.Actuators(2, radius=0, at=[0.2, 0.8], limits=(0, 1.2 * units.watt))
    result = sc.place(rods.horizon(comm, units=units, **RADIATING | numbers), actuators=heaters)
    rod, acts = Rod(**RADIATING | numbers), np.eye(CELLS + 1)[[2, 8]]
    best = rod.best_dials(acts, np.ones(2), (0, 1.2))[0]
    assert result.objective == pytest.approx(best * units.kelvin**2, rel=1e-4, abs=0)
    misfits = rod.misfits(result.schedule / units.watt @ acts).reshape(STEPS + 1, -1)[:-1]
    errors = units.kelvin * np.sqrt(STEPS * np.sum(misfits**2, axis=1))
    printed = re.search(r"rms error +(\S+) over the run, and (\S+) in", str(result)).groups()
    expected = [np.sqrt(np.mean(errors**2)), errors.max()]
    assert [*map(float, printed)] == pytest.approx(expected, rel=1e-3, abs=0)


def test_a_rate_without_a_trial_function_is_told_how_to_get_one(comm):
    V = fem.functionspace(mesh.create_unit_interval(comm, 4), ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    with pytest.raises(sc.InputError, match=r"rate must .* ufl.TrialFunction"):
        sc.NonlinearControlProblem(y**3 * v * ufl.dx, y, rate=y * v * ufl.dx, alpha=1)


def test_an_affine_residual_whose_operator_follows_the_time_is_refused(comm):
    rod = mesh.create_unit_interval(comm, 4)
    V, t = fem.functionspace(rod, ("Lagrange", 1)), cases.constant(rod, 0)
    y, v = fem.Function(V), ufl.conj(ufl.TestFunction(V))
    rate = ufl.TrialFunction(V) * v * ufl.dx
    stated = sc.NonlinearControlProblem((1 + t) * y * v * ufl.dx, y, rate=rate, alpha=1)
    with pytest.raises(sc.InputError, match="affine in y counts as a and L"):
        sc.solve(sc.Horizon(stated, time=t, end=1, steps=2, initial=1), beta=0)
