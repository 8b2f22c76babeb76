"""Solving for one price of support, for a budget of coverage, or along a path of prices."""

import logging
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..field.bounds import Bounds, check_pair, read_bounds, refuse_free_control
from ..field.coverage import PricedSolution, check_coverage, missed_chance, search_beta
from ..field.priced_run import DEFAULT_METHOD, Method
from ..reduction.reduce import Solvable, comm_of, setup_of
from ..reduction.setup import Setup
from ..results.path import SolutionPath
from ..results.result import Result
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..runtime.progress import log, progress_bar, warn
from .designers import designer_of

# A coverage below this share of the budget is not near it.
_NEAR = 0.95
# The prices of an extended path, over the last one before. They end in zero.
_FURTHER = np.append(0.6 ** np.arange(1, 60), 0)


def _lower_prices(
    setup: Setup, method: Method, bounds: Bounds | None, last: Result
) -> tuple[float, Iterator[Result]]:
    designer = designer_of(setup)
    best = designer.unrestricted(setup, bounds, 0)
    run = designer.priced(setup, method, bounds, 0)
    start = min(last.layout_beta, run.beta_max)
    prices = (start * _FURTHER).tolist() if start else []
    return best, (run.result(run.attempt(beta)) for beta in prices)


def _check_method(problem: Solvable, method: Method) -> None:
    comm = comm_of(problem)
    with collective(comm):
        if not isinstance(method, Method):
            raise InputError(f"method must be ProjectedNIRLS(), NIRLS() or IRLS(), not {method!r}.")
    checks.agree(comm, "method", method)


def solve(
    problem_or_model: Solvable,
    *,
    beta: float | None = None,
    coverage: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    method: Method = DEFAULT_METHOD,
) -> Result:
    """Solve the paper's problem, in which a price β chooses the actuators. Collective.

    For the best layout within a budget, use `place`.

    Args:
        problem_or_model: A problem, or what `reduce` made of one.
        beta: The price β ≥ 0 of support. From `beta_max` on the control is zero.
        coverage: In place of `beta`, the share of the control region that may carry actuators.
            The result comes as close from below as it can, and warns if that is under 95% of it.
        bounds: `(a, b)` for `a ≤ u ≤ b` under every load, as for `solve_deterministic`. The loads
            are then the snapshots of a `SampledField`, and otherwise Gaussian. For those the
            objective is an estimate, with a `standard_error`.
        method: The solver. If it misses its tolerance, it warns and `converged` is false. With
            bounds or α = 0 it must be `ProjectedNIRLS`, of which only the two limits count.
    """
    comm = comm_of(problem_or_model)
    checks.agree(comm, "The choice of beta or coverage", (beta is None, coverage is None))
    if (beta is None) == (coverage is None):
        raise InputError("Give exactly one of beta and coverage.")
    _check_method(problem_or_model, method)
    check_pair(comm, bounds)
    if coverage is None:
        beta = checks.shared_real(comm, "beta", beta)
        setup = setup_of(problem_or_model)
        run = designer_of(setup).priced(setup, method, read_bounds(setup, bounds), 0)
        return run.result(run.attempt(beta))

    budget = check_coverage(comm, coverage)
    setup = setup_of(problem_or_model)
    if (ends := read_bounds(setup, bounds)) is not None:
        budget = max(budget, ends.check_coverage(setup, budget))
    if not (setup.reduction.cost.alpha or (ends and ends.are_finite(comm))):
        raise InputError(
            "With alpha=0 and an infinite bound the control is a few point masses, whose coverage "
            "only tells the size of the mesh's cells. Give beta."
        )
    run, seen = designer_of(setup).priced(setup, method, ends, 0), []

    def attempt(beta: float) -> PricedSolution:
        trial = run.attempt(beta)
        seen.append((trial.coverage, beta, trial.solution.certificate.tracking))
        return trial

    trial = search_beta(attempt, run.beta_max, budget)
    if advice := missed_chance(trial, seen, budget):
        log(comm, advice, logging.WARNING)
    if trial.coverage < _NEAR * budget:
        spectrum = setup.reduction.eigenvalues
        futile = len(spectrum) and spectrum[0] < setup.reduction.cost.alpha / 100
        cause = "The mesh may be too coarse, or more actuators of no use."
        cause = "alpha is far above the largest eigenvalue: check its units." if futile else cause
        warn(
            comm,
            f"No beta gives a coverage near {budget:.4g}. The nearest below is "
            f"{trial.coverage:.4g}, at beta={trial.beta:.4g}. {cause} "
            "place(coverage=...) spends a budget directly.",
        )
    return run.result(trial)


