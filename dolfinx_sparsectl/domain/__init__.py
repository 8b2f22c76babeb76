"""Mesh files and their named groups.

Rank 0 parses the file (`formats`), makes its cells uniform (`repair`, `tetrahedra`), finds their
facets (`facets`) and turns the groups into tags (`groups`). `reader` distributes the outcome.
"""

from .domain import Domain
from .reader import read_mesh

__all__ = ["Domain", "read_mesh"]
