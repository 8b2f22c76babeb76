"""What a law achieves on a problem, as the user sees it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..laws.outcome import Outcome, RandomState
from ..online.signals import Failures
from ..reduction.setup import Setup
from ..runtime.errors import InputError
from ..runtime.table import Described
from .error_fields import error_functions
from .misfit import error_field
from .regions import RegionErrors, errors_by_region
from .stepwise import StepStates, stepwise, with_progress
from .trial import Trial


class Evaluation(Described):
    """What a law achieves, unchanged, on a problem. It comes from `evaluate`.

    Its methods are collective. Its attributes and its `str` are not.

    Attributes:
        objective: `tracking_error + alpha * effort + beta * ∫ rms`, with the problem's α and the
            law's β. It is infinite if the loop is unstable, as are the next two.
        tracking_error: `½ E ∫_observe |track − target|²`.
        effort: `½ E ∫_control |u|²`.
        standard_error: The standard error of `objective`, from sampling under limits and from
            probing the variance of a field.
        stable: Whether the loop settles, in every scenario.
        failed_devices: The indices of the devices that the law does without.
        failed_sensors: The indices of the sensors that the law does without.
    """

    def __init__(self, trial: Trial, failures: Failures) -> None:
        self._trial, self._failures, design = trial, failures, trial.record.summary
        self.failed_devices, self.failed_sensors = failures.devices, failures.sensors
        if trial.is_own and not failures:
            costs = (design.objective, design.tracking_error, design.effort, design.standard_error)
        else:
            costs = trial.costs(self._outcomes)
        self.objective, self.tracking_error, self.effort, self.standard_error = map(float, costs)
        self.stable = bool(np.isfinite(self.objective))

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        return self._trial.outcomes(self._failures)

    @cached_property
    def _cases(self) -> Setup:
        """The scenarios of the `_states`."""
        setup = self._trial.setup
        return stepwise(setup) if setup.courses else setup

    @cached_property
    def _states(self) -> Iterable[RandomState]:
        if not self.stable:
            raise InputError("The loop is unstable, so its error has no steady distribution.")
        if sweeps := [outcome.steps for outcome in self._outcomes if outcome.steps]:
            return StepStates(sweeps, self._trial.setup)
        return [outcome.state() for outcome in self._outcomes if outcome.state]

    @cached_property
    def _functions(self) -> tuple[fem.Function, fem.Function]:
        return error_functions(self._cases, self._states)

    def error_mean(self) -> fem.Function:
        """The mean of `track − target` over the loads, the noise, the scenarios and any horizon.

        The Function has the shape of `track` and covers the whole mesh. If `track` exists only on
        facets, each cell holds the average over its observed ones. If the target is a callable that
        fails outside the observed region, the Function is zero there.
        """
        return self._functions[0]

    def error_std(self) -> fem.Function:
        """The standard deviation of `track − target`, with the components' variances added."""
        return self._functions[1]

    def error_by_region(
        self, regions: Mapping[str, ufl.Measure] | None = None, *, band: Any = None
    ) -> RegionErrors:
        """A table of the error `track − target` in its own unit, with a row for each region.

        Args:
            regions: Measures of cells or facets by name, such as `{"hall": domain.dx("hall")}`.
                They need not be observed. By default the observed region.
            band: The largest magnitude of the error that is acceptable, or for a real scalar the
                pair of its lowest and its highest value.
        """
        return errors_by_region(self._cases, lambda: self._states, regions, band)

    def _headline(self) -> str:
        if not self.stable:
            return "Evaluation: UNSTABLE"
        if self._trial.setup.courses and not self._trial.record.summary.has_controller:
            return f"Evaluation: objective {self.objective:.6e}"
        return f"Evaluation: stable, objective {self.objective:.6e}"

    def _lines(self) -> list[tuple[str, str]]:
        error = f" ± {self.standard_error:.1e}" * bool(self.standard_error)
        designed = self._trial.record.summary.objective
        is_timed = self._trial.record.summary.has_controller
        is_linearised = is_timed and self._trial.setup.nonlinear is not None
        failed = {"failed devices": self.failed_devices, "failed sensors": self.failed_sensors}
        return [
            ("objective", f"{self.objective:.6e}{error} (as designed {designed:.6e})"),
            *([("nonlinear PDE", "these figures are of its linearisation")] * is_linearised),
            ("tracking error", f"{self.tracking_error:.6e}"),
            ("effort", f"{self.effort:.6e}"),
            *((name, ", ".join(map(str, some))) for name, some in failed.items() if some),
        ]


def errors_by_cell(evaluation: Evaluation) -> dict[str, fem.Function]:
    """The rms error in each observed cell, by the name of its panel. Collective."""
    trial, states = evaluation._trial, evaluation._states  # noqa: SLF001
    idle = trial.loops.uncontrolled()
    cases = {
        "error without control": None if idle is None else with_progress(trial.setup, idle),
        "error with control": (state.columns() for state in states),
    }
    setup = evaluation._cases  # noqa: SLF001
    return {name: error_field(setup, own) for name, own in cases.items() if own is not None}
