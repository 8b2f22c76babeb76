"""A static law in one scenario of any problem: its PDE solves, and the costs that follow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from ..laws.dial_law import DialLaw, DialProgram
from ..laws.failures import Failures
from ..laws.law import Law
from ..linalg.tall import inner, row_dots
from ..reduction.modes import TOLERANCE, NoiseMap
from ..reduction.setup import Setup
from ..reduction.state_variance import state_variance
from ..runtime.parallel import Array, on_root
from .carry import Installation
from .coordinates import FEW_VARIABLES, LoadCoordinates, on_noise
from .dial_costs import dial_costs, dial_samples
from .outcome import SAMPLES, Outcome, RandomState
from .repeated import Inputs, RepeatedDials
from .resample import told_loads

# The share of the objective to which the variance of few random variables is worked out.
_EXACT = 1e-9


class SettledLoop(ABC):
    """A law whose amplitudes `a` move the state by `effects @ a`. The methods are collective.

    Args:
        setup: The problem.
        index: The number of the scenario.
        loads: The load on the state, with a column for each amplitude at one.
    """

    coordinates: LoadCoordinates

    def __init__(self, setup: Setup, index: int, loads: Array) -> None:
        self.scenario, self.discrete = setup.reduction.scenarios[index], setup.discrete[index]
        self.response, self.comm = self.discrete.response, setup.nodes.comm
        self.alpha, self.effects = setup.reduction.cost.alpha, self.response.operator.apply(loads)
        self._variance = (self.scenario.variance, self.scenario.error)

    @abstractmethod
    def outcome(self, failures: Failures) -> Outcome:
        """What the law achieves, if it knows of these failures."""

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

    def random_state(self, moments: Array, samples: Array, weights: Array) -> RandomState:
        """The state, from moments and samples of `[z, a]` in the `completed` coordinates."""
        coordinates, rest = self.completed
        others = np.random.default_rng(0).standard_normal((len(samples), rest.shape[1]))
        basis = np.hstack([coordinates.states, self.effects, rest])
        moments = block_diag(moments, np.eye(rest.shape[1]))
        return RandomState(basis, moments, np.hstack([samples, others]), weights / weights.sum())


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


class SettledField(SettledLoop):
    """The loop of an area, whose scaled `controls` are the law's columns in the rows of `setup`."""

    def __init__(self, setup: Setup, index: int, law: Law, controls: Array) -> None:
        super().__init__(setup, index, setup.discrete[index].response.actuation.apply(controls))
        offset, functionals = told_loads(law, self.discrete)
        self._columns = on_noise(self.response, functionals, len(offset))
        self._controls, self._mean = controls, np.append(1.0, offset)
        self.coordinates = LoadCoordinates.spanning(self.response, self._columns)

    def _moments(self, coordinates: LoadCoordinates) -> Array:
        """The mean of `[z, a]`, and its change per unit of each z. The first amplitude is one."""
        signals = inner(self.comm, self._columns, coordinates.directions)
        amplitudes = np.column_stack([self._mean, np.insert(signals, 0, 0, axis=0)])
        return np.vstack([np.eye(signals.shape[1], 1 + signals.shape[1], 1), amplitudes])

    def outcome(self, failures: Failures) -> Outcome:
        """Everything is linear, so nothing is sampled."""
        moments = self._moments(self.coordinates)
        controls = self._controls @ moments[-len(self._mean) :]
        moments = np.vstack([np.eye(1, moments.shape[1]), moments])
        tracking = float(np.sum(moments * (self.gram @ moments))) / 2
        effort = float(np.trace(inner(self.comm, controls, controls))) / 2
        rest, error = self.beyond(tracking + self.alpha * effort)
        return Outcome(tracking + rest, effort, error, self._state, row_dots(controls, controls))

    def _state(self) -> RandomState:
        coordinates = self.completed[0]
        moments, distribution = self._moments(coordinates), coordinates.distribution()
        rows = on_root(self.comm, lambda: distribution.draw(SAMPLES, (0,)))
        return self.random_state(
            moments, moments[:, 0] + rows @ moments[:, 1:].T, np.ones(len(rows))
        )


class SettledDials(SettledLoop):
    """The loop of devices with dials, which follow their sensors or else are told the loads."""

    def __init__(self, hardware: Installation, index: int, law: DialLaw) -> None:
        super().__init__(hardware.setup, index, hardware.loads(index))
        self._law, self._sizes, program = law, hardware.sizes(), law.program
        response, comm, dials = self.response, self.comm, len(program.load)

        def pulled_back(weighted: Array) -> Array:
            return NoiseMap(response).pull_back(response.operator.apply_transpose(weighted))

        if len(program.readings):
            reads = hardware.readings(index)
            self._columns, self._noise = pulled_back(reads), hardware.noise()
            self._offset = inner(comm, reads, self.discrete.mean_state)[:, 0] - program.readings
            self._feedback = inner(comm, reads, self.effects) - program.feedthrough
        else:
            self._offset, functionals = told_loads(law, self.discrete)
            self._columns, self._noise = on_noise(response, functionals, dials), np.zeros(dials)
            self._feedback = np.zeros((dials, dials))
        # With the loads on the dials among the coordinates, no other load bears on their cost.
        columns = np.hstack([self._columns, pulled_back(response.weigh(self.effects))])
        self.coordinates = LoadCoordinates.spanning(response, columns)

    def _inputs(self, coordinates: LoadCoordinates) -> Inputs:
        signals = inner(self.comm, self._columns, coordinates.directions)
        return Inputs(
            self._offset, signals, self._feedback, self._noise, coordinates.distribution()
        )

    def _loop(self, program: DialProgram, inputs: Inputs) -> RepeatedDials:
        gain = program.gain if len(program.readings) else np.eye(len(program.load))
        return RepeatedDials(program, gain, inputs)

    def outcome(self, failures: Failures) -> Outcome:
        """Exact without limits, and sampled with them."""
        program, inputs = self._law.without(failures).program, self._inputs(self.coordinates)
        costs = partial(
            dial_costs, program=program, gram=self.gram, prices=self.alpha / self._sizes
        )
        tracking, price, error = on_root(self.comm, lambda: costs(self._loop(program, inputs)))
        rest, more = self.beyond(tracking + price) if np.isfinite(tracking) else (0.0, 0.0)
        state = partial(self._state, program)
        return Outcome(tracking + rest, price / self.alpha, float(np.hypot(error, more)), state)

    def _state(self, program: DialProgram) -> RandomState:
        inputs = self._inputs(self.completed[0])
        task = partial(dial_samples, program=program, size=inputs.signals.shape[1])
        return self.random_state(*on_root(self.comm, lambda: task(self._loop(program, inputs))))
