"""A static law in one scenario of any problem: its PDE solves, and the costs that follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..laws.outcome import Outcome, RandomState
from ..online.signals import Failures
from ..reduction.modes import TOLERANCE
from ..reduction.range_finder import NoiseMap
from ..reduction.setup import Setup
from ..reduction.state_variance import state_variance
from ..runtime.parallel import Array
from ..solvers.static.distribution import Samples
from .coordinates import FEW_VARIABLES, LoadCoordinates

# The share of the objective to which the variance of few random variables is worked out.
_EXACT = 1e-9


# Takes a column of further loads for each of some outcomes to the change of the mean state.
Settling = Callable[[Array], Array]


@dataclass(frozen=True)
class Settled:
    """Some outcomes under a law.

    Attributes:
        changes: How the state of each differs from the uncontrolled mean one, as columns.
        efforts: The effort of each, for a law of dials.
    """

    changes: Array
    efforts: Array | None = None


class SettledLoop(ABC):
    """A law whose amplitudes `a` move the state by `effects @ a`. The methods are collective.

    Args:
        setup: The problem.
        index: The number of the scenario.
        loads: The load on the state, with a column for each amplitude at one.

    Attributes:
        coordinates: The coordinates z of all that the law responds to. A subclass sets them.
        is_noisy: Whether the law follows readings with random errors.
    """

    coordinates: LoadCoordinates
    is_noisy = False

    def __init__(self, setup: Setup, index: int, loads: Array) -> None:
        self.scenario, self.discrete = setup.reduction.scenarios[index], setup.discrete[index]
        self.response, self.comm = self.discrete.response, setup.nodes.comm
        self.alpha, self.effects = setup.reduction.cost.alpha, self.response.operator.apply(loads)
        self._variance = (self.scenario.variance, self.scenario.error)

    @abstractmethod
    def outcome(self, failures: Failures) -> Outcome:
        """What the law achieves, if it knows of these failures."""

    @abstractmethod
    def settle(
        self, failures: Failures, noise: Array, solve: Settling, seed: tuple[int, ...]
    ) -> Settled | None:
        """Run the law on a PDE that may be nonlinear, or return `None` if it never settles.

        Args:
            failures: The parts that the law does without.
            noise: The white noise of the sources, with a column for each outcome.
            solve: The PDE for those outcomes.
            seed: The seed of the readings' errors.
        """

    @cached_property
    def gram(self) -> Array:
        """The tracking cost is `½ cᵀ gram c` for `c = [1, z, a]`, plus what z leaves out."""
        response, observation = self.response, self.response.observation
        misfits = np.hstack([observation.mean_misfit, -self.coordinates.states, -self.effects])
        gram = response.gram(misfits, response.weigh(misfits, 1.0), 1.0)
        gram[0, 0] += 2 * observation.unreachable
        return (gram + gram.T) / 2

    def beyond(self, objective: float) -> tuple[float, float]:
        """The cost of the loads that z leaves out, and its error, small beside `objective`."""
        held = np.trace(self.gram[1:, 1:][: self.coordinates.directions.shape[1]])
        tolerance = _EXACT if NoiseMap(self.response).size <= FEW_VARIABLES else TOLERANCE

        def enough(variance: float, error: float) -> bool:
            return error <= tolerance * (2 * objective + variance - held)

        if self._variance[1] and not enough(*self._variance):
            self._variance = state_variance(self.response, self.coordinates.directions, enough)
        return max(self._variance[0] - held, 0.0) / 2, self._variance[1] / 2

    @cached_property
    def completed(self) -> tuple[LoadCoordinates, Array]:
        """Coordinates that give the state everywhere, and states for all other loads."""
        return self.coordinates.completed()

    def uncontrolled(self) -> Array:
        """The change of the mean state without control, which is zero, and a covariance root."""
        coordinates, rest = self.completed
        return np.insert(np.hstack([coordinates.states, rest]), 0, 0, axis=1)

    def random_state(self, moments: Array, samples: Samples, *further: Array) -> RandomState:
        """The state, from moments and samples of `[z, a]` in the `completed` coordinates.

        They go on with the coefficients of any `further` columns of states.
        """
        coordinates, rest = self.completed
        others = np.random.default_rng(0).standard_normal((len(samples.rows), rest.shape[1]))
        basis = np.hstack([coordinates.states, self.effects, *further, rest])
        moments = block_diag(moments, np.eye(rest.shape[1]))
        return RandomState(basis, moments, replace(samples, rows=np.hstack([samples.rows, others])))


@dataclass(frozen=True)
class SettledLoops:
    """A static law in all scenarios of a problem. The methods are collective."""

    loops: Sequence[SettledLoop]

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""
        return [loop.outcome(failures) for loop in self.loops]

    def uncontrolled(self) -> list[Array]:
        """The state of each scenario without control."""
        return [loop.uncontrolled() for loop in self.loops]
