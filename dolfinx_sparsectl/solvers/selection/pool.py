"""Distributed candidates, of which a small pool is on every rank for the search.

The pool starts as a random sample. It then takes in whichever other candidate would be better in
the place of a chosen one. True PDE solves confirm the chosen ones and correct the factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ...linalg.noise import Keys, scramble
from ...linalg.ranking import leading
from ...linalg.tall import missing_factor
from ...runtime.parallel import Array, Indices, Mask, largest, offset
from ...runtime.progress import stage
from ..static.static_score import Part, Score
from .local_search import Choice, Search, best_few

# The rows in the first pool, and the fewest candidates.
_POOL_ROWS, _LEAST_POOL = 1000, 200
# The rivals of each chosen candidate that one scan takes in.
_RIVALS = 6
_CHAINS = 2
# A choice stands once true solves change its cost by less than this share.
_CONFIRMED = 2e-5
_MOST_ROUNDS, _MOST_SCANS = 12, 30


@dataclass(frozen=True)
class Candidates:
    """This rank's candidates. Their numbers run through the ranks in order.

    Attributes:
        keys: A random number for each, which does not depend on the partition.
        size: The rows of each.
        fixed: The numbers of those that every choice holds.
        count: How many to choose, the fixed ones included.
        clashes: For some numbers, a row that marks the numbers which each excludes. Collective.
    """

    comm: MPI.Comm
    keys: Keys
    size: int
    fixed: Indices
    count: int
    clashes: Callable[[Indices], sp.csr_array]

    def own(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The positions among `numbers` of this rank's, and their local numbers."""
        local = numbers - offset(self.comm, len(self.keys))
        positions = np.flatnonzero((local >= 0) & (local < len(self.keys)))
        return positions, local[positions]

    def share(self, values: Array, numbers: Indices) -> Array:
        """The entries of a distributed array for some candidates, on every rank."""
        positions, local = self.own(numbers)
        shared = np.zeros((len(numbers), *values.shape[1:]), values.dtype)
        shared[positions] = values[local]
        self.comm.Allreduce(MPI.IN_PLACE, shared)
        return shared

    def numbers(self, local: Indices) -> Indices:
        """The numbers of some of each rank's candidates, on every rank and by their keys."""
        own = (self.keys[local], local + offset(self.comm, len(self.keys)))
        keys, numbers = map(np.concatenate, zip(*self.comm.allgather(own), strict=True))
        return numbers[np.argsort(keys, kind="stable")]

    def units(self, numbers: Indices) -> Array:
        """A column for each row of some candidates, with a one in that row."""
        block = np.zeros((len(self.keys), self.size, len(numbers), self.size))
        positions, local = self.own(numbers)
        block[local, :, positions] = np.eye(self.size)
        return block.reshape(len(self.keys) * self.size, len(numbers) * self.size)

    def row_keys(self) -> Keys:
        """A key for each row."""
        return scramble(self.keys[:, None] + np.arange(self.size, dtype=np.uint64)).ravel()

    def blocks(self, rows: Array) -> Array:
        """An array by candidate, component and column."""
        return rows.reshape(len(self.keys), self.size, rows.shape[1])


Scoring = Callable[[], Score]


