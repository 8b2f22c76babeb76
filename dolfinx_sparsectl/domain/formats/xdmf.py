"""XDMF files, as DOLFINx, legacy DOLFIN, meshio and ParaView write them.

DOLFINx's reader has to be told the names of the grids, and meshio's takes only one grid.
"""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from ...runtime.errors import InputError
from ...runtime.parallel import Array, Indices
from ..contents import Contents, check_size, logger
from ..shapes import CORNERS, SUPPORTED, XDMF
from .arrays import Part, grouped
from .hdf5 import open_hdf5
from .records import leading_run
from .text import numbers, parse_xml

_NAMES = {"polyvertex": XDMF[1], "polyline": XDMF[2], "edge_3": XDMF[34]} | {
    shape if size == CORNERS[shape] else f"{name}_{size}": (shape, size)
    for shape, size in XDMF.values()
    for name in (shape, shape[: 4 if shape == "quadrilateral" else 3])
}
_NAMES |= {"wedge": XDMF[8], "wedge_15": XDMF[40], "wedge_18": XDMF[41]}


def read(path: Path, wanted: str | None) -> Contents:
    """Parse an XDMF file. The first grid of the highest dimension is the mesh; others add tags."""
    root = parse_xml(path)
    if root.tag != "Xdmf":
        raise InputError(f"its root element is <{root.tag}>, not <Xdmf>")
    source = _Source(path, root)
    grids, seen = [], set()
    for grid in root.iter("Grid"):
        pieces = [piece for piece in grid.findall("Grid") if piece.find("Topology") is not None]
        if grid.get("CollectionType") == "Temporal":
            seen.update(pieces[1:])
        elif len(pieces) > 1 and all(_owns_geometry(piece) for piece in pieces):
            raise InputError("it holds a mesh in several pieces. Merge them into one grid")
        if grid not in seen and grid.find("Topology") is not None:
            grids.append((grid.get("Name", ""), _grid(source, grid, wanted)))
    if not grids:
        raise InputError("it has no grid with a topology")
    # The chosen array displaces those of other grids, in its own dimensions.
    taken = {b.dimension for _, grid in grids if wanted in grid.arrays for b in grid.blocks}
    for block in (b for _, grid in grids if wanted not in grid.arrays for b in grid.blocks):
        if block.dimension in taken:
            block.groups = {}

    def rank(grid: Contents) -> tuple[bool, int]:
        return len(grid.points) > 0, max((block.dimension for block in grid.blocks), default=0)

    mesh = max((grid for _, grid in grids), key=rank)
    for name, tags in grids:
        if tags is not mesh and _numbers(tags) & _numbers(mesh):
            logger.warning("The tags of grid %r are ignored: their numbers are in use.", name)
        elif tags is not mesh:
            mesh.overlay(tags)
    return mesh


def _numbers(grid: Contents) -> set[tuple[int, int | str]]:
    return {(block.dimension, key) for block in grid.blocks + grid.overlays for key in block.groups}


def _owns_geometry(grid: Element) -> bool:
    return grid.find("Geometry/DataItem") is not None


class _Source:
    """Fetches the arrays of one XDMF file."""

    def __init__(self, path: Path, root: Element) -> None:
        self._folder, self._root = path.parent, root

    def array(self, item: Element | None, noun: str) -> npt.NDArray[Any]:
        """The values of a data item, whose rows are "nodes" or "cells"."""
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self._root.find(target.replace("/Xdmf", ".", 1))
        if item is None:
            raise InputError(f"it lacks the data of its {noun}")
        shape = tuple(int(extent) for extent in item.attrib["Dimensions"].split())
        # A flat list of nodes has at most 28 entries to a cell.
        check_size(**{noun: shape[0] if len(shape) > 1 else shape[0] // 28})
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if item.get("ItemType", "Uniform") != "Uniform":
            raise InputError(f"data items of type {item.get('ItemType')} are not supported")
        if storage == "HDF":
            name, _, key = text.rpartition(":")
            with open_hdf5(self._folder / name) as file:
                if key not in file:
                    raise InputError(f"{name} has no data set {key}")
                _check_count(file[key].size, shape, noun)
                return file[key][()].reshape(shape)
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        code = "f" if kind == "float" else "u" if kind.startswith("u") else "i"
        if storage == "XML":
            values = numbers(text, np.float64 if code == "f" else np.int64)
        else:
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            width = 1 if kind.endswith("char") else item.get("Precision", "4")
            offset = int(item.get("Seek", "0"))
            values = np.fromfile(
                self._folder / text, f"{order}{code}{width}", math.prod(shape), offset=offset
            )
        _check_count(values.size, shape, noun)
        return values.reshape(shape)


def _check_count(found: int, shape: tuple[int, ...], noun: str) -> None:
    if found != math.prod(shape):
        raise InputError(f"it declares {math.prod(shape)} values for its {noun}, but has {found}")


def _grid(source: _Source, grid: Element, wanted: str | None) -> Contents:
    points = _points(source, grid) if _owns_geometry(grid) else np.empty((0, 3))
    parts = _topology(source, grid.findall("Topology")[0])
    arrays = {
        attribute.get("Name", ""): source.array(attribute.find("DataItem"), "cells")
        for attribute in grid.findall("Attribute")
        if attribute.get("Center", "").lower() == "cell"
    }
    return grouped(points, parts, arrays, wanted)


def _points(source: _Source, grid: Element) -> Array:
    geometry = grid.findall("Geometry")[0]
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    arrays = [source.array(item, "nodes") for item in geometry.findall("DataItem")]
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([array.ravel() for array in arrays]).astype(np.float64)
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry of type {layout} is not supported")
    width = arrays[0].shape[1] if arrays[0].ndim == 2 else len(layout)
    return arrays[0].reshape(-1, width).astype(np.float64)


def _topology(source: _Source, topology: Element) -> list[Part]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    if name.lower() not in (*_NAMES, "mixed"):
        raise InputError(f"it has elements of XDMF type {name}, but {SUPPORTED}")
    declared = int(topology.get("NumberOfElements", "0"))
    check_size(cells=declared)
    values = source.array(topology.find("DataItem"), "cells").astype(np.int64)
    if name.lower() == "mixed":
        parts = _mixed(values.ravel())
    else:
        shape, size = _NAMES[name.lower()]
        nodes = values if values.ndim == 2 and values.shape[1] > 1 else values.reshape(-1, size)
        parts = [(shape, nodes, np.arange(len(nodes)))]
    found = sum(len(rows) for _, _, rows in parts)
    if declared not in (0, found):
        raise InputError(f"it declares {declared} elements, but has {found}")
    base = int(topology.get("BaseOffset", "0"))
    return [(shape, nodes - base, rows) for shape, nodes, rows in parts]


def _mixed(values: Indices) -> list[Part]:
    nodes, rows = defaultdict(list), defaultdict(list)
    count = 0
    while len(values):
        code = int(values[0])
        if code not in XDMF:
            raise InputError(f"it has elements of XDMF type {code}, but {SUPPORTED}")
        # Points and lines give their number of nodes after their code.
        size, heading = XDMF[code][1], 2 if code <= 2 else 1
        run = leading_run(values, heading + size, list(range(heading)))
        if not len(run) or (heading == 2 and run[0, 1] != size):
            raise InputError("its mixed topology is cut off, or has a line of several segments")
        nodes[code].append(run[:, heading:])
        rows[code].append(np.arange(count, count + len(run)))
        values, count = values[run.size :], count + len(run)
    return [(XDMF[c][0], np.concatenate(nodes[c]), np.concatenate(rows[c])) for c in nodes]
