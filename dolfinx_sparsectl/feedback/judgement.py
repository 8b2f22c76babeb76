"""What a controller delivers on the whole mesh: on ever richer models, until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..online.compensator import Compensator
from ..online.limited_loop import LoopCost, Sampling, loop_cost
from ..online.linear_loop import LinearLoop
from ..runtime.parallel import on_root
from ..runtime.progress import warn
from .installed_model import InstalledModel

# The runs that limits call for take a few seconds at most. They would not see a loss that is ten
# thousand times below their tolerance.
_SAMPLING = Sampling(runs=512, tolerance=3e-3, steps=2400, negligible=3e-7)


@dataclass(frozen=True)
class Judgement:
    """What a controller achieves over all scenarios.

    Attributes:
        objective: `tracking_error + alpha * effort`, or infinity if the loop is not stable.
        tracking_error: Averaged over all time, between the readings too.
        effort: Half the mean square of the control.
        standard_error: That of `objective`, which is sampled if the dials meet their limits.
        stable: Whether the loop is stable in every scenario.
        model_error: The share by which the two richest models differ in `objective`.
        converged: Whether those agree, and the runs with limits had settled.
        loop_costs: The cost and the moments of the dials in each scenario.
    """

    objective: float
    tracking_error: float
    effort: float
    standard_error: float
    stable: bool
    model_error: float
    converged: bool
    loop_costs: tuple[LoopCost, ...]


def judge(models: Sequence[InstalledModel], law: Compensator, seed: int = 0) -> Judgement:
    """Evaluate a controller with its limits, for a model of each scenario. Collective."""
    comm, given = models[0].dynamics.pencil.comm, models[0].installed
    errors, agreed = zip(*(model.converge(law) for model in models), strict=True)
    loops = (LinearLoop(model.plant, law) for model in models)
    loop_costs = on_root(comm, lambda: tuple(loop_cost(loop, seed, _SAMPLING) for loop in loops))
    converged = all(agreed) and all(part.stationary for part in loop_costs)
    if any(part.cost == np.inf for part in loop_costs):
        return Judgement(np.inf, np.inf, np.inf, 0.0, False, max(errors), converged, loop_costs)
    chances = np.array([model.dynamics.probability for model in models])
    # Scenarios share their seed, so their errors may add up.
    objective, error = map(float, chances @ [(part.cost, part.error) for part in loop_costs])
    squares = chances @ [part.mean**2 + part.variance for part in loop_costs]
    effort = float(squares @ given.efforts / 2)
    tracking = objective - given.catalogue.alpha * effort
    return Judgement(objective, tracking, effort, error, True, max(errors), converged, loop_costs)


def warn_of_doubts(models: Sequence[InstalledModel], judged: Judgement) -> None:
    """Say what may be wrong with the figures of a stable loop. Collective."""
    comm = models[0].dynamics.pencil.comm
    if not all(part.stationary for part in judged.loop_costs):
        message = (
            "The objective did not converge: with its limits the loop had not settled when the "
            "runs ended, so it may be far larger. The plant is too slow beside the controller. A "
            "longer period, a larger alpha or wider limits bring them closer."
        )
        warn(comm, message)
    elif not judged.converged:
        message = (
            "The evaluation in time did not converge: the two richest models of the PDE differ by "
            f"{judged.model_error:.1e} of the objective, or in a mode that could upset the loop."
        )
        warn(comm, message)
    grows = any(np.any(model.dynamics.eigenvalues.real > 0) for model in models)
    if grows and models[0].installed.limits.bounded.any():
        message = (
            "The PDE is unstable without control, so a load that is large enough will overcome the "
            "limits for good. That did not happen in the runs that gave the objective."
        )
        warn(comm, message, UserWarning)
