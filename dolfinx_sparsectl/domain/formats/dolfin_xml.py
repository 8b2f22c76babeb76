"""The XML files of legacy DOLFIN.

meshio reads neither intervals nor markers, and leaves missing entries uninitialised.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...runtime.errors import InputError
from ...runtime.parallel import Indices
from ..contents import Block, Contents, by_tag, check_size
from ..shapes import CORNERS, FACET, entities
from .text import parse_xml


def read(path: Path) -> Contents:
    """Parse a mesh, with its own markers and the cell markers that `dolfin-convert` puts by it."""
    root = parse_xml(path)
    mesh = next(root.iter("mesh"), None)
    if mesh is None:
        raise InputError("it has no <mesh>, so it is not a mesh of legacy DOLFIN")
    shape, vertices, cells = mesh.attrib["celltype"], mesh.find("vertices"), mesh.find("cells")
    if shape not in ("interval", "triangle", "tetrahedron"):
        raise InputError(f"{shape} cells are not supported in DOLFIN XML")
    if vertices is None or cells is None:
        raise InputError("it lacks its <vertices> or its <cells>")
    check_size(nodes=int(vertices.attrib["size"]), cells=int(cells.attrib["size"]))
    points = _table(vertices, list("xyz"[: int(mesh.attrib["dim"])]), float)
    nodes = _table(cells, [f"v{i}" for i in range(CORNERS[shape])], int)
    contents = Contents(points, [Block(shape, nodes)])
    contents.overlays += _markers(mesh, contents.blocks[0])
    split = path.name.lower().rindex(".xml")
    regions = path.with_name(f"{path.name[:split]}_physical_region{path.name[split:]}")
    if regions.is_file():
        try:
            contents.overlays += read_markers(regions, contents).overlays
        except InputError as error:
            raise InputError(f"in {regions.name} beside it, {error}") from None
    return contents


def read_markers(path: Path, mesh: Contents) -> Contents:
    """Parse a file of markers, which refer to the cells of `mesh` by position."""
    cells = max(mesh.blocks, key=lambda block: block.dimension)
    return Contents(np.empty((0, 3)), [], list(_markers(parse_xml(path), cells)))


def _table(parent: Element, columns: list[str], kind: type) -> np.ndarray:
    """The attributes of the children of `parent`, a row for each, in the order of their indices."""
    size = int(parent.attrib["size"])
    indices = np.array([int(child.attrib["index"]) for child in parent], dtype=np.int64)
    if len(indices) != size or np.any(np.sort(indices) != np.arange(size)):
        raise InputError(f"its <{parent.tag}> does not list each of its {size} entries once")
    values = [[kind(child.attrib[column]) for child in parent] for column in columns]
    return np.array(values, dtype=kind).T[np.argsort(indices)]


def _markers(parent: Element, cells: Block) -> Iterator[Block]:
    for function in parent.iter("mesh_function"):
        if function.find("entity") is None:
            continue
        if int(function.attrib["dim"]) != cells.dimension:
            raise InputError(
                "it marks facets by a numbering that only legacy DOLFIN knows. Save the markers "
                "from there as a MeshValueCollection or as XDMF"
            )
        tags = _table(function, ["value"], int)
        if len(tags) != len(cells.nodes):
            raise InputError(f"it has {len(tags)} markers for {len(cells.nodes)} cells")
        yield Block(cells.shape, cells.nodes, by_tag(tags))
    for collection in parent.iter("mesh_value_collection"):
        if len(collection) != int(collection.attrib["size"]):
            raise InputError("its <mesh_value_collection> does not match its own size")
        dimension = int(collection.attrib["dim"])
        if len(collection) and dimension >= cells.dimension - 1:
            yield _collection(collection, cells, dimension)


def _collection(collection: Element, cells: Block, dimension: int) -> Block:
    owner, local, tags = (
        np.array([int(value.attrib[key]) for value in collection])
        for key in ("cell_index", "local_entity", "value")
    )
    layout = np.array(entities(cells.shape, dimension))
    if min(owner.min(), local.min()) < 0 or owner.max() >= len(cells.nodes):
        raise InputError("it has a marker on a cell that does not exist")
    # DOLFIN sorts the vertices of each cell, and then numbers its facets as Basix does.
    corners: Indices = np.sort(cells.nodes[owner, : CORNERS[cells.shape]], axis=1)
    shape = cells.shape if dimension == cells.dimension else FACET[layout.shape[1]]
    return Block(shape, np.take_along_axis(corners, layout[local], axis=1), by_tag(tags))
