"""A lower bound on every choice of devices, from letting each candidate be there in part."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..reduction.model import Reduction
from ..reduction.scenario import ReducedScenario
from ..runtime.parallel import Array, largest
from ..solvers.area.relaxation import Relaxation
from ..solvers.core.correction import Surrogate
from ..solvers.core.costs import ControlCost, SparseProblem, Tracking
from .sites import DeviceSites

# The bound is mostly loose for devices, and is solved to the second gap only where it is not.
# It holds wherever the iteration stops, so the steps only bound the work.
_TOLERANCES, _MOST_STEPS = (2e-2, 2e-3), 60


def relaxed_bound(
    model: Reduction, sites: DeviceSites, factors: Sequence[Array], found: float
) -> float:
    """The bound for known loads and no limits, which limits and sensors can only raise.

    Args:
        model: The reduced PDE.
        sites: The candidates.
        factors: For each scenario, a factor of the candidates' coupling, to start from.
        found: The best objective known.
    """
    problem, budget, comm = model.problem(), float(sites.constraints.count), model.cost.comm

    def evaluate(scenario: ReducedScenario, amplitudes: Array) -> tuple[float, Array]:
        value, adjoint = scenario.evaluate(sites.shapes.apply_transpose(amplitudes))
        return value, np.ascontiguousarray(sites.shapes.apply(adjoint))

    if sites.most_size is None:
        cost = ControlCost(comm, np.ones(len(sites.sizes)), sites.candidates.size, model.cost.alpha)
        parts = [
            Tracking(s.uncontrolled, sites.shapes.apply(s.loads), factor, partial(evaluate, s))
            for s, factor in zip(model.scenarios, factors, strict=True)
        ]
        problem = SparseProblem(cost, parts, problem.options, sites.candidates.keys)
    else:
        # Devices at the centres that were left out cover no more than this area.
        budget *= sites.most_size
    if not largest(comm, problem.cost.rms([part.loads for part in problem.scenarios])):
        # No device responds to the retained loads, so what those cost remains.
        return max(problem.uncontrolled - model.omitted_variance / 2, 0.0)
    relaxation = Relaxation(problem, [Surrogate(problem.cost, s) for s in problem.scenarios])
    for tolerance in _TOLERANCES:
        relaxation.solve(budget, _MOST_STEPS, tolerance)
        if relaxation.bound < (1 - 2 * tolerance) * found:
            break
    # The dials also respond to the modes that the reduced model lacks.
    return max(relaxation.bound - model.omitted_variance / 2, 0.0)
