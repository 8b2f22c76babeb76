"""The affine law of a field, or its one control, by the true adjoints of a nonlinear PDE."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
from ..solvers.core.solution import Certificate, Solution
from ..solvers.price.proximal import BoxedCost
from .descent import Centre, Descent
from .design_samples import DesignSamples, design_samples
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


class CorrectedField:
    """Solves on one linearisation and one set of samples. The methods are collective.

    With bounds, the control must have a single column: it does not respond, or nothing is random.

    Attributes:
        setup: The linearisation.
        is_whole: Whether the samples are all outcomes, so that their objective is exact.
    """

    def __init__(self, setup: Setup, responds: bool) -> None:
        self.setup = setup
        self._responds = responds
        self._problem = setup.reduction.problem()
        self._samples = [design_samples(setup, i, responds) for i in range(len(setup.discrete))]
        self.is_whole = all(own.is_whole for own in self._samples)
        self._costs = []
        for index, own in enumerate(self._samples):
            states = np.insert(own.states, 0, 0, axis=1)
            chance = setup.probabilities[index]
            self._costs.append(
                TrueTracking(setup, index, own.draws, own.amplitudes, states, chance)
            )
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

    def solve(self, task: FieldTask) -> Solution:
        """Descend from the last solution, or from the design on the linearisation."""
        limits = task.settings["tol"], task.settings["max_iterations"]
        solution = self._descent.solve(self._pricing(task), *limits)
        return solution if self._responds else replace(solution, gains=None)

    def certify(self, task: FieldTask, controls: Sequence[Array]) -> Certificate:
        """The true objective and gap of other scaled controls."""
        points = [own.evaluate(z, None) for own, z in zip(self._costs, controls, strict=True)]
        return self._descent.certify(self._pricing(task), Centre.of(points))

    def at_mean_state(self, solution: Solution) -> Setup:
        """The linearisation at the mean loads and the mean control of a solution."""
        setup = self.setup
        triples = zip(setup.discrete, solution.controls, setup.probabilities, strict=True)
        loads = [own.response.actuation.apply(z[:, :1] / np.sqrt(p)) for own, z, p in triples]
        return relinearised(setup, settled_under(setup, loads))

    def record(self, task: FieldTask, solution: Solution, method: str) -> LawRecord:
        """The law of a solution, with the figures of the design's samples."""
        sampled = [len(own.amplitudes) for own in self._samples if not own.is_whole]
        parameters = task.settings | ({"samples": max(sampled)} if sampled else {})
        reporter = _AffineReporter(self.at_mean_state(solution), method, parameters, self._samples)
        record = record_of(reporter.result(task.beta, solution, lambda _: NotImplemented))
        if all(own.is_complete for own in self._samples):
            return replace(record, summary=replace(record.summary, mode_error=0.0))
        return record

    def _pricing(self, task: FieldTask) -> Pricing:
        setup, cost = self.setup, self._problem.cost
        if cost.alpha and task.bounds is None and self._responds:
            return Pricing(cost, task.beta, task.layout)
        ends = task.bounds or no_bounds(setup)
        ends = ends if task.layout is None else ends.within(task.layout)
        if not (cost.alpha or task.beta or (task.bounds and ends.are_finite(cost.comm))):
            raise InputError(
                "refit with alpha=0 is not supported for a nonlinear problem. Pass one with a "
                "positive alpha."
            )
        # Bounds that hold for several columns are infinite, so any positive chances will do.
        pairs = zip(setup.probabilities, self._costs, strict=True)
        chances = [np.full(own.linear.loads.shape[1], chance) for chance, own in pairs]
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
