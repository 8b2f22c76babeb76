"""The steps of a horizon as so many scenarios, whose errors are merged as those of any others."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..laws.outcome import RandomState
from ..reduction.setup import Setup
from ..response.course import Course
from ..runtime.parallel import Array
from ..spaces.values import is_ufl


def stepwise(setup: Setup) -> Setup:
    """A scenario for each step of each scenario, with the target of that step. Collective."""
    discrete, statements, chances = [], [], []
    parts = zip(setup.courses, setup.discrete, setup.statements, setup.probabilities, strict=True)
    for modes, part, stated, chance in parts:
        course = modes.course
        with course.recipe.running():
            for time in map(course.timing.data_time, range(course.timing.steps)):
                course.recipe.go_to(time)
                discrete.append(replace(part, target=course.recipe.target()))
                target = discrete[-1].target
                if not is_ufl(stated.target):
                    target = partial(_target_at, course, stated.target, time)
                statements.append(replace(stated, target=target))
                chances.append(chance / course.timing.steps)
    return replace(
        setup, discrete=tuple(discrete), statements=tuple(statements), probabilities=tuple(chances)
    )


def _target_at(course: Course, target: Any, time: float, x: Array) -> Any:
    with course.recipe.running():
        course.timing.set_to(time)
        return target(x) if callable(target) else target


@dataclass(frozen=True)
class StepStates:
    """The random state of each of those scenarios. Each reading sweeps anew, to hold none."""

    sweeps: Sequence[Callable[[], Iterator[RandomState]]]

    def __iter__(self) -> Iterator[RandomState]:
        return (state for sweep in self.sweeps for state in sweep())
