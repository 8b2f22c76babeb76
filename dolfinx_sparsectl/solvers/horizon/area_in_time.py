"""The best layout of an area over a horizon: relax, round, and improve."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...linalg.noise import Keys
from ...linalg.petsc_state import Options
from ...linalg.ranking import leading
from ...linalg.tall import inner
from ...runtime.parallel import Array, Indices, Mask, largest, total
from ..area.density import Density, level, minimise, reweighted
from ..area.relaxation import TOLERANCE, interior
from ..area.rounding import Neighbours, Rounding
from ..core.costs import ControlCost
from ..core.solution import Iteration
from .boxed_dual import DualPoint
from .boxed_price import MOST_STEPS, boxed_models
from .certified import CertifiedCost, Projected, Run
from .fixed_gains import Adapted, FixedGains, GainSystem

# The relative gap to which a control with bounds is found for each density.
_INNER = 1e-7


class DensityInTime(Density):
    """The relaxed objective at one density, on `Projected` models and without bounds."""

    def _minimisers(self, gains: Array) -> list[Any]:
        return [FixedGains(self.cost, model, gains) for model in self.models]

    def hessian(self, pointwise: Array) -> GainSystem:
        """The Hessian plus a diagonal."""
        rows = self.cost.rows(np.arange(len(self.theta)))
        return GainSystem(self.cost, pointwise, self.parts, rows, 1 / self.cost.alpha)

    def couplings(self, nodes: Indices) -> list[tuple[Array, Array]]:
        """For each scenario, a rough factor and the adjoint in the rows of some nodes."""
        rows = self.cost.rows(nodes)
        return [
            (p.rough_factor(p.shapes[rows]), p.rough_adjoint(p.shapes[rows])) for p in self.parts
        ]

    def work(self, cg_steps: int) -> float:
        """Each Newton step counts as one."""
        return 1.0

    def price(self) -> float:
        """What the control costs."""
        return self.slope

    def runs(self) -> list[Run]:
        """The control of each scenario."""
        return [part.run() for part in self.parts]


class BoxedDensityInTime(DensityInTime):
    """The same between two `ends` that allow zero. The `squares` are `2α g*`.

    Its Hessian takes the adjoint to be clipped alike in all steps, which is rough.
    """

    def __init__(
        self,
        cost: ControlCost,
        models: Sequence[Projected],
        theta: Array,
        ends: tuple[Array, Array],
        start: list[Array],
    ) -> None:
        self.cost = cost
        self.models = models
        self.theta = theta
        self._ends = ends
        problem = boxed_models(cost, models, 0.0, ends, theta)
        # All densities of one search share their start, which is the latest solution.
        start[:] = DualPoint(problem, list(start)).descend(_INNER, MOST_STEPS)[0].states
        self._start = start
        self._point = DualPoint(problem, list(start), everywhere=True)
        self.squares = 2 * cost.alpha * np.maximum(self._point.conjugates, 0)
        self.slope = -total(cost.comm, self.gradient @ theta)
        self.value = self._point.objective

    @cached_property
    def parts(self) -> list[Any]:  # type: ignore[override]
        """Each scenario, with an adjoint that has the size of the clipped one."""
        point = self._point
        cost = self.cost
        parts = []
        for model, regulator, adjoint in zip(
            self.models, point.regulators, point.adjoints, strict=True
        ):
            coupling = inner(
                cost.comm, model.shapes, cost.per_row(self.theta)[:, None] * model.shapes
            )
            parts.append(Adapted(cost, model.shapes, regulator, adjoint, coupling))
        free = cost.rms([part.adjoint for part in parts])
        shares = np.divide(cost.alpha * point.norms, free, out=0 * free, where=free > 0)
        for part in parts:
            part.shapes = cost.per_row(np.sqrt(shares))[:, None] * part.shapes
        return parts

    def at(self, theta: Array) -> "BoxedDensityInTime":
        """The objective at another density."""
        return BoxedDensityInTime(self.cost, self.models, theta, self._ends, self._start)

    def price(self) -> float:
        """What the control costs."""
        return self._point.price

    def runs(self) -> list[Run]:
        """The control of each scenario."""
        return self._point.runs()


class RelaxedArea(CertifiedCost):
    """The cost of a density between zero and one within an `area`. Its gap bounds every layout.

    Args:
        cost: The nodes and α.
        models: The scenarios.
        area: The budget.
        ends: The bounds of the control, or `None`.
        keys: A random number for each node.
        options: Those of the Newton systems.
    """

    def __init__(
        self,
        cost: ControlCost,
        models: Sequence[Projected],
        area: float,
        ends: tuple[Array, Array] | None,
        keys: Keys,
        options: Options,
    ) -> None:
        super().__init__(cost, models, TOLERANCE)
        self._area = min(area, total(cost.comm, cost.weights))
        self._is_whole = area >= total(cost.comm, cost.weights)
        self._ends = ends
        self._keys = keys
        self._options = options
        self.unused = 0.0
        self._theta = self._roots = np.zeros(len(keys))

    def _densities(self) -> Callable[[Array], DensityInTime]:
        """The objective on the present models, as a function of the density."""
        cost = self.cost
        models = self.models
        ends = self._ends
        start = [model.run.dual for model in models]
        if ends is None:
            return lambda theta: DensityInTime(cost, models, theta)
        return lambda theta: BoxedDensityInTime(cost, models, theta, ends, start)

    def pointwise_gap(self, errors: Array) -> float:
        """That of the control for its density, and what another density could gain at most."""
        cost = self.cost
        theta = self._theta
        roots = self._roots
        price = level(cost, self._keys, roots**2, self._area)
        more = (1 - theta) * ((roots + errors) ** 2 - price)
        less = theta * (price - np.maximum(roots - errors, 0) ** 2)
        gaps = theta * (errors**2 - price) + np.maximum(more, less)
        return (total(cost.comm, cost.weights * gaps) + price * self._area) / (2 * cost.alpha)

    def minimise_small(self, goal: float, most_steps: int) -> tuple[list[Run], list[Iteration]]:
        """By the interior-point method of a settled problem."""
        cost = self.cost
        at = self._densities()
        steps = list[Iteration]()
        is_idle = not any(model.small.size for model in self.models)
        point: Any = None
        if self._is_whole or is_idle:
            point = at(np.full(len(self._keys), 1.0 * self._is_whole))
        else:
            is_warm = largest(cost.comm, self._theta) > 0
            theta = self._theta if is_warm else reweighted(cost, at, self._area)
            start = at(interior(cost, theta, self._area, min(0.1, max(0.01, 30 * goal))))
            point, steps = minimise(start, self._keys, max(goal, self.tol / 3), self._options)
        self._theta = point.theta
        self._roots = np.sqrt(point.squares)
        self.price = point.price()
        return point.runs(), steps or [Iteration(point.value, 0.0, 0, 1.0)]

    def rounded(self) -> Mask:
        """The nodes of the largest density."""
        return leading(self.cost.comm, self._theta, self._keys, self.cost.weights, self._area)

    def _rounding(self, neighbours: Neighbours) -> Rounding:
        at = self._densities()
        none = np.zeros(len(self._keys), dtype=bool)
        return Rounding(
            self.cost, self._keys, neighbours, lambda own: at(own.astype(float)), self._area, none
        )

    def improved(self, support: Mask, neighbours: Neighbours) -> Mask:
        """A layout that is no worse on the present models."""
        rounding = self._rounding(neighbours)
        return rounding.improve(rounding.at(support), anywhere=True).theta > 0

    def simplified(self, support: Mask, neighbours: Neighbours, ceiling: float) -> Mask:
        """A layout without the devices that gain next to nothing, but below a ceiling."""
        rounding = self._rounding(neighbours)
        return rounding.simplify(rounding.at(support), ceiling).theta > 0
