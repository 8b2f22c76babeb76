"""Candidates for devices or sensors, as the design in time sees them: maps and arrays by row."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from ..linalg.noise import white_noise
from ..linalg.sparse import LinearMap
from ..runtime.parallel import Array, Indices
from ..solvers.feedback.continuous import DeviceRows, SensorRows
from ..solvers.selection.candidates import Candidates

# Up to so many rows of candidates stand for themselves. More are represented by random mixtures.
_MIXTURES = 32


@dataclass(frozen=True)
class CandidatePorts[Rows: (DeviceRows, SensorRows)]:
    """This rank's candidates, with a row for each dial or reading. The methods are collective.

    Attributes:
        candidates: The numbering.
        maps: For each scenario, the map from states to rows, whose transpose gives loads.
        scales: The factor on each row of the maps, which makes it one for a dial of one.
        rows: The other properties of each row.
    """

    candidates: Candidates
    maps: Sequence[LinearMap]
    scales: Array
    rows: Rows

    def products(self, scenario: int, states: Array) -> Array:
        """The product of each of this rank's loads or functionals with some states."""
        return self.scales[:, None] * self.maps[scenario].apply(np.asfortranarray(states))

    def combined(self, scenario: int, weights: Array) -> Array:
        """Combinations of all loads or functionals, as columns in the rows of the state."""
        return self.maps[scenario].apply_transpose(
            np.asfortranarray(self.scales[:, None] * weights)
        )

    def columns(self, scenario: int, numbers: Indices) -> Array:
        """The loads or the functionals of some candidates."""
        return self.combined(scenario, self.candidates.units(numbers))

    def mixtures(self) -> Array:
        """Weights for `combined` that stand for all candidates."""
        candidates = self.candidates
        if candidates.total * candidates.size <= _MIXTURES:
            return candidates.units(candidates.numbers(np.arange(len(candidates.keys))))
        return white_noise(candidates.row_keys(), 9, _MIXTURES)

    def share(self, values: Array, numbers: Indices) -> Array:
        """The rows of some candidates in a distributed array, on every rank."""
        size, rest = self.candidates.size, values.shape[1:]
        shared = self.candidates.share(
            values.reshape(len(self.candidates.keys), size, *rest), numbers
        )
        return shared.reshape(len(numbers) * size, *rest)

    def rows_of(self, numbers: Indices) -> Rows:
        """The properties of some candidates, on every rank."""
        return type(self.rows)(
            *self.share(np.column_stack(astuple(self.rows)).astype(float), numbers).T
        )
