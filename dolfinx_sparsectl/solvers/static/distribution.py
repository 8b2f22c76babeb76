"""Short random vectors, and even samples of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt
from scipy.special import ndtri

from ...runtime.parallel import Array

# Up to as many combinations of outcomes as sampling would draw, all of them are listed.
_MOST_COMBINATIONS = 2**14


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


def _sobol(rng: np.random.Generator, count: int, width: int) -> Array:
    """Rows of standard normal numbers from scrambled Sobol points."""
    from scipy.stats import qmc  # Importing it takes half a second.

    engine = qmc.Sobol(max(width, 1), seed=rng)
    return ndtri(engine.random_base2((count - 1).bit_length())[:count, :width] + 2.0**-31)


@dataclass(frozen=True)
class Samples:
    """Rows with weights, for which a weighted sum of any function estimates its mean."""

    rows: Array
    weights: Array

    @classmethod
    def even(cls, rows: Array) -> "Samples":
        """Rows that are equally likely."""
        return cls(rows, np.full(len(rows), 1 / len(rows)))

    def total(self, values: npt.ArrayLike) -> Array:
        """The unbiased estimate of a mean. It suits values that are zero for most rows."""
        return self.weights @ np.asarray(values)

    def mean(self, values: npt.ArrayLike) -> Array:
        """The same with weights that add up to one, which is exact for a constant."""
        return self.weights @ np.asarray(values) / self.weights.sum()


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

    @cached_property
    def root(self) -> Array:
        """The narrowest root of the covariance of the Gaussian part."""
        return principal_root(self.gaussian @ self.gaussian.T)

    @property
    def is_listed(self) -> bool:
        """Whether a draw holds each outcome exactly once, and so leaves nothing to chance."""
        few = len(self.outcomes) < 2 or math.prod(map(len, self.outcomes)) <= _MOST_COMBINATIONS
        return few and not self.root.size

    def draw(self, count: int, seed: tuple[int, ...], even: bool = True) -> Array:
        """About `count` equally likely rows, but at least one for each outcome of each part."""
        outcomes, normals = self.parts(count, seed, even=even)
        return outcomes + normals @ self.root.T

    def parts(
        self, count: int, seed: tuple[int, ...], matched: bool = True, even: bool = True
    ) -> tuple[Array, Array]:
        """A draw as the sum of its outcomes, and the standard normal numbers that `root` takes.

        The normal numbers are scrambled Sobol points if `even`. If `matched`, they are mirrored and
        have the exact covariance, so that only what is not quadratic is left to chance.
        """
        size, normals = self.root.shape
        if self.is_listed:
            rows = np.zeros((1, size))
            for table in self.outcomes:
                rows = (rows[:, None] + table).reshape(-1, size)
            return rows, rows[:, :0]
        rng, mirrored = np.random.default_rng(seed), matched and normals > 0
        longest = max(map(len, self.outcomes), default=1)
        count = max(count // (1 + mirrored) // longest, 1) * longest
        rows = np.zeros((count, size))
        for number, table in enumerate(self.outcomes):
            picks = ((np.arange(count) + rng.random()) * len(table) / count).astype(int)
            rows += table[rng.permutation(picks) if number else picks]
        noise = _sobol(rng, count, normals) if even else rng.standard_normal((count, normals))
        if not mirrored:
            return rows, noise
        leading = noise[:, : count // 2]
        leading[:] = np.linalg.solve(np.linalg.cholesky(leading.T @ leading / count), leading.T).T
        return np.repeat(rows, 2, axis=0), np.stack([noise, -noise], 1).reshape(-1, normals)

    def cell_means(self, count: int, effect: Array) -> Array:
        """The means of at most `count` equally likely cells, which are cut where `effect` varies.

        By Jensen's inequality, the average of a convex function over them is below its mean.
        """
        if self.outcomes:
            table = max(self.outcomes, key=len)
            if len(table) <= count:
                return table
            leading = np.linalg.svd(table @ effect.T, full_matrices=False)[0][:, 0]
            # An outcome on the border of two cells is shared between them.
            sums = np.cumsum(np.insert(table[np.argsort(leading)], 0, 0, axis=0), axis=0)
            cuts, places = np.linspace(0, len(table), count + 1), np.arange(len(sums))
            sums = np.column_stack([np.interp(cuts, places, column) for column in sums.T])
            return np.diff(sums, axis=0) * count / len(table)
        _, sizes, axes = np.linalg.svd(effect @ self.gaussian, full_matrices=False)
        levels, rows = np.ones(len(sizes), dtype=int), np.zeros((1, len(self.gaussian)))
        while len(sizes) and 2 * levels.prod() <= count:
            levels[np.argmax(sizes / levels)] *= 2
        for level, axis in zip(levels, axes @ self.gaussian.T, strict=True):
            density = np.exp(-(ndtri(np.linspace(0, 1, level + 1)) ** 2) / 2) / np.sqrt(2 * np.pi)
            steps = np.outer(-np.diff(density) * level, axis)
            rows = (rows[:, None] + steps).reshape(-1, len(axis))
        return rows
