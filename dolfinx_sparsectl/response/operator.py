"""The PDE's solution operator, with its Dirichlet conditions and its null space."""

from mpi4py import MPI

import numpy as np

from ..linalg.inverse import Inverse
from ..linalg.petsc_state import Options
from ..linalg.scalars import Scalars
from ..linalg.sparse import SparseMatrix
from ..runtime.errors import InputError, SingularOperatorError
from ..runtime.parallel import Array, Indices, largest
from ..spaces.nodes import describe_element, node_points
from ..spaces.state import StateSpace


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


def factorise(matrix: SparseMatrix, space: StateSpace, options: Options) -> Inverse:
    """Invert the operator, or say why that cannot be done."""
    own, dim = space.blocks[0], space.mesh.geometry.dim

    def points() -> Array:
        return node_points(own)[: space.rows // dim, :dim]

    moves = space.block_size == dim > 1 and describe_element(own) is not None
    try:
        return Inverse(
            matrix, options, space.mesh.topology.dim, space.fields, points if moves else None
        )
    except SingularOperatorError as error:
        raise SingularOperatorError(
            f"The operator a is singular, or too close to it: {error}. A pure Neumann problem, "
            "an enclosed flow or a free structure needs its whole nullspace=, and a resonance "
            "needs damping."
        ) from error


class Bordered:
    """Solves `A y + M N λ = f` with `Nᴴ M y = 0`, where N spans the null spaces of A and Aᴴ.

    The multipliers follow from `Nᴴ f` alone. So the dense border never enters the matrix: one
    unknown for each member is pinned instead, and the solution is projected.

    Args:
        matrix: A, with its Dirichlet conditions. The constructor overwrites it.
        fixed: This rank's rows with a Dirichlet condition.
        members: N, a basis of the null space, of shape (rows, members).
        products: M N, for the mass matrix M, of the same shape.
        space: The state space.
        options: The PETSc options of the solver.
    """

    def __init__(
        self,
        matrix: SparseMatrix,
        fixed: Indices,
        members: Scalars,
        products: Scalars,
        space: StateSpace,
        options: Options,
    ) -> None:
        self._comm, self._fixed = matrix.comm, fixed
        _check_members(matrix, members, space)
        gram = self._inner(members, products)
        sizes = np.sqrt(abs(np.diag(gram)))
        if not sizes.all() or np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] < 1e-12:
            raise InputError("The members of nullspace are linearly dependent, or one is zero.")
        unit = (
            np.linalg.inv(np.linalg.cholesky(gram / np.outer(sizes, sizes))).conj().T
            / sizes[:, None]
        )
        self._members, self._products = members @ unit, products @ unit
        self._pins = _pins(self._comm, self._members)
        self.inverse = factorise(with_conditions(matrix, self._pins, space)[0], space, options)

    def _inner(self, left: Scalars, right: Scalars) -> Scalars:
        product = np.ascontiguousarray(left.conj().T @ right)
        self._comm.Allreduce(MPI.IN_PLACE, product)
        return product

    def project(self, states: Scalars) -> Scalars:
        """Take the null space out of states."""
        return states - self._members @ self._inner(self._products, states)

    def apply(self, block: Scalars) -> Scalars:
        """Solve the PDE."""
        loads = block - self._products @ self._inner(self._members, block)
        loads[self._fixed], loads[self._pins] = block[self._fixed], 0
        return self.project(self.inverse.apply(loads))

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by the transpose, without conjugation."""
        members, products = self._members.conj(), self._products.conj()
        loads = block - products @ self._inner(members, block)
        loads[self._pins] = 0
        states = self.inverse.apply_transpose(loads)
        products = products.copy()
        products[self._fixed] = 0
        return states - members @ self._inner(products, states)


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
