"""The numbers of a summary, as attributes of the result that holds it."""

from typing import Any

from ..runtime.parallel import Array
from ..runtime.table import Described
from ..solvers.core.solution import Iteration
from ..summaries.devices import Devices, SensorTable
from ..summaries.summary import Restrictions, Summary


class _FromSummary[T]:
    """A read-only attribute with the value of the summary's attribute of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, holder: Any, owner: type | None = None) -> T:
        return self if holder is None else getattr(summary_of(holder), self._name)  # type: ignore

    def __set__(self, holder: Any, value: T) -> None:
        raise AttributeError(f"{self._name} of a result cannot be changed.")


class Summarised(Described):
    """Shows the attributes that `Summary` describes, and prints as the summary does."""

    method = _FromSummary[str]()
    parameters = _FromSummary[dict[str, Any]]()
    alpha, beta, layout_beta = (_FromSummary[float]() for _ in range(3))
    objective, uncontrolled_objective = (_FromSummary[float]() for _ in range(2))
    tracking_error, effort, coverage = (_FromSummary[float]() for _ in range(3))
    gap, mode_error, standard_error = (_FromSummary[float]() for _ in range(3))
    lower_bound, layout_gap, price = (_FromSummary[float | None]() for _ in range(3))
    rank, modes, iterations = (_FromSummary[int]() for _ in range(3))
    converged = _FromSummary[bool]()
    history = _FromSummary[tuple[Iteration, ...]]()
    devices = _FromSummary[Devices]()
    sensors = _FromSummary[Array]()
    sensor_table = _FromSummary[SensorTable]()
    restrictions = _FromSummary[Restrictions | None]()

    def __init__(self, summary: Summary) -> None:
        self._summary = summary

    def __repr__(self) -> str:
        choice = f"beta {self.beta:.4g}" if self.lower_bound is None else self._summary.parts()
        numbers = f"objective {self.objective:.6e}, coverage {self.coverage:.1%}"
        return f"<{type(self).__name__}: {choice}, {numbers}>"

    def _headline(self) -> str:
        return self._summary.headline()

    def _lines(self) -> list[tuple[str, str]]:
        return self._summary.lines()


def summary_of(result: Summarised) -> Summary:
    """The summary that a result or a loaded law holds."""
    return result._summary  # noqa: SLF001
