"""The PDE's solution operator, with its Dirichlet conditions."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from ..linalg.inverse import Inverse
from ..linalg.sparse import SparseMatrix
from ..linalg.state import Options
from ..runtime import checks
from ..runtime.errors import SingularOperatorError
from ..runtime.parallel import Array, Indices, largest
from ..spaces.assembly import owned_size


def read_bcs(space: fem.FunctionSpace, bcs: Iterable[fem.DirichletBC]) -> tuple[Indices, Array]:
    """The owned rows that the conditions fix, and a column with their values."""
    index_map, size = space.dofmap.index_map, owned_size(space)
    values = np.zeros(size + index_map.num_ghosts * space.dofmap.index_map_bs)
    free = np.ones(len(values), dtype=bool)
    for bc in bcs:
        bc.set(values)
        free[bc.dof_indices()[0]] = False
    checks.finite(space.mesh.comm, "A value in bcs", values)
    return np.flatnonzero(~free[:size]), values[:size, None]


class SolutionOperator:
    """Solves the PDE with zero Dirichlet values. It overwrites the Dirichlet rows of the loads."""

    def __init__(
        self, matrix: SparseMatrix, fixed: Indices, space: fem.FunctionSpace, options: Options
    ) -> None:
        self._fixed = fixed
        free = np.ones(owned_size(space))
        free[fixed] = 0
        pivot = largest(matrix.comm, abs(matrix.diagonal())) or 1.0
        matrix.scale(free, free)
        matrix = matrix.plus_diagonal(pivot * (1 - free), space.dofmap.index_map_bs)
        try:
            self.inverse = Inverse(matrix, options, space.mesh.topology.dim)
        except SingularOperatorError as error:
            raise SingularOperatorError(
                f"The operator a is singular, or too close to it: {error}. A pure Neumann "
                "problem needs a Dirichlet or Robin condition, and a resonance needs damping."
            ) from error

    def apply(self, block: Array) -> Array:
        """Solve the PDE."""
        block[self._fixed] = 0
        return self.inverse.apply(block)

    def apply_transpose(self, block: Array) -> Array:
        """Solve the adjoint PDE."""
        block[self._fixed] = 0
        return self.inverse.apply_transpose(block)
