"""The tracking cost, in terms of the state's unknowns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..linalg.scalars import Scalars, narrowed
from ..linalg.shell import conjugate_gradients
from ..linalg.sparse import SparseMatrix
from ..problem.statement import Statement
from ..runtime import checks
from ..runtime.parallel import largest
from ..spaces.assembly import assemble_scalar
from ..spaces.nodes import Nodes, function_space
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..spaces.values import is_complex, is_ufl
from .common import CommonParts


@dataclass(frozen=True)
class Goal:
    """What is tracked, and towards what.

    Attributes:
        metric: M, the products of the tracked quantity of each two basis functions.
        target: The value that the tracked quantity should have, as a UFL expression.
        degree: The quadrature degree of all terms of the cost, which keeps their sum a square,
            or `None` if the state itself is tracked.
        is_complex: Whether the target has an imaginary part.
    """

    metric: SparseMatrix
    target: Any
    degree: int | None
    is_complex: bool


def target_expression(space: StateSpace, region: Region, track: Any, target: Any) -> Any:
    """A callable has no degree to integrate it by, so it is interpolated at the state's."""
    if is_ufl(target):
        return target
    own = function_space(space.blocks[0], "Lagrange", space.degree, track.ufl_shape)
    nodes = Nodes.in_region(own, region)
    return nodes.function(nodes.read(target, "target", allow_complex=True), "target")


def assemble_goal(problem: Statement, common: CommonParts | None = None) -> Goal:
    """Read the target, and assemble the metric."""
    space, region, track = problem.space, problem.observe, problem.track
    # A target that moves would need a projection in every step.
    plain = not space.blocked and isinstance(track, ufl.Argument) and problem.timing is None
    degree = None
    given = is_ufl(problem.target) or callable(problem.target) or np.any(problem.target)
    if plain and not largest(space.comm, given):
        target = ufl.zero(track.ufl_shape)
    else:
        target = target_expression(space, region, track, problem.target)
    if not plain:
        degree = cost_degree(problem, target)
    form = region.product(track, tested(problem), degree)
    metric = (common or CommonParts()).get(space, form, lambda: space.matrix(form))
    checks.finite(space.comm, "track", metric.apply(np.ones((space.rows, 1))))
    return Goal(metric, target, degree, bool(largest(space.comm, is_complex(target))))


def cost_degree(problem: Statement, target: Any) -> int:
    """A quadrature degree for the square of what is tracked less a target."""
    region = problem.observe
    both = region.side(problem.track) + region.side(target)
    square = region.product(both, both).integrals()[0].integrand()
    curved = not problem.space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    return estimate_total_polynomial_degree(expand_derivatives(square)) + 2 * curved


def tested(problem: Statement) -> Any:
    """What is tracked, with the test function in the place of the trial function."""
    return problem.space.substitute(problem.track, 1, problem.space.arguments(0))


@dataclass(frozen=True)
class Misfit:
    """What a state leaves of a target, as `O state + rest`, where O gives what is tracked.

    Attributes:
        state: One column. It is zero unless the state itself is tracked.
        rest: An expression, or `None` for zero.
        products: Those of `rest` with the tracked basis, or `None` if it is orthogonal to that.
    """

    state: Scalars
    rest: Any
    products: Scalars | None


def misfit(problem: Statement, goal: Goal, target: Any, state: Scalars) -> Misfit:
    """That of one column. Only a target of the state itself is projected.

    Another projection would take a solve with M, which for derivatives is as hard as the PDE.
    """
    space, region = problem.space, problem.observe
    if goal.degree is None:
        projection, rest = _project(problem, goal, target)
        return Misfit(projection - state, rest, None)
    reached = space.substitute(problem.track, 1, space.functions(state[:, 0]))
    rest = region.side(target) - region.side(reached)
    loads = space.vector(region.product(rest, tested(problem), goal.degree))
    checks.finite(space.comm, "target", loads)
    return Misfit(0 * state, rest, loads[:, None])


def rest_product(problem: Statement, goal: Goal, first: Misfit, second: Misfit) -> float:
    """The real product of two rests, over the observed region."""
    if first.rest is None or second.rest is None:
        return 0.0
    return assemble_scalar(problem.observe.product(first.rest, second.rest, goal.degree))


def _project(problem: Statement, goal: Goal, target: Any) -> tuple[Scalars, Any]:
    """Split the target of the state itself into its L² projection and a rest that none follows."""
    space, comm = problem.space, problem.space.comm
    if isinstance(target, ufl.classes.Zero):
        return np.zeros((space.rows, 1)), None
    if isinstance(target, fem.Function) and target.function_space is space.blocks[0]:
        checks.finite(comm, "target", target.x.array[: space.rows])
        return narrowed(comm, target.x.array[: space.rows, None].copy()), None

    loads = space.vector(problem.observe.product(target, tested(problem)))
    checks.finite(comm, "target", loads)
    diagonal = goal.metric.diagonal()
    # Basis functions that vanish on a region of facets leave round-off in its mass matrix.
    seen = diagonal > 1e-24 * largest(comm, diagonal)

    def solve(part: Scalars) -> Scalars:
        options, jacobi = problem.options.child("target_"), np.where(seen, diagonal, np.inf)
        return conjugate_gradients(
            comm, goal.metric.apply, jacobi, part, options, rtol=1e-13, max_iterations=2000
        )[0]

    values = solve(loads.real) + 1j * solve(loads.imag) if np.iscomplexobj(loads) else solve(loads)
    return values[:, None], target - space.functions(values)[0]
