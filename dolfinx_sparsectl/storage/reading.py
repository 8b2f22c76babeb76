"""Reading a save on one rank, and checking it before DOLFINx sees any of it."""

import errno
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np

from ..laws.law import Law, SavedLaw
from ..linalg.rows import Rows
from ..linalg.scalars import COMPLEX_BUILD
from ..runtime.errors import InputError
from ..runtime.memory import check_fits
from ..summaries.summary import Summary
from . import numbers, schema
from .folder import Manifest, locked, read_text
from .npy import read_array
from .schema import DamageError, NewerFormatError

# Basix would spend minutes on an element of a much higher degree.
_HIGHEST_DEGREE = 20


@dataclass(frozen=True)
class SaveContents:
    """A save that has passed its checks.

    Attributes:
        summary: The numbers of the solve.
        versions: The versions of the software that solved.
        law: The content of `law.json`.
        arrays: The arrays by the names of their files, without the suffix.
        kind: The kind of law.
        fields: For each scenario, what that kind has decoded.
    """

    summary: Summary
    versions: dict[str, str]
    law: dict[str, Any]
    arrays: dict[str, Rows]
    kind: type[Law]
    fields: list[dict[str, Any]]


def read_save(folder: Path, kinds: Sequence[type[Law]]) -> SaveContents:
    """Read a law of the first of the `kinds` that fits, or raise an error that names the cause."""
    with locked(folder, writing=False):
        if not any((folder / name).exists() for name in (schema.MANIFEST, schema.SUMMARY)):
            raise FileNotFoundError(
                errno.ENOENT, f"No saved law: {schema.MANIFEST} is missing", str(folder)
            )
        try:
            return _read(folder, kinds)
        except NewerFormatError as error:
            raise InputError(f"Cannot load {folder}: {error}.") from error
        except DamageError as error:
            raise damaged(folder, str(error)) from error
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            cause = f"an entry of its JSON files is missing or invalid ({error!r})"
            raise damaged(folder, cause) from error


def damaged(folder: object, cause: str) -> InputError:
    """The error for a save that is not as it was written."""
    return InputError(f"Cannot load {folder}: the save is damaged: {cause}.")


def geometry_element(description: dict[str, Any], dim: int) -> Any:
    """The coordinate element that `law.json` describes."""
    return basix.ufl.element(
        basix.ElementFamily[description["family"]],
        basix.CellType[description["cell"]],
        _whole(description["degree"], 1, _HIGHEST_DEGREE, "the degree of the mesh"),
        lagrange_variant=basix.LagrangeVariant[description["variant"]],
        shape=(dim,),
    )


def _read(folder: Path, kinds: Sequence[type[Law]]) -> SaveContents:
    # A newer version explains any other fault, and may have no manifest that we know.
    with suppress(DamageError):
        schema.from_json(read_text(folder / schema.SUMMARY), schema.SUMMARY)
    manifest = Manifest.read(folder)
    for name in manifest.files:
        if name not in schema.FOR_PEOPLE:
            manifest.verify(name)
    size = sum(entry["bytes"] for name, entry in manifest.files.items() if name.endswith(".npy"))
    check_fits(2 * size, f"Loading {folder}", "Rank 0 must hold the whole save.")

    @cache
    def read_json(name: str) -> dict[str, Any]:
        return schema.from_json(read_text(manifest.path(name)), name)

    summary, law = read_json(schema.SUMMARY), read_json(schema.LAW)
    if law.get("complex") is True and not COMPLEX_BUILD:
        raise InputError(
            f"Cannot load {folder}: its control is complex, but this build of DOLFINx is real."
        )
    reader = _ArrayReader(manifest)
    reader.read_all(law)
    first = law["scenarios"][0]
    kind = next(kind for kind in kinds if kind.key is None or kind.key in first)
    if first.get("kind", kind.key) != kind.key:
        raise NewerFormatError(
            f"its law is of the kind {first['kind']!r:.40}, which this release lacks"
        )
    if kind.has_parts != ("hardware" in summary):
        raise DamageError("the dials do not fit the devices")
    decoded = numbers.decode(summary, kind.summary_type)
    if any(
        own.get("input_columns", len(decoded.inputs)) != len(decoded.inputs)
        for own in law["scenarios"]
    ):
        raise DamageError("the controls do not fit the inputs")
    shape, is_complex = tuple(law["nodes"][0]["shape"]), law.get("complex") is True
    fields = []
    for index, own in enumerate(law["scenarios"]):
        shared = {n: reader.arrays.pop(f"shared_{index}_{n}") for n in own.get("arrays", ())}
        common = (decoded, shape, own["modes"], is_complex, read_json, index, shared)
        fields.append(
            kind.decode(SavedLaw(own.get(kind.key), *common, own.get("projected", own["modes"])))
        )
    return SaveContents(decoded, dict(summary["versions"]), law, reader.arrays, kind, fields)


