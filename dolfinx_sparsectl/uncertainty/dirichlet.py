"""Uncertain Dirichlet values: a few shapes, or a random field."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la

from ..linalg.noise import Seed
from ..linalg.petsc_state import Options, lasting_comm
from ..linalg.sparse import SparseMatrix, ThinMatrix
from ..runtime import checks, compat
from ..runtime.errors import InputError
from ..runtime.parallel import Indices, collective, offset
from ..spaces.conditions import block_of, check_condition, read_condition
from ..spaces.nodes import Nodes, describe_element
from ..spaces.state import StateSpace
from .field import Field, footprint_of
from .source import Effect, Moments, Source, disturbance_of
from .vector import RandomVector


class RandomDirichlet(RandomVector):
    """The Dirichlet values `Σ m_i shapes[i]`, for a real random vector `m`.

    They add to those of `bcs`, and the unknowns of all shapes are fixed whether or not `bcs`
    names them. A realisation is an array.

    Args:
        shapes: Conditions from `fem.dirichletbc`, on the state space or on parts of it.
        covariance: The covariance matrix of `m`, positive semidefinite. The identity by default.
        mean: The mean vector of `m`. Zero by default.
        correlation_time: The time in which the correlation of the deviation from the mean decays
            by a factor of e. Only `place` with a `period` uses it.
        frequency: The cycles in a unit of time. The correlation over a time t is
            `exp(−t/correlation_time) cos(2π frequency t)`.
    """

    def __init__(
        self,
        shapes: Iterable[fem.DirichletBC],
        *,
        covariance: Any = None,
        mean: Any = None,
        correlation_time: float | None = None,
        frequency: float = 0,
    ) -> None:
        self._shapes = checks.as_tuple(shapes)
        if not self._shapes or not all(isinstance(bc, fem.DirichletBC) for bc in self._shapes):
            raise InputError("RandomDirichlet needs a list of conditions from fem.dirichletbc.")
        comm = lasting_comm(self._shapes[0].function_space.mesh.comm)
        super().__init__(comm, self._shapes, covariance, mean)
        self._set_correlation(correlation_time, frequency)
        self._take_stream(self._shapes[0].function_space.mesh)

    def _check_space(self, space: StateSpace) -> None:
        with collective(space.comm):
            for shape in self._shapes:
                check_condition(shape, space, "RandomDirichlet")

    def _effect(self, space: StateSpace) -> Effect:
        read = [read_condition(shape, space, "RandomDirichlet") for shape in self._shapes]
        rows, values = map(np.concatenate, zip(*read, strict=True))
        starts = np.cumsum([0, *(len(own) for own, _ in read)])
        columns = sp.csc_array((values, rows, starts), shape=(space.rows, len(read)))
        return Effect(ThinMatrix(space.comm, columns), rows)


class DirichletField(Source):
    """Dirichlet values that are a random field, on the facets of that field's region.

    They add to those of `bcs`, and their unknowns are fixed whether or not `bcs` names them. A
    realisation is one of the field.

    Args:
        field: A `MaternField`, `EllipticField` or `SampledField` on facets. Its `direction` turns
            it into vector values, and may hold a profile.
        space: The continuous Lagrange space that gets the values: that of the state, one of its
            blocks, or a subspace such as `W.sub(0)`.
        correlation_time: The decay time of the values' correlation. By default the field's.
        frequency: The cycles of that correlation in a unit of time. By default the field's.
    """

    _coordinates: Nodes

    def __init__(
        self,
        field: Field,
        space: fem.FunctionSpace,
        *,
        correlation_time: float | None = None,
        frequency: float | None = None,
    ) -> None:
        if not isinstance(field, Field) or not isinstance(space, fem.FunctionSpace):
            raise InputError("DirichletField takes a random field and a function space.")
        self.mesh, self._field, self._space = field.mesh, field, space
        self._footprint = footprint = footprint_of(field)
        self._coordinates = footprint.nodes
        stated = disturbance_of(field)
        self._fingerprint = stated.fingerprint
        self._set_correlation(
            stated.correlation_time if correlation_time is None else correlation_time,
            stated.frequency if frequency is None else frequency,
        )
        if footprint.region.dim == self.mesh.topology.dim or footprint.acts_on is not None:
            raise InputError("DirichletField needs a field on facets, and without acts_on.")
        elements = (describe_element(s) or {} for s in (space, footprint.nodes.space))
        if any(element.get("family") != "Lagrange" for element in elements):
            raise InputError(
                "DirichletField needs a continuous field and a continuous Lagrange space. Take a "
                "subspace of a mixed one. For other elements, use RandomDirichlet."
            )
        shape, needed = footprint.density.ufl_shape, tuple(space.value_shape)
        if shape != needed:
            raise InputError(
                f"The field of DirichletField has the shape {shape}, but its space has {needed}. "
                "Give the field a direction=, or take a component of the space."
            )

    def __repr__(self) -> str:
        return f"<DirichletField of a {repr(self._field)[1:]}"

    def _sample(self, seed: Seed) -> fem.Function:
        assert isinstance(seed, int)  # This source takes no stream of its own.
        return self._field.sample(seed)

    def _moments(self, options: Options) -> Moments:
        return disturbance_of(self._field).moments(options)

    def _check_space(self, space: StateSpace) -> None:
        block_of(self._space, space, "The space of DirichletField")

    def _effect(self, space: StateSpace) -> Effect:
        region = self._footprint.region
        field = self._coordinates
        direction = self._footprint.direction
        own, parents = compat.collapse(self._space)
        self.mesh.topology.create_connectivity(region.dim, region.dim + 1)
        located = fem.locate_dofs_topological(own, region.dim, region.entities)
        nodes = Nodes(own, np.unique(located[located < own.dofmap.index_map.size_local]))
        weights = interpolation(field, nodes)
        if direction is None:
            values = sp.kron(weights, sp.eye_array(nodes.block_size), format="coo")
        else:
            scale = nodes.read(direction, "The direction of DirichletField", allow_complex=True)
            values = sp.coo_array(sp.kron(weights, np.ones((nodes.block_size, 1))))
            values.data = values.data * scale[values.row]
        rows = space.starts[block_of(self._space, space, "DirichletField")] + parents[nodes.rows]
        matrix = sp.csr_array(
            (values.data, (rows[values.row], values.col)), (space.rows, values.shape[1])
        )
        return Effect(SparseMatrix(space.comm, matrix, len(field.rows)), rows)


def interpolation(source: Nodes, target: Nodes) -> sp.csr_array:
    """The value of each basis function of `source` at our `target` nodes, with global columns."""
    numbers = la.vector(source.space.dofmap.index_map, dtype=np.int64)
    numbers.array[:] = -1
    count = len(source.indices)
    numbers.array[source.indices] = offset(source.comm, count) + np.arange(count)
    numbers.scatter_forward()

    cell_nodes = target.space.dofmap.list
    places: Indices = np.zeros(np.max(cell_nodes, initial=-1) + 1, dtype=np.int64)
    places[cell_nodes.ravel()] = np.arange(cell_nodes.size)
    cells, corners = np.divmod(places[target.indices], cell_nodes.shape[1])
    element = source.space.ufl_element().basix_element
    table = element.tabulate(0, compat.interpolation_points(target.space))[0, :, :, 0]
    weights, columns = table[corners], numbers.array[source.space.dofmap.list[cells]]
    # Basis functions off the region vanish on it, up to the round-off of their tabulation.
    rows, kept = np.nonzero((columns >= 0) & (abs(weights) > 1e-13))
    shape = (len(cells), source.comm.allreduce(count))
    return sp.csr_array((weights[rows, kept], (rows, columns[rows, kept])), shape=shape)
