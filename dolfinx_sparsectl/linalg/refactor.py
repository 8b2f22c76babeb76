"""Factors of matrices that change their values again and again, one on each group of ranks."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..runtime.errors import SingularOperatorError
from ..runtime.parallel import Array, Indices, largest
from .budget import is_direct
from .ksp import KrylovSolver
from .petsc_state import Options
from .rank_groups import Groups
from .scalars import for_petsc, from_petsc
from .sparse import SparseMatrix

# An iterative solver only has to make each correction contract well.
_INNER_RESIDUAL = 1e-8


class Refactors:
    """A solver on each group of ranks, which keeps its symbolic factorisation if it can.

    Matrices and blocks are given on all ranks, by the number of their group. The methods are
    collective. Nothing here checks a solution, so callers correct by true residuals.

    Args:
        groups: The groups.
        options: The KSP's options.
        dimension: The mesh's dimension, which decides the ordering.
        fields: The field of each of this rank's rows, for `fieldsplit`.
    """

    def __init__(self, groups: Groups, options: Options, dimension: int, fields: Indices) -> None:
        self.groups = groups
        self._options = options
        self._rows = len(fields)
        self._defaults = _defaults(options, dimension)
        with options.active() as database:
            splits = database.getString("pc_type", "lu") == "fieldsplit"
        everywhere = range(groups.count)
        held = groups.gather([fields] * groups.count, everywhere)[groups.index]
        self._fields = held if splits else None
        self._matrix: SparseMatrix | None = None
        self._solver: KrylovSolver | None = None
        self._pattern: tuple[Indices, Indices] = (np.empty(0, int), np.empty(0, int))

    def renew(self, matrices: Mapping[int, sp.csr_array]) -> set[int]:
        """Factorise some groups' matrices, and return the groups that met a zero pivot."""
        groups = self.groups
        parts = [(np.diff(own.indptr), own.indices, own.data) for own in matrices.values()]
        homes = [home for home in matrices for _ in range(3)]
        held = list(groups.gather([array for part in parts for array in part], homes).values())
        size = next(iter(matrices.values())).shape[1]
        is_singular = groups.run(lambda: bool(held) and not self._factorise(size, *held))
        return {home for home, flag in enumerate(groups.share({groups.index: is_singular})) if flag}

    def solve(self, blocks: Mapping[int, Array], transpose: bool = False) -> dict[int, Array]:
        """Solve with the matrices of some groups at once."""
        groups, homes = self.groups, list(blocks)
        held = groups.gather(list(blocks.values()), homes)
        solved = groups.run(lambda: {key: self._solve(own, transpose) for key, own in held.items()})
        spread = groups.scatter(solved, homes, [self._rows] * len(homes))
        return dict(zip(homes, spread, strict=True))

    def _solve(self, block: Array, transpose: bool) -> Array:
        assert self._solver is not None
        with self._options.active(self._defaults) if self._fields is not None else nullcontext():
            return from_petsc(self._solver.solve(for_petsc(block), transpose), is_complex=False)

    def _factorise(self, size: int, lengths: Indices, columns: Indices, values: Array) -> bool:
        starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
        pattern = (starts, columns.astype(PETSc.IntType))
        differs = largest(self.groups.own, not all(map(np.array_equal, pattern, self._pattern)))
        if self._solver is not None and self._matrix is not None and not differs:
            self._matrix.mat.setValuesCSR(*pattern, for_petsc(values))
            self._matrix.mat.assemble()
            if self._solver.refactorise():
                return True
        self._release()
        rows = sp.csr_array((values, columns, starts), shape=(len(lengths), size))
        self._matrix = SparseMatrix(self.groups.own, rows, len(lengths))
        self._pattern = pattern
        try:
            self._solver = KrylovSolver(
                self._matrix, False, self._options, self._defaults, self._fields
            )
        except SingularOperatorError:
            return False
        return True

    def _release(self) -> None:
        """Destroy now what would otherwise wait for all ranks, and hold communicators till then."""
        if self._solver is not None:
            self._solver.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
        self._solver = self._matrix = None


def _defaults(options: Options, dimension: int) -> dict[str, Any]:
    if not is_direct(options):
        return {
            "ksp_type": "fgmres",
            "ksp_rtol": _INNER_RESIDUAL,
            "ksp_atol": 0,
            "ksp_max_it": 2000,
        }
    return {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 7 if dimension == 3 else 2,
        # A permutation and a scaling from the first values would not suit the later ones.
        "mat_mumps_icntl_6": 0,
    }
