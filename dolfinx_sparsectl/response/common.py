"""Assembling once what several scenarios have in common."""

from collections.abc import Callable, Hashable
from typing import Any

from ..runtime.parallel import largest
from ..spaces.state import StateSpace


class CommonParts:
    """The matrices of one setup, by the forms that they come from. None may be changed in place."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get[T](self, space: StateSpace, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for an equal `key` on the same function spaces, or else gives now.

        UFL's forms and expressions are equal if they hold the very same Constants, Functions and
        tags. Collective.
        """
        key = (*map(id, space.blocks), key)
        if largest(space.comm, key not in self._made):
            self._made[key] = make()
        return self._made[key]
