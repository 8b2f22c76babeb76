"""Evening out work on rows that lie mostly on a few ranks, as those of a local actuator do."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, Indices
from .redistribution import exchange

# Moving the rows does not pay unless the busiest rank has so much more work than the mean.
_UNEVEN = 1.2


class Balance:
    """Items in their global order, cut anew into runs of equal work. The methods are collective.

    Args:
        comm: The ranks that share the items.
        work: That of each of this rank's items, positive.
    """

    def __init__(self, comm: MPI.Comm, work: Array) -> None:
        self._comm = comm
        sums = np.array(comm.allgather(float(work.sum())))
        self._counts: tuple[Indices, Indices] | None = None
        if sums.max() > _UNEVEN * sums.mean():
            middles = sums[: comm.rank].sum() + np.cumsum(work) - work / 2
            sent = np.bincount((middles / sums.mean()).astype(int), minlength=comm.size)
            self._counts = sent, np.array(comm.alltoall(sent.tolist()))

    def spread(self, arrays: Sequence[Array], rows: int = 1) -> list[Array]:
        """Move arrays with so many `rows` for each item to the ranks that work on them."""
        if self._counts is None:
            return list(arrays)
        own, even = self._counts
        return self._moved(arrays, rows * own, rows * even)

    def restore(self, arrays: Sequence[Array], rows: int = 1) -> list[Array]:
        """The inverse of `spread`."""
        if self._counts is None:
            return list(arrays)
        own, even = self._counts
        return self._moved(arrays, rows * even, rows * own)

    def _moved(self, arrays: Sequence[Array], sent: Indices, received: Indices) -> list[Array]:
        sources = [np.ascontiguousarray(array, dtype=np.float64) for array in arrays]
        targets = [np.empty((received.sum(), *array.shape[1:])) for array in arrays]
        exchange(self._comm, _by_rank(sources, sent), _by_rank(targets, received))
        return targets


def _by_rank(arrays: Sequence[Array], counts: Indices) -> list[list[Array]]:
    ends = np.cumsum(counts)
    spans = zip(ends - counts, ends, strict=True)
    return [[array[start:end] for array in arrays] for start, end in spans]
