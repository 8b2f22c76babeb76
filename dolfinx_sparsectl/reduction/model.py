"""The modes and the spectrum of all scenarios: everything that does not depend on β."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..linalg.iterative import loose_solves
from ..linalg.noise import Keys
from ..linalg.replication import ranks_on_node
from ..response.maps import Response
from ..runtime.errors import SolverError
from ..runtime.memory import check_fits
from ..runtime.parallel import Array, collective, largest
from ..runtime.progress import stage, warn
from ..solvers.core.costs import ControlCost, SparseProblem
from .eigenpairs import Operator
from .modes import find_modes
from .scenario import ReducedScenario
from .spectrum import (
    SHARP,
    Eigensolver,
    Lanczos,
    rough_spectrum,
    spectrum_down_to,
    truncated_spectrum,
)

# Where the search by tolerance gives up.
_MOST_RANK = _MOST_MODES = 256
# The largest eigenvalue over α at which the Woodbury system keeps three digits.
_WORST_CONDITION = 1e13
# The rough factor overshoots H by about the square of this, times the largest eigenvalue.
_ROUGH_RESIDUAL = 1e-5
# Tall arrays that exist at once, for each column of the spectrum and for each mode.
_COPIES_PER_RANK, _COPIES_PER_MODE = 6, 12

Spectrum = tuple[Array, Array]


class Reduction:
    """Low-rank models of the tracking costs, with the means to correct them.

    Args:
        cost: The cost of the control.
        keys: A key for each of this rank's control rows, from which random numbers are drawn.
        responses: The maps of each scenario.
        probabilities: The weight of each scenario.
        rank: The number of eigenpairs of H, or `None` to choose it from α.
        modes: The number of random directions, or `None` to choose it by a tolerance.
        solver: The eigensolver, or `None` for the default.

    Attributes:
        size: The global number of control rows.
        spectra: For each scenario, the eigenvalues of H and its factor.
    """

    def __init__(
        self,
        cost: ControlCost,
        keys: Keys,
        responses: Iterable[Response],
        probabilities: tuple[float, ...],
        rank: int | None,
        modes: int | None,
        solver: Eigensolver | None,
    ) -> None:
        self.cost, self._keys = cost, keys
        self.size: int = cost.comm.allreduce(len(keys))
        rank = rank if rank is None else min(rank, self.size)
        _check_memory(cost.comm, rank or 0, _COPIES_PER_RANK + len(probabilities), len(keys))
        self.scenarios = [
            _reduce_scenario(response, probability, cost.alpha, modes)
            for response, probability in zip(responses, probabilities, strict=True)
        ]
        self._rough = rank is None and solver is None
        self.spectra = self._find_spectra(rank, solver)

        self.eigenvalues: Array = -np.sort(-np.concatenate([v for v, _ in self.spectra]))
        self._check_conditioning()
        self.rank: int = max(len(values) for values, _ in self.spectra)
        self.modes: int = max(part.loads.shape[1] for part in self.scenarios) - 1
        self.beta_max = largest(cost.comm, cost.rms([s.loads for s in self.scenarios]))
        self.omitted_variance: float = sum(s.probability * s.omitted for s in self.scenarios)

    def _check_conditioning(self) -> None:
        ratio = np.max(self.eigenvalues, initial=0) / self.cost.alpha
        if not ratio < _WORST_CONDITION:
            raise SolverError(
                f"The largest eigenvalue is {ratio:.0e} times alpha, which double precision cannot "
                "resolve. The operator is close to a resonance and needs damping, or alpha is "
                "too small."
            )

    def _find_spectra(self, rank: int | None, solver: Eigensolver | None) -> list[Spectrum]:
        with stage("spectrum"):
            return [self._find_spectrum(scenario, rank, solver) for scenario in self.scenarios]

    def _find_spectrum(
        self, scenario: ReducedScenario, rank: int | None, solver: Eigensolver | None
    ) -> Spectrum:
        response, alpha, most = scenario.response, self.cost.alpha, min(_MOST_RANK, self.size)
        operator = Operator(self.cost.comm, response.hessian, self._keys, response.options)
        if rank is not None:
            return truncated_spectrum(operator, rank, solver or Lanczos())
        if solver is not None:
            return spectrum_down_to(operator, alpha / 100, most, solver)
        sharp = operator.option("eps_type", "") or operator.option("eps_tol", "")
        with nullcontext() if sharp else loose_solves(_ROUGH_RESIDUAL):
            return rough_spectrum(operator, alpha, most, scenario.known_factor())

    @cached_property
    def _accurate_spectra(self) -> list[Spectrum]:
        """For the paper's methods, which have no correction to make up for a rough model."""
        return self._find_spectra(None, SHARP) if self._rough else self.spectra

    def problem(self, *, accurate: bool = False) -> SparseProblem:
        """The problem as the solvers take it, on request with an accurate spectrum."""
        spectra = self._accurate_spectra if accurate else self.spectra
        parts = [s.tracking(f) for s, (_, f) in zip(self.scenarios, spectra, strict=True)]
        options = self.scenarios[0].response.options
        return SparseProblem(self.cost, parts, options, self._keys[:: self.cost.block_size])

    def truncation_bound(self, extra: int) -> float:
        """The paper's bound, with sums that end `extra` eigenvalues past the rank."""
        wanted = min(self.size, self.rank + extra)
        _check_memory(self.cost.comm, wanted, _COPIES_PER_RANK, len(self._keys))
        longer = self._find_spectra(wanted, replace(SHARP, oversampling=10 + wanted // 8))
        tail = whole = 0.0
        for (values, _), (kept, _) in zip(longer, self.spectra, strict=True):
            terms = values / (values + self.cost.alpha)
            tail, whole = tail + terms[len(kept) :].sum(), whole + terms.sum()
        return float(tail / whole) if whole else 0.0


def _check_memory(comm: MPI.Comm, columns: int, copies: int, rows: int) -> None:
    # SLEPc and we also hold a few square matrices on every rank.
    needed = 8 * columns * (copies * rows + 8 * columns) * ranks_on_node(comm)
    with collective(comm):
        check_fits(needed, f"A reduced model with {columns} columns", "Lower rank or modes.")


def _reduce_scenario(
    response: Response, probability: float, alpha: float, modes: int | None
) -> ReducedScenario:
    comm = response.comm
    variables = comm.allreduce(sum(len(forcing.moments.keys) for forcing in response.forcings))
    most = min(variables, _MOST_MODES if modes is None else modes)
    if modes is not None:
        _check_memory(comm, most, _COPIES_PER_MODE, response.rows)
    with stage("modes"):
        found = find_modes(response, most, alpha if modes is None else None)
        scenario = ReducedScenario(response, found, probability)
    if modes is None and len(found.variances) == _MOST_MODES < variables:
        warn(
            comm,
            f"The search for modes stopped at {_MOST_MODES}, which leave out "
            f"{scenario.omitted / scenario.variance:.1e} of the state's variance. See "
            "mode_error in the result, and pass modes= to reduce for more.",
        )
    return scenario
