"""Short random vectors, and even samples of them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...runtime.parallel import Array


def principal_root(covariance: Array) -> Array:
    """A matrix `R` with `R Rᵀ = covariance`, by falling share of the correlation.

    The rows get slightly unequal weights, so that round-off cannot turn or flip the columns.
    """
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    weights = np.geomspace(1, 1 / np.e, len(covariance))
    scale = np.divide(weights, deviations, out=np.zeros(len(weights)), where=deviations > 0)
    values, vectors = np.linalg.eigh(scale[:, None] * covariance * scale)
    kept = np.flatnonzero(values > 1e-14 * np.max(values, initial=0))[::-1]
    lengths = np.copysign(np.sqrt(values[kept]), weights @ vectors[:, kept])
    return (deviations / weights)[:, None] * vectors[:, kept] * lengths


@dataclass(frozen=True)
class Distribution:
    """The sum of independent parts with a mean of zero.

    Attributes:
        gaussian: A root of the covariance of the Gaussian part.
        outcomes: For each other part, its equally likely values as rows.
    """

    gaussian: Array
    outcomes: tuple[Array, ...] = ()

    def covariance(self) -> Array:
        """The covariance of the sum."""
        parts = (rows.T @ rows / len(rows) for rows in self.outcomes)
        return sum(parts, self.gaussian @ self.gaussian.T)

    def mapped(self, matrix: Array, noise: Array | None = None) -> "Distribution":
        """The distribution of `matrix @ x` plus `noise` times independent normal numbers."""
        roots = [matrix @ self.gaussian, *([] if noise is None else [noise])]
        return Distribution(np.hstack(roots), tuple(rows @ matrix.T for rows in self.outcomes))

    def draw(self, count: int, seed: tuple[int, ...]) -> Array:
        """About `count` equally likely rows, or all outcomes if there are no more than that.

        They are scrambled Sobol points. The Gaussian part is mirrored and has the exact
        covariance, so that only what is not quadratic is left to chance.
        """
        from scipy.stats import qmc  # Importing it takes half a second.

        root, tables = principal_root(self.gaussian @ self.gaussian.T), self.outcomes
        normals = root.shape[1]
        if not normals and not tables:
            return np.zeros((1, len(root)))
        half = count // 2 if normals else count
        first = len(tables[0]) if tables and len(tables[0]) <= half else 1
        half = first if first > 1 and not normals and len(tables) == 1 else half // first * first
        engine = qmc.Sobol(normals + len(tables), seed=np.random.default_rng(seed))
        uniform = engine.random_base2((half - 1).bit_length())[:half] + 2.0**-31
        rows = np.zeros((half, len(root)))
        for number, table in enumerate(tables):
            picks = (uniform[:, number] * len(table)).astype(int)
            rows += table[np.arange(half) * first // half if first > 1 and not number else picks]
        if not normals:
            return rows
        noise = ndtri(uniform[:, len(tables) :])
        leading = noise[:, : half // 2]
        leading[:] = np.linalg.solve(np.linalg.cholesky(leading.T @ leading / half), leading.T).T
        return np.stack([rows + noise @ root.T, rows - noise @ root.T], 1).reshape(-1, len(root))
