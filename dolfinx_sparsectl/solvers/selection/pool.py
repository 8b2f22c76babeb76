"""The short list of candidates that every rank holds, and that the local search compares."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...linalg.noise import scramble
from ...linalg.ranking import leading
from ...runtime.parallel import Array, Indices, largest
from .candidates import Candidates
from .constraints import Constraints
from .local_search import LocalSearch, best_few
from .score import ScoreModel

# A scan adds this many candidates for each slot: about the nearest neighbours of the best one.
_ADDED = 6


class CandidatePool:
    """Starts as a random sample, and takes in the candidates that would do better. Collective.

    Args:
        candidates: All that there are.
        constraints: The rules for a choice among them.
        points: The centres of all ranks' candidates.
        size: The number of candidates in the sample.
        seed: The seed of the sample.

    Attributes:
        members: The numbers of the candidates in the pool, with the fixed ones first.
    """

    def __init__(
        self, candidates: Candidates, constraints: Constraints, points: Array, size: int, seed: int
    ) -> None:
        self.candidates, self.constraints, self.members = candidates, constraints, constraints.fixed
        ones, keys = np.ones(len(candidates.keys)), scramble(candidates.keys ^ scramble([seed]))
        self._points, groups = points, constraints.groups[candidates.own]
        # Each group gets its share, however few candidates it has.
        count = len(constraints.quotas.most)
        for own in (np.flatnonzero(groups == group) for group in range(count)):
            drawn = leading(candidates.comm, ones[own], keys[own], ones[own], max(size // count, 1))
            self.add(candidates.numbers(own[drawn]))

    def sweeps(self) -> Iterator[Indices]:
        """Orders of all candidates in rows, one for each axis along which the rows may follow."""
        extent = np.ptp(self._points, axis=0)
        levels = np.round((self._points - self._points.min(axis=0)) / (extent.max() or 1) + 1e-9, 7)
        for axis in np.flatnonzero(extent):
            yield np.lexsort([self.constraints.groups, *np.roll(levels, 2 - axis, axis=1).T])

    def add(self, numbers: Indices) -> bool:
        """Take in some candidates, and tell if any is new."""
        new = numbers[~np.isin(numbers, self.members)]
        self.members = np.append(self.members, new)
        return bool(len(new))

    def positions(self, numbers: Indices) -> Indices:
        """Where some candidates stand among the members. Those that are none yet are added."""
        self.add(numbers)
        return np.argmax(self.members == numbers[:, None], axis=1)

    def local_search(self, model: ScoreModel) -> LocalSearch:
        """A search among the present members, which it numbers by their positions."""
        return LocalSearch(model.among(self.members), self.constraints.among(self.members))

    def scan(self, model: ScoreModel, choices: Sequence[Indices]) -> bool:
        """Add the best allowed additions to each of some choices, and tell if any is new."""
        comm, order = self.candidates.comm, np.argsort(self.candidates.keys)
        found, keys = np.zeros(len(order), bool), self.candidates.keys[order]
        for chosen in choices:
            gains = model.gains(chosen)[order]
            allowed = self.constraints.allowed(chosen)[self.candidates.own][order]
            top = largest(comm, abs(gains[allowed]))
            own = best_few(gains, allowed, _ADDED, top)
            offers = zip(*comm.allgather((keys[own], gains[own])), strict=True)
            all_keys, all_gains = map(np.concatenate, offers)
            by_key = np.argsort(all_keys)
            best = best_few(all_gains[by_key], np.ones(len(by_key), bool), _ADDED, top)
            found[order[own[np.isin(keys[own], all_keys[by_key[best]])]]] = True
        return self.add(self.candidates.numbers(np.flatnonzero(found)))
