"""Fields on a nonlinear PDE, against a dense solver and against exact and published cases."""

from functools import cache

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from nonlinear import sheets
from nonlinear.sheets import ALPHA, BETA, DENSE, Sheet, at_nodes, dense_objective, dense_values

import dolfinx_sparsectl as sc

pytestmark = pytest.mark.filterwarnings("error::dolfinx_sparsectl.ConvergenceWarning")

GUSTS, TARGET = sheets.gusts(), sheets.target(DENSE.x)
LOADS = at_nodes(GUSTS)


@cache
def gusty():
    sheet = Sheet()
    problem = sheet.problem(sheets.snapshots(GUSTS))
    return sheet, problem, sc.solve(problem, beta=BETA)


@cache
def dense_optimum():
    return DENSE.best_field(LOADS, TARGET, ALPHA, BETA)


def test_snapshots_get_the_best_of_all_laws():
    sheet, _, result = gusty()
    best, controls = dense_optimum()
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert dense_objective(result, GUSTS, LOADS, beta=BETA) == pytest.approx(best, rel=1e-7)
    assert 0.1 < result.coverage < 0.9
    assert np.array_equal(dense_values(result.support) > 0, controls.any(axis=0))
    idle = DENSE.tracking(LOADS @ DENSE.mass, DENSE.stiffness(), TARGET)[0].mean()
    assert result.uncontrolled_objective == pytest.approx(idle, rel=1e-9)
    assert (result.lower_bound, result.standard_error, result.converged) == (None, 0, True)
    assert np.all(sheet.y.x.array == 1)


def test_states_and_adjoints_are_those_of_the_true_pde():
    result = gusty()[2]
    u = dense_values(result.control(GUSTS[0]))
    _, slope, y = DENSE.tracking((u + LOADS[:1]) @ DENSE.mass, DENSE.stiffness(), TARGET)
    np.testing.assert_allclose(dense_values(result.state(GUSTS[0])), y[0], rtol=1e-9)
    adjoint = -slope[0] @ DENSE.mass / DENSE.weights
    np.testing.assert_allclose(dense_values(result.adjoint(GUSTS[0])), adjoint, atol=1e-8)


def test_the_exact_control_is_stationary_for_an_outcome_that_is_no_snapshot():
    result = gusty()[2]

    def gust(x):
        return 5 * sheets.bump(x, (0.4, 0.6))

    u, rms = dense_values(result.control(gust, exact=True)), dense_values(result.rms)
    _, slope, y = DENSE.tracking((u + at_nodes([gust])) @ DENSE.mass, DENSE.stiffness(), TARGET)
    wanted = -slope[0] @ DENSE.mass / DENSE.weights * rms / (ALPHA * rms + BETA)
    np.testing.assert_allclose(u, wanted, atol=1e-4 * abs(u).max())
    np.testing.assert_allclose(dense_values(result.state(gust, exact=True)), y[0], rtol=1e-7)


def test_the_linearisation_is_at_the_controlled_state_and_says_how_far_off_it_is():
    _, _, result = gusty()
    linear = result.linearisation()
    assert type(linear) is sc.ControlProblem
    y0 = DENSE.solve(
        (dense_values(result.mean) + LOADS.mean(0))[None] @ DENSE.mass, DENSE.stiffness()
    )
    u = np.array([dense_values(result.control(gust)) for gust in GUSTS])
    changes = (u + LOADS - (u + LOADS).mean(axis=0)) @ DENSE.mass
    misfits = y0[0] + np.linalg.solve(y0[1][0], changes.T).T - TARGET
    claim = np.sum(misfits @ DENSE.mass * misfits) / 12 + DENSE.price(u, ALPHA, BETA)
    assert result.evaluate(linear).objective == pytest.approx(claim, rel=1e-8)
    assert result.linearisation_error == pytest.approx(abs(claim / result.objective - 1), rel=1e-5)
    assert f"off by {result.linearisation_error:.2%}" in str(result)


