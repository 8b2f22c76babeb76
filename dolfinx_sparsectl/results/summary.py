"""The numbers that describe a solve."""

from dataclasses import dataclass
from typing import Any

from ..solvers.records import Iteration
from .devices import Devices


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Summary:
    """The numbers of a solve, equal on all ranks.

    Attributes:
        method: The name of the method.
        parameters: Its settings, and for a refit `layout_beta`.
        alpha: The price of control effort.
        beta: The price of support.
        objective: `tracking_error + alpha * effort + beta * ∫ rms`.
        uncontrolled_objective: The objective without any control.
        tracking_error: `½ E ∫_observe |y − target|²`.
        effort: `½ E ∫_control |u|²`.
        coverage: The share of the control region that carries actuators.
        gap: The duality gap over `objective`. No control of the same modes is better by more.
        mode_error: The share of `objective` that further modes could remove at most. It is an
            estimate for a field, from random probes.
        converged: Whether the method met its tolerance.
        rank: The number of eigenpairs that the method started from.
        modes: The number of random directions to which the control responds.
        history: One record for each iteration.
        devices: The connected parts of the support.
        lower_bound: From `place`: no layout within the budget has a lower objective, for the same
            modes. Otherwise `None`.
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

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)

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

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: beta {self.beta:.4g}, objective {self.objective:.6e}, "
            f"coverage {self.coverage:.1%}>"
        )

    def __str__(self) -> str:
        status = "converged" if self.converged else "NOT CONVERGED"
        steps = "1 iteration" if self.iterations == 1 else f"{self.iterations} iterations"
        origin = f" (refitted from {self.layout_beta:.4g})" * (self.layout_beta != self.beta)
        bound = []
        if self.lower_bound is not None:
            bound = [f"  lower bound     {self.lower_bound:.6e} (layout gap {self.layout_gap:.2%})"]
        return "\n".join(
            [
                f"{self.method}: {status} after {steps}",
                f"  alpha, beta     {self.alpha:.4g}, {self.beta:.4g}{origin}",
                f"  objective       {self.objective:.6e}"
                f" (uncontrolled {self.uncontrolled_objective:.6e})",
                *bound,
                f"  tracking error  {self.tracking_error:.6e}",
                f"  effort          {self.effort:.6e}",
                f"  coverage        {self.coverage:.1%}",
                f"  devices         {len(self.devices)}",
                f"  relative gap    {self.gap:.1e}",
                f"  rank, modes     {self.rank}, {self.modes}"
                f" (further modes could remove {self.mode_error:.1e} of the objective)",
            ]
        )
