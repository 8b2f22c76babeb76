"""Differences between DOLFINx versions, each found by feature where it has one.

The branches for 0.12 follow its pull requests, and have run against mocks only.
"""

import inspect
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh

from .parallel import Array, Indices, require

NO_JOINTS = "DOLFINx holds meshes that branch, such as shells with T-joints, from version 0.10 on"


def _version() -> tuple[int, ...]:
    return tuple(map(int, dolfinx.__version__.split(".")[:2]))


def _create_mesh_takes(keyword: str) -> bool:
    return keyword in inspect.signature(dmesh.create_mesh).parameters


def holds_joints() -> bool:
    """Whether more than two cells may share a facet."""
    return _create_mesh_takes("max_facet_to_cell_links")


def _most_cells_at_a_facet(cells: Indices, element: Any) -> int:
    facets = basix.topology(element.cell_type)[-2]
    corners = np.sort(cells[:, facets], axis=2).reshape(-1, len(facets[0]))
    return int(np.unique(corners, axis=0, return_counts=True)[1].max(initial=0))


def _cell_partitioner(mode: dmesh.GhostMode, links: int) -> Any:
    # Where DOLFINx has ParMETIS, as on conda-forge, that is the default. It fails on some meshes
    # of a few cells, which SCOTCH partitions.
    has_both = all(hasattr(graph, f"partitioner_{name}") for name in ("parmetis", "scotch"))
    arguments = (graph.partitioner_scotch(), mode) if has_both else (mode,)
    try:
        return dmesh.create_cell_partitioner(*arguments, links)
    except TypeError:  # Version 0.9 takes no number of links.
        return dmesh.create_cell_partitioner(*arguments)


def create_mesh(comm: MPI.Comm, cells: Indices, points: Array, element: Any) -> dmesh.Mesh:
    """Distribute a mesh, with the layer of ghost cells that interior facet integrals need.

    A mesh that branches must come from one rank.
    """
    links = 2
    # Only a surface or a curve in a larger space has room to branch.
    if len(basix.topology(element.cell_type)) - 1 < points.shape[1]:
        links = comm.allreduce(max(links, _most_cells_at_a_facet(cells, element)), MPI.MAX)
        message = f"{links} cells of the mesh share a facet. {NO_JOINTS}."
        require(comm, links == 2 or holds_joints(), message)

    mode = dmesh.GhostMode.shared_facet
    options: dict[str, Any] = {"max_facet_to_cell_links": links} if holds_joints() else {}
    if _create_mesh_takes("ghost_mode"):
        options["ghost_mode"] = mode
    else:
        options["partitioner"] = _cell_partitioner(mode, links)
    return dmesh.create_mesh(
        comm,
        cells=np.ascontiguousarray(cells, dtype=np.int64),
        x=np.ascontiguousarray(points, dtype=np.float64),
        e=ufl.Mesh(element),
        **options,
    )


def same_index_map(a: Any, b: Any) -> bool:
    """Whether two index maps are one, and not merely alike. This does not communicate."""
    # The wrappers of 0.12 are made anew at each access, and compare what they wrap. The bare maps
    # of earlier versions define no equality, so for them this is identity.
    return bool(a == b)


def geometry_dofmap(mesh: dmesh.Mesh) -> Indices:
    """The geometry nodes of each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def interpolation_points(space: fem.FunctionSpace) -> Array:
    """The points in the reference cell at which `space` interpolates."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


def orients_by_position(space: fem.FunctionSpace) -> bool:
    """Whether `Expression.eval` is right for arguments in `space` only on the first n cells.

    Version 0.9 orients the basis by a cell's position in the list, and 0.11 by the cell.
    """
    return _version() < (0, 11) and space.element.needs_dof_transformations


def create_cell_permutations(mesh: dmesh.Mesh) -> None:
    """Orient the entities of each cell, which `Expression.eval` needs. Collective."""
    if hasattr(mesh.topology, "create_cell_permutations"):  # From version 0.12 on.
        mesh.topology.create_cell_permutations()
    else:
        mesh.topology.create_entity_permutations()


def tags_for_ds(tags: Any) -> Any:
    """Subdomain data with which `ds(tag)` covers exterior facets only. Collective.

    Version 0.10 integrates over every facet that has the tag, so the interior ones are taken out.
    """
    if _version() != (0, 10) or not isinstance(tags, dmesh.MeshTags):
        return tags
    # Tags know their topology only unwrapped, and not their mesh.
    topology, make = tags.topology, type(tags._cpp_object)  # noqa: SLF001
    topology.create_connectivity(topology.dim - 1, topology.dim)
    kept = np.isin(tags.indices, dolfinx.cpp.mesh.exterior_facet_indices(topology))
    return dmesh.MeshTags(make(topology, tags.dim, tags.indices[kept], tags.values[kept]))


def holds(space: fem.FunctionSpace, part: Any) -> bool:
    """Whether `part` is `space` or a subspace of it. A condition gives its space unwrapped."""
    whole, part = (getattr(item, "_cpp_object", item) for item in (space, part))
    return whole.contains(part)


def collapse(space: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Indices]:
    """A space that stands alone, and for each of its unknowns the number in the parent space."""
    if len(space.component()):
        own, parents = space.collapse()
        return own, np.ravel(parents).astype(np.int64)
    index_map = space.dofmap.index_map
    return space, np.arange(index_map.size_local * space.dofmap.index_map_bs)
