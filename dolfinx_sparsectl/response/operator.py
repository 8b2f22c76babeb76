"""The PDE's solution operator, with its Dirichlet conditions and its null space."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from ..linalg.petsc_state import Options
from ..linalg.remote import wrapped
from ..linalg.scalars import Scalars
from ..linalg.sparse import LinearMap, SparseMatrix
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask, largest
from ..spaces.state import StateSpace
from .factors import System, factorise_each


def _largest_by_field(space: StateSpace, values: Array) -> Array:
    """For each row, the largest of the values in its field, since fields differ in units."""
    peaks = np.zeros(space.field_count)
    np.maximum.at(peaks, space.fields, values)
    space.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
    return peaks[space.fields]


def with_conditions(
    matrix: SparseMatrix, fixed: Indices, space: StateSpace, lifts: bool = False
) -> tuple[SparseMatrix, SparseMatrix | None]:
    """Leave a pivot alone in the fixed rows and columns. This overwrites `matrix`.

    Returns:
        The operator, and with `lifts` the matrix that takes Dirichlet values to their load on it.
    """
    free = np.ones(space.rows)
    free[fixed] = 0
    pivots = _largest_by_field(space, abs(matrix.diagonal()))
    pivots = np.where(pivots > 0, pivots, 1.0) * (1 - free)
    lifting = None
    if lifts:
        lifting = SparseMatrix(matrix.comm, matrix.rows(), space.rows)
        lifting.scale(-free, 1 - free)
        lifting = lifting.plus_diagonal(pivots)
    matrix.scale(free, free)
    return matrix.plus_diagonal(pivots, space.block_size), lifting


@dataclass(frozen=True)
class Border:
    """The null space N of A and of Aᴴ, for solving `A y + M N λ = f` with `Nᴴ M y = 0`.

    The multipliers follow from `Nᴴ f` alone. So the dense border never enters the matrix: one
    unknown for each member is pinned instead, and the solution is projected.

    Attributes:
        members: N, orthonormal in the mass matrix M, of shape (rows, members).
        products: M N, of the same shape.
        fixed: Marks the rows with a Dirichlet condition.
        pins: Marks the pinned rows.
    """

    comm: MPI.Comm
    members: Scalars
    products: Scalars
    fixed: Mask
    pins: Mask

    def along(self, loads: Scalars) -> Scalars:
        """The multipliers that some loads call for."""
        return _inner(self.comm, self.members, loads)

    def project(self, states: Scalars) -> Scalars:
        """Take the null space out of states."""
        return states - self.members @ _inner(self.comm, self.products, states)


def find_border(
    matrix: SparseMatrix, fixed: Indices, members: Scalars, products: Scalars, space: StateSpace
) -> Border:
    """Check a basis `members` of the null space of `matrix`, and choose the rows to pin."""
    comm, rows = matrix.comm, np.arange(space.rows)
    _check_members(matrix, members, space)
    gram = _inner(comm, members, products)
    sizes = np.sqrt(abs(np.diag(gram)))
    if not sizes.all() or np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] < 1e-12:
        raise InputError("The members of nullspace are linearly dependent, or one is zero.")
    root = np.linalg.cholesky(gram / np.outer(sizes, sizes))
    unit = np.linalg.inv(root).conj().T / sizes[:, None]
    members, products = members @ unit, products @ unit
    pins = _pins(comm, members)
    return Border(comm, members, products, np.isin(rows, fixed), np.isin(rows, pins))


@dataclass(frozen=True)
class Projected:
    """The solution operator of a PDE with a null space, from the inverse of its pinned matrix."""

    border: Border
    inverse: LinearMap

    def apply(self, block: Scalars) -> Scalars:
        """Solve the PDE."""
        border = self.border
        loads = block - border.products @ _inner(border.comm, border.members, block)
        loads[border.fixed], loads[border.pins] = block[border.fixed], 0
        return border.project(self.inverse.apply(loads))

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by the transpose, without conjugation."""
        border = self.border
        members, products = border.members.conj(), border.products.conj()
        loads = block - products @ _inner(border.comm, members, block)
        loads[border.pins] = 0
        states = self.inverse.apply_transpose(loads)
        products = products.copy()
        products[border.fixed] = 0
        return states - members @ _inner(border.comm, products, states)


def pinned_system(
    matrix: SparseMatrix,
    fixed: Indices,
    members: Scalars,
    products: Scalars,
    space: StateSpace,
    options: Options,
) -> tuple[System, Border | None]:
    """What to factorise for `matrix`, which is overwritten, and the border of its null space.

    The arguments are those of `find_border`, and the solver's options.
    """
    border = None
    if members.shape[1]:
        border = find_border(matrix, fixed, members, products, space)
        matrix = with_conditions(matrix, np.flatnonzero(border.pins), space)[0]
    return System.on(matrix, space, options), border


def solution_operators(pinned: Sequence[tuple[System, Border | None]]) -> list[LinearMap]:
    """Factorise some results of `pinned_system`, shared out among groups of ranks."""
    inverses = factorise_each([system for system, _ in pinned])
    return [
        inverse if border is None else wrapped(inverse, partial(Projected, border))
        for inverse, (_, border) in zip(inverses, pinned, strict=True)
    ]


def _inner(comm: MPI.Comm, left: Scalars, right: Scalars) -> Scalars:
    product = np.ascontiguousarray(left.conj().T @ right)
    comm.Allreduce(MPI.IN_PLACE, product)
    return product


def _check_members(matrix: SparseMatrix, members: Scalars, space: StateSpace) -> None:
    magnitudes = matrix.magnitudes()
    for name, residuals, scales in (
        ("a with its bcs", matrix.apply(members), magnitudes.apply(abs(members))),
        (
            "the adjoint of a",
            matrix.apply_transpose(members.conj()),
            magnitudes.apply_transpose(abs(members)),
        ),
    ):
        for index, (residual, scale) in enumerate(zip(residuals.T, scales.T, strict=True)):
            if largest(space.comm, abs(residual) > 1e-9 * _largest_by_field(space, scale)):
                raise InputError(f"Member {index} of nullspace is not in the null space of {name}.")


def _pins(comm: MPI.Comm, members: Scalars) -> Indices:
    """This rank's share of the rows to pin: one for each member, by pivoted Gram–Schmidt."""
    rest, pins = members.copy(), []
    for _ in range(members.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        owner = int(np.argmax(comm.allgather(np.max(lengths, initial=0))))
        row = None
        if comm.rank == owner:
            pins.append(np.argmax(lengths))
            row = rest[pins[-1]] / lengths[pins[-1]]
        row = comm.bcast(row, root=owner)
        rest -= np.outer(rest @ row.conj(), row)
    return np.array(pins, dtype=np.int64)
