"""The best schedule within limits and rate limits, by interior points.

This is Mehrotra's predictor-corrector method (SIAM Journal on Optimization 2, 1992). The active
sets of `online` serve a few dials; a schedule has thousands, and its rate limits are no box.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...online.limits import Limits
from ...runtime.errors import SolverError
from ...runtime.parallel import Array
from .schedule_rules import ScheduleRules, within

# The duality gap to reach, as a share of what the limits cost. That cost is below the objective.
TOLERANCE = 1e-11
# A gap that still does, if round-off ends the steps sooner.
_ACCEPTABLE = 1e-7
# A gap below this share of the cost's own terms is round-off.
_ROUND_OFF = 1e-15
# Most problems take 10 to 25 steps.
_MOST_STEPS = 150
# A step goes this share of the way to the nearest inequality.
_TO_BOUNDARY = 0.995


def best_within(
    hessian: Array,
    loads: Array,
    wish: Array,
    limits: Limits,
    max_steps: Array,
    tol: float = TOLERANCE,
) -> Array:
    """Minimise `½ uᵀ hessian u − uᵀ loads` over schedules u of shape (steps, dials).

    Args:
        hessian: Positive definite, for flat schedules.
        loads: Flat too.
        wish: The best schedule without limits.
        limits: Those of each step. No dial's two limits may coincide.
        max_steps: The most that each dial changes in a step, the first time from `limits.off()`.
        tol: The duality gap to reach, as a share of what the limits cost.
    """
    rules = ScheduleRules(limits, max_steps, len(wish))
    if np.all(rules.values(wish.ravel()) <= 0):
        return wish
    # Under a tiny price of effort the wish is wild, and off is the better start.
    starts = [within(own, limits, max_steps).ravel() for own in (wish, 0 * wish)]
    start = min(starts, key=lambda own: own @ (hessian @ own / 2 - loads))
    best = _interior_points(hessian, loads, wish.ravel(), start, rules, tol)
    return within(best.reshape(wish.shape), limits, max_steps)


@dataclass(frozen=True)
class _Point:
    """The dials, with a slack and a multiplier for each inequality. A step has the same form."""

    dials: Array
    slack: Array
    multipliers: Array

    def moved(self, step: "_Point", share: float) -> "_Point":
        """The point after the whole step, or after a `share` of the way to the first zero."""
        falls = np.append(-step.slack / self.slack, -step.multipliers / self.multipliers)
        length = 1 / max(1.0, np.max(falls) / share)
        return _Point(
            self.dials + length * step.dials,
            self.slack + length * step.slack,
            self.multipliers + length * step.multipliers,
        )


class _Newton:
    """The optimality conditions, linearised at a point. `matrix` is a copy of the Hessian."""

    def __init__(self, matrix: Array, gradient: Array, rules: ScheduleRules, point: _Point) -> None:
        self._gradient = gradient
        self._rules = rules
        self._point = point
        self._unmet = rules.values(point.dials) + point.slack
        rules.stiffen(matrix, point.dials, point.multipliers, point.multipliers / point.slack)
        self._factor, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        self.is_singular = bool(failed)

    def _solve(self, loads: Array) -> Array:
        return dpotrs(self._factor, loads, lower=True)[0]

    def gap(self) -> float:
        """An estimate of how far the cost is above its minimum."""
        point = self._point
        unbalanced = self._gradient + self._rules.push(point.dials, point.multipliers)
        products = point.multipliers @ (point.slack + abs(self._unmet))
        return float(products + unbalanced @ self._solve(unbalanced))

    def _step(self, aim: Array) -> _Point:
        """Newton's step towards these products of slack and multiplier."""
        point = self._point
        pushes = (aim + point.multipliers * self._unmet) / point.slack
        dials = self._solve(-self._gradient - self._rules.push(point.dials, pushes))
        slack = -self._unmet - self._rules.change(point.dials, dials)
        return _Point(dials, slack, (aim - point.multipliers * (slack + point.slack)) / point.slack)

    def next_point(self) -> _Point:
        """Predict how far the products can fall, and aim at a centre that is as far."""
        point = self._point
        products = point.slack * point.multipliers
        ahead = point.moved(self._step(0 * products), 1.0)
        centre = (ahead.slack @ ahead.multipliers / products.sum()) ** 3 * products.mean()
        second_order = (ahead.slack - point.slack) * (ahead.multipliers - point.multipliers)
        return point.moved(self._step(centre - second_order), _TO_BOUNDARY)


def _interior_points(
    hessian: Array, loads: Array, wish: Array, start: Array, rules: ScheduleRules, tol: float
) -> Array:
    """The minimiser, from a `start` within the rules."""
    gradient = hessian @ start - loads
    loss = float(gradient @ (start - wish)) / 2
    if not loss > 0:
        return start
    # Each rule starts at a distance over which the cost, or the dials, change about as they must.
    reach = np.minimum(np.sqrt(loss / len(start) / np.diag(hessian)), np.max(abs(start - wish)))
    slack = np.maximum(-rules.values(start), 0) + rules.per_rule(reach)
    point = _Point(start, slack, loss / len(start) / slack)
    best = start
    least = np.inf
    matrix = np.empty(hessian.shape)
    for _ in range(_MOST_STEPS):
        gradient = hessian @ point.dials - loads
        matrix[:] = hessian
        newton = _Newton(matrix, gradient, rules, point)
        if newton.is_singular:
            break
        loss = float(gradient @ (point.dials - wish)) / 2
        scale = max(loss, _ROUND_OFF / TOLERANCE * float(abs(loads) @ abs(point.dials)))
        if (gap := newton.gap()) < least * scale:
            best = point.dials
            least = gap / scale
        if least < tol:
            break
        point = newton.next_point()
    if not least < max(tol, _ACCEPTABLE):
        raise SolverError(
            f"The best schedule within the limits was not found: its relative gap is {least:.0e}. "
            "alpha may be too small for double precision."
        )
    return best
