"""Branch and bound over boxes of candidates, on one rank.

A node says how many candidates are chosen from each of some boxes. The node of the lowest bound is
taken first. One of its boxes is cut in two, with a child for each way to share the count. A node
that holds few choices lists them, and those that the formula cannot rule out are evaluated.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...runtime.errors import SolverError
from ...runtime.interrupts import raise_pending
from ...runtime.parallel import Array, Indices
from ...runtime.search_progress import count_move, note_objective
from ..selection.constraints import Constraints
from .candidate_boxes import Box, choices_in, cut, features_of, without_conflicts
from .node_bounds import DualPoint, Objective, largest_sum
from .static_score import ScenarioScore

# About a minute, for 2,500 candidates and a factor of 200 columns.
MOST_NODES = 10_000
# Listing costs about the cube of the rows for each choice. This much takes as long as a few nodes.
_LISTING = 400_000
# A list needs all products between its candidates.
_MOST_LISTED_ROWS = 400
# A list keeps this many of its best choices, and is made again if they run out.
_KEPT = 256
# The error of a true objective, over the objective without control, as after iterative solves.
_ROUND_OFF = 1e-6


@dataclass(frozen=True)
class BestChoice:
    """What branching has found and proven.

    Attributes:
        chosen: The best choice, or `None` if none was given or found.
        value: Its true objective, or infinity.
        bound: No allowed choice has a lower objective. It is infinite if none is allowed.
        nodes: The nodes that were bounded or listed, plus the choices that were evaluated.
        converged: Whether the wanted gap was reached before the cap on the nodes.
    """

    chosen: Indices | None
    value: float
    bound: float
    nodes: int
    converged: bool


def branch_and_bound(
    constant: float,
    scores: Sequence[ScenarioScore],
    rules: Constraints,
    evaluate: Callable[[Indices], float],
    incumbent: Indices | None,
    gap: float,
    most_nodes: int = MOST_NODES,
) -> BestChoice:
    """Minimise `evaluate` over the allowed choices, until `1 − bound/value ≤ gap`.

    Bounds come from the formula `constant − Σ ½ tr(Pᵀ (shift + V Vᵀ)⁻¹ P)` over the chosen rows. A
    choice lists the fixed candidates first, and then the others in ascending order.

    Args:
        constant: The objective without control.
        scores: V, P and the shift of each scenario. `V Vᵀ` must not exceed the true coupling.
            Limits are ignored.
        rules: Which choices are allowed. Their conflicts are a sparse matrix.
        evaluate: The true objective of a complete choice, which is never below the formula. Every
            choice whose formula is below the best value, less the gap, has to be evaluated.
        incumbent: An allowed choice to beat, or `None`.
        gap: The wanted relative gap.
        most_nodes: The cap on the work. The bound holds wherever the search stops.

    Raises:
        SolverError: If a true objective is NaN, or below the formula.
    """
    tree = _Tree(Objective(constant, scores), features_of([s.factor for s in scores]), rules, gap)
    if incumbent is not None:
        tree.try_choice(incumbent, evaluate)
    return tree.search(evaluate, most_nodes)


@dataclass(frozen=True)
class _Listed:
    """Choices of a node, in the order of their formula.

    Attributes:
        boxes: The node.
        position: How many of its choices come before these.
        choices: The next ones, as rows.
        values: Their formula, and that of one more choice if the node has any.
    """

    boxes: Sequence[Box]
    position: int
    choices: Indices
    values: Array


class _Tree:
    """The open nodes, the best choice, and the least bound of all that has been ruled out."""

    def __init__(
        self, objective: Objective, features: Array, rules: Constraints, gap: float
    ) -> None:
        self._objective = objective
        self._features = features
        self._rules = rules
        self._gap = gap
        self._conflicts = sp.csr_array(rules.conflicts)
        self._chosen: Indices | None = None
        self._value = self._cutoff = self._closed = np.inf
        self._open: list[tuple[float, int, Sequence[Box] | _Listed]] = []
        self._order = itertools.count()

    def _ordered(self, chosen: Indices) -> Indices:
        return np.concatenate([self._rules.fixed, np.setdiff1d(chosen, self._rules.fixed)])

    def try_choice(self, chosen: Indices, evaluate: Callable[[Indices], float]) -> None:
        """Evaluate an allowed choice, and keep it if it is the best."""
        chosen, objective = self._ordered(chosen), self._objective
        value = float(evaluate(chosen))
        formula = objective.values(chosen, np.arange(len(chosen))[:, None])[0]
        if not value >= formula - _ROUND_OFF * abs(objective.constant):
            raise SolverError(
                f"Branching cannot prove a bound: a choice has the objective {value:.9g}, but its "
                f"model promised at least {formula:.9g}."
            )
        if value < self._value:
            # The factor keeps round-off from reporting a gap just above the one that was asked for.
            self._chosen, self._value = chosen, value
            note_objective(value)
            self._cutoff = value - self._gap * (1 - 1e-9) * abs(value)

    def _push(self, bound: float, node: Sequence[Box] | _Listed) -> None:
        if bound >= self._cutoff:
            self._closed = min(self._closed, bound)
        else:
            heapq.heappush(self._open, (bound, next(self._order), node))

    def search(self, evaluate: Callable[[Indices], float], most_nodes: int) -> BestChoice:
        """Work on the lowest node until none is below the cutoff."""
        self._push_roots()
        nodes = 1
        while self._open and self._open[0][0] < self._cutoff and nodes < most_nodes:
            raise_pending()
            count_move()
            bound, _, node = heapq.heappop(self._open)
            nodes += 1
            if not isinstance(node, _Listed):
                self._expand(bound, node)
            elif not len(node.choices):
                self._list(bound, node.boxes, node.position)
            else:
                if self._rules.permits(node.choices[0]):
                    self.try_choice(node.choices[0], evaluate)
                else:
                    nodes -= 1
                if len(node.values) > 1:
                    rest = _Listed(node.boxes, node.position + 1, node.choices[1:], node.values[1:])
                    self._push(max(bound, rest.values[0]), rest)
        lowest = self._open[0][0] if self._open else np.inf
        bound = float(min(lowest, self._closed, self._value))
        return BestChoice(self._chosen, self._value, bound, nodes, bool(lowest >= self._cutoff))

    def _push_roots(self) -> None:
        """A node for each set of counts that the budget allows, all bounded by one relaxation."""
        rules, size = self._rules, len(self._rules.most)
        installed = rules.counts(rules.fixed)
        free = np.setdiff1d(np.arange(len(rules.groups)), rules.fixed).astype(np.int32)
        members = [free[rules.groups[free] == group] for group in range(size)]
        least = np.maximum(rules.least - installed, 0)
        most = np.minimum(rules.most - installed, [len(own) for own in members])
        if np.any(least > most):
            return
        groups = np.flatnonzero(most)
        boxes = [Box(members[g], int(most[g]), np.eye(1, len(members[g]))[0]) for g in groups]
        boxes += [Box(member, 1, np.ones(1)) for member in rules.fixed[:, None]]
        dual = DualPoint(self._objective.constant, [])
        if boxes:
            dual, boxes = self._objective.relax(boxes, self._cutoff)

        for extra in itertools.product(*(range(least[g], most[g] + 1) for g in groups)):
            if rules.affords(rules.spent(installed + np.bincount(groups, extra, size).astype(int))):
                counts = [*extra, *[1] * len(rules.fixed)]
                pairs = zip(boxes, counts, strict=True)
                root = [replace(box, count=count) for box, count in pairs if count]
                self._push(dual.bound(counts), root)

    def _expand(self, bound: float, node: Sequence[Box]) -> None:
        """Bound a node, drop the candidates that the bound rules out, and list or split it."""
        boxes = without_conflicts(node, self._conflicts)
        if boxes is None:
            return
        if all(len(box.members) == box.count for box in boxes):
            return self._list(bound, boxes, 0)
        dual, boxes = self._objective.relax(boxes, self._cutoff)
        own = dual.bound([box.count for box in boxes])
        if (bound := max(bound, own)) >= self._cutoff:
            return self._push(bound, boxes)
        gains, smaller = np.zeros(len(self._features)), []
        for box, values in zip(boxes, dual.gains, strict=True):
            # A choice with a lesser member has that in place of the last of the best ones.
            bounds = own + np.maximum(np.sort(values)[-box.count] - values, 0)
            kept, gains[box.members] = bounds < self._cutoff, values
            self._closed = min(self._closed, bounds[~kept].min(initial=np.inf))
            smaller += box.part(kept, box.count)
        size = self._objective.size
        choices = math.prod(math.comb(len(box.members), box.count) for box in smaller)
        work = choices * (size * sum(box.count for box in smaller)) ** 3
        rows = size * sum(len(box.members) for box in smaller)
        if choices == 1 or (work <= _LISTING and rows <= _MOST_LISTED_ROWS):
            return self._list(bound, smaller, 0)
        for child in self._children(smaller, gains):
            taken = sum(largest_sum(gains[box.members], box.count) for box in child)
            self._push(max(bound, dual.base - taken), child)

    def _children(self, boxes: Sequence[Box], gains: Array) -> Iterator[list[Box]]:
        """Cut the box whose spread matters most, and share its count in every way."""
        cuts = [(box, *cut(box, self._features)) for box in boxes if len(box.members) > 1]
        box, _, side = max(cuts, key=lambda c: c[1] * c[0].count * gains[c[0].members].max())
        rest = [other for other in boxes if other is not box]
        for count in range(box.count + 1):
            if count <= side.sum() and box.count - count <= (~side).sum():
                yield rest + box.part(side, count) + box.part(~side, box.count - count)

    def _list(self, bound: float, boxes: Sequence[Box], position: int) -> None:
        """Open the choices of a node from the one at `position` on."""
        members, choices = choices_in(boxes, self._conflicts)
        values = self._objective.values(members, choices)
        best = np.argsort(values, kind="stable")[position : position + _KEPT + 1]
        if len(best):
            listed = _Listed(boxes, position, members[choices[:, best[:_KEPT]].T], values[best])
            self._push(max(bound, listed.values[0]), listed)
