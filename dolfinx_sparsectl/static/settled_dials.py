"""Static dials in one scenario of any problem."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..evaluation.coordinates import LoadCoordinates
from ..evaluation.settled import Settled, SettledLoop, Settling
from ..hardware.installation import Installation
from ..laws.outcome import Outcome, RandomState
from ..laws.projection import Projection
from ..laws.resample import told_loads
from ..linalg.tall import inner
from ..online.bounded_qp import minimise
from ..online.signals import Failures
from ..reduction.range_finder import NoiseMap
from ..runtime.parallel import Array, on_root
from .dial_costs import dial_costs, dial_samples
from .dial_program import DialProgram
from .repeated import LawSignals, RepeatedDials
from .sensed_loop import steady_dials


class SettledDials(SettledLoop):
    """The loop of devices with dials, which follow their sensors or else are told the loads.

    Args:
        installed: The devices and the sensors in the problem.
        index: The number of the scenario.
        programs: Gives what the dials minimise after some failures.
        projections: The projections of the loads that the law is told, if it has no sensors.
    """

    def __init__(
        self,
        installed: Installation,
        index: int,
        programs: Callable[[Failures], DialProgram],
        projections: Sequence[Projection],
    ) -> None:
        self._loads = installed.loads(index)
        super().__init__(installed.catalogue.setup, index, self._loads)
        self._programs = programs
        self._efforts = installed.efforts
        program = programs(Failures())
        response, comm, dials = self.response, self.comm, len(program.load)

        def pulled_back(weighted: Array) -> Array:
            return NoiseMap(response).pull_back(response.operator.apply_transpose(weighted))

        if len(program.readings):
            self._reads = reads = installed.reads(index)
            self.is_noisy = bool(installed.noise.any())
            self._columns, self._noise = pulled_back(reads), installed.noise
            self._offset = inner(comm, reads, self.discrete.mean_state)[:, 0] - program.readings
            self._feedback = inner(comm, reads, self.effects) - program.feedthrough
        else:
            self._offset, self._columns = told_loads(projections, dials, self.discrete)
            self._noise = np.zeros(dials)
            self._feedback = np.zeros((dials, dials))
        # With the loads on the dials among the coordinates, no other load bears on their cost.
        columns = np.hstack([self._columns, pulled_back(response.weigh(self.effects))])
        self.coordinates = LoadCoordinates.spanning(response, columns)

    def _inputs(self, coordinates: LoadCoordinates) -> LawSignals:
        signals = inner(self.comm, self._columns, coordinates.directions)
        return LawSignals(
            self._offset, signals, self._feedback, self._noise, coordinates.distribution()
        )

    def _loop(self, program: DialProgram, inputs: LawSignals) -> RepeatedDials:
        gain = program.gain if len(program.readings) else np.eye(len(program.load))
        return RepeatedDials(program, gain, inputs)

    def outcome(self, failures: Failures) -> Outcome:
        """Exact without limits, and sampled with them."""
        program, inputs = self._programs(failures), self._inputs(self.coordinates)
        costs = partial(
            dial_costs, program=program, gram=self.gram, alpha=self.alpha, efforts=self._efforts
        )
        tracking, effort, error = on_root(self.comm, lambda: costs(self._loop(program, inputs)))
        objective = tracking + self.alpha * effort
        rest, more = self.beyond(objective) if np.isfinite(tracking) else (0.0, 0.0)
        state = partial(self._state, program)
        return Outcome(tracking + rest, effort, float(np.hypot(error, more)), state)

    def settle(
        self, failures: Failures, noise: Array, solve: Settling, seed: tuple[int, ...]
    ) -> Settled | None:
        """With sensors, the law is called until it has forgotten its start."""
        program, comm = self._programs(failures), self.comm

        def best(deltas: Array) -> Array:
            loads = program.load + deltas
            return on_root(comm, lambda: minimise(program.hessian, loads, program.limits)[0])

        def call(dials: Array, errors: Array) -> Array:
            seen = self._offset + inner(comm, solve(self._loads @ dials.T), self._reads) + errors
            return best((seen - dials @ program.feedthrough.T) @ program.gain.T)

        inputs = self._offset + inner(comm, noise, self._columns)
        dials: Array | None = best(inputs @ program.gain.T if len(program.readings) else inputs)
        if len(program.readings) and dials is not None:
            dials = steady_dials(program, call, dials, self._noise, seed)
        if dials is None:
            return None
        return Settled(solve(self._loads @ dials.T), dials**2 @ self._efforts / 2)

    def _state(self, program: DialProgram) -> RandomState:
        inputs = self._inputs(self.completed[0])
        task = partial(dial_samples, program=program, size=inputs.signals.shape[1])
        return self.random_state(*on_root(self.comm, lambda: task(self._loop(program, inputs))))
