"""What a further dial would gain in a loop, for many candidates at once.

The new dial follows the gradient of the cost, with the best amplitude, and the chosen ones respond
to that. The cost is quadratic along this line, so the gain is one that can be had.
"""

import numpy as np

from ...linalg.scalars import Scalars
from ...linalg.tall import row_dots
from ...online.riccati import Regulator
from ...runtime.parallel import Array

# Fast modes make a cluster of eigenvalues at zero. This much noise makes its vectors independent.
_JITTER = 1e-7
# So many candidates at a time stay in the cache.
_CHUNK = 512


class Screen:
    """All of the gains that does not depend on the candidates.

    Args:
        a: The plant's transition.
        b: The effect of the chosen dials, and then that of a dial on each of the first states.
        weights: The cost of a period, as a form in the state and all those dials.
        law: The regulator of the chosen dials.
        covariance: The covariance of the state under it.
    """

    def __init__(
        self, a: Array, b: Array, weights: Array, law: Regulator, covariance: Array
    ) -> None:
        count, order = law.gain.shape
        curvature = weights[order:, order:] + b.T @ law.value @ b
        slope = b.T @ law.value @ a + weights[order:, :order] - curvature[:, :count] @ law.gain
        slope = slope[count:]
        jitter = _JITTER * np.random.default_rng(0).standard_normal(a.shape) / order
        poles, modes = np.linalg.eig(a - b[:, :count] @ law.gain + jitter)
        duals = np.linalg.inv(modes)
        # One pole of each conjugate pair stands for both, so all products with candidates are real.
        upper = poles.imag >= 0
        poles, modes, duals = poles[upper], modes[:, upper], duals[upper]
        twins = np.where(poles.imag > 0, 2.0, 1.0)[:, None]
        # The gradient's autocovariance at lag k is Σ seen · present · pole^k.
        self._seen = _parts(slope @ modes)
        self._present = _parts(slope @ covariance @ duals.T)
        first, second = (
            twins / 2 * own[:, None] / (1 - np.outer(own, poles)) for own in (poles, poles.conj())
        )
        sums = np.stack([first + second, 1j * (first - second)], axis=1)
        self._sums = _parts(sums.reshape(-1, len(poles)))
        self._later = _parts((twins * (duals @ b)).conj().T).T
        self._variance = slope @ covariance @ slope.T
        self._curvature = curvature[count:]
        self._chosen = law.curvature

    def gains(self, vectors: Array, prices: Array) -> Array:
        """What a dial with each row of `vectors` as its effect would take off the cost."""
        chunks = (np.s_[start : start + _CHUNK] for start in range(0, len(prices), _CHUNK))
        return np.concatenate([prices[:0], *(self._gains(vectors[n], prices[n]) for n in chunks)])

    def _gains(self, vectors: Array, prices: Array) -> Array:
        count = len(self._chosen)
        seen = (vectors @ self._seen).view(complex)
        present = (vectors @ self._present).view(complex)
        echoes = seen * (_parts(seen * present) @ self._sums).view(complex)
        later = _parts(echoes) @ self._later
        variance = np.maximum(row_dots(vectors @ self._variance, vectors), 0)
        curved = vectors @ self._curvature
        own = variance * (prices + row_dots(curved[:, count:], vectors))
        own += 2 * row_dots(later[:, count:], vectors)
        shared = variance[:, None] * curved[:, :count] + later[:, :count]
        relief = row_dots(shared, np.linalg.solve(self._chosen, shared.T).T)
        own = np.maximum(variance * own - relief, variance**2 * prices)
        return np.divide(variance**3, 2 * own, out=np.zeros(len(own)), where=own > 0)


def _parts(matrix: Scalars) -> Array:
    """The real and the imaginary part of each column, side by side."""
    return np.ascontiguousarray(matrix, dtype=complex).view(np.float64)
