"""Groups that may overlap, expressed through tags that cannot.

A form takes one `MeshTags` per kind of integral, with one non-negative tag per entity. So the
entities are split into atoms: sets of entities that belong to exactly the same groups. Each atom
gets a tag, and each group is a union of atoms.
"""

import unicodedata
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Indices
from .contents import Key, Members

UNTAGGED = -1
# Leaves room above the file's own numbers for the other atoms, within 32 bits.
_LARGEST_KEPT = 2**30


@dataclass(frozen=True)
class Group:
    """A set of cells or of facets, described in the same way on every rank.

    Attributes:
        keys: The group's number and names.
        tags: The values in the `MeshTags` that together mark the group.
        size: The number of the group's entities in the whole mesh.
        interior: The number of the group's facets that lie between two cells.
        joints: The number of the group's facets that more than two cells share.
    """

    keys: tuple[Key, ...]
    tags: tuple[int, ...]
    size: int
    interior: int
    joints: int

    @property
    def label(self) -> str:
        """The number and the names, as messages show them."""
        return " ".join(map(quote, self.keys))


def quote(key: Key) -> str:
    """Show a name in quotes, and a number without."""
    return f'"{key}"' if isinstance(key, str) else str(key)


def normalise(name: str) -> str:
    """Spell accents in one way, since Unicode has two that look alike."""
    return unicodedata.normalize("NFC", name)


def tag_atoms(
    members: Members, names: dict[str, list[int]], sides: Indices
) -> tuple[Indices, list[Group]]:
    """Tag the atoms of some groups.

    A group that is one atom has its number as its tag, if a form accepts that number.

    Args:
        members: The entities of each group, perhaps with repeats.
        names: The numbered groups that each name stands for.
        sides: For every entity, the number of cells of which it is a facet.

    Returns:
        The tag of every entity, and the groups that are not empty.
    """
    members = {key: rows for key, rows in members.items() if len(rows)}
    atoms = np.zeros(len(sides), dtype=np.int64)
    count = 1
    for rows in members.values():
        cut, pieces = np.unique(atoms[rows], return_inverse=True)
        atoms[rows] = count + pieces
        count += len(cut)
    sizes, inside, joints = (np.bincount(atoms, w) for w in (None, sides == 2, sides > 2))
    atoms_of = {key: np.unique(atoms[rows]) for key, rows in members.items()}

    numbers = sorted(key for key in members if isinstance(key, int))
    usable = [number for number in numbers if 0 <= number <= _LARGEST_KEPT]
    tags = max(usable, default=0) + np.cumsum(sizes > 0)
    tags[0] = UNTAGGED
    for number in usable:
        if len(atoms_of[number]) == 1:
            tags[atoms_of[number]] = number

    keys: dict[Key, list[Key]] = {number: [number] for number in numbers}
    keys |= {key: [normalise(key)] for key in members if isinstance(key, str)}
    for name, parts in names.items():
        present = [number for number in parts if number in members]
        if len(present) == 1:
            keys[present[0]].append(normalise(name))
        elif present:
            keys[name] = [normalise(name)]
            atoms_of[name] = np.unique(np.concatenate([atoms_of[number] for number in present]))

    def describe(key: Key) -> Group:
        own = atoms_of[key]
        counts = (int(some[own].sum()) for some in (sizes, inside, joints))
        return Group(tuple(keys[key]), tuple(tags[own].tolist()), *counts)

    return tags[atoms].astype(np.int32), [describe(key) for key in keys]
