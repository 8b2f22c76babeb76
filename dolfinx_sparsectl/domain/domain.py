"""A distributed mesh with named groups of cells and facets."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh as dmesh

from ..runtime import compat
from ..runtime.errors import InputError
from ..runtime.parallel import Indices, Mask
from ..runtime.table import Column, Tabular
from .groups import UNTAGGED, Group, normalise, quote
from .region_names import named


@dataclass(frozen=True)
class GroupIndex:
    """What every rank knows about the whole mesh.

    Attributes:
        source: The name of the mesh file.
        cells: The groups of cells.
        facets: The groups of facets.
        others: The dimension of each name or number that marks neither cells nor facets.
    """

    source: str
    cells: list[Group]
    facets: list[Group]
    others: dict[int | str, int]


class Domain(Tabular):
    """A mesh and its groups of cells and facets, as `read_mesh` returns them.

    Groups are given by name or by number, and several stand for their union. The measures of any
    groups can share a form. No method communicates.

    Attributes:
        mesh: The DOLFINx mesh.
    """

    def __init__(
        self,
        mesh: dmesh.Mesh,
        group_index: GroupIndex,
        cell_tags: Indices,
        facet_tags: Indices,
        exterior: Mask,
    ) -> None:
        self.mesh = mesh
        self._group_index = group_index
        self._groups = {"cell": group_index.cells, "facet": group_index.facets}
        self._tags = {
            "cell": _mesh_tags(mesh, mesh.topology.dim, cell_tags),
            "facet": _mesh_tags(mesh, mesh.topology.dim - 1, facet_tags),
        }
        self._subdomain_data = {
            "dx": self._tags["cell"],
            "ds": compat.tags_for_ds(self._tags["facet"]),
            "dS": self._tags["facet"],
        }
        self._cell_count = len(cell_tags)
        self._exterior = exterior

    def dx(self, *groups: int | str) -> ufl.Measure:
        """The measure on the cells of `groups`, or on all cells."""
        return self._measure("dx", self._find("cell", groups))

    def ds(self, *groups: int | str) -> ufl.Measure:
        """The measure on the exterior facets of `groups`, or on the whole boundary."""
        found = self._find("facet", groups)
        for group in found:
            if group.interior + group.joints == group.size:
                hint = "" if group.joints else ". Use dS for interior facets"
                raise self._refusal(group, f"has no exterior facet{hint}")
        return self._measure("ds", found)

    def dS(self, *groups: int | str) -> ufl.Measure:
        """The measure on the interior facets of `groups`, or on all facets between two cells."""
        found = self._find("facet", groups)
        for group in found:
            if group.joints:
                raise self._refusal(group, "lies on a joint, where DOLFINx cannot integrate")
            if not group.interior:
                raise self._refusal(group, "has no interior facet. Use ds for exterior facets")
        return self._measure("dS", found)

    def cells(self, *groups: int | str) -> npt.NDArray[np.int32]:
        """The sorted local indices of the cells of `groups`, or of all cells, with ghosts."""
        if not groups:
            return np.arange(self._cell_count, dtype=np.int32)
        return self._entities("cell", groups)

    def facets(self, *groups: int | str) -> npt.NDArray[np.int32]:
        """The sorted local indices of the facets of `groups`, or of the boundary, with ghosts."""
        if not groups:
            return np.flatnonzero(self._exterior).astype(np.int32)
        return self._entities("facet", groups)

    def _headline(self) -> str:
        topology = self.mesh.topology
        return (
            f"{self._group_index.source}: {topology.index_map(topology.dim).size_global} "
            f"{topology.cell_name()} cells in {self.mesh.geometry.dim}D"
        )

    def _columns(self) -> list[Column]:
        kinds = [kind for kind, groups in self._groups.items() for _ in groups]
        groups = self._group_index.cells + self._group_index.facets
        return [
            Column("kind", kinds),
            Column("group", [group.label for group in groups]),
            Column("size", [group.size for group in groups]),
            Column("interior", [group.interior for group in groups]),
        ]

    def __str__(self) -> str:
        lines = [self._headline()]
        for kind, groups in self._groups.items():
            lines.append(f"{kind} groups:" + ("" if groups else " none"))
            for group in groups:
                interior = f" ({group.interior} interior)" if group.interior else ""
                lines.append(f"  {group.label}: {group.size}{interior}")
        return "\n".join(lines)

    def _refusal(self, group: Group, cause: str) -> InputError:
        return InputError(f"Group {group.label} of {self._group_index.source} {cause}.")

    def _measure(self, name: str, groups: list[Group]) -> ufl.Measure:
        tags = _union(groups)
        measure = ufl.Measure(
            name,
            domain=self.mesh,
            subdomain_data=self._subdomain_data[name],
            subdomain_id=tags[0] if len(tags) == 1 else tags or "everywhere",
        )
        return named(measure, ", ".join(str(group.keys[-1]) for group in groups))

    def _entities(self, kind: str, keys: tuple[int | str, ...]) -> npt.NDArray[np.int32]:
        tags = self._tags[kind]
        return tags.indices[np.isin(tags.values, _union(self._find(kind, keys)))]

    def _find(self, kind: str, keys: tuple[int | str, ...]) -> list[Group]:
        found = []
        for given in keys:
            if isinstance(given, bool) or not isinstance(given, str | Integral):
                raise InputError(
                    f"A group is a name or a number, not {given!r}. "
                    "Give several groups as separate arguments."
                )
            key = normalise(given) if isinstance(given, str) else int(given)
            matches = [group for group in self._groups[kind] if key in group.keys]
            if not matches:
                raise InputError(self._explain_unknown(kind, key))
            found += matches
        return found

    def _explain_unknown(self, kind: str, key: int | str) -> str:
        other, methods = (
            ("facet", "ds, dS or facets") if kind == "cell" else ("cell", "dx or cells")
        )
        text = f"{self._group_index.source} has no {kind} group {quote(key)}."
        if any(key in group.keys for group in self._groups[other]):
            text += f" That is a {other} group: use {methods}."
        elif key in self._group_index.others:
            dimension = self._group_index.others[key]
            text += f" That group has dimension {dimension}, and marks no cell or facet."
        for name in (kind, other):
            labels = ", ".join(group.label for group in self._groups[name])
            text += f" Its {name} groups are: {labels}." if labels else f" It has no {name} groups."
        return text


def _union(groups: list[Group]) -> tuple[int, ...]:
    return tuple(sorted({tag for group in groups for tag in group.tags}))


def _mesh_tags(mesh: dmesh.Mesh, dimension: int, tags: Indices) -> dmesh.MeshTags:
    tagged = np.flatnonzero(tags != UNTAGGED).astype(np.int32)
    return dmesh.meshtags(mesh, dimension, tagged, tags[tagged])
