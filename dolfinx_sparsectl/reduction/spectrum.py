"""The truncated spectrum of H, by SLEPc on a shell matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..linalg.ksp import petsc_errors
from ..linalg.noise import Keys, white_noise
from ..linalg.scalars import COMPLEX_BUILD
from ..linalg.shell import Action, shell_matrix
from ..linalg.state import Options, reason_name
from ..linalg.tall import inner, missing_factor, principal_columns, row_dots
from ..runtime import checks
from ..runtime.errors import SolverError
from ..runtime.parallel import Array, largest, total
from ..runtime.progress import progress_bar

_FIRST_BLOCK = 28


@dataclass(frozen=True)
class Lanczos:
    """Accurate eigenpairs by SLEPc's Krylov–Schur method, one PDE solve at a time.

    Attributes:
        tol: The relative residual of each eigenpair.
    """

    tol: float = 1e-8

    def __post_init__(self) -> None:
        checks.real("tol", self.tol, positive=True)


@dataclass(frozen=True)
class Randomized:
    """Rough eigenpairs by SLEPc's subspace iteration from a random block, with block solves.

    The result is Nyström's approximation (Halko, Martinsson and Tropp, SIAM Review 53, 2011),
    so no eigenvalue is too large.

    Attributes:
        oversampling: Columns beyond the rank.
        power_iterations: Products with H beyond the first. Each sharpens the eigenpairs.
    """

    oversampling: int = 10
    power_iterations: int = 2

    def __post_init__(self) -> None:
        checks.integer("oversampling", self.oversampling)
        checks.integer("power_iterations", self.power_iterations)


Eigensolver = Lanczos | Randomized


@dataclass(frozen=True)
class Operator:
    """A positive semidefinite operator, with a key for each of this rank's rows."""

    comm: MPI.Comm
    action: Action
    keys: Keys
    options: Options

    @property
    def size(self) -> int:
        """The global number of rows."""
        return self.comm.allreduce(len(self.keys))


def truncated_spectrum(operator: Operator, rank: int, solver: Eigensolver) -> tuple[Array, Array]:
    """The `rank` largest eigenvalues Λ, without zeros, and the factor `U Λ^½`."""
    factor = np.empty((len(operator.keys), 0))
    if not rank:
        return np.empty(0), factor
    if isinstance(solver, Lanczos):
        factor = _krylov_schur(operator, rank, solver.tol)
    else:
        factor = _sketch(operator, factor, rank + solver.oversampling, solver.power_iterations)
    return principal_columns(operator.comm, factor, rank)


def spectrum_down_to(
    operator: Operator, floor: float, most: int, solver: Eigensolver
) -> tuple[Array, Array]:
    """Like `truncated_spectrum`, with a rank that doubles until an eigenvalue is below `floor`."""
    rank = min(most, _FIRST_BLOCK)
    while True:
        values, factor = truncated_spectrum(operator, rank, solver)
        if len(values) < rank or rank == most or values[-1] <= floor:
            return values, factor
        rank = min(most, 2 * rank)


