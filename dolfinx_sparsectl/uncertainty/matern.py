"""Matérn fields, given by their standard deviation and correlation length."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import mesh as dmesh

from ..linalg.petsc_state import Options
from ..runtime import checks
from ..runtime.parallel import Array
from ..spaces.nodes import node_points, vertex_nodes
from ..spaces.region import Region, add_across_ranks, adjacent
from .elliptic import CovarianceRoot, GaussianField
from .variance import nodal_variances

# The Robin coefficient b, in units of κ, that gives the edge of a half-space the variance of free
# space. A wave number k along the edge adds 1 / (2m (m + b)²) to the first and 1 / (4m³) to the
# second, with m² = 1 + k². Their integrals over k agree if (1 + b)² = 2 in 1D, if
# ∫ (cosh t + b)⁻² dt = ½ over t > 0 in 2D, and if 1 + b = 2 in 3D.
_ROBIN = {1: math.sqrt(2) - 1, 2: 0.55088, 3: 1.0}


class MaternField(GaussianField):
    """A Gaussian Matérn field on cells or facets. A realisation is a Function or a callable.

    The correlation is that of `(κ² − Δ)⁻²`, which on a region of dimension d has the smoothness
    ν = 2 − d/2. A Robin condition stands in for the space beyond the region's edge, and each node
    is then scaled to `std`. Pieces of the region that do not touch are independent.

    Args:
        mesh: The mesh.
        region: A measure of the cells or facets on which the field acts.
        std: The pointwise standard deviation.
        correlation_length: The distance √(8ν)/κ, at which the correlation has fallen to 0.14.
        mean: A number, UFL expression, Function or callable of `x`.
        direction: Turns the field into a vector load: a tuple or a UFL expression.
        acts_on: A UFL expression, linear in the test function, to stand for that in the load.
        correlation_time: The time in which the correlation of the deviation from the mean decays
            by a factor of e. Only `place` with a `period` uses it.
        frequency: The cycles in a unit of time. The correlation over a time t is
            `exp(−t/correlation_time) cos(2π frequency t)`.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        region: ufl.Measure,
        *,
        std: float,
        correlation_length: float,
        mean: Any = 0,
        direction: Any = None,
        acts_on: Any = None,
        correlation_time: float | None = None,
        frequency: float = 0,
    ) -> None:
        place = Region(mesh, region, "MaternField")
        checks.require_facets(mesh, "MaternField, unlike EllipticField,")
        self._std = checks.deviation("std", checks.shared_real(mesh.comm, "std", std))
        self._length = checks.shared_real(
            mesh.comm, "correlation_length", correlation_length, positive=True
        )
        super().__init__(place, mean, direction, acts_on)
        self._set_correlation(correlation_time, frequency)

    def _parameters(self) -> str:
        return f"std {self._std:.4g}, correlation length {self._length:.4g}"

    def _build_root(self, options: Options) -> CovarianceRoot:
        dim = self._region.dim
        smoothness = 2 - dim / 2
        kappa = math.sqrt(8 * smoothness) / self._length
        diagonal = kappa**2 * self._weights
        if dim:
            diagonal += _ROBIN[dim] * kappa * self._edge_weights()
        root = self._unit_root(diagonal, 2, options)
        # Corners, small or thin pieces and coarse cells still move the variance.
        variances = nodal_variances(root.apply, self._coordinates, self._weights, dim, self._length)
        root.scale = self._std / np.sqrt(variances) * root.scale
        return root

    def _edge_weights(self) -> Array:
        """The lumped mass matrix of the region's edge: the sides that just one entity has."""
        mesh, dim, space = self.mesh, self._region.dim, self._coordinates.space
        mesh.topology.create_entities(dim - 1)
        sides = adjacent(mesh, dim, dim - 1, self._region.entities)
        edge = sides[add_across_ranks(mesh.topology.index_map(dim - 1), sides)[sides] == 1]
        nodes = vertex_nodes(space)[adjacent(mesh, dim - 1, 0, edge)]
        x = node_points(space)[nodes]
        sizes = np.ones(len(edge))
        if dim == 2:
            sizes = np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
        elif dim == 3:  # The diagonals of a quadrilateral, or two sides of a triangle.
            sizes = np.linalg.norm(np.cross(x[:, -1] - x[:, 0], x[:, 2] - x[:, 1]), axis=1) / 2
        shares = sizes[:, None] / nodes.shape[1]
        return add_across_ranks(space.dofmap.index_map, nodes, shares)[self._coordinates.indices]
