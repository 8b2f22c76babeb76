"""The tracked error `track − target` at points, and its mean and spread as Functions."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from ..laws.outcome import RandomState
from ..linalg.scalars import Scalars, from_pairs
from ..reduction.setup import Setup
from ..response.discretise import Discrete
from ..response.tracking import target_expression
from ..runtime import compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from ..spaces.assembly import assemble_vector
from ..spaces.complex_forms import with_build_scalars
from ..spaces.entities import Entities
from ..spaces.forms import is_single_valued
from ..spaces.nodes import Nodes, fill, function_space
from ..spaces.region import Region, add_across_ranks
from ..spaces.values import is_ufl


def needs_facets(track: Any) -> bool:
    """Whether an expression holds a normal, a jump or a side, and so has no value in a cell."""
    return bool(extract_type(track, (ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)))


def error_space(parts: Sequence[Discrete]) -> fem.FunctionSpace:
    """A Lagrange space that holds the error of every scenario. Collective."""
    shape, like = parts[0].track.ufl_shape, parts[0].space.blocks[0]
    if any(part.track.ufl_shape != shape for part in parts):
        raise InputError("The scenarios track different shapes, so their errors cannot be merged.")
    if any(needs_facets(part.track) or needs_facets(_target(part)) for part in parts):
        return function_space(like, "DG", 0, shape)
    smooth = all(is_single_valued(part.track) and is_single_valued(_target(part)) for part in parts)
    degree = max(part.space.degree for part in parts)
    return function_space(like, "Lagrange" if smooth else "DG", degree, shape)


def _target(part: Discrete) -> Any:
    """The target if it is an expression. Numbers and callables count as continuous."""
    return part.target if is_ufl(part.target) else ufl.as_ufl(0.0)


def with_target_on(setup: Setup, index: int, region: Region) -> Discrete:
    """A scenario whose target holds on `region`. A callable was read only where it is observed."""
    part, target = setup.discrete[index], setup.statements[index].target
    if region is part.observe or is_ufl(target):
        return part
    return replace(part, target=target_expression(part.space, region, part.track, target))


def scalars(discrete: Discrete, states: Array) -> Scalars:
    """Columns of the maps' states, in the rows of the state space."""
    return from_pairs(states) if discrete.is_complex else states


def error_values(discrete: Discrete, nodes: Nodes, region: Region, changes: Array) -> Scalars:
    """The error at the uncontrolled mean state, and then what each of the `changes` adds to it.

    Args:
        discrete: The scenario.
        nodes: Where to evaluate. In a space of degree 0, each gets the average over `region`.
        region: The region in which the target is read.
        changes: States, as columns.

    Returns:
        An array of shape (nodes, components, 1 + changes). Collective.
    """
    space, states = discrete.space, scalars(discrete, np.hstack([discrete.mean_state, changes]))
    functions = space.functions(states[:, 0])
    tracked = space.substitute(discrete.track, 1, functions)
    target = target_expression(space, region, discrete.track, discrete.target)
    averaged = nodes.space.ufl_element().degree == 0
    read, read_target = (
        (_averager if averaged else _interpolator)(e, nodes, region) for e in (tracked, target)
    )
    columns = []
    for column in states.T:
        for function, part in zip(functions, np.split(column, space.starts[1:-1]), strict=True):
            fill(function, np.arange(len(part)), part)
        columns.append(read())
    columns[0] = columns[0] - read_target()
    values = np.column_stack(columns).reshape(len(nodes.indices), nodes.block_size, len(columns))
    return values if discrete.is_complex else values.real


def _interpolator(expression: Any, nodes: Nodes, region: Region) -> Any:
    """A function that evaluates `expression` at the nodes, for the present values of its data."""
    if isinstance(expression, ufl.classes.Zero):
        return lambda: np.zeros(len(nodes.rows))
    # The data stay those of the caller, who changes them between the calls.
    points, holder = compat.interpolation_points(nodes.space), nodes.blank("error")
    compiled = fem.Expression(with_build_scalars(expression, nodes.mesh), points, comm=nodes.comm)

    def read() -> Scalars:
        holder.interpolate(compiled, cells0=nodes.cells)
        return holder.x.array[nodes.rows]

    return read


def _averager(expression: Any, nodes: Nodes, region: Region) -> Any:
    """Like `_interpolator`, for the average over the region's facets on each cell."""
    test = ufl.TestFunction(nodes.space)
    test, one = ufl.avg(test) if region.is_interior else test, np.ones(nodes.shape).tolist()
    sizes = assemble_vector(
        region.product(ufl.as_tensor(one) if nodes.shape else ufl.as_ufl(one), test), nodes.space
    )
    sizes, form = np.where(sizes == 0, np.inf, sizes.real), region.product(expression, test)
    if not form.arguments():
        return lambda: np.zeros(len(nodes.rows))
    return lambda: (assemble_vector(form, nodes.space) / sizes)[nodes.rows]


def error_functions(
    setup: Setup, states: Iterable[RandomState]
) -> tuple[fem.Function, fem.Function]:
    """The mean and the standard deviation of the error, over all scenarios. Collective."""
    space = error_space(setup.discrete)
    nodes = Nodes(space, np.arange(space.dofmap.index_map.size_local))
    whole, means, variances = Region(nodes.mesh, ufl.dx, "the error"), [], []
    for index, (part, state) in enumerate(zip(setup.discrete, states, strict=True)):
        region = whole if space.ufl_element().degree else part.observe
        kept = np.ones(len(nodes.indices), dtype=bool)
        try:
            part = with_target_on(setup, index, region)
        except InputError:  # A callable target need have values only where it is observed.
            kept = np.isin(nodes.indices, nodes_on(space, part.observe).indices)
        values = kept[:, None, None] * error_values(part, nodes, region, state.columns())
        means.append(values[..., 0] + values[..., 1])
        variances.append(np.sum(abs(values[..., 2:]) ** 2, axis=2))
    chances = setup.probabilities
    mean = np.tensordot(chances, means, 1)
    variance = np.tensordot(chances, variances + abs(means - mean) ** 2, 1).sum(axis=1)
    spread = nodes.scalar.function(np.sqrt(variance), "error_std")
    return nodes.function(mean.ravel(), "error_mean"), spread


def nodes_on(space: fem.FunctionSpace, region: Region) -> Nodes:
    """The nodes of a Lagrange space that lie on the closure of a region."""
    place, degree = Entities.of(region), space.ufl_element().degree
    touched = space.dofmap.list[place.cells]
    if degree and region.dim < region.mesh.topology.dim:
        # A discontinuous element has the points of the continuous one, in the same order.
        element = basix.ufl.element("Lagrange", region.mesh.basix_cell(), degree)
        closures = np.array(element.entity_closure_dofs[region.dim])
        touched = np.take_along_axis(touched, closures[place.sides], axis=1)
    index_map = space.dofmap.index_map
    return Nodes(
        space, np.flatnonzero(add_across_ranks(index_map, touched)[: index_map.size_local])
    )
