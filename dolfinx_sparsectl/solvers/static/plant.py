"""How devices and sensors relate to the loads, as small dense arrays.

A device's amplitude is its dial, scaled so that its square is its effort, and times the root of
the scenario's probability. The loads are given by uncorrelated coordinates ξ of unit variance.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...online.limits import Limits
from ...runtime.parallel import Array, Indices, largest
from .distribution import Distribution
from .estimation import innovations
from .static_score import ScenarioScore, flat_rows, rows_of

# The search compares designs on common samples, so few do.
_SAMPLES = 256
# A share of the strongest device's effect, at which a choice's matrix keeps six digits.
_LEAST_ALPHA = 1e-10


@dataclass(frozen=True)
class StaticPlant:
    """One scenario, with arrays of shape (candidates, components, columns).

    Attributes:
        alpha: The price of effort.
        factor: V, for which the amplitudes cost `½ aᵀ (α + V Vᵀ) a − aᵀ P [1, ξ]`.
        loads: P, the adjoint of each device at the mean load and per unit of each ξ.
        limits: The limits of the amplitudes, or `None`.
        sensitivity: Readings per unit of each ξ, then of further ones that only sensors see.
        noise: The standard deviation of each reading's error, of shape (sensors, components).
        distribution: The distribution of ξ, which matters only under limits.
    """

    alpha: float
    factor: Array
    loads: Array
    limits: Limits | None
    sensitivity: Array
    noise: Array
    distribution: Distribution

    @property
    def modes(self) -> int:
        """The length of ξ."""
        return self.loads.shape[2] - 1

    def innovations(self, sensors: Indices) -> tuple[Array, Array]:
        """The matrix that whitens the readings of some sensors, and their whitened sensitivity."""
        return innovations(rows_of(self.sensitivity, sensors), rows_of(self.noise, sensors))

    def _estimated(self, sensors: Indices | None) -> tuple[Array, Distribution]:
        """The loads in terms of what the law knows, and the distribution of that."""
        if sensors is None:
            return self.loads, self.distribution
        unit, seen = self.innovations(sensors)
        known, unknown = np.hsplit(seen, [self.modes])
        loads = np.concatenate([self.loads[..., :1], self.loads[..., 1:] @ known.T], axis=2)
        if self.limits is None:
            return loads, self.distribution
        rest = np.hstack([unknown, unit * rows_of(self.noise, sensors)])
        return loads, self.distribution.mapped(known, rest)

    def _score(self, loads: Array, samples: Array | None = None) -> ScenarioScore:
        samples = None if samples is None else np.insert(samples, 0, 1, axis=1)
        shift = np.full(loads.shape[:2], self.alpha)
        return ScenarioScore(self.factor, loads, shift, self.limits, samples)

    def score(self, sensors: Indices | None, seed: int, even: bool = True) -> ScenarioScore:
        """The score of the devices under these sensors, or with `None` under known loads."""
        loads, distribution = self._estimated(sensors)
        if self.limits is None:
            return self._score(loads)
        return self._score(loads, distribution.draw(_SAMPLES, (seed, 0), even))

    def floor(self, sensors: Indices | None, cells: int) -> ScenarioScore:
        """A score that is provably not above the objective, and tighter for more `cells`.

        What the limits cost is convex in the loads. With sensors, the loads must be Gaussian.
        """
        loads, distribution = self._estimated(sensors)
        return self._score(loads, distribution.cell_means(cells, flat_rows(loads)[:, 1:]))

    def comparable(self, comm: MPI.Comm = MPI.COMM_SELF) -> "StaticPlant":
        """The plant on which to compare choices, which may hold devices that act alike. Collective.

        Those have no best dials for α = 0, so it gets a price of effort near the round-off. That
        bears only on the choice: the law and all figures have the user's α.
        """
        if self.alpha:
            return self
        strongest = largest(comm, np.sum(self.factor**2, axis=2))
        return replace(self, alpha=_LEAST_ALPHA * strongest or 1.0)

    def unlimited(self) -> "StaticPlant":
        """The same plant without limits."""
        return replace(self, limits=None)

    def padded(self, count: int) -> "StaticPlant":
        """The plant with so many more devices that do nothing, to fill up shorter choices."""
        factor, loads = (np.pad(a, ((0, count), (0, 0), (0, 0))) for a in (self.factor, self.loads))
        limits = self.limits
        if limits is not None:
            limits = Limits(np.vstack([limits.table, Limits.none(count, limits.components).table]))
        return replace(self, factor=factor, loads=loads, limits=limits)

    def on(self, devices: Indices, sensors: Indices) -> "StaticPlant":
        """The plant of some of the candidates."""
        limits = None if self.limits is None else self.limits[devices]
        parts = (self.factor[devices], self.loads[devices], limits, self.sensitivity[sensors])
        return StaticPlant(self.alpha, *parts, self.noise[sensors], self.distribution)
