"""A controller in all scenarios of any problem, judged on the whole mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..laws.outcome import Outcome, RandomState
from ..online.plan import ControllerPlan
from ..online.signals import Failures
from ..runtime.errors import InputError
from ..runtime.parallel import Array, on_root
from .installed_model import InstalledModel
from .judgement import Judgement, judge, warn_of_doubts


class LoopsInTime:
    """The loops of one controller. The methods are collective.

    Args:
        plan: The controller.
        models: Each scenario, with the devices and the sensors.
        seed: The seed of the runs that limits call for.
        change: The known inputs less those of the design, or `None` if they are the same.
    """

    def __init__(
        self,
        plan: ControllerPlan,
        models: Sequence[InstalledModel],
        seed: int,
        change: Array | None,
    ) -> None:
        self._plan, self._models, self._seed = plan, models, seed
        self._change = change
        self._comm = models[0].dynamics.pencil.comm

    def _judge(self, failures: Failures) -> Judgement | None:
        """`None` if no controller of what is left is stable even on the law's own problem."""
        law = on_root(self._comm, partial(self._plan.law, failures, self._change))
        return None if law is None else judge(self._models, law, self._seed)

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the controller achieves in each scenario, if it knows of these failures."""
        judged, plants = self._judge(failures), [model.plant for model in self._models]

        @cache
        def states() -> list[RandomState]:
            # A later judgement may have enlarged the models, which the moments must fit.
            same = all(m.plant is plant for m, plant in zip(self._models, plants, strict=True))
            fitting = judged if same else self._judge(failures)
            assert fitting is not None
            pairs = zip(self._models, fitting.loop_costs, strict=True)
            return [
                RandomState.gaussian(model.random_state(own.mean, own.covariance))
                for model, own in pairs
            ]

        def state(index: int) -> RandomState:
            return states()[index]

        lazy = [partial(state, index) for index in range(len(plants))]
        if judged is None or not judged.stable:
            return [Outcome(np.inf, np.inf, 0.0, own) for own in lazy]
        warn_of_doubts(self._models, judged)
        given, outcomes = self._models[0].installed, []
        for part, own in zip(judged.loop_costs, lazy, strict=True):
            effort = float((part.mean**2 + part.variance) @ given.efforts) / 2
            outcomes.append(
                Outcome(part.cost - given.catalogue.alpha * effort, effort, part.error, own)
            )
        return outcomes

    def uncontrolled(self) -> list[Array] | None:
        """The state of each scenario without control, or `None` if one is unstable."""
        states = [state for model in self._models if (state := model.idle_state()) is not None]
        return states if len(states) == len(self._models) else None


@dataclass(frozen=True)
class RunawayLoops:
    """So many scenarios, of which one grows too fast for any controller of the law's period."""

    count: int

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """Infinite costs."""

        def state() -> RandomState:
            raise InputError("The loop is unstable, so its error has no steady distribution.")

        return [Outcome(np.inf, np.inf, 0.0, state)] * self.count

    def uncontrolled(self) -> None:
        """There is no steady state."""
