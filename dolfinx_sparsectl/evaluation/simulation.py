"""A run of the closed loop on the whole mesh, as a table and a picture."""

import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from .. import plots
from ..laws.law import shared_inputs
from ..laws.testbed import Start
from ..online.controller import Controller
from ..online.signals import Failures, entries_of
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, on_root
from ..runtime.progress import progress_bar, warn
from ..runtime.table import Column, Tabular, as_text, counted, html_columns
from .trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A printed table shows so many periods at its start, and as many at its end.
_SHOWN = 5
# A run ends once its cost is this many times the design's, long before the numbers overflow.
_RUNAWAY = 1e40

# So many periods take hours even on a small mesh, and their table a few GiB on each rank.
_MOST_STEPS = 10_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Tabular):
    """A run of a controller in its loop, from `simulate`. Each array has an entry for each period.

    Attributes:
        times: When the sensors were read.
        readings: What the sensors showed, with their errors, in the order of `sensors`. Those of a
            failed sensor are NaN.
        dials: What the controller answered, in the order of `devices`. They act `delay` later.
        cost: The mean over the period of what `objective` averages over all time.
        tracking_error: The part of `cost` that is not effort.
        planned: The readings that the controller aimed at, like `readings`.
        limits: The lowest and the highest value of each dial, each like one entry of `dials`.
        state: The state at the end of the last period, which may be the `initial` of another run.
            It is a Function, or for blocked forms a tuple with one for each block.
        comm: The ranks that made the run, each of which has all of the arrays.
    """

    times: Array
    readings: Array
    dials: Array
    cost: Array
    comm: MPI.Comm
    planned: Array
    limits: tuple[Array, Array]
    tracking_error: Array
    state: Any

    def _columns(self, rows: Any = slice(None)) -> list[Column]:
        columns = [Column("time", self.times[rows].tolist(), ".6g")]
        for name, values in (("reading", self.readings), ("dial", self.dials)):
            for index in np.ndindex(values.shape[1:]):
                label = "_".join(map(str, (name, *index)))
                columns.append(Column(label, values[rows, *index].tolist(), ".4g"))
        return [*columns, Column("cost", self.cost[rows].tolist(), ".4e")]

    def _ends(self) -> list[Column]:
        rows = np.arange(len(self.times))
        return self._columns(np.union1d(rows[:_SHOWN], rows[-_SHOWN:]))

    def _headline(self) -> str:
        shown = f", of which the first and the last {_SHOWN}" * (len(self.times) > 2 * _SHOWN)
        return f"Mean cost {self.cost.mean():.4e} over {counted(len(self.times), 'period')}{shown}"

    def __str__(self) -> str:
        return f"{self._headline()}:\n{as_text(self._ends())}"

    def _repr_html_(self) -> str:
        return html_columns(self._ends(), self._headline())

    def plot(self, path: plots.Target = None) -> "Figure | None":
        """Draw the readings with their plan, the dials with their limits, and the cost. Collective.

        It needs matplotlib.

        Args:
            path: A file to write. Its suffix chooses the format.

        Returns:
            The figure on rank 0, and `None` on the others.
        """
        plots.require_drawing(self.comm, path, None)
        series = (self.times, self.readings, self.planned, self.dials, np.array(self.limits))
        return plots.show_run(self.comm, path, *series, self.cost)


