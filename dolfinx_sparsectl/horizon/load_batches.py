"""The runs that stand for all loads: moments for an affine law, and otherwise samples."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, on_root
from ..solvers.static.distribution import Distribution

# So many leading amplitudes, with their squares, are control variates.
_VARIATES = 3
# Listed outcomes are swept in batches of at most this size.
_WIDEST = 32


@dataclass(frozen=True)
class LoadBatches:
    """Columns of `[share of the mean, z]` for uncorrelated z of unit variance, with weights.

    Attributes:
        columns: All of them.
        weights: Those with which a sum gives the mean of a cost.
        size: The columns of one batch.
        variates: For independent batches of samples, columns with a known mean of zero.
    """

    columns: Array
    weights: Array
    size: int
    variates: Array | None = None

    @classmethod
    def moments(cls, count: int) -> "LoadBatches":
        """The mean and each of so many z, which is exact for a quadratic cost."""
        return cls(np.eye(1 + count), np.ones(1 + count), 1 + count)

    @classmethod
    def for_design(
        cls, comm: MPI.Comm, loads: Distribution, count: int, seed: int
    ) -> "LoadBatches":
        """All outcomes if they are listed, and otherwise about so many even samples."""
        rows = on_root(comm, lambda: loads.draw(count, (seed, 31)))
        return cls(_columns(rows), np.full(len(rows), 1 / len(rows)), _WIDEST)

    @classmethod
    def fresh(
        cls, comm: MPI.Comm, loads: Distribution, signals: Array, shape: tuple[int, int], seed: int
    ) -> "LoadBatches":
        """All outcomes, or so many batches of such a size. The rows of `signals` matter most."""
        if loads.is_listed:
            return cls.for_design(comm, loads, 1, seed)

        def draw() -> Array:
            parts = (loads.parts(shape[1], (seed, 32, k), matched=False) for k in range(shape[0]))
            return np.vstack([outcomes + normals @ loads.root.T for outcomes, normals in parts])

        rows, leading = on_root(comm, draw), signals[:_VARIATES]
        amplitudes = rows @ leading.T
        variates = np.hstack([amplitudes, amplitudes**2 - np.sum(leading**2, axis=1)])
        centred = variates - variates.mean(axis=0)
        # These weights give the variates their true mean, as a regression on them would.
        weights = 1 / len(rows) - np.linalg.pinv(centred).T @ variates.mean(axis=0)
        if weights.min() <= 0:
            weights, variates = np.full(len(rows), 1 / len(rows)), variates[:, :0]
        return cls(_columns(rows), comm.bcast(weights), len(rows) // shape[0], variates)

    def parts(self) -> list[slice]:
        """The batches."""
        return [slice(first, first + self.size) for first in range(0, len(self.weights), self.size)]

    def error(self, costs: Array) -> float:
        """The standard error of the weighted sum of a cost for each column."""
        if self.variates is None:
            return 0.0
        centred = self.variates - self.variates.mean(axis=0)
        rests = costs - centred @ np.linalg.lstsq(centred, costs, rcond=None)[0]
        means = rests.reshape(-1, self.size).mean(axis=1)
        return float(means.std(ddof=1)) / len(means) ** 0.5


def _columns(rows: Array) -> Array:
    return np.insert(rows, 0, 1, axis=1).T
