"""The fewest states of a plant or a controller that keep the cost of their closed loop."""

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
    seen = stein(law.observer.T, law.C.T @ law.metric @ law.C)
    if reached is None or seen is None:
        return law
    values, left, right = balancing(reached, seen)
    order = int(np.sum(values > _LEAN_FLOOR * np.max(values, initial=0)))
    lean = law.truncated(left[:, :order], right[:, :order])
    return lean if order and is_stable(lean.observer) else law


def small_law(
    plants: Sequence[SampledPlant], law: Compensator, strictness: float = 1.0
) -> Compensator:
    """Truncate a controller that is stable with all these plants.

    The `strictness` divides the share of the objective that it may lose, and the floor of states.
    """
    reached, seen, observer = 0 * law.A, 0 * law.A, law.observer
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
        stable = is_stable(small.observer)
        return small if stable and weighted_cost(plants, small) <= ceiling else None

    return _fewest(values, _LAW_FLOOR / strictness, attempt, law)
