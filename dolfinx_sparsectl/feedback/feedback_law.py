"""The law of devices whose dials a controller sets in each period."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ..export.controller_code import controller_code
from ..export.law_code import LawCode
from ..laws.law import Law, LawInput, SavedLaw, shared_entries
from ..laws.projection import projections_of
from ..laws.testbed import Loops, Start, SteppedPlant, Testbed
from ..linalg.scalars import Scalars
from ..online.controller import Controller
from ..online.plan import ControllerPlan
from ..online.plan_json import decode_arrays, decode_plan, encode_arrays
from ..online.sampled_plant import DialPlant
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, on_root
from ..runtime.progress import warn
from ..runtime.table import counted
from ..solvers.feedback.margins import DialLoop
from ..storage import schema
from ..storage.schema import DamageError
from ..summaries.summary import HardwareSummary
from .controller_files import controller_files
from .dial_loops import settled_loop
from .dynamics import Dynamics, dynamics_of
from .in_time import LoopsInTime, RunawayLoops
from .installed_model import InstalledModel
from .plant.live_stages import stepper
from .rest import rest_setup

_HAS_MEMORY = (
    "A design with a period has dials that depend on past readings: get them from "
    "controller().step(readings). control(applied=dials) turns them into a Function."
)


_STABILITY = {
    "proven": "proven for the {}, which cannot grow; the loop is judged on ever richer models",
    "estimated": "estimated, by a search of the {} for growing modes and on ever richer models",
}

_MOMENT_AXES = dict.fromkeys(("mean", "variance"), "d")
_PLANT_AXES = {"transition": "nn", "inputs": "nd", "outputs": "rn", "prices": "d"}


class FeedbackSummary(HardwareSummary):
    """The numbers of a design with a period.

    `rank` is the order of the controller, and `modes` the number of load shapes. `gap` is the share
    by which the two richest models of the whole mesh differ in `objective`.
    """

    device_properties = ("limits", "amplitude", "rate_limit", "lag")
    sensor_properties = ("noise", "lag", "derivative")

    def lines(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        period, delay = self.parameters["period"], self.parameters["delay"]
        late = f", delay of {counted(delay, 'period')}" * bool(delay)
        controller = f"{counted(self.rank, 'state')}, period {period:.4g}{late}"
        if "integral" in self.parameters:
            controller += ", integral action"
        others = {
            "if no limits": self.unlimited_objective,
            "constant dials": self.constant_objective,
        }
        comparisons = [(name, f"{cost:.6e}") for name, cost in others.items() if cost is not None]
        plant = "linearisation at rest" if self.is_nonlinear else "PDE"
        stability = (
            [("stability", _STABILITY[self.stability].format(plant))] if self.stability else []
        )
        return [*self._costs(comparisons), ("controller", controller), *stability]


@dataclass(frozen=True)
class FeedbackLaw(Law):
    """One scenario under the controller that all share. The amplitudes are the dials.

    Attributes:
        plan: The controller.
        mean: The mean of each dial in this scenario.
        variance: The variance of each dial in this scenario.
        ratings: The properties of each dial and each reading, which a save lists for its readers.
        scenario: The number of the scenario.
        model: The scenario on which the controller was judged, or `None` if the law was loaded.
        dial_plant: The plant of `dial_loop` once that is known, as the only entry of a list.
    """

    plan: ControllerPlan
    mean: Array
    variance: Array
    ratings: dict[str, Any]
    scenario: int
    model: InstalledModel | None = None
    dial_plant: list[DialPlant] = field(default_factory=list)

    key = "feedback"
    summary_type = FeedbackSummary
    has_parts = True
    is_told_the_scenario = False

    @property
    def reading_shape(self) -> tuple[int, ...]:
        """The shape of what one sensor reads."""
        return self.plan.reading_shape[1:]

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control that the dials ask for, in each row."""
        shapes = self.controls[:, 1:]
        return shapes @ self.mean, shapes**2 @ self.variance

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The dials that are given as `applied`."""
        checks.agree(
            comm,
            "The choice of readings and applied",
            (given.readings is None, given.applied is None),
        )
        if given.applied is None or given.readings is not None or given.realisations:
            raise InputError(_HAS_MEMORY)
        return shared_entries(
            comm, given.applied, "applied", self.plan.dial_shape, given.failures.devices, False
        )

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """Refuse, since only the controller knows the past."""
        raise InputError(_HAS_MEMORY)

    def mean_loads(self, testbed: Testbed, scenario: int) -> Array:
        """That of the mean dials."""
        assert testbed.installation is not None
        return testbed.installation.load_of(scenario, self.mean)

    def forcing(
        self, own: Testbed, scenario: int, given: LawInput, exact: bool
    ) -> tuple[list[Array], Array]:
        """The `applied` dials, at the given or the mean loads."""
        assert own.installation is not None
        dials = self.amplitudes(own.nodes.comm, replace(given, realisations=()))
        discrete = own.setup.discrete[scenario]
        deviations = [np.zeros(len(f.moments.mean)) for f in discrete.response.forcings]
        if given.realisations:
            sources = projections_of(discrete, [np.zeros((len(zero), 0)) for zero in deviations])
            deviations = replace(self, projections=sources).deviations(LawInput(given.realisations))
        return deviations, own.installation.load_of(scenario, dials)

    def _moved(self, change: Array) -> Self:
        return replace(self, input_change=change)

    def controller(
        self, readings: Any = None, applied: Any = None, inputs: Any = None
    ) -> Controller:
        """A fresh controller."""
        return Controller(self.plan, readings, applied, inputs)

    def dial_loop(self, comm: MPI.Comm) -> DialLoop:
        """From the whole mesh. A save that lacks the plant has only the controller's own model."""
        law = self.plan.whole
        if not self.dial_plant and self.model is not None:
            self.dial_plant.append(settled_loop(self.model, law)[0].plant)
        if self.dial_plant:
            return DialLoop(self.dial_plant[0], law)
        message = "This older save holds only the small model that its controller was designed on."
        warn(comm, f"{message} The margins on the whole mesh may differ.", UserWarning)
        own = self.plan.blueprint.plants[self.scenario]
        return on_root(comm, partial(DialLoop.of, own, law))

    def plant(self, testbed: Testbed, scenario: int, seed: int, start: Start) -> SteppedPlant:
        """The PDE on the whole mesh."""
        setup = testbed.setup
        if self.model is not None and testbed.is_own:
            return stepper(testbed, scenario, self.model.dynamics, start, seed)
        discrete = (rest_setup(setup, 0) if setup.courses else setup).discrete[scenario]
        return stepper(testbed, scenario, Dynamics(discrete, self.plan.period, 1.0), start, seed)

    @classmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> Loops:
        """The controller is judged in time, on models that grow until they agree."""
        plan, installed = laws[0].plan, testbed.installation
        assert installed is not None
        models = [law.model for law in laws if law.model and testbed.is_own]
        if not models:
            dynamics = dynamics_of(testbed.setup, plan.period)
            if any(own.beyond_control for own in dynamics):
                return RunawayLoops(len(dynamics))
            models = [
                InstalledModel(own, installed, i, plan.delay) for i, own in enumerate(dynamics)
            ]
        return LoopsInTime(plan, models, testbed.seed, laws[0].input_change)

    def code(self, inputs: Mapping[str, float]) -> LawCode:
        """The controller of the whole hardware."""
        return controller_code(self.plan)

    def encode(self) -> dict[str, Any]:
        """What a scenario's law holds beside the controller. Collective."""
        content = self.ratings | encode_arrays(self, _MOMENT_AXES)
        if self.model is not None:
            self.dial_loop(self.model.dynamics.pencil.comm)
        if self.dial_plant:
            content["plant"] = encode_arrays(self.dial_plant[0], _PLANT_AXES)
        return content

    @property
    def format_version(self) -> int:
        """An earlier release must refuse a schedule, which it would drop."""
        return super().format_version if self.plan.schedule is None else 5

    def files(self) -> dict[str, bytes]:
        """The controller's numbers and its script."""
        return controller_files(self.plan)

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The controller, and what `encode` gave."""
        plan, summary = decode_plan(saved.read_json(schema.CONTROLLER)), saved.summary
        fits = plan.dial_shape == (len(summary.devices), *saved.control_shape)
        fits &= saved.amplitudes == math.prod(plan.dial_shape)
        if not fits or plan.reading_shape[0] != len(summary.sensors):
            raise DamageError("the controller does not fit the devices and sensors")
        ratings = {name: saved.entry[name] for name in ("devices", "sensors")}
        moments = decode_arrays(saved.entry, _MOMENT_AXES, {"d": saved.amplitudes})
        plants = []
        if (entry := saved.entry.get("plant")) is not None:
            readings = math.prod(plan.reading_shape)
            sizes = {"d": saved.amplitudes, "r": readings, "n": len(entry["transition"])}
            plants.append(DialPlant(**decode_arrays(entry, _PLANT_AXES, sizes)))
        own = {"scenario": saved.scenario, "dial_plant": plants}
        return {"plan": plan, "ratings": ratings, **moments, **own}
