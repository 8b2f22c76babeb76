"""The best devices over a horizon, with their schedule."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..hardware.catalogue import Catalogue
from ..hardware.device_sites import DeviceSites
from ..hardware.installation import Installation
from ..hardware.obstacles import check_request, crowded
from ..hardware.part_tables import described_parts
from ..hardware.request import Request
from ..laws.record import LawRecord
from ..laws.scaling import device_controls
from ..linalg.rank_groups import ranks_on_node
from ..linalg.sparse import Transposed
from ..online.limits import Limits
from ..reduction.reduce import Solvable, setup_of
from ..results.result import Result
from ..runtime.memory import check_fits
from ..runtime.parallel import Array, Indices, collective, largest
from ..runtime.progress import progress_bar, stage, warn
from ..solvers.core.solution import Iteration
from ..solvers.schedule.schedule_cost import Ratings
from ..solvers.schedule.schedule_finals import Finals
from ..solvers.schedule.schedule_search import ScheduleModel
from ..static.static_choice import listed_choices, search_of
from ..summaries.devices import Devices
from .course_loops import Judged
from .course_results import common_fields, course_models, design_figures, judged_record
from .course_summary import ScheduleSummary
from .schedule_law import ScheduleLaw

# The samples that stand for Gaussian loads, if the dials have limits.
_SAMPLES = 8
# The search starts with the states that so many combinations of all candidates cause.
_COMBINATIONS = 64
# The rows of the candidates that the search compares at a time.
_POOL_ROWS = 120
# Up to so many choices are all scored.
_LISTED = 1500
# The knots are doubled while free dials would gain this share more, or lower the rest by as much.
_TOO_STIFF = 0.1
# A difference below this share of the objective is the error of the rough values.
_NOISE = 1e-3
# That ends at so many knots, at so many unknowns of a choice, and at so many of the small model.
_MOST_KNOTS, _MOST_UNKNOWNS, _MOST_FORCES = 80, 240, 5000


class Scheduler:
    """The devices of a catalogue over its horizon. The methods are collective.

    Attributes:
        model: The candidates on the small models.
        samples: How many samples stand for the loads, or zero if the models are exact.
        objectives: The search's value of its choice after each of its turns.
    """

    def __init__(self, catalogue: Catalogue, seed: int, responds: bool = True) -> None:
        setup, sites = catalogue.setup, catalogue.devices
        check_request(sites, None)
        timing, comm = setup.courses[0].course.timing, setup.nodes.comm
        unknowns = timing.steps * sites.constraints.longest() * sites.candidates.size
        needed = 8.0 * 8 * unknowns**2 * ranks_on_node(comm)
        with collective(comm):
            check_fits(needed, f"A schedule of {unknowns:,} dials in all", "Lower steps.")
        ratings = _ratings(sites, timing.step)
        samples = _SAMPLES * bool(largest(comm, ratings.is_limited)) if responds else None
        ports: list[Any] = [Transposed(own) for own in sites.maps]
        self._models, self.samples = course_models(setup, ports, samples, seed)
        self.model = ScheduleModel(self._models, sites.candidates, ratings, catalogue.alpha)
        self.objectives: list[float] = []
        self._sites = sites
        self._seed = seed
        self._dials = unknowns

    def choose(self, is_greedy: bool = False) -> Indices:
        """The best devices that the search finds, or else just its first choice."""
        sites = self._sites
        if sites.constraints.number_of_choices() == 1:
            numbers, _, rows = listed_choices(sites)
            return numbers[rows[0][rows[0] >= 0]]
        with progress_bar(sites.candidates.comm, "searching", "scans") as bar:
            self.model.report = bar.update
            return self._search(is_greedy)

    def _search(self, is_greedy: bool) -> Indices:
        sites = self._sites
        model = self.model
        self._broaden()
        search = search_of(sites, max(_POOL_ROWS // sites.candidates.size, 40), self._seed)
        start = search.start(model)
        if not sites.constraints.is_complete(start):
            raise crowded(sites, start)
        if is_greedy or not len(start):
            return start
        self._add_knots(start)
        finals = Finals(model, search.pool, self._dials)
        if sites.constraints.number_of_choices() <= _LISTED:
            numbers, _, rows = listed_choices(sites)
            best = finals.best_of(numbers, [row[row >= 0] for row in rows if (row >= 0).any()])
        else:
            best = finals.best_near(search.improve(model, start).chosen)
        self.objectives = [*search.objectives, best.value]
        return best.chosen

    def _add_knots(self, chosen: Indices) -> None:
        """Give the polygons as many knots as the schedules of a choice need, or warn."""
        model = self.model
        while (knots := len(model.polygons.knots)) < model.polygons.steps:
            model.refine(chosen)
            free = model.value(chosen)
            missed = model.polygon_value(chosen) - free
            gain = model.uncontrolled() - free
            if missed <= _TOO_STIFF * min(free, gain) + _NOISE * free:
                return
            forces = len(model.polygons.lags) * max(own.small.size for own in self._models)
            dials = self._dials // model.polygons.steps
            most = min(_MOST_KNOTS, _MOST_UNKNOWNS // dials, _MOST_FORCES // max(forces, 1))
            if most < 1.25 * knots:
                if missed > gain / 2:
                    message = (
                        f"The schedules change too fast for the search, whose {knots} knots give "
                        f"only {1 - missed / gain:.0%} of their gain. The result's schedule is "
                        "exact, but its places may be poor. Choose them on a shorter Horizon."
                    )
                    warn(self._sites.candidates.comm, message)
                return
            model.use_knots(min(2 * knots, most))

    def _broaden(self) -> None:
        """Give the models the adjoint without control, and states for all candidates."""
        controls = self._sites.candidates.mixtures(_COMBINATIONS, 17)
        for model in self._models:
            model.absorb(controls, 3 * _COMBINATIONS // 2, 1e-7)
            model.enrich(1e-4, 1e-4)


def _ratings(sites: DeviceSites, step: float) -> Ratings:
    """Those of this rank's candidates."""
    size = sites.candidates.size
    rates = np.nan_to_num(sites.of_groups("rate_limit")[::size], nan=np.inf, posinf=np.inf)
    limits = sites.limits or Limits.none(len(sites.efforts), size)
    return Ratings(
        np.sqrt(sites.efforts), sites.of_groups("lag")[::size] / step, rates * step, limits
    )


