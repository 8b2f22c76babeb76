"""Choosing devices and sensors for a settled state: by enumeration or by search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ..hardware.obstacles import check_request, crowded
from ..hardware.sensor_sites import SensorSites
from ..hardware.sites import Sites
from ..runtime.parallel import Indices, on_root
from ..runtime.search_progress import begin_stage
from ..solvers.selection.constraints import Constraints, affordable_pairs
from ..solvers.selection.local_search import Choice
from ..solvers.selection.pool import CandidatePool
from ..solvers.selection.score import ScoreModel
from ..solvers.selection.search import Search, alternate
from ..solvers.static import enumeration
from ..solvers.static.score_model import StaticDesignModel
from .device_bound import relaxed_bound
from .gap_closing import branch
from .static_problem import StaticProblem

# A pool of this many rows is evaluated in about the time that NumPy's calls take anyway. Devices
# with many components still get enough candidates to cover the region.
_POOL_ROWS, _LEAST_POOL = 1000, 200
# The share of the effort for a search whose result is only the start of the next.
_INTERIM = 0.15
# A device that gains less than this share is idle. Up to so many devices, searches for fewer are
# cheap enough to run one after another.
_IDLE, _FEW_DEVICES = 1e-4, 12


@dataclass(frozen=True)
class ChosenLayout:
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


def choose(problem: StaticProblem, seed: int, *, bounded: bool = True) -> ChosenLayout:
    """The best design if the candidates are few, and otherwise the best that a search finds.

    Unless it is to be `bounded`, a search only gives a start. It saves the work of a bound, which
    it gives as zero, and samples the limits at random.
    """
    devices, sensors = problem.devices, problem.sensors
    check_request(devices, sensors)
    if not enumeration.few_devices(*_rules(devices)):
        return (
            _search(problem, None, seed) if bounded else _best_found(problem, None, seed, False)[0]
        )
    if sensors is not None and not enumeration.few_pairs(*_rules(devices), *_rules(sensors)):
        return _search(problem, _enumerate(problem, None, seed, limited=False), seed)
    listed = _enumerate(problem, sensors, seed)
    return listed if listed.bound == np.inf else _search(problem, listed, seed)


def tightened(
    problem: StaticProblem, design: ChosenLayout, gap: float, seed: int
) -> tuple[ChosenLayout, bool]:
    """A design with the bound that branching proves, and whether that ended before its cap."""
    if design.bound == np.inf or design.bound >= (1 - gap) * design.objectives[-1]:
        return design, True
    begin_stage("branching, for known loads and no limits")
    best = branch(problem, design.devices, gap)
    assert best.chosen is not None
    bound = max(design.bound, best.bound)
    if problem.devices.limits is None and problem.sensors is None:
        design = replace(design, devices=best.chosen)
    elif set(best.chosen) != set(design.devices):
        rival = _best_found(problem, ChosenLayout(best.chosen, None, bound), seed)[0]
        design = rival if rival.objectives[-1] < design.objectives[-1] else design
    return replace(design, bound=bound), best.converged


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
) -> ChosenLayout:
    """Go through all choices, with these sensors or with known loads."""
    devices, rules, rows = listed_choices(problem.devices)
    spots, affordable = None, np.ones((1, len(rows)), dtype=bool)
    choices: list[Indices | None] = [None]
    if sensors is not None:
        spots, own, seen = listed_choices(sensors)
        choices = [row[row >= 0] for row in seen]
        affordable = affordable_pairs(rules, rows, own, seen).T
    if affordable.size == 1 and limited:
        return ChosenLayout(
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
    return ChosenLayout(
        devices[best.devices], None if spots is None else spots[best.sensors], bound
    )


def search_of(sites: Sites[Any], size: int, seed: int) -> Search:
    """A search among some sites, whose pool starts with `size` of them."""
    pool = CandidatePool(sites.candidates, sites.constraints, sites.conflicts.points, size, seed)
    return Search(pool, seed)


def _search(problem: StaticProblem, listed: ChosenLayout | None, seed: int) -> ChosenLayout:
    """The best design that searches find, with the bound of `listed` or else a relaxed one."""
    design, model = _best_found(problem, listed, seed)
    found = design.objectives[-1]
    bound = relaxed_bound(problem, model.devices, found) if listed is None else listed.bound
    return replace(design, bound=bound)


def _best_found(
    problem: StaticProblem, listed: ChosenLayout | None, seed: int, even: bool = True
) -> tuple[ChosenLayout, StaticDesignModel]:
    """Search without limits, then within them, then with sensors, each from the design before."""

    def searching(sites: Sites[Any]) -> Search:
        return search_of(sites, max(_POOL_ROWS // sites.candidates.size, _LEAST_POOL), seed)

    model = replace(problem.design_model(seed), even=even)
    search = searching(problem.devices)
    free, sensors = model.unlimited().for_devices(None), None
    begin_stage("settled devices")
    start = search.start(free) if listed is None else listed.devices
    if not problem.devices.constraints.is_complete(start):
        raise crowded(problem.devices, start)
    is_final = problem.devices.limits is None and problem.sensors is None
    best = search.improve(free, start, 1.0 if is_final else _INTERIM)
    if problem.devices.limits is not None:
        limited = model.for_devices(None)
        if best.beats(search.confirmed(limited, best.chosen)):
            begin_stage("settled devices within their limits")
            best = search.improve(
                limited, best.chosen, 1.0 if problem.sensors is None else _INTERIM
            )
    devices = best.chosen
    if problem.sensors is not None:
        begin_stage("settled devices and sensors")
        spots = searching(problem.sensors)
        sensors = spots.start(model.for_sensors(devices))
        if not problem.sensors.constraints.is_complete(sensors):
            raise crowded(problem.sensors, sensors)
        devices, sensors = alternate(model, search, spots, (devices, sensors))
    scores, rules = model.for_devices(sensors), problem.devices.constraints
    best = search.confirmed(scores, devices)
    if (group := _idle_group(scores, rules, best, problem.model.cost.comm)) is not None:
        # One device fewer may do better, as the search has luck. A user would soon find that out.
        fewer = replace(problem.devices, constraints=rules.one_fewer(group))
        other = _best_found(replace(problem, devices=fewer), None, seed, even)[0]
        if other.sensors is not None and model.sensors is not None:
            model.sensors.refine(other.sensors)
        scores = model.for_devices(other.sensors)
        if rules.is_complete(grown := search.start(scores, other.devices)):
            rival = search.improve(scores, grown, 0.0)
            best, sensors = (rival, other.sensors) if rival.beats(best) else (best, sensors)
    return ChosenLayout(best.chosen, sensors, 0.0, [*search.objectives, best.value]), model


def _idle_group(scores: ScoreModel, rules: Constraints, best: Choice, comm: MPI.Comm) -> int | None:
    """The group of a required device without which a small design would be as good, if any."""
    slots, score = np.arange(len(best.chosen)), scores.among(best.chosen)
    if not len(rules.fixed) + 1 < len(slots) <= _FEW_DEVICES:
        return None
    rests = np.array([np.delete(slots, slot) for slot in slots[len(rules.fixed) :]])
    values = on_root(comm, lambda: score.values(rests))
    idle = best.chosen[len(rules.fixed) :][values < best.value + _IDLE * abs(best.value)]
    required = [group for group in rules.groups[idle] if rules.least[group] == rules.most[group]]
    return min(required, default=None)
