"""The nodes that lie within a radius of a centre, as far as they are connected to it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..runtime.parallel import Array, Indices, largest, offset
from .entities import Entities
from .nodes import Nodes, bounding_box, grid_keys, is_linear, node_points, vertex_nodes
from .points import least_of_each, node_positions
from .region import Region, add_across_ranks, adjacent

# Thinned centres put each node into about this many patches. On a surface they are then a quarter
# of the radius apart.
_OVERLAP = 48
# Up to this many members in all patches together, which take some 25 MB, every node is a centre.
_MOST_MEMBERS = 2e6
# A node at exactly the radius is within it, even if the centre, the radius or the mesh was once
# stored in single precision. Far from the origin that round-off is coarse, so it gets a cap.
_SINGLE, _MOST_SLACK = 2 * float(np.finfo(np.float32).eps), 1e-4


@dataclass(frozen=True)
class Patches:
    """This rank's patches.

    Attributes:
        members: For each patch, which of the nearby nodes it holds.
        numbers: The global numbers of the nearby nodes, ascending.
        weights: The weight `∫_control φ` of each nearby node.
        most_weight: A bound on the weight of any patch whose centre is within `margin` of one here.
    """

    members: sp.csr_array
    numbers: Indices
    weights: Array
    most_weight: float


class Neighbourhood:
    """Joins nodes that share a cell or facet of the region, and cells that share a vertex.

    Attributes:
        place: The entities in which a centre may lie.
        seeds: The global numbers of the nodes of each of those entities.
        numbers: The global numbers of this rank's nodes.
        points: The positions of this rank's nodes, of shape (nodes, 3).
    """

    def __init__(self, nodes: Nodes, region: Region, weights: Array) -> None:
        nodes.require_unmoved("the reduced model")
        self._nodes, self._dim = nodes, region.dim
        comm, mesh, space = nodes.comm, nodes.mesh, nodes.space
        self.numbers = offset(comm, len(weights)) + np.arange(len(weights))
        self.points = node_positions(nodes, region)[0]
        self.place = Entities.of(region)
        if is_linear(space):
            local = vertex_nodes(space)[region.vertices()]
            links = offset(comm, len(local)) + np.arange(len(local))[:, None]
        else:
            local = space.dofmap.list[self.place.cells]
            vertices = mesh.topology.index_map(0)
            names = np.append(np.arange(*vertices.local_range), vertices.ghosts)
            links = names[adjacent(mesh, mesh.topology.dim, 0, self.place.cells)]
        numbers, weights = (
            add_across_ranks(space.dofmap.index_map, nodes.indices, values)
            for values in (self.numbers.astype(np.float64), weights)
        )
        self.seeds = numbers[local].astype(np.int64)
        self._local, self._links = np.broadcast_arrays(local, links)
        points = node_points(space)
        points[nodes.indices] = self.points
        self._values = (numbers.astype(np.int64), points, weights)

    def centres(self, radius: float) -> tuple[Indices, float]:
        """Which of our nodes serve as centres, and how far any other node is from one."""
        nodes, dim, everyone = self._nodes, self._dim, np.arange(len(self.numbers))
        ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
        low, high = bounding_box(nodes.mesh)
        width = max(radius * (ball / _OVERLAP) ** (1 / max(dim, 1)), 1e-9 * np.max(high - low))
        boxes = (self.points - low) / width + 1 / np.pi
        distances = np.linalg.norm(boxes - np.rint(boxes), axis=1)
        keys = nodes.keys()[:: nodes.block_size]
        chosen = least_of_each(nodes.comm, grid_keys(boxes), distances, keys)
        count, fewer = nodes.comm.allreduce(np.array([len(everyone), len(chosen)]))
        if fewer == count or _OVERLAP * count * (count / fewer) <= _MOST_MEMBERS:
            return everyone, 0.0
        return chosen, width * math.sqrt(nodes.mesh.geometry.dim)

    def _nearby(self, centres: Array, reach: float) -> tuple[Indices, Array, Array, sp.csr_array]:
        """The numbers, points, weights and neighbours of the nodes in a box round the centres."""
        comm, points = self._nodes.comm, self._values[1]
        box = (centres.min(axis=0, initial=np.inf), centres.max(axis=0, initial=-np.inf))
        parts = []
        for rank, (low, high) in enumerate(comm.allgather(box)):
            inside = np.all((points >= low - reach) & (points <= high + reach), axis=1)
            rows = inside[self._local].any(axis=1) | (rank == comm.rank)
            local = self._local[rows].ravel()
            used = np.flatnonzero(np.bincount(local))
            pairs = (self._values[0][local], self._links[rows].ravel())
            parts.append((*pairs, *(values[used] for values in self._values)))
        ends, links, numbers, points, weights = map(
            np.concatenate, zip(*comm.alltoall(parts), strict=True)
        )
        numbers, first = np.unique(numbers, return_index=True)
        names, links = np.unique(links, return_inverse=True)
        entries = (np.ones(len(ends), dtype=bool), (np.searchsorted(numbers, ends), links))
        incidence = sp.csr_array(entries, shape=(len(numbers), len(names)))
        return numbers, points[first], weights[first], incidence @ incidence.T

    def patches(self, centres: Array, seeds: Indices, radius: float, margin: float) -> Patches:
        """Grow a patch from each row of `seeds`, 64 at a time as the bits of one word per node."""
        farthest = np.max(np.abs(bounding_box(self._nodes.mesh)))
        radius += min(_SINGLE * (farthest + radius), _MOST_SLACK * radius)
        reach = radius + margin
        numbers, points, weights, neighbours = self._nearby(centres, reach)
        seeds, tree = np.searchsorted(numbers, seeds), KDTree(points, balanced_tree=False)
        order, slots = KDTree(centres, leafsize=8).indices, np.full(len(numbers), -1)
        rows, columns, heaviest = [order[:0]], [order[:0]], 0.0
        for start in range(0, len(order), 64):
            some = order[start : start + 64]
            middle = centres[some].mean(axis=0)
            spread = np.linalg.norm(centres[some] - middle, axis=1).max()
            near = np.union1d(tree.query_ball_point(middle, spread + reach), seeds[some]).astype(
                int
            )
            distances = cdist(points[near], centres[some])
            heaviest = max(heaviest, np.max(weights[near] @ (distances <= reach)))
            slots[near], joined = np.arange(len(near)), neighbours[near]
            sown = np.zeros(distances.shape, dtype=bool)
            sown[slots[seeds[some]], np.arange(len(some))[:, None]] = True
            held = _flood(sown, distances <= radius, slots[joined.indices], joined.indptr)
            patch, node = np.nonzero(held.T)
            rows.append(some[patch])
            columns.append(near[node])
            slots[near] = -1
        where = (np.concatenate(rows), np.concatenate(columns))
        entries = (np.ones(len(where[0]), dtype=bool), where)
        members = sp.csr_array(entries, shape=(len(centres), len(numbers)))
        return Patches(members, numbers, weights, largest(self._nodes.comm, heaviest))


def _flood(
    sown: np.ndarray, allowed: np.ndarray, neighbours: Indices, starts: Indices
) -> np.ndarray:
    """Spread each column of `sown` through its `allowed` nodes. A neighbour of -1 is none."""

    def words(marks: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(marks) + 1, 64), dtype=bool)
        padded[:-1, : marks.shape[1]] = marks
        return np.packbits(padded, axis=1).view(np.uint64)[:, 0]

    reached, inside = words(sown), words(allowed)[:-1]
    while True:
        further = np.bitwise_or.reduceat(reached[neighbours], starts[:-1]) & inside
        if np.array_equal(further, reached[:-1]):
            return np.unpackbits(further[:, None].view(np.uint8), axis=1)[:, : sown.shape[1]]
        reached[:-1] = further
