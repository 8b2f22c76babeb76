"""Greedy choice, exchanges and restarts within a short list of candidates, on one rank."""

from dataclasses import dataclass

import numpy as np

from ...runtime.parallel import Array, Indices, Mask
from .constraints import Constraints
from .score import Score

# Gains that agree to this share are equal, so that round-off cannot choose between twins.
TIE = 1e-7
# Random packings to try before a count is refused. Each takes no evaluation of the score.
_PACKINGS = 50
# Restarts go on from a choice this much worse than the best, to get across a ridge.
_TOLERATED = 0.01


def best_few(gains: Array, allowed: Mask, count: int, top: float | None = None) -> Indices:
    """The `count` allowed entries with the largest gains. Among equal ones the first wins."""
    options = np.flatnonzero(allowed)
    top = np.max(abs(gains[options]), initial=0) if top is None else top
    levels = np.rint(gains[options] / (TIE * top or 1.0))
    if count == 1 and len(options):
        return options[[np.argmax(levels)]]
    return options[np.argsort(-levels, kind="stable")[:count]]


@dataclass(frozen=True)
class Choice:
    """Some candidates, with the fixed ones first, and their objective."""

    chosen: Indices
    value: float

    @classmethod
    def of(cls, score: Score, chosen: Indices) -> "Choice":
        """Evaluate a choice."""
        return cls(chosen, float(score.values(chosen[None])[0]))

    def beats(self, other: "Choice") -> bool:
        """Whether this choice is better by more than round-off."""
        return self.value < other.value - TIE * abs(self.value)


@dataclass(frozen=True)
class LocalSearch:
    """Looks for the allowed choice with the least score. Both number the same short list."""

    score: Score
    constraints: Constraints

    def _completed(self, chosen: Indices, avoided: Mask | bool = False) -> Indices:
        """Add the best candidate again and again, an `avoided` one only if there is no other."""
        while (allowed := self.constraints.allowed(chosen)).any():
            preferred = allowed & ~np.asarray(avoided)
            best = best_few(self.score.gains(chosen), preferred if preferred.any() else allowed, 1)
            chosen = np.append(chosen, best)
        return chosen

    def start(self, rng: np.random.Generator) -> Indices:
        """The greedy choice, or the tightest packing found if that leaves no room for all."""
        chosen = self._completed(self.constraints.fixed)
        for _ in range(_PACKINGS):
            if not self.constraints.is_complete(chosen):
                chosen = max(chosen, self.constraints.packed(rng), key=len)
        return chosen

    def exchanged(self, chosen: Indices) -> Choice:
        """Put the best candidate in the place of each chosen one in turn, until none moves."""
        score, first = self.score, len(self.constraints.fixed)
        best, turn, unmoved = Choice.of(score, chosen), 0, 0
        while unmoved < len(chosen) - first:
            slot, turn, unmoved = first + turn % (len(chosen) - first), turn + 1, unmoved + 1
            rest = np.delete(best.chosen, slot)
            options = best_few(score.gains(rest), self.constraints.allowed(rest), score.trials)
            options = options[options != best.chosen[slot]]
            if len(options):
                trials = np.tile(best.chosen, (len(options), 1))
                trials[:, slot] = options
                for trial in map(Choice, trials, score.values(trials)):
                    if trial.beats(best):
                        best, unmoved = trial, 1
        return best

    def restarted(self, start: Choice, restarts: int, rng: np.random.Generator) -> Choice:
        """Move two or three at once, exchange, and go on from there unless it is clearly worse."""
        best = present = start
        rules, first = self.constraints, len(self.constraints.fixed)
        movable = len(start.chosen) - first
        for _ in range(restarts if movable > 1 else 0):
            size = min(movable, int(rng.integers(2, 4)))
            moved = first + rng.choice(movable, size, replace=False)
            rest = np.delete(present.chosen, moved)
            if rng.random() < 0.5:
                rest = np.append(rest, rng.choice(np.flatnonzero(rules.allowed(rest))))
            # Greedy choice would mostly put the moved ones back, or their neighbours.
            chosen = self._completed(rest, rules.conflicts[present.chosen[moved], :].any(axis=0))
            if rules.is_complete(chosen):
                trial = self.exchanged(chosen)
                if trial.value < best.value + _TOLERATED * abs(best.value):
                    present = trial
                best = trial if trial.beats(best) else best
        return best