def simulate(
    trial: Trial,
    steps: int,
    seed: int,
    scenario: int | None,
    failures: Failures,
    initial: Any,
    inputs: Any,
) -> Simulation:
    """Run a fresh controller on one scenario of a trial's problem. Collective."""
    comm, count = trial.setup.nodes.comm, len(trial.setup.discrete)
    steps = checks.shared_integer(comm, "steps", steps, least=1)
    if steps > _MOST_STEPS:
        raise InputError(f"steps={steps} is too many: a run has at most {_MOST_STEPS:,} periods.")
    seed = checks.shared_integer(comm, "seed", seed)
    checks.agree(comm, "scenario", scenario is None)
    index = checks.shared_integer(comm, "scenario", 0 if scenario is None else scenario)
    if index >= count or (scenario is None and count > 1):
        raise InputError(
            f"The problem has {counted(count, 'scenario')}: choose with scenario=, from 0."
        )
    checks.agree(comm, "Which of initial and inputs are given", (initial is None, inputs is None))
    law, installed = trial.laws[index], trial.testbed.installation
    controller = law.controller(inputs=trial.inputs)
    assert installed is not None
    dead = entries_of(failures.devices, installed.dial_shape)
    blind = entries_of(failures.sensors, installed.reading_shape)
    if law.timeline is not None and not trial.setup.courses:
        raise InputError("A controller with a schedule needs a Horizon as its problem.")
    is_cold = initial is not None or bool(trial.setup.courses)
    before = installed.limits.off() if is_cold else controller.mean_dials
    is_planned = initial is None and law.timeline is not None
    plant = law.plant(trial.testbed, index, seed, Start(before, initial))
    due = deque([np.where(dead, 0.0, before)] * controller.delay)
    recipe = _InputsInTime(trial, inputs)
    rng, rows = np.random.default_rng(seed), []
    ceiling = 0.0
    with progress_bar(comm, "simulate", "periods", steps) as bar:
        for step in range(steps):
            seen = plant.signals + installed.noise * rng.standard_normal(len(blind))
            told, change = recipe.at(step * controller.period, plant.moving_inputs)
            seen[blind] = np.nan
            if step == 0 and is_cold and not is_planned:
                controller = law.controller(_filled(seen, controller), inputs=told or trial.inputs)
            dials, planned = on_root(comm, partial(quiet_step, controller, seen, told, failures))
            due.append(dials)
            applied = due.popleft().ravel()
            tracking = plant.advance(applied, change)
            cost = tracking + float(installed.catalogue.alpha * installed.efforts @ applied**2) / 2
            shaped = (own.reshape(installed.reading_shape) for own in (seen, planned))
            rows.append((*shaped, dials, cost, tracking))
            bar.update()
            ceiling = ceiling or _RUNAWAY * max(trial.record.summary.objective, min(cost, 1e200))
            if not cost <= (ceiling or np.inf):
                periods = counted(step + 1, "period")
                warn(comm, f"The loop is unstable: the run was ended after {periods}.", UserWarning)
                break
    readings, plans, dials, costs, errors = map(np.array, zip(*rows, strict=True))
    times = controller.period * np.arange(len(rows), dtype=float)
    lower, upper = (end.reshape(installed.dial_shape) for end in installed.limits.ends())
    space = trial.setup.statements[index].space
    functions = space.functions(plant.state[:, 0])
    state = tuple(functions) if space.blocked else functions[0]
    return Simulation(times, readings, dials, costs, comm, plans, (lower, upper), errors, state)


def _filled(readings: Array, controller: Controller) -> Array:
    """The readings, with each unknown one as far from its plan as the others are in the mean."""
    offsets = readings - controller.mean_readings
    known = ~np.isnan(offsets)
    usual = offsets[known].sum() / max(known.sum(), 1)
    return np.where(known, readings, controller.mean_readings + usual)


class _InputsInTime:
    """The known inputs over time: a dict, a callable of the time, or a dict of such callables."""

    def __init__(self, trial: Trial, given: Any) -> None:
        self._comm, self._given = trial.setup.nodes.comm, given
        self._told = trial.inputs
        self._stated = trial.setup.statements[0].inputs
        self._change = np.zeros(len(self._stated))

    def at(self, time: float, moving: dict[str, float]) -> tuple[dict[str, float] | None, Array]:
        """What the controller is told, and the problem's inputs less those stated. Collective.

        The plant itself moves the inputs that follow its horizon. They now have these values.
        """
        followed = {name: value for name, value in moving.items() if name in self._told}
        if self._given is None:
            return followed or None, self._change
        with collective(self._comm):
            given = self._given(time) if callable(self._given) else self._given
            if isinstance(given, Mapping):
                given = {name: own(time) if callable(own) else own for name, own in given.items()}
                if twice := [name for name in given if name in moving]:
                    raise InputError(
                        f"The input {twice[0]!r} follows the time of the Horizon, which tells the "
                        "controller. Leave it out of inputs."
                    )
        self._change = shared_inputs(self._comm, given, self._stated, self._change)
        values = zip(self._stated.items(), self._change.tolist(), strict=True)
        told = {name: value + more for (name, value), more in values if name in self._told}
        return told | followed, self._change


def quiet_step(
    controller: Controller, readings: Array, inputs: Any, failures: Failures
) -> tuple[Array, Array]:
    """The dials and the planned readings. A simulated sensor fails only on request."""
    failed = {"failed_devices": failures.devices, "failed_sensors": failures.sensors}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return controller.step(readings, inputs=inputs, **failed), controller.planned_readings
