"""Whether two footprints overlap, and the outline of one. No mesh enters here."""

import numpy as np

from ..runtime.parallel import Array, Indices, Mask
from .profiles import TOUCH, Profile

# Offsets in one call of a profile, which then stay in the cache.
_CHUNK = 2**16
# Points along each axis of the grid for an outline. A corner is cut by less than one step.
_OUTLINE_GRID = 256


def overlap(first: Profile, second: Profile, separations: Array) -> Mask:
    """Whether the supports of pairs of footprints share more than their rims.

    The supports are compared in space, also for footprints on facets. The answer is exact for balls
    and points. Otherwise two corners may overlap unnoticed, by about 1% of a support's width in 2D
    and 5% in 3D. Two points overlap only if their separation is zero.

    Args:
        first: The profile of the first footprint of each pair.
        second: The profile of the second.
        separations: The centre of the second less that of the first, of shape (pairs, 1 to 3).
    """
    separations = np.pad(separations, ((0, 0), (0, 3 - separations.shape[1])))
    distances = np.linalg.norm(separations, axis=1)
    near = (distances < (first.radius + second.radius) * (1 - TOUCH)) | (distances == 0)
    if first.function is None and second.function is None:
        return near
    boxes = (separations + second.low <= first.high) & (separations + second.high >= first.low)
    pairs, found = np.flatnonzero(near & boxes.all(axis=1)), np.zeros(len(near), dtype=bool)
    if not (first.radius and second.radius):
        wide, sign = (first, 1) if first.radius else (second, -1)
        found[pairs] = wide.surrounds(sign * separations[pairs].T)
        return found
    # If two sets overlap, the rim of one enters the other. Most pairs show it at the first points.
    for some in (slice(16), slice(16, 128), slice(128, None)):
        for own, other, sign in ((first, second, -1), (second, first, 1)):
            witnesses, pairs = own.witnesses[:, None, some], pairs[~found[pairs]]
            step = _CHUNK // max(witnesses.shape[2], 1)
            for chunk in np.split(pairs, range(step, len(pairs), step)):
                offsets = witnesses + sign * separations[chunk].T[..., None]
                found[chunk] = other.holds(offsets).any(axis=1)
    return found


def outline(profile: Profile, axes: Array | None = None) -> list[Array]:
    """The rim of the support, in a line or a plane through the centre.

    Args:
        profile: The footprint. A point has no outline.
        axes: One or two orthonormal rows of three coordinates. By default x and y, or x in 1D.

    Returns:
        Arrays of offsets, of shape (n, 3). In a line, each holds the two ends of an interval. In a
        plane, each is a polygon that ends where it starts and has the support on its left.
    """
    axes = np.eye(3)[: min(profile.dim, 2)] if axes is None else axes
    middles, halves = axes @ (profile.high + profile.low), abs(axes) @ (profile.high - profile.low)
    # The outermost points of the grid lie beyond the support.
    lines = (middles[:, None] + halves[:, None] * np.linspace(-1.01, 1.01, _OUTLINE_GRID)) / 2
    grid = np.tensordot(axes.T, np.array(np.meshgrid(*lines, indexing="ij")), 1)
    inside = np.pad(profile.holds(grid)[(slice(1, -1),) * len(axes)], 1)
    grid = grid.reshape(3, -1)
    if len(axes) == 1:
        ends = np.flatnonzero(np.diff(inside)).reshape(-1, 2)
        return [profile.rim(grid[:, [a + 1, b]], grid[:, [a, b + 1]]).T for a, b in ends]
    loops = [profile.rim(grid[:, loop[:, 0]], grid[:, loop[:, 1]]).T for loop in _loops(inside)]
    return [_without_straight_vertices(loop) for loop in loops]


def _loops(inside: Mask) -> list[Indices]:
    """Marching squares: each loop lists the steps of the grid that it crosses, as (in, out)."""
    width, flat = inside.shape[1], inside.ravel()
    firsts = np.arange(inside.size).reshape(inside.shape)[:-1, :-1].reshape(-1, 1)
    squares = firsts + np.array([0, width, width + 1, 1])
    following = {}
    for square in squares[flat[squares].sum(axis=1) % 4 > 0].tolist():
        for k in range(4):
            if flat[square[k - 1]] and not flat[square[k]]:
                last = next(j for j in range(k + 1, k + 4) if flat[square[j % 4]])
                following[square[k - 1], square[k]] = (square[last % 4], square[(last - 1) % 4])
    loops = []
    while following:
        step, loop = next(iter(following)), []
        while step in following:
            loop.append(step)
            step = following.pop(step)
        loops.append(np.array(loop))
    return loops


def _without_straight_vertices(loop: Array) -> Array:
    before, after = loop - np.roll(loop, 1, axis=0), np.roll(loop, -1, axis=0) - loop
    turns = np.linalg.norm(np.cross(before, after), axis=1)
    kept = loop[turns > 1e-5 * np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)]
    return np.vstack([kept, kept[:1]])
