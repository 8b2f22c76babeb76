"""Setting up a KSP and solving blocks with it, with every silent failure turned into an error."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.errors import SingularOperatorError, SolverError
from ..runtime.parallel import Array, Indices, largest
from .petsc_state import Options, reason_name
from .sparse import SparseMatrix, dense_view

_MUMPS_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_MUMPS_SINGULAR = (-6, -10)
_MUMPS_MEMORY = (-5, -7, -13, -19)


@contextmanager
def petsc_errors(failure: str) -> Iterator[None]:
    """Turn an error of PETSc into a `SolverError` that starts with `failure`."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:  # slepc4py can mangle the one into the other.
        cause = error.__cause__ or error
        # PETSc lists its call stack first.
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(cause).splitlines()]
        reason = " ".join(line for line in lines if not re.search(r"\(\) at .*:\d+$", line))
        raise SolverError(f"{failure}: {reason}") from error


def configure(ksp: PETSc.KSP) -> None:
    """Read the options, but leave it to `check_converged` to raise.

    An error inside `KSPSolve` changes for good when that rank raises again, and the others not.
    """
    ksp.setFromOptions()
    ksp.setErrorIfNotConverged(False)


class KrylovSolver:
    """A KSP for blocks, and for their transposes. It may be a plain factorisation.

    Args:
        matrix: The square matrix to solve with.
        symmetric: Whether the matrix equals its transpose.
        options: The user's PETSc options for the KSP.
        defaults: The options that the user may override.
        fields: The split of each row, for `fieldsplit`.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        symmetric: bool,
        options: Options,
        defaults: Mapping[str, Any],
        fields: Indices | None,
    ) -> None:
        self._comm = matrix.comm
        matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self.ksp = self._adjoint = _set_up(matrix.mat, options, defaults, fields)
        if not symmetric and not _is_plain_mumps(self.ksp):
            # Few preconditioners can be applied transposed.
            self._adjoint = _set_up(matrix.transposed, options, defaults, fields)
        self._rtol = self.ksp.getTolerances()[0]

    def solve(self, block: Array, transpose: bool, rtol: float = 0.0) -> Array:
        """Solve for all columns at once, to the looser of `rtol` and that of the options."""
        ksp = self._adjoint if transpose else self.ksp
        ksp.setTolerances(rtol=max(rtol, self._rtol))
        solution = (_solve_transposed if transpose and ksp is self.ksp else _solve)(ksp, block)
        check_converged(ksp, self._comm)
        return solution

    def refactorise(self) -> bool:
        """Take up new values of the matrix. If that fails, a new solver is needed."""
        if self._adjoint is not self.ksp:
            return False
        with petsc_errors(f"PETSc could not set up the solver '{self.ksp.getOptionsPrefix()}'"):
            self.ksp.setUp()
            self.ksp.getPC().setUp()
        return not largest(self._comm, abs(self.ksp.getPC().getFailedReason()))

    def destroy(self) -> None:
        """Free the factor and its communicators now. Collective."""
        self.ksp.destroy()
        self._adjoint.destroy()


def _set_up(
    matrix: PETSc.Mat, options: Options, defaults: Mapping[str, Any], fields: Indices | None = None
) -> PETSc.KSP:
    """Factorise or precondition `matrix`, giving MUMPS more workspace as long as it asks."""
    forced: dict[str, int] = {}
    for extra_percent in (100, 400, 2000, 10000):
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(matrix)
        with (
            options.active(defaults, forced),
            petsc_errors(f"PETSc could not set up the solver '{options.prefix}'"),
        ):
            configure(ksp)
            if fields is not None:
                _split(ksp, fields)
            ksp.setUp()
            ksp.getPC().setUpOnBlocks()
        pc = ksp.getPC()
        failure = matrix.comm.tompi4py().allreduce(abs(pc.getFailedReason()), op=MPI.MAX)
        if not failure:
            return ksp
        code = pc.getFactorMatrix().getMumpsInfog(1) if pc.getFactorSolverType() == "mumps" else 0
        ksp.destroy()
        if code not in _MUMPS_WORKSPACE:
            break
        forced = {"mat_mumps_icntl_14": extra_percent}
    raise _factorisation_error(failure, code)


def negative_pivots(matrix: SparseMatrix) -> int:
    """The negative pivots of a real symmetric matrix, by MUMPS's LDLᵀ factorisation. Collective."""
    matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    settings = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    # ScaLAPACK would factorise the last block, and does not report its pivots.
    settings["mat_mumps_icntl_13"] = "1"
    ksp = _set_up(matrix.mat, Options().child("inertia_"), settings)
    try:
        return int(ksp.getPC().getFactorMatrix().getMumpsInfog(12))
    finally:
        ksp.destroy()


