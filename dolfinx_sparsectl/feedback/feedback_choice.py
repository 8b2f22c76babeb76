"""Choosing devices and sensors for a controller: by enumeration or by search."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..hardware.catalogue import Catalogue
from ..hardware.sites import Sites
from ..runtime.parallel import Indices, on_root
from ..runtime.search_progress import begin_stage
from ..solvers.feedback.feedback_score import best_pairs
from ..solvers.selection.constraints import Constraints, affordable_pairs
from ..solvers.selection.search import alternate
from ..static.static_choice import choose, listed_choices, search_of
from ..static.static_problem import StaticProblem
from .dynamics import Dynamics
from .joint_moves import moved_jointly
from .search_model import SearchModel
from .search_plant import Layout

# Up to so many choices of devices, and as many of sensors, each get their own Riccati equation.
_FEW_CHOICES = 300
# Restarts draw from a sample of so many candidates. Each device in it takes a PDE solve.
_POOL = 64
# Layouts within this share of the best on the small model are compared on the whole mesh too, up
# to so many of them.
_CLOSE, _FINALISTS = 0.01, 2


def shortlist(
    catalogue: Catalogue, dynamics: Sequence[Dynamics], delay: int, seed: int
) -> tuple[list[Layout], list[float]]:
    """The layouts that are worth a controller of their own, the most promising first. Collective.

    The best layout for a settled state is on the list, unless all choices were compared on a model
    that leaves out nothing: neither limits, nor that scenarios share their controller.

    Returns:
        The layouts, and the search's objective after each of its turns.
    """
    static = StaticProblem(catalogue.setup, catalogue.devices, catalogue.sensors)
    assert static.sensors is not None
    model_for = partial(SearchModel, dynamics, catalogue, delay)
    rough = static.devices.limits is not None or len(dynamics) > 1
    both: tuple[Sites[Any], Sites[Any]] = (static.devices, static.sensors)
    few = all(map(_are_few, both))
    listed = [listed_choices(sites) for sites in both] if few else []
    if few and all(len(choices) == 1 for _, _, choices in listed):
        devices, sensors = (numbers[rows[0][rows[0] >= 0]] for numbers, _, rows in listed)
        return [(devices, sensors)], []
    few = few and all(len(choices) <= _FEW_CHOICES for _, _, choices in listed)
    model = model_for(listed[0][0], None) if few else None
    if model is not None and not rough:
        return _enumerated(model, listed), []
    settled = choose(static, seed, bounded=False)
    assert settled.sensors is not None
    start: Layout = (settled.devices, settled.sensors)
    if model is not None:
        return _distinct([*_enumerated(model, listed), start]), []
    model = model_for(start[0], start)
    search, others = (search_of(sites, _POOL, seed) for sites in both)
    # The static layout can be far off, so a second run starts from the best devices for a
    # controller that knows the whole state.
    begin_stage("devices that know the state")
    informed = search.improve(model.for_devices(None), start[0], 0.0).chosen
    fresh = others.start(model.for_sensors(informed))
    starts = [start, (informed, fresh) if static.sensors.constraints.is_complete(fresh) else start]
    search.objectives.clear()
    begin_stage("devices and sensors in time")
    layouts = [alternate(model, search, others, pair) for pair in starts]
    model.refine(np.unique(np.concatenate([layout[0] for layout in (*layouts, start)])))
    first, second = (search.confirmed(model.for_devices(s), d).value for d, s in layouts)
    found = moved_jointly(model, *both, layouts[second < (1 - _CLOSE / 10) * first], seed)
    return _distinct([found, start]), search.objectives


def _are_few(sites: Sites[Any]) -> bool:
    """Whether the choices can be listed. Conflicts may rule out nine in ten of them."""
    choices = sites.constraints.number_of_choices()
    return choices == 1 or (sites.candidates.total <= _FEW_CHOICES and choices <= 10 * _FEW_CHOICES)


def _enumerated(
    model: SearchModel, listed: Sequence[tuple[Indices, Constraints, Indices]]
) -> list[Layout]:
    devices, sensors = (numbers for numbers, _, _ in listed)
    first, second = ([row[row >= 0] for row in choices] for _, _, choices in listed)
    moved = model.for_devices(sensors[second[0]]).among(devices)
    seen = model.for_sensors(devices[first[0]]).among(sensors)
    table = on_root(model.devices.candidates.comm, partial(best_pairs, moved, first, seen, second))
    table = np.where(affordable_pairs(*listed[0][1:], *listed[1][1:]), table, np.inf)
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
