"""The score of a choice of devices over a horizon, whose schedules are polygons with few knots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...online.bounded_qp import minimise
from ...online.limits import Limits
from ...runtime.parallel import Array, Indices
from .certified import Projected
from .schedule_cost import Ratings, lag_matrices
from .schedule_program import coupling_of, felt_by

# The knots of a polygon. The search's work goes with their square.
KNOTS = 10


def hats(steps: int) -> Array:
    """A column for each knot, with the polygon that is one there and zero at the others."""
    knots = knot_steps(steps)
    return np.column_stack([np.interp(np.arange(steps), knots, own) for own in np.eye(len(knots))])


def knot_steps(steps: int) -> Array:
    """The steps at which the knots lie."""
    return np.round(np.linspace(0, steps - 1, min(steps, KNOTS)))


@dataclass(frozen=True)
class KnotModel:
    """One scenario's small model, for forces that are polygons behind one of some lags.

    Attributes:
        hessian: Of shape (lags, size, knots, lags, size, knots).
        loads: The adjoint without control, of shape (lags, size, knots, columns).
        chances: The weight of each column, over the number of steps.
        uncontrolled: The cost without control.
    """

    hessian: Array
    loads: Array
    chances: Array
    uncontrolled: float

    @classmethod
    def of(cls, model: Projected, lags: Array, forces: Array | None = None) -> "KnotModel":
        """From a model as it is now, and the lags in steps. Some `forces` may stand for its own."""
        small = model.small
        forces = np.eye(small.size) if forces is None else forces
        size = len(forces)
        courses = lag_matrices(lags, small.steps, small.scheme.theta) @ hats(small.steps)
        forces, profiles = np.tile(forces, (len(lags), 1)), np.repeat(courses, size, axis=0)
        shape = (len(lags), size, courses.shape[2])
        hessian = coupling_of(small, forces, profiles).transpose(1, 0, 3, 2).reshape(shape + shape)
        states = small.states(0 * small.loads)
        loads = felt_by(forces, profiles, small.adjoint(states)).swapaxes(0, 1) / model.scales
        loads = loads.reshape(*shape, len(model.scales))
        return cls(hessian, loads, model.scales**2, small.value(states))


class KnotDevices:
    """Some candidates in one scenario. Each has an unknown for each knot and component.

    Args:
        model: The scenario.
        forces: Those of each dial at one, of shape (candidates, components, size).
        kinds: The number of each candidate's lag.
        prices: The matrix of each candidate's effort.
    """

    def __init__(self, model: KnotModel, forces: Array, kinds: Indices, prices: Array) -> None:
        self.model = model
        self._forces = forces
        self._kinds = kinds
        self._prices = prices
        self._columns: dict[int, Array] = {}

    def products(self, arrays: Array) -> Array:
        """From the shape (lags, size, knots, n) to the shape (candidates, unknowns, n)."""
        count, components, _ = self._forces.shape
        result = np.empty((count, arrays.shape[2], components, arrays.shape[3]))
        for kind, own in enumerate(arrays):
            some = self._kinds == kind
            result[some] = np.tensordot(self._forces[some], own, 1).swapaxes(1, 2)
        return result.reshape(count, self._prices.shape[1], arrays.shape[3])

    def image(self, index: int) -> Array:
        """The Hessian times one candidate's unknowns, of shape (lags, size, knots, unknowns)."""
        rows = np.tensordot(self._forces[index], self.model.hessian[self._kinds[index]], 1)
        image = np.moveaxis(rows, (1, 0), (-2, -1))
        return image.reshape(*image.shape[:3], self._prices.shape[1])

    @cached_property
    def loads(self) -> Array:
        """The adjoint on each candidate, without control."""
        return self.products(self.model.loads)

    @cached_property
    def diagonal(self) -> Array:
        """The block of each candidate with itself."""
        blocks = self._prices.copy()
        for kind, hessian in enumerate(self.model.hessian):
            some, own = (
                np.flatnonzero(self._kinds == kind),
                np.ascontiguousarray(hessian[:, :, kind]),
            )
            for part in np.array_split(some, len(some) // 128 + 1):
                forces = self._forces[part]
                block = np.einsum("jakrl,jbr->jkalb", np.tensordot(forces, own, 1), forces)
                blocks[part] += block.reshape(blocks[part].shape)
        return blocks

    def column(self, index: int) -> Array:
        """The block of each candidate with one of them."""
        if index not in self._columns:
            self._columns[index] = self.products(self.image(index))
            self._columns[index][index] += self._prices[index]
        return self._columns[index]

    def hessian(self, chosen: Indices) -> Array:
        """The matrix of a choice."""
        size = len(chosen) * self._prices.shape[1]
        blocks = [self.column(index)[chosen] for index in chosen]
        return np.concatenate([np.empty((*self.loads[chosen].shape[:2], 0)), *blocks], 2).reshape(
            size, size
        )


class ScheduleScore:
    """The `Score` of a short list of candidates.

    A rate limit counts only in that a dial cannot leave zero at once.

    Args:
        models: The scenarios.
        shapes: For each scenario, the small force of each row of the candidates' scaled controls.
        ratings: Those of the candidates.
        lags: The distinct lags of all candidates, ascending.
        alpha: The price of effort.
        steps: The number of steps.
    """

    max_evaluations = 240

    def __init__(
        self,
        models: Sequence[KnotModel],
        shapes: Sequence[Array],
        ratings: Ratings,
        lags: Array,
        alpha: float,
        steps: int,
    ) -> None:
        self._hats, limits = hats(steps), ratings.limits
        mass = np.kron(self._hats.T @ self._hats, np.eye(limits.components))
        prices = np.multiply.outer(alpha * ratings.roots**2, mass)
        kinds, shape = np.searchsorted(lags, ratings.lags), limits.table.shape[:2]
        self.parts = [
            KnotDevices(
                model,
                ratings.roots[:, None, None] * own.reshape(*shape, own.shape[1]),
                kinds,
                prices,
            )
            for model, own in zip(models, shapes, strict=True)
        ]
        self._is_limited = ratings.is_limited
        self.trials = 4 if ratings.is_limited else 1
        reach = np.multiply.outer(ratings.max_steps, knot_steps(steps) + 1)[..., None]
        table = np.repeat(limits.table[:, None], self._hats.shape[1], axis=1)
        off = np.clip(0.0, table[..., 0], table[..., 1])
        table[..., :2] = np.clip(table[..., :2], (off - reach)[..., None], (off + reach)[..., None])
        self._table = table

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
        batches = np.array_split(choices, len(choices) // 64 + 1)
        return np.sum(
            [
                part.model.uncontrolled - np.concatenate([self._best(part, b)[1] for b in batches])
                for part in self.parts
            ],
            axis=0,
        )

    def dials(self, scenario: int, chosen: Indices) -> Array:
        """The best schedules of a choice, of shape (dials, steps, columns)."""
        best, (steps, knots) = (
            self._best(self.parts[scenario], chosen[None])[0][0],
            self._hats.shape,
        )
        values = best.reshape(len(best), len(chosen), knots, self._table.shape[2])
        return np.einsum("nk,cdkb->dbnc", self._hats, values).reshape(-1, steps, len(best))

    def gains(self, chosen: Indices) -> Array:
        """What adding each candidate gains. Under limits it is an estimate."""
        return self.gains_beside(self, chosen)

    def gains_beside(self, other: "ScheduleScore", chosen: Indices) -> Array:
        """The same, for a choice from another list."""
        gains = np.zeros(len(self._table))
        for part, theirs in zip(self.parts, other.parts, strict=True):
            loads, pivots = part.loads, part.diagonal
            if len(chosen):
                blocks = (
                    part.column(i) if other is self else part.products(theirs.image(i))
                    for i in chosen
                )
                cross = np.concatenate(list(blocks), axis=2)
                loads = loads - cross @ other._best(theirs, chosen[None])[0][0].T  # noqa: SLF001
                taken = cross @ np.linalg.inv(theirs.hessian(chosen)) @ cross.swapaxes(1, 2)
                # The margin keeps a chosen candidate, or round-off, from leaving a singular block.
                pivots = pivots - (1 - 1e-7) * taken
            gains += self._gains(pivots, loads) @ part.model.chances
        return gains

    def _gains(self, pivots: Array, loads: Array) -> Array:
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
