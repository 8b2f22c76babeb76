"""Turning the solution on a few samples into a law with bounds, and judging that on fresh ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..evaluation.trial import Trial, TrialArguments
from ..laws.outcome import Outcome
from ..laws.record import LawRecord
from ..online.signals import Failures
from ..reduction.reduce import Solvable
from ..results.result import Result
from ..runtime import checks
from ..runtime.checks import ROUND_OFF
from ..runtime.progress import log, stage
from ..solvers.core.solution import Solution
from ..solvers.core.surrogate import Surrogate
from ..solvers.static.saturation import ERRORS
from ..summaries.summary import Summary
from .bounded_law import BoundedLaw, BoundedSummary
from .reporter import Reporter
from .sampled_costs import SampledCosts
from .sampled_problem import SampledProblem


class BoundedReporter(Reporter):
    """Describes the solutions of a `SampledProblem`. Its solver's `models` start each factor."""

    def __init__(
        self,
        sampled: SampledProblem,
        models: Sequence[Surrogate],
        method: str,
        parameters: dict[str, Any],
    ) -> None:
        count = 0 if sampled.is_whole else max(len(own.chances) for own in sampled.samples)
        parameters = parameters | {"samples": count, "seed": sampled.seed}
        super().__init__(sampled.setup, sampled.problem, method, parameters)
        self._sampled = sampled
        self._models = models

    def result(
        self, beta: float, solution: Solution, refit: Callable[[Solvable | None], Result]
    ) -> Result:
        """Make the result, and warn if it falls short. A `lower_bound` must be a proof."""
        self._warn(beta, solution, solution.lower_bound)
        design = BoundedSummary(**vars(self._summary(beta, solution, solution.lower_bound)))
        active = np.flatnonzero(solution.support)
        laws = [
            self._sampled.law(index, active, solution, model.factor)
            for index, model in enumerate(self._models)
        ]
        record = LawRecord.of(self._setup, design, active, laws)
        trial = Trial(record, self._setup, TrialArguments())
        with stage("certify"):
            loops = [law.loop(trial.testbed, index) for index, law in enumerate(laws)]
            summary = self._judged(trial, [loop.outcome(Failures()) for loop in loops])
        log(trial.setup.nodes.comm, f"{summary.method}: objective {summary.objective:.9e}")
        laws = [*map(_with_moments, laws, (loop.costs for loop in loops))]
        return Result(replace(record, summary=summary, laws=laws), refit)

    def _judged(self, trial: Trial, outcomes: Sequence[Outcome]) -> Summary:
        """The design's summary, with the figures of its law in place of those of its samples."""
        model, design = self._setup.reduction, trial.record.summary
        objective, tracking, effort, error = trial.costs(outcomes)
        uncontrolled, bound = model.problem().uncontrolled, design.lower_bound
        if bound is not None:
            slack = ROUND_OFF * uncontrolled + ERRORS * error
            bound = checks.at_most("The lower bound", bound, objective, slack)
        lost = model.omitted_variance / 2
        if self._sampled.is_whole:
            # The design has responded to all modes, so it tells just what the omitted ones cost.
            lost = max(objective - design.objective, 0.0)
        squares = trial.probabilities @ np.array([outcome.squares for outcome in outcomes])
        rms = model.cost.rms([np.sqrt(squares)[:, None]])
        return replace(
            design,
            objective=objective,
            uncontrolled_objective=uncontrolled,
            tracking_error=tracking,
            effort=effort,
            standard_error=error,
            lower_bound=bound,
            mode_error=lost / objective if objective > 0 else 0.0,
            modes=model.modes,
            devices=self.finder.find(trial.record.support, rms),
        )


def _with_moments(law: BoundedLaw, costs: SampledCosts) -> BoundedLaw:
    """The clamps take out only round-off."""
    mean = np.clip(costs.mean, law.rows.lower, law.rows.upper)
    variance = np.maximum(costs.square - mean**2, 0)
    return replace(law, rows=replace(law.rows, mean=mean, variance=variance))
