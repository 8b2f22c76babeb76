"""Finding the facets of the cells, and the groups that they belong to."""

from dataclasses import dataclass

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import Indices, Mask
from .contents import Block, Contents, Members, logger
from .repair import identify, join_groups
from .shapes import CORNERS, FACET, entities


@dataclass
class Facets:
    """The facets of the whole mesh.

    Attributes:
        of_cell: The facets of each cell, in the order of the reference cell.
        exterior: Whether each facet has a cell on one side only.
        groups: The facets of each group.
    """

    of_cell: Indices
    exterior: Mask
    groups: Members


def find_facets(contents: Contents, cells: Block) -> Facets:
    """Number the facets of `cells`, and look up the elements of `contents` among them."""
    dimension, shape = cells.dimension - 1, FACET[cells.shape]
    blocks, overlays = (
        [block for block in some if block.dimension == dimension and block.groups]
        for some in (contents.blocks, contents.overlays)
    )
    tagged = blocks + overlays
    corners = cells.nodes[:, entities(cells.shape, dimension)].reshape(-1, CORNERS[shape])
    # An element of another shape is no facet, and a row of zeros matches none.
    wanted = [
        block.nodes[:, : CORNERS[shape]]
        if block.shape == shape
        else np.zeros((len(block.nodes), CORNERS[shape]), dtype=np.int64)
        for block in tagged
    ]
    first, numbers = identify(np.concatenate([corners, *wanted]))
    of_cell, of_element = numbers[: len(corners)], numbers[len(corners) :]

    sides = np.bincount(of_cell, minlength=len(first))
    if sides.max() > 2:
        place = contents.points[corners[first[np.argmax(sides)]]].mean(axis=0).tolist()
        raise InputError(
            f"{sides.max()} cells meet in the facet at {place}. "
            "Meshes that branch or overlap are not supported"
        )
    if np.any(sides[of_element[sum(len(block.nodes) for block in blocks) :]] == 0):
        raise InputError("its tags belong to another mesh: they mark facets that do not exist")

    groups = {}
    for key, members in join_groups(tagged, of_element).items():
        groups[key] = members[sides[members] > 0]
        if stray := len(members) - len(groups[key]):
            logger.warning("Group %r loses %d elements that are facets of no cell.", key, stray)
    exterior = sides == 1
    if contents.node_sets:
        boundary = np.flatnonzero(exterior)
        around = corners[first[boundary]]
        for name, nodes in contents.node_sets.items():
            groups.setdefault(name, boundary[np.isin(around, nodes).all(axis=1)])
    return Facets(of_cell.reshape(len(cells.nodes), -1), exterior, groups)
