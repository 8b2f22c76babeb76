"""Coordinates of the loads in which to sample a law that is not affine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..evaluation.coordinates import LoadCoordinates
from ..linalg.axes import canonical_axes
from ..linalg.noise import Keys
from ..linalg.tall import inner
from ..response.maps import SteadyResponse
from ..runtime.parallel import Array, offset
from ..solvers.static.distribution import Distribution


@dataclass(frozen=True)
class SampleSpace:
    """Coordinates z of the loads: first Gaussian ones, and then one for each snapshot.

    All other loads are Gaussian, and so independent of z. Snapshots that z left out would only be
    uncorrelated with it, which is not enough for a law that is not affine.

    Attributes:
        coordinates: The coordinates.
        distribution: Their distribution.
        strengths: For each Gaussian coordinate, the square of its effect. They descend.
    """

    coordinates: LoadCoordinates
    distribution: Distribution
    strengths: Array

    @classmethod
    def spanning(
        cls, response: SteadyResponse, columns: Array, effect: Callable[[Array], Array], keys: Keys
    ) -> "SampleSpace":
        """Coordinates of which `columnsᵀ w` is a function, for the white noise w. Collective.

        Args:
            response: The problem's maps.
            columns: In this rank's rows of the white noise.
            effect: Takes columns of values of `columnsᵀ w` to fields. The Gaussian coordinates are
                ordered by the size of those, and get signs that do not depend on the partition.
            keys: A key for each of this rank's rows of such a field.
        """
        comm, units, sizes = response.comm, *_snapshot_units(response)
        spanned = LoadCoordinates.spanning(response, units).extended(columns)
        gaussian, states = (own[:, sum(sizes) :] for own in (spanned.directions, spanned.states))
        strengths, axes = canonical_axes(comm, keys, effect(inner(comm, columns, gaussian)))
        turn = inner(comm, spanned.directions[:, : sum(sizes)], units)
        coordinates = LoadCoordinates(
            response,
            np.hstack([gaussian @ axes, units]),
            np.hstack([states @ axes, spanned.states[:, : sum(sizes)] @ turn]),
        )
        count, starts = len(axes) + sum(sizes), len(axes) + np.cumsum([0, *sizes])
        tables = [np.sqrt(n) * np.eye(n, count, k) for n, k in zip(sizes, starts, strict=False)]
        outcomes = [table - table.mean(axis=0) for table in tables]
        distribution = Distribution(np.eye(count, len(axes)), tuple(outcomes))
        return cls(coordinates, distribution, np.maximum(strengths, 0))

    def widths(self, power: float) -> Array:
        """The deviations with which to sample the Gaussian coordinates, for a cost of this power.

        The density times `|z|ᵖ` has p more of variance, which the coordinates share by effect.
        """
        sizes = np.sqrt(self.strengths)
        return np.sqrt(1 + power * sizes / (sizes.sum() or 1.0))


def _snapshot_units(response: SteadyResponse) -> tuple[Array, list[int]]:
    """A direction of the white noise for each snapshot, and how many each source has."""
    comm, lengths = response.comm, [len(own.moments.keys) for own in response.forcings]
    units, sizes = [np.empty((sum(lengths), 0))], []
    for index, forcing in enumerate(response.forcings):
        if forcing.moments.snapshots:
            sizes.append(comm.allreduce(lengths[index]))
            own = np.eye(lengths[index], sizes[-1], offset(comm, lengths[index]))
            units.append(np.pad(own, ((sum(lengths[:index]), sum(lengths[index + 1 :])), (0, 0))))
    return np.hstack(units), sizes
