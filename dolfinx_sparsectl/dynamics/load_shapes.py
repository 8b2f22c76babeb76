"""The random loads in time, as a few shapes with independent Ornstein–Uhlenbeck amplitudes."""

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.noise import white_noise
from ..linalg.tall import combine, eigenpairs, inner, orthonormalise, row_dots
from ..response.maps import Forcing
from ..runtime.parallel import Array, Indices, largest, offset, total
from .pencil import Pencil

# Up to so many random variables of a source are solved for one by one; fewer for a field, whose
# spectrum falls quickly.
_FEW_VARIABLES, _FEW_NODES = 256, 48
# A field gets blocks of directions until they leave out this share of its variance, or reach
# their cap. Random probes stand in for the rest, without bias.
_BLOCK, _MOST_DIRECTIONS, _PROBES, _OMITTED = 24, 192, 8, 1e-5
# Shapes that together make less than this share of a source's variance are dropped.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class LoadShapes:
    """The shapes of all sources. Each array has an entry or a column for each shape.

    Attributes:
        states: The state that a shape causes at its shift, Dirichlet values included.
        shifts: The shift, which is near the rate at which the amplitude varies.
        rates: The inverse of the amplitude's correlation time.
        angular: The amplitude's angular frequency.
        tails: The share of its source's variance in this shape and the weaker ones.
        probed: The largest share of a source's variance for which random probes stand in.
        moves_boundary: Whether any shape has Dirichlet values.
    """

    states: Array
    shifts: Array
    rates: Array
    angular: Array
    tails: Array
    probed: float
    moves_boundary: bool

    def leading(self, tail: float, most: int) -> "LoadShapes":
        """At most so many shapes, without those that make less than `tail` of their source."""
        kept: Indices = np.argsort(-self.tails, kind="stable")[
            : min(most, np.sum(self.tails > tail))
        ]
        arrays = {
            n: getattr(self, n)[..., kept]
            for n in ("states", "shifts", "rates", "angular", "tails")
        }
        return replace(self, **arrays)


def load_shapes(pencil: Pencil) -> LoadShapes:
    """Find the shapes that move the state anywhere, since a sensor may be anywhere. Collective."""
    parts, blocks, numbers, probed = (
        pencil.transient,
        [np.zeros((len(pencil.free), 0))],
        [np.zeros((4, 0))],
        0.0,
    )
    for forcing, time, frequency in zip(
        pencil.response.forcings, parts.correlation_times, parts.frequencies, strict=True
    ):
        assert time is not None
        pace = np.hypot(1 / time, 2 * np.pi * frequency)
        shift = max(s for s in pencil.shifts if s <= 3 * pace)
        settled, share = _settled_states(pencil, forcing)
        states = settled - pencil.solve(shift, pencil.moving(shift, settled)) if shift else settled
        grams = [inner(pencil.comm, s, _weighted(pencil, s)) for s in (settled, states)]
        variances, rotation = eigenpairs(pencil.comm, grams[0] + grams[1])
        tails = np.cumsum(variances[::-1])[::-1] / (variances.sum() or 1.0)
        tails, probed = tails[tails > _NEGLIGIBLE], max(probed, share)
        blocks.append(combine(states, rotation[:, : len(tails)]))
        numbers.append(np.array(np.broadcast_arrays(shift, 1 / time, 2 * np.pi * frequency, tails)))
    states, (shifts, rates, angular, tails) = np.hstack(blocks), np.hstack(numbers)
    boundary = bool(largest(pencil.comm, abs(states[parts.fixed])))
    return LoadShapes(states, shifts, rates, angular, tails, probed, boundary)


def _norms(pencil: Pencil, states: Array) -> list[Array]:
    """The states times the matrix of each norm: the mass, the tracking cost, the algebraic rows."""
    parts = [pencil.weights[:, None] * states, pencil.response.observation.metric.apply(states)]
    return parts + [pencil.algebraic[:, None] * states] * pencil.has_algebraic


def _weighted(pencil: Pencil, states: Array) -> Array:
    """The states times a sum of the norms, in each of which they have a total variance of one."""
    scaled = (w / (total(pencil.comm, row_dots(states, w)) or 1.0) for w in _norms(pencil, states))
    return np.asfortranarray(sum(scaled, 0 * states))


def _settled_states(pencil: Pencil, forcing: Forcing) -> tuple[Array, float]:
    """States whose covariance is that of a source, and the share of it that is only probed."""
    comm, moments = pencil.comm, forcing.moments
    size = comm.allreduce(len(moments.keys))

    def respond(noise: Array) -> Array:
        return pencil.solve(0.0, forcing.load.apply(moments.root.apply(noise)))

    if size <= (_FEW_VARIABLES if moments.discrete else _FEW_NODES):
        return respond(np.eye(len(moments.keys), size, offset(comm, len(moments.keys)))), 0.0
    basis, states = np.zeros((len(moments.keys), 0)), np.zeros((len(pencil.free), 0))
    while True:
        noise = white_noise(moments.keys, (8, basis.shape[1]), _BLOCK)
        probes = respond(noise - basis @ inner(comm, basis, noise))
        rest = probes[:, :_PROBES] / np.sqrt(_PROBES)
        both = np.hstack([states, rest])
        variances = np.einsum("ij,ij->j", both, _weighted(pencil, both))
        share = total(comm, variances[-_PROBES:]) / (total(comm, variances) or 1.0)
        if share <= _OMITTED or basis.shape[1] >= min(_MOST_DIRECTIONS, size):
            return both, share
        adjoints = pencil.response.operator.apply_transpose(_weighted(pencil, probes))
        found = orthonormalise(
            comm, moments.root.apply_transpose(forcing.load.apply_transpose(adjoints)), basis
        )
        if not found.shape[1]:
            return both, share
        basis, states = np.hstack([basis, found]), np.hstack([states, respond(found)])
