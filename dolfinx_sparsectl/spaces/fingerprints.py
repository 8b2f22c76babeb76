"""Noticing that data has changed between the time at which it was given and its assembly."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from ..runtime.errors import InputError
from ..runtime.parallel import Array
from .values import call, is_ufl

# Enough points on a rank to see that a callable changed, and few enough for a slow one.
_MOST_POINTS = 4096


class Fingerprint:
    """Checksums of the present values of some arguments, on this rank.

    Args:
        arguments: Pairs of a name and a form, expression, Dirichlet condition, callable or array.
        points: Where to evaluate callables, of shape (points, 3).

    Attributes:
        shared: For each Constant and Function, by its address in memory, the name of an argument
            that holds it and a checksum. A condition wraps its value anew, so `id` would not do.
        plain: For each callable or array, by name, a checksum of its values.
    """

    def __init__(self, arguments: Iterable[tuple[str, Any]], points: Array) -> None:
        self._arguments = list(arguments)
        self._points = points[:: len(points) // _MOST_POINTS + 1].copy()
        self.shared: dict[int, tuple[str, int]] = {}
        self.plain: dict[str, int] = {}
        for name, item in self._arguments:
            if isinstance(item, fem.DirichletBC | ufl.Form) or is_ufl(item):
                arrays = (array for array in arrays_of(item) if array.size)
                self.shared |= {array.ctypes.data: (name, _checksum(array)) for array in arrays}
            elif item is not None:
                # Bad values are refused when they are read, by which time they may be sound.
                with suppress(InputError, TypeError, ValueError), np.errstate(all="ignore"):
                    values = call(item, self._points, name) if callable(item) else item
                    self.plain[name] = _checksum(np.asarray(values, dtype=complex))

    @property
    def items(self) -> list[Any]:
        """The arguments, without their names."""
        return [item for _, item in self._arguments]

    def renewed(self) -> "Fingerprint":
        """The checksums of the same arguments at this moment."""
        return Fingerprint(self._arguments, self._points)


def overwritten(history: Iterable[tuple[int, Fingerprint, Fingerprint]]) -> tuple[int, str] | None:
    """Find an argument that two owners gave with two values, of which only one is left.

    Args:
        history: The number of an owner, with the fingerprints of its arguments then and now.

    Returns:
        The later owner and the name of the argument, or `None`.
    """
    first: dict[Any, tuple[int, int]] = {}
    for owner, then, now in history:
        marks: list[tuple[Any, str, int]] = [(key, *mark) for key, mark in then.shared.items()]
        # Two callables may close over one variable, which shows only in their values.
        marks += [
            ((name, now.plain.get(name, id(then))), name, mark) for name, mark in then.plain.items()
        ]
        for key, name, mark in marks:
            earlier, earlier_mark = first.setdefault(key, (owner, mark))
            if earlier != owner and earlier_mark != mark:
                return owner, name
    return None


def frozen(item: Any, mesh: Any) -> Any:
    """A form or expression with copies of its Constants and Functions. Collective."""
    if not (is_ufl(item) or isinstance(item, ufl.Form)):
        return item
    # All ranks must make the copies in one order.
    constants = sorted(extract_type(item, fem.Constant), key=fem.Constant.count)
    functions = sorted(extract_type(item, fem.Function), key=fem.Function.count)
    copies = {c: fem.Constant(mesh, c.value.copy()) for c in constants}
    copies |= {function: function.copy() for function in functions}
    return ufl.replace(item, copies) if copies else item


def arrays_of(item: Any) -> list[np.ndarray]:
    """Views of the Constants and Functions in a form, an expression or a Dirichlet condition."""
    is_condition = isinstance(item, fem.DirichletBC)
    if not (is_condition or is_ufl(item) or isinstance(item, ufl.Form)):
        return []
    data = [item.g] if is_condition else extract_type(item, (fem.Constant, fem.Function))
    return [np.asarray(one.value if hasattr(one, "value") else one.x.array) for one in data]


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)
