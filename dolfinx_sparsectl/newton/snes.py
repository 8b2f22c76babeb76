"""PETSc's SNES on the stacked unknowns of a batch, with the batch's own corrections."""

from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ..linalg.ksp import petsc_errors
from ..linalg.petsc_state import Options, lasting_comm, reason_name
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import Array
from ..spaces.state import StateSpace

# The most steps, and the most cuts of a step. A correction from another case's factor that needs
# many cuts is not worth them, and a step of a homotopy that needs many had better be shorter.
EFFORTS = {"lagged": (100, 2), "fresh": (100, 40), "homotopy": (15, 3)}
# A residual that keeps this share of its norm over so many steps is at a minimum that is no root.
_STALLED, _PATIENCE = 0.95, 6


class StackedCases(Protocol):
    """What the SNES asks of its cases. The arrays have a column for each, and start as zeros."""

    def start(self, unknowns: Array, residuals: Array) -> None:
        """Write the first unknowns and their residuals."""

    def evaluate(self, unknowns: Array, residuals: Array) -> None:
        """Write the residuals."""

    def advance(self, unknowns: Array, residuals: Array) -> bool:
        """Take the outcome of a step, prepare the next, and tell whether that is needless."""

    def step(self, corrections: Array) -> None:
        """Write Newton's corrections."""

    def multiply(self, changes: Array, products: Array) -> None:
        """Write the products with the Jacobians."""


class _Callbacks:
    """The context of the SNES, its matrix and its preconditioner. It refers to none of them."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.batch: Any = None
        self.first: Array | None = None
        self.norms: list[float] = []
        self.error: Exception | None = None

    def read(self, vector: PETSc.Vec) -> Array:
        return vector.array_r.real.reshape(self.shape, order="F")

    def write(self, vector: PETSc.Vec, block: Array) -> None:
        vector.array_w[:] = block.ravel(order="F")

    def function(self, _: PETSc.SNES, unknowns: PETSc.Vec, result: PETSc.Vec) -> None:
        residuals, self.first = self.first, None
        if residuals is None:
            residuals = np.zeros(self.shape, order="F")
            with np.errstate(all="ignore"):
                self.batch.evaluate(self.read(unknowns), residuals)
        self.write(result, residuals)

    def test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        self.norms[steps:] = [norms[2]]
        try:
            arrays = self.read(snes.getSolution()), self.read(snes.getFunction()[0])
            if steps and self.batch.advance(*arrays):
                return reasons.CONVERGED_SNORM_RELATIVE
        except (InputError, SolverError) as error:  # All ranks have it. PETSc must not see it.
            self.error = error
            return reasons.DIVERGED_LINEAR_SOLVE
        if steps >= _PATIENCE and norms[2] > _STALLED * self.norms[steps - _PATIENCE]:
            return reasons.DIVERGED_LOCAL_MIN
        return reasons.CONVERGED_ITERATING

    def apply(self, _: PETSc.PC, __: PETSc.Vec, result: PETSc.Vec) -> None:
        corrections = np.zeros(self.shape, order="F")
        self.batch.step(corrections)
        self.write(result, corrections)

    def mult(self, _: PETSc.Mat, changes: PETSc.Vec, result: PETSc.Vec) -> None:
        products = np.zeros(self.shape, order="F")
        self.batch.multiply(self.read(changes), products)
        self.write(result, products)


class StackedSNES:
    """Newton's method with a line search, for batches of `count` cases with one of `EFFORTS`."""

    def __init__(self, space: StateSpace, count: int, options: Options, effort: str) -> None:
        comm, size = lasting_comm(space.comm), (space.rows * count, PETSc.DECIDE)
        self._callbacks = callbacks = _Callbacks((space.rows, count))
        self._prefix = options.prefix
        matrix = PETSc.Mat().createPython((size, size), callbacks, comm=comm)
        matrix.setUp()
        self._unknowns, residuals = matrix.createVecs()
        self._snes = snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setFunction(callbacks.function, residuals)
        # The test for convergence needs the next correction, so it has renewed the Jacobians.
        snes.setJacobian(lambda *_: None, matrix)
        ksp = snes.getKSP()
        # The problem's own `ksp_*` and `pc_*` options are for the factors.
        ksp.setOptionsPrefix(options.prefix + "snes_step_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(callbacks)
        steps, cuts = EFFORTS[effort]
        defaults = {
            "snes_type": "newtonls",
            "snes_max_it": steps,
            "snes_stol": 0,
            "snes_linesearch_max_it": cuts,
            "snes_linesearch_minlambda": 1e-30,
        }
        with (
            options.active(defaults),
            petsc_errors(f"PETSc could not set up '{options.prefix}snes'"),
        ):
            snes.setFromOptions()
        if snes.getType() != "newtonls":
            raise InputError(f"snes_type={snes.getType()} is not supported: it must be newtonls.")
        snes.setErrorIfNotConverged(False)
        snes.setConvergenceTest(callbacks.test)

    def solve(self, batch: StackedCases) -> str:
        """Step until the batch is content or the SNES gives up, and name the reason. Collective."""
        callbacks = self._callbacks
        unknowns = np.zeros(callbacks.shape, order="F")
        callbacks.first = np.zeros(callbacks.shape, order="F")
        batch.start(unknowns, callbacks.first)
        callbacks.write(self._unknowns, unknowns)
        callbacks.batch, callbacks.error = batch, None
        try:
            with petsc_errors(f"The nonlinear solver '{self._prefix}snes' failed"):
                self._snes.solve(None, self._unknowns)
        finally:
            callbacks.batch = None
        if callbacks.error is not None:
            raise callbacks.error
        return reason_name(PETSc.SNES.ConvergedReason, self._snes.getConvergedReason())
