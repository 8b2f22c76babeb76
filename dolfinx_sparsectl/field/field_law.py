"""The law of a control that is a field, and responds to the modes of the loads."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

from ..evaluation.settled import SettledLoops
from ..laws.law import Law, LawInput
from ..laws.scaling import scaled_controls
from ..laws.testbed import Loops, Testbed
from ..linalg.scalars import Scalars
from ..linalg.tall import row_dots
from ..runtime.parallel import Array
from .exact_control import exact_controls, uncontrolled
from .settled_field import SettledField


@dataclass(frozen=True)
class FieldLaw(Law):
    """An affine law. Its `controls` are the mean control and the control of each mode.

    Attributes:
        gains: Those of the solver's `Solution`, or `None` if it has none or the law was loaded.
    """

    gains: Array | None = None

    responds_to_all_modes = False

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""
        modes = self.controls[:, 1:]
        return self.controls[:, 0], row_dots(modes.conj(), modes).real

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The amplitudes of the modes in the given loads."""
        return self.project(comm, given)

    def exact_control(self, own: Testbed, scenario: int, given: LawInput) -> Scalars:
        """The control for the same gains, by true PDE solves."""
        if self.gains is None:
            return super().exact_control(own, scenario, given)
        adjoint = uncontrolled(own.setup, scenario, self.deviations(given), self.input_change)[1]
        return exact_controls(own.setup, scenario, own.active, adjoint, self.gains)[:, 0]

    @classmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> Loops:
        """The law is told the loads of the sources, in their order."""
        setup, loops = testbed.setup, []
        for index, law in enumerate(laws):
            controls = scaled_controls(testbed, law.controls)
            loops.append(SettledField(setup, index, law.projections, controls))
        return SettledLoops(loops)
