"""The price of support over a horizon, for a control with bounds."""

from collections.abc import Sequence

import numpy as np

from ...runtime.parallel import Array, Mask
from ..core.costs import ControlCost
from ..core.solution import Iteration
from .boxed_dual import BoxedModels, RunDual
from .certified import UNUSED, CertifiedCost, CorrectableModel, Run

# Newton steps on one model, after which true sweeps check that the model is still worth it.
MOST_STEPS = 100


def boxed_models(
    cost: ControlCost,
    models: Sequence[CorrectableModel],
    beta: float,
    ends: tuple[Array, Array],
    density: Array,
) -> BoxedModels:
    """The present small models, with a cost."""
    parts = zip(*((model.small, model.shapes, model.scales) for model in models), strict=True)
    return BoxedModels(cost, beta, *ends, density, *parts)


class PriceInBox(CertifiedCost):
    """`Σ w (α/2 rms² + β rms)` between two `ends`, on a `layout` or everywhere.

    Attributes:
        gains: The d at each node with which the latest control is `clip(d p)`.
        rms: Its root mean square.
    """

    def __init__(
        self,
        cost: ControlCost,
        models: Sequence[CorrectableModel],
        tol: float,
        beta: float,
        ends: tuple[Array, Array],
        layout: Mask | None = None,
    ) -> None:
        super().__init__(cost, models, tol)
        self._beta = beta
        self._ends = ends
        self._layout = (ends[0] != 0).any(axis=1) | (ends[1] != 0).any(axis=1)
        self._layout &= True if layout is None else layout
        self.slack = np.where(self._layout, -beta, -np.inf)
        self.unused = UNUSED if layout is None else 0.0
        self.gains = self.rms = np.zeros(len(cost.weights))

    def minimise_small(self, goal: float, most_steps: int) -> tuple[list[Run], list[Iteration]]:
        """By Newton steps on the dual, whose control has no pointwise gap."""
        problem = boxed_models(self.cost, self.models, self._beta, self._ends, 1.0 * self._layout)
        start = RunDual(problem, [model.run.dual for model in self.models])
        point, steps = start.descend(goal, min(most_steps, MOST_STEPS))
        self.price = point.price
        self.gains = self._layout * point.gains
        self.rms = point.norms
        slack = np.where(point.norms > 0, 0.0, point.pulls - self._beta)
        self.slack = np.where(self._layout, slack, -np.inf)
        return point.runs(), steps
