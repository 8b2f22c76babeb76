"""Legacy VTK and VTU files: through meshio, and through VTK's own reader where meshio fails.

Both trust headers, so the sizes are checked first. meshio also drops unknown cells and whatever a
cut file lacks, so its result is compared with the headers.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path

import meshio

from ...runtime.errors import InputError
from ..contents import Contents, check_size, logger
from . import through_vtk
from .text import decode, read_bytes
from .through_meshio import convert, parse

_HEADER = re.compile(
    rb"\s*# vtk DataFile Version[ \t]+([\d.]+)(?:[^\r\n]*(?:\r\n?|\n)){2}\s*(ASCII|BINARY)", re.I
)
_COUNT = re.compile(rb"(?im)^[ \t]*(POINTS|CELLS|POLYGONS|CELL_TYPES|CELL_DATA)\s+(\d+)[ \t]*(\d*)")
_DIMENSIONS = re.compile(rb"\n[ \t]*DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", re.I)


def read_legacy(path: Path, wanted: str | None) -> Contents:
    """Parse a legacy VTK file."""
    header = _HEADER.match(data := read_bytes(path))
    if not header:
        raise InputError("it has no VTK header, so it is cut off or not a legacy VTK file")
    version, storage, body = header[1], header[2].upper(), data[header.end() :]
    if storage == b"ASCII":
        body = decode(body).replace("\r\n", "\n").replace("\r", "\n").encode()
        if not body[-1:].isspace():
            logger.warning("%s may be cut off: no line break follows its last value.", path)
            body += b"\n"
    # The title is free text in any encoding, so it is left out.
    data = b"# vtk DataFile Version %s\n\n%s%s" % (version, storage, body)
    counts = {key.upper(): (int(a), int(b or 0)) for key, a, b in _COUNT.findall(data)}
    for keyword, (count, entries) in counts.items():
        check_size(**{"nodes" if keyword == b"POINTS" else "cells": max(count, entries // 28)})
    if grid := _DIMENSIONS.search(data):
        size = math.prod(map(int, grid.groups()))
        check_size(nodes=size, cells=size)

    def by_meshio() -> meshio.Mesh:
        # meshio needs a line break after the last array, and Gmsh leaves it out.
        mesh = parse(meshio.vtk.read, data + b"\n" * (b"CELL_DATA" in counts))
        found, listed = sum(map(len, mesh.cells)), sum(block.data.size for block in mesh.cells)
        # Before version 5, the list also holds the size of each cell.
        if not grid and counts[b"CELLS"][1] not in (listed, listed + found):
            raise InputError("its CELLS do not match its CELL_TYPES")
        return _checked(mesh, found if grid else counts[b"CELL_TYPES"][0], float(version) < 5.1)

    return _read(data, wanted, by_meshio)


def read_xml(path: Path, wanted: str | None) -> Contents:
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

    def by_meshio() -> meshio.Mesh:
        # meshio refuses versions above 1.0, which differ only in the order of Lagrange hexahedra.
        version = re.search(rb"\sversion\s*=\s*[\"']([\d.]+)[\"']", opening[0])
        plain = opening[0].replace(version[0], b"") if version else opening[0]
        mesh = parse(meshio.vtu.read, data.replace(opening[0], plain, 1))
        return _checked(mesh, int(counts[b"Cells"]), not version or float(version[1]) < 2.1)

    return _read(data, wanted, by_meshio)


def _read(data: bytes, wanted: str | None, by_meshio: Callable[[], meshio.Mesh]) -> Contents:
    readers = [lambda: convert(by_meshio(), wanted), lambda: through_vtk.read(data, wanted)]
    # meshio can mix up raw appended arrays without noticing, so it gets those last.
    if re.search(rb"<AppendedData[^>]*raw", data):
        readers.reverse()
    causes = []
    for reader in readers:
        try:
            return reader()
        except Exception as error:
            causes.append(str(error) if isinstance(error, InputError) else f"meshio met {error!r}")
    raise InputError(". ".join(dict.fromkeys(causes)))


def _checked(mesh: meshio.Mesh, declared: int, is_old: bool) -> meshio.Mesh:
    """Check that no cell was dropped, and update the order of nodes in older hexahedra."""
    if (found := sum(map(len, mesh.cells))) != declared:
        raise InputError(f"only {found} of its {declared} cells can be read")
    for block in mesh.cells:
        if is_old and block.type == "VTK_LAGRANGE_HEXAHEDRON" and block.data.shape[1] > 8:
            block.data[:, [18, 19]] = block.data[:, [19, 18]]
    return mesh
