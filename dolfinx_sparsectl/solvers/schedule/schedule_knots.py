"""Schedules that are polygons with few knots, which make a horizon a small static problem."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.parallel import Array, Indices
from ..horizon.certified import CorrectableModel
from .schedule_cost import lag_matrices
from .schedule_program import coupling_of, felt_by

# A price below this share of a candidate's curvature is raised to it. Otherwise two candidates that
# a small model cannot tell apart would make a singular matrix.
_LEAST_PRICE = 1e-9
# The candidates whose blocks are worked out at once.
_AT_ONCE = 128


@dataclass(frozen=True)
class Polygons:
    """Polygons with evenly spaced knots, behind one of some lags.

    Attributes:
        steps: The number of steps.
        most: The number of knots, unless there are fewer steps.
        lags: The distinct lags of all candidates in steps, ascending.
    """

    steps: int
    most: int
    lags: Array

    @cached_property
    def knots(self) -> Array:
        """The steps at which the knots lie."""
        return np.round(np.linspace(0, self.steps - 1, min(self.steps, self.most)))

    @cached_property
    def hats(self) -> Array:
        """A column for each knot, with the polygon that is one there and zero at the others."""
        units = np.eye(len(self.knots))
        return np.column_stack([np.interp(np.arange(self.steps), self.knots, u) for u in units])


@dataclass(frozen=True)
class KnotModel:
    """One scenario's small model, for forces that are polygons.

    Attributes:
        polygons: Their knots and lags.
        hessian: That of the tracking cost, of shape (lags, size, knots, lags, size, knots).
        loads: The adjoint without control, of shape (lags, size, knots, columns).
        chances: The weight of each column, over the number of steps.
        uncontrolled: The cost without control.
    """

    polygons: Polygons
    hessian: Array
    loads: Array
    chances: Array
    uncontrolled: float

    @classmethod
    def of(
        cls, model: CorrectableModel, polygons: Polygons, forces: Array | None = None
    ) -> "KnotModel":
        """From a model as it is now. The rows of `forces` may stand for its own unit forces."""
        small = model.small
        forces = np.eye(small.size) if forces is None else forces
        shape = (len(polygons.lags), len(forces), len(polygons.knots))
        waveforms = lag_matrices(polygons.lags, small.steps, small.scheme.theta) @ polygons.hats
        profiles = np.repeat(waveforms, len(forces), axis=0)
        forces = np.tile(forces, (len(waveforms), 1))
        hessian = np.ascontiguousarray(coupling_of(small, forces, profiles).transpose(1, 0, 3, 2))
        states = small.states(0 * small.loads)
        loads = felt_by(forces, profiles, small.adjoint(states)).swapaxes(0, 1) / model.scales
        return cls(
            polygons,
            hessian.reshape(shape + shape),
            loads.reshape(*shape, len(model.scales)),
            model.scales**2,
            small.value(states),
        )


class KnotDevices:
    """Some candidates in one scenario. Each has an unknown for each knot and component.

    Args:
        model: The scenario.
        forces: Those of each dial at one, of shape (candidates, components, size).
        lags: That of each candidate.
        prices: For each candidate, the factor on `½ dial²` in a step.
    """

    def __init__(self, model: KnotModel, forces: Array, lags: Array, prices: Array) -> None:
        self.model = model
        self._forces = forces
        self._kinds = np.searchsorted(model.polygons.lags, lags)
        self._prices = prices
        hats = model.polygons.hats
        self._mass = np.kron(hats.T @ hats, np.eye(forces.shape[1]))
        self._columns: dict[int, Array] = {}

    def products(self, arrays: Array) -> Array:
        """From the shape (lags, size, knots, n) to the shape (candidates, unknowns, n)."""
        count, components, _ = self._forces.shape
        result = np.empty((count, arrays.shape[2], components, arrays.shape[3]))
        for kind, own in enumerate(arrays):
            some = self._kinds == kind
            result[some] = np.tensordot(self._forces[some], own, 1).swapaxes(1, 2)
        return result.reshape(count, len(self._mass), arrays.shape[3])

    def image(self, index: int) -> Array:
        """The Hessian times one candidate's unknowns, of shape (lags, size, knots, unknowns)."""
        rows = np.tensordot(self._forces[index], self.model.hessian[self._kinds[index]], 1)
        image = np.moveaxis(rows, (1, 0), (-2, -1))
        return image.reshape(*image.shape[:3], len(self._mass))

    @cached_property
    def loads(self) -> Array:
        """The adjoint on each candidate, without control."""
        return self.products(self.model.loads)

    def _priced(self, blocks: Array, prices: Array) -> Array:
        """The tracking cost's blocks of some candidates with themselves, plus their effort's."""
        curvatures = np.einsum("...ii->...", blocks) / np.trace(self._mass)
        return blocks + np.multiply.outer(np.maximum(prices, _LEAST_PRICE * curvatures), self._mass)

    @cached_property
    def diagonal(self) -> Array:
        """The block of each candidate with itself."""
        blocks = np.empty((len(self._forces), *self._mass.shape))
        for kind, hessian in enumerate(self.model.hessian):
            some = np.flatnonzero(self._kinds == kind)
            own = np.ascontiguousarray(hessian[:, :, kind])
            for part in np.array_split(some, len(some) // _AT_ONCE + 1):
                forces = self._forces[part]
                block = np.einsum("jakrl,jbr->jkalb", np.tensordot(forces, own, 1), forces)
                blocks[part] = block.reshape(len(part), *self._mass.shape)
        return self._priced(blocks, self._prices)

    def column(self, index: int) -> Array:
        """The block of each candidate with one of them."""
        if index not in self._columns:
            column = self._columns[index] = self.products(self.image(index))
            column[index] = self._priced(column[index], self._prices[index])
        return self._columns[index]

    def hessian(self, chosen: Indices) -> Array:
        """The matrix of a choice."""
        matrix = np.empty((len(chosen), len(self._mass)) * 2)
        for position, index in enumerate(chosen):
            matrix[:, :, position] = self.column(index)[chosen]
        return matrix.reshape((len(chosen) * len(self._mass),) * 2)
