"""Cell shapes, and the order in which each format lists their nodes.

A node of a first- or second-order cell is identified by the corners that surround it: two for the
middle of an edge, four for the middle of a face. Every permutation follows from that.
"""

from functools import cache

import basix

from ..runtime.errors import InputError

# The shape and number of nodes of each kind of element, then its code in Gmsh, MED, XDMF and VTK.
_ELEMENTS = (
    ("point", 1, 15, "PO1", 1, 1),
    ("interval", 2, 1, "SE2", 2, 3),
    ("interval", 3, 8, "SE3", 34, 21),
    ("triangle", 3, 2, "TR3", 4, 5),
    ("triangle", 6, 9, "TR6", 36, 22),
    ("quadrilateral", 4, 3, "QU4", 5, 9),
    ("quadrilateral", 8, 16, "QU8", 37, 23),
    ("quadrilateral", 9, 10, "QU9", 35, 28),
    ("tetrahedron", 4, 4, "TE4", 6, 10),
    ("tetrahedron", 10, 11, "T10", 38, 24),
    ("hexahedron", 8, 5, "HE8", 9, 12),
    ("hexahedron", 20, 17, "H20", 48, 25),
    ("hexahedron", 27, 12, "H27", 50, 29),
    ("prism", 6, 6, "PE6", 8, 13),
    ("prism", 15, 18, "P15", 40, 26),
    ("prism", 18, 13, "P18", 41, 32),
    ("pyramid", 5, 7, "PY5", 7, 14),
    ("pyramid", 13, 19, "P13", 39, 27),
    ("pyramid", 14, 14, None, None, None),
)
GMSH, MED, XDMF, VTK = ({row[i]: row[:2] for row in _ELEMENTS if row[i]} for i in range(2, 6))
KINDS = {row[:2] for row in _ELEMENTS}
_TOPOLOGY = {row[0]: basix.topology(basix.CellType[row[0]]) for row in _ELEMENTS}
DIMENSION = {shape: len(topology) - 1 for shape, topology in _TOPOLOGY.items()}
CORNERS = {shape: len(topology[0]) for shape, topology in _TOPOLOGY.items()}
# The shape of a facet, by its number of corners.
FACET = {CORNERS[shape]: shape for shape, dimension in DIMENSION.items() if dimension < 3}
SUPPORTED = (
    "only intervals, triangles, quadrilaterals, tetrahedra, hexahedra, prisms and pyramids "
    "of first or second order are supported"
)

# Files number the corners around a face, and Basix numbers them row by row.
_BASIX_CORNER = (0, 1, 3, 2, 4, 5, 7, 6)

_HEXAHEDRON = "0 1 2 3 4 5 6 7"
_RINGS = f"{_HEXAHEDRON} 01 12 23 30 45 56 67 74 04 15 26 37"
_VTK = {
    "point": "0",
    "interval": "0 1 01",
    "triangle": "0 1 2 01 12 20",
    "quadrilateral": "0 1 2 3 01 12 23 30 0123",
    "tetrahedron": "0 1 2 3 01 12 20 03 13 23",
    "hexahedron": f"{_RINGS} 0374 1265 0154 2376 0123 4567 01234567",
    "prism": "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "pyramid": "0 1 2 3 4 01 12 23 30 04 14 24 34 0123",
}
_NODES = {
    "vtk": _VTK,
    "gmsh": {
        **_VTK,
        "tetrahedron": "0 1 2 3 01 12 20 03 23 13",
        "hexahedron": f"{_HEXAHEDRON} 01 03 04 12 15 23 26 37 45 47 56 67 "
        "0123 0154 0374 1265 2376 4567 01234567",
        "prism": "0 1 2 3 4 5 01 02 03 12 14 25 34 35 45 0143 0253 1254",
        "pyramid": "0 1 2 3 4 01 03 04 12 14 23 24 34 0123",
    },
    "med": {**_VTK, "hexahedron": f"{_RINGS} 0123 0154 1265 2376 0374 4567 01234567"},
    "abaqus": {**_VTK, "hexahedron": f"{_RINGS} 01234567 0123 4567 0154 1265 2376 0374"},
    "exodus": {
        **_VTK,
        "hexahedron": f"{_HEXAHEDRON} 01 12 23 30 04 15 26 37 45 56 67 74 "
        "01234567 0123 4567 0374 1265 0154 2376",
        "prism": "0 1 2 3 4 5 01 12 20 03 14 25 34 45 53 0143 1254 2035",
    },
}
_NODES["nastran"] = _NODES["exodus"]
# The corners of the sides 1, 2, ... of each shape. Exodus lists each face anticlockwise, as seen
# from outside.
_EDGES = {"interval": "0 1", "triangle": "01 12 20", "quadrilateral": "01 12 23 30"}
_SIDES = {
    "abaqus": {
        **_EDGES,
        "tetrahedron": "012 031 132 230",
        "hexahedron": "0123 4765 0451 1562 2673 3740",
        "prism": "012 345 0143 1254 2035",
        "pyramid": "0123 041 142 243 340",
    },
    "exodus": {
        **_EDGES,
        "tetrahedron": "013 123 032 021",
        "hexahedron": "0154 1265 2376 0473 0321 4567",
        "prism": "0143 1254 0352 021 345",
        "pyramid": "014 124 234 304 0321",
    },
}


def entities(shape: str, dimension: int) -> list[list[int]]:
    """The corners of each sub-entity of a cell, as Basix numbers both."""
    return _TOPOLOGY[shape][dimension]


@cache
def second_order_nodes(shape: str) -> tuple[frozenset[int], ...]:
    """The corners around each node of a complete second-order cell, in Basix's order."""
    # Only vertices, edges, quadrilaterals and hexahedra have a node of their own.
    return tuple(
        frozenset(corners)
        for dimension, some in enumerate(_TOPOLOGY[shape])
        for corners in some
        if len(corners) == 2**dimension
    )


@cache
def to_basix(convention: str, shape: str, size: int) -> list[int]:
    """The columns of a format's cell of `size` nodes, in the order in which Basix wants them."""
    if (shape, size) not in KINDS:
        raise InputError(f"it has {shape} cells of {size} nodes, but {SUPPORTED}")
    corner = _BASIX_CORNER if shape in ("quadrilateral", "hexahedron", "pyramid") else range(6)
    listed = [
        frozenset(corner[int(digit)] for digit in node)
        for node in _NODES[convention][shape].split()
    ]
    return [listed.index(node) for node in second_order_nodes(shape)[:size]]


def side_corners(convention: str, shape: str) -> list[list[int]]:
    """For each side in a format's order, its columns in a cell that is in Basix's order."""
    order = to_basix(convention, shape, CORNERS[shape])
    return [[order.index(int(c)) for c in side] for side in _SIDES[convention][shape].split()]