def path(
    problem_or_model: Solvable,
    betas: Iterable[float] | None = None,
    *,
    bounds: tuple[Any, Any] | None = None,
    method: Method = DEFAULT_METHOD,
) -> SolutionPath:
    """Solve for falling β on one setup, each time from the solution before. Collective.

    Args:
        problem_or_model: A problem, or what `reduce` made of one.
        betas: The prices, in any order. By default 20 from `beta_max` down to a hundredth of it,
            evenly spaced in log β. `SolutionPath.extended` goes further.
        bounds: As for `solve`. All results are judged on the same samples of the loads.
        method: The solver. `IRLS` and `NIRLS` start afresh for each β.
    """
    comm = comm_of(problem_or_model)
    _check_method(problem_or_model, method)
    check_pair(comm, bounds)
    prices = None
    with collective(comm):
        if betas is not None:
            given = betas if isinstance(betas, Iterable) else []
            prices = sorted((checks.real("beta", beta) for beta in given), reverse=True)
            if not prices:
                raise InputError(f"betas must be a list of one or more numbers, not {betas!r}.")
    checks.agree(comm, "betas", prices)
    setup = setup_of(problem_or_model)
    ends = read_bounds(setup, bounds)
    run, results = designer_of(setup).priced(setup, method, ends, 0), []
    prices = prices or (run.beta_max * np.geomspace(1, 1e-2, 20)).tolist()
    with progress_bar(comm, "path", "solves", len(prices)) as bar:
        for beta in prices:
            results.append(run.result(run.attempt(beta)))
            bar.update()
    return SolutionPath(results, partial(_lower_prices, setup, method, ends))


def solve_deterministic(
    problem_or_model: Solvable,
    *,
    beta: float,
    bounds: tuple[Any, Any] | None = None,
    tol: float = 1e-8,
    max_iterations: int = 1000,
) -> Result:
    """Find the sparse control that is best on average if it cannot respond to the loads.

    The objective is that of `solve`, with the whole variance of the state in it, so the two
    compare directly. Each of several `Scenarios` has its own control. Collective.

    Args:
        problem_or_model: A problem, or what `reduce` made of one.
        beta: The price β ≥ 0 of support. With α = 0 it must be positive, or both bounds finite.
        bounds: `(a, b)` for `a ≤ u ≤ b` in each component, at the nodes. Each is a number, UFL
            expression, Function or callable of `x`, and may be infinite or `None`.
        tol: The duality gap to reach, relative to the objective.
        max_iterations: The most semismooth Newton steps.
    """
    comm = comm_of(problem_or_model)
    beta = checks.shared_real(comm, "beta", beta)
    tol = checks.shared_real(comm, "tol", tol, positive=True)
    max_iterations = checks.shared_integer(comm, "max_iterations", max_iterations)
    check_pair(comm, bounds)
    setup = setup_of(problem_or_model)
    ends = read_bounds(setup, bounds)
    if not (setup.reduction.cost.alpha or beta or (ends and ends.are_finite(comm))):
        raise refuse_free_control(ends)
    settings = {"tol": tol, "max_iterations": max_iterations}
    return designer_of(setup).deterministic(setup, beta, ends, settings)
