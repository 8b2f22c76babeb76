"""What a law is given when it is tried on a problem, and what it gives back."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from ..hardware.installation import Installation
from ..online.signals import Failures
from ..reduction.setup import Setup
from ..runtime.parallel import Array, Indices
from ..spaces.nodes import Nodes
from .outcome import Outcome


@dataclass(frozen=True)
class Testbed:
    """A problem on which a law runs, with what the law needs there beside its own arrays.

    Attributes:
        setup: The problem.
        installation: The devices and the sensors in it, for a law that has parts.
        is_own: Whether it is the very problem that the law was designed on.
        nodes: The nodes of the design's control.
        active: Those of the `nodes` whose rows a law's `controls` have.
        seed: The seed of the design's samples.
    """

    setup: Setup
    installation: Installation | None
    is_own: bool
    nodes: Nodes
    active: Indices
    seed: int


class Loops(Protocol):
    """A law in all scenarios of a problem. The methods are collective."""

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""

    def uncontrolled(self) -> Iterable[Array] | None:
        """The state without control, as in `RandomState.columns`, or `None` if it is unstable."""


@dataclass(frozen=True)
class Start:
    """How a run begins.

    Attributes:
        dials: The flat dials that have acted until then.
        state: The state as the user gave it, or `None` for the one that settles under those dials,
            or for the initial one of a horizon.
    """

    dials: Array
    state: Any = None


class SteppedPlant(Protocol):
    """All that `simulate` knows of a PDE in time, with its loads and its hardware. Collective."""

    @property
    def signals(self) -> Array:
        """What the sensors show now, flat and without their errors."""

    @property
    def state(self) -> Array:
        """The present state, as a column."""

    @property
    def moving_inputs(self) -> dict[str, float]:
        """The present values of the known inputs that follow the time of a horizon."""

    def advance(self, dials: Array, change: Array) -> float:
        """Hold the flat dials for a period, and return the mean tracking cost over it.

        The problem's known inputs differ by `change` from those that it was stated with.
        """
