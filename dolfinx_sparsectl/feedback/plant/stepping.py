"""Time steps on the whole mesh, with all modes of the random loads.

The scheme is Alexander's diagonally implicit Runge–Kutta method of two stages. It has order two,
damps stiff modes at once, keeps constraints such as a divergence, and needs one factorisation.
"""

import numpy as np

from ...hardware.installation import Installation
from ...laws.testbed import Start
from ...linalg.tall import combine, inner
from ...runtime.parallel import Array, sum_arrays
from ..dynamics import Dynamics
from .stage_pdes import StagePDE
from .substeps import LoadProcess, count_steps, poles_of

_GAMMA = 1 - np.sqrt(0.5)
# The loads and the states of so many steps are held at once.
_AT_ONCE = 48


class Stepper:
    """The `SteppedPlant` of a PDE. The loads start at their mean, and the velocity at zero.

    The methods are collective.

    Args:
        pde: What solves the stages.
        dynamics: The same PDE, or a linearisation of it, which tells how short a step must be.
        installed: The devices and the sensors.
        index: The number of the scenario.
        start: The state, and the dials until then.
        seed: The seed of the loads, or `None` if they stay at their mean.
    """

    def __init__(
        self,
        pde: StagePDE,
        dynamics: Dynamics,
        installed: Installation,
        index: int,
        start: Start,
        seed: int | None,
    ) -> None:
        self.pde = pde
        self._pencil = pencil = dynamics.pencil
        self._given = installed
        self._loads, self._reads = installed.loads(index), installed.reads(index)
        pencil.check_ports(
            self._loads, self._reads, installed.derivatives, dynamics.shapes.moves_boundary
        )
        fewest = pde.fewest_steps(pencil.period, installed.lags)
        self._steps = count_steps(dynamics, self._reads, installed.derivatives, fewest)
        self._stages = pencil.period / self._steps * np.array([_GAMMA, 1 - _GAMMA])
        self._shift = 1 / self._stages[0]
        keys = pde.noise.by_source(pde.noise.keys)
        self._variables = sum(map(len, keys))
        pairs = zip(keys, poles_of(pencil), strict=True)
        self._processes = (
            [] if seed is None else [LoadProcess(*p, self._stages, seed) for p in pairs]
        )
        self._state = pde.begin(self._shift, start.state, self._loads @ start.dials[:, None])
        self._velocity = 0 * self._state
        self._acting = start.dials
        self._taken = 0
        at_rest = installed.derivatives == 0
        self._offset = at_rest * inner(pencil.comm, self._reads, pde.origin)[:, 0]
        self._signals = at_rest * inner(pencil.comm, self._reads, self._state)[:, 0]

    @property
    def signals(self) -> Array:
        """What the sensors show, without their errors."""
        return self._offset + self._signals

    @property
    def state(self) -> Array:
        """The state, as a column."""
        return self.pde.origin + self._state

    @property
    def moving_inputs(self) -> dict[str, float]:
        """The present values of the known inputs that follow the time of a horizon."""
        return self.pde.moving_inputs(self._taken * self._stages.sum())

    def advance(self, dials: Array, change: Array) -> float:
        """Hold the dials and the inputs for a period, and return the mean tracking cost over it."""
        steps = self._steps
        parts = [min(_AT_ONCE, steps - start) for start in range(0, steps, _AT_ONCE)]
        # The caller ends a run that diverges.
        with self.pde.at_inputs(change), np.errstate(over="ignore", invalid="ignore"):
            return sum(count * self._take(count, dials) for count in parts) / steps

    def _take(self, steps: int, dials: Array) -> float:
        """Take some steps, and return the mean of the tracking cost over them."""
        given, shift = self._given, self._shift
        times = np.cumsum(np.tile(self._stages, steps))
        with np.errstate(divide="ignore"):
            kept = np.exp(-times / given.lags[:, None])
        acting = dials[:, None] + (self._acting - dials)[:, None] * kept
        noises = [process.at_stages(steps) for process in self._processes]
        noise = np.vstack(noises) if noises else np.zeros((self._variables, 2 * steps))
        times += self._taken * self._stages.sum()
        self.pde.prepare(times, noise, combine(self._loads, acting))
        states, signals = np.empty((len(self._state), 2 * steps), order="F"), []
        for stage in range(2 * steps):
            start, speed = self._state, self._velocity
            state = self.pde.solve(stage, start, speed)
            velocity = shift * (state - start)
            fields = np.hstack([state, velocity, shift * (velocity - speed)])
            states[:, stage] = state[:, 0]
            signals.append(self._reads.T @ fields)
            # The second stage starts from an extrapolation of the first.
            reach = 1.0 if stage % 2 else (1 - _GAMMA) / _GAMMA
            self._state = start + reach * (state - start)
            self._velocity = speed + reach * (velocity - speed)
        self._acting = acting[:, -1]
        self._taken += steps
        self._read(sum_arrays(self._pencil.comm, signals))
        return float(np.mean(self.pde.costs(states).reshape(-1, 2) @ [1 - _GAMMA, _GAMMA]))

    def _read(self, signals: Array) -> None:
        """Pass the signals of all stages through the sensors' lags, by the same scheme."""
        lags = self._given.sensor_lags
        own = signals[:, np.arange(len(lags)), self._given.derivatives.astype(int)]
        for stage, signal in enumerate(own):
            reach = 1.0 if stage % 2 else (1 - _GAMMA) / _GAMMA
            self._signals = self._signals + reach * (signal - self._signals) / (
                1 + self._shift * lags
            )