class _ArrayReader:
    """Reads the arrays that `law.json` calls for, each with the shape that the others imply."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.arrays: dict[str, Rows] = {}

    def _read(self, name: str, kind: str, *shape: int | None) -> Rows:
        self.arrays[name] = read_array(self._manifest.path(f"{name}.npy"), kind, shape)
        return self.arrays[name]

    def read_all(self, law: dict[str, Any]) -> None:
        cell = self._read_mesh(law)
        sets = [self._read_nodes(k, entry, cell) for k, entry in enumerate(law["nodes"])]
        control, (count, components) = law["nodes"][0], sets[0]
        if (control["family"], control["degree"]) not in (("Lagrange", 1), ("DG", 0)):
            raise DamageError("the control has an element that no problem can have")
        self._read("support", "b", count)
        active = self._read("active", "i", None)
        _check_range("active", active, 0, count)
        if np.any(np.diff(active) <= 0):
            raise DamageError("active.npy does not ascend")
        kind = "c" if law.get("complex") is True else "f"
        probabilities = [scenario["probability"] for scenario in law["scenarios"]]
        if not (math.isclose(sum(probabilities), 1) and min(probabilities) > 0):
            raise DamageError("the probabilities of the scenarios are not shares of one")
        for index, scenario in enumerate(law["scenarios"]):
            modes = _whole(scenario["modes"], 0, 2**24, "the number of modes")
            self._read(f"controls_{index}", kind, len(active), components, 1 + modes)
            columns = _whole(
                scenario.get("projected", modes), 0, 2**24, "the number of functionals"
            )
            for name, lengths in scenario.get("arrays", {}).items():
                self._read(f"shared_{index}_{name}", "f", *lengths)
            if "input_columns" in scenario:
                width = _whole(scenario["input_columns"], 1, 2**24, "the number of inputs")
                self._read(f"input_controls_{index}", kind, len(active), components, width)
            if "row_columns" in scenario:
                width = _whole(scenario["row_columns"], 0, 2**24, "the number of row columns")
                self._read(f"rows_{index}", "f", len(active), components, width)
            for number, source in enumerate(scenario["sources"]):
                shape: tuple[int, ...]
                if source["kind"] == "field":
                    shape = sets[_whole(source["nodes"], 0, len(sets) - 1, "a set of nodes")]
                elif source["kind"] == "vector":
                    shape = (_whole(source["size"], 1, 2**31, "the size of a source"),)
                else:
                    raise DamageError(f"{schema.LAW} has a source of an unknown kind")
                self._read(f"mean_{index}_{number}", "f", *shape)
                self._read(f"functionals_{index}_{number}", "f", *shape, columns)

    def _read_mesh(self, law: dict[str, Any]) -> basix.CellType:
        points = self._read("points", "f", None, None)
        cell = basix.CellType[law["mesh"]["cell"]]
        entities = basix.topology(cell)
        top = len(entities) - 1
        dim = _whole(points.shape[1], max(top, 1), 3, "the number of coordinates")
        if not isinstance(law["mesh"]["name"], str):
            raise DamageError("the name of the mesh is not text")
        try:
            width = geometry_element(law["mesh"], dim).basix_element.dim
        except RuntimeError as error:
            raise DamageError(f"the mesh has no valid element ({error})") from error
        cells = self._read("cells", "i", None, width)
        _check_table("cells", cells, 0, len(points))
        if np.any(np.diff(np.sort(cells, axis=1)) == 0):
            raise DamageError("cells.npy has a cell with a repeated node")
        sides = entities[_whole(law["region_dimension"], top - 1, top, "the region's dimension")]
        region = self._read("region", "i", None, 2)
        _check_range("region", region[:, 0], 0, len(cells))
        _check_range("region", region[:, 1], 0, len(sides))
        return cell

    def _read_nodes(
        self, number: int, entry: dict[str, Any], cell: basix.CellType
    ) -> tuple[int, int]:
        """Read a set of nodes, and return the numbers of its nodes and of their components."""
        lowest = {"Lagrange": 1, "DG": 0}[entry["family"]]
        degree = _whole(entry["degree"], lowest, _HIGHEST_DEGREE, "the degree of an element")
        width = basix.ufl.element(entry["family"], cell, degree).dim
        points = self._read(f"nodes_{number}_points", "f", None, self.arrays["points"].shape[1])
        table = self._read(f"nodes_{number}_table", "i", len(self.arrays["cells"]), width)
        _check_table(f"nodes_{number}_table", table, -1, len(points))
        components = math.prod(_whole(n, 1, 2**31, "a value shape") for n in entry["shape"])
        check_fits(32.0 * components * len(points), "A field of the save", "Is it damaged?")
        return len(points), components


def _whole(value: Any, low: int, high: int, what: str) -> int:
    if type(value) is not int or not low <= value <= high:
        raise DamageError(f"{what} is {value!r:.40}, not an integer from {low} to {high}")
    return value


def _check_range(name: str, indices: Rows, low: int, end: int) -> None:
    if np.any((indices < low) | (indices >= end)):
        raise DamageError(f"{name}.npy has an index outside the range from {low} to {end - 1}")


def _check_table(name: str, table: Rows, low: int, count: int) -> None:
    _check_range(name, table, low, count)
    if not count or not np.bincount(table[table >= 0], minlength=count).all():
        raise DamageError(f"{name}.npy does not use all of its nodes")
