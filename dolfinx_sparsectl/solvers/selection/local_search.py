"""Greedy choice, exchanges and restarts within a short list of candidates, on one rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...runtime.parallel import Array, Indices, Mask
from ...runtime.search_progress import count_move
from .constraints import Constraints
from .score import Score

# Gains that agree to this share are equal, so that round-off cannot choose between twins.
TIE = 1e-7
# Random packings to try before a count is refused. Each takes no evaluation of the score.
_PACKINGS = 50
# Restarts go on from a choice this much worse than the best, to get across a ridge.
_TOLERATED = 0.01
# If the estimates for this many slots in a row prove wrong, those that promise less will too.
_TRIED_SLOTS = 4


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


@dataclass
class LocalSearch:
    """Looks for the allowed choice with the least score. Both number the same short list.

    Attributes:
        score: The objective.
        constraints: The rules.
        evaluations: How many times the score's gains have been asked for.
    """

    score: Score
    constraints: Constraints
    evaluations: int = 0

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
            self.evaluations += 1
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
        prices = self.constraints.prices
        least = np.min(prices[prices > 0], initial=np.inf) if prices.any() else 1.0
        return np.maximum(prices, least)[self.constraints.groups]

    def start(self, rng: np.random.Generator, first: Indices | None = None) -> Indices:
        """The greedy choice, or the tightest packing found if that leaves no room for all."""
        chosen = self._completed(self.constraints.fixed if first is None else first)
        for _ in range(_PACKINGS):
            if not self.constraints.is_complete(chosen):
                chosen = max(chosen, self.constraints.packed(rng), key=len)
        return chosen

    def afforded(self, chosen: Indices) -> Indices:
        """Fit a choice to the budget: drop what gains least for its price, and spend the rest."""
        rules = self.constraints
        while not rules.affords(cost := rules.cost(chosen)):
            rests = np.array([np.delete(chosen, i) for i in range(len(rules.fixed), len(chosen))])
            rests = rests[rules.cost(rests) < cost]
            losses = self.score.values(rests) - Choice.of(self.score, chosen).value
            chosen = rests[best_few(-losses / (cost - rules.cost(rests)), losses < np.inf, 1)[0]]
        return self._completed(chosen)

    def exchanged(self, chosen: Indices) -> Choice:
        """Put other candidates in the place of chosen ones, until none gains."""
        best, slot = Choice.of(self.score, chosen), 0
        while True:
            count_move()
            if found := self._exchange(best, slot):
                best, slot = found
            elif other := self._resized(best):
                best = other
            else:
                return best

    def _exchange(self, present: Choice, start: int) -> tuple[Choice, int] | None:
        """A better choice that differs in one slot, and the slot at which to go on."""
        chosen, first = present.chosen, len(self.constraints.fixed)
        if len(chosen) == first:
            return None
        slots, allowed = np.arange(first, len(chosen)), self.constraints.replacements(chosen)
        if (table := self.score.exchange_gains(chosen)) is not None:
            self.evaluations += 1
            return self._most_promising(present, np.where(allowed, table, -np.inf)[first:], slots)
        for slot in np.roll(slots, -start):
            self.evaluations += 1
            gains = self.score.gains(np.delete(chosen, slot))
            options = best_few(gains, allowed[slot], self.score.trials)
            options = options[options != chosen[slot]]
            if found := self._best_of(present, np.full(len(options), slot), options):
                return found, int(slot) + 1 - first
        return None

    def _most_promising(
        self, present: Choice, table: Array, slots: Indices
    ) -> tuple[Choice, int] | None:
        """Try the exchanges that gain most by a table of gains, with one row for each slot."""
        rows, unit = np.arange(len(slots)), TIE * abs(present.value) or 1.0
        levels = np.rint((table - table[rows, present.chosen[slots], None]) / unit)
        for _ in range(self.score.trials):
            options = np.argmax(levels, axis=1)
            order = np.argsort(-levels[rows, options], kind="stable")[:_TRIED_SLOTS]
            for row in order[levels[order, options[order]] > 0]:
                if found := self._best_of(present, slots[[row]], options[[row]]):
                    return found, 0
            levels[rows, options] = 0
        return None

    def _best_of(self, present: Choice, slots: Indices, options: Indices) -> Choice | None:
        """The best of the choices with an option in its slot, if it beats the present one."""
        trials, best = np.tile(present.chosen, (len(options), 1)), present
        trials[np.arange(len(options)), slots] = options
        for trial in map(Choice, trials, self.score.values(trials) if len(options) else ()):
            best = trial if trial.beats(best) else best
        return None if best is present else best

    def _resized(self, present: Choice) -> Choice | None:
        """A better choice with more that is optional, or as good a choice with less of it."""
        rules, chosen = self.constraints, present.chosen
        if np.array_equal(rules.least, rules.most):
            return None
        if (more := Choice.of(self.score, self._completed(chosen))).beats(present):
            return more
        rests = (np.delete(chosen, slot) for slot in range(len(rules.fixed), len(chosen)))
        fewer = (Choice.of(self.score, rest) for rest in rests if rules.is_complete(rest))
        return next((choice for choice in fewer if not present.beats(choice)), None)

    def restarted(
        self, start: Choice, restarts: int, rng: np.random.Generator, effort: float = np.inf
    ) -> Choice:
        """Move two or three at once, exchange, and go on from there unless it is clearly worse.

        No restart begins once `effort` evaluations have been spent.
        """
        end = self.evaluations + effort
        best = present = start
        rules, first = self.constraints, len(self.constraints.fixed)
        priced = bool(rules.prices.any())
        for _ in range(restarts if len(start.chosen) - first > 1 or priced else 0):
            if self.evaluations >= end:
                break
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
