"""The best control of a small model for fixed gains, by a Riccati sweep.

The nodes enter only through `G = Qᵀ D Q`, for the gains D and the adjoint Q of each small state at
the nodes: the forces are G times the small adjoint.
"""

from dataclasses import dataclass

import numpy as np

from ...runtime.errors import SolverError
from ...runtime.parallel import Array
from .small_model import SmallModel, each_step

# Once a step changes the Riccati matrix by less than this share, all earlier ones reuse it.
_SETTLED = 1e-13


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


class Regulator:
    """Minimises a model's tracking cost plus `½ fᵀ G⁺ f` over the forces f.

    Args:
        model: The model.
        couplings: G for each step, or one for all.
    """

    def __init__(self, model: SmallModel, couplings: Array) -> None:
        self.model = model
        order, size = model.scheme.order, model.size
        reaches = model.from_forces @ couplings @ model.from_forces.transpose(0, 2, 1)
        future = np.zeros((order, size, order * size))
        future[0, :, :size] = model.weights[-1] * model.metric
        self._stages: list[_Stage] = []
        for step in reversed(range(model.steps)):
            stage, earlier = self._step_back(step, future, reaches[step % len(reaches)])
            change = np.max(abs(earlier - future), initial=0)
            if len(reaches) == 1 and change <= _SETTLED * np.max(abs(future), initial=0):
                self._stages += [stage] * (step + 1)
                break
            self._stages.append(stage)
            future = earlier
        self._stages.reverse()

    def _step_back(self, step: int, future: Array, reach: Array) -> tuple[_Stage, Array]:
        model, scheme = self.model, self.model.scheme
        order, size, free = scheme.order, model.size, model.past_matrix(step)
        side = scheme.onto_state(future).T.reshape(order, size, size)
        curvature = model.metric + scheme.onto_state(side)
        cross = scheme.onto_past(side).reshape(order * size, size)
        try:
            inverse = np.linalg.inv(np.asarray_chkfinite(np.eye(size) + curvature @ reach))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise SolverError(
                "The Riccati sweep broke down: alpha is too small, or the PDE grows too fast."
            ) from error
        feedback = inverse @ (curvature @ free + cross.T)
        carried = scheme.onto_past(future).reshape(order * size, order * size)
        carried = scheme.onto_past(carried.T.reshape(future.shape)).reshape(carried.shape)
        earlier = carried + cross @ (free - reach @ feedback) + free.T @ feedback
        stage = _Stage(side, reach, inverse, feedback)
        return stage, ((earlier + earlier.T) / 2).reshape(future.shape)

    def solve(self, loads: Array, pulls: Array) -> tuple[Array, Array]:
        """The states and the adjoint at the minimum, with these loads and weighted pulls."""
        model, scheme = self.model, self.model.scheme
        shape = (scheme.order, model.size, loads.shape[2])
        tall = (shape[0] * shape[1], shape[2])
        states = np.empty(pulls.shape)
        states[:, :-1] = each_step(model.from_forces, loads)
        felt, slope = np.empty(loads.shape), np.zeros(shape)
        slope[0] = pulls[:, -1]
        for step in reversed(range(model.steps)):
            stage, state = self._stages[step], states[:, step]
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

    def hessian(self, forces: Array) -> Array:
        """The product with the cost's Hessian in further forces, while the control adapts."""
        size, steps, columns = forces.shape
        return -self.solve(forces, np.zeros((size, steps + 1, columns)))[1]

    def typical_hessian(self) -> Array:
        """Roughly the block of `hessian` for one step in the middle."""
        model, scheme = self.model, self.model.scheme
        middle = model.steps // 2
        stage = self._stages[middle]
        forces = model.from_forces[middle % len(model.from_forces)]
        return forces.T @ stage.inverse @ (model.metric + scheme.onto_state(stage.side)) @ forces
