"""A law on a problem: the checks that they fit, and one loop for each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from ..dynamics.judgement import InstalledModel
from ..dynamics.pencil import check_dynamics
from ..laws.dial_law import DialLaw
from ..laws.failures import Failures
from ..laws.feedback_law import FeedbackLaw
from ..laws.field_law import FieldLaw
from ..laws.law import Law
from ..reduction.reduce import ReducedModel, comm_of, reduce, setup_of
from ..reduction.setup import Setup
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, collective, require, total
from ..runtime.progress import stage
from ..sites.ports import installed_models
from ..spaces.nodes import Nodes
from ..summaries.summary import Summary
from .carry import Installation, carry_hardware, parts_of
from .in_time import LoopsInTime
from .outcome import Outcome
from .resample import scaled_controls
from .settled import SettledDials, SettledField, SettledLoop, SettledLoops


@dataclass(frozen=True)
class Specimen:
    """A law that is to be tried.

    Attributes:
        summary: The numbers of its design.
        nodes: The nodes of its control.
        rows: The positions, in the array of a control, of the rows of the laws' `controls`.
        laws: The law of each scenario.
        setup: The problem that it was designed on, or `None` if it was loaded.
        models: For a controller that has its `setup`, the model of each scenario in time.
    """

    summary: Summary
    nodes: Nodes
    rows: Indices
    laws: Sequence[Law]
    setup: Setup | None = None
    models: Sequence[InstalledModel] = ()

    @property
    def has_parts(self) -> bool:
        """Whether the law is one of `Actuators`, and not of an area."""
        return not isinstance(self.laws[0], FieldLaw)


@dataclass(frozen=True)
class Choices:
    """The user's further arguments, as `ControlLaw.evaluate` describes them."""

    scenario: int | None = None
    actuators: Any = None
    sensors: Any = None


class Loops(Protocol):
    """A law in all scenarios of a problem. The methods are collective."""

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""

    def uncontrolled(self) -> list[Array] | None:
        """The state without control, as in `RandomState.columns`, or `None` if it is unstable."""


