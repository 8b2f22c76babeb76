"""Some columns of runs over a horizon: the mean run, and directions of the random loads."""

from collections.abc import Iterator, Sequence
from copy import copy

import numpy as np

from ..linalg.tall import combine, inner, row_dots
from ..runtime.parallel import Array, sum_arrays
from .course import Course, Fields

# The entries of states that a rank may hold at once, unless one run has more: 128 MiB.
_HELD_ENTRIES = 2**24


class RunColumns:
    """Runs of a course, each a combination of its base run and of some deviations of the sources.

    A run differs from its share of the base run by `lifted + z`. The first part is known. It has
    the random Dirichlet values, and meets the equations without a time derivative. So z is zero in
    the Dirichlet rows, and such states span a space to project on. The methods are collective.

    Args:
        course: The PDE.
        deviations: For each source, a column with its deviation from the mean in each direction.

    Attributes:
        mix: A column for each run: its share of the base run, and then of each direction.
    """

    def __init__(self, course: Course, deviations: Sequence[Array]) -> None:
        self.course = course
        self._comm = course.response.comm
        self._deviations = deviations
        response, count = course.response, deviations[0].shape[1] if deviations else 0
        loads = np.zeros((response.rows, count), order="F")
        for forcing, deviation in zip(response.forcings, deviations, strict=True):
            loads += forcing.load.apply(deviation)
        self._shapes = response.operator.apply(loads) if count else loads
        self._weighted = response.observation.metric.apply(self._shapes)
        self._pasts = course.scheme.under_ones(len(course.steps))
        self._shares = np.append(np.ones(len(course.steps)), self._pasts[-1, 0])
        self._pushes = np.hstack([own.apply(self._shapes) for own in course.steps[-1].history])
        self.mix: Array = np.eye(1 + count)

    @property
    def columns(self) -> int:
        """The number of runs."""
        return self.mix.shape[1]

    def mixed(self, mix: Array) -> "RunColumns":
        """The same directions with another `mix`."""
        other = copy(self)
        other.mix = mix
        return other

    def _factors(self, means: Array | None, others: Array, shares: Array) -> tuple[Array, Array]:
        """A tall and a small matrix, whose product has the runs' columns step by step.

        Args:
            means: The base run's column in each step, or `None` for zeros.
            others: Blocks side by side, each with a column for each direction.
            shares: A row for each step, with its share of each block.
        """
        small = np.asarray(np.kron(shares.T, self.mix[1:]), dtype=float)
        if means is None:
            return others, small
        own = np.kron(np.eye(len(shares)), self.mix[:1])
        return np.hstack([means, others]), np.vstack([own, small])

    def _source_loads(self, index: int) -> Array:
        course, step = self.course, self.course.steps[index]
        assert course.source_loads is not None
        loads = course.source_loads(index, self._deviations) - step.matrix.apply(self._shapes)
        return loads + step.from_past(np.multiply.outer(self._pasts[index], self._shapes))

    def load_factors(self, stretch: range) -> tuple[Array, Array]:
        """A tall and a small matrix whose product is `loads`."""
        taken = self.course.base_loads
        means = None if taken is None else -taken[:, stretch]
        if self.course.source_loads is None or not self._shapes.shape[1]:
            return self._factors(means, self._pushes, self._pasts[stretch])
        others = np.hstack([*map(self._source_loads, stretch)])
        return self._factors(means, others, np.eye(len(stretch)))

    def pull_factors(self, stretch: range) -> tuple[Array, Array]:
        """A tall and a small matrix whose product is `pulls`."""
        means = self.course.pulls[:, stretch.start : stretch.stop]
        return self._factors(means, self._weighted, -self._shares[stretch, None])

    def loads(self, stretch: range) -> Array:
        """What drives z without control."""
        return combine(*self.load_factors(stretch))

    def lifted(self, stretch: range) -> Array:
        """The known part of the runs."""
        return combine(*self._factors(None, self._shapes, self._shares[stretch, None]))

    def pulls(self, stretch: range) -> Array:
        """Minus the gradient of each tracking cost at z = 0."""
        return combine(*self.pull_factors(stretch))

    def grams(self) -> Array:
        """For each step and the end, the G for which a run m costs `½ mᵀ G m` at z = 0."""
        course, shares = self.course, self._shares
        grams = np.zeros((len(shares), len(self.mix), len(self.mix)))
        grams[:, 0, 0] = 2 * course.costs
        grams[:, 0, 1:] = -shares[:, None] * inner(self._comm, course.pulls, self._shapes)
        grams[:, 1:, 0] = grams[:, 0, 1:]
        own = inner(self._comm, self._shapes, self._weighted)
        grams[:, 1:, 1:] = np.multiply.outer(shares**2, own)
        return grams

    def run(self, controls: Fields | None = None) -> Iterator[tuple[range, Array]]:
        """Go through the stretches with z, under the loads of some controls."""

        def loads(stretch: range) -> Array:
            own = self.loads(stretch)
            if controls is not None:
                own += controls(stretch)
            return own

        return self.course.forward(loads, self.columns)

    def still_costs(self) -> Array:
        """The tracking cost of each run at z = 0, with a row for each step and the end."""
        return np.einsum("nac,ac->nc", self.grams() @ self.mix, self.mix) / 2

    def added_costs(self, stretch: range, states: Array) -> Array:
        """What some z add to the `still_costs` of a stretch."""
        slopes = self.course.response.observation.metric.apply(states) / 2 - self.pulls(stretch)
        return sum_arrays(self._comm, row_dots(states.T, slopes.T)).reshape(len(stretch), -1)

    def costs(self, controls: Fields | None = None) -> Array:
        """The tracking cost of each run, with a row for each step and the end."""
        added = [self.added_costs(*pair) for pair in self.run(controls)]
        return self.still_costs() + np.vstack(added)

    def adjoints(self, controls: Fields | None = None) -> Iterator[tuple[range, Array]]:
        """Go back through the stretches with the adjoints. This holds all states of all runs."""
        states, course = dict(self.run(controls)), self.course

        def pulls(stretch: range) -> Array:
            weighted = course.response.observation.metric.apply(states.pop(stretch))
            return course.weights[stretch.start] * (self.pulls(stretch) - weighted)

        return course.backward(pulls, self.columns)

    def in_parts(self) -> Iterator[tuple[slice, "RunColumns"]]:
        """The runs in parts whose `adjoints` take little more memory than one run."""
        rows = self._comm.allreduce(len(self._shapes)) / self._comm.size
        width = max(int(_HELD_ENTRIES / (rows * len(self._shares))), 1)
        for first in range(0, self.columns, width):
            part = slice(first, first + width)
            yield part, self.mixed(self.mix[:, part])
