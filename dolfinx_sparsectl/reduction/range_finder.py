"""The one range finder: the directions of the sources' white noise that move the state most.

A round solves for new directions, and for random probes outside all that are known. The probes
measure what is left, without bias, and their adjoints give the next directions (Halko, Martinsson
and Tropp, SIAM Review 53, 2011). Its users differ in the norm of the state, and in when they stop.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..linalg.noise import scramble, white_noise
from ..linalg.tall import inner, orthonormalise
from ..online.estimates import Estimate
from ..response.maps import SteadyResponse
from ..runtime.parallel import Array, largest, offset
from ..solvers.static.distribution import Distribution, principal_root

# From so many probes on, their products with each other give the standard error.
_MANY_PROBES = 16


class NoiseMap:
    """The map from the white noise of all sources, or of one `source`, to its load."""

    def __init__(self, response: SteadyResponse, source: int | None = None) -> None:
        self.response = response
        self._forcings = (
            response.forcings if source is None else response.forcings[source : source + 1]
        )
        # Two sources on the same nodes are independent, so their keys must differ.
        keys = [scramble(f.moments.keys) + np.uint64(i) for i, f in enumerate(self._forcings)]
        self.keys = scramble(np.concatenate([np.empty(0, dtype=np.uint64), *keys]))
        if source is not None:
            self.keys = response.forcings[source].moments.keys
        self.size: int = response.comm.allreduce(len(self.keys))
        self._splits = np.cumsum([len(part) for part in keys])[:-1]

    def by_source(self, rows: NDArray[Any]) -> list[NDArray[Any]]:
        """Each source's part of an array with a row for each variable of the noise."""
        return np.split(rows, self._splits)[: len(self._forcings)]

    def loads(self, noise: Array) -> Array:
        """Multiply by the map from noise to loads."""
        if not self._forcings:
            return np.zeros((self.response.rows, noise.shape[1]), order="F")
        pairs = zip(self._forcings, self.by_source(noise), strict=True)
        parts = (forcing.load.apply(forcing.moments.root.apply(part)) for forcing, part in pairs)
        loads = np.asfortranarray(next(parts))
        for part in parts:
            loads += part
        return loads

    def deviations(self, noise: Array) -> list[Array]:
        """Each source's realisation less its mean, for columns of noise."""
        pairs = zip(self._forcings, self.by_source(noise), strict=True)
        return [forcing.moments.root.apply(part) for forcing, part in pairs]

    def states(self, noise: Array) -> Array:
        """The state that each column of noise causes."""
        loads = self.loads(noise)
        return self.response.operator.apply(loads) if noise.shape[1] else loads

    def pull_back(self, adjoints: Array) -> Array:
        """Multiply adjoint states by the transpose of the map from noise to loads."""
        parts = [
            forcing.moments.root.apply_transpose(forcing.load.apply_transpose(adjoints))
            for forcing in self._forcings
        ]
        return np.vstack([adjoints[:0], *parts])

    def distribution(self, columns: Array, round_off: float = 0.0) -> Distribution:
        """That of `columnsᵀ w`: the snapshots' for a sampled field, and otherwise Gaussian.

        A Gaussian part with no variance above `round_off` is left out, since it would keep the
        snapshots from being listed one by one.
        """
        comm, size = self.response.comm, columns.shape[1]
        covariance, outcomes = np.zeros((size, size)), []
        for forcing, part in zip(self._forcings, self.by_source(columns), strict=True):
            if forcing.moments.snapshots and size:
                rows = np.concatenate(comm.allgather(part))
                outcomes.append(rows * np.sqrt(len(rows)))
            else:
                covariance += inner(comm, part, part)
        covariance *= np.max(covariance, initial=0) > round_off
        return Distribution(principal_root(covariance), tuple(outcomes))

    def on_noise(self, functionals: Sequence[Array], count: int) -> Array:
        """So many functionals of each source's deviation, as columns in the rows of the noise."""
        pairs = zip(self._forcings, functionals, strict=True)
        parts = [f.moments.root.apply_transpose(own) for f, own in pairs] if count else []
        return np.vstack(parts) if parts else np.zeros((len(self.keys), count))

    def strong_directions(self, count: int) -> Array:
        """Directions in which the sources vary most: a guess that needs no PDE solve."""
        comm, block = self.response.comm, white_noise(self.keys, (4, 0), count)
        roots = [forcing.moments.root for forcing in self._forcings]
        # Sources on facets are so cheap that a better guess is worth another round.
        cheap = 10 * self.size < comm.allreduce(self.response.rows)
        for _ in range(3 if cheap else 2):
            parts = np.split(orthonormalise(comm, block), self._splits)
            parts = [r.apply_transpose(r.apply(p)) for r, p in zip(roots, parts, strict=True)]
            # Each source has its own unit, so their sizes say nothing about each other.
            block = np.vstack([part / (largest(comm, abs(part)) or 1.0) for part in parts])
        return block


class RangeFinder:
    """Orthonormal directions of some white noise, which grow. The methods are collective.

    Attributes:
        noise: The map from the white noise to loads.
        directions: This rank's rows of the directions so far, as columns.
    """

    def __init__(self, noise: NoiseMap, directions: Array | None = None) -> None:
        self.noise = noise
        self.directions = np.empty((len(noise.keys), 0)) if directions is None else directions
        self._comm = noise.response.comm

    @property
    def count(self) -> int:
        """The number of directions."""
        return self.directions.shape[1]

    def units(self) -> Array:
        """A direction for each random variable, which leaves nothing to estimate."""
        rows = len(self.noise.keys)
        return np.eye(rows, self.noise.size, offset(self._comm, rows))

    def add(self, candidates: Array) -> Array:
        """Take in what some columns add to the directions, and return the new ones."""
        new = orthonormalise(self._comm, candidates, self.directions)
        self.directions = np.hstack([self.directions, new])
        return new

    def outside(self, columns: Array) -> Array:
        """The columns without their part along the directions."""
        return columns - self.directions @ inner(self._comm, self.directions, columns)

    def probes(self, count: int, seed: tuple[int, ...]) -> Array:
        """So many draws of the noise that the directions leave out."""
        return self.outside(white_noise(self.noise.keys, seed, count))

    def candidates(self, weighted: Array) -> Array:
        """The next directions, from the states of probes times the matrix of the norm."""
        return self.noise.pull_back(self.noise.response.operator.apply_transpose(weighted))

    def omitted(self, states: Array, weighted: Array) -> Estimate:
        """The variance that the directions leave out, from the same states of probes."""
        gram, count = inner(self._comm, states, weighted), states.shape[1]
        variance = float(np.trace(gram)) / count
        # A probe's variance is twice the mean square of its products with the other probes. That
        # is at most twice the square of its mean.
        square = (
            np.mean(gram[np.triu_indices(count, 1)] ** 2) if count >= _MANY_PROBES else variance**2
        )
        return Estimate(variance, float(np.sqrt(2 * square / count)))
