"""The kinds of array, two ways to put matrices together, and a solve."""

from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
Indices = npt.NDArray[np.integer[Any]]
Mask = npt.NDArray[np.bool_]

_BALANCING_SWEEPS = 16


def padded(matrix: Array, rows: int, columns: int) -> Array:
    """The matrix with zeros below and to the right of it."""
    whole = np.zeros((rows, columns), matrix.dtype)
    whole[: matrix.shape[0], : matrix.shape[1]] = matrix
    return whole


def block_diagonal(first: Array, second: Array) -> Array:
    """Two matrices along the diagonal of one."""
    whole = padded(first, first.shape[0] + second.shape[0], first.shape[1] + second.shape[1])
    whole[first.shape[0] :, first.shape[1] :] = second
    return whole


def solve_in_any_units(matrix: Array, right: Array) -> Array:
    """Solve for a matrix whose row and column `i` share a unit, as those of `I − A` do.

    Pivots are chosen by size, which means nothing until the units are balanced (Osborne's method).
    """
    scale, sizes = np.ones(len(matrix)), abs(matrix) * (1 - np.eye(len(matrix)))
    for _ in range(_BALANCING_SWEEPS):
        rows, columns = sizes @ scale / scale, (1 / scale) @ sizes * scale
        scale *= np.divide(rows, columns, out=np.ones(len(scale)), where=rows * columns > 0) ** 0.25
    return (np.linalg.solve(matrix * scale / scale[:, None], (right.T / scale).T).T * scale).T
