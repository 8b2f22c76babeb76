"""Every design over a nonlinear horizon, from those over a linear one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..field.bounds import Bounds
from ..field.coverage import PricedSolution
from ..field.priced_run import Method
from ..hardware.catalogue import Catalogue
from ..hardware.request import Request
from ..horizon.course_results import with_true_costs
from ..horizon.field_design import CourseAreas, CourseRun, deterministic_course
from ..horizon.relinearised import as_linear, mean_alone, with_own_modes
from ..horizon.sampled_loops import excess_costs, fresh_samples
from ..horizon.schedule_design import place_schedule
from ..newton.load_cases import LoadCase
from ..reduction.course_modes import CourseModes
from ..reduction.reduce import ReducedModel, Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result, no_worse, record_of
from ..runtime.errors import NewtonError
from ..runtime.parallel import Array, Mask, largest
from ..runtime.progress import warn
from ..solvers.core.solution import Certificate, Solution
from ..sweeps.course import Course
from ..sweeps.nonlinear_course import true_steps
from .course_steps import (
    EXACT_GAP,
    CourseDesign,
    distance,
    is_random,
    relinearise_run,
    relinearise_with_modes,
)
from .nonlinear_result import warn_if_far
from .relinearisation import LinearDesign, MakeDesign

# The most layouts that searches at one linearisation after another may propose.
_MOST_LAYOUTS = 3
# No further search is needed if a layout's run is this near to the one that it was found at, beside
# its distance from the run without control.
_NEAR = 0.05


class CourseDesigner:
    """Makes the results of the designs for one nonlinear horizon. The methods are collective.

    Args:
        first: Its first linearisation.
        is_mean_alone: Whether the random loads are left out, as for the schedule of a controller.
    """

    def __init__(self, first: Setup, is_mean_alone: bool = False) -> None:
        self._first = first
        self._is_mean_alone = is_mean_alone
        self._uncontrolled: float | None = None

    def relinearised(self, design: MakeDesign, start: Setup, rounds: int = 0) -> CourseDesign:
        """A design at its own linearisation."""
        if self._is_mean_alone:
            return relinearise_run(design, mean_alone(start), 100 * EXACT_GAP, rounds)
        return relinearise_with_modes(design, start, rounds)

    def uncontrolled(self) -> float:
        """The true objective without control, which is infinite if the PDE has no solution then."""
        if self._uncontrolled is None:
            first = self._first
            self._uncontrolled = float(
                np.dot(first.probabilities, [*map(self._idle, first.courses)])
            )
        return self._uncontrolled

    def _idle(self, modes: CourseModes) -> float:
        course = modes.course
        weights, samples = course.weights / len(course.steps), fresh_samples(course, 0)
        is_base = not largest(course.response.comm, np.abs(np.asarray(course.base_loads)))
        try:
            if self._is_mean_alone or not course.response.forcings:
                return float(weights @ (course.costs if is_base else _idle_costs(course)))
            true, excess, _ = excess_costs(course, samples, lambda _: None)
        except NewtonError:
            return np.inf
        if samples.is_whole or not is_base:
            return float(weights @ true)
        return modes.uncontrolled + float(weights @ excess)

    def result(self, design: CourseDesign, **changes: Any) -> Result:
        """The design with its figures on the true PDE, and some `changes` of its summary."""
        linear, setup, comm = design.linear, design.setup, design.setup.nodes.comm
        record = replace(record_of(linear.result), setup=setup)
        linear.warn()
        if not design.is_settled:
            warn(comm, f"The linearisation did not settle: its mismatch is {linear.mismatch:.1e}.")
        if not self._is_mean_alone:
            record = with_true_costs(record)[0]
            true = record.summary.objective
            off = abs(linear.result.objective / true - 1) if true else 0.0
            changes["linearisation_error"] = off
            warn_if_far(comm, off, true_adjoints=False)
        summary = replace(record.summary, **changes)
        # Without random loads, the linearisation about the run has the true adjoint.
        known = {"linearisations": linear.rounds, "true_adjoints": not is_random(setup)}
        summary = replace(
            summary,
            parameters=summary.parameters | known,
            uncontrolled_objective=self.uncontrolled(),
            gap=max(summary.gap, linear.mismatch),
            converged=summary.converged and design.is_settled,
            lower_bound=None,
        )
        return Result(replace(record, summary=summary), partial(self._refit, design))

    def _refit(self, design: CourseDesign, other: Solvable | None) -> Result:
        setup = design.setup if other is None else setup_of(other, like=design.setup)
        designer = self if other is None else CourseDesigner(setup)
        return designer.result(designer.relinearised(_fixed(design.linear.result), setup))

    def best_layout(
        self, search: MakeDesign, start: Setup, greedy: MakeDesign | None = None
    ) -> tuple[CourseDesign, Result]:
        """Search, settle the layout at its own run, and search again if that run is far.

        Args:
            search: Finds a layout on a linear horizon.
            start: The first linearisation.
            greedy: Finds a rough layout sooner, whose run is a better one to search at.

        Returns:
            The best design, and the result of the search that found it.
        """
        setup, rounds = start, 0
        if greedy is not None:
            layout = LinearDesign.of(greedy, as_linear(mean_alone(start))).result
            rough = relinearise_run(_fixed(layout), mean_alone(start), 1.0)
            setup, rounds = rough.setup, rough.linear.rounds
            setup = setup if self._is_mean_alone else with_own_modes(setup)
        found: dict[object, tuple[CourseDesign, Result]] = {}
        while len(found) < _MOST_LAYOUTS:
            layout = LinearDesign.of(search, as_linear(setup)).result
            if (key := tuple((own.centre, own.size) for own in layout.devices)) in found:
                break
            design = self.relinearised(_fixed(layout), setup, rounds)
            found[key] = (design, layout)
            if distance(design.setup, setup) <= _NEAR * distance(design.setup, self._first):
                break
            setup, rounds = design.setup, design.linear.rounds
        return min(found.values(), key=lambda pair: pair[0].linear.result.objective)


def _idle_costs(course: Course) -> Array:
    """The tracking costs of the run at the mean loads without control. Collective."""
    assert course.pde is not None
    run = true_steps(course.pde, course.recipe, lambda _: [LoadCase()])
    return np.concatenate([own.costs for own in run])


def _fixed(layout: Result) -> MakeDesign:
    return lambda setup: layout.refit(ReducedModel(setup))


@dataclass(frozen=True, kw_only=True)
class SettledSolution(Solution):
    """What the search for β needs of a `design`. It has no `controls`."""

    design: CourseDesign


class NonlinearCourseRun:
    """The `PricedRun` of a nonlinear horizon."""

    def __init__(self, setup: Setup, method: Method, bounds: Bounds | None, seed: int = 0) -> None:
        self._linear: Callable[[Setup], CourseRun] = lambda own: CourseRun(
            own, method, bounds, seed
        )
        self._designer = CourseDesigner(setup)
        self._first = self._last = setup

    @property
    def beta_max(self) -> float:
        """The smallest β at which the control is zero, for the linearisation without control."""
        return self._linear(as_linear(self._first)).beta_max

    def attempt(self, beta: float) -> PricedSolution:
        """Solve, from the linearisation of the last attempt."""

        def design(setup: Setup) -> Result:
            run = self._linear(setup)
            return run.result(run.attempt(beta))

        found = self._designer.relinearised(design, self._last)
        self._last, result = found.setup, found.linear.result
        figures = Certificate(
            result.tracking_error, result.objective, result.gap * result.objective
        )
        solution = SettledSolution(
            [], None, record_of(result).support, figures, "", (), design=found
        )
        return PricedSolution(beta, result.coverage, solution)

    def result(self, trial: PricedSolution) -> Result:
        """The result of any earlier attempt."""
        assert isinstance(trial.solution, SettledSolution)
        return self._designer.result(trial.solution.design)


def deterministic_nonlinear_course(
    setup: Setup, beta: float, bounds: Bounds | None, settings: dict[str, Any]
) -> Result:
    """One control for all loads."""
    designer = CourseDesigner(setup)
    design = partial(deterministic_course, beta=beta, bounds=bounds, settings=settings)
    return designer.result(designer.relinearised(design, setup))


class NonlinearCourseAreas:
    """The `AreaRun` of a nonlinear horizon."""

    def __init__(self, setup: Setup, bounds: Bounds | None, seed: int) -> None:
        self._linear: Callable[[Setup], CourseAreas] = lambda own: CourseAreas(own, bounds, seed)
        self._designer = CourseDesigner(setup)
        self._setup = setup
        self._last: Result | None = None
        self.layouts: dict[float, Mask] = {}

    def result(self, coverage: float) -> Result:
        """The best layout within a checked share of the control region."""

        def search(setup: Setup) -> Result:
            areas = self._linear(setup)
            areas.layouts = dict(self.layouts)
            return areas.result(coverage)

        design, found = self._designer.best_layout(search, self._setup)
        result = self._designer.result(design, method=found.method, parameters=found.parameters)
        result = no_worse(result, self._last)
        self._setup, self._last = design.setup, result
        self.layouts[coverage] = record_of(result).support
        return result


def nonlinear_schedule(
    request: Request, catalogue: Catalogue, is_mean_alone: bool = False
) -> Result:
    """Devices with their schedules."""
    designer, start = CourseDesigner(catalogue.setup, is_mean_alone), catalogue.setup

    def search(setup: Setup, is_greedy: bool = False) -> Result:
        # The candidates are the same for every linearisation.
        return place_schedule(request, replace(catalogue, setup=setup), is_greedy=is_greedy)

    if catalogue.devices.constraints.number_of_choices() == 1:
        return designer.result(designer.relinearised(search, start))
    return designer.result(designer.best_layout(search, start, partial(search, is_greedy=True))[0])
