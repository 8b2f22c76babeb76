"""The controller for given devices and sensors: designed on a small model, judged on a rich one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import on_root
from ..solvers.feedback.compensator import Compensator, optimal_compensator
from ..solvers.feedback.continuous import DeviceRows
from ..solvers.feedback.linear_loop import LinearLoop, weighted_cost
from ..solvers.feedback.sampled_plant import SampledPlant
from ..solvers.feedback.synthesis import Blueprint
from ..solvers.feedback.truncation import small_plant
from .judgement import TOLERANCE, InstalledModel, Judgement, judge

# If no model within the cap vouches for a controller, gentler ones are tried, for these factors
# on the price of effort.
_CAUTIONS = (1.0, 1e1, 1e2, 1e3, 1e4, 1e6)


class UnstabilisableError(InputError):
    """No controller makes the loop stable with these devices and sensors."""


@dataclass(frozen=True)
class ControllerDesign:
    """A controller, the small models that it comes from, and what it delivers on the whole mesh."""

    law: Compensator
    blueprint: Blueprint
    judgement: Judgement


def design_controller(models: Sequence[InstalledModel], seed: int) -> ControllerDesign:
    """Design one controller for all scenarios. Collective.

    Raises:
        UnstabilisableError: If none is found.
    """
    comm, devices = models[0].dynamics.pencil.comm, models[0].installation.devices
    for caution in _CAUTIONS:
        plants = [_design_plant(model, caution) for model in models]
        if any(plant is None for plant in plants):
            continue
        blueprint = Blueprint(tuple(p for p in plants if p), devices.lower, devices.upper, caution)
        law = on_root(comm, blueprint.compensator)
        if law is None:
            raise UnstabilisableError(
                "No controller was found that is stable in all scenarios with these devices and "
                "sensors. Add hardware or damping, or narrow the scenarios."
            )
        if all(
            m.converge(law)[1] and on_root(comm, partial(weighted_cost, [m.plant], law)) < np.inf
            for m in models
        ):
            judgement = judge(models, law, seed)
            if not judgement.stable:
                raise UnstabilisableError(
                    "The state runs away while the dials are at their limits. Widen the limits."
                )
            return ControllerDesign(law, blueprint, judgement)
    raise SolverError(
        "No controller was found that is surely stable on the whole mesh, since too many modes "
        "ring for longer than a period. Add damping that grows with the frequency, such as a "
        "share of a in rate, or give the sensors a lag."
    )


def _design_plant(model: InstalledModel, caution: float) -> SampledPlant | None:
    """A small plant whose best controller is the best on the whole mesh, if the cap allows."""
    comm, devices = model.dynamics.pencil.comm, model.installation.devices
    grown = model.plant is not model.coarser or model.grow()
    while True:
        law = on_root(comm, partial(_optimal, model.coarser, devices, caution))
        if law is None:
            # A small basis can have a growing mode that the PDE has not.
            law = on_root(comm, partial(_optimal, model.plant, devices, caution))
            if law is None and (model.galerkin.residual < TOLERANCE**2 or not grown):
                raise _unstabilisable(model)
        if law is not None and model.compare(law)[1]:
            plant = on_root(comm, partial(_truncated, model.plant, law, devices, caution))
            if plant is None:
                raise _unstabilisable(model)
            return plant
        if not grown:
            return None
        grown = model.grow()


def _optimal(plant: SampledPlant, devices: DeviceRows, caution: float) -> Compensator | None:
    plant = replace(plant, probability=1.0, prices=caution * plant.prices)
    return optimal_compensator(plant, Blueprint((plant,), devices.lower, devices.upper).setting())


def _truncated(
    plant: SampledPlant, law: Compensator, devices: DeviceRows, caution: float
) -> SampledPlant | None:
    loop = LinearLoop(plant, law)

    def suffices(small: SampledPlant) -> bool:
        own = _optimal(small, devices, caution)
        return own is not None and LinearLoop(plant, own).cost <= (1 + TOLERANCE / 2) * loop.cost

    return None if loop.covariance is None else small_plant(loop, suffices)[0]


def _unstabilisable(model: InstalledModel) -> UnstabilisableError:
    values = np.linalg.eigvals(model.galerkin.realisation.generator)
    worst = values[np.argmax(values.real)]
    return UnstabilisableError(
        "These devices and sensors cannot stabilise the PDE: a mode that does not decay is moved "
        f"by no device, or seen by no sensor. The fastest has the growth rate {worst.real:.3g} and "
        f"the frequency {abs(worst.imag) / (2 * np.pi):.3g}. Add devices or sensors, or allow "
        "other places."
    )
