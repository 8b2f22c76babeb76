"""The best control over a horizon for fixed gains, and how it changes with them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...linalg.tall import combine, eigenpairs, row_dots
from ...runtime.parallel import Array, Indices, sum_arrays, sum_each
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
    """

    def __init__(
        self, cost: ControlCost, shapes: Array, regulator: Regulator, coefficients: Array
    ) -> None:
        self._comm = cost.comm
        self.shapes = shapes
        self.regulator = regulator
        self.coefficients = coefficients

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """The squares and the axes of the small adjoint, as far as round-off leaves them."""
        values = flat(self.coefficients)
        squares, axes = eigenpairs(self._comm, values @ values.T)
        kept = squares > 1e-16 * np.max(squares, initial=0)
        return squares[kept], axes[:, kept]

    @cached_property
    def adjoint(self) -> Array:
        """Columns whose rows have the same products as those of the scaled adjoint."""
        squares, axes = self._axes
        return self.shapes @ (axes * np.sqrt(squares))

    @cached_property
    def profiles(self) -> Array:
        """Orthonormal rows with the course in time of the leading columns of `adjoint`."""
        squares, axes = self._axes
        count = np.count_nonzero(np.cumsum(squares[::-1]) > _FAINT * squares.sum())
        return (axes[:, :count] / np.sqrt(squares[:count])).T @ flat(self.coefficients)

    @cached_property
    def _root(self) -> Array:
        values, vectors = eigenpairs(self._comm, self.regulator.typical_hessian())
        kept = values > _FAINT * np.max(values, initial=0)
        return vectors[:, kept] * np.sqrt(values[kept])

    def rough_factor(self, rows: Indices) -> Array:
        """Some rows of a factor whose square is about the Hessian for one step."""
        return self.shapes[rows] @ self._root


class FixedGains(Adapted):
    """The minimiser `Z = D P` of one scenario's small model plus `½ ⟨Z, D⁻¹ Z⟩`. Collective.

    Attributes:
        constant: The minimum plus `½ ⟨P, D P⟩`.
    """

    def __init__(self, cost: ControlCost, model: Projected, gains: Array) -> None:
        small, active = model.small, np.flatnonzero(gains)
        scaled = np.sqrt(gains[active])[:, None] * model.shapes[active]
        coupling = sum_arrays(cost.comm, scaled.T @ scaled)
        regulator = Regulator.of(small, coupling[None])
        self._gains = gains
        self._states, adjoint = regulator.solve(small.loads, small.weights[:, None] * small.pulls)
        super().__init__(cost, model.shapes, regulator, adjoint)
        effort = float(np.vdot(flat(adjoint), coupling @ flat(adjoint)))
        self.constant = small.value(self._states) + effort

    def run(self) -> Run:
        """The control."""
        gains, shapes, adjoint = self._gains[:, None], self.shapes, self.coefficients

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
        slopes = [slope * part.adjoint[rows, : len(part.profiles)] for part in parts]
        factors = (part.rough_factor(rows) for part in parts)
        super().__init__(cost, pointwise, list(zip(slopes, factors, strict=True)))
        self._terms = [(own, p.shapes[rows], p) for own, p in zip(slopes, parts, strict=True)]

    def lighten(self) -> None:
        """The faint columns are left out already."""

    def apply(self, block: Array) -> Array:
        """Multiply a single column by the Hessian, with a small sweep for each scenario."""
        cost, step = self._cost, block[:, 0]
        product, spread = self._pointwise * step, cost.per_row(step)[:, None]
        sums = sum_each(self.comm, [shapes.T @ (own * spread) for own, shapes, _ in self._terms])
        for (slope, shapes, part), small in zip(self._terms, sums, strict=True):
            forces = (small @ part.profiles).reshape(part.coefficients.shape)
            answer = flat(part.regulator.hessian(forces)) @ part.profiles.T
            product += cost.per_node(row_dots(slope, shapes @ answer))
        return product[:, None]
