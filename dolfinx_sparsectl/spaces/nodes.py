"""The nodes of a Lagrange space that lie in a region, as rows of distributed arrays."""

from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..linalg.noise import Keys, scramble
from ..linalg.scalars import COMPLEX_BUILD, Scalars, narrowed
from ..runtime import compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, collective, largest
from ..runtime.progress import warn
from .complex_forms import with_build_scalars
from .quadrature import check_pointwise
from .region import Region, add_across_ranks, adjacent
from .values import as_floats, at_points, check_expression, is_ufl

# The latest copy of each mesh's coordinates, for as long as some nodes hold it.
_coordinates: WeakValueDictionary[int, Array] = WeakValueDictionary()


def bounding_box(mesh: dmesh.Mesh) -> tuple[Array, Array]:
    """The lowest and the highest corner of the whole mesh."""
    x = mesh.geometry.x
    extremes = np.array([[np.max(s * c, initial=-np.inf) for c in x.T] for s in (-1.0, 1.0)])
    mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    return -extremes[0], extremes[1]


def position_tolerance(mesh: dmesh.Mesh) -> float:
    """How far round-off may move a point between two copies of a mesh."""
    low, high = bounding_box(mesh)
    # Text formats keep about ten digits, and far from the origin arithmetic leaves about twelve.
    return 1e-9 * np.max(high - low) + 1e-12 * np.max(np.abs([low, high]))


def grid_keys(coordinates: Array) -> Keys:
    """A key for each point of the integer grid that rows of three coordinates round to."""
    grid = np.rint(coordinates).astype(np.int64)
    return scramble(
        scramble(scramble(grid[:, 0]) ^ grid[:, 1].view(np.uint64)) ^ grid[:, 2].view(np.uint64)
    )


def point_keys(mesh: dmesh.Mesh, points: Array) -> Keys:
    """A key for each point that depends on neither the partition nor the unit. Collective."""
    low, high = bounding_box(mesh)
    return grid_keys((points - low) / np.max(high - low) * 2.0**30)


def vertex_nodes(space: fem.FunctionSpace) -> Indices:
    """The node at each local vertex, for a continuous space of degree 1."""
    cell_nodes = space.dofmap.list
    vertices = adjacent(space.mesh, space.mesh.topology.dim, 0, np.arange(len(cell_nodes)))
    nodes = np.zeros(np.max(vertices, initial=-1) + 1, dtype=np.int32)
    nodes[vertices] = cell_nodes
    return nodes


def is_linear(space: fem.FunctionSpace) -> bool:
    """Whether the nodes of a Lagrange space are the vertices of the mesh."""
    element = space.ufl_element()
    return element.degree == 1 and not element.discontinuous


def describe_element(space: fem.FunctionSpace) -> dict[str, Any] | None:
    """The family and degree of a Lagrange space, or `None` for any other kind."""
    element = space.ufl_element()
    if element.is_mixed or element.family_name != "P":
        return None
    return {"family": "DG" if element.discontinuous else "Lagrange", "degree": element.degree}


def function_space(
    like: fem.FunctionSpace, family: str, degree: int, shape: tuple[int, ...]
) -> fem.FunctionSpace:
    """A space on the mesh of `like`, and `like` itself if that will do."""
    element = basix.ufl.element(family, like.mesh.basix_cell(), degree, shape=shape or None)
    return like if element == like.ufl_element() else fem.functionspace(like.mesh, element)


def is_in(function: Any, space: fem.FunctionSpace) -> bool:
    """Whether this is a Function whose array has, on this rank, the rows of `space`."""
    if not isinstance(function, fem.Function):
        return False
    own = function.function_space
    return own is space or (
        own.mesh.ufl_domain() == space.mesh.ufl_domain()
        and own.ufl_element() == space.ufl_element()
        and np.array_equal(own.dofmap.list, space.dofmap.list)
    )


def node_points(space: fem.FunctionSpace) -> Array:
    """The coordinates of all local nodes; to the last bit on every partition, for degree 1."""
    if not is_linear(space):
        return space.tabulate_dof_coordinates()
    cell_nodes, index_map = space.dofmap.list, space.dofmap.index_map
    geometry_nodes = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    geometry_nodes[cell_nodes] = compat.geometry_dofmap(space.mesh)[:, : cell_nodes.shape[1]]
    return space.mesh.geometry.x.take(geometry_nodes, axis=0)


def _coordinates_now(mesh: dmesh.Mesh) -> Array:
    """A read-only copy of the mesh's coordinates, shared by all who ask before it moves."""
    known = _coordinates.get(id(mesh))
    if known is None or not np.array_equal(known, mesh.geometry.x):
        known = _coordinates[id(mesh)] = mesh.geometry.x.copy()
        known.flags.writeable = False
    return known


