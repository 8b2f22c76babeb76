"""The results along a path of β."""

import os

from ..runtime.errors import InputError
from . import plots
from .result import Result
from .table import table


class SolutionPath(tuple[Result, ...]):
    """The results of `path`, by falling β. They print as a table."""

    def refit(self) -> "SolutionPath":
        """Refit each result, to see what its layout can do without shrinkage. Collective."""
        return SolutionPath(result.refit() for result in self)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Write a picture of tracking error against coverage. Collective.

        Args:
            path: The file. Its suffix chooses the format, such as PNG, PDF or SVG.
        """
        if not self:
            raise InputError("The path has no results to plot.")
        comm = self[0].mesh.comm
        plots.require_drawing(comm, path)
        plots.write_tradeoff(comm, path, self)

    def __str__(self) -> str:
        rows = [["beta", "coverage", "devices", "tracking error", "effort", "objective", "gap"]]
        for result in self:
            costs = (result.tracking_error, result.effort, result.objective)
            rows.append(
                [
                    f"{result.layout_beta:.3e}",
                    f"{result.coverage:.1%}",
                    str(len(result.devices)),
                    *(f"{value:.4e}" for value in costs),
                    f"{result.gap:.0e}" + ("" if result.converged else " (not converged)"),
                ]
            )
        return table(rows)
