"""The settled problem that a horizon ends in."""

from contextlib import ExitStack
from dataclasses import replace

from ..problem.control_problem import with_frozen_data
from ..problem.statement import Statement
from ..reduction.course_modes import CourseModes
from ..reduction.reduce import set_up
from ..reduction.setup import Setup
from ..runtime.errors import SingularOperatorError


def rest_setup(setup: Setup, size: int | None = None) -> Setup:
    """That of a horizon's last data, with `size` as the rank and the modes. Collective.

    Known inputs that follow the time are part of those data, and no inputs any more.
    """
    with ExitStack() as stack:
        for modes in setup.courses:
            stack.enter_context(modes.course.recipe.running())
        stated = [*map(_last_statement, setup.statements, setup.courses)]
        try:
            return set_up(stated, setup.probabilities, size, size, None)
        except SingularOperatorError as error:
            raise SingularOperatorError(
                f"A controller holds the last data of its Horizon, so these need a steady state. "
                f"{error}"
            ) from error


def _last_statement(stated: Statement, modes: CourseModes) -> Statement:
    course, constants, residual = modes.course, stated.input_constants, stated.residual
    moving = course.recipe.moving_inputs()
    course.recipe.go_to(course.timing.end)
    inputs = {name: value for name, value in stated.inputs.items() if name not in moving}
    if constants is not None:
        kept = {name: constants.constants[name] for name in inputs}
        constants = replace(constants, constants=kept) if kept else None
    if residual is not None:
        residual = replace(residual, guess=stated.space.functions(course.base[:, -2])[0])
    last = replace(stated, timing=None, inputs=inputs, input_constants=constants, residual=residual)
    return with_frozen_data(last) if residual is None else last