def place_schedule(
    request: Request,
    catalogue: Catalogue,
    earlier: Installation | None = None,
    is_greedy: bool = False,
) -> Result:
    """Choose the devices, and judge their schedules by true sweeps. Collective.

    Args:
        request: What the user asks for.
        catalogue: The candidates to choose from.
        earlier: The parts of an earlier design, if the candidates are just those.
        is_greedy: Whether the first choice will do, as it does to find a linearisation.
    """
    setup = catalogue.setup
    with stage("optimise"):
        scheduler = Scheduler(catalogue, request.seed)
        installed = Installation(catalogue, scheduler.choose(is_greedy), None, earlier)
        programs, certificate, shortfall = scheduler.model.solve(installed.devices)
    active, controls = device_controls(installed)
    shapes, shape = controls[:, 1:].real, installed.dial_shape
    laws = [
        ScheduleLaw(**common_fields(setup, index, shapes, True), program=own, dial_shape=shape)
        for index, own in enumerate(programs)
    ]
    sampled = {"samples": scheduler.samples} if scheduler.samples else {}
    summary = ScheduleSummary(
        **design_figures(setup, certificate, shortfall, request.parameters() | sampled),
        method="BestSchedule",
        beta=0.0,
        coverage=0.0,
        rank=max(model.small.size for model in scheduler.model.models),
        modes=setup.modes,
        history=tuple(Iteration(value, 0.0, 0, 0.0) for value in scheduler.objectives),
        devices=Devices([]),
    )

    def finish(judged: Sequence[Judged]) -> tuple[dict[str, Any], list[Any]]:
        dials: list[tuple[Array, Array, Array]] = []
        moments = []
        for usage in (own.usage for own in judged):
            mean = usage.means.mean(axis=1)
            variance = np.maximum(usage.squares - mean**2, 0)
            dials.append((mean, variance, usage.saturation))
            moments.append((shapes @ mean, shapes**2 @ variance, usage.means.T.reshape(-1, *shape)))
        return described_parts(installed, dials), moments

    def refit(other: Solvable | None) -> Result:
        own = setup if other is None else setup_of(other, like=setup)
        return place_schedule(request, request.only(installed.parts).on(own), installed)

    record = LawRecord.of(setup, summary, active, laws, installed)
    return Result(judged_record(record, finish), refit)
