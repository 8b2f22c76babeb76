"""How much of a fixed-point step to take, since those of Gauss and Newton can overshoot."""

from collections.abc import Callable, Sequence

import numpy as np

from ..runtime.parallel import Array

# A step has a part for each scenario.
Change = Sequence[Array]

# The least share of a step, so that a jump of a layout cannot stall the loop.
_SHORTEST = 0.1


def aitken_share(
    dot: Callable[[Change, Change], float], taken: float, before: Change, step: Change
) -> float:
    """Aitken's secant rule (Irons and Tuck, Int. J. Numer. Methods Eng. 1, 1969).

    Args:
        dot: The product of two steps.
        taken: The share that was taken of the step `before`.
        before: The last step.
        step: The one that is proposed from where that ended.
    """
    fall = [old - new for old, new in zip(before, step, strict=True)]
    slope = dot(before, fall)
    return float(np.clip(taken * slope / dot(fall, fall), _SHORTEST, 1.0)) if slope > 0 else 1.0
