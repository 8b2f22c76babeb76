"""From a request for hardware and a period to its result: the layout and its controller."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..dynamics.controller_design import ControllerDesign, UnstabilisableError, design_controller
from ..dynamics.judgement import Installation, InstalledModel
from ..dynamics.pencil import check_dynamics
from ..dynamics.search_model import SearchModel
from ..dynamics.search_plant import Layout
from ..laws.controller import ControllerPlan
from ..reduction.joint import Selection
from ..reduction.reduce import Solvable, setup_of
from ..reduction.setup import Setup
from ..results.feedback_loop import FeedbackLoop
from ..results.result import Result
from ..runtime.progress import log, stage, warn
from ..sites.device_sites import DeviceSites
from ..sites.obstacles import check_request
from ..sites.ports import chosen_ports, device_ports, dynamics_of, sensor_ports
from ..sites.sensor_sites import SensorSites
from ..solvers.core.solution import Iteration
from ..summaries.summary import FeedbackSummary
from .feedback_choice import shortlist
from .part_tables import described_parts
from .plants import StaticProblem
from .request import Bill, Request

# Random probes give the variance that they stand in for to about a third. That is worth a warning
# if it is this share of the objective.
_MUCH_PROBED = 0.02
# A later layout on the short list must be better by this share, which round-off cannot reach.
_BETTER = 1e-4


def place_in_time(
    setup: Setup, request: Request, problem: StaticProblem, bill: Bill | None = None
) -> Result:
    """Choose the design with its controller, and judge it on the whole mesh. Collective.

    Args:
        setup: The reduced problem.
        request: What the user asks for.
        problem: The sites to choose from.
        bill: The labels of the parts, if the sites are those of an earlier design.
    """
    for part in setup.discrete:
        check_dynamics(part)
    sites, spots, delay, seed = problem.devices, problem.sensors, request.delay, request.seed
    assert spots is not None and request.period is not None
    check_request(sites, spots)
    comm, alpha = setup.nodes.comm, setup.reduction.cost.alpha
    moved, seen = device_ports(sites), sensor_ports(spots)
    dynamics = dynamics_of(setup, request.period)
    with stage("optimise"):
        model_for = partial(SearchModel, dynamics, moved, seen, alpha, delay)
        rough = sites.limits is not None or len(dynamics) > 1
        layouts, objectives = shortlist(problem, model_for, rough, seed)
    best, errors = None, []
    for devices, chosen in layouts:
        layout = (sites.sorted(devices), spots.sorted(chosen))
        given = Installation(moved.rows_of(layout[0]), seen.rows_of(layout[1]), alpha, delay)
        with stage("certify"):
            ports = chosen_ports(len(dynamics), moved, seen, layout)
            models = [InstalledModel(*pair, given) for pair in zip(dynamics, ports, strict=True)]
            try:
                design = design_controller(models, seed)
            except UnstabilisableError as error:
                errors.append(error)
                continue
        log(comm, f"controller: objective {design.judgement.objective:.6e}")
        if best is None or design.judgement.objective < (1 - _BETTER) * best[0].judgement.objective:
            best = (design, models, layout)
    if best is None:
        raise errors[0]
    bill = bill or Bill.of(problem, *best[2])
    summary, loops = _described(setup, sites, spots, *best, bill, request.parameters(), objectives)

    def refit(other: Solvable | None) -> Result:
        own = setup if other is None else setup_of(other, like=setup)
        return place_in_time(own, request, bill.only(request).on(own), bill)

    support = np.isin(np.arange(len(setup.reduction.cost.weights)), loops[0].active)
    return Result(summary, support, loops, refit)


def _described(
    setup: Setup,
    sites: DeviceSites,
    spots: SensorSites,
    design: ControllerDesign,
    models: Sequence[InstalledModel],
    layout: Layout,
    bill: Bill,
    parameters: dict[str, Any],
    objectives: Sequence[float],
) -> tuple[FeedbackSummary, list[FeedbackLoop]]:
    comm, cost, judged, (devices, sensors) = (
        setup.nodes.comm,
        setup.reduction.cost,
        design.judgement,
        layout,
    )
    shapes = ((len(devices), *sites.shape), (len(sensors), *spots.shape))
    plan = ControllerPlan(
        {((), ()): design.law}, design.blueprint, parameters["period"], parameters["delay"], *shapes
    )
    efforts = models[0].installation.devices.efforts
    controls = Selection(sites.candidates, devices, sites.shapes).columns(devices) * np.sqrt(
        efforts
    )
    pairs = enumerate(zip(models, judged.deliveries, strict=True))
    loops = [FeedbackLoop(setup, index, controls, plan, *pair) for index, pair in pairs]
    chances = np.array([model.dynamics.probability for model in models])
    idle = np.array([model.uncontrolled() for model in models])
    varying = np.where(
        idle < np.inf, idle - [m.plant.mean.constant for m in models], judged.objective
    )
    probed = (
        chances @ (varying * [m.dynamics.shapes.probed for m in models]) / (judged.objective or 1.0)
    )
    if probed > _MUCH_PROBED:
        warn(
            comm,
            f"A random field is so rough that probes stand in for up to {probed:.0%} of the "
            "objective, which is uncertain by a part of that.",
        )
    if design.blueprint.caution > 1:
        warn(
            comm,
            "The best controller could not be shown to be stable on the whole mesh, since too many "
            f"modes ring. This one is gentler, as for {design.blueprint.caution:g} times alpha. "
            "Damping that grows with the frequency, or a lag in the sensors, may "
            "allow a better one.",
        )
    if not judged.converged:
        warn(
            comm,
            "With its limits the loop had not become stationary when the runs ended, so the "
            "objective may be larger.",
        )
    if design.law.is_limited and not np.isfinite(idle).all():
        message = (
            "The PDE is unstable without control, so a load that is large enough will overcome the "
            "limits for good. That did not happen in the runs that gave the objective."
        )
        warn(comm, message, UserWarning)
    dials = [(part.mean, part.variance, part.saturation) for part in judged.deliveries]
    summary = FeedbackSummary(
        method="BestController",
        parameters=parameters,
        alpha=cost.alpha,
        beta=0.0,
        objective=judged.objective,
        uncontrolled_objective=float(chances @ idle),
        tracking_error=judged.tracking_error,
        effort=judged.effort,
        gap=judged.model_error,
        mode_error=float(probed),
        converged=judged.converged,
        rank=len(design.law.A),
        modes=max(len(model.dynamics.shapes.rates) for model in models),
        history=tuple(Iteration(value, 0.0, 0, 0.0) for value in objectives),
        standard_error=judged.standard_error,
        **described_parts(setup, sites, devices, bill, dials),
    )
    return summary, loops
