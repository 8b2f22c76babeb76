"""The runs that stand for all loads: moments for an affine law, and otherwise samples."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, on_root
from ..solvers.static.distribution import Distribution, principal_root

# So many leading amplitudes, with their products, are control variates.
_VARIATES = 3
# A signal whose Gaussian part is below this share of the largest has none.
_SILENT = 1e-7
# The leading amplitudes are drawn this much wider, and weighted. Limits cost most in the tails, and
# samples that mostly miss those would understate their own error.
_WIDER = 1.25
# Listed outcomes are swept in batches of at most this size.
_WIDEST = 32


@dataclass(frozen=True)
class LoadBatches:
    """Columns of `[share of the mean, z]` for uncorrelated z of unit variance, with weights.

    Attributes:
        columns: All of them.
        weights: Those with which a sum gives the mean of a cost.
        size: The columns of one batch.
        jackknife: For independent batches of samples, a row for each with the weights without it.
    """

    columns: Array
    weights: Array
    size: int
    jackknife: Array | None = None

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
        """All outcomes, or so many batches of such a size.

        The rows of `signals` take z to what the law is told, by falling importance. Problems in
        which those have the same distribution get the same samples of them, so that the difference
        of two objectives has far less error than each.
        """
        if loads.is_listed:
            return cls.for_design(comm, loads, 1, seed)

        def draw() -> LoadBatches:
            rows, chances = _draw(loads, signals, shape, seed)
            size = len(rows) // shape[0]
            is_in = np.arange(len(rows)) // size != np.arange(shape[0])[:, None]
            for count in reversed(range(min(_VARIATES, len(signals)) + 1)):
                variates = _variates(rows, signals[:count])
                if (weights := _regressed(chances, variates)).min() > 0:
                    break
            jackknife = np.array([_regressed(chances * own, variates) for own in is_in])
            return cls(_columns(rows), weights, size, jackknife)

        return on_root(comm, draw)

    def parts(self) -> list[slice]:
        """The batches."""
        return [slice(first, first + self.size) for first in range(0, len(self.weights), self.size)]

    def error(self, costs: Array) -> float:
        """The standard error of the weighted sum of a cost for each column."""
        if self.jackknife is None:
            return 0.0
        return float(np.std(self.jackknife @ costs) * np.sqrt(len(self.jackknife) - 1))


def _draw(
    loads: Distribution, signals: Array, shape: tuple[int, int], seed: int
) -> tuple[Array, Array]:
    """Rows of z, and their relative chances. The signals' Gaussian part gets even points."""
    heard = signals @ loads.root
    lengths = np.linalg.norm(heard, axis=1)
    heard[lengths < _SILENT * lengths.max()] = 0
    axes = np.linalg.lstsq(heard, principal_root(heard @ heard.T), rcond=_SILENT)[0]
    told = Distribution(loads.root @ axes, loads.outcomes)
    rows = []
    chances = []
    for batch in range(shape[0]):
        outcomes, even = told.parts(shape[1], (seed, 32, batch), matched=False)
        chances.append(np.exp((1 - _WIDER**2) * np.sum(even[:, :_VARIATES] ** 2, axis=1) / 2))
        even[:, :_VARIATES] *= _WIDER
        own = axes[:, : even.shape[1]]
        plain = np.random.default_rng((seed, 33, batch)).standard_normal((len(even), len(own)))
        rows.append(outcomes + (plain + (even - plain @ own) @ own.T) @ loads.root.T)
    return np.vstack(rows), np.concatenate(chances)


def _variates(rows: Array, signals: Array) -> Array:
    """Columns with a mean of zero: the signals, and their products less their covariances."""
    amplitudes = rows @ signals.T
    left, right = np.triu_indices(len(signals))
    products = amplitudes[:, left] * amplitudes[:, right] - (signals @ signals.T)[left, right]
    return np.hstack([amplitudes, products])


def _regressed(chances: Array, variates: Array) -> Array:
    """The weights nearest to some chances that add up to one, and give the variates no mean."""
    roots = np.sqrt(chances / chances.sum())
    means = roots**2 @ variates
    centred = roots[:, None] * (variates - means)
    return roots * (roots - np.linalg.lstsq(centred.T, means, rcond=_SILENT)[0])


def _columns(rows: Array) -> Array:
    return np.insert(rows, 0, 1, axis=1).T
