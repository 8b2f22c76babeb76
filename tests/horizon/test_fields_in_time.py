"""Fields without bounds over a horizon, against the dense solver and known values."""

from functools import partial

import cases
import independent
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from horizon import dense_horizon
from horizon.moving_cases import assert_agrees, heat, horizon, reference, shaken, split, stokes

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.reduction import course_model


def test_the_circling_spot(comm):
    """The values are those of FISTA on all nodes and steps."""
    mesh = cases.square(comm, 20)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    t = cases.constant(mesh, 0.0)

    def bump(centre):
        return ufl.exp(-ufl.dot(x - centre, x - centre) / 0.03)

    turn = 2 * ufl.pi * t
    loads = [3 * bump(cases.constant(mesh, p)) * v * ufl.dx for p in ((0.2, 0.3), (0.7, 0.8))]
    problem = sc.ControlProblem(
        (0.1 * ufl.dot(ufl.grad(y), ufl.grad(v)) + 0.5 * y.dx(0) * v) * ufl.dx,
        rate=ufl.inner(y, v) * ufl.dx,
        bcs=[cases.clamp(space, lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0))],
        target=bump(ufl.as_vector([0.5 + 0.25 * ufl.cos(turn), 0.5 + 0.25 * ufl.sin(turn)])),
        uncertainty=[sc.RandomLoads(loads)],
        alpha=1e-4,
    )
    result = sc.solve(sc.Horizon(problem, time=t, end=1, steps=40, initial=0), beta=6e-3)
    assert result.converged
    assert result.objective == pytest.approx(1.0593439e-2, rel=1e-6)
    assert result.uncontrolled_objective == pytest.approx(3.4382358e-2, rel=1e-6)
    assert result.coverage == pytest.approx(0.3375)
    assert t.value == 0


def test_the_constructed_solution_at_second_order(comm):
    """The control `U g` cancels the load, and the target makes `2β s g` the adjoint."""
    mesh = dmesh.create_unit_interval(comm, 1200)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    alpha, beta, load, now = 0.01, 0.1, fem.Function(space), [0.0]

    def control(x, t):
        return (
            beta / alpha * np.maximum(2 * np.sin(np.pi * x[0]) - 1, 0) * np.sin(np.pi * t) * 2**0.5
        )

    def target(x):
        course = np.pi**2 * np.sin(np.pi * now[0]) - np.pi * np.cos(np.pi * now[0])
        return 2 * beta * np.sin(np.pi * x[0]) * 2**0.5 * course

    def time(t):
        now[0] = t
        load.interpolate(lambda x: -control(x, t))

    problem = sc.ControlProblem(
        ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        rate=ufl.inner(y, v) * ufl.dx,
        L=ufl.inner(load, v) * ufl.dx,
        bcs=[cases.clamp(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))],
        target=target,
        alpha=alpha,
    )
    errors = []
    for steps in (5, 10, 20):
        run = sc.Horizon(problem, time=time, end=1, steps=steps, initial=0)
        result = sc.solve(run, beta=beta, method=sc.ProjectedNIRLS(tol=1e-12))
        worst = 0.0
        for middle in (np.arange(steps) + 0.5) / steps:
            found = result.control(time=middle)
            exact = cases.function(found.function_space, partial(control, t=middle))
            worst = max(worst, abs(independent.gather(found) - independent.gather(exact)).max())
        errors.append(worst)
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)
    assert result.objective == pytest.approx(1.6817847, rel=1e-5)
    assert result.coverage == pytest.approx(2 / 3, abs=5e-3)


def on_the_boundary(comm):
    arguments = heat(comm)
    mesh = cases.space_of(arguments).mesh
    return arguments | {"control": cases.measure(mesh, "ds", cases.at(1, 1))}


def with_a_callable_target(comm):
    arguments, now = heat(comm), [0.0]

    def time(t):
        now[0] = t
        arguments["time"](t)

    return arguments | {"time": time, "target": lambda x: np.sin(3 * x[0] - 4 * now[0])}


CASES = {
    "heat": heat,
    "wave": partial(heat, rate=None, inertia=0.3, steps=7),
    "damped wave": partial(shaken, rate=0.5, inertia=0.2, theta=0.7, final=0.5),
    "implicit Euler": partial(shaken, theta=1, final=2),
    "insulated": partial(heat, held=False, uncertainty=[]),
    "one step": partial(heat, steps=1, final=0.2),
    "two steps": partial(heat, steps=2, final=0.2),
    "cells": partial(heat, control_element=("DG", 0)),
    "boundary": on_the_boundary,
    "callable target": with_a_callable_target,
    "small alpha": partial(heat, alpha=1e-6),
    "large alpha": partial(heat, alpha=100),
    "short": partial(heat, end=1e-6, alpha=1e-15),
    "long": partial(heat, end=1e6),
    "kelvins": partial(heat, rate=2.4e6, conduction=200, size=50, offset=293, end=3e3, alpha=1e-9),
    "stokes": partial(stokes, final=0.5),
}


