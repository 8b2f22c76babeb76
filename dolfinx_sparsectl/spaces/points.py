"""Points in cells or facets, each held by one rank."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree

from ..linalg.noise import Keys
from ..runtime import compat
from ..runtime.parallel import Array, Indices
from .entities import Entities
from .nodes import Nodes, is_linear, point_keys, position_tolerance
from .region import Region

# Gauss–Newton converges linearly for a point off a bent cell, and this leaves only round-off.
_STEPS = 15
# A chord over 45° of a circle lies a tenth of its length off the arc. So a point on the true shape
# is within this share of the cell's size of any fair mesh, and counts as lying on it.
OFF_CELL = 0.1
# A bent cell may bulge out of the box round its nodes.
_BULGE = 1.2


@dataclass(frozen=True)
class Spots:
    """Points, with the entities that hold them.

    Attributes:
        points: The coordinates, of shape (points, 3).
        entities: The position of each point's entity in the list that was searched.
        cells: A local cell that holds each point.
        reference: The coordinates in the reference cell, of shape (points, tdim).
    """

    points: Array
    entities: Indices
    cells: Indices
    reference: Array

    def __getitem__(self, chosen: Indices) -> "Spots":
        return Spots(*(values[chosen] for values in vars(self).values()))

    def __add__(self, other: "Spots") -> "Spots":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Spots(*map(np.concatenate, pairs))


def _corners(mesh: dmesh.Mesh, place: Entities) -> Array:
    """The vertices of each entity of the reference cell that has the dimension of `place`."""
    cell = mesh.basix_cell()
    return basix.geometry(cell)[np.array(basix.topology(cell)[place.dim])]


def _geometry(mesh: dmesh.Mesh, cells: Indices) -> Array:
    return mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]]


def _push(mesh: dmesh.Mesh, cells: Indices, reference: Array, derivatives: int = 0) -> Array:
    """The point in space of each reference point, and then its derivatives."""
    if not len(cells):  # Basix 0.9 aborts without points.
        return np.empty((1 + derivatives * mesh.topology.dim, 0, 3))
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    table = element.tabulate(derivatives, np.ascontiguousarray(reference))[..., 0]
    return np.einsum("dnk,nkx->dnx", table, _geometry(mesh, cells))


def vertex_points(mesh: dmesh.Mesh, place: Entities) -> Array:
    """The vertices of the entities, each once, of shape (vertices, 3)."""
    used = np.zeros(len(mesh.geometry.x), dtype=bool)
    for side, corners in enumerate(basix.topology(mesh.basix_cell())[place.dim]):
        nodes = compat.geometry_dofmap(mesh).take(place.cells[place.sides == side], axis=0)
        for corner in corners:
            used[nodes[:, corner]] = True
    return mesh.geometry.x.compress(used, axis=0)


def midpoints(mesh: dmesh.Mesh, place: Entities) -> Spots:
    """The middle of each entity."""
    reference = _corners(mesh, place).mean(axis=1)[place.sides]
    points = _push(mesh, place.cells, reference)[0]
    return Spots(points, np.arange(len(points)), place.cells, reference)


def node_positions(nodes: Nodes, region: Region) -> tuple[Array, Array]:
    """Where each control node acts: a point of the region, and the centroid of its share of that.

    Both are the node itself, but for a cellwise control on facets, whose nodes lie inside the
    cells. The point is then the middle of the cell's largest facet in the region. Collective.
    """
    mesh = nodes.mesh
    if is_linear(nodes.space) or region.dim == mesh.topology.dim:
        return nodes.points, nodes.points
    place = Entities.of(region)
    middles = midpoints(mesh, place)
    corners = _corners(mesh, place)[place.sides]
    derivatives = _push(mesh, place.cells, middles.reference, 1)[1:].swapaxes(0, 1)
    tangents = (corners[:, 1 : place.dim + 1] - corners[:, :1]) @ derivatives
    sizes = np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(1, 2)))
    owners = np.searchsorted(nodes.indices, nodes.space.dofmap.list[place.cells, 0])
    shares = sizes / np.bincount(owners, sizes)[owners]
    centroids = np.zeros_like(nodes.points)
    np.add.at(centroids, owners, shares[:, None] * middles.points)
    order = np.lexsort((point_keys(mesh, middles.points), -shares.round(6), owners))
    return middles.points[order[np.unique(owners[order], return_index=True)[1]]], centroids


def _projected(mesh: dmesh.Mesh, cells: Indices, corners: Array, dim: int, points: Array) -> Array:
    """Project points on cells or their sub-entities, by Gauss–Newton steps that stay inside.

    Args:
        mesh: The mesh.
        cells: A cell for each point.
        corners: The entity's vertices in the reference cell, of shape (points, vertices, tdim).
        dim: The dimension of the entities.
        points: The points, of shape (points, 3).

    Returns:
        Reference points. Each is the nearest if that lies in the interior of its entity.
    """
    count = corners.shape[1]
    axes = [1, 2, 4] if count in (5, 8) else [1, 2, 3]  # Pyramids and hexahedra.
    edges = corners[:, axes[:dim]] - corners[:, :1]
    # The coordinates whose sum is at most one: all of a simplex, and those of a prism's base.
    summed = dim if count == dim + 1 else 2 * (count == 6)
    shares = np.full((len(points), 1, dim), 1 / (dim + 1))
    for _ in range(1 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else _STEPS):
        values = _push(mesh, cells, corners[:, 0] + (shares @ edges)[:, 0], 1)
        tangents = edges @ values[1:].swapaxes(0, 1)
        shares = np.maximum(shares + (points - values[0])[:, None] @ np.linalg.pinv(tangents), 0)
        shares[..., :summed] /= np.maximum(shares[..., :summed].sum(axis=2, keepdims=True), 1)
        shares = np.minimum(shares, 1)
        if count == 5:
            shares[..., :2] = np.minimum(shares[..., :2], 1 - shares[..., 2:])
    return corners[:, 0] + (shares @ edges)[:, 0]


def _nearest_in(
    mesh: dmesh.Mesh, place: Entities, entities: Indices, points: Array, *, rims: bool
) -> tuple[Spots, Array]:
    """For each point, the nearest spot in its entity, and the distance.

    Without `rims`, a spot on the rim of its entity is only roughly the nearest.
    """
    cell, cells = mesh.basix_cell(), place.cells[entities]
    vertices, topology = basix.geometry(cell), basix.topology(cell)
    reference = _projected(
        mesh, cells, _corners(mesh, place)[place.sides[entities]], place.dim, points
    )
    images = _push(mesh, cells, reference)[0]
    distances = np.linalg.norm(images - points, axis=1)
    for dim in range(1, place.dim if rims else 0):
        for rim in topology[dim]:
            holders = [side for side, own in enumerate(topology[place.dim]) if set(rim) <= set(own)]
            some = np.flatnonzero(np.isin(place.sides[entities], holders))
            corners = np.tile(vertices[rim], (len(some), 1, 1))
            trial = _projected(mesh, cells[some], corners, dim, points[some])
            image = _push(mesh, cells[some], trial)[0]
            distance = np.linalg.norm(image - points[some], axis=1)
            closer = distance < distances[some]
            for kept, new in ((reference, trial), (images, image), (distances, distance)):
                kept[some[closer]] = new[closer]
    return Spots(images, entities, cells, reference), distances


def cell_sizes(mesh: dmesh.Mesh, cells: Indices) -> Array:
    """The diagonal of each cell's bounding box."""
    return np.linalg.norm(np.ptp(_geometry(mesh, cells), axis=1), axis=1)


