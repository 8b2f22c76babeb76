"""What all costs over a horizon share: the duality gap from true sweeps.

The dual point is the misfit of a small state x̃, so that neither sweep needs the other's states.
If the true state is y, and the true adjoint of x̃ differs from the small one by e, the gap is at
most `½ |y − x̃|² + Σ w (slack + e)₊² / 2α`. That holds for any cost with the curvature α, since the
root of its pointwise gap changes by at most `e/√(2α)`. The *slack* is that root times `√(2α)` for
the small adjoint. Where the control is zero, it is minus the distance from switching on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from mpi4py import MPI

import numpy as np

from ...linalg.tall import eigenpairs
from ...runtime.parallel import Array, total
from ..core.correction import correct
from ..core.costs import ControlCost
from ..core.solution import Certificate, Iteration
from .small_model import SmallModel, flat

# A pass adds the directions that would cut an error to this share, but aims no lower than the
# second share of the tolerance.
_REDUCTION, _MARGIN = 1e-5, 0.1
# Directions go that hold this share of the run's square, times the relative gap.
UNUSED = 1e-10
# The least gap that is expected of a model which was made for another cost.
_FIRST_GAP = 1e-3
# Passes without a new least gap, after which the projection is given up.
_PATIENCE = 6


@dataclass(frozen=True)
class Run:
    """A control, as a small model sees it. All arrays are the same on every rank.

    Attributes:
        controls: Gives the scaled controls of a range of steps, side by side.
        dual: The small states x̃ whose misfit is the dual point.
        adjoint: Their small adjoint.
    """

    controls: Callable[[range], Array] | None
    dual: Array
    adjoint: Array

    def directions(self, comm: MPI.Comm, unused: float) -> tuple[Array, int]:
        """All directions of the small states by falling use, and how many of them are needed.

        Those hold the states and the adjoint but for the share `unused` of their squares.
        """
        grams = [flat(own) @ flat(own).T for own in (self.dual, self.adjoint)]
        squares, axes = eigenpairs(comm, np.sum([g / (np.trace(g) or 1.0) for g in grams], axis=0))
        if unused < 1e-15:  # Such squares are round-off, and tell nothing.
            return axes, len(squares)
        return axes, int(np.count_nonzero(np.cumsum(squares[::-1]) > unused))


@dataclass(frozen=True)
class SweepErrors:
    """How the true sweeps differ from a `Run`.

    Attributes:
        tracking: The true tracking cost.
        state: `½ |y − x̃|²` in its norm.
        adjoint: The square of the adjoint's error in each of this rank's rows of the control.
    """

    tracking: float
    state: float
    adjoint: Array


class Projected(Protocol):
    """A small model of one scenario, which true sweeps correct. The methods are collective.

    Attributes:
        small: The model.
        shapes: Q, the scaled adjoint of each small state in this rank's rows of the control.
        unmixed: The same for the mean run and the modes, without any weight.
        amplitudes: For each column of `small`, its share of the mean run and of each mode.
        scales: The root of the weight of each column of `small`.
        version: A number that rises whenever the model changes.
        run: The latest control.
        errors: What the true sweeps made of it.
    """

    small: SmallModel
    shapes: Array
    unmixed: SmallModel
    amplitudes: Array
    scales: Array
    version: int
    run: Run
    errors: SweepErrors

    def evaluate(self, run: Run) -> tuple[float, Run]:
        """Sweep forward and back."""

    def begin_move(self, run: Run) -> None:
        """As for any `Model`."""

    def end_move(self, run: Run, value: float, adjoint: Run) -> None:
        """As for any `Model`."""

    def enrich(self, state: float, adjoint: float, unused: float | None = None) -> None:
        """Take in the errors of the last sweeps, but for these shares of their squares.

        With `unused`, the directions that hold this share of the latest run's square go first.
        """


class CertifiedCost(ABC):
    """A `Cost` over a horizon, which is minimised once.

    Attributes:
        price: What the latest control costs.
        slack: That of each node.
        unused: The share of a run's square, over the relative gap, whose directions may leave the
            models. With zero only those of a model that is too large do, and with `None` none.
    """

    def __init__(self, cost: ControlCost, models: Sequence[Projected], tol: float) -> None:
        self.cost = cost
        self.models = models
        self.tol = tol
        self.price = 0.0
        self.slack = np.zeros(len(cost.weights))
        self.must_move = True
        self.unused: float | None = None
        self._last_gap = np.inf

    def solve(self, max_iterations: int) -> tuple[Certificate, str, tuple[Iteration, ...]]:
        """Run the correction loop. The models end at the best control."""
        models = self.models
        return correct(self.cost.comm, models, models, self, self.tol, max_iterations, _PATIENCE)

    def adjoint_errors(self) -> Array:
        """The root mean square of e at each node."""
        squares = np.sum([model.errors.adjoint for model in self.models], axis=0)
        return np.sqrt(self.cost.per_node(squares) / self.cost.weights)

    def pointwise_gap(self, errors: Array) -> float:
        """The gap of the control's cost, if the adjoint is off by so much at each node."""
        excess = np.maximum(self.slack + errors, 0)
        return total(self.cost.comm, self.cost.weights * excess**2) / (2 * self.cost.alpha)

    def certify(self, models: Sequence[Projected]) -> Certificate:
        """The true objective, and a bound on the duality gap."""
        tracking = sum(model.errors.tracking for model in models)
        gap = sum(model.errors.state for model in models)
        gap += self.pointwise_gap(self.adjoint_errors())
        return Certificate(tracking, tracking + self.price, gap)

    def minimise(
        self, models: Sequence[Projected], certificate: Certificate, most_steps: int
    ) -> tuple[list[Run], list[Iteration]]:
        """Enrich the models, and minimise as closely as the next sweeps will be able to tell."""
        state = sum(model.errors.state for model in models)
        allowed = _MARGIN * self.tol * abs(certificate.objective)
        # The rest of the gap is that of the small models' own solution, which no direction cuts.
        own = self.pointwise_gap(np.zeros(len(self.slack)))
        errors = (state, certificate.absolute_gap - state - own)
        left = [max(_REDUCTION, allowed / error) if error > 0 else 1.0 for error in errors]
        # The first certificate is that of another cost's control, or of none.
        gap = max(certificate.gap, _FIRST_GAP) if self.must_move else certificate.gap
        gain = gap / self._last_gap
        if self.unused and gain > 0.3 and gap < 1e-2:
            self.unused = 0.0  # What was pruned may be what holds the gap up.
        unused = self.unused and self.unused * min(certificate.gap, 1.0)
        for model in models:
            model.enrich(left[0], left[1], unused)
        self.must_move = False
        self._last_gap = gap
        # Aim at a fifth of the gap that the last pass's gain would leave.
        goal = gap * float(np.clip(gain / 5, 1e-4, 0.1))
        return self.minimise_small(max(_MARGIN * self.tol, min(1e-2, goal)), most_steps)

    @abstractmethod
    def minimise_small(self, goal: float, most_steps: int) -> tuple[list[Run], list[Iteration]]:
        """Minimise on the small models to a relative gap, and set `price` and `slack`."""
