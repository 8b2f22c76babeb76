"""The Jacobians that the groups of ranks have factorised last, and solves with them."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ..linalg.budget import check_factors_fit, count_groups, factor_bytes
from ..linalg.equilibration import by_field, equilibrate
from ..linalg.rank_groups import split
from ..linalg.refactor import Refactors
from ..linalg.sparse import SparseMatrix
from ..problem.statement import Statement
from ..response.matrices import nullspace_of
from ..response.operator import Border, find_border, with_conditions
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, largest, offset

# What a singular Jacobian gets on its diagonal, as a share of it: like a very long step in time.
_DAMPING = 1e-10


@dataclass(frozen=True)
class Jacobian:
    """A matrix that a group has factorised.

    Attributes:
        matrix: The matrix on all ranks, with zeros in its fixed rows.
        shift: That of its stage in time.
        sums: For each row, the sum of its magnitudes over the columns of each field.
        left: The scale of each row in the factor, as a column.
        right: The scale of each column in the factor, as a column.
    """

    matrix: SparseMatrix
    shift: float | None
    sums: Array
    left: Array
    right: Array


class Jacobians:
    """One factor for each group of ranks, however many cases there are. The methods are collective.

    Args:
        stated: The problem.
        fixed: This rank's rows with a Dirichlet condition.
        first: A Jacobian, from which the memory is judged and the null space checked.

    Attributes:
        count: The number of groups.
        held: What each group has factorised, by its number.
        border: The null space, or `None`.
    """

    def __init__(self, stated: Statement, fixed: Indices, first: sp.csr_array) -> None:
        space, options = stated.space, stated.options
        self._space = space
        self._fixed = fixed
        self._first_row = offset(space.comm, space.rows)
        self._field_rows = [np.flatnonzero(space.fields == f) for f in range(space.field_count)]
        dimension = space.mesh.topology.dim
        matrix = SparseMatrix(space.comm, first, space.rows)
        needed = factor_bytes(matrix, options, dimension, symmetric=False)
        check_factors_fit(matrix, options, False, needed)
        self.count = count_groups(space.comm, [options] * space.comm.size, needed, first.shape[1])
        self.border = _border(stated, matrix, fixed)
        self.held: dict[int, Jacobian] = {}
        self._factors = Refactors(split(space.comm, self.count), options, dimension, space.fields)
        self._free = np.ones((space.rows, 1))
        self._free[fixed] = 0
        if self.border is not None:
            self._free[self.border.pins] = 0

    def peaks(self, blocks: list[Array]) -> Array:
        """The largest magnitude in each field of each block, of shape (blocks, fields).

        It is infinite where there is a NaN.
        """
        rows = self._field_rows if self._space.is_mixed else [slice(None)]
        peaks = np.array([[np.max(abs(b[own]), initial=0.0) for own in rows] for b in blocks])
        peaks[np.isnan(peaks)] = np.inf
        self._space.comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        return peaks

    def renew(
        self, rows: Mapping[int, sp.csr_array], shift: float | None, damped: bool = False
    ) -> set[int]:
        """Factorise a matrix on each of some groups, and return those that could not."""
        comm, scaled, failed = self._space.comm, {}, set()
        for home, own in rows.items():
            self.drop(home)
            if largest(comm, not np.isfinite(own.data).all()):
                failed.add(home)
                continue
            self.held[home] = self._described(own, shift)
            scaled[home] = self._for_factor(own, self.held[home], damped)
        failed |= self._factors.renew(scaled) if scaled else set()
        for home in failed:
            self.drop(home)
        return failed

    def drop(self, home: int) -> None:
        """Forget the matrix of a group."""
        if home in self.held:
            self.held.pop(home).matrix.destroy()

    def balanced(self, loads: Array) -> Array:
        """Loads on the free rows, less what the multipliers of the null space take up."""
        loads = loads.copy()
        loads[self._fixed] = 0
        if self.border is not None:
            loads -= self.border.products @ self.border.along(loads)
            loads[self._fixed] = 0
        return loads

    def solve(self, blocks: Mapping[int, Array], transpose: bool = False) -> dict[int, Array]:
        """Apply some groups' factors to `balanced` loads. The result is zero in the fixed rows."""
        scales = {home: (self.held[home].left, self.held[home].right) for home in blocks}
        if transpose:
            scales = {home: (right, left) for home, (left, right) in scales.items()}
        loads = {home: self._free * scales[home][0] * own for home, own in blocks.items()}
        solved = self._factors.solve(loads, transpose)
        states = {home: self._free * scales[home][1] * own for home, own in solved.items()}
        if self.border is None:
            return states
        return {home: self.border.project(own) for home, own in states.items()}

    def _described(self, rows: sp.csr_array, shift: float | None) -> Jacobian:
        space = self._space
        matrix = SparseMatrix(space.comm, rows, space.rows)
        if not space.is_mixed:
            sums = (abs(rows) @ np.ones(rows.shape[1]))[:, None]
            scale = np.full((space.rows, 1), (largest(space.comm, sums) or 1.0) ** -0.5)
            return Jacobian(matrix, shift, sums, scale, scale)
        magnitudes = matrix.magnitudes()
        sums = magnitudes.apply(np.eye(space.field_count)[space.fields])
        magnitudes.scale(self._free[:, 0], self._free[:, 0])
        left, right = (self._by_field(matrix, scale) for scale in equilibrate(magnitudes))
        magnitudes.destroy()
        return Jacobian(matrix, shift, sums, left, right)

    def _by_field(self, matrix: SparseMatrix, scale: Array) -> Array:
        """The mean scale of each field's free rows. The others form a field of their own."""
        fields = self._space.fields
        means = by_field(matrix, scale, np.where(self._free[:, 0], fields, self._space.field_count))
        peaks = self.peaks([means * self._free])[0]
        return np.where(peaks > 0, peaks, 1.0)[fields, None]

    def _for_factor(self, rows: sp.csr_array, jacobian: Jacobian, damped: bool) -> sp.csr_array:
        """The scaled matrix with a one alone in each fixed row and column, and all its zeros."""
        matrix = SparseMatrix(self._space.comm, rows, self._space.rows)
        matrix.scale((self._free * jacobian.left)[:, 0], (self._free * jacobian.right)[:, 0])
        scaled = matrix.rows()
        matrix.destroy()
        numbers = np.repeat(np.arange(self._space.rows), np.diff(scaled.indptr))
        diagonal = np.flatnonzero(scaled.indices == numbers + self._first_row)
        scaled.data[diagonal] *= 1 + _DAMPING * damped
        ones = 1 - self._free[:, 0]
        if len(diagonal) == len(ones):
            scaled.data[diagonal] += ones
            return scaled
        return scaled + sp.diags_array(ones, offsets=self._first_row, shape=scaled.shape)


def _border(stated: Statement, matrix: SparseMatrix, fixed: Indices) -> Border | None:
    if not stated.nullspace:
        return None
    operator = with_conditions(matrix, fixed, stated.space)[0]
    try:
        return find_border(operator, fixed, *nullspace_of(stated), stated.space)
    except InputError as error:
        raise InputError(
            f"{error} Here a is the derivative of F. In time it includes rate and inertia, so "
            "leave out the members that those determine."
        ) from error
