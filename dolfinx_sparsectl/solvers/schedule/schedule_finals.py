"""The last stage of the search: the choices that lead with polygons, compared with free dials."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...runtime.parallel import Array, Indices, on_root
from ...runtime.progress import progress_bar
from ..selection.local_search import Choice, LocalSearch, best_few
from ..selection.pool import CandidatePool
from ..selection.score import Score
from .schedule_search import ScheduleModel

# The fewest and the most choices that are compared.
_FEWEST, _MOST = 4, 100
# Between these, the work decides. A program of n dials takes about as long as `(n + _OVERHEAD)³`.
_WORK, _OVERHEAD = 2.5e10, 350
# A choice that promises to gain less than this share is not worth a program.
_WORTHWHILE = 3e-4
# The replacements from each group that are tried in each slot.
_REPLACEMENTS = 4


class Finals:
    """Finds the best of some choices, with few programs of all steps. The methods are collective.

    A choice's true value differs from its score by an *offset*: polygons are stiff, they ignore
    rate limits, and the models may lack the choice's states. Choices with as many devices from each
    group have similar offsets, so those that are known tell which choice to try next.

    Args:
        model: The candidates.
        pool: Those that the search has compared, and the rules.
        dials: The most dials of a choice in all steps.
    """

    def __init__(self, model: ScheduleModel, pool: CandidatePool, dials: int) -> None:
        self._model = model
        self._pool = pool
        self._comm = pool.candidates.comm
        programs = sum(len(own.scales) for own in model.models)
        self._most = int(np.clip(_WORK / (programs * (dials + _OVERHEAD) ** 3), _FEWEST, _MOST))
        self._values: dict[frozenset[int], float] = {}

    def _value(self, numbers: Indices) -> float:
        key = frozenset(numbers.tolist())
        if key not in self._values:
            self._model.refine(numbers)
            self._values[key] = self._model.value(numbers)
        return self._values[key]

    def best_of(self, members: Indices, choices: Sequence[Indices]) -> Choice:
        """The best of some choices, which are positions in a list of candidates."""
        scores = on_root(self._comm, partial(_scores, self._model.among(members), choices))
        counts = [self._pool.constraints.counts(members[own]) for own in choices]
        kinds = np.unique(counts, axis=0, return_inverse=True)[1].ravel()
        offsets = np.full(len(choices), np.nan)
        best = Choice(members[:0], np.inf)
        with progress_bar(self._comm, "comparing", "choices") as bar:
            while (is_open := np.isnan(offsets)).any():
                hopes = _hopes(scores, offsets, kinds)
                index = int(best_few(-hopes, is_open, 1)[0])
                is_hopeless = hopes[index] > (1 - _WORTHWHILE) * best.value
                if np.sum(~is_open) >= _FEWEST and (is_hopeless or len(self._values) >= self._most):
                    break
                numbers = members[choices[index]]
                found = Choice(numbers, self._value(numbers))
                offsets[index] = found.value - scores[index]
                best = found if found.beats(best) else best
                bar.update()
        return best

    def best_near(self, start: Indices) -> Choice:
        """Replace one device of a choice after another, while that gains."""
        best = Choice(start, self._value(start))
        while True:
            positions = self._pool.positions(best.chosen)
            local = self._pool.local_search(self._model)
            choices = on_root(self._comm, partial(_neighbours, local, positions))
            found = self.best_of(self._pool.members, choices)
            gain = best.value - found.value
            best = found if found.beats(best) else best
            if gain <= _WORTHWHILE * best.value or len(self._values) >= self._most:
                return best


def _scores(score: Score, choices: Sequence[Indices]) -> Array:
    """The values of choices of any lengths."""
    values = np.empty(len(choices))
    lengths = np.array([*map(len, choices)])
    for length in np.unique(lengths):
        some = np.flatnonzero(lengths == length)
        values[some] = score.values(np.array([choices[index] for index in some.tolist()]))
    return values


def _hopes(scores: Array, offsets: Array, kinds: Indices) -> Array:
    """A low guess of each true value. The offsets that are not yet known are NaN."""
    is_known = ~np.isnan(offsets)
    hopes = scores + np.min(offsets[is_known], initial=0)
    for kind in np.unique(kinds[is_known]):
        known = offsets[is_known & (kinds == kind)]
        hopes[kinds == kind] = scores[kinds == kind] + known.min() - np.ptp(known)
    return hopes


def _neighbours(local: LocalSearch, chosen: Indices) -> list[Indices]:
    """A choice, and those in which a promising candidate takes the place of one of its own."""
    rules = local.constraints
    allowed = rules.replacements(chosen)
    choices = [chosen]
    for slot in range(len(rules.fixed), len(chosen)):
        rest = np.delete(chosen, slot)
        gains = local.score.gains(rest)
        for group in range(len(rules.most)):
            options = best_few(gains, allowed[slot] & (rules.groups == group), _REPLACEMENTS)
            choices += [np.append(rest, own) for own in options if own != chosen[slot]]
    return choices
