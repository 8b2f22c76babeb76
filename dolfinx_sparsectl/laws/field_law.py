"""The law of a control that is a field, and responds to the modes of the loads."""

from mpi4py import MPI

from ..linalg.scalars import Scalars
from ..linalg.tall import row_dots
from ..runtime.parallel import Array
from .law import Law, LawInput


class FieldLaw(Law):
    """An affine law. Its `controls` are the mean control and the control of each mode."""

    responds_to_all_modes = False

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""
        modes = self.controls[:, 1:]
        return self.controls[:, 0], row_dots(modes.conj(), modes).real

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The amplitudes of the modes in the given loads."""
        return self.project(comm, given)
