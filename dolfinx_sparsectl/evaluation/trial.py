"""A law on a problem: the checks that they fit, and one loop for each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..hardware.carry import carry_hardware, parts_of
from ..laws.law import Law
from ..laws.outcome import Outcome
from ..laws.record import LawRecord
from ..laws.testbed import Loops, Testbed
from ..online.signals import Failures, read_inputs
from ..reduction.operating import relinearised, settled_under
from ..reduction.reduce import ReducedModel, comm_of, reduce, setup_of
from ..reduction.setup import Setup
from ..runtime import checks
from ..runtime.errors import InputError, NewtonError
from ..runtime.parallel import collective, require, total
from ..runtime.progress import stage
from .settled import SettledLoops
from .true_loops import TrueLoops


@dataclass(frozen=True)
class TrialArguments:
    """The user's further arguments, as `ControlLaw.evaluate` describes them."""

    scenario: int | None = None
    actuators: Any = None
    sensors: Any = None


class Trial:
    """A law on one problem, with the PDE solves that all failures share. Collective.

    Attributes:
        record: The law.
        setup: The problem. A nonlinear one is linearised at the state of the mean control.
        arguments: The user's further arguments.
        probabilities: The weight of each scenario of the problem.
        inputs: The known inputs of the law, with the values that the problem gives them.
        laws: The law for each of them, which is told those inputs.
    """

    def __init__(self, record: LawRecord, setup: Setup, arguments: TrialArguments) -> None:
        self.record, self.setup, self.arguments = record, setup, arguments
        self.probabilities = np.array(setup.probabilities)
        _check_fit(record, setup)
        design, own = record.summary.inputs, setup.statements[0].inputs
        self.inputs = {name: own.get(name, value) for name, value in design.items()}
        change = read_inputs(self.inputs, design)
        self.laws = [
            law.at(change) for law in _laws(record, len(setup.discrete), arguments.scenario)
        ]
        if setup.nonlinear is not None and setup is not record.setup and not setup.courses:
            testbed = self._installed()
            loads = [law.mean_loads(testbed, index) for index, law in enumerate(self.laws)]
            try:
                self.setup = relinearised(setup, settled_under(setup, loads))
            except NewtonError:  # A static law is judged by samples, and names the one that fails.
                if record.summary.has_controller:
                    raise

    @classmethod
    def of(cls, record: LawRecord, problem: Any, arguments: TrialArguments) -> "Trial":
        """The trial on the user's problem, or with `None` on the law's own."""
        comm = record.nodes.comm
        given = [item is None for item in (problem, arguments.actuators, arguments.sensors)]
        checks.agree(comm, "Which of problem, actuators and sensors are given", given)
        record.nodes.require_unmoved("the law")
        if problem is None:
            if record.setup is None:
                raise InputError("A loaded law has no PDE: pass the problem to try it on.")
            return cls(record, record.setup, arguments)
        same = MPI.Comm.Compare(comm, comm_of(problem)) in (MPI.IDENT, MPI.CONGRUENT)
        require(comm, same, "The problem must be on the same ranks as the law.")
        if not isinstance(problem, ReducedModel):
            problem = reduce(problem, rank=0, modes=0)
        return cls(record, setup_of(problem), arguments)

    @property
    def is_own(self) -> bool:
        """Whether this is the very problem that the law was designed on."""
        return self.setup is self.record.setup and self.arguments == TrialArguments()

    @cached_property
    def testbed(self) -> Testbed:
        """The problem with the law's hardware in it."""
        return self._installed()

    def _installed(self) -> Testbed:
        record, law = self.record, self.laws[0]
        installed = record.installation if self.is_own else None
        if law.has_parts and installed is None:
            parts = parts_of(
                record.summary, self.setup, self.arguments.actuators, self.arguments.sensors
            )
            installed = carry_hardware(parts, self.setup)
            if len(installed.sensors) and installed.reading_shape[1:] != law.reading_shape:
                raise InputError(
                    f"The sensors read the shape {installed.reading_shape[1:]} in this problem, "
                    f"but the law needs {law.reading_shape}. Pass sensors= as to place, with "
                    "reads= stated for this problem."
                )
        return record.testbed(self.setup, installed)

    @cached_property
    def loops(self) -> Loops:
        """The law in each scenario."""
        if self.setup.courses and self.laws[0].timeline is None:
            raise InputError(
                "A design without a Horizon cannot be evaluated on one. For a controller, simulate "
                "takes it as its problem."
            )
        loops = self.laws[0].loops(self.laws, self.testbed)
        if self.setup.nonlinear is not None and isinstance(loops, SettledLoops):
            return TrueLoops(self.setup, loops.loops, self.testbed.seed)
        return loops

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""
        loops = self.loops
        with stage("certify"):
            return loops.outcomes(failures)

    def costs(self, outcomes: Sequence[Outcome]) -> tuple[float, float, float, float]:
        """The objective, the tracking error, the effort and the standard error, over scenarios."""
        cost, beta = self.setup.reduction.cost, self.record.summary.beta
        # Scenarios share their seeds, so their errors may add up.
        numbers = [(own.tracking, own.effort, own.error) for own in outcomes]
        tracking, effort, error = (self.probabilities @ np.array(numbers)).tolist()
        objective = tracking + cost.alpha * effort
        if beta:
            squares = self.probabilities @ np.array([own.squares for own in outcomes])
            objective += beta * total(cost.comm, cost.weights * cost.rms([squares[:, None] ** 0.5]))
        return objective, tracking, effort, error if np.isfinite(objective) else 0.0


def _check_fit(record: LawRecord, setup: Setup) -> None:
    ours, theirs = record.nodes, setup.nodes
    if ours.mesh.geometry.dim != theirs.mesh.geometry.dim:
        raise InputError(
            f"The law's mesh has {ours.mesh.geometry.dim} coordinates, but the problem's has "
            f"{theirs.mesh.geometry.dim}."
        )
    if ours.shape != theirs.shape:
        raise InputError(
            f"The law's control has the shape {ours.shape}, but the problem's has {theirs.shape}."
        )
    if record.is_complex != setup.is_complex:
        law, problem = ("real", "complex") if setup.is_complex else ("complex", "real")
        raise InputError(f"The law is {law}, but the problem is {problem}.")


def _laws(record: LawRecord, count: int, scenario: int | None) -> Sequence[Law]:
    """The law to use in each of so many scenarios."""
    laws, comm = record.laws, record.nodes.comm
    with collective(comm):
        if scenario is not None and checks.integer("scenario", scenario) >= len(laws):
            raise InputError(f"scenario must be below {len(laws)}, but it is {scenario}.")
    checks.agree(comm, "scenario", scenario)
    is_shared = not laws[0].is_told_the_scenario and len(laws) != count
    if scenario is not None or len(laws) == 1 or is_shared:
        return [laws[scenario or 0]] * count
    if len(laws) != count:
        raise InputError(
            f"The law is told which of {len(laws)} scenarios holds. Pass as many, or choose the "
            "law of one with scenario=."
        )
    return laws
