"""The PDE over a horizon, as sweeps forward and back about a known run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from ..linalg.sparse import LinearMap, SparseMatrix
from ..linalg.theta_scheme import ThetaScheme
from ..newton.nonlinear_pde import NonlinearPDE
from ..problem.statement import Timing
from ..response.maps import SteadyResponse
from ..runtime.parallel import Array, Mask
from .recipe import Recipe

# Dense products take the columns of several steps at once, up to so many.
_STRETCH = 64

# Gives the columns of a range of steps, step by step.
Fields = Callable[[range], Array]


@dataclass(frozen=True)
class Step:
    """The matrices of one step of a `ThetaScheme`, with zeros in their Dirichlet rows.

    Attributes:
        matrix: S.
        history: H.
        inverse: Solves with S for loads that are zero in those rows.
    """

    matrix: SparseMatrix
    history: tuple[SparseMatrix, ...]
    inverse: LinearMap

    def from_past(self, past: Array) -> Array:
        """The load that a past puts on this step."""
        return reduce(add, map(SparseMatrix.apply, self.history, past))


def history_of(moving: Sequence[SparseMatrix], shift: float) -> tuple[SparseMatrix, ...]:
    """H, from the matrices of `rate` and perhaps of `inertia`."""
    terms = [shift**power * matrix.rows() for power, matrix in enumerate(moving, 1)]
    sums = [sum(terms[first + 1 :], terms[first]) for first in range(len(terms))]
    return tuple(SparseMatrix(moving[0].comm, own, own.shape[0]) for own in sums)


@dataclass(frozen=True)
class Course:
    """One scenario of a horizon, linear in how its state differs from a base run.

    Arrays have a column for each step's state, and a last one for the state at the end. The methods
    are collective.

    Attributes:
        timing: The steps.
        recipe: The user's data.
        response: The maps of a step, which tell the control, the sources and what is tracked.
        steps: The matrices of each step. For a linear PDE they are all the same object.
        free: Marks the rows without a Dirichlet condition.
        base: The base run, at the mean loads.
        costs: Its tracking costs.
        pulls: Minus their gradients.
        base_loads: The load of the base run's control in each step, or `None` if it has none.
        source_loads: If the sources' load changes from step to step: what a step adds to it, given
            columns of each source's deviation.
        pde: The nonlinear PDE of which this is a linearisation, if its true runs are wanted.
    """

    timing: Timing
    recipe: Recipe
    response: SteadyResponse
    steps: Sequence[Step]
    free: Mask
    base: Array
    costs: Array
    pulls: Array
    base_loads: Array | None = None
    source_loads: Callable[[int, Sequence[Array]], Array] | None = None
    pde: NonlinearPDE | None = None

    @cached_property
    def scheme(self) -> ThetaScheme:
        """The recurrence of the steps."""
        return ThetaScheme(self.timing.theta, len(self.steps[0].history))

    @cached_property
    def weights(self) -> Array:
        """The weight of each state's cost. The steps' add up to their number."""
        return np.append(np.ones(len(self.steps)), len(self.steps) * self.timing.final)

    def stretches(self, columns: int) -> list[range]:
        """The steps in ranges that are worth one dense product each, and then the end alone."""
        count, length = len(self.steps), max(_STRETCH // max(columns, 1), 1)
        ranges = [range(first, min(first + length, count)) for first in range(0, count, length)]
        return [*ranges, range(count, count + 1)]

    def forward(self, loads: Fields, columns: int) -> Iterator[tuple[range, Array]]:
        """Go through the stretches with the states that some loads cause, from a state of zero."""
        past = np.zeros((self.scheme.order, len(self.free), columns))
        *stretches, end = self.stretches(columns)
        for stretch in stretches:
            states = np.asfortranarray(loads(stretch))
            for index, block in zip(stretch, np.hsplit(states, len(stretch)), strict=True):
                step = self.steps[index]
                block[:] = step.inverse.apply(block + step.from_past(past))
                past = self.scheme.advance(past, block)
            yield stretch, states
        yield end, np.asfortranarray(past[0])

    def backward(self, pulls: Fields, columns: int) -> Iterator[tuple[range, Array]]:
        """The transpose of `forward`: from the last stretch to the first, with the adjoints."""
        scheme = self.scheme
        *stretches, end = self.stretches(columns)
        future = np.zeros((scheme.order, len(self.free), columns))
        future[0] = pulls(end)
        for stretch in reversed(stretches):
            adjoints = np.asfortranarray(pulls(stretch))
            blocks = np.hsplit(adjoints, len(stretch))
            for index, block in zip(reversed(stretch), reversed(blocks), strict=True):
                step = self.steps[index]
                block[:] = step.inverse.apply_transpose(block + scheme.onto_state(future))
                future = scheme.onto_past(future)
                for own, matrix in zip(future, step.history, strict=True):
                    own += matrix.apply_transpose(block)
            yield stretch, adjoints
