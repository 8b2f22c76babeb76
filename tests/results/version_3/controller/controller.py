"""Runs controller.json with NumPy alone. From dolfinx_sparsectl 0.2.0.

    from controller import load

    dials = load().step(readings)
"""

from __future__ import annotations

import json
from pathlib import Path


# dolfinx_sparsectl.runtime.errors


class InputError(ValueError):
    """The input is invalid."""


class SolverError(RuntimeError):
    """A computation failed."""


class SingularOperatorError(InputError, SolverError):
    """The PDE operator has no usable inverse: invalid input that only a computation reveals."""


class ConvergenceWarning(RuntimeWarning):
    """A result is usable, but falls short of a tolerance or a target."""


# dolfinx_sparsectl.solvers.feedback.riccati

from dataclasses import dataclass

import numpy as np


# A loop that has not decayed after 2^40 periods is not stable beyond round-off.
_MOST_DOUBLINGS = 40
# What is left to add to a sum goes with the square of the power's norm.
_DECAYED, _EXPLODED = 1e-7, 1e40
# A mode that costs nothing is stabilised all the same, for this share of the cost.
_LEAST_WEIGHT = 1e-10


def stein(transition: Array, source: Array) -> Array | None:
    """The solution of `X = A X Aᵀ + source`, or `None` if A is not stable."""
    power, total = transition, source
    for _ in range(_MOST_DOUBLINGS):
        size = np.linalg.norm(power)
        if size < _DECAYED:
            return (total + total.T) / 2
        if not size < _EXPLODED:
            break
        total = total + power @ total @ power.T
        power = power @ power
    return None


def is_stable(transition: Array) -> bool:
    """Whether the powers of a matrix decay."""
    for _ in range(_MOST_DOUBLINGS):
        if not 1 <= (size := np.linalg.norm(transition)) < _EXPLODED:
            return bool(size < 1)
        transition = transition @ transition
    return False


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
    scale = 1 / np.sqrt(np.diag(r))
    inverse = np.linalg.inv(r * np.outer(scale, scale)) * np.outer(scale, scale)
    start, reach, cost = a - b @ inverse @ cross.T, b @ inverse @ b.T, q - cross @ inverse @ cross.T
    value = _doubled(start, reach, cost)
    if value is None:
        floor = _LEAST_WEIGHT * (np.trace(cost) or 1 / (np.trace(reach) or 1.0))
        value = _doubled(start, reach, cost + floor * np.eye(len(a)))
    if value is None:
        return None
    curvature = r + b.T @ value @ b
    # A growing mode that only round-off connects to the inputs gives a solution of no digits.
    if not np.linalg.eigvalsh(curvature * np.outer(scale, scale)).min(initial=1) > 0:
        return None
    gain = np.linalg.solve(curvature, b.T @ value @ a + cross.T)
    return Regulator(value, gain, curvature) if is_stable(a - b @ gain) else None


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


# dolfinx_sparsectl.solvers.feedback.sampled_plant

from dataclasses import dataclass, replace

import numpy as np



@dataclass(frozen=True)
class MeanResponse:
    """How the mean dials `a` set the mean state. This part of the problem is static.

    Attributes:
        constant: The tracking cost of the mean is `constant − loadᵀ a + ½ aᵀ hessian a`.
        load: One entry for each dial.
        hessian: Of shape (dials, dials).
        readings: The mean readings are `readings + gain a`.
        gain: Of shape (readings, dials).
    """

    constant: float
    load: Array
    hessian: Array
    readings: Array
    gain: Array

    def cost(self, dials: Array) -> float:
        """The tracking cost of the mean state."""
        return float(self.constant + dials @ (self.hessian @ dials / 2 - self.load))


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

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.transition)

    @property
    def weights(self) -> Array:
        """Q with the price of the effort added."""
        return self.tracking + np.diag(np.append(np.zeros(self.order), self.prices))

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
            self,
            transition=moved[:, :size],
            inputs=moved[:, size:],
            applied=padded(self.applied, size, dials),
            disturbance=padded(self.disturbance, size, size),
            outputs=padded(self.outputs, len(self.noise), size),
            tracking=padded(self.tracking, size + dials, size + dials),
        )


def padded(matrix: Array, rows: int, columns: int) -> Array:
    """The matrix with zeros below and to the right of it."""
    return np.pad(matrix, ((0, rows - matrix.shape[0]), (0, columns - matrix.shape[1])))


def block_diagonal(first: Array, second: Array) -> Array:
    """Two matrices along the diagonal of one."""
    whole = padded(first, first.shape[0] + second.shape[0], first.shape[1] + second.shape[1])
    whole[first.shape[0] :, first.shape[1] :] = second
    return whole


# dolfinx_sparsectl.solvers.feedback.compensator

from dataclasses import dataclass, replace