class Nodes:
    """Some of the owned nodes of a Lagrange space. A row is one component at one node.

    Attributes:
        space: The Lagrange space.
        indices: The chosen nodes, as local blocked degrees of freedom.
        rows: The components at those nodes, as positions in the array of a `Function`.
        points: The coordinates of the nodes when this object was made, of shape (nodes, 3).
    """

    def __init__(self, space: fem.FunctionSpace, indices: Indices) -> None:
        self.space, self.indices = space, indices
        self.mesh, self.comm = space.mesh, space.mesh.comm
        self.shape = tuple(space.value_shape)
        self.block_size: int = space.dofmap.index_map_bs
        self.rows = (indices[:, None] * self.block_size + np.arange(self.block_size)).ravel()
        self.points = node_points(space)[indices]
        self._geometry = _coordinates_now(self.mesh)

    def have_moved(self) -> bool:
        """Whether the mesh's coordinates have changed since `points` was read. Collective."""
        shift = largest(self.comm, abs(self.mesh.geometry.x - self._geometry))
        return shift > 0 and shift > position_tolerance(self.mesh)

    def require_unmoved(self, since: str) -> None:
        """Refuse a mesh that has moved. `since` names what was made before. Collective."""
        if self.have_moved():
            raise InputError(
                f"The mesh has moved since {since} was made. Make that anew, or move the mesh back."
            )

    @cached_property
    def _template(self) -> fem.Function:
        """A Function to copy, made on first use since it takes two communicators. Collective."""
        return fem.Function(self.space)

    @classmethod
    def in_region(cls, space: fem.FunctionSpace, region: Region) -> "Nodes":
        """The nodes whose basis functions reach into `region`."""
        if is_linear(space):
            touched = vertex_nodes(space)[region.vertices()]
        else:
            touched = space.dofmap.list[region.cells()]
        index_map = space.dofmap.index_map
        counts = add_across_ranks(index_map, touched)
        return cls(space, np.flatnonzero(counts[: index_map.size_local]))

    def keys(self) -> Keys:
        """A key for each row that depends on neither the partition nor the unit of length."""
        keys = point_keys(self.mesh, self.points)
        return scramble(keys[:, None] + np.arange(self.block_size, dtype=np.uint64)).ravel()

    def blank(self, name: str) -> fem.Function:
        """A new Function, for `fill` to give values."""
        return named_copy(self._template, name)

    def function(self, values: Scalars, name: str) -> fem.Function:
        """A new Function with `values` in our rows and zero elsewhere."""
        return fill(self.blank(name), self.rows, values)

    def read(
        self, value: Any, name: str, *, allow_infinite: bool = False, allow_complex: bool = False
    ) -> Scalars:
        """Evaluate a number, UFL expression, Function or callable in our rows. Collective."""
        expression = template = None
        at_home = isinstance(value, fem.Function) and value.function_space is self.space
        # UFL expressions are callable too. The values of a Function move with the mesh.
        by_position = callable(value) and not isinstance(value, fem.Function | fem.Constant)
        if largest(self.comm, by_position) and self.have_moved():
            message = (
                f"{name} depends on position, but the mesh has moved. A model and its laws hold "
                "for the mesh as it was."
            )
            warn(self.comm, message, UserWarning)
        if is_ufl(value) and not (at_home or isinstance(value, fem.Constant)):
            with collective(self.comm):
                check_expression(value, self.mesh, self.shape, name)
                check_pointwise(value, name)
            value, template = with_build_scalars(value, self.mesh), self._template
            if not isinstance(value, fem.Function):
                points = compat.interpolation_points(self.space)
                expression = fem.Expression(value, points, comm=self.comm)
        with collective(self.comm):
            values = self._evaluate(value, expression, template, name, allow_complex)
            if np.any(np.isnan(values) if allow_infinite else ~np.isfinite(values)):
                raise InputError(f"{name} is not finite: it contains NaN or infinity.")
        return (
            narrowed(self.comm, values.astype(complex))
            if allow_complex and COMPLEX_BUILD
            else values
        )

    def _evaluate(
        self,
        value: Any,
        expression: fem.Expression | None,
        template: Any,
        name: str,
        allow_complex: bool,
    ) -> Scalars:
        if isinstance(value, fem.Constant):
            value = value.value
        if not is_ufl(value):
            return at_points(
                value, self.points, self.shape, name, allow_complex=allow_complex
            ).ravel()
        if template is not None:
            template.interpolate(expression or value, cells0=self.cells)
            value = template
        return as_floats(value.x.array[self.rows], name, allow_complex=allow_complex)

    @cached_property
    def scalar(self) -> "Nodes":
        """The same nodes, in the same order, in a space of one component. Collective."""
        if not self.shape:
            return self
        space = fem.functionspace(self.mesh, self.space.ufl_element().sub_elements[0])
        twins = np.zeros(np.max(space.dofmap.list, initial=-1) + 1, dtype=np.int32)
        twins[self.space.dofmap.list] = space.dofmap.list
        return Nodes(space, twins[self.indices])

    @cached_property
    def cells(self) -> Indices:
        """The local cells that hold one of our nodes."""
        return np.flatnonzero(np.isin(self.space.dofmap.list, self.indices).any(axis=1)).astype(
            np.int32
        )


def named_copy(template: fem.Function, name: str) -> fem.Function:
    """A copy shares its template's communicators, whereas a new Function would take two more."""
    function = template.copy()
    function.name = name
    return function


def fill(function: fem.Function, rows: Indices, values: Scalars) -> fem.Function:
    """Set some owned entries of `function`, zero the others, and update the ghosts."""
    array = function.x.array
    array.fill(0)
    array[rows] = values
    function.x.scatter_forward()
    return function
