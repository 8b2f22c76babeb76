"""The shape of a footprint, as a function of the offset from its centre. No mesh enters here."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask
from .values import at_points, call

# Supports that meet to within this share of the radius only touch. It is far above the round-off
# of coordinates, and far below what anybody builds.
TOUCH = 1e-6
# Points along each axis of the grids that look for the support, by dimension: some milliseconds.
# They are odd, so that the first grid holds the centre.
_GRID = {1: 4097, 2: 257, 3: 65}
# This many points give the integrals of a discontinuous profile to a few parts in 10,000.
_LATTICE = 2**18
# A piece of the support below this share is taken for a sharp tip that the grid has cut off.
_LEAST_PIECE = 0.005
# Halvings of a step of the grid, which find the rim of the support to well below TOUCH.
_BISECTIONS = 22
# Points of the rim that are tried for an overlap. A pair that is apart costs this many values.
_MOST_WITNESSES = 4096


def lattice(count: int, dim: int) -> Array:
    """Points of the unit cube, of shape (count, dim), that are even along every direction.

    The first coordinate is uniform, and the others are Kronecker sequences of the golden ratio or
    the plastic number. No coordinate is rational, so no point lies on a line of a regular mesh.
    """
    ratio = 1.618033988749895 if dim == 2 else 1.324717957244746
    steps = np.array([1 / count, 1 / ratio, 1 / ratio**2])[:dim, None]
    points = steps * (np.arange(count) + 0.5 + 1e-6 * np.pi)
    return (points - np.floor(points)).T


class Profile:
    """A function f of the offset, cut off at a radius. Its support is where it is not zero.

    The support is found on a grid, so a part of it may be missed that is thinner than 1/128 of the
    radius in 2D, or 1/32 in 3D. Nothing here communicates, and every call may raise the errors of
    `function` as an `InputError`: use `parallel.collective`.

    Args:
        radius: Zero for a point.
        function: Takes offsets of shape (3, n) to n real numbers. `None` stands for f = 1.
        dim: The geometric dimension of the mesh. Further coordinates of an offset are zero.
        name: What messages call `function`.

    Attributes:
        low: The lowest corner of a box of offsets that holds the support, of shape (3,).
        high: The highest corner of that box.
        pieces: The number of connected pieces of the support.
        level: The value of f if it is one number, as `lambda x: 1` gives. Otherwise `None`.
    """

    def __init__(
        self,
        radius: float,
        function: Callable[[Array], Any] | None,
        dim: int,
        name: str = "footprint",
    ) -> None:
        self.radius = radius
        self.function = function
        self.dim = dim
        self.name = name
        self.high = radius * (np.arange(3) < dim)
        self.low, self.pieces = -self.high, 1
        self.level = 1.0 if function is None else None
        if function is None:
            return
        if not radius:
            raise InputError(f"{name} needs a positive radius, at which it is cut off.")
        # The second grid spans only what the first has found, and so resolves a thin support.
        for _ in range(2):
            axes = np.linspace(self.low, self.high, _GRID[dim]).T
            self._grid = np.zeros((3, *[_GRID[dim]] * dim))
            self._grid[:dim] = np.meshgrid(*axes[:dim], indexing="ij", copy=False)
            self._inside, self._step = self.holds(self._grid), axes[:, 1] - axes[:, 0]
            if not self._inside.any():
                raise InputError(
                    f"{name} has a zero integral: it is zero at all offsets that were tried "
                    f"within radius={radius:.4g}. It takes the offset from the centre, not the "
                    "position. If it is very narrow, lower the radius."
                )
            # A sharp corner reaches beyond the last point of the grid that it holds.
            found, self._origin = self._grid[:, self._inside], self.low
            self.low = np.maximum(found.min(axis=1) - 3 * self._step, self.low)
            self.high = np.minimum(found.max(axis=1) + 3 * self._step, self.high)
        if np.ndim(call(function, found.T, name)) == 0:
            self.level = float(self(found[:, :1])[0])
        labels = ndimage.label(self._inside, np.ones([3] * dim))[0]
        large = np.bincount(labels.ravel()) >= _LEAST_PIECE * found.shape[1]
        large[0] = False
        self._labels, self.pieces = (np.cumsum(large) * large)[labels], int(large.sum())

    def __call__(self, offsets: Array) -> Array:
        """The values of f at offsets of shape (3, ...)."""
        flat = offsets.reshape(3, -1)
        # The margin spares a function such as √(radius² − |x|²) a negative round-off.
        within = np.einsum("in,in->n", flat, flat) < self.radius**2 * (1 - 1e-12)
        values = within.astype(np.float64)
        if self.function is not None and within.any():
            # A function that gives one number is asked at one offset.
            is_even = self.level is not None
            asked = flat[:, [np.argmax(within)]] if is_even else flat.compress(within, axis=1)
            given = at_points(self.function, asked.T, (), self.name)[:, 0]
            if not np.isfinite(given).all():
                where = ", ".join(f"{x:.4g}" for x in asked[:, np.argmin(np.isfinite(given))])
                raise InputError(f"{self.name} is NaN or infinite at the offset ({where}).")
            if is_even:
                values *= given
            else:
                values[within] = given
        return values.reshape(offsets.shape[1:])

    def holds(self, offsets: Array) -> Mask:
        """Whether each of the offsets, of shape (3, ...), lies in the support."""
        return self(offsets) != 0

    def piece_at(self, offsets: Array) -> Indices:
        """The piece of the support at offsets of shape (3, n): from 1 to `pieces`, or 0."""
        dim = self.dim
        steps = (offsets[:dim] - self._origin[:dim, None]) / self._step[:dim, None]
        return self._labels[tuple(np.clip(np.rint(steps), 0, _GRID[dim] - 1).astype(int))]

    @cached_property
    def integrals(self) -> Array:
        """The measure of the support, `∫f`, `∫|f|` and `∫f²`, over all `dim` dimensions."""
        dim = self.dim
        if self.function is None:
            ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * self.radius**dim
            return np.full(4, ball)
        widths, offsets = (self.high - self.low)[:dim], np.zeros((3, _LATTICE))
        offsets[:dim] = self.low[:dim, None] + widths[:, None] * lattice(_LATTICE, dim).T
        values, share = self(offsets), float(np.prod(widths)) / _LATTICE
        return share * np.array([f.sum() for f in (values != 0, values, abs(values), values**2)])

    @cached_property
    def peak(self) -> float:
        """The largest `|f|` at the centre and on the grid."""
        if self.function is None:
            return 1.0
        return float(max(abs(self(self._grid)).max(), abs(self(np.zeros((3, 1)))).max()))

    def section(self, dim: int) -> float:
        """Roughly the measure of a narrow section through the support, of this dimension."""
        widths = np.sort((self.high - self.low)[: self.dim])
        size, _, magnitude, square = self.integrals
        # A peak counts for less than its support, and so gets more points. But points fill the
        # whole box, so a profile that fills little of it must not ask for too many.
        measure = magnitude * np.sqrt(size / square) if square else 0.0
        return max(measure, np.prod(widths) / 30) / float(np.prod(widths[dim:]))

    def rim(self, inner: Array, outer: Array) -> Array:
        """Where the support ends between offsets in it and offsets outside, all of shape (3, n)."""
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            held = self.holds(middle)
            inner, outer = np.where(held, middle, inner), np.where(held, outer, middle)
        return inner

    def surrounds(self, offsets: Array) -> Mask:
        """Whether offsets of shape (3, n) lie in the support, and not merely on its rim."""
        shifts = TOUCH * self.radius / 4 * np.eye(3)[:, : self.dim]
        return self.holds(offsets[:, None] + np.hstack([shifts, -shifts])[..., None]).all(axis=0)

    @cached_property
    def witnesses(self) -> Array:
        """Offsets just within the rim of the support, of shape (3, n), in a scattered order."""
        if self.function is None:
            return Profile(self.radius, lambda offsets: 1.0, self.dim).witnesses
        parts = []
        for axis in range(self.dim):
            for sign in (1, -1):
                beyond = np.roll(self._inside, -sign, axis)
                np.moveaxis(beyond, axis, 0)[-1 if sign > 0 else 0] = False
                inner, outward = self._grid[:, self._inside & ~beyond], sign * np.eye(3)[:, [axis]]
                rim = self.rim(inner, inner + self._step[axis] * outward)
                parts.append(rim - TOUCH * self.radius * outward)
        offsets = np.hstack(parts)
        offsets = offsets[:, self.surrounds(offsets)]
        order = np.argsort(lattice(max(offsets.shape[1], 1), 2)[: offsets.shape[1], 1])
        return offsets[:, order[:_MOST_WITNESSES]]
