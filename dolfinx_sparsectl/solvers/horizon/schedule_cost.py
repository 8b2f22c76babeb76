"""The effort of some devices over a horizon, as a cost of the correction loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.theta_scheme import lag_matrix
from ...online.limits import Limits
from ...runtime.parallel import Array, Indices
from ..core.costs import ControlCost
from ..core.solution import Iteration
from ..selection.candidates import Candidates
from .certified import CertifiedCost, Projected, Run
from .schedule_program import ScheduleProgram
from .small_model import during, each_step


@dataclass(frozen=True)
class Ratings:
    """Some devices, on every rank. The arrays have an entry for each device.

    Attributes:
        roots: A dial times this is the scaled control.
        lags: The time constant with which the load follows the dial, in steps.
        max_steps: The most that a dial changes in a step.
        limits: The limits of the dials.
    """

    roots: Array
    lags: Array
    max_steps: Array
    limits: Limits

    def shared(self, candidates: Candidates, numbers: Indices) -> "Ratings":
        """Those of some candidates, from this rank's own. Collective."""
        own = (self.roots, self.lags, self.max_steps, self.limits.table)
        roots, lags, max_steps, table = (candidates.share(values, numbers) for values in own)
        return Ratings(roots, lags, max_steps, Limits(table))

    def by_dial(self, values: Array) -> Array:
        """Repeat a value of each device for its dials."""
        return np.repeat(values, self.limits.components, axis=0)

    @cached_property
    def is_limited(self) -> bool:
        """Whether any dial has a limit or a rate limit."""
        return bool(self.limits.bounded.any() or np.isfinite(self.max_steps).any())


def lag_matrices(lags: Array, steps: int, theta: float) -> Array:
    """For each lag in steps, the matrix that takes a dial in all steps to its load."""
    return np.array([lag_matrix(lag, 1.0, steps, theta) for lag in lags]).reshape(-1, steps, steps)


def program_of(
    model: Projected, candidates: Candidates, numbers: Indices, ratings: Ratings, alpha: float
) -> ScheduleProgram:
    """That of some candidates with these `ratings`, on a model of all. Collective."""
    small, roots = model.unmixed, ratings.by_dial(ratings.roots)
    forces = roots[:, None] * candidates.share_rows(model.shapes, numbers)
    lags = lag_matrices(ratings.by_dial(ratings.lags), small.steps, small.scheme.theta)
    most = ratings.by_dial(ratings.max_steps)
    return ScheduleProgram.of(small, forces, lags, alpha * roots**2, ratings.limits, most)


class ScheduleCost(CertifiedCost):
    """The cost `α/2 Σ (root · dial)²` of the schedules that some candidates may follow.

    Args:
        cost: A node for each of this rank's candidates, with a weight of one.
        models: The scenarios, whose controls are those of all candidates.
        tol: The relative gap to reach.
        candidates: Their numbering.
        numbers: The chosen ones.
        ratings: Those of the chosen ones.
        best: Gives a scenario's best dials on its present model, as (dials, steps, columns).
    """

    def __init__(
        self,
        cost: ControlCost,
        models: Sequence[Projected],
        tol: float,
        candidates: Candidates,
        numbers: Indices,
        ratings: Ratings,
        best: Callable[[int], Array],
    ) -> None:
        super().__init__(cost, models, tol)
        self._units = candidates.units(numbers)
        self._candidates = candidates
        self._numbers = numbers
        self._ratings = ratings
        self._best = best
        # A lag only lowers the adjoint's error, so that of the loads bounds that of the dials.
        self.slack = np.where(cost.per_node(self._units.sum(axis=1)) > 0, 0.0, -np.inf)

    def minimise_small(self, goal: float, most_steps: int) -> tuple[list[Run], list[Iteration]]:
        """Each scenario has its own schedules."""
        roots = self._ratings.by_dial(self._ratings.roots)[:, None, None]
        scaled = [roots * self._best(i) * model.scales for i, model in enumerate(self.models)]
        self.price = self.cost.alpha / 2 * sum(float(np.vdot(own, own)) for own in scaled)
        return [*map(self._run, self.models, scaled)], [Iteration(0.0, 0.0, 0, 1.0)]

    def _run(self, model: Projected, scaled: Array) -> Run:
        small, ratings = model.small, self._ratings
        acting = (
            lag_matrices(ratings.by_dial(ratings.lags), small.steps, small.scheme.theta) @ scaled
        )
        shapes = self._candidates.share_rows(model.shapes, self._numbers)
        states = small.states(each_step(shapes.T[None], acting))
        return Run(lambda own: self._units @ during(acting, own), states, small.adjoint(states))
