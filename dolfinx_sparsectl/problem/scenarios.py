"""Several problems that share one layout."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective, require
from ..runtime.table import Described, counted
from ..spaces.fingerprints import Fingerprint, overwritten
from ..spaces.values import as_floats
from .control_problem import ControlProblem, Timed, as_stated, timing_of
from .statement import Statement


class Scenarios(Described):
    """Problems with different operators that must make do with one layout of actuators.

    The objective is the weighted mean over the scenarios, and `rms` the root mean square over
    scenarios and loads together. Each scenario has its own control law.

    Args:
        problems: The scenarios, which share the mesh, the control region and element, and `alpha`.
            They may all be `Horizon`s that differ only in their problem, `time` and `initial`.
        weights: Positive, and scaled to sum to one. Equal by default.

    Attributes:
        problems: The scenarios, in the order that `scenario=` refers to.
        weights: The probability of each scenario.
    """

    def __init__(self, problems: Iterable[ControlProblem | Timed], weights: Any = None) -> None:
        self.problems: tuple[ControlProblem | Timed, ...] = checks.as_tuple(problems)
        plain = [own.problem if isinstance(own, Timed) else own for own in self.problems]
        if not plain or not all(isinstance(own, ControlProblem) for own in plain):
            raise InputError("Scenarios needs a list of one or more ControlProblems.")
        stated = [as_stated(problem) for problem in self.problems]
        first, comm = stated[0], stated[0].nodes.comm
        for index, other in enumerate(stated):
            if other.nodes.mesh.ufl_domain() != first.nodes.mesh.ufl_domain():
                raise InputError(f"Scenario {index} is on a different mesh than scenario 0.")
            if _steps(other) != _steps(first):
                raise InputError(
                    f"Scenario {index} has a different horizon than scenario 0. Their end, steps, "
                    "theta and final must agree."
                )
            if other.alpha != first.alpha:
                raise InputError(f"Scenario {index} has a different alpha than scenario 0.")
            if list(other.inputs.items()) != list(first.inputs.items()):
                raise InputError(
                    f"Scenario {index} has the inputs {other.inputs}, but scenario 0 has "
                    f"{first.inputs}. Their names, order and values must agree."
                )
            same = (
                other.nodes.space.ufl_element() == first.nodes.space.ufl_element()
                and other.control.dim == first.control.dim
                and np.array_equal(other.control.entities, first.control.entities)
            )
            require(comm, same, f"Scenario {index} has a different control region or space.")
        if len(stated) > 1:
            _check_own_values(stated)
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


def scenarios_of(problem: ControlProblem | Scenarios | Timed) -> Scenarios:
    """Any problem as scenarios, checked anew since its parts may have changed. Collective."""
    timing = timing_of(problem)
    inner = problem.problem if isinstance(problem, Timed) else problem
    if not isinstance(inner, Scenarios):
        return Scenarios([inner if timing is None else Timed(inner, timing)])
    parts = [own if timing is None else Timed(own, timing) for own in inner.problems]
    return Scenarios(parts, inner.weights)


def _steps(stated: Statement) -> tuple[float, ...] | None:
    timing = stated.timing
    return None if timing is None else (timing.end, timing.steps, timing.theta, timing.final)


def _check_own_values(stated: list[Statement]) -> None:
    """Refuse data that changed from one problem to the next, or from one source to the next."""
    problems: list[tuple[int, Fingerprint, Fingerprint]] = []
    sources: list[tuple[int, Fingerprint, Fingerprint]] = []
    for index, one in enumerate(stated):
        now = [fingerprint.renewed() for fingerprint in one.fingerprints]
        problems += [(index, *pair) for pair in zip(one.fingerprints, now, strict=True)]
        sources += [
            (index, s.fingerprint, new) for s, new in zip(one.sources, now[1:], strict=True)
        ]
    with collective(stated[0].nodes.comm):
        if found := overwritten(problems) or overwritten(sources):
            raise InputError(
                f"Scenario {found[0]} shares a Constant, Function or variable with an earlier one, "
                f"in {found[1]}, and its value changed in between. Data is read later, so all "
                "would get the last value. Give each scenario its own."
            )
