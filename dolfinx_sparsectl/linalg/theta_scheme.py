"""The θ-scheme as a recurrence, for arrays of any shape.

A step solves `S w = loads + Σ_k H_k x_k` for the state `w = (1 − θ) yₙ + θ yₙ₊₁`. With the shift
`s = 1/(θ Δt)`, the step's matrix is `S = A + s E + s² M`. The past is `x = (yₙ)`, or with an
inertia `x = (yₙ, vₙ/s)`, and its matrices are `H = (s E + s² M, s² M)`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.parallel import Array


@dataclass(frozen=True)
class ThetaScheme:
    """The recurrence `x ← T x + R w`. A past has the `order` as its first axis."""

    theta: float
    order: int

    @cached_property
    def transition(self) -> Array:
        """T. Every entry of R is `1/θ`."""
        kept = 1 - 1 / self.theta
        return np.array([[kept, 0], [-1 / self.theta, kept]])[: self.order, : self.order]

    def advance(self, past: Array, state: Array | float) -> Array:
        """The past after a step with this state."""
        return self._times(self.transition, past) + state / self.theta

    def onto_state(self, adjoint: Array) -> Array:
        """The product with Rᵀ."""
        return (adjoint[0] if self.order == 1 else adjoint[0] + adjoint[1]) / self.theta

    def onto_past(self, adjoint: Array) -> Array:
        """The product with Tᵀ."""
        return self._times(self.transition.T, adjoint)

    def _times(self, matrix: Array, past: Array) -> Array:
        return matrix[0, 0] * past if self.order == 1 else np.tensordot(matrix, past, 1)

    def under_ones(self, steps: int) -> Array:
        """The past before each step and after the last, from zero, if every state is one."""
        pasts = [np.zeros(self.order)]
        for _ in range(steps):
            pasts.append(self.advance(pasts[-1], 1.0))
        return np.array(pasts)


def lag_matrix(lag: float, step: float, steps: int, theta: float) -> Array:
    """What takes a dial in each step to the load `a` with `lag ȧ + a = dial`, from zero."""
    share = theta * step / (lag + theta * step)
    kept = 1 - share / theta
    ages = np.subtract.outer(np.arange(steps), np.arange(steps))
    later = (1 - share) * share / theta * kept ** np.maximum(ages - 1, 0)
    return np.where(ages > 0, later, share * (ages == 0))
