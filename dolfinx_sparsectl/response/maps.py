"""All that the reduction knows of a PDE: linear maps on real blocks, and their adjoints."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ..linalg.petsc_state import Options
from ..linalg.sparse import LinearMap
from ..linalg.tall import inner, row_dots
from ..runtime.parallel import Array, sum_arrays, total
from ..uncertainty.source import Moments


@dataclass(frozen=True)
class Forcing:
    """A source of uncertainty: the paper's B, from a realisation to its load, and its moments."""

    load: LinearMap
    moments: Moments


@dataclass(frozen=True)
class Observation:
    """The tracking cost `½ |O m + s g|² + unreachable`, where O gives what is tracked of a state.

    The misfit is a state `m` and a share `s` of a fixed remainder `g`. Only the mean has a share.

    Attributes:
        metric: `M = Oᵀ O`.
        mean_misfit: The `m` at the mean loads and without control, which has `s = 1`.
        unreachable: The cost of the part of the target that is orthogonal to all states.
        remainder: `Oᵀ g`, or `None` for zero.
        remainder_cost: `½ |g|²`.
    """

    metric: LinearMap
    mean_misfit: Array
    unreachable: float = 0.0
    remainder: Array | None = None
    remainder_cost: float = 0.0

    def costs_of(self, comm: MPI.Comm, changes: Array) -> tuple[Array, Array]:
        """The whole cost of each change of the mean state, and minus its gradient. Collective."""
        misfits = np.asfortranarray(self.mean_misfit - changes)
        weighted = self.metric.apply(misfits)
        remainder = 0.0 if self.remainder is None else self.remainder
        local = row_dots(misfits.T, (weighted / 2 + remainder).T)
        constant = self.unreachable + self.remainder_cost
        return sum_arrays(comm, local) + constant, weighted + remainder


@dataclass(frozen=True)
class InputResponse:
    """What a unit of each known input does without control. The arrays have a column for each.

    Attributes:
        loads: Its load on the rows that no Dirichlet condition fixes.
        states: The change of the settled state.
        misfits: The change of an `Observation`'s `mean_misfit`.
        remainders: The change of its `remainder`, or `None` if it has none.
        gram: The products of the rests of the target: first the mean one's, then each input's.
    """

    loads: Array
    states: Array
    misfits: Array
    remainders: Array | None
    gram: Array

    def weighted(self, observation: Observation) -> Array:
        """The change of the cost's gradient at the mean misfit."""
        weighted = observation.metric.apply(self.misfits)
        return weighted if self.remainders is None else weighted + self.remainders

    def moved(self, observation: Observation, change: Array) -> Observation:
        """The tracking cost after a change of the inputs."""
        misfit = observation.mean_misfit + self.misfits @ change[:, None]
        shares = np.append(1.0, change)
        cost = float(shares @ self.gram @ shares) / 2
        if self.remainders is None or observation.remainder is None:
            return replace(observation, mean_misfit=misfit, unreachable=cost)
        remainder = self.remainders @ change[:, None] + observation.remainder
        return replace(observation, mean_misfit=misfit, remainder=remainder, remainder_cost=cost)


@dataclass(frozen=True)
class SteadyResponse:
    """A snapshot of how the state responds to controls and loads.

    Controls are scaled by the roots of the nodal weights, so that their Euclidean norm is their
    L² norm. Then `H = W^-½ Cᵀ A⁻ᵀ M A⁻¹ C W^-½` is symmetric.

    Attributes:
        operator: A⁻¹, from loads to states.
        actuation: C W^-½, from scaled controls to loads.
        observation: The tracking cost of a state.
        forcings: The load map and the moments of each source of uncertainty.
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

    def weigh(self, misfits: Array, share: float = 0.0) -> Array:
        """The cost's gradient at each misfit. The first column has `share` times the remainder."""
        weighted = self.observation.metric.apply(misfits)
        if share and self.observation.remainder is not None:
            weighted[:, :1] += share * self.observation.remainder
        return weighted

    def gram(self, misfits: Array, weighted: Array, share: float) -> Array:
        """The Gram matrix of the misfits in the cost's norm, given `weighted` from `weigh`."""
        gram = inner(self.comm, misfits, weighted)
        if self.observation.remainder is not None:
            gram[0] += share * inner(self.comm, self.observation.remainder, misfits)[0]
            gram[0, 0] += 2 * share**2 * self.observation.remainder_cost
        return gram

    def cost(self, misfits: Array, weighted: Array, share: float) -> float:
        """The tracking cost summed over the misfits: half the trace of their Gram matrix."""
        rest = total(self.comm, row_dots(misfits.T[1:], weighted.T[1:]))
        return float(rest + self.gram(misfits[:, :1], weighted[:, :1], share)[0, 0]) / 2

    def costs_of(self, changes: Array) -> tuple[Array, Array]:
        """The whole tracking cost of each change of the mean state, and minus its gradient."""
        return self.observation.costs_of(self.comm, changes)

    def pull_back(self, weighted_misfits: Array) -> Array:
        """The scaled adjoint at the control nodes, for weighed misfits."""
        return self.actuation.apply_transpose(self.operator.apply_transpose(weighted_misfits))

    def hessian(self, controls: Array) -> Array:
        """Multiply by H, with two block solves."""
        return self.pull_back(self.weigh(self.state(controls)))
