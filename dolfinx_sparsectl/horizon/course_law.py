"""What all laws over a horizon share, if they are told the loads at the start."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ..export.law_code import LawCode
from ..laws.law import Law, LawInput, SavedLaw, Series
from ..laws.testbed import Loops, Testbed
from ..laws.timeline import Timeline
from ..linalg.scalars import Scalars
from ..online.signals import Failures
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from ..storage.schema import DamageError
from .course_loops import CourseLoop, CourseLoops
from .drives import Drive
from .known_runs import KnownRuns
from .one_run import OneRun, one_run
from .relinearised import is_nonlinear
from .sampled_loops import SampledLoops

# A save holds finite numbers only. This one stands for infinity.
HUGE = 1e100


@dataclass(frozen=True)
class CourseLaw(Law):
    """A law whose amplitudes in each step follow from those of the modes.

    Its `controls` are zero, and then a shape for each amplitude.

    Attributes:
        modes: The number of modes to which it responds.
        is_complete: Whether those are all that the problem has.
        mean: The mean of the control in each row, over the time too.
        variance: Its variance.
    """

    modes: int
    is_complete: bool
    mean: Array
    variance: Array

    responds_to_all_modes = False

    @property
    def projected(self) -> int:
        """The amplitudes of the modes."""
        return self.modes

    @property
    def batches(self) -> tuple[int, int]:
        """If the law is not affine: how many batches of samples judge it, and the size of each."""
        return 8, 16

    @property
    def format_version(self) -> int:
        """The lowest version of a save that can hold this law."""
        return 5

    @property
    def effort_price(self) -> float:
        """What a further unit of effort adds to the objective, or zero if that is α."""
        return 0.0

    @property
    @abstractmethod
    def is_affine(self) -> bool:
        """Whether the control is affine in the loads."""

    @abstractmethod
    def runs(self, comm: MPI.Comm, loads: Array, failures: Failures) -> Array:
        """The amplitudes in all steps for columns of `[1, ξ]`, as (amplitudes, steps, columns).

        An affine law takes any number in place of the one. Collective.
        """

    @abstractmethod
    def drive(self, testbed: Testbed, scenario: int) -> Drive:
        """How the amplitudes load one scenario of a problem. Collective."""

    @cached_property
    def known_runs(self) -> KnownRuns:
        """The `runs` of the samples that have judged it."""
        return KnownRuns()

    def code(self, inputs: Any) -> LawCode:
        """Refuse, since the loads of a whole run are no readings."""
        raise InputError(
            "Over a Horizon, C code needs a controller: pass actuators, sensors and a period to "
            "place. This design has its `schedule`, and exports its run to a file named *.pvd."
        )

    def in_rows(self, amplitudes: Array) -> Array:
        """The control in the active rows, for columns of amplitudes."""
        return self.controls[:, 1:].real @ amplitudes

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row, over the time too."""
        return self.mean, self.variance

    def run(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The amplitudes in all steps for the given loads, as (amplitudes, steps). Collective."""
        loads = np.append(1.0, self.project(comm, given))[:, None]
        return self.runs(comm, loads, given.failures)[..., 0]

    def _now(self) -> tuple[int, float]:
        if self.time is None or self.timeline is None:
            raise InputError("The design is over a Horizon, so say when with time=.")
        return self.timeline.locate(self.time)

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """Those of the step that `time` lies in."""
        step = self._now()[0]
        return self.run(comm, given)[:, step]

    def control(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The control in the active rows. Collective."""
        return self.in_rows(self.amplitudes(comm, given)[:, None])[:, 0]

    def _check_exact(self, exact: bool) -> None:
        if exact and not self.is_complete:
            raise InputError(
                "exact=True is not supported over a Horizon if modes are left out. Pass more "
                "modes= to reduce."
            )

    def exact_control(self, own: Testbed, scenario: int, given: LawInput) -> Scalars:
        """The control, if the law has all modes."""
        self._check_exact(True)
        return self.control(own.nodes.comm, given)

    def _one_run(self, own: Testbed, scenario: int, given: LawInput) -> OneRun:
        """The PDE under the given loads and their control. Collective."""
        run = self.run(own.nodes.comm, given)[..., None]
        controls = self.drive(own, scenario).loads(run)
        return one_run(own.setup, scenario, self.deviations(given), controls)

    def change(self, own: Testbed, scenario: int, given: LawInput, exact: bool) -> Array:
        """The state at `time`, less the one that the setup calls the mean."""
        now = self._now()
        self._check_exact(exact)
        return (
            self._one_run(own, scenario, given).state(*now)
            - own.setup.discrete[scenario].mean_state
        )

    def adjoint(self, own: Testbed, scenario: int, given: LawInput, exact: bool) -> Array:
        """That of the step that `time` lies in."""
        step = self._now()[0]
        self._check_exact(exact)
        return self._one_run(own, scenario, given).adjoint(step)

    def series(self, comm: MPI.Comm, own: Testbed | None, scenario: int) -> Series:
        """The run at the mean loads. Collective."""
        run = self.runs(comm, np.eye(1 + self.modes, 1), Failures())
        controls = (self.in_rows(run[:, step])[:, 0] for step in range(run.shape[1]))
        if own is None:
            return ((control, None) for control in controls)
        zeros = [np.zeros(len(projection.mean)) for projection in self.projections]
        states = one_run(own.setup, scenario, zeros, self.drive(own, scenario).loads(run)).steps()
        return zip(controls, states, strict=True)

    def _moved(self, change: Array) -> Self:
        raise InputError(
            "Over a Horizon, inputs are not supported without a controller. Solve for new values."
        )

    @classmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> Loops:
        """The law is told the loads of the sources, in their order."""
        if is_nonlinear(testbed.setup):
            return SampledLoops.of(laws, testbed)
        return CourseLoops([CourseLoop(testbed, index, law) for index, law in enumerate(laws)])

    def encode(self) -> dict[str, Any]:
        """Whether modes are left out."""
        return {"complete": self.is_complete}

    def arrays(self) -> dict[str, Array]:
        """The timeline."""
        return self.timeline.arrays() if self.timeline else {}

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The timeline, and what `encode` gave."""
        summary = saved.summary
        if saved.is_complex:
            raise DamageError("a law over a horizon cannot be complex")
        shape = (len(summary.devices), *saved.control_shape)
        return {
            "modes": saved.projected,
            "is_complete": bool(saved.entry["complete"]),
            "timeline": Timeline.of_save(summary.parameters, saved.arrays, *shape),
        }

    def row_table(self) -> Array:
        """The mean and the variance."""
        return np.column_stack([self.mean, self.variance])

    @classmethod
    def decode_rows(cls, table: Array) -> dict[str, Any]:
        """The mean and the variance."""
        if table.shape[1] < 2 or np.any(table[:, 1] < 0):
            raise DamageError("the control has no variance")
        return {"mean": table[:, 0], "variance": table[:, 1]}


def saved_array(saved: SavedLaw, name: str, *shape: int | tuple[int, ...]) -> Array:
    """One of a save's `arrays`. An entry of its shape may be a tuple of the lengths allowed."""
    array = saved.arrays[name]
    fits = array.ndim == len(shape) and all(map(np.isin, array.shape, shape))
    if not fits:
        raise DamageError(f"the array {name} does not fit the law")
    return array


def without_infinity(values: Array) -> Array:
    """The values with `HUGE` for infinity."""
    return np.clip(values, -HUGE, HUGE)


def with_infinity(values: Array) -> Array:
    """The inverse of `without_infinity`."""
    return np.where(abs(values) < HUGE, values, np.copysign(np.inf, values))
