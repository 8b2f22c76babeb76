"""Finding the devices: the connected parts of a support, across ranks."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import la
from scipy.sparse.csgraph import connected_components

from ..runtime.parallel import Array, Indices, Mask, offset, sum_arrays
from ..spaces.nodes import Nodes, bounding_box, is_linear, vertex_nodes
from ..spaces.points import node_positions
from ..spaces.region import Region, adjacent
from ..summaries.devices import Device, Devices


class DeviceFinder:
    """Joins nodes that share a cell or facet of the region, and cells that share a vertex."""

    def __init__(self, nodes: Nodes, region: Region, weights: Array) -> None:
        self._weights, self._comm = weights, nodes.comm
        mesh, space = nodes.mesh, nodes.space
        self._points = node_positions(nodes, region)[1]
        self._linear = is_linear(space)
        if self._linear:
            index_map = space.dofmap.index_map
            self._links = vertex_nodes(space)[region.vertices()]
            self._anchors = nodes.indices
        else:
            index_map = mesh.topology.index_map(0)
            cells = np.argsort(space.dofmap.list[:, 0])[nodes.indices]
            self._links = adjacent(mesh, mesh.topology.dim, 0, cells)
            self._anchors = self._links[:, 0]
        self._owned = index_map.size_local
        self._shared = la.vector(index_map, dtype=np.int64)
        self._offset = offset(self._comm, len(self._shared.array))
        low, high = bounding_box(mesh)
        self._low, self._extent = low[: mesh.geometry.dim], np.max(high - low)

    def _from_owners(self, values: Indices) -> Indices:
        self._shared.array[:] = values
        self._shared.scatter_forward()
        return self._shared.array.copy()

    def _inside(self, support: Mask) -> Mask:
        """For each corner of each link, whether it belongs to the support."""
        if not self._linear:
            return np.broadcast_to(support[:, None], self._links.shape)
        inside = np.zeros(len(self._shared.array), dtype=np.int64)
        inside[self._anchors[support]] = 1
        return self._from_owners(inside).astype(bool)[self._links]

    def _local_labels(self, support: Mask) -> Indices:
        """For each local vertex, the number of its part on this rank, unique over all ranks."""
        size = len(self._shared.array)
        links, corners = np.argwhere(self._inside(support)).T
        vertices = self._links[links, corners]
        joined = np.flatnonzero(links[1:] == links[:-1])
        return self._offset + _components(vertices[joined], vertices[joined + 1], size)

    def labels(self, support: Mask) -> tuple[Indices, int]:
        """The number of the device of each node in the support, and how many there are.

        Ranks exchange one row for each part that they hold.
        """
        labels = self._local_labels(support)
        ghosts = slice(self._owned, None)
        pairs = np.column_stack([labels[ghosts], self._from_owners(labels)[ghosts]])
        # A ghost that is alone in its part joins nothing.
        local = labels - self._offset
        pairs = np.unique(pairs[np.bincount(local)[local[ghosts]] > 1], axis=0)

        own = labels[self._anchors[support]]
        pairs, parts = map(
            np.concatenate, zip(*self._comm.allgather((pairs, np.unique(own))), strict=True)
        )
        known, numbers = np.unique(np.append(parts, pairs.T), return_inverse=True)
        numbers, ends = np.split(numbers, [len(parts)])
        whole = _components(ends[: len(pairs)], ends[len(pairs) :], len(known))
        devices = np.unique(whole[numbers])
        return np.searchsorted(devices, whole[np.searchsorted(known, own)]), len(devices)

    def touching(self, support: Mask) -> Mask:
        """The support, and the nodes that would join one of its devices."""
        links = self._links[self._inside(support).any(axis=1)]
        self._shared.array[:] = np.bincount(links.ravel(), minlength=len(self._shared.array))
        self._shared.scatter_reverse(la.InsertMode.add)
        self._shared.scatter_forward()
        reached = self._shared.array > 0
        return reached[self._anchors] if self._linear else reached[self._links].any(axis=1)

    def peaks(self, values: Array) -> Mask:
        """The nodes whose value, which is not negative, no neighbour on this rank exceeds."""
        tops = np.zeros(len(self._shared.array))
        if not self._linear:
            np.maximum.at(tops, self._links, values[:, None])
            return values >= tops[self._links].max(axis=1, initial=0)
        tops[self._anchors] = values
        np.maximum.at(tops, self._links, tops[self._links].max(axis=1, initial=0)[:, None])
        return values >= tops[self._anchors]

    def find(self, support: Mask, rms: Array) -> Devices:
        """The devices of a support."""
        labels, count = self.labels(support)
        sizes, centres, order = self._sorted(support, labels, count)
        rms = rms[support]
        efforts = self._integrals(support, labels, count, rms[:, None] ** 2)[:, 0]
        peaks = np.zeros(count)
        np.maximum.at(peaks, labels, rms)
        self._comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        return Devices(
            Device(
                tuple(centres[i].tolist()),
                float(sizes[i]),
                float(efforts[i] / (efforts.sum() or 1)),
                float(peaks[i]),
            )
            for i in order
        )

    def integrals(self, support: Mask, values: Array) -> Array:
        """The integral of each column of nodal values over each device, in the order of `find`."""
        labels, count = self.labels(support)
        order = self._sorted(support, labels, count)[2]
        return self._integrals(support, labels, count, values[support])[order]

    def _integrals(self, support: Mask, labels: Indices, count: int, values: Array) -> Array:
        columns = self._weights[support] * values.T
        return sum_arrays(self._comm, [np.bincount(labels, c, minlength=count) for c in columns]).T

    def _sorted(self, support: Mask, labels: Indices, count: int) -> tuple[Array, Array, Indices]:
        """The size and the centre of each label, and their order: by size, then by position."""
        points = np.insert(self._points[support, : len(self._low)], 0, 1, axis=1)
        sums = self._integrals(support, labels, count, points)
        sizes, centres = sums[:, 0], sums[:, 1:] / sums[:, :1]
        # Rounding keeps the order of summation out of the order of symmetric twins.
        keys = np.column_stack([-sizes / sizes.sum(), (centres - self._low) / self._extent])
        return sizes, centres, np.lexsort(np.round(keys + 1e-11 * np.pi, 9).T[::-1])


def _components(starts: Indices, ends: Indices, size: int) -> Indices:
    graph = sp.coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)
