"""Dials that follow their sensors, on a PDE that is known only by solving it."""

from collections.abc import Callable

import numpy as np

from ..evaluation.draws import mirrored
from ..runtime.parallel import Array
from .dial_program import DialProgram

# A loop has settled once a call moves the dials by this share of their size, in the cost's norm.
_SETTLED = 1e-7
# With noise it goes on for as many calls as it took to shrink a move to this share.
_FORGOTTEN = 3e-3
# A loop is unstable if its moves do not shrink over so many calls, or if it takes too many.
_PATIENCE, _MOST_CALLS = 6, 200


def steady_dials(
    program: DialProgram,
    call: Callable[[Array, Array], Array],
    dials: Array,
    noise: Array,
    seed: tuple[int, ...],
) -> Array | None:
    """A draw of the dials in their steady state for each outcome, or `None` if one never settles.

    Args:
        program: What the dials minimise.
        call: Takes rows of dials and of the sensors' errors to the next dials.
        dials: The first ones, with a row for each outcome.
        noise: The standard deviation of each reading's error. With any, the outcomes are pairs.
        seed: The seed of those errors.
    """

    def size(rows: Array) -> float:
        return float(np.sqrt(np.max(np.sum(rows @ program.hessian * rows, axis=1))))

    moves: list[float] = []
    while True:
        before, dials = dials, call(dials, np.zeros((len(dials), len(noise))))
        moves.append(size(dials - before))
        if moves[-1] <= max(_SETTLED * size(dials), _FORGOTTEN * moves[0] * noise.any()):
            break
        is_stuck = len(moves) > _PATIENCE and moves[-1] >= 0.98 * moves[-1 - _PATIENCE]
        if is_stuck or len(moves) == _MOST_CALLS or not moves[-1] < 2**_PATIENCE * moves[0]:
            return None
    # The errors are counted from the last call, so that two PDEs see the same ones.
    for left in reversed(range(max(len(moves) - 1, 1) if noise.any() else 0)):
        normal = np.random.default_rng((*seed, left)).standard_normal((len(noise), len(dials) // 2))
        dials = call(dials, mirrored(normal).T * noise)
    return dials
