"""A factor of a small matrix that every rank holds whole, where very many are needed at once."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..runtime.parallel import Array, Mask, largest
from .sparse import SparseMatrix

# A solve with a factor that is right leaves less than this share of the terms in each row.
_BACKWARD_ERROR = 1e-12


class WholeFactor:
    """SciPy's LU of the `free` rows and columns. It takes no communicator. Collective.

    Attributes:
        is_sound: Whether it solves accurately. If not, it must not be used.
        bytes: Its memory.
    """

    def __init__(self, matrix: SparseMatrix, free: Mask) -> None:
        self._comm = comm = matrix.comm
        self._own = slice(*matrix.mat.owner_range)
        rows, masks = zip(*comm.allgather((matrix.rows().real, free)), strict=True)
        self._free = np.concatenate(masks)
        inner = sp.csc_array(sp.vstack(rows, format="csr")[self._free][:, self._free])
        self.is_sound, self.bytes = False, 0
        try:
            self._factor = splu(
                inner, permc_spec="MMD_AT_PLUS_A" if inner.diagonal().all() else None
            )
        except RuntimeError:
            return
        loads = inner @ np.random.default_rng(0).uniform(1, 2, inner.shape[0])
        found = self._factor.solve(loads)
        errors = ~(abs(inner @ found - loads) <= _BACKWARD_ERROR * (abs(inner) @ abs(found)))
        self.is_sound = not largest(comm, errors)
        self.bytes = 12 * int(self._factor.nnz)

    def _solve(self, block: Array, kind: str) -> Array:
        whole = np.vstack(self._comm.allgather(block)) if self._comm.size > 1 else block
        solution = np.zeros(whole.shape, order="F")
        solution[self._free] = self._factor.solve(whole[self._free], kind)
        return np.asfortranarray(solution[self._own])

    def apply(self, block: Array) -> Array:
        """Solve. The result is zero in the other rows."""
        return self._solve(block, "N")

    def apply_transpose(self, block: Array) -> Array:
        """Solve with the transpose."""
        return self._solve(block, "T")
