"""Devices, sensors and controllers for a nonlinear PDE, designed on its linearisations."""

import warnings
from collections.abc import Callable
from functools import partial

from ..feedback.feedback_design import place_in_time
from ..hardware.catalogue import Catalogue
from ..hardware.request import Request
from ..laws.record import LawRecord
from ..reduction.reduce import ReducedModel, Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result, record_of
from ..runtime.errors import InputError, NewtonError, SingularOperatorError
from ..static.dial_law import DialLaw
from ..static.static_design import place_settled
from .corrected_dials import corrected_dials
from .exchanges import exchanged
from .nonlinear_result import finished, idle_objective, judged, unsettled
from .relinearisation import CLOSE, ROUGH, LinearDesign, drift_to, relinearise

# The searches that only find the operating point, and those whose layouts are compared.
_MOST_STARTS, _MOST_LAYOUTS = 6, 3


def nonlinear_hardware(request: Request, catalogue: Catalogue) -> Result:
    """Search, settle the layout at its own state, and search there again. Collective."""
    if request.gap is not None:
        raise InputError("gap is not supported for a nonlinear problem, which has no lower bound.")
    first = catalogue.setup

    def search(asked: Request, setup: Setup) -> Result:
        is_known = setup is first and asked is request
        design = place_settled if asked.period is None else place_in_time
        return design(asked, catalogue if is_known else asked.on(setup))

    # Devices that know the loads have about the same mean dials, and are found far sooner.
    known = request.without_feedback()
    if request.period is None:
        idle_objective(first)
    # Given devices are cheap to settle now, which spares a second controller later.
    is_given = request.sensors and catalogue.devices.constraints.number_of_choices() == 1
    limits = (CLOSE / 10, 2 * _MOST_STARTS) if is_given else (ROUGH, _MOST_STARTS)
    found = relinearise(partial(search, known if request.sensors else request), first, *limits)[-1]
    if request.sensors:
        found = _next(partial(search, request), found)
    layouts: dict[object, LinearDesign] = {}
    while (key := _layout(found)) not in layouts:
        layouts[key] = settled = _settled(found.result, found)
        if len(layouts) == _MOST_LAYOUTS or not _has_moved(found.setup, settled.setup):
            break
        found = _next(partial(search, request), settled)
    if request.period is None:
        found = exchanged(request, found)
        if (key := _layout(found)) not in layouts:
            layouts[key] = _settled(found.result, found)
    return _best(list(layouts.values()))


def _next(design: Callable[[Setup], Result], last: LinearDesign) -> LinearDesign:
    return LinearDesign.of(design, last.setup, last.rounds)


def _layout(design: LinearDesign) -> object:
    """What tells one layout from another."""
    result = design.result
    return tuple(device.centre for device in result.devices), result.sensors.tobytes()


def _has_moved(old: Setup, new: Setup) -> bool:
    """Whether a search at the new linearisation might choose otherwise."""
    assert new.nonlinear is not None
    states = enumerate(new.nonlinear.states)
    return new is not old and max(drift_to(old, index, own) for index, own in states) > ROUGH / 5


def _settled(layout: Result, start: Setup | LinearDesign) -> LinearDesign:
    """The same hardware, with the law of the linearisation at its own mean state."""
    return relinearise(lambda setup: layout.refit(ReducedModel(setup)), start, CLOSE)[-1]


def _best(designs: list[LinearDesign]) -> Result:
    """A controller is judged on its own linearisation, and a static law on the PDE itself."""
    if record_of(designs[0].result).summary.has_controller:
        design = min(designs, key=lambda own: own.result.objective)
        record, is_corrected = record_of(design.result), False
    else:
        record, design, is_corrected = _best_static(designs)
    design.warn()
    if design.mismatch > CLOSE and not is_corrected:
        record = unsettled(record, design.mismatch)
    return finished(record, partial(_refit, design), design.rounds + is_corrected, is_corrected)


def _best_static(designs: list[LinearDesign]) -> tuple[LawRecord, LinearDesign, bool]:
    """The best law with its design, and whether it is corrected. All see the same samples."""
    found: list[tuple[LawRecord, LinearDesign, bool]] = []
    errors = []
    for design in designs:
        record = record_of(design.result)
        # Dials that know nothing of the sources cannot follow each outcome's best ones.
        if not any(isinstance(law, DialLaw) and law.program.is_constant for law in record.laws):
            try:
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    found.append((judged(corrected_dials(record)), design, True))
            except (NewtonError, SingularOperatorError) as error:
                errors.append(error)
    # A fit to few samples can be worse than the linearisation, if that is nearly right.
    design = min(found, key=lambda own: own[0].summary.objective)[1] if found else designs[-1]
    try:
        found.append((judged(record_of(design.result)), design, False))
    except NewtonError as error:
        errors.append(error)
    if not found:
        raise errors[-1]
    return min(found, key=lambda own: own[0].summary.objective)


def _refit(design: LinearDesign, other: Solvable | None) -> Result:
    if other is None:
        return _best([design])
    setup = setup_of(other, like=design.setup)
    if not record_of(design.result).summary.has_controller:
        idle_objective(setup)
    return _best([_settled(design.result, setup)])
