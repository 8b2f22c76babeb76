"""A plant under a controller whose dials meet no limit: its stationary moments and its cost."""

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
    watching = other.observer
    both = replace(
        law,
        A=np.block(
            [[law.A, np.zeros((len(law.A), len(watching)))], [other.windup @ law.C, watching]]
        ),
        B=np.vstack([law.B, other.B + other.windup @ (law.D - other.D)]),
        C=padded(law.C, len(law.C), len(law.A) + len(watching)),
    )
    # The two rest at different dials and readings, which the other one sees as a constant signal.
    offset = other.observer_gain @ (law.mean_readings - other.mean_readings)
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
