"""A horizon that is projected on a few states, with its exact adjoint.

A run has the shape (size, steps, columns). States and their pulls have one more step, for the end.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ...linalg.rank_groups import ranks_on_node
from ...linalg.theta_scheme import ThetaScheme
from ...runtime.memory import check_fits
from ...runtime.parallel import Array, collective


def check_model_fits(comm: MPI.Comm, entries: int) -> None:
    """Refuse so many further numbers on each rank, if the memory lacks. Collective."""
    needed = 8 * entries * ranks_on_node(comm)
    with collective(comm):
        check_fits(needed, "The small model of this horizon", "Lower steps or modes.")


def each_step(matrices: Array, run: Array) -> Array:
    """Multiply each step of a run by its matrix, or all by the only one."""
    if matrices.ndim == 3 and len(matrices) > 1:
        return np.ascontiguousarray((matrices @ run.transpose(1, 0, 2)).transpose(1, 0, 2))
    matrix = matrices[0] if matrices.ndim == 3 else matrices
    return (matrix @ flat(run)).reshape(len(matrix), *run.shape[1:])


def flat(run: Array) -> Array:
    """A run with the columns of all steps side by side."""
    return run.reshape(len(run), run.shape[1] * run.shape[2])


def during(run: Array, stretch: range) -> Array:
    """The columns of some steps of a run, side by side."""
    return flat(run[:, stretch.start : stretch.stop])


@dataclass(frozen=True)
class SmallModel:
    """The steps `w = from_past x + from_forces (loads + forces)`, and their tracking cost.

    The cost is `½ tr(gram) + Σ weights (½ wᵀ metric w − pullsᵀ w)`. Stacks of matrices have one
    entry for each step, or one for all.

    Attributes:
        scheme: The recurrence that gives the past x.
        weights: The weight of each step and of the end.
    """

    scheme: ThetaScheme
    from_past: Array
    from_forces: Array
    metric: Array
    loads: Array
    pulls: Array
    gram: Array
    weights: Array

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.metric)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.weights) - 1

    @cached_property
    def constant(self) -> float:
        """The cost of the states zero."""
        return float(np.trace(self.gram)) / 2

    def mixed(self, mix: Array) -> "SmallModel":
        """The model whose columns are these combinations of ours."""
        gram = mix.T @ self.gram @ mix
        return replace(self, loads=self.loads @ mix, pulls=self.pulls @ mix, gram=gram)

    def within(self, axes: Array) -> "SmallModel":
        """The Galerkin model on some orthonormal directions of the states."""
        tested = axes.T @ np.linalg.inv(self.from_forces)
        from_forces = np.linalg.inv(tested @ axes)
        pasts = np.kron(np.eye(self.scheme.order), axes)
        return replace(
            self,
            from_past=from_forces @ tested @ self.from_past @ pasts,
            from_forces=from_forces,
            metric=axes.T @ self.metric @ axes,
            loads=each_step(axes.T[None], self.loads),
            pulls=each_step(axes.T[None], self.pulls),
        )

    def past_matrix(self, step: int) -> Array:
        """The entry of `from_past` for a step."""
        return self.from_past[step % len(self.from_past)]

    def respond(self, forces: Array) -> Array:
        """The states that some forces alone cause."""
        size = self.size
        columns = forces.shape[2]
        states = np.empty((size, self.steps + 1, columns))
        states[:, :-1] = each_step(self.from_forces, forces)
        past = np.zeros((self.scheme.order, size, columns))
        for step in range(self.steps):
            states[:, step] += self.past_matrix(step) @ past.reshape(len(past) * size, columns)
            past = self.scheme.advance(past, states[:, step])
        states[:, -1] = past[0]
        return states

    def pull_back(self, pulls: Array) -> Array:
        """The transpose of `respond`."""
        future = np.zeros((self.scheme.order, self.size, pulls.shape[2]))
        future[0] = pulls[:, -1]
        sums = pulls[:, :-1].copy()
        for step in reversed(range(self.steps)):
            sums[:, step] += self.scheme.onto_state(future)
            pushed = self.past_matrix(step).T @ sums[:, step]
            future = self.scheme.onto_past(future) + pushed.reshape(future.shape)
        return each_step(self.from_forces.transpose(0, 2, 1), sums)

    def weigh(self, states: Array) -> Array:
        """The product with the cost's Hessian in the states."""
        return self.weights[:, None] * each_step(self.metric[None], states)

    def states(self, forces: Array) -> Array:
        """The states under some forces and the loads."""
        return self.respond(self.loads + forces)

    def adjoint(self, states: Array) -> Array:
        """Minus the gradient of the cost in the forces, at some states."""
        return self.pull_back(self.weights[:, None] * self.pulls - self.weigh(states))

    def value(self, states: Array) -> float:
        """The tracking cost of some states."""
        slopes = self.weigh(states) / 2 - self.weights[:, None] * self.pulls
        return self.constant + float(np.vdot(states, slopes))

    def hessian(self, forces: Array) -> Array:
        """The product with the cost's Hessian in the forces."""
        return self.pull_back(self.weigh(self.respond(forces)))
