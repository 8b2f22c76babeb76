"""Runs of a plant at its mean loads and without noise, by the short steps of `simulate`."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..evaluation.simulation import quiet_step
from ..feedback.dynamics import Dynamics
from ..feedback.plant.live_stages import stepper
from ..laws.testbed import Start, Testbed
from ..online.controller import Controller
from ..online.plan import ControllerPlan
from ..online.signals import Failures
from ..problem.statement import Timing
from ..runtime.parallel import Array, on_root
from ..runtime.progress import progress_bar


def count_periods(end: float, period: float) -> int:
    """The periods that cover a horizon."""
    return int(np.ceil(end / period * (1 - 1e-12)))


def averaged(values: Array, length: float, edges: Array) -> Array:
    """The means between some edges, of rows that each hold for a length of time from zero on.

    The first row holds before that too, and the last one after.
    """
    ends = length * np.arange(len(values) + 1.0)
    sums = np.cumsum(np.insert(values, 0, 0, axis=0), axis=0) * length
    columns = sums.reshape(len(sums), -1).T
    inside = np.array([np.interp(edges, ends, own) for own in columns]).T
    inside = inside.reshape(len(edges), *values.shape[1:])
    before = np.multiply.outer(np.minimum(edges, 0), values[0])
    after = np.multiply.outer(np.maximum(edges - ends[-1], 0), values[-1])
    return (np.diff(inside + before + after, axis=0).T / np.diff(edges)).T


def fresh_step(
    plan: ControllerPlan, failures: Failures, change: Array | None
) -> Callable[[Array], Array]:
    """The `step` of a fresh controller, from flat readings to flat dials and without warnings."""
    values = np.add([*plan.inputs.values()], 0 if change is None else change)
    controller = Controller(plan, inputs=dict(zip(plan.inputs, values, strict=True)))

    def step(readings: Array) -> Array:
        shaped = readings.reshape(plan.reading_shape)
        return quiet_step(controller, shaped, None, failures)[0].ravel()

    return step


@dataclass(frozen=True)
class MeanRun:
    """One such run over a horizon. All ranks hold all but the `states`.

    Attributes:
        readings: Those at the start of each period, and at the end of the last.
        dials: Those that act in each period.
        tracking: The mean of the tracking cost over each period.
        final: The tracking cost at the end of the horizon.
        states: Columns with the state at the time at which each step of the horizon reads its data.
    """

    readings: Array
    dials: Array
    tracking: Array
    final: float
    states: Array


class MeanPlant:
    """One scenario of a horizon with its hardware. The methods are collective."""

    def __init__(self, testbed: Testbed, scenario: int, dynamics: Dynamics) -> None:
        assert testbed.installation is not None
        self._installed = testbed.installation
        self._course = testbed.setup.courses[scenario].course
        self._comm = testbed.nodes.comm
        self._change = np.zeros(len(testbed.setup.statements[scenario].inputs))
        start = Start(self._installed.limits.off())
        self._fresh = partial(stepper, testbed, scenario, dynamics, start, None)
        self.timing: Timing = self._course.timing
        self.period = dynamics.pencil.period
        self.periods = count_periods(self.timing.end, self.period)

    def under(self, dials: Array, times: Array | None = None) -> MeanRun:
        """The run under the dials of each period. Its states may be for other rising `times`."""
        return self._run(lambda period, _: dials[period], times)

    def controlled(self, plan: ControllerPlan, failures: Failures, change: Array | None) -> MeanRun:
        """The run under a controller."""
        dead, step = plan.masks(failures)[0], fresh_step(plan, failures, change)
        due = deque([np.where(dead, 0.0, self._installed.limits.off())] * plan.delay)

        def acting(period: int, readings: Array) -> Array:
            due.append(on_root(self._comm, partial(step, readings)))
            return due.popleft()

        return self._run(acting, None)

    def _run(self, acting: Callable[[int, Array], Array], times: Array | None) -> MeanRun:
        plant, timing = self._fresh(), self.timing
        if times is None:
            times = np.array([*map(timing.data_time, range(timing.steps))])
        places = np.append(times, timing.end) / self.period
        states = np.zeros((len(plant.state), len(places)), order="F")
        readings, dials, costs = [plant.signals], [], []

        def keep(period: int) -> None:
            """Between the starts of two periods the state is interpolated."""
            shares = 1 - abs(places - period)
            states[:, shares > 0] += plant.state * shares[shares > 0]

        keep(0)
        with progress_bar(self._comm, "mean run", "periods", self.periods) as bar:
            for period in range(self.periods):
                dials.append(acting(period, readings[-1]))
                costs.append(plant.advance(dials[-1], self._change))
                readings.append(plant.signals)
                keep(period + 1)
                bar.update()
        with self._course.recipe.running():
            self._course.recipe.go_to(timing.end)
            final = self._course.recipe.cost(states[:, -1:])
        return MeanRun(np.array(readings), np.array(dials), np.array(costs), final, states[:, :-1])
