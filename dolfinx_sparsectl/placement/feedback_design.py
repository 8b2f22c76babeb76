"""From a request for hardware and a period to its result: the layout and its controller."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..dynamics.controller_design import ControllerDesign, UnstabilisableError, design_controller
from ..dynamics.judgement import Installation, InstalledModel
from ..dynamics.pencil import check_dynamics
from ..dynamics.search_model import Layout, SearchModel
from ..laws.controller import ControllerPlan
from ..problem.hardware import Actuators, Sensors
from ..reduction.joint import Selection
from ..results.devices import Actuator, Devices
from ..results.feedback_loop import FeedbackLoop
from ..results.parts import Parts
from ..results.result import Result
from ..results.setup import Setup
from ..results.summary import FeedbackSummary
from ..runtime.parallel import Array, total
from ..runtime.progress import log, stage, warn
from ..solvers.core.solution import Iteration
from ..solvers.feedback.limited_loop import Delivery
from .feedback_choice import shortlist
from .feedback_sites import chosen_ports, device_ports, dynamics_of, sensor_ports
from .plants import StaticProblem
from .reduce import Solvable, setup_of
from .sites import DeviceSites, SensorSites, device_sites, sensor_sites

# Random probes give the variance that they stand in for to about a third. That is worth a warning
# if it is this share of the objective.
_MUCH_PROBED = 0.02
# A later layout on the short list must be better by this share, which round-off cannot reach.
_BETTER = 1e-4


def place_in_time(
    setup: Setup, actuators: Actuators, sensors: Sensors, period: float, delay: int, seed: int
) -> Result:
    """Choose the design with its controller, and judge it on the whole mesh. Collective."""
    for part in setup.discrete:
        check_dynamics(part)
    with stage("assemble"):
        sites, spots = device_sites(setup, actuators), sensor_sites(setup, sensors)
    comm, alpha = setup.nodes.comm, setup.reduction.cost.alpha
    moved, seen = (
        device_ports(setup, sites, actuators.lag),
        sensor_ports(spots, sensors.lag, sensors.derivative),
    )
    dynamics = dynamics_of(setup, period)
    limited = bool(total(comm, np.isfinite([moved.rows.lower, moved.rows.upper])))
    with stage("optimise"):
        model_for = partial(SearchModel, dynamics, moved, seen, alpha, delay)
        static = StaticProblem(setup.reduction, sites, spots)
        layouts, objectives = shortlist(static, model_for, limited or len(dynamics) > 1, seed)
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
    parameters = {"radius": actuators.radius, "limits": actuators.limits, "seed": seed}
    parameters |= {"noise": sensors.noise, "period": period, "delay": delay}
    summary, loops = _described(setup, sites, spots, *best, parameters, objectives)
    centres = sites.candidates.share(sites.points, best[2][0])
    same = (
        replace(actuators, at=None, fixed=centres),
        replace(sensors, at=None, fixed=summary.sensors),
    )

    summary = replace(summary, parts_list=Parts(same[:1], same[1:]))

    def refit(other: Solvable | None) -> Result:
        return place_in_time(
            setup if other is None else setup_of(other, like=setup), *same, period, delay, seed
        )

    support = np.isin(np.arange(len(setup.reduction.cost.weights)), loops[0].active)
    return Result(summary, support, loops, refit)


def _described(
    setup: Setup,
    sites: DeviceSites,
    spots: SensorSites,
    design: ControllerDesign,
    models: Sequence[InstalledModel],
    layout: Layout,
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
    sizes, centres = (sites.candidates.share(a, devices) for a in (sites.sizes, sites.points))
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
    summary = FeedbackSummary(
        method="BestController",
        parameters=parameters,
        alpha=cost.alpha,
        beta=0.0,
        objective=judged.objective,
        uncontrolled_objective=float(chances @ idle),
        tracking_error=judged.tracking_error,
        effort=judged.effort,
        coverage=min(float(sizes.sum()) / total(comm, cost.weights), 1.0),
        gap=judged.model_error,
        mode_error=float(probed),
        converged=judged.converged,
        rank=len(design.law.A),
        modes=max(len(model.dynamics.shapes.rates) for model in models),
        history=tuple(Iteration(value, 0.0, 0, 0.0) for value in objectives),
        devices=_devices(judged.deliveries, chances, centres, sizes, sites.shape),
        sensors=spots.candidates.share(spots.points, sensors),
        standard_error=judged.standard_error,
    )
    return summary, loops


def _devices(
    deliveries: Sequence[Delivery],
    chances: Array,
    centres: Array,
    sizes: Array,
    shape: tuple[int, ...],
) -> Devices:
    """The devices, with their dials over all scenarios."""
    mean = chances @ [part.mean for part in deliveries]
    variance = chances @ [part.variance + (part.mean - mean) ** 2 for part in deliveries]
    columns = (mean, np.sqrt(variance), chances @ [part.saturation for part in deliveries])
    efforts = (mean**2 + variance).reshape(len(sizes), -1).sum(axis=1) / sizes
    entries = np.reshape(columns, (3, len(sizes), -1)).swapaxes(0, 1).tolist()
    return Devices(
        Actuator(
            tuple(centre.tolist()),
            float(size),
            float(effort / (efforts.sum() or 1)),
            float(np.sqrt(effort / size)),
            *(tuple(values) if shape else values[0] for values in own),
        )
        for centre, size, effort, own in zip(centres, sizes, efforts, entries, strict=True)
    )
