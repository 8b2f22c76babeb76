"""Working with the user's Constants and Functions, and leaving them as they were."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .fingerprints import arrays_of


class UserData:
    """A snapshot of the values in some forms, expressions and Dirichlet conditions, on this rank.

    Forms that are assembled again and again cannot hold copies, since the user's `time` updates the
    originals. Items of any other kind are ignored.
    """

    def __init__(self, items: Iterable[Any]) -> None:
        found = {array.ctypes.data: array for item in items for array in arrays_of(item)}
        self._arrays = list(found.values())
        self._values = self.now()
        self._is_held = False

    def now(self) -> list[np.ndarray]:
        """Copies of the present values."""
        return [array.copy() for array in self._arrays]

    def has_changed(self) -> bool:
        """Whether any value differs from the snapshot."""
        pairs = zip(self._arrays, self._values, strict=True)
        return not all(np.array_equal(now, then, equal_nan=True) for now, then in pairs)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Give the data the snapshot's values during the block, and then those from before it.

        Inside another such block it does nothing.
        """
        if self._is_held:
            yield
            return
        before = self.now()
        self._is_held = True
        try:
            self._write(self._values)
            yield
        finally:
            self._write(before)
            self._is_held = False

    def _write(self, values: list[np.ndarray]) -> None:
        for array, value in zip(self._arrays, values, strict=True):
            array[...] = value
