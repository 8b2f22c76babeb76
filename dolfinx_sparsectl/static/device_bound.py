"""A lower bound on every choice of devices, from letting each candidate be there in part."""

import numpy as np

from ..linalg.tall import principal_columns
from ..runtime.parallel import largest
from ..solvers.area.relaxation import Relaxation
from ..solvers.core.costs import ControlCost, SparseProblem, Tracking
from ..solvers.core.surrogate import MOST_COLUMNS, Surrogate
from ..solvers.static.score_model import Coupling
from .static_problem import StaticProblem

# The bound is mostly loose for devices, and is solved to the second gap only where it is not.
# It holds wherever the iteration stops, so the steps only bound the work.
_TOLERANCES, _MOST_STEPS = (2e-2, 2e-3), 60
# A few devices spread thinly over many candidates, so eigenvalues below this multiple of α barely
# act. The correction adds those that do.
_WEAK = 20


def relaxed_bound(static: StaticProblem, coupling: Coupling, found: float) -> float:
    """The bound for known loads and no limits, which limits and sensors can only raise.

    Args:
        static: The reduced PDE and the candidates.
        coupling: The coupling of the devices, whose factors are a start.
        found: The best objective known.
    """
    model, sites = static.model, static.devices
    if not model.cost.alpha:
        return 0.0  # Any density, however small, could then do all that its candidate can.
    problem, rules, comm = model.problem(), sites.constraints, model.cost.comm

    def tracking(index: int) -> Tracking:
        idle, loads = model.scenarios[index].uncontrolled, static.device_loads(index)
        product = static.device_product(slice(index, index + 1))
        values, factor = principal_columns(comm, coupling.factors[index], MOST_COLUMNS)
        strong = np.ascontiguousarray(factor[:, values > _WEAK * model.cost.alpha])
        return Tracking.quadratic(comm, idle, loads, strong, lambda block: product([block])[0])

    if sites.most_size is None:
        # The relaxation keeps one sum: of the money if all is for sale, and else of the devices.
        for_sale = rules.budget < np.inf and rules.prices.all()
        weights = rules.prices / rules.prices.max() if for_sale else np.ones(len(rules.most))
        budget = rules.largest(weights) if for_sale else float(rules.longest())
        own = weights[sites.constraints.groups[sites.candidates.own]]
        cost = ControlCost(comm, own, sites.candidates.size, model.cost.alpha)
        parts = [*map(tracking, range(len(model.scenarios)))]
        problem = SparseProblem(cost, parts, problem.options, sites.candidates.keys)
    else:
        # Devices at the centres that were left out cover no more than this area.
        budget = rules.longest() * sites.most_size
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
