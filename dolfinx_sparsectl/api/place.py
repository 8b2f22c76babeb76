"""The best layout within a budget."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

from ..field.area import SLACK, AreaRun, check_area, least_coverage
from ..field.bounds import Bounds, check_pair, read_bounds
from ..field.coverage import check_coverage
from ..hardware.catalogue import Catalogue
from ..hardware.request import Request
from ..problem.hardware import Actuators, Sensors
from ..reduction.reduce import Solvable, comm_of, setup_of
from ..reduction.setup import Setup
from ..results.path import SolutionPath
from ..results.result import Result, no_worse
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Mask, collective, interruptible, require
from ..runtime.progress import progress_bar, warn
from ..runtime.search_progress import searching
from ..summaries.devices import idle_among
from .designers import designer_of

_DEFAULT_COVERAGES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_BOUNDS_OF_DEVICES = "bounds go with a coverage. For devices, pass limits= to Actuators."


def _check_bounds(comm: MPI.Comm, bounds: Any, actuators: Any) -> None:
    require(comm, bounds is None or actuators is None, _BOUNDS_OF_DEVICES)
    check_pair(comm, bounds)


def _set_up(problem_or_model: Solvable, request: Request) -> Setup:
    """The setup, with a warning if the problem has dynamics that a static law ignores."""
    setup = setup_of(problem_or_model)
    moves = any(part.transient is not None for part in setup.discrete)
    if moves and request.period is None and setup.statements[0].timing is None:
        message = (
            "The problem has a rate or an inertia, but without period= it is answered as if its "
            "state had always settled. In a faster loop that law can be unstable: pass actuators, "
            "sensors and period to place for a controller, or state a Horizon."
        )
        warn(setup.nodes.comm, message, UserWarning)
    return setup


def place(
    problem_or_model: Solvable,
    *,
    coverage: float | None = None,
    bounds: tuple[Any, Any] | None = None,
    actuators: Actuators | Sequence[Actuators] | None = None,
    sensors: Sensors | Sequence[Sensors] | None = None,
    budget: float | None = None,
    gap: float | None = None,
    period: float | None = None,
    delay: int = 0,
    integral: float | None = None,
    margin: float | None = None,
    seed: int = 0,
) -> Result:
    """Find the layout with the least `tracking_error + alpha * effort` within a budget. Collective.

    The result has `beta == 0` and needs no refit. No layout within the budget has an objective
    below its `lower_bound`.

    Args:
        problem_or_model: A problem, `Scenarios`, or what `reduce` made of either.
        coverage: The share of the control region that may carry actuators. A device that gains
            less than about 0.1% gives its area to the others.
        bounds: With `coverage`, `(a, b)` for `a ≤ u ≤ b` under every load, as for `solve`.
        actuators: In place of `coverage`, a group of devices with dials, or a list of groups.
        sensors: With `actuators`, one group or a list of the sensors that the dials follow. Without
            any, the loads are known.
        budget: The money for all groups that have a price. By default there is no limit.
        gap: Go on by branching until `layout_gap` is at most this, or warn that it is not. The
            bound is for known loads and no limits, so what those cost stays in the gap.
        period: With `sensors`, design a controller in time that reads them this often. The result
            then has `controller()`, an objective that is averaged over all time, and no bound.
        delay: The periods between the readings and the change of the dials that follows from them.
        integral: A time. Within the limits, a constant error of the model then leaves no offset
            from the planned readings, and its effect fades in about this time. With fewer dials
            than readings, the least offset remains.
        margin: The least `disk` of `Result.margins` that the controller must have.
        seed: The seed of the search for hardware, and of the samples that limits or bounds need.
    """
    comm = comm_of(problem_or_model)
    require(
        comm,
        (coverage is None) != (actuators is None),
        "Give exactly one of coverage and actuators.",
    )
    _check_bounds(comm, bounds, actuators)
    stated = {"budget": budget, "gap": gap, "period": period, "delay": delay, "seed": seed}
    stated |= {"integral": integral, "margin": margin}
    request = Request.checked(comm, actuators=actuators, sensors=sensors, **stated)
    if actuators is not None:
        return _place_hardware(request, request.on(_set_up(problem_or_model, request)))
    share = check_coverage(comm, coverage)
    setup = _set_up(problem_or_model, request)
    ends, run = _areas(setup, bounds, request.seed)
    check_area(setup, ends, share)
    return run.result(share)


def budget_curve(
    problem_or_model: Solvable,
    coverages: Iterable[float] | None = None,
    *,
    bounds: tuple[Any, Any] | None = None,
    actuators: Actuators | Sequence[Actuators] | None = None,
    sensors: Sensors | Sequence[Sensors] | None = None,
    budgets: Iterable[float] | None = None,
    period: float | None = None,
    delay: int = 0,
    integral: float | None = None,
    margin: float | None = None,
    seed: int = 0,
) -> SolutionPath:
    """Run `place` on one setup for rising coverages, or for rising sums of money. Collective.

    The objective never rises along the curve. Print it for a table, or `plot` it.

    Args:
        problem_or_model: A problem, `Scenarios`, or what `reduce` made of either.
        coverages: The shares of the control region, in any order. By default those of 1, 2, 5, 10,
            20 and 50% that hold a node.
        bounds: With `coverages`, the bounds of the control, as for `place`.
        actuators: In place of `coverages`, the groups of devices, as for `place`.
        sensors: The groups of sensors, as for `place`.
        budgets: With `actuators`, the sums of money, in any order.
        period: The period of a controller, as for `place`.
        delay: The controller's delay, as for `place`.
        integral: The time of its integral action, as for `place`.
        margin: Its least disk margin, as for `place`.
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
    _check_bounds(comm, bounds, actuators)
    sums = [] if budgets is None else sorted(checks.shared_real(comm, name, b) for b in given)
    stated = {"budget": max(sums, default=None), "gap": None, "period": period, "delay": delay}
    stated |= {"integral": integral, "margin": margin}
    request = Request.checked(comm, actuators=actuators, sensors=sensors, seed=seed, **stated)
    if sums:
        return _purchase_curve(_set_up(problem_or_model, request), request, sums)
    shares = sorted(check_coverage(comm, coverage) for coverage in given)
    return _area_curve(_set_up(problem_or_model, request), shares, bounds, request.seed)


