"""The best layout within a budget."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from ..problem.hardware import Actuators, Sensors
from ..reduction.reduce import Solvable, comm_of, setup_of
from ..reduction.setup import Setup
from ..results.path import SolutionPath
from ..results.result import Result
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Mask, collective, largest, require, total
from ..runtime.progress import progress_bar, stage, warn
from ..solvers.area.area_solver import AreaSolver
from ..solvers.price.projected import ProjectedNIRLS, ProjectedSolver
from .coverage import Trial, check_coverage, search_beta
from .hardware_design import place_hardware, purchase_curve
from .reporter import Reporter
from .request import Request
from .solve import refit_layout, unrestricted_objective

# Up to this many nodes rounding can hurt, and the layout that a price finds is a cheap rival.
_COARSE = 500
# A budget of a whole number of nodes holds them, whatever the round-off.
_SLACK = 1 + 1e-12
_DEFAULT_COVERAGES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


class _AreaRun:
    """Spends one budget of area after another, rising, on one model.

    Attributes:
        layouts: The support for each budget so far. The next result is no worse than these.
    """

    def __init__(self, setup: Setup, layouts: dict[float, Mask] | None = None) -> None:
        self._setup, self._problem = setup, setup.reduction.problem()
        self._reporter = Reporter(setup, self._problem, "BestArea", {"tol": ProjectedNIRLS().tol})
        self._solver = AreaSolver(self._problem, self._reporter.finder)
        comm, weights = setup.nodes.comm, self._problem.cost.weights
        self._whole = total(comm, weights)
        self.smallest = 1 / (largest(comm, 1 / weights) * self._whole * _SLACK**0.5)
        self.layouts = {} if layouts is None else layouts

    def check(self, coverage: float) -> None:
        if coverage < self.smallest:
            raise InputError(
                f"coverage={coverage:.3g} is below one node: the smallest takes "
                f"{self.smallest:.3g} of the control region. Raise the budget, or refine the mesh."
            )

    def result(self, coverage: float) -> Result:
        setup, within = self._setup, [budget for budget in self.layouts if budget <= coverage]
        rivals = [self.layouts[max(within)]] if within else []
        with stage("optimise"):
            if setup.reduction.size <= _COARSE * setup.reduction.cost.block_size:
                rivals = [*rivals, self._priced(coverage)]
            solution = self._solver.solve(coverage * self._whole * _SLACK, rivals)
        self.layouts[coverage] = solution.support
        self._reporter.parameters["coverage"] = coverage
        refit = partial(refit_layout, setup, ProjectedNIRLS(), 0.0, solution.support)
        return self._reporter.result(0.0, solution, refit)

    def _priced(self, coverage: float) -> Mask:
        solver = ProjectedSolver(self._problem, ProjectedNIRLS())

        def attempt(beta: float) -> Trial:
            solution = solver.solve(beta)
            return Trial(beta, self._reporter.coverage(solution), solution)

        return search_beta(attempt, self._setup.reduction.beta_max, coverage).solution.support


def _larger_budgets(
    setup: Setup, layouts: dict[float, Mask], last: Result
) -> tuple[float, Iterator[Result]]:
    """Go on from the smallest budget that holds the last layout, which may have been refitted."""

    def results(budget: float) -> Iterator[Result]:
        run = _AreaRun(setup, layouts)
        while budget < 1:
            budget = min(2 * budget, 1.0)
            yield run.result(budget)

    held = min(budget for budget in layouts if budget * _SLACK**2 >= last.coverage)
    return unrestricted_objective(setup), results(last.parameters.get("coverage", held))


def _set_up(problem_or_model: Solvable, request: Request) -> Setup:
    """The setup, with a warning if the problem has dynamics that a static law ignores."""
    setup = setup_of(problem_or_model)
    if request.period is None and any(part.transient is not None for part in setup.discrete):
        message = (
            "The problem has a rate or an inertia, but without period= it is answered as if its "
            "state had always settled. In a faster loop that law can be unstable: pass actuators, "
            "sensors and period to place for a controller."
        )
        warn(setup.nodes.comm, message, UserWarning)
    return setup


def place(
    problem_or_model: Solvable,
    *,
    coverage: float | None = None,
    actuators: Actuators | Sequence[Actuators] | None = None,
    sensors: Sensors | Sequence[Sensors] | None = None,
    budget: float | None = None,
    gap: float | None = None,
    period: float | None = None,
    delay: int = 0,
    seed: int = 0,
) -> Result:
    """Find the layout with the least `tracking_error + alpha * effort` within a budget. Collective.

    The result has `beta == 0` and needs no refit. No layout within the budget has an objective
    below its `lower_bound`.

    Args:
        problem_or_model: A problem, `Scenarios`, or what `reduce` made of either.
        coverage: The share of the control region that may carry actuators. A device that gains
            less than about 0.1% gives its area to the others.
        actuators: In place of `coverage`, a group of devices with dials, or a list of groups.
        sensors: With `actuators`, one group or a list of the sensors that the dials follow. Without
            any, the loads are known.
        budget: The money for all groups that have a price. By default there is no limit.
        gap: Go on by branching until `layout_gap` is at most this, or warn that it is not. The
            bound is for known loads and no limits, so what those cost stays in the gap.
        period: With `sensors`, design a controller in time that reads them this often. The result
            then has `controller()`, an objective that is averaged over all time, and no bound.
        delay: The periods between the readings and the change of the dials that follows from them.
        seed: The seed of the search for hardware, and of the samples that limits call for.
    """
    comm = comm_of(problem_or_model)
    require(
        comm,
        (coverage is None) != (actuators is None),
        "Give exactly one of coverage and actuators.",
    )
    stated = {"budget": budget, "gap": gap, "period": period, "delay": delay, "seed": seed}
    request = Request.checked(comm, actuators=actuators, sensors=sensors, **stated)
    if actuators is not None:
        return place_hardware(_set_up(problem_or_model, request), request)
    share = check_coverage(comm, coverage)
    run = _AreaRun(_set_up(problem_or_model, request))
    run.check(share)
    return run.result(share)


def budget_curve(
    problem_or_model: Solvable,
    coverages: Iterable[float] | None = None,
    *,
    actuators: Actuators | Sequence[Actuators] | None = None,
    sensors: Sensors | Sequence[Sensors] | None = None,
    budgets: Iterable[float] | None = None,
    period: float | None = None,
    delay: int = 0,
    seed: int = 0,
) -> SolutionPath:
    """Run `place` on one setup for rising coverages, or for rising sums of money. Collective.

    The objective never rises along the curve. Print it for a table, or `plot` it.

    Args:
        problem_or_model: A problem, `Scenarios`, or what `reduce` made of either.
        coverages: The shares of the control region, in any order. By default those of 1, 2, 5, 10,
            20 and 50% that hold a node.
        actuators: In place of `coverages`, the groups of devices, as for `place`.
        sensors: The groups of sensors, as for `place`.
        budgets: With `actuators`, the sums of money, in any order.
        period: The period of a controller, as for `place`.
        delay: The controller's delay, as for `place`.
        seed: The seed of the search, as for `place`.
    """
    comm, name, listed = comm_of(problem_or_model), "coverages", coverages
    with collective(comm):
        if (actuators is None) != (budgets is None) or not (coverages is None or budgets is None):
            raise InputError("Give coverages, or else actuators and budgets.")
        if budgets is not None:
            name, listed = "budgets", budgets
        given = list(listed) if isinstance(listed, Iterable) else []
        if listed is not None and not given:
            kind = "shares" if budgets is None else "sums of money"
            raise InputError(f"{name} must be a list of one or more {kind}, not {listed!r}.")
    checks.agree(comm, f"The number of {name}", (name, len(given)))
    sums = [] if budgets is None else sorted(checks.shared_real(comm, name, b) for b in given)
    stated = {"budget": max(sums, default=None), "gap": None, "period": period, "delay": delay}
    request = Request.checked(comm, actuators=actuators, sensors=sensors, seed=seed, **stated)
    if sums:
        return purchase_curve(_set_up(problem_or_model, request), request, sums)
    shares = sorted(check_coverage(comm, coverage) for coverage in given)
    return _area_curve(_set_up(problem_or_model, request), shares)


def _area_curve(setup: Setup, budgets: list[float]) -> SolutionPath:
    comm, run, results = setup.nodes.comm, _AreaRun(setup), []
    budgets = budgets or [c for c in _DEFAULT_COVERAGES if c >= run.smallest] or [1.0]
    run.check(budgets[0])
    with progress_bar(comm, "curve", "budgets", len(budgets)) as bar:
        for budget in budgets:
            results.append(run.result(budget))
            bar.update()
    return SolutionPath(results, partial(_larger_budgets, setup, run.layouts))