def nearest(mesh: dmesh.Mesh, place: Entities, points: Array) -> tuple[Indices, Spots, Array]:
    """Find the nearest spot to each of the `points`, which all ranks know. Collective.

    Returns:
        The positions among `points` of those whose spot this rank holds, the spots, and the
        distances. A point that lies in an entity keeps its coordinates to the last bit.
    """
    if not len(points):
        none = Entities(place.dim, place.cells[:0], place.sides[:0])
        return np.empty(0, dtype=np.int64), midpoints(mesh, none), np.empty(0)
    comm, tolerance = mesh.comm, position_tolerance(mesh)
    middles, reach = midpoints(mesh, place).points, _BULGE * cell_sizes(mesh, place.cells)
    entities, numbers = _pairs(KDTree(points).query_ball_point(middles, reach))
    spots, distances = _nearest_in(mesh, place, entities, points[numbers], rims=False)
    bounds = np.full(len(points), np.inf)
    np.minimum.at(bounds, numbers, distances)
    comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MIN)

    # A point that lies in no entity needs all those that could be nearer than a known spot.
    if len(stray := np.flatnonzero(bounds > tolerance)):
        tree = KDTree(middles)
        bounds = np.minimum(bounds[stray], tree.query(points[stray])[0])
        comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MIN)
        some, entities = _pairs(tree.query_ball_point(points[stray], bounds + reach.max(initial=0)))
        gaps = np.linalg.norm(points[stray[some]] - middles[entities], axis=1)
        near = gaps <= bounds[some] + reach[entities]
        others = stray[some[near]]
        more, further = _nearest_in(mesh, place, entities[near], points[others], rims=True)
        numbers = np.append(numbers, others)
        spots = spots + more
        distances = np.append(distances, further)

    # `least_of_each` takes values within 1e-7 for equal.
    levels, keys = 1e-7 * distances / tolerance, point_keys(mesh, middles[spots.entities])
    best = least_of_each(comm, numbers.astype(np.uint64), levels, keys)
    spots = replace(
        spots, points=np.where(distances[:, None] > tolerance, spots.points, points[numbers])
    )
    return numbers[best], spots[best], distances[best]


