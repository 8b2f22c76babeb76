# From dolfinx_sparsectl 0.3.0.
"""Runs controller.json with NumPy alone.

    from controller import load
    dials = load().step(readings)

`SOURCES` holds the files of `dolfinx_sparsectl/online/` as they are. They stand in this file, and
not in a folder beside it, so that this file and controller.json are all that a plant needs.
"""

import json
import linecache
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

SOURCES: dict[str, str] = {
"exceptions": r'''"""The exceptions that a running law can raise."""


class InputError(ValueError):
    """The input is invalid."""


class SolverError(RuntimeError):
    """A computation failed."""
''',
"ndarrays": r'''"""The kinds of array, two ways to put matrices together, and a solve."""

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
''',
"active_set": r'''"""The bounded QP's inner part: quadratic problems in a box, many at once, by active sets.

Each step holds some entries at a bound and solves for the others. At first it then changes all
wrong bounds at once, which mostly ends in three steps but can cycle (Júdice and Pires, Comput.
Oper. Res. 21, 1994). After that it changes one at a time and stays in the box, so the cost falls.
"""

import numpy as np

from .exceptions import SolverError
from .ndarrays import Array, Indices, Mask

# An entry or a slope this small beside the largest has no sign, or the steps could cycle.
_ROUND_OFF = 1e-12

# The steps that change all wrong bounds, and the most that then follow for each unknown.
_BOLD_STEPS, _STEPS_PER_UNKNOWN = 8, 20

# Above this many unknowns, it pays to factorise only the free part of a matrix.
LARGE = 12

# With up to so many matrices, all are multiplied with all rows, and none is copied.
FEW_MATRICES = 4


def minimise_in_box(
    hessians: Array, loads: Array, lower: Array, upper: Array, guess: Indices | None = None
) -> tuple[Array, Mask]:
    """Minimise `½ aᵀ G a − aᵀ b` over `lower ≤ a ≤ upper`, for positive definite G.

    Args:
        hessians: G, in the last two axes. The others are those of `loads`, or one long.
        loads: One b in each row of the last two axes.
        lower: The lower bounds. They broadcast to `loads`, and may be infinite.
        upper: The upper bounds, shaped like the lower ones.
        guess: A warm start, shaped like `loads`: −1 or 1 at the lower or the upper bound, and 0
            for a free entry. It changes only the time taken.

    Returns:
        The minimisers, and which of their entries are not held by a bound.

    Raises:
        SolverError: If the steps stall.
    """
    shape, size = loads.shape, loads.shape[-1]
    scale = np.sqrt(np.einsum("...ii->...i", hessians))[..., None, :]
    matrices = hessians / (scale * scale.swapaxes(-1, -2))
    start = np.linalg.solve(matrices, (loads / scale).swapaxes(-1, -2)).swapaxes(-1, -2)
    flat = np.empty((4, *shape))
    flat[0] = loads / scale
    flat[1] = lower * scale
    flat[2] = upper * scale
    flat[3] = start
    b, low, high, x = flat.reshape(4, -1, size)
    sides = (x > high).astype(np.int8) - (x < low)
    matrices = matrices.reshape(-1, size, size)
    owners = np.arange(len(x)) // (len(x) // len(matrices))
    n = np.flatnonzero(sides.any(axis=1))
    if guess is not None:
        wanted = np.broadcast_to(guess, shape).reshape(-1, size)[n]
        sides[n] = wanted * np.isfinite(np.where(wanted < 0, low[n], high[n]))
    for step in range(_BOLD_STEPS + _STEPS_PER_UNKNOWN * size):
        if not len(n):
            break
        goal, wanted, pull = _pivot(matrices, owners[n], b[n], low[n], high[n], sides[n])
        unsolved = (wanted != sides[n]).any(axis=1)
        if step < _BOLD_STEPS:
            x[n], sides[n] = np.clip(goal, low[n], high[n]), wanted
        else:
            x[n], sides[n] = _descend(x[n], goal, low[n], high[n], sides[n], wanted, pull)
        n = n[unsolved]
    if len(n):
        raise SolverError(f"The dials within their limits were not found in {step + 1} steps.")
    held = np.where(sides.reshape(shape) < 0, lower, upper)
    free = sides.reshape(shape) == 0
    return np.where(free, np.clip(x.reshape(shape) / scale, lower, upper), held), free


def _descend(
    x: Array, goal: Array, low: Array, high: Array, sides: Indices, wanted: Indices, pull: Array
) -> tuple[Array, Indices]:
    """Go towards `goal` up to the first bound, and hold it. With none, free the worst one held."""
    blocked = (sides == 0) & (wanted != 0)
    room = np.clip(goal, low, high) - x
    shares = np.divide(room, goal - x, out=np.ones(x.shape), where=blocked)
    x = np.clip(x + shares.min(axis=1, keepdims=True) * (goal - x), low, high)
    first = np.argmin(np.where(blocked, shares, np.inf), axis=1)
    worst = np.argmax(np.where(wanted != sides, pull, -np.inf), axis=1)
    changed = np.arange(x.shape[1]) == np.where(blocked.any(axis=1), first, worst)[:, None]
    return x, np.where(changed, wanted, sides)


def restricted(hessians: Array, free: Mask) -> Array:
    """Each matrix among its `free` entries, and the identity in the others."""
    return np.where(free[..., None] & free[..., None, :], hessians, np.eye(free.shape[-1]))


def _times(matrices: Array, owners: Indices, rows: Array) -> Array:
    """Each row times the symmetric matrix of its owner. The owners ascend."""
    if owners[0] == owners[-1]:
        return rows @ matrices[owners[0]]
    if len(matrices) <= FEW_MATRICES:
        return (rows @ matrices)[owners, np.arange(len(rows))]
    return np.einsum("nij,nj->ni", matrices[owners], rows)


def _solve_free(matrices: Array, owners: Indices, rhs: Array, free: Mask) -> Array:
    """Solve each problem among its free entries alone, in batches with about as many of those."""
    if free.shape[1] <= LARGE:
        return np.linalg.solve(restricted(matrices[owners], free), (free * rhs)[..., None])[..., 0]
    solution, widths = np.zeros(rhs.shape), -(-free.sum(axis=1) // 4) * 4
    for width in np.unique(widths[widths > 0]):
        some = np.flatnonzero(widths == width)
        own = np.argsort(~free[some], axis=1, kind="stable")[:, :width]
        kept = free[some[:, None], own]
        blocks = restricted(matrices[owners[some, None, None], own[..., None], own[:, None]], kept)
        values = np.linalg.solve(blocks, (kept * rhs[some[:, None], own])[..., None])
        solution[some[:, None], own] = values[..., 0]
    return solution


def _pivot(
    matrices: Array, owners: Indices, b: Array, low: Array, high: Array, sides: Indices
) -> tuple[Array, Indices, Array]:
    """The minimisers with some entries held, the sides that they ask for, and the pull inwards."""
    free = sides == 0
    x = np.where(free, 0, np.where(sides < 0, low, high))
    x += _solve_free(matrices, owners, b - _times(matrices, owners, x), free)
    slack = _ROUND_OFF * np.max(abs(x) + abs(b), axis=1, keepdims=True)
    pull = sides * (_times(matrices, owners, x) - b)
    outside = (x > high + slack).astype(np.int8) - (x < low - slack)
    return x, np.where(free, outside, np.where((pull > slack) & (low < high), 0, sides)), pull
''',
"estimates": r'''"""The mean of independent samples, with its standard error."""

from dataclasses import dataclass

import numpy as np

from .ndarrays import Array


@dataclass(frozen=True)
class Estimate:
    """A number, and its standard error."""

    value: float
    error: float

    @classmethod
    def of(cls, batches: Array) -> "Estimate":
        """From independent, unbiased estimates. A single one is taken to be exact."""
        # Subtracting the first keeps the round-off of the mean out of the spread.
        spread = np.std(batches - batches[0])
        return cls(float(np.mean(batches)), float(spread / np.sqrt(max(len(batches) - 1, 1))))
''',
"limits": r'''"""The limits of dials: a range for each component, and a largest norm for each device."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .ndarrays import Array, Indices, Mask

# A norm this close to its bound is held by it.
_AT_NORM = 1 - 1e-7


@dataclass(frozen=True)
class Limits:
    """The limits of some devices, or of a batch of such sets. Any limit may be infinite.

    Attributes:
        table: Of shape (..., devices, components, 3). The last axis holds the lowest value, the
            highest, and the bound on the Euclidean norm of the device's components.
    """

    table: Array

    @classmethod
    def of(cls, lower: Array, upper: Array, radii: Array) -> "Limits":
        """From the ends of each dial and the largest norm of each device."""
        shape = (len(radii), -1)
        columns = np.broadcast_arrays(lower.reshape(shape), upper.reshape(shape), radii[:, None])
        return cls(np.stack(columns, axis=-1))

    @classmethod
    def none(cls, devices: int, components: int) -> "Limits":
        """Limits that allow everything."""
        return cls(np.tile((-np.inf, np.inf, np.inf), (devices, components, 1)))

    def __getitem__(self, devices: Indices) -> "Limits":
        return Limits(self.table[devices])

    @property
    def components(self) -> int:
        """The number of dials of one device."""
        return self.table.shape[-2]

    def _flat(self, column: int) -> Array:
        *batch, devices, components, _ = self.table.shape
        return self.table[..., column].reshape(*batch, devices * components)

    @cached_property
    def lower(self) -> Array:
        """The lowest value of each dial, device by device."""
        return self._flat(0)

    @cached_property
    def upper(self) -> Array:
        """The highest value of each dial."""
        return self._flat(1)

    @property
    def radii(self) -> Array:
        """The largest norm of each device's dials."""
        return self.table[..., 0, 2]

    @cached_property
    def has_radii(self) -> bool:
        """Whether any norm is bounded."""
        return bool(np.isfinite(self.radii).any())

    @property
    def bounded(self) -> Mask:
        """Which dials have a limit of any kind."""
        return np.isfinite([self.lower, self.upper, self._flat(2)]).any(axis=0)

    def norms(self, dials: Array) -> Array:
        """The Euclidean norm of each device's dials, along the last axis."""
        devices = dials.reshape(*dials.shape[:-1], *self.table.shape[-3:-1])
        return np.sqrt(np.sum(devices**2, axis=-1))

    def reached(self, dials: Array) -> Mask:
        """Which dials are at or beyond a limit or their device's norm, along the last axis."""
        held = (dials <= self.lower) | (dials >= self.upper)
        if self.has_radii:
            held |= np.repeat(self.norms(dials) >= _AT_NORM * self.radii, self.components, axis=-1)
        return held

    def exceeded(self, dials: Array) -> Mask:
        """Which rows of dials break a limit."""
        outside = ((dials < self.lower) | (dials > self.upper)).any(axis=-1)
        if self.has_radii:
            outside |= (self.norms(dials) > self.radii).any(axis=-1)
        return outside

    def holding(self, dials: Mask, values: Array | float) -> "Limits":
        """The same limits, but with the marked dials fixed at these values."""
        lower = np.where(dials, values, self.lower)
        return Limits.of(lower, np.where(dials, values, self.upper), self.radii)

    def off(self) -> Array:
        """The dials that are nearest to zero."""
        return np.clip(0.0, self.lower, self.upper)

    def ends(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each dial, with its device's norm counted too."""
        return np.maximum(self.lower, -self._flat(2)), np.minimum(self.upper, self._flat(2))

    def near(self, dials: Array, steps: Array) -> "Limits":
        """What these limits leave within some `steps` of the dials, or of each row of dials."""
        ends = [np.clip(end, dials - steps, dials + steps) for end in (self.lower, self.upper)]
        return self._with_ends(*ends)

    def room(self, dials: Array) -> "Limits":
        """The limits of a change of each row of dials, if no norm is bounded."""
        return self._with_ends(self.lower - dials, self.upper - dials)

    def _with_ends(self, lower: Array, upper: Array) -> "Limits":
        table = np.stack(np.broadcast_arrays(lower, upper, self._flat(2)), axis=-1)
        return Limits(table.reshape(*lower.shape[:-1], *self.table.shape[-3:]))

    def clipped(self, dials: Array) -> Array:
        """Bring dials of shape (devices, components, samples) near their limits, each by itself."""
        lower, upper, radii = np.split(self.table, 3, axis=-1)
        dials = np.clip(dials, lower, upper)
        if self.has_radii:
            lengths = np.linalg.norm(dials, axis=1, keepdims=True)
            dials *= np.divide(radii, lengths, out=np.ones(dials.shape), where=lengths > radii)
        return dials
''',
"riccati": r'''"""Stein and Riccati equations of discrete time, by doubling, and balanced truncation.

Doubling needs only matrix products and so runs where NumPy alone is installed. It converges
exactly when the closed loop is stable, which makes it the test of stability too. See Chu, Fan, Lin
and Wang, Int. J. Control 77 (2004). Where it loses its digits, as for exact sensors, Newton's
method takes over (Hewer, IEEE Trans. Autom. Control 16, 1971).
"""

from dataclasses import dataclass

import numpy as np

from .ndarrays import Array, padded

# A loop that has not decayed after 2^44 periods is not stable beyond round-off.
_MOST_DOUBLINGS = 44
# What is left to add to a sum goes with the square of the power's norm.
_DECAYED, _EXPLODED = 1e-7, 1e40
# A sum has lost half of its digits if its terms are so much larger.
_CANCELLATION = 1e8
# A mode that costs nothing is stabilised all the same, for this share of the cost.
_LEAST_WEIGHT = 1e-10

# A response has settled once it changes by this share of its largest change in as much time again.
_SETTLED = 0.1

# The residual of a Riccati equation that needs no refinement, as a share of the cost of one period.
_RESIDUAL = 1e-6

# Doubling loses as many digits as the inputs are cheap beside the cost that they save, in however
# many periods. Inputs that are dearer by these factors give Newton's method a stable start.
_DEARER = (1.0, 1e6, 1e12)

# Newton's method has failed if its steps still change the cost of a period by this share.
_STALLED = 1e-4

# Far from the solution, each of Newton's steps halves the gain.
_MOST_NEWTON_STEPS = 60


def stein(transition: Array, source: Array) -> Array | None:
    """The solution of `X = A X Aᵀ + source`, or `None` if A is not stable."""
    power, total = transition, source
    for _ in range(_MOST_DOUBLINGS):
        size = np.linalg.norm(power)
        if size < _DECAYED:
            return (total + total.T) / 2
        if not size < _EXPLODED:
            break
        if _cancels(power):
            return _long_stein(transition, source)
        total = total + power @ total @ power.T
        power = power @ power
    return None


def is_stable(transition: Array) -> bool:
    """Whether the powers of a matrix decay."""
    power = transition
    for _ in range(_MOST_DOUBLINGS):
        if not 1 <= (size := np.linalg.norm(power)) < _EXPLODED:
            return bool(size < 1)
        if _cancels(power):
            return _long_stein(transition, 0 * transition) is not None
        power = power @ power
    return False


def _cancels(matrix: Array) -> bool:
    """Whether squaring loses half of the digits, as in a loop with very large gains.

    The terms of the square's trace tell that, whatever the units of the states.
    """
    if np.vdot(matrix, matrix) <= _CANCELLATION:  # This bounds the sum of the terms' moduli.
        return False
    terms = matrix * matrix.T
    return bool(np.sum(abs(terms)) > _CANCELLATION * max(abs(np.sum(terms)), 1))


def _long_stein(transition: Array, source: Array) -> Array | None:
    power = _LongMatrix(transition, 0 * transition)
    total = _LongMatrix(source, 0 * source)
    for _ in range(_MOST_DOUBLINGS):
        size = np.linalg.norm(power.high)
        if size < _DECAYED:
            return (total.high + total.high.T) / 2
        if not size < _EXPLODED:
            break
        total = total + power @ total @ _LongMatrix(power.high.T, power.low.T)
        power = power @ power
    return None


@dataclass(frozen=True)
class _LongMatrix:
    """The sum `high + low`, whose products have some seven digits more than double precision.

    The leading bits of two factors have an exact product, and the rest is small.
    """

    high: Array
    low: Array

    @classmethod
    def of_sum(cls, first: Array, second: Array) -> "_LongMatrix":
        high = first + second
        share = high - first
        return cls(high, (first - (high - share)) + (second - share))

    def __add__(self, other: "_LongMatrix") -> "_LongMatrix":
        both = self.of_sum(self.high, other.high)
        return _LongMatrix(both.high, both.low + self.low + other.low)

    def __matmul__(self, other: "_LongMatrix") -> "_LongMatrix":
        left, right = _leading_bits(self.high), _leading_bits(other.high.T).T
        rest = left @ (other.high - right + other.low) + (self.high - left + self.low) @ other.high
        return self.of_sum(left @ right, rest)


def _leading_bits(rows: Array) -> Array:
    """Round to so few bits of each row's largest entry that products of two rows are exact."""
    bits = (53 - rows.shape[1].bit_length()) // 2
    exponents = np.frexp(np.max(abs(rows), axis=1, keepdims=True))[1] - bits
    return np.ldexp(np.rint(np.ldexp(rows, -exponents)), exponents)


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue."""
    return float(np.max(abs(np.linalg.eigvals(matrix)), initial=0))


@dataclass(frozen=True)
class Regulator:
    """The best law `u = −gain x`.

    Attributes:
        value: X, for which the cost to go is `xᵀ X x`.
        gain: The feedback, of shape (inputs, states).
        curvature: `R + Bᵀ X B`. Another input `u + δ` costs `δᵀ curvature δ` more.
    """

    value: Array
    gain: Array
    curvature: Array


def regulator(a: Array, b: Array, q: Array, cross: Array, r: Array) -> Regulator | None:
    """Minimise `Σ xᵀ q x + 2 xᵀ cross u + uᵀ r u` for `x ← a x + b u`, with a stable loop.

    Returns:
        The law, or `None` if no law is stable.
    """
    weights = np.block([[q, cross], [cross.T, r]])
    law, weights = _by_doubling(a, b, weights)
    if law is not None:
        stage = _stage_cost(weights, law.gain)
        closed = a - b @ law.gain
        residual = closed.T @ law.value @ closed + stage - law.value
        if np.max(abs(residual), initial=0) <= _RESIDUAL * np.trace(stage):
            return law
        return _by_newton(a, b, weights, law.gain) or law
    if is_stable(a):
        return _by_newton(a, b, weights, 0 * b.T)
    cheapness = np.sum(b * (q @ b), axis=0) / np.diag(r)
    for factor in _DEARER:
        prices = np.append(np.zeros(len(a)), factor * np.maximum(cheapness, 1) * np.diag(r))
        if start := _by_doubling(a, b, weights + np.diag(prices))[0]:
            return _by_newton(a, b, weights, start.gain)
    return None


def _stage_cost(weights: Array, gain: Array) -> Array:
    """The cost of one period under a feedback, as a form in the state."""
    both = np.vstack([np.eye(gain.shape[1]), -gain])
    return both.T @ weights @ both


def _greedy(a: Array, b: Array, weights: Array, value: Array) -> Regulator | None:
    """The best law for one period, if `value` is the cost of all later ones."""
    order = len(a)
    curvature = weights[order:, order:] + b.T @ value @ b
    scale = np.sqrt(abs(np.diag(curvature)))
    scaled = curvature / np.outer(scale, scale)
    # A growing mode that only round-off connects to the inputs gives a solution of no digits.
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled).min(initial=1) <= 1e-15:
        return None
    slope = (b.T @ value @ a + weights[order:, :order]) / scale[:, None]
    return Regulator(value, np.linalg.solve(scaled, slope) / scale[:, None], curvature)


def _by_doubling(a: Array, b: Array, weights: Array) -> tuple[Regulator | None, Array]:
    """A stable law or `None`, and the weights that it is for."""
    order = len(a)
    q, cross, r = weights[:order, :order], weights[:order, order:], weights[order:, order:]
    scale = np.outer(*[1 / np.sqrt(np.diag(r))] * 2)
    values, vectors = np.linalg.eigh(r * scale)
    kept = abs(values) > 1e-15 * np.max(abs(values), initial=0)
    inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T * scale
    start, reach, cost = a - b @ inverse @ cross.T, b @ inverse @ b.T, q - cross @ inverse @ cross.T
    value = _doubled(start, reach, cost)
    if value is None and not is_stable(a):
        floor = _LEAST_WEIGHT * (np.trace(cost) or 1 / (np.trace(reach) or 1.0)) * np.eye(order)
        value, weights = (
            _doubled(start, reach, cost + floor),
            weights + padded(floor, *weights.shape),
        )
    law = None if value is None else _greedy(a, b, weights, value)
    return law if law and is_stable(a - b @ law.gain) else None, weights


def _by_newton(a: Array, b: Array, weights: Array, gain: Array) -> Regulator | None:
    """Improve a stable gain: work out what it costs, and take the best gain for that cost.

    Round-off can stall that or throw it off. The step that changes least counts, if that is little.
    """
    best, least = None, _STALLED
    for _ in range(_MOST_NEWTON_STEPS):
        stage = _stage_cost(weights, gain)
        value = stein((a - b @ gain).T, stage)
        law = None if value is None else _greedy(a, b, weights, value)
        if law is None:
            break
        step = law.gain - gain
        change = np.vdot(step, law.curvature @ step) / (np.trace(stage) or 1.0)
        if change <= least and is_stable(a - b @ law.gain):
            best, least = law, change
        if change <= _RESIDUAL**2:
            break
        gain = law.gain
    return best


def _doubled(power: Array, reach: Array, cost: Array) -> Array | None:
    identity = np.eye(len(power))
    for _ in range(_MOST_DOUBLINGS):
        size = np.linalg.norm(power)
        if size < _DECAYED:
            return cost
        if not size < _EXPLODED:
            break
        try:
            damping = np.linalg.inv(identity + reach @ cost)
        except np.linalg.LinAlgError:
            break
        damped = damping @ power
        reach = reach + power @ (damping @ reach) @ power.T
        cost = cost + power.T @ cost @ damped
        power, reach, cost = power @ damped, (reach + reach.T) / 2, (cost + cost.T) / 2
    return None


def covariance_root(covariance: Array) -> Array:
    """A matrix R of full column rank with `R Rᵀ = covariance`, whatever the units of its rows."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    # A variance at round-off beside the largest may come with covariances that are not.
    scale = np.maximum(scale, 1e-7 * np.max(scale, initial=0)) + (not scale.any())
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-14 * np.max(values, initial=0)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def balancing(reached: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Order the states by their importance, given the two Gramians.

    Returns:
        The Hankel singular values, descending, and matrices `left` and `right` with a column for
        each. The leading columns truncate a model, by `x ≈ right ξ` and `ξ = leftᵀ x`.
    """
    first, second = covariance_root(reached), covariance_root(seen)
    u, values, vt = np.linalg.svd(second.T @ first, full_matrices=False)
    kept = values > 1e-11 * np.max(values, initial=0)
    roots = np.sqrt(values[kept])
    return values[kept], second @ u[:, kept] / roots, first @ vt[kept].T / roots


def settling_periods(transition: Array, inputs: Array, outputs: Array) -> float:
    """A power of two of periods, after which the outputs have settled from a step of the inputs.

    Unlike an eigenvalue, this overlooks the modes that the inputs do not reach, such as slow loads.
    It is infinite if the outputs grow.
    """
    power, response = transition, inputs
    changes = [np.linalg.norm(outputs @ response)]
    for _ in range(_MOST_DOUBLINGS):
        if not np.linalg.norm(power) < _EXPLODED:
            return np.inf
        later = power @ response
        changes.append(np.linalg.norm(outputs @ later))
        if np.linalg.norm(later) <= 1e-12 * np.linalg.norm(response):
            break
        response, power = response + later, power @ power
    return 2.0 ** np.flatnonzero(np.array(changes) >= _SETTLED * max(changes))[-1]
''',
"sampled_plant": r'''"""A plant as the controller meets it: read and driven once in each period."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .ndarrays import Array, block_diagonal, padded

# The share of its mean to which a reading in double precision is known, with a margin.
_PRECISION = 1e-13

# Times the root of a least noise's share, this is the least share of a reading's range: 1e-6 for
# 1e-6. A filter's equation holds the squares of both, and a double has sixteen digits.
_RESOLUTION = 1e-3


@dataclass(frozen=True)
class MeanResponse:
    """How the mean dials `a` set the mean state. This part of the problem is static.

    Attributes:
        constant: The tracking cost of the mean is `constant − loadᵀ a + ½ aᵀ hessian a`.
        load: One entry for each dial.
        hessian: Of shape (dials, dials).
        readings: The mean readings are `readings + gain a`.
        gain: Of shape (readings, dials).
        input_loads: What each known input adds to `load`, as columns. `None` if there are none.
        input_readings: What each known input adds to `readings`.
    """

    constant: float
    load: Array
    hessian: Array
    readings: Array
    gain: Array
    input_loads: Array | None = None
    input_readings: Array | None = None

    def moved(self, change: Array) -> tuple[Array, Array]:
        """What a change of the known inputs adds to `load` and to `readings`."""
        assert self.input_loads is not None and self.input_readings is not None
        return self.input_loads @ change, self.input_readings @ change

    def cost(self, dials: Array) -> float:
        """The tracking cost of the mean state."""
        return float(self.constant + dials @ (self.hessian @ dials / 2 - self.load))


@dataclass(frozen=True)
class DialPlant:
    """What a loop's stability depends on: `x ← transition x + inputs a`, and `r = outputs x`.

    The `prices` are those of each dial's effort.
    """

    transition: Array
    inputs: Array
    outputs: Array
    prices: Array


@dataclass(frozen=True)
class SampledPlant:
    """One scenario's deviations from its mean: `x ← Φ x + Γ a + w` and `r = C x + noise`.

    Attributes:
        transition: Φ.
        inputs: Γ, of shape (states, dials).
        applied: Like Γ, for the dials that act in this period. They differ if there is a delay.
        disturbance: The covariance of `w`.
        outputs: C, of shape (readings, states).
        noise: The standard deviation of each reading's error.
        tracking: Q. The tracking cost, averaged over a period, is `½ [x, a]ᵀ Q [x, a] + within`.
        within: The cost of what the loads do anew within a period.
        prices: The effort adds `½ Σ prices a²` to the cost.
        mean: The static part.
        probability: The scenario's weight.
        jumps: How far each known input moves the mean of `x`, as columns. `None` if there are none.
    """

    transition: Array
    inputs: Array
    applied: Array
    disturbance: Array
    outputs: Array
    noise: Array
    tracking: Array
    within: float
    prices: Array
    mean: MeanResponse
    probability: float
    jumps: Array | None = None

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.transition)

    @property
    def weights(self) -> Array:
        """Q with the price of the effort added."""
        return self.tracking + np.diag(np.append(np.zeros(self.order), self.prices))

    @property
    def settled(self) -> Array:
        """The state at which each dial would hold the plant, as columns."""
        return np.linalg.solve(np.eye(self.order) - self.transition, self.inputs)

    @cached_property
    def ranges(self) -> Array:
        """The order of each reading's spread: the most that a decade of frequencies gives it."""
        squares = np.zeros(len(self.noise))
        for angle in np.geomspace(1e-10, 1, 11):
            shifted = np.exp((1 + 1j) * angle) * np.eye(self.order) - self.transition
            rows = np.linalg.solve(shifted.T, self.outputs.T).T
            spectrum = np.sum(rows @ self.disturbance * rows.conj(), axis=1).real
            squares = np.maximum(squares, angle * spectrum)
        return np.sqrt(squares)

    def with_least_noise(self, share: float) -> "SampledPlant":
        """The plant to design for, whose readings have at least this share of noise.

        The share is one of what the loads do to a reading in a period. A filter for exact readings
        would trust the last digit of its model. In a short period the loads do next to nothing, so
        the noise is also a share of the reading's whole range.
        """
        signal = np.sqrt(abs(np.sum(self.outputs @ self.disturbance * self.outputs, axis=1)))
        floors = (share * signal, _RESOLUTION * np.sqrt(share) * self.ranges)
        noise = np.max([self.noise, *floors, _PRECISION * abs(self.mean.readings)], axis=0)
        # A reading that nothing moves has no unit to go by.
        return replace(self, noise=noise + (noise == 0))

    def truncated(self, left: Array, right: Array) -> "SampledPlant":
        """The plant in the coordinates `ξ = leftᵀ x`, with `x ≈ right ξ`."""
        both = block_diagonal(right, np.eye(len(self.prices)))
        return replace(
            self,
            transition=left.T @ self.transition @ right,
            inputs=left.T @ self.inputs,
            applied=left.T @ self.applied,
            disturbance=left.T @ self.disturbance @ left,
            outputs=self.outputs @ right,
            tracking=both.T @ self.tracking @ both,
            jumps=None if self.jumps is None else left.T @ self.jumps,
        )

    def extended(self, states: int) -> "SampledPlant":
        """The plant with further states at the end, which are zero and have no effect."""
        size, dials = self.order + states, len(self.prices)
        kept = np.delete(np.eye(size + dials), np.s_[self.order : size], axis=0)
        return replace(
            self,
            transition=padded(self.transition, size, size),
            inputs=padded(self.inputs, size, dials),
            applied=padded(self.applied, size, dials),
            disturbance=padded(self.disturbance, size, size),
            outputs=padded(self.outputs, len(self.noise), size),
            tracking=kept.T @ self.tracking @ kept,
            jumps=None if self.jumps is None else padded(self.jumps, size, self.jumps.shape[1]),
        )

    def delayed(self, periods: int) -> "SampledPlant":
        """The plant whose dials wait in a queue of further states before they act."""
        if not periods:
            return self
        order, dials = self.inputs.shape
        size = order + periods * dials
        moved = np.eye(size, size + dials, dials)
        moved[:order] = padded(np.hstack([self.transition, self.inputs]), order, size + dials)
        return replace(
            self.extended(periods * dials),
            transition=moved[:, :size],
            inputs=moved[:, size:],
            tracking=padded(self.tracking, size + dials, size + dials),
        )
''',
"signals": r'''"""The checks of what a user tells a running law: readings, dials, and the parts that have failed.

Static dials and controllers both ask here, so they cannot disagree.
"""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .exceptions import InputError
from .ndarrays import Array, Mask

# A Gaussian reading is this many standard deviations off once in 500 million times.
IMPLAUSIBLE = 6.0

_ADVICE = {
    "readings": " If that sensor has failed, pass failed_sensors=[{0}]. A controller's step "
    "bridges a single gap with missing=[{0}].",
    "applied": " If that device has failed, pass failed_devices=[{0}].",
}


@dataclass(frozen=True)
class Failures:
    """The indices of the failed devices and of the failed sensors, ascending."""

    devices: tuple[int, ...] = ()
    sensors: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.devices or self.sensors)

    @classmethod
    def read(cls, devices: Any, sensors: Any, device_count: int, sensor_count: int) -> "Failures":
        """Check the user's `failed_devices` and `failed_sensors`."""
        return cls(
            read_indices(devices, "failed_devices", device_count),
            read_indices(sensors, "failed_sensors", sensor_count),
        )


def read_indices(given: Any, name: str, count: int) -> tuple[int, ...]:
    """Check an index, any iterable of them, or `None`, among so many parts."""
    if isinstance(given, np.ndarray):
        given = given.ravel().tolist()
    items = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, numbers.Integral) or int(item) < 0:
            raise InputError(
                f"Each index in {name} must be an integer of at least 0, not {item!r:.80}."
            )
        if int(item) >= count:
            parts = "devices with dials" if name == "failed_devices" else "sensors"
            allowed = (
                f", which run from 0 to {count - 1}" if count else f", and this law has no {parts}"
            )
            raise InputError(f"{name} must list indices{allowed}, but it holds {item}.")
    return tuple(sorted(set(map(int, items))))


def read_inputs(given: Any, design: Mapping[str, float], last: Array | None = None) -> Array:
    """Check `inputs`, and return all known inputs less their values in the `design`.

    Those that are left out are as in `last`, or else as in the design.
    """
    change = np.zeros(len(design)) if last is None else last.copy()
    if given is None:
        return change
    if not isinstance(given, Mapping):
        raise InputError(f"inputs must be a dict from names to numbers, not {given!r:.80}.")
    names = list(design)
    for name, value in given.items():
        if name not in design:
            known = f"The inputs are {names}" if names else "The ControlProblem states no inputs="
            raise InputError(f"There is no input {name!r:.80}. {known}.")
        try:
            number = _as_numbers(value, False)
        except (TypeError, ValueError):
            number = np.array(np.nan)
        if number.size != 1 or not np.isfinite(number).all():
            raise InputError(f"The input {name!r} must be a finite number, not {value!r:.80}.")
        change[names.index(name)] = number.item() - design[name]
    return change


def entries_of(parts: tuple[int, ...], shape: tuple[int, ...]) -> Mask:
    """Mark the flat entries of some parts, which run along the first axis of `shape`."""
    marked = np.zeros(shape, dtype=bool)
    marked[list(parts)] = True
    return marked.ravel()


def read_entries(
    value: Any, name: str, shape: tuple[int, ...], failed: tuple[int, ...], is_complex: bool = False
) -> Array:
    """Check `readings` or `applied`, and return them flat, with real and imaginary parts in turn.

    The entries of the `failed` parts may be anything, and become zero.
    """
    if failed and isinstance(value, list | tuple) and len(value) == shape[0]:
        like = np.shape(next((v for i, v in enumerate(value) if i not in failed), value[0]))
        value = [np.zeros(like) if i in failed else v for i, v in enumerate(value)]
    try:
        array = _as_numbers(value, is_complex)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must consist of real numbers, but {error}.") from error
    if array.shape != shape and (array.ndim > 1 or array.size != math.prod(shape)):
        raise InputError(
            f"{name} has the shape {array.shape}, but {shape} is needed: a value is missing, or "
            "there are too many."
        )
    array = array.reshape(shape[0], -1)
    if failed:
        array[list(failed)] = 0
    if not np.isfinite(array).all():
        place = np.argmin(np.isfinite(array).all(axis=1))
        advice = _ADVICE.get(name, "").format(place)
        raise InputError(
            f"{name}[{place}] is not finite: it is NaN or infinite, or {name}[{place}] is missing."
            + advice
        )
    return array.ravel().view(np.float64)


def _as_numbers(value: Any, is_complex: bool) -> Any:
    """A new array, in which a masked value and `None` are NaN."""
    if isinstance(value, list | tuple):
        if any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
    elif hasattr(value, "index") and not isinstance(value, np.ndarray):
        labels = np.asarray(value.index)
        if labels.dtype.kind in "iu" and np.any(np.diff(labels) < 0):
            raise ValueError("its index is not in order. Sort it, or pass a plain array")
    array = np.asarray(value)
    # A complex build of DOLFINx leaves round-off in the imaginary part of real data.
    if array.dtype.kind == "c" and not (
        is_complex or np.any(abs(array.imag) > 1e-12 * abs(array).max())
    ):
        array = array.real
    if array.dtype.kind not in "biufO" + "c" * is_complex:
        raise TypeError(f"it holds {array.dtype}")
    array = array.astype(complex if is_complex else float, order="C")
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def doubt(readings: Array, scores: Array, sensors: int) -> str:
    """The text of a warning about implausible readings.

    Args:
        readings: The flat readings of so many `sensors`.
        scores: For each, the standard deviations by which it is off, or zero if it is plausible.
        sensors: The number of sensors.
    """
    entry = int(np.argmax(scores))
    worst = entry // (len(scores) // sensors)
    far = np.flatnonzero(scores.reshape(sensors, -1).any(axis=1))
    rest = ", ".join(f"sensor {index}" for index in far if index != worst)
    others = f" Also far off: {rest}." if rest else ""
    return (
        f"Sensor {worst} reads {readings[entry]:.4g}. The reading of sensor {worst} is "
        f"{scores[entry]:.3g} standard deviations from what the model expects, and the dials "
        f"follow it.{others} If it is broken, pass failed_sensors=[{worst}]. Otherwise check "
        "applied, the other parts, the units and the model."
    )
''',
"bounded_qp": r'''"""The one bounded QP: the best dials within their limits, for many loads at once.

With a multiplier λ ≥ 0 for each norm, a problem is one in a box, with λ added to the diagonal of
its block. The least value is concave in the multipliers, and Newton's method maximises it.
"""

from dataclasses import dataclass

import numpy as np

from .active_set import minimise_in_box, restricted
from .exceptions import InputError, SolverError
from .limits import Limits
from .ndarrays import Array, Indices, Mask

# A norm this close to its bound is left to one linear correction, whose error is the square.
_TOLERANCE = 1e-8
# Round-off in the entries of a linear system, over their size.
_ROUND_OFF = 1e-15
# A limit holds an entry weakly if the gradient is below this share of its terms.
_WEAK = 1e-9
# A norm that exceeds its bound by more than this share in the end is no round-off.
_MOST_EXCESS = 1e-7
# Problems with a condition number of 1e10 take about 20 steps, and degenerate ones up to 100.
_MOST_STEPS, _MOST_HALVINGS = 500, 60
# Entries of the matrices that are worked on together: 16 MB for each copy.
_CHUNK = 2**21


def nearest(metric: Array, wishes: Array, limits: Limits, guess: Indices | None = None) -> Array:
    """For each row of `wishes`, minimise `(a − wish)ᵀ metric (a − wish)` within the limits.

    The limits are those of all rows, or a batch with some for each row.
    """
    dials, outside = wishes.copy(), limits.exceeded(wishes)
    if not outside.any():
        return dials
    loads = wishes[outside] @ metric
    guess = None if guess is None else guess[outside]
    if limits.lower.ndim == 1:
        dials[outside] = minimise(metric, loads, limits, guess)[0]
    elif limits.has_radii:
        own = limits[np.flatnonzero(outside)]
        dials[outside] = minimise(metric[None], loads[:, None], own)[0][:, 0]
    else:
        ends = (limits.lower[outside], limits.upper[outside])
        dials[outside] = minimise_in_box(metric, loads, *ends, guess)[0]
    return dials


def minimise(
    hessians: Array, loads: Array, limits: Limits, guess: Indices | None = None
) -> tuple[Array, Mask]:
    """Minimise `½ aᵀ G a − aᵀ b` within the limits.

    Args:
        hessians: G, positive definite, in the last two axes. The other axes are those of `loads`,
            or one long.
        loads: One b in each row of the last two axes.
        limits: The limits, for all problems or for those of each matrix.
        guess: A warm start, as for `minimise_in_box`.

    Returns:
        The minimisers, and which of their entries are held neither by a limit nor by a norm.

    Raises:
        InputError: If the limits of a device leave no dial within its norm.
        SolverError: If the iteration stalls.
    """
    lower, upper = limits.lower[..., None, :], limits.upper[..., None, :]
    if not limits.has_radii or not loads.size:
        return minimise_in_box(hessians, loads, lower, upper, guess)
    radii, size = limits.radii[..., None, :], limits.components
    shape, count = loads.shape, loads.shape[-1]
    radii = np.broadcast_to(radii, (*shape[:-1], count // size)).reshape(-1, count // size)
    low, high = (np.broadcast_to(limit, shape).reshape(-1, count) for limit in (lower, upper))
    origin = np.clip(0.0, low, high)
    least = _norms(origin, size)
    if np.any(least > radii):
        raise InputError("The limits of a dial leave no value whose norm is within its amplitude.")
    # Where a ball only touches its box, no multiplier exists, and one point is left.
    single = np.repeat(least >= radii * (1 - 4 * _ROUND_OFF), size, axis=1)
    # A limit that the ball implies would only make work.
    reach = np.repeat(radii, size, axis=1)
    low = np.where(single, origin, np.where(low <= -reach, -np.inf, low))
    high = np.where(single, origin, np.where(high >= reach, np.inf, high))
    radii = np.where(single[:, ::size], np.inf, radii)

    best, free = minimise_in_box(hessians, loads, low.reshape(shape), high.reshape(shape), guess)
    best, free, b = best.reshape(-1, count), free.reshape(-1, count), loads.reshape(-1, count)
    matrices = np.broadcast_to(hessians, (*shape[:-2], count, count)).reshape(-1, count, count)
    outside = np.flatnonzero(np.any(_norms(best, size) > radii, axis=1))
    step = max(1, _CHUNK // count**2)
    for start in range(0, len(outside), step):
        n = outside[start : start + step]
        problems = _Problems(
            matrices[n // (len(b) // len(matrices))], b[n], low[n], high[n], radii[n]
        )
        best[n], free[n] = _maximise_dual(problems)
    return _pulled_in(best, origin, radii).reshape(shape), free.reshape(shape)


def _sums(values: Array, size: int) -> Array:
    return np.einsum("nks->nk", values.reshape(len(values), values.shape[1] // size, size))


def _norms(values: Array, size: int) -> Array:
    return np.sqrt(_sums(values**2, size))


@dataclass(frozen=True)
class _Problems:
    """Problems that each have their own matrix, along the first axis of every array."""

    matrices: Array
    loads: Array
    low: Array
    high: Array
    radii: Array

    def __getitem__(self, chosen: Indices | Mask) -> "_Problems":
        return _Problems(*(values[chosen] for values in vars(self).values()))

    @property
    def size(self) -> int:
        return self.loads.shape[1] // self.radii.shape[1]

    def shifted(self, multipliers: Array) -> Array:
        """G with the multipliers on its diagonal."""
        matrices = self.matrices.copy()
        np.einsum("nii->ni", matrices)[:] += np.repeat(multipliers, self.size, axis=1)
        return matrices

    def relaxed(self, multipliers: Array) -> tuple[Array, Mask, Array]:
        """The minimisers in the box, their free entries, and the gradient in the other entries."""
        matrices = self.shifted(multipliers)
        limits = (self.low[:, None], self.high[:, None])
        best, free = minimise_in_box(matrices, self.loads[:, None], *limits)
        best, free = best[:, 0], free[:, 0]
        pull = np.einsum("nij,nj->ni", matrices, best) - self.loads
        # The box solver takes a very weak pull for none. With an ill-conditioned G that moves the
        # norms too much, so a second solve corrects the first among the entries not firmly held.
        scale = np.sqrt(np.einsum("nii->ni", matrices))
        weak = _WEAK * scale * np.max(abs(best) * scale + abs(self.loads) / scale, 1, keepdims=True)
        loose = (free | (abs(pull) < weak)) & (self.low < self.high)
        if len(n := np.flatnonzero(np.any(loose & ~free, axis=1))):
            low, high = (np.where(loose[n], a[n] - best[n], 0) for a in (self.low, self.high))
            rest = (a[:, None] for a in (-pull[n] * loose[n], low, high))
            change, inside = minimise_in_box(matrices[n], *rest)
            change, inside = change[:, 0], inside[:, 0]
            moved = np.where(change == high, self.high[n], best[n] + change)
            moved = np.where(change == low, self.low[n], moved).clip(self.low[n], self.high[n])
            best[n], free[n] = np.where(loose[n], moved, best[n]), inside & loose[n]
            pull[n] += np.einsum("nij,nj->ni", matrices[n], change)
        return best, free, pull * ~free


def _maximise_dual(problems: _Problems) -> tuple[Array, Mask]:
    size, numbers = problems.size, np.arange(len(problems.loads))
    solutions, unheld = np.empty(problems.loads.shape), np.empty(problems.loads.shape, dtype=bool)
    # These would be the multipliers if G were a multiple of the identity in each block.
    diagonal = _sums(np.einsum("nii->ni", problems.matrices), size) / size
    multipliers = np.maximum(_norms(problems.loads, size) / problems.radii - diagonal, 0)
    state = problems.relaxed(multipliers)
    for _ in range(_MOST_STEPS):
        step, corrected, done = _newton(problems, multipliers, *state)
        solutions[numbers[done]] = corrected[done]
        unheld[numbers[done]] = (state[1] & np.repeat(multipliers + step <= 0, size, axis=1))[done]
        if done.all():
            return solutions, unheld
        problems, numbers = problems[~done], numbers[~done]
        state = (state[0][~done], state[1][~done], state[2][~done])
        multipliers = _search_line(problems, multipliers[~done], step[~done], state)
    raise SolverError(f"The dials within their amplitudes were not found in {_MOST_STEPS} steps.")


def _newton(
    problems: _Problems, multipliers: Array, best: Array, free: Mask, pull: Array
) -> tuple[Array, Array, Mask]:
    """A step of the multipliers, the minimisers that it predicts, and whether those are final."""
    size, bounded = problems.size, np.isfinite(problems.radii)
    count, blocks = multipliers.shape
    matrices, norms = problems.shifted(multipliers), _norms(best, size)
    radii = np.where(bounded, problems.radii, 1.0)
    slopes = bounded * (norms**2 - radii**2) / 2
    # Each block's column holds its free entries. The minimiser moves by −`moves` per multiplier.
    columns = (best * free)[:, :, None] * np.repeat(np.eye(blocks), size, axis=0) * bounded[:, None]
    diagonal = np.einsum("nii->ni", matrices)
    scale = np.sqrt(diagonal)[..., None]
    unit = restricted(matrices / (scale * scale.swapaxes(1, 2)), free)
    moves = np.linalg.solve(unit, columns / scale) / scale
    curvature = columns.swapaxes(1, 2) @ moves
    curvature = (curvature + curvature.swapaxes(1, 2)) / 2

    sizes = np.einsum("nij,nj->ni", abs(matrices), abs(best)) + abs(problems.loads)
    slack = _TOLERANCE * radii**2 + _ROUND_OFF * np.einsum("nik,ni->nk", abs(moves), sizes)
    done = np.all(np.where(multipliers > 0, abs(slopes), slopes) <= slack, axis=1)

    # Held entries give no curvature until they come free, so a step must not go far beyond that.
    signs = np.repeat(np.sign(slopes), size, axis=1)
    movable = ~free & (problems.low < problems.high) & (signs * pull * best <= 0) & (best != 0)
    releases = np.divide(abs(pull), abs(best), out=np.full(best.shape, np.inf), where=movable)
    releases += diagonal * np.repeat(abs(slopes) / radii**2 + _TOLERANCE, size, axis=1)
    limit = releases.reshape(count, blocks, size).min(axis=2)
    own = np.einsum("nkk->nk", curvature)
    # A multiplier that falls ends at zero, so a step far beyond is of no use either.
    limit = np.where((slopes < 0) & (multipliers > 0), np.minimum(limit, 100 * multipliers), limit)
    own += abs(slopes) / limit
    # A block that is zero has no curvature at all.
    own += 1e-14 * (own + radii**2 / _sums(diagonal, size))

    working = (multipliers > 0) | ((slopes > -slack) & bounded)

    def solve(rhs: Array) -> Array:
        low, high = -multipliers[:, None], np.where(working, np.inf, 0.0)[:, None]
        return minimise_in_box(curvature, (rhs * working)[:, None], low, high)[0][:, 0]

    # The reciprocal of a norm is nearly linear in the multiplier (Moré and Sorensen, SIAM J. Sci.
    # Stat. Comput. 4, 1983), so Newton's step for it goes much further from afar.
    bold = solve(slopes * np.maximum(2 * norms**2 / (radii * (norms + radii)), 1))
    plain = solve(slopes)
    # Unlike the plain step, that one need not point uphill.
    step = np.where(np.sum((bold - 0.1 * plain) * slopes, axis=1, keepdims=True) > 0, bold, plain)
    change = np.einsum("nik,nk->ni", moves, step)
    return step, np.clip(best - change, problems.low, problems.high), done


def _search_line(
    problems: _Problems, multipliers: Array, step: Array, state: tuple[Array, Mask, Array]
) -> Array:
    """Shorten each step until the dual rises. Returns the multipliers, and updates `state`."""
    n = np.arange(len(step))
    size = problems.size
    squares = np.nan_to_num(problems.radii**2, posinf=0)
    for _ in range(_MOST_HALVINGS):
        trial = np.maximum(multipliers[n] + step[n], 0)
        found, before, pull = problems[n].relaxed(trial), state[0][n], state[2][n]
        # This form of the difference of the two values is exact, and does not cancel.
        rise = np.sum(step[n] * (_sums(before * found[0], size) - squares[n]), axis=1)
        rise += np.sum((pull + found[2]) * (found[0] - before), axis=1)
        promised = np.sum(step[n] * (_sums(before**2, size) - squares[n]), axis=1)
        good = rise >= 1e-4 * promised
        for old, new in zip((multipliers, *state), (trial, *found), strict=True):
            old[n[good]] = new[good]
        n, step = n[~good], step / 2
        if not len(n):
            return multipliers
    raise SolverError("The dials within their amplitudes were not found: no step makes progress.")


def _pulled_in(best: Array, origin: Array, radii: Array) -> Array:
    """Take round-off out of the norms, by moving towards the point of the box that is nearest 0."""
    size = best.shape[1] // radii.shape[1]
    if not np.all(_norms(best, size) <= radii * (1 + _MOST_EXCESS)):
        raise SolverError("The dials within their amplitudes are lost in round-off.")
    # The margin leaves a norm within its radius in whatever order its squares are added.
    radii, share = radii * (1 - _ROUND_OFF), _ROUND_OFF
    while (outside := _norms(best, size) > radii).any():
        best = best - share * np.repeat(outside, size, axis=1) * (best - origin)
        share = min(2 * share, 0.5)
    return best
''',
"emphasis": r'''"""What a user demands of a controller, and the changes of its design that bring that about."""

from dataclasses import dataclass, replace

import numpy as np

from .ndarrays import Array, padded
from .sampled_plant import SampledPlant


@dataclass(frozen=True)
class Demands:
    """What a controller must meet beside the limits. Each is `None` if it is not demanded.

    Attributes:
        integral: The periods in which an offset is to fade.
        margin: The least disk margin.
        max_steps: The most that each dial may change in a period.
        follows: True if the controller is to follow a schedule.
    """

    integral: float | None = None
    margin: float | None = None
    max_steps: Array | None = None
    follows: bool | None = None

    @property
    def need_steps(self) -> bool:
        """Whether the controller must know how the plant follows large steps of the dials."""
        return bool(self.follows) or self.integral is not None or self.max_steps is not None

    def steer(self, plant: SampledPlant) -> bool:
        """Whether the controller must know more of a plant than what the random loads do."""
        return self.need_steps or plant.mean.input_loads is not None

    def __bool__(self) -> bool:
        return any(demand is not None for demand in vars(self).values())


@dataclass(frozen=True)
class Emphasis:
    """How the plant for which a controller is the best differs from the true one.

    Attributes:
        price: A factor on the price of effort. It makes the controller gentler.
        haste: The price of an offset of the readings, over that of the dials that would remove it.
            It lets the controller keep up with its sums.
        smoothing: The price of the square of each dial's change in a period.
        dial_noise: The variance of a made-up error of each dial. The filter then trusts the dials
            less and the readings more, which restores the regulator's margins (Doyle and Stein's
            recovery of the loop transfer).
    """

    price: float = 1.0
    haste: float = 0.0
    smoothing: Array | None = None
    dial_noise: Array | None = None

    def on(self, plant: SampledPlant, correction: Array) -> SampledPlant:
        """The changed plant. The `correction` takes offsets of the readings to dials."""
        plant = replace(plant, prices=self.price * plant.prices)
        if self.haste:
            offsets = padded(correction @ plant.outputs, len(correction), len(plant.tracking))
            extra = offsets.T * (self.haste * plant.prices) @ offsets
            plant = replace(plant, tracking=plant.tracking + extra)
        if self.dial_noise is not None:
            extra = plant.applied * self.dial_noise @ plant.applied.T
            plant = replace(plant, disturbance=plant.disturbance + extra)
        if self.smoothing is not None:
            # The further states are the last dials.
            identity, order = np.eye(len(plant.prices)), plant.order
            changes = np.hstack([np.zeros((len(identity), order)), -identity, identity])
            longer = plant.extended(len(identity))
            plant = replace(
                longer,
                inputs=np.vstack([plant.inputs, identity]),
                tracking=longer.tracking + changes.T * self.smoothing @ changes,
            )
        return plant
''',
"compensator": r'''"""A linear controller with limits, as matrices, and the optimal one for a single plant."""

from dataclasses import dataclass, replace

import numpy as np

from .bounded_qp import nearest
from .limits import Limits
from .ndarrays import Array, Mask, solve_in_any_units
from .riccati import regulator
from .sampled_plant import SampledPlant

# A wish is on its way back if it covers this share of that way in a period.
RETURNING = 1e-6
# A dial within this share of a limit is at it, since a bound on its norm leaves round-off.
AT_LIMIT = 1e-6


@dataclass(frozen=True)
class Compensator:
    """A controller, in deviations `r` and `a` from its mean readings and dials.

    It wishes for the dials `C z + D r`, and sets the nearest `a` within the limits. Then
    `z ← A z + B r + windup (a − wish)`, so the state knows what was really set.

    Attributes:
        A: Of shape (order, order).
        B: Of shape (order, readings).
        C: Of shape (dials, order).
        D: Of shape (dials, readings).
        windup: Of shape (order, dials). `A − windup C` is stable.
        applied: What a dial that acted otherwise than it was set adds to the state.
        prediction: Takes the state to the readings that it expects.
        spread: For each reading, a bound on its innovation's standard deviation, also at the start.
        metric: The norm in which the dials are nearest to the wish.
        limits: The limits of the dials, as absolute values.
        mean_dials: The dials at rest.
        mean_readings: The readings at rest.
        jumps: How far each known input moves the state at rest, as columns, or `None`.
        max_steps: The most that each dial may change in a period, or `None` for no such limit.
        braking: How early dials that cannot keep up turn back. See `braked`.
        sum_metric: With integral action, the norm in which the sums stop at a limit. The sums are
            the last states, one for each dial. `A − windup C` is then stable among the others.
        depth: With integral action, the square of a distance in `metric` that the loads alone
            seldom take the wish.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    windup: Array
    applied: Array
    prediction: Array
    spread: Array
    metric: Array
    limits: Limits
    mean_dials: Array
    mean_readings: Array
    jumps: Array | None = None
    max_steps: Array | None = None
    braking: float = 0.0
    sum_metric: Array | None = None
    depth: float = 0.0

    @property
    def is_limited(self) -> bool:
        """Whether a dial that moves has a limit."""
        moves = self.C.any(axis=1) | self.D.any(axis=1)
        slow = False if self.max_steps is None else np.isfinite(self.max_steps)
        return bool((self.limits.bounded | slow)[moves].any())

    @property
    def sums(self) -> int:
        """The number of states that sum the offsets."""
        return 0 if self.sum_metric is None else len(self.sum_metric)

    @property
    def estimator(self) -> "Compensator":
        """The controller without its sums."""
        if not self.sums:
            return self
        kept = np.eye(len(self.A), len(self.A) - self.sums)
        return self.truncated(kept, kept)

    def settled(self, dials: Array, readings: Array) -> Array:
        """The state after these deviations have lasted for long, with the sums at zero.

        The arguments may have columns.
        """
        law = self.estimator
        observer = np.eye(len(law.A)) - law.A + law.windup @ law.C
        state = solve_in_any_units(
            observer, law.B @ readings + law.windup @ (dials - law.D @ readings)
        )
        return np.eye(len(self.A), len(state)) @ state

    def speeds(self, wishes: Array, states: Array, signals: Array, last: Array) -> Array:
        """How far rows of wishes will move in a period, if the dials and the sums stay as they are.

        Args:
            wishes: The dials that the linear controller asks for.
            states: Its states.
            signals: The readings less those at rest.
            last: The dials of the last period.
        """
        change = states @ self.A.T + signals @ self.B.T + (last - wishes) @ self.windup.T - states
        change[..., len(self.A) - self.sums :] = 0
        return change @ self.C.T + change @ self.prediction.T @ self.D.T

    def braked(self, wishes: Array, speeds: Array) -> Array:
        """Move wishes on by the way that they will go while the dials turn back.

        Dials under a rate limit need time for that, and would overshoot. The way grows with the
        square of a wish's speed, like a stopping distance. It is zero while the dials can keep up.
        """
        if self.max_steps is None or not self.braking:
            return wishes
        return wishes + self.braking * speeds * np.maximum(abs(speeds) / self.max_steps - 1, 0)

    def is_catching_up(self, wishes: Array, speeds: Array, dials: Array, limits: Limits) -> Mask:
        """For each row, whether the wish is far beyond the dials, but on its way back.

        The offset is then on its way out too, as in a cold start, and the sums pause. They do not
        while enough dials are free to set all readings.
        """
        slack = AT_LIMIT * abs(dials)
        free = ~((dials - slack <= limits.lower) | (dials + slack >= limits.upper))
        free &= ~limits.reached(dials)
        if self.max_steps is not None:
            free &= abs(speeds) <= self.max_steps
        weighted = (dials - wishes) @ self.metric
        depths = np.sum(weighted * (dials - wishes), axis=-1)
        returns = np.sum(weighted * speeds, axis=-1) > RETURNING * depths
        return (np.sum(free, axis=-1) < min(self.D.shape)) & (depths > self.depth) & returns

    def summed(self, dials: Array, increments: Array, limits: Limits) -> Array:
        """As much of some rows of increments of the sums as the limits leave room for.

        A sum is a shift of its dial. What one dial cannot take goes to the others, so the sums rest
        only where the offset is the least that the limits allow.
        """
        assert self.sum_metric is not None
        if not limits.has_radii:
            # The metric is ill-conditioned, so its round-off must not be a share of the dials.
            return nearest(self.sum_metric, increments, limits.room(dials))
        moved = dials + increments
        return increments + (nearest(self.sum_metric, moved, limits) - moved)

    def truncated(self, left: Array, right: Array) -> "Compensator":
        """The controller in the coordinates `ζ = leftᵀ z`, with `z ≈ right ζ`, and no sums."""
        return replace(
            self,
            A=left.T @ self.A @ right,
            B=left.T @ self.B,
            C=self.C @ right,
            windup=left.T @ self.windup,
            applied=left.T @ self.applied,
            prediction=self.prediction @ right,
            jumps=None if self.jumps is None else left.T @ self.jumps,
            sum_metric=None,
        )

    def at_rest(self) -> "Compensator":
        """The controller without a state, which keeps the dials at their mean."""
        none = np.zeros((len(self.A), 0))
        return replace(self.truncated(none, none), D=0 * self.D)


@dataclass(frozen=True)
class Setting:
    """Where a controller rests, and what it may use.

    Attributes:
        limits: The limits of the dials.
        mean_dials: The dials at rest.
        mean_readings: The readings at rest.
        moving: The dials that respond to the readings. The others stay at rest.
        working: The readings that count.
    """

    limits: Limits
    mean_dials: Array
    mean_readings: Array
    moving: Mask
    working: Mask


def optimal_compensator(plant: SampledPlant, setting: Setting) -> Compensator | None:
    """The Kalman filter with the regulator, or `None` if no controller is stable."""
    order, moving, weights = plant.order, setting.moving, plant.weights
    own = np.where(np.outer(moving, moving), weights[order:, order:], np.diag(plant.prices))
    cross, outputs = weights[:order, order:] * moving, plant.outputs * setting.working[:, None]
    law = regulator(plant.transition, plant.inputs * moving, weights[:order, :order], cross, own)
    noise = np.diag(plant.noise**2)
    dual = regulator(plant.transition.T, outputs.T, plant.disturbance, 0 * outputs.T, noise)
    if law is None or dual is None:
        return None
    spread = np.sqrt(np.diag(dual.curvature))
    correlation = dual.curvature / np.outer(spread, spread)
    update = np.linalg.solve(correlation, outputs @ dual.value / spread[:, None]).T / spread
    kept, closed = np.eye(order) - update @ outputs, plant.transition - plant.inputs @ law.gain
    return Compensator(
        A=closed @ kept,
        B=closed @ update,
        C=-law.gain @ kept,
        D=-law.gain @ update,
        windup=plant.inputs,
        applied=plant.applied,
        prediction=plant.outputs,
        spread=spread,
        metric=law.curvature,
        limits=setting.limits.holding(~moving, setting.mean_dials),
        mean_dials=setting.mean_dials,
        mean_readings=setting.mean_readings,
        jumps=plant.jumps,
    )


def constant_compensator(setting: Setting) -> Compensator:
    """The controller that ignores its readings, and keeps the dials at rest."""
    dials, readings = len(setting.mean_dials), len(setting.mean_readings)
    return Compensator(
        A=np.zeros((0, 0)),
        B=np.zeros((0, readings)),
        C=np.zeros((dials, 0)),
        D=np.zeros((dials, readings)),
        windup=np.zeros((0, dials)),
        applied=np.zeros((0, dials)),
        prediction=np.zeros((readings, 0)),
        spread=np.zeros(readings),
        metric=np.eye(dials),
        limits=setting.limits,
        mean_dials=setting.mean_dials,
        mean_readings=setting.mean_readings,
    )
''',
"tabled_qp": r'''"""The bounded QP in one metric and one small box, for many wishes in each of many periods.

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
''',
"braking": r'''"""How early a controller must turn its dials back, if their rate is limited."""

from dataclasses import replace

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator
from .ndarrays import Array
from .sampled_plant import SampledPlant

# The values of `Compensator.braking` that are tried.
_BRAKINGS = (0.0, *(0.25 * 2.0 ** np.arange(13)))
# The loop is started from dials that are so many of their largest steps away from rest.
_DISTANCES = (8.0, 32.0, 128.0)
# A run takes so many periods.
_PERIODS = 800
# More braking must gain this share.
_WORTHWHILE = 1e-3


def brakings(plant: SampledPlant, law: Compensator) -> list[float]:
    """The braking under which the loop comes to rest best from afar, and then the lesser ones."""
    assert law.max_steps is not None
    steps = np.where(np.isfinite(law.max_steps), law.max_steps, 0.0)
    # The farthest that a plant starts is with its devices off, or as far on the other side.
    away = -np.copysign(steps, law.mean_dials)
    starts = nearest(law.metric, law.mean_dials + np.outer(_DISTANCES, away), law.limits)
    with np.errstate(over="ignore", invalid="ignore"):
        costs = _transient_costs(plant, law.estimator, starts)
    usable = (costs.min(axis=0) > 0) & (costs.min(axis=0) < np.inf)
    scores = np.sum(costs[:, usable] / costs.min(axis=0)[usable], axis=1)
    best = int(np.argmax(scores <= (1 + _WORTHWHILE) * scores.min()))
    return [float(braking) for braking in _BRAKINGS[best::-1]]


def _transient_costs(plant: SampledPlant, law: Compensator, starts: Array) -> Array:
    """The cost of coming to rest without loads, for each braking and each row of settled dials."""
    assert law.max_steps is not None
    last = np.tile(starts, (len(_BRAKINGS), 1))
    brakings = np.repeat(_BRAKINGS, len(starts))[:, None]
    unit, weights = replace(law, braking=1.0), plant.weights
    x = (last - law.mean_dials) @ plant.settled.T
    z = law.settled((last - law.mean_dials).T, plant.outputs @ x.T).T
    costs, ceiling = np.zeros(len(last)), 1e12 * np.sum(x**2, axis=1)
    for _ in range(_PERIODS):
        signals = x @ plant.outputs.T
        wishes = law.mean_dials + z @ law.C.T + signals @ law.D.T
        goals = wishes + brakings * unit.braked(0 * wishes, law.speeds(wishes, z, signals, last))
        last = nearest(law.metric, goals, law.limits.near(last, law.max_steps))
        both = np.hstack([x, last - law.mean_dials])
        costs += np.sum(both @ weights * both, axis=1)
        x = x @ plant.transition.T + (last - law.mean_dials) @ plant.inputs.T
        z = z @ law.A.T + signals @ law.B.T + (last - wishes) @ law.windup.T
        lost = np.sum(x**2, axis=1) > ceiling
        costs[lost], x[lost], z[lost] = np.inf, 0, 0
    return costs.reshape(len(_BRAKINGS), -1)
''',
"linear_loop": r'''"""A plant under a controller whose dials meet no limit: its stationary moments and its cost."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .compensator import Compensator
from .ndarrays import Array, block_diagonal, padded, solve_in_any_units
from .riccati import covariance_root, stein
from .sampled_plant import DialPlant, SampledPlant


def loop_transition(plant: SampledPlant | DialPlant, law: Compensator) -> Array:
    """The matrix that moves `[x, z]` on by a period."""
    own = plant.transition + plant.inputs @ law.D @ plant.outputs
    return np.block([[own, plant.inputs @ law.C], [law.B @ plant.outputs, law.A]])


def _balance(law: Compensator, gain: Array) -> Array:
    gains = np.block([[law.D, law.C], [law.B, law.A]])
    return np.eye(len(gains)) - gains @ block_diagonal(gain, np.eye(len(law.A)))


def equilibrium(law: Compensator, gain: Array, offset: Array) -> tuple[Array, Array]:
    """The dials `a` and the state at which a loop rests, if its readings are `offset + gain a`."""
    both = solve_in_any_units(_balance(law, gain), np.vstack([law.D, law.B]) @ offset)
    return both[: len(law.D)], both[len(law.D) :]


class LinearLoop:
    """The joint state `s = [x, z]` moves by `s ← transition s + from_noise n + [w, 0]`.

    Attributes:
        transition: Of shape (states, states).
        from_noise: The effect of the readings' errors `n`.
        to_dials: The dials deviate from their mean by `to_dials s + D n`.
        covariance: The stationary covariance of `s`, or `None` if the loop is not stable.
    """

    def __init__(self, plant: SampledPlant, law: Compensator) -> None:
        self.plant, self.law = plant, law
        self.to_dials = np.hstack([law.D @ plant.outputs, law.C])
        self.transition = loop_transition(plant, law)
        self.from_noise = np.vstack([plant.inputs @ law.D, law.B])
        noise = self.from_noise * plant.noise
        self.source = block_diagonal(plant.disturbance, 0 * law.A) + noise @ noise.T
        self.covariance = stein(self.transition, self.source)

    @cached_property
    def to_cost(self) -> Array:
        """Takes `s` to `[x, a]`, apart from the readings' errors."""
        return np.vstack([np.eye(self.plant.order, len(self.transition)), self.to_dials])

    @cached_property
    def joint_covariance(self) -> Array:
        """The covariance of `[x, a]`, in a stable loop."""
        assert self.covariance is not None
        noise, order = self.law.D * self.plant.noise, self.plant.order
        joint = self.to_cost @ self.covariance @ self.to_cost.T
        joint[order:, order:] += noise @ noise.T
        return joint

    @cached_property
    def value(self) -> Array:
        """X, for which a deviation `s` adds `½ sᵀ X s` to the sum of costs, in a stable loop."""
        value = stein(self.transition.T, self.to_cost.T @ self.plant.weights @ self.to_cost)
        return np.zeros_like(self.transition) if value is None else value

    @cached_property
    def balance(self) -> Array:
        """The matrix of the linear system for the mean of `[a, z]`."""
        return _balance(self.law, self.plant.mean.gain)

    @cached_property
    def means(self) -> tuple[Array, Array, Array]:
        """The mean dials, the mean of `z`, and that of the readings less those at rest."""
        law, mean = self.law, self.plant.mean
        offset = mean.readings + mean.gain @ law.mean_dials - law.mean_readings
        shift, state = equilibrium(law, mean.gain, offset)
        return law.mean_dials + shift, state, offset + mean.gain @ shift

    @property
    def dial_variance(self) -> Array:
        """The variance of each dial, in a stable loop."""
        return np.maximum(np.diag(self.joint_covariance)[self.plant.order :], 0)

    @property
    def step_variance(self) -> Array:
        """The variance of each dial's change in a period, in a stable loop."""
        plant, direct = self.plant, self.law.D * self.plant.noise
        change = self.to_dials @ (self.transition - np.eye(len(self.transition)))
        errors = self.to_dials @ self.from_noise * plant.noise - direct
        loads = self.to_dials[:, : plant.order]
        own = np.sum(change @ self.covariance * change, axis=1)
        own += np.sum(loads @ plant.disturbance * loads, axis=1)
        return np.maximum(own, 0) + np.sum(errors**2 + direct**2, axis=1)

    @cached_property
    def cost(self) -> float:
        """The objective, averaged over all time. It is infinite if the loop is not stable."""
        if self.covariance is None:
            return np.inf
        plant, dials = self.plant, self.means[0]
        varying = np.vdot(plant.weights, self.joint_covariance) / 2 + plant.within
        return float(plant.mean.cost(dials) + plant.prices @ dials**2 / 2 + varying)


def weighted_cost(plants: Sequence[SampledPlant], law: Compensator | None) -> float:
    """The objective over all scenarios, without limits."""
    total = np.inf if law is None else 0.0
    for plant in plants:
        if law is not None and total < np.inf:
            cost = LinearLoop(plant, law).cost
            total += plant.probability * cost if cost < np.inf else cost
    return total


def translated(
    plants: Sequence[SampledPlant], law: Compensator, other: Compensator, state: Array
) -> Array:
    """The likeliest state of an `other` controller that watches the loop of `law` in this state."""
    if other is law:
        return state
    # One controller with both states, of which only the first sets the dials.
    watching = other.A - other.windup @ other.C
    both = replace(
        law,
        A=np.block(
            [[law.A, np.zeros((len(law.A), len(watching)))], [other.windup @ law.C, watching]]
        ),
        B=np.vstack([law.B, other.B + other.windup @ (law.D - other.D)]),
        C=padded(law.C, len(law.C), len(law.A) + len(watching)),
    )
    # The two rest at different dials and readings, which the other one sees as a constant signal.
    offset = (other.B - other.windup @ other.D) @ (law.mean_readings - other.mean_readings)
    offset += other.windup @ (law.mean_dials - other.mean_dials)
    rest = np.linalg.lstsq(np.eye(len(watching)) - watching, offset, rcond=None)[0]
    squares = np.zeros_like(both.A)
    for plant in plants:
        if (loop := LinearLoop(plant, both)).covariance is not None:
            own, mean = loop.covariance[plant.order :, plant.order :], loop.means[1]
            squares += plant.probability * (own + np.outer(mean, mean))
    first, second = np.vsplit(covariance_root(squares), [len(law.A)])
    scale = np.linalg.norm(first, axis=1) + ~first.any(axis=1)
    return rest + second @ np.linalg.lstsq(first / scale[:, None], state / scale, rcond=1e-6)[0]
''',
"schedule": r'''"""A schedule of dials and readings, and where it puts a controller's rest in each period.

The schedule is a true trajectory of a linear plant. So what deviates from it moves as what deviates
from rest does, and the same compensator regulates both.
"""

from dataclasses import dataclass

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator
from .exceptions import InputError
from .limits import Limits
from .ndarrays import Array, Mask


@dataclass(frozen=True)
class Schedule:
    """A trajectory of the plant within its limits and rate limits, in absolute values.

    The devices are off before period 0, and in the periods of the delay.

    Attributes:
        dials: Of shape (periods, dials). Those that act in each period.
        readings: Of shape (periods + 1, readings). Those at the start of each period.
    """

    dials: Array
    readings: Array

    def check(self, dials: int, readings: int, delay: int) -> None:
        """Raise an `InputError` unless a controller of these sizes can follow it."""
        periods = len(self.dials)
        shapes = (self.dials.shape, self.readings.shape)
        if shapes != ((periods, dials), (periods + 1, readings)):
            raise InputError(
                f"A schedule needs {dials} dials for each period, and {readings} readings for each "
                f"and for the end, but these have the shapes {shapes[0]} and {shapes[1]}."
            )
        if not (np.isfinite(self.dials).all() and np.isfinite(self.readings).all()):
            raise InputError("A schedule must be finite.")
        if periods <= delay:
            raise InputError(
                f"A schedule must be longer than the delay of {delay} periods, but has {periods}."
            )


class Reference:
    """What a controller regulates about in each call of `step`: its schedule, and then its rest.

    Calls count from 0. What the inputs or a failure add to the rest, they add to the schedule too.
    The design's rest is subtracted first, so that no round-off remains on the schedule itself.

    Args:
        schedule: The schedule, or `None` for a controller that rests from the start.
        whole: The controller of the whole hardware, at the inputs of the design.
        limits: The stated limits of the dials.
        delay: The periods between a call and the action of its dials.

    Attributes:
        calls: The number of calls whose dials are in the schedule.
    """

    def __init__(
        self, schedule: Schedule | None, whole: Compensator, limits: Limits, delay: int
    ) -> None:
        self._whole = whole
        self._limits = limits
        self._dials = np.empty(0) if schedule is None else schedule.dials[delay:]
        self._readings = np.empty(0) if schedule is None else schedule.readings
        self.calls = len(self._dials)

    def dials(self, call: int, law: Compensator) -> Array:
        """The dials to which a law adds its feedback in this call."""
        if call >= self.calls:
            return law.mean_dials
        return law.mean_dials - self._whole.mean_dials + self._dials[call]

    def readings(self, call: int, law: Compensator) -> Array:
        """The readings from which a law measures the deviation in this call."""
        return self.planned_readings(call, law) if call < self.calls else law.mean_readings

    def planned_readings(self, call: int, law: Compensator) -> Array:
        """Like `readings`, but up to the schedule's last, which come after its last call."""
        if call >= len(self._readings):
            return law.mean_readings
        return law.mean_readings - self._whole.mean_readings + self._readings[call]

    def dials_before(self, law: Compensator) -> Array:
        """The dials with which a plant that is on course has come to the first call."""
        if not self.calls:
            return law.mean_dials
        return law.mean_dials - self._whole.mean_dials + self._limits.off()

    def readings_about_rest(self, call: int, readings: Array) -> Array:
        """The readings that are as far from rest as these are from the schedule."""
        if call >= self.calls:
            return readings
        return readings - self._readings[call] + self._whole.mean_readings

    def dials_about_rest(self, call: int, dials: Array) -> Array:
        """The dials that are as far from rest as these are from the schedule."""
        if call >= self.calls:
            return dials
        return dials - self._dials[call] + self._whole.mean_dials

    def carried(self, call: int, last: Array) -> Array:
        """The dials that deviate in this call as the `last` ones did in the call before."""
        if call >= self.calls:
            return last
        before = self._dials[call - 1] if call else self._limits.off()
        return last - before + self._dials[call]

    def relief(self, call: int, law: Compensator, dead: Mask) -> Array:
        """What to add to `dials`, so that the others make up for the schedule of the dead ones.

        It takes the metric of the whole hardware, since a failure's own ignores the dead dials.
        """
        dials = self.dials(call, law)
        left = self._limits.holding(dead, 0.0)
        return nearest(self._whole.metric, dials[None], left)[0] - dials
''',
"held_loop": r'''"""A loop whose dials change only once in several periods, which is quicker to run.

Under limits, the state forgets its start as slowly as the plant does without control. With a short
period that takes more periods than can be run. But then the dials hardly change from one to the
next, and holding them for many makes next to no difference. The filter still sees every reading.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .linear_loop import LinearLoop
from .ndarrays import Array, block_diagonal, padded
from .riccati import covariance_root, settling_periods, stein


@dataclass(frozen=True)
class HeldLoop:
    """Over `stride` periods, `s ← transition s + inputs a + from_noise n + w` for `s = [x, z]`.

    The dials `a` follow from `s` and from the errors `n` of the first readings, as in `loop`.

    Attributes:
        loop: The stable loop whose dials change in every period.
        stride: The number of periods.
        transition: That of the plant and its filter, with the dials at rest.
        inputs: The effect of the dials that are held.
        from_noise: The effect of `n` on the filter.
        source: The covariance of `w`, which holds the loads and all later errors.
        weights: The cost is `½ [s, a]ᵀ weights [s, a] + within` in the mean over these periods.
        within: The cost of what `w` does anew.
    """

    loop: LinearLoop
    stride: int
    transition: Array
    inputs: Array
    from_noise: Array
    source: Array
    weights: Array
    within: float

    @classmethod
    def of(cls, loop: LinearLoop) -> "HeldLoop":
        """The loop itself, with a stride of one."""
        plant, law = loop.plant, loop.law
        inputs, size = np.vstack([plant.inputs, law.windup]), len(loop.transition)
        to_cost = block_diagonal(np.eye(plant.order, size), np.eye(len(law.D)))
        transition = block_diagonal(plant.transition, law.A - law.windup @ law.C)
        from_noise = np.vstack([0 * plant.outputs.T, law.B - law.windup @ law.D])
        transition[:, : plant.order] += from_noise @ plant.outputs
        source, weights = padded(plant.disturbance, size, size), to_cost.T @ plant.weights @ to_cost
        return cls(loop, 1, transition, inputs, from_noise, source, weights, plant.within)

    def doubled(self) -> "HeldLoop":
        """The same with twice the stride."""
        f, size = self.transition, len(self.transition)
        onwards = np.eye(len(self.weights))
        onwards[:size] = np.hstack([f, self.inputs])
        errors = self.from_noise * self.loop.plant.noise
        return replace(
            self,
            stride=2 * self.stride,
            transition=f @ f,
            inputs=f @ self.inputs + self.inputs,
            from_noise=f @ self.from_noise,
            source=f @ self.source @ f.T + self.source + errors @ errors.T,
            weights=(self.weights + onwards.T @ self.weights @ onwards) / 2,
            within=self.within + float(np.vdot(self.weights[:size, :size], self.source)) / 4,
        )

    @cached_property
    def closed(self) -> Array:
        """The transition if the dials meet no limit."""
        return self.transition + self.inputs @ self.loop.to_dials

    @cached_property
    def closed_noise(self) -> Array:
        """The effect of `n` if the dials meet no limit."""
        return self.from_noise + self.inputs @ self.loop.law.D

    @cached_property
    def covariance(self) -> Array | None:
        """The stationary covariance of `s` without limits, or `None` if that is not stable."""
        if self.stride == 1:
            return self.loop.covariance
        errors = self.closed_noise * self.loop.plant.noise
        return stein(self.closed, self.source + errors @ errors.T)

    @cached_property
    def cost(self) -> float:
        """The cost of the fluctuations without limits."""
        if self.covariance is None:
            return np.inf
        size, noise = len(self.transition), self.loop.law.D * self.loop.plant.noise
        both = np.vstack([np.eye(size), self.loop.to_dials])
        joint = both @ self.covariance @ both.T
        joint[size:, size:] += noise @ noise.T
        return float(np.vdot(self.weights, joint) / 2 + self.within)

    @cached_property
    def open(self) -> Array:
        """The transition while limits hold the dials, and so stop the sums."""
        size = len(self.transition)
        return self.transition * (np.arange(size) < size - self.loop.law.sums)[:, None]

    def memory(self) -> float:
        """The strides in which the loop settles from a change of the dials, held or free."""
        size, law = len(self.transition), self.loop.law
        inputs = self.inputs * np.sqrt(self.loop.dial_variance)
        seen = [
            covariance_root(self.weights[:size, :size]).T,
            covariance_root(law.metric).T @ self.loop.to_dials,
        ]
        times = [
            settling_periods(own, inputs, rows) for own in (self.closed, self.open) for rows in seen
        ]
        # A plant that grows does not stay at its limits for long, or else for good.
        return max((time for time in times if time < np.inf), default=1.0)
''',
"innovations": r'''"""Which readings are too far from what a controller expects."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .compensator import Compensator
from .linear_loop import LinearLoop
from .ndarrays import Array
from .riccati import is_stable, settling_periods, spectral_radius, stein
from .sampled_plant import SampledPlant
from .signals import IMPLAUSIBLE

# After a start from afar the innovations are large, but they change slowly. A fault is then a jump
# to so many times the recent ones, whose memory fades by this factor.
_JUMP, _FADING = 3.0, 0.9

# A small model is fitted to dials within so many standard deviations of their mean. Beyond, it may
# be wrong by this share of what they do to a reading.
_USUAL, _MODEL_ERROR = 4.0, 0.1


def running_spread(plants: Sequence[SampledPlant], law: Compensator) -> Array:
    """The root mean square of each innovation in the stationary loop, in its worst scenario.

    A truncated filter predicts less well while limits hold the dials. So the loop with all dials
    held counts too, for about the share of the time at which one is.
    """
    own = law.estimator
    held = replace(
        own, A=own.A - own.windup @ own.C, B=own.B - own.windup @ own.D, C=0 * own.C, D=0 * own.D
    )
    squares = []
    for plant in plants:
        if (loop := LinearLoop(plant, law)).covariance is None:
            return law.spread
        squares.append(_mean_squares(loop))
        share = _time_at_limits(loop)
        if share and (idle := LinearLoop(plant, held)).covariance is not None:
            squares.append((1 - share) * squares[-1] + share * _mean_squares(idle))
    return np.sqrt(np.max(squares, axis=0))


def _mean_squares(loop: LinearLoop) -> Array:
    """Those of the innovations, in a stable loop."""
    surprise = np.hstack([loop.plant.outputs, -loop.law.prediction])
    offset = loop.means[2] - loop.law.prediction @ loop.means[1]
    return np.sum(surprise @ loop.covariance * surprise, axis=1) + offset**2 + loop.plant.noise**2


def _time_at_limits(loop: LinearLoop) -> float:
    """The chance that a Gaussian strays as far as the nearest limit, in a stable loop."""
    limits, mean = loop.law.limits, loop.means[0]
    spread = np.sqrt(loop.dial_variance)
    room = np.hstack([mean - limits.lower, limits.upper - mean, limits.radii - limits.norms(mean)])
    spreads = np.hstack([spread, spread, limits.norms(spread)])
    nearest = np.min(room[spreads > 0] / spreads[spreads > 0], initial=np.inf)
    return math.erfc(max(nearest, 0) / math.sqrt(2))


def starting_spread(plants: Sequence[SampledPlant], law: Compensator) -> Array:
    """The spread widened to that of the readings without control, which a new controller meets."""
    squares = [law.spread**2, running_spread(plants, law) ** 2]
    for plant in plants:
        if (closed := LinearLoop(plant, law).covariance) is not None:
            free = stein(plant.transition, plant.disturbance)
            free = closed[: plant.order, : plant.order] if free is None else free
            varying = np.sum(plant.outputs @ free * plant.outputs, axis=1)
            squares.append(varying + (plant.mean.readings - law.mean_readings) ** 2)
    return np.sqrt(np.max(squares, axis=0))


class InnovationMonitor:
    """Watches the innovations of one controller, period by period.

    The controller's small model errs in proportion to how far the plant is from rest. So the
    monitor allows for a start from afar and for unusual dials, until the plant has forgotten them.
    """

    def __init__(self, plants: Sequence[SampledPlant], law: Compensator) -> None:
        self._spread, self._recent = running_spread(plants, law), np.inf
        self._allowance = IMPLAUSIBLE * np.maximum(law.spread / self._spread - 1, 0)
        own = law.estimator
        self._forgetting = min(max(spectral_radius(own.A - own.windup @ own.C), _FADING), 1.0)
        self._suspects = np.zeros(len(law.spread), dtype=bool)
        loops = [loop for p in plants if (loop := LinearLoop(p, law)).covariance is not None]
        squares = [loop.dial_variance + (loop.means[0] - law.mean_dials) ** 2 for loop in loops]
        self._usual = _USUAL * np.sqrt(np.max([0 * law.mean_dials, *squares], axis=0))
        self._gains = np.max([_largest_response(p) for p in plants], axis=0) / self._spread[:, None]
        periods = [
            settling_periods(p.transition, p.inputs, p.outputs / self._spread[:, None])
            for p in plants
        ]
        self._settling = max(
            math.exp(-3 / max(periods)) if max(periods) < np.inf else 0, self._forgetting
        )
        self._distance = np.zeros(len(law.spread))

    def for_law(self, plants: Sequence[SampledPlant], law: Compensator) -> "InnovationMonitor":
        """The monitor of another controller, which still knows how far the plant is from rest."""
        other = InnovationMonitor(plants, law)
        other._distance = self._distance * self._spread / other._spread
        return other

    @property
    def reach(self) -> Array:
        """The largest innovation of each reading that is plausible near rest."""
        return IMPLAUSIBLE * self._spread

    def allow_for(self, dials: Array, readings: Array) -> None:
        """Note that the plant is this much farther from rest, as after a change of a set-point."""
        self._distance += self._gains @ abs(dials) + abs(readings) / self._spread

    def is_overruled(self, fault: Array) -> bool:
        """Whether dials acted so differently from those that were due that the loop is open."""
        return bool(np.any(abs(fault) > 0.1 * self._usual / _USUAL))

    def outliers(self, innovations: Array, dials: Array, offsets: Array) -> Array:
        """Each implausible innovation in standard deviations, and zero for the others.

        Args:
            innovations: The readings less the expected ones.
            dials: The dials that acted in the last period, less those at rest.
            offsets: What the user has added to the readings at rest.
        """
        sizes = abs(innovations) / self._spread
        unusual = (
            self._gains @ np.maximum(abs(dials) - self._usual, 0) + abs(offsets) / self._spread
        )
        # Dials that follow a false reading are unusual too, and must not excuse it.
        self._distance = np.maximum(self._settling * self._distance, unusual * ~self._suspects)
        least = IMPLAUSIBLE + _MODEL_ERROR * self._distance
        limits = np.clip(_JUMP * self._recent, least, least + self._allowance + self._distance)
        # An outlier does not excuse the next one.
        plausible = np.max(sizes, where=sizes <= limits, initial=0)
        if self._recent == np.inf:
            self._distance += plausible
            self._recent = 0.0
        self._recent = max(_FADING * self._recent, plausible)
        self._allowance *= self._forgetting
        # A false reading misleads the filter about the others, so the first ones keep the blame.
        again = self._suspects & (sizes > limits)
        self._suspects = again if again.any() else sizes > limits
        return sizes * self._suspects


def _largest_response(plant: SampledPlant) -> Array:
    """About the most that a step of each dial moves each reading, settled or on the way."""
    largest, power, response = abs(plant.mean.gain), plant.transition, plant.inputs
    for _ in range(12 if is_stable(power) else 1):
        largest = np.maximum(largest, abs(plant.outputs @ response))
        response, power = response + power @ response, power @ power
    return largest
''',
"integral": r'''"""Integral action: further states that sum the offsets of the readings.

The sums shift the dials about which a controller regulates, and the readings that go with those.
So it follows them as fast as it follows a set-point, and an offset fades at the pace of the sums.
"""

import math
from dataclasses import replace

import numpy as np

from .compensator import Compensator
from .linear_loop import loop_transition
from .ndarrays import Array, padded
from .sampled_plant import SampledPlant

# The dials cannot move a pattern of the readings whose gain is below this share of the largest.
_WEAKEST = 1e-4
# In the metric of the sums, dials that move no reading have this share of the least other weight,
# and at least the second share of the largest.
_IDLE, _FLOOR = 1e-4, 1e-8
# An offset counts as fading once this share of it is left.
_LEFT = 0.2


def patterns(gain: Array, prices: Array) -> tuple[Array, Array, Array]:
    """The singular triplets of a steady gain from dials of unit price, without the weakest."""
    readings, values, dials = np.linalg.svd(gain / np.sqrt(prices), full_matrices=False)
    kept = values > _WEAKEST * np.max(values, initial=0)
    return readings[:, kept], values[kept], dials[kept].T


def correction(gain: Array, prices: Array) -> Array:
    """The matrix that takes a change of the readings to the cheapest dials that come nearest."""
    readings, values, dials = patterns(gain, prices)
    return dials / np.sqrt(prices)[:, None] / values @ readings.T


def with_sums(law: Compensator, gain: Array, prices: Array, periods: float) -> Compensator:
    """Add integral action.

    Args:
        law: A controller without sums.
        gain: How the dials move the settled readings, with zeros for parts that do not count.
        prices: The price of each dial's effort.
        periods: The time constant of the sums.
    """
    count, order = law.C.shape
    share, inverse = -math.expm1(-1 / periods), correction(gain, prices)
    direct = np.eye(count) - law.C @ law.settled(np.eye(count), gain) - law.D @ gain
    # What the sums hold beyond the cheapest dials is left over from a limit, and fades.
    kept = np.eye(count) - share * (np.eye(count) - inverse @ gain)
    return replace(
        law,
        A=np.block([[law.A, law.windup @ direct], [np.zeros((count, order)), kept]]),
        B=np.vstack([law.B, -share * inverse]),
        C=np.hstack([law.C, direct]),
        windup=padded(law.windup, order + count, count),
        applied=padded(law.applied, order + count, count),
        prediction=padded(law.prediction, len(gain), order + count),
        jumps=None if law.jumps is None else padded(law.jumps, order + count, law.jumps.shape[1]),
        sum_metric=_offset_metric(gain, prices),
    )


def _offset_metric(gain: Array, prices: Array) -> Array:
    """The norm of what dials do to the readings, made definite."""
    _, values, dials = patterns(gain, prices)
    weights = (values / np.max(values, initial=0)) ** 2
    idle = max(_IDLE * np.min(weights, initial=1), _FLOOR)
    metric = dials * (weights - idle) @ dials.T + idle * np.eye(len(prices))
    return metric * np.sqrt(np.outer(prices, prices))


def fading_periods(plant: SampledPlant, law: Compensator, periods: float) -> float:
    """The time constant with which an error of the sums fades, for sums of so many `periods`."""
    steps = math.ceil(3 * periods)
    own = np.s_[-law.sums :, -law.sums :]
    with np.errstate(over="ignore", invalid="ignore"):
        power = np.linalg.matrix_power(loop_transition(plant, law), steps)
        for _ in range(40):
            later = power @ power
            if not np.isfinite(later).all():
                break
            # Two times are asked, since a swinging error passes through zero.
            left = [np.max(abs(np.linalg.eigvals(p[own]))) for p in (power, later)]
            if max(left) < _LEFT:
                return float(np.max(np.array([1, 2]) * steps / -np.log(np.add(left, 1e-300))))
            power, steps = later, 2 * steps
    return np.inf
''',
"operating_point": r'''"""Where one controller for several scenarios rests."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .bounded_qp import minimise
from .compensator import Compensator
from .limits import Limits
from .linear_loop import equilibrium
from .sampled_plant import MeanResponse, SampledPlant


def middle(plants: Sequence[SampledPlant]) -> SampledPlant:
    """The scenario in the middle of the list, by probability."""
    chances = np.cumsum([plant.probability for plant in plants])
    return plants[int(np.argmax(chances >= chances[-1] / 2))]


def priced(plant: SampledPlant) -> MeanResponse:
    """Its static problem, with the price of the effort."""
    return replace(plant.mean, hessian=plant.mean.hessian + np.diag(plant.prices))


def recentred(plants: Sequence[SampledPlant], law: Compensator, limits: Limits) -> Compensator:
    """The controller at the rest from which its feedback leads to the least mean cost.

    The readings at rest move with the dials as in the `middle` scenario.
    """
    guide, count = middle(plants).mean.gain, len(law.D)
    hessian, load = np.zeros((count, count)), np.zeros(count)
    for plant in plants:
        mean = priced(plant)
        offset = mean.readings + mean.gain @ law.mean_dials - law.mean_readings
        answers = equilibrium(law, mean.gain, np.column_stack([offset, mean.gain - guide]))[0]
        # In this scenario the mean dials are `start + slope @ rest`.
        slope = np.eye(count) + answers[:, 1:]
        start = answers[:, 0] - answers[:, 1:] @ law.mean_dials
        hessian += plant.probability * slope.T @ mean.hessian @ slope
        load += plant.probability * slope.T @ (mean.load - mean.hessian @ start)
    rest = minimise(hessian, load[None], limits)[0][0]
    readings = law.mean_readings + guide @ (rest - law.mean_dials)
    return replace(law, mean_dials=rest, mean_readings=readings)
''',
"sensitivity": r'''"""The sensitivity of a loop at its dials, over the frequencies, and its disk margin."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .compensator import Compensator
from .linear_loop import loop_transition
from .ndarrays import Array, padded
from .sampled_plant import DialPlant, SampledPlant

# S is the identity at infinity. So no loop has a wider disk margin than that without feedback.
WIDEST_MARGIN = 2.0

# Frequencies in each decade, beside those of the poles whose modulus is above the second number.
_PER_DECADE, _SHARP = 8, 0.7
# So many of the highest peaks are refined, each by so many halvings.
_PEAKS, _HALVINGS = 3, 5
# The entries of the matrices that are solved together: 32 MB.
_CHUNK = 2**21
_MODAL_ERROR = 1e-6


class Sensitivity:
    """S, which takes an error of the dials to the dials that act in the closed loop.

    Each dial is scaled by the root of its effort.

    Attributes:
        is_stable: Whether the loop is.
        angles: Rising frequencies up to π, in radians per period, that miss no peak of S.
    """

    def __init__(self, plant: SampledPlant | DialPlant, law: Compensator) -> None:
        scale = np.sqrt(plant.prices)
        self._closed = loop_transition(plant, law)
        self._inputs = padded(plant.inputs, len(self._closed), len(scale)) / scale
        self._outputs = scale[:, None] * np.hstack([law.D @ plant.outputs, law.C])
        poles, vectors = np.linalg.eig(self._closed)
        self.is_stable = bool(np.all(abs(poles) < 1))
        lowest = max(float(np.min(abs(1 - poles), initial=1)) / 30, 1e-14)
        grid = np.geomspace(lowest, np.pi, int(_PER_DECADE * np.log10(np.pi / lowest)) + 2)
        sharp = poles[(abs(poles) > _SHARP) & (poles.imag > 0)]
        # A delay turns the phase evenly, which a logarithmic grid misses at its top.
        even = np.linspace(0, np.pi, 17)[1:-1]
        self.angles: Array = np.unique(np.concatenate([grid, even, np.angle(sharp)]))
        self._modal: tuple[Any, Any, Any] | None = None
        if self.is_stable:
            self._use_modes(poles, vectors)

    def _use_modes(self, poles: Any, vectors: Any) -> None:
        """A sum over the poles is far quicker than solves, but wrong if the modes are defective."""
        sharpest = np.angle(poles[np.argmax(abs(poles))])
        angles = np.append(self.angles[[0, len(self.angles) // 2, -1]], sharpest)
        expected = self.at(angles)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            self._modal = (self._outputs @ vectors, poles, np.linalg.solve(vectors, self._inputs))
            errors = np.linalg.norm(self.at(angles) - expected, axis=(1, 2))
            if not np.all(errors <= _MODAL_ERROR * (1 + np.linalg.norm(expected, axis=(1, 2)))):
                self._modal = None

    def at(self, angles: Array) -> Any:
        """S at some frequencies, of shape (frequencies, dials, dials)."""
        if self._modal is not None:
            outputs, poles, inputs = self._modal
            weights = 1 / (np.exp(1j * angles)[:, None, None] - poles)
            return (outputs * weights) @ inputs + np.eye(len(outputs))
        identity, values = np.eye(len(self._closed)), []
        pieces = min(len(angles), 1 + len(angles) * identity.size // _CHUNK)
        for some in np.array_split(angles, pieces):
            shifted = np.exp(1j * some)[:, None, None] * identity - self._closed
            values.append(self._outputs @ np.linalg.solve(shifted, self._inputs[None]))
        return np.concatenate(values) + np.eye(len(self._outputs))

    def disk_margin(self) -> float:
        """`1 / max ‖S − I/2‖`, or zero if the loop is not stable."""

        def norms(angles: Array) -> Array:
            return np.linalg.norm(self.at(angles) - np.eye(len(self._outputs)) / 2, 2, axis=(1, 2))

        return 1 / _highest(norms, self.angles) if self.is_stable else 0.0


def _highest(function: Callable[[Array], Array], points: Array) -> float:
    """The maximum of a function, each of whose peaks is near one of some rising points."""
    values = function(points)
    around = np.pad(values, 1)
    peaks = np.flatnonzero((values >= around[:-2]) & (values >= around[2:]))
    peaks = peaks[np.argsort(values[peaks])[-_PEAKS:]]
    left, right = points[np.maximum(peaks - 1, 0)], points[np.minimum(peaks + 1, len(points) - 1)]
    middle, best = points[peaks], values[peaks]
    for _ in range(_HALVINGS):
        five = np.array([left, (left + middle) / 2, middle, (middle + right) / 2, right])
        three = np.array([function(five[1]), best, function(five[3])])
        choice, best = np.argmax(three, axis=0), np.max(three, axis=0)
        left, middle, right = (np.choose(choice + k, five) for k in range(3))
    return float(best.max())
''',
"truncation": r'''"""The fewest states of a plant or a controller that keep the cost of their closed loop."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .compensator import Compensator
from .linear_loop import LinearLoop, weighted_cost
from .ndarrays import Array, padded
from .riccati import balancing, is_stable, stein
from .sampled_plant import SampledPlant

# The orders that are tried grow by this factor.
_GROWTH = 1.3
# States whose Hankel singular value is above these shares of the first always stay. The loop is
# judged as it runs, but limits and failures take it elsewhere.
_PLANT_FLOOR, _LAW_FLOOR = 1e-4, 1e-2
# A controller with up to so many states is quick to judge. A larger one does without the states
# below this share, whose square is about their share of the cost of the dials' motion.
_LEAN, _LEAN_FLOOR = 100, 1e-6
# A controller may lose this share of the objective for the sake of fewer states.
_LAW_LOSS = 1e-3
# Limits and faults are taken to disturb the dials by this share of their variance.
_DISTURBED = 0.1


def _fewest(values: Array, floor: float, attempt: Callable[[int], Any], whole: Any) -> Any:
    """The first model that an attempt returns, for rising orders, or else the `whole` one."""
    order = max(1, int(np.sum(values > floor * np.max(values, initial=0))))
    while len(values):
        if (found := attempt(order)) is not None:
            return found
        if order >= len(values):
            break
        order = min(len(values), int(np.ceil(_GROWTH * order)))
    return whole


def small_plant(
    loop: LinearLoop,
    suffices: Callable[[SampledPlant], bool],
    starts: Array | None = None,
    floor: float = _PLANT_FLOOR,
) -> tuple[SampledPlant, Array]:
    """Truncate the plant of a stable loop, balanced by the Gramians of the closed loop.

    The cost of the states that are left out is added as a constant. The loop's way from each column
    of `starts` counts as well, and all of them together as much as the random loads. States whose
    Hankel singular value is above `floor` times the first always stay.

    Returns:
        The smallest plant that `suffices`, and the map from its states to the original ones.
    """
    assert loop.covariance is not None
    plant, own = loop.plant, np.s_[: loop.plant.order, : loop.plant.order]
    # What the readings show stays, even where this controller makes little of it.
    shown = plant.outputs / plant.with_least_noise(1e-3).noise[:, None]
    seen = shown.T @ shown
    reached, value = loop.covariance[own], loop.value[own]
    if starts is not None:
        costs = np.sum(starts * (value @ starts), axis=0) * starts.shape[1]
        source = starts / np.where(costs > 0, costs, np.inf) @ starts.T
        more = stein(loop.transition, padded(source, *loop.transition.shape))
        assert more is not None
        reached = reached + more[own] * (np.vdot(value, reached) or 1) / (
            np.vdot(value, more[own]) or 1
        )
    share = np.vdot(value, reached) / (np.vdot(seen, reached) or 1)
    values, left, right = balancing(reached, value + _DISTURBED * share * seen)

    def attempt(order: int) -> SampledPlant | None:
        small = plant.truncated(left[:, :order], right[:, :order])
        return small if suffices(small) else None

    small = _fewest(values, floor, attempt, plant)
    omitted = loop.cost - LinearLoop(small, loop.law).cost
    lift = np.eye(plant.order) if small is plant else right[:, : small.order]
    return replace(small, within=small.within + (omitted if np.isfinite(omitted) else 0.0)), lift


def lean_law(law: Compensator) -> Compensator:
    """A Kalman filter with its regulator, less the states that change its dials by next to nothing.

    The innovations drive the estimate, and an error of the dials costs its square in `metric`. So
    the Gramians take no closed loop, which has twice the states.
    """
    if len(law.A) <= _LEAN:
        return law
    driven = law.B * law.spread
    reached = stein(law.A + law.B @ law.prediction, driven @ driven.T)
    seen = stein((law.A - law.windup @ law.C).T, law.C.T @ law.metric @ law.C)
    if reached is None or seen is None:
        return law
    values, left, right = balancing(reached, seen)
    order = int(np.sum(values > _LEAN_FLOOR * np.max(values, initial=0)))
    lean = law.truncated(left[:, :order], right[:, :order])
    return lean if order and is_stable(lean.A - lean.windup @ lean.C) else law


def small_law(
    plants: Sequence[SampledPlant], law: Compensator, strictness: float = 1.0
) -> Compensator:
    """Truncate a controller that is stable with all these plants.

    The `strictness` divides the share of the objective that it may lose, and the floor of states.
    """
    reached, seen, observer = 0 * law.A, 0 * law.A, law.A - law.windup @ law.C
    cost, variance = 0.0, np.zeros(len(law.D))
    for plant in plants:
        loop, own = LinearLoop(plant, law), np.s_[plant.order :, plant.order :]
        if loop.covariance is None:
            return law
        mean = loop.means[1]
        reached = reached + plant.probability * (loop.covariance[own] + np.outer(mean, mean))
        seen = seen + plant.probability * loop.value[own]
        cost += plant.probability * loop.cost
        variance += plant.probability * loop.dial_variance
    faults = np.hstack([law.windup, law.applied]) * np.tile(np.sqrt(_DISTURBED * variance), 2)
    more = stein(observer, faults @ faults.T)
    values, left, right = balancing(reached if more is None else reached + more, seen)
    if not len(values):
        empty = law.truncated(left, right)
        return empty if weighted_cost(plants, empty) < np.inf else law

    ceiling = (1 + _LAW_LOSS / strictness) * cost

    def attempt(order: int) -> Compensator | None:
        small = law.truncated(left[:, :order], right[:, :order])
        stable = is_stable(small.A - small.windup @ small.C)
        return small if stable and weighted_cost(plants, small) <= ceiling else None

    return _fewest(values, _LAW_FLOOR / strictness, attempt, law)
''',
"runs": r'''"""Monte Carlo runs of a loop, and what the limits of its dials add to them."""

from dataclasses import dataclass

import numpy as np

from .bounded_qp import nearest
from .held_loop import HeldLoop
from .limits import Limits
from .ndarrays import Array, Mask
from .riccati import covariance_root, is_stable, stein
from .tabled_qp import TabledQP

# A limit that is this many standard deviations away is met less than once in 10^15 periods.
OUT_OF_REACH = 8.0
# Plain runs meet a limit that is nearer than this often enough.
_RARE = 1.5
# A run has diverged once its cost is this many times that without limits.
_DIVERGED = 1e12
# While runs settle, that is checked once in so many strides, in which none can overflow.
_CHECKED = 4
# The noise that the runs leave out makes at most this share of any dial's variance.
_UNSEEN = 1e-4


@dataclass(frozen=True)
class Window:
    """What the limits change in the mean over some strides.

    Attributes:
        extra: For each run, the cost that they add, times the run's weight.
        moments: What they add to the second moments of `[s, a]`, and in a last row to its mean.
        saturation: How often each dial is at a limit.
    """

    extra: Array
    moments: Array
    saturation: Array


@dataclass(frozen=True)
class _Step:
    """The states `s` and the dials `a` of all runs at the start of a stride.

    Attributes:
        free: Their deviations from the mean in the loop without limits.
        added: What the limits add to those.
        dials: The dials that were set.
    """

    free: tuple[Array, Array]
    added: tuple[Array, Array]
    dials: Array


class Runs:
    """Runs of a stable loop without limits, from its stationary state, and what limits add."""

    def __init__(self, held: HeldLoop, seed: tuple[int, int], runs: int, settling: int) -> None:
        assert held.covariance is not None
        self._held, self._rng = held, np.random.default_rng(seed)
        self._qp = TabledQP(held.loop.law.metric, held.loop.law.limits)
        root = covariance_root(held.covariance)
        normals = self._rng.standard_normal((runs, root.shape[1]))
        self._weights = np.ones(runs)
        if len(peaks := _rare_starts(held, root, settling)):
            # Half of the runs start near a limit, and the weights make up for that.
            peaks = peaks[np.arange(runs // 2) % len(peaks)]
            normals[: len(peaks)] += peaks
            ratios = np.exp(normals @ peaks.T - np.sum(peaks**2, axis=1) / 2)
            self._weights = runs / (runs - len(peaks) + ratios.sum(axis=1))
        self._free = _times(root, normals)
        self._added = np.zeros_like(self._free)
        # Nothing is added until a run meets a limit.
        self._has_met = bool(held.loop.law.sums)
        loop = held.loop
        mean, dials = loop.plant.mean, loop.means[0]
        self._slope = mean.hessian @ dials - mean.load + loop.plant.prices * dials
        self._from_normals = np.hstack([held.closed_noise * loop.plant.noise, _seen_noise(held)])
        wishes = loop.means[0] + self._free @ loop.to_dials.T
        if loop.law.max_steps is not None or loop.law.sums:
            self._last = nearest(loop.law.metric, wishes, loop.law.limits)

    def _dials(self, wishes: Array, noise: Array) -> tuple[Array, Limits, Mask]:
        """The dials of each run, the limits that hold for them, and whether its sums pause."""
        plant, law = self._held.loop.plant, self._held.loop.law
        if law.max_steps is None and not law.sums:
            return self._qp.nearest(wishes), law.limits, np.zeros(0, dtype=bool)
        x, z = np.hsplit(self._free + self._added, [plant.order])
        speeds = law.speeds(wishes, z, x @ plant.outputs.T + noise, self._last)
        limits = law.limits if law.max_steps is None else law.limits.near(self._last, law.max_steps)
        self._last = nearest(law.metric, law.braked(wishes, speeds), limits)
        return self._last, limits, law.is_catching_up(wishes, speeds, self._last, limits)

    def _step(self) -> _Step:
        """Go on for a stride."""
        held, loop, law = self._held, self._held.loop, self._held.loop.law
        free, added, readings = self._free, self._added, len(loop.plant.noise)
        normals = self._rng.standard_normal((self._from_normals.shape[1], len(free))).T
        noise = loop.plant.noise * normals[:, :readings]
        free_dials = _times(loop.to_dials, free) + _times(law.D, noise)
        moved = _times(loop.to_dials, added)
        wishes = loop.means[0] + free_dials + moved
        dials, limits, paused = self._dials(wishes, noise)
        cut = dials - wishes
        self._free = _times(held.closed, free)
        self._free += _times(self._from_normals, normals)
        self._has_met = self._has_met or bool(cut.any())
        if self._has_met:
            self._added = _times(held.closed, added)
            self._added += _times(held.inputs, cut)
        if law.sums:
            sums = np.s_[:, -law.sums :]
            increments = (self._free[sums] + self._added[sums]) - (free[sums] + added[sums])
            allowed = law.summed(dials, ~paused[:, None] * increments, limits)
            self._added[sums] += allowed - increments
        return _Step((free, free_dials), (added, moved + cut), dials)

    def _extra(self, step: _Step) -> tuple[Array, Array, Array]:
        """What limits add to the cost of each run and to `[s, a]`, and that halfway there."""
        added, middle = np.hstack(step.added), np.hstack(step.free)
        middle += added / 2
        extra = np.einsum("ij,ij->i", middle, _times(self._held.weights, added))
        return extra + step.added[1] @ self._slope, added, middle

    def _has_diverged(self, extra: Array) -> bool:
        return not np.max(abs(extra)) < _DIVERGED * self._held.loop.cost

    def settle(self, steps: int) -> bool:
        """Go on for some strides that do not count, and tell if no run has diverged."""
        for number in range(steps):
            step = self._step()
            if number % _CHECKED == 0 and self._has_diverged(self._extra(step)[0]):
                return False
        return True

    def window(self, steps: int) -> Window | None:
        """Go on for some strides that count. It is `None` if a run diverges."""
        weights, limits = self._weights, self._held.loop.law.limits
        total, at_limit = np.zeros(len(weights)), np.zeros(len(limits.lower))
        squares, shift = 0 * self._held.weights, np.zeros(len(self._held.weights))
        for _ in range(steps):
            step = self._step()
            at_limit += weights @ limits.reached(step.dials)
            if self._has_met:
                extra, added, middle = self._extra(step)
                total += extra
                if self._has_diverged(total / steps):
                    return None
                middle *= weights[:, None]
                squares += middle.T @ added
                shift += weights @ added
        moments = np.vstack([squares + squares.T, shift]) / (len(weights) * steps)
        saturation = np.minimum(at_limit / (weights.sum() * steps), 1)
        return Window(weights * total / steps, moments, saturation)


def _times(matrix: Array, rows: Array) -> Array:
    """The matrix times each row, stored by columns: NumPy is slow along short rows."""
    return (matrix @ rows.T).T


def _seen_noise(held: HeldLoop) -> Array:
    """A root of the covariance of `w`, less the directions that never reach the dials.

    Those are independent of all that limits do, and so add nothing to it in the mean.
    """
    loop, root = held.loop, covariance_root(held.source)
    if loop.law.sums or loop.law.max_steps is not None:
        return root  # These follow the speeds of the dials too.
    variance = loop.dial_variance
    dials = loop.to_dials[variance > 0] / np.sqrt(variance[variance > 0])[:, None]
    if (seen := stein(held.closed.T, dials.T @ dials)) is None:
        return root
    shares, directions = np.linalg.eigh(root.T @ seen @ root)
    return root @ directions[:, np.cumsum(abs(shares)) > _UNSEEN]


def _rare_starts(held: HeldLoop, root: Array, settling: int) -> Array:
    """Starts at the limits that slow loads seldom reach, as rows of normal numbers for `root`.

    A run meets only one value of such a load. So plain runs would miss a saturation that is rare
    but costly, and their spread would miss it too.
    """
    loop, limits, mean = held.loop, held.loop.law.limits, held.loop.means[0]
    if not is_stable(held.open):
        return root[:0]
    lasting = loop.to_dials @ np.linalg.matrix_power(held.closed, settling) @ root
    spreads = np.linalg.norm(lasting, axis=1)
    peaks = [root[:0]]
    for ends in limits.ends():
        distances = np.divide(
            ends - mean, spreads, out=np.full(len(mean), np.inf), where=spreads > 0
        )
        rare = (abs(distances) > _RARE) & (abs(distances) < OUT_OF_REACH)
        peaks.append(lasting[rare] * (distances[rare] / spreads[rare])[:, None])
    return np.vstack(peaks)
''',
"margins": r'''"""How far a linear loop is from being unstable: in a disk, in its gain, and in its delay."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .compensator import Compensator
from .linear_loop import loop_transition
from .ndarrays import Array, Indices, block_diagonal, padded
from .riccati import balancing, is_stable, stein
from .sampled_plant import DialPlant, SampledPlant
from .sensitivity import Sensitivity

# States whose Hankel singular value is below this share of the first are left out.
_FLOOR = 1e-6
# Factors on the gain are tried from this share above one, each this much farther, up to the last.
_FIRST_GAIN, _GAIN_GROWTH, _LARGEST_GAIN = 2e-3, 1.08, 1e6
_HALVINGS = 24
# Delays are tried one by one while their queue has at most so many states.
_LONGEST_QUEUE = 200


@dataclass(frozen=True)
class DialLoop:
    """A stable loop without its loads and its limits, broken at the dials."""

    plant: DialPlant
    law: Compensator

    @classmethod
    def of(cls, plant: SampledPlant, law: Compensator) -> "DialLoop":
        """With the states that the dials move and the readings show, in the loop or without it."""
        own = np.s_[: plant.order, : plant.order]
        inputs, closed = plant.inputs / np.sqrt(plant.prices), loop_transition(plant, law)
        pushed = padded(inputs, len(closed), len(plant.prices))
        felt = np.sqrt(plant.prices)[:, None] * np.hstack([law.D @ plant.outputs, law.C])
        both = [stein(closed, pushed @ pushed.T), stein(plant.transition, inputs @ inputs.T)]
        if not (reached := [gramian[own] for gramian in both if gramian is not None]):
            return cls(DialPlant(plant.transition, plant.inputs, plant.outputs, plant.prices), law)
        # Each reading counts alike, whatever its unit.
        sizes = np.sum(plant.outputs @ reached[-1] * plant.outputs, axis=1)
        shown = plant.outputs.T / np.where(sizes > 0, sizes, np.inf) @ plant.outputs
        seen = [
            stein(closed.T, felt.T @ felt),
            stein(closed.T, padded(shown, *closed.shape)),
            stein(plant.transition.T, shown),
        ]
        values, left, right = balancing(
            _blend(reached), _blend([gramian[own] for gramian in seen if gramian is not None])
        )
        kept = values > _FLOOR * np.max(values, initial=0)
        small = plant.truncated(left[:, kept], right[:, kept])
        return cls(DialPlant(small.transition, small.inputs, small.outputs, plant.prices), law)

    def disk(self) -> float:
        """The disk margin."""
        return Sensitivity(self.plant, self.law).disk_margin()

    def gain(self) -> tuple[float, float]:
        """The range of a factor on all dials in which the loop stays stable."""
        return math.exp(-self._reach(-1)), math.exp(self._reach(1))

    def _reach(self, side: int) -> float:
        """The logarithm of the largest factor or divisor."""

        def holds(logarithm: float) -> bool:
            plant = replace(self.plant, inputs=math.exp(side * logarithm) * self.plant.inputs)
            return is_stable(loop_transition(plant, self.law))

        good, bad = 0.0, _FIRST_GAIN
        while holds(bad):
            if bad > math.log(_LARGEST_GAIN):
                return math.inf
            good, bad = bad, _GAIN_GROWTH * bad
        for _ in range(_HALVINGS // 2):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return good

    def delay(self) -> float:
        """The most further periods up to which the loop stays stable. It may be infinite."""
        periods = self._least_lag()
        if periods == math.inf:
            return periods
        # A whole number of periods may step over a narrow range of unstable delays.
        periods = max(math.ceil(periods) - 1, 0)
        while (periods + 1) * len(self.law.D) <= _LONGEST_QUEUE and self._bears(periods + 1):
            periods += 1
        return periods

    def _least_lag(self) -> float:
        """The least delay, whole or not, that turns an eigenvalue of the open loop onto one."""
        sensitivity = Sensitivity(self.plant, self.law)

        def eigenvalues(angles: Array) -> Array:
            return np.linalg.eigvals(sensitivity.at(angles))

        def large(angles: Array) -> Indices:
            """The open loop's eigenvalues, `1 − 1/s` for those of S, with a modulus above one."""
            return np.sum(eigenvalues(angles).real < 0.5, axis=1)

        coarse = sensitivity.angles
        angles = np.interp(np.arange(4 * len(coarse) - 3) / 4, np.arange(len(coarse)), coarse)
        counts, lags = large(angles), [math.inf]
        if counts[-1]:
            return 0.0
        for index in np.flatnonzero(np.diff(counts)):
            for count in range(min(counts[index : index + 2]), max(counts[index : index + 2])):
                low, high = angles[index : index + 2]
                for _ in range(_HALVINGS):
                    middle = np.array([(low + high) / 2])
                    same = (large(middle)[0] > count) == (counts[index] > count)
                    low, high = (middle[0], high) if same else (low, middle[0])
                values = eigenvalues(middle)[0]
                crossing = values[np.argmin(abs(values.real - 0.5))]
                lags.append(np.angle(1 - 1 / crossing) % (2 * np.pi) / low)
        return float(min(lags))

    def _bears(self, periods: int) -> bool:
        plant, (order, dials) = self.plant, self.plant.inputs.shape
        moved = block_diagonal(np.hstack([plant.transition, plant.inputs]), np.eye(periods * dials))
        outputs = padded(plant.outputs, len(plant.outputs), order + periods * dials)
        late = DialPlant(moved[:, :-dials], moved[:, -dials:], outputs, plant.prices)
        return is_stable(loop_transition(late, self.law))


def _blend(gramians: list[Array]) -> Array:
    return np.sum([gramian / (np.trace(gramian) or 1.0) for gramian in gramians], axis=0)
''',
"tuning": r'''"""One controller for several plants: a cautious start, and a descent on its matrices.

The descent is L-BFGS with backtracking. SciPy's line search cannot step back from an unstable
loop, whose cost is infinite, and a saved controller must be able to do without SciPy.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from .compensator import Compensator, Setting, optimal_compensator
from .linear_loop import LinearLoop, weighted_cost
from .ndarrays import Array, Mask, block_diagonal
from .riccati import is_stable, regulator, spectral_radius
from .sampled_plant import SampledPlant
from .truncation import small_law

# A start is the best controller of one plant, with the price of effort and the noise raised by
# these factors, which buys it a margin.
_PRICES, _NOISES = (1.0, 10.0, 1e2, 1e3, 1e5), (1.0, 10.0)
_MOST_STARTS = 5
# The descent renews its preconditioner after so many steps, and ends once they gain little.
_STEPS, _MOST_ROUNDS, _WORTHWHILE = 30, 12, 2e-3
# A loop that is not stable is tuned as if all its modes decayed faster, by this margin.
_DISCOUNT_MARGIN = 1.002


def tuned_compensator(plants: Sequence[SampledPlant], setting: Setting) -> Compensator | None:
    """A controller that is stable with all plants, at a local minimum of their weighted cost."""
    picks = np.unique(np.linspace(0, len(plants) - 1, _MOST_STARTS).round().astype(int))
    trials = (
        replace(plants[i], prices=price * plants[i].prices, noise=noise * plants[i].noise)
        for i, price, noise in product(picks, _PRICES, _NOISES)
    )
    starts = [law for trial in trials if (law := optimal_compensator(trial, setting)) is not None]
    if not starts:
        return None
    costs = [weighted_cost(plants, law) for law in starts]
    law = starts[int(np.argmin(costs))] if min(costs) < np.inf else None
    law = law or _stabilised(plants, min(starts, key=lambda law: _radius(plants, law)), setting)
    if law is None:
        return None
    law, cost = small_law(plants, law), np.inf
    for _ in range(_MOST_ROUNDS):
        before, (law, cost) = cost, _descended(plants, law, setting)
        if cost > (1 - _WORTHWHILE) * before:
            break
    return _without_windup(law)


def _radius(plants: Sequence[SampledPlant], law: Compensator) -> float:
    return max(spectral_radius(LinearLoop(plant, law).transition) for plant in plants)


def _stabilised(
    plants: Sequence[SampledPlant], law: Compensator, setting: Setting
) -> Compensator | None:
    for _ in range(2 * _MOST_ROUNDS):
        if weighted_cost(plants, law) < np.inf:
            return law
        scale = _DISCOUNT_MARGIN * _radius(plants, law)
        faster = [
            replace(
                p,
                transition=p.transition / scale,
                inputs=p.inputs / scale,
                mean=replace(p.mean, readings=law.mean_readings, gain=0 * p.mean.gain),
            )
            for p in plants
        ]
        law = replace(law, A=law.A / scale, B=law.B / scale)
        if weighted_cost(faster, law) == np.inf:
            break  # Its gains are so large that round-off outweighs the margin.
        law = _descended(faster, law, setting)[0]
        law = replace(law, A=scale * law.A, B=scale * law.B)
    return None


def _without_windup(law: Compensator) -> Compensator | None:
    """Make sure that the state stays bounded while the dials are held at their limits."""
    if is_stable(law.A - law.windup @ law.C):
        return law
    noise = np.linalg.inv(law.metric)
    start, source = law.A - law.windup @ law.C, law.windup @ noise @ law.windup.T
    dual = regulator(start.T, law.C.T, source, 0 * law.C.T, noise)
    return None if dual is None else replace(law, windup=law.windup + dual.gain.T)


def _derivatives(loop: LinearLoop) -> tuple[Array, Array, Array]:
    """The cost's gradient in `[[D, C], [B, A]]`, and two factors of its Gauss–Newton Hessian."""
    assert loop.covariance is not None
    plant, law, order = loop.plant, loop.law, loop.plant.order
    identity, weights, size = np.eye(len(law.A)), plant.weights, len(law.D)
    inputs, outputs = (block_diagonal(m, identity) for m in (plant.inputs, plant.outputs))
    noise = block_diagonal(np.diag(plant.noise**2), 0 * identity)
    curvature = inputs.T @ loop.value @ inputs
    curvature[:size, :size] += weights[order:, order:]
    slope = inputs.T @ loop.value @ loop.transition
    slope[:size] += weights[order:] @ loop.to_cost
    gains, moved = np.block([[law.D, law.C], [law.B, law.A]]), loop.covariance @ outputs.T
    dials, state, readings = loop.means
    pull = plant.mean.hessian @ dials - plant.mean.load + plant.prices * dials
    adjoint = np.linalg.solve(loop.balance.T, np.append(pull, 0 * state))
    mean = np.append(readings, state)
    gradient = slope @ moved + curvature @ gains @ noise + np.outer(adjoint, mean)
    return gradient, curvature, outputs @ moved + noise + np.outer(mean, mean)


def _inverse_root(matrix: Array, free: Mask) -> Array:
    """`matrix^(−1/2)` among the free rows, up to a rotation, and with a floor for its spectrum."""
    own = matrix[np.ix_(free, free)]
    scale = np.sqrt(np.maximum(np.diag(own), 1e-300))
    values, vectors = np.linalg.eigh(own / np.outer(scale, scale))
    root = np.zeros((len(matrix), len(own)))
    root[free] = vectors / np.sqrt(np.maximum(values, 1e-6)) / scale[:, None]
    return root


def _descended(
    plants: Sequence[SampledPlant], law: Compensator, setting: Setting
) -> tuple[Compensator, float]:
    """Some steps of descent from a stable start."""
    start, (dials, readings) = np.block([[law.D, law.C], [law.B, law.A]]), law.D.shape
    chances, states = [plant.probability for plant in plants], np.ones(len(law.A), dtype=bool)
    parts = [_derivatives(LinearLoop(plant, law)) for plant in plants]
    left, right = (
        _inverse_root(
            np.tensordot(chances, [part[i] for part in parts], 1), np.append(free, states)
        )
        for i, free in ((1, setting.moving), (2, setting.working))
    )

    def moved(step: Array) -> Compensator:
        top, bottom = np.vsplit(start + left @ step @ right.T, [dials])
        (d, c), (b, a) = np.hsplit(top, [readings]), np.hsplit(bottom, [readings])
        return replace(law, A=a, B=b, C=c, D=d)

    def evaluate(step: Array, ceiling: float) -> tuple[float, Array]:
        loops, cost, trial = [], 0.0, moved(step)
        for plant in plants:
            loops.append(LinearLoop(plant, trial))
            cost += plant.probability * loops[-1].cost
            if not cost < ceiling:
                return np.inf, step
        gradient = np.tensordot(chances, [_derivatives(loop)[0] for loop in loops], 1)
        return cost, left.T @ gradient @ right

    step, cost = _minimise(evaluate, np.zeros((left.shape[1], right.shape[1])))
    return moved(step), cost


def _minimise(
    evaluate: Callable[[Array, float], tuple[float, Array]], point: Array
) -> tuple[Array, float]:
    """L-BFGS. `evaluate` gives the value and gradient, or infinity if that is above a ceiling."""
    value, gradient = evaluate(point, np.inf)
    pairs: list[tuple[Array, Array]] = []
    for _ in range(_STEPS):
        direction, weights = -gradient, []
        for step, change in reversed(pairs):
            weights.append(np.vdot(step, direction) / np.vdot(step, change))
            direction = direction - weights[-1] * change
        if pairs:
            direction = direction * np.vdot(*pairs[-1]) / np.vdot(pairs[-1][1], pairs[-1][1])
        for (step, change), weight in zip(pairs, reversed(weights), strict=True):
            direction = (
                direction + (weight - np.vdot(change, direction) / np.vdot(step, change)) * step
            )
        for length in 0.3 ** np.arange(20):
            step = length * direction
            lower, slope = evaluate(point + step, value + 1e-4 * np.vdot(step, gradient))
            if lower < np.inf:
                break
        else:
            break
        if np.vdot(step, slope - gradient) > 0:
            pairs.append((step, slope - gradient))
        point, value, gradient = point + step, lower, slope
    return point, value
''',
"limited_loop": r'''"""What a controller delivers within its limits, by Monte Carlo runs of the sampled plant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .compensator import Compensator
from .estimates import Estimate
from .held_loop import HeldLoop
from .linear_loop import LinearLoop
from .ndarrays import Array, block_diagonal, padded
from .riccati import is_stable
from .runs import OUT_OF_REACH, Runs, Window
from .sampled_plant import SampledPlant
from .truncation import small_law, small_plant

# A rate limit that is this many standard deviations away is met once in a million periods, and
# then costs next to nothing.
_RATE_OUT_OF_REACH = 5.0

# A limit beyond so many standard deviations is seldom met twice within the loop's memory.
_SELDOM = 3.0

# A run first settles for twice the loop's memory, and for at least the first number of strides. The
# stride doubles until it takes the second number, if that changes the cost by at most this share.
_SHORTEST, _LONG_ENOUGH, _STRIDE_ERROR = 32, 64, 2e-3

# The runs use a plant whose cost without limits is right to this share.
_TRUNCATION = 2e-4

# Two windows differ by chance by up to so many standard errors.
_CHANCE = 4.0
_PILOT = 64
# A controller with up to so many states takes little of the time of the runs.
_FEW_STATES = 24


@dataclass(frozen=True)
class Sampling:
    """How much work the runs may take.

    Attributes:
        runs: The number of independent runs in a batch.
        tolerance: Batches are added until the standard error is below this share of the cost.
        steps: About the most strides of all batches together.
        negligible: There are no runs if the limits add about this share of the cost, or less.
        strictness: That of `small_law`, if the runs may truncate a large controller.
        floor: That of `small_plant`. A state that it leaves out has less than the square of this
            share of the cost.
    """

    runs: int
    tolerance: float
    steps: int
    negligible: float = 0.0
    strictness: float | None = None
    floor: float = 1e-3


@dataclass(frozen=True)
class LoopCost:
    """What a controller achieves in one scenario, averaged over all time.

    Attributes:
        cost: The objective. It is infinite if the loop is not stable.
        error: The standard error of `cost`.
        mean: The mean of each dial.
        covariance: The covariance of the plant's state and the dials, just after the readings.
        saturation: How often each dial is at a limit.
        stationary: Whether the runs outlasted the loop's memory, and their cost did not drift.
    """

    cost: float
    error: float
    mean: Array
    covariance: Array
    saturation: Array
    stationary: bool = True

    @property
    def variance(self) -> Array:
        """The variance of each dial."""
        return np.maximum(np.diag(self.covariance)[-len(self.mean) :], 0)


def loop_cost(loop: LinearLoop, seed: int, sampling: Sampling) -> LoopCost:
    """Evaluate a loop with its limits.

    Only the difference from the loop without limits is sampled, under the same noise.
    """
    law, size = loop.law, len(loop.law.D)
    unstable = LoopCost(np.inf, 0.0, law.mean_dials, np.full((size, size), np.inf), np.zeros(size))
    if loop.covariance is None:
        return unstable
    mean, variance = loop.means[0], loop.dial_variance
    reach = OUT_OF_REACH * np.sqrt(variance)
    corners = np.array([mean - reach, mean + reach, mean + np.copysign(reach, mean)])
    if law.max_steps is not None and np.all(
        _RATE_OUT_OF_REACH**2 * loop.step_variance < law.max_steps**2
    ):
        law = replace(law, max_steps=None)
    is_free = not (law.is_limited and law.limits.exceeded(corners).any())
    loss = 0.0 if is_free else _rough_loss(loop)
    if law.max_steps is None and (is_free or loss < sampling.negligible * loop.cost):
        held = (variance == 0) & law.limits.reached(mean)
        return LoopCost(loop.cost, loss, mean, loop.joint_covariance, held.astype(float))

    small, lift = _small_plant(loop, sampling.floor)
    if sampling.strictness and len(law.A) > _FEW_STATES and not law.sums and law.max_steps is None:
        law = small_law([small], law, sampling.strictness)
    first = held = HeldLoop.of(LinearLoop(small, law))
    periods = 2 * HeldLoop.of(loop).memory()
    if law.max_steps is not None:
        periods += 4 * float(np.max(np.sqrt(variance) / law.max_steps))
    while law.max_steps is None and periods > _LONG_ENOUGH * held.stride:
        longer = held.doubled()
        if not abs(longer.cost - first.cost) <= _STRIDE_ERROR * loop.cost:
            break
        held = longer
    settling = int(np.clip(periods / held.stride, _SHORTEST, sampling.steps))
    window = min(settling, sampling.steps // 4)
    halves: list[list[Window]] = []
    sizes = [sampling.runs] * max(1, sampling.steps // (settling + 2 * window))
    # Runs with sums or rate limits take several QPs in each period, so a few are tried first.
    pilots = [_PILOT] * bool(law.sums or law.max_steps is not None)
    for batch, count in enumerate(pilots + sizes):
        if batch == len(pilots):
            halves.clear()
        runs = Runs(held, (seed, batch), count, settling)
        early_half = runs.window(window) if runs.settle(settling) else None
        late_half = early_half and runs.window(window)
        if early_half is None or late_half is None:
            return unstable
        halves.append([early_half, late_half])
        early, late = (
            np.concatenate([w.extra for w in half]) for half in zip(*halves, strict=True)
        )
        added = Estimate.of((early + late) / 2)
        cost = loop.cost + added.value
        if added.error <= sampling.tolerance * cost:
            break
    drift = Estimate.of(late - early)
    still = abs(drift.value) <= max(_CHANCE * drift.error, sampling.tolerance * cost)
    moments = np.mean([w.moments for pair in halves for w in pair], axis=0)
    saturation = np.mean([w.saturation for pair in halves for w in pair], axis=0)
    # Runs that are too short to settle may be far off, unless they never met a limit.
    settled = periods <= 2 * settling * held.stride or abs(added.value) <= 1e-12 * cost
    # They show the effort that limits save, but not yet the error that follows.
    cost = cost if settled else max(cost, loop.cost)
    lift, shift = (
        block_diagonal(padded(lift, len(lift), len(held.transition)), np.eye(size)),
        moments[-1],
    )
    covariance = loop.joint_covariance + lift @ (moments[:-1] - np.outer(shift, shift)) @ lift.T
    mean = np.clip(mean + shift[-size:], law.limits.lower, law.limits.upper)
    # Runs that meet no limit differ by round-off.
    error = added.error * (added.error > 1e-12 * cost)
    return LoopCost(cost, error, mean, covariance, saturation, bool(still and settled))


def _rough_loss(loop: LinearLoop) -> float:
    """The order of what seldom met limits add to the cost, or infinity if that takes runs to tell.

    A dial's excess over its limit costs its square: in `metric` if it is brief, and in the Hessian
    of the mean if it lasts.
    """
    law, plant, mean = loop.law, loop.plant, loop.means[0]
    if law.sums or law.limits.has_radii or not is_stable(plant.transition):
        return np.inf
    moves = loop.dial_variance > 0
    variance = loop.dial_variance[moves]
    room = np.minimum(mean - law.limits.lower, law.limits.upper - mean)[moves] / np.sqrt(variance)
    if np.any(room < _SELDOM):
        return np.inf
    # This bounds the mean square of a Gaussian's excess over both ends.
    excess = variance * 2 * np.exp(-(room**2) / 2) / room**3
    prices = np.diag(law.metric) + np.diag(plant.mean.hessian) + plant.prices
    return float(prices[moves] @ excess / 2)


def _small_plant(loop: LinearLoop, floor: float) -> tuple[SampledPlant, Array]:
    """A plant to run that is right with the dials free, and also while limits hold them."""
    idle = loop.law.at_rest()
    expected = LinearLoop(loop.plant, idle).cost

    def suffices(small: SampledPlant) -> bool:
        if not abs(LinearLoop(small, loop.law).cost - loop.cost) <= _TRUNCATION * loop.cost:
            return False
        return (
            expected == np.inf
            or abs(LinearLoop(small, idle).cost / expected - 1) <= 10 * _TRUNCATION
        )

    return small_plant(loop, suffices, floor=floor)


def limited_cost(plants: Sequence[SampledPlant], law: Compensator, sampling: Sampling) -> float:
    """The objective over all scenarios. Every call meets the same noise."""
    costs = np.array([loop_cost(LinearLoop(p, law), 0, sampling).cost for p in plants])
    return float(costs @ [p.probability for p in plants]) if np.isfinite(costs).all() else np.inf
''',
"emphasis_search": r'''"""The search for the emphasis under which a controller meets its demands at the least cost."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .braking import brakings
from .compensator import Compensator, Setting, optimal_compensator
from .emphasis import Demands, Emphasis
from .integral import correction, fading_periods, with_sums
from .limited_loop import Sampling, limited_cost
from .linear_loop import LinearLoop, weighted_cost
from .operating_point import middle, recentred
from .sampled_plant import SampledPlant
from .sensitivity import Sensitivity
from .tuning import tuned_compensator

# Controllers are compared under the same noise, so short runs tell this share of their cost.
RESOLUTION = 5e-3
_COMPARISON = Sampling(
    runs=128,
    tolerance=RESOLUTION,
    steps=600,
    negligible=RESOLUTION / 100,
    strictness=100.0,
    floor=1e-2,
)

# Where limits bind, a gentler controller can do better. It is designed for a price of effort, or
# of a change of the dials, that rises by this factor for as long as that pays.
_GENTLER, _MOST_TRIES, _MOST_SMOOTHINGS = 5.0, 8, 14
# A controller is not even run if its dials change by so many times their limit, as a rule.
_TOO_ROUGH = 2.0
# Braking may raise the objective by this share.
_BRAKING_LOSS = 0.05

_HASTES = (0.0, *10.0 ** np.arange(9))
# An offset may fade so many times more slowly than the sums are meant to make it.
SLOWEST_FADING = 1.8
# The loads alone seldom take the dials so many standard deviations away.
_DEEP = 4.0

# For a margin: the made-up errors of the dials over their variance, and the factors on the price.
_DIAL_NOISES = (0.0, *10.0 ** np.arange(-2, 5))
_NOISE_RATIOS = (10**0.5, 10**0.25, 10**0.125)
_PRICES, _PRICE_HALVINGS = 10.0 ** np.arange(11), 4


@dataclass(frozen=True)
class _Candidate:
    """A controller with what it was designed for."""

    law: Compensator
    emphasis: Emphasis
    setting: Setting


def rough_cost(plants: Sequence[SampledPlant], law: Compensator) -> float:
    """The objective under the limits from short runs, which is enough to compare controllers."""
    return limited_cost(plants, law, _COMPARISON)


class RoughCosts:
    """Gives the `rough_cost` on some plants, which it works out only once for each controller."""

    def __init__(self, plants: Sequence[SampledPlant]) -> None:
        self._plants = plants
        self._known: list[tuple[Compensator, float]] = []

    def __call__(self, law: Compensator) -> float:
        """The cost of a controller."""
        for known, cost in self._known:
            if known is law:
                return cost
        self._known.append((law, rough_cost(self._plants, law)))
        return self._known[-1][1]


def least_margin(plants: Sequence[SampledPlant], law: Compensator) -> float:
    """The disk margin in the worst scenario."""
    return min(Sensitivity(plant, law).disk_margin() for plant in plants)


class EmphasisSearch:
    """Designs one controller for some plants.

    Tuning on several plants is slow. So under demands the search goes by the controllers of one
    plant, judged on all, and only its outcome is tuned. A tuned controller's state is no estimate
    of the plant's any more, so one that must follow steps is tuned only if no other is stable.

    Args:
        plants: The scenarios.
        setting: Where the controller rests, and what it may use.
        demands: What it must meet.
        costs: Those on these plants that are known already.

    Attributes:
        widest_margin: The largest disk margin that the search has met.
    """

    def __init__(
        self,
        plants: Sequence[SampledPlant],
        setting: Setting,
        demands: Demands,
        costs: RoughCosts | None = None,
    ) -> None:
        self._plants, self._setting, self._demands = plants, setting, demands
        self._lead = middle(plants)
        self._gain = self._lead.mean.gain * setting.moving * setting.working[:, None]
        self._correction = correction(self._gain, self._lead.prices)
        self._is_steered = demands.steer(self._lead)
        self._is_plain = not (demands or self._is_steered)
        self.widest_margin = 0.0
        self._cost = costs or RoughCosts(plants)

    def best(self, caution: float) -> Compensator | None:
        """The controller, from a price of effort times `caution`. `None` if none was found."""
        emphasis = Emphasis(price=caution)
        found = self._candidate(emphasis, self._setting)
        if found is not None and found.law.is_limited:
            found = self._gentled(found)
        if self._is_plain:
            return None if found is None else found.law
        emphasis = emphasis if found is None else found.emphasis
        if found is None or not self._has_margin(found.law):
            found = self._robust(emphasis, self._setting if found is None else found.setting)
        laws = [] if found is None else [found.law]
        if len(self._plants) > 1 and not (laws and self._is_steered):
            tuned = self._candidate(found.emphasis if found else emphasis, self._setting, True)
            laws += [tuned.law] if tuned and self._has_margin(tuned.law) else []
        if len(laws) > 1:
            laws.sort(key=self._cost)
        return self._braking(laws[0]) if laws else None

    def _linear(self, emphasis: Emphasis, setting: Setting, tune: bool) -> Compensator | None:
        """The best controller under an emphasis, without sums."""
        if len(self._plants) > 1 and (tune or self._is_plain):
            law = tuned_compensator(
                [emphasis.on(p, self._correction) for p in self._plants], setting
            )
        else:
            law = optimal_compensator(emphasis.on(self._lead, self._correction), setting)
        return law and replace(law, max_steps=self._demands.max_steps)

    def _candidate(
        self, emphasis: Emphasis, setting: Setting, tune: bool = False
    ) -> _Candidate | None:
        """The controller under an emphasis, with as much more haste as its sums need."""
        periods = self._demands.integral
        if periods is None:
            law = self._linear(emphasis, setting, tune)
            return None if law is None else _Candidate(self._centred(law), emphasis, setting)
        hastes = [emphasis.haste] if tune else [h for h in _HASTES if h >= emphasis.haste]
        for haste in hastes:
            own = replace(emphasis, haste=haste)
            if (law := self._linear(own, setting, tune)) is None:
                return None
            law = with_sums(law, self._gain, self._lead.prices, periods)
            loop = LinearLoop(self._lead, law)
            fading = np.inf if loop.covariance is None else fading_periods(self._lead, law, periods)
            if fading <= SLOWEST_FADING * periods:
                dials = np.s_[self._lead.order :, self._lead.order :]
                usual = np.vdot(law.metric, loop.joint_covariance[dials])
                law = replace(law, depth=_DEEP**2 * float(usual))
                return _Candidate(self._centred(law), own, setting)
        return None

    def _centred(self, law: Compensator) -> Compensator:
        plants = self._plants
        if len(plants) == 1 or weighted_cost(plants, law) == np.inf:
            return law
        return recentred(plants, law, law.limits)

    def _gentled(self, start: _Candidate) -> _Candidate:
        """The controller that does best under the limits, among ever gentler ones."""
        plants, setting = self._plants, self._setting
        best, cost = start, self._cost(start.law)
        if cost <= (1 + RESOLUTION) * weighted_cost(plants, start.law):
            return start
        if (steps := self._demands.max_steps) is not None:
            unit = np.mean((np.diag(start.law.metric) * steps**2)[np.isfinite(steps)]) / steps**2
            smoother = (unit * _GENTLER**power for power in range(-1, _MOST_SMOOTHINGS))
            emphases = (replace(start.emphasis, smoothing=own) for own in smoother)
            best, cost = self._descend(emphases, setting, best, cost, np.inf)
        base = best.emphasis
        dearer = [replace(base, price=base.price * _GENTLER**k) for k in range(_MOST_TRIES)]
        best, cost = self._descend(dearer[1:], setting, best, cost, cost)
        # A dial that rests at a limit can only move one way, which may cost more than it gains.
        inside = ~start.law.limits.reached(setting.mean_dials)
        if np.any(inside != setting.moving) and self._demands.integral is None:
            best, cost = self._descend(dearer, replace(setting, moving=inside), best, cost, np.inf)
        return best

    def _descend(
        self,
        emphases: Iterable[Emphasis],
        setting: Setting,
        best: _Candidate,
        cost: float,
        last: float,
    ) -> tuple[_Candidate, float]:
        """Try emphases in turn until the cost rises from the `last`, and keep the best."""
        for emphasis in emphases:
            trial = self._candidate(emphasis, setting)
            if trial is None or weighted_cost(self._plants, trial.law) > cost:
                break
            if emphasis.smoothing is not None and self._is_rough(trial.law):
                continue
            value = self._cost(trial.law)
            if value < cost:
                best, cost = trial, value
            if value > last:
                break
            last = value
        return best, cost

    def _is_rough(self, law: Compensator) -> bool:
        assert law.max_steps is not None
        loop = LinearLoop(self._lead, law)
        if loop.covariance is None:
            return True
        return bool(np.any(loop.step_variance > (_TOO_ROUGH * law.max_steps) ** 2))

    def _has_margin(self, law: Compensator) -> bool:
        if self._demands.margin is None:
            return weighted_cost(self._plants, law) < np.inf
        margin = least_margin(self._plants, law)
        self.widest_margin = max(self.widest_margin, margin)
        return margin >= self._demands.margin

    def _robust(self, base: Emphasis, setting: Setting) -> _Candidate | None:
        """The cheapest controller with the margin, among those for noisy or dearer dials."""
        plain = optimal_compensator(base.on(self._lead, self._correction), setting)
        if plain is None or (loop := LinearLoop(self._lead, plain)).covariance is None:
            return None
        variance = np.mean(loop.dial_variance * self._lead.prices) / self._lead.prices
        best, cost, level = None, np.inf, 0.0

        def attempt(noise: float) -> None:
            nonlocal best, cost, level
            found = self._least_price(replace(base, dial_noise=noise * variance), setting, cost)
            if found is not None and (value := weighted_cost(self._plants, found.law)) < cost:
                best, cost, level = found, value, noise

        for noise in _DIAL_NOISES:
            attempt(noise)
        for ratio in _NOISE_RATIOS if level else ():
            for noise in (level / ratio, level * ratio):
                attempt(noise)
        return best

    def _least_price(self, base: Emphasis, setting: Setting, ceiling: float) -> _Candidate | None:
        """The boldest controller with the margin, unless that costs more than a ceiling."""

        def priced(factor: float) -> _Candidate | None:
            emphasis = replace(base, price=base.price * factor, haste=base.haste / factor)
            return self._candidate(emphasis, setting)

        for factor in _PRICES:
            if (found := priced(factor)) is None:
                return None
            if self._has_margin(found.law):
                break
            if ceiling < weighted_cost(self._plants, found.law) < np.inf:
                return None
        else:
            return None
        ratio = 10.0
        for _ in range(_PRICE_HALVINGS * (factor > 1)):
            ratio **= 0.5
            if (trial := priced(factor / ratio)) is not None and self._has_margin(trial.law):
                found, factor = trial, factor / ratio
        return found

    def _braking(self, law: Compensator) -> Compensator:
        """The same controller, which brakes as well as it can without harm to the objective."""
        if law.max_steps is None or not law.is_limited:
            return law
        ceiling = (1 + _BRAKING_LOSS) * self._cost(law)
        laws = (replace(law, braking=braking) for braking in brakings(self._lead, law))
        return next((own for own in laws if self._cost(own) <= ceiling), law)
''',
"synthesis": r'''"""The controller for some small plants: with limits, for all scenarios, and with few states."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .bounded_qp import minimise
from .compensator import Compensator, Setting, constant_compensator
from .emphasis import Demands
from .emphasis_search import RESOLUTION, EmphasisSearch, RoughCosts, least_margin
from .innovations import starting_spread
from .limits import Limits
from .linear_loop import weighted_cost
from .ndarrays import Array
from .operating_point import middle, priced, recentred
from .sampled_plant import MeanResponse, SampledPlant
from .sensitivity import WIDEST_MARGIN
from .truncation import small_law

# If the plant cannot follow the sums, they get slower by this factor, at most so many times.
_SLOWER, _MOST_SLOWINGS = 2.0, 20


@dataclass(frozen=True)
class _Found:
    """The outcome of a search, the widest margin on its way, and the costs that it has met."""

    law: Compensator | None
    widest_margin: float
    costs: RoughCosts


@dataclass(frozen=True)
class DesignModels:
    """All that it takes to design a controller, also for the hardware that is left after a fault.

    Attributes:
        plants: A small model of each scenario.
        limits: The limits of the dials.
        caution: The factor on the price of effort that the whole mesh needs to be stable.
        demands: What the controller must meet beside the limits.
    """

    plants: tuple[SampledPlant, ...]
    limits: Limits
    caution: float = 1.0
    demands: Demands = field(default_factory=Demands)

    @cached_property
    def mean(self) -> MeanResponse:
        """The static problem by which a controller plans, with the price of the effort.

        It is that of the middle scenario. The best constant dials of all would be no guide: they
        fall short of the target to limit the spread, which feedback removes.
        """
        return priced(middle(self.plants))

    @property
    def is_steered(self) -> bool:
        """Whether the controller must know more of the plant than what the random loads do."""
        return self.demands.steer(self.plants[0])

    def setting(
        self, failed_dials: Any = False, failed_readings: Any = False, change: Array | None = None
    ) -> Setting:
        """Rest at the best constant dials of `mean`.

        Args:
            failed_dials: A mask of the dials that stay at zero.
            failed_readings: A mask of the readings that do not count.
            change: The known inputs less those of the design.
        """
        limits, mean = self.limits.holding(failed_dials, 0.0), self.mean
        load, readings = mean.load, mean.readings
        if change is not None:
            more_load, more_readings = mean.moved(change)
            load = load + more_load
            readings = readings + more_readings
        dials = minimise(mean.hessian, load[None], limits)[0][0]
        working = ~np.broadcast_to(failed_readings, readings.shape)
        moving = limits.lower < limits.upper
        return Setting(limits, dials, readings + mean.gain @ dials, moving, working)

    def constant(self, failed_dials: Any = False, failed_readings: Any = False) -> Compensator:
        """The controller that keeps the best constant dials."""
        return self._constant(self.setting(failed_dials, failed_readings))

    def _constant(self, setting: Setting) -> Compensator:
        law = constant_compensator(setting)
        if len(self.plants) > 1:
            law = recentred(self.plants, law, setting.limits)
            readings = [p.mean.readings + p.mean.gain @ law.mean_dials for p in self.plants]
            chances = [plant.probability for plant in self.plants]
            law = replace(law, mean_readings=np.tensordot(chances, readings, 1))
        inputs = self.mean.input_loads
        jumps = None if inputs is None else inputs[:0]
        return replace(law, jumps=jumps, max_steps=self.demands.max_steps)

    def compensator(
        self, failed_dials: Any = False, failed_readings: Any = False
    ) -> Compensator | None:
        """The best of the shared controller, each single plant's, and constant dials.

        It is `None` if none of these is stable with all plants. A margin that cannot be had is
        given up.
        """
        plants, masks = self.plants, (failed_dials, failed_readings)
        singles = [replace(self, plants=(replace(p, probability=1.0),)) for p in plants]
        shared = self._shared(*masks)
        rivals = [own.shared_compensator(*masks) for own in singles if len(plants) > 1]
        laws = [law for law in (shared.law, *rivals) if law]
        if self.demands.integral is None or not laws:
            laws.append(self.constant(*masks))
        if (margin := self.demands.margin) is not None:
            laws = [law for law in laws if least_margin(plants, law) >= margin]
            if not laws:
                return replace(self, demands=replace(self.demands, margin=None)).compensator(*masks)
        costs = [shared.costs(law) for law in laws]
        return with_spread(plants, laws[int(np.argmin(costs))]) if min(costs) < np.inf else None

    def shared_compensator(
        self, failed_dials: Any = False, failed_readings: Any = False
    ) -> Compensator | None:
        """The controller that is designed for all plants at once, or `None` if none was found."""
        masks = (failed_dials, failed_readings)
        law = (self._shared(*masks) if any(map(np.any, masks)) else self._whole).law
        return law and with_spread(self.plants, law)

    def widest_margin(self) -> float:
        """The largest disk margin that the search for the whole hardware meets."""
        return self._whole.widest_margin

    @cached_property
    def _whole(self) -> _Found:
        return self._shared(False, False)

    def _shared(self, failed_dials: Any, failed_readings: Any) -> _Found:
        plants, costs = self.plants, RoughCosts(self.plants)
        law, widest = self._search(self.setting(failed_dials, failed_readings), costs)
        if law is None or self.is_steered or not len(law.A):
            return _Found(law, widest, costs)
        small = small_law(plants, law)
        if law.is_limited and costs(small) > (1 + RESOLUTION) * costs(law):
            small = law
        if self.demands.margin is not None and least_margin(plants, small) < self.demands.margin:
            small = law
        return _Found(small, widest, costs)

    def _search(self, setting: Setting, costs: RoughCosts) -> tuple[Compensator | None, float]:
        """The controller with sums that are as fast as can be, and the widest margin on the way."""
        demands, law, widest = self.demands, None, 0.0
        if demands.margin is not None and demands.integral is None:
            constant = self._constant(setting)
            if weighted_cost(self.plants, constant) < np.inf:
                if demands.margin < WIDEST_MARGIN:
                    law = EmphasisSearch(self.plants, setting, demands, costs).best(self.caution)
                return law or (constant if demands.margin <= WIDEST_MARGIN else None), WIDEST_MARGIN
        for _ in range(_MOST_SLOWINGS):
            search = EmphasisSearch(self.plants, setting, demands, costs)
            law = search.best(self.caution)
            stalls = 0 < search.widest_margin < 1.02 * widest
            widest = max(widest, search.widest_margin)
            if law is not None or demands.integral is None or stalls:
                break
            demands = replace(demands, integral=_SLOWER * demands.integral)
        return law, widest


def with_spread(plants: Sequence[SampledPlant], law: Compensator) -> Compensator:
    """The same controller, with the spread of its innovations at a start on any of these plants."""
    return replace(law, spread=starting_spread(plants, law))
''',
"plan": r'''"""A controller's plan: its law for any failures and any known inputs."""

from dataclasses import dataclass, field, replace

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator, Setting
from .ndarrays import Array, Mask
from .schedule import Schedule
from .signals import Failures, entries_of
from .synthesis import DesignModels


@dataclass(frozen=True)
class ControllerPlan:
    """All that makes a `Controller`, for the whole hardware and for what a failure leaves of it.

    Attributes:
        laws: The controllers found so far, by the failures that they answer.
        blueprint: The small models from which further ones are designed.
        period: The time between two readings.
        delay: The periods between the readings and the change of the dials.
        dial_shape: The shape of all dials, with the devices along the first axis.
        reading_shape: The shape of all readings, with the sensors along the first axis.
        inputs: The known inputs, with the values for which the laws were designed.
        schedule: What the controller follows before it goes over to its rest, or `None`.
    """

    laws: dict[Failures, Compensator]
    blueprint: DesignModels
    period: float
    delay: int
    dial_shape: tuple[int, ...]
    reading_shape: tuple[int, ...]
    inputs: dict[str, float] = field(default_factory=dict)
    schedule: Schedule | None = None
    _rests: dict[Failures, Setting] = field(default_factory=dict, repr=False)
    _settled: dict[Failures, Array] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.schedule is not None:
            dials, readings = self.laws[Failures()].D.shape
            self.schedule.check(dials, readings, self.delay)

    def masks(self, failures: Failures) -> tuple[Mask, Mask]:
        """Which entries of the flat dials, and of the flat readings, have failed."""
        dead = entries_of(failures.devices, self.dial_shape)
        return dead, entries_of(failures.sensors, self.reading_shape)

    def law(self, failures: Failures, change: Array | None = None) -> Compensator | None:
        """The best controller for what is left, or `None` if none is stable.

        It rests where the inputs, less those of the design, are `change`.
        """
        if failures not in self.laws:
            if (law := self.blueprint.compensator(*self.masks(failures))) is None:
                return None
            self.laws[failures] = law
        return self.law_at(failures, change)

    def law_at(self, failures: Failures, change: Array | None) -> Compensator:
        """Like `law`, for failures that have one already."""
        law = self.laws[failures]
        if change is None or not change.any():
            return law
        if failures not in self._rests:
            self._rests[failures] = self.blueprint.setting(*self.masks(failures))
        old, new = self._rests[failures], self.blueprint.setting(*self.masks(failures), change)
        # One scenario's controller, which may serve all best, rests at dials of its own.
        dials = new.mean_dials + (law.mean_dials - old.mean_dials)
        dials = nearest(law.metric, dials[None], new.limits)[0]
        mean = self.blueprint.mean
        readings = mean.moved(change)[1] + mean.gain @ (dials - law.mean_dials)
        return replace(
            law,
            limits=law.limits.holding(law.limits.lower == law.limits.upper, dials),
            mean_dials=dials,
            mean_readings=law.mean_readings + readings,
        )

    def settled(self, failures: Failures) -> Array:
        """How far each dial, and then each input, moves the state at rest, as columns."""
        if failures not in self._settled:
            law, gain = self.laws[failures], self.blueprint.mean.gain
            dials = law.settled(np.eye(gain.shape[1]), gain)
            self._settled[failures] = dials if law.jumps is None else np.hstack([dials, law.jumps])
        return self._settled[failures]
''',
"handover": r'''"""The state of a controller that takes over: from another, a settled plant or its schedule."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .compensator import Compensator
from .linear_loop import equilibrium, translated
from .ndarrays import Array
from .plan import ControllerPlan
from .signals import Failures

# Patterns of the dials with less than this share of the largest gain would only explain noise.
_TELLING = 1e-2


@dataclass(frozen=True)
class Period:
    """What a controller remembers of one period.

    Attributes:
        readings: What the sensors showed, with NaN for those that were missing.
        dials: What the controller answered, less the user's shift.
        fault: What acted in the period before, beyond the dials that were due.
        change: The known inputs less those of the design.
        law: The controller that was in charge.
        state: Its state before this period.
        ends_schedule: Whether these were the schedule's last dials. Up to then, `readings` and
            `dials` are as far from rest as the true ones were from the schedule.
    """

    readings: Array
    dials: Array
    fault: Array
    change: Array
    law: Compensator
    state: Array
    ends_schedule: bool = False


def watched(plan: ControllerPlan, failures: Failures, past: Sequence[Period]) -> Array:
    """The state of the estimator for some failures, had it watched the loop all along."""
    order = len(plan.laws[failures].estimator.A)
    state = np.zeros(order)
    if not past:
        return state
    first = past[0]
    change, law = first.change, plan.law_at(failures, first.change).estimator
    if (start := first.state[: len(first.state) - first.law.sums]).any():
        state = translated(plan.blueprint.plants, first.law.estimator, law, start)
    for period in past:
        if np.any(period.change != change):
            new = plan.law_at(failures, period.change).estimator
            moves = np.append(new.mean_dials - law.mean_dials, period.change - change)
            state = state - plan.settled(failures)[:order] @ moves
            change, law = period.change, new
        state = state + law.applied @ period.fault
        unknown = np.isnan(period.readings)
        signal = np.where(unknown, law.prediction @ state, period.readings - law.mean_readings)
        wish = law.mean_dials + law.C @ state + law.D @ signal
        state = law.A @ state + law.B @ signal + law.windup @ (period.dials - wish)
        if period.ends_schedule:
            state = state + left_by_schedule(plan, failures)[:order]
    return state


def left_by_schedule(plan: ControllerPlan, failures: Failures) -> Array:
    """How far from rest the schedule's last call leaves the state of the law for some failures.

    This is what the estimator would know, had it watched the planned run. So it has the dials that
    wait in a delay or a lag, and does not take the last ones for settled. The sums are zero.
    """
    assert plan.schedule is not None
    whole, gain = plan.laws[Failures()], plan.blueprint.mean.gain
    law = plan.laws[failures].estimator
    dials = plan.schedule.dials[plan.delay :] - whole.mean_dials
    readings = plan.schedule.readings[: len(dials)] - whole.mean_readings
    # The run starts with the devices off. What that does not explain is taken as in a cold start.
    off = plan.blueprint.limits.off() - whole.mean_dials
    unexplained = readings[0] - gain @ off
    state = law.settled(off, gain @ off) + taken_over(law, gain, unexplained, None)[0]
    observer = law.A - law.windup @ law.C
    for news in readings @ (law.B - law.windup @ law.D).T + dials @ law.windup.T:
        state = observer @ state + news
    return np.append(state, np.zeros(plan.laws[failures].sums))


def taken_over(
    law: Compensator, gain: Array, readings: Array | None, dials: Array | None
) -> tuple[Array, Array]:
    """The state for a plant that has settled, and the part of it that the loop will remove.

    Args:
        law: The controller.
        gain: How the dials move the settled readings.
        readings: The readings less those at rest, or `None` for what the dials should give.
        dials: The dials less those at rest, or `None` for those that explain the readings best.
    """
    if dials is None:
        assert readings is not None
        dials = np.linalg.lstsq(gain, readings, rcond=_TELLING)[0]
    readings = gain @ dials if readings is None else readings
    state = law.settled(dials, readings)
    if not law.sums:
        return state, 0 * state
    # The sums start where they will end, for the error of the model that shows now.
    final = equilibrium(law, gain, readings - gain @ dials)[1]
    state[-law.sums :] = final[-law.sums :]
    return state, state - final
''',
"plan_json": r'''"""A controller's plan as lists and numbers, and back."""

import math
from typing import Any

import numpy as np

from .compensator import Compensator
from .emphasis import Demands
from .limits import Limits
from .ndarrays import Array
from .plan import ControllerPlan
from .sampled_plant import MeanResponse, SampledPlant
from .schedule import Schedule
from .signals import Failures
from .synthesis import DesignModels

# The axes of each array: devices (k), dials (d), readings (r), states (n), states and dials (j),
# known inputs (p), and a schedule's periods (t) and their ends (e).
_LAW_AXES = {
    "A": "nn",
    "B": "nr",
    "C": "dn",
    "D": "dr",
    "windup": "nd",
    "applied": "nd",
    "prediction": "rn",
    "spread": "r",
    "metric": "dd",
    "mean_dials": "d",
    "mean_readings": "r",
}
_PLANT_AXES = {
    "transition": "nn",
    "inputs": "nd",
    "applied": "nd",
    "disturbance": "nn",
    "outputs": "rn",
    "noise": "r",
    "tracking": "jj",
    "prices": "d",
}
_MEAN_AXES = {"load": "d", "hessian": "dd", "readings": "r", "gain": "rd"}
LIMIT_AXES = {"lower": "d", "upper": "d", "radii": "k"}
# From format version 4 on. These are left out if they are `None`.
_LAW_EXTRAS = {"jumps": "np", "max_steps": "d", "sum_metric": "dd"}
_PLANT_EXTRAS = {"jumps": "np"}
INPUT_AXES = {"input_loads": "dp", "input_readings": "rp"}
# From format version 5 on.
_SCHEDULE_AXES = {"dials": "td", "readings": "er"}
_OPTIONAL = _LAW_EXTRAS.keys() | INPUT_AXES.keys()
_UNBOUNDED = LIMIT_AXES.keys() | {"max_steps"}


def encode_arrays(holder: Any, axes: dict[str, str]) -> dict[str, Any]:
    """Some attributes as lists. An infinite limit becomes text, as strict JSON has no infinity."""
    arrays = {name: getattr(holder, name) for name in axes}
    content = {name: array.tolist() for name, array in arrays.items() if array is not None}
    for name in content.keys() & _UNBOUNDED:
        content[name] = [value if math.isfinite(value) else str(value) for value in content[name]]
    return content


def decode_arrays(
    content: dict[str, Any], axes: dict[str, str], sizes: dict[str, int]
) -> dict[str, Array]:
    """The inverse of `encode_arrays`. It raises a `ValueError` for a wrong shape or number."""
    arrays = {
        n: np.array(content[n], dtype=float).reshape([sizes[k] for k in own])
        for n, own in axes.items()
        if n in content or n not in _OPTIONAL
    }
    finite = all(np.isfinite(array).all() for n, array in arrays.items() if n not in _UNBOUNDED)
    finite &= bool(np.all(arrays.get("max_steps", 1) > 0))
    if not finite or not np.all(arrays.get("lower", 0) <= arrays.get("upper", 0)):
        raise ValueError("the law has impossible numbers")
    return arrays


def encode_plan(plan: ControllerPlan) -> dict[str, Any]:
    """The controller of the whole hardware, and the small models."""
    law, blueprint = plan.laws[Failures()], plan.blueprint
    plants = [
        encode_arrays(plant, _PLANT_AXES | _PLANT_EXTRAS)
        | {"within": float(plant.within), "probability": float(plant.probability)}
        | {
            "mean": encode_arrays(plant.mean, _MEAN_AXES | INPUT_AXES)
            | {"constant": float(plant.mean.constant)}
        }
        for plant in blueprint.plants
    ]
    demands = blueprint.demands
    steered = {
        "inputs": plan.inputs,
        "braking": law.braking,
        "depth": law.depth,
        "demands": {"integral": demands.integral, "margin": demands.margin}
        | ({"follows": True} if demands.follows else {}),
    }
    content = (steered if demands or plan.inputs else {}) | {
        "period": plan.period,
        "delay": plan.delay,
        "dial_shape": list(map(int, plan.dial_shape)),
        "reading_shape": list(map(int, plan.reading_shape)),
        **encode_arrays(law, _LAW_AXES | _LAW_EXTRAS),
        **encode_arrays(law.limits, LIMIT_AXES),
        "blueprint": encode_arrays(blueprint.limits, LIMIT_AXES)
        | {"caution": blueprint.caution, "plants": plants},
    }
    if plan.schedule is not None:
        content["schedule"] = encode_arrays(plan.schedule, _SCHEDULE_AXES)
    return content


def decode_plan(content: dict[str, Any]) -> ControllerPlan:
    """The inverse of `encode_plan`."""
    dials, readings = (tuple(map(int, content[name])) for name in ("dial_shape", "reading_shape"))
    inputs = {name: float(value) for name, value in content.get("inputs", {}).items()}
    sizes = {"k": dials[0], "d": math.prod(dials), "r": math.prod(readings), "p": len(inputs)}
    design = content["blueprint"]
    own, stated = (Limits.of(**decode_arrays(c, LIMIT_AXES, sizes)) for c in (content, design))
    matrices = decode_arrays(content, _LAW_AXES | _LAW_EXTRAS, sizes | {"n": len(content["A"])})
    braking, depth = (float(content.get(name, 0)) for name in ("braking", "depth"))
    law = Compensator(**matrices, limits=own, braking=braking, depth=depth)
    demands = Demands(**content.get("demands", {}), max_steps=law.max_steps)

    def plant(entry: dict[str, Any]) -> SampledPlant:
        order, mean = len(entry["transition"]), entry["mean"]
        own = sizes | {"n": order, "j": order + sizes["d"]}
        return SampledPlant(
            **decode_arrays(entry, _PLANT_AXES | _PLANT_EXTRAS, own),
            within=float(entry["within"]),
            mean=MeanResponse(
                float(mean["constant"]), **decode_arrays(mean, _MEAN_AXES | INPUT_AXES, sizes)
            ),
            probability=float(entry["probability"]),
        )

    plants = tuple(map(plant, design["plants"]))
    blueprint = DesignModels(plants, stated, float(design["caution"]), demands)
    period, delay = float(content["period"]), int(content["delay"])
    if not (period > 0 and delay >= 0 and blueprint.plants):
        raise ValueError("the controller has impossible numbers")
    schedule = _decode_schedule(content["schedule"], sizes) if "schedule" in content else None
    laws = {Failures(): law}
    return ControllerPlan(laws, blueprint, period, delay, dials, readings, inputs, schedule)


def _decode_schedule(content: dict[str, Any], sizes: dict[str, int]) -> Schedule:
    periods = len(content["dials"])
    own = sizes | {"t": periods, "e": periods + 1}
    return Schedule(**decode_arrays(content, _SCHEDULE_AXES, own))
''',
"controller": r'''"""The controller that runs in the loop."""

import warnings
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .bounded_qp import nearest
from .compensator import Compensator
from .exceptions import InputError
from .handover import Period, left_by_schedule, taken_over, watched
from .innovations import InnovationMonitor
from .limits import Limits
from .ndarrays import Array
from .plan import ControllerPlan
from .riccati import is_stable
from .schedule import Reference
from .signals import Failures, doubt, entries_of, read_entries, read_indices, read_inputs

# After a failure, the new controller watches so many past periods, from what the old one knew then.
_REMEMBERED = 512

# What is left in each period of the jump between two controllers, and of an old innovation.
FADING = 0.9

# A reading this many times its usual size is a driver's code for "no value".
ABSURD = 1e15

# The monitor allows for errors of a tenth of the distance from rest. So an innovation that is sure
# to come counts as so many times as far, which leaves as much again to spare.
_FORESEEN = 20.0

_OVERFLOW = "The controller's state would overflow. Check readings, applied and inputs."


@dataclass(frozen=True)
class _Memory:
    """What a controller carries from one period to the next.

    Attributes:
        failures: The failures that it has been told.
        answered: Those for which `law` was designed. They differ if no controller is stable.
        change: The known inputs less those of the design.
        law: The controller in charge, at rest for these inputs.
        state: Its state.
        passing: The part of `state` that comes from a change of the inputs, a takeover or the end
            of a schedule, as the model expects it to decay. The sums leave it out, or each
            set-point would be overshot.
    """

    failures: Failures
    answered: Failures
    change: Array
    law: Compensator
    state: Array
    passing: Array


class Controller:
    """Turns the readings of each period into dials. It comes from `controller()` of a design.

    It is not collective. With `r = readings − mean_readings`, and inside the limits,

        dials = mean_dials + C z + D r,    z ← A z + B r,    from z = 0.

    The arrays are real and flat, in the order of `sensors` and `devices`, then by component. They
    describe the controller of the whole hardware, also after a failure.

    With a schedule, `mean_readings` and `mean_dials` are those that it plans for the next `step`.
    After its last dials the controller goes over to its rest, and z jumps by the plant's planned
    distance from there.

    Attributes:
        A: Of shape (states, states).
        B: Of shape (states, readings).
        C: Of shape (dials, states).
        D: Of shape (dials, readings).
        mean_readings: The readings at the mean loads and `mean_dials`. Assigning to it moves `r`.
        mean_dials: The dials at rest for the present inputs, which for one scenario are the best
            constant ones. Assigning to it moves all dials, within their limits.
        planned_readings: Like `mean_readings`, for the last `step` and the hardware that works.
        period: The time between two calls of `step`.
        delay: The periods after which the dials from `step` are to take effect.
    """

    def __init__(
        self, plan: ControllerPlan, readings: Any = None, applied: Any = None, inputs: Any = None
    ) -> None:
        self._plan = plan
        self._whole = plan.laws[Failures()]
        self._reference = Reference(plan.schedule, self._whole, plan.blueprint.limits, plan.delay)
        self._call = 0
        change = read_inputs(inputs, plan.inputs)
        law = plan.law_at(Failures(), change)
        zero = np.zeros(len(law.A))
        self._memory = _Memory(Failures(), Failures(), change, law, zero, zero)
        self._monitor = InnovationMonitor(plan.blueprint.plants, self._whole)
        self._past: deque[Period] = deque(maxlen=_REMEMBERED)
        # The latest dials, the oldest of which acted in the last period. Empty for a start at rest.
        self._dials: deque[Array] = deque(maxlen=plan.delay + 1)
        # What the user has added to the readings and to the dials at rest.
        self._reading_shift = np.zeros(len(law.mean_readings))
        self._dial_shift = np.zeros(len(law.mean_dials))
        # The mean of the recent innovations, and what is left of the last change of controller.
        self._bias = np.zeros(len(law.mean_readings))
        self._jump = np.zeros(len(law.mean_dials))
        self._is_taking_over = applied is not None
        if readings is not None or applied is not None:
            self._take_over(readings, applied)
        elif plan.schedule is not None:
            self._start_on_schedule()

    def _start_on_schedule(self) -> None:
        """The devices are off, and the plant is where the schedule starts whatever the inputs."""
        plan, whole, memory = self._plan, self._whole, self._memory
        self._dials.extend([plan.blueprint.limits.off()] * (plan.delay + 1))
        if memory.change.any():
            designed = replace(memory, change=0 * memory.change, law=whole)
            self._memory = self._at_inputs(designed, memory.change)
            self._allow_for_move(whole, memory.law)

    def _take_over(self, readings: Any, applied: Any) -> None:
        plan, law = self._plan, self._memory.law
        gain, dials = plan.blueprint.mean.gain, None
        if readings is not None:
            readings = read_entries(readings, "readings", plan.reading_shape, ())
            readings = readings - self._reference.readings(0, law)
        if applied is None:
            applied = plan.blueprint.limits.off()
        else:
            applied = read_entries(applied, "applied", plan.dial_shape, ())
            dials = applied - self._reference.dials_before(law)
        state, passing = taken_over(law, gain, readings, dials)
        self._memory = replace(self._memory, state=state, passing=passing)
        self._dials.extend([applied] * (plan.delay + 1))
        self._monitor.allow_for(
            applied - law.mean_dials, self._bias if readings is None else readings
        )

    @property
    def A(self) -> Array:
        """The matrix of the state, with a warning if limits would make it run away."""
        if self._whole.is_limited:
            self._warn_if_unstable()
        return _frozen(self._whole.A)

    B = property(lambda self: _frozen(self._whole.B))
    C = property(lambda self: _frozen(self._whole.C))
    D = property(lambda self: _frozen(self._whole.D))
    period = property(lambda self: self._plan.period)
    delay = property(lambda self: self._plan.delay)

    @property
    def _resting(self) -> Compensator:
        """The controller of the whole hardware, at the present inputs."""
        memory = self._memory
        return self._plan.law_at(Failures(), memory.change) if memory.answered else memory.law

    @property
    def mean_readings(self) -> Array:
        """The readings at rest, or those that a schedule plans for the next step."""
        return _frozen(self._reference.readings(self._call, self._resting) + self._reading_shift)

    @mean_readings.setter
    def mean_readings(self, value: Any) -> None:
        readings = read_entries(value, "mean_readings", self._plan.reading_shape, ())
        self._reading_shift = readings - self._reference.readings(self._call, self._resting)

    @property
    def mean_dials(self) -> Array:
        """The dials at rest, or those that a schedule plans for the next step."""
        return _frozen(self._reference.dials(self._call, self._resting) + self._dial_shift)

    @mean_dials.setter
    def mean_dials(self, value: Any) -> None:
        dials = read_entries(value, "mean_dials", self._plan.dial_shape, ())
        if self._plan.blueprint.limits.exceeded(dials):
            raise InputError(f"mean_dials must lie within the limits, but it is {dials}.")
        self._dial_shift = dials - self._reference.dials(self._call, self._resting)

    @property
    def planned_readings(self) -> Array:
        """The readings at rest or on schedule, for the last step with its inputs and failures."""
        planned = self._reference.planned_readings(max(self._call - 1, 0), self._memory.law)
        return _frozen(planned + self._reading_shift)

    def __repr__(self) -> str:
        states, readings = self._whole.B.shape
        return (
            f"<Controller: {states} states, {readings} readings, {len(self._whole.D)} dials, "
            f"period {self.period:g}>"
        )

    def step(
        self,
        readings: Any,
        applied: Any = None,
        *,
        inputs: Any = None,
        missing: Any = (),
        failed_devices: Any = (),
        failed_sensors: Any = (),
    ) -> Array:
        """The dials for this period, within their limits. They take effect `delay` periods later.

        A reading that is far from what the model expects gives a `UserWarning`. An error leaves the
        controller as it was.

        Args:
            readings: What the sensors show just before the dials change, in the order of `sensors`.
            applied: The dials that really acted in the last period. By default those that were due.
            inputs: The problem's known inputs by name, as they are from now on. One that is left
                out keeps its last value.
            missing: Indices into `sensors`, of those that have no reading in this period alone.
                The controller stays the same, and goes by the reading that it expects.
            failed_devices: Indices into `devices`. These get zero, and the others make up for it.
            failed_sensors: Indices into `sensors`. Their readings do not count, and may be NaN.
                The first step with new failures designs a controller, and so takes longer. The
                dials go over to it without a jump.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        plan, sensors = self._plan, self._plan.reading_shape[0]
        course, call = self._reference, self._call
        failures = Failures.read(failed_devices, failed_sensors, plan.dial_shape[0], sensors)
        absent = (*read_indices(missing, "missing", sensors), *failures.sensors)
        seen = read_entries(readings, "readings", plan.reading_shape, absent)
        if applied is not None:
            applied = read_entries(applied, "applied", plan.dial_shape, failures.devices)
        old = self._memory
        change = old.change if inputs is None else read_inputs(inputs, plan.inputs, old.change)
        known = self._known(seen, absent)
        memory = old if failures == old.failures else self._after_failures(failures)
        is_new = memory.answered != old.answered
        due = self._dials[0] if self._dials else memory.law.mean_dials + self._dial_shift
        last = self._dials[-1] if self._dials else due
        carried = course.carried(call, last)
        fault = 0 * due if applied is None else applied - due
        with np.errstate(over="ignore", invalid="ignore"):
            jump = FADING * self._jump * (abs(self._jump) > 1e-12 * abs(due))
            if is_new:
                jump = self._jump_to(memory, known, fault)
            rest = memory.law
            if inputs is not None and np.any(change != memory.change):
                memory = self._at_inputs(memory, change)
            law = memory.law
            state = memory.state + law.applied @ fault
            innovation = self._innovation(law, state, known)
            signal = law.prediction @ state + innovation
            wish = self._wish(law, state, signal)
            goal = self._relieved(memory, wish)
            limits = self._limits(memory, last)
            needs_speed = law.braking or law.sums
            speed = law.speeds(wish, state, signal, carried) if needs_speed else 0 * wish
            dials = own = self._nearest(law, law.braked(goal, speed), limits)
            if self._is_taking_over:
                jump = carried - own
            if jump.any():
                dials = self._nearest(law, own + jump, limits)
            after = law.A @ state + law.B @ signal + law.windup @ (dials - wish)
            passing = memory.passing
            if law.sums:
                room = None if law.is_catching_up(goal, speed, own, limits) else limits
                after, passing = _with_sums_stopped(memory, after, own, room)
                passing += law.windup @ (dials - own)
            if not np.isfinite(after @ after):
                raise InputError(_OVERFLOW)
        if is_new:
            self._monitor = self._monitor.for_law(plan.blueprint.plants, plan.laws[memory.answered])
        if law is not rest:
            self._allow_for_move(rest, law)
        news = np.where(np.isnan(known), 0.0, innovation)
        # A schedule errs like the small model: in proportion to how far it is from rest.
        offsets = course.planned_readings(call, law) - law.mean_readings + self._reading_shift
        outliers = self._monitor.outliers(news, due + fault - law.mean_dials, offsets)
        answer = course.dials_about_rest(call, dials - self._dial_shift)
        ends_schedule = call + 1 == course.calls
        self._past.append(Period(known, answer, fault, change, law, memory.state, ends_schedule))
        if not self._dials:
            self._dials.extend([due] * plan.delay)
        self._dials.append(dials)
        self._memory = _Memory(failures, memory.answered, change, law, after, passing)
        if ends_schedule:
            self._leave_schedule()
        self._call += 1
        self._jump = jump
        self._is_taking_over = False
        reach = self._monitor.reach
        self._bias = self._bias + (1 - FADING) * np.clip(innovation - self._bias, -reach, reach)
        if outliers.any():
            warnings.warn(doubt(seen, outliers, sensors), UserWarning, stacklevel=2)
        return dials.reshape(plan.dial_shape).copy()

    def _leave_schedule(self) -> None:
        """The plant stays where it is, so its deviation jumps from the schedule's to the rest's."""
        memory = self._memory
        left = left_by_schedule(self._plan, memory.answered)
        passing = memory.passing + left if memory.law.sums else memory.passing
        self._memory = replace(memory, state=memory.state + left, passing=passing)
        # The small model's error along the schedule shows only from now on, and all at once.
        planned = self._reference.planned_readings(self._reference.calls, self._whole)
        error = planned - self._whole.mean_readings - memory.law.prediction @ left
        self._monitor.allow_for(0 * self._dial_shift, _FORESEEN * error)

    def _allow_for_move(self, old: Compensator, new: Compensator) -> None:
        dials = new.mean_dials - old.mean_dials
        self._monitor.allow_for(dials, new.mean_readings - old.mean_readings)

    def _wish(self, law: Compensator, state: Array, signal: Array) -> Array:
        """The dials that the linear controller asks for."""
        planned = self._reference.dials(self._call, law)
        return planned + self._dial_shift + law.C @ state + law.D @ signal

    def _relieved(self, memory: _Memory, wish: Array) -> Array:
        """The wish, with the schedule of failed devices handed to the others."""
        if not memory.failures.devices or self._call >= self._reference.calls:
            return wish
        dead = self._plan.masks(memory.failures)[0]
        return wish + self._reference.relief(self._call, memory.law, dead)

    def _known(self, seen: Array, absent: tuple[int, ...]) -> Array:
        """The readings about the rest, with NaN for those that are absent or absurd."""
        absurd = abs(seen) / ABSURD > abs(self._whole.mean_readings) + self._whole.spread
        if absurd.any():
            entry = int(np.argmax(absurd))
            sensor = entry // (len(seen) // self._plan.reading_shape[0])
            message = f"Sensor {sensor} reads {seen[entry]:.4g}, which is taken as missing."
            warnings.warn(message, UserWarning, stacklevel=3)
        if absent:
            absurd |= entries_of(absent, self._plan.reading_shape)
        known = self._reference.readings_about_rest(self._call, seen - self._reading_shift)
        return np.where(absurd, np.nan, known)

    def _innovation(self, law: Compensator, state: Array, known: Array) -> Array:
        """The readings less the expected ones. For an unknown one it is as it was of late."""
        return np.where(
            np.isnan(known), self._bias, known - law.mean_readings - law.prediction @ state
        )

    def _limits(self, memory: _Memory, last: Array | None = None) -> Limits:
        """The limits after the user's shift, and within reach of the `last` dials."""
        law, stated = memory.law, self._plan.blueprint.limits
        limits = law.limits
        if self._dial_shift.any() or self._call < self._reference.calls:
            planned = self._reference.dials(self._call, law)
            rest = np.clip(planned + self._dial_shift, *stated.ends())
            limits = limits.holding(limits.lower == limits.upper, rest)
        if law.max_steps is not None and last is not None:
            # A plant may have been taken over beyond the limits, which matter more than the rate.
            start = nearest(np.eye(len(last)), last[None], stated)[0]
            limits = limits.near(start, law.max_steps)
        if memory.failures.devices:
            limits = limits.holding(self._plan.masks(memory.failures)[0], 0.0)
        return limits

    @staticmethod
    def _nearest(law: Compensator, wish: Array, limits: Limits) -> Array:
        if not np.isfinite(wish @ wish):
            raise InputError(_OVERFLOW)
        return nearest(law.metric, wish[None], limits)[0]

    def _at_inputs(self, memory: _Memory, change: Array) -> _Memory:
        """The plant stays where it is, so its deviation from the new rest jumps."""
        if not np.isfinite(change @ change):
            raise InputError(_OVERFLOW)
        law = self._plan.law_at(memory.answered, change)
        moves = np.append(law.mean_dials - memory.law.mean_dials, change - memory.change)
        shift = self._plan.settled(memory.answered) @ moves
        passing = memory.passing - shift if law.sums else memory.passing
        return replace(memory, change=change, law=law, state=memory.state - shift, passing=passing)

    def _after_failures(self, failures: Failures) -> _Memory:
        """With the best controller for what is left, or with a warning the present one."""
        old = self._memory
        if (law := self._plan.law(failures, old.change)) is None:
            message = (
                f"Without the devices {list(failures.devices)} and the sensors "
                f"{list(failures.sensors)}, NO CONTROLLER KEEPS THE STATE STABLE. The present one "
                "goes on without them, which can bridge only a short time."
            )
            warnings.warn(message, UserWarning, stacklevel=3)
        if law is None or failures == old.answered:
            return replace(old, failures=failures)
        sums = np.zeros(law.sums)
        if law.sums and old.law.sums:
            sums = old.state[-law.sums :] * ~self._plan.masks(failures)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            state = np.append(watched(self._plan, failures, self._past), sums)
        return _Memory(failures, failures, old.change, law, state, np.zeros(len(state)))

    def _jump_to(self, new: _Memory, known: Array, fault: Array) -> Array:
        """What to add to another controller's dials, so that they start as the present one's."""
        working = ~self._plan.masks(new.failures)[0]
        # Dials that the plant does not follow, as in manual operation, cannot jolt it.
        if not self._past or self._monitor.is_overruled(fault * working):
            return 0 * fault
        dials = []
        for memory in (self._memory, new):
            law = memory.law
            state = memory.state + law.applied @ fault
            signal = law.prediction @ state + self._innovation(law, state, known)
            wish = self._relieved(memory, self._wish(law, state, signal))
            dials.append(self._nearest(law, wish, self._limits(memory)))
        return working * (dials[0] + FADING * self._jump - dials[1])

    def to_control(self) -> Any:
        """The linear part, from `r` to `dials − mean_dials`, as python-control's `StateSpace`.

        Its output is added, and it has no delay. So with a plant from the dials that act now to the
        readings, the loop is `control.feedback(plant, wait * law, sign=+1)`, where `wait` delays
        each dial by `delay` periods.

        Warns:
            UserWarning: If `A` is unstable, so that these matrices run away behind any clip.
        """
        law = self._whole
        system = state_space(law.A, law.B, law.C, law.D, self.period)
        self._warn_if_unstable()
        return system

    def _warn_if_unstable(self) -> None:
        if self._whole.sums or not is_stable(self._whole.A):
            message = (
                "The controller's matrix A is unstable by itself. That is sound in its loop, but "
                "A, B, C and D run away once the dials are clipped or set by hand. Use step."
            )
            warnings.warn(message, UserWarning, stacklevel=3)


def state_space(a: Array, b: Array, c: Array, d: Array, period: float) -> Any:
    """A sampled system as python-control's `StateSpace`."""
    try:
        import control
    except ImportError as error:
        message = "to_control and plant need python-control: pip install control"
        raise ImportError(message) from error
    return control.StateSpace(a, b, c, d, period)


def _with_sums_stopped(
    memory: _Memory, after: Array, dials: Array, limits: Limits | None
) -> tuple[Array, Array]:
    """The next `state` and `passing`, from the state that the linear controller would go to.

    Without `limits` the sums pause.
    """
    law = memory.law
    sums = np.s_[len(after) - law.sums :]
    expected = law.B @ (law.prediction @ memory.passing)
    increments = (after - memory.state - expected)[sums]
    if not np.isfinite(increments @ increments):
        raise InputError(_OVERFLOW)
    after[sums] = memory.state[sums]
    if limits is not None:
        after[sums] += law.summed(dials[None], increments[None], limits)[0]
    passing = law.A @ memory.passing + expected
    passing[sums] = 0
    return after, passing


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
''',
}


def _import_sources() -> dict[str, Any]:
    """Make the modules, each after those that it imports, and return their public names."""
    package = f"{__name__}.online"
    names: dict[str, Any] = {}
    sys.modules[package] = ModuleType(package)
    for name, source in SOURCES.items():
        module = sys.modules[f"{package}.{name}"] = ModuleType(f"{package}.{name}")
        module.__package__ = package
        file = f"{package}/{name}.py"
        linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
        exec(compile(source, file, "exec"), vars(module))
        names |= {key: value for key, value in vars(module).items() if not key.startswith("_")}
    return names


_NAMES = _import_sources()
globals().update(_NAMES)


def load(path: Any = None) -> Any:
    """A fresh controller at rest, from a file or by default the one beside this script."""
    path = Path(path or Path(__file__).with_name("controller.json"))
    return _NAMES["Controller"](_NAMES["decode_plan"](json.loads(path.read_text())))
