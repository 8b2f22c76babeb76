"""Solving with a whole factor on every rank and a share of the columns each."""

import math
from collections.abc import Callable
from itertools import pairwise
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ..runtime.memory import node_memory
from ..runtime.parallel import Array, collective, total
from .scalars import COMPLEX_BUILD
from .sparse import SparseMatrix

# A block seldom has more columns than this, so further ranks would only wait.
_MOST_RANKS = 16
_SCALAR = MPI.C_DOUBLE_COMPLEX if COMPLEX_BUILD else MPI.DOUBLE
# For each matrix with a replicated factor, the bytes that the copies take on this node.
_claims: WeakKeyDictionary[SparseMatrix, float] = WeakKeyDictionary()


def ranks_on_node(comm: MPI.Comm) -> int:
    """How many ranks of `comm` share this rank's memory."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size


def bytes_of_copies(matrix: SparseMatrix, dimension: int, symmetric: bool) -> float:
    """What a factor for each rank takes on this node, with the fill of nested dissection."""
    comm, size = matrix.comm, matrix.mat.size[0]
    entries = total(comm, matrix.mat.getInfo(matrix.mat.InfoType.LOCAL)["nz_used"])
    fill = 0.7 * size ** (1 / 3) if dimension == 3 else 0.5 * math.log2(size + 1)
    return (12 if symmetric else 24) * entries * fill * (1 + COMPLEX_BUILD) * ranks_on_node(comm)


def replication_pays(comm: MPI.Comm, needed: float) -> bool:
    """Whether there are few ranks, and all replicated factors fit in a quarter of the memory."""
    fits = needed + sum(_claims.values()) <= node_memory() / 4
    return comm.size <= _MOST_RANKS and comm.allreduce(fits, op=MPI.LAND)


def replicate(matrix: SparseMatrix, needed: float) -> SparseMatrix:
    """A sequential copy of a square matrix on every rank, whose factors take `needed` bytes."""
    _claims[matrix] = needed
    whole = sp.vstack(matrix.comm.allgather(matrix.rows()), format="csr")
    return SparseMatrix(MPI.COMM_SELF, whole, whole.shape[1], matrix.mat.block_size)


def _submatrix(rows: int, columns: int, offset: int, stride: int) -> MPI.Datatype:
    """A part of a column-major array, so that MPI moves it without a packed copy."""
    strided = _SCALAR.Create_vector(columns, rows, stride)
    shifted = strided.Create_hindexed([1], [_SCALAR.size * offset]).Commit()
    strided.Free()
    return shifted


def on_whole_columns(matrix: SparseMatrix, task: Callable[[Array], Array], block: Array) -> Array:
    """Give each rank some whole columns of `block`, apply `task`, and distribute by rows again."""
    comm, rows, size = matrix.comm, block.shape[0], matrix.mat.size[0]
    starts = matrix.mat.getOwnershipRanges().tolist()
    firsts = [rank * block.shape[1] // comm.size for rank in range(comm.size + 1)]
    width = firsts[comm.rank + 1] - firsts[comm.rank]
    by_rows = [_submatrix(rows, end - first, first * rows, rows) for first, end in pairwise(firsts)]
    by_columns = [_submatrix(end - start, width, start, size) for start, end in pairwise(starts)]
    try:
        columns = np.empty((size, width), block.dtype, order="F")
        comm.Alltoallw([np.asfortranarray(block), by_rows], [columns, by_columns])
        with collective(comm):
            columns = task(columns)
        result = np.empty(block.shape, block.dtype, order="F")
        comm.Alltoallw([np.asfortranarray(columns), by_columns], [result, by_rows])
        return result
    finally:
        for datatype in (*by_rows, *by_columns):
            datatype.Free()
