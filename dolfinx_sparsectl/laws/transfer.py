"""Reading a Function that lives on another copy of the mesh, whatever its partition."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree

from ..linalg.rows import fetch_rows, gather_rows, gathered_positions
from ..linalg.scalars import Scalars
from ..runtime import checks, compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, collective, require
from ..spaces.complex_forms import with_build_scalars
from ..spaces.nodes import Nodes, fill, node_points, position_tolerance


class Transfer:
    """Pairs some nodes with their twins on another mesh, once for any number of Functions.

    Cells are paired by their centres and nodes within them by position, so neither mesh's
    numbering matters, and the two sides of a jump or a crack stay apart.

    Attributes:
        mesh: The other mesh.
    """

    def __init__(self, nodes: Nodes, mesh: dmesh.Mesh, name: str) -> None:
        self.mesh, self._nodes, comm = mesh, nodes, nodes.comm
        problem = f"{name} is on a different mesh, which is no copy of that of the control law"
        require(
            comm,
            mesh.comm.size == 1 or MPI.Comm.Compare(comm, mesh.comm) != MPI.UNEQUAL,
            f"{name} is on a different mesh, whose ranks are not those of the control law.",
        )
        alike = (mesh.basix_cell(), mesh.geometry.x.dtype) == (nodes.mesh.basix_cell(), np.float64)
        require(comm, alike, f"{problem}.")
        space = fem.functionspace(mesh, nodes.space.ufl_element())
        self._twin = fem.Function(space)

        cell_nodes = nodes.space.dofmap.list
        home = np.zeros(np.max(cell_nodes, initial=-1) + 1, dtype=np.int64)
        home[cell_nodes] = np.arange(len(cell_nodes))[:, None]
        centres = _centres(nodes.mesh)[home[nodes.indices]]
        tolerance = position_tolerance(nodes.mesh)
        ranks, cells = _find_cells(comm, mesh, centres, tolerance, problem)

        self._targets = [np.flatnonzero(ranks == rank) for rank in range(comm.size)]
        asked = comm.alltoall([(cells[own], nodes.points[own]) for own in self._targets])
        points, self._sources, close = node_points(space), [], True
        for some_cells, wanted in asked:
            candidates = space.dofmap.list[some_cells]
            distances = np.linalg.norm(points[candidates] - wanted[:, None], axis=2)
            self._sources.append(candidates[np.arange(len(wanted)), distances.argmin(axis=1)])
            close &= bool(np.all(distances.min(axis=1) <= tolerance))
        require(comm, close, f"{problem}.")

    def read(self, function: fem.Function, name: str) -> Scalars:
        """The values of a Function on the other mesh, in the rows of our nodes. Collective."""
        nodes = self._nodes
        with collective(nodes.comm):
            if tuple(function.ufl_shape) != nodes.shape:
                raise InputError(
                    f"{name} has the shape {function.ufl_shape}, but {nodes.shape} is needed."
                )
        self._twin.interpolate(with_build_scalars(function, self.mesh))
        self._twin.x.scatter_forward()
        theirs = self._twin.x.array.reshape(-1, nodes.block_size)
        replies = nodes.comm.alltoall([theirs[source] for source in self._sources])
        values = np.empty((len(nodes.indices), nodes.block_size), theirs.dtype)
        values[np.concatenate(self._targets)] = np.concatenate(replies)
        checks.finite(nodes.comm, name, values)
        return values.ravel()


class Outlet:
    """Fills Functions of `space`, which is the space of `nodes` on another copy of the mesh."""

    def __init__(self, nodes: Nodes, space: fem.FunctionSpace) -> None:
        self.space, self._own = space, nodes.blank("control")
        self._theirs = Nodes(space, np.arange(space.dofmap.index_map.size_local))
        self._transfer = Transfer(self._theirs, nodes.mesh, "out")

    def fill(self, out: fem.Function, rows: Indices, values: Array) -> fem.Function:
        """Give `out` the `values` in some of our own rows, and zero elsewhere. Collective."""
        moved = self._transfer.read(fill(self._own, rows, values), "The control")
        return fill(out, self._theirs.rows, moved)


def _centres(mesh: dmesh.Mesh) -> Array:
    return mesh.geometry.x[compat.geometry_dofmap(mesh)].mean(axis=1)


def _find_cells(
    comm: MPI.Comm, mesh: dmesh.Mesh, centres: Array, tolerance: float, problem: str
) -> tuple[Indices, Indices]:
    """The rank that owns the cell of `mesh` with each of these centres, and its number there."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    known, wanted = gather_rows(comm, _centres(mesh)[:owned]), gather_rows(comm, centres)
    homes = gather_rows(comm, np.column_stack([np.full(owned, comm.rank), np.arange(owned)]))
    with collective(comm):
        if len(wanted):
            distances, found = KDTree(known).query(wanted, distance_upper_bound=2 * tolerance)
            if np.any(distances > tolerance):
                raise InputError(f"{problem}.")
            homes = homes[found]
    ranks, cells = fetch_rows(comm, homes, gathered_positions(comm, len(centres))).T
    return ranks, cells
