"""Points in cells or facets, each held by one rank."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree

from ..linalg.noise import Keys
from ..runtime import compat
from ..runtime.parallel import Array, Indices
from .entities import Entities
from .nodes import point_keys

# How far a point may lie off a cell or a facet, over the size of the cell. A point on a curved
# wall is that far from the straight facets of a coarse mesh.
_OFF_CELL, _OFF_FACET = 0.01, 0.1


@dataclass(frozen=True)
class Spots:
    """Points, with the entities that hold them.

    Attributes:
        points: With three coordinates.
        entities: The position of each one's entity in the list that was searched.
        cells: A local cell that holds each.
        reference: Its coordinates in that cell.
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
    """Those of each entity, in the reference cell."""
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
    corners = np.array(basix.topology(mesh.basix_cell())[place.dim])[place.sides]
    used = np.zeros(len(mesh.geometry.x), dtype=bool)
    used[compat.geometry_dofmap(mesh)[place.cells[:, None], corners]] = True
    return mesh.geometry.x[used]


def midpoints(mesh: dmesh.Mesh, place: Entities) -> Spots:
    """The middle of each entity."""
    reference = _corners(mesh, place).mean(axis=1)[place.sides]
    points = _push(mesh, place.cells, reference)[0]
    return Spots(points, np.arange(len(points)), place.cells, reference)


def _nearest(mesh: dmesh.Mesh, place: Entities, entities: Indices, points: Array) -> Array:
    """Reference points in some entities that are near `points`, by Gauss–Newton steps."""
    corners, cells = _corners(mesh, place)[place.sides[entities]], place.cells[entities]
    simplex = corners.shape[1] == place.dim + 1
    edges = corners[:, ([1, 2, 3] if simplex else [1, 2, 4])[: place.dim]] - corners[:, :1]
    shares = np.full((len(points), 1, place.dim), 1 / (place.dim + 1))
    for _ in range(1 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 15):
        values = _push(mesh, cells, corners[:, 0] + (shares @ edges)[:, 0], 1)
        tangents = edges @ values[1:].swapaxes(0, 1)
        shares = np.maximum(shares + (points - values[0])[:, None] @ np.linalg.pinv(tangents), 0)
        shares /= np.maximum(shares.sum(axis=2, keepdims=True) if simplex else shares, 1)
    return corners[:, 0] + (shares @ edges)[:, 0]


def locate(mesh: dmesh.Mesh, place: Entities, points: Array) -> tuple[Indices, Spots]:
    """Give each of the `points`, which all ranks know, to the nearest entity. Collective.

    Returns:
        The positions among `points` of those that this rank holds, and their spots. No rank holds
        a point that lies in no entity.
    """
    if not len(points):
        none = Entities(place.dim, place.cells[:0], place.sides[:0])
        return np.empty(0, dtype=np.int64), midpoints(mesh, none)
    middles = midpoints(mesh, place).points
    sizes = np.linalg.norm(np.ptp(_geometry(mesh, place.cells), axis=1), axis=1)
    near = KDTree(points).query_ball_point(middles, 1.2 * sizes)
    entities = np.repeat(np.arange(len(near)), [len(numbers) for numbers in near])
    numbers = np.fromiter((number for some in near for number in some), np.int64)
    reference = _nearest(mesh, place, entities, points[numbers])
    spots = Spots(points[numbers], entities, place.cells[entities], reference)
    distances = np.linalg.norm(_push(mesh, spots.cells, reference)[0] - spots.points, axis=1)
    shares = distances / sizes[entities]
    close = np.flatnonzero(shares <= (_OFF_CELL if place.dim == mesh.topology.dim else _OFF_FACET))
    keys = point_keys(mesh, middles[entities[close]])
    best = close[least_of_each(mesh.comm, numbers[close].astype(np.uint64), shares[close], keys)]
    return numbers[best], spots[best]


def least_of_each(comm: MPI.Comm, groups: Keys, values: Array, keys: Keys) -> Indices:
    """This rank's entries that have the least value of their group. Keys settle a tie."""

    def winners(groups: Keys, levels: Array, keys: Keys) -> Indices:
        order = np.lexsort((keys, levels, groups))
        return order[np.unique(groups[order], return_index=True)[1]]

    columns = (groups, np.rint(1e7 * values + 1 / np.pi), keys)
    own = winners(*columns)
    sent = [own[groups[own] % np.uint64(comm.size) == rank] for rank in range(comm.size)]
    offers = comm.alltoall([[column[some] for column in columns] for some in sent])
    counts = [len(offer[0]) for offer in offers]
    won = np.zeros(sum(counts), dtype=bool)
    won[winners(*map(np.concatenate, zip(*offers, strict=True)))] = True
    replies = comm.alltoall(np.split(won, np.cumsum(counts)[:-1]))
    return np.sort(np.concatenate(sent)[np.concatenate(replies)])
