"""A nonlinear horizon, linearised about the run of a law at the mean loads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..laws.testbed import Testbed
from ..linalg.rank_groups import collect_garbage
from ..online.signals import Failures
from ..reduction.course_modes import find_course_modes
from ..reduction.horizon_setup import courses_about
from ..reduction.reduce import set_up_linear
from ..reduction.setup import Setup
from ..runtime.parallel import Array
from ..sweeps.nonlinear_course import BaseRun, base_run


def is_nonlinear(setup: Setup) -> bool:
    """Whether this is a horizon whose laws are judged on a nonlinear PDE."""
    return any(own.course.pde is not None for own in setup.courses)


def as_linear(setup: Setup) -> Setup:
    """The same horizon, on which laws are judged by its linearisation."""
    courses = (replace(own, course=replace(own.course, pde=None)) for own in setup.courses)
    return replace(setup, courses=tuple(courses))


def mean_alone(setup: Setup) -> Setup:
    """The same horizon with its loads at their mean."""
    courses = []
    for modes in setup.courses:
        none = tuple(own[:, :0] for own in modes.functionals)
        modes = replace(modes, resolved=modes.resolved[:, :0], functionals=none, count=0)
        courses.append(replace(modes, variance=0.0, omitted=0.0, error=0.0))
    return replace(setup, courses=tuple(courses))


def mean_control_loads(testbed: Testbed, laws: Sequence[Any]) -> list[Array]:
    """For each scenario, the load of a `CourseLaw` at the mean loads, with a column per step."""
    steps, loads = len(testbed.setup.courses[0].course.steps), []
    for index, law in enumerate(laws):
        run = law.runs(testbed.nodes.comm, np.eye(1 + law.modes, 1), Failures())
        loads.append(np.asfortranarray(law.drive(testbed, index).loads(run)(range(steps))))
    return loads


def runs_under(setup: Setup, loads: Sequence[Array]) -> list[BaseRun]:
    """The true run of each scenario under such loads. Collective."""
    runs = []
    for index, (modes, own) in enumerate(zip(setup.courses, loads, strict=True)):
        course, where = modes.course, f" in scenario {index}" * (len(loads) > 1)
        assert course.pde is not None
        name = f"the mean loads and their control{where}"
        runs.append(base_run(course.pde, course.recipe, own, None, name))
    return runs


def about_runs(setup: Setup, runs: Sequence[BaseRun]) -> Setup:
    """The linearisation about other runs, with the same random directions as modes. Collective."""
    pdes = [own.course.pde for own in setup.courses if own.course.pde is not None]
    recipes = [own.course.recipe for own in setup.courses]
    setup.nodes.require_unmoved("the model")
    collect_garbage(setup.nodes.comm)
    steps, courses = courses_about(
        pdes, recipes, runs, lambda own: set_up_linear(own, setup.probabilities, 0, 0, None)
    )
    modes = (replace(old, course=new) for old, new in zip(setup.courses, courses, strict=True))
    return replace(steps, statements=setup.statements, courses=tuple(modes))


def with_own_modes(setup: Setup) -> Setup:
    """The same linearisation, with the modes and the variance that belong to it. Collective."""
    modes = (find_course_modes(own.course, own.wanted) for own in setup.courses)
    return replace(setup, courses=tuple(modes))
