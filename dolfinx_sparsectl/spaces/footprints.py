"""Footprints of one shape at many centres, integrated over the cells or facets of a region."""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from scipy.spatial import KDTree
from ufl.algorithms import extract_type

from ..linalg.sparse import SparseMatrix
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask, collective, sum_arrays
from .charts import Charts, degree_of
from .entities import Entities
from .nodes import Nodes
from .points import locate
from .profiles import TOUCH, Profile
from .quadrature import check_pointwise
from .region import Region
from .state import StateSpace
from .tiles import Tiles, tiles_near

# An integral below this share of ∫|f| may be nothing but the error of the quadrature.
_CANCELLED = 0.02


class Footprints:
    """The weighted means `∫ f · / ∫ f` over a region, for f centred at each of some points.

    All integrals are over the region, with its weight. They take in all of it that lies within the
    radius, connected to the centre or not. A profile of radius zero gives values at the centres.
    The constructor and all methods are collective.

    Args:
        region: The cells or facets.
        profile: The function f, which is the same on every rank.
        centres: This rank's centres, of shape (centres, 1 to 3). Any rank may hold any centre.
        expressions: The UFL expressions that `rows` will be given, which set the degree.

    Attributes:
        sizes: The measure of the support in the region, for each of this rank's centres.
        efforts: `∫f² / (∫f)²`, so that a dial costs `½ dial²` times this. It is 1 for a point.
        peaks: `max |f| / |∫f|`, the largest control of a dial of one. It is 1 for a point.
        is_whole: Whether the support lies in the region. It may touch the region's border.
        is_empty: Whether f has no integral over the region. The rows are then zero, and the
            effort is infinite.
    """

    def __init__(
        self, region: Region, profile: Profile, centres: Array, expressions: Sequence[Any]
    ) -> None:
        self._region, self._profile, self._comm = region, profile, region.mesh.comm
        for expression in (region.weight, *expressions):
            check_pointwise(expression, "The expression or the weight under a footprint")
        self._charts = Charts(region, max(map(degree_of, expressions), default=1))
        parts = self._comm.allgather(np.pad(centres, ((0, 0), (0, 3 - centres.shape[1]))))
        self._starts = np.cumsum([0, *map(len, parts)])
        # The means are `_weights` times the values at `_points`. Each rank has the points in its
        # own entities, and a row of weights for every centre of every rank.
        self._weights: sp.csr_array
        self._points: tuple[Indices, Array]
        figures = (self._integrate if profile.radius else self._locate)(np.vstack(parts))
        own = slice(*self._starts[self._comm.rank :][:2])
        self.sizes, self.efforts, self.peaks = (values[own] for values in figures[:3])
        self.is_whole = figures[3][own]
        self.is_empty = np.isinf(self.efforts)

    def _locate(self, centres: Array) -> tuple[Array, Array, Array, Mask]:
        numbers, spots = locate(self._region.mesh, Entities.of(self._region), centres)
        self._points = (spots.entities, self._charts.coordinates_of(spots))
        entries = (np.ones(len(numbers)), (numbers, np.arange(len(numbers))))
        self._weights = sp.csr_array(entries, shape=(len(centres), len(numbers)))
        found = sum_arrays(self._comm, np.bincount(numbers, minlength=len(centres))) > 0
        return np.zeros(len(centres)), np.where(found, 1.0, np.inf), np.ones(len(found)), found

    def _integrate(self, centres: Array) -> tuple[Array, Array, Array, Mask]:
        region = self._region
        profile = self._profile
        charts = self._charts
        tree = KDTree(centres)
        densities = charts.densities()
        # By centre: the size, ∫f, ∫|f|, ∫f², and the points in each piece of the support.
        sums = np.zeros((len(centres), 5 + profile.pieces))
        blocks = [sp.coo_array((len(centres), densities.size))]
        with collective(self._comm):
            batches = tiles_near(
                charts.reference, charts.positions, profile, tree, charts.degree + 1
            )
            peak = profile.peak
            blocks += [self._moments(tiles, tree, densities, sums) for tiles in batches]
        sums = sum_arrays(self._comm, sums)
        sizes, integrals, magnitudes, squares = sums[:, :4].T.copy()
        whole = (sizes > 0) & ~self._crosses_border(tree)
        if profile.pieces > 1:
            whole &= sums[:, 5:].all(axis=1)
        cancelled = abs(integrals) <= _CANCELLED * magnitudes
        if np.any(cancelled & whole):
            raise InputError(
                f"{profile.name} has a zero integral: its positive and negative parts cancel to "
                f"within {_CANCELLED:.0%}. A dial or a reading is scaled by that integral."
            )
        scales = np.divide(1, integrals, out=np.zeros(len(centres)), where=~cancelled)
        efforts = np.where(cancelled, np.inf, squares * scales**2)
        if region.dim == profile.dim and region.weight is None and whole.any():
            # These are the same at every centre, and known more closely than the tiles give them.
            size, integral, _, square = profile.integrals
            sizes[whole], efforts[whole] = size, square / integral**2

        data, rows, columns = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("data", "row", "col")
        )
        used = np.bincount(columns, minlength=densities.size) > 0
        entities, nodes = np.divmod(np.flatnonzero(used), densities.shape[1])
        self._points = (entities, charts.reference.nodes[nodes])
        data *= scales[rows] * densities.ravel()[columns]
        entries = (data, (rows, (np.cumsum(used) - 1)[columns]))
        self._weights = sp.csr_array(entries, shape=(len(centres), len(entities)))
        return sizes, efforts, peak * abs(scales), whole

    def _moments(self, tiles: Tiles, tree: KDTree, densities: Array, sums: Array) -> sp.coo_array:
        """Integrate each f against the basis of the entities, and add to its `sums`."""
        profile, size = self._profile, densities.shape[1]
        table = self._charts.reference.basis(tiles.points)
        weighted, found = tiles.weights[:, None] * table, []
        local = tiles.shares[:, None] * np.einsum(
            "tpn,tn->tp", tiles.basis, densities[tiles.entities]
        )
        for owners, some, offsets in tiles.offsets(profile, tree, table):
            if self._region.dim < profile.dim:
                # A jump of f may run along a facet, and round-off must not pick the side.
                offsets = offsets.round(10 - int(np.log10(profile.radius)))
            values = profile(offsets)
            if profile.pieces > 1:
                pairs, points = np.nonzero(values)
                sums[owners[pairs], 4 + profile.piece_at(offsets[:, pairs, points])] = 1
            if (level := profile.level) is None:
                powers = (values != 0, values, abs(values), values**2)
                moments = np.array([f @ weighted for f in powers])
            else:
                factors = [1 / level, 1, np.sign(level), level]
                moments = np.multiply.outer(factors, values @ weighted)
            hit = values.any(axis=1)
            totals = np.einsum("kpn,pn->pk", moments, local[some])
            found.append((owners[hit], some[hit], moments[1, hit], totals[hit]))
        if not found:
            return sp.coo_array((tree.n, densities.size))
        owners, some, moments, totals = map(np.concatenate, zip(*found, strict=True))
        sums[:, :4] += np.transpose([np.bincount(owners, each, tree.n) for each in totals.T])
        where = (np.repeat(owners, size), (some[:, None] * size + np.arange(size)).ravel())
        by_tile = sp.csr_array((moments.ravel(), where), shape=(tree.n, local.size))
        tile, node, column = np.nonzero(abs(tiles.basis) > 1e-14)
        where = (tile * size + node, tiles.entities[tile] * size + column)
        entries = (tiles.shares[tile] * tiles.basis[tile, node, column], where)
        return (by_tile @ sp.csr_array(entries, shape=(local.size, densities.size))).tocoo()

    def _crosses_border(self, tree: KDTree) -> Mask:
        """Whether each support holds a point just beyond the border of the region."""
        profile, crossed = self._profile, np.zeros(tree.n)
        if self._region.dim:
            lower, positions = self._charts.border(TOUCH * profile.radius)
            # A corner of the region may be all that enters a support. At the corner itself, the
            # point would lie on the next side, which the support may touch.
            corners = lower.corners + 1e-3 * (lower.corners.mean(axis=0) - lower.corners)
            with collective(self._comm):
                for tiles in tiles_near(lower, positions, profile, tree, 0):
                    table = lower.basis(np.vstack([tiles.points, corners]))
                    for owners, _, offsets in tiles.offsets(profile, tree, table):
                        crossed[owners[profile.holds(offsets).any(axis=1)]] = 1
        return sum_arrays(self._comm, crossed) > 0

    def select(self, chosen: Indices | Mask) -> "Footprints":
        """Some of this rank's centres, in the order given."""
        other, numbers = copy(self), np.arange(len(self.sizes))[chosen]
        parts = self._comm.allgather(self._starts[self._comm.rank] + numbers)
        vars(other).update(
            {
                name: vars(self)[name][numbers]
                for name in ("sizes", "efforts", "peaks", "is_whole", "is_empty")
            },
            _starts=np.cumsum([0, *map(len, parts)]),
            _weights=self._weights[np.concatenate(parts)],
        )
        return other

    def _means(self, values: sp.csr_array, size: int = 1) -> sp.csr_array:
        """For this rank's centres, the means of `size` rows of values at each of the points."""
        means = _for_components(self._weights, size) @ values
        ends = size * self._starts
        parts = self._comm.alltoall([means[a:b] for a, b in pairwise(ends)])
        return sum(parts[1:], parts[0])

    def rows(self, space: StateSpace, expression: Any) -> SparseMatrix:
        """A row over the state's unknowns for each component of `expression` at each centre.

        For an expression in the trial function, a row takes a state to its reading. For one in the
        test function, a row is the load of a dial of one, conjugated as by `ufl.inner`. Neither
        knows of Dirichlet conditions. `forms.check_linear` must have passed the expression.
        """
        is_load = any(v.number() == 0 for v in extract_type(expression, ufl.Argument))
        if is_load:
            expression = space.substitute(expression, 0, space.arguments(1))
        values = self._charts.values(space, expression, *self._points)
        means = self._means(values, int(np.prod(expression.ufl_shape)))
        return SparseMatrix(self._comm, means.conj() if is_load else means, space.rows)

    def nodal_rows(self, nodes: Nodes) -> SparseMatrix:
        """A row over the rows of `nodes` for each of their components at each centre.

        The entries are the means of the basis functions. Over the nodal weights, they are the
        values of a control whose integral is one.
        """
        means = self._means(self._charts.nodal_values(nodes, *self._points))
        return SparseMatrix(self._comm, _for_components(means, nodes.block_size), len(nodes.rows))

    def axes(self) -> Array:
        """Orthonormal directions along the region at each centre, of shape (centres, dim, 3)."""
        entities, dim = self._points[0], self._region.dim
        if dim == self._profile.dim:
            return np.tile(np.eye(3)[:dim], (len(self.sizes), 1, 1))
        tangents = self._charts.reference.tangents(self._charts.positions).mean(axis=1)
        projectors = (np.linalg.pinv(tangents) @ tangents)[entities].reshape(-1, 9)
        means = self._means(sp.csr_array(projectors)).toarray().reshape(-1, 3, 3)
        # The bias picks the coordinate axes, where the region leaves a choice.
        vectors = np.linalg.eigh(means + means @ np.diag([3e-6, 2e-6, 1e-6]) @ means)[1]
        axes = vectors.swapaxes(1, 2)[:, ::-1][:, :dim]
        return axes * np.sign(axes @ np.array([np.pi, np.e, 1.0]))[..., None]


def _for_components(matrix: sp.csr_array, size: int) -> sp.csr_array:
    return matrix if size == 1 else sp.csr_array(sp.kron(matrix, sp.eye_array(size), format="csr"))
