"""`solve`, `path`, `solve_deterministic` and areas for a nonlinear PDE."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

from ..field.area import FieldAreas, require_alpha
from ..field.bounds import Bounds, refuse_free_control
from ..field.coverage import PricedSolution
from ..field.deterministic import constant_field
from ..field.priced import FixedLayout, check_masses
from ..field.priced_run import DEFAULT_METHOD, FieldRun, Method
from ..laws.record import LawRecord
from ..reduction.reduce import Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result, no_worse, record_of
from ..runtime.errors import InputError
from ..runtime.parallel import Mask
from ..solvers.core.solution import Certificate, Solution
from ..solvers.price.projected import ProjectedNIRLS
from .corrected_field import CorrectedField, FieldTask, can_correct
from .nonlinear_result import finished, idle_objective, judged, unsettled
from .relinearisation import CLOSE, ROUGH, LinearDesign, relinearise

# Layouts of an area are rounded, so they need not settle. After so many the best of the last wins.
_MOST_LAYOUTS = 4
# The relative gap of a design that only has to find the operating point.
_ROUGH_GAP = 1e-3


@dataclass(frozen=True)
class FieldAttempt(PricedSolution):
    """A solution, with what makes its result."""

    finish: Callable[[], Result]


class FieldDesigner:
    """Does one task for one β after another, each from the last linearisation. Collective."""

    def __init__(self, setup: Setup) -> None:
        idle_objective(setup)
        self.setup = setup
        self._corrected: CorrectedField | None = None

    def attempt(self, task: FieldTask, labels: dict[str, Any] | None = None) -> FieldAttempt:
        """Solve. `labels` are further parameters of the summary, and perhaps its "method"."""
        corrects = can_correct(self.setup, task)
        rough = replace(task, settings=task.settings | {"tol": _ROUGH_GAP}) if corrects else task
        linear = relinearise(partial(_linear, rough), self.setup, ROUGH if corrects else CLOSE)[-1]
        self.setup = linear.setup
        labels = {"method": linear.result.method} | (labels or {})
        if not corrects:
            summary, support = record_of(linear.result).summary, record_of(linear.result).support
            certificate = Certificate(summary.tracking_error, summary.objective, 0.0)
            solution = Solution([], None, support, certificate, "", ())
            finish = partial(_as_linearised, task, linear, labels)
            return FieldAttempt(task.beta, summary.coverage, solution, finish)
        if self._corrected is None or self._corrected.setup is not self.setup:
            self._corrected = CorrectedField(self.setup, task)
        field, cost = self._corrected, self.setup.reduction.cost
        solution, adjoints = field.solve(task)
        coverage = cost.coverage(solution.support)

        def corrected() -> Result:
            record = field.record(task, solution, adjoints, labels["method"])
            record = judged(_labelled(record, labels), field.is_exact)
            if task.responds and task.bounds is not None:
                # The design has a control for each outcome, so it tells just what the law loses.
                own, best = record.summary.objective, solution.certificate.objective
                lost = max(1 - best / own, 0.0) if own else 0.0
                record = replace(record, summary=replace(record.summary, mode_error=lost))
            return _finished(task, record, linear.rounds + 1, true_adjoints=True)

        return FieldAttempt(task.beta, coverage, solution, corrected)


def _linear(task: FieldTask, setup: Setup) -> Result:
    """The design on one linearisation."""
    if not task.responds:
        return constant_field(setup, task.beta, task.bounds, task.layout, task.settings)
    method = ProjectedNIRLS(**task.settings)
    if task.layout is not None:
        return FixedLayout(setup, method, 0.0, task.layout, task.bounds, task.seed).refit(None)
    run = FieldRun(setup, method, task.bounds, task.seed)
    return run.result(run.attempt(task.beta))


def _as_linearised(task: FieldTask, linear: LinearDesign, labels: dict[str, Any]) -> Result:
    linear.warn()
    record = record_of(linear.result)
    if linear.mismatch > CLOSE:
        record = unsettled(record, linear.mismatch)
    return _finished(task, judged(_labelled(record, labels)), linear.rounds, true_adjoints=False)


def _labelled(record: LawRecord, labels: dict[str, Any]) -> LawRecord:
    parameters = {k: v for k, v in record.summary.parameters.items() if k != "layout_beta"} | labels
    summary = replace(record.summary, method=parameters.pop("method"), parameters=parameters)
    return replace(record, summary=summary)


def _finished(task: FieldTask, record: LawRecord, rounds: int, true_adjoints: bool) -> Result:
    assert record.setup is not None
    fixed = replace(task, layout=record.support)
    refit = partial(_refit, record.setup, fixed, record.summary.layout_beta)
    return finished(record, refit, rounds, true_adjoints)


def _refit(origin: Setup, task: FieldTask, layout_beta: float, other: Solvable | None) -> Result:
    setup = origin if other is None else setup_of(other, like=origin)
    if task.responds:
        check_masses(origin, setup)
    labels = {"layout_beta": layout_beta}
    return FieldDesigner(setup).attempt(replace(task, beta=0.0), labels).finish()


class NonlinearRun:
    """The `PricedRun` of a nonlinear PDE."""

    def __init__(self, setup: Setup, method: Method, bounds: Bounds | None, seed: int = 0) -> None:
        if not isinstance(method, ProjectedNIRLS):
            raise InputError(
                f"{type(method).__name__} is not supported for a nonlinear problem. Leave out "
                "method=."
            )
        self._first = setup
        self._task = FieldTask(0.0, asdict(method), bounds, seed=seed)
        self._designer = FieldDesigner(setup)

    @cached_property
    def beta_max(self) -> float:
        """The smallest β at which no control is stationary."""
        return CorrectedField(self._first, replace(self._task, bounds=None)).beta_max()

    def attempt(self, beta: float) -> PricedSolution:
        """Solve, from the linearisation of the last attempt."""
        if not (beta or self._first.reduction.cost.alpha):
            raise refuse_free_control(self._task.bounds)
        return self._designer.attempt(replace(self._task, beta=beta))

    def result(self, trial: PricedSolution) -> Result:
        """The result of an attempt."""
        assert isinstance(trial, FieldAttempt)
        return trial.finish()


def nonlinear_deterministic(
    setup: Setup, beta: float, bounds: Bounds | None, settings: dict[str, Any]
) -> Result:
    """The best control for all outcomes. `settings` has the solver's two limits."""
    return FieldDesigner(setup).attempt(FieldTask(beta, settings, bounds, responds=False)).finish()


