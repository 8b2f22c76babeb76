"""PETSc matrices that act on blocks of row-distributed NumPy columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..runtime.parallel import Array
from .state import lasting_comm


class LinearMap(Protocol):
    """A linear map between blocks of row-distributed columns."""

    def apply(self, block: Array) -> Array:
        """Multiply by the map."""

    def apply_transpose(self, block: Array) -> Array:
        """Multiply by its transpose."""


@contextmanager
def dense_view(comm: MPI.Comm, block: Array, rows: int) -> Iterator[PETSc.Mat]:
    """A PETSc matrix of `rows` global rows on the memory of a column-major block."""
    size = ((block.shape[0], rows), (PETSc.DECIDE, block.shape[1]))
    view = PETSc.Mat().createDense(size, array=block, comm=comm)
    try:
        yield view
    finally:
        view.destroy()


def local_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of a PETSc matrix, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(matrix.local_size[0], matrix.size[1]))


class SparseMatrix:
    """A distributed sparse matrix.

    Args:
        comm: The ranks that share it.
        rows: This rank's rows, with global column numbers.
        owned_columns: This rank's share of the vectors that it multiplies.
        block_size: Unknowns per node, for algebraic multigrid.
    """

    def __init__(
        self, comm: MPI.Comm, rows: sp.csr_array, owned_columns: int, block_size: int = 1
    ) -> None:
        self.comm = lasting_comm(comm)
        rows = sp.csr_array(rows)
        rows.sort_indices()
        indices = (np.asarray(a, dtype=PETSc.IntType) for a in (rows.indptr, rows.indices))
        self.mat = PETSc.Mat().createAIJ(
            ((rows.shape[0], PETSc.DECIDE), (owned_columns, rows.shape[1])),
            bsize=block_size,
            csr=(*indices, rows.data),
            comm=self.comm,
        )

    def scale(self, left: Array, right: Array) -> None:
        """Multiply the rows by `left` and the columns by `right`, in place."""
        columns, rows = self.mat.createVecs()
        rows.array[:], columns.array[:] = left, right
        self.mat.diagonalScale(rows, columns)
        rows.destroy()
        columns.destroy()
        self.__dict__.pop("transposed", None)

    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        return local_rows(self.mat).diagonal(self.mat.owner_range[0])

    def plus_diagonal(self, diagonal: Array, block_size: int = 1) -> "SparseMatrix":
        """The sum of this square matrix and a diagonal one, without stored zeros."""
        rows = local_rows(self.mat)
        index = np.arange(len(diagonal))
        position = (index, index + self.mat.owner_range[0])
        rows = rows + sp.csr_array((diagonal, position), shape=rows.shape)
        return SparseMatrix(self.comm, rows, len(diagonal), block_size)

    @cached_property
    def transposed(self) -> PETSc.Mat:
        """The transpose, stored because PETSc multiplies by it three times faster that way."""
        return self.mat.transpose(PETSc.Mat())

    def apply(self, block: Array) -> Array:
        """Multiply by the matrix."""
        return self._multiply(self.mat, block)

    def apply_transpose(self, block: Array) -> Array:
        """Multiply by its transpose."""
        return self._multiply(self.transposed, block)

    def _multiply(self, matrix: PETSc.Mat, block: Array) -> Array:
        product = np.empty((matrix.local_size[0], block.shape[1]), order="F")
        if not np.diff(matrix.getOwnershipRangesColumn()).all():
            # The block product of PETSc 3.25 crashes on a rank that owns no row of the block.
            x, y = matrix.createVecs()
            for source, target in zip(block.T, product.T, strict=True):
                x.array_w[:] = source
                matrix.mult(x, y)
                target[:] = y.array_r
            x.destroy()
            y.destroy()
        elif block.shape[1]:
            with (
                dense_view(self.comm, np.asfortranarray(block), matrix.size[1]) as factor,
                dense_view(self.comm, product, matrix.size[0]) as result,
            ):
                matrix.matMult(factor, result=result)
        return product


def thin_matrix(comm: MPI.Comm, columns: sp.sparray | Array) -> SparseMatrix:
    """A matrix of a few row-distributed columns, whose coefficients all live on rank 0."""
    return SparseMatrix(comm, sp.csr_array(columns), columns.shape[1] if comm.rank == 0 else 0)
