"""The interface of every control law. A new kind of law is a subclass of `Law`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from mpi4py import MPI

import numpy as np

from ..linalg.scalars import Scalars
from ..runtime.errors import InputError
from ..runtime.parallel import Array, sum_arrays
from .failures import Failures
from .projection import Projection


@dataclass(frozen=True)
class LawInput:
    """What the user tells a law, as in `ControlLaw.dials`. Only `failures` is checked yet."""

    realisations: Sequence[Any]
    readings: Any = None
    applied: Any = None
    failures: Failures = field(default_factory=Failures)


@dataclass(frozen=True)
class Law(ABC):
    """The rule of one scenario: the control is `controls @ [1, amplitudes]`. It needs no PDE.

    Attributes:
        probability: The scenario's weight.
        projections: For each source, the map from a realisation to what the law needs of it.
        controls: A constant part and a column for each amplitude, in the rows of the active nodes.
    """

    probability: float
    projections: tuple[Projection, ...]
    controls: Scalars

    responds_to_all_modes: ClassVar[bool] = True

    @abstractmethod
    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""

    @abstractmethod
    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """Check the input, and find the amplitudes for it. Collective."""

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The amplitudes in the user's terms, if they are the dials of devices. Collective."""
        raise InputError("Only a design from place(actuators=...) has dials. Use control.")

    def control(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The control in the active rows. Collective."""
        return self.controls @ np.append(1.0, self.amplitudes(comm, given))

    def deviations(self, given: LawInput) -> list[Array]:
        """Check that just the loads are given, and subtract each source's mean. Collective."""
        if given.readings is not None:
            raise InputError("readings need a design with sensors: pass sensors= to place.")
        if given.applied is not None:
            raise InputError("applied goes with readings, which are missing.")
        if not given.realisations and self.controls.shape[1] == 1:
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
        zero = np.zeros(self.controls.shape[1] - 1)
        return sum_arrays(comm, sum((m @ projection.functionals for m, projection in pairs), zero))
