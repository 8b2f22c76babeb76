"""All that the reduction knows of a PDE: linear maps on real blocks, and their adjoints."""

from dataclasses import dataclass

from mpi4py import MPI

from ..linalg.sparse import LinearMap
from ..linalg.state import Options
from ..runtime.parallel import Array
from ..uncertainty.source import Moments


@dataclass(frozen=True)
class Forcing:
    """A source of uncertainty: the paper's B, from a realisation to its load, and its moments."""

    load: LinearMap
    moments: Moments


@dataclass(frozen=True)
class Observation:
    """The tracking cost `½ mᵀ M m + unreachable` of a misfit `m`, the target less the state.

    Attributes:
        metric: M, which is symmetric.
        mean_misfit: That at the mean loads and without control.
        unreachable: The cost of the part of the target that no state can follow.
    """

    metric: LinearMap
    mean_misfit: Array
    unreachable: float


@dataclass(frozen=True)
class Response:
    """A snapshot of how the state responds to controls and loads.

    Controls are scaled by the roots of the nodal weights, so that their Euclidean norm is their
    L² norm. Then `H = W^-½ Cᵀ A⁻ᵀ M A⁻¹ C W^-½` is symmetric.

    Attributes:
        operator: A⁻¹, from loads to states. It may overwrite its argument.
        actuation: C W^-½, from scaled controls to loads.
        forcings: One for each source.
    """

    comm: MPI.Comm
    options: Options
    operator: LinearMap
    actuation: LinearMap
    observation: Observation
    forcings: tuple[Forcing, ...]

    @property
    def rows(self) -> int:
        """This rank's rows of a state."""
        return len(self.observation.mean_misfit)

    def state(self, controls: Array) -> Array:
        """The states that scaled controls cause."""
        return self.operator.apply(self.actuation.apply(controls))

    def weigh(self, misfits: Array) -> Array:
        """Multiply by M."""
        return self.observation.metric.apply(misfits)

    def pull_back(self, weighted_misfits: Array) -> Array:
        """The scaled adjoint at the control nodes, for misfits times M."""
        return self.actuation.apply_transpose(self.operator.apply_transpose(weighted_misfits))

    def hessian(self, controls: Array) -> Array:
        """Multiply by H, with two block solves."""
        return self.pull_back(self.weigh(self.state(controls)))
