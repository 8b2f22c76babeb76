"""Moving the points that a user names onto a mesh, which may only approximate the true shape."""

import numpy as np
from dolfinx import mesh as dmesh

from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, sum_arrays
from ..runtime.progress import warn
from .entities import Entities
from .nodes import bounding_box
from .points import OFF_CELL, Spots, cell_sizes, nearest

# A point of a coarser mesh lies further off: with ten chords to a circle, by this share of the
# diameter. The mesh's second longest extent stands for that, as in a pipe or a plate.
_OFF_SHAPE = 0.025
# The middle of a cell, as a share of its size, lies at most this far from its facets.
_OFF_FACET = 0.5


def show_point(mesh: dmesh.Mesh, point: Array) -> str:
    """A point, for a message."""
    dim = 3 if point[mesh.geometry.dim :].any() else mesh.geometry.dim
    return f"({', '.join(f'{x:.6g}' for x in point[:dim])})"


def snap(
    mesh: dmesh.Mesh, place: Entities, points: Array, name: str, where: str
) -> tuple[Indices, Spots]:
    """Give each point to the nearest entity, and move it onto that if it is near. Collective.

    Args:
        mesh: The mesh.
        place: The entities to search.
        points: The same on every rank, of shape (points, 3).
        name: The owner of the points in messages, such as "Sensors".
        where: The entities in messages, such as "the mesh".

    Returns:
        The positions among `points` of those that this rank holds, and their spots.

    Raises:
        InputError: If a point is far from all entities. The message gives the distance.
    """
    comm = mesh.comm
    numbers, spots, distances = nearest(mesh, place, points)
    sizes = cell_sizes(mesh, spots.cells)
    gaps, sizes = (
        sum_arrays(comm, np.bincount(numbers, v, len(points))) for v in (distances, sizes)
    )

    def outside(worst: np.intp) -> str:
        point = show_point(mesh, points[worst])
        return f"The point {point} of {name} is outside {where}, at a distance of {gaps[worst]:.3g}"

    low, high = bounding_box(mesh)
    share = OFF_CELL if place.dim == mesh.topology.dim else _OFF_FACET
    if (far := gaps > np.maximum(share * sizes, _OFF_SHAPE * np.median(high - low))).any():
        raise InputError(f"{outside(np.argmax(far))}.")
    if (notable := gaps > OFF_CELL * sizes).any():
        others = f", as are {notable.sum() - 1} more" if notable.sum() > 1 else ""
        warn(
            comm,
            f"{outside(np.argmax(gaps * notable))}, and is moved onto it{others}.",
            UserWarning,
        )
    return numbers, spots
