"""The interface of every control law. A new kind of law is a subclass of `Law`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from mpi4py import MPI

import numpy as np

from ..export.law_code import LawCode
from ..linalg.scalars import Scalars
from ..online.controller import Controller
from ..online.signals import Failures, read_entries, read_inputs
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, require, sum_arrays
from ..solvers.feedback.margins import DialLoop
from ..summaries.summary import Summary
from .projection import Projection
from .scaling import scaled_controls
from .testbed import Loops, Start, SteppedPlant, Testbed
from .timeline import Timeline

# The control in the active rows and perhaps the state, for each step of a horizon.
Series = Iterator[tuple[Scalars, Array | None]]

_NOT_IN_TIME = "Only a design from place(..., period=...) has a controller."


@dataclass(frozen=True)
class LawInput:
    """What the user tells a law, as in `ControlLaw.dials`. Only `failures` is checked yet."""

    realisations: Sequence[Any]
    readings: Any = None
    applied: Any = None
    failures: Failures = field(default_factory=Failures)


@dataclass(frozen=True)
class SavedLaw:
    """What a kind of law reads of a save, on one rank.

    Attributes:
        entry: What its `encode` gave for this scenario.
        summary: The numbers of the design.
        control_shape: The shape of the control at one node.
        amplitudes: The number of amplitudes.
        is_complex: Whether the control is complex.
        read_json: Gives the content of one of its `files`.
        scenario: The number of the scenario.
        arrays: What its `arrays` gave for this scenario.
        projected: Its `projected`.
    """

    entry: Any
    summary: Summary
    control_shape: tuple[int, ...]
    amplitudes: int
    is_complex: bool
    read_json: Callable[[str], dict[str, Any]]
    scenario: int = 0
    arrays: dict[str, Array] = field(default_factory=dict)
    projected: int = 0


@dataclass(frozen=True)
class Law(ABC):
    """The rule of one scenario: the control is `controls @ [1, amplitudes]`. It needs no PDE.

    Attributes:
        probability: The scenario's weight.
        projections: For each source, the map from a realisation to what the law needs of it.
        controls: A constant part and a column for each amplitude, in the rows of the active nodes.
        input_controls: What a unit of each known input adds to that constant part, if anything.
        input_change: The known inputs less those of the design, or `None` if they are the same.
        timeline: For a law over a horizon, its steps. Otherwise `None`.
        time: The time in that horizon that the user asks about, if any.
        key: The name under which `law.json` holds what `encode` gives. It tells `load` the kind.
        summary_type: The class of the design's numbers.
        has_parts: Whether the law is one of `Actuators`, whose parts can fail.
        is_told_the_scenario: Whether each scenario has a rule of its own.
        responds_to_all_modes: Whether `exact=True` would change nothing. If not, a kind overrides
            `exact_control`.
    """

    probability: float
    projections: tuple[Projection, ...]
    controls: Scalars
    input_controls: Scalars | None = field(default=None, kw_only=True)
    input_change: Array | None = field(default=None, kw_only=True)
    timeline: Timeline | None = field(default=None, kw_only=True)
    time: float | None = field(default=None, kw_only=True)

    key: ClassVar[str | None] = None
    summary_type: ClassVar[type[Summary]] = Summary
    has_parts: ClassVar[bool] = False
    is_told_the_scenario: ClassVar[bool] = True
    responds_to_all_modes: ClassVar[bool] = True

    @property
    def reading_shape(self) -> tuple[int, ...]:
        """The shape of what one sensor reads."""
        return ()

    @property
    def projected(self) -> int:
        """How many numbers the `projections` make of the loads."""
        return self.controls.shape[1] - 1

    @property
    def format_version(self) -> int:
        """The lowest version of a save that can hold this law."""
        return 2 if np.iscomplexobj(self.controls) else 1

    @abstractmethod
    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""

    @abstractmethod
    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """Check the input, and find the amplitudes for it. Collective."""

    @classmethod
    @abstractmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> Loops:
        """Put one law into each scenario of a problem, to be evaluated there. Collective."""

    def encode(self) -> Any:
        """What a save holds of this kind beyond the three common fields, as lists and numbers."""
        return None

    def files(self) -> dict[str, bytes]:
        """Further files of a save, which all scenarios share. `storage/schema.py` lists them."""
        return {}

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The fields beyond the three common ones, by name. Damage raises a `ValueError`."""
        return {}

    def arrays(self) -> dict[str, Array]:
        """Large, finite arrays that all ranks hold, for a save. Each name is a plain word."""
        return {}

    def row_table(self) -> Array | None:
        """Further finite columns in the rows of `controls`, which a save holds as an array."""
        return None

    @classmethod
    def decode_rows(cls, table: Array) -> dict[str, Any]:
        """The fields that this rank's rows of `row_table` give. Damage raises a `DamageError`."""
        return {}

    def at(self, change: Array) -> Self:
        """The law once the known inputs differ by so much from those of the design."""
        return self._moved(change) if change.any() else self

    def at_time(self, comm: MPI.Comm, time: Any) -> Self:
        """The law at a time in its horizon. With `None` it is this one. Collective."""
        checks.agree(comm, "Whether time is given", time is None)
        if time is None:
            return self
        if self.timeline is None:
            raise InputError("time needs a design over a Horizon.")
        with collective(comm):
            is_early = isinstance(time, int | float | np.integer | np.floating) and time < 0
            self.timeline.locate(float(time) if is_early else checks.real("time", time))
        checks.agree(comm, "time", float(time))
        return replace(self, time=float(time))

    def _moved(self, change: Array) -> Self:
        if self.input_controls is None:
            raise InputError(
                "The control of solve_deterministic cannot follow inputs. Solve for the new values."
            )
        controls = self.controls.copy()
        controls[:, 0] += self.input_controls @ change
        return replace(self, controls=controls, input_change=change)

    def controller(
        self, readings: Any = None, applied: Any = None, inputs: Any = None
    ) -> Controller:
        """A fresh controller, if the law runs in time."""
        raise InputError(_NOT_IN_TIME)

    def dial_loop(self, comm: MPI.Comm) -> DialLoop:
        """That controller with a small model from the dials to the readings. Collective."""
        raise InputError(_NOT_IN_TIME)

    def plant(self, testbed: Testbed, scenario: int, seed: int, start: Start) -> SteppedPlant:
        """One scenario of a problem for that controller to run on. Collective."""
        raise InputError(_NOT_IN_TIME)

    def code(self, inputs: Mapping[str, float]) -> LawCode:
        """The numbers of its code in C, given the design's known inputs. Not collective."""
        raise InputError(
            "export takes a controller or the dials of place(actuators=...), but not an area or a "
            "field of controls. Use save."
        )

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The amplitudes in the user's terms, if they are the dials of devices. Collective."""
        raise InputError("Only a design from place(actuators=...) has dials. Use control.")

    def control(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The control in the active rows. Collective."""
        return self.controls @ np.append(1.0, self.amplitudes(comm, given))

    def exact_control(self, own: Testbed, scenario: int, given: LawInput) -> Scalars:
        """The same with a response to all modes, on the law's own problem. Collective."""
        return self.control(own.nodes.comm, given)

    def change(self, own: Testbed, scenario: int, given: LawInput, exact: bool) -> Array:
        """How the given loads and their control move the state from its mean. Collective."""
        reduced = own.setup.reduction.scenarios[scenario]
        return reduced.change(*self.forcing(own, scenario, given, exact))

    def forcing(
        self, own: Testbed, scenario: int, given: LawInput, exact: bool
    ) -> tuple[list[Array], Array]:
        """Each source's deviation from its mean, and the load of their control. Collective."""
        comm, actuation = own.nodes.comm, own.setup.discrete[scenario].response.actuation
        control = self.exact_control(own, scenario, given) if exact else self.control(comm, given)
        return self.deviations(given), actuation.apply(scaled_controls(own, control[:, None]))

    def mean_loads(self, testbed: Testbed, scenario: int) -> Array:
        """The load of the mean control in one scenario of a problem, as a column. Collective."""
        actuation = testbed.setup.discrete[scenario].response.actuation
        return actuation.apply(scaled_controls(testbed, self.moments()[0][:, None]))

    def adjoint(self, own: Testbed, scenario: int, given: LawInput, exact: bool) -> Array:
        """The scaled adjoint for the given loads and their control, as a column. Collective."""
        change = self.change(own, scenario, given, exact)
        response = own.setup.discrete[scenario].response_at(self.input_change)
        return response.pull_back(response.weigh(response.observation.mean_misfit - change, 1.0))

    def series(self, comm: MPI.Comm, own: Testbed | None, scenario: int) -> Series:
        """The run at the mean loads. Its states, which the steps track, need the problem."""
        raise InputError("A time series needs a design over a Horizon. save writes fields.vtu.")

    def deviations(self, given: LawInput) -> list[Array]:
        """Check that just the loads are given, and subtract each source's mean. Collective."""
        if given.readings is not None:
            raise InputError("readings need a design with sensors: pass sensors= to place.")
        if given.applied is not None:
            raise InputError("applied goes with readings, which are missing.")
        if not given.realisations and not self.projected:
            return [np.zeros(len(projection.mean)) for projection in self.projections]
        if len(given.realisations) != len(self.projections):
            raise InputError(
                f"The number of realisations is wrong: got {len(given.realisations)}, but the "
                f"problem has {len(self.projections)} in uncertainty. Pass one for each, in that "
                "order."
            )
        pairs = enumerate(zip(self.projections, given.realisations, strict=True))
        return [p.read(m, f"For {p.kind}, realisation {index}") - p.mean for index, (p, m) in pairs]

    def project(self, comm: MPI.Comm, given: LawInput) -> Array:
        """`Σ functionalsᵀ (m − mean)` over the sources, for the given loads. Collective."""
        pairs = zip(self.deviations(given), self.projections, strict=True)
        zero = np.zeros(self.projected)
        return sum_arrays(comm, sum((m @ projection.functionals for m, projection in pairs), zero))


def shared_inputs(
    comm: MPI.Comm, given: Any, design: Mapping[str, float], last: Array | None = None
) -> Array:
    """Check `inputs` as `read_inputs` does, and that every rank passes the same."""
    with collective(comm):
        change = read_inputs(given, design, last)
    checks.agree(comm, "inputs", change.tolist())
    return change


def shared_entries(
    comm: MPI.Comm,
    value: Any,
    name: str,
    shape: tuple[int, ...],
    failed: tuple[int, ...],
    is_complex: bool,
) -> Array:
    """Check readings or dials as `read_entries` does, and that every rank passes the same."""
    with collective(comm):
        own = read_entries(value, name, shape, failed, is_complex)
    first = own.copy()
    comm.Bcast(first)
    close = np.max(abs(own - first)) <= 1e-10 * np.max(abs(first))
    require(comm, close, f"{name} must be the same on every rank.")
    return first
