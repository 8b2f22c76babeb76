"""The best layout within a budget."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ..feedback.feedback_design import place_in_time
from ..field.area import area_curve, place_area
from ..field.coverage import check_coverage
from ..hardware.catalogue import Catalogue
from ..hardware.request import Request
from ..problem.hardware import Actuators, Sensors
from ..reduction.reduce import Solvable, comm_of, setup_of
from ..reduction.setup import Setup
from ..results.path import SolutionPath
from ..results.result import Result, relabelled
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective, interruptible, require
from ..runtime.progress import progress_bar, warn
from ..runtime.search_progress import searching
from ..static.static_design import place_settled

_BOUNDS_OF_DEVICES = "bounds go with a coverage. For devices, pass limits= to Actuators."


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
    require(comm, bounds is None or actuators is None, _BOUNDS_OF_DEVICES)
    stated = {"budget": budget, "gap": gap, "period": period, "delay": delay, "seed": seed}
    stated |= {"integral": integral, "margin": margin}
    request = Request.checked(comm, actuators=actuators, sensors=sensors, **stated)
    if actuators is not None:
        return _place_hardware(request, request.on(_set_up(problem_or_model, request)))
    share = check_coverage(comm, coverage)
    return place_area(_set_up(problem_or_model, request), share, bounds, request.seed)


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
    require(comm, bounds is None or actuators is None, _BOUNDS_OF_DEVICES)
    sums = [] if budgets is None else sorted(checks.shared_real(comm, name, b) for b in given)
    stated = {"budget": max(sums, default=None), "gap": None, "period": period, "delay": delay}
    stated |= {"integral": integral, "margin": margin}
    request = Request.checked(comm, actuators=actuators, sensors=sensors, seed=seed, **stated)
    if sums:
        return _purchase_curve(_set_up(problem_or_model, request), request, sums)
    shares = sorted(check_coverage(comm, coverage) for coverage in given)
    return area_curve(_set_up(problem_or_model, request), shares, bounds, request.seed)


def _place_hardware(request: Request, catalogue: Catalogue) -> Result:
    """Choose and evaluate a design, with the kind of law that the request calls for. Collective."""
    design = place_settled if request.period is None else place_in_time
    comm = catalogue.setup.nodes.comm
    with interruptible(comm), searching(comm):
        return design(request, catalogue)


def _purchase_curve(setup: Setup, request: Request, budgets: Sequence[float]) -> SolutionPath:
    """The best design found for each of some rising sums of money. Collective."""
    catalogue, results = request.on(setup), list[Result]()
    with progress_bar(setup.nodes.comm, "curve", "budgets", len(budgets)) as bar:
        for budget in budgets:
            result = _place_hardware(replace(request, budget=budget), catalogue.within(budget))
            if results and (cheaper := results[-1]).objective < result.objective:
                # More money can buy the same. A bound may pass a sampled objective by its error.
                bound = result.lower_bound and min(result.lower_bound, cheaper.objective)
                result = relabelled(cheaper, parameters=result.parameters, lower_bound=bound)
            results.append(result)
            bar.update()
    return SolutionPath(results)
