"""The implicit stages of a linear PDE in time, for a `Stepper`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...reduction.range_finder import NoiseMap
from ...response.pencil import Pencil
from ...runtime.parallel import Array
from ...spaces.state_values import read_state


class StagePDE:
    """A linear PDE whose data change only with its known inputs. The methods are collective.

    A stage has the velocity `w = shift (y − start)`, and the acceleration `shift (w − speed)`.

    Attributes:
        origin: The state from which all others are measured.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.origin = pencil.discrete.mean_state
        self.noise = NoiseMap(pencil.response)
        # What the known inputs make of the cost, and add to the loads and to the settled state.
        self._observation = pencil.response.observation
        self._known_loads = self._known_state = 0 * self.origin

    def fewest_steps(self, period: float, lags: Array) -> int | None:
        """The least number of steps in a period, if that is not the usual one."""
        return None

    def moving_inputs(self, time: float) -> dict[str, float]:
        """The values of the known inputs that follow the time."""
        return {}

    def begin(self, shift: float, state: Any, loads: Array) -> Array:
        """Get ready for a shift. Return the user's state, or else the one under some loads."""
        pencil = self.pencil
        self._shift = shift
        self._inverse = pencil.factorised(shift)[0]
        # A load in a Dirichlet row is the value times a pivot.
        self._pivots = pencil.solve(0.0, 1.0 * ~pencil.free[:, None]) * ~pencil.free[:, None]
        if state is None:
            return pencil.solve(0.0, loads)
        return read_state(pencil.discrete.space, state, "initial") - self.origin

    @contextmanager
    def at_inputs(self, change: Array) -> Iterator[None]:
        """Work with the known inputs so far from those that the problem was stated with."""
        discrete = self.pencil.discrete
        if discrete.inputs is not None:
            self._observation = discrete.response_at(change).observation
            self._known_loads = discrete.inputs.loads @ change[:, None]
            self._known_state = discrete.inputs.states @ change[:, None]
        yield

    def prepare(self, times: Array, noise: Array, loads: Array) -> None:
        """Take the times of the next stages, with columns of white noise and of devices' loads."""
        free, random = self.pencil.free[:, None], self.noise.loads(noise)
        self._values = self._pivots * random
        self._loads = free * random + loads

    def solve(self, stage: int, start: Array, speed: Array) -> Array:
        """The state of one of those stages."""
        matrices, shift = self.pencil.matrices, self._shift
        own = self._values[:, stage, None] + ~self.pencil.free[:, None] * self._known_state
        load = self._loads[:, stage, None] + self._known_loads
        load = load + matrices[1].apply(shift * (start - own))
        if len(matrices) > 2:
            load += matrices[2].apply(shift * (shift * (start - own) + speed))
        return own + self._inverse.apply(load)

    def costs(self, states: Array) -> Array:
        """The tracking cost of each of those stages, once all are solved."""
        return self._observation.costs_of(self.pencil.comm, states - self._known_state)[0]
