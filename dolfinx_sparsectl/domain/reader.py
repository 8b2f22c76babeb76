"""Reading a mesh file on rank 0, and sharing it out."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh

from ..runtime import compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask, collective
from .contents import Contents, check_nodes, logger
from .domain import Domain, GroupIndex
from .facets import find_facets
from .flat_cells import drop_flat_cells
from .formats import blaming, read_contents
from .groups import normalise, tag_atoms
from .repair import check_corners, compact, merge_cells, split_quadrilaterals
from .shapes import CORNERS
from .tetrahedra import split_solids, with_triangular_facets


@dataclass
class _WholeMesh:
    """The mesh on rank 0, before it is distributed.

    Attributes:
        shape: The name of the cells' shape in Basix.
        points: The coordinates, of shape (nodes, geometric dimension).
        cells: Rows of `points`, of shape (cells, nodes of a cell).
        group_index: The groups.
        cell_tags: The tag of each cell.
        facet_tags: The tags of each cell's facets, of shape (cells, facets of a cell).
        exterior: Whether each facet is on the boundary, in the shape of `facet_tags`.
    """

    shape: str
    points: Array
    cells: Indices
    group_index: GroupIndex
    cell_tags: Indices
    facet_tags: Indices
    exterior: Mask


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    *,
    facet_path: str | os.PathLike[str] | None = None,
    group_array: str | None = None,
    mesh_name: str | None = None,
) -> Domain:
    """Read a mesh and its groups of cells and facets. Collective.

    Args:
        path: A Gmsh, XDMF, VTK, MED, Abaqus, Exodus, Nastran, Medit, Netgen or legacy DOLFIN
            file, which is known by its suffix. Only rank 0 opens it.
        comm: The ranks that share the mesh.
        facet_path: A second file with tags for the same mesh.
        group_array: The cell array that holds the groups, in an XDMF or VTK file.
        mesh_name: The mesh to read, in a MED file that holds several.

    Returns:
        The mesh, with one layer of ghost cells, and its groups.

    Raises:
        OSError: If a file cannot be opened.
        ImportError: If the format needs a package that is not installed.
        InputError: If a file is empty, cut off, invalid, unsupported or too large for memory.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}.")
    whole = None
    with collective(comm):
        if comm.rank == 0:
            tags_path = None if facet_path is None else Path(facet_path)
            whole = _load(Path(path), tags_path, group_array, mesh_name)
    return _distribute(comm, whole)


def _load(
    path: Path, facet_path: Path | None, group_array: str | None, mesh_name: str | None
) -> _WholeMesh:
    with blaming(path):
        contents = read_contents(path, group_array, mesh_name)
        if not any(block.dimension and len(block.nodes) for block in contents.blocks):
            raise InputError("it has no cells")
        check_nodes(contents.points, contents.blocks + contents.overlays)
    if facet_path is not None:
        with blaming(facet_path):
            tags = read_contents(facet_path, group_array, mesh_name, contents)
            if not any(block.groups for block in tags.blocks + tags.overlays):
                raise InputError("it has no tags")
            contents.overlay(tags)
            check_nodes(contents.points, contents.overlays)
    with blaming(path if facet_path is None else f"{path} with {facet_path}"):
        if group_array not in (None, *contents.arrays):
            raise InputError(
                f"group_array={group_array!r} is not among its cell arrays of whole numbers, "
                f"which are {contents.arrays}"
            )
        if mesh_name not in (None, *contents.meshes):
            raise InputError(
                f"mesh_name={mesh_name!r} is not among its MED meshes, which are {contents.meshes}"
            )
        return _assemble(contents, str(path))


def _assemble(contents: Contents, source: str) -> _WholeMesh:
    dimension = max(block.dimension for block in contents.blocks if len(block.nodes))
    blocks, overlays = (
        [block for block in some if block.dimension >= dimension and len(block.nodes)]
        for some in (contents.blocks, contents.overlays)
    )
    points, merged = merge_cells(contents.points, blocks, overlays)
    merged, dropped = drop_flat_cells(points, merged)
    for block in merged:
        check_corners(block)
    if len(merged) == 1 and merged[0].shape not in ("prism", "pyramid"):
        (cells,) = merged
    elif dimension == 2:
        cells = split_quadrilaterals(points, *merged)
    else:
        contents = with_triangular_facets(contents, merged)
        points, cells = split_solids(points, merged)
    facets = find_facets(replace(contents, points=points), cells, dropped)

    def names(wanted: int) -> dict[str, list[int]]:
        return {name: numbers for (d, name), numbers in contents.names.items() if d == wanted}

    no_facet = np.zeros(len(cells.nodes), dtype=np.int64)
    cell_tags, cell_groups = tag_atoms(cells.groups, names(dimension), no_facet)
    facet_tags, facet_groups = tag_atoms(facets.groups, names(dimension - 1), facets.sides)
    keys = [(block.dimension, key) for block in contents.blocks for key in block.groups]
    occupied = set(keys) | {(b.dimension, key) for b in contents.overlays for key in b.groups}
    for (d, name), numbers in contents.names.items():
        if not any((d, number) in occupied for number in numbers):
            logger.warning("Group %r of %s is named, but has no elements.", name, source)
    others = {
        normalise(key) if isinstance(key, str) else key: d
        for d, key in keys + list(contents.names)
        if d < dimension - 1
    }
    points, nodes = compact(points, cells)
    if facets.sides.max() > 2 and points.shape[1] == dimension:
        raise InputError(f"its cells overlap: {facets.crowded}")
    if facets.sides.max() > 2 and not compat.holds_joints():
        raise InputError(f"{facets.crowded}. {compat.NO_JOINTS}")
    return _WholeMesh(
        cells.shape,
        points,
        nodes,
        GroupIndex(source, cell_groups, facet_groups, others),
        cell_tags,
        facet_tags[facets.of_cell],
        (facets.sides == 1)[facets.of_cell],
    )


def _distribute(comm: MPI.Comm, whole: _WholeMesh | None) -> Domain:
    shape, points, cells, group_index = comm.bcast(
        whole and (whole.shape, whole.points[:0], whole.cells[:0], whole.group_index)
    )
    if whole:
        points, cells = whole.points, whole.cells
    degree = 1 if cells.shape[1] == CORNERS[shape] else 2
    element = basix.ufl.element("Lagrange", shape, degree, shape=(points.shape[1],))
    mesh = compat.create_mesh(comm, cells, points, element)

    # DOLFINx keeps the order of the corners in each cell, and so that of its facets. Tags can
    # therefore travel with the cells, and reach the ghosts too.
    requests = comm.gather(np.asarray(mesh.topology.original_cell_index))
    replies = None
    if whole and requests:
        replies = [(whole.cell_tags[i], whole.facet_tags[i], whole.exterior[i]) for i in requests]
    cell_tags, tags_by_cell, exterior_by_cell = comm.scatter(replies)
    of_cell = _connect(mesh)
    count = int(of_cell.max(initial=-1)) + 1
    facet_tags, exterior = np.empty(count, dtype=np.int32), np.empty(count, dtype=bool)
    facet_tags[of_cell], exterior[of_cell] = tags_by_cell.ravel(), exterior_by_cell.ravel()
    return Domain(mesh, group_index, cell_tags, facet_tags, exterior)


def _connect(mesh: dmesh.Mesh) -> Indices:
    """Create the connectivities that locating dofs needs, and return the facets of the cells."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_entities(dimension - 1)
    topology.create_connectivity(dimension, dimension)
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    return topology.connectivity(dimension, dimension - 1).array
