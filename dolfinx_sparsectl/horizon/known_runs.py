"""What a law with limits did under some samples, since every evaluation asks for the same ones."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..online.signals import Failures
from ..runtime.parallel import Array

# The numbers that a law keeps at most: 32 MiB.
_MOST_ENTRIES = 2**22
# Amplitudes have a variance of one in the design. Those that differ by less are the same.
_SAME = 1e-9


@dataclass(frozen=True)
class _Entry:
    loads: Array
    failures: Failures
    runs: Array

    def fits(self, loads: Array, failures: Failures) -> bool:
        is_alike = self.failures == failures and self.loads.shape == loads.shape
        return is_alike and bool(np.all(abs(self.loads - loads) <= _SAME))


class KnownRuns:
    """The runs of the batches that came first, as far as they fit into a little memory."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def get(
        self, comm: MPI.Comm, loads: Array, failures: Failures, solve: Callable[[], Array]
    ) -> Array:
        """The runs for columns of `[1, ξ]`, from `solve` unless they are known. Collective."""
        fitting = (i for i, entry in enumerate(self._entries) if entry.fits(loads, failures))
        index = comm.bcast(next(fitting, None))
        if index is not None:
            return self._entries[index].runs
        runs = solve()
        if runs.size + sum(entry.runs.size for entry in self._entries) <= _MOST_ENTRIES:
            self._entries.append(_Entry(loads, failures, runs))
        return runs
