"""A problem as the later stages see it."""

from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem

from ..linalg.petsc_state import Options
from ..linalg.sparse import LinearMap
from ..spaces.fingerprints import Fingerprint
from ..spaces.nodes import Nodes
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..uncertainty.source import Disturbance, Source
from .inputs import InputConstants
from .residual import Residual


@dataclass(frozen=True)
class Timing:
    """What a `Horizon` adds to a problem. Its docstring describes the attributes."""

    time: Any
    end: float
    steps: int
    initial: Any
    theta: float
    final: float

    @property
    def step(self) -> float:
        """The length of a step."""
        return self.end / self.steps

    @property
    def shift(self) -> float:
        """The s for which a step solves with `a + s rate + s² inertia`."""
        return 1 / (self.theta * self.step)

    def data_time(self, index: int) -> float:
        """When a step reads the data. For the index after the last step it is the end."""
        return min((index + self.theta) * self.step, self.end)

    def set_to(self, time: float) -> None:
        """Let the user's data take their values at a time."""
        if isinstance(self.time, fem.Constant):
            self.time.value = time
        elif self.time is not None:
            self.time(time)


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The arguments of a `ControlProblem`, checked and resolved.

    Attributes:
        space: The state space.
        rate: The bilinear form of the first time derivative, or `None`. It may lack blocks.
        inertia: The bilinear form of the second time derivative, or `None`. It may lack blocks.
        nullspace: For each member of the null space, a Function or `None` for each block.
        acts_on: The expression that the control multiplies, by default the test function.
        track: The expression that follows the target, by default the trial function.
        nodes: The nodes of the control space in the control region.
        fingerprints: Checksums of the data that is read at assembly, from when the problem was
            made: first of its own arguments, and then of each source's.
        uncertainty: The `sources` as the user gave them.
        inputs: The values of the known inputs, by name.
        input_constants: What sets them, or `None` if their effects are not needed.
        timing: The horizon, or `None` for a problem at one operating point.
        residual: That of a nonlinear PDE, or `None`. With one, `a`, `rate` and `inertia` must not
            be assembled: `linearised` gives those of an operating point.
        origin: For a problem that is posed again on a richer space: the user's own, whose Dirichlet
            values and states this one takes, and the map from its states to ours.
    """

    space: StateSpace
    a: ufl.Form
    rate: ufl.Form | None
    inertia: ufl.Form | None
    L: ufl.Form | None
    bcs: tuple[fem.DirichletBC, ...]
    nullspace: tuple[tuple[fem.Function | None, ...], ...]
    acts_on: Any
    track: Any
    target: Any
    alpha: float
    sources: tuple[Disturbance, ...]
    control: Region
    observe: Region
    nodes: Nodes
    options: Options
    fingerprints: tuple[Fingerprint, ...]
    uncertainty: tuple[Source, ...] = ()
    inputs: dict[str, float] = field(default_factory=dict)
    input_constants: InputConstants | None = None
    timing: Timing | None = None
    residual: Residual | None = None
    origin: "tuple[Statement, LinearMap] | None" = None
