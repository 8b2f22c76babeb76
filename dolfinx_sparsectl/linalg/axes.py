"""Principal axes of some fields that are the same for any number of ranks."""

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array
from .noise import Keys, white_noise
from .tall import eigenpairs, inner


def canonical_axes(comm: MPI.Comm, keys: Keys, fields: Array) -> tuple[Array, Array]:
    """The falling strengths of combinations of some columns, and those combinations. Collective.

    Uneven weights part the axes that a symmetry would leave to round-off. A fixed random field
    decides their signs.
    """
    noise = white_noise(keys, 7, 2)
    weighted = fields * (1 + np.tanh(noise[:, :1]) / 2)
    strengths, axes = eigenpairs(comm, inner(comm, fields, weighted))
    return strengths, axes * np.copysign(1, inner(comm, noise[:, 1:], fields) @ axes)
