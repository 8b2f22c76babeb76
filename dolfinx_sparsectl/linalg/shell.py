"""Symmetric operators given by a function, as PETSc shell matrices, and CG on them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from petsc4py import PETSc

from ..runtime.parallel import Array, largest
from .ksp import check_converged, configure, petsc_errors
from .petsc_state import Options, lasting_comm
from .scalars import COMPLEX_BUILD, Scalars

Action = Callable[[Array], Array]


@dataclass
class _Context:
    """What petsc4py calls for a matrix or a preconditioner of type `python`."""

    comm: MPI.Comm
    action: Action
    diagonal: Array | None = None

    def _act(self, block: Scalars) -> Scalars:
        """The action is real, so on a complex build it takes each part by itself."""
        if not COMPLEX_BUILD:
            return self.action(block)
        image = self.action(block.real)
        return (
            image + 1j * self.action(block.imag) if largest(self.comm, abs(block.imag)) else image
        )

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._act(x.array_r[:, None])[:, 0]

    apply = multTranspose = mult

    def getDiagonal(self, _: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array_w[:] = self.diagonal

    def productSetFromOptions(self, _: PETSc.Mat, kind: str, *factors: PETSc.Mat) -> bool:
        return kind == "AB"

    def productSymbolic(
        self,
        _: PETSc.Mat,
        product: PETSc.Mat,
        kind: str,
        shell: PETSc.Mat,
        block: PETSc.Mat,
        c: None,
    ) -> None:
        if product.getType() is None:
            product.setSizes(block.getSizes())
            product.setType("dense")
            product.setUp()
            product.assemble()

    def productNumeric(
        self,
        _: PETSc.Mat,
        product: PETSc.Mat,
        kind: str,
        shell: PETSc.Mat,
        block: PETSc.Mat,
        c: None,
    ) -> None:
        product.getDenseArray()[:] = self._act(block.getDenseArray(readonly=True))


@contextmanager
def shell_matrix(
    comm: MPI.Comm, rows: int, action: Action, diagonal: Array | None = None
) -> Iterator[PETSc.Mat]:
    """A symmetric shell matrix with `rows` local rows, whose `action` takes whole blocks."""
    size = (rows, PETSc.DECIDE)
    context = _Context(comm, action, diagonal)
    matrix = PETSc.Mat().createPython((size, size), context, comm=lasting_comm(comm))
    try:
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        yield matrix
    finally:
        matrix.destroy()


def conjugate_gradients(
    comm: MPI.Comm,
    action: Action,
    preconditioner: Array | Action,
    rhs: Array,
    options: Options,
    *,
    rtol: float,
    max_iterations: int,
    truncated: bool = False,
) -> tuple[Array, int]:
    """Solve a positive definite system by PETSc's KSP-CG on a shell matrix.

    Args:
        comm: The ranks that share the rows.
        action: Multiplies a block by the matrix.
        preconditioner: The matrix's diagonal, or the action of an approximate inverse.
        rhs: This rank's part of the right-hand side.
        options: The user's PETSc options for the KSP.
        rtol: The reduction of the residual, in the norm that the preconditioner gives.
        max_iterations: The most steps.
        truncated: Whether stopping at `max_iterations` is intended, and so no error.

    Returns:
        The solution and the number of steps.
    """
    diagonal = None if callable(preconditioner) else preconditioner
    with shell_matrix(comm, len(rhs), action, diagonal) as matrix:
        ksp = PETSc.KSP().create(matrix.comm)
        solution, loads = matrix.createVecs()
        try:
            ksp.setOperators(matrix)
            ksp.setType("cg")
            ksp.getPC().setType("python" if diagonal is None else "jacobi")
            if callable(preconditioner):
                ksp.getPC().setPythonContext(_Context(comm, preconditioner))
            ksp.setTolerances(rtol=rtol, atol=0, divtol=1e300, max_it=max_iterations)
            ksp.setOptionsPrefix(options.prefix)
            loads.array_w[:] = rhs
            with (
                options.active() as database,
                petsc_errors(f"The linear solver '{options.prefix}' failed"),
            ):
                if database.getString("ksp_type", "cg") == "cg":  # Few others have this norm.
                    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
                configure(ksp)
                ksp.solve(loads, solution)
            out_of_steps = [PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT] if truncated else []
            check_converged(ksp, comm, *out_of_steps)
            return solution.array_r.real.copy(), ksp.getIterationNumber()
        finally:
            for item in (ksp, solution, loads):
                item.destroy()
