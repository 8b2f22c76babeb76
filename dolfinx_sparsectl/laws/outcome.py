"""What any kind of law achieves in one scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Array
from ..solvers.static.distribution import Distribution, Samples

# Samples of a state, which give a share of the loads to a standard error of at most 0.8%.
SAMPLES = 4096


@dataclass(frozen=True)
class RandomState:
    """How a state differs from the uncontrolled mean one: `basis @ c`, for a short random c.

    Attributes:
        basis: This rank's rows of some states, as columns.
        moments: The mean of c, and then a root of its covariance, as columns.
        samples: Samples of c.
    """

    basis: Array
    moments: Array
    samples: Samples

    @classmethod
    def gaussian(cls, states: Array) -> "RandomState":
        """From the mean and a root of the covariance, as columns."""
        size = states.shape[1]
        rows = Distribution(np.eye(size - 1)).draw(SAMPLES, (0,))
        return cls(states, np.eye(size), Samples.even(np.insert(rows, 0, 1, axis=1)))

    def columns(self) -> Array:
        """The mean, and then a root of the covariance."""
        return self.basis @ self.moments


@dataclass(frozen=True)
class Outcome:
    """The costs of one scenario, not weighted by its probability. They are infinite if unstable.

    Attributes:
        tracking: `½ E ∫_observe |track − target|²`.
        effort: `½ E ∫_control |u|²`.
        error: The standard error of the objective.
        state: Works out the random state, which takes more PDE solves. Collective.
        squares: The mean square of each row of the scaled control, which a law with β > 0 needs.
        steps: Over a horizon, in place of `state`: goes through the random state of each step.
    """

    tracking: float
    effort: float
    error: float
    state: Callable[[], RandomState] | None
    squares: Array | None = None
    steps: Callable[[], Iterator[RandomState]] | None = None
