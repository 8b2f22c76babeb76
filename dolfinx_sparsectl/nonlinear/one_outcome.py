"""The best control for one outcome of the sources and a law's own gains, on the nonlinear PDE."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..evaluation.draws import Draws
from ..field.bounded_law import BoundedLaw
from ..field.field_law import FieldLaw
from ..laws.testbed import Testbed
from ..reduction.setup import Setup
from ..runtime.errors import SolverError
from ..runtime.parallel import Array, Indices
from ..solvers.core.costs import ControlCost, SparseProblem
from ..solvers.price.proximal import BoxedCost
from .descent import Descent
from .pricing import Pricing
from .true_tracking import TrueSolve, TrueTracking

# The relative gap to aim at, and the one that will do. The control's error goes with its root.
_TOLERANCE, _ENOUGH, _MOST_PASSES = 1e-12, 1e-8, 100


def tracking_of(
    setup: Setup, index: int, deviations: Sequence[Array], input_change: Array | None
) -> TrueTracking:
    """The cost of one outcome, for a control of one column. Collective."""
    zero = np.zeros((setup.discrete[index].response.rows, 1))
    draws = Draws(zero[:0], [own[:, None] for own in deviations], ["the given loads"])
    state = setup.reduction.scenarios[index].change(deviations, zero)
    return TrueTracking(setup, index, draws, np.ones((1, 1)), state, 1.0, input_change)


class _OnGains:
    """A cost in the variables `Z / roots` of some rows, in which the control costs `½ |x|²`."""

    def __init__(self, cost: TrueTracking, rows: Indices, roots: Array) -> None:
        self._cost = cost
        self._rows = rows
        self._roots = roots
        linear = cost.linear
        self.linear = replace(
            linear,
            loads=self._felt(linear.loads),
            factor=self._felt(linear.factor),
            product=lambda block: self._felt(linear.product(self._spread(block))),
        )

    def _felt(self, block: Array) -> Array:
        return self._roots * block[self._rows]

    def _spread(self, block: Array) -> Array:
        controls = np.zeros((len(self._cost.linear.loads), block.shape[1]), order="F")
        controls[self._rows] = self._roots * block
        return controls

    def evaluate(self, control: Array, near: TrueSolve | None) -> TrueSolve:
        point = self._cost.evaluate(self._spread(control), near)
        adjoint, image = self._felt(point.adjoint), self._felt(point.image)
        return replace(point, control=control, adjoint=adjoint, image=image)


def best_control(
    own: Testbed, index: int, law: FieldLaw | BoundedLaw, deviations: Sequence[Array]
) -> Array:
    """The control in the law's active rows. Collective."""
    setup, comm = own.setup, own.nodes.comm
    nodal = setup.reduction.cost
    rows = nodal.rows(own.active)
    weights = np.sqrt(nodal.per_row(nodal.weights))[rows]
    if isinstance(law, BoundedLaw):
        scale, lower, upper = law.rows.scale, law.rows.lower, law.rows.upper
    else:
        assert law.gains is not None
        scale = np.sqrt(nodal.per_row(law.gains))[rows] / weights
        lower, upper = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    tracking = _OnGains(
        tracking_of(setup, index, deviations, law.input_change), rows, (weights * scale)[:, None]
    )
    cost = ControlCost(comm, np.ones(len(rows)), 1, 1.0)
    box = BoxedCost(1.0, 0.0, (lower / scale)[:, None], (upper / scale)[:, None])
    options = setup.discrete[index].response.options
    problem = SparseProblem(cost, [tracking.linear], options, own.nodes.keys()[rows])
    pricing = Pricing(cost, 0.0, box=box if isinstance(law, BoundedLaw) else None)
    solution = Descent(problem, [tracking]).solve(pricing, _TOLERANCE, _MOST_PASSES)
    if solution.certificate.gap > _ENOUGH:
        raise SolverError(f"The exact control was not found: {solution.shortfall}.")
    return np.clip(scale * solution.controls[0][:, 0], lower, upper)
