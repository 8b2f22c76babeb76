"""`solve`, `solve_deterministic` and areas over a horizon."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..field.area import SLACK
from ..field.bounds import Bounds
from ..field.coverage import PricedSolution
from ..field.priced_run import DEFAULT_METHOD, Method
from ..reduction.reduce import Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result, no_worse
from ..runtime.errors import InputError
from ..runtime.parallel import Mask, largest, total
from ..runtime.progress import log, stage
from ..solvers.area.rounding import SPECK
from ..solvers.horizon.area_in_time import RelaxedArea
from ..solvers.price.projected import ProjectedNIRLS
from .field_solver import CourseSolution, FieldSolver

# Layouts are compared to this relative gap, in at most so many rounds of improvement.
_ROUGH, _MOST_ROUNDS = 1e-5, 3
# The most that fewer devices may cost, as a share of the objective.
_FOR_FEWER = 0.01


@dataclass(frozen=True)
class FieldRequest:
    """A kind of field, with the solver's two limits. The methods are collective."""

    bounds: Bounds | None
    responds: bool
    seed: int
    settings: dict[str, Any]

    def solver(self, setup: Setup) -> FieldSolver:
        """A fresh solver."""
        return FieldSolver(setup, self.bounds, self.responds, self.seed)

    def solve(self, solver: FieldSolver, beta: float, layout: Mask | None = None) -> CourseSolution:
        """Solve for β, or on a layout."""
        with stage("optimise"):
            return solver.solve(beta, self.settings["tol"], self.settings["max_iterations"], layout)

    def result(
        self, solver: FieldSolver, beta: float, solution: CourseSolution, **parameters: Any
    ) -> Result:
        """The result, which refits on the layout of the solution."""
        origin, support = solver.setup, solution.support
        method = "ProjectedNIRLS" if self.bounds is None else "SemismoothNewton"
        method = "BestArea" if "coverage" in parameters else method
        record = solver.record(beta, solution, method, self.settings | parameters)

        def refit(other: Solvable | None) -> Result:
            own = self.solver(origin if other is None else setup_of(other, like=origin))
            refitted = self.solve(own, 0.0, support)
            return self.result(own, 0.0, refitted, layout_beta=record.summary.layout_beta)

        return Result(record, refit)


class CourseRun:
    """The `PricedRun` of a horizon."""

    def __init__(self, setup: Setup, method: Method, bounds: Bounds | None, seed: int = 0) -> None:
        if not isinstance(method, ProjectedNIRLS):
            raise InputError(
                f"{type(method).__name__} is not supported for a Horizon. Leave out method=."
            )
        self._request = FieldRequest(bounds, True, seed, asdict(method))
        self._solver = self._request.solver(setup)

    @property
    def beta_max(self) -> float:
        """The smallest β at which the control is zero. A control with bounds may be so before."""
        # The margin is for the error of the small adjoint.
        return self._solver.setup.beta_max * (1 + 1e-3)

    def attempt(self, beta: float) -> PricedSolution:
        """Solve, from what the earlier attempts have learnt."""
        solution = self._request.solve(self._solver, beta)
        coverage = self._solver.setup.reduction.cost.coverage(solution.support)
        log(self._solver.setup.nodes.comm, f"beta {beta:.6g}: coverage {coverage:.4f}")
        return PricedSolution(beta, coverage, solution)

    def result(self, trial: PricedSolution) -> Result:
        """The result of any earlier attempt."""
        assert isinstance(trial.solution, CourseSolution)
        return self._request.result(self._solver, trial.beta, trial.solution)


def deterministic_course(
    setup: Setup, beta: float, bounds: Bounds | None, settings: dict[str, Any]
) -> Result:
    """One control for all loads."""
    request = FieldRequest(bounds, False, 0, settings)
    solver = request.solver(setup)
    return request.result(solver, beta, request.solve(solver, beta))


def _for_all_loads(bound: float, omitted: float, is_affine: bool) -> float:
    """A lower bound for controls that know all loads, from one for those that know the modes.

    That one includes the cost `omitted` of the other loads. An affine control's cost is a sum over
    the directions. For any other, the triangle inequality must do.
    """
    kept = max(bound - omitted, 0.0)
    return kept if is_affine or not omitted else max(kept**0.5 - omitted**0.5, 0.0) ** 2


class CourseAreas:
    """The `AreaRun` of a horizon."""

    def __init__(self, setup: Setup, bounds: Bounds | None, seed: int) -> None:
        if bounds is not None and largest(setup.nodes.comm, bounds.forced):
            raise InputError(
                "Over a Horizon, an area is not supported with bounds that exclude zero. Use solve "
                "with a coverage."
            )
        self._request = FieldRequest(bounds, True, seed, asdict(DEFAULT_METHOD))
        self._solver = self._request.solver(setup)
        self._last: Result | None = None
        self.layouts: dict[float, Mask] = {}

    def result(self, coverage: float) -> Result:
        """The best layout within a checked share of the control region."""
        solver, setup = self._solver, self._solver.setup
        cost, options = setup.reduction.cost, setup.statements[0].options
        area, keys = coverage * total(cost.comm, cost.weights) * SLACK, setup.nodes.keys()
        relaxed = RelaxedArea(
            cost, solver.models, area, solver.ends, keys[:: cost.block_size], options
        )
        with stage("optimise"):
            certificate, shortfall, history = relaxed.solve(DEFAULT_METHOD.max_iterations)
            within = [budget for budget in self.layouts if budget <= coverage]
            rivals = [self.layouts[max(within)]] if within else []
            layout = self._best(relaxed, [relaxed.rounded(), *rivals])
        solution = self._request.solve(solver, 0.0, layout)
        self.layouts[coverage] = solution.support
        bound = None
        if not solver.samples:
            bound = certificate.objective - certificate.absolute_gap
            bound = _for_all_loads(bound, setup.omitted_variance / 2, solver.ends is None)
        solution = replace(
            solution,
            shortfall=shortfall or solution.shortfall,
            history=history + solution.history,
            lower_bound=bound,
        )
        result = self._request.result(solver, 0.0, solution, coverage=coverage)
        self._last = no_worse(result, self._last)
        return self._last

    def _best(self, relaxed: RelaxedArea, starts: list[Mask]) -> Mask:
        """Improve the best of some layouts, and again on the corrected models while that pays."""
        solver, most = self._solver, DEFAULT_METHOD.max_iterations

        def value(layout: Mask) -> float:
            return solver.solve(0.0, _ROUGH, most, layout).certificate.objective

        values = [*map(value, starts)]
        ceiling = min(values[1:], default=np.inf)
        best, least = starts[int(np.argmin(values))], min(values)
        for _ in range(_MOST_ROUNDS):
            layout = relaxed.improved(best, solver.finder)
            gain = least - value(layout)
            if gain > 0:
                best = layout
                least -= gain
            if gain < SPECK * least:
                break
        layout = relaxed.simplified(best, solver.finder, ceiling)
        return layout if value(layout) < min(least * (1 + _FOR_FEWER), ceiling) else best
