"""The law of a controller that feeds a schedule forward, and regulates what deviates from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ..feedback.dynamics import dynamics_of
from ..feedback.feedback_law import FeedbackLaw, FeedbackSummary
from ..feedback.in_time import RunawayLoops
from ..feedback.installed_model import InstalledModel
from ..feedback.rest import rest_setup
from ..laws.law import LawInput, SavedLaw, Series
from ..laws.testbed import Loops, Testbed
from ..laws.timeline import Timeline
from ..linalg.scalars import Scalars
from ..reduction.operating import relinearised, settled_under
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from ..storage.schema import DamageError
from .course_summary import horizon_line
from .following_loops import FollowingLoop, FollowingLoops
from .mean_runs import MeanPlant, MeanRun

_ONLY_PLANNED = (
    "For a controller, time= gives the planned run at the mean loads, and takes no loads, "
    "readings, inputs or failures. For a run with those, use simulate."
)


class FollowingSummary(FeedbackSummary):
    """The numbers of a controller over a horizon. Its loads start at their mean."""

    def _nonlinearity(self) -> str:
        return "the mean run is true; what the random loads add is the linearisation's, at the end"

    def lines(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        return [horizon_line(self.parameters), *super().lines()]


@dataclass(frozen=True)
class FollowingLaw(FeedbackLaw):
    """A `FeedbackLaw` whose plan has a schedule. Its `model` is the problem at the last data.

    Attributes:
        planned: The mean run of the whole hardware on the law's own problem, if that is known.
    """

    planned: MeanRun | None = None

    key = "following"
    summary_type = FollowingSummary

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The planned dials at `time`, or else those that are given as `applied`."""
        if self.time is None:
            return super().amplitudes(comm, given)
        assert self.timeline is not None
        extras = (given.readings, given.applied, self.input_change)
        if given.realisations or given.failures or any(own is not None for own in extras):
            raise InputError(_ONLY_PLANNED)
        return self.timeline.schedule[self.timeline.locate(self.time)[0]].ravel()

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The planned dials at `time`."""
        if self.time is None:
            return super().dials(comm, given)
        return self.amplitudes(comm, given).reshape(self.plan.dial_shape)

    def _states(self, own: Testbed, scenario: int, times: Array | None) -> Array:
        assert self.model is not None and self.planned is not None
        return MeanPlant(own, scenario, self.model.dynamics).under(self.planned.dials, times).states

    def change(self, own: Testbed, scenario: int, given: LawInput, exact: bool) -> Array:
        """The state of the mean run at `time`."""
        if self.time is None:
            raise InputError("The design is over a Horizon, so say when with time=.")
        self.amplitudes(own.nodes.comm, given)
        state = self._states(own, scenario, np.array([self.time]))
        return state - own.setup.discrete[scenario].mean_state

    def adjoint(self, own: Testbed, scenario: int, given: LawInput, exact: bool) -> Array:
        """Refuse, since a controller is not the best response to its loads."""
        raise InputError("adjoint is not supported for a controller over a Horizon.")

    def series(self, comm: MPI.Comm, own: Testbed | None, scenario: int) -> Series:
        """The mean run."""
        assert self.timeline is not None
        controls = (self.controls[:, 1:] @ dials.ravel() for dials in self.timeline.schedule)
        if self.planned is None:
            return ((control, None) for control in controls)
        return zip(controls, self.planned.states.T[..., None], strict=True)

    @classmethod
    def loops(cls, laws: Sequence[Self], testbed: Testbed) -> Loops:
        """The controller runs to the end of the problem's horizon."""
        first, setup, installed = laws[0], testbed.setup, testbed.installation
        assert installed is not None
        if not setup.courses:
            raise InputError("A controller with a schedule needs a Horizon as its problem.")
        models = [law.model for law in laws if law.model and testbed.is_own]
        if not models:
            rest, dials = rest_setup(setup, 0), first.plan.whole.mean_dials
            if rest.nonlinear is not None:
                loads = [installed.loads(index) @ dials[:, None] for index in range(len(laws))]
                rest = relinearised(rest, settled_under(rest, loads))
            dynamics = dynamics_of(rest, first.plan.period)
            if any(own.beyond_control for own in dynamics):
                return RunawayLoops(len(dynamics))
            delay = first.plan.delay
            models = [InstalledModel(own, installed, i, delay) for i, own in enumerate(dynamics)]
        runs = [law.planned if testbed.is_own else None for law in laws]
        return FollowingLoops(
            [
                FollowingLoop(testbed, index, model, first.plan, first.input_change, run)
                for index, (model, run) in enumerate(zip(models, runs, strict=True))
            ]
        )

    def arrays(self) -> dict[str, Array]:
        """The timeline."""
        return self.timeline.arrays() if self.timeline else {}

    @classmethod
    def decode(cls, saved: SavedLaw) -> dict[str, Any]:
        """The controller and the timeline."""
        fields = super().decode(saved)
        if fields["plan"].schedule is None:
            raise DamageError("the controller has no schedule")
        shape = fields["plan"].dial_shape
        return fields | {
            "timeline": Timeline.of_save(saved.summary.parameters, saved.arrays, *shape)
        }
