"""The true PDE of a nonlinear problem: its solutions, and its derivatives at any state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..linalg.scalars import narrowed
from ..linalg.sparse import SparseMatrix
from ..problem.statement import Statement
from ..response.matrices import fixed_rows
from ..runtime import checks
from ..runtime.errors import NewtonError
from ..runtime.parallel import Array, require
from ..runtime.table import counted
from ..spaces.assembly import owned_size
from ..spaces.conditions import read_conditions
from ..spaces.state_values import read_state
from ..spaces.user_data import UserData
from .jacobians import Jacobians
from .load_cases import LoadCase
from .newton import TOLERANCE, Iterate, Newton
from .refinement import solve_refined
from .residual_forms import ResidualForms

# The first and the shortest step of a homotopy, as shares of its way, and the most steps.
_FIRST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.25, 3e-3, 200
# The states on that way only have to start the next step.
_ROUGH = 1e-4
_COMPLEX = "A nonlinear PDE with complex data is not supported."


class NonlinearPDE:
    """Solves `F(y) = L + loads`, steady or in a stage in time. All methods are collective.

    States are absolute, real columns with the rows of the state space. The user's Constants,
    Functions and Dirichlet values are read at each call, so work within `data.held()` for the
    problem as it was. The sources' shapes and moments are read once.

    Attributes:
        stated: The problem.
        data: A snapshot of the user's data.
        fixed: This rank's rows with a Dirichlet condition.
        guess: The first guess.
        moments: The mean and the covariance of each source.
    """

    def __init__(self, stated: Statement) -> None:
        assert stated.residual is not None
        space = stated.space
        self.stated = stated
        self.data = UserData(item for own in stated.fingerprints for item in own.items)
        self.guess = read_state(space, stated.residual.guess, "y, the first guess,")
        self.moments = tuple(source.moments(stated.options) for source in stated.sources)
        self._effects = {
            i: s.effect(space) for i, s in enumerate(stated.sources) if not s.assignment
        }
        self._forms = ResidualForms(stated)
        self._certain = None if stated.L is None else space.vector_assembler(stated.L)
        self.fixed = fixed_rows(read_conditions(stated.bcs, space)[0], self._effects.values())
        self._free = np.ones(space.rows)
        self._free[self.fixed] = 0
        self._means = self._linear_sources([own.mean[:, None] for own in self.moments], 1)
        self._jacobians: Jacobians | None = None
        self._newton: Newton | None = None

    def batch_size(self) -> int:
        """How many cases the groups of ranks solve at once."""
        return self._solvers(self.guess, LoadCase())[0].count

    def solve(
        self, cases: Sequence[LoadCase], guesses: Sequence[Array], tolerance: float = TOLERANCE
    ) -> list[Array]:
        """The state of each case, from a guess for each.

        Raises:
            NewtonError: On every rank, for the first case of which no solution is found.
        """
        return [state for own in self.solve_batches(cases, guesses, tolerance) for state in own]

    def solve_batches(
        self, cases: Sequence[LoadCase], guesses: Sequence[Array], tolerance: float = TOLERANCE
    ) -> Iterator[list[Array]]:
        """The same, for `batch_size` cases at a time. In between, the factors are close to them."""
        if not cases:
            return
        jacobians, newton = self._solvers(guesses[0], cases[0])
        data = self._mean_data()
        for first in range(0, len(cases), jacobians.count):
            span = slice(first, first + jacobians.count)
            batch = self._run(cases[span], guesses[span], data, tolerance)
            yield [
                own.state if own.is_solved else _continued(newton, own, guess, tolerance)
                for own, guess in zip(batch, guesses[span], strict=True)
            ]

    def attempt(
        self, cases: Sequence[LoadCase], guesses: Sequence[Array], tolerance: float = TOLERANCE
    ) -> list[Array | None]:
        """For at most `batch_size` cases and without continuation: each state, or else `None`."""
        batch = self._run(cases, guesses, self._mean_data(), tolerance)
        return [own.state if own.is_solved else None for own in batch]

    def _run(
        self,
        cases: Sequence[LoadCase],
        guesses: Sequence[Array],
        data: tuple[Array, Array],
        tolerance: float,
    ) -> list[Iterate]:
        newton = self._solvers(guesses[0], cases[0])[1]
        batch = [self._iterate(*pair, *data) for pair in zip(cases, guesses, strict=True)]
        newton.run(batch, tolerance, "lagged")
        if not all(own.is_solved for own in batch):
            for own, guess in zip(batch, guesses, strict=True):
                own.state = own.state if own.is_solved else guess
            newton.run(batch, tolerance, "fresh")
        return batch

    def held_at(self, state: Array, case: LoadCase) -> tuple[Array, Array]:
        """A state with the Dirichlet values put in, and the further loads that hold it there."""
        loads, values = self._mean_data()
        state = np.where(self._free[:, None] > 0, state, values)
        return state, self._free[:, None] * (self._forms.residual(state, case) - loads)

    def jacobian(self, state: Array, case: LoadCase) -> SparseMatrix:
        """The derivative of a case's residual. Its fixed rows are zero, and all columns kept."""
        return self._matrix(self._forms.jacobian(state, case))

    def matrices(self, state: Array, case: LoadCase) -> tuple[SparseMatrix, ...]:
        """The `jacobian`, and then `rate` and `inertia` at the state, as in `Transient`."""
        count = 2 if self.stated.inertia is not None else int(self.stated.rate is not None)
        rows = [self._forms.in_time(name, state, case) for name in ("rate", "inertia")[:count]]
        return self.jacobian(state, case), *map(self._matrix, rows)

    def solve_linear(self, matrix: SparseMatrix, block: Array, transpose: bool = False) -> Array:
        """Solve with a `jacobian` on the free rows. The result is zero in the fixed ones."""
        return self.solve_each([matrix], [block], transpose)[0]

    def solve_each(
        self,
        matrices: Sequence[SparseMatrix],
        blocks: Sequence[Array],
        transpose: bool = False,
        tolerance: float = TOLERANCE,
        starts: Sequence[Array] | None = None,
    ) -> list[Array]:
        """`solve_linear` for at most `batch_size` matrices at once, perhaps from guesses."""
        jacobians = self._solvers(self.guess, LoadCase())[0]
        return solve_refined(jacobians, matrices, blocks, transpose, tolerance, starts=starts)

    def source_loads(
        self, state: Array, case: LoadCase, deviations: Sequence[Array]
    ) -> tuple[Array, Array]:
        """What a block of deviations for each source does at a state, to first order.

        Returns:
            The loads on the free rows, and the Dirichlet values in the fixed ones. The loads lack
            what those values do, which is minus their product with the `jacobian`.
        """
        loads, values = self._linear_sources(
            deviations, deviations[0].shape[1] if deviations else 0
        )
        for index, source in enumerate(self.stated.sources):
            if source.assignment is not None:
                nodes = source.assignment.nodes
                changes = np.zeros((owned_size(nodes.space), loads.shape[1]), order="F")
                changes[nodes.rows] = source.assignment.matrix.apply(deviations[index])
                slope = SparseMatrix(
                    nodes.comm, self._forms.slope(index, state, case), len(changes)
                )
                loads -= slope.apply(changes)
                slope.destroy()
        loads[self.fixed] = 0
        return loads, values

    def _solvers(self, state: Array, case: LoadCase) -> tuple[Jacobians, Newton]:
        """They are made on first use, since the null space is checked on a Jacobian."""
        if self._jacobians is None or self._newton is None:
            stated, forms, free = self.stated, self._forms, self._free

            def jacobian(state: Array, case: LoadCase) -> sp.csr_array:
                return _scaled(forms.jacobian(state, case), free)

            self._jacobians = Jacobians(stated, self.fixed, jacobian(state, case))
            self._newton = Newton(
                stated.space, self.fixed, self._jacobians, forms.residual, jacobian, stated.options
            )
        return self._jacobians, self._newton

    def _matrix(self, rows: sp.csr_array) -> SparseMatrix:
        space = self.stated.space
        return SparseMatrix(space.comm, _scaled(rows, self._free), space.rows)

    def _linear_sources(self, blocks: Sequence[Array], columns: int) -> tuple[Array, Array]:
        """The loads and the Dirichlet values from all sources but the coefficients."""
        space = self.stated.space
        loads, values = (np.zeros((space.rows, columns), order="F") for _ in range(2))
        for index, effect in self._effects.items():
            part = narrowed(space.comm, effect.matrix.apply(blocks[index]))
            if np.iscomplexobj(part):
                require(space.comm, False, _COMPLEX)
            target = loads if effect.fixed is None else values
            target += part
        return loads, values

    def _mean_data(self) -> tuple[Array, Array]:
        """The loads and the Dirichlet values of this moment, with the sources at their means."""
        space = self.stated.space
        loads = np.zeros(space.rows) if self._certain is None else self._certain()
        checks.finite(space.comm, "The load L", loads)
        values = read_conditions(self.stated.bcs, space)[1]
        if np.iscomplexobj(loads) or np.iscomplexobj(values):
            require(space.comm, False, _COMPLEX)
        return loads[:, None] + self._means[0], values.real + self._means[1]

    def _iterate(self, case: LoadCase, guess: Array, loads: Array, values: Array) -> Iterate:
        if len(case.deviations):
            more = self._linear_sources([own.reshape(-1, 1) for own in case.deviations], 1)
            loads, values = loads + more[0], values + more[1]
        return Iterate(case, loads if case.loads is None else loads + case.loads, values, guess)


