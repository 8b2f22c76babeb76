"""Numbers that come with labels, as in a pandas frame, a dict or a structured array."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.parallel import Array
from .values import as_floats

# A letter that stands alone, as in "x", "Y [m]" or "centre_z".
_AXIS = re.compile(r"(?<![a-z])[xyz](?![a-z])")


def labels_of(value: Any) -> list[Any]:
    """The names of a table's columns or of a record's entries. Plain arrays and lists have none."""
    if isinstance(value, Mapping):
        return list(value)
    if names := getattr(getattr(value, "dtype", None), "names", None):
        return list(names)
    labels = getattr(value, "columns", getattr(value, "index", ()))
    return [] if callable(labels) else list(labels)


def as_coordinates(value: Any, name: str) -> Array:
    """Convert a vector, or rows of them, to floats. Entries named x, y and z go by their names."""
    if isinstance(value, list | tuple) and any(map(labels_of, value)):
        return as_floats([as_coordinates(row, name) for row in value], name)
    labels = labels_of(value)
    axes = ["".join(_AXIS.findall(str(label).lower())) for label in labels]
    named = sorted((axis, place) for place, axis in enumerate(axes) if len(axis) == 1)
    # Columns such as (x, y, height) or (x1, x2) have only their order to go by.
    in_place = len(axes) <= 3 and all("xyz"[place] == axis for axis, place in named)
    if named and not in_place and len(dict(named)) == len(named):
        labels = [labels[place] for _, place in named]
    elif not named:
        return _widened(value, name)
    return as_floats([_widened(value[label], name) for label in labels], name).T


def _widened(value: Any, name: str) -> Array:
    """Take single precision for the decimal that it prints as: 0.2, and not 0.200000003."""
    floats, given = as_floats(value, name), np.asarray(value)
    return given.astype(str).astype(np.float64) if given.dtype == np.float32 else floats
