"""Groups that a file holds as one of several arrays of cell data."""

import re
from typing import Any

import numpy as np
import numpy.typing as npt

from ...runtime.errors import InputError
from ...runtime.parallel import Indices
from ..contents import Block, Contents, by_tag, logger

# Elements of one kind: their shape, their nodes in VTK's order, and their rows in the cell data.
Part = tuple[str, Indices, Indices]

_USUAL = ("physical", "material", "subdomain", "region", "marker", "tag", "entityids", "ref")
_BOOKKEEPING = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds", "GlobalCellIds")
_NUMBERING = re.compile(r"(elem|cell|orig|global|pedigree).*(id|num|ind|label)|^eid", re.I)
# A handful of elements may well have a group each.
_HANDFUL = 32


def grouped(
    points: npt.ArrayLike, parts: list[Part], arrays: dict[str, Any], wanted: str | None
) -> Contents:
    """Take the groups from the array `wanted`, or from the likeliest if there is no such array."""
    arrays = {name: values.ravel() for name, values in arrays.items() if _is_whole(values)}
    chosen = wanted if wanted in arrays else _likeliest(arrays)
    count = sum(len(rows) for _, _, rows in parts)
    if chosen is not None and len(arrays[chosen]) != count:
        raise InputError(f"it has {count} elements, but {len(arrays[chosen])} tags in {chosen!r}")
    blocks = [
        Block.listed("vtk", shape, nodes, {} if chosen is None else by_tag(arrays[chosen][rows]))
        for shape, nodes, rows in parts
    ]
    return Contents(np.array(points, dtype=np.float64), blocks, arrays=list(arrays))


def _is_whole(values: npt.NDArray[Any]) -> bool:
    whole = np.isfinite(values) & (values == np.rint(values))
    return values.size == len(values) and bool(whole.all())


def _likeliest(arrays: dict[str, Any]) -> str | None:
    def rank(name: str) -> int:
        return next((i for i, word in enumerate(_USUAL) if word in name.lower()), len(_USUAL))

    def numbers_elements(name: str) -> bool:
        size, unusual = len(arrays[name]), rank(name) == len(_USUAL)
        suspect = unusual and (size > _HANDFUL or bool(_NUMBERING.search(name)))
        return suspect and len(np.unique(arrays[name])) == size

    found = [name for name in arrays if name not in _BOOKKEEPING]
    fit = [name for name in found if not numbers_elements(name)]
    chosen = min(fit, key=lambda name: (rank(name), arrays[name].dtype.kind == "f"), default=None)
    if found not in ([], [chosen]):
        text = "Of the cell data %s, %s is taken as the group numbers. Choose with group_array."
        logger.warning(text, found, "none" if chosen is None else repr(chosen))
    return chosen
