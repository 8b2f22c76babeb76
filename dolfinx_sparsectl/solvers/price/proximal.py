"""The pointwise cost of a control with bounds, and its proximal map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...linalg.tall import row_dots
from ...runtime.parallel import Array, Indices, Mask
from ..core.costs import ControlCost

# These stand for a stiffness of zero and of infinity, and their squares are still finite.
_SOFTEST, _STIFFEST = 1e-100, 1e100
# Guards: a root takes about four rounds of as many steps, and bisection alone would take 60.
_MOST_ROUNDS, _MOST_STEPS = 100, 60
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Slope:
    """The derivative of the best control by the adjoint: `diag(gains) + spikes spikesᵀ` at a node.

    Attributes:
        gains: A row for each node.
        spikes: A row for each node, or `None` for zeros.
        normal: If a constraint ties the nodes together, their spikes act only orthogonally to this.
    """

    gains: Array
    spikes: Array | None = None
    normal: Array | None = None


@dataclass(frozen=True)
class Maximiser:
    """The control that maximises `p·v − g(v)` at each node, that maximum, and its `Slope`."""

    control: Array
    conjugate: Array
    slope: Callable[[], Slope]


def excludes_zero(lower: Array, upper: Array) -> Mask:
    """The rows in which some bounds exclude zero."""
    return ((lower > 0) | (upper < 0)).any(axis=1)


def ends_within(layout: Mask, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Some bounds, with zeros in the rows outside a layout."""
    return np.where(layout[:, None], lower, 0), np.where(layout[:, None], upper, 0)


@dataclass(frozen=True)
class BoxedCost:
    """The cost `g(v) = α/2 |v|² + β |v|` for `lower ≤ v ≤ upper`, with a row for each node.

    A row holds the controls of all scenarios, components and samples, as `stack` orders them. Each
    is scaled by the root of its probability, so that `|v|` is the root mean square.
    """

    alpha: float
    beta: float
    lower: Array
    upper: Array

    def on(self, nodes: Indices) -> "BoxedCost":
        """The cost at some nodes only."""
        return replace(self, lower=self.lower[nodes], upper=self.upper[nodes])

    def within(self, layout: Mask) -> "BoxedCost":
        """The cost of controls that are zero outside a layout."""
        lower, upper = ends_within(layout, self.lower, self.upper)
        return replace(self, lower=lower, upper=upper)

    def clip(self, control: Array | float) -> Array:
        """The nearest control within the bounds."""
        clipped = np.maximum(control, self.lower)
        return np.minimum(clipped, self.upper, out=clipped)

    @cached_property
    def forced(self) -> Mask:
        """The nodes whose bounds exclude zero."""
        return excludes_zero(self.lower, self.upper)

    @cached_property
    def _is_cone(self) -> bool:
        return all(np.all((end == 0) | np.isinf(end)) for end in (self.lower, self.upper))

    def pull(self, adjoint: Array) -> Array:
        """The norm of the adjoint in the directions in which the control can leave zero."""
        return _norms(adjoint * np.where(adjoint > 0, self.upper > 0, self.lower < 0))

    def unbounded_pull(self, adjoint: Array) -> Array:
        """The norm of the adjoint in the directions in which the control has no bound."""
        return _norms(adjoint * np.isinf(np.where(adjoint > 0, self.upper, self.lower)))

    def value(self, control: Array) -> Array:
        """The cost g at each node."""
        norm = _norms(control)
        return norm * (self.alpha / 2 * norm + self.beta)

    def maximise(self, adjoint: Array) -> Maximiser:
        """For α > 0. The maximiser is `clip(d p)`, with the gain `d = |v|/(α|v| + β)`."""
        if self.beta and adjoint.shape[1] > 1 and not self._is_cone:
            stiffness = self._stiffness(adjoint)
            gains = (stiffness < _STIFFEST) / stiffness
        else:
            # Here no clipped entry adds to the norm, or there is no other whose gain that changes.
            norm = _norms(self.clip(adjoint) if self._is_cone else adjoint)
            gains = self.gains(np.maximum(norm - self.beta, 0) / self.alpha)
        best = self.clip(gains[:, None] * adjoint)
        conjugate = row_dots(adjoint, best) - self.value(best)
        return Maximiser(best, conjugate, partial(self._slope, best))

    def conjugate(self, adjoint: Array) -> Array:
        """`g*(p) = max_v p·v − g(v)`. For α = 0 the `unbounded_pull` must not exceed β."""
        if self.alpha:
            return self.maximise(adjoint).conjugate
        # For any |η| ≤ β, the support function of the box at p − η bounds g*. This η attains it.
        stiffness = self._stiffness(adjoint)[:, None] if self.beta else _SOFTEST
        rest = adjoint - np.clip(adjoint, stiffness * self.lower, stiffness * self.upper)
        return row_dots(rest, np.where(rest > 0, self.upper, np.where(rest < 0, self.lower, 0)))

    def gains(self, norm: Array) -> Array:
        """The gain d at each node, for a control of this norm."""
        if not self.beta:
            return np.full(len(norm), 1 / self.alpha)
        return norm / (self.alpha * norm + self.beta)

    def _stiffness(self, adjoint: Array) -> Array:
        """Find `y = 1/d`, at which `(y − α) |clip(p/y)|` rises through β.

        Each round solves that exactly for the entries that are clipped at present. A bracket
        keeps the rounds from cycling.
        """
        alpha, beta, box = self.alpha, self.beta, self
        rows = np.arange(len(adjoint))
        low, high = np.full(len(rows), max(alpha, _SOFTEST), float), np.full(len(rows), _STIFFEST)
        found = low.copy()
        trial = _root(alpha, beta, row_dots(adjoint, adjoint), np.zeros(len(rows)))
        for _ in range(_MOST_ROUNDS):
            wish = adjoint / trial[:, None]
            control = box.clip(wish)
            free = control == wish
            squares = row_dots(adjoint * free, adjoint)
            held = row_dots(control * ~free, control)
            root = _root(alpha, beta, squares, held)
            low, high = np.where(root > trial, trial, low), np.where(root < trial, trial, high)
            done = np.minimum(abs(root - trial), high - low) <= _ROUND_OFF * trial
            found[rows] = np.where(done, trial, low)
            if done.all():
                break
            left = np.flatnonzero(~done)
            rows, adjoint, box = rows[left], adjoint[left], box.on(left)
            low, high, root = low[left], high[left], root[left]
            is_new = (low < root) & (root < high) | (root == high) & (high == _STIFFEST)
            is_new |= (root == low) & (low == _SOFTEST)
            trial = np.where(is_new, root, np.sqrt(low * high))
        return found

    def _slope(self, best: Array) -> Slope:
        norm, free = _norms(best), (self.lower < best) & (best < self.upper)
        gains = self.gains(norm)
        if not self.beta:
            return Slope(free * gains[:, None])
        # Sherman–Morrison on the Hessian of g among the free entries.
        spikes, norm = free * best, np.where(norm > 0, norm, 1.0)
        held = np.maximum(1 - row_dots(spikes, spikes) / norm**2, 0)
        shares = self.beta * gains / (self.alpha * norm + self.beta * held)
        spikes *= (np.sqrt(shares) / norm)[:, None]
        return Slope(free * gains[:, None], spikes)


