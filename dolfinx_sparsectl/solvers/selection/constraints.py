"""Which choices are allowed. Every search and enumeration asks here, and decides nothing itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...runtime.parallel import Indices, Mask


class ConflictTable:
    """A boolean matrix of all candidates against all, whose rows are found when first needed.

    Args:
        total: The number of candidates.
        find: Gives the rows of some candidates. It is collective, and so is indexing the table.
    """

    def __init__(self, total: int, find: Callable[[Indices], sp.csr_array]) -> None:
        self._find, self._rows = find, sp.csr_array((0, total), dtype=bool)
        self._places = np.full(total, -1)

    def __getitem__(self, index: tuple[Indices, Indices | slice]) -> Mask:
        rows, columns = index[0].ravel(), index[1]
        if len(new := np.unique(rows[self._places[rows] < 0])):
            self._places[new] = self._rows.shape[0] + np.arange(len(new))
            self._rows = sp.vstack([self._rows, self._find(new)], format="csr")
        return self._rows[self._places[rows]][:, columns].toarray()


@dataclass(frozen=True)
class Constraints:
    """The rules that a choice must keep.

    Attributes:
        conflicts: For each two candidates, whether they exclude each other. Each excludes itself.
        fixed: The candidates that every choice holds, and lists first.
        count: How many to choose, the fixed ones included.
    """

    conflicts: Mask | ConflictTable
    fixed: Indices
    count: int

    def allowed(self, chosen: Indices) -> Mask:
        """Which candidates may join a choice, or each of the choices in the rows of `chosen`."""
        return ~self.conflicts[chosen, :].any(axis=-2) & (chosen.shape[-1] < self.count)

    def is_complete(self, chosen: Indices) -> bool:
        """Whether a choice that has grown by `allowed` candidates has all that is required."""
        return len(chosen) == self.count

    def among(self, numbers: Indices) -> "Constraints":
        """The same rules for a short list, which starts with the fixed candidates."""
        conflicts = self.conflicts[numbers[:, None], numbers]
        return replace(self, conflicts=conflicts, fixed=np.arange(len(self.fixed)))

    def obstacle(self, total: int) -> str:
        """Why no choice among `total` candidates can be allowed, if that is plain at once."""
        if total < self.count:
            return f"there are only {total} centres"
        crowded = np.triu(self.conflicts[self.fixed[:, None], self.fixed], 1).any()
        return "two of the fixed ones share a node" if crowded else ""

    def all_choices(self) -> Indices:
        """Each complete choice from a short list, as a row."""
        choices = self.fixed[None]
        for missing in range(self.count - len(self.fixed), 0, -1):
            allowed = self.allowed(choices)
            allowed &= np.arange(allowed.shape[1]) > choices.max(axis=1, initial=-1)[:, None]
            enough = np.cumsum(allowed[:, ::-1], axis=1)[:, ::-1] >= missing
            rows, new = np.nonzero(allowed & enough)
            choices = np.column_stack([choices[rows], new])
        return choices

    def packed(self, rng: np.random.Generator) -> Indices:
        """Fill a choice from a short list, always by the candidate that excludes fewest others."""
        chosen, allowed = self.fixed, self.allowed(self.fixed)
        # The jitter lets a candidate that excludes one more win now and then.
        excluded = 1.5 * rng.random(len(allowed))
        excluded += self.conflicts[np.flatnonzero(allowed), :].sum(axis=0)
        while allowed.any():
            chosen = np.append(chosen, np.argmin(np.where(allowed, excluded, np.inf)))
            before, allowed = allowed, self.allowed(chosen)
            excluded -= self.conflicts[np.flatnonzero(before & ~allowed), :].sum(axis=0)
        return chosen
