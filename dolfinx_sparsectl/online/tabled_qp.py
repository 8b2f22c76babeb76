"""The bounded QP in one metric and one small box, for many wishes in each of many periods.

Runs meet the same few sets of held dials again and again. So the inverses for all sets are worked
out once, and the bold steps of `active_set.py` become look-ups. `nearest` takes what they leave.
"""

import numpy as np

from .active_set import restricted
from .bounded_qp import nearest
from .limits import Limits
from .ndarrays import Array

# The table has a matrix for each subset of the dials.
_MOST_DIALS = 10
# Inverses lose twice the digits of the metric's condition number.
_MOST_CONDITION = 1e5
_STEPS = 4


class TabledQP:
    """`nearest` for a fixed metric and fixed limits."""

    def __init__(self, metric: Array, limits: Limits) -> None:
        self._metric = metric
        self._limits = limits
        self._table: Array | None = None
        size, scale = len(metric), 1 / np.sqrt(np.diag(metric))
        scaled = metric * np.outer(scale, scale)
        if limits.has_radii or size > _MOST_DIALS or np.linalg.cond(scaled) > _MOST_CONDITION:
            return
        self._bits = 2 ** np.arange(size)
        held = (np.arange(2**size)[:, None] & self._bits) > 0
        inverse = np.linalg.inv(scaled)
        self._inverse = inverse * np.outer(scale, scale)
        # For each set, the forces that move just its dials by given amounts.
        table = np.linalg.inv(restricted(inverse, held)) * held[:, None]
        self._table = table / np.outer(scale, scale)

    def nearest(self, wishes: Array) -> Array:
        """The dials for each row of `wishes`."""
        if self._table is None:
            return nearest(self._metric, wishes, self._limits)
        lower, upper = self._limits.lower, self._limits.upper
        pinned = lower == upper
        dials = np.minimum(np.maximum(wishes, lower), upper)
        sides = np.sign(wishes - dials)
        rows = np.flatnonzero(abs(sides) @ self._bits)
        sides = sides[rows]
        for _ in range(_STEPS):
            if not len(rows):
                return dials
            own, held = wishes[rows], sides != 0
            ends = np.where(held, np.where(sides > 0, upper, lower), own)
            forces = np.einsum("nij,nj->ni", self._table[held @ self._bits], ends - own)
            goal = np.where(held, ends, own + forces @ self._inverse)
            dials[rows] = goal
            beyond = 1.0 * (goal > upper) - (goal < lower)
            wanted = np.where((forces * sides < 0) | (held & pinned), sides, beyond)
            unsolved = (wanted != sides) @ self._bits > 0
            rows = rows[unsolved]
            sides = wanted[unsolved]
        dials[rows] = nearest(self._metric, wishes[rows], self._limits)
        return dials
