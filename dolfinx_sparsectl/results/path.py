"""The results along a path of prices or budgets."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from .. import plots
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.table import Column, Tabular
from .result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# From the last result: the objective with actuators everywhere, and the results that would follow.
Sequel = Callable[[Result], tuple[float, Iterator[Result]]]


class SolutionPath(Tabular, tuple[Result, ...]):
    """The results of `path` or `budget_curve`, by falling β or rising budget, as a table."""

    _sequel: Sequel | None

    def __new__(
        cls, results: Iterable[Result] = (), _sequel: Sequel | None = None
    ) -> "SolutionPath":
        """The package passes `_sequel`, which tells `extended` how to go on."""
        self = super().__new__(cls, results)
        self._sequel = _sequel
        return self

    def refit(self) -> "SolutionPath":
        """Refit each result, to see what its layout can do without shrinkage. Collective."""
        sequel = self._sequel

        def refitted(last: Result) -> tuple[float, Iterator[Result]]:
            assert sequel is not None
            best, results = sequel(last)
            return best, (result.refit() for result in results)

        return SolutionPath((result.refit() for result in self), sequel and refitted)

    def extended(self, tol: float = 1e-2) -> "SolutionPath":
        """A longer path, which goes on until more actuators no longer pay. Collective.

        Each step takes β to 0.6 of itself, or doubles the budget.

        Args:
            tol: The path ends once `tracking_error + alpha * effort` is within this share of its
                value with actuators everywhere. So a plateau on the way does not end it.
        """
        if self._sequel is None:
            raise InputError(
                "Only a path from path(), or from budget_curve() for areas, can be extended."
            )
        tol = checks.shared_real(self[0].mesh.comm, "tol", tol, positive=True)
        (best, further), results = self._sequel(self[-1]), list(self)
        while (
            results[-1].tracking_error + results[-1].alpha * results[-1].effort > best + tol * best
        ):
            if (result := next(further, None)) is None:
                break
            results.append(result)
        return SolutionPath(results, self._sequel)

    def plot(self, path: plots.Target = None, *, ax: Any = None) -> "Figure | None":
        """Draw what more coverage or money buys. Collective.

        It shows the tracking error for `path`, and the objective and its bound for `budget_curve`.

        Args:
            path: A file to write. Its suffix chooses the format, such as PNG, PDF or SVG.
            ax: Matplotlib axes to draw into. Only those of rank 0 count.

        Returns:
            The figure on rank 0, and `None` on the others.
        """
        if not self:
            raise InputError("The path has no results to plot.")
        comm = self[0].mesh.comm
        plots.require_drawing(comm, path, ax)
        return plots.show_tradeoff(comm, path, [record_of(own).summary for own in self], ax)

    @property
    def _by_budget(self) -> bool:
        return bool(self) and all(
            result.lower_bound is not None or "coverage" in result.parameters for result in self
        )

    @property
    def _by_money(self) -> bool:
        return bool(self) and all("budget" in result.parameters for result in self)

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
            last = [own for own in last if any(value is not None for value in own.values)]
        if self._by_money:
            first = Column("budget", [result.parameters["budget"] for result in self], ".10g")
            last = last if self._by_budget else []
        if not all(result.converged for result in self):
            last.append(Column("status", ["" if r.converged else "(not converged)" for r in self]))
        counts = Column("devices", [len(result.devices) for result in self])
        costs = [column(name, ".4e") for name in ("tracking_error", "effort", "objective")]
        if not self._by_money and any(result.standard_error for result in self):
            costs.append(column("standard_error", ".1e"))
        if self._by_money:
            sensors = Column("sensors", [len(result.sensors) for result in self])
            prices = Column("price", [result.price or 0.0 for result in self], ".10g")
            return [first, prices, counts, sensors, *costs, *last]
        return [first, column("coverage", ".1%"), counts, *costs, *last]
