"""The offline setup: everything that does not depend on β."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..linalg.replication import ranks_on_node
from ..linalg.state import collect_garbage
from ..problem.control_problem import ControlProblem, Scenarios
from ..runtime import checks
from ..runtime.allocator import reusing_memory
from ..runtime.errors import InputError, SolverError
from ..runtime.memory import check_fits
from ..runtime.parallel import Array, collective, largest, require
from ..runtime.progress import log, stage, warn
from ..solvers.costs import ControlCost, SparseProblem
from ..spaces.assembly import nodal_weights, owned_size
from .modes import find_modes
from .scenario import ReducedScenario
from .spectrum import (
    Eigensolver,
    Lanczos,
    Operator,
    Randomized,
    rough_spectrum,
    spectrum_down_to,
    truncated_spectrum,
)
from .system import System

# Where the search by tolerance gives up.
_MOST_RANK = _MOST_MODES = 256
_WORST_CONDITION = 1e13
# Tall arrays that exist at once, for each column of the spectrum and for each mode.
_COPIES_PER_RANK, _COPIES_PER_MODE = 6, 12

Spectrum = tuple[Array, Array]


class ReducedModel:
    """A problem, assembled, factorised and reduced. It comes from `reduce` and serves every β.

    It is a snapshot: later changes to Constants and Functions do not reach it.

    Attributes:
        eigenvalues: The largest ones of the paper's `A⁻*A⁻¹`, descending, over all scenarios.
            Unless `rank` or `eigensolver` was given, they are rough estimates from below.
        rank: The paper's r; the largest among the scenarios.
        modes: The paper's r̃; the largest among the scenarios.
        beta_max: The smallest β at which the control is zero.
        omitted_variance: The variance `E ∫_observe |y − E y|²` that the modes leave out.
    """

    def __init__(
        self, problem: Scenarios, rank: int | None, modes: int | None, solver: Eigensolver | None
    ) -> None:
        first = problem.problems[0]
        self._nodes, self._region, self._options = first._nodes, first._control, first._options
        self._comm = first.mesh.comm
        self._keys = self._nodes.keys()
        self._size = self._comm.allreduce(len(self._keys))
        rank = rank if rank is None else min(rank, self._size)
        self._check_memory(rank or 0, _COPIES_PER_RANK + len(problem.problems), len(self._keys))

        weights = nodal_weights(self._nodes, self._region)
        self._cost = ControlCost(self._comm, weights, self._nodes.block_size, first.alpha)
        if largest(self._comm, ~(weights > 0)):
            raise InputError("A control node has no positive weight: a cell is degenerate.")
        self._scenarios = [
            self._reduce_scenario(part, probability, modes)
            for part, probability in zip(problem.problems, problem.weights, strict=True)
        ]
        self._rough = rank is None and solver is None
        self._spectra = self._find_spectra(rank, solver)

        self.eigenvalues: Array = -np.sort(-np.concatenate([v for v, _ in self._spectra]))
        self._check_conditioning()
        self.rank: int = max(len(values) for values, _ in self._spectra)
        self.modes: int = max(part.loads.shape[1] for part in self._scenarios) - 1
        self.beta_max = largest(self._comm, self._cost.rms([s.loads for s in self._scenarios]))
        self.omitted_variance: float = sum(s.probability * s.omitted for s in self._scenarios)
        log(self._comm, str(self))

    def _check_memory(self, columns: int, copies: int, rows: int) -> None:
        # SLEPc and we also hold a few square matrices on every rank.
        needed = 8 * columns * (copies * rows + 8 * columns) * ranks_on_node(self._comm)
        with collective(self._comm):
            check_fits(needed, f"A reduced model with {columns} columns", "Lower rank or modes.")

    def _check_conditioning(self) -> None:
        ratio = np.max(self.eigenvalues, initial=0) / self._cost.alpha
        if not ratio < _WORST_CONDITION:
            raise SolverError(
                f"The largest eigenvalue is {ratio:.0e} times alpha, which double precision cannot "
                "resolve. The operator is close to a resonance and needs damping, or alpha is "
                "too small."
            )

    def _reduce_scenario(
        self, problem: ControlProblem, probability: float, modes: int | None
    ) -> ReducedScenario:
        system = System(problem, np.sqrt(self._cost.per_row(self._cost.weights)))
        variables = self._comm.allreduce(sum(len(moments.keys) for moments in system.moments))
        most = min(variables, _MOST_MODES if modes is None else modes)
        if modes is not None:
            self._check_memory(most, _COPIES_PER_MODE, owned_size(system.space))
        with stage("modes"):
            found = find_modes(system, most, problem.alpha if modes is None else None)
            scenario = ReducedScenario(system, found, probability)
        if modes is None and len(found.variances) == _MOST_MODES < variables:
            warn(
                f"The search for modes stopped at {_MOST_MODES}, which leave out "
                f"{scenario.omitted / scenario.variance:.1e} of the state's variance. See "
                "mode_error in the result, and pass modes= to reduce for more."
            )
        return scenario

    def _find_spectra(self, rank: int | None, solver: Eigensolver | None) -> list[Spectrum]:
        with stage("spectrum"):
            return [self._find_spectrum(scenario, rank, solver) for scenario in self._scenarios]

    def _find_spectrum(
        self, scenario: ReducedScenario, rank: int | None, solver: Eigensolver | None
    ) -> Spectrum:
        system, alpha, most = scenario.system, self._cost.alpha, min(_MOST_RANK, self._size)
        operator = Operator(self._comm, system.hessian, self._keys, system.options)
        if rank is not None:
            return truncated_spectrum(operator, rank, solver or Lanczos())
        if solver is not None:
            return spectrum_down_to(operator, alpha / 100, most, solver)
        return rough_spectrum(operator, alpha, most, scenario.known_factor())

    @cached_property
    def _accurate_spectra(self) -> list[Spectrum]:
        """For the paper's methods, which have no correction to make up for a rough model."""
        return self._find_spectra(None, Randomized()) if self._rough else self._spectra

    def _problem(self, spectra: list[Spectrum]) -> SparseProblem:
        parts = [s.tracking(f) for s, (_, f) in zip(self._scenarios, spectra, strict=True)]
        return SparseProblem(self._cost, parts, self._options, self._keys[:: self._cost.block_size])

    def truncation_bound(self, extra: int = 500) -> float:
        """The paper's bound on the relative error in the trace of its truncated `S_ν`.

        This is `Σ_{i>r} λ_i/(λ_i + α)` over `Σ_i λ_i/(λ_i + α)`. It concerns `IRLS` and `NIRLS`,
        since the default solver removes the truncation error. Collective.

        Args:
            extra: Both sums end this many eigenvalues past the rank, as in the paper. They are
                computed anew, which costs more than `reduce` did.
        """
        extra = checks.shared_integer(self._comm, "extra", extra, least=1)
        wanted = min(self._size, self.rank + extra)
        self._check_memory(wanted, _COPIES_PER_RANK, len(self._keys))
        longer = self._find_spectra(wanted, Randomized(oversampling=10 + wanted // 8))
        tail = whole = 0.0
        for (values, _), (kept, _) in zip(longer, self._spectra, strict=True):
            terms = values / (values + self._cost.alpha)
            tail, whole = tail + terms[len(kept) :].sum(), whole + terms.sum()
        return float(tail / whole) if whole else 0.0

    def __str__(self) -> str:
        return (
            f"Reduced model of {self._size} control unknowns: rank {self.rank}, {self.modes} "
            f"modes, omitted variance {self.omitted_variance:.2e}, beta_max {self.beta_max:.4g}"
        )


Solvable = ControlProblem | Scenarios | ReducedModel


def comm_of(problem: Solvable) -> MPI.Comm:
    """The communicator, so that arguments can be checked before the setup is paid for."""
    if isinstance(problem, ReducedModel):
        return problem._comm
    if isinstance(problem, Scenarios):
        return problem.problems[0].mesh.comm
    if isinstance(problem, ControlProblem):
        return problem.mesh.comm
    raise InputError(
        f"Expected a ControlProblem, Scenarios or a ReducedModel, not {type(problem).__name__}."
    )


def model_of(problem: Solvable, like: ReducedModel | None = None) -> ReducedModel:
    """Reduce the problem unless that has been done, and check that it has the nodes of `like`."""
    model = problem if isinstance(problem, ReducedModel) else reduce(problem)
    if like is not None:
        ours, theirs = like._nodes, model._nodes
        same = (
            ours.mesh.ufl_domain() == theirs.mesh.ufl_domain()
            and ours.space.ufl_element() == theirs.space.ufl_element()
            and like._region.dim == model._region.dim
            and np.array_equal(ours.indices, theirs.indices)
        )
        message = "A layout needs a problem with the same mesh, control region and control space."
        require(like._comm, same, message)
    return model


def reduce(
    problem: ControlProblem | Scenarios,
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
            objective is within 1e-4 of its limit for all of them, at any β; at most 256.
        eigensolver: `Lanczos()` if a rank is given, and otherwise a rough `Randomized`.
    """
    if isinstance(problem, ControlProblem):
        problem = Scenarios([problem])
    if not isinstance(problem, Scenarios):
        raise InputError(f"Expected a ControlProblem or Scenarios, not {type(problem).__name__}.")
    comm = problem.problems[0].mesh.comm
    with collective(comm):
        rank = rank if rank is None else checks.integer("rank", rank)
        modes = modes if modes is None else checks.integer("modes", modes)
        if not isinstance(eigensolver, Eigensolver | None):
            raise InputError(f"eigensolver must be Lanczos() or Randomized(), not {eigensolver!r}.")
    checks.agree(comm, "Each argument of reduce", (rank, modes, eigensolver))
    collect_garbage(comm)
    with reusing_memory():
        model = ReducedModel(problem, rank, modes, eigensolver)
    collect_garbage(comm)
    return model
