"""Coordinates on the cells or facets of a region, and values at points given in them."""

from typing import Any

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import default_scalar_type, fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type

from ..runtime import compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, offset
from .complex_forms import with_build_scalars
from .entities import Entities
from .forms import is_single_valued
from .nodes import Nodes, point_keys
from .points import Spots
from .readings import reading_matrix
from .region import Region, add_across_ranks, adjacent
from .state import StateSpace
from .tiles import ReferenceEntity

# UFL's estimate for a function that is no polynomial grows without need. Six serves cubic elements
# with a cubic coefficient.
_HIGHEST_DEGREE = 6


def degree_of(expression: Any) -> int:
    """The degree at which to interpolate a UFL expression in a cell."""
    degree = estimate_total_polynomial_degree(expand_derivatives(expression))
    return min(int(np.max(degree)), _HIGHEST_DEGREE)


class Charts:
    """Maps from the reference entity to each of this rank's entities of a region. Collective.

    The corners of an entity are ordered by their position. So its coordinates are the same on any
    partition, and from both sides of a facet. A point is given by the position of its entity in
    `region.entities` and by its coordinates, as arrays of shape (points,) and (points, dim).

    Args:
        region: The cells or facets.
        degree: The highest degree of the expressions that will be integrated.

    Attributes:
        degree: The degree of an expression times the weight.
        reference: The reference entity. Its basis holds an expression times the measure.
        positions: The nodes of that basis in space, of shape (entities, nodes, 3).
    """

    def __init__(self, region: Region, degree: int) -> None:
        self._region, self._mesh = region, region.mesh
        mesh, domain, top = region.mesh, region.mesh.ufl_domain(), region.mesh.topology.dim
        element = domain.ufl_coordinate_element().basix_element
        self._vertices = basix.geometry(mesh.basix_cell())
        if len(self._vertices) not in (top + 1, 2**top):
            raise InputError("Footprints are not supported on prisms or pyramids.")
        degree += 0 if region.weight is None else degree_of(region.weight)
        self.degree = degree
        degree += 0 if domain.is_piecewise_linear_simplex_domain() else element.degree
        degree = max(min(degree, _HIGHEST_DEGREE), element.degree)
        self.reference = ReferenceEntity(region.dim, len(self._vertices) == top + 1, degree)
        self._sides = [Entities.of(region)]
        if region.is_interior:
            links = mesh.topology.connectivity(region.dim, top)
            cells = links.array[links.offsets[region.entities] + 1]
            facets = adjacent(mesh, top, region.dim, cells) == region.entities[:, None]
            self._sides.append(Entities(region.dim, cells, np.argmax(facets, axis=1)))
        self._corners = [self._ordered_corners(side) for side in self._sides]
        spots = self._spots(0, *self.nodes_of(np.arange(len(region.entities))))
        geometry = mesh.geometry.x[compat.geometry_dofmap(mesh)[spots.cells]]
        positions = np.einsum("pn,pnx->px", _tabulate(element, spots.reference), geometry)
        self.positions = positions.reshape(-1, len(self.reference.nodes), 3)

    def _ordered_corners(self, side: Entities) -> Indices:
        """The corners of each entity, as numbers of the vertices of its cell."""
        mesh, reference = self._mesh, self.reference
        corners = np.array(basix.topology(mesh.basix_cell())[side.dim])[side.sides]
        points = mesh.geometry.x[compat.geometry_dofmap(mesh)[side.cells[:, None], corners]]
        keys = point_keys(mesh, points.reshape(-1, 3)).reshape(corners.shape)
        if reference.is_simplex:
            return np.take_along_axis(corners, np.argsort(keys, axis=1), axis=1)
        # The bits of a box's corner are its coordinates, so a reflection is an exclusive or.
        first, axes = np.argmin(keys, axis=1)[:, None], np.array(reference.axes)
        turned = axes[np.argsort(np.take_along_axis(keys, first ^ axes, axis=1), axis=1)]
        return np.take_along_axis(corners, first ^ (turned @ reference.corners.T.astype(int)), 1)

    def nodes_of(self, entities: Indices) -> tuple[Indices, Array]:
        """The nodes of some entities, as points."""
        nodes = self.reference.nodes
        return np.repeat(entities, len(nodes)), np.tile(nodes, (len(entities), 1))

    def coordinates_of(self, spots: Spots) -> Array:
        """The coordinates of points that were located in `Entities.of(region)`."""
        corners = self._vertices[self._corners[0][spots.entities]]
        edges = corners[:, self.reference.axes] - corners[:, :1]
        return ((spots.reference[:, None] - corners[:, :1]) @ np.linalg.pinv(edges))[:, 0]

    def _spots(self, side: int, entities: Indices, coordinates: Array) -> Spots:
        """Points in the cells on one side. Their positions in space are left at zero."""
        corners = self._vertices[self._corners[side][entities]]
        reference = self.reference.mapped(corners, coordinates[:, None])[:, 0]
        cells = self._sides[side].cells[entities]
        return Spots(np.zeros((len(cells), 3)), entities, cells, reference)

    def densities(self) -> Array:
        """The weighted measure per reference measure, of shape (entities, nodes). Collective."""
        mesh, weight = self._mesh, self._region.weight
        jacobians = self.reference.jacobians(self.positions)
        if weight is None:
            return jacobians
        cell = ReferenceEntity(mesh.topology.dim, self._is_simplicial, self.reference.degree)
        expression = fem.Expression(with_build_scalars(weight, mesh), cell.nodes, comm=mesh.comm)
        mesh.topology.create_entity_permutations()
        weights = np.zeros(jacobians.shape)
        for number, side in enumerate(self._sides if len(jacobians) else ()):
            spots = self._spots(number, *self.nodes_of(np.arange(len(jacobians))))
            values = expression.eval(mesh, side.cells.astype(np.int32)).real
            table = cell.basis(spots.reference.reshape(*jacobians.shape, -1))
            weights += np.einsum("epn,en->ep", table, values.reshape(len(table), -1))
        return jacobians * weights / len(self._sides)

    @property
    def _is_simplicial(self) -> bool:
        return len(self._vertices) == self._mesh.topology.dim + 1

    def border(self, margin: float) -> tuple[ReferenceEntity, Array]:
        """Where a region of one dimension or more ends, moved outwards by `margin`. Collective.

        Returns:
            The shape of the border's parts, and their nodes in space, of shape (parts, nodes, 3).
        """
        mesh, reference, dim = self._mesh, self.reference, self._region.dim
        lower = ReferenceEntity(dim - 1, reference.is_simplex, reference.degree)
        mesh.topology.create_entities(dim - 1)
        parts = adjacent(mesh, dim, dim - 1, self._region.entities)
        neighbours = add_across_ranks(mesh.topology.index_map(dim - 1), parts)
        entities, which = np.nonzero(neighbours[parts] == 1)
        ends = adjacent(mesh, dim - 1, 0, parts[entities, which])
        vertices = adjacent(mesh, mesh.topology.dim, 0, self._sides[0].cells[entities])
        vertices = np.take_along_axis(vertices, self._corners[0][entities], axis=1)
        shared = np.nonzero((vertices[:, :, None] == ends[:, None]).any(axis=2))[1]
        corners = reference.corners[shared.reshape(ends.shape)]
        positions = reference.basis(lower.mapped(corners, lower.nodes)) @ self.positions[entities]
        outward = positions.mean(axis=1) - self.positions[entities].mean(axis=1)
        along = lower.tangents(positions).mean(axis=1)
        outward = outward[:, None] - outward[:, None] @ np.linalg.pinv(along) @ along
        return lower, positions + margin * outward / np.linalg.norm(outward, axis=2, keepdims=True)

    def nodal_values(self, nodes: Nodes, entities: Indices, coordinates: Array) -> sp.csr_array:
        """The scalar basis functions of `nodes` at points, by global node. Collective."""
        comm, space, spots = nodes.comm, nodes.space, self._spots(0, entities, coordinates)
        own = offset(comm, len(nodes.indices)) + np.arange(1, len(nodes.indices) + 1, dtype=float)
        numbers = add_across_ranks(space.dofmap.index_map, nodes.indices, own) - 1
        columns = numbers[space.dofmap.list[spots.cells]].astype(np.int64)
        values, known = _tabulate(space.element.basix_element, spots.reference), columns >= 0
        entries = (values[known], (np.nonzero(known)[0], columns[known]))
        return sp.csr_array(entries, shape=(len(entities), comm.allreduce(len(nodes.indices))))

    def values(
        self, space: StateSpace, expression: Any, entities: Indices, coordinates: Array
    ) -> sp.csr_array:
        """A row for each component of an expression in the trial function at points. Collective."""
        mesh, size = self._mesh, int(np.prod(expression.ufl_shape))
        whole = sp.csr_array((len(entities) * size, space.comm.allreduce(space.rows)))
        for side, term in enumerate(_by_side(expand_derivatives(expression))):
            spots, facets = self._spots(side, entities, coordinates), self._sides[side].sides
            groups: list[tuple[Any, Indices]] = [(term, np.arange(len(entities)))]
            if normals := extract_type(term, ufl.FacetNormal):
                groups = [
                    (
                        ufl.replace(term, dict.fromkeys(normals, _normal(mesh, direction))),
                        np.flatnonzero(facets[entities] == facet),
                    )
                    for facet, direction in enumerate(_reference_normals(mesh))
                ]
            for own, some in groups:
                rows = reading_matrix(space, own, spots[some]).rows().tocoo()
                places = some[rows.row // size] * size + rows.row % size
                whole = whole + sp.csr_array((rows.data, (places, rows.col)), shape=whole.shape)
        return whole


def _tabulate(element: Any, points: Array) -> Array:
    if not len(points):  # Basix 0.9 aborts without points.
        return np.empty((0, element.dim))
    return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


def _reference_normals(mesh: Any) -> Array:
    if mesh.topology.dim == 1:
        return np.array([[-1.0], [1.0]])
    return basix.cell.facet_outward_normals(mesh.basix_cell())


def _normal(mesh: Any, direction: Array) -> Any:
    """The normal of the facet that has this normal in the reference cell, throughout the cell."""
    constant = fem.Constant(mesh, direction.astype(default_scalar_type))
    normal = ufl.JacobianInverse(mesh).T * constant
    return normal / ufl.sqrt(ufl.dot(normal, normal))


def _by_side(expression: Any) -> list[Any]:
    """The terms with the trial function of the "+" cell, and of the "−" cell if sides are taken."""
    normals = extract_type(expression, ufl.FacetNormal)
    if others := extract_type(expression, ufl.classes.GeometricFacetQuantity) - normals:
        kind = min(type(item).__name__ for item in others)
        raise InputError(f"A footprint or a point cannot take an expression with {kind}.")
    restricted = extract_type(expression, ufl.classes.Restricted)
    if not restricted:
        return [expression]
    zeros = {v: 0 * v for v in extract_type(expression, ufl.Argument)}
    terms = []
    for side in "+-":
        # UFL takes a function without a side from the "+" cell.
        changes = {} if side == "+" else dict(zeros)
        for node in restricted:
            changes[node] = own = node.ufl_operands[0]
            if node.side() != side:
                own = ufl.replace(own, zeros)
                changes[node] = ufl.replace(own, {n: -n for n in normals})
                if not is_single_valued(ufl.replace(own, {n: _position(n) for n in normals})):
                    raise InputError(
                        "A footprint or a point cannot take an expression that multiplies one "
                        "side of a facet by a discontinuous coefficient of the other side."
                    )
        terms.append(ufl.replace(expression, changes))
    return terms


def _position(normal: Any) -> Any:
    """A continuous stand-in for a normal."""
    return ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(normal))