class Shelf:
    """Searches one set of candidates, for one score after another.

    Args:
        candidates: They.
        factors: For each scenario a factor V, with `V Vᵀ` below the true coupling.
        couplings: For each scenario, multiplies a block by the true one.
        seed: Of the pool and the restarts.

    Attributes:
        factors: They grow.
    """

    def __init__(
        self,
        candidates: Candidates,
        factors: Sequence[Array],
        couplings: Sequence[Callable[[Array], Array]],
        seed: int,
    ) -> None:
        self.candidates, self.factors, self._couplings = candidates, list(factors), couplings
        self._comm, self._seed, self._searches = candidates.comm, seed, 0
        self._pool = self._confirmed = np.empty(0, dtype=np.int64)
        self._clashes = sp.csr_array((0, self._comm.allreduce(len(candidates.keys))), dtype=bool)
        ones, size = np.ones(len(candidates.keys)), max(_POOL_ROWS // candidates.size, _LEAST_POOL)
        drawn = leading(self._comm, ones, scramble(candidates.keys ^ scramble([seed])), ones, size)
        self._take_in(candidates.fixed)
        self._take_in(candidates.numbers(np.flatnonzero(drawn)))

    def _take_in(self, numbers: Indices) -> bool:
        new = numbers[~np.isin(numbers, self._pool)]
        if len(new):
            self._pool = np.append(self._pool, new)
            self._clashes = sp.vstack([self._clashes, self.candidates.clashes(new)], format="csr")
        return bool(len(new))

    def adopt(self, numbers: Indices) -> Indices:
        """Make a choice from elsewhere one from which to `improve`."""
        self._take_in(numbers)
        return numbers

    def _positions(self, numbers: Indices) -> Indices:
        return np.argmax(self._pool == numbers[:, None], axis=1)

    def among(self, score: Score, numbers: Indices) -> Score:
        """The score of some candidates, on every rank."""

        def shared(part: Part) -> Part:
            factor, loads = (self.candidates.share(a, numbers) for a in (part.factor, part.loads))
            limits = None if part.limits is None else self.candidates.share(part.limits, numbers)
            return replace(part, factor=factor, loads=loads, limits=limits)

        return Score(score.constant, [shared(part) for part in score.parts])

    def _search(self, score: Score) -> Search:
        clashes, wanted = self._clashes[:, self._pool].toarray(), self.candidates
        fixed = np.arange(len(wanted.fixed))
        return Search(self.among(score, self._pool), clashes, fixed, wanted.count)

    def _free(self, chosen: Indices) -> Mask:
        """Which of this rank's candidates clash with none at these places of the pool."""
        free = np.ones(len(self.candidates.keys), dtype=bool)
        free[self.candidates.own(self._clashes[chosen].indices)[1]] = False
        return free

    def _scan(self, score: Score, search: Search, rests: Sequence[Indices]) -> bool:
        """Take in the best additions to each of some choices, and tell if any is new."""
        found, order = np.zeros(len(self.candidates.keys), bool), np.argsort(self.candidates.keys)
        keys = self.candidates.keys[order]
        for rest in rests:
            gains, free = score.additions(search.score, rest)[order], self._free(rest)[order]
            top = largest(self._comm, abs(gains[free]))
            own = best_few(gains, free, _RIVALS, top)
            offers = zip(*self._comm.allgather((keys[own], gains[own])), strict=True)
            their_keys, their_gains = map(np.concatenate, offers)
            by_key = np.argsort(their_keys)
            best = best_few(their_gains[by_key], np.ones(len(by_key), bool), _RIVALS, top)
            found[order[own[np.isin(keys[own], their_keys[by_key[best]])]]] = True
        return self._take_in(self.candidates.numbers(np.flatnonzero(found)))

    def start(self, scoring: Scoring) -> Indices:
        """A first choice, which has too few if no room was found for all."""
        score, chosen = scoring(), np.arange(len(self.candidates.fixed))
        while True:
            search = self._search(score)
            rng = np.random.default_rng(self._seed)
            chosen = self._comm.bcast(None if self._comm.rank else search.start(rng))
            if len(chosen) == search.count or not self._scan(score, search, [chosen]):
                return self._pool[chosen]

    def _restarted(self, search: Search, start: Indices, restarts: int) -> Choice:
        """Share out the chains of restarts, whose number does not depend on the ranks."""
        self._searches += 1
        found = {}
        for chain in range(_CHAINS if restarts else 1)[self._comm.rank :: self._comm.size]:
            rng = np.random.default_rng((self._seed, self._searches, chain))
            found[chain] = search.restarted(search.exchanged(start), restarts // _CHAINS, rng)
        best, *others = (
            choice
            for _, choice in sorted(p for d in self._comm.allgather(found) for p in d.items())
        )
        for other in others:
            best = other if other.beats(best) else best
        return best

    def _on_model(self, score: Score, start: Indices, restarts: int) -> Choice:
        search = self._search(score)
        best = self._restarted(search, self._positions(start), restarts)
        for _ in range(_MOST_SCANS):
            rests = [np.delete(best.chosen, i) for i in range(len(search.fixed), search.count)]
            if not self._scan(score, search, rests):
                break
            search = self._search(score)
            best = self._restarted(search, best.chosen, 0)
        return Choice(self._pool[best.chosen], best.value)

    def confirmed(self, scoring: Scoring, numbers: Indices) -> Choice:
        """The true cost of a choice, on which the factors are exact from now on."""
        new = numbers[~np.isin(numbers, self._confirmed)]
        if len(new):
            block, self._confirmed = self.candidates.units(new), np.append(self._confirmed, new)
            with stage("certify"):
                for index, factor in enumerate(self.factors):
                    more = missing_factor(self._comm, factor, block, self._couplings[index](block))
                    self.factors[index] = np.hstack([factor, more])
        value = self.among(scoring(), numbers).value(np.arange(len(numbers)))
        return Choice(numbers, self._comm.bcast(value))

    def improve(self, scoring: Scoring, start: Indices, restarts: int) -> Choice:
        """The best choice found, with its true cost.

        Args:
            scoring: Makes the score of this rank's candidates from the present `factors`.
            start: A choice that this shelf has made.
            restarts: Their number in the first search. Half as many follow a large correction.
        """
        best = self.confirmed(scoring, start) if np.isin(start, self._confirmed).all() else None
        chosen, effort = start, restarts
        for _ in range(_MOST_ROUNDS):
            hoped = self._on_model(scoring(), chosen, effort)
            found = self.confirmed(scoring, hoped.chosen)
            best = found if best is None or found.beats(best) else best
            error = abs(found.value - hoped.value)
            if error <= _CONFIRMED * abs(found.value):
                break
            restarts //= 2
            chosen, effort = best.chosen, restarts * (error > 100 * _CONFIRMED * abs(found.value))
        assert best is not None
        return best
