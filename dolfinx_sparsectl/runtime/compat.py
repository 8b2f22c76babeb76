"""Differences between DOLFINx 0.9 and 0.11, each found by feature."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .parallel import Array, Indices


def create_mesh(comm: MPI.Comm, cells: Indices, points: Array, element: Any) -> dmesh.Mesh:
    """Distribute a mesh, with the layer of ghost cells that interior facet integrals need."""
    mode = dmesh.GhostMode.shared_facet
    try:
        partitioner = dmesh.create_cell_partitioner(mode, 2)
    except TypeError:
        partitioner = dmesh.create_cell_partitioner(mode)
    return dmesh.create_mesh(
        comm,
        cells=np.ascontiguousarray(cells, dtype=np.int64),
        x=np.ascontiguousarray(points, dtype=np.float64),
        e=ufl.Mesh(element),
        partitioner=partitioner,
    )


def geometry_dofmap(mesh: dmesh.Mesh) -> Indices:
    """The geometry nodes of each cell."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(type(geometry), "dofmaps") else geometry.dofmap


def interpolation_points(space: fem.FunctionSpace) -> Array:
    """The points in the reference cell at which `space` interpolates."""
    points = space.element.interpolation_points
    return points() if callable(points) else points
