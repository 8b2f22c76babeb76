"""A UFL measure, resolved to the mesh entities that it integrates over."""

from copy import copy
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import la
from dolfinx import mesh as dmesh
from ufl.algorithms import extract_type

from ..runtime import checks, compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, collective, require
from ..runtime.progress import warn
from ..runtime.table import counted

KINDS = ("cell", "exterior_facet", "interior_facet")


def adjacent(mesh: dmesh.Mesh, dim: int, other: int, entities: Indices) -> Indices:
    """One row for each entity of dimension `dim`: its sub-entities of dimension `other`."""
    mesh.topology.create_connectivity(dim, other)
    width = len(basix.cell.sub_entity_connectivity(mesh.basix_cell())[dim][0][other])
    return mesh.topology.connectivity(dim, other).array.reshape(-1, width).take(entities, axis=0)


def add_across_ranks(index_map: Any, indices: Indices, values: Array | float = 1.0) -> Array:
    """Add `values` at local `indices`, and give owners and ghosts alike the sum over all ranks."""
    vector = la.vector(index_map, dtype=np.float64)
    weights = np.broadcast_to(values, indices.shape).ravel()
    vector.array[:] = np.bincount(indices.ravel(), weights, minlength=len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


class Region:
    """Cells, boundary facets or interior facets of a mesh.

    Attributes:
        mesh: The mesh.
        measure: The measure, tied to the mesh.
        dim: The dimension of the entities.
        entities: The local indices of the entities that this rank owns.
        count: The number of entities on all ranks together.
        weight: A scalar UFL expression that multiplies the measure, or `None`.
    """

    def __init__(
        self, mesh: dmesh.Mesh, measure: ufl.Measure, name: str, weight: Any = None
    ) -> None:
        if not isinstance(mesh, dmesh.Mesh):
            raise InputError(f"Expected a DOLFINx mesh for {name}, not {type(mesh).__name__}.")
        with collective(mesh.comm):
            _check_measure(mesh, measure, name)
        self.mesh, self.weight = mesh, weight
        self.measure = measure.reconstruct(domain=mesh.ufl_domain())
        self._kind = measure.integral_type()
        self.dim = mesh.topology.dim - (self._kind != "cell")
        if self._kind != "cell":
            checks.require_facets(mesh, f"The region of {name}")
        self.entities = self._find_entities()
        self.count: int = mesh.comm.allreduce(len(self.entities))
        if not self.count:
            raise InputError(
                f"The region of {name} is empty: the mesh has no "
                f"{self._kind.replace('_', ' ')} with the tag {measure.subdomain_id()}."
            )
        if (ids := measure.subdomain_id()) != "everywhere":
            own = np.intersect1d(ids, measure.subdomain_data().values)
            if len(missing := np.setdiff1d(ids, np.concatenate(mesh.comm.allgather(own)))):
                message = f"The tag {missing[0]} in the region of {name} marks nothing."
                warn(mesh.comm, message, UserWarning)
        if self._kind == "interior_facet":
            mesh.topology.create_connectivity(self.dim, self.dim + 1)
            sides = np.diff(mesh.topology.connectivity(self.dim, self.dim + 1).offsets)
            message = f"The interior facets of {name} need a mesh with ghost cells."
            require(mesh.comm, np.all(sides[self.entities] == 2), message)

    def __str__(self) -> str:
        return counted(self.count, self._kind.replace("_", " "))

    def _find_entities(self) -> Indices:
        topology = self.mesh.topology
        topology.create_entities(self.dim)
        entities = np.arange(topology.index_map(self.dim).size_local, dtype=np.int32)
        if self._kind != "cell":
            topology.create_connectivity(self.dim, topology.dim)
            exterior = dmesh.exterior_facet_indices(topology)
            entities = np.delete(entities, exterior) if self.is_interior else exterior
        ids = self.measure.subdomain_id()
        if ids != "everywhere":
            tags = self.measure.subdomain_data()
            entities = entities[np.isin(entities, tags.indices[np.isin(tags.values, ids)])]
        return entities

    def is_like(self, other: "Region") -> bool:
        """Whether this rank's entities and the rule of integration are those of `other`."""
        return (
            self.dim == other.dim
            and np.array_equal(self.entities, other.entities)
            and self.weight is other.weight
            and self.measure.metadata() == other.measure.metadata()
        )

    @property
    def is_interior(self) -> bool:
        """Whether the region consists of interior facets."""
        return self._kind == "interior_facet"

    def weighted(self, weight: Any) -> "Region":
        """The same entities with another weight."""
        other = copy(self)
        other.weight = weight
        return other

    def side(self, value: Any) -> Any:
        """On interior facets, the value on one side, unless the expression chooses for itself."""
        chosen = not self.is_interior or extract_type(value, ufl.classes.Restricted)
        return value if chosen else value("+")

    def integral(self, integrand: Any, degree: int | None = None) -> ufl.Form:
        """Integrate over the region, with a rule of this `degree` unless the measure has one."""
        integrand, measure = self.side(integrand), self.measure
        if self.weight is not None:
            integrand = (ufl.avg(self.weight) if self.is_interior else self.weight) * integrand
        if degree is not None:
            measure = measure.reconstruct(
                metadata={"quadrature_degree": degree} | measure.metadata()
            )
        return integrand * measure

    def product(self, left: Any, right: Any, degree: int | None = None) -> ufl.Form:
        """The integral of `inner(left, right)`."""
        return self.integral(ufl.inner(self.side(left), self.side(right)), degree)

    def gradient(self, function: Any) -> Any:
        """The gradient of a scalar along the region."""
        gradient = ufl.grad(function)
        if self._kind == "cell":
            return gradient
        normal = ufl.FacetNormal(self.mesh)
        return gradient - ufl.dot(gradient, normal) * normal

    def vertices(self) -> Indices:
        """The vertices of each owned entity."""
        return adjacent(self.mesh, self.dim, 0, self.entities)

    def cells(self) -> Indices:
        """A cell that holds each owned entity."""
        if self._kind == "cell":
            return self.entities
        links = self.mesh.topology.connectivity(self.dim, self.dim + 1)
        return links.array[links.offsets[self.entities]]


def _check_measure(mesh: dmesh.Mesh, measure: Any, name: str) -> None:
    if isinstance(measure, ufl.Form):
        raise InputError(
            f"The region of {name} is a form, but must be one UFL measure, such as dx(1). An "
            "integrand belongs in acts_on=, track= or weight=."
        )
    if not isinstance(measure, ufl.Measure) or measure.integral_type() not in KINDS:
        raise InputError(
            f"The region of {name} must be one UFL measure, such as dx, dx(1) or ds((2, 3)), "
            f"but it is {measure!r}."
        )
    if measure.ufl_domain() not in (None, mesh.ufl_domain()):
        raise InputError(f"The region of {name} is on a different mesh.")
    if measure.subdomain_id() == "everywhere":
        return
    tags = measure.subdomain_data()
    if not isinstance(tags, dmesh.MeshTags):
        raise InputError(
            f"The region of {name} is empty: its measure has the tag {measure.subdomain_id()} "
            "but no MeshTags as subdomain_data."
        )
    if not compat.same_index_map(tags.topology.index_map(0), mesh.topology.index_map(0)):
        raise InputError(f"The tags of the region of {name} are on a different mesh.")
    if tags.dim != mesh.topology.dim - (measure.integral_type() != "cell"):
        raise InputError(f"The tags of the region of {name} have the wrong dimension, {tags.dim}.")
