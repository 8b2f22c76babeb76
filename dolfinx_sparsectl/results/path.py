"""The results along a path of prices or budgets."""

import os

from ..runtime.errors import InputError
from . import plots
from .result import Result
from .table import table


class SolutionPath(tuple[Result, ...]):
    """The results of `path` or `budget_curve`, by rising budget or falling β. A table in print."""

    def refit(self) -> "SolutionPath":
        """Refit each result, to see what its layout can do without shrinkage. Collective."""
        return SolutionPath(result.refit() for result in self)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Write a picture of what more coverage buys. Collective.

        It shows the tracking error for `path`, and the objective and its bound for `budget_curve`.

        Args:
            path: The file. Its suffix chooses the format, such as PNG, PDF or SVG.
        """
        if not self:
            raise InputError("The path has no results to plot.")
        comm = self[0].mesh.comm
        plots.require_drawing(comm, path)
        plots.write_tradeoff(comm, path, self)

    @property
    def _by_budget(self) -> bool:
        return bool(self) and all(result.lower_bound is not None for result in self)

    def __str__(self) -> str:
        first, last = (
            (["budget"], ["lower bound", "layout gap"]) if self._by_budget else (["beta"], ["gap"])
        )
        rows = [[*first, "coverage", "devices", "tracking error", "effort", "objective", *last]]
        for result in self:
            first, last = [f"{result.layout_beta:.3e}"], [f"{result.gap:.0e}"]
            if self._by_budget:
                first = [f"{result.parameters['coverage']:.2%}"]
                last = [f"{result.lower_bound:.4e}", f"{result.layout_gap:.2%}"]
            last[-1] += "" if result.converged else " (not converged)"
            costs = (f"{x:.4e}" for x in (result.tracking_error, result.effort, result.objective))
            rows.append([*first, f"{result.coverage:.1%}", str(len(result.devices)), *costs, *last])
        return table(rows)
