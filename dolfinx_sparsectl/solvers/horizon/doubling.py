"""The optimality conditions of equal time steps, solved by cyclic reduction.

A *span* of time ties the past x and its adjoint p at its start to those at its end:

    x′ = A x + G p′ + b,      p = Aᵀ p′ − Q x + c,      with G, Q ≥ 0.

Two equal spans make one of the same form, as in the doubling algorithm for Riccati equations. So n
steps need the work and the memory of about log₂ n small matrices, and each product takes many steps
at once. Arrays have the shape (size, spans, columns).
"""

from dataclasses import dataclass

import numpy as np

from ...runtime.errors import SolverError
from ...runtime.parallel import Array
from .small_model import each_step


def shifted_inverse(product: Array) -> Array:
    """The inverse of `I + product`, for a product of two positive semidefinite matrices."""
    try:
        return np.linalg.inv(np.asarray_chkfinite(np.eye(len(product)) + product))
    except (ValueError, np.linalg.LinAlgError) as error:
        raise SolverError(
            "The small model's control broke down: alpha is too small, or the PDE grows too fast."
        ) from error


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


@dataclass(frozen=True)
class TimeSpan:
    """The matrices A, G and Q of a span."""

    carry: Array
    reach: Array
    weight: Array


class _Joint:
    """The time between a span with the reach G and what follows it with the weight Q."""

    def __init__(self, reach: Array, weight: Array) -> None:
        self._reach = reach
        self._weight = weight
        self.inverse = shifted_inverse(reach @ weight)

    def solve(self, arriving: Array, returning: Array) -> tuple[Array, Array]:
        """The x and p with `x = arriving + G p` and `p = returning − Q x`."""
        adjoint = each_step(self.inverse.T, returning - each_step(self._weight, arriving))
        return arriving + each_step(self._reach, adjoint), adjoint


class Doubling:
    """Solves `count` equal spans, from x = 0 to an end with `p = c − final x`.

    An odd span out joins the end, and the others are paired into the spans of another `Doubling`.
    """

    def __init__(self, span: TimeSpan, count: int, final: Array) -> None:
        carry = span.carry
        reach = span.reach
        weight = span.weight
        self._carry = carry
        self._weight = weight
        self._last: _Joint | None = None
        self._middle: _Joint | None = None
        self._longer: Doubling | None = None
        if count % 2:
            # The last span becomes a part of the end.
            self._last = _Joint(reach, final)
            if count > 1:
                final = _symmetric(weight + carry.T @ (final @ (self._last.inverse @ carry)))
        if count > 1:
            self._middle = _Joint(reach, weight)
            through = self._middle.inverse @ carry
            longer = TimeSpan(
                carry @ through,
                _symmetric(reach + carry @ (self._middle.inverse @ reach) @ carry.T),
                _symmetric(weight + carry.T @ (weight @ through)),
            )
            self._longer = Doubling(longer, count // 2, final)

    def long_weight(self) -> Array:
        """The Q of the longest span, which is at least half of all the time."""
        return self._longer.long_weight() if self._longer else self._weight

    def solve(self, loads: Array, pulls: Array) -> tuple[Array, Array]:
        """The x and the p at the end of each span.

        Args:
            loads: The b of each span.
            pulls: The c of each span, and then that of the end.
        """
        carry = self._carry
        paired = loads.shape[1] // 2 * 2
        pasts = np.empty(loads.shape)
        adjoints = np.empty(loads.shape)
        if self._middle and self._longer:
            first = slice(0, paired, 2)
            second = slice(1, paired, 2)
            own_loads = loads[:, first].copy()
            own_pulls = pulls[:, second].copy()
            past, adjoint = self._middle.solve(own_loads, own_pulls)
            longer_pulls = pulls[:, 0 : paired + 1 : 2].copy()
            longer_pulls[:, :-1] += each_step(carry.T, adjoint)
            if self._last:
                adjoint = self._last.solve(loads[:, -1:], pulls[:, -1:])[1]
                longer_pulls[:, -1:] += each_step(carry.T, adjoint)
            past, adjoint = self._longer.solve(
                loads[:, second] + each_step(carry, past), longer_pulls
            )
            pasts[:, second], adjoints[:, second] = past, adjoint
            own_loads[:, 1:] += each_step(carry, past[:, :-1])
            own_pulls += each_step(carry.T, adjoint)
            pasts[:, first], adjoints[:, first] = self._middle.solve(own_loads, own_pulls)
        if self._last:
            arriving = loads[:, -1:] + (each_step(carry, pasts[:, -2:-1]) if paired else 0)
            pasts[:, -1:], adjoints[:, -1:] = self._last.solve(arriving, pulls[:, -1:])
        return pasts, adjoints
