"""A loop whose dials change only once in several periods, which is quicker to run.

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
        transition = block_diagonal(plant.transition, law.observer)
        from_noise = np.vstack([0 * plant.outputs.T, law.observer_gain])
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
