"""Stein and Riccati equations of discrete time, by doubling, and balanced truncation.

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
