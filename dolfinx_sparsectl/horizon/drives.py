"""How the amplitudes of a law over a horizon load a problem, and what effort they take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..hardware.installation import Installation
from ..laws.scaling import scaled_controls
from ..laws.testbed import Testbed
from ..linalg.tall import combine, row_dots
from ..runtime.parallel import Array, sum_arrays
from ..solvers.horizon.small_model import during
from ..solvers.schedule.schedule_cost import lag_matrices

# A dial this close to a limit, as a share of its range in the run, is at it.
_AT_LIMIT = 1e-5


@dataclass(frozen=True)
class Usage:
    """Weighted sums over some runs, for each row of a scaled control or for each dial.

    Attributes:
        means: The sum in each step, as columns.
        squares: The sum of the squares, in the mean over the steps.
        saturation: The same of being at a limit, for dials.
    """

    means: Array
    squares: Array
    saturation: Array

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*map(np.add, vars(self).values(), vars(other).values()))


class Drive(Protocol):
    """A law's hardware in one scenario. Runs of amplitudes have the law's steps."""

    def loads(self, runs: Array) -> Callable[[range], Array]:
        """Gives the loads of a range of the problem's steps."""

    def usage(self, runs: Array, shares: Array, weights: Array) -> tuple[Usage, Array]:
        """The sums with a weight for each run, and the effort of each run. Collective.

        A run with a share of zero is a deviation, which adds to the squares alone.
        """


def _repeats(testbed: Testbed, runs: Array) -> int:
    """The steps of the problem in one of the law."""
    return len(testbed.setup.courses[0].course.steps) // runs.shape[1]


class FieldDrive:
    """A control that is a field. Collective.

    Args:
        testbed: The problem.
        scenario: The number of the scenario.
        shapes: The control of each amplitude, in the law's rows.
        ends: Columns with its finite lower and upper bound, or `None`.
    """

    def __init__(self, testbed: Testbed, scenario: int, shapes: Array, ends: Array | None) -> None:
        self._testbed = testbed
        self._actuation = testbed.setup.discrete[scenario].response.actuation
        self._shapes = scaled_controls(testbed, shapes)
        self._ends = None if ends is None else np.hsplit(scaled_controls(testbed, ends), 2)

    def _controls(self, amplitudes: Array) -> Array:
        controls = combine(self._shapes, amplitudes)
        return controls if self._ends is None else np.clip(controls, *self._ends)

    def loads(self, runs: Array) -> Callable[[range], Array]:
        """Gives the loads of a range of the problem's steps."""
        runs = np.repeat(runs, _repeats(self._testbed, runs), axis=1)
        return lambda stretch: self._actuation.apply(self._controls(during(runs, stretch)))

    def usage(self, runs: Array, shares: Array, weights: Array) -> tuple[Usage, Array]:
        """The sums with a weight for each run, and the effort of each run. Collective."""
        (rows, _), steps = self._shapes.shape, runs.shape[1]
        means, squares, efforts = np.empty((rows, steps)), np.zeros(rows), np.zeros(len(weights))
        for step in range(steps):
            controls = self._controls(runs[:, step])
            means[:, step] = controls @ (shares * weights)
            squares += controls**2 @ weights / steps
            efforts += row_dots(controls.T, controls.T) / (2 * steps)
        return Usage(means, squares, 0 * squares), sum_arrays(self._testbed.nodes.comm, efforts)


class DeviceDrive:
    """The dials of the devices of a testbed, behind their lags. Collective."""

    def __init__(self, testbed: Testbed, scenario: int) -> None:
        assert testbed.installation is not None
        self._testbed = testbed
        self._installed: Installation = testbed.installation
        self._loads = self._installed.loads(scenario)

    def loads(self, runs: Array) -> Callable[[range], Array]:
        """Gives the loads of a range of the problem's steps."""
        timing = self._testbed.setup.courses[0].course.timing
        acting = np.repeat(runs, _repeats(self._testbed, runs), axis=1)
        for lag in np.unique(self._installed.lags[self._installed.lags > 0]):
            some = self._installed.lags == lag
            matrix = lag_matrices(np.array([lag / timing.step]), timing.steps, timing.theta)
            acting[some] = matrix @ acting[some]
        return lambda stretch: combine(self._loads, during(acting, stretch))

    def usage(self, runs: Array, shares: Array, weights: Array) -> tuple[Usage, Array]:
        """The sums with a weight for each run, and the effort of each run."""
        limits, dials = self._installed.limits, runs.T
        margin = _AT_LIMIT * np.max(abs(runs), initial=0)
        near = [limits.reached(own) for own in (dials - margin, dials + margin)]
        saturation = (near[0] | near[1]).mean(axis=1).T @ (shares * weights)
        squares = np.mean(runs**2, axis=1)
        usage = Usage(runs @ (shares * weights), squares @ weights, saturation)
        return usage, self._installed.efforts @ squares / 2
