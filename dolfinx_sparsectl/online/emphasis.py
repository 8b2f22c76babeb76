"""What a user demands of a controller, and the changes of its design that bring that about."""

from dataclasses import dataclass, replace

import numpy as np

from .ndarrays import Array, padded
from .sampled_plant import SampledPlant


@dataclass(frozen=True)
class Demands:
    """What a controller must meet beside the limits. Each is `None` if it is not demanded.

    Attributes:
        integral: The periods in which an offset is to fade.
        margin: The least disk margin.
        max_steps: The most that each dial may change in a period.
        follows: True if the controller is to follow a schedule.
    """

    integral: float | None = None
    margin: float | None = None
    max_steps: Array | None = None
    follows: bool | None = None

    @property
    def need_steps(self) -> bool:
        """Whether the controller must know how the plant follows large steps of the dials."""
        return bool(self.follows) or self.integral is not None or self.max_steps is not None

    def steer(self, plant: SampledPlant) -> bool:
        """Whether the controller must know more of a plant than what the random loads do."""
        return self.need_steps or plant.mean.input_loads is not None

    def __bool__(self) -> bool:
        return any(demand is not None for demand in vars(self).values())


@dataclass(frozen=True)
class Emphasis:
    """How the plant for which a controller is the best differs from the true one.

    Attributes:
        price: A factor on the price of effort. It makes the controller gentler.
        haste: The price of an offset of the readings, over that of the dials that would remove it.
            It lets the controller keep up with its sums.
        smoothing: The price of the square of each dial's change in a period.
        dial_noise: The variance of a made-up error of each dial. The filter then trusts the dials
            less and the readings more, which restores the regulator's margins (Doyle and Stein's
            recovery of the loop transfer).
    """

    price: float = 1.0
    haste: float = 0.0
    smoothing: Array | None = None
    dial_noise: Array | None = None

    def on(self, plant: SampledPlant, correction: Array) -> SampledPlant:
        """The changed plant. The `correction` takes offsets of the readings to dials."""
        plant = replace(plant, prices=self.price * plant.prices)
        if self.haste:
            offsets = padded(correction @ plant.outputs, len(correction), len(plant.tracking))
            extra = offsets.T * (self.haste * plant.prices) @ offsets
            plant = replace(plant, tracking=plant.tracking + extra)
        if self.dial_noise is not None:
            extra = plant.applied * self.dial_noise @ plant.applied.T
            plant = replace(plant, disturbance=plant.disturbance + extra)
        if self.smoothing is not None:
            # The further states are the last dials.
            identity, order = np.eye(len(plant.prices)), plant.order
            changes = np.hstack([np.zeros((len(identity), order)), -identity, identity])
            longer = plant.extended(len(identity))
            plant = replace(
                longer,
                inputs=np.vstack([plant.inputs, identity]),
                tracking=longer.tracking + changes.T * self.smoothing @ changes,
            )
        return plant
