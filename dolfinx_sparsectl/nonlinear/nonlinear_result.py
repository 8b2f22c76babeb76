"""A result on a nonlinear PDE: its figures, its states and its adjoints are the true ones."""

from collections.abc import Callable
from dataclasses import astuple, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..evaluation.trial import Trial, TrialArguments
from ..evaluation.true_loops import TrueLoops, uncontrolled_objective
from ..field.bounded_law import BoundedLaw
from ..field.field_law import FieldLaw
from ..laws.law import Law, LawInput
from ..laws.record import LawRecord
from ..laws.scaling import scaled_controls
from ..linalg.scalars import Scalars
from ..newton.load_cases import LoadCase
from ..online.signals import Failures
from ..reduction.setup import Setup
from ..results.result import Result
from ..runtime.parallel import Array
from ..runtime.progress import log, stage, warn
from ..summaries.summary import Restrictions
from .one_outcome import best_control, tracking_of

# A linearisation whose objective is off by more than this share is worth a warning.
_FAR = 0.2


class NonlinearResult(Result):
    """A `Result` whose PDE is solved by Newton's method."""

    def _exact(self, law: Law, index: int, given: LawInput) -> Scalars:
        if isinstance(law, BoundedLaw) or (isinstance(law, FieldLaw) and law.gains is not None):
            return best_control(self._own, index, law, law.deviations(given))
        return super()._exact(law, index, given)

    def _case(self, law: Law, index: int, given: LawInput, exact: bool) -> LoadCase:
        own = self._own
        own.nodes.require_unmoved("the law")
        if exact and not law.responds_to_all_modes:
            control = scaled_controls(own, self._exact(law, index, given)[:, None])
            deviations = law.deviations(given)
            loads = own.setup.discrete[index].response.actuation.apply(control)
        else:
            deviations, loads = law.forcing(own, index, given, exact=False)
        return LoadCase(loads, deviations, name="the given loads")

    def _settled(
        self, law: Law, index: int, given: LawInput, exact: bool, input_change: Array
    ) -> Array:
        setup = self._own.setup
        assert setup.nonlinear is not None
        case = self._case(law, index, given, exact)
        with setup.nonlinear.held(input_change):
            return setup.nonlinear.solve(index, [case])[0] - setup.discrete[index].mean_state

    def _adjoint(self, law: Law, index: int, given: LawInput, exact: bool) -> Array:
        setup = self._own.setup
        assert setup.nonlinear is not None
        case = self._case(law, index, given, exact)
        tracking = tracking_of(setup, index, case.deviations, law.input_change)
        adjoint = tracking.solve([case], [setup.nonlinear.states[index]], None)[2][0]
        return setup.discrete[index].response.actuation.apply_transpose(adjoint)


def idle_objective(setup: Setup) -> float:
    """The true objective without control. It is worked out once, on the first setup. Collective."""
    assert setup.nonlinear is not None
    known = setup.nonlinear.uncontrolled
    if not known:
        with stage("certify"):
            known.append(uncontrolled_objective(setup))
    return known[0]


def judged(record: LawRecord, is_exact: bool = False) -> LawRecord:
    """A static law with its figures on the nonlinear PDE, which it has if it `is_exact`."""
    setup, design = record.setup, record.summary
    assert setup is not None
    trial = Trial(record, setup, TrialArguments())
    assert isinstance(trial.loops, TrueLoops)
    objective, tracking, effort, error = design.objective, design.tracking_error, design.effort, 0.0
    with stage("certify"):
        linear = [loop.outcome(Failures()) for loop in trial.loops.linear]
        if not is_exact:
            objective, tracking, effort, error = trial.costs(trial.loops.given(Failures(), linear))
    claimed = trial.costs(linear)[0]
    log(setup.nodes.comm, f"nonlinear objective {objective:.9e}, linearised {claimed:.9e}")
    summary = replace(
        design,
        objective=objective,
        uncontrolled_objective=idle_objective(setup),
        tracking_error=tracking,
        effort=effort,
        standard_error=error,
        restrictions=design.restrictions and _restricted(design.restrictions, objective),
        linearisation_error=abs(claimed / objective - 1) if objective else 0.0,
    )
    return replace(record, summary=summary)


def _restricted(linear: Restrictions, objective: float) -> Restrictions:
    """The true objective, also for each restriction that changes nothing."""
    return Restrictions(*(objective if own == linear.sensed else own for own in astuple(linear)))


def warn_if_far(comm: MPI.Comm, error: float, true_adjoints: bool) -> None:
    """Warn of a `linearisation_error` that is large."""
    if error > _FAR:
        advice = "The law is designed on it, so a better one may exist."
        if true_adjoints:
            advice = "The law is corrected for that, but a layout from place may not be the best."
        message = (
            f"The linearisation is far from the nonlinear PDE: its objective is off by {error:.0%}"
        )
        warn(comm, f"{message}. {advice}")


def finished(
    record: LawRecord, refit: Callable[[Any], Result], rounds: int, true_adjoints: bool
) -> Result:
    """The result of a `judged` law or of a controller, with a warning if it is far from linear."""
    summary, comm = record.summary, record.nodes.comm
    parameters = summary.parameters | {"linearisations": rounds, "true_adjoints": true_adjoints}
    if summary.objective == np.inf:
        warn(comm, "The dials of this design do not settle on the nonlinear PDE, for some loads.")
    else:
        warn_if_far(comm, summary.linearisation_error or 0.0, true_adjoints)
    summary = replace(summary, parameters=parameters, lower_bound=None)
    return NonlinearResult(replace(record, summary=summary), refit)


def unsettled(record: LawRecord, mismatch: float) -> LawRecord:
    """Warn that a design's linearisation is not that of its own state, and mark it."""
    cause = f"it is still {mismatch:.1%} away from the one at the design's own state"
    if mismatch == np.inf:
        cause = "the PDE has no regular solution under the design's mean control"
    warn(record.nodes.comm, f"The linearisation did not settle: {cause}.")
    return replace(record, summary=replace(record.summary, converged=False))
