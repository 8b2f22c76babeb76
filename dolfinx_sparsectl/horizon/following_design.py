"""Devices, sensors and a controller over a horizon.

The devices and their schedule are the best for the mean loads. The sensors and the feedback are the
best for those devices at the last data, which the controller goes on to hold.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from ..feedback.feedback_law import FeedbackLaw
from ..feedback.rest import rest_setup
from ..hardware.catalogue import Catalogue
from ..hardware.installation import Installation
from ..hardware.part_tables import described_parts
from ..hardware.request import Request
from ..laws.record import LawRecord
from ..laws.timeline import Timeline
from ..online.operating_point import middle
from ..online.schedule import Schedule
from ..online.signals import Failures
from ..problem.statement import Timing
from ..reduction.reduce import Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result, record_of
from ..runtime.errors import InputError
from ..runtime.parallel import Array, on_root
from ..runtime.progress import log, stage, warn
from ..solvers.schedule.schedule_qp import within
from ..summaries.parts import Parts
from .course_results import mean_squares
from .course_summary import horizon_parameters
from .following_law import FollowingLaw, FollowingSummary
from .following_loops import Followed, FollowingLoop
from .mean_runs import MeanPlant, averaged, count_periods
from .relinearised import mean_alone

PlaceHardware = Callable[[Request, Catalogue], Result]

# A controller holds its schedule as a table with a row for each period.
_MOST_PERIODS = 100_000
# If the spread is more than this share of the objective, the best layout for it competes.
_MUCH_SPREAD = 0.5
# A planned run that costs so many times what its schedule promised is worth a warning.
_COARSE = 1.5
# A θ that damps stiff modes, and is still nearly of second order.
_BEST_THETA = 0.6


@dataclass(frozen=True)
class Following:
    """Designs controllers over a horizon. The methods are collective.

    Attributes:
        schedules: Chooses devices over a horizon, without sensors.
        controllers: Designs a controller for a settled problem.
    """

    schedules: PlaceHardware
    controllers: PlaceHardware

    def place(self, request: Request, catalogue: Catalogue) -> Result:
        """The design for a request with sensors and a period."""
        setup, devices = catalogue.setup, request.without_feedback()
        _check(request, setup.courses[0].course.timing)
        request, rival = replace(request, follows=True), None
        if request.budget is not None and any(group.price for group in request.sensors):
            # The sensors keep the money that they get in the best settled design.
            rival = self.controllers(request, request.on(rest_setup(setup)))
            spent = sum(sensor.price or 0.0 for sensor in rival.sensor_table)
            devices = replace(devices, budget=request.budget - spent)
        sites = catalogue.devices.within(np.inf if devices.budget is None else devices.budget)
        scheduled = self.schedules(devices, Catalogue(mean_alone(setup), sites, None))
        result, spread, rest = self._with_feedback(request, scheduled)
        if spread > _MUCH_SPREAD * result.objective and sites.constraints.number_of_choices() > 1:
            rival = rival or self.controllers(request, request.on(rest))
            other = self._on(request, _installed(rival), setup)
            result = other if other.objective < result.objective else result
        return result

    def _on(self, request: Request, installed: Installation, setup: Setup) -> Result:
        """The design with given parts."""
        fixed = request.only(installed.parts)
        devices = fixed.without_feedback()
        scheduled = self.schedules(devices, devices.on(mean_alone(setup)))
        return self._with_feedback(request, scheduled, installed)[0]

    def _with_feedback(
        self, request: Request, scheduled: Result, earlier: Installation | None = None
    ) -> tuple[Result, float, Setup]:
        """The result, the part of its objective that is spread, and the problem at rest."""
        devices, setup = _installed(scheduled), record_of(scheduled).setup
        assert setup is not None
        rest = rest_setup(setup)
        left = request.budget and request.budget - (scheduled.price or 0.0)
        asked = replace(request, actuators=devices.parts.actuators, budget=left)
        asked = asked if earlier is None else request.only(earlier.parts)
        settled = self.controllers(asked, asked.on(rest))
        if earlier is None:
            earlier, sensors = copy(devices), _installed(settled)
            earlier.parts = Parts(devices.parts.actuators, sensors.parts.sensors)
            earlier.sensor_labels = sensors.sensor_labels
        chosen = request.only(earlier.parts).on(setup)
        assert chosen.sensors is not None
        everything = (np.arange(own.candidates.total) for own in (chosen.devices, chosen.sensors))
        installed = Installation(chosen, next(everything), next(everything), earlier)
        with stage("certify"):
            record, spread = _judged(request, scheduled, record_of(settled), installed)

        def refit(other: Solvable | None) -> Result:
            return self._on(request, installed, setup if other is None else setup_of(other, setup))

        return Result(record, refit), spread, rest


def _installed(result: Result) -> Installation:
    installed = record_of(result).installation
    assert installed is not None
    return installed


def _check(request: Request, timing: Timing) -> None:
    assert request.period is not None
    periods = count_periods(timing.end, request.period)
    if periods > _MOST_PERIODS:
        raise InputError(
            f"period={request.period:.4g} is too short for this Horizon: a schedule has at most "
            f"{_MOST_PERIODS:,} periods."
        )
    if periods <= request.delay:
        raise InputError(f"The Horizon ends before a delay of {request.delay} periods has passed.")


def feedforward(
    schedule: Array, timing: Timing, installed: Installation, period: float, delay: int
) -> Array:
    """The dials of each period, from those of each step of a horizon.

    A dial with a rate limit cannot jump from step to step, so it takes its mean over one step.
    """
    edges = period * np.arange(count_periods(timing.end, period) + 1.0)
    dials = averaged(schedule, timing.step, edges)
    if period < timing.step:
        middles = (np.arange(timing.steps) + 0.5) * timing.step
        for index in np.flatnonzero(np.isfinite(installed.rate_limits)):
            dials[:, index] = np.interp(edges[:-1] + period / 2, middles, schedule[:, index])
    # Nothing acts within the delay, so the periods after it make up for that.
    late = dials[delay : 2 * delay]
    late += dials[: len(late)] - installed.limits.off()
    dials[:delay] = installed.limits.off()
    dials[delay:] = within(dials[delay:], installed.limits, installed.rate_limits * period)
    return dials


def _judged(
    request: Request, scheduled: Result, settled: LawRecord, installed: Installation
) -> tuple[LawRecord, float]:
    """Give a settled controller the schedule, and work out what it achieves."""
    setup, open_loop = installed.catalogue.setup, record_of(scheduled)
    timing, comm = setup.courses[0].course.timing, setup.nodes.comm
    laws = [law for law in settled.laws if isinstance(law, FeedbackLaw) and law.model]
    models, plan = [law.model for law in laws if law.model], laws[0].plan
    guide = [own is middle(plan.blueprint.plants) for own in plan.blueprint.plants].index(True)
    record = replace(settled, setup=setup, nodes=setup.nodes, installation=installed)
    testbed, timeline = record.testbed(setup, installed), open_loop.laws[guide].timeline
    assert timeline is not None
    steps = timeline.schedule.reshape(timing.steps, -1)
    dials = on_root(comm, lambda: feedforward(steps, timing, installed, plan.period, plan.delay))
    planned = MeanPlant(testbed, guide, models[guide].dynamics).under(dials)
    plan = replace(plan, schedule=Schedule(dials, planned.readings))
    found, following, idle = list[Followed](), [], 0.0
    edges = np.linspace(0, timing.end, timing.steps + 1)
    for index, (law, model) in enumerate(zip(laws, models, strict=True)):
        plant = MeanPlant(testbed, index, model.dynamics)
        run = planned if index == guide else plant.controlled(plan, Failures(), None)
        loop = FollowingLoop(testbed, index, model, plan, None, run)
        found.append(own := loop.followed(Failures()))
        idle += law.probability * loop.idle_spread()
        assert own.dials is not None and own.costs is not None
        means = averaged(run.dials, plan.period, edges).reshape(-1, *plan.dial_shape)
        changes = {
            "plan": plan,
            "mean": averaged(own.dials, plan.period, edges[[0, -1]])[0],
            "variance": own.variance,
            "timeline": Timeline(timing.end, means, mean_squares(setup, index, own.costs)),
        }
        kept = {own.name: getattr(law, own.name) for own in fields(law)}
        following.append(FollowingLaw(**kept | changes, planned=run))
    numbers = [(f.outcome.tracking, f.outcome.effort, f.outcome.error, f.spread) for f in found]
    tracking, effort, error, spread = np.dot(setup.probabilities, numbers).tolist()
    objective = tracking + installed.catalogue.alpha * effort
    log(comm, f"controller over the horizon: objective {objective:.6e}")
    if len(laws) == 1 and objective - spread > _COARSE * scheduled.objective + spread:
        # The trapezoidal rule lets stiff modes ring, and a large θ is of first order.
        theta = "a larger" if timing.theta < _BEST_THETA else "a smaller"
        theta = f", or {theta} theta" * (abs(timing.theta - _BEST_THETA) > 0.05)
        message = (
            f"In time, the schedule costs {objective - spread:.3g}, where the steps of the Horizon "
            f"promised {scheduled.objective:.3g}. Try more steps, a shorter period or delay{theta}."
        )
        warn(comm, message)
    pairs = zip(following, found, strict=True)
    moments = [(law.mean, law.variance, np.asarray(own.saturation)) for law, own in pairs]
    known = {name: scheduled.parameters.get(name) for name in ("linearisations", "true_adjoints")}
    known = {name: value for name, value in known.items() if value is not None}
    summary = replace(
        FollowingSummary(**vars(settled.summary)),
        parameters=request.parameters() | horizon_parameters(timing) | known,
        objective=objective,
        uncontrolled_objective=scheduled.uncontrolled_objective + idle,
        tracking_error=tracking,
        effort=effort,
        standard_error=error,
        converged=settled.summary.converged and scheduled.converged,
        history=scheduled.history,
        constant_objective=None,
        unlimited_objective=None,
        **described_parts(installed, moments),
    )
    return replace(record, summary=summary, laws=following), spread
