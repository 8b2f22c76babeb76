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
        index = self._check_request(scenario, exact, None)
        failures = self._failures(failed_devices, failed_sensors)
        given = LawInput(realisations, readings, applied, failures)
        told, discrete = self._change(inputs), self._own.setup.discrete[index]
        change = self._law(index, inputs, time).change(self._own, index, given, exact)
        if discrete.inputs is not None:
            change = change + discrete.inputs.states @ told[:, None]
        return discrete.state(change)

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
        index = self._check_request(scenario, exact, None)
        law = self._law(index, inputs, time)
        adjoint = law.adjoint(self._own, index, LawInput(realisations), exact)
        setup, nodes = self._own.setup, self._record.nodes
        values = nodal_controls(setup, np.arange(len(nodes.indices)), adjoint)[:, 0]
        return fill(nodes.blank("adjoint"), nodes.rows, values)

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


def record_of(result: Result) -> LawRecord:
    """The laws and the summary that a result holds."""
    return result._record  # noqa: SLF001
