"""The law of a field that stays within bounds, whatever the loads."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ..evaluation.settled import SettledLoops
from ..laws.law import Law, LawInput, SavedLaw
from ..laws.scaling import scaled_controls
from ..laws.testbed import Testbed
from ..linalg.scalars import Scalars
from ..runtime.parallel import Array, Indices
from ..solvers.core.box_projection import BoxProjection
from ..storage.schema import DamageError
from ..summaries.summary import Summary
from .bounded_rows import BoundedRows
from .exact_control import exact_within_bounds
from .settled_bounded import SettledBounded


class BoundedSummary(Summary):
    """The numbers of a law with bounds. `parameters` tells how many `samples` its design saw."""

    def lines(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        if not (count := self.parameters.get("samples")):
            return super().lines()
        scope = {"relative gap": f" (for the {count} samples of the design)"}
        return [(label, text + scope.get(label, "")) for label, text in super().lines()]


@dataclass(frozen=True)
class BoundedLaw(Law):
    """A law whose control is the nearest within the bounds to an affine one, the wish.

    Its `controls` are the mean wish and the wish of each mode. Nothing else depends on the loads.

    Attributes:
        rows: The bounds, and the metric in which the control is nearest.
        alpha: The price of effort in that metric.
    """

    rows: BoundedRows
    alpha: float
    _projection: list[BoxProjection] = field(default_factory=list, init=False, repr=False)

    key = "bounds"
    summary_type = BoundedSummary
    responds_to_all_modes = False

    @property
    def format_version(self) -> int:
        """The lowest version of a save that can hold this law."""
        return 4

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""
        return self.rows.mean, self.rows.variance

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The amplitudes of the modes in the given loads."""
        return self.project(comm, given)

    def control(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The control in the active rows. Collective."""
        wish = super().control(comm, given).real
        if not self._projection:
            self._projection.append(self.rows.projection(comm, self.controls[:, 0].real))
        return self.rows.control(self._projection[0].nearest(wish[None] / self.rows.scale)[0])

    def exact_control(self, own: Testbed, scenario: int, given: LawInput) -> Scalars:
        """The control for the same gains and bounds, by true PDE solves."""
        return exact_within_bounds(
            own, scenario, self.deviations(given), self.input_change, self.rows
        )

    @classmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> SettledLoops:
        """The law is told the loads of the sources, in their order."""
        return SettledLoops([law.loop(testbed, index) for index, law in enumerate(laws)])

    def loop(self, testbed: Testbed, scenario: int) -> SettledBounded:
        """The law in one scenario of a problem. Collective."""
        cost = testbed.setup.reduction.cost
        roots = np.sqrt(cost.per_row(cost.weights))[:, None]
        rows = np.flatnonzero(scaled_controls(testbed, np.ones((len(self.controls), 1))))
        table, wishes = (
            _moved(testbed, own, rows, roots) for own in (self.rows.table(), self.controls)
        )
        return SettledBounded(
            testbed, scenario, self.projections, rows, wishes, BoundedRows.of(table), self.alpha
        )

    def encode(self) -> dict[str, Any]:
        """The price of effort."""
        return {"alpha": self.alpha}

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The price of effort."""
        if saved.is_complex or "samples" not in saved.summary.parameters:
            raise DamageError("the bounds do not fit the law")
        return {"alpha": float(saved.entry["alpha"])}

    def row_table(self) -> Array:
        """The `rows`."""
        return self.rows.table()

    @classmethod
    def decode_rows(cls, table: Array) -> dict[str, Any]:
        """The `rows`."""
        return {"rows": BoundedRows.of(table)}


def _moved(testbed: Testbed, columns: Scalars, rows: Indices, roots: Array) -> Array:
    """Columns in the law's rows, in the same `rows` of a problem that may number them otherwise."""
    if testbed.is_own:
        return columns.real
    return scaled_controls(testbed, columns)[rows] / roots[rows]
