"""The limits and the rate limits of a schedule: as inequalities, and as a way to follow a wish."""

import numpy as np

from ...online.bounded_qp import nearest
from ...online.limits import Limits
from ...runtime.parallel import Array


def within(schedule: Array, limits: Limits, max_steps: Array) -> Array:
    """The dials that follow a schedule as closely as they can, step by step, from off."""
    dials = np.empty_like(schedule)
    last = limits.off()
    for index, wish in enumerate(schedule):
        lowest = np.maximum(limits.lower, last - max_steps)
        highest = np.minimum(limits.upper, last + max_steps)
        dials[index] = np.minimum(np.maximum(wish, lowest), highest)
        if limits.has_radii and limits.exceeded(dials[index]):
            near = limits.near(last, max_steps)
            dials[index] = nearest(np.eye(len(last)), wish[None], near)[0]
        last = dials[index]
    return dials


class ScheduleRules:
    """The inequalities `c(u) ≤ 0` of a flat schedule u, which goes step by step.

    The linear ones come first, each as `sign · (u[own] − u[before]) ≤ end`. For a plain limit,
    `before` points at a zero behind the last entry. Then come the norms, as `(|u|² − r²) / 2r`.
    The methods that take `dials` work with the Jacobian J of c there.

    Args:
        limits: Those of each step.
        max_steps: The most that each dial changes in a step, the first time from `limits.off()`.
        steps: The number of steps.
    """

    def __init__(self, limits: Limits, max_steps: Array, steps: int) -> None:
        count = len(max_steps)
        self._size = size = steps * count
        entries = np.arange(size)
        nothing = np.full(size, size)
        previous = np.where(entries < count, size, entries - count)
        start = np.pad(limits.off(), (0, size - count))
        most = np.tile(max_steps, steps)
        plain = [np.tile(limits.upper, steps), np.tile(-limits.lower, steps)]
        ends = np.concatenate([*plain, most + start, most - start])
        kept = np.isfinite(ends)
        self._ends = ends[kept]
        self._own = np.tile(entries, 4)[kept]
        self._before = np.concatenate([nothing, nothing, previous, previous])[kept]
        self._signs = np.repeat([1.0, -1.0, 1.0, -1.0], size)[kept]
        radii = np.tile(limits.radii, steps)
        self._members = entries.reshape(-1, limits.components)[np.isfinite(radii)]
        self._radii = radii[np.isfinite(radii)]

    def _linear(self, dials: Array) -> Array:
        return self._signs * (dials[self._own] - np.append(dials, 0.0)[self._before])

    def _normals(self, dials: Array) -> Array:
        return dials[self._members] / self._radii[:, None]

    def values(self, dials: Array) -> Array:
        """The value of each inequality."""
        norms = (np.sum(dials[self._members] ** 2, axis=1) - self._radii**2) / (2 * self._radii)
        return np.concatenate([self._linear(dials) - self._ends, norms])

    def per_rule(self, values: Array) -> Array:
        """For each inequality, the value of an entry that it concerns."""
        return values[np.concatenate([self._own, self._members[:, 0]])]

    def change(self, dials: Array, step: Array) -> Array:
        """The product `J step`."""
        norms = np.sum(self._normals(dials) * step[self._members], axis=1)
        return np.concatenate([self._linear(step), norms])

    def push(self, dials: Array, multipliers: Array) -> Array:
        """The product `Jᵀ multipliers`."""
        count = len(self._ends)
        signed = self._signs * multipliers[:count]
        sums = np.zeros(self._size + 1)
        sums += np.bincount(self._own, signed, len(sums))
        sums -= np.bincount(self._before, signed, len(sums))
        sums[self._members] += self._normals(dials) * multipliers[count:, None]
        return sums[:-1]

    def stiffen(self, matrix: Array, dials: Array, multipliers: Array, weights: Array) -> None:
        """Add `Jᵀ diag(weights) J` and the curvature of `multipliers · c` to a matrix."""
        count = len(self._ends)
        diagonal = np.zeros(self._size + 1)
        diagonal += np.bincount(self._own, weights[:count], len(diagonal))
        diagonal += np.bincount(self._before, weights[:count], len(diagonal))
        diagonal[self._members] += (multipliers[count:] / self._radii)[:, None]
        matrix[np.diag_indices(self._size)] += diagonal[:-1]
        rates = np.flatnonzero(self._before < self._size)
        pair = (self._own[rates], self._before[rates])
        np.subtract.at(matrix, pair, weights[rates])
        np.subtract.at(matrix, pair[::-1], weights[rates])
        normals = self._normals(dials)
        blocks = weights[count:, None, None] * normals[:, :, None] * normals[:, None]
        matrix[self._members[:, :, None], self._members[:, None]] += blocks
