"""From an assembled problem to its maps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..linalg.remote import apply_each, wrapped
from ..linalg.scalars import Scalars, from_pairs, to_pairs
from ..linalg.sparse import LinearMap
from ..problem.statement import Statement
from ..runtime.parallel import Array, Indices, largest
from ..runtime.progress import stage, warn
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..uncertainty.source import Coordinates
from .maps import InputResponse, Observation, SteadyResponse
from .matrices import Assembled
from .operator import pinned_system, solution_operators
from .real import RealForm
from .tracking import misfit, rest_product
from .transient import Transient, assemble_transient


@dataclass(frozen=True)
class Discrete:
    """A problem's maps, and what turns their arrays back into the user's terms.

    Attributes:
        response: The PDE as linear maps on real blocks.
        space: The state space.
        coordinates: The rows of each source's realisations.
        mean_state: The state at the mean loads and without control, as the maps see it.
        track: The expression that is tracked.
        target: The value that `track` should have, with a callable interpolated.
        observe: The region on which `track` is compared with `target`.
        is_complex: Whether the rows of controls and states are real and imaginary parts in turn.
        acts_on: The expression in the test function on which the control acts.
        fixed: This rank's rows of the state that Dirichlet conditions fix.
        transient: The matrices in time, or `None` without `rate` and `inertia`.
        inputs: What the known inputs do, or `None` if there are none.
    """

    response: SteadyResponse
    space: StateSpace
    coordinates: tuple[Coordinates, ...]
    mean_state: Array
    track: Any
    target: Any
    observe: Region
    is_complex: bool
    acts_on: Any
    fixed: Indices
    transient: Transient | None = None
    inputs: InputResponse | None = None

    def response_at(self, change: Array | None) -> SteadyResponse:
        """The maps about the mean state that a change of the known inputs leads to."""
        if change is None or self.inputs is None:
            return self.response
        return replace(
            self.response, observation=self.inputs.moved(self.response.observation, change)
        )

    def mean_state_at(self, change: Array | None) -> Array:
        """That mean state."""
        if change is None or self.inputs is None:
            return self.mean_state
        return self.mean_state + self.inputs.states @ change[:, None]

    def state(self, change: Array) -> fem.Function | tuple[fem.Function, ...]:
        """The state that differs from the mean one by a column; a tuple if it has blocks."""
        values = self.mean_state + change
        functions = self.space.functions((from_pairs(values) if self.is_complex else values)[:, 0])
        return tuple(functions) if self.space.blocked else functions[0]


def discretise_each(
    problems: Sequence[Statement], assembled: Sequence[Assembled], is_complex: bool
) -> tuple[Discrete, ...]:
    """Factorise each scenario in its group of ranks. The maps get a real form if `is_complex`."""
    with stage("factorise"):
        pinned = [
            pinned_system(a.operator, a.fixed, a.nullspace, a.multipliers, p.space, p.options)
            for p, a in zip(problems, assembled, strict=True)
        ]
        operators = solution_operators(pinned)
        # The columns after the first are for the known inputs.
        states = [_with_slopes(part.boundary_values, part, "values") for part in assembled]
        loads = [_with_slopes(part.loads, part, "loads") for part in assembled]
        for index, (_, border) in enumerate(pinned):
            if border is not None:
                states[index] = border.project(states[index])
        comm = problems[0].space.comm
        loaded = [i for i, own in enumerate(loads) if largest(comm, abs(own))]
        changes = apply_each([operators[i] for i in loaded], [loads[i] for i in loaded])
        for index, change in zip(loaded, changes, strict=True):
            states[index] = states[index] + change
    with stage("assemble"):
        finish = partial(_with_maps, is_complex=is_complex)
        discrete = tuple(map(finish, problems, assembled, operators, states))
    _warn_of_idle_inputs(problems[0], discrete)
    return discrete


def _with_slopes(column: Scalars, parts: Assembled, name: str) -> Scalars:
    return column if parts.slopes is None else np.hstack([column, getattr(parts.slopes, name)])


def _warn_of_idle_inputs(problem: Statement, discrete: Sequence[Discrete]) -> None:
    responses = [part.inputs for part in discrete if part.inputs is not None]
    for index, name in enumerate(problem.inputs if responses else ()):
        effects = [np.append(own.states[:, index], own.misfits[:, index]) for own in responses]
        effects += [own.gram[1 + index] for own in responses]
        if not largest(problem.space.comm, abs(np.concatenate(effects))):
            message = (
                f"The input {name!r} changes nothing. Its Constant must itself stand in L, target "
                "or a dirichletbc: a Function or a number that was made from it does not follow."
            )
            warn(problem.space.comm, message, UserWarning)


def _with_maps(
    problem: Statement, parts: Assembled, operator: LinearMap, states: Scalars, is_complex: bool
) -> Discrete:
    space, comm = problem.space, problem.space.comm

    def real(values: Scalars) -> Array:
        return to_pairs(values) if is_complex else np.asfortranarray(values.real)

    def form(linear: LinearMap, from_real: bool = False) -> LinearMap:
        return RealForm(linear, from_real) if is_complex else linear

    metric = form(parts.goal.metric)
    targets = [parts.goal.target, *(parts.slopes.targets if parts.slopes else ())]
    misfits = [misfit(problem, parts.goal, own, states[:, [i]]) for i, own in enumerate(targets)]
    gram = np.array([[rest_product(problem, parts.goal, a, b) for a in misfits] for b in misfits])
    shifts = real(np.hstack([own.state for own in misfits]))
    products = [own.products for own in misfits if own.products is not None]
    remainders = real(np.hstack(products)) if products else None
    if remainders is None:
        observation = Observation(metric, shifts[:, :1], float(gram[0, 0]) / 2)
    else:
        observation = Observation(metric, shifts[:, :1], 0.0, remainders[:, :1], gram[0, 0] / 2)
    inputs = None
    if parts.slopes is not None:
        remainders = None if remainders is None else remainders[:, 1:]
        effects = (real(parts.slopes.loads), real(states[:, 1:]), shifts[:, 1:])
        inputs = InputResponse(*effects, remainders, gram)
    forcings = tuple(replace(f, load=form(f.load, from_real=True)) for f in parts.forcings)
    maps = (wrapped(operator, form), form(parts.actuation), observation, forcings)
    coordinates = tuple(source.coordinates for source in problem.sources)
    response = SteadyResponse(comm, problem.options, *maps)
    # A callable may give other values later.
    wanted = parts.goal.target if callable(problem.target) else problem.target
    goal = (problem.track, wanted, problem.observe)
    transient = assemble_transient(problem, parts)
    return Discrete(
        response,
        space,
        coordinates,
        real(states[:, :1]),
        *goal,
        is_complex,
        problem.acts_on,
        parts.fixed,
        transient,
        inputs,
    )
