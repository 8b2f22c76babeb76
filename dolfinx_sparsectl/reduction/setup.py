"""What a result keeps of the problem that it solves."""

from dataclasses import dataclass

from ..problem.statement import Statement
from ..response.discretise import Discrete
from ..spaces.nodes import Nodes
from ..spaces.region import Region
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
    """

    nodes: Nodes
    region: Region
    discrete: tuple[Discrete, ...]
    reduction: Reduction
    statements: tuple[Statement, ...]
    probabilities: tuple[float, ...]

    @property
    def kind(self) -> str:
        """What the user has stated, for messages. A layout is refitted within one kind."""
        return "a Horizon" if self.statements[0].timing else "a linear problem without a Horizon"

    @property
    def is_complex(self) -> bool:
        """Whether the solvers' rows are the real and imaginary parts of the components in turn."""
        return self.discrete[0].is_complex
