"""The numbers of a design over a horizon."""

from typing import Any

from ..field.bounded_law import BoundedSummary
from ..problem.statement import Timing
from ..runtime.table import counted
from ..summaries.summary import HardwareSummary


def horizon_parameters(timing: Timing) -> dict[str, Any]:
    """What a summary's `parameters` say of the horizon."""
    return {name: getattr(timing, name) for name in ("end", "steps", "theta", "final")}


def horizon_line(parameters: dict[str, Any]) -> tuple[str, str]:
    """The line of a printed result that describes its horizon."""
    steps, final = counted(parameters["steps"], "step"), parameters["final"]
    weight = f", final {final:.4g}" * bool(final)
    return "horizon", f"{steps} to {parameters['end']:.6g}, theta {parameters['theta']:g}{weight}"


class CourseSummary(BoundedSummary):
    """That of a field. `rank` is the size of the small model, and `samples` what the design saw."""

    def lines(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        return [horizon_line(self.parameters), *super().lines()]


class ScheduleSummary(HardwareSummary, CourseSummary):
    """That of devices. `gap` concerns their schedule, and not their places."""

    device_properties = ("limits", "amplitude", "rate_limit", "lag")
