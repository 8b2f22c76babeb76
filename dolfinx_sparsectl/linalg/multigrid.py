"""Conjugate gradients with a multigrid cycle that takes a block of columns at a time.

A sparse product is bound by memory, and costs half as much for each column of a block. PETSc's CG
and its Gauss–Seidel sweep take one column at a time. So GAMG only builds the levels here, and the
cycle smooths by Jacobi's method, which is a product.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import Array, sum_arrays
from .iterative import column_norms
from .ksp import KrylovSolver
from .scalars import Scalars
from .sparse import SparseMatrix, local_rows

# PETSc multiplies four columns in one pass over a matrix. Wider blocks fall out of the cache.
_WIDTH = 8
# Jacobi's step times the largest eigenvalue. It must stay below 2 though that is underestimated.
_DAMPING = 1.5
_POWER_STEPS = 15
# A problem that suits the cycle takes about 20 steps. PETSc's CG takes over after this many.
_MOST_STEPS = 200


@dataclass(frozen=True)
class _Level:
    """One level's operator, its Jacobi weights as a column, and the map from the next coarser."""

    operator: SparseMatrix
    weights: Array
    prolongation: SparseMatrix


def _level(operator: PETSc.Mat, prolongation: PETSc.Mat) -> _Level:
    comm, rows = operator.comm.tompi4py(), local_rows(operator)
    diagonal = rows.diagonal(operator.owner_range[0]).real if rows.shape[0] else np.empty(0)
    # Terms that cancel in the assembly leave round-off: a quarter of the entries on a cube.
    rows.data[abs(rows.data) < 1e-14 * np.repeat(abs(diagonal), np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    matrix, weights = SparseMatrix(comm, rows, len(diagonal)), 1 / diagonal[:, None]
    vector = np.random.default_rng(comm.rank).normal(size=weights.shape)
    for _ in range(_POWER_STEPS):
        vector = weights * matrix.apply(vector / column_norms(comm, vector))
    weights *= _DAMPING / column_norms(comm, vector)
    transfer = SparseMatrix(comm, local_rows(prolongation), prolongation.local_size[1])
    return _Level(matrix, weights, transfer)


def _solve_coarse(ksp: PETSc.KSP, loads: Scalars) -> Scalars:
    """Column by column, since the level is tiny, and most ranks own none of its rows."""
    solution, (x, b) = np.empty(loads.shape, loads.dtype, "F"), ksp.getOperators()[0].createVecs()
    for source, target in zip(loads.T, solution.T, strict=True):
        b.array_w[:] = source
        ksp.solve(b, x)
        target[:] = x.array_r
    x.destroy()
    b.destroy()
    return solution


class BlockMultigrid:
    """Solves with a real, positive definite matrix, on the levels of a KSP with GAMG.

    Attributes:
        ksp: PETSc's own solver, which takes over for good if the cycle fails.
        steps: The CG steps of the latest block.
    """

    def __init__(self, matrix: SparseMatrix, solver: KrylovSolver) -> None:
        self._fallback, self.ksp, self.steps = solver, solver.ksp, 0
        pc = solver.ksp.getPC()
        self._coarsest, self._failed = pc.getMGCoarseSolve(), False
        self._levels = [
            _level(pc.getMGSmoother(number).getOperators()[0], pc.getMGInterpolation(number))
            for number in range(1, pc.getMGLevels())
        ]
        self._matrix = self._levels[-1].operator if self._levels else matrix

    def solve(self, block: Scalars, transpose: bool, rtol: float = 0.0) -> Scalars:
        """Solve until no column's residual is longer than one. The scale is the tolerance."""
        norms = column_norms(self._matrix.comm, block)
        solution = np.zeros(block.shape, block.dtype, "F")
        # Columns that need equally many steps go together.
        order = np.argsort(-norms)[: np.count_nonzero(~(norms <= 1))]
        for columns in np.array_split(order, round(len(order) / _WIDTH) or 1) if len(order) else ():
            found = None if self._failed else self._iterate(np.asfortranarray(block[:, columns]))
            if found is None:
                self._failed, share = True, float(np.nan_to_num(1 / norms[columns[0]]))
                found = self._fallback.solve(block[:, columns], transpose, share)
            solution[:, columns] = found
        return solution

    def _iterate(self, residual: Scalars) -> Scalars | None:
        """CG on each column, in step. It overwrites `residual`, and gives `None` if it fails."""

        def dots(left: Scalars, right: Scalars) -> Array:
            local = [np.vdot(a, b).real for a, b in zip(left.T, right.T, strict=True)]
            return sum_arrays(self._matrix.comm, local)

        solution, direction = np.zeros_like(residual), np.zeros_like(residual)
        last, active = np.ones(residual.shape[1]), residual.shape[1]
        for self.steps in range(1, _MOST_STEPS + 1):
            r, p = residual[:, :active], direction[:, :active]
            smoothed = self._cycle(r, len(self._levels))
            energy = dots(r, smoothed)
            p *= energy / last[:active]
            p += smoothed
            image = self._matrix.apply(p)
            curvature, last = dots(p, image), energy
            if not np.all((curvature > 0) & (energy > 0)):
                return None
            solution[:, :active] += np.multiply(p, energy / curvature, out=smoothed)
            r -= np.multiply(image, energy / curvature, out=image)
            unfinished = np.flatnonzero(~(dots(r, r) <= 1))
            if not len(unfinished):
                return solution
            active = unfinished[-1] + 1
        return None

    def _cycle(self, loads: Scalars, depth: int) -> Scalars:
        """A symmetric V-cycle from zero, on the `depth` coarsest levels and the coarse solver."""
        if not depth:
            return _solve_coarse(self._coarsest, loads)
        level = self._levels[depth - 1]

        def defect(guess: Scalars) -> Scalars:
            image = level.operator.apply(guess)
            return np.subtract(loads, image, out=image)

        guess = level.weights * loads
        coarse = self._cycle(level.prolongation.apply_transpose(defect(guess)), depth - 1)
        guess += level.prolongation.apply(coarse)
        rest = defect(guess)
        guess += np.multiply(rest, level.weights, out=rest)
        return guess
