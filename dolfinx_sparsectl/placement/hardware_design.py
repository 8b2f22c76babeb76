"""From a request for hardware to its result, for one budget or for several."""

from collections.abc import Sequence
from dataclasses import replace

from ..reduction.setup import Setup
from ..results.path import SolutionPath
from ..results.result import Result, relabelled
from ..runtime.progress import progress_bar
from .feedback_design import place_in_time
from .plants import StaticProblem
from .request import Request
from .static_design import place_settled


def place_hardware(setup: Setup, request: Request, problem: StaticProblem | None = None) -> Result:
    """Choose and evaluate a design, among the sites of `problem` if they are known. Collective."""
    design = place_settled if request.period is None else place_in_time
    return design(setup, request, problem or request.on(setup))


def purchase_curve(setup: Setup, request: Request, budgets: Sequence[float]) -> SolutionPath:
    """The best design found for each of some rising sums of money. Collective."""
    problem, results = request.on(setup), list[Result]()
    with progress_bar(setup.nodes.comm, "curve", "budgets", len(budgets)) as bar:
        for budget in budgets:
            result = place_hardware(setup, replace(request, budget=budget), problem.within(budget))
            if results and (cheaper := results[-1]).objective < result.objective:
                # More money can buy the same. A bound may pass a sampled objective by its error.
                bound = result.lower_bound and min(result.lower_bound, cheaper.objective)
                result = relabelled(cheaper, parameters=result.parameters, lower_bound=bound)
            results.append(result)
            bar.update()
    return SolutionPath(results)
