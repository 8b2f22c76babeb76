"""Monte Carlo runs of a loop, and what the limits of its dials add to them."""

from dataclasses import dataclass

import numpy as np

from .bounded_qp import nearest
from .held_loop import HeldLoop
from .limits import Limits
from .ndarrays import Array, Mask
from .riccati import covariance_root, is_stable, stein
from .tabled_qp import TabledQP

# A limit that is this many standard deviations away is met less than once in 10^15 periods.
OUT_OF_REACH = 8.0
# Plain runs meet a limit that is nearer than this often enough.
_RARE = 1.5
# A run has diverged once its cost is this many times that without limits.
_DIVERGED = 1e12
# While runs settle, that is checked once in so many strides, in which none can overflow.
_CHECKED = 4
# The noise that the runs leave out makes at most this share of any dial's variance.
_UNSEEN = 1e-4


@dataclass(frozen=True)
class Window:
    """What the limits change in the mean over some strides.

    Attributes:
        extra: For each run, the cost that they add, times the run's weight.
        moments: What they add to the second moments of `[s, a]`, and in a last row to its mean.
        saturation: How often each dial is at a limit.
    """

    extra: Array
    moments: Array
    saturation: Array


@dataclass(frozen=True)
class _Step:
    """The states `s` and the dials `a` of all runs at the start of a stride.

    Attributes:
        free: Their deviations from the mean in the loop without limits.
        added: What the limits add to those.
        dials: The dials that were set.
    """

    free: tuple[Array, Array]
    added: tuple[Array, Array]
    dials: Array


