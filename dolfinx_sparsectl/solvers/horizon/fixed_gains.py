"""The best control over a horizon for fixed gains, and how it changes with them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...linalg.tall import combine, eigenpairs, row_dots, row_pieces
from ...runtime.parallel import Array, Indices, sum_arrays, sum_each, total
from ..core.costs import ControlCost
from ..core.woodbury import NewtonSystem
from .certified import Projected, Run
from .regulator import Regulator
from .small_model import during, flat

# Newton's systems leave out this share of the adjoint's square.
_FAINT = 1e-4


class Adapted:
    """One scenario under a control that adapts to further forces, as a `Regulator` does.

    Attributes:
        shapes: Q.
        regulator: How the control adapts.
        coefficients: The small adjoint.
        coupling: G, in the mean over the steps.
    """

    def __init__(
        self,
        cost: ControlCost,
        shapes: Array,
        regulator: Regulator,
        coefficients: Array,
        coupling: Array,
    ) -> None:
        self._comm = cost.comm
        self.shapes = shapes
        self.regulator = regulator
        self.coefficients = coefficients
        self.coupling = coupling

    @cached_property
    def _short(self) -> Array:
        """At most as many columns as rows, whose rows have the products of the small adjoint's.

        A root of their Gram matrix would lose the control's part of an adjoint that is large
        elsewhere.
        """
        values = flat(self.coefficients)
        return values if values.shape[1] <= len(values) else np.linalg.qr(values.T, mode="r").T

    @cached_property
    def adjoint(self) -> Array:
        """One column, with the length of each row of the scaled adjoint."""
        squares = np.empty(len(self.shapes))
        for piece in row_pieces(len(squares)):
            part = self.shapes[piece] @ self._short
            squares[piece] = row_dots(part, part)
        return np.sqrt(squares)[:, None]

    @cached_property
    def leading(self) -> tuple[Array, Array]:
        """The part of the small adjoint that drives the control: columns, and orthonormal rows."""
        short = self._short
        weighted = self.coupling @ self._short
        squares, axes = eigenpairs(self._comm, short.T @ weighted)
        count = np.count_nonzero(np.cumsum(squares[::-1]) > _FAINT * abs(squares).sum())
        duals = weighted @ (axes[:, :count] / squares[:count])
        return short @ axes[:, :count], duals.T @ flat(self.coefficients)

    def rough_adjoint(self, shapes: Array) -> Array:
        """For some rows of Q, columns whose rows have about the products of the adjoint's."""
        return shapes @ self.leading[0]

    @cached_property
    def _root(self) -> Array:
        values, vectors = eigenpairs(self._comm, self.regulator.typical_hessian())
        kept = values > _FAINT * np.max(values, initial=0)
        return vectors[:, kept] * np.sqrt(values[kept])

    def rough_factor(self, shapes: Array) -> Array:
        """For some rows of Q, those of a factor whose square is about the Hessian for one step."""
        return shapes @ self._root


class FixedGains(Adapted):
    """The minimiser `Z = D P` of one scenario's small model plus `½ ⟨Z, D⁻¹ Z⟩`. Collective.

    Attributes:
        constant: The minimum plus `½ ⟨P, D P⟩`.
    """

    def __init__(self, cost: ControlCost, model: Projected, gains: Array) -> None:
        small = model.small
        active = np.flatnonzero(gains)
        coupling = np.zeros((small.size, small.size))
        for piece in row_pieces(len(active)):
            scaled = model.shapes[active[piece]]
            scaled *= np.sqrt(gains[active[piece], None])
            coupling += scaled.T @ scaled
        coupling = sum_arrays(cost.comm, coupling)
        regulator = Regulator.of(small, coupling[None])
        self._gains = gains
        self._states, adjoint = regulator.solve(small.loads, small.weights[:, None] * small.pulls)
        super().__init__(cost, model.shapes, regulator, adjoint, coupling)
        effort = total(cost.comm, gains * self.adjoint[:, 0] ** 2)
        self.constant = small.value(self._states) + effort

    def run(self) -> Run:
        """The control."""
        gains = self._gains[:, None]
        shapes = self.shapes
        adjoint = self.coefficients

        def controls(stretch: range) -> Array:
            return gains * combine(shapes, during(adjoint, stretch))

        return Run(controls, self._states, adjoint)


class GainSystem(NewtonSystem):
    """The Hessian in the gains of some nodes. Its diagonal is only an estimate.

    Args:
        cost: The cost over those nodes.
        pointwise: The diagonal part.
        parts: The scenarios.
        rows: The rows of the nodes.
        slope: The derivative of each row's gain by its node's unknown, as a column.
    """

    def __init__(
        self,
        cost: ControlCost,
        pointwise: Array,
        parts: Sequence[Adapted],
        rows: Indices,
        slope: Array | float,
    ) -> None:
        shapes = [part.shapes[rows] for part in parts]
        slopes = [slope * own for own in map(Adapted.rough_adjoint, parts, shapes)]
        factors = map(Adapted.rough_factor, parts, shapes)
        super().__init__(cost, pointwise, list(zip(slopes, factors, strict=True)))
        self._terms = list(zip(slopes, shapes, parts, strict=True))

    def lighten(self) -> None:
        """The faint columns are left out already."""

    def apply(self, block: Array) -> Array:
        """Multiply a single column by the Hessian, with a small sweep for each scenario."""
        cost = self._cost
        step = block[:, 0]
        product = self._pointwise * step
        spread = cost.per_row(step)[:, None]
        sums = sum_each(self.comm, [shapes.T @ (own * spread) for own, shapes, _ in self._terms])
        for (slope, shapes, part), small in zip(self._terms, sums, strict=True):
            profiles = part.leading[1]
            forces = (small @ profiles).reshape(part.coefficients.shape)
            answer = flat(part.regulator.hessian(forces)) @ profiles.T
            product += cost.per_node(row_dots(slope, shapes @ answer))
        return product[:, None]
