"""The law of a field in one scenario of any problem."""

from collections.abc import Sequence

import numpy as np

from ..evaluation.coordinates import LoadCoordinates
from ..evaluation.settled import Settled, SettledLoop, Settling
from ..laws.outcome import SAMPLES, Outcome, RandomState
from ..laws.projection import Projection
from ..laws.resample import told_loads
from ..linalg.tall import inner, row_dots
from ..online.signals import Failures
from ..reduction.setup import Setup
from ..runtime.parallel import Array, on_root
from ..solvers.static.distribution import Samples


class SettledField(SettledLoop):
    """The loop of an area, whose scaled `controls` are the law's columns in the rows of `setup`."""

    def __init__(
        self, setup: Setup, index: int, projections: Sequence[Projection], controls: Array
    ) -> None:
        super().__init__(setup, index, setup.discrete[index].response.actuation.apply(controls))
        offset, self._columns = told_loads(projections, controls.shape[1] - 1, self.discrete)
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

    def settle(
        self, failures: Failures, noise: Array, solve: Settling, seed: tuple[int, ...]
    ) -> Settled:
        """The law is told the outcomes."""
        signals = np.insert(inner(self.comm, self._columns, noise), 0, 0, axis=0)
        controls = self._controls @ (self._mean[:, None] + signals)
        return Settled(solve(self.response.actuation.apply(controls)))

    def _state(self) -> RandomState:
        coordinates = self.completed[0]
        moments, distribution = self._moments(coordinates), coordinates.distribution()
        rows = on_root(self.comm, lambda: distribution.draw(SAMPLES, (0,)))
        return self.random_state(moments, Samples.even(moments[:, 0] + rows @ moments[:, 1:].T))
