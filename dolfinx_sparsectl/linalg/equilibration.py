"""Scales for rows and columns that take the units out of a matrix."""

import numpy as np

from ..runtime.parallel import Array, Indices, largest, sum_arrays
from .sparse import SparseMatrix

# The scales only have to remove units, so sums within 15% of one do. The cap ends the iteration
# on a pattern that cannot be balanced.
_MOST_SWEEPS, _BALANCED = 60, 1.15


def equilibrate(magnitudes: SparseMatrix) -> tuple[Array, Array]:
    """Columns `r` and `c` with which the rows and the columns of `r |A| c` sum to about one.

    This is Sinkhorn's iteration, in the form that keeps symmetry (Knight, Ruiz and Uçar, SIAM J.
    Matrix Anal. Appl. 35, 2014). Scaling by the largest entries would not do: it is content with
    a saddle point whose constraint dwarfs its energy. The start is already free of units.
    """

    def inverse(values: Array, otherwise: Array | float = 1.0) -> Array:
        return np.divide(1, values, out=otherwise + np.zeros(values.shape), where=values > 0)

    start = inverse(np.sqrt(magnitudes.diagonal())[:, None], 0.0)
    # A multiplier has no diagonal, and takes its scale from the unknowns that it constrains.
    left = np.where(start > 0, start, inverse(magnitudes.apply(start)))
    right = np.where(start > 0, start, inverse(magnitudes.apply_transpose(start)))
    for _ in range(_MOST_SWEEPS):
        rows = inverse(left * magnitudes.apply(right))
        columns = inverse(right * magnitudes.apply_transpose(left))
        left, right = left * np.sqrt(rows), right * np.sqrt(columns)
        if largest(magnitudes.comm, [rows, columns, 1 / rows, 1 / columns]) < _BALANCED:
            break
    return left, right


def by_field(matrix: SparseMatrix, scale: Array, fields: Indices) -> Array:
    """The geometric mean of a scale over each field, which leaves its constants constant."""
    count = int(largest(matrix.comm, fields)) + 1
    local = [np.bincount(fields, weights, count) for weights in (np.log(scale[:, 0]), None)]
    logs, sizes = sum_arrays(matrix.comm, local)
    return np.exp(logs / np.maximum(sizes, 1))[fields, None]
