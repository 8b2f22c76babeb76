"""The best control of a small model for fixed gains.

The nodes enter only through `G = Qᵀ D Q`, for the gains D and the adjoint Q of each small state at
the nodes: the forces are G times the small adjoint.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...runtime.parallel import Array
from .doubling import Doubling, TimeSpan, shifted_inverse
from .small_model import SmallModel, each_step


class RunRegulator(ABC):
    """Minimises a `model`'s tracking cost plus `½ fᵀ G⁺ f` over the forces f."""

    model: SmallModel

    @staticmethod
    def of(model: SmallModel, couplings: Array) -> "RunRegulator":
        """The regulator with a G for each step, or one for all."""
        reaches = model.from_forces @ couplings @ model.from_forces.transpose(0, 2, 1)
        if len(reaches) == 1:
            return _EqualSteps(model, reaches[0])
        return _RiccatiSweep(model, reaches)

    @abstractmethod
    def solve(self, loads: Array, pulls: Array) -> tuple[Array, Array]:
        """The states and the adjoint at the minimum, with these loads and weighted pulls."""

    @abstractmethod
    def typical_hessian(self) -> Array:
        """Roughly the block of `hessian` for one step in the middle."""

    def hessian(self, forces: Array) -> Array:
        """The product with the cost's Hessian in further forces, while the control adapts."""
        size, steps, columns = forces.shape
        return -self.solve(forces, np.zeros((size, steps + 1, columns)))[1]


class _EqualSteps(RunRegulator):
    """By `Doubling`, once a step's own state w and adjoint φ are eliminated.

    They meet `w = from_past x + loads + reach φ` and `φ = pulls − metric w + Rᵀ p′`. Here R is that
    of the `ThetaScheme`, and p′ is the adjoint of the next past.
    """

    def __init__(self, model: SmallModel, reach: Array) -> None:
        self.model = model
        scheme = model.scheme
        size = model.size
        free = model.from_past[0]
        self._reach = reach
        self._inverse = shifted_inverse(model.metric @ reach)
        through = self._inverse.T @ free
        span = TimeSpan(
            np.kron(scheme.transition, np.eye(size))
            + np.tile(through, (scheme.order, 1)) / scheme.theta,
            np.tile(reach @ self._inverse, (scheme.order, scheme.order)) / scheme.theta**2,
            free.T @ (model.metric @ through),
        )
        final = np.zeros(span.carry.shape)
        final[:size, :size] = model.weights[-1] * model.metric
        self._doubling = Doubling(span, model.steps, final)

    def _step(self, arriving: Array, pulls: Array) -> tuple[Array, Array]:
        felt = each_step(self._inverse, pulls - each_step(self.model.metric, arriving))
        return arriving + each_step(self._reach, felt), felt

    def solve(self, loads: Array, pulls: Array) -> tuple[Array, Array]:
        model = self.model
        scheme = self.model.scheme
        free = model.from_past[0]
        forces = model.from_forces[0]
        arriving = each_step(forces, loads)
        states, felt = self._step(arriving, pulls[:, :-1])
        returning = np.zeros((free.shape[1], *pulls.shape[1:]))
        returning[:, :-1] = each_step(free.T, felt)
        returning[: model.size, -1] = pulls[:, -1]
        pushed = np.tile(states / scheme.theta, (scheme.order, 1, 1))
        pasts, futures = self._doubling.solve(pushed, returning)
        arriving[:, 1:] += each_step(free, pasts[:, :-1])
        ahead = scheme.onto_state(futures.reshape(scheme.order, *loads.shape))
        states, felt = self._step(arriving, pulls[:, :-1] + ahead)
        return np.hstack([states, pasts[: model.size, -1:]]), each_step(forces.T, felt)

    def typical_hessian(self) -> Array:
        model = self.model
        scheme = self.model.scheme
        size = model.size
        forces = model.from_forces[0]
        future = self._doubling.long_weight().reshape(scheme.order, size, scheme.order, size)
        curvature = model.metric + future.sum(axis=(0, 2)) / scheme.theta**2
        return forces.T @ shifted_inverse(curvature @ self._reach) @ curvature @ forces


@dataclass(frozen=True)
class _Stage:
    """One step. With the future cost `½ xᵀ P x` its state w has the curvature `metric + Rᵀ P R`.

    Attributes:
        side: P R, of shape (order, size, size).
        reach: G as the state feels it.
        inverse: That of `I + curvature · reach`.
        feedback: What the past takes off the state's pull.
    """

    side: Array
    reach: Array
    inverse: Array
    feedback: Array


class _RiccatiSweep(RunRegulator):
    """Step by step, with a reach for each."""

    def __init__(self, model: SmallModel, reaches: Array) -> None:
        self.model = model
        order = model.scheme.order
        size = model.size
        future = np.zeros((order, size, order * size))
        future[0, :, :size] = model.weights[-1] * model.metric
        self._stages: list[_Stage] = []
        for step in reversed(range(model.steps)):
            stage, future = self._step_back(step, future, reaches[step])
            self._stages.append(stage)
        self._stages.reverse()

    def _step_back(self, step: int, future: Array, reach: Array) -> tuple[_Stage, Array]:
        model = self.model
        scheme = self.model.scheme
        order = scheme.order
        size = model.size
        free = model.past_matrix(step)
        side = scheme.onto_state(future).T.reshape(order, size, size)
        curvature = model.metric + scheme.onto_state(side)
        cross = scheme.onto_past(side).reshape(order * size, size)
        inverse = shifted_inverse(curvature @ reach)
        feedback = inverse @ (curvature @ free + cross.T)
        carried = scheme.onto_past(future).reshape(order * size, order * size)
        carried = scheme.onto_past(carried.T.reshape(future.shape)).reshape(carried.shape)
        earlier = carried + cross @ (free - reach @ feedback) + free.T @ feedback
        stage = _Stage(side, reach, inverse, feedback)
        return stage, ((earlier + earlier.T) / 2).reshape(future.shape)

    def solve(self, loads: Array, pulls: Array) -> tuple[Array, Array]:
        model = self.model
        scheme = self.model.scheme
        shape = (scheme.order, model.size, loads.shape[2])
        tall = (shape[0] * shape[1], shape[2])
        states = np.empty(pulls.shape)
        states[:, :-1] = each_step(model.from_forces, loads)
        felt = np.empty(loads.shape)
        slope = np.zeros(shape)
        slope[0] = pulls[:, -1]
        for step in reversed(range(model.steps)):
            stage = self._stages[step]
            state = states[:, step]
            ahead = slope - stage.side @ state
            pull = stage.inverse @ (
                pulls[:, step] - model.metric @ state + scheme.onto_state(ahead)
            )
            ahead -= stage.side @ (stage.reach @ pull)
            slope = scheme.onto_past(ahead) + (model.past_matrix(step).T @ pull).reshape(shape)
            felt[:, step] = pull
        past = np.zeros(shape)
        for step, stage in enumerate(self._stages):
            felt[:, step] -= stage.feedback @ past.reshape(tall)
            states[:, step] += model.past_matrix(step) @ past.reshape(tall)
            states[:, step] += stage.reach @ felt[:, step]
            past = scheme.advance(past, states[:, step])
        states[:, -1] = past[0]
        return states, each_step(model.from_forces.transpose(0, 2, 1), felt)

    def typical_hessian(self) -> Array:
        model = self.model
        scheme = self.model.scheme
        middle = model.steps // 2
        stage = self._stages[middle]
        forces = model.from_forces[middle % len(model.from_forces)]
        return forces.T @ stage.inverse @ (model.metric + scheme.onto_state(stage.side)) @ forces
