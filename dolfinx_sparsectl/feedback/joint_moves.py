"""Moving a device and a sensor at once.

A sensor's best place often follows that of a device, and the other way round, so a search that
chooses them in turn stalls. The objective separates, so all pairs of m moves of a device and n
moves of a sensor take only m + n Riccati equations.
"""

from functools import partial
from typing import Any

import numpy as np

from ..hardware.sites import Sites
from ..linalg.noise import uniform_noise
from ..linalg.ranking import leading
from ..runtime.parallel import Indices, largest, on_root
from ..runtime.search_progress import count_move, note_objective
from ..solvers.feedback.feedback_score import best_pairs
from ..solvers.selection.score import ScoreModel
from .search_model import SearchModel
from .search_plant import Layout

# A round tries about so many moves of devices and as many of sensors: fewer on a larger model.
_MOVES = (16, 48)
# This share of the moves go to the largest gains. Those are estimates, and poor ones for a device
# that does all the work, so the others go to random places, at all distances alike.
_BY_GAIN = 0.25
# The search ends after so many rounds in a row have gained less than this share, or at its cap.
_PATIENCE, _WORTHWHILE, _MOST_ROUNDS = 2, 1e-4, 16


def moved_jointly(
    model: SearchModel, devices: Sites[Any], sensors: Sites[Any], layout: Layout, seed: int
) -> Layout:
    """Exchange one device and one sensor for the best pair, while that pays. Collective."""
    met, idle = {tuple(map(frozenset, layout))}, 0
    for turn in range(_MOST_ROUNDS):
        count_move()
        sides = (model.for_devices(layout[1]), model.for_sensors(layout[0]))
        first, second = map(partial(_moves, (11, seed, turn)), sides, (devices, sensors), layout)
        lists = [np.unique(choices, return_inverse=True) for choices in (first, second)]
        scores = [side.among(numbers) for side, (numbers, _) in zip(sides, lists, strict=True)]
        rows = [
            list(own.reshape(choices.shape))
            for (_, own), choices in zip(lists, (first, second), strict=True)
        ]
        table = on_root(
            devices.candidates.comm, partial(best_pairs, scores[0], rows[0], scores[1], rows[1])
        )
        money = devices.constraints.cost(first)[:, None] + sensors.constraints.cost(second)
        table = np.where(devices.constraints.affords(money), table, np.inf)
        i, j = np.unravel_index(np.argmin(table), table.shape)
        key = (frozenset(first[i]), frozenset(second[j]))
        if key in met or not table[i, j] < (1 - _WORTHWHILE) * table[0, 0]:
            if (idle := idle + 1) == _PATIENCE:
                break
            continue
        met, idle = met | {key}, 0
        layout = (first[i], second[j])
        note_objective(float(table[i, j]))
    return layout


def _moves(seed: tuple[int, ...], side: ScoreModel, sites: Sites[Any], chosen: Indices) -> Indices:
    """As rows, the choice itself and some that differ from it in one slot."""
    candidates, rules, choices = sites.candidates, sites.constraints, [chosen]
    slots, allowed = range(len(rules.fixed), len(chosen)), rules.replacements(chosen)
    count = max(2, np.clip(side.among(chosen).max_evaluations // 2, *_MOVES) // max(len(slots), 1))
    points, ones = candidates.share(sites.points, chosen), np.ones(len(candidates.keys))
    waits = -np.log(uniform_noise(candidates.keys, seed, len(chosen)))
    for slot in slots:
        allowed[slot, chosen[slot]] = False
        own = allowed[slot, candidates.own]
        distances = np.linalg.norm(sites.points - points[slot], axis=1)
        # Dividing by exponential noise draws without replacement, in proportion to the weights.
        distances = distances / (largest(candidates.comm, distances) or 1.0) + 1e-4
        drawn = 1 / (distances ** sites.points.shape[1] * waits[:, slot])
        gains = np.maximum(side.gains(np.delete(chosen, slot)), 0)
        by_gain = np.ceil(_BY_GAIN * count)
        best = leading(candidates.comm, np.where(own, gains, 0), candidates.keys, ones, by_gain)
        best |= leading(
            candidates.comm, np.where(own & ~best, drawn, 0), candidates.keys, ones, count - by_gain
        )
        for new in candidates.numbers(np.flatnonzero(own & best)):
            choices.append(np.where(chosen == chosen[slot], new, chosen))
    return np.array(choices)
