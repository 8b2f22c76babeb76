"""Eigenpairs that SLEPc converges on a shell matrix."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..linalg.ksp import petsc_errors
from ..linalg.noise import Keys, white_noise
from ..linalg.petsc_state import Options, reason_name
from ..linalg.scalars import COMPLEX_BUILD, Scalars
from ..linalg.shell import Action, shell_matrix
from ..linalg.span import Columns, Span
from ..linalg.tall import combine, inner, orthonormalise, principal_columns
from ..runtime.errors import SolverError
from ..runtime.parallel import Array, largest
from ..runtime.progress import progress_bar

# The error of an eigenvalue goes with the square of the relative residual.
_LOOSE = 0.1
# Below this tolerance LOBPCG makes too many products to keep.
_TIGHT = 1e-4
# Columns beyond the wanted pairs, so that the last of those converges beside a close neighbour.
_SPARE_COLUMNS = 2
_MOST_STEPS = 200
# With these options LOBPCG may draw random vectors, which lie outside the span of its start.
_RESTARTS = ("eps_lobpcg_blocksize", "eps_lobpcg_restart")

# Settings for an unsymmetric operator. If Gram–Schmidt is repeated only when SLEPc sees a need, a
# Krylov space that is nearly invariant can lose its orthogonality.
UNSYMMETRIC = {"bv_orthog_refine": "always"}
# A pair whose residual is more than this share of the largest eigenvalue, or of one, is none.
_SPURIOUS = 1e-2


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

    def option(self, name: str, default: str) -> str:
        """The value that the user gave an option, or else the default."""
        with self.options.active() as database:
            return database.getString(name, default)


class _Remembering:
    """Multiplies by an operator only what earlier blocks do not span.

    Each step of SLEPc's LOBPCG multiplies four blocks, of which one is new.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._basis = Columns(len(operator.keys))
        self._images = Columns(len(operator.keys))

    def __call__(self, block: Array) -> Array:
        comm = self._operator.comm
        new = orthonormalise(comm, block, self._basis.array)
        if new.shape[1]:
            self._images.append(self._operator.action(new))
            self._basis.append(new)
        return combine(self._images.array, inner(comm, self._basis.array, block))


@contextmanager
def eigensolver(
    operator: Operator, action: Action, settings: dict[str, Any]
) -> Iterator[SLEPc.EPS]:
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


def run(eps: SLEPc.EPS, start: Array) -> None:
    """Solve from the columns of `start`, and raise unless that converges."""
    vectors = [eps.getOperators()[0].createVecRight() for _ in start.T]
    for vector, column in zip(vectors, start.T, strict=True):
        vector.array[: len(column)] = column
        vector.normalize()
    eps.setInitialSpace(vectors)
    for vector in vectors:
        vector.destroy()  # SLEPc keeps them only until it has copied them.
    eps.solve()
    if eps.getConvergedReason() < 0:
        raise SolverError(
            f"The eigensolver '{eps.getOptionsPrefix()}' ({eps.getType()}) did not converge: "
            f"{reason_name(SLEPc.EPS.ConvergedReason, eps.getConvergedReason())}, "
            f"with {eps.getConverged()} of {eps.getDimensions()[0]} eigenpairs."
        )


