"""What a choice among candidates costs, and what one more would gain, on one rank.

Devices and sensors have the same score, `constant − ½ tr(Pᵀ (shift + V Vᵀ)⁻¹ P)`, where V and P
hold the rows of the chosen candidates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...runtime.parallel import Array, Indices
from ..area.exchange import block_gains
from .box_qp import minimise_in_box, restricted

# Under limits, gains are only estimates, for which this many samples are enough.
_SCREENING = 48
_KEPT_COLUMNS = 100


def rows_of(blocks: Array, chosen: Indices) -> Array:
    """The rows of the candidates in the last axis of `chosen`, one below the other."""
    size = chosen.shape[-1] * blocks.shape[1]
    return blocks[chosen].reshape(*chosen.shape[:-1], size, *blocks.shape[2:])


def shifted_gram(factor: Array, shift: float) -> Array:
    """`shift + V Vᵀ`, in the last two axes."""
    return shift * np.eye(factor.shape[-2]) + factor @ factor.swapaxes(-1, -2)


@dataclass(frozen=True)
class Part:
    """The candidates in one scenario, as arrays of candidate, component and column.

    Attributes:
        factor: V.
        loads: P.
        shift: The price of effort, or the variance of the noise.
        limits: The lowest and the highest amplitude, as two columns, or `None`.
        samples: With limits, equally likely rows, by which to multiply the columns of P.
    """

    factor: Array
    loads: Array
    shift: float
    limits: Array | None = None
    samples: Array | None = None

    def on(self, chosen: Indices) -> "Part":
        """Some of the candidates."""
        limits = None if self.limits is None else self.limits[chosen]
        return replace(self, factor=self.factor[chosen], loads=self.loads[chosen], limits=limits)

    @cached_property
    def _screened(self) -> Array:
        loads = self.loads.reshape(len(self.loads) * self.loads.shape[1], self.loads.shape[2])
        return loads if self.samples is None else loads @ self.samples[:_SCREENING].T

    @cached_property
    def _pivots(self) -> Array:
        return shifted_gram(self.factor, self.shift)

    @cached_property
    def _columns(self) -> dict[int, Array]:
        return {}

    def _coupling(self, others: "Part", chosen: Indices) -> Array:
        """`V Vᵀ` between all rows and the chosen ones, which a search asks for again and again."""
        factor = self.factor.reshape(len(self.factor) * self.factor.shape[1], self.factor.shape[2])
        if others is not self or not len(chosen):
            return factor @ rows_of(others.factor, chosen).T
        if len(self._columns) > _KEPT_COLUMNS + len(chosen):
            for number in set(self._columns) - set(chosen.tolist()):
                del self._columns[number]
        for number in set(chosen.tolist()) - set(self._columns):
            self._columns[number] = self.factor[number] @ factor.T
        return np.concatenate([self._columns[number] for number in chosen.tolist()]).T

    def gain(self, choices: Indices) -> Array:
        """What each row of `choices` takes off the constant."""
        gram = shifted_gram(rows_of(self.factor, choices), self.shift)
        loads = rows_of(self.loads, choices)
        if self.samples is None:
            return block_gains(gram, loads)
        gains = np.linalg.solve(gram, loads).swapaxes(-1, -2)
        excess = self.amplitudes(choices, gram)[0] - self.samples @ gains
        lost = np.einsum("...ni,...ni->...", excess @ gram, excess) / excess.shape[-2]
        return (np.einsum("...ij,...ji->...", loads, gains) - lost) / 2

    def amplitudes(
        self, chosen: Indices, gram: Array, count: int | None = None
    ) -> tuple[Array, Array]:
        """The best ones within the limits for `count` samples, and which of them are free."""
        assert self.limits is not None and self.samples is not None
        lower, upper = np.moveaxis(rows_of(self.limits, chosen), -1, 0)[..., None, :]
        loads = self.samples[:count] @ rows_of(self.loads, chosen).swapaxes(-1, -2)
        best, free = minimise_in_box(gram, loads, lower, upper)
        return best, free.astype(np.float64)

    def adaptation(self, chosen: Indices, count: int | None = None) -> tuple[Array, Array]:
        """The best amplitudes as columns, and the mean inverse of G among the free ones."""
        gram = shifted_gram(rows_of(self.factor, chosen), self.shift)
        if self.limits is None:
            inverse = np.linalg.inv(gram)
            return inverse @ rows_of(self.loads, chosen), inverse
        if not len(chosen):
            return np.zeros((0, len(np.asarray(self.samples)[:count]))), gram
        best, free = self.amplitudes(chosen, gram, count)
        inverses = np.linalg.inv(restricted(gram, free > 0)) * free[:, None]
        return best.T, inverses.mean(axis=0)

    def additions(self, others: "Part", chosen: Indices) -> Array:
        """What each candidate would gain beside the `chosen` ones of `others`.

        That is its adjoint squared over its Schur complement. Under limits it is an estimate.
        """
        count, size = self.factor.shape[:2]
        loads = self._screened
        amplitudes, inverse = others.adaptation(chosen, _SCREENING)
        coupling = self._coupling(others, chosen)
        adjoints = coupling @ amplitudes
        np.subtract(loads, adjoints, out=adjoints)
        left, right = (a.reshape(count, size, len(inverse)) for a in (coupling @ inverse, coupling))
        # The stacked product is slow for single rows.
        taken = np.einsum("nik,njk->nij", left, right) if size == 1 else left @ right.swapaxes(1, 2)
        # Round-off must not make the complement of a twin of a chosen candidate negative.
        pivots = self._pivots - (1 - 1e-13) * taken
        if self.limits is None:
            return block_gains(pivots, adjoints.reshape(count, size, adjoints.shape[1]))
        curvature = np.einsum("nii->ni", pivots).reshape(-1, 1)
        lower, upper = np.hsplit(self.limits.reshape(-1, 2), 2)
        steps = np.clip(adjoints / curvature, lower, upper)
        gains = np.einsum("ij,ij->i", steps, adjoints - curvature / 2 * steps) / steps.shape[1]
        return gains.reshape(count, size).sum(axis=1)


@dataclass(frozen=True)
class Score:
    """The cost over all scenarios."""

    constant: float
    parts: Sequence[Part]

    @property
    def is_limited(self) -> bool:
        """Whether the amplitudes have limits."""
        return self.parts[0].limits is not None

    def values(self, choices: Indices) -> Array:
        """The cost of each row of `choices`."""
        return self.constant - np.sum([part.gain(choices) for part in self.parts], axis=0)

    def value(self, chosen: Indices) -> float:
        """The cost of one choice."""
        return float(self.values(chosen[None])[0])

    def additions(self, others: "Score", chosen: Indices) -> Array:
        """What each candidate would gain beside the `chosen` ones of `others`."""
        pairs = zip(self.parts, others.parts, strict=True)
        return np.sum([own.additions(other, chosen) for own, other in pairs], axis=0)
