"""The controller for some small plants: with limits, for all scenarios, and with few states."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .bounded_qp import minimise
from .compensator import Compensator, Setting, constant_compensator
from .emphasis import Demands
from .emphasis_search import RESOLUTION, EmphasisSearch, RoughCosts, least_margin
from .innovations import starting_spread
from .limits import Limits
from .linear_loop import weighted_cost
from .ndarrays import Array
from .operating_point import middle, priced, recentred
from .sampled_plant import MeanResponse, SampledPlant
from .sensitivity import WIDEST_MARGIN
from .truncation import small_law

# If the plant cannot follow the sums, they get slower by this factor, at most so many times.
_SLOWER, _MOST_SLOWINGS = 2.0, 20


@dataclass(frozen=True)
class _Found:
    """The outcome of a search, the widest margin on its way, and the costs that it has met."""

    law: Compensator | None
    widest_margin: float
    costs: RoughCosts


@dataclass(frozen=True)
class DesignModels:
    """All that it takes to design a controller, also for the hardware that is left after a fault.

    Attributes:
        plants: A small model of each scenario.
        limits: The limits of the dials.
        caution: The factor on the price of effort that the whole mesh needs to be stable.
        demands: What the controller must meet beside the limits.
    """

    plants: tuple[SampledPlant, ...]
    limits: Limits
    caution: float = 1.0
    demands: Demands = field(default_factory=Demands)

    @cached_property
    def mean(self) -> MeanResponse:
        """The static problem by which a controller plans, with the price of the effort.

        It is that of the middle scenario. The best constant dials of all would be no guide: they
        fall short of the target to limit the spread, which feedback removes.
        """
        return priced(middle(self.plants))

    @property
    def is_steered(self) -> bool:
        """Whether the controller must know more of the plant than what the random loads do."""
        return self.demands.steer(self.plants[0])

    def setting(
        self, failed_dials: Any = False, failed_readings: Any = False, change: Array | None = None
    ) -> Setting:
        """Rest at the best constant dials of `mean`.

        Args:
            failed_dials: A mask of the dials that stay at zero.
            failed_readings: A mask of the readings that do not count.
            change: The known inputs less those of the design.
        """
        limits, mean = self.limits.holding(failed_dials, 0.0), self.mean
        load, readings = mean.load, mean.readings
        if change is not None:
            more_load, more_readings = mean.moved(change)
            load = load + more_load
            readings = readings + more_readings
        dials = minimise(mean.hessian, load[None], limits)[0][0]
        working = ~np.broadcast_to(failed_readings, readings.shape)
        moving = limits.lower < limits.upper
        return Setting(limits, dials, readings + mean.gain @ dials, moving, working)

    def constant(self, failed_dials: Any = False, failed_readings: Any = False) -> Compensator:
        """The controller that keeps the best constant dials."""
        return self._constant(self.setting(failed_dials, failed_readings))

    def _constant(self, setting: Setting) -> Compensator:
        law = constant_compensator(setting)
        if len(self.plants) > 1:
            law = recentred(self.plants, law, setting.limits)
            readings = [p.mean.readings + p.mean.gain @ law.mean_dials for p in self.plants]
            chances = [plant.probability for plant in self.plants]
            law = replace(law, mean_readings=np.tensordot(chances, readings, 1))
        inputs = self.mean.input_loads
        jumps = None if inputs is None else inputs[:0]
        return replace(law, jumps=jumps, max_steps=self.demands.max_steps)

    def compensator(
        self, failed_dials: Any = False, failed_readings: Any = False
    ) -> Compensator | None:
        """The best of the shared controller, each single plant's, and constant dials.

        It is `None` if none of these is stable with all plants. A margin that cannot be had is
        given up.
        """
        plants, masks = self.plants, (failed_dials, failed_readings)
        singles = [replace(self, plants=(replace(p, probability=1.0),)) for p in plants]
        shared = self._shared(*masks)
        rivals = [own.shared_compensator(*masks) for own in singles if len(plants) > 1]
        laws = [law for law in (shared.law, *rivals) if law]
        if self.demands.integral is None or not laws:
            laws.append(self.constant(*masks))
        if (margin := self.demands.margin) is not None:
            laws = [law for law in laws if least_margin(plants, law) >= margin]
            if not laws:
                return replace(self, demands=replace(self.demands, margin=None)).compensator(*masks)
        costs = [shared.costs(law) for law in laws]
        return with_spread(plants, laws[int(np.argmin(costs))]) if min(costs) < np.inf else None

    def shared_compensator(
        self, failed_dials: Any = False, failed_readings: Any = False
    ) -> Compensator | None:
        """The controller that is designed for all plants at once, or `None` if none was found."""
        masks = (failed_dials, failed_readings)
        law = (self._shared(*masks) if any(map(np.any, masks)) else self._whole).law
        return law and with_spread(self.plants, law)

    def widest_margin(self) -> float:
        """The largest disk margin that the search for the whole hardware meets."""
        return self._whole.widest_margin

    @cached_property
    def _whole(self) -> _Found:
        return self._shared(False, False)

    def _shared(self, failed_dials: Any, failed_readings: Any) -> _Found:
        plants, costs = self.plants, RoughCosts(self.plants)
        law, widest = self._search(self.setting(failed_dials, failed_readings), costs)
        if law is None or self.is_steered or not len(law.A):
            return _Found(law, widest, costs)
        small = small_law(plants, law)
        if law.is_limited and costs(small) > (1 + RESOLUTION) * costs(law):
            small = law
        if self.demands.margin is not None and least_margin(plants, small) < self.demands.margin:
            small = law
        return _Found(small, widest, costs)

    def _search(self, setting: Setting, costs: RoughCosts) -> tuple[Compensator | None, float]:
        """The controller with sums that are as fast as can be, and the widest margin on the way."""
        demands, law, widest = self.demands, None, 0.0
        if demands.margin is not None and demands.integral is None:
            constant = self._constant(setting)
            if weighted_cost(self.plants, constant) < np.inf:
                if demands.margin < WIDEST_MARGIN:
                    law = EmphasisSearch(self.plants, setting, demands, costs).best(self.caution)
                return law or (constant if demands.margin <= WIDEST_MARGIN else None), WIDEST_MARGIN
        for _ in range(_MOST_SLOWINGS):
            search = EmphasisSearch(self.plants, setting, demands, costs)
            law = search.best(self.caution)
            stalls = 0 < search.widest_margin < 1.02 * widest
            widest = max(widest, search.widest_margin)
            if law is not None or demands.integral is None or stalls:
                break
            demands = replace(demands, integral=_SLOWER * demands.integral)
        return law, widest


def with_spread(plants: Sequence[SampledPlant], law: Compensator) -> Compensator:
    """The same controller, with the spread of its innovations at a start on any of these plants."""
    return replace(law, spread=starting_spread(plants, law))
