"""The matrices of a PDE in time, assembled when the problem is reduced."""

from dataclasses import dataclass

import numpy as np

from ..linalg.scalars import Scalars
from ..linalg.sparse import SparseMatrix
from ..problem.statement import Statement
from ..runtime import checks
from ..runtime.parallel import Indices
from .matrices import Assembled


@dataclass(frozen=True)
class Transient:
    """The left side of `M ÿ + E ẏ + A y = loads`, and how the sources vary in time.

    The rows of the matrices that have a Dirichlet condition are zero. Their columns are kept, since
    boundary values that move load the other unknowns.

    Attributes:
        matrices: A, E and, for a PDE of second order, M.
        fixed: This rank's rows with a Dirichlet condition.
        nullspace: A basis of the null space of A, of shape (rows, members).
        multipliers: The L² products of each member with the test functions.
        correlation_times: That of each source, or `None` where it is not stated.
        frequencies: That of each source, in cycles per unit of time.
    """

    matrices: tuple[SparseMatrix, ...]
    fixed: Indices
    nullspace: Scalars
    multipliers: Scalars
    correlation_times: tuple[float | None, ...]
    frequencies: tuple[float, ...]


def assemble_transient(problem: Statement, parts: Assembled) -> Transient | None:
    """Assemble the forms, or return `None` if the problem has no time derivative. Collective."""
    if problem.rate is None and problem.inertia is None:
        return None
    space, matrices = problem.space, []
    free = np.ones(space.rows)
    free[parts.fixed] = 0
    forms = {"a": problem.a, "rate": problem.rate}
    for name, form in (
        forms | ({} if problem.inertia is None else {"inertia": problem.inertia})
    ).items():
        # Without a rate, E is A with all its rows set to zero.
        matrix = space.matrix(problem.a if form is None else form)
        checks.finite(space.comm, f"The bilinear form {name}", matrix.apply(free[:, None] + 1))
        matrix.scale(free * (form is not None), np.ones(space.rows))
        matrices.append(matrix)
    return Transient(
        tuple(matrices),
        parts.fixed,
        parts.nullspace,
        parts.multipliers,
        tuple(source.correlation_time for source in problem.sources),
        tuple(source.frequency for source in problem.sources),
    )