def test_a_saved_law_needs_no_pde_and_can_be_tried_on_one(comm, folder):
    sheet, _, result = gusty()
    result.save(folder)
    law = sc.load(folder, comm)
    assert (law.summary["format_version"], str(law)) == (5, str(result))
    others = sheets.gusts(0.7)[:4]
    found = law.evaluate(sheet.problem(sheets.snapshots(others)))
    expected = dense_objective(result, others, at_nodes(others), beta=BETA)
    assert found.objective == pytest.approx(expected, rel=1e-8)
    u = np.array([dense_values(result.control(gust)) for gust in others])
    errors = DENSE.solve((u + at_nodes(others)) @ DENSE.mass, DENSE.stiffness())[0] - TARGET
    np.testing.assert_allclose(dense_values(found.error_mean()), errors.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(dense_values(found.error_std()), errors.std(axis=0), atol=1e-8)


@pytest.mark.parametrize("shared", [True, False], ids=["one control", "a law"])
def test_nine_snapshots_of_a_conductivity(shared):
    sheet, given = Sheet(), sheets.conductivities()
    problem = sheet.problem(sc.RandomCoefficient(sheet.m, sheets.snapshots(given)))
    result = (sc.solve_deterministic if shared else sc.solve)(problem, beta=BETA)
    m = at_nodes(given)
    best = DENSE.best_field(0 * m, TARGET, ALPHA, BETA, m=m, shared=shared)[0]
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert dense_objective(result, given, 0 * m, m, BETA) == pytest.approx(best, rel=1e-7)
    assert np.all(sheet.m.x.array == 0.1)


def test_units_and_a_first_guess_of_zero_do_not_matter():
    power, kelvin = 1e-9, 300
    gusts = sheets.snapshots([lambda x, own=own: power * own(x) for own in GUSTS])
    problem = Sheet(power=power, kelvin=kelvin, guess=0).problem(gusts)
    result = sc.solve(problem, beta=BETA * kelvin**2 / power)
    assert result.objective / kelvin**2 == pytest.approx(dense_optimum()[0], rel=1e-7)


def test_a_path_starts_where_the_control_vanishes():
    slopes = DENSE.tracking(LOADS @ DENSE.mass, DENSE.stiffness(), TARGET)[1] @ DENSE.mass
    beta_max = np.sqrt(np.mean((slopes / DENSE.weights) ** 2, axis=0)).max()
    with pytest.warns(sc.ConvergenceWarning, match="linearisation is far .* off by 37%"):
        path = sc.path(gusty()[1], [1.001 * beta_max, 0.99 * beta_max, BETA])
    assert path[0].coverage == 0 < path[1].coverage
    assert path[-1].objective == pytest.approx(dense_optimum()[0], rel=1e-7)


def test_a_gust_that_has_no_solution_without_control(comm):
    cold = [lambda x: -3 + 0 * x[0], lambda x: -2 * x[0], lambda x: x[1]]
    result = sc.solve(Sheet().problem(sheets.snapshots(cold)), beta=BETA)
    assert result.uncontrolled_objective == np.inf
    best = DENSE.best_field(at_nodes(cold), TARGET, ALPHA, BETA)[0]
    assert result.objective == pytest.approx(best, rel=1e-7)
    message = r"snapshot 1 of source 0\. After \d+ steps? .* got \d+\.\d% of the way"
    with pytest.raises(sc.SolverError, match=message):
        result.evaluate(
            Sheet().problem(sheets.snapshots([GUSTS[1], lambda x: -99 * np.sin(9 * x[1]) ** 2]))
        )


def test_an_area_has_the_best_law_of_its_layout_and_so_has_a_refit():
    area = sc.place(gusty()[1], coverage=0.1)
    assert area.coverage <= 0.1 and area.lower_bound is None
    for result in (area, gusty()[2].refit()):
        layout = dense_values(result.support) > 0
        best = DENSE.best_field(LOADS, TARGET, ALPHA, 0.0, layout=layout)[0]
        assert result.objective == pytest.approx(best, rel=1e-7)


def test_with_bounds_each_snapshot_gets_its_best_control():
    result = sc.solve(gusty()[1], beta=BETA / 10, bounds=(0, None))
    best, controls = DENSE.best_field(LOADS, TARGET, ALPHA, BETA / 10, lowest=0)
    assert np.any((controls == 0) & controls.any(axis=0))
    assert result.objective == pytest.approx(best, rel=1e-7)
    for exact in (False, True):
        u = dense_values(result.control(GUSTS[2], exact=exact))
        np.testing.assert_allclose(u, controls[2], atol=1e-3 * controls.max())


def test_scenarios_with_an_input():
    both = [Sheet(), Sheet(emission=0.2)]
    level = sheets.constant(1.0)
    stated = {"target": level * sheets.function(sheets.target), "inputs": {"level": level}}
    problems = [own.problem(sheets.snapshots(GUSTS[1::2]), **stated) for own in both]
    model = sc.reduce(sc.Scenarios(problems, [1, 3]))
    both[1].emission.value, level.value = 9, 7  # A model is a snapshot.
    result = sc.solve(model, beta=0)
    dense = [DENSE, sheets.DenseSheet(sheets.CELLS, emission=0.2)]
    best = [own.best_field(LOADS[1::2], TARGET, ALPHA, 0.0)[0] for own in dense]
    assert result.objective == pytest.approx(np.average(best, weights=[1, 3]), rel=1e-7)
    asked = {"scenario": 1, "inputs": {"level": 1.1}}
    u = dense_values(result.control(GUSTS[1], exact=True, **asked))
    wanted = dense[1].best_field(LOADS[1:2], 1.1 * TARGET, ALPHA, 0.0)[1][0]
    np.testing.assert_allclose(u, wanted, atol=1e-3)
    y = dense[1].solve((u + LOADS[1:2]) @ DENSE.mass, DENSE.stiffness())[0][0]
    np.testing.assert_allclose(dense_values(result.state(GUSTS[1], exact=True, **asked)), y, 1e-7)
    assert (both[1].emission.value, level.value) == (9, 7)


def test_gaussian_loads_against_quadrature():
    sheet, heights = Sheet(), [1.0, 1.5]
    result = sc.solve(sheet.problem(sheet.bumps(heights, mean=[3, 3]), samples=16), beta=3 * BETA)
    points, weights = np.polynomial.hermite_e.hermegauss(5)
    amplitudes = 3 + np.array(np.meshgrid(points, points)).reshape(2, -1).T
    chances = np.outer(weights, weights).ravel() / (2 * np.pi)
    shapes = [h * sheets.bump(DENSE.x, c) for h, c in zip(heights, sheets.SPOTS, strict=False)]
    u = np.array([dense_values(result.control(own)) for own in amplitudes])
    costs = DENSE.tracking((u + amplitudes @ shapes) @ DENSE.mass, DENSE.stiffness(), TARGET)[0]
    true = chances @ costs + DENSE.price(5 * np.sqrt(chances)[:, None] * u, ALPHA, 3 * BETA)
    assert abs(result.objective - true) < 4 * result.standard_error < 0.01 * true


def interval(comm, cells):
    space = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", 1))
    return space, fem.Function(space), ufl.TestFunction(space)


def held(space, place, value):
    dofs = fem.locate_dofs_geometrical(space, cases.at(0, place))
    return fem.dirichletbc(cases.constant(space.mesh, value), dofs, space)


@pytest.mark.parametrize("call", [sc.solve, sc.solve_deterministic])
def test_the_constructed_cubic_case(comm, call):
    """The data are made for the control `min(10 max(2s − 1, 0), 8)` and the state `3s`."""
    space, y, v = interval(comm, 400)

    def sine(x):
        return np.sin(np.pi * x[0])

    def best(x):
        return np.clip(10 * (2 * sine(x) - 1), 0, 8)

    load = cases.function(space, lambda x: 3 * np.pi**2 * sine(x) + 27 * sine(x) ** 3 - best(x))
    problem = sc.NonlinearControlProblem(
        (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y**3, v)) * ufl.dx,
        y,
        L=ufl.inner(load, v) * ufl.dx,
        bcs=[held(space, 0, 0), held(space, 1, 0)],
        target=lambda x: 3 * sine(x) + 0.2 * sine(x) * (np.pi**2 + 27 * sine(x) ** 2),
        alpha=0.01,
    )
    result = call(problem, beta=0.1, bounds=(-8, 8))
    assert result.objective == pytest.approx(10.064804, rel=3e-5)
    assert result.gap < 1e-8
    error = result.control().x.array - cases.function(space, best).x.array
    assert np.max(abs(error), initial=0) < 2e-3


