"""The results along a path of prices or budgets."""

import os

from ..runtime.errors import InputError
from ..runtime.table import Column, Tabular
from . import plots
from .result import Result


class SolutionPath(Tabular, tuple[Result, ...]):
    """The results of `path` or `budget_curve`, by falling β or rising budget, as a table."""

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

    def _columns(self) -> list[Column]:
        def column(name: str, style: str) -> Column:
            return Column(name, [getattr(result, name) for result in self], style)

        first = Column("beta", [result.layout_beta for result in self], ".3e")
        last = [column("gap", ".0e")]
        if self._by_budget:
            first = Column(
                "budget", [r.parameters.get("coverage", r.coverage) for r in self], ".2%"
            )
            last = [column("lower_bound", ".4e"), column("layout_gap", ".2%")]
        if not all(result.converged for result in self):
            last.append(Column("status", ["" if r.converged else "(not converged)" for r in self]))
        counts = Column("devices", [len(result.devices) for result in self])
        costs = [column(name, ".4e") for name in ("tracking_error", "effort", "objective")]
        return [first, column("coverage", ".1%"), counts, *costs, *last]
