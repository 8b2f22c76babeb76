"""The problem with α = 0 on a few nodes, as dense arrays on one rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ...linalg.tall import row_dots
from ...runtime.parallel import Array
from ..core.line_search import is_accepted
from ..core.solution import Iteration
from ..core.woodbury import inverse_root

# Newton's system is singular if nodes act alike. Each round that fails multiplies this share of
# its diagonal by 100, which also covers the round-off of an iterative PDE solver.
_DAMPING = 1e-11
# A step of 1e-9 of Newton's changes the objective by no more than round-off near the minimum.
_MOST_HALVINGS = 30


@dataclass(frozen=True)
class FewMasses:
    """Minimise `constant + Σ [½ ⟨X, H X⟩ − ⟨E, X⟩] + β Σ_j |X_j|` over the masses X.

    The first sum is over the scenarios, and `|X_j|` is the norm of all that belongs to node j.
    """

    grams: Sequence[Array]
    loads: Sequence[Array]
    constant: float
    beta: float
    block_size: int

    def minimise(
        self, start: Array, goal: float, most_steps: int
    ) -> tuple["MassPoint", list[Iteration]]:
        """Take Newton steps from the norms `start`, until the `residual` is below `goal`."""
        point, steps = MassPoint(self, start), list[Iteration]()
        while len(steps) < most_steps:
            trial = point.step()
            point = trial or point
            steps.append(Iteration(point.value, point.residual, 0, len(steps) + 1.0))
            if trial is None or point.residual <= goal:
                break
        return point, steps


class MassPoint:
    """The objective `f(ρ) = min_X [tracking(X) + β/2 Σ (|X_j|²/ρ_j + ρ_j)]` at one ρ ≥ 0.

    It is convex and smooth, and at its minimum `ρ_j = |X_j|`.

    Attributes:
        masses: The X of each scenario.
        value: f.
        residual: By how much `q/β` at most exceeds one, or differs from one where there is a mass.
    """

    def __init__(self, problem: FewMasses, rho: Array) -> None:
        self._problem = problem
        self.rho = rho
        gains = np.repeat(rho / problem.beta, problem.block_size)
        self._active = active = np.flatnonzero(gains)
        roots = np.sqrt(gains[active])[:, None]
        self._roots, self._adjoints, self.masses = [], [], []
        self.value = problem.constant + problem.beta / 2 * rho.sum()
        for gram, loads in zip(problem.grams, problem.loads, strict=True):
            # Its square is the inverse of H + β/ρ among the masses.
            root = roots * inverse_root(roots * gram[np.ix_(active, active)] * roots.T)
            masses = np.zeros(loads.shape)
            masses[active] = root @ (root.T @ loads[active])
            adjoint = loads - gram @ masses
            effort = np.sum((masses[active] / roots) ** 2)
            self.value += (effort - np.sum(masses * (loads + adjoint))) / 2
            self._roots.append(root)
            self._adjoints.append(adjoint)
            self.masses.append(masses)
        squares = np.sum([row_dots(adjoint, adjoint) for adjoint in self._adjoints], axis=0)
        self._ratios = np.sqrt(squares.reshape(-1, problem.block_size).sum(axis=1)) / problem.beta
        excess = self._ratios - 1
        self.residual = float(np.max(np.where(rho > 0, abs(excess), excess), initial=0))

    def gradient(self) -> Array:
        """The gradient of f."""
        return self._problem.beta / 2 * (1 - self._ratios**2)

    def hessian(self) -> Array:
        """The Hessian of f."""
        problem, count = self._problem, len(self.rho)
        hessian = np.zeros((count, count))
        for gram, root, adjoint in zip(problem.grams, self._roots, self._adjoints, strict=True):
            taken = gram[:, self._active] @ root
            terms = (gram - taken @ taken.T) * (adjoint @ adjoint.T)
            hessian += terms.reshape(count, problem.block_size, count, -1).sum(axis=(1, 3))
        return hessian / problem.beta**2

    def step(self) -> "MassPoint | None":
        """Take a Newton step within ρ ≥ 0, if one still lowers f."""
        gradient, problem = self.gradient(), self._problem
        free = np.flatnonzero((self.rho > 0) | (gradient < 0))
        if not len(free):
            return None
        # For a single node 1/q is linear in ρ. This secant follows it, where the tangent creeps.
        ratios = np.maximum(self._ratios[free], 1)
        secant = np.sqrt((1 + ratios) / 2) / ratios
        hessian = secant[:, None] * self.hessian()[np.ix_(free, free)] * secant
        direction = np.zeros(len(self.rho))
        direction[free] = _newton_goal(hessian, gradient[free], self.rho[free]) - self.rho[free]
        # f is a difference of terms as large as the constant.
        round_off = 1e-14 * abs(problem.constant)
        for halvings in range(_MOST_HALVINGS):
            step = direction / 2**halvings
            trial = MassPoint(problem, self.rho + step)
            rise = trial.value - self.value
            if is_accepted(rise, gradient @ step, round_off, trial.residual < self.residual):
                return trial
        return None


def _newton_goal(hessian: Array, gradient: Array, rho: Array) -> Array:
    """The minimiser over ρ ≥ 0 of a quadratic model, by non-negative least squares.

    Lawson and Hanson's method updates one factorisation, and so copes with many nodes that are
    nearly dependent, where the bounded QP would factorise again for each of them.
    """
    diagonal = np.diag(hessian)
    # A node that nothing observes has no curvature, and loses its mass at once.
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e-20 * abs(diagonal).max() or 1.0))
    unit, damping = hessian / np.outer(scale, scale), _DAMPING
    while True:
        try:
            lower = np.linalg.cholesky(unit + damping * np.eye(len(unit)))
            break
        except np.linalg.LinAlgError:
            if (damping := 100 * damping) > len(unit):
                raise
    target = lower.T @ (scale * rho) - np.linalg.solve(lower, gradient / scale)
    size = np.linalg.norm(target) or 1.0
    return size * nnls(lower.T, target / size, maxiter=30 * len(unit))[0] / scale
