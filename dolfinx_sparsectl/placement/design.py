"""Choosing devices and sensors for a settled state: by enumeration or by search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..runtime.parallel import Indices, on_root
from ..sites.obstacles import check_request, crowded
from ..sites.sensor_sites import SensorSites
from ..sites.sites import Sites
from ..solvers.selection.constraints import Constraints, affordable_pairs
from ..solvers.selection.pool import CandidatePool
from ..solvers.selection.search import Search, alternate
from ..solvers.static import enumeration
from .device_bound import relaxed_bound
from .plants import StaticProblem

# A pool of this many rows is evaluated in about the time that NumPy's calls take anyway. Devices
# with many components still get enough candidates to cover the region.
_POOL_ROWS, _LEAST_POOL = 1000, 200


@dataclass(frozen=True)
class Design:
    """A choice of candidates.

    Attributes:
        devices: The numbers of the chosen devices.
        sensors: The numbers of the chosen sensors, or `None` if the loads are known.
        bound: No other choice costs less. It is infinite if none costs less than this one.
        objectives: The search's value of its choice after each of its turns.
    """

    devices: Indices
    sensors: Indices | None
    bound: float
    objectives: Sequence[float] = ()


def choose(problem: StaticProblem, seed: int) -> Design:
    """The best design if the candidates are few, and otherwise the best that a search finds."""
    devices, sensors = problem.devices, problem.sensors
    check_request(devices, sensors)
    if not enumeration.few_devices(*_rules(devices)):
        return _search(problem, None, seed)
    if sensors is not None and not enumeration.few_pairs(*_rules(devices), *_rules(sensors)):
        return _search(problem, _enumerate(problem, None, seed, limited=False), seed)
    listed = _enumerate(problem, sensors, seed)
    return listed if listed.bound == np.inf else _search(problem, listed, seed)


def bound_on_all(problem: StaticProblem, seed: int) -> float:
    """A lower bound on every choice, without a search. It is infinite if there is just one."""
    both = (problem.devices, problem.sensors)
    if all(sites is None or sites.constraints.number_of_choices() == 1 for sites in both):
        return np.inf
    if enumeration.few_devices(*_rules(problem.devices)):
        return _enumerate(problem, None, seed, limited=False).bound
    return relaxed_bound(problem, problem.device_coupling(), np.inf)


def _rules(sites: Sites[Any]) -> tuple[Constraints, int]:
    return sites.constraints, sites.candidates.size


def listed_choices(sites: Sites[Any]) -> tuple[Indices, Constraints, Indices]:
    """The numbers of all candidates, their rules, and each choice as a row of positions."""
    numbers = sites.sorted(np.arange(sites.candidates.total))
    rules = sites.constraints.among(numbers)
    if not len(choices := rules.all_choices()):
        raise crowded(sites)
    return numbers, rules, choices


def _enumerate(
    problem: StaticProblem, sensors: SensorSites | None, seed: int, limited: bool = True
) -> Design:
    """Go through all choices, with these sensors or with known loads."""
    devices, rules, rows = listed_choices(problem.devices)
    spots, affordable = None, np.ones((1, len(rows)), dtype=bool)
    choices: list[Indices | None] = [None]
    if sensors is not None:
        spots, own, seen = listed_choices(sensors)
        choices, affordable = (
            [row[row >= 0] for row in seen],
            affordable_pairs(rules, rows, own, seen).T,
        )
    if affordable.size == 1 and limited:
        return Design(
            devices[rows[0][rows[0] >= 0]], None if spots is None else spots[choices[0]], np.inf
        )
    scenarios = range(len(problem.model.scenarios))
    plants = [problem.exact_plant(index, devices, spots)[0] for index in scenarios]
    plants = plants if limited else [plant.unlimited() for plant in plants]
    task = partial(enumeration.best_design, problem.uncontrolled, plants, rows, choices)
    best = on_root(problem.model.cost.comm, partial(task, affordable, seed))
    # Of the objective without control, only the part that the modes give is proven.
    bound = max(min(best.value, best.floor) - problem.model.omitted_variance / 2, 0.0)
    bound = np.inf if limited and best.floor >= best.value else bound
    return Design(devices[best.devices], None if spots is None else spots[best.sensors], bound)


def search_of(sites: Sites[Any], size: int, seed: int) -> Search:
    """A search among some sites, whose pool starts with `size` of them."""
    pool = CandidatePool(sites.candidates, sites.constraints, sites.conflicts.points, size, seed)
    return Search(pool, seed)


def _search(problem: StaticProblem, listed: Design | None, seed: int) -> Design:
    """Search without limits, then within them, then with sensors, each from the design before."""

    def searching(sites: Sites[Any]) -> Search:
        return search_of(sites, max(_POOL_ROWS // sites.candidates.size, _LEAST_POOL), seed)

    model, search = problem.design_model(seed), searching(problem.devices)
    free, sensors = model.unlimited().for_devices(None), None
    start = search.start(free) if listed is None else listed.devices
    if not problem.devices.constraints.is_complete(start):
        raise crowded(problem.devices, start)
    best = search.improve(free, start)
    if problem.devices.limits is not None:
        limited = model.for_devices(None)
        if best.beats(search.confirmed(limited, best.chosen)):
            best = search.improve(limited, best.chosen)
    devices = best.chosen
    if problem.sensors is not None:
        spots = searching(problem.sensors)
        sensors = spots.start(model.for_sensors(devices))
        if not problem.sensors.constraints.is_complete(sensors):
            raise crowded(problem.sensors, sensors)
        devices, sensors = alternate(model, search, spots, (devices, sensors))
    found = search.objectives[-1]
    bound = relaxed_bound(problem, model.devices, found) if listed is None else listed.bound
    return Design(devices, sensors, bound, search.objectives)
