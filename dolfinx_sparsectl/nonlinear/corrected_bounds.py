"""The law with bounds that gives each snapshot its best control on the nonlinear PDE."""

from collections.abc import Sequence

import numpy as np

from ..field.bounds import Bounds
from ..field.sampled_problem import SampledProblem
from ..linalg.tall import inner
from ..reduction.eigenpairs import Operator
from ..reduction.setup import Setup
from ..runtime.parallel import Array, Indices, on_root
from ..solvers.core.solution import Solution
from .design_samples import DesignSamples


class CorrectedBounds(SampledProblem):
    """Makes laws from a control for each outcome, given its true adjoint. Collective.

    Args:
        setup: The linearisation, whose curvature the law's small problem has.
        bounds: The bounds.
        seed: The seed of the summary.
        outcomes: All outcomes of each scenario.
        adjoints: For each scenario, the scaled adjoint of each outcome at its best control.
    """

    def __init__(
        self,
        setup: Setup,
        bounds: Bounds,
        seed: int,
        outcomes: Sequence[DesignSamples],
        adjoints: Sequence[Array],
    ) -> None:
        super().__init__(setup, bounds, seed)
        self._outcomes = outcomes
        self._adjoints = adjoints

    def _functionals(self, index: int) -> Sequence[Array]:
        return self._outcomes[index].functionals

    def _loads(
        self,
        index: int,
        solution: Solution,
        rows: Indices,
        roots: Array,
        coupling: Operator,
        factor: Array,
    ) -> Array:
        """The loads at which the small problem has the true gradient, as an affine function."""
        comm, amplitudes = self.problem.cost.comm, self._outcomes[index].amplitudes
        controls = solution.controls[index][rows] / roots
        loads = roots * self._adjoints[index][rows] + factor @ inner(comm, factor, controls)
        return loads @ on_root(
            comm, lambda: np.linalg.pinv(amplitudes / np.sqrt(len(amplitudes))).T
        )
