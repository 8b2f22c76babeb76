"""The law of devices whose dials a controller sets in each period."""

from dataclasses import dataclass

from mpi4py import MPI

from ..linalg.scalars import Scalars
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from ..solvers.feedback.continuous import DeviceRows, SensorRows
from .controller import ControllerPlan
from .dial_law import read_values
from .law import Law, LawInput

_HAS_MEMORY = (
    "A design with a period has dials that depend on past readings: get them from "
    "controller().step(readings). control(applied=dials) turns them into a Function."
)


@dataclass(frozen=True)
class FeedbackLaw(Law):
    """One scenario under the controller that all share. The amplitudes are the dials.

    Attributes:
        plan: The controller.
        devices: The effort, the limits and the lag of each dial.
        sensors: The noise, the lag and the derivative of each reading.
        mean: The mean of each dial in this scenario.
        variance: The variance of each dial in this scenario.
    """

    plan: ControllerPlan
    devices: DeviceRows
    sensors: SensorRows
    mean: Array
    variance: Array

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
        return read_values(comm, given.applied, "applied", self.plan.dial_shape, False)

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """Refuse, since only the controller knows the past."""
        raise InputError(_HAS_MEMORY)
