"""What random loads and noise add to the cost of a run of a finite length, from a known start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...online.linear_loop import LinearLoop
from ...online.ndarrays import padded
from ...online.riccati import covariance_root
from ...runtime.parallel import Array

# The mean of two runs less a third.
_EXCESS = np.array([0.5, 0.5, -1.0])


@dataclass(frozen=True)
class _Span:
    """Some periods of `s ← T s + noise`, from a covariance at their start.

    Attributes:
        periods: Their number.
        transition: The power of T.
        added: The covariance that the noise has added at their end.
        noise_sum: The sum of that over the starts of all periods.
        start_sum: The same sum of what is left of the covariance at the start.
    """

    periods: int
    transition: Array
    added: Array
    noise_sum: Array
    start_sum: Array

    def then(self, other: "_Span") -> "_Span":
        def carried(covariance: Array) -> Array:
            return self.transition @ covariance @ self.transition.T

        return _Span(
            self.periods + other.periods,
            self.transition @ other.transition,
            self.added + carried(other.added),
            self.noise_sum + other.periods * self.added + carried(other.noise_sum),
            self.start_sum + carried(other.start_sum),
        )


@dataclass(frozen=True)
class RunMoments:
    """The second moments of a linear loop over a run.

    Attributes:
        covariance: That of the plant's state and the dials, in the mean over the periods.
        periods: Some periods, from the first to the one after the last.
        tracking: The tracking cost in each of those.
    """

    covariance: Array
    periods: Array
    tracking: Array

    @classmethod
    def of(cls, loop: LinearLoop, start: Array, periods: int) -> "RunMoments":
        """By doubling, from the covariance of the plant's state at the start."""
        plant, size = loop.plant, len(loop.transition)
        start = padded(start, size, size)
        noise = np.vstack([np.zeros((plant.order, len(plant.noise))), loop.law.D * plant.noise])

        def joint(covariance: Array) -> Array:
            return loop.to_cost @ covariance @ loop.to_cost.T + noise @ noise.T

        whole = _Span(0, np.eye(size), *np.zeros((3, size, size)))
        span, ends = _Span(1, loop.transition, loop.source, 0 * start, start), [whole]
        for bit in reversed(f"{periods:b}"):
            ends.append(span)
            whole = whole.then(span) if bit == "1" else whole
            span = span.then(span)
        ends.append(whole)
        moments = (joint(own.added + own.transition @ start @ own.transition.T) for own in ends)
        costs = [np.vdot(plant.tracking, own) / 2 + plant.within for own in moments]
        mean = joint((whole.noise_sum + whole.start_sum) / periods)
        return cls(mean, np.array([own.periods for own in ends]), np.array(costs))


def tracking_under(loop: LinearLoop, dials: Array) -> Array:
    """The tracking cost of each period if the plant alone follows some dials, from zero."""
    plant, state, costs = loop.plant, np.zeros(loop.plant.order), np.empty(len(dials))
    for period, own in enumerate(dials):
        joint = np.append(state, own)
        costs[period] = joint @ plant.tracking @ joint / 2
        state = plant.transition @ state + plant.inputs @ own
    return costs


@dataclass(frozen=True)
class PairOfRuns:
    """A run of a controller with its limits and its mirror image, beside the linear loop's.

    Attributes:
        dials: How far those of the two runs are from the run without noise, as (2, periods, dials).
        tracking: For each period, the mean of their tracking costs less the linear loop's.
        squares: The same for the square of each of those dials, in the mean over the periods.
    """

    dials: Array
    tracking: Array
    squares: Array


class LimitedRuns:
    """Runs of a controller on the small plant of a `loop`, about a run without noise.

    Args:
        loop: The plant, with the linear part of the controller.
        start: The covariance of the plant's state at the start.
        stepper: Gives the `step` of a fresh controller, from flat readings to flat dials.
        readings: Those of the run without noise, in each period.
        dials: What the controller answered there.
    """

    def __init__(
        self,
        loop: LinearLoop,
        start: Array,
        stepper: Callable[[], Callable[[Array], Array]],
        readings: Array,
        dials: Array,
    ) -> None:
        self._loop = loop
        self._roots = [covariance_root(own) for own in (start, loop.plant.disturbance)]
        self._stepper = stepper
        self._readings = readings
        self._dials = dials

    def pair(self, seed: tuple[int, ...], number: int) -> PairOfRuns:
        """Draw the loads and the sensors' errors, and run."""
        plant, law = self._loop.plant, self._loop.law
        rng = np.random.default_rng((*seed, number))
        steps, signs = [self._stepper() for _ in range(2)], np.array([1.0, -1.0, 1.0])

        def draw(root: Array) -> Array:
            return np.outer(root @ rng.standard_normal(root.shape[1]), signs)

        states, memory = draw(self._roots[0]), np.zeros(len(law.A))
        dials, tracking = np.empty((3, *self._dials.shape)), np.empty(len(self._dials))
        for period, (planned, issued) in enumerate(zip(self._readings, self._dials, strict=False)):
            seen = plant.outputs @ states + draw(np.diag(plant.noise))
            for run, step in enumerate(steps):
                dials[run, period] = step(planned + seen[:, run]) - issued
            dials[2, period] = law.C @ memory + law.D @ seen[:, 2]
            memory = law.A @ memory + law.B @ seen[:, 2]
            joint = np.vstack([states, dials[:, period].T])
            tracking[period] = np.sum(joint * (plant.tracking @ joint), axis=0) @ _EXCESS / 2
            states = plant.transition @ states + plant.inputs @ dials[:, period].T
            states += draw(self._roots[1])
        return PairOfRuns(dials[:2], tracking, _EXCESS @ np.mean(dials**2, axis=1))
