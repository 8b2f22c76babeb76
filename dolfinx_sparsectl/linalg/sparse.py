"""PETSc matrices that act on blocks of row-distributed NumPy columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..runtime.parallel import Array, largest
from .move import Move
from .petsc_state import lasting_comm
from .scalars import COMPLEX_BUILD, Scalars, for_petsc, from_petsc, looks_real
from .tall import row_pieces


class LinearMap(Protocol):
    """A linear map between blocks of row-distributed columns."""

    def apply(self, block: Scalars) -> Scalars:
        """Multiply by the map."""

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by the transposed map."""


@contextmanager
def dense_view(comm: MPI.Comm, block: Scalars, rows: int) -> Iterator[PETSc.Mat]:
    """A PETSc matrix of `rows` global rows on the memory of a column-major block."""
    size = ((block.shape[0], rows), (PETSc.DECIDE, block.shape[1]))
    view = PETSc.Mat().createDense(size, array=block, comm=comm)
    try:
        yield view
    except PETSc.Error:
        view.incRef()  # PETSc may have left a column checked out, and then cannot destroy it.
        raise
    finally:
        view.destroy()


def local_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """This rank's rows of a PETSc matrix, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, starts), shape=(matrix.local_size[0], matrix.size[1]))


class SparseMatrix:
    """A distributed sparse matrix. A product is complex only if one of its factors is.

    Args:
        comm: The ranks that share the matrix.
        rows: This rank's rows, with global column numbers.
        owned_columns: This rank's share of the rows of a block that the matrix multiplies.
        block_size: Unknowns per node, for algebraic multigrid.
    """

    def __init__(
        self, comm: MPI.Comm, rows: sp.csr_array, owned_columns: int, block_size: int = 1
    ) -> None:
        self.comm = lasting_comm(comm)
        rows = sp.csr_array(rows)
        rows.sort_indices()
        self.is_complex = COMPLEX_BUILD and bool(largest(comm, not looks_real(rows.data)))
        indices = (np.asarray(a, dtype=PETSc.IntType) for a in (rows.indptr, rows.indices))
        self.mat = PETSc.Mat().createAIJ(
            ((rows.shape[0], PETSc.DECIDE), (owned_columns, rows.shape[1])),
            bsize=block_size,
            csr=(*indices, for_petsc(rows.data)),
            comm=self.comm,
        )

    def rows(self) -> sp.csr_array:
        """A copy of this rank's rows, with global column numbers."""
        rows = local_rows(self.mat)
        rows.data = from_petsc(rows.data, self.is_complex)
        return rows

    def moved(self, move: Move) -> "SparseMatrix | None":
        """The same matrix on a group of ranks, for the members of that group."""
        rows, owned = move(self.rows()), np.diff(self.mat.getOwnershipRangesColumn())
        if not move.is_member:
            return None
        columns = int(owned[move.groups.sources].sum())
        return SparseMatrix(move.groups.own, rows, columns, self.mat.block_size)

    def destroy(self) -> None:
        """Free the memory now, which in parallel would wait for `collect_garbage`. Collective."""
        if "transposed" in self.__dict__:
            self.__dict__.pop("transposed").destroy()
        self.mat.destroy()

    def magnitudes(self) -> "SparseMatrix":
        """The matrix of the absolute values."""
        return SparseMatrix(self.comm, abs(self.rows()), self.mat.local_size[1])

    def scale(self, left: Array, right: Array | float = 1.0) -> None:
        """Multiply the rows by `left` and the columns by `right`, in place."""
        columns, rows = self.mat.createVecs()
        rows.array[:], columns.array[:] = left, right
        self.mat.diagonalScale(rows, columns)
        rows.destroy()
        columns.destroy()
        self.__dict__.pop("transposed", None)

    def diagonal(self) -> Scalars:
        """This rank's part of the diagonal of a square matrix."""
        vector = self.mat.getDiagonal()
        diagonal = from_petsc(vector.array_r.copy(), self.is_complex)
        vector.destroy()
        return diagonal

    def plus_diagonal(self, diagonal: Array, block_size: int = 1) -> "SparseMatrix":
        """The sum of this square matrix and a diagonal one, without stored zeros."""
        rows = self.rows()
        index = np.arange(len(diagonal))
        position = (index, index + self.mat.owner_range[0])
        rows = rows + sp.csr_array((diagonal, position), shape=rows.shape)
        return SparseMatrix(self.comm, rows, len(diagonal), block_size)

    @cached_property
    def transposed(self) -> PETSc.Mat:
        """The transpose, stored because PETSc multiplies a block three times faster that way."""
        return self.mat.transpose(PETSc.Mat())

    def apply(self, block: Scalars) -> Scalars:
        """Multiply by the matrix."""
        return self._multiply(block, transpose=False)

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by its transpose, without conjugation."""
        return self._multiply(block, transpose=True)

    def _multiply(self, block: Scalars, transpose: bool) -> Scalars:
        mat = self.mat
        product = np.empty((mat.local_size[transpose], block.shape[1]), PETSc.ScalarType, "F")
        ranges = mat.getOwnershipRanges() if transpose else mat.getOwnershipRangesColumn()
        # The block product of PETSc 3.25 crashes on a rank that owns no row of the block.
        if block.shape[1] <= 1 or not np.diff(ranges).all():
            x, y = mat.createVecs()[:: -1 if transpose else 1]
            for source, target in zip(block.T, product.T, strict=True):
                x.array_w[:] = source
                (mat.multTranspose if transpose else mat.mult)(x, y)
                target[:] = y.array_r
            x.destroy()
            y.destroy()
        else:
            matrix = self.transposed if transpose else mat
            with (
                dense_view(self.comm, for_petsc(block), matrix.size[1]) as factor,
                dense_view(self.comm, product, matrix.size[0]) as result,
            ):
                matrix.matMult(factor, result=result)
        return from_petsc(product, self.is_complex or np.iscomplexobj(block))


@dataclass(frozen=True)
class ScaledSymmetric:
    """A symmetric `matrix` with its columns times a `scale`, without a copy or a transpose."""

    matrix: SparseMatrix
    scale: Array

    @property
    def is_complex(self) -> bool:
        """Whether the matrix is."""
        return self.matrix.is_complex

    def apply(self, block: Scalars) -> Scalars:
        """Multiply by the scaled matrix."""
        scaled = np.empty(block.shape, np.result_type(block, self.scale), "F")
        for piece in row_pieces(len(block)):
            np.multiply(block[piece].T, self.scale[piece], out=scaled[piece].T)
        return self.matrix.apply(scaled)

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by its transpose, without conjugation."""
        product = self.matrix.apply(block)
        product *= self.scale[:, None]
        return product


