"""The control for one realisation and fixed gains, by true PDE solves."""

from collections.abc import Sequence

import numpy as np

from ..laws.scaling import nodal_controls
from ..laws.testbed import Testbed
from ..linalg.noise import Keys
from ..linalg.scalars import Scalars
from ..reduction.eigenpairs import Operator
from ..reduction.setup import Setup
from ..response.maps import SteadyResponse
from ..runtime.errors import SolverError
from ..runtime.parallel import Array, Indices, collective
from ..solvers.core.costs import ControlCost, SparseProblem, Tracking
from ..solvers.price.boxed_solver import BoxedSolver
from ..solvers.price.node_coupling import NodeCoupling
from ..solvers.price.proximal import BoxedCost
from .bounded_rows import BoundedRows

# The relative duality gap. The error of the control goes with its root.
_TOLERANCE, _MOST_STEPS = 1e-13, 1000


def coupling_among(response: SteadyResponse, keys: Keys, rows: Indices, roots: Array) -> Operator:
    """`D^½ H D^½` in some rows, given the roots of their gains."""

    def action(block: Array) -> Array:
        controls = np.zeros((len(keys), block.shape[1]), order="F")
        controls[rows] = roots * block
        return roots * response.hessian(controls)[rows]

    return Operator(response.comm, action, keys[rows], response.options)


def uncontrolled(
    setup: Setup, index: int, deviations: Sequence[Array], input_change: Array | None
) -> tuple[float, Array]:
    """The tracking cost and the adjoint of one realisation and some inputs, without control."""
    response = setup.discrete[index].response_at(input_change)
    change = setup.reduction.scenarios[index].change(deviations, np.zeros((response.rows, 1)))
    misfit = response.observation.mean_misfit - change
    weighted = response.weigh(misfit, 1.0)
    cost = response.cost(misfit, weighted, 1.0) + response.observation.unreachable
    return cost, response.pull_back(weighted)


def exact_controls(
    setup: Setup,
    index: int,
    active: Indices,
    adjoints: Array,
    gains: Array,
    is_spread: bool = False,
) -> Scalars:
    """The controls in the active rows, for some gains and columns of adjoints without control.

    With α = 0 they are point masses, unless `is_spread` says that bounds spread them out.
    """
    model = setup.reduction
    if model.cost.alpha or is_spread:
        rows, factor = model.cost.per_row(gains), model.spectra[index][1]
        solve = model.scenarios[index].exact_control
        scaled = np.column_stack([solve(adjoint, rows, factor) for adjoint in adjoints.T])
    else:
        scaled = _exact_masses(setup, index, adjoints, gains)
    return nodal_controls(setup, active, scaled)


def input_controls(
    setup: Setup, index: int, active: Indices, gains: Array | None, is_spread: bool = False
) -> Scalars | None:
    """What a unit of each known input adds to the control without bounds, for some gains."""
    discrete = setup.discrete[index]
    if discrete.inputs is None or gains is None:
        return None
    adjoints = discrete.response.pull_back(discrete.inputs.weighted(discrete.response.observation))
    own = np.zeros(len(gains))
    own[active] = gains[active]
    return exact_controls(setup, index, active, adjoints, own, is_spread)


def _exact_masses(setup: Setup, index: int, adjoints: Array, gains: Array) -> Array:
    """The scaled controls on the few nodes with a gain, which may be infinite. Collective."""
    model, coupling = setup.reduction, NodeCoupling(setup.reduction.problem().only(index))
    coupling.choose(gains > 0)
    loads = coupling.gather(adjoints)
    own = coupling.gather(model.cost.per_row(gains))
    with collective(model.cost.comm):
        if len(loads):
            matrix = coupling.grams[0] + np.diag(1 / own)
            scale = np.sqrt(np.diag(matrix))[:, None]
            loads = np.linalg.lstsq(matrix / scale / scale.T, loads / scale, rcond=None)[0] / scale
    return coupling.scatter([loads])[0]


def exact_within_bounds(
    own: Testbed,
    index: int,
    deviations: Sequence[Array],
    input_change: Array | None,
    law: BoundedRows,
) -> Array:
    """The control in the active rows, by the correction loop on the law's small problem."""
    model, comm = own.setup.reduction, own.nodes.comm
    response, rows = model.scenarios[index].response, model.cost.rows(own.active)
    roots = (np.sqrt(model.cost.per_row(model.cost.weights))[rows] * law.scale)[:, None]
    idle, adjoint = uncontrolled(own.setup, index, deviations, input_change)
    loads = roots * adjoint[rows]
    product = coupling_among(response, own.nodes.keys(), rows, roots).action
    # In the law's variables, each row is a node with a weight and a price of effort of one.
    cost = ControlCost(comm, np.ones(len(rows)), 1, 1.0)
    tracking = Tracking.quadratic(comm, idle, loads, law.factor, product)
    problem = SparseProblem(cost, [tracking], response.options, own.nodes.keys()[rows])
    box = BoxedCost(1.0, 0.0, *((end / law.scale)[:, None] for end in (law.lower, law.upper)))
    solution = BoxedSolver(problem).solve(box, _TOLERANCE, _MOST_STEPS)
    if solution.certificate.gap > _TOLERANCE**0.5:
        raise SolverError(f"The exact control was not found: {solution.shortfall}.")
    return law.control(solution.controls[0][:, 0])
