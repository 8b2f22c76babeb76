"""The variance of the observed state, more closely than the modes of a reduced model give it."""

from collections.abc import Callable

import numpy as np

from ..linalg.noise import white_noise
from ..linalg.tall import inner, orthonormalise, row_dots
from ..response.maps import Response
from ..runtime.parallel import Array, total
from .modes import NoiseMap

# The probes fill one block solve. Their 496 pairs give the standard error to a few per cent.
_PROBES = 32
# Each round doubles as a step of a range finder. Eight add as many directions as `reduce` would.
_MOST_ROUNDS = 8


def state_variance(
    response: Response, directions: Array, enough: Callable[[float, float], bool]
) -> tuple[float, float]:
    """The variance `E ∫_observe |y − E y|²` without control, and its standard error. Collective.

    The part that some directions of the white noise cause is solved for, and random probes measure
    only the rest. So an exact gain that lies within `directions` can be subtracted soundly.

    Args:
        response: The problem's maps.
        directions: Distributed columns in the rows of the white noise.
        enough: Tells from a variance and its error whether to stop adding directions.
    """
    comm, noise_map = response.comm, NoiseMap(response)
    basis, known = directions[:, :0], 0.0
    for turn in range(1 + _MOST_ROUNDS):
        new = orthonormalise(comm, directions, basis)
        basis = np.hstack([basis, new])
        for start in range(0, new.shape[1], _PROBES):
            states = noise_map.misfits(new[:, start : start + _PROBES])
            known += total(comm, row_dots(states, response.weigh(states)))
        if basis.shape[1] >= noise_map.size:
            return known, 0.0
        probes = white_noise(noise_map.keys, (8, turn), _PROBES)
        states = noise_map.misfits(probes - basis @ inner(comm, basis, probes))
        weighted = response.weigh(states)
        gram = inner(comm, states, weighted)
        # A probe's variance is twice the mean square of its products with the other probes.
        products = gram[np.triu_indices(_PROBES, 1)]
        variance = known + float(np.trace(gram)) / _PROBES
        error = float(np.sqrt(2 * np.mean(products**2) / _PROBES))
        if turn == _MOST_ROUNDS or enough(variance, error):
            break
        directions = noise_map.pull_back(response.operator.apply_transpose(weighted))
    return variance, error