class NonlinearAreas:
    """The `AreaRun` of a nonlinear PDE. Linearisations choose a layout, true adjoints its law."""

    def __init__(self, setup: Setup, bounds: Bounds | None, seed: int) -> None:
        require_alpha(setup, bounds)
        idle_objective(setup)
        self._setup = setup
        self._task = FieldTask(0.0, asdict(DEFAULT_METHOD), bounds, seed=seed)
        self._last: Result | None = None
        self.layouts: dict[float, Mask] = {}

    def result(self, coverage: float) -> Result:
        """The best layout found within a checked share of the control region."""
        designs = relinearise(partial(self._layout, coverage), self._setup, ROUGH, _MOST_LAYOUTS)
        labels = {"method": "BestArea", "coverage": coverage, "seed": self._task.seed}
        fits = [LinearDesign.of(partial(self._law, own, labels), own.setup) for own in designs[-2:]]
        best = min(fits, key=lambda fit: fit.result.objective)
        best.warn()
        result = no_worse(best.result, self._last)
        self._setup, self._last = best.setup, result
        self.layouts[coverage] = record_of(result).support
        return result

    def _layout(self, coverage: float, setup: Setup) -> Result:
        run = FieldAreas(setup, self._task.bounds, self._task.seed)
        run.layouts = dict(self.layouts)
        return run.result(coverage)

    def _law(self, design: LinearDesign, labels: dict[str, Any], setup: Setup) -> Result:
        task = replace(self._task, layout=record_of(design.result).support)
        return FieldDesigner(setup).attempt(task, labels).finish()
