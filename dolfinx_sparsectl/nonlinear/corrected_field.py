"""The affine law of a field, or its one control, by the true adjoints of a nonlinear PDE."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..evaluation.draws import count_outcomes
from ..field.bounded_reporter import BoundedReporter
from ..field.bounds import Bounds, no_bounds
from ..field.components import DeviceFinder
from ..field.exact_control import input_controls
from ..field.field_law import FieldLaw
from ..field.reporter import Reporter
from ..laws.projection import projections_of
from ..laws.record import LawRecord
from ..laws.scaling import nodal_controls
from ..reduction.operating import relinearised, settled_under
from ..reduction.setup import Setup
from ..results.result import record_of
from ..runtime.errors import InputError, NewtonError
from ..runtime.parallel import Array, Indices, Mask, largest
from ..solvers.core.solution import Solution
from ..solvers.core.surrogate import Surrogate
from ..solvers.price.proximal import BoxedCost
from .corrected_bounds import CorrectedBounds
from .descent import Descent
from .design_samples import MOST_SNAPSHOTS, DesignSamples, design_samples
from .pricing import Pricing
from .true_tracking import TrueTracking


@dataclass(frozen=True)
class FieldTask:
    """What is asked of a field.

    Attributes:
        beta: The price of support.
        settings: The solver's `tol` and `max_iterations`.
        bounds: The bounds of the control, or `None`.
        layout: The nodes to which the control is confined, for β = 0.
        responds: Whether the control may respond to the sources.
        seed: The seed of the samples that bounds need.
    """

    beta: float
    settings: dict[str, Any]
    bounds: Bounds | None = None
    layout: Mask | None = None
    responds: bool = True
    seed: int = 0

    @property
    def confined(self) -> Bounds | None:
        """The bounds, which are zero outside the layout."""
        return (
            self.bounds if self.layout is None else self.bounds and self.bounds.within(self.layout)
        )


def can_correct(setup: Setup, task: FieldTask) -> bool:
    """Whether true adjoints give the law. With bounds, each outcome needs a control. Collective."""
    if task.bounds is None or not task.responds:
        return True
    counts = [count_outcomes(own.response) for own in setup.discrete]
    return all(count is not None and count <= MOST_SNAPSHOTS for count in counts)


class CorrectedField:
    """Solves on one linearisation and one set of samples. The methods are collective.

    Args:
        setup: The linearisation.
        task: Any of the tasks, which differ only in their β.

    Attributes:
        is_exact: Whether a solution's objective is that of its law, over all outcomes.
    """

    def __init__(self, setup: Setup, task: FieldTask) -> None:
        self.setup = setup
        self._is_bounded = task.responds and task.bounds is not None
        self._problem = setup.reduction.problem()
        self._samples = [
            design_samples(setup, i, task.responds) for i in range(len(setup.discrete))
        ]
        self.is_exact = all(own.is_whole for own in self._samples) and not self._is_bounded
        self._costs = []
        for index, own in enumerate(self._samples):
            given = (own.draws, own.amplitudes, np.insert(own.states, 0, 0, axis=1))
            chance = setup.probabilities[index]
            self._costs.append(TrueTracking(setup, index, *given, chance, None, self._is_bounded))
        self._descent = Descent(self._problem, self._costs)

    def beta_max(self) -> float:
        """The smallest β at which no control is stationary, or else that of the linearisation."""
        assert self.setup.nonlinear is not None
        try:
            if all(state is not None for state in self.setup.nonlinear.idle):
                idle = [own.evaluate(0 * own.linear.loads, None).adjoint for own in self._costs]
                return largest(self._problem.cost.comm, self._problem.cost.rms(idle))
        except NewtonError:
            pass
        return self.setup.reduction.beta_max

    def solve(self, task: FieldTask) -> tuple[Solution, list[Array]]:
        """A solution and its adjoints, from the last one or else from the linearisation's."""
        pricing, cost = self._pricing(task), self._problem.cost
        solution = self._descent.solve(
            pricing, task.settings["tol"], task.settings["max_iterations"]
        )
        adjoints = [point.adjoint for point in self._descent.points]
        if not task.responds:
            return replace(solution, gains=None), adjoints
        if pricing.box is not None and not task.beta and any(z.shape[1] > 1 for z in adjoints):
            # A node that costs nothing may serve loads that are not among the snapshots.
            can_act = (cost.rms(adjoints) > 0) & (pricing.box.lower < pricing.box.upper).any(axis=1)
            support = solution.support | can_act
            solution = replace(solution, support=support, gains=support / cost.alpha)
        return solution, adjoints

    def record(
        self, task: FieldTask, solution: Solution, adjoints: Sequence[Array], method: str
    ) -> LawRecord:
        """The law of a solution, on the linearisation at its mean state and not yet judged."""
        triples = zip(self.setup.discrete, self._costs, solution.controls, strict=True)
        loads = [own.response.actuation.apply(cost.mean_control(z)) for own, cost, z in triples]
        setup = relinearised(self.setup, settled_under(self.setup, loads))
        reporter: Reporter
        if self._is_bounded and (bounds := task.confined) is not None:
            sampled = CorrectedBounds(setup, bounds, task.seed, self._samples, adjoints)
            models = [Surrogate(sampled.problem.cost, own) for own in sampled.problem.scenarios]
            reporter = BoundedReporter(sampled, models, method, task.settings)
        else:
            counts = [len(own.amplitudes) for own in self._samples if not own.is_whole]
            parameters = task.settings | ({"samples": max(counts)} if counts else {})
            reporter = _AffineReporter(setup, method, parameters, self._samples)
        record = record_of(reporter.result(task.beta, solution, lambda _: NotImplemented))
        if all(own.is_complete for own in self._samples):
            return replace(record, summary=replace(record.summary, mode_error=0.0))
        return record

    def _pricing(self, task: FieldTask) -> Pricing:
        setup, cost = self.setup, self._problem.cost
        if cost.alpha and task.bounds is None and task.responds:
            return Pricing(cost, task.beta, task.layout)
        ends = task.bounds or no_bounds(setup)
        ends = ends if task.layout is None else ends.within(task.layout)
        if not (cost.alpha or task.beta or (task.bounds and ends.are_finite(cost.comm))):
            raise InputError(
                "refit with alpha=0 is not supported for a nonlinear problem. Pass one with a "
                "positive alpha."
            )
        # Finite bounds go with a single column, or with one for each outcome.
        pairs = zip(
            setup.probabilities, (o.linear.loads.shape[1] for o in self._costs), strict=True
        )
        chances = [np.full(columns, chance / columns) for chance, columns in pairs]
        box: BoxedCost = ends.box(cost.alpha, task.beta, chances)
        if cost.alpha or task.bounds is not None:
            return Pricing(cost, task.beta, box=box)
        peaks = DeviceFinder(setup.nodes, setup.region, cost.weights).peaks
        return Pricing(cost, task.beta, box=box, peaks=peaks)


class _AffineReporter(Reporter):
    """Makes laws of the samples' amplitudes, in place of those of the linearisation's modes."""

    def __init__(
        self,
        setup: Setup,
        method: str,
        parameters: dict[str, Any],
        samples: Sequence[DesignSamples],
    ) -> None:
        super().__init__(setup, setup.reduction.problem(), method, parameters)
        self._samples = samples

    def _law(self, index: int, active: Indices, solution: Solution) -> FieldLaw:
        setup, probability = self._setup, self._setup.probabilities[index]
        nodal = nodal_controls(setup, active, solution.controls[index]) / np.sqrt(probability)
        projections = projections_of(setup.discrete[index], self._samples[index].functionals)
        slopes = input_controls(setup, index, active, solution.gains)
        return FieldLaw(probability, projections, nodal, solution.gains, input_controls=slopes)