def analyse(matrix: SparseMatrix, symmetric: bool, options: Options) -> tuple[float, float]:
    """The bytes of a MUMPS factor and of the peak of its making, over all ranks, by analysis alone.

    PETSc has no call for the analysis. But a limit of 1 MB stops MUMPS straight after it.
    """
    matrix.mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(matrix.mat)
    defaults = {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_solver_type": "mumps"}
    try:
        with (
            options.active(defaults, {"mat_mumps_icntl_23": 1}),
            petsc_errors(f"PETSc could not set up the solver '{options.prefix}'"),
        ):
            pc.setFromOptions()
            pc.setUp()
        factor = pc.getFactorMatrix()
        entries, megabytes = factor.getMumpsInfog(3), factor.getMumpsInfog(17)
        # MUMPS adds this percentage as a reserve, which it seldom touches.
        peak = 1e6 * megabytes / (1 + factor.getMumpsIcntl(14) / 100)
    finally:
        pc.destroy()
    # A negative count is in millions.
    return np.dtype(PETSc.ScalarType).itemsize * max(entries, -1e6 * entries), peak


def _split(ksp: PETSc.KSP, fields: Indices) -> None:
    """Name the splits 0, 1, …. With a single field, PETSc splits by component."""
    count = int(largest(ksp.comm.tompi4py(), fields)) + 1
    first = ksp.getOperators()[0].getOwnershipRange()[0]
    for field in range(count if count > 1 else 0):
        rows = (first + np.flatnonzero(fields == field)).astype(PETSc.IntType)
        split = PETSc.IS().createGeneral(rows, comm=ksp.comm)
        ksp.getPC().setFieldSplitIS((str(field), split))
        split.destroy()


def _factorisation_error(failure: int, mumps_code: int) -> Exception:
    reasons = PETSc.PC.FailedReason
    pivots = (reasons.FACTOR_STRUCT_ZEROPIVOT, reasons.FACTOR_NUMERIC_ZEROPIVOT)
    if mumps_code in _MUMPS_SINGULAR or (not mumps_code and failure in pivots):
        return SingularOperatorError("its factorisation met a zero pivot")
    if mumps_code in _MUMPS_MEMORY + _MUMPS_WORKSPACE:
        return SolverError(
            f"MUMPS ran out of memory or workspace (error {mumps_code}). "
            "Use more nodes, or an iterative solver through petsc_options."
        )
    cause = f"MUMPS error {mumps_code}" if mumps_code else reason_name(reasons, failure)
    return SolverError(f"The factorisation or preconditioner failed: {cause}.")


def _is_plain_mumps(ksp: PETSc.KSP) -> bool:
    """Whether a solve is one application of a MUMPS factor, which then serves the transpose too."""
    pc = ksp.getPC()
    return (ksp.getType(), pc.getType(), pc.getFactorSolverType()) == ("preonly", "lu", "mumps")


def _solve_transposed(ksp: PETSc.KSP, block: Array) -> Array:
    """Solve with the transpose by MUMPS's own switch, since PETSc 3.22 cannot for a block."""
    factor = ksp.getPC().getFactorMatrix()
    factor.setMumpsIcntl(9, 0)
    try:
        return _solve(ksp, block)
    finally:
        factor.setMumpsIcntl(9, 1)


def _solve(ksp: PETSc.KSP, block: Array) -> Array:
    """Solve for all columns of `block` at once."""
    # Without a guess PETSc writes the zeros itself.
    blank = np.zeros if ksp.getInitialGuessNonzero() else np.empty
    solution = blank(block.shape, block.dtype, order="F")
    if block.shape[1]:
        comm, rows = ksp.comm, ksp.getOperators()[0].size[0]
        with (
            petsc_errors(f"The linear solver '{ksp.getOptionsPrefix()}' failed"),
            dense_view(comm, np.asfortranarray(block), rows) as loads,
            dense_view(comm, solution, rows) as result,
        ):
            ksp.matSolve(loads, result)
    return solution


def check_converged(ksp: PETSc.KSP, comm: MPI.Comm, *allowed: int) -> None:
    """Raise on every rank of `comm` if the last solve failed on one of them."""
    reason = comm.allreduce(ksp.getConvergedReason(), op=MPI.MIN)
    if reason < 0 and reason not in allowed:
        raise SolverError(
            f"The linear solver '{ksp.getOptionsPrefix()}' ({ksp.getType()}) did not converge: "
            f"{reason_name(PETSc.KSP.ConvergedReason, reason)}."
        )