def locate(mesh: dmesh.Mesh, place: Entities, points: Array) -> tuple[Indices, Spots]:
    """Like `nearest`, but no rank holds a point that is off the entities. Collective."""
    numbers, spots, distances = nearest(mesh, place, points)
    close = np.flatnonzero(distances <= OFF_CELL * cell_sizes(mesh, spots.cells))
    return numbers[close], spots[close]


def _pairs(lists: np.ndarray) -> tuple[Indices, Indices]:
    """The position of each list, once for each of its entries, and the entries."""
    positions = np.repeat(np.arange(len(lists)), [len(entries) for entries in lists])
    return positions, np.fromiter((entry for entries in lists for entry in entries), np.int64)


def least_of_each(comm: MPI.Comm, groups: Keys, values: Array, keys: Keys) -> Indices:
    """This rank's entries that have the least value of their group. Keys settle a tie."""

    def winners(groups: Keys, levels: Array, keys: Keys) -> Indices:
        order = np.lexsort((keys, levels, groups))
        return order[np.unique(groups[order], return_index=True)[1]]

    # Values within 1e-7 tie, and the irrational offset keeps round ones off the steps.
    columns = (groups, np.rint(1e7 * values + 1 / np.pi), keys)
    own = winners(*columns)
    sent = [own[groups[own] % np.uint64(comm.size) == rank] for rank in range(comm.size)]
    offers = comm.alltoall([[column[some] for column in columns] for some in sent])
    counts = [len(offer[0]) for offer in offers]
    won = np.zeros(sum(counts), dtype=bool)
    won[winners(*map(np.concatenate, zip(*offers, strict=True)))] = True
    replies = comm.alltoall(np.split(won, np.cumsum(counts)[:-1]))
    return np.sort(np.concatenate(sent)[np.concatenate(replies)])
