"""Which choices are allowed. Every search and enumeration asks here, and decides nothing itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...runtime.parallel import Array, Indices, Mask
from .quotas import Quotas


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
    """The rules that a choice of devices, or one of sensors, must keep.

    A rule on single places removes candidates, one on pairs is a conflict, and one on sums over
    groups, such as money, is a quota. Any other rule belongs in `allowed`, `replacements` and
    `is_complete`, and in the rules of branching.

    Attributes:
        conflicts: For each two candidates, whether they exclude each other. Each excludes itself.
        fixed: The candidates that every choice holds, and lists first.
        groups: The number of each candidate's group.
        quotas: How many of each group a choice may hold, and what they may cost.
    """

    conflicts: Mask | ConflictTable
    fixed: Indices
    groups: Indices
    quotas: Quotas

    def counts(self, chosen: Indices) -> Indices:
        """How many of each group a choice holds, or each row of choices that are padded by −1."""
        groups = np.where(chosen < 0, -1, self.groups[chosen])
        return np.sum(groups[..., None] == np.arange(len(self.quotas.most)), axis=-2)

    def cost(self, chosen: Indices) -> Array:
        """The money that a choice takes, or each row of choices."""
        return self.quotas.cost(self.counts(chosen))

    def allowed(self, chosen: Indices) -> Mask:
        """Which candidates may join a choice, or each of the choices in the rows of `chosen`."""
        room = self.quotas.has_room(self.counts(chosen))
        return ~self.conflicts[chosen, :].any(axis=-2) & room[..., self.groups]

    def replacements(self, chosen: Indices) -> Mask:
        """For each slot of a complete choice, the candidates with which it stays complete."""
        conflicts, counts = self.conflicts[chosen, :], self.counts(chosen)
        rests = counts - (self.groups[chosen, None] == np.arange(len(counts)))
        room, lacking = self.quotas.has_room(rests), self.quotas.lacks(rests)
        room &= lacking | ~lacking.any(axis=1, keepdims=True)
        return (conflicts.sum(axis=0) == conflicts) & room[:, self.groups]

    def needed(self, chosen: Indices) -> Mask:
        """The candidates of the groups of which a choice must still get more."""
        return self.quotas.lacks(self.counts(chosen))[self.groups]

    def is_complete(self, chosen: Indices) -> Mask:
        """Whether a choice that has grown by `allowed` candidates has all that is required."""
        return ~self.quotas.lacks(self.counts(chosen)).any(axis=-1)

    def within(self, budget: float) -> "Constraints":
        """The same rules for another sum of money."""
        return replace(self, quotas=replace(self.quotas, budget=budget))

    def one_fewer(self, group: int) -> "Constraints":
        """The same rules for a choice with one candidate fewer in a required group."""
        step, quotas = np.arange(len(self.quotas.most)) == group, self.quotas
        return replace(
            self, quotas=replace(quotas, least=quotas.least - step, most=quotas.most - step)
        )

    def among(self, numbers: Indices) -> "Constraints":
        """The same rules for a short list that holds the fixed candidates."""
        fixed = np.nonzero(self.fixed[:, None] == numbers)[1]
        conflicts = self.conflicts[numbers[:, None], numbers]
        return replace(self, conflicts=conflicts, fixed=fixed, groups=self.groups[numbers])

    def number_of_choices(self) -> float:
        """How many complete choices there would be without conflicts."""
        available, installed = self.counts(np.arange(len(self.groups))), self.counts(self.fixed)
        return sum(self.quotas.ways(available, installed).values())

    def all_choices(self) -> Indices:
        """Each complete choice from a short list, the cheapest first, as a row padded by −1."""
        choices, numbers = self.fixed[None], np.arange(len(self.groups))
        listed, longest = [], self.quotas.longest()
        while len(choices):
            padding = ((0, 0), (0, longest - choices.shape[1]))
            listed.append(np.pad(choices[self.is_complete(choices)], padding, constant_values=-1))
            last = choices[:, len(self.fixed) :].max(axis=1, initial=-1)
            allowed = self.allowed(choices) & (numbers > last[:, None])
            # A choice that cannot be completed by later candidates is not pursued.
            missing = np.maximum(self.quotas.least - self.counts(choices), 0).sum(axis=1)
            enough = np.cumsum(allowed[:, ::-1], axis=1)[:, ::-1] >= missing[:, None]
            rows, new = np.nonzero(allowed & enough)
            choices = np.column_stack([choices[rows], new])
        choices = np.concatenate(listed)
        return choices[np.argsort(self.cost(choices), kind="stable")]

    def packed(self, rng: np.random.Generator) -> Indices:
        """Fill a choice from a short list, always by the candidate that excludes fewest others."""
        chosen, open_ = self.fixed, self.allowed(self.fixed) & self.needed(self.fixed)
        # The jitter lets a candidate that excludes one more win now and then.
        excluded = 1.5 * rng.random(len(open_))
        excluded += self.conflicts[np.flatnonzero(open_), :].sum(axis=0)
        while open_.any():
            chosen = np.append(chosen, np.argmin(np.where(open_, excluded, np.inf)))
            before, open_ = open_, self.allowed(chosen) & self.needed(chosen)
            excluded -= self.conflicts[np.flatnonzero(before & ~open_), :].sum(axis=0)
        return chosen

    def swept(self, order: Indices) -> Indices:
        """Fill a choice by the first candidate in `order` that fits, as one lays tiles in rows."""
        chosen = self.fixed
        while (open_ := (self.allowed(chosen) & self.needed(chosen))[order]).any():
            chosen = np.append(chosen, order[np.argmax(open_)])
        return chosen


def affordable_pairs(
    devices: Constraints, first: Indices, sensors: Constraints, second: Indices
) -> Mask:
    """Which rows of device choices (axis 0) and of sensor choices fit the budget together."""
    return devices.quotas.affords(devices.cost(first)[:, None] + sensors.cost(second))
