"""How many candidates of each group a choice may hold, and what they may cost."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...runtime.parallel import Array, Indices, Mask

# Prices that add up to the budget fit it, whatever the round-off.
_SLACK = 1 + 1e-12
# Past so many distinct sums of money, or choices in a group, no exact count is of any use.
_MOST_SUMS, _COUNTLESS = 10_000, 10**15
# Each way to divide a budget takes a search of its own.
_MOST_SPLITS = 8


@dataclass(frozen=True)
class Quotas:
    """The arrays have an entry for each group, and so has the last axis of any `counts`.

    Attributes:
        least: The fewest of each group. These are installed or have no price, and cost nothing.
        most: The most of each group.
        prices: What each further one costs.
        budget: The money for all groups, perhaps infinite.
        may_be_empty: Whether a choice may hold nothing at all.
    """

    least: Indices
    most: Indices
    prices: Array
    budget: float = np.inf
    may_be_empty: bool = False

    @classmethod
    def exactly(cls, count: int) -> "Quotas":
        """One group, without a price."""
        return cls(np.array([count]), np.array([count]), np.zeros(1))

    def cost(self, counts: Indices) -> Array:
        """The money that a choice takes."""
        return np.maximum(counts - self.least, 0) @ self.prices

    def affords(self, cost: Array | float) -> Mask:
        """Whether a sum of money is within the budget."""
        return np.less_equal(cost, self.budget * _SLACK)

    def has_room(self, counts: Indices) -> Mask:
        """Whether a choice may get one more of each group."""
        further = self.cost(counts)[..., None] + self.prices * (counts >= self.least)
        return (counts < self.most) & self.affords(further)

    def lacks(self, counts: Indices) -> Mask:
        """Of which groups a choice must get more. One that may not be empty lacks any."""
        must_buy = not (self.may_be_empty or self.least.any())
        return (counts < self.least) | (must_buy & ~counts.any(axis=-1, keepdims=True))

    def permits(self, counts: Indices) -> bool:
        """Whether one choice is complete, and had room for each of its members."""
        room = self.has_room(counts - np.eye(len(counts), dtype=int)).diagonal()
        return bool(np.all(room | (counts == 0)) and not self.lacks(counts).any())

    def cheapest(self) -> float:
        """The least money that a complete choice takes."""
        return 0.0 if self.may_be_empty or self.least.any() else float(self.prices.min())

    def largest(self, weights: Array) -> float:
        """A bound on `counts @ weights` over all choices: that of the fractional knapsack."""
        total, money = float(self.least @ weights), self.budget * _SLACK
        for group in np.argsort(self.prices / weights, kind="stable"):
            price, spare = self.prices[group], self.most[group] - self.least[group]
            bought = min(spare, money / price) if price else spare
            total, money = total + bought * weights[group], max(money - bought * price, 0.0)
        return total

    def longest(self) -> int:
        """The most candidates in any choice."""
        return int(self.largest(np.ones(len(self.most))))

    def ways(self, available: Indices, installed: Indices | int = 0) -> dict[float, float]:
        """For each sum of money that can be spent, in rising order, the number of choices.

        Args:
            available: The number of candidates in each group.
            installed: How many of those every choice holds.
        """
        ways = {0.0: 1.0}
        free = (counts - installed for counts in (self.least, self.most, available))
        for price, least, most, size in zip(self.prices, *free, strict=True):
            grown: dict[float, float] = defaultdict(float)
            for count, (spent, own) in product(range(least, min(most, size) + 1), ways.items()):
                if self.affords(money := spent + (count - least) * price):
                    grown[float(f"{money:.13g}")] += own * min(math.comb(size, count), _COUNTLESS)
            ways = dict(sorted(grown.items())[:: 1 + len(grown) // _MOST_SUMS])
        return ways

    def splits(self, sensors: "Quotas") -> list[tuple[float, float]]:
        """The ways worth trying to divide the budget between these devices and some sensors.

        They come by falling money for the devices. None leaves both with less than another does.
        """
        own = np.array([money for money in self.ways(self.most) if money >= self.cheapest()])
        best = {}
        for money in sensors.ways(sensors.most):
            if money >= sensors.cheapest() and (fits := self.affords(own + money)).any():
                best[float(own[fits].max())] = money
        places = np.unique(np.linspace(0, len(best) - 1, _MOST_SPLITS).round().astype(int))
        return [list(best.items())[place] for place in places]
