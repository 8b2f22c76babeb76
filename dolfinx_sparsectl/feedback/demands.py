"""The user's demands on a controller, and what to say if it falls short of them."""

from mpi4py import MPI

import numpy as np

from ..hardware.installation import Installation
from ..hardware.request import Request
from ..online.compensator import Compensator
from ..online.emphasis import Demands
from ..online.emphasis_search import SLOWEST_FADING
from ..online.integral import fading_periods, patterns
from ..online.sensitivity import WIDEST_MARGIN
from ..online.synthesis import DesignModels
from ..runtime.parallel import on_root
from ..runtime.progress import warn
from .refusals import UnstabilisableError

# The widest margin on the small model is reported less this share, so that it can be had.
_RESERVE = 0.04


def demands_of(request: Request, installed: Installation) -> Demands:
    """Those of a request, counted in periods."""
    assert request.period is not None
    steps = installed.rate_limits * request.period
    return Demands(
        integral=request.integral and request.integral / request.period,
        margin=request.margin,
        max_steps=steps if np.isfinite(steps).any() else None,
        follows=request.follows or None,
    )


def no_margin(demanded: float, widest: float) -> UnstabilisableError:
    """The error for a margin that cannot be had."""
    most = f"margin={(1 - _RESERVE) * widest:.3g}"
    if widest >= WIDEST_MARGIN:
        most = f"margin={WIDEST_MARGIN:g}, which takes constant dials"
    return UnstabilisableError(
        f"margin={demanded:.4g} cannot be had with these devices and sensors. The most that was "
        f"found is {most}. A shorter period or delay, or other places, may allow more."
    )


def no_sums() -> UnstabilisableError:
    """The error for a stable PDE on which no controller with integral action is stable."""
    return UnstabilisableError(
        "No controller with integral action was found that is stable with these devices and "
        "sensors. The dials must move the settled readings alike in all scenarios."
    )


def warn_of_sums(comm: MPI.Comm, blueprint: DesignModels, law: Compensator, period: float) -> None:
    """Say if integral action is slower than demanded, or leaves an offset. Collective."""
    if (periods := blueprint.demands.integral) is None:
        return
    plants, limits = blueprint.plants, blueprint.limits
    fading = on_root(comm, lambda: min(fading_periods(plant, law, periods) for plant in plants))
    if fading > SLOWEST_FADING * periods:
        message = (
            f"integral={periods * period:.4g} is faster than this loop allows: an offset fades in "
            f"about {fading * period:.2g}."
        )
        warn(comm, message, UserWarning)
    moving = limits.lower < limits.upper
    gain = blueprint.mean.gain * moving
    count = on_root(comm, lambda: len(patterns(gain, plants[0].prices)[1]))
    if count < (most := min(moving.sum(), gain.any(axis=1).sum())) or not count:
        message = (
            f"The dials can set only {count} of {max(most, 1)} patterns of the settled readings, "
            "so integral leaves an offset in the others. Move the sensors or the devices apart."
        )
        warn(comm, message, UserWarning)
