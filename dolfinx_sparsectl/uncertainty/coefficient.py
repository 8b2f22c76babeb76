"""A random field as a coefficient of the PDE."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from ..linalg.noise import Seed
from ..linalg.petsc_state import Options
from ..linalg.sparse import SparseMatrix
from ..runtime.errors import InputError
from ..spaces.nodes import Nodes, describe_element
from ..spaces.state import StateSpace
from .dirichlet import interpolation
from .field import Field, footprint_of
from .source import Assignment, Disturbance, Effect, Moments, Source, disturbance_of


class RandomCoefficient(Source):
    """A Function in the residual of a `NonlinearControlProblem` that takes random values.

    The field is interpolated into the Function's space. Outside the field's region the Function
    keeps its values. A realisation is one of the field, and the user's Function is never changed.

    Args:
        m: A Function in a Lagrange space, continuous or not. It may stand anywhere in `F`, as in
            `ufl.exp(m)`, and also in `rate` and `inertia`.
        field: A `MaternField`, `EllipticField` or `SampledField` with the shape of `m`, and
            without `direction` and `acts_on`.
    """

    _coordinates: Nodes

    def __init__(self, m: fem.Function, field: Field) -> None:
        if not isinstance(m, fem.Function) or not isinstance(field, Field):
            raise InputError(
                "RandomCoefficient takes a fem.Function and a MaternField, EllipticField or "
                f"SampledField, not {type(m).__name__} and {type(field).__name__}."
            )
        _check_fit(m, field)
        stated = disturbance_of(field)
        self.mesh = field.mesh
        self._field = field
        self._coordinates = footprint_of(field).nodes
        self._fingerprint = stated.fingerprint
        self._set_correlation(stated.correlation_time, stated.frequency)
        self._assignment = _assignment(m, field)

    def __repr__(self) -> str:
        return f"<RandomCoefficient of a {repr(self._field)[1:]}"

    def _describe(self) -> Disturbance:
        return replace(super()._describe(), assignment=self._assignment)

    def _sample(self, seed: Seed) -> fem.Function:
        assert isinstance(seed, int)  # This source takes no stream of its own.
        return self._field.sample(seed)

    def _moments(self, options: Options) -> Moments:
        return disturbance_of(self._field).moments(options)

    def _check_space(self, space: StateSpace) -> None:
        if self.mesh.ufl_domain() != space.mesh.ufl_domain():
            raise InputError("The RandomCoefficient is on a different mesh than the state.")

    def _effect(self, space: StateSpace) -> Effect:
        raise InputError("A RandomCoefficient is a load only in a linearisation.")


def _check_fit(m: fem.Function, field: Field) -> None:
    footprint = footprint_of(field)
    ours = describe_element(m.function_space)
    theirs = describe_element(footprint.nodes.space) or {}
    if m.function_space.mesh.ufl_domain() != field.mesh.ufl_domain():
        raise InputError("The Function of RandomCoefficient is on a different mesh than its field.")
    if footprint.direction is not None or footprint.acts_on is not None:
        raise InputError("The field of RandomCoefficient takes no direction or acts_on.")
    if ours is None or len(m.function_space.component()):
        raise InputError("The Function of RandomCoefficient needs a Lagrange space of its own.")
    if m.ufl_shape != footprint.nodes.shape:
        raise InputError(
            f"The Function of RandomCoefficient has the shape {m.ufl_shape}, but its field has "
            f"{footprint.nodes.shape}."
        )
    if ours["family"] == "Lagrange" and theirs["family"] == "DG":
        raise InputError("Discontinuous snapshots need a discontinuous RandomCoefficient.")
    if ours["family"] == "DG" and footprint.region.dim < field.mesh.topology.dim:
        raise InputError("A field on facets needs a continuous RandomCoefficient.")


def _assignment(m: fem.Function, field: Field) -> Assignment:
    footprint, space = footprint_of(field), m.function_space
    region, source = footprint.region, footprint.nodes
    if region.dim == field.mesh.topology.dim:
        nodes = Nodes.in_region(space, region)
    else:
        field.mesh.topology.create_connectivity(region.dim, region.dim + 1)
        located = fem.locate_dofs_topological(space, region.dim, region.entities)
        nodes = Nodes(space, np.unique(located[located < space.dofmap.index_map.size_local]))
    weights = sp.kron(interpolation(source, nodes), sp.eye_array(nodes.block_size), format="csr")
    return Assignment(m, nodes, SparseMatrix(nodes.comm, weights, len(source.rows)))
