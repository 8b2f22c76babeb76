"""A Newton step that respects a lower bound."""

import numpy as np

from ...linalg.petsc_state import Options
from ...runtime.parallel import Array, sum_arrays, total
from ..core.woodbury import NewtonSystem

# An inexact Newton step: the bound and the secant change the model by more than a tenth anyway.
# CG cut short still gives a descent direction, so the caps only bound the work of one step.
_RTOL, _MOST_CG_STEPS = 0.1, 100
# Rounds of pinning. The best step so far is taken when they run out.
_MOST_ROUNDS = 20


def bounded_step(
    system: NewtonSystem, gradient: Array, lower: Array, options: Options
) -> tuple[Array, int]:
    """Roughly minimise `g·δ + ½ δ·Hδ` over `δ ≥ lower`, and count the CG steps.

    Where the coupling dominates the Hessian, cutting Newton's step at the bound upsets a fine
    balance. Then the entries that were cut are pinned, and the others solved for again.
    """
    system.lighten()
    step, count = system.solve(-gradient, options, _RTOL, _MOST_CG_STEPS)
    best, lowest = step, 0.0
    pinned = np.zeros(len(step), dtype=bool)
    start, slope, value = np.zeros(len(step)), gradient, 0.0
    for _ in range(_MOST_ROUNDS):
        cut = step < lower
        # CG's iterates satisfy δ·Hδ = −g·δ, which gives the value of the uncut step for free.
        gain, cuts = sum_arrays(system.comm, np.array([slope @ (step - start) / 2, cut.sum()]))
        uncut = value + gain
        if not cuts:
            return (step if uncut < lowest else best), count
        start = np.maximum(step, lower)
        slope = gradient + system.apply(start[:, None])[:, 0]
        value = total(system.comm, (gradient + slope) @ start / 2)
        if value < lowest:
            best, lowest = start, value
        if value < uncut / 2 < 0:  # The cut step keeps half of the gain, which is enough.
            break
        pinned = cut | (pinned & (slope > 0))
        change, steps = system.solve(-slope, options, _RTOL, _MOST_CG_STEPS, pinned)
        step, count = start + change, count + steps + 1
    return best, count
