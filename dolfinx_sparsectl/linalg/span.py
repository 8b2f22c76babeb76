"""Columns that grow in place, and vectors by their coordinates in a basis that grows."""

from mpi4py import MPI

import numpy as np

from ..runtime.errors import SolverError
from ..runtime.parallel import Array
from .tall import combine, inner, less_product, orthonormalise


class Columns:
    """A column-major array that gains columns without copying those that it has.

    Args:
        rows: This rank's rows.
        room: The columns to expect. More are copied to an array of twice the size.

    Attributes:
        array: The columns so far. Later ones do not change them.
    """

    def __init__(self, rows: int, room: int = 0) -> None:
        self._room = np.empty((rows, room), order="F")
        self.array = self._room[:, :0]

    def append(self, block: Array) -> None:
        """Add the columns of `block`."""
        rows, start = self.array.shape
        end = start + block.shape[1]
        if end > self._room.shape[1]:
            self._room = np.empty((rows, 2 * end), order="F")
            self._room[:, :start] = self.array
        self._room[:, start:end] = block
        self.array = self._room[:, :end]


class Span:
    """An orthonormal basis of all the tall blocks that it has seen. The methods are collective.

    Coordinates have the lengths and angles of their vectors, so an iteration can run on them in
    place of tall arrays. They are distributed by rows too, with all rows on rank 0.

    Args:
        comm: The ranks that share the rows.
        rows: This rank's rows of a vector.
        dimension: The number of coordinates. Those that the basis has not reached are zero.
        room: The size of the basis to expect.

    Attributes:
        rows: This rank's rows of a block of coordinates.
    """

    def __init__(self, comm: MPI.Comm, rows: int, dimension: int, room: int = 0) -> None:
        self._comm = comm
        self._dimension = dimension
        self._basis = Columns(rows, room)
        self.rows = 0 if comm.rank else dimension

    def coordinates(self, block: Array) -> Array:
        """Those of `block`, after the basis has grown to hold it."""
        comm, basis = self._comm, self._basis
        small = inner(comm, basis.array, block)
        # One round resolves seven digits of each column, so two reach its round-off.
        for _ in range(2):
            new = orthonormalise(comm, less_product(block, basis.array, small), basis.array)
            basis.append(new)
            small = np.vstack([small, inner(comm, new, block)])
            if new.shape[1] in (0, block.shape[1]):
                break
        if len(small) > self._dimension:
            raise SolverError(f"An iteration needs more than {self._dimension} directions.")
        return np.pad(small, ((0, self._dimension - len(small)), (0, 0)))[: self.rows]

    def vectors(self, coordinates: Array) -> Array:
        """The tall block with these coordinates."""
        basis = self._basis.array
        used, unused = np.split(coordinates, [basis.shape[1]])
        strays = np.linalg.norm(unused) > 1e-6 * np.linalg.norm(used)
        used, strays = self._comm.bcast((used, strays))
        if strays:
            raise SolverError("An iteration has left the span of its own vectors.")
        return combine(basis, used)