def leading_vectors(
    operator: Operator, factor: Array, rotation: Array, wanted: int
) -> tuple[Array, Array]:
    """Converge the largest eigenpairs from a guess, by default roughly and with block products.

    Args:
        operator: H, with no fewer positive eigenvalues than `rotation` has columns.
        factor: The guess U, with `U Uᵀ ≈ H`.
        rotation: The matrix that takes `factor` to orthogonal columns, the longest first.
        wanted: The number of eigenpairs, unless the options say otherwise.

    Returns:
        The eigenvectors, and the operator times them.
    """
    # SLEPc refuses a block that is wider than a fifth of the matrix.
    widest = min(rotation.shape[1], operator.size // 5)
    wanted = int(operator.option("eps_nev", str(max(1, min(wanted, widest)))))
    tol, kind = float(operator.option("eps_tol", str(_LOOSE))), operator.option("eps_type", "")
    if kind in ("", "lobpcg") and wanted <= widest:
        leading = rotation[:, : min(widest, wanted + _SPARE_COLUMNS)]
        restarts = any(operator.option(name, "") for name in _RESTARTS)
        converge = _on_tall_blocks if tol < _TIGHT or restarts else _on_coordinates
        try:
            return converge(operator, combine(factor, leading), wanted, tol)
        except SolverError:
            # Its basis can degenerate. If nobody asked for it, a slower method may take over.
            if kind or operator.option("eps_max_it", ""):
                raise
    vectors = krylov_schur(operator, min(wanted, operator.size), 1e-8)[1]
    return vectors, operator.action(vectors)


def _on_tall_blocks(
    operator: Operator, start: Array, wanted: int, tol: float
) -> tuple[Array, Array]:
    action = _Remembering(operator) if tol >= _TIGHT else operator.action
    vectors = _lobpcg(operator, action, start, wanted, tol)
    return vectors, action(vectors)


def _on_coordinates(
    operator: Operator, start: Array, wanted: int, tol: float
) -> tuple[Array, Array]:
    """The same iteration, in an orthonormal basis of the start and of all products.

    SLEPc's workspace of a dozen blocks then does not grow with the mesh.
    """
    steps = max(_MOST_STEPS, int(operator.option("eps_max_it", "0")))
    dimension = min(operator.size, start.shape[1] * (steps + 2))
    if dimension > operator.size / operator.comm.size:  # That is more than a rank's rows.
        return _on_tall_blocks(operator, start, wanted, tol)
    span = Span(operator.comm, len(start), dimension, 3 * start.shape[1])
    start = span.coordinates(start)

    def action(block: Array) -> Array:
        return span.coordinates(operator.action(span.vectors(block)))

    small = replace(operator, action=action, keys=np.arange(span.rows, dtype=np.uint64))
    vectors, images = _on_tall_blocks(small, start, wanted, tol)
    return span.vectors(vectors), span.vectors(images)


def _lobpcg(operator: Operator, action: Action, start: Array, wanted: int, tol: float) -> Array:
    settings = {
        "eps_type": "lobpcg",
        "eps_largest_real": None,
        "eps_nev": wanted,
        "eps_tol": tol,
        "eps_max_it": _MOST_STEPS,
        "eps_lobpcg_blocksize": start.shape[1],
        "eps_lobpcg_restart": 1.0,
        "st_ksp_type": "preonly",
        "st_pc_type": "none",
        "bv_type": "mat",
    }
    with eigensolver(operator, action, settings) as eps:
        run(eps, start)
        return _eigenpairs(eps, len(start), eps.getConverged())[1]


def krylov_schur(operator: Operator, rank: int, tol: float) -> tuple[Array, Array]:
    """At least the `rank` largest eigenvalues and their vectors, repeated eigenvalues included.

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
        with eigensolver(operator, action, settings) as eps:
            run(eps, start)
            found, basis = _eigenpairs(eps, len(vectors), min(wanted, eps.getConverged()))
        bar = np.sort(values)[-rank] * (1 + 100 * tol) if len(values) >= rank else 0
        new = found > max(bar, 1e-14 * np.max([*values, *found], initial=0))
        if not new.any():
            break
        values, vectors = np.append(values, found[new]), np.hstack([vectors, basis[:, new]])
        wanted = min(rank, size - len(values), 2 * wanted if len(values) > new.sum() else 1)
    return values, vectors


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


def complex_pairs(eps: SLEPc.EPS, rows: int, most: int) -> tuple[Scalars, Scalars]:
    """The converged eigenvalues of an unsymmetric operator, and the first rows of their vectors."""
    count = min(most, eps.getConverged())
    real, imaginary = (eps.getOperators()[0].createVecRight() for _ in range(2))
    values, vectors = np.empty(count, complex), np.empty((rows, count), complex)
    lengths = np.empty(count)
    for index in range(count):
        values[index] = eps.getEigenpair(index, real, imaginary)
        vectors[:, index] = real.array_r[:rows] + 1j * imaginary.array_r[:rows]
        lengths[index] = np.hypot(real.norm(), imaginary.norm())
    real.destroy()
    imaginary.destroy()
    # SLEPc only estimates residuals. A basis that is not orthogonal gives large, spurious values.
    residual = eps.computeError(0, SLEPc.EPS.ErrorType.ABSOLUTE) / lengths[0] if count else 0.0
    if residual > _SPURIOUS * np.max(abs(values), initial=1.0):
        raise SolverError(
            f"The eigensolver '{eps.getOptionsPrefix()}' called {values[0]:.4g} converged, but "
            "that is no eigenvalue. Check its options, and the tolerance of an iterative solver."
        )
    return values, vectors
