"""Exodus II files. meshio reads the mesh but drops its groups, which netCDF4 looks up."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np

from ...runtime.parallel import Array
from ..contents import Block, Contents, check_size, side_group
from ..shapes import entities
from .text import decode
from .through_meshio import parse, shape_of

# Names that meshio lacks, or maps to a type that it does not have.
_TYPES = dict.fromkeys(("TET", "TET4", "TETRA4", "TET10"), "tetra")
_TYPES |= dict.fromkeys(("TRISHELL", "TRISHELL3", "TRISHELL6", "SHELL3"), "triangle")
_TYPES |= dict.fromkeys(("BAR", "BAR3", "EDGE2", "EDGE3", "TRUSS", "TRUSS2"), "line")


def read(path: Path) -> Contents:
    """Parse an Exodus file. Element blocks, side sets and node sets become groups."""
    try:
        from netCDF4 import Dataset
    except ImportError as error:
        raise ImportError(f"Reading {path} needs netCDF4: pip install netCDF4") from error
    # From memory, netCDF refuses to read past the end. From a file, it would make up zeros.
    data = path.read_bytes()
    with Dataset(path.name, memory=data) as file:
        file.set_auto_mask(False)
        sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        check_size(nodes=sizes["num_nodes"], cells=sizes.get("num_elem", 0))
        arrays = {key: v[:] for key, v in file.variables.items() if not key.startswith("vals_")}
    with patch.dict(meshio.exodus._exodus.exodus_to_meshio_type, _TYPES):  # noqa: SLF001
        mesh = parse(meshio.exodus.read, data)
    blocks = [_block(mesh.points, cells) for cells in mesh.cells]
    contents = Contents(np.asarray(mesh.points, dtype=np.float64), list(blocks))
    for block, (_, number, name) in zip(blocks, _sets(arrays, "eb", "connect"), strict=True):
        block.groups[number] = np.arange(len(block.nodes))
        contents.names.setdefault((block.dimension, name), []).append(number)
    # The sides 1 and 2 of a shell are its faces, and its edges follow.
    shells = [sizes["num_dim"] == 3 and block.dimension == 2 for block in blocks]
    first = np.repeat(np.where(shells, 3, 1), [len(block.nodes) for block in blocks])
    for index, number, name in _sets(arrays, "ss", "elem_ss"):
        rows = arrays[f"elem_ss{index}"] - 1
        sides = arrays[f"side_ss{index}"] - first[rows]
        contents.blocks += side_group("exodus", blocks, rows[sides >= 0], sides[sides >= 0], number)
        dimension = max(block.dimension for block in blocks) - 1
        contents.names.setdefault((dimension, name), []).append(number)
    contents.names = {key: numbers for key, numbers in contents.names.items() if key[1]}
    for index, number, name in _sets(arrays, "ns", "node_ns"):
        contents.node_sets[name or f"nodeset {number}"] = arrays[f"node_ns{index}"] - 1
    return contents


def _block(points: Array, cells: meshio.CellBlock) -> Block:
    """Take the order of nodes that bends the edges least: meshio and VTK write their own."""

    def bend(block: Block) -> float:
        x = points[block.nodes]
        return np.abs(x[:, entities("hexahedron", 1)].mean(axis=2) - x[:, 8:20]).sum()

    options = [Block.listed(order, shape_of(cells), cells.data, {}) for order in ("exodus", "vtk")]
    return min(options, key=bend) if cells.data.shape[1] >= 20 else options[0]


def _sets(arrays: dict[str, Any], kind: str, members: str) -> Iterator[tuple[int, int, str]]:
    """The place from 1, the number and the name of each set of a kind that is not empty."""
    for index in (int(key.removeprefix(members)) for key in arrays if key.startswith(members)):
        numbers, names = arrays.get(f"{kind}_prop1"), arrays.get(f"{kind}_names")
        name = b"" if names is None else names[index - 1].tobytes().partition(b"\0")[0]
        yield index, index if numbers is None else int(numbers[index - 1]), decode(name).strip()
