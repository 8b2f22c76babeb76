"""The numbers that describe a solve."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..runtime.parallel import Array
from ..runtime.table import counted
from ..solvers.core.solution import Iteration
from .devices import Actuator, Devices, SensorTable, idle_among
from .parts import Parts

# A larger layout gap mostly measures the looseness of the bound, and not the design.
_TELLING = 0.1


@dataclass(frozen=True)
class Restrictions:
    """The objective of one layout of devices, as the restrictions are added.

    Attributes:
        free: The objective with known loads and no limits.
        limited: The objective with known loads, and the dials within their limits.
        sensed: The `objective`: with the limits, and the loads known only through the sensors.
    """

    free: float
    limited: float
    sensed: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Summary:
    """The numbers of a solve, equal on all ranks.

    Attributes:
        method: The name of the method.
        parameters: The method's settings, and for a refit `layout_beta`.
        alpha: The price of control effort.
        beta: The price of support.
        objective: `tracking_error + alpha * effort + beta * ∫ rms`.
        uncontrolled_objective: The objective without any control.
        tracking_error: `½ E ∫_observe |y − target|²`.
        effort: `½ E ∫_control |u|²`.
        coverage: The share of the control region that carries actuators.
        gap: For a field, the duality gap over `objective`: no control of the same modes is better
            by more. For static dials it is zero, and for a controller the error of its model.
        mode_error: The share of `objective` that further modes could remove at most. It is an
            estimate for a field, from random probes.
        converged: Whether the method met its tolerance.
        rank: The number of eigenpairs that the method started from.
        modes: The number of random directions to which the control responds.
        history: One record for each iteration.
        devices: The connected parts of the support.
        lower_bound: From `place`: no layout within the budget has a lower objective, for the same
            modes. Otherwise `None`.
        sensors: The points of the sensors, as rows in the order of `readings`.
        sensor_table: The sensors with their groups, names, prices and regions.
        restrictions: For `Actuators`, what the limits and the sensors cost. Otherwise `None`.
        standard_error: The standard error of `objective`, which is sampled under limits.
        parts_list: For `Actuators`, the hardware as it is installed. Older saves have `None`.
        stability: For a controller, "proven" if the PDE cannot grow, and "estimated" if a search
            looked for its growing modes. Otherwise, and for older saves, it is `None`.
        constant_objective: For a controller, the objective of the best constant dials.
        unlimited_objective: For a controller with limits, the objective of the best one without.
        linearisation_error: For a static law on a nonlinear PDE, the share of `objective` by which
            its objective on the linearisation differs. Otherwise `None`.
        inputs: The known inputs, with the values that the design is for.
        device_properties: The arguments of `Actuators` that this kind of law heeds.
        sensor_properties: The same for `Sensors`.
    """

    method: str
    parameters: dict[str, Any]
    alpha: float
    beta: float
    objective: float
    uncontrolled_objective: float
    tracking_error: float
    effort: float
    coverage: float
    gap: float
    mode_error: float
    converged: bool
    rank: int
    modes: int
    history: tuple[Iteration, ...]
    devices: Devices
    lower_bound: float | None = None
    sensors: Array = field(default_factory=lambda: np.zeros(0))
    sensor_table: SensorTable = field(default_factory=SensorTable)
    restrictions: Restrictions | None = None
    standard_error: float = 0.0
    parts_list: Parts | None = None
    stability: str | None = None
    constant_objective: float | None = None
    unlimited_objective: float | None = None
    linearisation_error: float | None = None
    inputs: dict[str, float] = field(default_factory=dict)

    device_properties: ClassVar[tuple[str, ...]] = ("limits", "amplitude")
    sensor_properties: ClassVar[tuple[str, ...]] = ("noise",)

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)

    @property
    def price(self) -> float | None:
        """What the devices and the sensors cost together, or `None` if none has a price."""
        parts = [*(d for d in self.devices if isinstance(d, Actuator)), *self.sensor_table]
        prices = [part.price for part in parts if part.price is not None]
        return sum(prices) if prices else None

    @property
    def layout_gap(self) -> float | None:
        """`1 − lower_bound/objective`: the most that a better layout could gain."""
        if self.lower_bound is None:
            return None
        return 1 - self.lower_bound / self.objective if self.objective else 0.0

    @property
    def layout_beta(self) -> float:
        """The β that chose the layout. It differs from `beta` after a refit."""
        return self.parameters.get("layout_beta", self.beta)

    @property
    def is_nonlinear(self) -> bool:
        """Whether it is for a nonlinear PDE. `parameters` then counts its `linearisations`."""
        return "linearisations" in self.parameters

    @property
    def has_controller(self) -> bool:
        """Whether the law is a controller in time."""
        return "period" in self.parameters

    def in_dimension(self, dim: int) -> "Summary":
        """A copy whose `sensors` are a read-only array with `dim` columns, even if it is empty."""
        sensors = np.array(self.sensors).reshape(-1, dim)
        sensors.flags.writeable = False
        return replace(self, sensors=sensors)

    def parts(self) -> str:
        """The numbers of devices and of sensors, in words."""
        sensors = f" and {counted(len(self.sensors), 'sensor')}" * bool(len(self.sensors))
        return counted(len(self.devices), "device") + sensors

    def headline(self) -> str:
        """The first line of the printed result."""
        status = "converged" if self.converged else "NOT CONVERGED"
        return f"{self.method}: {status} after {counted(self.iterations, 'iteration')}"

    def caption(self) -> str:
        """The title of a picture."""
        choice = f"β = {self.beta:.3g}"
        if self.layout_gap is not None:
            close = f"within {self.layout_gap:.2%} of the best"
            choice = close if self.layout_gap <= _TELLING else f"objective {self.objective:.4g}"
        devices = self.parts() if self.devices else "No devices"
        status = "" if self.converged else ", not converged"
        return f"{devices}, {self.coverage:.1%} coverage, {choice}{status}"

    def lines(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        modes = f"further modes could remove {self.mode_error:.1e} of the objective"
        accuracy = [("relative gap", f"{self.gap:.1e}")]
        return [
            *self._costs([]),
            *accuracy,
            ("rank, modes", f"{self.rank}, {self.modes} ({modes})"),
        ]

    def _nonlinearity(self) -> str:
        if self.linearisation_error is None:
            return "all figures are its own; simulate runs the nonlinear PDE"
        text = f"its objective is off by {self.linearisation_error:.2%}"
        if not self.parameters["true_adjoints"]:
            return f"{text}; the law, and any gap or comparison, are its own"
        if self.restrictions is not None:
            return f"{text}; the law is corrected for that, but not the comparisons"
        count = self.parameters.get("samples")
        samples = f" of {count} samples" * bool(count)
        return f"{text}; the law is corrected by true adjoints{samples}"

    def _costs(self, comparisons: list[tuple[str, str]]) -> list[tuple[str, str]]:
        origin = f" (refitted from {self.layout_beta:.4g})" * (self.layout_beta != self.beta)
        is_visible = self.standard_error > 1e-8 * self.objective
        error = f" ± {self.standard_error:.1e}" if is_visible else ""
        without = f"uncontrolled {self.uncontrolled_objective:.6e}"
        idle = idle_among(self.devices)
        budget = f" of {self.parameters['budget']:.10g}" if "budget" in self.parameters else ""
        if (gap := self.layout_gap) is not None:
            verdict = f"no layout is more than {gap:.2%} better"
            verdict = verdict if gap <= _TELLING else "too loose to judge this design by"
            comparisons = [*comparisons, ("lower bound", f"{self.lower_bound:.6e} ({verdict})")]
        inputs = ", ".join(f"{name} = {value:.6g}" for name, value in self.inputs.items())
        return [
            *([("inputs", inputs)] if inputs else []),
            ("alpha, beta", f"{self.alpha:.4g}, {self.beta:.4g}{origin}"),
            ("objective", f"{self.objective:.6e}{error} ({without})"),
            *([("linearisation", self._nonlinearity())] if self.is_nonlinear else []),
            *comparisons,
            ("tracking error", f"{self.tracking_error:.6e}"),
            ("effort", f"{self.effort:.6e}"),
            ("coverage", f"{self.coverage:.1%}"),
            ("devices", f"{len(self.devices)}" + f", of which {idle} are idle" * bool(idle)),
            *([] if self.price is None else [("price", f"{self.price:.10g}{budget}")]),
        ]


class HardwareSummary(Summary):
    """The numbers of a design of `Actuators`."""

    def headline(self) -> str:
        """The first line of the printed result."""
        return f"{self.method}: {self.parts()}" + ", NOT CONVERGED" * (not self.converged)

    def caption(self) -> str:
        """The title of a picture."""
        costs = f"{self.objective:.4g}, uncontrolled {self.uncontrolled_objective:.4g}"
        return f"{self.parts()}: objective {costs}"
