"""The dual of the low-rank models with a pointwise cost, and its semismooth Newton method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...linalg.noise import Keys
from ...linalg.petsc_state import Options
from ...runtime.parallel import Array, sum_arrays
from ..core.costs import ControlCost
from ..core.line_search import along_line, is_accepted
from ..core.solution import Iteration
from ..core.woodbury import Quadratic
from .dual_hessian import DualHessian
from .proximal import Maximiser, stack, unstack


@dataclass(frozen=True)
class ModelProblem:
    """Minimise the sum of some models and a pointwise cost `Σ w g`.

    Attributes:
        cost: The nodes and their weights w.
        keys: A random number for each node.
        models: The model of each scenario, with a column for each sample.
        maximise: Takes a stacked adjoint to the `Maximiser` for g.
    """

    cost: ControlCost
    keys: Keys
    models: Sequence[Quadratic]
    maximise: Callable[[Array], Maximiser]

    def zero(self) -> Array:
        """The c of the control about which the models are expanded."""
        return np.zeros(sum(model.offset.size for model in self.models))

    def adjoints(self, c: Array) -> list[Array]:
        """The adjoint `P₀ − U c` of each scenario."""
        parts = np.split(c, np.cumsum([model.offset.size for model in self.models])[:-1])
        pairs = zip(self.models, parts, strict=True)
        return [model.adjoint_at(part.reshape(model.offset.shape)) for model, part in pairs]


class Dual:
    """The dual `φ(c) = ½ |c|² + c·UᵀZ₀ + Σ w g*(P₀ − U c)` of a `ModelProblem`, at one c.

    The dual has as many unknowns for each sample as the rank. It is smooth and strongly convex, so
    that Newton's method with a line search converges from any start.

    Attributes:
        best: The maximiser of each node's conjugate.
        controls: The scaled control that c calls for, in each scenario.
        gradient: `c + UᵀZ₀ − UᵀZ`.
        gap: Half its square, which is the duality gap of the models.
        objective: The cost of `controls` in the models.
    """

    def __init__(self, problem: ModelProblem, c: Array) -> None:
        self.problem = problem
        self.c = c
        cost, models = problem.cost, problem.models
        self.best = problem.maximise(stack(cost, problem.adjoints(c)))
        self.controls = unstack(cost, self.best.control, [model.offset for model in models])
        local = [(m.factor.T @ z).ravel() for m, z in zip(models, self.controls, strict=True)]
        local.append(np.array([cost.weights @ self.best.conjugate]))
        sums = sum_arrays(cost.comm, np.concatenate(local))
        offset = np.concatenate([model.offset.ravel() for model in models])
        self.value = float(c @ (c / 2 + offset) + sums[-1])
        self.gradient = c + offset - sums[:-1]
        self.gap = float(self.gradient @ self.gradient / 2)
        self.objective = sum(model.constant for model in models) - self.value + self.gap

    def hessian(self) -> DualHessian:
        """`I + Uᵀ J U`, where J is the derivative of the control by the adjoint."""
        problem = self.problem
        return DualHessian(problem.cost, problem.keys, problem.models, self.best.slope())

    def step(self, options: Options) -> tuple["Dual | None", int]:
        """Take a damped Newton step, if one still lowers φ, and count its CG steps."""
        if not self.gap:
            return None, 0
        direction, cg_steps = self.hessian().solve(-self.gradient, options)
        # φ is a difference of terms as large as the constants.
        round_off = 1e-14 * sum(abs(model.constant) for model in self.problem.models)
        slope = float(self.gradient @ direction)

        def at(length: float) -> Dual:
            return Dual(self.problem, self.c + length * direction)

        trial = at(1.0)
        if is_accepted(trial.value - self.value, slope, round_off, trial.gap < self.gap):
            return trial, cg_steps
        best = along_line(trial, at, lambda point: float(point.gradient @ direction), slope)
        is_better = best is not None and (
            best.value < self.value - round_off or best.gap < self.gap
        )
        return best if is_better else None, cg_steps

    def descend(
        self, goal: float, most_steps: int, options: Options
    ) -> tuple["Dual", list[Iteration]]:
        """Take at least one step, and go on until the models' relative gap is below `goal`."""
        point, steps = self, list[Iteration]()
        while len(steps) < most_steps:
            trial, cg_steps = point.step(options)
            point = trial or point
            residual = (2 * point.gap) ** 0.5
            steps.append(Iteration(point.objective, residual, cg_steps, len(steps) + 1.0))
            if trial is None or point.gap <= goal * abs(point.objective):
                break
        return point, steps
