"""The methods by which users try a finished law: on other problems, and with failed parts."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dolfinx import fem, mesh

from .. import plots
from ..evaluation.evaluation import Evaluation
from ..evaluation.failure_table import FailureTable
from ..evaluation.mesh_error import mesh_error
from ..evaluation.report import write_report
from ..evaluation.simulation import Simulation, simulate
from ..evaluation.trial import Choices, Specimen, Trial
from ..laws.failures import Failures
from ..laws.feedback_law import FeedbackLaw
from ..laws.field_law import FieldLaw
from ..laws.law import Law
from ..plots.scene import Scene
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..spaces.region import Region
from .summarised import Summarised

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Triable(Summarised, ABC):
    """The part of `ControlLaw` that docs/trying.md describes."""

    mesh: mesh.Mesh
    _laws: tuple[Law, ...]

    @abstractmethod
    def _specimen(self) -> Specimen:
        """What a trial needs to know of the law."""

    @abstractmethod
    def _scene(
        self,
        controls: Sequence[fem.Function],
        amplitudes: bool,
        observed: Region | None,
        errors: Mapping[str, fem.Function],
    ) -> Scene | None:
        """What a picture of the layout shows, on rank 0."""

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
            problem: A `ControlProblem`, `Scenarios` or `ReducedModel`, with any coefficients, loads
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

        Args:
            problem: As for `evaluate`.
            scenario: As for `evaluate`.
            actuators: As for `evaluate`.
            sensors: As for `evaluate`.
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

        Args:
            problem: As for `evaluate`.
            scenario: As for `evaluate`.
            actuators: As for `evaluate`.
            sensors: As for `evaluate`.
        """
        return mesh_error(self._trial(problem, scenario, actuators, sensors))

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
            scene = self._scene([], False, trial.setup.discrete[0].observe, errors)
            return plots.show_layout(self.mesh.comm, None, scene, None, None)

        write_report(path, trial, draw, title, regions, band)

    def simulate(
        self,
        steps: int,
        *,
        seed: int = 0,
        problem: Any = None,
        scenario: int | None = None,
        failed_devices: Iterable[int] = (),
        failed_sensors: Iterable[int] = (),
        actuators: Any = None,
        sensors: Any = None,
    ) -> Simulation:
        """Run a fresh controller in its loop, by time steps on the whole mesh. Collective.

        The loads start at their mean, and the state has settled under the design's mean dials. On
        another problem, or with failures, the run therefore begins with a transient.

        Args:
            steps: The number of periods.
            seed: The seed of the loads and the sensors' errors. It gives the same run on any ranks.
            problem: Another problem, as for `evaluate`. A loaded law needs one.
            scenario: Which of several `Scenarios` holds, counted from zero.
            failed_devices: Indices in `devices`. These fail at the start, and the controller knows.
            failed_sensors: Indices in `sensors`, of which it knows too. Their readings are NaN.
            actuators: As for `evaluate`.
            sensors: As for `evaluate`.
        """
        law, failures = self._feedback_law(), self._failures(failed_devices, failed_sensors)
        trial = self._trial(problem, None, actuators, sensors)
        return simulate(trial, law, steps, seed, scenario, failures)

    def _feedback_law(self) -> FeedbackLaw:
        if not isinstance(law := self._laws[0], FeedbackLaw):
            raise InputError("Only a design from place(..., period=...) has a controller.")
        return law

    def _trial(self, problem: Any, scenario: int | None, actuators: Any, sensors: Any) -> Trial:
        return Trial.of(self._specimen(), problem, Choices(scenario, actuators, sensors))

    def _failures(self, devices: Any, sensors: Any) -> Failures:
        """Check `failed_devices` and `failed_sensors`."""
        dialled = 0 if isinstance(self._laws[0], FieldLaw) else len(self.devices)
        with collective(self.mesh.comm):
            failures = Failures.read(devices, sensors, dialled, len(self.sensors))
        checks.agree(self.mesh.comm, "Each of failed_devices and failed_sensors", failures)
        return failures
