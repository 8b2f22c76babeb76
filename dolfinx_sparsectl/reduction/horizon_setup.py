"""The setup of a horizon: one factorisation, the run without control, and the modes."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ..linalg.rank_groups import ranks_on_node
from ..newton.nonlinear_pde import NonlinearPDE
from ..problem.statement import Statement
from ..runtime.errors import InputError
from ..runtime.memory import check_fits
from ..runtime.parallel import collective, largest
from ..runtime.progress import stage, warn
from ..sweeps.course import Course
from ..sweeps.linear_course import fixed_data, linear_course, step_statement
from ..sweeps.nonlinear_course import BaseRun, first_run, linearised_course
from ..sweeps.recipe import Recipe
from .course_modes import find_course_modes
from .operating import linear_statement
from .setup import Setup

# For each step a rank holds so many states, and at least so many numbers of its small model.
_STATES_PER_STEP, _SMALL_PER_STEP = 4, 20_000


def set_up_horizon(
    stated: Sequence[Statement],
    modes: int | None,
    set_up_steps: Callable[[Sequence[Statement]], Setup],
) -> Setup:
    """Set up some scenarios. `set_up_steps` does that for the PDE of one step. Collective."""
    timing = stated[0].timing
    assert timing is not None
    check_horizon(stated)
    if len({own.residual is None for own in stated}) > 1:
        raise InputError("Scenarios that mix linear and nonlinear PDEs are not supported.")
    recipes = [Recipe(own, fixed_data(own)) for own in stated]
    with ExitStack() as stack:
        for recipe in recipes:
            stack.enter_context(recipe.running())
        warn_of_idle_time(stated, recipes)
        for recipe in recipes:
            recipe.go_to(timing.end)
        if stated[0].residual is None:
            setup = set_up_steps([step_statement(own) for own in stated])
            with stage("assemble"):
                courses = [*map(linear_course, stated, recipes, setup.discrete)]
        else:
            pdes = [*map(NonlinearPDE, stated)]
            runs = [*map(first_run, pdes, recipes)]
            setup, courses = courses_about(pdes, recipes, runs, set_up_steps)
    with stage("modes"):
        found = tuple(find_course_modes(course, modes) for course in courses)
    return replace(setup, statements=tuple(stated), courses=found)


def courses_about(
    pdes: Sequence[NonlinearPDE],
    recipes: Sequence[Recipe],
    runs: Sequence[BaseRun],
    set_up_steps: Callable[[Sequence[Statement]], Setup],
) -> tuple[Setup, list[Course]]:
    """The setup of the last step, and the courses, of PDEs that are linearised about some runs."""
    with ExitStack() as stack:
        for pde, recipe in zip(pdes, recipes, strict=True):
            assert pde.stated.timing is not None
            stack.enter_context(recipe.running())
            recipe.go_to(pde.stated.timing.end)
        linear = map(linear_statement, pdes, (run.steps[-2].states for run in runs))
        setup = set_up_steps([*map(step_statement, linear)])
    with stage("assemble"):
        return setup, [*map(linearised_course, pdes, recipes, runs, setup.discrete)]


def check_horizon(stated: Sequence[Statement]) -> None:
    """Refuse what no horizon serves, and more steps than the memory holds. Collective."""
    timing, comm = stated[0].timing, stated[0].space.comm
    assert timing is not None
    if not stated[0].alpha:
        raise InputError("A Horizon is not supported with alpha=0. State a positive alpha.")
    per_step = sum(_STATES_PER_STEP * own.space.rows + _SMALL_PER_STEP for own in stated)
    needed = 8.0 * timing.steps * per_step * ranks_on_node(comm)
    with collective(comm):
        check_fits(needed, f"A Horizon of {timing.steps:,} steps", "Lower steps.")
    for own in stated:
        for index, parts in enumerate(own.nullspace):
            _check_member(own, index, parts)


def _check_member(stated: Statement, index: int, parts: Sequence[Any]) -> None:
    space = stated.space
    member = space.column(parts)
    for form in (stated.rate, stated.inertia):
        if form is not None and largest(space.comm, abs(space.matrix(form).apply(member))):
            raise InputError(
                f"A Horizon is not supported with member {index} of nullspace, since rate or "
                "inertia act on it. Leave it out: in time, the initial state decides that part."
            )


def warn_of_idle_time(stated: Sequence[Statement], recipes: Sequence[Recipe]) -> None:
    """Warn if a `time` is given that changes nothing. For use inside `running`. Collective."""
    timings = [own.timing for own in stated if own.timing and own.timing.time is not None]
    if timings and not any(recipe.follows_time() for recipe in recipes):
        message = (
            "time changes nothing: L, target and the Dirichlet values are the same in all steps. A "
            "Function or a number that was made from a Constant does not follow it. If no data are "
            "meant to change, pass time=None."
        )
        warn(stated[0].space.comm, message, UserWarning)
