"""Calling VTK's own readers, in a process of their own: a wrong count can make them crash."""

import re
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...runtime.errors import InputError
from ..contents import Contents
from ..shapes import SUPPORTED, VTK
from . import vtk_child
from .arrays import Part, grouped
from .text import decode

_SHAPES = {code: shape for code, (shape, _) in VTK.items()}
_SHAPES |= {68: "interval", 69: "triangle", 70: "quadrilateral", 71: "tetrahedron"}
_SHAPES |= {72: "hexahedron", 73: "prism", 8: "quadrilateral", 11: "hexahedron"}
# Pixels and voxels number their corners row by row.
_ROW_BY_ROW = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


def read(data: bytes, wanted: str | None) -> Contents:
    """Parse the bytes of a legacy or VTU file."""
    if not find_spec("vtkmodules"):
        raise InputError("VTK's own reader knows more kinds of file: pip install vtk")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "mesh.vtk" if data.startswith(b"#") else "mesh.vtu")
        source.write_bytes(data)
        command = [sys.executable, "-P", vtk_child.__file__, str(source), f"{source}.npz"]
        child = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
        if child.returncode:
            said = decode(child.stderr).strip().rpartition("\n")[2] or "its reader crashed"
            raise InputError("VTK reports: " + re.sub(r".*\| (\w+ \(\w+\): )?|\.?\x1b.*", "", said))
        with np.load(f"{source}.npz") as file:
            points, offsets, nodes, codes = (file[name] for name in file.files[:4])
            arrays = {name[1:]: file[name] for name in file.files[4:]}
    kinds = codes + 256 * np.diff(offsets)
    parts: list[Part] = []
    for kind in kinds[np.sort(np.unique(kinds, return_index=True)[1])]:
        (size, code), rows = divmod(int(kind), 256), np.flatnonzero(kinds == kind)
        if code not in _SHAPES:
            raise InputError(f"it has cells of VTK type {code}, but {SUPPORTED}")
        columns = _ROW_BY_ROW.get(code, np.arange(size))
        parts.append((_SHAPES[code], nodes[offsets[rows, None] + columns], rows))
    return grouped(points, parts, arrays, wanted)
