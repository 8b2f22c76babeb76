"""Sending any number of arrays between ranks in one collective, without packed copies."""

from collections.abc import Sequence

from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype

import numpy as np

from .rows import Rows


def _datatype(arrays: Sequence[Rows]) -> MPI.Datatype:
    """The entries of some arrays by their absolute addresses, so no count exceeds 32 bits."""
    types = []
    for array in arrays:
        lines, item = np.atleast_2d(array), from_numpy_dtype(array.dtype)
        types.append(item.Create_hvector(len(lines), lines.shape[1], lines.strides[0]))
        item.Free()
    addresses = [array.ctypes.data for array in arrays]
    whole = MPI.Datatype.Create_struct([1] * len(types), addresses, types).Commit()
    for datatype in types:
        datatype.Free()
    return whole


def exchange(
    comm: MPI.Comm, sent: Sequence[Sequence[Rows]], received: Sequence[Sequence[Rows]]
) -> None:
    """Send the arrays `sent[r]` to each rank r, and fill `received[r]` with those from it.

    Each array has one or two axes, and is contiguous along its last. A pair of ranks exchanges at
    most one message each way.
    """
    buffers, made = [], []
    for side in (sent, received):
        filled = [[array for array in arrays if array.size] for arrays in side]
        types = [_datatype(arrays) if arrays else MPI.BYTE for arrays in filled]
        counts = [int(bool(arrays)) for arrays in filled]
        made += [datatype for datatype, count in zip(types, counts, strict=True) if count]
        buffers.append([MPI.BOTTOM, counts, [0] * comm.size, types])
    try:
        comm.Alltoallw(buffers[0], buffers[1])
    finally:
        for datatype in made:
            datatype.Free()
