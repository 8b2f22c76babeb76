"""The cost of a field, with the linear solver and the certificate that suit it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Array, Mask
from ..solvers.core.costs import ControlCost, SparseProblem
from ..solvers.core.solution import Certificate, Solution
from ..solvers.core.surrogate import Surrogate, certify
from ..solvers.price.boxed_solver import BoxedSolver
from ..solvers.price.point_masses import MassSolver
from ..solvers.price.projected import ProjectedNIRLS, ProjectedSolver
from ..solvers.price.proximal import BoxedCost
from ..solvers.price.semismooth import boxed_certificate

# A model that takes more steps is at round-off, and the next will go on from there.
_MOST_STEPS = 200


@dataclass(frozen=True)
class Pricing:
    """The cost `Σ w (α/2 rms² + β rms)`.

    Attributes:
        cost: The weights and α.
        beta: The price of support.
        layout: The nodes to which a control without a `box` is confined, for β = 0.
        box: The same cost with bounds, which may be infinite. For α = 0 it is needed.
        peaks: If the control is point masses, marks the nodes that no neighbour exceeds.
    """

    cost: ControlCost
    beta: float
    layout: Mask | None = None
    box: BoxedCost | None = None
    peaks: Callable[[Array], Mask] | None = None

    def minimise(self, problem: SparseProblem, models: Sequence[Surrogate], tol: float) -> Solution:
        """Solve a linear problem to a relative gap, from where its models stand. Collective."""
        if self.peaks is not None:
            return MassSolver(problem, self.peaks, tol, _MOST_STEPS).solve(self.beta)
        if self.box is not None:
            return BoxedSolver(problem, models).solve(self.box, tol, _MOST_STEPS)
        method = ProjectedNIRLS(tol, _MOST_STEPS)
        return ProjectedSolver(problem, method, models).solve(self.beta, self.layout)

    def certify(self, models: Sequence[Surrogate]) -> Certificate:
        """The objective, and the gap that the adjoints would leave to a convex problem."""
        if self.box is not None:
            return boxed_certificate(self.cost, self.box, models)
        allowed = 1.0 if self.layout is None else self.layout.astype(np.float64)
        return certify(self.cost, self.beta, models, allowed)

    def gains(self, rms: Array) -> Array:
        """What takes the adjoint to the control at each node, at a stationary point."""
        if self.beta:
            return rms / (self.cost.alpha * rms + self.beta)
        return (rms > 0) / self.cost.alpha
