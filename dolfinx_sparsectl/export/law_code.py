"""What a kind of law hands to the export."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..online.limits import Limits
from ..online.ndarrays import Array
from .c_text import Definition
from .examples import Examples


@dataclass(frozen=True)
class Workload:
    """The most that one step in C takes, beside the solver for the limits.

    Attributes:
        programs: The quadratic programs that it solves.
        products: The multiplications outside those.
        stack: The doubles on the stack.
        if_missing: The further multiplications if a reading is missing.
    """

    programs: int
    products: int
    stack: int
    if_missing: int = 0


@dataclass(frozen=True, kw_only=True)
class LawCode:
    """The numbers that make the C code of one law. All arrays are flat and real.

    Attributes:
        template: The name of its source and its header in `c/`, without the suffix.
        switches: The template's own switches.
        sizes: The header's macros beyond those of every law, without the prefix.
        constants: The template's own numbers.
        limits: The limits of the dials.
        sensors: The number of sensors.
        inputs: The known inputs, with their values in the design.
        readings: Readings for which the law rests, or with which its schedule starts.
        applied: The applied dials that go with those.
        dials: The dials at rest.
        period: The time between two steps, or `None` for a static law.
        workload: The bound on the work.
        examples: Calls with the dials that Python gives.
    """

    template: str
    switches: Mapping[str, bool]
    sizes: Sequence[Definition]
    constants: Sequence[Definition]
    limits: Limits
    sensors: int
    inputs: Mapping[str, float]
    readings: Array
    applied: Array
    dials: Array
    period: float | None
    workload: Workload
    examples: Examples

    @property
    def has_norms(self) -> bool:
        """Whether an amplitude is more than a range."""
        return self.limits.has_radii and self.limits.components > 1

    @property
    def most_passes(self) -> int:
        """The bound on the passes of one program, at least twice what hard ones have taken."""
        dials = len(self.dials)
        return 1000 + 50 * dials if self.has_norms else 20 + 8 * dials

    @property
    def all_switches(self) -> dict[str, bool]:
        """The template's own switches, and those of every law."""
        return {
            "IS_CONTROLLER": self.period is not None,
            "HAS_NORMS": self.has_norms,
            "HAS_SENSORS": self.sensors > 0,
            "HAS_INPUTS": len(self.inputs) > 0,
            **self.switches,
        }

    @property
    def ends(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each dial. A scalar's amplitude is among them."""
        limits = self.limits
        reach = limits.radii if limits.components == 1 else np.inf
        return np.maximum(limits.lower, -reach), np.minimum(limits.upper, reach)

    @property
    def all_constants(self) -> list[Definition]:
        """The numbers of every law, and then the template's own."""
        lower, upper = self.ends
        constants = [
            Definition("LOWER", "The lowest value of each dial.", lower),
            Definition("UPPER", "The highest value of each dial.", upper),
            Definition("DIALS_AT_REST", "The dials for the mean loads.", self.dials),
        ]
        if self.has_norms:
            constants += [
                Definition("COMPONENTS", "The dials of one device.", self.limits.components),
                Definition("RADII", "The largest norm of each device's dials.", self.limits.radii),
            ]
        if self.sensors:
            each = len(self.readings) // self.sensors
            constants += [Definition("READINGS_PER_SENSOR", "The readings of one sensor.", each)]
        if self.inputs:
            values = np.array([*self.inputs.values()], dtype=float)
            constants += [Definition("INPUTS_AT_REST", "The inputs of the design.", values)]
        return [*constants, *self.constants]
