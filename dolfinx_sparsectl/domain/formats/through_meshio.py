"""Calling meshio, and the formats that it reads with little help: Medit and Netgen."""

import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import meshio
import numpy as np

from ...runtime.errors import InputError
from ..contents import Contents, check_size, logger
from ..shapes import DIMENSION, SUPPORTED
from .arrays import Part, grouped
from .text import read_bytes, read_text

_SHAPES = {shape[:4]: shape for shape in DIMENSION}
_SHAPES |= {"vert": "point", "line": "interval", "curv": "interval", "wedg": "prism"}
# meshio parses these cells, and then fails to look up their dimension.
_MISSING_DIMENSIONS = {"wedge15": 3, "pyramid13": 3}


def parse(reader: Callable[[Path], meshio.Mesh], data: bytes, name: str = "mesh") -> meshio.Mesh:
    """Call one format's reader, which unlike `meshio.read` never exits, and keep it quiet."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as temp, redirect_stdout(printed), redirect_stderr(printed):
        Path(temp, name).write_bytes(data)
        with patch.dict(meshio._mesh.topological_dimension, _MISSING_DIMENSIONS):  # noqa: SLF001
            mesh = reader(Path(temp, name))
    # Only these remarks tell of a missing end or skipped cells that nothing else reveals.
    if name == "meshb" and printed.getvalue():
        logger.warning("meshio reports: %s", " ".join(printed.getvalue().split()))
    return mesh


def shape_of(block: meshio.CellBlock) -> str:
    """The name of a block's shape in Basix."""
    if shape := _SHAPES.get(block.type.lower().removeprefix("vtk_lagrange_")[:4]):
        return shape
    raise InputError(f"it has {block.type} cells, but {SUPPORTED}")


def convert(mesh: meshio.Mesh, wanted: str | None = None) -> Contents:
    """Take the groups from the cell data, and join the blocks that a change of type began."""
    kinds, start = defaultdict(list), 0
    for block in mesh.cells:
        kinds[shape_of(block), block.data.shape[1]].append((block.data, start))
        start += len(block)
    parts: list[Part] = []
    for (shape, _), runs in kinds.items():
        rows = np.concatenate([first + np.arange(len(nodes)) for nodes, first in runs])
        parts.append((shape, np.concatenate([nodes for nodes, _ in runs]), rows))
    arrays = {name: np.concatenate(some) for name, some in mesh.cell_data.items() if some}
    return grouped(mesh.points, parts, arrays, wanted)


def _closed_text(path: Path, closing: str) -> str:
    """The text up to the word that closes the format, with a notice if there is none."""
    text, *rest = re.split(rf"(?im)^[ \t]*{closing}\b", read_text(path), maxsplit=1)
    if not rest:
        logger.warning("%s may be cut off: it does not end with %s.", path, closing)
    for count in re.findall(
        r"(?m)^ *(?:Vertices|points|[A-Z]\w+(?:les|rals|dra|isms|mids))\s+(\d+)", text
    ):
        check_size(nodes=int(count))
    return f"{text}\n{closing}\n"


def read_medit(path: Path) -> Contents:
    """Parse a text or binary Medit file. Each reference number is a group."""
    if path.suffix.lower() == ".meshb":
        return convert(parse(meshio.medit.read, read_bytes(path), "meshb"))
    text = _closed_text(path, "End")
    if curved := re.search(r"\b[A-Z][a-z]+[PQ]\d\b", text):
        raise InputError(f"it has {curved[0]}, but only first-order Medit cells are supported")
    # meshio wants each count on a line of its own, and rounds version 1 to single precision.
    text = re.sub(r"(?m)^ *([A-Za-z]+)\s+(\d+)\s", r"\1\n\2\n", text)
    text = re.sub(r"(?m)^(MeshVersionFormatted|Required\w+|Ridges)$[\d\s]*\n", "", text)
    return convert(parse(meshio.medit.read, f"MeshVersionFormatted 2\n{text}".encode()))


def read_netgen(path: Path) -> Contents:
    """Parse a Netgen file. Materials and boundary conditions are groups, by number and name."""
    # meshio stops at a section that it does not know, and keeps one number for each name.
    _, *pieces = re.split(r"(?m)^([a-z]\w+) *$", _closed_text(path, "endmesh"))
    sections = dict(zip(pieces[::2], pieces[1::2], strict=True))
    if edges := sections.pop("edgesegmentsgi3", ""):
        # The newest layout starts with the nodes, and ends with the group, counted from 0.
        rows = [row for row in map(str.split, edges.splitlines()) if row and row[0] != "#"][1:]
        lines = (f"{int(row[-1]) + 1} 0 {row[0]} {row[1]}\n" for row in rows)
        sections["edgesegments"] = f"\n{len(rows)}\n{''.join(lines)}"
    known = r"mesh3d|dimension|points|(point|surface|volume)elements.*|edgesegments.*"
    text = "".join(key + body for key, body in sections.items() if re.fullmatch(known, key))
    contents = convert(parse(meshio.netgen.read, text.encode()))
    for codimension, key in enumerate(("materials", "bcnames")):
        dimension = int(sections["dimension"].split()[0]) - codimension
        for number, name in re.findall(r"(?m)^ *(\d+)[ \t]+(.*\S)", sections.get(key, "")):
            contents.names.setdefault((dimension, name), []).append(int(number))
    return contents
