"""A controller's loop at its dials, on a model of the PDE that is rich enough for its margins."""

from functools import partial

from ..online.compensator import Compensator
from ..online.linear_loop import loop_transition
from ..online.riccati import is_stable
from ..online.sampled_plant import SampledPlant
from ..runtime.parallel import on_root
from ..runtime.progress import warn
from ..solvers.feedback.margins import DialLoop
from .installed_model import InstalledModel

# Two models agree if their disk margins differ by this share.
_AGREED = 5e-3


def settled_loop(model: InstalledModel, law: Compensator) -> tuple[DialLoop, float]:
    """The loop and its disk margin, on a model that grows until two agree. Collective."""
    comm = model.dynamics.pencil.comm
    before = on_root(comm, partial(_disk, model.coarser, law))[1]
    while True:
        loop, disk = on_root(comm, partial(_disk, model.plant, law))
        is_new = model.plant is not model.coarser
        if model.is_exact or (is_new and abs(disk - before) <= _AGREED * disk):
            return loop, disk
        if not model.grow():
            message = (
                "The margins did not converge: the two richest models of the PDE give the disk "
                f"margins {before:.3g} and {disk:.3g}."
            )
            warn(comm, message)
            return loop, disk
        before = disk


def _disk(plant: SampledPlant, law: Compensator) -> tuple[DialLoop, float]:
    loop = DialLoop.of(plant, law)
    return loop, loop.disk() if is_stable(loop_transition(plant, law)) else 0.0