def _place_hardware(request: Request, catalogue: Catalogue) -> Result:
    """Choose and evaluate a design, with the kind of law that the request calls for. Collective."""
    comm = catalogue.setup.nodes.comm
    with interruptible(comm), searching(comm):
        result = designer_of(catalogue.setup).hardware(request, catalogue)
    if result.effort and (idle := idle_among(result.devices)):
        warn(comm, f"The devices {idle} are idle: fewer would do as well.", UserWarning)
    return result


def _areas(setup: Setup, bounds: Any, seed: int) -> tuple[Bounds | None, AreaRun]:
    """The user's bounds at the nodes, and what finds areas within them. Collective."""
    ends = read_bounds(setup, bounds)
    return ends, designer_of(setup).areas(setup, ends, seed)


def _area_curve(setup: Setup, budgets: list[float], bounds: Any, seed: int) -> SolutionPath:
    """The best layout for each of some rising shares, or else for the default ones. Collective."""
    comm, results = setup.nodes.comm, []
    ends, run = _areas(setup, bounds, seed)
    smallest = least_coverage(setup, ends)
    budgets = budgets or [share for share in _DEFAULT_COVERAGES if share >= smallest] or [1.0]
    check_area(setup, ends, budgets[0])
    with progress_bar(comm, "curve", "budgets", len(budgets)) as bar:
        for budget in budgets:
            results.append(run.result(budget))
            bar.update()
    return SolutionPath(results, partial(_larger_budgets, setup, ends, seed, run.layouts))


def _larger_budgets(
    setup: Setup, bounds: Bounds | None, seed: int, layouts: dict[float, Mask], last: Result
) -> tuple[float, Iterator[Result]]:
    """Go on from the smallest budget that holds the last layout, which may have been refitted."""
    designer = designer_of(setup)

    def results(budget: float) -> Iterator[Result]:
        run = designer.areas(setup, bounds, seed)
        run.layouts = layouts
        while budget < 1:
            budget = min(2 * budget, 1.0)
            yield run.result(budget)

    held = min(budget for budget in layouts if budget * SLACK**2 >= last.coverage)
    best = designer.unrestricted(setup, bounds, seed)
    return best, results(last.parameters.get("coverage", held))


def _purchase_curve(setup: Setup, request: Request, budgets: Sequence[float]) -> SolutionPath:
    """The best design found for each of some rising sums of money. Collective."""
    catalogue, results = request.on(setup), list[Result]()
    with progress_bar(setup.nodes.comm, "curve", "budgets", len(budgets)) as bar:
        for budget in budgets:
            result = _place_hardware(replace(request, budget=budget), catalogue.within(budget))
            results.append(no_worse(result, results[-1] if results else None))
            bar.update()
    return SolutionPath(results)
