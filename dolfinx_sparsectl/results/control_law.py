"""The control law: where the actuators are, and what they do once the loads are known."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from .. import plots
from ..evaluation.evaluation import Evaluation, errors_by_cell
from ..evaluation.failure_table import FailureTable
from ..evaluation.loop_margins import Margins, margins_of, plant_of
from ..evaluation.mesh_error import mesh_error, step_error
from ..evaluation.report import write_report
from ..evaluation.simulation import Simulation, simulate
from ..evaluation.trial import Trial, TrialArguments
from ..export.writing import write_export
from ..laws.law import Law, LawInput, shared_inputs
from ..laws.record import LawRecord
from ..laws.timeline import Timeline, mean_timeline
from ..laws.transfer import Outlet
from ..linalg.scalars import Scalars
from ..online.controller import Controller
from ..online.signals import Failures
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, on_root, require
from ..runtime.table import Described
from ..solvers.core.solution import Iteration
from ..spaces.nodes import fill, is_in
from ..storage import numbers
from ..storage.saving import save_law
from ..summaries.devices import Devices, SensorTable
from ..summaries.summary import Restrictions, Summary
from .drawing import checked_controls, scene_of
from .grid import pyvista_grid
from .series import is_series, write_series
from .summarised import FromSummary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ControlLaw(Described):
    """A layout of actuators with its control law. It comes from `load`, and needs no PDE.

    It has all the numbers of a `Result`, which docs/results.md describes. Its methods are
    collective.

    Attributes:
        mesh: The mesh of all its Functions.
        mean: The mean control, over the scenarios too.
        std: The standard deviation of the control, with the components' variances added.
        rms: The root mean square of the control, with the components' squares added.
        support: One at the nodes that carry an actuator, and zero elsewhere.
    """

    method = FromSummary[str]()
    parameters = FromSummary[dict[str, Any]]()
    alpha = FromSummary[float]()
    beta = FromSummary[float]()
    layout_beta = FromSummary[float]()
    objective = FromSummary[float]()
    uncontrolled_objective = FromSummary[float]()
    tracking_error = FromSummary[float]()
    effort = FromSummary[float]()
    coverage = FromSummary[float]()
    gap = FromSummary[float]()
    mode_error = FromSummary[float]()
    standard_error = FromSummary[float]()
    linearisation_error = FromSummary[float | None]()
    lower_bound = FromSummary[float | None]()
    layout_gap = FromSummary[float | None]()
    price = FromSummary[float | None]()
    rank = FromSummary[int]()
    modes = FromSummary[int]()
    iterations = FromSummary[int]()
    converged = FromSummary[bool]()
    history = FromSummary[tuple[Iteration, ...]]()
    devices = FromSummary[Devices]()
    sensors = FromSummary[Array]()
    sensor_table = FromSummary[SensorTable]()
    stability = FromSummary[str | None]()
    constant_objective = FromSummary[float | None]()
    unlimited_objective = FromSummary[float | None]()
    restrictions = FromSummary[Restrictions | None]()

    def __init__(self, record: LawRecord, versions: Mapping[str, str] | None = None) -> None:
        nodes = record.nodes
        self.mesh = nodes.mesh
        self._record = replace(record, summary=record.summary.in_dimension(self.mesh.geometry.dim))
        self._versions = versions or numbers.library_versions()
        self._outlet: Outlet | None = None
        moments = [(part.probability, *part.moments()) for part in record.laws]
        mean = np.sum([chance * own for chance, own, _ in moments], axis=0)
        variance = np.sum([p * (abs(own - mean) ** 2 + more) for p, own, more in moments], axis=0)
        self.mean = fill(nodes.blank("mean"), record.rows, mean)
        self.std = self._root(variance, "std")
        self.rms = self._root(variance + abs(mean) ** 2, "rms")
        self.support = nodes.scalar.function(record.support.astype(np.float64), "support")

    @property
    def inputs(self) -> Mapping[str, float]:
        """The known inputs, with the values that the design is for. It is read-only."""
        return MappingProxyType(self._summary.inputs)

    @property
    def times(self) -> Array | None:
        """The start of each step of a `Horizon`, or `None` without one."""
        timeline = self._timeline
        return None if timeline is None else timeline.times

    @property
    def schedule(self) -> Array | None:
        """The mean dials in each step of a `Horizon`, of shape (steps, devices, ...), or `None`.

        For a field, the dial of one of its `devices` is the integral of the control over it.
        """
        timeline = self._timeline
        return None if timeline is None else timeline.schedule

    @property
    def _timeline(self) -> Timeline | None:
        return mean_timeline([(law.probability, law.timeline) for law in self._record.laws])

    @property
    def _summary(self) -> Summary:
        return self._record.summary

    def __repr__(self) -> str:
        is_priced = self.lower_bound is None and self._summary.parts_list is None
        choice = f"beta {self.beta:.4g}" if is_priced else self._summary.parts()
        numbers = f"objective {self.objective:.6e}, coverage {self.coverage:.1%}"
        return f"<{type(self).__name__}: {choice}, {numbers}>"

    def _headline(self) -> str:
        return self._summary.headline()

    def _lines(self) -> list[tuple[str, str]]:
        lines = self._summary.lines()
        if (timeline := self._timeline) is not None:
            place = [label for label, _ in lines].index("tracking error") + 1
            lines.insert(place, ("rms error", timeline.errors_in_words()))
        return lines

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds: the numbers, devices, history and versions. Not collective."""
        least_version = max(law.format_version for law in self._record.laws)
        return numbers.encode(self._summary, self._versions, least_version)

    def _root(self, squares: Array, name: str) -> fem.Function:
        scalar = self._record.nodes.scalar
        sums = squares.reshape(-1, self._record.nodes.block_size).sum(axis=1)
        return fill(scalar.blank(name), scalar.rows[self._record.active], np.sqrt(sums))

    def dials(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        inputs: Mapping[str, float] | None = None,
        time: float | None = None,
        scenario: int | None = None,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
    ) -> Scalars:
        """The best dials within their limits, for a design of `Actuators`. Collective.

        Args:
            *realisations: The loads if they are known, as for `control`.
            readings: In place of the loads, what the sensors show, in the order of `sensors`.
            applied: The dials that were set while the sensors were read. By default zero.
            inputs: The problem's known inputs by name. One that is left out is as in the design.
            time: For a `Horizon`, a time in it. By default the dials of all steps are stacked.
            scenario: Which of several `Scenarios` holds, counted from zero.
            failed_devices: Indices in `devices`. These get zero, and count as zero in `applied`.
                The other dials are the best without them.
            failed_sensors: Indices in `sensors`. These readings are ignored, and may be NaN.

        Warns:
            UserWarning: If a reading is more than six standard deviations from its expected value.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        law = self._law(self._scenario(scenario), inputs, time)
        failures = self._failures(failed_devices, failed_sensors)
        return law.dials(self.mesh.comm, LawInput(realisations, readings, applied, failures))

    def controller(
        self,
        *,
        readings: Any = None,
        applied: Any = None,
        inputs: Mapping[str, float] | None = None,
    ) -> Controller:
        """A fresh controller, for a design with a `period`. Not collective.

        By default it takes the plant to be at rest, under the mean loads and the mean dials.

        Args:
            readings: Those at which the plant has settled. Without `applied`, the devices are taken
                to have been off, and the controller acts at once.
            applied: The dials under which the plant has settled. The first `step` gives these, and
                the later ones go over to the controller's own.
            inputs: The known inputs until the first `step`. By default those of the design.
        """
        return self._record.laws[0].controller(readings, applied, inputs)

    def margins(self, *, scenario: int | None = None) -> Margins:
        """How far the loop of a design with a `period` is from being unstable. Collective.

        Args:
            scenario: One of several `Scenarios`. By default each margin is the least of all.
        """
        laws = self._record.laws
        checks.agree(self.mesh.comm, "scenario", scenario is None)
        if scenario is not None:
            laws = [laws[self._scenario(scenario)]]
        return margins_of(self.mesh.comm, laws)

    def plant(self, *, scenario: int | None = None) -> Any:
        """A small model from the dials to the readings, as python-control's `StateSpace`.

        It is for a design with a `period`, has its `delay`, and works in deviations from rest. So
        the loop is `control.feedback(plant, controller().to_control(), sign=+1)`. Collective.

        Args:
            scenario: Which of several `Scenarios` it is, counted from zero.
        """
        index = self._scenario(scenario)
        return plant_of(self.mesh.comm, self._record.laws[index])

    def control(
        self,
        *realisations: Any,
        readings: Any = None,
        applied: Any = None,
        inputs: Mapping[str, float] | None = None,
        time: float | None = None,
        scenario: int | None = None,
        exact: bool = False,
        out: fem.Function | None = None,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
    ) -> fem.Function:
        """The optimal control once the loads are known, without a PDE solve. Collective.

        Args:
            *realisations: One for each source of uncertainty, in order: an array for
                `RandomLoads`, and a Function or a callable of `x` for a field. The Function may
                be on another copy of the mesh, such as the one that a loaded law was made on.
            readings: In place of the loads, as for `dials`.
            applied: With `readings`, as for `dials`.
            inputs: As for `dials`.
            time: For a `Horizon`, a time in it. The control is that of the step that it lies in.
            scenario: Which of several `Scenarios` holds, counted from zero.
            exact: Use true PDE solves with the same weights, and so all modes. Only a `Result`
                can do that. Dials always respond to all modes.
            out: A Function to fill, in place of a new one. It has the element of `mean`, on this
                mesh or another copy of it.
            failed_devices: As for `dials`.
            failed_sensors: As for `dials`.
        """
        index, element = self._scenario(scenario, exact), self._record.nodes.space.ufl_element()
        fits = out is None or (isinstance(out, fem.Function) and out.ufl_element() == element)
        require(
            self.mesh.comm, fits, "out must be a Function in the control space, that of `mean`."
        )
        failures = self._failures(failed_devices, failed_sensors)
        given = LawInput(realisations, readings, applied, failures)
        law = self._law(index, inputs, time)
        values = self._exact(law, index, given) if exact else law.control(self.mesh.comm, given)
        if out is None or is_in(out, self._record.nodes.space):
            return fill(
                self._record.nodes.blank("control") if out is None else out,
                self._record.rows,
                values,
            )
        if self._outlet is None or self._outlet.space is not out.function_space:
            self._outlet = Outlet(self._record.nodes, out.function_space)
        return self._outlet.fill(out, self._record.rows, values)

    def evaluate(
        self,
        problem: Any = None,
        *,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
        scenario: int | None = None,
        actuators: Any = None,
        sensors: Any = None,
    ) -> Evaluation:
        """Try the law, unchanged, on another problem or with failed parts. Collective.

        A static law with sensors is called again and again, each time once the state has settled
        and with fresh noise. A law without sensors is told the loads of the sources in their order.

        Args:
            problem: A problem, `Scenarios` or a `ReducedModel`, with any coefficients, loads
                and degree. For `Actuators` it may be on another mesh of the same shape. By default
                the law's own, which a loaded law does not have.
            failed_devices: Indices in `devices`. The law knows, and is the best for what is left.
            failed_sensors: Indices in `sensors`, of which the law knows too.
            scenario: For a law of several `Scenarios`, the one that it is told holds. By default
                the problem has as many, and the law is told the truth.
            actuators: The `Actuators` as for `place`, from which only `footprint` is taken. A
                loaded law needs them if they had one.
            sensors: The `Sensors` as for `place`, from which only `reads` and `footprint` are
                taken. A loaded law needs them if they had either.
        """
        failures = self._failures(failed_devices, failed_sensors)
        return Evaluation(self._trial(problem, scenario, actuators, sensors), failures)

    def failures(
        self,
        problem: Any = None,
        *,
        scenario: int | None = None,
        actuators: Any = None,
        sensors: Any = None,
    ) -> FailureTable:
        """A table of what each single failure of a device or a sensor costs. Collective.

        The arguments are those of `evaluate`.
        """
        return FailureTable(self._trial(problem, scenario, actuators, sensors))

    def mesh_error(
        self,
        problem: Any = None,
        *,
        scenario: int | None = None,
        actuators: Any = None,
        sensors: Any = None,
    ) -> float:
        """Estimate the share by which this law's objective changes on an exact state. Collective.

        It is positive if the truth is worse, and infinite if the loop would be unstable. The law is
        tried on states of one and two degrees more on the same mesh, which takes larger
        factorisations. On a large mesh it is only the first, which may find too little at corners.

        The arguments are those of `evaluate`.
        """
        return mesh_error(self._trial(problem, scenario, actuators, sensors))

    def step_error(
        self,
        problem: Any = None,
        *,
        scenario: int | None = None,
        actuators: Any = None,
        sensors: Any = None,
    ) -> float:
        """Estimate the share by which this law's objective changes with exact steps. Collective.

        It is positive if the truth is worse. The law of a `Horizon` keeps its control, and is tried
        with twice and four times the steps.

        The arguments are those of `evaluate`.
        """
        return step_error(self._trial(problem, scenario, actuators, sensors))

    def report(
        self,
        path: str | os.PathLike[str],
        problem: Any = None,
        *,
        regions: Mapping[str, Any] | None = None,
        band: Any = None,
        title: str = "Actuator layout",
        scenario: int | None = None,
        actuators: Any = None,
        sensors: Any = None,
    ) -> None:
        """Write one HTML file for a colleague. It needs matplotlib. Collective.

        It has the layout, the parts with their places and loads, the error by region, the cost of
        each single failure, and the mesh error.

        Args:
            path: The file, whose name ends in `.html`. Only rank 0 opens it.
            problem: As for `evaluate`.
            regions: Measures by name, as for `Evaluation.error_by_region`.
            band: The acceptable error, as for `Evaluation.error_by_region`.
            title: The heading.
            scenario: As for `evaluate`.
            actuators: As for `evaluate`.
            sensors: As for `evaluate`.
        """
        plots.require_drawing(self.mesh.comm, None, None)
        trial = self._trial(problem, scenario, actuators, sensors)

        def draw(errors: Mapping[str, fem.Function]) -> "Figure | None":
            scene = scene_of(self._record, self._fields(), trial.setup, errors)
            return plots.show_layout(self.mesh.comm, None, scene, None, None)

        write_report(path, trial, draw, title, regions, band)

    def simulate(
        self,
        steps: int,
        *,
        seed: int = 0,
        initial: Any = None,
        inputs: Any = None,
        problem: Any = None,
        scenario: int | None = None,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
        actuators: Any = None,
        sensors: Any = None,
    ) -> Simulation:
        """Run a fresh controller in its loop, by time steps on the whole mesh. Collective.

        The loads start at their mean, and by default the state has settled under the mean dials. On
        another problem, or with failures, the run therefore begins with a transient.

        Args:
            steps: The number of periods.
            seed: The seed of the loads and the sensors' errors. It gives the same run on any ranks.
            initial: The state at the start, given like `target`, with the devices off until then.
                The controller knows only the first readings. For blocked forms it is a tuple.
            inputs: The known inputs from the start on: a dict, or a callable of the time that gives
                one. An entry may be a callable of the time too. They are held for each period.
            problem: Another problem, as for `evaluate`. A loaded law needs one.
            scenario: Which of several `Scenarios` holds, counted from zero.
            failed_devices: Indices in `devices`. These fail at the start, and the controller knows.
            failed_sensors: Indices in `sensors`, of which it knows too. Their readings are NaN.
            actuators: As for `evaluate`.
            sensors: As for `evaluate`.
        """
        failures = self._failures(failed_devices, failed_sensors)
        self.controller()  # A law that has none is refused before any solve.
        trial = self._trial(problem, None, actuators, sensors)
        return simulate(trial, steps, seed, scenario, failures, initial, inputs)

    def _trial(self, problem: Any, scenario: int | None, actuators: Any, sensors: Any) -> Trial:
        return Trial.of(self._record, problem, TrialArguments(scenario, actuators, sensors))

    def _law(self, index: int, inputs: Any, time: Any) -> Law:
        """That of a scenario, for the user's `inputs` and `time`."""
        return self._record.laws[index].at(self._change(inputs)).at_time(self.mesh.comm, time)

    def _change(self, inputs: Any) -> Array:
        """Check `inputs`, and subtract those of the design."""
        return shared_inputs(self.mesh.comm, inputs, self.inputs)

    def _failures(self, devices: Any, sensors: Any) -> Failures:
        """Check `failed_devices` and `failed_sensors`."""
        dialled = len(self.devices) if self._record.laws[0].has_parts else 0
        with collective(self.mesh.comm):
            failures = Failures.read(devices, sensors, dialled, len(self.sensors))
        checks.agree(self.mesh.comm, "Each of failed_devices and failed_sensors", failures)
        return failures

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that `load` opens on any number of ranks. Collective.

        It holds `summary.json`, `devices.csv`, `sensors.csv` if there are sensors, `fields.vtu` for
        ParaView, and the mesh and the law as NumPy arrays. An earlier save in it stays whole until
        the new one is, and other files are left alone.

        Args:
            path: The folder, which is created if need be. Only rank 0 opens it.

        Raises:
            OSError: If writing fails, or if a file that belongs to no save has one of our names.
        """
        self._record.nodes.require_unmoved("the law")
        save_law(path, self._record, self.summary, self._fields())

    def export(self, path: str | os.PathLike[str], *, scenario: int | None = None) -> None:
        """Write a controller or static dials as C or as an FMU, or a run for ParaView. Collective.

        Args:
            path: `name.c` writes that and `name.h`. `name.fmu` writes an FMU for co-simulation,
                which needs a C compiler. The name must be an identifier. Only rank 0 opens it.
                For a `Horizon`, `name.pvd` writes the run at the mean loads as a time series: the
                control, and for a `Result` the state.
            scenario: For static dials or a run, which of several `Scenarios` holds, from zero.

        Raises:
            OSError: If writing fails, or if `name.h` exists and is no export.
        """
        record = self._record
        if is_series(self.mesh.comm, path):
            write_series(path, record, self._scenario(scenario))
            return
        if scenario is None and not record.laws[0].is_told_the_scenario:
            scenario = 0
        law = record.laws[self._scenario(scenario)]
        on_root(
            self.mesh.comm,
            lambda: write_export(path, law.code(self.inputs), record.summary, record.is_complex),
        )

    def to_pyvista(self) -> Any:
        """The mesh with `mean`, `std`, `rms` and `support`, as in `fields.vtu`. Collective.

        It needs PyVista. The points of the devices and the sensors are in the grid's `field_data`.

        Returns:
            A `pyvista.UnstructuredGrid` on rank 0, and `None` on the others.
        """
        self._record.nodes.require_unmoved("the law")
        return pyvista_grid(
            self._summary, self._record.nodes, self._fields(), self._record.is_complex
        )

    def _fields(self) -> dict[str, fem.Function]:
        return {"mean": self.mean, "std": self.std, "rms": self.rms, "support": self.support}

    def plot(
        self,
        path: plots.Target = None,
        *,
        controls: Iterable[fem.Function] = (),
        errors: bool = False,
        amplitudes: bool = False,
        panel: str | None = None,
        ax: Any = None,
    ) -> "Figure | None":
        """Draw the layout. It needs matplotlib, but no screen. Collective.

        It shows `rms` with the devices, the sensors and the observed region, and `mean` unless that
        is zero. A mesh in space is drawn translucent, with the largest `rms` along each axis.
        Complex values are drawn by modulus and phase. A loaded law knows no observed region.
        For a `Horizon` it adds the schedule and the error over time.

        Args:
            path: A file to write. Its suffix chooses the format, such as PNG, PDF or SVG.
            controls: Functions from `control`, which get one panel each on a common scale. A
                Function that you have named has that name as its title.
            errors: Add the root mean square of `track − target` without and with control. That
                takes PDE solves, which only a `Result` can do.
            amplitudes: Take the first axis of a real control as its real and imaginary part.
            panel: Draw only this one: "rms", "mean", "mean phase", "error without control", "error
                with control", "control 0", "control 0 phase" and so on. The phases of a vector end
                in the number of their component.
            ax: Matplotlib axes for that panel, by default "rms". Only those of rank 0 count.

        Returns:
            The figure on rank 0, and `None` on the others.
        """
        comm = self.mesh.comm
        with collective(comm):
            controls = checked_controls(self._record, controls, panel, amplitudes)
        errors = bool(errors) if panel is None else panel.startswith("error")
        checks.agree(comm, "Each of errors and the number of controls", (errors, len(controls)))
        plots.require_drawing(comm, path, ax)
        shown = self._errors() if errors else {}
        scene = scene_of(
            self._record, self._fields(), self._record.setup, shown, controls, amplitudes
        )
        return plots.show_layout(comm, path, scene, panel, ax)

    def _errors(self) -> dict[str, fem.Function]:
        if self._record.setup is None:
            raise InputError("The errors need the PDE, which a loaded control law does not have.")
        return errors_by_cell(self.evaluate())

    def _scenario(self, scenario: int | None, exact: bool = False) -> int:
        """The index of a scenario that the user names, on which and on `exact` all ranks agree."""
        comm, count = self.mesh.comm, len(self._record.laws)
        with collective(comm):
            if scenario is None and count > 1:
                raise InputError(f"There are {count} scenarios: choose one with scenario=.")
            index = checks.integer("scenario", 0 if scenario is None else scenario)
            if index >= count:
                raise InputError(f"scenario must be below {count}, but it is {index}.")
        checks.agree(comm, "Each of scenario and exact", (index, bool(exact)))
        return index

    def _exact(self, law: Law, index: int, given: LawInput) -> Scalars:
        if not law.responds_to_all_modes:
            raise InputError("exact=True needs the PDE, which a loaded control law does not have.")
        return law.control(self.mesh.comm, given)
