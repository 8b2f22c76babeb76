"""Which code designs for which kind of problem."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..feedback.feedback_design import place_in_time
from ..field.area import AreaRun, FieldAreas
from ..field.bounds import Bounds
from ..field.deterministic import deterministic_field
from ..field.priced_run import DEFAULT_METHOD, FieldRun, Method, PricedRun
from ..hardware.catalogue import Catalogue
from ..hardware.request import Request
from ..horizon.field_design import CourseAreas, CourseRun, deterministic_course
from ..horizon.following_design import Following, PlaceHardware
from ..horizon.relinearised import is_nonlinear
from ..horizon.schedule_design import place_schedule
from ..nonlinear.course_designs import (
    NonlinearCourseAreas,
    NonlinearCourseRun,
    deterministic_nonlinear_course,
    nonlinear_schedule,
)
from ..nonlinear.field_designs import (
    NonlinearAreas,
    NonlinearRun,
    nonlinear_deterministic,
)
from ..nonlinear.hardware_designs import nonlinear_hardware
from ..reduction.setup import Setup
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.progress import warn
from ..static.static_design import place_settled


@dataclass(frozen=True)
class Designer:
    """How one kind of problem answers each call, once the arguments are checked. Collective.

    Attributes:
        priced: For `solve` and `path`, given a seed.
        deterministic: For `solve_deterministic`, given β and the solver's settings.
        areas: For `place` with a coverage, given a seed.
        hardware: For `place` with actuators.
    """

    priced: Callable[[Setup, Method, Bounds | None, int], PricedRun]
    deterministic: Callable[[Setup, float, Bounds | None, dict[str, Any]], Result]
    areas: Callable[[Setup, Bounds | None, int], AreaRun]
    hardware: Callable[[Request, Catalogue], Result]

    def unrestricted(self, setup: Setup, bounds: Bounds | None, seed: int) -> float:
        """The objective with actuators everywhere, below which no price or budget gets."""
        if not setup.reduction.cost.alpha:
            raise InputError(
                "With alpha=0 a path has no end to be extended to, since beta=0 is ill-posed. Pass "
                "the betas to path."
            )
        # The user does not get this design, so only its objective can be worth a warning.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            run = self.priced(setup, DEFAULT_METHOD, bounds, seed)
            result = run.result(run.attempt(0.0))
        if not result.converged:
            message = "The design with actuators everywhere, which ends the path, did not converge."
            warn(setup.nodes.comm, f"{message} Its relative gap is {result.gap:.1e}.")
        return result.objective


def _linear_hardware(request: Request, catalogue: Catalogue) -> Result:
    design = place_settled if request.period is None else place_in_time
    return design(request, catalogue)


_NONLINEAR = Designer(
    NonlinearRun,
    nonlinear_deterministic,
    NonlinearAreas,
    nonlinear_hardware,
)
_LINEAR = Designer(FieldRun, deterministic_field, FieldAreas, _linear_hardware)


def _horizon_hardware(
    schedules: PlaceHardware, following: Following, request: Request, catalogue: Catalogue
) -> Result:
    if request.gap is not None:
        raise InputError("gap is not supported for a Horizon, whose devices have no lower bound.")
    if request.sensors and request.period is None:
        raise InputError("Over a Horizon, sensors are not supported without a period.")
    return (following.place if request.sensors else schedules)(request, catalogue)


_HORIZON = Designer(
    CourseRun,
    deterministic_course,
    CourseAreas,
    partial(_horizon_hardware, place_schedule, Following(place_schedule, place_in_time)),
)
_NONLINEAR_HORIZON = Designer(
    NonlinearCourseRun,
    deterministic_nonlinear_course,
    NonlinearCourseAreas,
    partial(
        _horizon_hardware,
        nonlinear_schedule,
        Following(partial(nonlinear_schedule, is_mean_alone=True), nonlinear_hardware),
    ),
)


def designer_of(setup: Setup) -> Designer:
    """That of the kind of a problem."""
    if setup.courses:
        return _NONLINEAR_HORIZON if is_nonlinear(setup) else _HORIZON
    return _NONLINEAR if setup.nonlinear else _LINEAR
