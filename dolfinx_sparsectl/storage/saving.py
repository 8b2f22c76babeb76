"""Collecting a law on rank 0, in a numbering that no partition shows in, and writing it."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..laws.law import Law
from ..laws.record import LawRecord
from ..linalg.rows import Rows, gather_rows, gathered_positions
from ..runtime import compat
from ..runtime.parallel import Indices, collective, on_root
from ..spaces.entities import Entities
from ..spaces.nodes import Nodes, describe_element
from . import schema
from .folder import Writer, write_folder
from .npy import write_array
from .numbers import tables
from .vtu import Grid, make_grid, write_vtu


class Collector:
    """The arrays of a save and their description. Ranks other than 0 end up with no rows.

    Cells keep the order of the mesh's input. Nodes are numbered as they first appear in the cells.
    """

    def __init__(self, mesh: dmesh.Mesh) -> None:
        self._mesh, self._comm = mesh, mesh.comm
        self.arrays: dict[str, Rows] = {}
        self._sets: list[tuple[Nodes, Indices]] = []
        self._owned = mesh.topology.index_map(mesh.topology.dim).size_local
        original = np.zeros(self._owned, dtype=np.int64)
        # A submesh has no input. DOLFINx then raises, or gives too few numbers.
        with suppress(RuntimeError, ValueError):
            original[:] = mesh.topology.original_cell_index[: self._owned]
        self._cell_order = np.argsort(gather_rows(self._comm, original), kind="stable")

        index_map = mesh.geometry.index_map()
        owned = np.arange(index_map.size_local)
        self.arrays["cells"], order = self._number(index_map, compat.geometry_dofmap(mesh), owned)
        self.arrays["points"] = self._rows(mesh.geometry.x[owned, : mesh.geometry.dim], order)

    def _rows(self, local: Rows, order: Indices) -> Rows:
        whole = gather_rows(self._comm, local)
        with collective(self._comm):
            return whole[order]

    def _number(self, index_map: Any, dofmap: Indices, chosen: Indices) -> tuple[Indices, Indices]:
        """The table from cells to rows, and the order that sorts the gathered `chosen` nodes."""
        names = _global_numbers(index_map)
        table = self._rows(names[dofmap[: self._owned]], self._cell_order)
        chosen = gather_rows(self._comm, names[chosen])
        with collective(self._comm):
            size = 0 if self._comm.rank else index_map.size_global
            first = np.full(size, table.size)
            np.minimum.at(first, table.ravel(), np.arange(table.size))
            order = np.argsort(first[chosen])[: np.count_nonzero(first[chosen] < table.size)]
            rows = np.full(size, -1)
            rows[chosen[order]] = np.arange(len(order))
            return rows[table], order

    def node_set(self, nodes: Nodes) -> int:
        """Add a set of nodes unless it is there, and return its number."""
        for number, (known, _) in enumerate(self._sets):
            if known is nodes:
                return number
        dofmap, number = nodes.space.dofmap, len(self._sets)
        table, order = self._number(dofmap.index_map, dofmap.list, nodes.indices)
        self._sets.append((nodes, order))
        self.arrays[f"nodes_{number}_table"] = table
        points = nodes.points[:, : self._mesh.geometry.dim]
        self.arrays[f"nodes_{number}_points"] = self._rows(points, order)
        return number

    def by_node(self, nodes: Nodes, local: Rows) -> Rows:
        """Collect an array with one row for each of the nodes."""
        return self._rows(local, self._sets[self.node_set(nodes)][1])

    def add_region(self, place: Entities) -> None:
        """Add the entities of the control region."""
        index_map = self._mesh.topology.index_map(self._mesh.topology.dim)
        names = _global_numbers(index_map)
        pairs = gather_rows(self._comm, np.column_stack([names[place.cells], place.sides]))
        with collective(self._comm):
            pairs[:, 0] = np.argsort(self._cell_order)[pairs[:, 0]]
            self.arrays["region"] = pairs[np.lexsort(pairs.T[::-1])]

    def add_active(self, nodes: Nodes, active: Indices) -> Indices:
        """Add the list of the active nodes, and return the order that sorts their rows."""
        positions = np.full(len(nodes.indices), -1)
        positions[active] = gathered_positions(self._comm, len(active))
        positions = self.by_node(nodes, positions)
        self.arrays["active"] = np.flatnonzero(positions >= 0)
        return positions[positions >= 0]

    def add_scenario(self, index: int, law: Law, components: int, order: Indices) -> dict[str, Any]:
        """Add the law of one scenario, and describe it."""
        modes, sources = law.controls.shape[1] - 1, []
        controls = law.controls.reshape(-1, components, 1 + modes)
        self.arrays[f"controls_{index}"] = self._rows(controls, order)
        if law.input_controls is not None:
            by_input = law.input_controls.reshape(-1, components, law.input_controls.shape[1])
            self.arrays[f"input_controls_{index}"] = self._rows(by_input, order)
        if (table := law.row_table()) is not None:
            by_node = table.reshape(-1, components, table.shape[1])
            self.arrays[f"rows_{index}"] = self._rows(by_node, order)
        for number, projection in enumerate(law.projections):
            rows = projection.coordinates
            for name, local in (("mean", projection.mean), ("functionals", projection.functionals)):
                if isinstance(rows, Nodes):
                    shape = (len(rows.indices), rows.block_size, *local.shape[1:])
                    whole = self.by_node(rows, local.reshape(shape))
                else:
                    whole = gather_rows(self._comm, local)
                self.arrays[f"{name}_{index}_{number}"] = whole
            if isinstance(rows, Nodes):
                sources.append({"kind": "field", "nodes": self.node_set(rows)})
            else:
                sources.append({"kind": "vector", "size": rows.size})
        entry = {"probability": float(law.probability), "modes": modes, "sources": sources}
        entry |= {} if law.projected == modes else {"projected": law.projected}
        if shared := law.arrays():
            self.arrays |= {f"shared_{index}_{name}": own for name, own in shared.items()}
            entry["arrays"] = {name: list(own.shape) for name, own in shared.items()}
        entry |= {} if law.input_controls is None else {"input_columns": by_input.shape[2]}
        entry |= {} if table is None else {"row_columns": table.shape[1]}
        return entry if law.key is None else entry | {"kind": law.key, law.key: law.encode()}

    def grid(
        self, nodes: Nodes, fields: Mapping[str, fem.Function], is_complex: bool
    ) -> Callable[[], Grid]:
        """Collect fields at the control nodes. On rank 0, the function returned makes a grid."""
        values: dict[str, Rows] = {}
        for name, field in fields.items():
            own = nodes if field.ufl_shape else nodes.scalar
            rows = self.by_node(nodes, field.x.array[own.rows].reshape(-1, own.block_size))
            if is_complex and name == "mean":
                values |= {"mean_real": rows.real, "mean_imag": rows.imag}
            else:
                values[name] = rows.real
        geometry = self._mesh.ufl_domain().ufl_coordinate_element().basix_element
        names = ("points", "cells", f"nodes_{self.node_set(nodes)}_table")
        points, cells, table = (self.arrays[name] for name in names)
        return partial(make_grid, geometry, points, cells, table, values)

    def describe_sets(self) -> list[dict[str, Any]]:
        """The element of each set of nodes."""
        return [
            {**(describe_element(nodes.space) or {}), "shape": list(map(int, nodes.shape))}
            for nodes, _ in self._sets
        ]


def save_law(
    path: str | os.PathLike[str],
    record: LawRecord,
    summary: dict[str, Any],
    fields: Mapping[str, fem.Function],
) -> None:
    """Write a law in the format version that its summary names. Collective."""
    nodes, laws = record.nodes, record.laws
    mesh, collector = nodes.mesh, Collector(nodes.mesh)
    arrays, geometry = collector.arrays, mesh.ufl_domain().ufl_coordinate_element().basix_element
    arrays["support"] = collector.by_node(nodes, record.support)
    collector.add_region(record.place)
    order = collector.add_active(nodes, record.active)
    scenarios = [
        collector.add_scenario(index, law, nodes.block_size, order)
        for index, law in enumerate(laws)
    ]
    description: dict[str, Any] = {
        "mesh": {
            "name": str(mesh.name),
            "cell": geometry.cell_type.name,
            "family": geometry.family.name,
            "degree": geometry.degree,
            "variant": geometry.lagrange_variant.name,
        },
        "region_dimension": record.place.dim,
        "nodes": collector.describe_sets(),
        "scenarios": scenarios,
    }
    description |= {"complex": True} if record.is_complex else {}
    grid = collector.grid(nodes, fields, record.is_complex)

    def write() -> None:
        texts = {schema.SUMMARY: schema.to_json(summary), schema.LAW: schema.to_json(description)}
        texts |= tables(record.summary, mesh.geometry.dim) | laws[0].files()
        files: dict[str, Writer] = {
            name: partial(_write_bytes, text) for name, text in texts.items()
        }
        files[schema.FIELDS] = partial(write_vtu, grid())
        files |= {f"{name}.npy": partial(write_array, array) for name, array in arrays.items()}
        write_folder(Path(path), files, summary["format_version"])

    on_root(mesh.comm, write)


def _global_numbers(index_map: Any) -> Indices:
    return np.append(np.arange(*index_map.local_range), index_map.ghosts)


def _write_bytes(content: bytes, file: BinaryIO) -> None:
    file.write(content)
