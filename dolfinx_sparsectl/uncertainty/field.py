"""What all random fields share: nodal values on a region, and the load that they apply."""

from typing import Any

import ufl
from dolfinx import fem

from ..linalg.sparse import SparseMatrix
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..spaces.assembly import assemble_matrix
from ..spaces.nodes import Nodes
from ..spaces.region import Region
from ..spaces.values import as_floats, check_expression, is_ufl
from .source import Source


class Field(Source):
    """The load `∫_region m·v` of a random field `m`, or `∫_region m direction·v`."""

    _coordinates: Nodes

    def __init__(self, region: Region, space: fem.FunctionSpace, direction: Any) -> None:
        self.mesh = region.mesh
        self._region = region
        self._coordinates = Nodes.in_region(space, region)
        if direction is not None and self._coordinates.shape:
            raise InputError("Only a scalar field takes a direction.")
        self._direction = None if direction is None else self._read_direction(direction)

    def _read_direction(self, direction: Any) -> Any:
        with collective(self.mesh.comm):
            if is_ufl(direction):
                check_expression(direction, self.mesh, direction.ufl_shape, "direction")
                return direction
            vector = as_floats(direction, "direction")
        checks.finite(self.mesh.comm, "direction", vector)
        return fem.Constant(self.mesh, vector)

    def _load_density(self) -> Any:
        value = ufl.TrialFunction(self._coordinates.space)
        return value if self._direction is None else value * self._direction

    def _check_space(self, space: fem.FunctionSpace) -> None:
        shape, needed = self._load_density().ufl_shape, tuple(space.value_shape)
        if shape != needed:
            raise InputError(
                f"The load of {type(self).__name__} has the shape {shape}, but the state has "
                f"{needed}. A scalar field acts on a vector state through direction=."
            )

    def _load_matrix(self, space: fem.FunctionSpace) -> SparseMatrix:
        form = self._region.integral(ufl.inner(self._load_density(), ufl.TestFunction(space)))
        return assemble_matrix(form, columns=self._coordinates.rows)
