"""Algebra on tall arrays that are distributed by rows."""

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, on_root, sum_arrays

# So many rows of a few blocks stay in the cache from one pass over them to the next.
_PIECE = 2048


def row_pieces(rows: int) -> list[slice]:
    """The rows of a tall array, in pieces that fit the cache."""
    return [slice(start, start + _PIECE) for start in range(0, rows, _PIECE)]


def inner(comm: MPI.Comm, left: Array, right: Array) -> Array:
    """The small matrix `leftᵀ right`, on every rank."""
    return sum_arrays(comm, left.T @ right)


def row_dots(left: Array, right: Array) -> Array:
    """The dot products of corresponding rows."""
    return np.einsum("ij,ij->i", left, right)


def combine(block: Array, small: Array) -> Array:
    """The product `block small`, column-major like PETSc's blocks, so that none is transposed."""
    return (small.T @ block.T).T


def less_product(block: Array, basis: Array, small: Array) -> Array:
    """The new array `block − basis small`, in the memory order of `block`."""
    difference = np.empty_like(block, dtype=np.result_type(block, basis, small))
    for piece in row_pieces(len(block)):
        part = difference[piece]
        np.matmul(basis[piece], small, out=part)
        np.subtract(block[piece], part, out=part)
    return difference


def subtract_product(block: Array, basis: Array, small: Array) -> None:
    """Subtract `basis small` from a row-major `block` in place."""
    for piece in row_pieces(len(block)):
        block[piece] -= basis[piece] @ small


def eigenpairs(comm: MPI.Comm, small: Array) -> tuple[Array, Array]:
    """Decompose a small symmetric matrix, largest first, with the same signs on every rank."""
    values, vectors = on_root(comm, lambda: np.linalg.eigh((small + small.T) / 2))
    return values[::-1].copy(), vectors[:, ::-1].copy()


def whitening(comm: MPI.Comm, gram: Array, reference: Array, cutoff: float) -> Array:
    """A matrix `T` with `Tᵀ gram T = I`, without the directions that round-off may have made.

    A direction is dropped if in it `gram` is below `cutoff` times the diagonal matrix `reference`.
    """
    scale = np.divide(1, np.sqrt(abs(reference)), out=np.zeros(len(gram)), where=reference > 0)
    values, vectors = eigenpairs(comm, scale[:, None] * gram * scale)
    kept = values > cutoff
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def orthonormalise(comm: MPI.Comm, block: Array, basis: Array | None = None) -> Array:
    """An orthonormal basis of what `block` adds to the orthonormal columns of `basis`."""
    for cutoff in (1e-14, 1e-2):  # The second round repairs the round-off of the first.
        lengths = sum_arrays(comm, row_dots(block.T, block.T))
        if basis is not None and basis.shape[1]:
            block = less_product(block, basis, inner(comm, basis, block))
        unit = whitening(comm, inner(comm, block, block), lengths, cutoff)
        block = combine(block, unit)
        if np.max(lengths @ unit**2, initial=0) < 100:  # So little cancelled that none is needed.
            break
    return block


def missing_factor(comm: MPI.Comm, factor: Array, block: Array, image: Array) -> Array:
    """Columns that make `factor factorᵀ` agree on `block` with the operator `H` it approximates.

    This is a step of block Cholesky factorisation of `H − factor factorᵀ`, given only
    `image = H block`. An approximation from below (Nyström's) stays one.
    """
    defect = less_product(image, factor, inner(comm, factor, block))
    energies = sum_arrays(comm, row_dots(block.T, image.T))
    return combine(defect, defect_scaling(comm, inner(comm, block, defect), energies))


def defect_scaling(comm: MPI.Comm, gram: Array, energies: Array) -> Array:
    """The matrix that takes the defect of a factor on a block to the `missing_factor`.

    Args:
        comm: The ranks that need the same answer.
        gram: The products of the block's columns with those of the defect.
        energies: The product of each of them with its image under H.
    """
    scale = np.divide(1, np.sqrt(abs(energies)), out=np.zeros(len(gram)), where=energies > 0)
    # The exact matrix is symmetric, so its skew part measures the error in `image`.
    noise = np.max(abs(scale[:, None] * (gram - gram.T) * scale), initial=0)
    return whitening(comm, gram, energies, max(1e-11, 100 * noise))


def principal_axes(comm: MPI.Comm, factor: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of `factor factorᵀ`, and the rotation to their columns."""
    values, vectors = eigenpairs(comm, inner(comm, factor, factor))
    count = min(count, int(np.sum(values > 1e-15 * np.max(values, initial=0))))
    return values[:count], vectors[:, :count]


def principal_columns(comm: MPI.Comm, factor: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of `factor factorᵀ`, and a row-major factor of only those."""
    values, rotation = principal_axes(comm, factor, count)
    return values, factor @ rotation
