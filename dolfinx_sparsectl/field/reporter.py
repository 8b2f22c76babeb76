"""Turning what a solver returns into a result."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..laws.projection import projections_of
from ..laws.record import LawRecord
from ..laws.scaling import nodal_controls
from ..reduction.reduce import Solvable
from ..reduction.setup import Setup
from ..results.result import Result
from ..runtime import checks
from ..runtime.checks import ROUND_OFF
from ..runtime.parallel import Indices, total
from ..runtime.progress import log, warn
from ..solvers.core.costs import SparseProblem
from ..solvers.core.solution import Solution
from ..summaries.summary import Summary
from .components import DeviceFinder
from .exact_control import input_controls
from .field_law import FieldLaw

# The paper's methods stop by ‖G_r‖, which knows neither the truncation nor the problem's scale.
_POOR_GAP = 1e-2


class Reporter:
    """Describes the solutions that one method finds for one model."""

    def __init__(
        self, setup: Setup, problem: SparseProblem, method: str, parameters: dict[str, Any]
    ) -> None:
        self._setup, self._problem = setup, problem
        self._method, self.parameters = method, parameters
        self.finder = DeviceFinder(setup.nodes, setup.region, problem.cost.weights)

    def _lower_bound(self, solution: Solution) -> float | None:
        """The solver's bound counts the omitted modes as uncontrolled. A proof leaves them out."""
        if solution.lower_bound is None:
            return None
        slack = ROUND_OFF * self._problem.uncontrolled
        objective, omitted = solution.certificate.objective, self._setup.reduction.omitted_variance
        bound = checks.at_most("The lower bound", solution.lower_bound, objective, slack)
        return max(bound - omitted / 2, 0.0)

    def result(
        self, beta: float, solution: Solution, refit: Callable[[Solvable | None], Result]
    ) -> Result:
        """Make the result, and warn if it falls short."""
        cost, bound = self._problem.cost, self._lower_bound(solution)
        self._warn(beta, solution, bound)
        summary = self._summary(beta, solution, bound)
        log(cost.comm, f"{self._method}: objective {summary.objective:.9e}")
        active = np.flatnonzero(cost.rms(solution.controls))
        laws = [self._law(index, active, solution) for index in range(len(solution.controls))]
        return Result(
            LawRecord.of(self._setup, summary, active, laws, support=solution.support), refit
        )

    def _warn(self, beta: float, solution: Solution, bound: float | None) -> None:
        cost, certificate = self._problem.cost, solution.certificate
        if solution.shortfall:
            case, gap = f"beta={beta:.4g}", f"relative gap is {certificate.gap:.1e}"
            if bound is not None:
                case, gap = "this budget", f"lower bound, {bound:.4g}, still holds"
            message = f"{self._method} did not converge for {case}: {solution.shortfall}."
            warn(cost.comm, f"{message} The {gap}.")
        elif certificate.gap > max(_POOR_GAP, self.parameters.get("tol", 0)):
            warn(
                cost.comm,
                f"{self._method} met its tolerance for beta={beta:.4g}, but the relative gap is "
                f"{certificate.gap:.1e}. Raise the rank, or lower tol and eps.",
            )

    def _summary(self, beta: float, solution: Solution, bound: float | None) -> Summary:
        cost, certificate = self._problem.cost, solution.certificate
        rms = cost.rms(solution.controls)
        omitted = 0.0 if solution.gains is None else self._setup.reduction.omitted_variance
        budget = self.parameters.get("coverage", 1.0)
        return Summary(
            method=self._method,
            parameters=dict(self.parameters),
            alpha=cost.alpha,
            beta=float(beta),
            objective=certificate.objective,
            uncontrolled_objective=self._problem.uncontrolled,
            tracking_error=certificate.tracking,
            effort=total(cost.comm, cost.weights * rms**2) / 2,
            coverage=checks.at_most(
                "The coverage", cost.coverage(solution.support), budget, ROUND_OFF
            ),
            lower_bound=bound,
            gap=certificate.gap,
            mode_error=omitted / (2 * certificate.objective) if omitted else 0.0,
            converged=not solution.shortfall,
            rank=max(part.factor.shape[1] for part in self._problem.scenarios),
            modes=max(control.shape[1] for control in solution.controls) - 1,
            history=solution.history,
            devices=self.finder.find(solution.support, rms),
        )

    def _law(self, index: int, active: Indices, solution: Solution) -> FieldLaw:
        setup, controls = self._setup, solution.controls[index]
        scenario = setup.reduction.scenarios[index]
        functionals = [own[:, : controls.shape[1] - 1] for own in scenario.functionals]
        nodal = nodal_controls(setup, active, controls) / np.sqrt(scenario.probability)
        projections = projections_of(setup.discrete[index], functionals)
        slopes = input_controls(setup, index, active, solution.gains)
        return FieldLaw(
            scenario.probability, projections, nodal, solution.gains, input_controls=slopes
        )
