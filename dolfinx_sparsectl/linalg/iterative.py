"""What makes iterative solves cheap: good starts, no needless digits, and a tuned multigrid."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import Array, largest, sum_arrays
from .petsc_state import Options
from .scalars import Scalars
from .sparse import SparseMatrix

# What the certificate needs of a solve, as a relative residual.
RESIDUAL = 1e-10
_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
_wanted: ContextVar[float] = ContextVar("wanted", default=RESIDUAL)


@contextmanager
def loose_solves(residual: float) -> Iterator[None]:
    """Let iterative solvers stop at this relative residual, for work that no result rests on."""
    token = _wanted.set(residual)
    try:
        yield
    finally:
        _wanted.reset(token)


def wanted_residual() -> float:
    """The relative residual that a solve must reach here."""
    return _wanted.get()


def column_norms(comm: MPI.Comm, block: Scalars) -> Array:
    """The length of each distributed column."""
    return np.sqrt(sum_arrays(comm, np.linalg.norm(block, axis=0) ** 2))


class RecentSolutions:
    """The last two blocks, which are the state and the adjoint of the pass before."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._blocks: deque[Scalars] = deque(maxlen=2)

    def keep(self, solution: Scalars) -> None:
        """Remember a copy."""
        self._blocks.append(solution.copy(order="F"))

    def start(self, loads: Scalars, multiply: Callable[[Scalars], Scalars]) -> Scalars:
        """For each column, the one of zero and the recent ones that leaves the least residual."""
        best, least = np.zeros_like(loads, order="F"), column_norms(self._comm, loads)
        for block in self._blocks:
            if block.shape[1] == loads.shape[1] and block.dtype == loads.dtype:
                norms = column_norms(self._comm, loads - multiply(block))
                best[:, norms < least] = block[:, norms < least]
                least = np.minimum(least, norms)
        return best


def multigrid_defaults(matrix: SparseMatrix, row_norms: Array, options: Options) -> dict[str, Any]:
    """For a nearly diagonally dominant, symmetric matrix, one Gauss–Seidel sweep smooths best."""
    with options.active() as database:
        chosen = any(map(database.hasName, _SMOOTHER))
    if chosen or largest(matrix.comm, row_norms[:, 0] > 3 * matrix.diagonal().real):
        return {}
    return _SMOOTHER | {"mg_levels_ksp_max_it": 1, "pc_gamg_threshold": 0.01}


def steers_the_cycle(options: Options) -> bool:
    """Whether the user has set an option of the Krylov method or of multigrid's cycle."""
    with options.active() as database:
        return any(name.startswith(("ksp_", "mg_", "pc_mg_")) for name in database.getAll())


def add_rigid_motions(matrices: list[PETSc.Mat], points: Array) -> None:
    """Tell multigrid that translations and rotations of the nodes cost little energy."""
    coordinates = matrices[0].createVecRight()
    coordinates.array_w[:] = points.ravel()
    motions = PETSc.NullSpace().createRigidBody(coordinates)
    for matrix in matrices:
        matrix.setNearNullSpace(motions)
    motions.destroy()
    coordinates.destroy()
