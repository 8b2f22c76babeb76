"""A sequential factorisation that takes no communicator, for problems with very many scenarios."""

import numpy as np
from scipy.sparse.linalg import splu

from ..runtime.errors import SingularOperatorError
from ..runtime.parallel import Array
from .scalars import for_petsc
from .sparse import SparseMatrix


class SuperLU:
    """SciPy's sparse LU of a matrix that one rank holds whole."""

    def __init__(self, matrix: SparseMatrix) -> None:
        rows = matrix.rows()
        rows.data = for_petsc(rows.data)
        try:
            self._factor = splu(rows.tocsc())
        except RuntimeError as error:
            raise SingularOperatorError("its factorisation met a zero pivot") from error

    def solve(self, block: Array, transpose: bool, rtol: float = 0.0) -> Array:
        """Solve for all columns at once."""
        return np.asfortranarray(self._factor.solve(block, "T" if transpose else "N"))
