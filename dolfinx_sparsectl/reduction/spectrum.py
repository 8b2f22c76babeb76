"""The truncated spectrum of H, as a factor that approximates it from below."""

from dataclasses import dataclass

import numpy as np
from slepc4py import SLEPc

from ..linalg.noise import uniform_noise, white_noise
from ..linalg.span import Columns
from ..linalg.tall import (
    missing_factor,
    orthonormalise,
    principal_axes,
    principal_columns,
    row_dots,
)
from ..runtime import checks
from ..runtime.parallel import Array, total
from .eigenpairs import Operator, eigensolver, krylov_schur, leading_vectors, run

# The rank from which a search by tolerance doubles. It fits in one block solve.
_FIRST_BLOCK = 28
# By default SLEPc converges this many pairs, from a sketch with the second number of columns.
_LEADING, _SKETCH = 10, 16
# Eigenvalues below this share of the largest are too close to its round-off to converge.
_RESOLVED = 1e-9
# After its first product, SLEPc's subspace iteration can stop only after every fifth.
_STRIDE = 5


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
        power_iterations: Products of the block with H beyond the first. Each sharpens the pairs.
    """

    oversampling: int = 10
    power_iterations: int = 2

    def __post_init__(self) -> None:
        checks.integer("oversampling", self.oversampling)
        checks.integer("power_iterations", self.power_iterations)


Eigensolver = Lanczos | Randomized
# For the methods that have no correction to make up for a rough model.
SHARP = Randomized(power_iterations=_STRIDE)


def truncated_spectrum(operator: Operator, rank: int, solver: Eigensolver) -> tuple[Array, Array]:
    """The `rank` largest eigenvalues Λ, without zeros, and the factor `U Λ^½`."""
    if not rank:
        return np.empty(0), np.empty((len(operator.keys), 0))
    if isinstance(solver, Randomized) and operator.option("eps_type", "subspace") == "subspace":
        factor = _subspace(operator, rank + solver.oversampling, solver.power_iterations)
    else:
        lanczos = solver if isinstance(solver, Lanczos) else Lanczos()
        values, vectors = krylov_schur(operator, rank, lanczos.tol)
        factor = vectors * np.sqrt(values)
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
    """Eigenpairs from below: the leading ones by SLEPc, and the others from random products.

    The factor `known` and a sketch give SLEPc its start. Then the number of products doubles until
    the eigenvalue of that number is below `floor`.
    """
    comm = operator.comm
    factor = Columns(len(known), known.shape[1] + _SKETCH + 2 * _LEADING)
    factor.append(known)
    del known

    def extend(block: Array, image: Array) -> tuple[Array, Array]:
        factor.append(missing_factor(comm, factor.array, block, image))
        return principal_axes(comm, factor.array, most)

    def sketch(columns: int) -> tuple[Array, Array]:
        block = uniform_noise(operator.keys, (2, columns, factor.array.shape[1]), columns)
        block -= 0.5
        return extend(block, operator.action(block))

    # A matrix that is too small for a block of all leading pairs is sketched whole.
    values, rotation = sketch(_SKETCH if operator.size >= 6 * _LEADING else operator.size)
    if resolved := int(np.sum(values > _RESOLVED * np.max(values, initial=0))):
        rotation = rotation[:, :resolved]
        values, rotation = extend(*leading_vectors(operator, factor.array, rotation, _LEADING))
    products = _FIRST_BLOCK
    while products <= len(values) and values[products - 1] > floor:
        values, rotation = sketch(products)
        products *= 2
    # Smaller ones would cost the solver more than they save it.
    least = max(_FIRST_BLOCK // 2, int(operator.option("eps_nev", "0")))
    kept = max(least, int(np.sum(values > floor / 10)))
    return values[:kept], factor.array @ rotation[:, :kept]


def _subspace(operator: Operator, columns: int, power_iterations: int) -> Array:
    """A factor from the products with H that subspace iteration makes."""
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
    start = white_noise(operator.keys, (2, columns, 0), columns)
    for _ in range(power_iterations % _STRIDE):
        start = orthonormalise(comm, action(start))
    with eigensolver(operator, action, settings) as eps:
        eps.setStoppingTest(stop)
        run(eps, start)
    blocks, images = (
        products[0] if len(products) == 1 else map(np.hstack, zip(*products, strict=True))
    )
    return missing_factor(comm, start[:, :0], blocks, images)
