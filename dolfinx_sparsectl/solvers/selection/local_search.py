"""Greedy choice, exchanges and restarts within a short list of candidates, on one rank."""

from dataclasses import dataclass
from functools import cached_property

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

    def _completed(
        self, chosen: Indices, avoided: Mask | bool = False, thrift: float = 1
    ) -> Indices:
        """Add the best candidate again and again: those that are required, then any that gains.

        Args:
            chosen: The choice so far.
            avoided: Candidates to take only if there is no other.
            thrift: Gains are divided by this power of the price.
        """
        rules, prices = self.constraints, self._prices**thrift
        while (allowed := rules.allowed(chosen)).any():
            needed, gains = rules.needed(chosen), self.score.gains(chosen)
            allowed &= needed if needed.any() else gains > 0
            preferred = allowed & ~np.asarray(avoided)
            best = best_few(gains / prices, preferred if preferred.any() else allowed, 1)
            if not len(best):
                break
            grown = np.append(chosen, best)
            if not (
                needed.any() or Choice.of(self.score, grown).beats(Choice.of(self.score, chosen))
            ):
                break
            chosen = grown
        return chosen

    @cached_property
    def _prices(self) -> Array:
        """The price of each candidate, where a group without one counts as the cheapest."""
        prices = self.constraints.quotas.prices
        least = np.min(prices[prices > 0], initial=np.inf) if prices.any() else 1.0
        return np.maximum(prices, least)[self.constraints.groups]

    def start(self, rng: np.random.Generator) -> Indices:
        """The greedy choice, or the tightest packing found if that leaves no room for all."""
        chosen = self._completed(self.constraints.fixed)
        for _ in range(_PACKINGS):
            if not self.constraints.is_complete(chosen):
                chosen = max(chosen, self.constraints.packed(rng), key=len)
        return chosen

    def afforded(self, chosen: Indices) -> Indices:
        """Fit a choice to the budget: drop what gains least for its price, and spend the rest."""
        rules = self.constraints
        while not rules.quotas.affords(cost := rules.cost(chosen)):
            rests = np.array([np.delete(chosen, i) for i in range(len(rules.fixed), len(chosen))])
            rests = rests[rules.cost(rests) < cost]
            losses = self.score.values(rests) - Choice.of(self.score, chosen).value
            chosen = rests[best_few(-losses / (cost - rules.cost(rests)), losses < np.inf, 1)[0]]
        return self._completed(chosen)

    def exchanged(self, chosen: Indices) -> Choice:
        """Put the best candidate in the place of each chosen one in turn, until none moves."""
        rules, first = self.constraints, len(self.constraints.fixed)
        best, turn, unmoved = Choice.of(self.score, chosen), 0, 0
        while unmoved < (movable := len(best.chosen) - first):
            slot, turn, unmoved = first + turn % movable, turn + 1, unmoved + 1
            for trial in self._replacements(best.chosen, slot):
                if trial.beats(best):
                    best, unmoved = trial, 1
            if rules.is_complete(rest := np.delete(best.chosen, slot)):
                # What is optional goes if it gains nothing, and leaves its money to others.
                fewer = Choice.of(self.score, rest)
                more = Choice.of(self.score, self._completed(best.chosen))
                if more.beats(best) or not best.beats(fewer):
                    best, unmoved = (more if more.beats(best) else fewer), 0
        return best

    def _replacements(self, chosen: Indices, slot: int) -> list[Choice]:
        """The choices with the most promising other candidates in one slot."""
        score, rules, rest = self.score, self.constraints, np.delete(chosen, slot)
        allowed, needed = rules.allowed(rest), rules.needed(rest)
        options = best_few(
            score.gains(rest), allowed & needed if needed.any() else allowed, score.trials
        )
        options = options[options != chosen[slot]]
        trials = np.tile(chosen, (len(options), 1))
        trials[:, slot] = options
        return list(map(Choice, trials, score.values(trials))) if len(options) else []

    def restarted(self, start: Choice, restarts: int, rng: np.random.Generator) -> Choice:
        """Move two or three at once, exchange, and go on from there unless it is clearly worse."""
        best = present = start
        rules, first = self.constraints, len(self.constraints.fixed)
        priced = bool(rules.quotas.prices.any())
        for _ in range(restarts if len(start.chosen) - first > 1 or priced else 0):
            movable = len(present.chosen) - first
            # One dear device may take the place of many cheap ones.
            size = min(movable, int(rng.integers(2, 7 if priced else 4)))
            moved = first + rng.choice(movable, size, replace=False)
            rest = np.delete(present.chosen, moved)
            for _ in range(1 + priced):
                if rng.random() < 0.5 and (allowed := rules.allowed(rest)).any():
                    rest = np.append(rest, rng.choice(np.flatnonzero(allowed)))
            # Greedy choice would mostly put the moved ones back, or their neighbours.
            avoided = rules.conflicts[present.chosen[moved], :].any(axis=0)
            chosen = self._completed(rest, avoided, 2 * rng.random() if priced else 1)
            if rules.is_complete(chosen):
                trial = self.exchanged(chosen)
                if trial.value < best.value + _TOLERATED * abs(best.value):
                    present = trial
                best = trial if trial.beats(best) else best
        return best
