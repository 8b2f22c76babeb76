"""The best layout of an area, for one budget or for several."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from ..reduction.setup import Setup
from ..results.result import Result, no_worse
from ..runtime.errors import InputError
from ..runtime.parallel import Mask, largest, total
from ..runtime.progress import stage
from ..solvers.area.area_solver import AreaSolver
from ..solvers.area.boxed_area import BoxedAreaSolver
from ..solvers.core.solution import Solution
from ..solvers.price.boxed_solver import BoxedSolver
from ..solvers.price.projected import ProjectedNIRLS, ProjectedSolver
from .area_bound import AreaBound
from .bounded_reporter import BoundedReporter
from .bounds import Bounds
from .components import DeviceFinder
from .coverage import PricedSolution, search_beta
from .priced import FixedLayout
from .reporter import Reporter
from .sampled_problem import SampledProblem

# Up to this many nodes rounding can hurt, and the layout that a price finds is a cheap rival.
_COARSE = 500
# A budget of a whole number of nodes holds them, whatever the round-off.
SLACK = 1 + 1e-12
# The relative gap to which a rival with bounds is solved. Only its support counts.
_ROUGH = 1e-5

_NO_ALPHA = (
    "With alpha=0 an area is ill-posed: a control that costs nothing does as well on ever thinner "
    "and more scattered parts, so no layout is best. State a positive alpha, or use solve with a "
    "beta, which gives point masses."
)
_NO_ALPHA_WITH_BOUNDS = (
    "An area with bounds is not supported for alpha=0, since a control that costs nothing has no "
    "law of finite gains. State a positive alpha, or use solve with bounds and a coverage."
)


class AreaRun(Protocol):
    """Spends one budget of area after another, rising, on any kind of problem. It is collective.

    Attributes:
        layouts: The support for each budget so far. The next result is no worse than these.
    """

    layouts: dict[float, Mask]

    def result(self, coverage: float) -> Result:
        """The best layout within a checked share of the control region."""


def least_coverage(setup: Setup, bounds: Bounds | None) -> float:
    """The least coverage that holds a node, and all whose bounds exclude zero. Collective."""
    cost = setup.reduction.cost
    whole = total(cost.comm, cost.weights)
    smallest = 1 / (largest(cost.comm, 1 / cost.weights) * whole * SLACK**0.5)
    forced = 0.0 if bounds is None else total(cost.comm, cost.weights @ bounds.forced)
    return max(smallest, forced / whole / SLACK)


def check_area(setup: Setup, bounds: Bounds | None, coverage: float) -> None:
    """Refuse a budget that no layout fits. Collective."""
    if bounds is not None:
        bounds.check_coverage(setup, coverage)
    if coverage < (smallest := least_coverage(setup, bounds)):
        raise InputError(
            f"coverage={coverage:.3g} is below one node: the smallest takes "
            f"{smallest:.3g} of the control region. Raise the budget, or refine the mesh."
        )


def require_alpha(setup: Setup, bounds: Bounds | None) -> None:
    """Refuse an area for α = 0."""
    if not setup.reduction.cost.alpha:
        raise InputError(_NO_ALPHA if bounds is None else _NO_ALPHA_WITH_BOUNDS)


class FieldAreas:
    """The `AreaRun` of a settled, linear PDE."""

    def __init__(self, setup: Setup, bounds: Bounds | None, seed: int) -> None:
        cost, settings = setup.reduction.cost, {"tol": ProjectedNIRLS().tol}
        require_alpha(setup, bounds)
        self._setup = setup
        self._bounds = bounds
        self._seed = seed
        self._sampled = None if bounds is None else SampledProblem(setup, bounds, seed)
        if self._sampled is None:
            self._reporter = Reporter(setup, setup.reduction.problem(), "BestArea", settings)
            self._solver = AreaSolver(setup.reduction.problem(), self._reporter.finder)
        else:
            finder = DeviceFinder(setup.nodes, setup.region, cost.weights)
            self._solver = BoxedAreaSolver(self._sampled.problem, finder, self._sampled.box(0.0))
            self._reporter = BoundedReporter(
                self._sampled, self._solver.models, "BestArea", settings
            )
        # The solver's own bound is a proof only if its samples are all outcomes of the loads.
        self._proof: AreaBound | None = None
        if self._sampled is not None and not self._sampled.is_whole:
            self._proof = AreaBound(setup, self._sampled.bounds)
        self._whole = total(cost.comm, cost.weights)
        self.layouts: dict[float, Mask] = {}
        self._last: Result | None = None

    def result(self, coverage: float) -> Result:
        """The best layout within a checked share of the control region."""
        setup, within = self._setup, [budget for budget in self.layouts if budget <= coverage]
        rivals = [self.layouts[max(within)]] if within else []
        area = coverage * self._whole * SLACK
        with stage("optimise"):
            if setup.reduction.size <= _COARSE * setup.reduction.cost.block_size:
                rivals = [*rivals, self._priced(coverage)]
            solution = self._solver.solve(area, rivals)
            if self._proof is not None:
                solution = replace(solution, lower_bound=self._proof.within(area))
        self.layouts[coverage] = solution.support
        self._reporter.parameters["coverage"] = coverage
        layout = FixedLayout(
            setup, ProjectedNIRLS(), 0.0, solution.support, self._bounds, self._seed
        )
        result = self._reporter.result(0.0, solution, layout.refit)
        if self._sampled is not None:
            # A layout that is better on the design's samples need not be so on fresh ones.
            result = no_worse(result, self._last)
        self._last = result
        return result

    def _priced(self, coverage: float) -> Mask:
        solve: Callable[[float], Solution]
        if (sampled := self._sampled) is None:
            solve = ProjectedSolver(self._setup.reduction.problem(), ProjectedNIRLS()).solve
        else:
            solver, rough = BoxedSolver(sampled.problem), ProjectedNIRLS(tol=_ROUGH)

            def solve(beta: float) -> Solution:
                return solver.solve(sampled.box(beta), rough.tol, rough.max_iterations)

        def attempt(beta: float) -> PricedSolution:
            solution = solve(beta)
            return PricedSolution(
                beta, self._setup.reduction.cost.coverage(solution.support), solution
            )

        # No β takes the coverage below that of the nodes whose bounds exclude zero.
        budget = coverage if sampled is None else min(coverage * SLACK**0.5, 1.0)
        return search_beta(attempt, self._setup.reduction.beta_max, budget).solution.support
