"""Moving rows of arrays between rank 0 and the others, past MPI's limit of 2 GiB a message."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..runtime.parallel import Indices, collective, offset

Rows = npt.NDArray[Any]


@contextmanager
def _row_type(array: Rows) -> Iterator[MPI.Datatype]:
    row = MPI.BYTE.Create_contiguous(math.prod(array.shape[1:]) * array.itemsize).Commit()
    try:
        yield row
    finally:
        row.Free()


def gather_rows(comm: MPI.Comm, local: Rows) -> Rows:
    """The rows of all ranks on rank 0, in their order, and no rows elsewhere."""
    local, counts = np.ascontiguousarray(local), comm.gather(len(local))
    with collective(comm):
        whole = np.empty((sum(counts or ()), *local.shape[1:]), dtype=local.dtype)
    if all(local.shape[1:]):
        with _row_type(local) as row:
            comm.Gatherv([local, len(local), row], counts and [whole, counts, row])
    return whole


def gathered_positions(comm: MPI.Comm, count: int) -> Indices:
    """Where `gather_rows` puts this rank's `count` rows."""
    return offset(comm, count) + np.arange(count)


def fetch_rows(comm: MPI.Comm, whole: Rows | None, wanted: Indices) -> Rows:
    """The `wanted` rows of an array that rank 0 holds."""
    requests, counts = gather_rows(comm, wanted.astype(np.int64)), comm.gather(len(wanted))
    shape, dtype = comm.bcast(None if whole is None else (whole.shape[1:], whole.dtype))
    with collective(comm):
        replies = None if whole is None or comm.rank else np.ascontiguousarray(whole[requests])
        local = np.empty((len(wanted), *shape), dtype=dtype)
    if all(shape):
        with _row_type(local) as row:
            comm.Scatterv(counts and [replies, counts, row], [local, len(local), row])
    return local
