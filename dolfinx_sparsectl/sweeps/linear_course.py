"""The course of a linear PDE: one matrix for all steps, and the run without control."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem

from ..linalg.theta_scheme import ThetaScheme
from ..problem.statement import Statement
from ..response.discretise import Discrete
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import Array, Mask, largest
from ..runtime.progress import progress_bar
from .course import Course, Step, history_of
from .recipe import COMPLEX, Recipe

# The fourth power of a state must be finite.
_OVERFLOW = 1e70


def fixed_data(stated: Statement) -> dict[str, Any]:
    """The arguments that must not change with the time, by name. A nonlinear F may."""
    forms = stated.residual or stated
    operator = {} if stated.residual else {"a": stated.a}
    others = {"acts_on": stated.acts_on, "track": stated.track, "weight": stated.observe.weight}
    return operator | {"rate": forms.rate, "inertia": forms.inertia} | others


def step_statement(stated: Statement) -> Statement:
    """The problem whose `a` is the matrix of a step. Its inputs stay at their values."""
    assert stated.timing is not None
    form = stated.a
    for power, moving in enumerate((stated.rate, stated.inertia), 1):
        if moving is not None:
            factor = default_scalar_type(stated.timing.shift**power)
            form = form + fem.Constant(stated.space.mesh, factor) * moving
    return replace(stated, a=form, input_constants=None)


def free_rows(discrete: Discrete) -> Mask:
    """Marks the rows without a Dirichlet condition."""
    return ~np.isin(np.arange(discrete.space.rows), discrete.fixed)


def linear_course(stated: Statement, recipe: Recipe, discrete: Discrete) -> Course:
    """Run without control, inside `recipe.running`. `discrete` is that of the step. Collective."""
    timing, transient, response = stated.timing, discrete.transient, discrete.response
    assert timing is not None and transient is not None and recipe.initial is not None
    if discrete.is_complex or any(matrix.is_complex for matrix in transient.matrices):
        raise InputError(COMPLEX)
    matrix, *moving = transient.matrices
    step = Step(matrix, history_of(moving, timing.shift), response.operator)
    scheme, free = ThetaScheme(timing.theta, len(moving)), free_rows(discrete)
    random = sum(own.load.apply(own.moments.mean[:, None]) for own in response.forcings)
    past = np.zeros((scheme.order, len(free), 1))
    past[0] = recipe.initial
    base = np.empty((len(free), timing.steps + 1), order="F")
    pulls, costs = np.empty_like(base), np.empty(timing.steps + 1)

    def solve() -> Array:
        values = ~free[:, None] * recipe.values()
        loads = free[:, None] * recipe.load() - matrix.apply(values) + step.from_past(past)
        return values + response.operator.apply(loads + random)

    with progress_bar(response.comm, "horizon", "steps", timing.steps + 1) as bar:
        for index in range(timing.steps + 1):
            recipe.go_to(timing.data_time(index))
            state = solve() if index < timing.steps else past[0]
            if not largest(response.comm, abs(state)) < _OVERFLOW:
                raise SolverError(
                    f"Without control the state overflows by the time {timing.data_time(index):.4g}"
                    ". A plant that is so unstable needs a controller: leave out the Horizon."
                )
            past = scheme.advance(past, state)
            base[:, index] = state[:, 0]
            costs[index], pulls[:, index] = recipe.misfit(state)
            bar.update()
    return Course(timing, recipe, response, [step] * timing.steps, free, base, costs, pulls)
