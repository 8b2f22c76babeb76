"""The numbering of candidates that are distributed over the ranks."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ...linalg.noise import Keys, scramble, white_noise
from ...runtime.parallel import Array, Indices, offset


@dataclass(frozen=True)
class Candidates:
    """This rank's candidates. Their numbers run through the ranks in order. Methods are collective.

    Attributes:
        keys: A random integer for each candidate, which does not depend on the partition.
        size: The rows that a candidate has in an array: the components of its dial or reading.
    """

    comm: MPI.Comm
    keys: Keys
    size: int

    @cached_property
    def own(self) -> slice:
        """The numbers of this rank's candidates."""
        first = offset(self.comm, len(self.keys))
        return slice(first, first + len(self.keys))

    @cached_property
    def total(self) -> int:
        """The number of candidates on all ranks."""
        return self.comm.allreduce(len(self.keys))

    def _held(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The positions in `numbers` of this rank's candidates, and their local indices."""
        local = numbers - self.own.start
        positions = np.flatnonzero((local >= 0) & (local < len(self.keys)))
        return positions, local[positions]

    def share(self, values: Array, numbers: Indices) -> Array:
        """The entries of a distributed array for some candidates, on every rank."""
        positions, local = self._held(numbers)
        shared = np.zeros((len(numbers), *values.shape[1:]), values.dtype)
        shared[positions] = values[local]
        self.comm.Allreduce(MPI.IN_PLACE, shared)
        return shared

    def share_rows(self, rows: Array, numbers: Indices) -> Array:
        """Like `share`, for an array that has `size` rows for each candidate."""
        rest = rows.shape[1:]
        shared = self.share(rows.reshape(len(self.keys), self.size, *rest), numbers)
        return shared.reshape(len(numbers) * self.size, *rest)

    def numbers(self, local: Indices) -> Indices:
        """The numbers of the candidates that all ranks name by local index, sorted by key."""
        own = (self.keys[local], local + self.own.start)
        keys, numbers = map(np.concatenate, zip(*self.comm.allgather(own), strict=True))
        return numbers[np.argsort(keys, kind="stable")]

    def units(self, numbers: Indices) -> Array:
        """A distributed column for each row of some candidates, with a one in that row."""
        block = np.zeros((len(self.keys), self.size, len(numbers), self.size))
        positions, local = self._held(numbers)
        block[local, :, positions] = np.eye(self.size)
        return block.reshape(len(self.keys) * self.size, len(numbers) * self.size)

    def row_keys(self) -> Keys:
        """A key for each row."""
        return scramble(self.keys[:, None] + np.arange(self.size, dtype=np.uint64)).ravel()

    def mixtures(self, most: int, stream: int) -> Array:
        """Columns that stand for all candidates: their units if few, or else random weights."""
        if self.total * self.size <= most:
            return self.units(self.numbers(np.arange(len(self.keys))))
        return white_noise(self.row_keys(), stream, most)

    def blocks(self, rows: Array) -> Array:
        """Reshape this rank's rows to (candidates, components, columns)."""
        return rows.reshape(len(self.keys), self.size, rows.shape[1])
