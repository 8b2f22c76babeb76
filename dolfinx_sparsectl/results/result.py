"""The result of a solve: a control law that still has its PDE."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..reduction.model import ReducedModel, Solvable
from ..reduction.scenario import ReducedScenario
from ..runtime.parallel import Array
from ..solvers.records import Solution
from ..spaces.entities import Entities
from ..spaces.nodes import fill, named_copy
from .feedback import Feedback, Projection
from .law import ControlLaw
from .summary import Summary


class Result(ControlLaw):
    """Where the actuators go, what they do, and how good that is. It comes from `solve`.

    Its methods are collective. Its attributes and its `str` are not.
    """

    def __init__(
        self,
        summary: Summary,
        model: ReducedModel,
        solution: Solution,
        refit: Callable[[Solvable], "Result"],
    ) -> None:
        cost = model._cost
        active = np.flatnonzero(cost.rms(solution.controls))
        self._model, self._gains, self._refit = model, solution.gains, refit
        self._control_rows = cost.rows(active)
        self._roots = np.sqrt(cost.per_row(cost.weights[active]))
        feedbacks = [
            _feedback(scenario, control[self._control_rows] / self._roots[:, None])
            for scenario, control in zip(model._scenarios, solution.controls, strict=True)
        ]
        place = Entities.of(model._region)
        super().__init__(summary, model._nodes, solution.support, active, feedbacks, place)

    def _exact(self, index: int, deviations: Sequence[Array]) -> Array:
        if self._gains is None:
            return self._affine(index, deviations)
        model = self._model
        control = model._scenarios[index].exact_control(
            deviations, model._cost.per_row(self._gains), model._spectra[index][1]
        )
        return control[self._control_rows] / self._roots

    def state(
        self, *realisations: Any, scenario: int | None = None, exact: bool = False
    ) -> fem.Function:
        """Solve the PDE for these loads and for `control` with the same arguments."""
        index = self._check_request(scenario, exact, None)
        deviations = self._feedbacks[index].deviations(realisations)
        values = self._exact(index, deviations) if exact else self._affine(index, deviations)
        control = np.zeros(len(self._nodes.rows))
        control[self._control_rows] = self._roots * values
        reduced = self._model._scenarios[index]
        state = reduced.state(deviations, control)
        return fill(named_copy(reduced.system.template, "state"), np.arange(len(state)), state)

    def refit(self, problem_or_model: Solvable | None = None) -> "Result":
        """Keep the layout and solve again with β = 0, so that the controls no longer shrink.

        Args:
            problem_or_model: Another problem on which to try this layout. It must have the same
                mesh, control region and control space.
        """
        return self._refit(self._model if problem_or_model is None else problem_or_model)


def _feedback(scenario: ReducedScenario, controls: Array) -> Feedback:
    system, modes = scenario.system, controls.shape[1] - 1
    sources = zip(system.coordinates, system.moments, scenario.functionals, strict=True)
    projections = tuple(Projection(rows, m.mean, matrix[:, :modes]) for rows, m, matrix in sources)
    return Feedback(scenario.probability, projections, controls / np.sqrt(scenario.probability))
