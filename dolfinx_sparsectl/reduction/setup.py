"""What a result keeps of the problem that it solves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..newton.load_cases import LoadCase
from ..newton.newton import TOLERANCE
from ..newton.nonlinear_pde import NonlinearPDE
from ..problem.statement import Statement
from ..response.discretise import Discrete
from ..runtime.parallel import Array, largest
from ..spaces.nodes import Nodes
from ..spaces.region import Region
from .course_modes import CourseModes
from .model import Reduction


@dataclass(frozen=True)
class Nonlinearity:
    """The true PDEs behind a linearisation. The methods are collective.

    Attributes:
        pdes: That of each scenario.
        states: The state of each at which it is linearised.
        idle: Its state at the mean loads without control, or `None` if it has none.
        reduce: Sets up linear scenarios, with the user's arguments of `reduce`.
        modes: The `modes` among those.
        uncontrolled: The true objective without control once it is known, as the only entry.
    """

    pdes: tuple[NonlinearPDE, ...]
    states: tuple[Array, ...]
    idle: tuple[Array | None, ...]
    reduce: Callable[[Sequence[Statement]], "Setup"]
    modes: int | None
    uncontrolled: list[float] = field(default_factory=list)

    def samples(self, index: int) -> int | None:
        """The `samples` that a scenario states."""
        residual = self.pdes[index].stated.residual
        return residual.samples if residual else None

    @contextmanager
    def held(self, input_change: Array | None = None) -> Iterator[None]:
        """Give the user's data the values that they had, with a change of the known inputs."""
        with ExitStack() as stack:
            for pde in self.pdes:
                stack.enter_context(pde.data.held())
            for stated in (pde.stated for pde in self.pdes):
                if input_change is not None and (inputs := stated.input_constants) is not None:
                    # Scenarios may share a Constant, which must move only once.
                    now = [own.value.real for own in inputs.constants.values()]
                    wanted = np.add([*stated.inputs.values()], input_change)
                    stack.enter_context(inputs.moved(wanted - now))
            yield

    def named(self, index: int, cases: Sequence[LoadCase]) -> Sequence[LoadCase]:
        """Cases whose names tell their scenario, if there are several."""
        if len(self.pdes) == 1:
            return cases
        return [replace(case, name=f"{case.name} in scenario {index}") for case in cases]

    def solve(
        self,
        index: int,
        cases: Sequence[LoadCase],
        guesses: Sequence[Array] | None = None,
        tolerance: float = TOLERANCE,
    ) -> list[Array]:
        """The states of some cases in one scenario, by default from its operating state."""
        guesses = [self.states[index]] * len(cases) if guesses is None else guesses
        with self.held():
            return self.pdes[index].solve(self.named(index, cases), guesses, tolerance)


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
        nonlinear: For a nonlinear problem, its PDEs. All else is then of a linearisation.
    """

    nodes: Nodes
    region: Region
    discrete: tuple[Discrete, ...]
    reduction: Reduction
    statements: tuple[Statement, ...]
    probabilities: tuple[float, ...]
    courses: tuple[CourseModes, ...] = ()
    nonlinear: Nonlinearity | None = None

    @property
    def kind(self) -> str:
        """What the user has stated, for messages. A layout is refitted within one kind."""
        if self.statements[0].timing:
            return f"a {'non' * bool(self.statements[0].residual)}linear Horizon"
        return f"a {'non' * bool(self.nonlinear)}linear problem without a Horizon"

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
