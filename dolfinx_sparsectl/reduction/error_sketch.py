"""The leading directions of the errors of a sweep, without the memory for all of them."""

from mpi4py import MPI

import numpy as np

from ..linalg.tall import combine, eigenpairs, inner, row_dots
from ..runtime.parallel import Array, total

# An error below this share of its sweep's states is round-off.
_ROUND_OFF = 1e-13


class ErrorSketch:
    """The `most` leading directions of a stream of columns. The methods are collective.

    Args:
        comm: The ranks that share the rows.
        scale: A column with a factor for each row.
        most: How many directions to keep.

    Attributes:
        columns: Scaled columns, whose leading directions are about those of the stream.
    """

    def __init__(self, comm: MPI.Comm, scale: Array, most: int) -> None:
        self._comm = comm
        self._scale = scale
        self._most = most
        self._square = 0.0
        self.columns = np.empty((len(scale), 0), order="F")

    def add(self, exact: Array, error: Array) -> None:
        """Take in the errors of some states."""
        self._square += float(self._scale[:, 0] ** 2 @ row_dots(exact, exact))
        known = self.columns.shape[1]
        columns = np.empty((len(error), known + error.shape[1]), order="F")
        columns[:, :known] = self.columns
        np.multiply(self._scale, error, out=columns[:, known:])
        self.columns = columns
        if columns.shape[1] > 2 * self._most:
            self.columns = self.leading(0.0)

    def leading(self, left: float) -> Array:
        """Orthogonal columns that hold all but this share of the square."""
        squares, axes = eigenpairs(self._comm, inner(self._comm, self.columns, self.columns))
        floor = max(left * squares.sum(), _ROUND_OFF**2 * total(self._comm, self._square))
        count = np.count_nonzero(np.cumsum(squares[::-1]) > floor)
        return combine(self.columns, axes[:, : min(count, self._most)])
