"""The margins of a controller's loop, and its plant, as the user gets them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..laws.law import Law
from ..online.control_system import control_system
from ..runtime.parallel import on_root
from ..runtime.table import Described


@dataclass(frozen=True, repr=False)
class Margins(Described):
    """How far a loop is from being unstable, inside its limits. It comes from `margins`.

    Attributes:
        disk: `1 / max ‖S − I/2‖₂` over the frequencies, for the sensitivity S at the dials, each
            scaled by the root of its effort. It covers errors of gain and of phase in all dials at
            once. Without feedback it is 2.
        gain: The lowest and the highest factor on all dials between which the loop is stable.
        delay: The further periods of delay up to which it is stable: a whole number, or infinity.
    """

    disk: float
    gain: tuple[float, float]
    delay: float

    def _headline(self) -> str:
        return "Margins: " + ", ".join(f"{name} {value}" for name, value in self._lines())

    def _lines(self) -> list[tuple[str, str]]:
        return [
            ("disk", f"{self.disk:.3g}"),
            ("gain", f"{self.gain[0]:.3g} to {self.gain[1]:.3g}"),
            ("delay", f"{self.delay:.0f} periods" if self.delay != 1 else "1 period"),
        ]

    def __str__(self) -> str:
        return self._headline()


def margins_of(comm: MPI.Comm, laws: Sequence[Law]) -> Margins:
    """The least margins among the loops of some scenarios. Collective."""
    loops = [law.dial_loop(comm) for law in laws]

    def task() -> Margins:
        lowest, highest = np.transpose([loop.gain() for loop in loops])
        gain = (float(lowest.max()), float(highest.min()))
        return Margins(
            min(loop.disk() for loop in loops), gain, min(loop.delay() for loop in loops)
        )

    return on_root(comm, task)


def plant_of(comm: MPI.Comm, law: Law) -> Any:
    """The small model of one scenario as python-control's `StateSpace`. Collective."""
    plant = law.dial_loop(comm).plant
    direct = np.zeros((len(plant.outputs), len(plant.prices)))
    period = law.controller().period
    return control_system(plant.transition, plant.inputs, plant.outputs, direct, period)
