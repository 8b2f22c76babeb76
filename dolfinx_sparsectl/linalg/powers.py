"""Negative real powers of a sparse positive definite matrix, without dense algebra."""

import math
from copy import copy

import numpy as np
import scipy.sparse as sp

from ..runtime.parallel import Array, largest, total
from .inverse import Inverse
from .move import Move
from .petsc_state import Options
from .sparse import SparseMatrix

# Bounds the entries of the stacked right-hand side on a rank.
_STACK_ENTRIES = 2**24


def partial_fractions(fraction: float, lowest: float, highest: float) -> tuple[Array, Array]:
    """Shifts `s` and weights `c` with `Σ c / (λ + s) ≈ λ^−fraction` on `[lowest, highest]`.

    Two shifts per decade give a relative error below 1e-6.
    """
    span = highest / lowest
    shifts = np.append(0, np.geomspace(0.1, 100 * span, round(2 * math.log10(1000 * span)) + 1))
    points = np.geomspace(1, span, 20 * len(shifts))[:, None]
    terms = points**fraction / (points + shifts)
    norms = np.linalg.norm(terms, axis=0)
    weights = np.linalg.lstsq(terms / norms, np.ones(len(points)), rcond=None)[0] / norms
    return lowest * shifts, lowest ** (1 - fraction) * weights


class InversePower:
    """Applies `matrix^−exponent`: solves for the whole part, partial fractions for the rest."""

    def __init__(
        self, matrix: SparseMatrix, exponent: float, options: Options, dimension: int
    ) -> None:
        comm, rows = matrix.comm, matrix.rows()
        self._inverse = Inverse(matrix, options, dimension)
        self._solves, fraction = int(exponent), exponent % 1
        self._stack: Inverse | None = None
        if fraction:
            highest = largest(comm, abs(rows).sum(axis=1))
            shifts, self._weights = partial_fractions(fraction, self._lowest() / 2, highest)
            # One block-diagonal matrix holds all shifts, and so takes a single factorisation.
            copies = sp.kron(rows, sp.eye_array(len(shifts)), format="csr")
            stack = SparseMatrix(comm, copies, copies.shape[0])
            stack = stack.plus_diagonal(np.tile(shifts, rows.shape[0]))
            self._stack = Inverse(stack, options, dimension)

    def moved(self, move: Move) -> "InversePower":
        """The same power on a group of ranks."""
        other = copy(self)
        other._inverse, other._stack = move((self._inverse, self._stack))  # noqa: SLF001
        return other

    def _lowest(self) -> float:
        """Estimate the smallest eigenvalue, whose eigenvector is positive, by inverse iteration."""
        vector = np.ones((self._inverse.matrix.mat.local_size[0], 1))
        for _ in range(6):
            vector = self._inverse.apply(vector)
            growth = math.sqrt(total(self._inverse.comm, vector**2))
            vector /= growth
        return 1 / growth

    def apply(self, block: Array) -> Array:
        """Multiply by the power, which is symmetric."""
        for _ in range(self._solves):
            block = self._inverse.apply(block)
        if self._stack is None:
            return block
        result = np.empty(block.shape, order="F")
        width = max(1, _STACK_ENTRIES // int(max(self._stack.row_counts)))
        for start in range(0, block.shape[1], width):
            part = block[:, start : start + width]
            terms = self._stack.apply(np.repeat(part, len(self._weights), axis=0))
            terms = terms.reshape(len(part), len(self._weights), part.shape[1])
            result[:, start : start + width] = self._weights @ terms
        return result
