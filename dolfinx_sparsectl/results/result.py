"""The result of a solve: a control law that still has its PDE."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from dolfinx import fem

from ..laws.dial_law import Wiring
from ..laws.field_law import Feedback, Projection
from ..linalg.scalars import Scalars, from_pairs, to_pairs
from ..reduction.scenario import ReducedScenario
from ..response.discretise import Discrete
from ..runtime.parallel import Array
from ..solvers.core.solution import Solution
from ..spaces.entities import Entities
from ..spaces.region import Region
from .control_law import ControlLaw
from .misfit import controlled_states, error_field, free_states
from .setup import Setup
from .summary import Summary


class Result(ControlLaw):
    """Where the actuators go, what they do, and how good that is. From `place` or `solve`.

    Its methods are collective. Its attributes and its `str` are not.
    """

    def __init__(
        self,
        summary: Summary,
        setup: Setup,
        solution: Solution,
        refit: Callable[[Any], "Result"],
        wirings: Sequence[Wiring] = (),
    ) -> None:
        cost = setup.reduction.cost
        active = np.flatnonzero(cost.rms(solution.controls))
        self._setup, self._gains, self._refit = setup, solution.gains, refit
        self._control_rows = cost.rows(active)
        self._roots = np.sqrt(cost.per_row(cost.weights[active]))
        feedbacks = [
            _feedback(discrete, scenario, self._unscaled(control), wiring)
            for discrete, scenario, control, wiring in zip_longest(
                setup.discrete, setup.reduction.scenarios, solution.controls, wirings
            )
        ]
        self._wirings = wirings
        place = Entities.of(setup.region)
        super().__init__(summary, setup.nodes, solution.support, active, feedbacks, place)

    def _exact(self, index: int, deviations: Sequence[Array]) -> Array:
        if self._gains is None:
            return self._values(index, deviations, None)
        model = self._setup.reduction
        control = model.scenarios[index].exact_control(
            deviations, model.cost.per_row(self._gains), model.spectra[index][1]
        )
        return self._unscaled(control[:, None])[:, 0]

    def _unscaled(self, controls: Array) -> Scalars:
        """Nodal values in the active rows, from the solvers' arrays."""
        values = controls[self._control_rows] / self._roots[:, None]
        return from_pairs(values) if self._setup.is_complex else values

    def _scaled(self, values: Scalars) -> Array:
        """The solvers' arrays, from nodal values in the active rows."""
        is_complex = self._setup.is_complex
        controls = np.zeros((len(self._nodes.rows) * (1 + is_complex), values.shape[1]))
        real = to_pairs(values) if is_complex else values
        controls[self._control_rows] = self._roots[:, None] * real
        return controls

    def _observed(self) -> Region:
        return self._setup.discrete[0].observe

    def _errors(self) -> list[fem.Function]:
        scenarios = self._setup.reduction.scenarios
        controlled = (
            controlled_states(scenario, self._scaled(feedback.controls), wiring)
            for scenario, feedback, wiring in zip_longest(scenarios, self._feedbacks, self._wirings)
        )
        return [error_field(self._setup, s) for s in (map(free_states, scenarios), controlled)]

    def state(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        scenario: int | None = None,
        exact: bool = False,
    ) -> Any:
        """Solve the PDE for these loads and for `control` with the same arguments.

        With `readings` alone, the loads are their best linear estimate. With both, the loads are
        the given ones and the dials follow the readings.

        Returns:
            A Function, or for blocked forms a tuple with one for each block.
        """
        index = self._check_request(scenario, exact, None)
        deviations, surprise = self._knowledge(index, realisations, readings, applied, both=True)
        values = self._values(index, deviations, surprise, exact)
        if surprise is not None and not realisations:
            roots = [f.moments.root for f in self._setup.discrete[index].response.forcings]
            deviations = [
                root.apply(root.apply_transpose(hints @ surprise[:, None]))[:, 0]
                for root, hints in zip(roots, self._wirings[index].hints, strict=True)
            ]
        control = self._scaled(values[:, None])[:, 0]
        change = self._setup.reduction.scenarios[index].change(deviations, control)
        return self._setup.discrete[index].state(change)

    def refit(self, problem_or_model: Any = None) -> "Result":
        """Keep the layout and solve again with β = 0, so that the controls no longer shrink.

        A design of `Actuators` keeps its devices, limits and sensors.

        Args:
            problem_or_model: Another problem on which to try this layout. It must have the same
                mesh, control region and control space.
        """
        return self._refit(problem_or_model)


def _feedback(
    discrete: Discrete, scenario: ReducedScenario, controls: Array, wiring: Wiring | None
) -> Feedback:
    modes = controls.shape[1] - 1
    functionals, dials = (wiring.loads, wiring.law) if wiring else (scenario.functionals, None)
    sources = zip(discrete.coordinates, discrete.response.forcings, functionals, strict=True)
    projections = tuple(
        Projection(rows, f.moments.mean, matrix[:, :modes]) for rows, f, matrix in sources
    )
    return Feedback(
        scenario.probability, projections, controls / np.sqrt(scenario.probability), dials
    )
