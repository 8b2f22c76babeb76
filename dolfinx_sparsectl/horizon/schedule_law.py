"""The law of devices that follow a schedule, which is the best for the loads of a run."""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..laws.law import LawInput, SavedLaw
from ..laws.testbed import Testbed
from ..linalg.scalars import Scalars
from ..online.limits import Limits
from ..online.signals import Failures, entries_of
from ..runtime.parallel import Array
from ..solvers.schedule.schedule_program import ScheduleProgram
from ..storage.schema import DamageError
from .course_law import CourseLaw, saved_array, with_infinity, without_infinity
from .course_summary import ScheduleSummary
from .drives import DeviceDrive

# A program with more unknowns than this takes so long that fewer samples must do.
_LARGE = 400


@dataclass(frozen=True)
class ScheduleLaw(CourseLaw):
    """Its amplitudes are the dials.

    Attributes:
        program: What they minimise.
        dial_shape: The shape of all dials of one step, with the devices along the first axis.
    """

    program: ScheduleProgram
    dial_shape: tuple[int, ...]

    key = "schedule"
    summary_type = ScheduleSummary
    has_parts = True

    @property
    def is_affine(self) -> bool:
        """Whether no dial has a limit."""
        return self.program.is_affine

    @property
    def batches(self) -> tuple[int, int]:
        """How many batches of samples judge it, and the size of each."""
        return 8, 8 if len(self.program.hessian) > _LARGE else 16

    def runs(self, comm: MPI.Comm, loads: Array, failures: Failures) -> Array:
        """The best dials of the devices that work."""
        dead = entries_of(failures.devices, self.dial_shape)
        if self.is_affine:
            return self.program.best(comm, loads, dead)
        # A column without a share of the mean is a load that the law is not told.
        runs = np.zeros((len(dead), len(self.program.hessian) // len(dead), loads.shape[1]))
        runs[..., loads[0] > 0] = self.program.best(comm, loads[:, loads[0] > 0], dead)
        return runs

    def drive(self, testbed: Testbed, scenario: int) -> DeviceDrive:
        """The devices in a problem."""
        return DeviceDrive(testbed, scenario)

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """Those at `time`, or without one those of all steps."""
        if self.time is None:
            return self.run(comm, given).T.reshape(-1, *self.dial_shape)
        return self.amplitudes(comm, given).reshape(self.dial_shape)

    def arrays(self) -> dict[str, Array]:
        """The timeline and the program."""
        program = self.program
        limits = {
            "limits": without_infinity(program.limits.table),
            "rates": without_infinity(program.max_steps),
        }
        return super().arrays() | {"hessian": program.hessian, "loads": program.loads} | limits

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The same."""
        shape = (len(saved.summary.devices), *saved.control_shape)
        if saved.amplitudes != math.prod(shape):
            raise DamageError("the dials do not fit the devices")
        size = saved.amplitudes * saved.summary.parameters["steps"]
        table = with_infinity(saved_array(saved, "limits", shape[0], math.prod(shape[1:]), 3))
        program = ScheduleProgram(
            saved_array(saved, "hessian", size, size),
            saved_array(saved, "loads", size, 1 + saved.projected),
            Limits(table),
            with_infinity(saved_array(saved, "rates", saved.amplitudes)),
        )
        lower, upper, radii = np.moveaxis(table, 2, 0)
        if np.any(lower > upper) or np.any(radii <= 0) or np.any(program.max_steps <= 0):
            raise DamageError("the limits leave no dials")
        try:
            np.linalg.cholesky(program.hessian)
        except np.linalg.LinAlgError as error:
            raise DamageError("the Hessian of the schedule is not positive definite") from error
        return super().decode(saved) | {"program": program, "dial_shape": shape}
