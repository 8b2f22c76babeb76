"""Choosing a few of many candidates: greedy choice, exchanges and restarts, on one rank."""

from dataclasses import dataclass

import numpy as np

from ...runtime.parallel import Array, Indices, Mask
from ..static.static_score import Score

# Gains that agree to this share are equal, so that round-off cannot choose between twins.
TIE = 1e-7
# Under limits, this many of the most promising candidates are tried exactly.
_TRIES = 3


def best_few(gains: Array, allowed: Mask, count: int, top: float | None = None) -> Indices:
    """The allowed entries with the largest gains. Among equal ones the first wins."""
    options = np.flatnonzero(allowed)
    top = np.max(abs(gains[options]), initial=0) if top is None else top
    levels = np.rint(gains[options] / (TIE * top or 1.0))
    if count == 1 and len(options):
        return options[[np.argmax(levels)]]
    return options[np.argsort(-levels, kind="stable")[:count]]


@dataclass(frozen=True)
class Choice:
    """Some candidates, with the fixed ones first, and their cost."""

    chosen: Indices
    value: float

    def beats(self, other: "Choice") -> bool:
        """Whether it is better by more than round-off."""
        return self.value < other.value - TIE * abs(self.value)


@dataclass(frozen=True)
class Search:
    """Chooses `count` candidates of which no two clash.

    Attributes:
        score: The cost.
        clashes: For each two candidates, whether they exclude each other. Each excludes itself.
        fixed: Those that every choice holds.
        count: How many to choose, the fixed ones included.
    """

    score: Score
    clashes: Mask
    fixed: Indices
    count: int

    def _allowed(self, chosen: Indices) -> Mask:
        return ~self.clashes[chosen].any(axis=0)

    def _completed(self, chosen: Indices, barred: Mask | bool = False) -> Indices:
        """Add the best candidate again and again, for as long as one is allowed."""
        while len(chosen) < self.count:
            allowed = self._allowed(chosen)
            if not allowed.any():
                break
            gains = self.score.additions(self.score, chosen)
            preferred = allowed & ~np.asarray(barred)
            chosen = np.append(
                chosen, best_few(gains, preferred if preferred.any() else allowed, 1)
            )
        return chosen

    def _packed(self, rng: np.random.Generator) -> Indices:
        """Add the candidate that excludes the fewest others again and again."""
        chosen, allowed = self.fixed, self._allowed(self.fixed)
        excluded = self.clashes[allowed].sum(axis=0) + 1.5 * rng.random(len(allowed))
        while len(chosen) < self.count and allowed.any():
            new = np.argmin(np.where(allowed, excluded, np.inf))
            excluded -= self.clashes[allowed & self.clashes[new]].sum(axis=0)
            chosen, allowed = np.append(chosen, new), allowed & ~self.clashes[new]
        return chosen

    def start(self, rng: np.random.Generator) -> Indices:
        """The greedy choice, or the tightest packing found if that leaves no room for all."""
        chosen = self._completed(self.fixed)
        for _ in range(50):
            if len(chosen) < self.count:
                chosen = max(chosen, self._packed(rng), key=len)
        return chosen

    def exchanged(self, chosen: Indices) -> Choice:
        """Put the best candidate in the place of each chosen one in turn, until none moves."""
        score, first = self.score, len(self.fixed)
        best, place, settled = Choice(chosen, score.value(chosen)), 0, 0
        while settled < self.count - first:
            slot, place, settled = first + place % (self.count - first), place + 1, settled + 1
            rest = np.delete(best.chosen, slot)
            gains, allowed = score.additions(score, rest), self._allowed(rest)
            options = best_few(gains, allowed, _TRIES if score.is_limited else 1)
            options = options[options != best.chosen[slot]]
            if len(options):
                trials = np.tile(best.chosen, (len(options), 1))
                trials[:, slot] = options
                for trial in map(Choice, trials, score.values(trials)):
                    if trial.beats(best):
                        best, settled = trial, 1
        return best

    def restarted(self, start: Choice, restarts: int, rng: np.random.Generator) -> Choice:
        """Move two or three at once, exchange, and go on from there unless it is clearly worse."""
        best = present = start
        first = len(self.fixed)
        for _ in range(restarts if self.count - first > 1 else 0):
            size = min(self.count - first, int(rng.integers(2, 4)))
            moved = first + rng.choice(self.count - first, size, replace=False)
            rest = np.delete(present.chosen, moved)
            if rng.random() < 0.5:
                rest = np.append(rest, rng.choice(np.flatnonzero(self._allowed(rest))))
            # Otherwise greedy choice would mostly put them back.
            chosen = self._completed(rest, self.clashes[present.chosen[moved]].any(axis=0))
            if len(chosen) == self.count:
                trial = self.exchanged(chosen)
                if trial.value < best.value + 0.01 * abs(best.value):
                    present = trial
                best = trial if trial.beats(best) else best
        return best
