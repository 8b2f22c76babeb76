"""The variance of a field at every node, for a number of solves that does not grow with the mesh.

For the field `G ξ` it is `Σ_k (G z_k)²`, for any probes with `Σ_k z_k z_kᵀ = I`. Independent
random probes would meet that on average, but thousands are needed for a few per cent. A row of `G`
is smooth and short-ranged, though. So space is cut into boxes, and the noise that is constant on
each box is probed exactly, with boxes that are far apart sharing a probe. Only the small remainder
is left to chance.
"""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

from ..linalg.noise import Keys, scramble, white_noise
from ..linalg.tall import row_dots
from ..runtime.parallel import Array, Indices, largest, offset, sum_arrays, total
from ..spaces.nodes import Nodes

# Up to this many nodes are probed one by one, which is exact, and cheap on so small a system.
_FEW_NODES = 1000
# Boxes along a correlation length. Smaller ones leave less to chance, but bring the boxes of one
# probe closer than the field's range.
_BOXES_PER_LENGTH = 6
# For each dimension of space: box b joins the probe `b · strides mod count`. These lattices keep
# the boxes of a probe at least 24, 11 and 7 boxes apart.
_LATTICES = {1: (24, (1, 0, 0)), 2: (120, (1, 11, 0)), 3: (310, (1, 99, 191))}
# The probes of the remainder, whose variance they give to √(2/96) = 14%, and the columns of one
# solve, which bound the memory.
_RANDOM_PROBES, _BLOCK = 96, 32


def nodal_variances(
    root: Callable[[Array], Array], nodes: Nodes, weights: Array, dim: int, length: float
) -> Array:
    """Estimate the squared row norms of a covariance root, alike on any partition and in any unit.

    Args:
        root: The map from white noise at the nodes to the field's values there.
        nodes: The nodes.
        weights: The lumped mass of each node.
        dim: The dimension of the field's region.
        length: The correlation length.
    """
    count = nodes.comm.allreduce(len(weights))
    if count <= _FEW_NODES:
        first = offset(nodes.comm, len(weights))
        blocks = iter([np.eye(len(weights), count, first)])
    else:
        blocks = _box_probes(nodes, weights, _boxes(nodes, weights, dim, length))
    variances = np.zeros(len(weights))
    for images in map(root, blocks):
        variances += row_dots(images, images)
    return variances


def _boxes(nodes: Nodes, weights: Array, dim: int, length: float) -> Array:
    """The three whole coordinates of each node's box."""
    comm = nodes.comm
    lowest = np.min(nodes.points, axis=0, initial=np.inf)
    comm.Allreduce(MPI.IN_PLACE, lowest, op=MPI.MIN)
    points = nodes.points - lowest
    side = min(length, largest(comm, points)) / _BOXES_PER_LENGTH
    # On coarse cells, the range of a row of G is a few cells rather than a correlation length.
    spacing = np.exp(total(comm, np.log(weights)) / comm.allreduce(len(weights)) / max(dim, 1))
    # The irrational offset keeps the nodes of regular meshes away from the boxes' faces.
    return np.floor(points / max(side, spacing / 2) + 1 / np.pi)


def _box_probes(nodes: Nodes, weights: Array, boxes: Array) -> Iterator[Array]:
    comm = nodes.comm
    bits = boxes.view(np.uint64)
    keys = scramble(scramble(scramble(bits[:, 0]) ^ bits[:, 1]) ^ bits[:, 2])
    unit = np.sqrt(weights[:, None] / _sums_by_key(comm, keys, weights[:, None]))

    count, strides = _LATTICES[nodes.mesh.geometry.dim]
    colours = ((boxes % count) @ strides % count).astype(int)
    used = np.flatnonzero(sum_arrays(comm, np.bincount(colours, minlength=count)))
    # Random signs make the cross terms between the boxes of a probe cancel.
    signed = unit * np.sign(white_noise(keys, (1, 0), 1))
    for start in range(0, len(used), _BLOCK):
        yield signed * (colours[:, None] == used[start : start + _BLOCK])

    for start in range(0, _RANDOM_PROBES, _BLOCK):
        noise = np.sign(white_noise(nodes.keys(), (1, 1 + start), _BLOCK))
        noise -= unit * _sums_by_key(comm, keys, unit * noise)
        yield noise / np.sqrt(_RANDOM_PROBES)


def _sums_by_key(comm: MPI.Comm, keys: Keys, rows: Array) -> Array:
    """For each row, the sum of all rows with its key, on whichever rank they are."""

    def merge(keys: Keys, rows: Array) -> tuple[Keys, Array, Indices]:
        distinct, position = np.unique(keys, return_inverse=True)
        sums = np.zeros((len(distinct), rows.shape[1]))
        np.add.at(sums, position, rows)
        return distinct, sums, position

    distinct, sums, position = merge(keys, rows)
    # The keys are hashes, so equal ranges of them share the work evenly.
    share = np.uint64((2**64 - 1) // comm.size)
    cuts = np.searchsorted(distinct, share * np.arange(1, comm.size, dtype=np.uint64))
    asked = comm.alltoall(np.split(distinct, cuts))
    _, totals, slots = merge(np.concatenate(asked), np.vstack(comm.alltoall(np.split(sums, cuts))))
    answers = np.split(totals[slots], np.cumsum([len(part) for part in asked])[:-1])
    return np.vstack(comm.alltoall(answers))[position]
