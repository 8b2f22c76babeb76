"""The offline setup, for any number of solves."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..linalg.noise import scramble
from ..linalg.rank_groups import collect_garbage
from ..problem.control_problem import ControlProblem, statement_of
from ..problem.horizon import Horizon
from ..problem.scenarios import Scenarios, scenarios_of
from ..problem.statement import Statement
from ..response.common import CommonParts
from ..response.discretise import discretise_each
from ..response.matrices import assemble
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, largest, require
from ..runtime.progress import announced, log, stage, warn
from ..runtime.table import Described, counted
from ..solvers.core.costs import ControlCost
from ..spaces.assembly import nodal_weights, sharing_forms
from .horizon_setup import set_up_horizon
from .model import Reduction
from .operating import set_up_nonlinear
from .setup import Setup
from .spectrum import Eigensolver

# With eigenvalues below this share of α, a control is of no use.
_FUTILE = 1e-4


class ReducedModel(Described):
    """A problem, assembled, factorised and reduced. `reduce` makes one, for every β.

    The model is a snapshot: later changes to Constants and Functions do not reach it.

    Attributes:
        eigenvalues: The leading spectrum of the paper's `A⁻*A⁻¹`, descending, over all scenarios.
            By default SLEPc converges the first ten to about 1%, and the others are rough
            estimates from below. `eps_tol` and `eps_nev` in `petsc_options` ask for more.
        rank: The paper's r; the largest among the scenarios.
        modes: The paper's r̃; the largest among the scenarios.
        omitted_variance: The variance `E ∫_observe |y − E y|²` that the modes leave out.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, reduction = setup, setup.reduction
        self.eigenvalues: Array = reduction.eigenvalues
        self.rank: int = reduction.rank
        self.modes: int = setup.modes
        self.omitted_variance: float = setup.omitted_variance

    @property
    def beta_max(self) -> float:
        """The smallest β at which the control is zero. For a `Horizon` it is collective."""
        return self._setup.beta_max

    def truncation_bound(self, extra: int = 500) -> float:
        """The paper's bound on the relative error in the trace of its truncated `S_ν`.

        This is `Σ_{i>r} λ_i/(λ_i + α)` over `Σ_i λ_i/(λ_i + α)`. It concerns `IRLS` and `NIRLS`,
        since the default solver removes the truncation error. Collective.

        Args:
            extra: Both sums end this many eigenvalues past the rank, as in the paper. They are
                computed anew, which costs more than `reduce` did.
        """
        if self._setup.courses:
            raise InputError(
                "truncation_bound is not supported for a Horizon, which has no spectrum."
            )
        extra = checks.shared_integer(self._setup.nodes.comm, "extra", extra, least=1)
        return self._setup.reduction.truncation_bound(extra)

    def _headline(self) -> str:
        unknowns = counted(self._setup.reduction.size, "control unknown")
        return f"ReducedModel: {unknowns}, rank {self.rank}, {counted(self.modes, 'mode')}"

    def _lines(self) -> list[tuple[str, str]]:
        if self._setup.courses:
            return [("omitted variance", f"{self.omitted_variance:.2e}")]
        leading = ", ".join(f"{value:.4g}" for value in self.eigenvalues[:4])
        return [
            ("eigenvalues", leading + ", …" * (len(self.eigenvalues) > 4)),
            ("alpha", f"{self._setup.reduction.cost.alpha:.4g}"),
            ("beta_max", f"{self.beta_max:.4g}"),
            ("omitted variance", f"{self.omitted_variance:.2e}"),
        ]

    def __str__(self) -> str:
        if self._setup.courses:
            return self._headline()
        return (
            f"Reduced model of {self._setup.reduction.size} control unknowns: rank {self.rank}, "
            f"{self.modes} modes, omitted variance {self.omitted_variance:.2e}, "
            f"beta_max {self.beta_max:.4g}"
        )


Solvable = ControlProblem | Scenarios | Horizon | ReducedModel


def comm_of(problem: Solvable) -> MPI.Comm:
    """The communicator, so that arguments can be checked before the setup is paid for."""
    if isinstance(problem, ReducedModel):
        return setup_of(problem).nodes.comm
    if isinstance(problem, Scenarios):
        return problem.problems[0].mesh.comm
    if isinstance(problem, ControlProblem | Horizon):
        return problem.mesh.comm
    raise InputError(
        "Expected a ControlProblem, Scenarios, a Horizon or a ReducedModel, not "
        f"{type(problem).__name__}."
    )


def setup_of(problem: Solvable, like: Setup | None = None) -> Setup:
    """Reduce the problem unless that has been done, and check that it has the nodes of `like`."""
    setup = (problem if isinstance(problem, ReducedModel) else reduce(problem))._setup  # noqa: SLF001
    if like is not None:
        ours, theirs = like.nodes, setup.nodes
        same = (
            ours.mesh.ufl_domain() == theirs.mesh.ufl_domain()
            and ours.space.ufl_element() == theirs.space.ufl_element()
            and like.region.dim == setup.region.dim
            and np.array_equal(ours.indices, theirs.indices)
        )
        message = "A layout needs a problem with the same mesh, control region and control space."
        require(ours.comm, same, message)
        if setup.kind != like.kind:
            raise InputError(
                f"refit is not supported from {like.kind} to {setup.kind}. For devices, pass their "
                "centres as fixed= to place."
            )
    return setup


