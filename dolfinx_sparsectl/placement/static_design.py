"""From the sites of hardware to a result: the static law as deployed, and what it achieves."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..reduction.reduce import Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result, relabelled
from ..runtime import checks
from ..runtime.progress import log, stage, warn
from ..solvers.core.solution import Iteration
from ..solvers.static.branching import MOST_NODES
from ..summaries.summary import HardwareSummary, Restrictions
from .deployment import deploy
from .design import Design, bound_on_all, choose, tightened
from .part_tables import described_parts
from .plants import StaticProblem
from .reporter import ROUND_OFF
from .request import Bill, Request

# A sampled objective may fall short of a tight bound by this many standard errors, once in 1e5.
_ERRORS = 6


def place_settled(setup: Setup, request: Request, problem: StaticProblem) -> Result:
    """Choose the design for a state that has settled, and evaluate it. Collective."""
    with stage("optimise"):
        design, finished = choose(problem, request.seed), True
        if request.gap is not None:
            design, finished = tightened(problem, design, request.gap, request.seed)
    result = _result(setup, request, problem, design)
    if request.gap is None or (reached := result.layout_gap or 0.0) <= request.gap + ROUND_OFF:
        return result
    cause = f"Branching stopped at its cap of {MOST_NODES:,} nodes"
    if finished:
        cause = "The bound leaves out what the limits, the sensors and the omitted modes cost"
    warn(setup.nodes.comm, f"layout_gap is {reached:.2%}, and not {request.gap:.2%}. {cause}.")
    return relabelled(result, converged=False)


def _refit(
    origin: Setup, request: Request, bill: Bill, design: Design, other: Solvable | None
) -> Result:
    """Evaluate a layout anew. Its bound still concerns all that the `request` allows."""
    setup = origin if other is None else setup_of(other, like=origin)
    problem, bound = bill.only(request).on(setup), design.bound
    with stage("optimise"):
        bound = bound if setup is origin else bound_on_all(request.on(setup), request.seed)
        design = replace(choose(problem, request.seed), bound=bound)
    return _result(setup, request, problem, design, bill)


def _result(
    setup: Setup, request: Request, problem: StaticProblem, design: Design, bill: Bill | None = None
) -> Result:
    model, comm, sites, spots = setup.reduction, setup.nodes.comm, problem.devices, problem.sensors
    devices, sensors = sites.sorted(design.devices), None
    if spots is not None and design.sensors is not None and len(design.sensors):
        sensors = spots.sorted(design.sensors)
    bill = bill or Bill.of(problem, devices, sensors)
    parts = [
        deploy(setup, problem, index, devices, sensors, bool(request.sensors), request.seed)
        for index in range(len(model.scenarios))
    ]
    uncontrolled = sum(part.uncontrolled for part in parts)
    # Scenarios share their seed, so their errors may add up.
    error = sum(part.error + part.sensed.error for part in parts)
    slack = ROUND_OFF * uncontrolled + _ERRORS * error
    free, limited, objective = (
        uncontrolled - checks.at_most("The gain of the devices", gain, uncontrolled, slack)
        for gain in np.sum(
            [(p.free.gain, p.limited.gain, p.sensed.gain) for p in parts], 0
        ).tolist()
    )
    effort = float(sum(part.sensed.square.sum() for part in parts)) / 2
    price = checks.at_most("The price of the effort", model.cost.alpha * effort, objective, slack)
    bound = objective if design.bound == np.inf else float(design.bound)
    loops = [part.loop for part in parts]
    dials = [
        (p.loop.law.program.mean, p.loop.law.program.variance, p.sensed.saturation) for p in parts
    ]
    summary = HardwareSummary(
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
        **described_parts(setup, sites, devices, bill, dials),
    )
    log(comm, f"{summary.method}: objective {objective:.9e}")
    support = np.isin(np.arange(len(model.cost.weights)), loops[0].active)
    return Result(summary, support, loops, partial(_refit, setup, request, bill, design))