def test_samples_do_not_depend_on_the_ranks_even_if_one_has_no_cell(comm):
    def objective(ranks):
        space, y, v = interval(ranks, 2)
        m = fem.Function(space)
        field = sc.EllipticField(space.mesh, ufl.dx, gamma=9, power=2, shift=10)
        F = ufl.exp(m) * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
        stated = {"bcs": [held(space, 1, 1)], "uncertainty": [sc.RandomCoefficient(m, field)]}
        problem = sc.NonlinearControlProblem(F, y, alpha=1e-2, samples=8, **stated)
        return sc.solve(problem, beta=1e-2).objective

    assert objective(comm) == pytest.approx(objective(MPI.COMM_SELF), rel=1e-7)


def test_one_control_for_a_lognormal_coefficient_as_in_soupys_tutorial(comm):
    """Their 20,000 samples give 0.0215, for twice our objective and a little other quadrature."""
    space, y, v = interval(comm, 16)
    m = fem.Function(space)
    field = sc.EllipticField(space.mesh, ufl.dx, gamma=1, power=2, shift=10, mean=-3)
    # Their indicator of (0.4, 0.6) is quadratic in each cell.
    inside = cases.function(
        fem.functionspace(space.mesh, ("Lagrange", 2)), cases.between(0, 0.4, 0.6)
    )
    problem = sc.NonlinearControlProblem(
        ufl.exp(m) * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        y,
        bcs=[held(space, 0, 0), held(space, 1, 1)],
        uncertainty=[sc.RandomCoefficient(m, field)],
        track=ufl.sqrt(abs(inside)) * y,
        alpha=1,
        samples=32,
    )
    result = sc.solve_deterministic(problem, beta=0)
    assert 2 * result.objective == pytest.approx(0.0215, rel=0.02)
    assert 0 < result.standard_error < 0.005 * result.objective