def rough_spectrum(
    operator: Operator, floor: float, most: int, known: Array
) -> tuple[Array, Array]:
    """Eigenpairs from below, by one product with H for each column that `known` lacks.

    The number of products doubles until the eigenvalue of that number is below `floor`.
    """
    comm, factor, products = operator.comm, known, 0
    while True:
        columns = products or _FIRST_BLOCK
        block, products = _sketch(operator, factor, columns, 0), products + columns
        values, factor = principal_columns(comm, np.hstack([factor, block]), most)
        if block.shape[1] < columns or len(values) < products or values[products - 1] <= floor:
            # Smaller ones would cost the solver more than they save it.
            kept = max(_FIRST_BLOCK // 2, int(np.sum(values > floor / 10)))
            return values[:kept], factor[:, :kept]


@contextmanager
def _eps(operator: Operator, action: Action, settings: dict[str, Any]) -> Iterator[SLEPc.EPS]:
    """An eigensolver for the largest eigenvalues of `action`, with the options in force.

    SLEPc hands LAPACK an invalid array on a rank without rows, so such a rank gets one of zeros.
    """
    rows = len(operator.keys)

    def padded(block: Array) -> Array:
        bar.update(block.shape[1])
        image = action(block[:rows])
        return image if rows else np.zeros(block.shape)

    with (
        progress_bar(operator.comm, "spectrum", "columns") as bar,
        shell_matrix(operator.comm, max(1, rows), padded) as matrix,
        operator.options.active(settings),
        petsc_errors(f"The eigensolver '{operator.options.prefix}' failed"),
    ):
        eps = SLEPc.EPS().create(matrix.comm)
        try:
            eps.setOptionsPrefix(operator.options.prefix)
            eps.setOperators(matrix)
            eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
            eps.setFromOptions()
            yield eps
        finally:
            eps.destroy()


def _solve(eps: SLEPc.EPS, start: Array) -> None:
    vectors = [eps.getOperators()[0].createVecRight() for _ in start.T]
    for vector, column in zip(vectors, start.T, strict=True):
        vector.array[: len(column)] = column
    eps.setInitialSpace(vectors)
    eps.solve()
    for vector in vectors:
        vector.destroy()
    if eps.getConvergedReason() < 0:
        raise SolverError(
            f"The eigensolver '{eps.getOptionsPrefix()}' ({eps.getType()}) did not converge: "
            f"{reason_name(SLEPc.EPS.ConvergedReason, eps.getConvergedReason())}, "
            f"with {eps.getConverged()} of {eps.getDimensions()[0]} eigenpairs."
        )


def _sketch(operator: Operator, factor: Array, columns: int, power_iterations: int) -> Array:
    """More columns for `factor`, from the products with H that subspace iteration makes."""
    comm, columns = operator.comm, min(columns, operator.size)
    products: list[tuple[Array, Array]] = []
    applied, shift = 0, 0.0

    def action(block: Array) -> Array:
        nonlocal applied, shift
        image = operator.action(block)
        applied += block.shape[1]
        products.append((block.copy(order="F"), image))
        while sum(seen.shape[1] for seen, _ in products[1:]) >= 2 * columns:
            del products[0]
        # SLEPc breaks down on a block without full rank, so it iterates with a tiny shift.
        shift = shift or 1e-6 * np.sqrt(total(comm, row_dots(image.T, image.T))) or 1.0
        return image + shift * block

    def stop(eps: SLEPc.EPS, steps: int, most_steps: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        if applied > columns * power_iterations or converged >= wanted:
            return reasons.CONVERGED_USER
        return reasons.DIVERGED_ITS if steps >= most_steps else reasons.CONVERGED_ITERATING

    settings = {
        "eps_type": "subspace",
        "eps_nev": columns,
        "eps_ncv": columns,
        "eps_max_it": power_iterations + 1,
        "bv_type": "mat",
        "bv_orthog_block": "svqb",
    }
    with _eps(operator, action, settings) as eps:
        eps.setStoppingTest(stop)
        _solve(eps, white_noise(operator.keys, (2, columns, factor.shape[1]), columns))
    blocks, images = (
        products[0] if len(products) == 1 else map(np.hstack, zip(*products, strict=True))
    )
    return missing_factor(comm, factor, blocks, images)


def _krylov_schur(operator: Operator, rank: int, tol: float) -> Array:
    """A factor that holds the `rank` largest eigenpairs, repeated eigenvalues included.

    One Krylov space holds only one eigenvector of each eigenvalue. So we search the orthogonal
    complement of what we have, until it has nothing larger than the last eigenvalue wanted.
    """
    comm, size = operator.comm, operator.size
    values, vectors = np.empty(0), np.empty((len(operator.keys), 0))

    def deflate(block: Array) -> Array:
        return block - vectors @ inner(comm, vectors, block) if len(values) else block

    def action(block: Array) -> Array:
        return deflate(operator.action(deflate(block)))

    wanted = rank
    while len(values) < size:
        settings = {"eps_type": "krylovschur", "eps_nev": wanted, "eps_tol": tol}
        start = deflate(white_noise(operator.keys, (3, len(values)), 1))
        if not largest(comm, abs(action(start))):
            break  # SLEPc would report a breakdown.
        with _eps(operator, action, settings) as eps:
            _solve(eps, start)
            found, basis = _eigenpairs(eps, len(vectors), min(wanted, eps.getConverged()))
        bar = np.sort(values)[-rank] * (1 + 100 * tol) if len(values) >= rank else 0
        new = found > max(bar, 1e-14 * np.max([*values, *found], initial=0))
        if not new.any():
            break
        values, vectors = np.append(values, found[new]), np.hstack([vectors, basis[:, new]])
        wanted = min(rank, size - len(values), 2 * wanted if len(values) > new.sum() else 1)
    return vectors * np.sqrt(values)


def _eigenpairs(eps: SLEPc.EPS, rows: int, count: int) -> tuple[Array, Array]:
    vector = eps.getOperators()[0].createVecRight()
    values, vectors = np.empty(count), np.empty((rows, count), PETSc.ScalarType, "F")
    for index in range(count):
        values[index] = eps.getEigenpair(index, vector).real
        vectors[:, index] = vector.array_r[:rows]
    vector.destroy()
    if COMPLEX_BUILD and count:
        # The operator is real, but its eigenvectors may come with phases, or mixed if repeated.
        parts = np.hstack([vectors.real, vectors.imag]) * np.tile(np.sqrt(abs(values)), 2)
        values, factor = principal_columns(eps.comm.tompi4py(), parts, count)
        return values, factor / np.sqrt(values)
    return values, vectors
