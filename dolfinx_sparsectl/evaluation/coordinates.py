"""Uncorrelated coordinates of the loads, which hold all that a law responds to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.noise import white_noise
from ..linalg.tall import inner, orthonormalise
from ..reduction.modes import NoiseMap
from ..response.maps import Response
from ..runtime.parallel import Array, offset
from ..solvers.static.distribution import Distribution, principal_root

# Up to this many random variables are solved for one by one, as many as `reduce` has modes.
FEW_VARIABLES = 256
# Beyond, a range finder takes so many steps with blocks of this width, and one more block of
# random loads stands for all other directions.
_STEPS, _BLOCK = 2, 32


@dataclass(frozen=True)
class LoadCoordinates:
    """The coordinates `z = directionsᵀ w` of the sources' white noise w. Methods are collective.

    Attributes:
        response: The problem's maps.
        directions: Orthonormal columns, in this rank's rows of the white noise.
        states: The state that each coordinate causes.
    """

    response: Response
    directions: Array
    states: Array

    @classmethod
    def spanning(cls, response: Response, columns: Array) -> "LoadCoordinates":
        """Coordinates of which `columnsᵀ w` is a function."""
        none = cls(response, columns[:, :0], np.zeros((response.rows, 0)))
        return none.extended(columns)

    def extended(self, columns: Array) -> "LoadCoordinates":
        """These coordinates, and then those that `columns` add."""
        comm, directions = self.response.comm, self.directions
        # The second pass finds a weak signal beside a strong one, which the first has lost.
        for _ in range(2 if columns.shape[1] else 0):
            directions = np.hstack([directions, orthonormalise(comm, columns, directions)])
            columns = columns - directions @ inner(comm, directions, columns)
        states = self._states(directions[:, self.directions.shape[1] :])
        return LoadCoordinates(self.response, directions, np.hstack([self.states, states]))

    def _states(self, noise: Array) -> Array:
        if not noise.shape[1]:
            return np.zeros((self.response.rows, 0))
        return -NoiseMap(self.response).misfits(noise)

    def completed(self) -> tuple["LoadCoordinates", Array]:
        """Add the coordinates that matter most for the state anywhere, observed or not.

        Returns:
            The longer coordinates, and states whose squares add up to an unbiased estimate of the
            variance from all other directions. Few random variables leave none.
        """
        response, comm, noise_map = self.response, self.response.comm, NoiseMap(self.response)
        if noise_map.size <= FEW_VARIABLES:
            rows = len(noise_map.keys)
            whole = self.extended(np.eye(rows, noise_map.size, offset(comm, rows)))
            return whole, self.states[:, :0]
        longer = self
        for step in range(_STEPS + 1):
            probes, known = white_noise(noise_map.keys, (10, step), _BLOCK), longer.directions
            rest = self._states(probes - known @ inner(comm, known, probes))
            if step < _STEPS:
                adjoints = response.operator.apply_transpose(
                    np.hstack([response.weigh(rest), rest])
                )
                longer = longer.extended(noise_map.pull_back(adjoints))
        return longer, rest / np.sqrt(_BLOCK)

    def distribution(self) -> Distribution:
        """The distribution of z: that of the snapshots for a sampled field, and else Gaussian."""
        comm, size = self.response.comm, self.directions.shape[1]
        covariance, outcomes, start = np.zeros((size, size)), [], 0
        for forcing in self.response.forcings:
            part = self.directions[start : (start := start + len(forcing.moments.keys))]
            if forcing.moments.snapshots and size:
                rows = np.concatenate(comm.allgather(part))
                outcomes.append(rows * np.sqrt(len(rows)))
            else:
                covariance += inner(comm, part, part)
        # Round-off is no Gaussian part, which would keep snapshots from being listed one by one.
        covariance *= np.max(covariance, initial=0) > 1e-20
        return comm.bcast(Distribution(principal_root(covariance), tuple(outcomes)))


def on_noise(response: Response, functionals: Sequence[Array], count: int) -> Array:
    """Functionals of each source's deviation, as `count` columns in the rows of the white noise."""
    pairs = zip(response.forcings, functionals, strict=True)
    parts = [f.moments.root.apply_transpose(own) for f, own in pairs] if count else []
    rows = sum(len(forcing.moments.keys) for forcing in response.forcings)
    return np.vstack(parts) if parts else np.zeros((rows, count))
