"""The score of a choice of devices over a horizon, whose schedules are polygons with few knots."""

from collections.abc import Sequence

import numpy as np

from ...online.bounded_qp import minimise
from ...online.limits import Limits
from ...runtime.parallel import Array, Indices
from .schedule_cost import Ratings
from .schedule_knots import KnotDevices, KnotModel

# The entries of the matrices of the choices that are scored at once: 16 MiB.
_AT_ONCE = 2**21
# This share of its own block keeps that of a chosen candidate from being singular beside itself.
_MARGIN = 1e-7


class ScheduleScore:
    """The `Score` of a short list of candidates.

    A rate limit counts only in that a dial cannot leave off at once.

    Args:
        models: The scenarios.
        shapes: For each scenario, the small force of each row of the candidates' scaled controls.
        ratings: Those of the candidates.
        alpha: The price of effort.
    """

    max_evaluations = 240

    def __init__(
        self, models: Sequence[KnotModel], shapes: Sequence[Array], ratings: Ratings, alpha: float
    ) -> None:
        self._polygons = models[0].polygons
        self.parts = []
        for model, own in zip(models, shapes, strict=True):
            forces = own.reshape(*ratings.limits.table.shape[:2], own.shape[1])
            forces = ratings.roots[:, None, None] * forces
            self.parts.append(KnotDevices(model, forces, ratings.lags, alpha * ratings.roots**2))
        self._is_limited = ratings.is_limited
        self.trials = 4 if ratings.is_limited else 1
        self._table = _limits_at(self._polygons.knots, ratings)

    def _best(self, part: KnotDevices, choices: Indices) -> tuple[Array, Array]:
        """The best unknowns of each choice and column, and what they gain in each choice."""
        hessians = np.array([part.hessian(chosen) for chosen in choices])
        shape = (*hessians.shape[:2], len(part.model.chances))
        loads = part.loads[choices].reshape(shape).swapaxes(1, 2)
        if not choices.shape[1]:
            best = loads
        elif self._is_limited:
            table = self._table[choices].reshape(len(choices), -1, *self._table.shape[2:])
            best = minimise(hessians, loads, Limits(table))[0]
        else:
            best = np.linalg.solve(hessians, loads.swapaxes(1, 2)).swapaxes(1, 2)
        return best, np.sum(best * (loads - best @ hessians / 2), axis=2) @ part.model.chances

    def values(self, choices: Indices) -> Array:
        """The objective of each row of `choices`."""
        size = choices.shape[1] * self._table.shape[1] * self._table.shape[2]
        values = np.zeros(len(choices))
        for part in self.parts:
            width = _AT_ONCE // (len(part.model.chances) * size**2 + 1) + 1
            for first in range(0, len(choices), width):
                batch = slice(first, first + width)
                values[batch] += part.model.uncontrolled - self._best(part, choices[batch])[1]
        return values

    def unknowns(self, chosen: Indices) -> list[Array]:
        """For each scenario, the best values at the knots of a choice, with a row for a column."""
        return [self._best(part, chosen[None])[0][0] for part in self.parts]

    def dials(self, chosen: Indices) -> list[Array]:
        """For each scenario, the best schedules of a choice, of shape (dials, steps, columns)."""
        hats = self._polygons.hats
        schedules = []
        for best in self.unknowns(chosen):
            values = best.reshape(len(best), len(chosen), *self._table.shape[1:3])
            schedule = np.einsum("nk,cdkb->dbnc", hats, values)
            schedules.append(schedule.reshape(-1, len(hats), len(best)))
        return schedules

    def gains(self, chosen: Indices) -> Array:
        """What adding each candidate gains. Under limits it is an estimate."""
        return self.gains_beside(self, chosen, self.unknowns(chosen))

    def gains_beside(self, other: "ScheduleScore", chosen: Indices, best: list[Array]) -> Array:
        """The same, for a choice from another list and its `unknowns`."""
        gains = np.zeros(len(self._table))
        for part, theirs, unknowns in zip(self.parts, other.parts, best, strict=True):
            loads = part.loads
            pivots = part.diagonal
            if len(chosen):
                if other is self:
                    cross = np.concatenate([part.column(index) for index in chosen], axis=2)
                else:
                    cross = part.products(np.concatenate([*map(theirs.image, chosen)], axis=3))
                root = np.linalg.inv(np.linalg.cholesky(theirs.hessian(chosen)))
                taken = np.tensordot(cross, root.T, 1)
                loads = loads - np.tensordot(cross, unknowns.T, 1)
                pivots = (1 + _MARGIN) * pivots - taken @ taken.swapaxes(1, 2)
            gains += self._gains(pivots, loads) @ part.model.chances
        return gains

    def _gains(self, pivots: Array, loads: Array) -> Array:
        """What each candidate gains in each column, on the way to its clipped best unknowns."""
        steps = np.linalg.solve(pivots, loads)
        if self._is_limited:
            table = self._table.reshape(-1, *self._table.shape[2:])
            dials = steps.reshape(*table.shape[:2], steps.shape[2])
            steps = Limits(table).clipped(dials).reshape(steps.shape)
        slopes = np.maximum(np.sum(steps * loads, axis=1), 0)
        curvatures = np.sum(steps * (pivots @ steps), axis=1)
        lengths = np.divide(slopes, curvatures, out=0 * slopes, where=curvatures > 0).clip(0, 1)
        return lengths * (slopes - lengths * curvatures / 2)

    def exchange_gains(self, chosen: Indices) -> None:
        """No table is faster than `gains`."""


def _limits_at(knots: Array, ratings: Ratings) -> Array:
    """The table of each candidate's limits at each knot, as far as it can get there from off."""
    table = np.repeat(ratings.limits.table[:, None], len(knots), axis=1)
    off = np.clip(0.0, table[..., :1], table[..., 1:2])
    reach = np.multiply.outer(ratings.max_steps, knots + 1)[..., None, None]
    table[..., :2] = np.clip(table[..., :2], off - reach, off + reach)
    return table
