"""Cells or facets, named in a way that survives a change of partition."""

from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Indices
from .region import Region, adjacent


@dataclass(frozen=True)
class Entities:
    """Entities of a mesh, each held by one rank.

    Attributes:
        dim: The topological dimension of the entities.
        cells: A local cell that holds each entity.
        sides: The local number of each entity within that cell, and zero for a cell itself.
    """

    dim: int
    cells: Indices
    sides: Indices

    @classmethod
    def of(cls, region: Region) -> "Entities":
        """The entities of a region."""
        cells, top = region.cells(), region.mesh.topology.dim
        if region.dim == top:
            return cls(top, cells, np.zeros_like(cells))
        facets = adjacent(region.mesh, top, region.dim, cells)
        return cls(region.dim, cells, np.argmax(facets == region.entities[:, None], axis=1))
