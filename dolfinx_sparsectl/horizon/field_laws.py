"""The laws of a control that is a field, over a horizon."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..laws.law import SavedLaw
from ..laws.testbed import Testbed
from ..linalg.theta_scheme import ThetaScheme
from ..online.signals import Failures
from ..runtime.parallel import Array
from ..runtime.progress import warn
from ..solvers.core.costs import ControlCost
from ..solvers.horizon.boxed_dual import BoxedModels, RunDual
from ..solvers.horizon.small_model import SmallModel
from ..storage.schema import DamageError
from .course_law import CourseLaw, saved_array, with_infinity, without_infinity
from .course_summary import CourseSummary
from .drives import FieldDrive

# The relative gap to which the law's own problem is solved, one that is worth a warning, and the
# most Newton steps. The error of the control goes with the root of the gap.
_TOLERANCE, _POOR, _MOST_STEPS = 1e-11, 1e-6, 500


@dataclass(frozen=True)
class AffineCourseLaw(CourseLaw):
    """The amplitudes of each step are affine in the loads.

    Attributes:
        coefficients: Those of the mean and of each mode, of shape (amplitudes, steps, 1 + modes).
    """

    coefficients: Array

    key = "course"
    summary_type = CourseSummary

    @property
    def is_affine(self) -> bool:
        """It is."""
        return True

    def runs(self, comm: MPI.Comm, loads: Array, failures: Failures) -> Array:
        """The amplitudes in all steps."""
        return self.coefficients @ loads

    def drive(self, testbed: Testbed, scenario: int) -> FieldDrive:
        """The shapes in a problem."""
        return FieldDrive(testbed, scenario, self.controls[:, 1:], None)

    def arrays(self) -> dict[str, Array]:
        """The timeline and the coefficients."""
        return super().arrays() | {"coefficients": self.coefficients}

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The same."""
        shape = (saved.amplitudes, saved.summary.parameters["steps"], 1 + saved.projected)
        return super().decode(saved) | {"coefficients": saved_array(saved, "coefficients", *shape)}


@dataclass(frozen=True)
class BoundedCourseLaw(CourseLaw):
    """The control is the shapes times the small adjoint, clipped to its bounds.

    That adjoint is the one at the best control of a small model, with a price `½ (scale · u)²` in
    each row.

    Attributes:
        ends: Columns with the lower and the upper bound of each row.
        scale: The root of each row's price.
        model: The small model of the mean run and the modes.
        start: The small states that are best at the mean loads, from which each solve starts.
        price: What a further unit of effort adds to the objective, about.
    """

    ends: Array
    scale: Array
    model: SmallModel
    start: Array
    price: float

    key = "bounded_course"
    summary_type = CourseSummary

    @property
    def is_affine(self) -> bool:
        """It is not."""
        return False

    @property
    def effort_price(self) -> float:
        """What a further unit of effort adds to the objective, about."""
        return self.price

    def solved(self, comm: MPI.Comm, loads: Array) -> RunDual:
        """The law's own problem, for columns of `[1, ξ]`. Collective."""
        rows = len(self.scale)
        scale = self.scale[:, None]
        problem = BoxedModels(
            ControlCost(comm, np.ones(rows), 1, 1.0),
            0.0,
            scale * self.ends[:, :1],
            scale * self.ends[:, 1:],
            np.ones(rows),
            [self.model.mixed(loads)],
            [scale * self.controls[:, 1:].real],
            [loads[0]],
        )
        start = RunDual(problem, [self.start[..., None] * loads[0]])
        point = start.descend(_TOLERANCE, _MOST_STEPS)[0]
        if point.gap > max(_POOR * abs(point.objective), 1e-14 * problem.models[0].constant):
            gap = point.gap / abs(point.objective)
            warn(comm, f"The law met its bounds only with a relative gap of {gap:.0e}.")
        return point

    def runs(self, comm: MPI.Comm, loads: Array, failures: Failures) -> Array:
        """The small adjoint in all steps. A column without a share of the mean gets none."""
        return self.solved(comm, loads).adjoints[0] * loads[0]

    def in_rows(self, amplitudes: Array) -> Array:
        """The control in the active rows."""
        return np.clip(super().in_rows(amplitudes), *np.hsplit(self.ends, 2))

    def drive(self, testbed: Testbed, scenario: int) -> FieldDrive:
        """The shapes and the bounds in a problem."""
        return FieldDrive(testbed, scenario, self.controls[:, 1:], without_infinity(self.ends))

    def encode(self) -> dict[str, Any]:
        """The price, and the order of the PDE."""
        return super().encode() | {"price": self.price, "order": self.model.scheme.order}

    def arrays(self) -> dict[str, Array]:
        """The timeline, the model and the start."""
        model = self.model
        own = {name: getattr(model, name) for name in ("metric", "loads", "pulls", "gram")}
        own |= {"past": model.from_past, "forces": model.from_forces, "start": self.start}
        return super().arrays() | own

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The same."""
        known = saved.summary.parameters
        order = saved.entry["order"]
        size = saved.amplitudes
        steps = known["steps"]
        columns = 1 + saved.projected
        if order not in (1, 2) or not 0.5 <= known["theta"] <= 1:
            raise DamageError("the steps have no valid scheme")
        model = SmallModel(
            ThetaScheme(known["theta"], order),
            saved_array(saved, "past", (1, steps), size, order * size),
            saved_array(saved, "forces", (1, steps), size, size),
            saved_array(saved, "metric", size, size),
            saved_array(saved, "loads", size, steps, columns),
            saved_array(saved, "pulls", size, steps + 1, columns),
            saved_array(saved, "gram", columns, columns),
            np.append(np.ones(steps), steps * known["final"]),
        )
        own = {"model": model, "start": saved_array(saved, "start", size, steps + 1)}
        return super().decode(saved) | own | {"price": float(saved.entry["price"])}

    def row_table(self) -> Array:
        """The mean, the variance, the bounds and the scale."""
        return np.column_stack([super().row_table(), without_infinity(self.ends), self.scale])

    @classmethod
    def decode_rows(cls, table: Array) -> dict[str, Any]:
        """The same."""
        if table.shape[1] != 5 or np.any(table[:, 2] > table[:, 3]) or np.any(table[:, 4] <= 0):
            raise DamageError("the bounds do not fit the law")
        return super().decode_rows(table) | {
            "ends": with_infinity(table[:, 2:4]),
            "scale": table[:, 4],
        }
