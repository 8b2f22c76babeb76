"""What a controller delivers within its limits, by Monte Carlo runs of the sampled plant."""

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
