"""Quadrature for a function that may jump anywhere, and be far smaller or larger than a cell.

Entities near a centre are halved until they are smaller than the footprint. Each such tile gets
evenly spread points, as many as its measure calls for, with weights that integrate polynomials
exactly. So a smooth profile is integrated to high order, and a jump to about the number of points
to the power −(1 + 1/dim)/2.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from scipy.spatial import KDTree

from ..runtime.parallel import Array, Indices
from .profiles import Profile, lattice

# The least number of points in a support. It gives the area of a disc to about 0.1%.
_SAMPLES = 8192
# The longest edge of a tile over the radius, and the most points that a tile should need. Larger
# tiles waste points outside the support, and smaller ones time on bookkeeping. The first is
# irrational so that round-off decides nothing on a regular mesh.
_LONGEST, _MOST_POINTS = 2 / np.pi, 512
# Beyond this degree, weights for even points are seldom positive, and gain nothing.
_HIGHEST_EXACTNESS = 6
# Offsets in one call of a profile, which then stay in the cache; and numbers held for one batch.
_CHUNK, _BATCH = 2**15, 2**21


@cache
def _lagrange(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


class ReferenceEntity:
    """A reference point, simplex or box, with a Lagrange basis.

    Attributes:
        corners: Their coordinates, of shape (corners, dim), in the order of Basix.
        axes: The corners that lie one step from corner 0, along each coordinate.
        nodes: The points of the basis, of shape (nodes, dim).
        volume: The measure of the entity.
    """

    def __init__(self, dim: int, is_simplex: bool, degree: int) -> None:
        self.dim, self.is_simplex, self.degree = dim, is_simplex or dim < 2, degree
        names = ("triangle", "tetrahedron") if is_simplex else ("quadrilateral", "hexahedron")
        self.cell = getattr(basix.CellType, ("point", "interval", *names)[dim])
        self.axes = ([1, 2, 3] if is_simplex else [1, 2, 4])[:dim]
        self.volume = 1 / math.factorial(dim) if is_simplex else 1.0
        self.corners = self.nodes = np.zeros((1, 0))
        if dim:
            self._element = _lagrange(self.cell, degree)
            self.corners, self.nodes = basix.geometry(self.cell), self._element.points

    def basis(self, points: Array) -> Array:
        """The basis at points of shape (..., dim), of shape (..., nodes)."""
        if not points.size:  # Basix 0.9 aborts without points.
            return np.ones((*points.shape[:-1], len(self.nodes)))
        table = self._element.tabulate(0, np.ascontiguousarray(points.reshape(-1, self.dim)))
        return table.reshape(*points.shape[:-1], -1)

    def mapped(self, corners: Array, points: Array) -> Array:
        """Where `points` lie in affine images with `corners`, of shape (images, corners, n)."""
        return corners[:, :1] + points @ (corners[:, self.axes] - corners[:, :1])

    def tangents(self, positions: Array) -> Array:
        """The derivatives of positions (entities, nodes, 3), of shape (entities, nodes, dim, 3)."""
        if not self.dim:
            return np.zeros((len(positions), 1, 0, 3))
        slopes = self._element.tabulate(1, self.nodes)[1:, :, :, 0]
        return np.einsum("dpn,enx->epdx", slopes, positions - positions[:, :1], optimize=True)

    def jacobians(self, positions: Array) -> Array:
        """The measure in space per reference measure, of shape (entities, nodes)."""
        tangents = self.tangents(positions)
        return np.sqrt(abs(np.linalg.det(tangents @ tangents.swapaxes(-1, -2))))

    def halvings(self) -> Indices:
        """For each way to halve the entity, the edges that are cut: shape (ways, edges, 2)."""
        corners = range(len(self.corners))
        if self.is_simplex:
            return np.array(list(itertools.combinations(corners, 2)))[:, None]
        return np.array([[(c, c + axis) for c in corners if not c & axis] for axis in self.axes])


@cache
def _rule(dim: int, is_simplex: bool, count: int, exactness: int) -> tuple[Array, Array]:
    """About `count` even points or more, with positive weights that are exact to that degree."""
    entity = ReferenceEntity(dim, is_simplex, 1)
    if not dim:
        return entity.nodes, np.ones(1)
    points = lattice(round(count / entity.volume), dim)
    points = np.ascontiguousarray(points[points.sum(axis=1) < 1] if is_simplex else points)
    for degree in range(_HIGHEST_EXACTNESS, min(exactness, _HIGHEST_EXACTNESS) - 1, -1):
        table = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, entity.cell, degree, points
        )
        if 2 * len(table) <= len(points):
            # The polynomials are orthonormal, so only the first has an integral.
            integrals = np.sqrt(entity.volume) * (np.arange(len(table)) == 0)
            weights = np.linalg.lstsq(table, integrals, rcond=None)[0]
            # Uneven weights would integrate a jump less well.
            if weights.min() > 0 and weights.std() < 0.25 * weights.mean():
                return points, weights
    return _rule(dim, is_simplex, count + count // 4 + 1, exactness)


@dataclass(frozen=True)
class Tiles:
    """Parts of entities that share one rule, each an affine image of the reference entity.

    Attributes:
        entities: The entity of each tile.
        shares: The share of its reference entity that each covers.
        basis: The basis of the entity at the nodes of the tile, of shape (tiles, nodes, nodes).
        positions: Those nodes in space, of shape (tiles, nodes, 3).
        points: The rule's points in the reference entity.
        weights: The rule's weights.
    """

    entities: Indices
    shares: Array
    basis: Array
    positions: Array
    points: Array
    weights: Array

    def offsets(
        self, profile: Profile, centres: KDTree, table: Array
    ) -> Iterator[tuple[Indices, Indices, Array]]:
        """Go through the pairs of a centre and a tile that its footprint may reach, in chunks.

        Args:
            profile: The footprint.
            centres: A tree of the centres.
            table: The basis at some points of the reference entity, of shape (points, nodes).

        Yields:
            The centre and the tile of each pair, and the offsets, of shape (3, pairs, points).
        """
        middles, halves, reaches = _extents(self.positions)
        near = KDTree(middles).sparse_distance_matrix(
            centres, profile.radius + reaches.max(), output_type="ndarray"
        )
        near = near[near["v"] <= profile.radius + reaches[near["i"]]]
        tiles, owners = near["i"], near["j"]
        if profile.function is not None:
            apart = abs(middles[tiles] - centres.data[owners] - (profile.high + profile.low) / 2)
            kept = np.all(apart <= halves[tiles] + (profile.high - profile.low) / 2, axis=1)
            tiles, owners = tiles[kept], owners[kept]
        step, positions = max(1, _CHUNK // len(table)), self.positions.transpose(2, 0, 1)
        for start in range(0, len(tiles), step):
            tile, owner = tiles[start : start + step], owners[start : start + step]
            nodes = positions[:, tile] - centres.data[owner].T[..., None]
            offsets = nodes.reshape(-1, table.shape[1]) @ table.T
            yield owner, tile, offsets.reshape(3, len(tile), len(table))


def _extents(positions: Array) -> tuple[Array, Array, Array]:
    """The middle of each tile, and the half widths of a box and the radius of a ball round it."""
    middles = positions.mean(axis=1)
    # A curved tile bulges between its nodes.
    arms = 1.1 * (positions - middles[:, None])
    return middles, abs(arms).max(axis=1), np.linalg.norm(arms, axis=2).max(axis=1)


def tiles_near(
    reference: ReferenceEntity, positions: Array, profile: Profile, centres: KDTree, exactness: int
) -> Iterator[Tiles]:
    """Cover what the footprints may reach of some entities, in batches of tiles.

    The points in an entity depend on that entity and on the profile, and on nothing else.

    Args:
        reference: The shape of the entities.
        positions: Their nodes in space, of shape (entities, nodes, 3).
        profile: The footprint, of positive radius.
        centres: A tree of the centres.
        exactness: The least degree of the polynomials that the rules integrate exactly.
    """
    dim, size = reference.dim, len(reference.nodes)
    density = _SAMPLES / profile.section(dim) * (1 + 1e-6 * np.pi) if dim else 0.0
    needs = density * reference.volume * reference.jacobians(positions).mean(axis=1)
    entities, corners, shares = _halve(reference, positions, needs, profile.radius, centres)
    # Counts go up in steps of √2, so that few rules serve.
    levels = np.ceil(2 * np.log2(np.maximum(needs[entities] * shares, 4)))
    # A tile pairs with up to this many centres, which bounds the size of a batch.
    crowd = centres.query_ball_point(centres.data[::16], 1.5 * profile.radius, return_length=True)
    step = max(1, _BATCH // (size * max(size, np.max(crowd, initial=0))))
    for level in np.unique(levels):
        rule = _rule(dim, reference.is_simplex, round(2 ** (level / 2)), exactness)
        alike = np.flatnonzero(levels == level)
        for some in np.split(alike, range(step, len(alike), step)):
            basis = reference.basis(reference.mapped(corners[some], reference.nodes))
            own = entities[some]
            yield Tiles(own, shares[some], basis, basis @ positions[own], *rule)


def _halve(
    reference: ReferenceEntity, positions: Array, needs: Array, radius: float, centres: KDTree
) -> tuple[Indices, Array, Array]:
    """Bisect longest edges. Returns each tile's entity, its corners there, and its share of it."""
    middles, _, reaches = _extents(positions)
    entities = np.flatnonzero(centres.query(middles)[0] <= radius + reaches)
    corners, share = np.tile(reference.corners, (len(entities), 1, 1)), 1.0
    if not reference.dim or not len(entities):
        return entities, corners, np.ones(len(entities))
    ways, done = reference.halvings(), []
    while len(entities):
        points = reference.basis(corners) @ positions[entities]
        edges = points[:, ways[..., 0]] - points[:, ways[..., 1]]
        # The factors settle a tie between edges, whatever the round-off.
        lengths = np.linalg.norm(edges, axis=3).max(axis=2) * (1 + 1e-6 * np.arange(len(ways)))
        longest = lengths.max(axis=1)
        middles, _, reaches = _extents(points)
        # The corners alone say little of how far a curved tile bulges.
        near = centres.query(middles)[0] <= radius + 1.25 * reaches
        small = (longest <= _LONGEST * radius) & (needs[entities] * share <= _MOST_POINTS)
        kept, split = near & small, near & ~small
        done.append((entities[kept], corners[kept], np.full(kept.sum(), share)))
        cut, corners = ways[lengths[split].argmax(axis=1)], corners[split]
        rows, halves = np.arange(len(cut))[:, None], [corners.copy(), corners.copy()]
        for end, half in enumerate(halves):
            half[rows, cut[..., end]] = corners[rows[..., None], cut].mean(axis=2)
        entities, corners, share = np.tile(entities[split], 2), np.vstack(halves), share / 2
    entities, corners, shares = map(np.concatenate, zip(*done, strict=True))
    return entities, corners, shares
