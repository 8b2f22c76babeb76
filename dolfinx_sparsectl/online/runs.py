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
DIVERGED = 1e12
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


class Runs:
    """Runs of a stable loop without limits, from its stationary state, and what limits add."""

    def __init__(self, held: HeldLoop, seed: tuple[int, int], runs: int, settling: int) -> None:
        assert held.covariance is not None
        self._held, self._rng = held, np.random.default_rng(seed)
        self._root = _seen_noise(held).T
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
        self._free = normals @ root.T
        self._added = np.zeros_like(self._free)
        # Nothing is added to a run until it meets a limit.
        self._met = np.full(runs, bool(held.loop.law.sums))
        loop = held.loop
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

    def window(self, steps: int, measured: bool = True) -> Window:
        """Go on for some strides. Unless they are `measured`, the moments stay zero."""
        held, loop, weights = self._held, self._held.loop, self._weights
        plant, law, mean = loop.plant, loop.law, loop.means[0]
        slope = plant.mean.hessian @ mean - plant.mean.load + plant.prices * mean
        extra, at_limit = np.zeros(len(weights)), np.zeros((len(weights), len(mean)))
        squares, shift = 0 * held.weights, np.zeros(len(held.weights))
        sums = np.s_[:, len(held.closed) - law.sums :]
        for _ in range(steps):
            noise = plant.noise * self._rng.standard_normal((len(weights), len(plant.noise)))
            free = self._free @ loop.to_dials.T + noise @ law.D.T
            moved = self._added @ loop.to_dials.T
            wishes = mean + free + moved
            dials, limits, paused = self._dials(wishes, noise)
            before = self._free[sums] + self._added[sums]
            cut = dials - wishes
            self._met[np.nonzero(cut)[0]] = True
            if self._met.any():
                own = np.s_[:] if self._met.all() else np.flatnonzero(self._met)
                change = moved[own] + cut[own]
                added = np.hstack([self._added[own], change])
                middle = np.hstack([self._free[own], free[own]]) + added / 2
                extra[own] += np.einsum("ij,ij->i", middle, added @ held.weights) + change @ slope
                if measured:
                    squares += middle.T * weights[own] @ added
                    shift += weights[own] @ added
                self._added[own] = self._added[own] @ held.closed.T + cut[own] @ held.inputs.T
            if measured:
                at_limit += law.limits.reached(dials)
            self._free = self._free @ held.closed.T + noise @ held.closed_noise.T
            self._free += self._rng.standard_normal((len(weights), len(self._root))) @ self._root
            if law.sums:
                increments = self._free[sums] + self._added[sums] - before
                allowed = law.summed(dials, ~paused[:, None] * increments, limits)
                self._added[sums] += allowed - increments
            if not np.max(abs(extra)) < DIVERGED * loop.cost * steps:
                self._added[:] = 0
                return Window(extra + np.inf, squares, shift)
        moments = np.vstack([squares + squares.T, shift]) / (len(weights) * steps)
        return Window(
            weights * extra / steps, moments, weights @ at_limit / (weights.sum() * steps)
        )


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
