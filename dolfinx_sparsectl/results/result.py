"""The result of a solve: a control law that still has its PDE."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..laws.law import Law, LawInput
from ..laws.record import LawRecord
from ..laws.scaling import nodal_controls
from ..linalg.scalars import Scalars
from ..problem.control_problem import ControlProblem, problem_of
from ..problem.linearisation import linearised
from ..runtime.parallel import Array
from ..spaces.nodes import fill
from .control_law import ControlLaw


class Result(ControlLaw):
    """Where the actuators go, what they do, and how good that is. From `place` or `solve`.

    Its methods are collective. Its `str` and its attributes, which docs/results.md lists, are not.
    """

    def __init__(self, record: LawRecord, refit: Callable[[Any], "Result"]) -> None:
        super().__init__(record)
        assert record.setup is not None
        self._own = record.testbed(record.setup, record.installation)
        self._refit = refit

    def _exact(self, law: Law, index: int, given: LawInput) -> Scalars:
        return law.exact_control(self._own, index, given)

    def _settled(
        self, law: Law, index: int, given: LawInput, exact: bool, input_change: Array
    ) -> Array:
        """How the state differs from the uncontrolled mean one, also by a change of the inputs."""
        change = law.change(self._own, index, given, exact)
        inputs = self._own.setup.discrete[index].inputs
        return change if inputs is None else change + inputs.states @ input_change[:, None]

    def _adjoint(self, law: Law, index: int, given: LawInput, exact: bool) -> Array:
        return law.adjoint(self._own, index, given, exact)

    def state(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        inputs: Mapping[str, float] | None = None,
        time: float | None = None,
        scenario: int | None = None,
        exact: bool = False,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
    ) -> Any:
        """Solve the PDE for these loads and for `control` with the same arguments.

        With `readings` alone, the loads are their best linear estimate. With both, the loads are
        the given ones and the dials follow the readings. For a `Horizon` it is the state at `time`,
        which within a step lies between those at its two ends.

        Returns:
            A Function, or for blocked forms a tuple with one for each block.
        """
        index = self._scenario(scenario, exact)
        failures = self._failures(failed_devices, failed_sensors)
        given = LawInput(realisations, readings, applied, failures)
        input_change, discrete = self._change(inputs), self._own.setup.discrete[index]
        law = self._law(index, inputs, time)
        return discrete.state(self._settled(law, index, given, exact, input_change))

    def adjoint(
        self,
        *realisations: Any,
        inputs: Mapping[str, float] | None = None,
        time: float | None = None,
        scenario: int | None = None,
        exact: bool = False,
    ) -> fem.Function:
        """The adjoint p for these loads and their `control`, in its space and by PDE solves.

        It is minus the gradient of the tracking cost. Where no bound acts, `solve` has
        `p = (α + β/rms) u` on the support, and elsewhere a root mean square of p of at most β.
        """
        index = self._scenario(scenario, exact)
        law = self._law(index, inputs, time)
        adjoint = self._adjoint(law, index, LawInput(realisations), exact)
        setup, nodes = self._own.setup, self._record.nodes
        values = nodal_controls(setup, np.arange(len(nodes.indices)), adjoint)[:, 0]
        return fill(nodes.blank("adjoint"), nodes.rows, values)

    def linearisation(self, *, scenario: int | None = None) -> ControlProblem:
        """The linear problem at the state of the mean loads and the mean control.

        Its states are absolute, and it takes the same realisations. A `RandomCoefficient` acts in
        it as a load. It shares the user's Constants and Functions, but not `y` and the random
        coefficients. A linear problem is its own linearisation. For a `Horizon`, the state is that
        of its last step.

        Args:
            scenario: Which of several `Scenarios` it is, counted from zero.
        """
        index, setup = self._scenario(scenario), self._own.setup
        stated = setup.statements[index]
        if setup.courses and stated.residual is not None:
            stated = linearised(stated, setup.courses[index].course.base[:, -2:-1])
        return problem_of(replace(stated, timing=None))

    def refit(self, problem_or_model: Any = None) -> "Result":
        """Keep the layout and solve again with β = 0, so that the controls no longer shrink.

        A design of `Actuators` keeps its devices, limits and sensors.

        Args:
            problem_or_model: Another problem on which to try this layout. It must have the same
                mesh, control region and control space.
        """
        return self._refit(problem_or_model)


def relabelled(result: Result, **changes: Any) -> Result:
    """A copy of a result with some entries of its summary changed."""
    other, record = copy(result), record_of(result)
    other._record = replace(record, summary=replace(record.summary, **changes))  # noqa: SLF001
    return other


def no_worse(result: Result, last: Result | None) -> Result:
    """The next point of a curve: this result, or that for a smaller budget if it is better."""
    if last is None or result.objective <= last.objective:
        return result
    # A bound may pass a sampled objective by its error.
    bound = result.lower_bound and min(result.lower_bound, last.objective)
    return relabelled(last, parameters=result.parameters, lower_bound=bound)


def record_of(result: Result) -> LawRecord:
    """The laws and the summary that a result holds."""
    return result._record  # noqa: SLF001
