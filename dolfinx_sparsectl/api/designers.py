"""Which code designs for which kind of problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..feedback.feedback_design import place_in_time
from ..field.area import AreaRun, FieldAreas
from ..field.bounds import Bounds
from ..field.deterministic import deterministic_field
from ..field.priced_run import FieldRun, Method, PricedRun, unrestricted_objective
from ..hardware.catalogue import Catalogue
from ..hardware.request import Request
from ..reduction.setup import Setup
from ..results.result import Result
from ..static.static_design import place_settled


@dataclass(frozen=True)
class Designer:
    """How one kind of problem answers each call, once the arguments are checked. Collective.

    Attributes:
        priced: For `solve` and `path`.
        unrestricted: The objective with actuators everywhere, given a seed. It ends a path.
        deterministic: For `solve_deterministic`, given β and the solver's settings.
        areas: For `place` with a coverage, given a seed.
        hardware: For `place` with actuators.
    """

    priced: Callable[[Setup, Method, Bounds | None], PricedRun]
    unrestricted: Callable[[Setup, Bounds | None, int], float]
    deterministic: Callable[[Setup, float, Bounds | None, dict[str, Any]], Result]
    areas: Callable[[Setup, Bounds | None, int], AreaRun]
    hardware: Callable[[Request, Catalogue], Result]


def _linear_hardware(request: Request, catalogue: Catalogue) -> Result:
    design = place_settled if request.period is None else place_in_time
    return design(request, catalogue)


_LINEAR = Designer(
    FieldRun, unrestricted_objective, deterministic_field, FieldAreas, _linear_hardware
)


def designer_of(setup: Setup) -> Designer:
    """That of the kind of a problem."""
    return _LINEAR
