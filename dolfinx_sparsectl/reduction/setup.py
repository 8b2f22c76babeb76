"""What a result keeps of the problem that it solves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..problem.statement import Statement
from ..response.discretise import Discrete
from ..runtime.parallel import largest
from ..spaces.nodes import Nodes
from ..spaces.region import Region
from .course_modes import CourseModes
from .model import Reduction


@dataclass(frozen=True)
class Setup:
    """A reduced problem, tied to its mesh.

    Attributes:
        nodes: The nodes that carry the control.
        region: The control region.
        discrete: The PDE of each scenario.
        reduction: The modes and the spectrum of each scenario.
        statements: What each scenario states, from which a richer model can be posed.
        probabilities: The weight of each scenario.
        courses: For a horizon, each scenario's PDE in time with its modes. `discrete` is then the
            PDE of one step, and `reduction` has neither modes nor a spectrum.
    """

    nodes: Nodes
    region: Region
    discrete: tuple[Discrete, ...]
    reduction: Reduction
    statements: tuple[Statement, ...]
    probabilities: tuple[float, ...]
    courses: tuple[CourseModes, ...] = ()

    @property
    def kind(self) -> str:
        """What the user has stated, for messages. A layout is refitted within one kind."""
        return "a Horizon" if self.statements[0].timing else "a linear problem without a Horizon"

    @property
    def modes(self) -> int:
        """The most modes of a scenario."""
        return max((own.count for own in self.courses), default=self.reduction.modes)

    @property
    def omitted_variance(self) -> float:
        """The variance of the observed state that the modes leave out."""
        if not self.courses:
            return self.reduction.omitted_variance
        return float(np.dot(self.probabilities, [own.omitted for own in self.courses]))

    @cached_property
    def beta_max(self) -> float:
        """The smallest β at which the control is zero. For a horizon that takes sweeps."""
        if not self.courses:
            return self.reduction.beta_max
        cost, squares = self.reduction.cost, [own.adjoint_squares() for own in self.courses]
        return largest(cost.comm, cost.rms([np.sqrt(np.dot(self.probabilities, squares))[:, None]]))

    @property
    def is_complex(self) -> bool:
        """Whether the solvers' rows are the real and imaginary parts of the components in turn."""
        return self.discrete[0].is_complex