def _root(alpha: float, beta: float, free: Array, held: Array) -> Array:
    """The y ≥ α with `(y − α) √(free/y² + held) = β`, where zero and infinity have stand-ins."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if not alpha:
            y = np.where(free < beta**2, np.sqrt((beta**2 - free) / held), 0)
            return np.clip(y, _SOFTEST, _STIFFEST)
        norm = np.sqrt(free)
        y = np.fmin(alpha * norm / np.maximum(norm - beta, 0), alpha + beta / np.sqrt(held))
    y = np.where(y < _STIFFEST, y, _STIFFEST)
    # Either term alone gives too large a y, from which Newton's steps fall to the root.
    some = np.flatnonzero((free > 0) & (held > 0))
    for _ in range(_MOST_STEPS):
        if not len(some):
            break
        at = y[some]
        norm = np.sqrt(free[some] + held[some] * at**2)
        slope = norm - beta + (at - alpha) * held[some] * at / norm
        step = ((at - alpha) * norm - beta * at) / slope
        y[some] = at - step
        some = some[step > _ROUND_OFF / 10 * at]
    return y


def _norms(rows: Array) -> Array:
    return np.sqrt(row_dots(rows, rows))


def stack(cost: ControlCost, fields: Sequence[Array]) -> Array:
    """One row for each node, from a scaled field of each scenario, and without the weights."""
    count = len(cost.weights)
    parts = [field.reshape(count, cost.block_size * field.shape[1]) for field in fields]
    return (parts[0] if len(parts) == 1 else np.hstack(parts)) / np.sqrt(cost.weights)[:, None]


def split(cost: ControlCost, rows: Array, like: Sequence[Array]) -> list[Array]:
    """The part of stacked rows that belongs to each scenario, with the columns of `like`."""
    widths = [field.shape[1] for field in like]
    parts = np.hsplit(rows, cost.block_size * np.cumsum(widths)[:-1])
    count = len(rows) * cost.block_size
    return [part.reshape(count, width) for part, width in zip(parts, widths, strict=True)]


def unstack(cost: ControlCost, rows: Array, like: Sequence[Array]) -> list[Array]:
    """The inverse of `stack`."""
    return split(cost, np.sqrt(cost.weights)[:, None] * rows, like)
