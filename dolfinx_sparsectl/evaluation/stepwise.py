"""The steps of a horizon as so many scenarios, whose errors are merged as those of any others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dolfinx import fem
from ufl.algorithms import extract_type

from ..laws.outcome import RandomState
from ..reduction.setup import Setup
from ..response.discretise import Discrete
from ..runtime.parallel import Array
from ..runtime.progress import progress_bar
from ..spaces.values import is_ufl
from ..sweeps.course import Course


class _StepParts(Sequence[Discrete]):
    """A scenario for each step. Each has its step's target only until the next one is read.

    The steps of a scenario share one copy of the target, since every Function takes communicators
    of MPI, of which there are too few for a long horizon.
    """

    def __init__(self, setup: Setup) -> None:
        self._steps: list[tuple[Discrete, list[Array]]] = []
        for modes, part in zip(setup.courses, setup.discrete, strict=True):
            recipe = modes.course.recipe
            timing = modes.course.timing
            with recipe.running():
                shared = replace(part, target=recipe.target())
                for index in range(timing.steps):
                    recipe.go_to(timing.data_time(index))
                    self._steps.append((shared, [own.copy() for own in _data(recipe.target())]))

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, index: Any) -> Any:
        part, values = self._steps[index]
        for view, own in zip(_data(part.target), values, strict=True):
            view[...] = own
        return part


def _data(target: Any) -> list[Array]:
    """Views of the values in an expression, in an order that its `frozen` copies share."""
    constants = sorted(extract_type(target, fem.Constant), key=fem.Constant.count)
    functions = sorted(extract_type(target, fem.Function), key=fem.Function.count)
    return [*(own.value for own in constants), *(own.x.array for own in functions)]


def stepwise(setup: Setup) -> Setup:
    """A scenario for each step of each scenario, with the target of that step. Collective.

    Use each of its `discrete` before you take the next.
    """
    statements = []
    chances = []
    for modes, stated, chance in zip(
        setup.courses, setup.statements, setup.probabilities, strict=True
    ):
        timing = modes.course.timing
        for time in map(timing.data_time, range(timing.steps)):
            target = stated.target
            if callable(target) and not is_ufl(target):
                target = partial(_target_at, modes.course, target, time)
            statements.append(replace(stated, target=target))
            chances.append(chance / timing.steps)
    discrete: Any = _StepParts(setup)
    return replace(
        setup, discrete=discrete, statements=tuple(statements), probabilities=tuple(chances)
    )


def _target_at(course: Course, target: Any, time: float, x: Array) -> Any:
    with course.recipe.running():
        course.timing.set_to(time)
        return target(x)


@dataclass(frozen=True)
class StepStates:
    """The random state of each of those scenarios. Each reading sweeps anew, to hold none."""

    sweeps: Sequence[Callable[[], Iterator[RandomState]]]
    setup: Setup

    def __iter__(self) -> Iterator[RandomState]:
        return with_progress(self.setup, (state for sweep in self.sweeps for state in sweep()))


def with_progress[T](setup: Setup, steps: Iterable[T]) -> Iterator[T]:
    """Go through what each step of each scenario has, with a progress bar."""
    count = sum(own.course.timing.steps for own in setup.courses)
    with progress_bar(setup.nodes.comm, "errors", "steps", count or None) as bar:
        for step in steps:
            yield step
            bar.update()
