"""Choosing devices and sensors for a controller: by enumeration or by search."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..dynamics.search_model import Layout, SearchModel
from ..runtime.parallel import Indices, on_root
from ..solvers.feedback.feedback_score import best_pairs
from ..solvers.selection.pool import CandidatePool
from ..solvers.selection.score import ScoreModel
from ..solvers.selection.search import Search, alternate
from .design import choose
from .plants import StaticProblem
from .sites import Sites

# Up to so many choices of devices, and as many of sensors, each get their own Riccati equation.
_FEW_CHOICES = 300
# Restarts draw from a sample of so many candidates. Each device in it takes a PDE solve.
_POOL = 64
# Layouts within this share of the best on the small model are compared on the whole mesh too, up
# to so many of them. A rival that is worse by the last factor cannot win there.
_CLOSE, _FINALISTS, _HOPELESS = 0.01, 2, 1.1


def shortlist(
    static: StaticProblem,
    model_for: Callable[[Indices, Layout | None], SearchModel],
    rough: bool,
    seed: int,
) -> tuple[list[Layout], list[float]]:
    """The layouts that are worth a controller of their own, the most promising first. Collective.

    Args:
        static: The sites, with the problem of the settled state, whose best layout is a start.
        model_for: Makes the model, from the `held` and the `start` of `SearchModel`.
        rough: Whether the model leaves out something that matters: limits, or that scenarios
            share their controller. The static layout then always stays on the list.
        seed: The seed of the search.

    Returns:
        The layouts, and the search's objective after each of its turns.
    """
    assert static.sensors is not None
    both = (static.devices, static.sensors)
    listed = [_all_choices(sites) for sites in both]
    if all(len(choices) == 1 for _, choices in listed):
        return [(listed[0][0][listed[0][1][0]], listed[1][0][listed[1][1][0]])], []
    few = all(choices for _, choices in listed)
    model = model_for(listed[0][0], None) if few else None
    if model is not None and not rough:
        return _enumerated(model, listed), []
    settled = choose(static, seed)
    assert settled.sensors is not None
    start: Layout = (settled.devices, settled.sensors)
    if model is not None:
        return _distinct([*_enumerated(model, listed), start]), []
    model = model_for(start[0], start)
    devices, sensors = (CandidatePool(s.candidates, s.constraints, _POOL, seed) for s in both)
    search = Search(devices, seed)
    # Devices and sensors hold each other in place, so a second run takes its sensors afresh.
    layouts = [alternate(model, search, _SearchFrom(sensors, seed, start[1]), start[0])]
    layouts += [alternate(model, search, Search(sensors, seed), start[0]), start]
    model.refine(np.unique(np.concatenate([layout[0] for layout in layouts])))
    values = np.array(
        [search.confirmed(model.for_devices(seen), moved).value for moved, seen in layouts]
    )
    best = int(values[1] < (1 - _CLOSE / 10) * values[0])
    finalists = [layouts[best]] + [start] * (rough or bool(values[2] < _HOPELESS * values[best]))
    return _distinct(finalists), search.objectives


class _SearchFrom(Search):
    """A search whose first choice is given."""

    def __init__(self, pool: CandidatePool, seed: int, first: Indices) -> None:
        super().__init__(pool, seed)
        self._first = first

    def start(self, model: ScoreModel) -> Indices:
        return self._first


def _all_choices(sites: Sites) -> tuple[Indices, list[Indices]]:
    """The numbers of all candidates and each choice as positions among them, if those are few."""
    total, rules = sites.candidates.total, sites.constraints
    free = (max(total - len(rules.fixed), 0), rules.count - len(rules.fixed))
    if total > _FEW_CHOICES or not 0 < math.comb(*free) <= 10 * _FEW_CHOICES:
        return np.zeros(0, dtype=np.int64), []
    numbers = sites.sorted(np.arange(total))
    choices = [row[row >= 0] for row in rules.among(numbers).all_choices()]
    return numbers, choices if len(choices) <= _FEW_CHOICES and not rules.obstacle(total) else []


def _enumerated(
    model: SearchModel, listed: Sequence[tuple[Indices, list[Indices]]]
) -> list[Layout]:
    (devices, first), (sensors, second) = listed
    moved = model.for_devices(sensors[second[0]]).among(devices)
    seen = model.for_sensors(devices[first[0]]).among(sensors)
    table = on_root(model.devices.candidates.comm, partial(best_pairs, moved, first, seen, second))
    # Twins by symmetry differ by round-off, which must not choose between them.
    levels = np.round(np.log(np.maximum(table, 1e-300)), 4)
    order = np.argsort(levels, axis=None, kind="stable")[:_FINALISTS].tolist()
    best = [flat for flat in order if table.flat[flat] <= (1 + _CLOSE) * table.min()]
    return [
        (devices[first[i]], sensors[second[j]])
        for i, j in (divmod(flat, len(second)) for flat in best)
    ]


def _distinct(layouts: Sequence[Layout]) -> list[Layout]:
    keys = [(set(devices), set(sensors)) for devices, sensors in layouts]
    return [layout for index, layout in enumerate(layouts) if keys[index] not in keys[:index]]
