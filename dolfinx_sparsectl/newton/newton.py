"""Newton's method for a batch of cases in one SNES, with factors that lag behind.

The unknowns of all cases are stacked, and each case has the factor of one group of ranks. A factor
is kept from iteration to iteration, and from batch to batch, while its corrections contract well.
Errors are measured by those corrections, field by field, which no choice of units changes
(Deuflhard, Newton Methods for Nonlinear Problems, 2004).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..linalg.petsc_state import Options
from ..runtime.parallel import Array, Indices, largest, total
from ..spaces.state import StateSpace
from .jacobians import Jacobians
from .load_cases import LoadCase
from .snes import StackedSNES

# The error of each field that is left, relative to its largest value.
TOLERANCE = 1e-11
# A factor is renewed once a correction is more than this share of the one before.
_CONTRACTION = 0.1
# After so small a correction with its own Jacobian, the error is about its square.
_QUADRATIC = 1e-8
# The direction of a smaller correction may be round-off.
_NOISE = 1e-6
# A residual within this share of its terms is round-off.
_ROUND_OFF = 2e-15
# Where the solution is zero, so are the terms. The first state then counts with this share.
_FIRST_SHARE = 1e-6
# A correction whose terms exceed the residual by this factor comes from a singular Jacobian.
_SINGULAR = 1e13


@dataclass
class Iterate:
    """A case on its way to a solution. The arrays are single columns.

    Attributes:
        case: The case.
        loads: All its loads.
        values: Its Dirichlet values, in the fixed rows.
        state: The present state, and in the end the solution.
        residual: That of `state`. In a fixed row it is the state less its value.
        correction: What the factor makes of the residual. It is to be subtracted.
        error: The size of the correction, relative to the state.
        steps: The steps so far.
        age: The steps since the Jacobian was assembled, or `None` if it is another case's.
        is_damped: Whether a singular Jacobian was met.
        is_solved: Whether `state` is the solution.
        failure: Why the last attempt ended without one.
    """

    case: LoadCase
    loads: Array
    values: Array
    state: Array
    residual: Array = field(default_factory=lambda: np.empty((0, 1)))
    correction: Array = field(default_factory=lambda: np.empty((0, 1)))
    error: float = np.inf
    steps: int = 0
    age: int | None = None
    is_damped: bool = False
    is_solved: bool = False
    failure: str = ""


class Newton:
    """Solves batches of at most one case for each group of ranks. The methods are collective.

    Args:
        space: The state space.
        fixed: This rank's rows with a Dirichlet condition.
        jacobians: The factors.
        residual: Assembles the left side of the PDE for a state and a case.
        jacobian: Assembles the rows of its derivative, with zeros in the fixed ones.
        options: Those of the problem. `snes_rtol` replaces `TOLERANCE`.
    """

    def __init__(
        self,
        space: StateSpace,
        fixed: Indices,
        jacobians: Jacobians,
        residual: Callable[[Array, LoadCase], Array],
        jacobian: Callable[[Array, LoadCase], sp.csr_array],
        options: Options,
    ) -> None:
        self._space = space
        self._fixed = fixed
        self._jacobians = jacobians
        self._left_side = residual
        self._jacobian = jacobian
        self._options = options
        self._solvers: dict[Any, StackedSNES] = {}
        with options.active() as database:
            self._given = database.getReal("snes_rtol", 0.0)

    def residual(self, iterate: Iterate, state: Array) -> Array:
        """That of a case at any state, with the state less its value in each fixed row."""
        residual = self._jacobians.balanced(self._left_side(state, iterate.case) - iterate.loads)
        residual[self._fixed] = (state - iterate.values)[self._fixed]
        return residual

    def run(self, batch: Sequence[Iterate], tolerance: float, effort: str) -> None:
        """Go on from the present states, and mark the cases that get solved.

        Args:
            batch: The cases, in the order of their groups.
            tolerance: The relative error to reach, unless the options give one.
            effort: One of `snes.EFFORTS`. Only "lagged" starts with the factors that are there.
        """
        held = self._jacobians.held
        self._tolerance = self._given or tolerance
        self._open = {home: own for home, own in enumerate(batch) if not own.is_solved}
        for home, own in self._open.items():
            own.residual = self.residual(own, own.state)
            own.error, own.age, own.failure = np.inf, None, ""
            if effort != "lagged" or (home in held and held[home].shift != own.case.shift):
                self._jacobians.drop(home)
        self._floors = _FIRST_SHARE * self._jacobians.peaks([own.state for own in batch])
        self._judge()
        if not self._open:
            return
        key = (len(batch), effort)
        if key not in self._solvers:
            self._solvers[key] = StackedSNES(self._space, len(batch), self._options, effort)
        self._scales = {home: self._scales_of(home, own) for home, own in self._open.items()}
        reason = self._solvers[key].solve(self)
        for own in self._open.values():
            own.failure = f"SNES ended with {reason}"

    def start(self, unknowns: Array, residuals: Array) -> None:
        """Write the scaled states and residuals, with a column for each case."""
        for home, own in self._open.items():
            unknowns[:, [home]] = own.state / self._scales[home][0]
            residuals[:, [home]] = own.residual / self._scales[home][1]

    def evaluate(self, unknowns: Array, residuals: Array) -> None:
        """Write the scaled residuals of the cases that are still open."""
        for home, own in self._open.items():
            sizes, terms = self._scales[home]
            residuals[:, [home]] = self.residual(own, unknowns[:, [home]] * sizes) / terms

    def advance(self, unknowns: Array, residuals: Array) -> bool:
        """Take the states after a step, and tell whether no case is open any more."""
        for home, own in self._open.items():
            own.state = unknowns[:, [home]] * self._scales[home][0]
            own.residual = residuals[:, [home]] * self._scales[home][1]
            own.steps += 1
            own.age = None if own.age is None else own.age + 1
        self._judge()
        return not self._open

    def step(self, corrections: Array) -> None:
        """Write the scaled corrections at the present states."""
        for home, own in self._open.items():
            corrections[:, [home]] = own.correction / self._scales[home][0]

    def multiply(self, changes: Array, products: Array) -> None:
        """Write the products with the scaled Jacobians, for the line search."""
        for home in self._open:
            sizes, terms = self._scales[home]
            change = changes[:, [home]] * sizes
            product = self._jacobians.held[home].matrix.apply(change)
            product[self._fixed] = change[self._fixed]
            products[:, [home]] = product / terms

    def _scales_of(self, home: int, own: Iterate) -> tuple[Array, Array]:
        """The size of each unknown, and of the terms in each equation."""
        peaks = self._jacobians.peaks([own.state, own.correction]).sum(axis=0)
        sizes = np.where(peaks > 0, peaks, 1.0)[self._space.fields, None]
        terms = self._jacobians.held[home].sums @ peaks[:, None]
        terms[self._fixed] = sizes[self._fixed]
        return sizes, np.where(terms > 0, terms, 1.0)

    def _judge(self) -> None:
        """Find each open case's correction, with a new factor if need be, and close those done."""
        held = self._jacobians.held
        slow = self._correct([home for home in self._open if home in held])
        # While one group factorises, the others would only wait.
        stale = list(self._open) if slow or self._open.keys() - held.keys() else []
        lagged = {home: self._open[home].correction for home in stale if home in held}
        for damped in (False, True):
            chosen = [h for h in stale if h in self._open and self._open[h].is_damped == damped]
            rows = {h: self._jacobian(self._open[h].state, self._open[h].case) for h in chosen}
            if not rows:
                continue
            singular = self._jacobians.renew(rows, self._open[chosen[0]].case.shift, damped)
            for home in chosen:
                self._open[home].age = 0
            singular |= self._correct([home for home in chosen if home not in singular])
            for home in singular:
                if damped:
                    self._open.pop(home).failure = "its Jacobian is singular or not finite"
                    self._jacobians.drop(home)
                else:
                    self._open[home].is_damped = True
        for home, correction in lagged.items():
            if home in self._open and self._has_turned(home, correction):
                self._open.pop(home).failure = "it crossed a fold, and left the guess's branch"
                self._jacobians.drop(home)

    def _has_turned(self, home: int, lagged: Array) -> bool:
        """Whether the new factor's correction opposes the old one's.

        A singular Jacobian then lies between the two. What is found beyond it, such as a negative
        temperature with the same fourth power, is not the state that the guess leads to.
        """
        own = self._open[home]
        peaks = self._jacobians.peaks([own.state, own.correction, lagged])
        if own.error < _NOISE or not np.isfinite(peaks).all():
            return False
        sizes = peaks.max(axis=0)
        scales = np.where(sizes > 0, sizes, 1.0)[self._space.fields, None]
        return total(self._space.comm, (lagged / scales) * (own.correction / scales)) < 0

    def _correct(self, homes: list[int]) -> set[int]:
        """Apply the factors of some cases, and return those whose factor will not do."""
        jacobians, poor = self._jacobians, set()
        loads = {home: self._lifted(home) for home in homes}
        for home, correction in (jacobians.solve(loads) if homes else {}).items():
            own = self._open[home]
            correction[self._fixed] = own.residual[self._fixed]
            if jacobians.border is not None:
                correction = own.state - jacobians.border.project(own.state - correction)
            changes, sizes, rests = jacobians.peaks([correction, own.state, own.residual])
            if not np.isfinite(rests).all():
                self._open.pop(home).failure = "its residual is not finite"
                continue
            sizes = np.maximum(sizes, self._floors[home])
            with np.errstate(divide="ignore", invalid="ignore"):
                error = float(
                    np.max(np.where(changes > 0, changes / np.maximum(sizes, changes), 0))
                )
            error = error if np.isfinite(changes).all() else np.inf
            before, own.error, own.correction = own.error, error, correction
            if self._is_solved(home, before, sizes):
                own.state = own.state - correction
                own.state[self._fixed] = own.values[self._fixed]
                own.is_solved = True
                del self._open[home]
            elif own.age == 0:
                poor |= {home} if self._is_singular(home, loads[home], changes) else set()
            elif not error < _CONTRACTION * before:
                poor.add(home)
        return poor

    def _lifted(self, home: int) -> Array:
        """The residual in the free rows once the Dirichlet values are met, to first order."""
        residual = self._open[home].residual
        if not largest(self._space.comm, abs(residual[self._fixed])):
            return residual
        misses = np.zeros(residual.shape)
        misses[self._fixed] = residual[self._fixed]
        return self._jacobians.balanced(residual - self._jacobians.held[home].matrix.apply(misses))

    def _is_solved(self, home: int, before: float, sizes: Array) -> bool:
        own = self._open[home]
        if own.age in (0, 1) and own.error <= _QUADRATIC and not own.is_damped:
            return True
        if own.age != 0 and own.error < before / 2 and before < 1:
            left = own.error**2 / (before - own.error)
            # The first steps can contract far better than the next will.
            if max(left, _CONTRACTION**2 * own.error) <= self._tolerance:
                return True
        terms = self._jacobians.held[home].sums @ sizes[:, None]
        terms[self._fixed, 0] = sizes[self._space.fields[self._fixed]]
        is_noise = abs(own.residual) <= _ROUND_OFF * (terms + abs(own.loads))
        return bool(np.isfinite(own.error)) and not largest(self._space.comm, ~is_noise)

    def _is_singular(self, home: int, loads: Array, changes: Array) -> bool:
        jacobian = self._jacobians.held[home]
        if not np.isfinite(changes).all():
            return True
        terms = jacobian.left * (jacobian.sums @ changes[:, None])
        most, given = self._jacobians.peaks([terms, jacobian.left * loads]).max(axis=1)
        return bool(most > _SINGULAR * given > 0)