@pytest.mark.parametrize("name", CASES)
def test_against_the_dense_solver(comm, name):
    model = sc.reduce(horizon(CASES[name](comm)))
    beta = 0.15 * model.beta_max
    expected = reference(comm, CASES[name], beta)
    assert model.beta_max == pytest.approx(expected.beta_max, rel=1e-9)
    assert_agrees(sc.solve(model, beta=beta), expected)


def test_blocked_forms(comm):
    result = sc.solve(horizon(stokes(comm, blocked=True)), beta=2e-3)
    assert 0 < result.coverage < 1
    assert_agrees(result, reference(comm, stokes, 2e-3))


def test_nothing_to_do(comm):
    arguments = heat(comm, held=False, L=None, target=0, initial=0, time=None, uncertainty=[])
    result = sc.solve(horizon(arguments), beta=1e-3)
    assert (result.objective, result.coverage, result.converged) == (0, 0, True)


def test_a_rank_without_cells(comm):
    case = partial(heat, n=1, inertia=0.1)
    assert_agrees(sc.solve(horizon(case(comm)), beta=1e-3), reference(comm, case, 1e-3))


def test_the_law_is_that_of_the_dense_solver(comm):
    def controls(alone):
        dense = dense_horizon.Horizon(**heat(alone))
        loads = np.append(1, dense.whiten @ (cases.REALISATION - dense.mean))
        return dense_horizon.solve(dense, 5e-3).controls[0] @ loads

    expected = cases.on_first_rank(comm, controls)
    result = sc.solve(horizon(heat(comm)), beta=5e-3, method=sc.ProjectedNIRLS(tol=1e-13))
    for step, time in enumerate(result.times):
        found = result.control(cases.REALISATION, time=time + 0.01)
        assert cases.distance(found, expected[..., step]) < cases.FIELDS


@pytest.mark.parametrize("inside", [True, False])
def test_scenarios(comm, inside):
    def both(comm):
        first = heat(comm)
        second = shaken(comm, mesh=cases.space_of(first).mesh, rate=0.3, conduction=0.1)
        moves = (first["time"], second["time"])
        return [own | {"time": lambda t: [move(t) for move in moves]} for own in (first, second)]

    if inside:
        problems, timings = zip(*map(split, both(comm)), strict=True)
        stated = sc.Horizon(sc.Scenarios(problems, [1, 3]), **timings[0])
    else:
        stated = sc.Scenarios([horizon(own) for own in both(comm)], [1, 3])
    assert_agrees(sc.solve(stated, beta=8e-3), reference(comm, both, 8e-3, weights=[1, 3]))


def test_a_rough_gap_still_bounds_the_error(comm):
    case = partial(heat, n=8, inertia=0.1, alpha=1e-4, steps=4)
    model, expected = sc.reduce(horizon(case(comm))), reference(comm, case, 4e-3)
    for tol in (0.3, 1e-2, 1e-4):
        result = sc.solve(model, beta=4e-3, method=sc.ProjectedNIRLS(tol=tol))
        assert 0 <= 1 - expected.objective / result.objective <= result.gap <= tol


def test_a_path_a_coverage_and_a_refit(comm, monkeypatch):
    monkeypatch.setattr(course_model, "_SMALL_BASIS", 8)
    case = partial(heat, n=6, steps=3)
    model = sc.reduce(horizon(case(comm)))
    betas = model.beta_max * np.array([1, 0.5, 0.1, 0])
    path = sc.path(model, betas)
    assert path[0].coverage == 0
    for beta, result in zip(betas, path, strict=True):
        assert_agrees(result, reference(comm, case, beta))
    result = sc.solve(model, coverage=0.4)
    assert 0.38 <= result.coverage <= 0.4
    assert_agrees(result, reference(comm, case, result.beta))
    support = independent.gather(result.support) > 0
    assert_agrees(result.refit(), reference(comm, case, 0, support=support))


def test_the_modes_of_a_field(comm):
    def case(comm):
        field = independent.Field(ufl.dx, gamma=2000, power=2, shift=10)
        return heat(comm, n=8, steps=2, uncertainty=[field])

    stated, expected = horizon(case(comm)), reference(comm, case, 5e-3, tol=1e-9)
    for modes in (None, 3):
        result = sc.solve(sc.reduce(stated, modes=modes), beta=5e-3)
        margin = 4 * result.standard_error + 1e-8 * expected.objective
        assert abs(result.uncontrolled_objective - expected.uncontrolled) <= margin
        excess = result.objective - expected.objective
        assert -margin <= excess <= result.mode_error * result.objective + margin
        omitted = result.mode_error * result.objective / expected.uncontrolled
        assert (result.modes == 3) if modes else (omitted < 1e-4)


def test_one_implicit_step_is_a_settled_problem(comm):
    arguments = heat(comm, held=False, steps=1, theta=1, initial=0, end=1.0)
    mesh = cases.space_of(arguments).mesh
    arguments["uncertainty"] = [sc.MaternField(mesh, ufl.dx, std=1, correlation_length=0.5)]
    arguments["time"](1.0)
    found = sc.solve(horizon(arguments | {"time": None}), beta=5e-3)
    settled = split(arguments | {"a": arguments["a"] + arguments["rate"]})[0]
    expected = sc.solve(sc.reduce(settled, modes=25), beta=5e-3)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
