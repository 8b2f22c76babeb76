"""What sets one solve of a nonlinear PDE apart from the next."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..runtime.parallel import Array


@dataclass(frozen=True)
class Stage:
    """An implicit stage in time, with the velocity `w = shift (y − start)`.

    Its residual is `F(y) + rate(y)[w] + inertia(y)[shift (w − speed)] − L − loads`.

    Attributes:
        shift: The inverse of the time from `start` to the stage.
        start: The state before, as one column.
        speed: The velocity before, as one column, or `None` for zero.
    """

    shift: float
    start: Array
    speed: Array | None = None


@dataclass(frozen=True)
class LoadCase:
    """One outcome of the sources, under one control.

    Attributes:
        loads: A column of further loads, such as the control's, or `None`. Fixed rows are ignored.
        deviations: Each source's realisation less its mean, in that source's rows. If there are
            none, all sources are at their means.
        stage: The stage in time, or `None` for the steady PDE.
        name: What an error calls the case.
    """

    loads: Array | None = None
    deviations: Sequence[Array] = ()
    stage: Stage | None = None
    name: str = "the mean loads"

    @property
    def shift(self) -> float:
        """That of the stage, and zero for the steady PDE."""
        return 0.0 if self.stage is None else self.stage.shift
