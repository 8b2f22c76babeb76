"""The plant on which a controller is designed: grown until it is right, and then truncated."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..online.compensator import Compensator, optimal_compensator
from ..online.emphasis import Demands
from ..online.integral import correction
from ..online.limits import Limits
from ..online.linear_loop import LinearLoop
from ..online.sampled_plant import SampledPlant
from ..online.synthesis import DesignModels
from ..online.truncation import lean_law, small_plant
from ..runtime.parallel import on_root
from .installed_model import TOLERANCE, InstalledModel

# A controller is designed on a model of about so many states at most, which leaves room for richer
# ones to judge it.
_DESIGN_STATES = 360
# The readings have at least this share of their signal as noise.
LEAST_NOISE = 1e-6
# A small model that must follow steps has the steady gain to this share, in every direction.
_GAIN_ERROR = 0.01
# A model may be wrong by so many times its difference from the one before.
_DOUBT = 5.0


@dataclass(frozen=True)
class GrownScenario:
    """A scenario that is ready for a design.

    Attributes:
        model: The model of the whole mesh.
        plant: The plant to design on.
        best: That plant's best controller, if it is known to hold.
        floor: What every controller adds to the objective in this scenario at least. An estimate.
    """

    model: InstalledModel
    plant: SampledPlant
    best: Compensator | None
    floor: float


def grown(model: InstalledModel, ceiling: float = np.inf) -> GrownScenario:
    """Grow a model until the best controller of the one before holds on it, or up to the cap.

    It also stops once its `floor` is above a `ceiling`. Collective.
    """
    comm, limits = model.dynamics.pencil.comm, model.installed.limits
    floor = 0.0
    while floor <= ceiling and model.grow(_DESIGN_STATES):
        coarser = model.design_plants[0].with_least_noise(LEAST_NOISE)
        law = on_root(comm, partial(_lean_optimal, coarser, limits))
        if law is None:
            # A small basis can have a growing mode that the PDE lacks. An accurate one cannot.
            if model.galerkin.residual < TOLERANCE**2:
                break
            continue
        error, agree = model.compare(law)
        share = 1 - _DOUBT * error - TOLERANCE
        floor = model.dynamics.probability * share * model.cost(law) if share > 0 else 0.0
        if agree:
            return GrownScenario(model, model.design_plants[-1], law, floor)
    return GrownScenario(model, model.design_plants[-1], None, floor)


def optimal(plant: SampledPlant, limits: Limits, caution: float) -> Compensator | None:
    """The best controller of one plant, for a price of effort times `caution`."""
    plant = replace(plant, probability=1.0, prices=caution * plant.prices)
    return optimal_compensator(plant, DesignModels((plant,), limits).setting())


def _lean_optimal(plant: SampledPlant, limits: Limits) -> Compensator | None:
    law = optimal(plant, limits, 1.0)
    return law and lean_law(law)


def truncated(
    plant: SampledPlant, law: Compensator | None, limits: Limits, caution: float, demands: Demands
) -> SampledPlant | None:
    """The smallest plant whose best controller is as good as `law`, or else as the best one.

    If it is steered, it also follows the steps of the dials and of the known inputs.
    """
    law = law or optimal(plant, limits, caution)
    if law is None or (loop := LinearLoop(plant, law)).covariance is None:
        return None

    steps = None
    if demands.steer(plant):
        jumps = [] if plant.jumps is None else [plant.jumps]
        steps = np.hstack([plant.inputs, plant.settled, *jumps])

    def suffices(small: SampledPlant) -> bool:
        if steps is not None and _gain_error(plant, small) > _GAIN_ERROR:
            return False
        own = optimal(small, limits, caution)
        return own is not None and LinearLoop(plant, own).cost <= (1 + TOLERANCE / 2) * loop.cost

    return small_plant(loop, suffices, steps)[0]


def _gain_error(plant: SampledPlant, small: SampledPlant) -> float:
    """The largest share by which a small plant misjudges the dials that give some readings."""
    scale = np.sqrt(plant.prices)
    inverse = scale[:, None] * correction(plant.mean.gain, plant.prices)
    error = small.outputs @ small.settled - plant.outputs @ plant.settled
    return float(np.linalg.norm(inverse @ error / scale, 2))
