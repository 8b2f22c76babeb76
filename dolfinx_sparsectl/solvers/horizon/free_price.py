"""The price of support over a horizon, for a control without bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...linalg.petsc_state import Options
from ...runtime.parallel import Array, Indices, Mask, total
from ..core.costs import ControlCost
from ..core.solution import Iteration
from ..price.support_price import Point
from .certified import UNUSED, CertifiedCost, Projected, Run
from .fixed_gains import FixedGains, GainSystem

# Newton steps on one model, after which true sweeps check that the model is still worth it.
_MOST_STEPS = 50


class PointInTime(Point):
    """The reduced objective at one ρ, on `Projected` models."""

    def _minimisers(self, gains: Array) -> list[Any]:
        return [FixedGains(self.cost, model, gains) for model in self.models]

    @property
    def _magnitude(self) -> float:
        return sum(abs(model.small.constant) for model in self.models)

    def _system(
        self, cost: ControlCost, pointwise: Array, rows: Indices, slope: Array
    ) -> GainSystem:
        return GainSystem(cost, pointwise, self.parts, rows, slope)


class FreePrice(CertifiedCost):
    """`Σ w (α/2 rms² + β rms)`, by the projected Newton method of a settled problem.

    Args:
        cost: The nodes and α.
        models: The scenarios.
        tol: The relative gap to reach.
        beta: The price of support.
        options: Those of the Newton systems.
        rho: The start.
        layout: For β = 0, the nodes that may carry a control. By default all.

    Attributes:
        rho: The latest ρ.
        gains: The latest `d = ρ/(αρ + β)`.
        rms: The root mean square of the latest control.
    """

    def __init__(
        self,
        cost: ControlCost,
        models: Sequence[Projected],
        tol: float,
        beta: float,
        options: Options,
        rho: Array,
        layout: Mask | None = None,
    ) -> None:
        super().__init__(cost, models, tol)
        self._beta = beta
        self._options = options
        self._layout = np.ones(len(rho), dtype=bool) if layout is None else layout
        self.slack = np.where(self._layout, np.where(rho > 0, 0.0, -beta), -np.inf)
        self.unused = UNUSED if layout is None else 0.0
        self.rho = rho
        self.gains = self.rms = np.zeros(len(rho))

    def minimise_small(self, goal: float, most_steps: int) -> tuple[list[Run], list[Iteration]]:
        """By projected Newton steps, or for β = 0 by one linear solve."""
        cost = self.cost
        beta = self._beta
        steps = [Iteration(0.0, 0.0, 0, 1.0)]
        if not (beta and total(cost.comm, self.rho)):
            # From ρ = 0 Newton's method creeps, and the control for β = 0 has the right scale.
            self.gains = self._layout / cost.alpha
            parts = [FixedGains(cost, model, cost.per_row(self.gains)) for model in self.models]
            pull = cost.rms([part.adjoint for part in parts])
            self.rho = self.gains * pull
        if beta:
            point, steps = self._newton(goal, most_steps)
            self.rho = point.rho
            self.gains = point.gains
            parts = point.parts
            pull = point.adjoint_rms
        rms = self.rms = self.gains * pull
        self.price = total(cost.comm, cost.density(beta, rms))
        # In this form no large terms cancel.
        excess = cost.alpha * rms + beta - pull
        squares = excess**2 - np.maximum(beta - pull, 0) ** 2
        slack = np.where(rms > 0, np.sqrt(np.maximum(squares, 0)), pull - beta)
        self.slack = np.where(self._layout, slack, -np.inf)
        return [part.run() for part in parts], steps

    def _newton(self, goal: float, most_steps: int) -> tuple[Point, list[Iteration]]:
        point: Point = PointInTime(self.cost, self.models, self._beta, self.rho)
        steps: list[Iteration] = []
        while len(steps) < min(most_steps, _MOST_STEPS) and point.gap > goal * abs(point.value):
            trial, cg_steps = point.step(self._options)
            point = trial or point
            steps.append(Iteration(point.value, point.gradient_norm, cg_steps, len(steps) + 1.0))
            if trial is None:
                break
        return point, steps or [Iteration(point.value, point.gradient_norm, 0, 1.0)]