class Runs:
    """Runs of a stable loop without limits, from its stationary state, and what limits add."""

    def __init__(self, held: HeldLoop, seed: tuple[int, int], runs: int, settling: int) -> None:
        assert held.covariance is not None
        self._held, self._rng = held, np.random.default_rng(seed)
        self._qp = TabledQP(held.loop.law.metric, held.loop.law.limits)
        root = covariance_root(held.covariance)
        normals = self._rng.standard_normal((runs, root.shape[1]))
        self._weights = np.ones(runs)
        if len(peaks := _rare_starts(held, root, settling)):
            # Half of the runs start near a limit, and the weights make up for that.
            peaks = peaks[np.arange(runs // 2) % len(peaks)]
            normals[: len(peaks)] += peaks
            ratios = np.exp(normals @ peaks.T - np.sum(peaks**2, axis=1) / 2)
            self._weights = runs / (runs - len(peaks) + ratios.sum(axis=1))
        self._free = _times(root, normals)
        self._added = np.zeros_like(self._free)
        # Nothing is added until a run meets a limit.
        self._has_met = bool(held.loop.law.sums)
        loop = held.loop
        mean, dials = loop.plant.mean, loop.means[0]
        self._slope = mean.hessian @ dials - mean.load + loop.plant.prices * dials
        self._from_normals = np.hstack([held.closed_noise * loop.plant.noise, _seen_noise(held)])
        wishes = loop.means[0] + self._free @ loop.to_dials.T
        if loop.law.max_steps is not None or loop.law.sums:
            self._last = nearest(loop.law.metric, wishes, loop.law.limits)

    def _dials(self, wishes: Array, noise: Array) -> tuple[Array, Limits, Mask]:
        """The dials of each run, the limits that hold for them, and whether its sums pause."""
        plant, law = self._held.loop.plant, self._held.loop.law
        if law.max_steps is None and not law.sums:
            return self._qp.nearest(wishes), law.limits, np.zeros(0, dtype=bool)
        x, z = np.hsplit(self._free + self._added, [plant.order])
        speeds = law.speeds(wishes, z, x @ plant.outputs.T + noise, self._last)
        limits = law.limits if law.max_steps is None else law.limits.near(self._last, law.max_steps)
        self._last = nearest(law.metric, law.braked(wishes, speeds), limits)
        return self._last, limits, law.is_catching_up(wishes, speeds, self._last, limits)

    def _step(self) -> _Step:
        """Go on for a stride."""
        held, loop, law = self._held, self._held.loop, self._held.loop.law
        free, added, readings = self._free, self._added, len(loop.plant.noise)
        normals = self._rng.standard_normal((self._from_normals.shape[1], len(free))).T
        noise = loop.plant.noise * normals[:, :readings]
        free_dials = _times(loop.to_dials, free) + _times(law.D, noise)
        moved = _times(loop.to_dials, added)
        wishes = loop.means[0] + free_dials + moved
        dials, limits, paused = self._dials(wishes, noise)
        cut = dials - wishes
        self._free = _times(held.closed, free)
        self._free += _times(self._from_normals, normals)
        self._has_met = self._has_met or bool(cut.any())
        if self._has_met:
            self._added = _times(held.closed, added)
            self._added += _times(held.inputs, cut)
        if law.sums:
            sums = np.s_[:, -law.sums :]
            increments = (self._free[sums] + self._added[sums]) - (free[sums] + added[sums])
            allowed = law.summed(dials, ~paused[:, None] * increments, limits)
            self._added[sums] += allowed - increments
        return _Step((free, free_dials), (added, moved + cut), dials)

    def _extra(self, step: _Step) -> tuple[Array, Array, Array]:
        """What limits add to the cost of each run and to `[s, a]`, and that halfway there."""
        added, middle = np.hstack(step.added), np.hstack(step.free)
        middle += added / 2
        extra = np.einsum("ij,ij->i", middle, _times(self._held.weights, added))
        return extra + step.added[1] @ self._slope, added, middle

    def _has_diverged(self, extra: Array) -> bool:
        return not np.max(abs(extra)) < _DIVERGED * self._held.loop.cost

    def settle(self, steps: int) -> bool:
        """Go on for some strides that do not count, and tell if no run has diverged."""
        for number in range(steps):
            step = self._step()
            if number % _CHECKED == 0 and self._has_diverged(self._extra(step)[0]):
                return False
        return True

    def window(self, steps: int) -> Window | None:
        """Go on for some strides that count. It is `None` if a run diverges."""
        weights, limits = self._weights, self._held.loop.law.limits
        total, at_limit = np.zeros(len(weights)), np.zeros(len(limits.lower))
        squares, shift = 0 * self._held.weights, np.zeros(len(self._held.weights))
        for _ in range(steps):
            step = self._step()
            at_limit += weights @ limits.reached(step.dials)
            if self._has_met:
                extra, added, middle = self._extra(step)
                total += extra
                if self._has_diverged(total / steps):
                    return None
                middle *= weights[:, None]
                squares += middle.T @ added
                shift += weights @ added
        moments = np.vstack([squares + squares.T, shift]) / (len(weights) * steps)
        saturation = np.minimum(at_limit / (weights.sum() * steps), 1)
        return Window(weights * total / steps, moments, saturation)


def _times(matrix: Array, rows: Array) -> Array:
    """The matrix times each row, stored by columns: NumPy is slow along short rows."""
    return (matrix @ rows.T).T


def _seen_noise(held: HeldLoop) -> Array:
    """A root of the covariance of `w`, less the directions that never reach the dials.

    Those are independent of all that limits do, and so add nothing to it in the mean.
    """
    loop, root = held.loop, covariance_root(held.source)
    if loop.law.sums or loop.law.max_steps is not None:
        return root  # These follow the speeds of the dials too.
    variance = loop.dial_variance
    dials = loop.to_dials[variance > 0] / np.sqrt(variance[variance > 0])[:, None]
    if (seen := stein(held.closed.T, dials.T @ dials)) is None:
        return root
    shares, directions = np.linalg.eigh(root.T @ seen @ root)
    return root @ directions[:, np.cumsum(abs(shares)) > _UNSEEN]


def _rare_starts(held: HeldLoop, root: Array, settling: int) -> Array:
    """Starts at the limits that slow loads seldom reach, as rows of normal numbers for `root`.

    A run meets only one value of such a load. So plain runs would miss a saturation that is rare
    but costly, and their spread would miss it too.
    """
    loop, limits, mean = held.loop, held.loop.law.limits, held.loop.means[0]
    if not is_stable(held.open):
        return root[:0]
    lasting = loop.to_dials @ np.linalg.matrix_power(held.closed, settling) @ root
    spreads = np.linalg.norm(lasting, axis=1)
    peaks = [root[:0]]
    for ends in limits.ends():
        distances = np.divide(
            ends - mean, spreads, out=np.full(len(mean), np.inf), where=spreads > 0
        )
        rare = (abs(distances) > _RARE) & (abs(distances) < OUT_OF_REACH)
        peaks.append(lasting[rare] * (distances[rare] / spreads[rare])[:, None])
    return np.vstack(peaks)
