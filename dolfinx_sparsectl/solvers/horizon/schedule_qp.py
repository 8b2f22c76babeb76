"""The schedule within limits and rate limits that is nearest to a wish, by interior points.

This is Mehrotra's predictor-corrector method (SIAM Journal on Optimization 2, 1992). The active
sets of `online` serve a few dials; a schedule has thousands, and its rate limits are no box.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from ...online.bounded_qp import nearest
from ...online.limits import Limits
from ...runtime.errors import SolverError
from ...runtime.parallel import Array

# The duality gap to reach, as a share of what the limits cost, and one that still does if round-off
# ends the steps sooner.
_TOLERANCE, _ACCEPTABLE = 1e-11, 1e-6
_MOST_STEPS = 100


class _Rules:
    """The limits of a flat schedule u, as `c(u) ≤ 0`."""

    def __init__(self, limits: Limits, max_steps: Array, steps: int) -> None:
        dials, size = len(max_steps), steps * len(max_steps)
        eye = sp.eye_array(size, format="csr")
        change = eye - sp.eye_array(size, k=-dials, format="csr")
        before = np.append(limits.off(), np.zeros(size - dials))
        lower, upper, most = (
            np.tile(own, steps) for own in (limits.lower, limits.upper, max_steps)
        )
        ends = np.concatenate([upper, -lower, most + before, most - before])
        kept = np.flatnonzero(np.isfinite(ends))
        self._matrix = sp.vstack([eye, -eye, change, -change], format="csr")[kept]
        self._ends = ends[kept]
        radii = np.tile(limits.radii, steps)
        members = sp.kron(sp.eye_array(len(radii)), np.ones((1, limits.components)), format="csr")
        self._members = members[np.flatnonzero(np.isfinite(radii))]
        self._radii = radii[np.isfinite(radii)]

    def values(self, dials: Array) -> Array:
        norms = (self._members @ dials**2 - self._radii**2) / (2 * self._radii)
        return np.concatenate([self._matrix @ dials - self._ends, norms])

    def slopes(self, dials: Array) -> sp.csr_array:
        if not len(self._radii):
            return self._matrix
        norms = self._members * dials / self._radii[:, None]
        return sp.vstack([self._matrix, norms], format="csr")

    def curvature(self, multipliers: Array) -> Array:
        return self._members.T @ (multipliers[len(self._ends) :] / self._radii)


def nearest_schedule(metric: Array, wish: Array, limits: Limits, max_steps: Array) -> Array:
    """Minimise `(u − wish)ᵀ metric (u − wish)` over schedules of shape (steps, dials).

    Args:
        metric: Positive definite, for flat schedules.
        wish: The best schedule without limits.
        limits: Those of each step. No dial's two limits may coincide.
        max_steps: The most that each dial changes in a step, the first time from `limits.off()`.
    """
    rules = _Rules(limits, max_steps, len(wish))
    if np.all(rules.values(wish.ravel()) <= 0):
        return wish
    start = within(wish, limits, max_steps)
    best = _interior_points(metric, wish.ravel(), start.ravel(), rules)
    return within(best.reshape(wish.shape), limits, max_steps)


def within(schedule: Array, limits: Limits, max_steps: Array) -> Array:
    """The dials that follow a schedule as closely as they can, step by step."""
    dials, last = np.empty_like(schedule), limits.off()
    for index, wish in enumerate(schedule):
        if limits.has_radii:
            last = nearest(np.eye(len(last)), wish[None], limits.near(last, max_steps))[0]
        else:
            last = np.clip(np.clip(wish, last - max_steps, last + max_steps), *limits.ends())
        dials[index] = last
    return dials


def _interior_points(metric: Array, wish: Array, dials: Array, rules: _Rules) -> Array:
    gradient, slopes = metric @ (dials - wish), rules.slopes(dials)
    loss = float(gradient @ (dials - wish)) / 2
    if not loss > 0:
        return dials
    # Each rule starts at a distance over which the cost, or the dials, change about as they must.
    scale = np.sqrt(loss / len(dials) / np.diag(metric))
    room = abs(slopes) @ np.minimum(scale, np.max(abs(dials - wish))) + 1e-300
    slack = np.maximum(-rules.values(dials), 0) + room
    multipliers = loss / len(dials) / slack
    best, least = dials, np.inf
    for _ in range(_MOST_STEPS):
        gradient, slopes = metric @ (dials - wish), rules.slopes(dials)
        loss = float(gradient @ (dials - wish)) / 2
        unbalanced = gradient + slopes.T @ multipliers
        unmet = rules.values(dials) + slack
        matrix = metric + np.diag(rules.curvature(multipliers))
        entries = (slopes.T @ (slopes * (multipliers / slack)[:, None])).tocoo()
        matrix[entries.row, entries.col] += entries.data
        try:
            factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            break
        gap = multipliers @ (slack + abs(unmet)) + unbalanced @ cho_solve(factor, unbalanced)
        if gap < least * loss:
            best, least = dials, gap / loss
        if least < _TOLERANCE:
            break
        aim, length = np.zeros(len(slack)), 1.0
        for is_final in (False, True):
            pushes = (aim + multipliers * unmet) / slack
            step = cho_solve(factor, -gradient - slopes.T @ pushes, check_finite=False)
            slack_step = -unmet - slopes @ step
            multiplier_step = (aim - multipliers * slack_step) / slack - multipliers
            falls = np.append(-slack_step / slack, -multiplier_step / multipliers)
            length = 1 / max(1.0, np.max(falls) / (0.995 if is_final else 1))
            ahead = (slack + length * slack_step) @ (multipliers + length * multiplier_step)
            centre = (ahead / (slack @ multipliers)) ** 3 * np.mean(slack * multipliers)
            aim = centre - length**2 * slack_step * multiplier_step
        dials = dials + length * step
        slack = slack + length * slack_step
        multipliers = multipliers + length * multiplier_step
    if not least < _ACCEPTABLE:
        raise SolverError(
            f"The best schedule within the limits was not found: its relative gap is {least:.0e}. "
            "alpha may be too small for double precision."
        )
    return best
