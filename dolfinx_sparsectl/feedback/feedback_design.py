"""From a request for hardware and a period to its result: the layout and its controller."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..hardware.catalogue import Catalogue
from ..hardware.installation import Installation
from ..hardware.obstacles import check_request
from ..hardware.part_tables import described_parts
from ..hardware.request import Request, check_delay
from ..laws.record import LawRecord
from ..laws.scaling import device_controls
from ..online.plan import ControllerPlan
from ..online.signals import Failures
from ..reduction.reduce import Solvable, setup_of
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.progress import log, stage, warn
from ..runtime.search_progress import begin_stage, note_objective
from ..solvers.core.solution import Iteration
from .controller_design import ControllerDesign, design_controller
from .controller_files import ratings_of
from .demands import demands_of, warn_of_sums
from .dynamics import dynamics_of
from .feedback_choice import shortlist
from .feedback_law import FeedbackLaw, FeedbackSummary
from .installed_model import InstalledModel
from .judgement import warn_of_doubts
from .refusals import UnstabilisableError

# Random probes give the variance that they stand in for to about a third. That is worth a warning
# if it is this share of the objective.
_MUCH_PROBED = 0.02
# A later layout on the short list must be better by this share, which round-off cannot reach.
_BETTER = 1e-4


def place_in_time(
    request: Request, catalogue: Catalogue, earlier: Installation | None = None
) -> Result:
    """Choose the design with its controller, and judge it on the whole mesh. Collective.

    Args:
        request: What the user asks for.
        catalogue: The candidates to choose from.
        earlier: The parts of an earlier design, if the candidates are just those.
    """
    setup, period = catalogue.setup, request.period
    assert period is not None
    if not catalogue.alpha:
        raise InputError("period is not supported with alpha=0: a controller's gains need a price.")
    check_request(catalogue.devices, catalogue.sensors)
    sites = catalogue.devices
    check_delay(request.delay, sites.constraints.longest() * sites.candidates.size)
    dynamics = dynamics_of(setup, period)
    if cause := next(filter(None, (own.beyond_control for own in dynamics)), ""):
        raise UnstabilisableError(cause)
    if request.integral and all(group.derivative for group in request.sensors):
        raise InputError("integral needs a sensor that reads a value, and not only its derivative.")
    with stage("optimise"):
        layouts, objectives = shortlist(catalogue, dynamics, request.delay, request.seed)
    best, errors = None, []
    begin_stage("controllers on the whole mesh")
    for layout in layouts:
        installed = Installation(catalogue, *layout, earlier)
        with stage("certify"):
            models = [
                InstalledModel(own, installed, i, request.delay) for i, own in enumerate(dynamics)
            ]
            demands = demands_of(request, installed)
            ceiling = np.inf if best is None else best[0].judgement.objective
            try:
                design = design_controller(models, request.delay, request.seed, demands, ceiling)
            except UnstabilisableError as error:
                errors.append(error)
                continue
        if design is None:
            continue
        log(setup.nodes.comm, f"controller: objective {design.judgement.objective:.6e}")
        note_objective(design.judgement.objective)
        if best is None or design.judgement.objective < (1 - _BETTER) * best[0].judgement.objective:
            best = (design, models)
    if best is None:
        raise errors[0]
    design, models = best
    installed = models[0].installed
    shapes = (installed.dial_shape, installed.reading_shape)
    inputs = dict(setup.statements[0].inputs)
    plan = ControllerPlan(
        {Failures(): design.law}, design.blueprint, period, request.delay, *shapes, inputs
    )
    active, controls = device_controls(installed)
    ratings = ratings_of(installed)
    laws = []
    for index, (model, own) in enumerate(zip(models, design.judgement.loop_costs, strict=True)):
        common = (model.dynamics.probability, (), controls)
        laws.append(FeedbackLaw(*common, plan, own.mean, own.variance, ratings, index, model))

    def refit(other: Solvable | None) -> Result:
        own = setup if other is None else setup_of(other, like=setup)
        return place_in_time(request, request.only(installed.parts).on(own), installed)

    summary = _summary(design, models, request.parameters(), objectives)
    return Result(LawRecord.of(setup, summary, active, laws, installed), refit)


def _summary(
    design: ControllerDesign,
    models: Sequence[InstalledModel],
    parameters: dict[str, Any],
    objectives: Sequence[float],
) -> FeedbackSummary:
    """The numbers of a design, with a warning for each that is in doubt."""
    installed, judged = models[0].installed, design.judgement
    comm = installed.catalogue.setup.nodes.comm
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
    if design.is_gentle:
        cause = "It relies on finer details of the PDE than a model resolves. More noise"
        if any(model.dynamics.rings for model in models):
            cause = "Too many modes ring. Damping that grows with the frequency"
        message = (
            "The best controller could not be shown to be stable on the whole mesh, so this one is "
            f"gentler. {cause}, or a lag in the sensors, may allow a better one."
        )
        warn(comm, message)
    if models[0].plant.mean.input_loads is not None and not len(design.law.A):
        message = (
            "No feedback was found that matches constant dials. These follow the inputs, but the "
            "plant then takes its own time to settle."
        )
        warn(comm, message)
    warn_of_doubts(models, judged)
    warn_of_sums(comm, design.blueprint, design.law, parameters["period"])
    proven = all(model.dynamics.growth.is_ruled_out for model in models)
    dials = [(part.mean, part.variance, part.saturation) for part in judged.loop_costs]
    return FeedbackSummary(
        method="BestController",
        parameters=parameters,
        alpha=installed.catalogue.alpha,
        beta=0.0,
        objective=judged.objective,
        uncontrolled_objective=float(chances @ idle),
        tracking_error=judged.tracking_error,
        effort=judged.effort,
        gap=judged.model_error,
        mode_error=float(probed),
        converged=judged.converged and all(model.dynamics.growth.is_settled for model in models),
        rank=len(design.law.A),
        modes=max(len(model.dynamics.shapes.rates) for model in models),
        history=tuple(Iteration(value, 0.0, 0, 0.0) for value in objectives),
        standard_error=judged.standard_error,
        stability="proven" if proven else "estimated",
        constant_objective=design.constant,
        unlimited_objective=design.unlimited,
        **described_parts(installed, dials),
    )
