"""One controller for several plants: a cautious start, and a descent on its matrices.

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
    if is_stable(law.observer):
        return law
    noise = np.linalg.inv(law.metric)
    start, source = law.observer, law.windup @ noise @ law.windup.T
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