def reduce(
    problem: ControlProblem | Scenarios | Horizon,
    *,
    rank: int | None = None,
    modes: int | None = None,
    eigensolver: Eigensolver | None = None,
) -> ReducedModel:
    """Do the offline setup once, for any number of solves. Collective.

    A rank or a number of modes that is larger than the problem allows is cut to fit.

    Args:
        problem: The problem, with the values that its Constants and Functions have now.
        rank: The number of eigenpairs, the paper's r. By default it grows until an eigenvalue is
            below α, which is all that the default solver needs. With an `eigensolver`, and for
            `IRLS` and `NIRLS`, it grows until one is below α/100. Either search ends at 256.
        modes: The number of random directions, the paper's r̃. By default enough that the
            objective is within 1e-4 of its limit for all of them, at any β; at most 256. For a
            `Horizon`, enough to leave out 1e-4 of the variance; at most 64.
        eigensolver: `Lanczos()` if a rank is given. Otherwise SLEPc's LOBPCG converges the
            leading pairs, and random products estimate the others.
    """
    if not isinstance(problem, ControlProblem | Scenarios | Horizon):
        raise InputError(
            f"Expected a ControlProblem, Scenarios or a Horizon, not {type(problem).__name__}."
        )
    problem = scenarios_of(problem)
    comm = problem.problems[0].mesh.comm
    with collective(comm):
        rank = rank if rank is None else checks.integer("rank", rank)
        modes = modes if modes is None else checks.integer("modes", modes)
        if not isinstance(eigensolver, Eigensolver | None):
            raise InputError(f"eigensolver must be Lanczos() or Randomized(), not {eigensolver!r}.")
    checks.agree(comm, "Each argument of reduce", (rank, modes, eigensolver))
    collect_garbage(comm)
    stated = [statement_of(one) for one in problem.problems]
    model = ReducedModel(set_up(stated, problem.weights, rank, modes, eigensolver))
    log(comm, str(model))
    collect_garbage(comm)
    return model


def set_up(
    stated: Sequence[Statement],
    probabilities: tuple[float, ...],
    rank: int | None,
    modes: int | None,
    solver: Eigensolver | None,
) -> Setup:
    """Assemble, factorise and reduce some scenarios, with the checked arguments of `reduce`."""
    if stated[0].timing is None:

        def linear(own: Sequence[Statement]) -> Setup:
            return set_up_linear(own, probabilities, rank, modes, solver)

        is_nonlinear = any(own.residual for own in stated)
        return set_up_nonlinear(stated, linear, modes) if is_nonlinear else linear(stated)
    if rank or solver is not None:
        raise InputError(
            "rank and eigensolver are not supported for a Horizon, whose model grows by itself."
        )
    return set_up_horizon(stated, modes, lambda own: set_up_linear(own, probabilities, 0, 0, None))


def set_up_linear(
    stated: Sequence[Statement],
    probabilities: tuple[float, ...],
    rank: int | None,
    modes: int | None,
    solver: Eigensolver | None,
) -> Setup:
    """The same for linear problems at one operating point."""
    nodes, region = stated[0].nodes, stated[0].control
    comm, alpha = nodes.comm, stated[0].alpha
    with stage("assemble"), sharing_forms():
        weights = _shared_weights(stated)
        common, steps = CommonParts(), announced(comm, "assembling", stated, 1)
        assembled = [assemble(problem, np.sqrt(weights), common) for problem in steps]
    is_complex = any(parts.is_complex for parts in assembled)
    discrete = discretise_each(stated, assembled, is_complex)
    del assembled, common  # The groups have their own copies of the operators.
    collect_garbage(comm)
    cost = ControlCost(comm, weights, nodes.block_size * (1 + is_complex), alpha)
    keys = nodes.keys()
    keys = np.column_stack([keys, scramble(keys)]).ravel() if is_complex else keys
    responses = [part.response for part in discrete]
    reduction = Reduction(cost, keys, responses, probabilities, rank, modes, solver)
    if 0 < (top := np.max(reduction.eigenvalues, initial=0)) < _FUTILE * alpha:
        message = (
            f"alpha={alpha:.3g} is far above the largest eigenvalue, {top:.3g}, so no control can "
            f"gain more than {top / alpha:.0e} of the objective. Check its units."
        )
        warn(comm, message, UserWarning)
    return Setup(nodes, region, discrete, reduction, tuple(stated), probabilities)


def _shared_weights(stated: Sequence[Statement]) -> Array:
    nodes, region = stated[0].nodes, stated[0].control
    weights = nodal_weights(nodes, region)
    if largest(nodes.comm, ~(weights > 0)):
        raise InputError(
            "A control node has no positive weight: a cell is degenerate, or weight= is not "
            "positive there."
        )
    for index, other in enumerate(stated):
        if other.control.weight is not region.weight:
            same = np.allclose(nodal_weights(other.nodes, other.control), weights, 1e-10, 0)
            require(nodes.comm, same, f"Scenario {index} has a different weight than scenario 0.")
    return weights
