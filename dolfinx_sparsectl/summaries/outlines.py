"""The outline of a footprint as a few short polygons, for pictures and for saves."""

import numpy as np

from ..problem.hardware import Actuators
from ..runtime.parallel import Array
from ..spaces.profiles import Profile
from ..spaces.supports import outline

# So many corners draw a disc to 0.2% of its radius.
_MOST_CORNERS = 64


def footprint_outline(group: Actuators, dim: int) -> list[Array]:
    """Lines of offsets from a device's centre, each of shape (points, 3).

    In space they are the rims of the sections in the three planes of the axes.
    """
    profile = Profile(group.radius, group.footprint, dim)
    planes = [np.delete(np.eye(3), axis, axis=0) for axis in range(3)] if dim == 3 else [None]
    return [_thinned(line) for axes in planes for line in outline(profile, axes)]


def _thinned(line: Array) -> Array:
    """Drop the corners that span the least area with their neighbours. The two ends stay."""
    while len(line) > _MOST_CORNERS:
        areas = np.linalg.norm(np.cross(line[1:-1] - line[:-2], line[2:] - line[1:-1]), axis=1)
        line = np.delete(line, 1 + np.argmin(areas), axis=0)
    return line
