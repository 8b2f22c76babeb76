"""A linear controller with limits, as matrices, and the optimal one for a single plant."""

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
    def observer(self) -> Array:
        """`A − windup C`: how the state moves while the dials are set from outside."""
        return self.A - self.windup @ self.C

    @property
    def observer_gain(self) -> Array:
        """`B − windup D`: what the readings add to the state meanwhile."""
        return self.B - self.windup @ self.D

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
        news = law.observer_gain @ readings + law.windup @ dials
        state = solve_in_any_units(np.eye(len(law.A)) - law.observer, news)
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
