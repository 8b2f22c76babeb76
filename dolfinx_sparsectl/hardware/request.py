"""What `place` is asked for in hardware: checked once, and turned into sites on any setup."""

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..problem.hardware import Actuators, Sensors, as_groups, fingerprint
from ..reduction.setup import Setup
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..summaries.parts import Parts
from .catalogue import Catalogue

# Each dial that waits is a state of the controller's dense models, whose work goes with the cube.
_MOST_WAITING = 1000
# Slower sums cannot be told from an unstable loop in double precision.
_SLOWEST_SUMS = 1e9


def check_delay(delay: int, dials: int) -> None:
    """Refuse a delay that is too long for so many dials."""
    if delay * dials > _MOST_WAITING:
        raise InputError(
            f"delay={delay} is too long: the delay times the number of dials must not exceed "
            f"{_MOST_WAITING:,}. It counts periods, so a longer period needs less."
        )


@dataclass(frozen=True)
class Request:
    """The arguments of `place` that concern hardware, as its docstring describes them.

    Attributes:
        follows: Whether the controller will be given a schedule to follow.
    """

    actuators: tuple[Actuators, ...]
    sensors: tuple[Sensors, ...]
    budget: float | None
    gap: float | None
    period: float | None
    delay: int
    seed: int
    integral: float | None = None
    margin: float | None = None
    follows: bool = False

    @classmethod
    def checked(cls, comm: MPI.Comm, **given: Any) -> "Request":
        """Refuse arguments that are invalid, that do not go together, or that ranks differ in."""
        with collective(comm):
            for name, kind in (("actuators", Actuators), ("sensors", Sensors)):
                given[name] = as_groups(given[name], kind, name)
            for name in ("budget", "gap", "period", "integral", "margin"):
                if given.get(name) is not None:
                    positive = name not in ("budget", "gap")
                    given[name] = checks.real(name, given[name], positive=positive)
            given |= {name: checks.integer(name, given[name]) for name in ("delay", "seed")}
            check_delay(given["delay"], 1)
        for name, value in given.items():
            checks.agree(
                comm, name, [*map(fingerprint, value)] if isinstance(value, tuple) else value
            )
        request = cls(**given)
        if refusal := request._refusal():
            raise InputError(refusal)
        return request

    def _refusal(self) -> str:
        groups: list[Any] = [*self.actuators, *self.sensors]
        if self.period is not None and not (self.actuators and self.sensors):
            return "period needs actuators and sensors, and is not supported without."
        if self.period is None and (self.delay or any(g.derivative for g in self.sensors)):
            return "delay and Sensors(derivative=) need a period, since they act in time."
        if self.period is None and (self.integral or self.margin):
            return "integral and margin need a period, since they concern a controller in time."
        if self.integral and self.period and self.integral > _SLOWEST_SUMS * self.period:
            return f"integral is too long: it must not exceed {_SLOWEST_SUMS:.0e} periods."
        if self.sensors and not self.actuators:
            return "sensors go with actuators, and are not supported with coverage."
        if self.budget is not None and all(group.price is None for group in groups):
            return "budget is a sum of money, and needs Actuators or Sensors with a price."
        if self.gap is not None and (self.period is not None or not self.actuators):
            return "gap is supported only for actuators, and without a period."
        return ""

    def on(self, setup: Setup) -> Catalogue:
        """The candidates in a reduced problem. Collective."""
        catalogue = Catalogue.of(setup, self.actuators, self.sensors)
        return catalogue.within(np.inf if self.budget is None else self.budget)

    def only(self, parts: Parts) -> "Request":
        """A request whose one choice is these parts."""
        return replace(
            self, actuators=parts.actuators, sensors=parts.sensors, budget=None, gap=None
        )

    def without_feedback(self) -> "Request":
        """A request for the same devices, which are told the loads."""
        return replace(self, sensors=(), period=None, delay=0, integral=None, margin=None)

    def parameters(self) -> dict[str, Any]:
        """The settings for a summary. What several groups state is a tuple, group by group."""

        def stated(groups: tuple[Any, ...], name: str) -> Any:
            values = [getattr(group, name) for group in groups]
            if all(value is None for value in values):
                return None
            return values[0] if len(values) == 1 else tuple(values)

        always = {name: stated(self.actuators, name) for name in ("radius", "limits")}
        others = {
            "amplitude": stated(self.actuators, "amplitude"),
            "rate_limit": stated(self.actuators, "rate_limit"),
            "noise": stated(self.sensors, "noise"),
            "budget": self.budget,
            "gap": self.gap,
            "period": self.period,
            "delay": None if self.period is None else self.delay,
            "integral": self.integral,
            "margin": self.margin,
        }
        return always | {"seed": self.seed} | {k: v for k, v in others.items() if v is not None}
