"""Cells or facets, named in a way that survives a change of partition."""

from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Indices
from .region import Region, adjacent


@dataclass(frozen=True)
class Entities:
    """Entities of a mesh, each held by one rank.

    Attributes:
        dim: Their dimension.
        cells: A local cell that holds each.
        sides: The number of each within that cell. It is zero for the cell itself.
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
