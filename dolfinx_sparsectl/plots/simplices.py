"""Geometry on loose simplices: arrays by simplex, corner and channel, with x, y and z first."""

from itertools import combinations

import numpy as np

from ..linalg.noise import Keys, scramble
from ..runtime.parallel import Array, Indices

# With `count` corners inside, listed first, a piece has one corner on each of these edges.
_KEPT = {
    (2, 1): [[(0, 0), (0, 1)]],
    (3, 1): [[(0, 0), (0, 1), (0, 2)]],
    (3, 2): [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
}
_SECTIONS = {
    (4, 1): [[(0, 1), (0, 2), (0, 3)]],
    (4, 2): [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    (4, 3): [[(0, 3), (1, 3), (2, 3)]],
}
# The corners of the children are the middles of these edges.
_HALVES = {
    2: [[(0, 0), (0, 1)], [(0, 1), (1, 1)]],
    3: [
        [(0, 0), (0, 1), (0, 2)],
        [(0, 1), (1, 1), (1, 2)],
        [(0, 2), (1, 2), (2, 2)],
        [(0, 1), (1, 2), (0, 2)],
    ],
}


def halve(simplices: Array) -> Array:
    """Subdivide segments or triangles at the middles of their edges."""
    children = simplices[:, _HALVES[simplices.shape[1]]].mean(axis=3)
    return children.reshape(-1, *simplices.shape[1:])


def _cut(simplices: Array, heights: Array, rules: dict) -> list[Array]:
    inside = heights > 0
    pieces = []
    for (corners, count), shapes in rules.items():
        if corners != simplices.shape[1]:
            continue
        chosen = np.flatnonzero(inside.sum(axis=1) == count)[:, None]
        order = np.argsort(~inside[chosen[:, 0]], axis=1, kind="stable")
        data, height = simplices[chosen, order], heights[chosen, order]
        for shape in shapes:
            start, end = np.transpose(shape)
            drop = np.where(start == end, 1.0, height[:, start] - height[:, end])
            share = (height[:, start] / drop)[..., None]
            pieces.append(data[:, start] + share * (data[:, end] - data[:, start]))
    return pieces


def clip(simplices: Array, heights: Array) -> Array:
    """The part of points, segments or triangles on which `heights` is positive."""
    whole = simplices[np.all(heights > 0, axis=1)]
    return np.concatenate([whole, *_cut(simplices, heights, _KEPT)])


def envelope(tetrahedra: Array, heights: Array) -> tuple[Array, Array]:
    """The surface of the part where `heights` is positive: whole faces clipped, and sections."""
    touched = np.any(heights > 0, axis=1)
    tetrahedra, heights = tetrahedra[touched], heights[touched]
    faces = boundary(np.concatenate([tetrahedra, heights[..., None]], axis=2))
    return clip(faces[..., :-1], faces[..., -1]), np.concatenate(
        _cut(tetrahedra, heights, _SECTIONS)
    )


def corner_keys(simplices: Array) -> Keys:
    """A key for each corner, which is the same for corners in one place."""
    points = simplices[..., :3]
    if not len(points):
        return np.zeros(points.shape[:2], dtype=np.uint64)
    points = points - points.min(axis=(0, 1))
    # The shift keeps the nodes of a regular grid away from the steps of the rounding.
    grid = (points / (points.max() or 1.0) * 2.0**26 + 1 / np.pi).astype(np.uint64)
    return scramble(scramble(scramble(grid[..., 0]) ^ grid[..., 1]) ^ grid[..., 2])


def _side_keys(simplices: Array) -> Keys:
    """For each corner, a key of the opposite side that its neighbour shares."""
    keys = corner_keys(simplices)
    return np.subtract(keys.sum(axis=1, keepdims=True), keys)


def _sides(simplices: Array, numbers: Indices) -> tuple[Array, Array]:
    """Some sides by their position in `_side_keys`, and the corner opposite each."""
    width = simplices.shape[1]
    others = np.array(list(combinations(range(width), width - 1))[::-1])
    owner, corner = np.divmod(numbers, width)
    return simplices[owner[:, None], others[corner]], simplices[owner, corner]


def boundary(simplices: Array) -> Array:
    """The sides that belong to one simplex only."""
    _, first, counts = np.unique(_side_keys(simplices), return_index=True, return_counts=True)
    return _sides(simplices, first[counts == 1])[0]


def contours(triangles: Array, sight: Array, *, creases: bool = True) -> Array:
    """The edges that show a surface along `sight`: its rim, its silhouette and its creases."""
    keys = _side_keys(triangles).ravel()
    order = np.argsort(keys)
    twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    edges, near = _sides(triangles, order[twins])
    far = _sides(triangles, order[twins + 1])[1]
    start, along = edges[:, 0, :3], edges[:, 1, :3] - edges[:, 0, :3]
    one, other = (unit(np.cross(along, tip[:, :3] - start)) for tip in (near, far))
    sides = [np.sign(np.round(normal @ sight, 9)) for normal in (one, other)]
    shown = sides[0] + sides[1] != 0
    if creases:
        shown |= np.sum(one * other, axis=1) > -np.cos(np.radians(35))
    return np.concatenate([boundary(triangles), edges[shown]])


def signed_areas(triangles: Array) -> Array:
    """The areas of triangles in the plane, positive if they run anticlockwise."""
    one, other = np.moveaxis(triangles[:, 1:] - triangles[:, :1], 1, 0)
    return (one[:, 0] * other[:, 1] - one[:, 1] * other[:, 0]) / 2


def unit(vectors: Array) -> Array:
    """Scale rows to length one, and leave zero rows as they are."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
