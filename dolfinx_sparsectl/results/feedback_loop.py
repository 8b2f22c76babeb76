"""A controller together with the PDE of one scenario."""

from dataclasses import replace

import numpy as np

from ..dynamics.judgement import InstalledModel
from ..laws.controller import ControllerPlan
from ..laws.feedback_law import FeedbackLaw
from ..laws.law import LawInput
from ..reduction.setup import Setup
from ..runtime.parallel import Array
from ..solvers.feedback.limited_loop import Delivery
from .closed_loop import ClosedLoop


class FeedbackLoop(ClosedLoop):
    """The loop of a design with a period.

    Args:
        setup: The reduced problem.
        index: The number of the scenario.
        shapes: The scaled control of each dial at one, as columns.
        plan: The controller.
        model: The scenario with the devices and sensors, on which the controller was judged.
        delivered: The moments of the dials in this scenario.
    """

    law: FeedbackLaw

    def __init__(
        self,
        setup: Setup,
        index: int,
        shapes: Array,
        plan: ControllerPlan,
        model: InstalledModel,
        delivered: Delivery,
    ) -> None:
        super().__init__(setup, index, np.flatnonzero(setup.reduction.cost.rms([shapes])))
        self.model, given = model, model.installation
        common = (self.scenario.probability, (), self.nodal(np.insert(shapes, 0, 0, axis=1)))
        self.law = FeedbackLaw(
            *common, plan, given.devices, given.sensors, delivered.mean, delivered.variance
        )

    def change(self, given: LawInput, exact: bool) -> Array:
        """The state that settles under the `applied` dials, at the given or the mean loads."""
        dials = self.law.amplitudes(self.comm, LawInput((), given.readings, given.applied))
        response = self.scenario.response
        loads = self.model.ports.loads @ dials[:, None]
        if given.realisations:
            sources = self.projections(
                [np.zeros((len(f.moments.mean), 0)) for f in response.forcings]
            )
            deviations = replace(self.law, projections=sources).deviations(
                LawInput(given.realisations)
            )
            for forcing, deviation in zip(response.forcings, deviations, strict=True):
                loads += forcing.load.apply(deviation[:, None])
        return response.operator.apply(loads)
