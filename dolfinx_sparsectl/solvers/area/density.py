"""The convex relaxation of a budget of area, on a low-rank model."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ...linalg.noise import Keys
from ...linalg.petsc_state import Options
from ...linalg.ranking import leading
from ...runtime.parallel import Array, Indices, largest, sum_arrays, total
from ..core.costs import ControlCost
from ..core.solution import Iteration
from ..core.woodbury import NewtonSystem, Quadratic, solve_each, step_cost

# Guards only: a pass takes some ten steps, and a step a millionth as long has stalled.
_MOST_STEPS, _MOST_HALVINGS = 60, 20
# The barrier falls tenfold in a step, so Newton's system is worth solving no more closely.
_RTOL, _MOST_CG_STEPS = 0.1, 60
# Reweighting finds the rough shape at once, and then creeps.
_REWEIGHTINGS = 6


def level(cost: ControlCost, keys: Keys, squares: Array, area: float) -> float:
    """The value above which `squares` takes up the area."""
    return largest(cost.comm, squares[~leading(cost.comm, squares, keys, cost.weights, area)])


def best_slope(cost: ControlCost, keys: Keys, squares: Array, area: float) -> float:
    """`1/2α max Σ w s q²` over `0 ≤ s ≤ 1` and `Σ w s ≤ area`.

    It is taken from the dual, which any level bounds from above. So a bound that rests on it
    stays valid however exactly the level is found.
    """
    price = level(cost, keys, squares, area)
    above = total(cost.comm, cost.weights @ np.maximum(squares - price, 0))
    return (price * area + above) / (2 * cost.alpha)


class Density:
    """The objective `f(θ) = min_Z [model(Z) + α/2 ⟨Z, Z/θ⟩]` at one density of actuators θ.

    It is convex, and for a θ of zeros and ones it is the objective of that layout.

    Attributes:
        squares: The mean square q² of the adjoint.
        slope: Minus the derivative of f along θ.
        value: f.
    """

    def __init__(self, cost: ControlCost, models: Sequence[Any], theta: Array) -> None:
        self.cost, self.models, self.theta = cost, models, theta
        self.parts = self._minimisers(cost.per_row(theta / cost.alpha))
        adjoints = [part.adjoint for part in self.parts]
        self.squares = cost.dots(adjoints, adjoints)
        self.slope = -total(cost.comm, self.gradient @ theta)
        self.value = sum(part.constant for part in self.parts) - self.slope

    def _minimisers(self, gains: Array) -> list[Any]:
        """The `Woodbury` of each `Quadratic`. A subclass may have other models."""
        return solve_each(self.cost.comm, self.models, gains)

    def at(self, theta: Array) -> Self:
        """The objective at another density."""
        return type(self)(self.cost, self.models, theta)

    def work(self, cg_steps: int) -> float:
        """What a Newton step from here counts in the history."""
        return step_cost(self.models, cg_steps)

    @cached_property
    def gradient(self) -> Array:
        """The gradient of f."""
        return -self.cost.weights * self.squares / (2 * self.cost.alpha)

    def hessian(self, pointwise: Array) -> NewtonSystem:
        """The Hessian of f plus a diagonal."""
        alpha = self.cost.alpha
        couplings = [(p.adjoint / alpha, p.model.factor @ p.root) for p in self.parts]
        return NewtonSystem(self.cost, pointwise, couplings)

    def couplings(self, nodes: Indices) -> list[tuple[Array, Array]]:
        """For each scenario, V and P in the rows of some nodes, where `V Vᵀ = U K⁻¹ Uᵀ`."""
        rests = [part.remainder(self.cost.rows(nodes)) for part in self.parts]
        return [(rest.factor, rest.adjoint) for rest in rests]

    def gradient_norm(self, keys: Keys, area: float) -> float:
        """The L² norm of the Lagrangian's gradient, times the room that θ has to follow it."""
        excess = self.squares - level(self.cost, keys, self.squares, area)
        residual = excess * np.where(excess > 0, 1 - self.theta, self.theta) / (2 * self.cost.alpha)
        return total(self.cost.comm, self.cost.weights @ residual**2) ** 0.5

    def gap(self, keys: Keys, area: float) -> float:
        """How far f can fall at most, within the area."""
        return best_slope(self.cost, keys, self.squares, area) - self.slope


