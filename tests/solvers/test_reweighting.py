"""The paper's IRLS and NIRLS, on random problems and on the paper's."""

from mpi4py import MPI

import numpy as np
import pytest
from problems import REFERENCES, paper_problem
from solvers.dense import SHAPES, Dense

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.solvers.price.reweighting import ReweightingSolver


def run(dense, method):
    return ReweightingSolver(dense.problem(), method).solve(dense.beta_max / 3)


def assert_never_rises(history):
    objectives = np.array([step.objective for step in history])
    assert np.all(np.diff(objectives) <= 1e-12 * objectives[0])
    assert objectives[-1] < objectives[0]


@pytest.fixture(scope="module")
def helmholtz():
    return sc.reduce(paper_problem(3, MPI.COMM_WORLD, 32), rank=150, modes=16)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_irls_is_the_plain_iteration_and_never_raises_its_objective(comm, shape):
    dense, eps = Dense(comm, 1, *shape), 1e-2
    beta, nu = dense.beta_max / 3, np.ones(dense.nodes)
    solution = run(dense, sc.IRLS(eps=eps, max_iterations=12))
    assert [step.cost for step in solution.history] == list(range(1, 13))
    for step in solution.history:
        wanted = 1 / np.hypot(dense.rms(dense.ridge(1 / (dense.alpha + beta * nu))[0]), eps)
        nu = np.maximum(wanted, nu / 10)
        value = dense.ridge(1 / (dense.alpha + beta * nu))[1]
        assert step.objective == pytest.approx(
            value + beta / 2 * dense.weights @ (eps**2 * nu + 1 / nu), rel=1e-10
        )
    assert_never_rises(solution.history)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("eps", [1, 1e-2, 1e-4])
def test_the_smoothed_control_is_optimal_and_near_the_unsmoothed_one(comm, shape, eps):
    dense = Dense(comm, 2, *shape, alpha=0.1)
    beta, solution = dense.beta_max / 3, run(dense, sc.NIRLS(eps=eps, tol=1e-11))
    controls = dense.controls(solution)
    assert not solution.shortfall
    assert_never_rises(solution.history)
    assert solution.history[-1].objective == pytest.approx(dense.objective(beta, controls, eps))
    price = dense.per_row(dense.alpha + beta / np.hypot(dense.rms(controls), eps))
    slopes = [p - price * z for p, z in zip(dense.adjoints(controls), controls, strict=True)]
    assert dense.rms(slopes).max() < 1e-3 * beta

    pairs = zip(controls, dense.minimise(beta), strict=True)
    distance = sum(np.sum((smooth - sharp) ** 2) for smooth, sharp in pairs)
    assert 0 < distance <= eps * beta * dense.weights.sum() / dense.alpha


@pytest.mark.parametrize("kind", [sc.IRLS, sc.NIRLS])
def test_a_decreasing_eps_ends_at_the_solution_for_its_last_value(comm, kind):
    dense = Dense(comm, 3, 2, 2, alpha=0.1)
    beta = dense.beta_max / 3
    # The first value lasts long enough to meet the tolerance, which must not end the solve.
    schedule = np.append(np.full(40, 10.0), np.geomspace(1, 0.3, 5))
    solution = run(dense, kind(eps=schedule, theta=1.0))
    assert not solution.shortfall
    assert solution.history[39].gradient_norm < 1e-6
    assert len(solution.history) >= len(schedule)
    assert_never_rises(solution.history)
    fixed = dense.controls(run(dense, sc.NIRLS(eps=0.3, tol=1e-10)))
    assert solution.history[-1].objective == pytest.approx(dense.objective(beta, fixed, 0.3))


def test_irls_descends_on_problem_3_and_faster_with_over_relaxation(helmholtz):
    histories = []
    for theta in (1.0, 1.5):
        with pytest.warns(sc.ConvergenceWarning):
            method = sc.IRLS(theta=theta, max_iterations=150)
            histories.append(sc.solve(helmholtz, beta=REFERENCES[3].beta, method=method).history)
        assert_never_rises(histories[-1])
    plain, relaxed = histories
    level = next(step for step in relaxed if step.objective <= plain[-1].objective)
    print(f"‖G_r‖ {plain[-1].gradient_norm:.1e}, {relaxed[-1].gradient_norm:.1e}; {level.cost}")
    assert relaxed[-1].gradient_norm < plain[-1].gradient_norm
    assert level.cost < 0.8 * plain[-1].cost


@pytest.mark.parametrize("number", [1, 2, 3])
def test_nirls_converges_on_the_problems_of_the_paper(comm, helmholtz, number):
    model, beta = helmholtz, REFERENCES[number].beta
    if number != 3:
        problem = paper_problem(number, comm, 32)
        model = sc.reduce(problem, rank=150, modes=16, eigensolver=sc.Randomized())
    result, best = sc.solve(model, beta=beta, method=sc.NIRLS(eps=1e-7)), sc.solve(model, beta=beta)
    print(f"{result.iterations} iterations, gap {result.gap:.1e}")
    assert result.converged
    assert result.history[-1].gradient_norm < 1e-6
    assert number != 3 or result.iterations <= 55
    assert result.objective == pytest.approx(best.objective, rel=1e-4)
    assert result.coverage == pytest.approx(best.coverage, abs=0.01)
    assert len(result.devices) == len(best.devices)


def test_the_history_counts_in_the_units_of_the_paper(helmholtz):
    method = sc.NIRLS(warmup=10, cg_iterations=5)
    history = sc.solve(helmholtz, beta=REFERENCES[3].beta, method=method).history
    assert [step.cg_iterations for step in history] == [0] * 10 + [5] * (len(history) - 10)
    assert all(step.gap is None for step in history)
    assert all(step.gradient_norm >= 1e-6 for step in history[:-1])
    assert_never_rises(history)

    rank, modes = 150, 16
    newton = 2 * (rank + modes + 5 * modes) / (rank + 2 * modes)
    prices = np.where(np.arange(len(history)) < 10, 1, newton)
    # Each halving of a step costs one unit more.
    halvings = np.diff([0, *(step.cost for step in history)]) - prices
    assert halvings == pytest.approx(abs(np.rint(halvings)), abs=1e-9)
    assert np.median(halvings) == pytest.approx(0, abs=1e-9)
