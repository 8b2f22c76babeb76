"""Legacy VTK and VTU files, through meshio.

meshio trusts headers, and silently drops unknown cells, all but one piece, and whatever a cut-off
file lacks. So it gets a checked copy of the file, and its result is compared with the headers.
"""

import io
import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from ...runtime.errors import InputError
from ..contents import Block, Contents, by_tag, check_size, choose_tags, logger
from ..shapes import CORNERS, SUPPORTED
from .text import decode, read_bytes

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
}
_HEADER = re.compile(
    rb"\s*# vtk DataFile Version[ \t]+([\d.]+)(?:[^\r\n]*(?:\r\n?|\n)){2}\s*(ASCII|BINARY)", re.I
)
_COUNT = re.compile(rb"\n[ \t]*(POINTS|CELLS|CELL_TYPES|CELL_DATA)[ \t]+(\d+)(?:[ \t]+(\d+))?")
_DIMENSIONS = re.compile(rb"\n[ \t]*DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)")


def read_legacy(path: Path) -> Contents:
    """Parse a legacy VTK file."""
    data, is_text = _plain_legacy(read_bytes(path))
    if re.search(rb"DATASET\s+POLYDATA", data[:1024].upper()):
        raise InputError("POLYDATA is not supported. Save it as an unstructured grid")
    counts = {match[1]: match for match in _COUNT.finditer(data)}
    for keyword, match in counts.items():
        check_size(**{"nodes" if keyword == b"POINTS" else "cells": int(match[2])})
    entries = int(counts[b"CELLS"][3]) if b"CELLS" in counts else 0
    check_size(cells=entries // 28)
    if grid := _DIMENSIONS.search(data):
        size = math.prod(map(int, grid.groups()))
        check_size(nodes=size, cells=size)
    elif b"CELL_TYPES" not in counts:
        raise InputError("it has no CELL_TYPES section, so it is cut off or has no cells")
    unfinished = is_text and b"CELL_DATA" in counts and not data[-1:].isspace()
    if is_text or b"CELL_DATA" in counts:
        data += b"\n"  # meshio needs it after the last array, and Gmsh leaves it out.

    mesh = _parse(meshio.vtk.read, data)
    if unfinished:
        _check_last_value(path, data, int(counts[b"CELL_DATA"][2]))
    if not grid:
        _check_cell_count(mesh, int(counts[b"CELL_TYPES"][2]))
        # Before version 5, the list also holds the size of each cell.
        listed = sum(block.data.size for block in mesh.cells)
        if entries not in (listed, listed + int(counts[b"CELL_TYPES"][2])):
            raise InputError("it is cut off, or its CELLS do not match its CELL_TYPES")
    return _convert(mesh, swap_hexahedron_edges=True)


def _plain_legacy(data: bytes) -> tuple[bytes, bool]:
    """The file with a header and line ends that meshio understands, and whether it is text."""
    header = _HEADER.match(data)
    if not header:
        raise InputError("it has no VTK header, so it is cut off or not a legacy VTK file")
    version, storage, body = header[1], header[2].upper(), data[header.end() :]
    if storage == b"ASCII":
        body = decode(body).replace("\r\n", "\n").replace("\r", "\n").encode()
    # The title is free text in any encoding, so it is left out.
    return b"# vtk DataFile Version %s\n\n%s%s" % (version, storage, body), storage == b"ASCII"


def _check_last_value(path: Path, data: bytes, count: int) -> None:
    """Judge a file without a final line break, whose last group number may have lost digits."""
    *others, last = data.rsplit(maxsplit=count)[1:]
    if any(word != last and word.startswith(last) for word in others):
        raise InputError("it seems cut off in its last line. If it is whole, add a line break")
    logger.warning("%s may be cut off: no line break follows its last value.", path)


def read_xml(path: Path) -> Contents:
    """Parse a VTU file."""
    data = read_bytes(path).lstrip()
    opening = re.search(rb"<VTKFile\b[^>]*>", data)
    if not opening or b"</VTKFile>" not in data:
        raise InputError("it has no complete <VTKFile>, so it is cut off or not a VTU file")
    pieces = re.findall(rb"<Piece\b[^>]*>", data)
    if len(pieces) != 1:
        raise InputError(f"it holds {len(pieces)} pieces instead of one")
    counts = dict(re.findall(rb"NumberOf(Points|Cells)\s*=\s*[\"']\s*(\d+)", pieces[0]))
    check_size(nodes=int(counts[b"Points"]), cells=int(counts[b"Cells"]))
    # meshio refuses versions above 1.0, which differ only in the order of Lagrange hexahedra.
    version = re.search(rb"\sversion\s*=\s*[\"']([\d.]+)[\"']", opening[0])
    if version:
        data = data.replace(opening[0], opening[0].replace(version[0], b""), 1)
    mesh = _parse(meshio.vtu.read, data)
    _check_cell_count(mesh, int(counts[b"Cells"]))
    return _convert(mesh, swap_hexahedron_edges=not version or float(version[1]) < 2.1)


def _parse(reader: Callable[[Path], meshio.Mesh], data: bytes) -> meshio.Mesh:
    """Call one format's reader, which unlike `meshio.read` never exits, and keep it quiet."""
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        copy = Path(folder, "mesh")
        copy.write_bytes(data)
        return reader(copy)


def _check_cell_count(mesh: meshio.Mesh, declared: int) -> None:
    found = sum(len(block) for block in mesh.cells)
    if found != declared:
        raise InputError(
            f"only {found} of its {declared} cells can be read, so it is cut off or has other "
            f"shapes ({SUPPORTED})"
        )


def _convert(mesh: meshio.Mesh, *, swap_hexahedron_edges: bool) -> Contents:
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    chosen = choose_tags(arrays)
    # meshio starts a new block at every change of type.
    kinds = defaultdict(list)
    for index, block in enumerate(mesh.cells):
        name = block.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        if name not in _SHAPES:
            raise InputError(f"it has {block.type} cells, but {SUPPORTED}")
        kinds[_SHAPES[name], block.type, block.data.shape[1]].append(index)
    blocks = []
    for (shape, kind, size), indices in kinds.items():
        nodes = np.concatenate([mesh.cells[i].data for i in indices])
        if swap_hexahedron_edges and kind == "VTK_LAGRANGE_HEXAHEDRON" and size > CORNERS[shape]:
            nodes[:, [18, 19]] = nodes[:, [19, 18]]
        tags = [] if chosen is None else [mesh.cell_data[chosen][i] for i in indices]
        blocks.append(Block.listed("vtk", shape, nodes, by_tag(np.concatenate(tags or [[]]))))
    return Contents(np.asarray(mesh.points, dtype=np.float64), blocks)
