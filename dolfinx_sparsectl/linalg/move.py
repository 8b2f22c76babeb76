"""Copying a row-distributed object, with all that it refers to, onto a group of ranks."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from numbers import Number
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from .rank_groups import Groups


class Move:
    """Copies objects from all ranks to some groups. Every rank calls it, and members use the copy.

    Arrays must be distributed by rows. Tuples and dataclasses are copied field by field, and any
    other class needs a method `moved(move)`. An object that is met twice is copied once.

    Attributes:
        groups: The groups of the ranks that hold the originals.
        is_member: Whether this rank is in one of the groups `homes`, which get a copy each.
    """

    def __init__(self, groups: Groups, homes: Sequence[int]) -> None:
        self.groups, self._homes = groups, homes
        self.is_member = groups.index in homes
        # The originals are kept, so that no new object takes their identity.
        self._copies: dict[int, tuple[Any, Any]] = {}

    def __call__[T](self, item: T) -> T:
        """The copy of `item` on this rank's group."""
        if self.groups.count == 1:
            return item
        # Whether two arrays are the same object may differ between ranks, so each one is sent.
        if isinstance(item, np.ndarray | sp.sparray | tuple):
            return self._copy(item)
        if id(item) not in self._copies:
            self._copies[id(item)] = (item, self._copy(item))
        return self._copies[id(item)][1]

    def _copy(self, item: Any) -> Any:
        if hasattr(item, "moved"):
            return item.moved(self)
        if isinstance(item, np.ndarray):
            return self._rows(item)[0]
        if isinstance(item, sp.sparray):
            rows = sp.csr_array(item)
            lengths, indices, data = self._rows(np.diff(rows.indptr), rows.indices, rows.data)
            starts = np.concatenate([[0], np.cumsum(lengths)])
            return sp.csr_array((data, indices, starts), shape=(len(lengths), rows.shape[1]))
        if isinstance(item, tuple):
            return tuple(map(self, item))
        if is_dataclass(item) and not isinstance(item, type):
            return replace(item, **{f.name: self(getattr(item, f.name)) for f in fields(item)})
        if isinstance(item, MPI.Comm):
            return self.groups.own
        if item is None or isinstance(item, Number | np.generic | str | Mapping):
            return item
        raise TypeError(f"A {type(item).__name__} cannot be moved to a group of ranks.")

    def _rows(self, *arrays: Any) -> list[Any]:
        homes = [home for home in self._homes for _ in arrays]
        held = self.groups.gather(arrays * len(self._homes), homes)
        return list(held.values()) or [array[:0] for array in arrays]


def distribute[T](groups: Groups, items: Sequence[T], homes: Sequence[int]) -> dict[int, T]:
    """Copy each item to the group that `homes` names, and give this group's by position."""
    held = {}
    for home in sorted(set(homes)):
        move = Move(groups, [home])
        copies = {key: move(item) for key, item in enumerate(items) if homes[key] == home}
        if move.is_member:
            held = copies
    return held
