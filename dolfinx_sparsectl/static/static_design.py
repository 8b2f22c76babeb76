"""From the sites of hardware to a result: the static law as deployed, and what it achieves."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..hardware.catalogue import Catalogue
from ..hardware.installation import Installation
from ..hardware.part_tables import described_parts
from ..hardware.request import Request
from ..laws.record import LawRecord
from ..laws.scaling import device_controls
from ..reduction.reduce import Solvable, setup_of
from ..results.result import Result, relabelled
from ..runtime import checks
from ..runtime.checks import ROUND_OFF
from ..runtime.errors import InputError
from ..runtime.parallel import Indices
from ..runtime.progress import log, stage, warn
from ..solvers.core.solution import Iteration
from ..solvers.static.branching import MOST_NODES
from ..solvers.static.saturation import ERRORS
from ..summaries.summary import Restrictions
from .deployment import deploy
from .dial_law import DialSummary
from .static_choice import ChosenLayout, bound_on_all, choose, tightened
from .static_problem import StaticProblem


def place_settled(request: Request, catalogue: Catalogue) -> Result:
    """Choose the design for a state that has settled, and evaluate it. Collective."""
    if request.gap is not None and not catalogue.alpha:
        raise InputError("gap is not supported with alpha=0, for which branching has no bounds.")
    problem = _settled(catalogue)
    with stage("optimise"):
        design, finished = choose(problem, request.seed), True
        if request.gap is not None:
            design, finished = tightened(problem, design, request.gap, request.seed)
    result = _result(request, problem, design)
    if request.gap is None or (reached := result.layout_gap or 0.0) <= request.gap + ROUND_OFF:
        return result
    cause = f"Branching stopped at its cap of {MOST_NODES:,} nodes"
    if finished:
        cause = "The bound leaves out what the limits, the sensors and the omitted modes cost"
    warn(
        problem.model.cost.comm, f"layout_gap is {reached:.2%}, and not {request.gap:.2%}. {cause}."
    )
    return relabelled(result, converged=False)


def place_chosen(
    request: Request, catalogue: Catalogue, devices: Indices, sensors: Indices | None
) -> Result:
    """The design of some candidates that were chosen elsewhere, with a bound of zero."""
    return _result(request, _settled(catalogue), ChosenLayout(devices, sensors, 0.0))


def _settled(catalogue: Catalogue) -> StaticProblem:
    """A static law can do without sensors, if the money is better spent on devices."""
    spots = catalogue.sensors
    spots = spots and replace(spots, constraints=replace(spots.constraints, may_be_empty=True))
    return StaticProblem(catalogue.setup, catalogue.devices, spots)


def _refit(
    request: Request, earlier: Installation, design: ChosenLayout, other: Solvable | None
) -> Result:
    """Evaluate a layout anew. Its bound still concerns all that the `request` allows."""
    origin = earlier.catalogue.setup
    setup = origin if other is None else setup_of(other, like=origin)
    problem, bound = _settled(request.only(earlier.parts).on(setup)), design.bound
    with stage("optimise"):
        if setup is not origin:
            bound = bound_on_all(_settled(request.on(setup)), request.seed)
        design = replace(choose(problem, request.seed), bound=bound)
    return _result(request, problem, design, earlier)


def _result(
    request: Request,
    problem: StaticProblem,
    design: ChosenLayout,
    earlier: Installation | None = None,
) -> Result:
    model = problem.model
    installed = Installation(problem, design.devices, design.sensors, earlier)
    active, controls = device_controls(installed)
    parts = [
        deploy(problem, installed, controls, index, bool(request.sensors), request.seed)
        for index in range(len(model.scenarios))
    ]
    uncontrolled = sum(part.uncontrolled for part in parts)
    # Scenarios share their seed, so their errors may add up.
    error = sum(part.error + part.sensed.error for part in parts)
    slack = ROUND_OFF * uncontrolled + ERRORS * error
    free, limited, objective = (
        uncontrolled - checks.at_most("The gain of the devices", gain, uncontrolled, slack)
        for gain in np.sum(
            [(p.free.gain, p.limited.gain, p.sensed.gain) for p in parts], 0
        ).tolist()
    )
    effort = float(sum(part.sensed.square.sum() for part in parts)) / 2
    price = checks.at_most("The price of the effort", model.cost.alpha * effort, objective, slack)
    bound = objective if design.bound == np.inf else float(design.bound)
    dials = [(p.law.program.mean, p.law.program.variance, p.sensed.saturation) for p in parts]
    summary = DialSummary(
        method="BestHardware",
        parameters=request.parameters(),
        alpha=model.cost.alpha,
        beta=0.0,
        objective=objective,
        uncontrolled_objective=uncontrolled,
        tracking_error=objective - price,
        effort=effort,
        lower_bound=checks.at_most("The lower bound", bound, objective, slack),
        gap=0.0,
        mode_error=0.0,
        converged=True,
        rank=model.rank,
        modes=model.modes,
        history=tuple(Iteration(cost, 0.0, 0, 0.0) for cost in (*design.objectives, objective)),
        restrictions=Restrictions(free, limited, objective),
        standard_error=error,
        **described_parts(installed, dials),
    )
    log(model.cost.comm, f"{summary.method}: objective {objective:.9e}")
    record = LawRecord.of(problem.setup, summary, active, [p.law for p in parts], installed)
    return Result(record, partial(_refit, request, installed, design))
