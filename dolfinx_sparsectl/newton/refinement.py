"""Accurate solves with Jacobians that are near the ones which the groups have factorised."""

from collections.abc import Sequence

import numpy as np

from ..linalg.sparse import SparseMatrix
from ..runtime.errors import SingularOperatorError
from ..runtime.parallel import Array, sum_arrays
from .jacobians import Jacobians

# A factor of another matrix is kept while each correction is at most this share of the last.
_CONTRACTION = 0.2
# With the matrix's own factor, corrections that stop falling below this share are round-off.
_ROUND_OFF = 1e-6
_MOST_STEPS = 60
_SINGULAR = "The Jacobian of F is singular at a state, or too close to it."


def solve_refined(
    jacobians: Jacobians,
    matrices: Sequence[SparseMatrix],
    blocks: Sequence[Array],
    transpose: bool,
    tolerance: float,
    starts: Sequence[Array] | None = None,
) -> list[Array]:
    """Solve on the free rows with one matrix for each group, by iterative refinement. Collective.

    Args:
        jacobians: The factors, which are renewed where they contract too slowly.
        matrices: At most one for each group, with zeros in the fixed rows.
        blocks: The loads of each matrix.
        transpose: Whether to solve with the transposes.
        tolerance: The error of each column, relative to its length.
        starts: Guesses at the solutions.
    """
    solutions = [np.zeros(b.shape) for b in blocks] if starts is None else list(starts)
    errors = dict.fromkeys(range(len(matrices)), np.inf)
    stale = [home for home in errors if home not in jacobians.held]
    exact: set[int] = set()
    for step in range(_MOST_STEPS):
        if stale:
            like = jacobians.held.get(stale[0])
            shift = like.shift if like else None
            if jacobians.renew({home: matrices[home].rows() for home in stale}, shift):
                raise SingularOperatorError(_SINGULAR)
            exact.update(stale)
            errors |= dict.fromkeys(stale, np.inf)
        residuals = {}
        for home in errors:
            multiply = matrices[home].apply_transpose if transpose else matrices[home].apply
            is_zero = starts is None and not step
            rest = blocks[home] if is_zero else blocks[home] - multiply(solutions[home])
            residuals[home] = jacobians.balanced(rest)
        stale = []
        for home, correction in jacobians.solve(residuals, transpose).items():
            moved = solutions[home] + correction
            error = _relative(jacobians, home, correction, moved, transpose)
            before, errors[home] = errors[home], error
            is_slow = not error < _CONTRACTION * before
            if is_slow and home not in exact:
                stale.append(home)
                continue
            if is_slow and not error < min(before, 1) and not error < _ROUND_OFF:
                raise SingularOperatorError(_SINGULAR)
            solutions[home] = moved
            left = error * max(error / before, 0.01) if before < np.inf else np.inf
            if not error or left <= tolerance or (is_slow and error < _ROUND_OFF):
                del errors[home]
        if not errors:
            return solutions
    raise SingularOperatorError(_SINGULAR)


def _relative(
    jacobians: Jacobians, home: int, correction: Array, solution: Array, transpose: bool
) -> float:
    """The largest ratio of the columns' lengths, in the scales that take out the fields' units."""
    held = jacobians.held[home]
    scale = held.left if transpose else held.right
    with np.errstate(all="ignore"):
        local = [np.sum((block / scale) ** 2, axis=0) for block in (correction, solution)]
        changes, sizes = sum_arrays(held.matrix.comm, local)
        ratios = np.where(changes == 0, 0.0, changes / sizes)
    return float(np.sqrt(np.max(ratios, initial=0.0)))
