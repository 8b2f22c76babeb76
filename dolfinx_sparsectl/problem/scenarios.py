"""Several problems that share one layout."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective, require
from ..runtime.table import Described, counted
from ..spaces.values import as_floats
from .control_problem import ControlProblem, statement_of


class Scenarios(Described):
    """Problems with different operators that must make do with one layout of actuators.

    The objective is the weighted mean over the scenarios, and `rms` the root mean square over
    scenarios and loads together. Each scenario has its own control law.

    Args:
        problems: They share the mesh, the control region and element, and `alpha`.
        weights: Positive, and scaled to sum to one. Equal by default.

    Attributes:
        problems: The scenarios, in the order that `scenario=` refers to.
        weights: Their probabilities.
    """

    def __init__(self, problems: Iterable[ControlProblem], weights: Any = None) -> None:
        self.problems: tuple[ControlProblem, ...] = checks.as_tuple(problems)
        if not self.problems or not all(isinstance(p, ControlProblem) for p in self.problems):
            raise InputError("Scenarios needs a list of one or more ControlProblems.")
        stated = [statement_of(problem) for problem in self.problems]
        first, comm = stated[0], stated[0].nodes.comm
        for index, other in enumerate(stated):
            if other.nodes.mesh.ufl_domain() != first.nodes.mesh.ufl_domain():
                raise InputError(f"Scenario {index} is on a different mesh than scenario 0.")
            if other.alpha != first.alpha:
                raise InputError(f"Scenario {index} has a different alpha than scenario 0.")
            same = (
                other.nodes.space.ufl_element() == first.nodes.space.ufl_element()
                and other.control.dim == first.control.dim
                and np.array_equal(other.control.entities, first.control.entities)
            )
            require(comm, same, f"Scenario {index} has a different control region or space.")
            changed = any(
                earlier.fingerprints.get(key, mark) != mark
                for earlier in stated[:index]
                for key, mark in other.fingerprints.items()
            )
            require(
                comm,
                not changed,
                f"Scenario {index} shares a Constant or Function with an earlier one, and its "
                "value changed in between. Forms are assembled later, so all would get the last "
                "value. Give each scenario its own.",
            )
        count = len(self.problems)
        with collective(comm):
            given = np.ones(count) if weights is None else as_floats(weights, "weights")
            if given.shape != (count,) or not np.all(np.isfinite(given) & (given > 0)):
                raise InputError(f"weights must be {count} positive numbers, not {weights!r}.")
        self.weights: tuple[float, ...] = tuple((given / given.sum()).tolist())
        checks.agree(comm, "weights", self.weights)

    def _headline(self) -> str:
        return f"Scenarios: {counted(len(self.problems), 'problem')} with one layout"

    def _lines(self) -> list[tuple[str, str]]:
        pairs = enumerate(zip(self.weights, self.problems, strict=True))
        return [(f"{index}: {weight:.1%}", repr(one)[1:-1]) for index, (weight, one) in pairs]