def _scaled(rows: sp.csr_array, scales: Array) -> sp.csr_array:
    """Multiply the rows in place, and keep the zeros in the pattern."""
    rows.data *= np.repeat(scales, np.diff(rows.indptr))
    return rows


def _continued(newton: Newton, failed: Iterate, guess: Array, tolerance: float) -> Array:
    """Follow the solutions of `R(y) = (1 − t) R(guess)` from the guess at t = 0 to t = 1."""
    offset = newton.residual(failed, guess)
    state, reached, step = guess, 0.0, 1.0
    for attempt in range(_MOST_STEPS):
        share = min(1.0, reached + step)
        rest = (1 - share) * offset
        own = replace(failed, loads=failed.loads + rest, values=failed.values + rest, state=state)
        # The whole way is tried once more alone, since a batch shares its line search.
        newton.run([own], tolerance if share == 1 else _ROUGH, "homotopy" if attempt else "fresh")
        if own.is_solved and share == 1:
            return own.state
        if own.is_solved:
            state, reached, step = own.state, share, 2 * step
        else:
            failed = failed if attempt else replace(own, steps=own.steps - failed.steps)
            step = (share - reached) / 2 if attempt else _FIRST_STEP
        if step < _SHORTEST_STEP:
            break
    size = f", with a correction of {failed.error:.1e} of the state" * bool(failed.error < np.inf)
    raise NewtonError(
        f"Newton's method found no solution of the PDE for {failed.case.name}. After "
        f"{counted(failed.steps, 'step')} {failed.failure}{size}. Continuation from the guess got "
        f"{reached:.1%} of the way. The PDE may have no solution there, or y needs a better first "
        "guess."
    )