import numpy as np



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
        spread: For each reading, a standard deviation that bounds that of its surprise.
        metric: The norm in which the dials are nearest to the wish.
        lower: The lowest dials, as absolute values.
        upper: The highest dials, as absolute values.
        radii: The largest Euclidean norm of each device's dials.
        mean_dials: The dials at rest.
        mean_readings: The readings at rest.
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
    lower: Array
    upper: Array
    radii: Array
    mean_dials: Array
    mean_readings: Array

    @property
    def is_limited(self) -> bool:
        """Whether a dial that moves has a limit."""
        moves = self.C.any(axis=1) | self.D.any(axis=1)
        radii = np.repeat(self.radii, len(moves) // len(self.radii))
        return bool(np.isfinite([self.lower, self.upper, radii])[:, moves].any())

    @property
    def limits(self) -> tuple[Array, Array, Array]:
        """The limits, as `nearest_dials` takes them."""
        return self.lower, self.upper, self.radii

    def truncated(self, left: Array, right: Array) -> "Compensator":
        """The controller in the coordinates `ζ = leftᵀ z`, with `z ≈ right ζ`."""
        return replace(
            self,
            A=left.T @ self.A @ right,
            B=left.T @ self.B,
            C=self.C @ right,
            windup=left.T @ self.windup,
            applied=left.T @ self.applied,
            prediction=self.prediction @ right,
        )


@dataclass(frozen=True)
class Setting:
    """Where a controller rests, and what it may use.

    Attributes:
        lower: The lowest dials.
        upper: The highest dials.
        radii: The largest Euclidean norm of each device's dials.
        mean_dials: The dials at rest.
        mean_readings: The readings at rest.
        moving: The dials that respond to the readings. The others stay at rest.
        working: The readings that count.
    """

    lower: Array
    upper: Array
    radii: Array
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
    update = np.linalg.solve(dual.curvature, outputs @ dual.value).T
    kept, closed = np.eye(order) - update @ outputs, plant.transition - plant.inputs @ law.gain
    return Compensator(
        A=closed @ kept,
        B=closed @ update,
        C=-law.gain @ kept,
        D=-law.gain @ update,
        windup=plant.inputs,
        applied=plant.applied,
        prediction=plant.outputs,
        spread=np.sqrt(np.diag(dual.curvature)),
        metric=law.curvature,
        lower=np.where(moving, setting.lower, setting.mean_dials),
        upper=np.where(moving, setting.upper, setting.mean_dials),
        radii=setting.radii,
        mean_dials=setting.mean_dials,
        mean_readings=setting.mean_readings,
    )


# dolfinx_sparsectl.solvers.feedback.nearest_dials

import numpy as np


# Changing all wrong bounds at once mostly ends in two or three sweeps, but it can cycle.
_BOLD_SWEEPS = 6
# Newton's method for the multipliers of the norms mostly takes five steps to reach this share.
_NORM_TOLERANCE, _MOST_NEWTON_STEPS = 1e-9, 200


def nearest_dials(metric: Array, wishes: Array, lower: Array, upper: Array, radii: Array) -> Array:
    """For each row of `wishes`, minimise `(a − wish)ᵀ metric (a − wish)` within the limits.

    Args:
        metric: A positive definite matrix.
        wishes: Of shape (rows, dials).
        lower: The lowest value of each dial, perhaps infinite.
        upper: The highest value of each dial, perhaps infinite.
        radii: The largest Euclidean norm of each device's dials, perhaps infinite.
    """
    dials = _in_box(metric[None], wishes, lower, upper)[0]
    if np.isfinite(radii).any() and (beyond := np.any(norms(dials, radii) > radii, axis=1)).any():
        dials[beyond] = _in_balls(metric, wishes[beyond], lower, upper, radii)
    return dials


def norms(dials: Array, radii: Array) -> Array:
    """The Euclidean norm of the dials of each device, along the last axis."""
    return np.sqrt(np.sum(dials.reshape(*dials.shape[:-1], len(radii), -1) ** 2, axis=-1))


def at_limit(dials: Array, lower: Array, upper: Array, radii: Array) -> Mask:
    """Which dials are held by a limit or by their device's norm, along the last axis."""
    held = (dials <= lower) | (dials >= upper)
    if np.isfinite(radii).any():
        full = norms(dials, radii) >= (1 - 100 * _NORM_TOLERANCE) * radii
        held |= np.repeat(full, len(lower) // len(radii), axis=-1)
    return held


def _in_box(metrics: Array, wishes: Array, lower: Array, upper: Array) -> tuple[Array, Mask]:
    """The minimisers and their free entries, for one metric or one for each row.

    This is principal pivoting. After a few sweeps it changes only the first wrong bound, which by
    Murty's theorem ends for a positive definite metric.
    """
    sides = (wishes > upper).astype(np.int8) - (wishes < lower)
    rows, dials, size = np.flatnonzero(sides.any(axis=1)), wishes.copy(), len(lower)
    identity, scaled = np.eye(size), metrics / metrics.diagonal(0, 1, 2)[:, :, None]
    for sweep in range(_BOLD_SWEEPS + 50 * size):
        if not len(rows):
            break
        side, wish, own = sides[rows], wishes[rows], scaled[rows] if len(scaled) > 1 else scaled
        free = side == 0
        held = np.where(free, wish, np.where(side < 0, lower, upper))
        change = np.linalg.solve(
            np.where(free[:, :, None], own, identity), (held - wish)[:, :, None]
        )
        dials[rows] = found = np.where(free, wish + change[:, :, 0], held)
        pulled = side * (own @ change)[:, :, 0] > 1e-12 * (abs(own) @ abs(change))[:, :, 0]
        outside = (found > upper).astype(np.int8) - (found < lower)
        wanted = np.where(free, outside, side * ~(pulled & (lower < upper)))
        wrong = wanted != side
        if sweep >= _BOLD_SWEEPS:
            wrong &= np.cumsum(wrong, axis=1) == 1
        sides[rows], rows = np.where(wrong, wanted, side), rows[wrong.any(axis=1)]
    return np.minimum(np.maximum(dials, lower), upper), sides == 0


def _in_balls(metric: Array, wishes: Array, lower: Array, upper: Array, radii: Array) -> Array:
    """With a multiplier on each device's diagonal block, the problem is one in a box.

    Newton's method maximises the least value over the multipliers. If it stalls, the dials still
    end within their limits.
    """
    size, loads, bounds = len(lower) // len(radii), wishes @ metric, np.minimum(radii, 1e150)
    blocks, identity = np.repeat(np.eye(len(radii)), size, axis=0), np.eye(len(lower))
    diagonal = metric.diagonal() @ blocks / size
    multipliers = np.maximum(norms(loads, radii) / bounds - diagonal, 0)
    dials, rows, values = wishes.copy(), np.arange(len(wishes)), np.full(len(wishes), -np.inf)
    # The last multipliers that raised the value, and the step from them to try next.
    safe, retreat = multipliers, 0 * multipliers
    for _ in range(_MOST_NEWTON_STEPS):
        metrics, own = metric + (multipliers @ blocks.T)[:, :, None] * identity, loads[rows]
        found, free = _in_box(
            metrics, np.linalg.solve(metrics, own[:, :, None])[:, :, 0], lower, upper
        )
        lengths = norms(found, radii)
        value = np.sum(found * (found @ metric - 2 * own), axis=1)
        value += np.sum(multipliers * (lengths**2 - bounds**2), axis=1)
        rose = value >= values - 1e-13 * abs(value)
        dials[rows[rose]], excess = found[rose], lengths / bounds - 1
        going = ~rose | np.any(
            np.where(multipliers > 0, abs(excess), excess) > _NORM_TOLERANCE, axis=1
        )
        if not going.any():
            break
        columns = (found * free)[:, :, None] * blocks
        curvature = columns.swapaxes(1, 2) @ np.linalg.solve(
            np.where(free[:, :, None], metrics, identity), columns
        )
        bold, plain = _steps(curvature, multipliers, excess, lengths, diagonal)
        rose, values = rose[:, None], np.where(rose, value, values)
        safe, step = np.where(rose, multipliers, safe), np.where(rose, bold, retreat)
        retreat = np.where(rose, plain, retreat / 3)
        multipliers = np.maximum(safe + step, 0)
        multipliers, safe, retreat, values, rows = (
            a[going] for a in (multipliers, safe, retreat, values, rows)
        )
    return _pulled_inside(dials, np.clip(0.0, lower, upper), bounds)


def _steps(
    curvature: Array, multipliers: Array, excess: Array, lengths: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Newton's step for the reciprocal norms, which goes further, and for the value itself.

    The reciprocals are nearly linear in the multipliers (Moré and Sorensen, SIAM J. Sci. Stat.
    Comput. 4, 1983), but only the second step is sure to point uphill.
    """
    identity, own = np.eye(len(diagonal)), curvature.diagonal(0, 1, 2)
    slopes = lengths**2 * np.array([excess, 0.5 - 0.5 / np.maximum(1 + excess, 1e-3) ** 2])
    # Dials that their limits hold give no curvature, until a larger multiplier frees them.
    floor = 1e-2 * np.minimum(abs(excess), 1) * lengths**2 / (diagonal + multipliers) + 1e-14 * own
    # A multiplier that its own step takes to zero does not hold up the others.
    working = (excess > 0) | (multipliers * (own + floor) > -slopes[1])
    matrices = np.where(
        working[:, :, None] & working[:, None], curvature, identity * ~working[:, None]
    )
    matrices = matrices + (floor + (floor == 0))[:, :, None] * identity
    steps = np.linalg.solve(
        matrices,
        np.where(working, slopes, -multipliers * (1 + floor + (floor == 0))).transpose(1, 2, 0),
    )
    return steps[:, :, 0], steps[:, :, 1]


def _pulled_inside(dials: Array, nearest: Array, radii: Array) -> Array:
    """Move each device's dials towards the point of their box that is nearest to zero."""
    shape = (len(dials), len(radii), -1)
    start, way = nearest.reshape(shape[1:]), (dials - nearest).reshape(shape)
    a, b = np.sum(way**2, axis=2), np.sum(way * start, axis=2)
    room = np.maximum(((1 - 1e-14) * radii) ** 2 - np.sum(start**2, axis=1), 0)
    outside = (norms(dials, radii) > radii) & (a > 0)
    share = np.divide(
        np.sqrt(b**2 + a * room * outside) - b, a, out=np.ones(a.shape), where=outside
    )
    return np.where(
        outside[:, :, None], start + share[:, :, None] * way, dials.reshape(shape)
    ).reshape(dials.shape)


# dolfinx_sparsectl.solvers.feedback.linear_loop

from collections.abc import Sequence
from functools import cached_property

import numpy as np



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
        self.transition = np.vstack(
            [plant.inputs @ self.to_dials, np.hstack([law.B @ plant.outputs, law.A])]
        )
        self.transition[: plant.order, : plant.order] += plant.transition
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
        law = self.law
        gains = np.block([[law.D, law.C], [law.B, law.A]])
        return np.eye(len(gains)) - gains @ block_diagonal(self.plant.mean.gain, np.eye(len(law.A)))

    @cached_property
    def means(self) -> tuple[Array, Array, Array]:
        """The mean dials, the mean of `z`, and that of the readings less those at rest."""
        law, mean = self.law, self.plant.mean
        offset = mean.readings + mean.gain @ law.mean_dials - law.mean_readings
        both = np.linalg.solve(self.balance, np.vstack([law.D, law.B]) @ offset)
        shift, state = np.split(both, [len(law.D)])
        return law.mean_dials + shift, state, offset + mean.gain @ shift

    @property
    def dial_variance(self) -> Array:
        """The variance of each dial, in a stable loop."""
        return np.maximum(np.diag(self.joint_covariance)[self.plant.order :], 0)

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


# dolfinx_sparsectl.solvers.feedback.truncation

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np


# The orders that are tried grow by this factor.
_GROWTH = 1.3
# States whose Hankel singular value is above these shares of the first always stay. The loop is
# judged as it runs, but limits and failures take it elsewhere.
_PLANT_FLOOR, _LAW_FLOOR = 1e-4, 1e-2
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
    loop: LinearLoop, suffices: Callable[[SampledPlant], bool]
) -> tuple[SampledPlant, Array]:
    """Truncate the plant of a stable loop, balanced by the Gramians of the closed loop.

    The cost of the states that are left out is added as a constant.

    Returns:
        The smallest plant that `suffices`, and the map from its states to the original ones.
    """
    assert loop.covariance is not None
    plant, own = loop.plant, np.s_[: loop.plant.order, : loop.plant.order]
    # What the readings show stays, even where this controller makes little of it.
    seen = (plant.outputs / plant.noise[:, None]).T @ (plant.outputs / plant.noise[:, None])
    share = np.vdot(loop.value[own], loop.covariance[own]) / (
        np.vdot(seen, loop.covariance[own]) or 1
    )
    values, left, right = balancing(
        loop.covariance[own], loop.value[own] + _DISTURBED * share * seen
    )

    def attempt(order: int) -> SampledPlant | None:
        small = plant.truncated(left[:, :order], right[:, :order])
        return small if suffices(small) else None

    small = _fewest(values, _PLANT_FLOOR, attempt, plant)
    omitted = loop.cost - LinearLoop(small, loop.law).cost
    lift = np.eye(plant.order) if small is plant else right[:, : small.order]
    return replace(small, within=small.within + (omitted if np.isfinite(omitted) else 0.0)), lift


def small_law(plants: Sequence[SampledPlant], law: Compensator) -> Compensator:
    """Truncate a controller that is stable with all these plants."""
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

    def attempt(order: int) -> Compensator | None:
        small = law.truncated(left[:, :order], right[:, :order])
        stable = is_stable(small.A - small.windup @ small.C)
        return small if stable and weighted_cost(plants, small) <= (1 + _LAW_LOSS) * cost else None

    return _fewest(values, _LAW_FLOOR, attempt, law)


# dolfinx_sparsectl.solvers.feedback.limited_loop

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


# A limit that is this many standard deviations away is met less than once in 10^15 periods.
_OUT_OF_REACH = 8.0
# The first window of a run lasts as long as the loop's memory, within these bounds. Each further
# window is twice as long, and the last two give the estimate. So there are at least three.
_FIRST_WINDOW = (30, 300)
# The runs use a plant whose cost without limits is right to this share.
_TRUNCATION = 2e-4
# Two windows differ by chance by up to so many standard errors.
_CHANCE = 4.0
# A run has diverged once its cost is this many times that without limits.
_DIVERGED = 1e12


@dataclass(frozen=True)
class Sampling:
    """How much work the runs may take.

    Attributes:
        runs: The number of independent runs.
        tolerance: The runs go on until the standard error is below this share of the cost.
        longest: The runs end anyway after the first window of so many periods.
    """

    runs: int
    tolerance: float
    longest: int


@dataclass(frozen=True)
class Delivery:
    """What a controller achieves in one scenario, averaged over all time.

    Attributes:
        cost: The objective. It is infinite if the loop is not stable.
        error: The standard error of `cost`.
        mean: The mean of each dial.
        covariance: The covariance of the plant's state and the dials, just after the readings.
        saturation: How often each dial is at a limit.
        stationary: Whether the cost had stopped drifting when the runs ended.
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


def delivery(loop: LinearLoop, seed: int, sampling: Sampling) -> Delivery:
    """Evaluate a loop with its limits.

    Only the difference from the loop without limits is sampled, under the same noise.
    """
    law, size = loop.law, len(loop.law.D)
    unstable = Delivery(np.inf, 0.0, law.mean_dials, np.full((size, size), np.inf), np.zeros(size))
    if loop.covariance is None:
        return unstable
    mean, variance = loop.means[0], loop.dial_variance
    reach = _OUT_OF_REACH * np.sqrt(variance)
    in_box = np.all((mean - reach >= law.lower) & (mean + reach <= law.upper))
    if not law.is_limited or (in_box and np.all(norms(abs(mean) + reach, law.radii) <= law.radii)):
        held = (variance == 0) & at_limit(mean, *law.limits)
        return Delivery(loop.cost, 0.0, mean, loop.joint_covariance, held.astype(float))

    def suffices(small: SampledPlant) -> bool:
        return abs(LinearLoop(small, law).cost - loop.cost) <= _TRUNCATION * loop.cost

    small, lift = small_plant(loop, suffices)
    sampler, root = _Runs(LinearLoop(small, law), seed, sampling.runs), np.sqrt(sampling.runs)
    steps = int(np.clip(2 / (1 - spectral_radius(sampler.loop.transition)), *_FIRST_WINDOW))
    sampler.window(steps)
    last = sampler.window(steps := 2 * steps)
    while True:
        before, last = last, sampler.window(steps := 2 * steps)
        if not np.all(abs(last[0]) < _DIVERGED * loop.cost):
            return unstable
        extra, moments, saturation = ((a + 2 * b) / 3 for a, b in zip(before, last, strict=True))
        cost, error, drift = loop.cost + extra.mean(), extra.std(ddof=1) / root, last[0] - before[0]
        still = abs(drift.mean()) <= max(
            _CHANCE * drift.std(ddof=1) / root, sampling.tolerance * cost
        )
        if (still and error <= sampling.tolerance * cost) or steps >= sampling.longest:
            break
    lift, shift = block_diagonal(lift, np.eye(size)), moments[-1]
    covariance = loop.joint_covariance + lift @ (moments[:-1] - np.outer(shift, shift)) @ lift.T
    mean = np.clip(mean + shift[-size:], law.lower, law.upper)
    # Runs that meet no limit differ by round-off.
    error *= error > 1e-12 * cost
    return Delivery(float(cost), float(error), mean, covariance, saturation, bool(still))


def limited_cost(plants: Sequence[SampledPlant], law: Compensator, sampling: Sampling) -> float:
    """The objective over all scenarios. Every call meets the same noise."""
    costs = np.array([delivery(LinearLoop(p, law), 0, sampling).cost for p in plants])
    return float(costs @ [p.probability for p in plants]) if np.isfinite(costs).all() else np.inf


class _Runs:
    """Runs of a stable loop without limits, from its stationary state, and what limits add."""

    def __init__(self, loop: LinearLoop, seed: int, runs: int) -> None:
        assert loop.covariance is not None
        self.loop, self._rng = loop, np.random.default_rng(seed)
        self._root = covariance_root(loop.plant.disturbance).T
        root = covariance_root(loop.covariance).T
        self._free = np.random.default_rng((seed, 1)).standard_normal((runs, len(root))) @ root
        self._added = np.zeros_like(self._free)

    def window(self, steps: int) -> tuple[Array, Array, Array]:
        """Go on for some periods.

        Returns:
            The mean extra cost of each run; what the limits add to the second moments of `[x, a]`,
            and in a last row to its mean; and how often each dial is at a limit.
        """
        loop, plant, law = self.loop, self.loop.plant, self.loop.law
        order, runs, mean = plant.order, len(self._free), loop.means[0]
        slope = plant.mean.hessian @ mean - plant.mean.load + plant.prices * mean
        correction, weights = np.vstack([plant.inputs, law.windup]).T, plant.weights
        extra, held = np.zeros(runs), np.zeros((runs, len(mean)))
        squares, shift = 0 * weights, np.zeros(len(weights))
        for _ in range(steps):
            noise = plant.noise * self._rng.standard_normal((runs, len(plant.noise)))
            free = self._free @ loop.to_dials.T + noise @ law.D.T
            wishes = mean + free + self._added @ loop.to_dials.T
            dials = nearest_dials(law.metric, wishes, *law.limits)
            change = dials - mean - free
            plain = np.hstack([self._free[:, :order], free])
            added = np.hstack([self._added[:, :order], change])
            middle = plain + added / 2
            extra += np.einsum("ij,ij->i", middle, added @ weights) + change @ slope
            squares, shift = squares + middle.T @ added, shift + added.sum(axis=0)
            held += at_limit(dials, *law.limits)
            self._added = self._added @ loop.transition.T + (dials - wishes) @ correction
            self._free = self._free @ loop.transition.T + noise @ loop.from_noise.T
            self._free[:, :order] += self._rng.standard_normal((runs, len(self._root))) @ self._root
            if not np.max(abs(extra)) < _DIVERGED * loop.cost * steps:
                extra += np.inf
                break
        moments = np.vstack([squares + squares.T, shift]) / (runs * steps)
        return extra / steps, moments, held.mean(axis=0) / steps


# dolfinx_sparsectl.solvers.feedback.tuning

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np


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
        law = _descended(faster, replace(law, A=law.A / scale, B=law.B / scale), setting)[0]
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


# dolfinx_sparsectl.solvers.feedback.synthesis

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np


# Where limits bind, a gentler controller can do better. It is designed for a price of effort
# that rises by this factor, for as long as that pays.
_GENTLER, _MOST_TRIES = 5.0, 8
# Controllers are compared under the same noise, so short runs tell this share of their cost.
_RESOLUTION = 5e-3
_COMPARISON = Sampling(runs=128, tolerance=_RESOLUTION, longest=200)


@dataclass(frozen=True)
class Blueprint:
    """All that it takes to design a controller, also for the hardware that is left after a fault.

    Attributes:
        plants: A small model of each scenario.
        lower: The lowest dials.
        upper: The highest dials.
        radii: The largest Euclidean norm of each device's dials.
        caution: The factor on the price of effort that the whole mesh needs to be stable.
    """

    plants: tuple[SampledPlant, ...]
    lower: Array
    upper: Array
    radii: Array
    caution: float = 1.0

    def setting(
        self, failed_dials: Mask | bool = False, failed_readings: Mask | bool = False
    ) -> Setting:
        """Rest at the best constant dials, with the failed ones at zero."""
        lower, upper = (np.where(failed_dials, 0.0, limit) for limit in (self.lower, self.upper))
        hessian = sum(p.probability * (p.mean.hessian + np.diag(p.prices)) for p in self.plants)
        load = sum(p.probability * p.mean.load for p in self.plants)
        hessian, load = np.asarray(hessian), np.asarray(load)
        dials = nearest_dials(
            hessian, np.linalg.solve(hessian, load)[None], lower, upper, self.radii
        )[0]
        readings = sum(p.probability * (p.mean.readings + p.mean.gain @ dials) for p in self.plants)
        working = ~np.broadcast_to(failed_readings, np.shape(readings))
        return Setting(
            lower, upper, self.radii, dials, np.asarray(readings), lower < upper, working
        )

    def compensator(
        self, failed_dials: Mask | bool = False, failed_readings: Mask | bool = False
    ) -> Compensator | None:
        """The best controller found, or `None` if none is stable with all plants."""
        plants, setting = self.plants, self.setting(failed_dials, failed_readings)
        law = self._linear(setting, 1.0)
        if law is None or not law.is_limited:
            return law and _with_spread(plants, small_law(plants, law))
        cost = limited_cost(plants, law, _COMPARISON)
        inside = ~at_limit(setting.mean_dials, *law.limits)
        # A dial that rests at a limit can only move one way, which may cost more than it gains.
        options = [setting] + [replace(setting, moving=inside)] * bool(
            np.any(inside != setting.moving)
        )
        for option in options * (cost > (1 + _RESOLUTION) * weighted_cost(plants, law)):
            last = cost if option is setting else np.inf
            for power in range(option is setting, _MOST_TRIES):
                trial = self._linear(option, _GENTLER**power)
                if trial is None or weighted_cost(plants, trial) > cost:
                    break
                value = limited_cost(plants, trial, _COMPARISON)
                law, cost = (trial, value) if value < cost else (law, cost)
                if value > last:
                    break
                last = value
        small = small_law(plants, law)
        holds = limited_cost(plants, small, _COMPARISON) <= (1 + _RESOLUTION) * cost
        return _with_spread(plants, small if holds else law)

    def _linear(self, setting: Setting, factor: float) -> Compensator | None:
        plants = [replace(p, prices=self.caution * factor * p.prices) for p in self.plants]
        if len(plants) == 1:
            return optimal_compensator(plants[0], setting)
        return tuned_compensator(plants, setting)


def _with_spread(plants: Sequence[SampledPlant], law: Compensator) -> Compensator:
    """Widen the spread to that of the readings without control, which a fresh controller meets."""
    squares = [law.spread**2]
    for plant in plants:
        loop, free = LinearLoop(plant, law), stein(plant.transition, plant.disturbance)
        if loop.covariance is not None:
            surprise = np.hstack([plant.outputs, -law.prediction])
            varying = np.sum(surprise @ loop.covariance * surprise, axis=1)
            offset = loop.means[2] - law.prediction @ loop.means[1]
            squares.append(varying + offset**2 + plant.noise**2)
            free = loop.covariance[: plant.order, : plant.order] if free is None else free
            varying = np.sum(plant.outputs @ free * plant.outputs, axis=1)
            squares.append(varying + (plant.mean.readings - law.mean_readings) ** 2)
    return replace(law, spread=np.sqrt(np.max(squares, axis=0)))


# dolfinx_sparsectl.laws.controller

import math
import warnings
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np


# A Gaussian reading lies this many standard deviations off once in 10^9 periods.
_IMPLAUSIBLE = 6.0
# After a failure, the new controller learns its state from at most so many past periods.
_REMEMBERED = 512

Failures = tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class ControllerPlan:
    """All that makes a `Controller`, for the whole hardware and for what a failure leaves of it.

    Attributes:
        laws: The controllers found so far, by the sorted failed devices and failed sensors.
        blueprint: The small models from which further ones are designed.
        period: The time between two readings.
        delay: The periods between the readings and the change of the dials.
        dial_shape: The shape of all dials, with the devices along the first axis.
        reading_shape: The shape of all readings, with the sensors along the first axis.
    """

    laws: dict[Failures, Compensator]
    blueprint: Blueprint
    period: float
    delay: int
    dial_shape: tuple[int, ...]
    reading_shape: tuple[int, ...]

    def failures(self, failed_devices: Any, failed_sensors: Any) -> Failures:
        """Check two lists of indices."""
        return (
            _indices(failed_devices, self.dial_shape[0], "failed_devices"),
            _indices(failed_sensors, self.reading_shape[0], "failed_sensors"),
        )

    def masks(self, failures: Failures) -> tuple[Mask, Mask]:
        """Which entries of the flat dials, and of the flat readings, have failed."""
        dials, readings = np.zeros(self.dial_shape, bool), np.zeros(self.reading_shape, bool)
        dials[list(failures[0])] = readings[list(failures[1])] = True
        return dials.ravel(), readings.ravel()

    def law(self, failures: Failures = ((), ())) -> Compensator | None:
        """The best controller for what is left, or `None` if none is stable."""
        if failures not in self.laws:
            if (law := self.blueprint.compensator(*self.masks(failures))) is None:
                return None
            self.laws[failures] = law
        return self.laws[failures]


class Controller:
    """Turns the readings of each period into dials. It comes from `controller()` of a design.

    It is not collective. With `r = readings − mean_readings`, and inside the limits,

        dials = mean_dials + C z + D r,    z ← A z + B r,    from z = 0.

    The arrays are real and flat, in the order of `sensors` and `devices`, then by component. They
    describe the controller of the whole hardware, also after a failure.

    Attributes:
        A: Of shape (states, states).
        B: Of shape (states, readings).
        C: Of shape (dials, states).
        D: Of shape (dials, readings).
        mean_readings: The readings at the mean loads and `mean_dials`.
        mean_dials: The best constant dials.
        period: The time between two calls of `step`.
        delay: The periods after which the dials from `step` are to take effect.
    """

    def __init__(self, plan: ControllerPlan) -> None:
        law = plan.laws[(), ()]
        self.A, self.B, self.C, self.D = (_frozen(m) for m in (law.A, law.B, law.C, law.D))
        self.mean_readings, self.mean_dials = _frozen(law.mean_readings), _frozen(law.mean_dials)
        self.period, self.delay, self._plan = plan.period, plan.delay, plan
        self._failures: Failures = ((), ())
        self._law, self._state = law, np.zeros(len(law.A))
        self._masks, self._no_fault = plan.masks(self._failures), 0 * law.mean_dials
        # For each period: the readings, the dials that were set, and what acted beyond those due.
        self._past: deque[list[Any]] = deque(maxlen=max(_REMEMBERED, plan.delay + 1))

    def __repr__(self) -> str:
        return (
            f"<Controller: {len(self.A)} states, {len(self.mean_readings)} readings, "
            f"{len(self.mean_dials)} dials, period {self.period:g}>"
        )

    def step(
        self,
        readings: Any,
        applied: Any = None,
        *,
        failed_devices: Any = (),
        failed_sensors: Any = (),
    ) -> Array:
        """The dials for this period, within their limits. They take effect `delay` periods later.

        A reading that is far outside what the model expects gives a `UserWarning`.

        Args:
            readings: What the sensors show just before the dials change, in the order of `sensors`.
            applied: The dials that really acted in the last period. By default those that were due.
            failed_devices: Indices into `devices`. These get zero, and the others make up for it.
            failed_sensors: Indices into `sensors`. Their readings do not count, and may be NaN.
                The first step with new failures designs a controller, and so takes longer.

        Returns:
            An array in the order of `devices`, with further axes for a vector control.
        """
        plan, past = self._plan, self._past
        failures = plan.failures(failed_devices, failed_sensors)
        dead, blind = self._masks if failures == self._failures else plan.masks(failures)
        seen = _entries(readings, "readings", plan.reading_shape, blind)
        acted = None if applied is None else _entries(applied, "applied", plan.dial_shape, dead)
        if failures != self._failures:
            self._switch(failures)
        law, state, fault = self._law, self._state, self._no_fault
        if acted is not None:
            due = past[-1 - self.delay][1] if len(past) > self.delay else law.mean_dials
            fault = np.where(dead, 0.0, acted) - due
            state = state + law.applied @ fault
        signal = np.where(blind, 0.0, seen - law.mean_readings)
        surprise = abs(signal - law.prediction @ state) / law.spread
        if surprise.max() > _IMPLAUSIBLE:
            self._doubt(seen, surprise * ~blind)
        dials = wish = law.mean_dials + law.C @ state + law.D @ signal
        state = law.A @ state + law.B @ signal
        if at_limit(wish, *law.limits).any():
            dials = nearest_dials(law.metric, wish[None], *law.limits)[0]
            state += law.windup @ (dials - wish)
        self._state = state
        past.append([np.where(blind, np.nan, seen), dials, fault])
        return dials.reshape(plan.dial_shape).copy()

    def _doubt(self, readings: Array, surprise: Array) -> None:
        for sensor, own in enumerate(surprise.reshape(self._plan.reading_shape[0], -1)):
            if own.max() > _IMPLAUSIBLE:
                value = readings.reshape(-1, len(own))[sensor, np.argmax(own)]
                message = (
                    f"Sensor {sensor} reads {value:.4g}, which is {own.max():.0f} standard "
                    "deviations from what the model expects. If it is broken, pass "
                    f"failed_sensors=[{sensor}]."
                )
                warnings.warn(message, UserWarning, stacklevel=3)

    def _switch(self, failures: Failures) -> None:
        """Go over to the controller for other failures, and let it watch the past."""
        law = self._plan.law(failures)
        if law is None:
            raise InputError(
                f"Without the devices {list(failures[0])} and the sensors {list(failures[1])}, no "
                "controller keeps the state stable."
            )
        state, self._masks = np.zeros(len(law.A)), self._plan.masks(failures)
        for seen, dials, fault in self._past:
            state = state + law.applied @ fault
            signal = np.where(
                self._masks[1] | np.isnan(seen), law.prediction @ state, seen - law.mean_readings
            )
            wish = law.mean_dials + law.C @ state + law.D @ signal
            state = law.A @ state + law.B @ signal + law.windup @ (dials - wish)
        self._failures, self._law, self._state = failures, law, state

    def to_control(self) -> Any:
        """The linear part, from `r` to `dials − mean_dials`, as python-control's `StateSpace`."""
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control needs python-control: pip install control") from error
        return control.StateSpace(self.A, self.B, self.C, self.D, self.period)


def _frozen(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _indices(given: Any, count: int, name: str) -> tuple[int, ...]:
    if isinstance(given, tuple | list) and not given:
        return ()
    array = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise InputError(f"{name} must list indices from 0 to {count - 1}, not {given!r}.")
    return tuple(sorted(set(array.tolist())))


def _entries(value: Any, name: str, shape: tuple[int, ...], ignored: Mask) -> Array:
    """Check readings or dials, and make them flat. A missing value counts as NaN."""
    try:
        if not isinstance(value, np.ndarray | list | tuple) and hasattr(value, "index"):
            value = _in_order(value)
        array = (
            np.ma.filled(value.astype(float), np.nan)
            if np.ma.isMaskedArray(value)
            else np.asarray(value)
        )
        if array.dtype.kind not in "fiuO":
            raise TypeError(f"it holds {array.dtype}")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, but {error}.") from error
    size = math.prod(shape)
    if array.shape != shape and (array.ndim > 1 or array.size != size):
        raise InputError(
            f"{name} has the shape {array.shape}, but {shape} is needed: a value is missing, or "
            "there are too many."
        )
    sound = np.isfinite(array.ravel()) | ignored
    if not sound.all():
        place = np.argmin(sound) // (size // shape[0])
        advice = f" If the sensor is broken, pass failed_sensors=[{place}]." * (name == "readings")
        raise InputError(f"{name}[{place}] is missing, NaN or infinite.{advice}")
    return array.ravel()


def _in_order(table: Any) -> Any:
    """Refuse a table of pandas whose rows are numbered in another order than they stand."""
    labels = np.asarray(table.index)
    if labels.dtype.kind in "iu" and np.any(np.diff(labels) < 0):
        raise ValueError("its index is not in order. Sort it, or pass a plain array")
    return table


# dolfinx_sparsectl.laws.plan_json

import math
from typing import Any

import numpy as np


# The axes of each array: devices (k), dials (d), readings (r), states (n), states and dials (j).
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
    "lower": "d",
    "upper": "d",
    "radii": "k",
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
_LIMIT_AXES = {"lower": "d", "upper": "d", "radii": "k"}
_MAY_BE_INFINITE = {*_LIMIT_AXES, "amplitudes"}


def encode_arrays(holder: Any, axes: dict[str, str]) -> dict[str, Any]:
    """Some attributes as lists. An infinite limit becomes text, as strict JSON has no infinity."""
    content = {name: getattr(holder, name).tolist() for name in axes}
    for name in axes.keys() & _MAY_BE_INFINITE:
        content[name] = [value if math.isfinite(value) else str(value) for value in content[name]]
    return content


def decode_arrays(
    content: dict[str, Any], axes: dict[str, str], sizes: dict[str, int]
) -> dict[str, Array]:
    """The inverse of `encode_arrays`. It raises a `ValueError` for a wrong shape or number."""
    arrays = {
        n: np.array(content[n], dtype=float).reshape([sizes[k] for k in own])
        for n, own in axes.items()
    }
    finite = all(
        np.isfinite(array).all() for n, array in arrays.items() if n not in _MAY_BE_INFINITE
    )
    if not finite or not np.all(arrays.get("lower", 0) <= arrays.get("upper", 0)):
        raise ValueError("the controller has impossible numbers")
    return arrays


def encode_plan(plan: ControllerPlan) -> dict[str, Any]:
    """The controller of the whole hardware, and the small models."""
    blueprint = plan.blueprint
    plants = [
        encode_arrays(plant, _PLANT_AXES)
        | {"within": float(plant.within), "probability": float(plant.probability)}
        | {"mean": encode_arrays(plant.mean, _MEAN_AXES) | {"constant": float(plant.mean.constant)}}
        for plant in blueprint.plants
    ]
    return {
        "period": plan.period,
        "delay": plan.delay,
        "dial_shape": list(map(int, plan.dial_shape)),
        "reading_shape": list(map(int, plan.reading_shape)),
        **encode_arrays(plan.laws[(), ()], _LAW_AXES),
        "blueprint": encode_arrays(blueprint, _LIMIT_AXES)
        | {"caution": blueprint.caution, "plants": plants},
    }


def decode_plan(content: dict[str, Any]) -> ControllerPlan:
    """The inverse of `encode_plan`."""
    dials, readings = (tuple(map(int, content[name])) for name in ("dial_shape", "reading_shape"))
    sizes, design = (
        {"k": dials[0], "d": math.prod(dials), "r": math.prod(readings)},
        content["blueprint"],
    )
    law = Compensator(**decode_arrays(content, _LAW_AXES, sizes | {"n": len(content["A"])}))

    def plant(entry: dict[str, Any]) -> SampledPlant:
        order, mean = len(entry["transition"]), entry["mean"]
        return SampledPlant(
            **decode_arrays(entry, _PLANT_AXES, sizes | {"n": order, "j": order + sizes["d"]}),
            within=float(entry["within"]),
            mean=MeanResponse(float(mean["constant"]), **decode_arrays(mean, _MEAN_AXES, sizes)),
            probability=float(entry["probability"]),
        )

    lower, upper, radii = decode_arrays(design, _LIMIT_AXES, sizes).values()
    blueprint = Blueprint(
        tuple(map(plant, design["plants"])), lower, upper, radii, float(design["caution"])
    )
    period, delay = float(content["period"]), int(content["delay"])
    if not (period > 0 and delay >= 0 and blueprint.plants):
        raise ValueError("the controller has impossible numbers")
    return ControllerPlan({((), ()): law}, blueprint, period, delay, dials, readings)


def load(path=None):
    """A fresh controller at rest, from a file or by default the one beside this script."""
    path = Path(path or Path(__file__).with_name("controller.json"))
    return Controller(decode_plan(json.loads(path.read_text())))
