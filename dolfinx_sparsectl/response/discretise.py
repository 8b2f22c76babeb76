"""From an assembled problem to its maps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from ..linalg.scalars import Scalars, from_pairs, to_pairs
from ..linalg.sparse import LinearMap
from ..problem.statement import Statement
from ..runtime.parallel import Array, largest
from ..runtime.progress import stage
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..uncertainty.source import Coordinates
from .maps import Observation, Response
from .matrices import Assembled
from .operator import Bordered, factorise
from .real import RealForm
from .tracking import project, remainder


@dataclass(frozen=True)
class Discrete:
    """A problem's maps, and what turns their arrays back into the user's terms.

    Attributes:
        response: The PDE as linear maps on real blocks.
        space: The state space.
        coordinates: The rows of each source's realisations.
        mean_state: The state at the mean loads and without control, as the maps see it.
        track: The expression that is tracked.
        target: The value that `track` should have, as the user gave it.
        observe: The region on which `track` is compared with `target`.
        is_complex: Whether the rows of controls and states are real and imaginary parts in turn.
    """

    response: Response
    space: StateSpace
    coordinates: tuple[Coordinates, ...]
    mean_state: Array
    track: Any
    target: Any
    observe: Region
    is_complex: bool

    def state(self, change: Array) -> fem.Function | tuple[fem.Function, ...]:
        """The state that differs from the mean one by a column; a tuple if it has blocks."""
        values = self.mean_state + change
        functions = self.space.functions((from_pairs(values) if self.is_complex else values)[:, 0])
        return tuple(functions) if self.space.blocked else functions[0]


def discretise(problem: Statement, parts: Assembled, is_complex: bool) -> Discrete:
    """Factorise, and put the maps into real form if this or another scenario `is_complex`."""
    space, comm, state = problem.space, problem.space.comm, parts.boundary_values
    operator: LinearMap
    with stage("factorise"):
        if parts.nullspace.shape[1]:
            border = (parts.fixed, parts.nullspace, parts.multipliers)
            operator = Bordered(parts.operator, *border, space, problem.options)
            state = operator.project(state)
        else:
            operator = factorise(parts.operator, space, problem.options)
        if largest(comm, abs(parts.loads)):
            state = state + operator.apply(parts.loads)

    def real(values: Scalars) -> Array:
        return to_pairs(values) if is_complex else np.asfortranarray(values.real)

    def form(linear: LinearMap, from_real: bool = False) -> LinearMap:
        return RealForm(linear, from_real) if is_complex else linear

    with stage("assemble"):
        metric = form(parts.goal.metric)
        if parts.goal.degree is None:
            target, unreachable = project(problem, parts.goal)
            observation = Observation(metric, real(target - state), unreachable)
        else:
            loads, cost = remainder(problem, parts.goal, state)
            observation = Observation(metric, real(0 * state), 0.0, real(loads), cost)
    forcings = tuple(replace(f, load=form(f.load, from_real=True)) for f in parts.forcings)
    maps = (form(operator), form(parts.actuation), observation, forcings)
    coordinates = tuple(source.coordinates for source in problem.sources)
    response = Response(comm, problem.options, *maps)
    goal = (problem.track, problem.target, problem.observe)
    return Discrete(response, space, coordinates, real(state), *goal, is_complex)
