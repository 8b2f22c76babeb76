"""The pointwise cost of a deterministic control with bounds, and its proximal map."""

from dataclasses import dataclass

import numpy as np

from ...linalg.tall import row_dots
from ...runtime.parallel import Array

# Each gives one bit, and a double has 53.
_BISECTIONS = 60


@dataclass(frozen=True)
class BoxedCost:
    """The cost `g(v) = α/2 |v|² + β |v|` for `lower ≤ v ≤ upper`, with a row for each node."""

    alpha: float
    beta: float
    lower: Array
    upper: Array

    def value(self, control: Array) -> Array:
        """The cost g at each node."""
        norm = _norms(control)
        return norm * (self.alpha / 2 * norm + self.beta)

    def conjugate(self, adjoint: Array, best: Array) -> Array:
        """`g*(p) = max_v p·v − g(v)`, given the maximiser."""
        return row_dots(adjoint, best) - self.value(best)

    def _gains(self, norm: Array) -> Array:
        if not self.beta:
            return np.full(len(norm), 1 / self.alpha)
        return norm / (self.alpha * norm + self.beta)

    def best(self, adjoint: Array) -> Array:
        """The maximiser of `p·v − g(v)`, which is `clip(d p)` with `d = |v|/(α|v| + β)`."""
        norm = np.maximum(_norms(adjoint) - self.beta, 0) / self.alpha
        control = self._gains(norm)[:, None] * adjoint
        if adjoint.shape[1] > 1:  # Clipping one component changes the gain of the others.
            outside = np.flatnonzero(((control < self.lower) | (control > self.upper)).any(axis=1))
            part = (adjoint[outside], self.lower[outside], self.upper[outside])
            control[outside] = self._gains(self._bisect(*part))[:, None] * part[0]
        return np.clip(control, self.lower, self.upper)

    def _bisect(self, adjoint: Array, lower: Array, upper: Array) -> Array:
        """Find |v|. The ratio `|clip(d p)| / |v|` falls as |v| grows, and is one at the answer."""
        low, high = np.zeros(len(adjoint)), _norms(np.clip(adjoint / self.alpha, lower, upper))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = _norms(np.clip(self._gains(middle)[:, None] * adjoint, lower, upper)) > middle
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low

    def derivative(self, best: Array) -> tuple[Array, Array]:
        """The generalised derivative of `best`, as `diag(d) + s sᵀ` at each node: d and s."""
        norm, free = _norms(best), (self.lower < best) & (best < self.upper)
        gains = self._gains(norm)
        unit = np.divide(free * best, norm[:, None], out=np.zeros(best.shape), where=best != 0)
        # Sherman–Morrison on the Hessian of g among the free components.
        stiffness = self.alpha * norm + self.beta * np.maximum(1 - row_dots(unit, unit), 0)
        share = np.divide(self.beta * gains, stiffness, out=np.zeros(len(norm)), where=norm > 0)
        return free * gains[:, None], np.sqrt(share)[:, None] * unit


def _norms(rows: Array) -> Array:
    return np.sqrt(row_dots(rows, rows))
