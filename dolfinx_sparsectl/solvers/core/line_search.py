"""The length of a Newton step across the kinks of a convex function, from its slopes alone.

For a small α, a row is free only in a thin slab of the dual, across which the slope jumps. A step
that is merely halved ends before or behind that slab, so that the next knows nothing of it, and the
steps zigzag. This search ends where most of the slope is spent, which is within the slab.
"""

from collections.abc import Callable

import numpy as np

from ...runtime.parallel import Array, Mask

# Across a kink the curvature can jump by the largest eigenvalue over α, up to 1e13 or 2⁴³.
MOST_TRIALS = 80
# A length will do if at most this share of the first slope is left.
_LEFT = 0.3
# Armijo's usual share of the fall that the slope promises.
_ARMIJO = 1e-4


def is_accepted(rise: float, slope: float, round_off: float, is_closer: bool) -> bool:
    """Whether a step falls enough, or else stays within round-off and is closer by its residual."""
    return rise < min(_ARMIJO * slope, -round_off) or (rise <= round_off and is_closer)


class Bracket:
    """Searches several lines at once, from their negative `slopes` at the length zero.

    Attributes:
        lengths: The next to try, at first one.
        safe: The longest so far up to which the function falls.
    """

    def __init__(self, slopes: Array) -> None:
        self._first = slopes
        self._low_slopes = slopes.copy()
        self._high = np.ones(len(slopes))
        self._high_slopes = np.zeros(len(slopes))
        self._sides = np.zeros(len(slopes), dtype=int)
        self.lengths = np.ones(len(slopes))
        self.safe = np.zeros(len(slopes))

    def narrow(self, slopes: Array) -> Mask:
        """Take the slopes at `lengths`, and mark the lines that are done, which then stay."""
        is_short = slopes <= 0
        self.safe = np.where(is_short, self.lengths, self.safe)
        self._high = np.where(is_short, self._high, self.lengths)
        done = is_short & (slopes >= _LEFT * self._first) | (self._first >= 0)
        done |= self._high - self.safe <= 1e-15 * self._high
        # The secant aims at the middle of the slopes that will do. If one end stays, it bisects.
        self._low_slopes = np.where(is_short, slopes, self._low_slopes)
        self._high_slopes = np.where(is_short, self._high_slopes, slopes)
        rise = np.where(done, 1, self._high_slopes - self._low_slopes)
        share = (_LEFT / 2 * self._first - self._low_slopes) / rise
        sides = np.where(is_short, -1, 1)
        share = np.where(sides == self._sides, 0.5, share)
        self._sides = sides
        self.lengths = np.where(done, self.safe, self.safe + share * (self._high - self.safe))
        return done


def along_line[Point](
    first: Point, at: Callable[[float], Point], slope_of: Callable[[Point], float], slope: float
) -> Point | None:
    """The farthest point found up to which the function falls, if any.

    Args:
        first: The point at the length one.
        at: Gives the point at any length.
        slope_of: Gives the slope along the line at a point.
        slope: That at the length zero.
    """
    bracket, trial, best = Bracket(np.array([slope])), first, None
    for _ in range(MOST_TRIALS):
        if (reached := slope_of(trial)) <= 0:
            best = trial
        if bracket.narrow(np.array([reached])).all():
            break
        trial = at(bracket.lengths[0])
    return best
