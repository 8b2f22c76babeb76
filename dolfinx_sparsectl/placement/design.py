"""Choosing devices and sensors for a settled state: by enumeration or by search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import Indices, on_root
from ..solvers.selection.pool import CandidatePool
from ..solvers.selection.search import Search, alternate
from ..solvers.static import enumeration
from .device_bound import relaxed_bound
from .plants import StaticProblem
from .sites import SensorSites, Sites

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
    if cause := devices.constraints.obstacle(devices.candidates.total):
        raise _no_room(devices, cause)
    if not enumeration.few_devices(*_counts(devices)):
        return _search(problem, None, seed)
    if sensors is not None:
        first, second = (enumeration.entries(*_counts(sites)) for sites in (devices, sensors))
        rows = sensors.constraints.count * sensors.candidates.size
        if not enumeration.few_pairs(first, second, rows):
            return _search(problem, _enumerate(problem, None, seed, limited=False), seed)
    listed = _enumerate(problem, sensors, seed)
    return listed if listed.bound == np.inf else _search(problem, listed, seed)


def bound_on_all(problem: StaticProblem, seed: int) -> float:
    """A lower bound on every choice, without a search. It is infinite if there is just one."""
    devices, sensors = problem.devices, problem.sensors
    if all(s is None or s.candidates.total == s.constraints.count for s in (devices, sensors)):
        return np.inf
    if enumeration.few_devices(*_counts(devices)):
        return _enumerate(problem, None, seed, limited=False).bound
    factors = [devices.shapes.apply(factor) for _, factor in problem.model.spectra]
    return relaxed_bound(problem.model, devices, factors, np.inf)


def _no_room(sites: Sites, cause: str) -> InputError:
    return InputError(f"The {sites.constraints.count} devices do not fit: {cause}.")


def _counts(sites: Sites) -> tuple[int, int, int, int]:
    rules = sites.constraints
    return sites.candidates.total, sites.candidates.size, len(rules.fixed), rules.count


def _all_choices(sites: Sites) -> tuple[Indices, Indices]:
    """The numbers of all candidates, and each choice as a row of positions among them."""
    numbers = sites.sorted(np.arange(sites.candidates.total))
    return numbers, sites.constraints.among(numbers).all_choices()


def _enumerate(
    problem: StaticProblem, sensors: SensorSites | None, seed: int, limited: bool = True
) -> Design:
    """Go through all choices, with these sensors or with known loads."""
    devices, rows = _all_choices(problem.devices)
    if not len(rows):
        raise _no_room(problem.devices, "in every choice of the centres, two share a node")
    spots, choices = (None, [None]) if sensors is None else _all_choices(sensors)
    if len(rows) == len(choices) == 1 and limited:
        return Design(devices[rows[0]], None if spots is None else spots[choices[0]], np.inf)
    scenarios = range(len(problem.model.scenarios))
    plants = [problem.exact_plant(index, devices, spots)[0] for index in scenarios]
    plants = plants if limited else [plant.unlimited() for plant in plants]
    task = partial(enumeration.best_design, problem.uncontrolled, plants, rows, list(choices), seed)
    best = on_root(problem.model.cost.comm, task)
    # Of the objective without control, only the part that the modes give is proven.
    bound = max(min(best.value, best.floor) - problem.model.omitted_variance / 2, 0.0)
    bound = np.inf if limited and best.floor >= best.value else bound
    return Design(devices[best.devices], None if spots is None else spots[best.sensors], bound)


def _search_of(sites: Sites, seed: int) -> Search:
    size = max(_POOL_ROWS // sites.candidates.size, _LEAST_POOL)
    return Search(CandidatePool(sites.candidates, sites.constraints, size, seed), seed)


def _search(problem: StaticProblem, listed: Design | None, seed: int) -> Design:
    """Search without limits, then within them, then with sensors, each from the design before."""
    model, search = problem.design_model(seed), _search_of(problem.devices, seed)
    free, sensors = model.unlimited().for_devices(None), None
    start = search.start(free) if listed is None else listed.devices
    if not problem.devices.constraints.is_complete(start):
        raise _no_room(problem.devices, f"no way was found to place more than {len(start)} apart")
    best = search.improve(free, start)
    if problem.devices.limits is not None:
        limited = model.for_devices(None)
        if best.beats(search.confirmed(limited, best.chosen)):
            best = search.improve(limited, best.chosen)
    devices = best.chosen
    if problem.sensors is not None:
        devices, sensors = alternate(model, search, _search_of(problem.sensors, seed), devices)
    if listed is not None:
        return Design(devices, sensors, listed.bound, search.objectives)
    found = search.objectives[-1]
    bound = relaxed_bound(problem.model, problem.devices, model.devices.factors, found)
    return Design(devices, sensors, bound, search.objectives)