def spread(cost: ControlCost, shape: Array, area: float) -> Array:
    """The density `min(1, c shape)` that takes up the area, for a positive shape."""
    full = np.zeros(len(shape), dtype=bool)
    while True:
        sums = [cost.weights @ full, cost.weights @ (shape * ~full)]
        taken, rest = sum_arrays(cost.comm, np.array(sums))
        theta = np.where(full, 1, (area - taken) / (rest or 1.0) * shape)
        if largest(cost.comm, theta) <= 1:
            return theta
        full |= theta > 1


def first_guess(cost: ControlCost, models: Sequence[Quadratic], area: float) -> Array:
    """A density for Newton's method to start from."""
    return reweighted(cost, partial(Density, cost, models), area)


def reweighted(cost: ControlCost, at: Callable[[Array], Density], area: float) -> Array:
    """A few reweighting steps from the even density."""
    theta = spread(cost, np.ones(len(cost.weights)), area)
    for _ in range(_REWEIGHTINGS):
        squares = at(theta).squares
        theta = spread(
            cost, theta * (squares / (largest(cost.comm, squares) or 1) + 1e-12) ** 0.9, area
        )
    return theta


def minimise(
    start: Density, keys: Keys, goal: float, options: Options, rough: bool = False
) -> tuple[Density, list[Iteration]]:
    """Minimise f at the area of `start`, to a relative gap, by a primal-dual interior method.

    The density of `start` lies strictly between zero and one. With `rough`, the weak modes are
    left out of Newton's systems.
    """
    point = start
    cost = start.cost
    comm = start.cost.comm
    w = start.cost.weights
    area, whole = sum_arrays(comm, np.array([w @ point.theta, w.sum()]))
    gap = point.gap(keys, area)
    barrier = gap / (2 * whole)
    lower, upper = barrier / point.theta, barrier / (1 - point.theta)
    steps: list[Iteration] = []
    work, length = 0.0, 1.0

    def merit(point: Density) -> float:
        return point.value - barrier * total(comm, w @ np.log(point.theta * (1 - point.theta)))

    while gap > goal * abs(point.value) and len(steps) < _MOST_STEPS:
        theta, room = point.theta, 1 - point.theta
        mean = total(comm, w @ (lower * theta + upper * room)) / (2 * whole)
        barrier = max(mean * (0.1 if length > 0.5 else 0.4), gap / (2 * whole) / 30)
        gradient = point.gradient - barrier * w * (1 / theta - 1 / room)
        system = point.hessian(w * (lower / theta + upper / room))
        if rough:
            system.lighten()
        direction, cg_steps = system.solve_within(w, -gradient, options, _RTOL, _MOST_CG_STEPS)
        before, slope, length = merit(point), total(comm, gradient @ direction), 1.0
        for _ in range(_MOST_HALVINGS):
            trial = point.at(_advance(cost, theta, length * direction))
            if merit(trial) <= before + 1e-2 * length * slope:
                break
            length /= 2
        else:
            break
        step = trial.theta - theta
        lower = np.maximum(
            lower + length * (barrier / theta - lower) - lower * step / theta, lower / 20
        )
        upper = np.maximum(
            upper + length * (barrier / room - upper) + upper * step / room, upper / 20
        )
        point, gap = trial, trial.gap(keys, area)
        work += point.work(cg_steps)
        steps.append(Iteration(point.value, point.gradient_norm(keys, area), cg_steps, work))
    return point, steps


def _advance(cost: ControlCost, theta: Array, step: Array) -> Array:
    """Take a step that keeps the area, with each node stopping short of the bounds by itself.

    One common length would let the worst of thousands of nodes hold back all others.
    """
    step = np.clip(step, -0.95 * theta, 0.95 * (1 - theta))
    sums = [cost.weights @ np.maximum(sign * step, 0) for sign in (1, -1)]
    rise, fall = sum_arrays(cost.comm, np.array(sums))
    return theta + step * min(rise, fall) / np.where(step > 0, rise or 1.0, fall or 1.0)
