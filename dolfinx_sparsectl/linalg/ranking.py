"""Taking the largest entries of a distributed array, with neither a sort nor a gather."""

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, Mask, largest, sum_arrays
from .noise import Keys


def leading(comm: MPI.Comm, values: Array, keys: Keys, sizes: Array, budget: float) -> Mask:
    """Take entries by falling value, up to the first whose size no longer fits the budget.

    The level is found by bisection, a byte at a time. Values are not negative. Those that agree
    to single precision go by their keys, so that round-off and the partition have no say.
    """
    rounded = (abs(values) / (largest(comm, values) or 1.0)).astype(np.float32)
    ranks = rounded.view(np.uint32).astype(np.uint64) << np.uint64(32) | keys >> np.uint64(32)
    taken, undecided = np.zeros(len(values), dtype=bool), np.arange(len(values))
    for shift in range(56, -1, -8):
        places = 255 - (ranks[undecided] >> np.uint64(shift) & np.uint64(255)).astype(np.intp)
        spent = np.cumsum(sum_arrays(comm, np.bincount(places, sizes[undecided], minlength=256)))
        fitting = int(np.searchsorted(spent, budget, side="right"))
        taken[undecided[places < fitting]] = True
        if fitting == 256:
            break
        budget -= spent[fitting - 1] if fitting else 0.0
        undecided = undecided[places == fitting]
    return taken