class ThinMatrix:
    """A few row-distributed columns, dense or sparse, whose coefficients all live on rank 0."""

    def __init__(self, comm: MPI.Comm, columns: sp.sparray | Scalars) -> None:
        self._comm, self._columns = comm, columns

    def moved(self, move: Move) -> "ThinMatrix":
        """The same matrix on a group of ranks."""
        return ThinMatrix(*move((self._comm, self._columns)))

    def apply(self, block: Scalars) -> Scalars:
        """Multiply by the matrix."""
        return np.asfortranarray(self._columns @ self._comm.bcast(block))

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by its transpose, without conjugation."""
        product = np.ascontiguousarray(self._columns.T @ block)
        self._comm.Allreduce(MPI.IN_PLACE, product)
        return product[: 0 if self._comm.rank else None]


class Product:
    """The linear map `left · right`."""

    def __init__(self, left: LinearMap, right: LinearMap) -> None:
        self._left, self._right = left, right

    def moved(self, move: Move) -> "Product":
        """The same product on a group of ranks."""
        return Product(*move((self._left, self._right)))

    def apply(self, block: Scalars) -> Scalars:
        """Multiply by the product."""
        return self._left.apply(self._right.apply(block))

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by its transpose."""
        return self._right.apply_transpose(self._left.apply_transpose(block))


class Transposed:
    """The transpose of a linear map."""

    def __init__(self, linear: LinearMap) -> None:
        self.apply, self.apply_transpose = linear.apply_transpose, linear.apply