class Trial:
    """A law on one problem, with the PDE solves that all failures share. Collective.

    Attributes:
        specimen: The law.
        setup: The problem.
        choices: The user's further arguments.
        probabilities: The weight of each scenario of the problem.
    """

    def __init__(self, specimen: Specimen, setup: Setup, choices: Choices) -> None:
        self.specimen, self.setup, self.choices = specimen, setup, choices
        self.probabilities = np.array([part.probability for part in setup.reduction.scenarios])
        _check_fit(specimen, setup)
        self._laws = _laws(specimen, len(setup.discrete), choices.scenario)

    @classmethod
    def of(cls, specimen: Specimen, problem: Any, choices: Choices) -> "Trial":
        """The trial on the user's problem, or with `None` on the law's own."""
        comm = specimen.nodes.comm
        given = [item is None for item in (problem, choices.actuators, choices.sensors)]
        checks.agree(comm, "Which of problem, actuators and sensors are given", given)
        specimen.nodes.require_unmoved("the law")
        if problem is None:
            if specimen.setup is None:
                raise InputError("A loaded law has no PDE: pass the problem to try it on.")
            return cls(specimen, specimen.setup, choices)
        same = MPI.Comm.Compare(comm, comm_of(problem)) in (MPI.IDENT, MPI.CONGRUENT)
        require(comm, same, "The problem must be on the same ranks as the law.")
        if not isinstance(problem, ReducedModel):
            problem = reduce(problem, rank=0, modes=0)
        return cls(specimen, setup_of(problem), choices)

    @property
    def is_own(self) -> bool:
        """Whether this is the very problem that the law was designed on."""
        return self.setup is self.specimen.setup and self.choices == Choices()

    @cached_property
    def hardware(self) -> Installation:
        """The devices and the sensors in this problem."""
        summary, setup, choices = self.specimen.summary, self.setup, self.choices
        hardware = carry_hardware(
            parts_of(summary, setup, choices.actuators, choices.sensors), setup
        )
        law = self._laws[0]
        if hardware.spots is not None:
            assert isinstance(law, DialLaw | FeedbackLaw)
            shape = tuple(hardware.spots.shape)
            needed = (
                law.program.reading_shape
                if isinstance(law, DialLaw)
                else law.plan.reading_shape[1:]
            )
            if shape != tuple(needed):
                raise InputError(
                    f"The sensors read the shape {shape} in this problem, but the law needs "
                    f"{needed}. Pass sensors= as to place, with reads= stated for this problem."
                )
        return hardware

    @cached_property
    def loops(self) -> Loops:
        """The law in each scenario."""
        specimen, setup, first = self.specimen, self.setup, self._laws[0]
        if isinstance(first, FeedbackLaw):
            models = specimen.models if self.is_own else self._models(first)
            return LoopsInTime(first, models, specimen.summary.parameters["seed"])
        loops: list[SettledLoop] = []
        for index, law in enumerate(self._laws):
            if isinstance(law, DialLaw):
                loops.append(SettledDials(self.hardware, index, law))
            else:
                controls = scaled_controls(specimen.nodes, specimen.rows, law.controls, setup)
                loops.append(SettledField(setup, index, law, controls))
        return SettledLoops(loops)

    def _models(self, law: FeedbackLaw) -> list[InstalledModel]:
        for part in self.setup.discrete:
            check_dynamics(part)
        own = self.hardware
        assert own.spots is not None and own.sensors is not None
        return installed_models(self.setup, law, own.sites, own.spots, own.devices, own.sensors)

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""
        loops = self.loops
        with stage("certify"):
            return loops.outcomes(failures)

    def costs(self, outcomes: Sequence[Outcome]) -> tuple[float, float, float, float]:
        """The objective, the tracking error, the effort and the standard error, over scenarios."""
        cost, beta = self.setup.reduction.cost, self.specimen.summary.beta
        # Scenarios share their seeds, so their errors may add up.
        numbers = [(own.tracking, own.effort, own.error) for own in outcomes]
        tracking, effort, error = (self.probabilities @ np.array(numbers)).tolist()
        objective = tracking + cost.alpha * effort
        if beta:
            squares = self.probabilities @ np.array([own.squares for own in outcomes])
            objective += beta * total(cost.comm, cost.weights * cost.rms([squares[:, None] ** 0.5]))
        return objective, tracking, effort, error if np.isfinite(objective) else 0.0


def _check_fit(specimen: Specimen, setup: Setup) -> None:
    ours, theirs = specimen.nodes, setup.nodes
    if ours.mesh.geometry.dim != theirs.mesh.geometry.dim:
        raise InputError(
            f"The law's mesh has {ours.mesh.geometry.dim} coordinates, but the problem's has "
            f"{theirs.mesh.geometry.dim}."
        )
    if ours.shape != theirs.shape:
        raise InputError(
            f"The law's control has the shape {ours.shape}, but the problem's has {theirs.shape}."
        )
    if np.iscomplexobj(specimen.laws[0].controls) != setup.is_complex:
        law, problem = ("real", "complex") if setup.is_complex else ("complex", "real")
        raise InputError(f"The law is {law}, but the problem is {problem}.")


def _laws(specimen: Specimen, count: int, scenario: int | None) -> Sequence[Law]:
    """The law to use in each of so many scenarios."""
    laws, comm = specimen.laws, specimen.nodes.comm
    with collective(comm):
        if scenario is not None and checks.integer("scenario", scenario) >= len(laws):
            raise InputError(f"scenario must be below {len(laws)}, but it is {scenario}.")
    checks.agree(comm, "scenario", scenario)
    if scenario is not None or len(laws) == 1 or isinstance(laws[0], FeedbackLaw):
        return [laws[scenario or 0]] * count
    if len(laws) != count:
        raise InputError(
            f"The law is told which of {len(laws)} scenarios holds. Pass as many, or choose the "
            "law of one with scenario=."
        )
    return laws
