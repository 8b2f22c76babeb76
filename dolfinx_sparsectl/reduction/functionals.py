"""Functionals of the sources whose values are uncorrelated and of unit variance.

A set of functionals has a block of columns for each source. All functions are collective.
"""

from collections.abc import Sequence

import numpy as np

from ..linalg.tall import inner, orthonormalise, whitening
from ..runtime.parallel import Array, offset
from .range_finder import NoiseMap

# Functionals, with the orthonormal directions of the white noise that they give.
Basis = tuple[list[Array], Array]


def telling(noise: NoiseMap, source: int) -> list[Array]:
    """Functionals that tell all random variables of one source."""
    comm, forcings = noise.response.comm, noise.response.forcings
    rows = len(forcings[source].moments.keys)
    units = np.eye(rows, comm.allreduce(rows), offset(comm, rows))
    own = orthonormalise(comm, forcings[source].moments.root.apply(units))
    zeros = [np.zeros((len(forcing.moments.mean), own.shape[1])) for forcing in forcings]
    return [*zeros[:source], own, *zeros[source + 1 :]]


def joined(*sets: Sequence[Array]) -> list[Array]:
    """Several sets of functionals as one."""
    return [np.hstack(blocks) for blocks in zip(*sets, strict=True)]


def basis_of(
    noise: NoiseMap, more: Sequence[Array], cutoff: float, known: Basis | None = None
) -> Basis:
    """A `known` basis, and then what `more` functionals add to it.

    A combination is left out if it keeps less than the share `cutoff` of its variance.
    """
    comm = noise.response.comm
    functionals, directions = known or ([own[:, :0] for own in more], noise.on_noise(more, 0))
    for share in (cutoff, 1e-2):  # The second round repairs the round-off of the first.
        new = noise.on_noise(more, more[0].shape[1] if more else 0)
        lengths, overlap = np.diag(inner(comm, new, new)), inner(comm, directions, new)
        new = new - directions @ overlap
        unit = whitening(comm, inner(comm, new, new), lengths, share)
        more = [(b - a @ overlap) @ unit for a, b in zip(functionals, more, strict=True)]
    return joined(functionals, more), np.hstack([directions, new @ unit])
