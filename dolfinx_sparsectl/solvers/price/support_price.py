"""The price of support as a cost of the correction loop, with its projected Newton method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...linalg.balance import Balance
from ...linalg.petsc_state import Options
from ...runtime.parallel import Array, Indices, Mask, sum_arrays, total
from ..core.costs import ControlCost, SparseProblem
from ..core.line_search import is_accepted
from ..core.solution import Certificate, Iteration
from ..core.surrogate import Surrogate, certify
from ..core.woodbury import NewtonSystem, Quadratic, on_sample, solve_each, step_cost
from .projected_step import bounded_step

# A step of 1e-9 of Newton's changes f by no more than round-off near the minimum.
_MOST_HALVINGS = 30
# Newton steps on one model, after which true solves check that the model is still worth it.
_MOST_STEPS = 50
# A start far from the solution is first improved on a sample of at least this many nodes.
_SAMPLE = 2000
# The Newton system adds about so many times the work that a node takes while it is off.
_ACTIVE_WORK = 5


class Point:
    """The reduced objective `f(ρ) = min_Z [model(Z) + ½ ⟨Z, Z/d⟩] + β/2 Σ w ρ` at one ρ.

    Here `d = ρ/t` and `t = αρ + β`. The function is convex and smooth on ρ ≥ 0, and at its
    minimum ρ is the root mean square of the control.

    Attributes:
        value: The objective f(ρ).
        gap: The duality gap of the model.
        adjoint_rms: The root mean square q of the model's adjoint.
    """

    def __init__(self, cost: ControlCost, models: Sequence[Any], beta: float, rho: Array) -> None:
        self.cost = cost
        self.models = models
        self.beta = beta
        self.rho = rho
        self.price = cost.alpha * rho + beta
        self.gains = rho / self.price
        self.parts = self._minimisers(cost.per_row(self.gains))
        q = self.adjoint_rms = cost.rms([part.adjoint for part in self.parts])
        rms, w = self.gains * q, cost.weights
        value, self.gap, squared_norm = sum_arrays(
            cost.comm,
            np.array(
                [
                    w @ (beta * rho - rms * q) / 2,
                    cost.gap_density(beta, rms, q, rms * q).sum(),
                    w @ (rms**2 - rho**2) ** 2,
                ]
            ),
        )
        self.value = value + sum(part.constant for part in self.parts)
        self.gradient_norm = float(np.sqrt(squared_norm))

    def _minimisers(self, gains: Array) -> list[Any]:
        """The `Woodbury` of each `Quadratic`. A subclass may have other models."""
        return solve_each(self.cost.comm, self.models, gains)

    @property
    def _magnitude(self) -> float:
        """The size of the terms whose difference f is."""
        return sum(abs(model.constant) for model in self.models)

    def _system(
        self, cost: ControlCost, pointwise: Array, rows: Indices, slope: Array
    ) -> NewtonSystem:
        couplings = [(slope * part.adjoint[rows], part.basis(rows)) for part in self.parts]
        return NewtonSystem(cost, pointwise, couplings)

    def gradient(self) -> Array:
        """The gradient of f."""
        return self.beta / 2 * self.cost.weights * (1 - (self.adjoint_rms / self.price) ** 2)

    def hessian(self, nodes: Indices, *, secant: bool = False) -> NewtonSystem:
        """The Hessian of f among `nodes`.

        With `secant`, its pointwise part is the slope of the gradient between ρ and the pointwise
        optimum `(q − β)/α`. The two agree at the solution, but the tangent creeps there.
        """
        cost, q, t = self.cost.on(nodes), self.adjoint_rms[nodes], self.price[nodes]
        curvature = (q + t) / 2 if secant else q**2 / t
        rows, slope = self.cost.rows(nodes), cost.per_row(self.beta / t**2)[:, None]
        pointwise = cost.alpha * self.beta * cost.weights * curvature / t**2
        return self._system(cost, pointwise, rows, slope)

    def step(self, options: Options) -> tuple["Point | None", int]:
        """Take a projected Newton step, if one still lowers f, and count its CG steps."""
        gradient = self.gradient()
        free = np.flatnonzero((self.rho > 0) | (gradient < 0))
        direction = np.zeros(len(self.rho))
        direction[free], cg_steps = bounded_step(
            self.hessian(free, secant=True), gradient[free], -self.rho[free], options
        )
        round_off = 1e-14 * self._magnitude
        for halvings in range(_MOST_HALVINGS):
            rho = np.maximum(self.rho + direction / 2**halvings, 0)
            trial = type(self)(self.cost, self.models, self.beta, rho)
            slope = total(self.cost.comm, gradient * (rho - self.rho))
            if is_accepted(trial.value - self.value, slope, round_off, trial.gap < self.gap):
                return trial, cg_steps
        return None, cg_steps


def _ridge(cost: ControlCost, models: Sequence[Quadratic], gains: Array) -> list[Array]:
    """The best controls for fixed gains."""
    return [part.control for part in solve_each(cost.comm, models, cost.per_row(gains))]


def _spread(balance: Balance, models: Sequence[Quadratic], block_size: int) -> list[Quadratic]:
    """The same models on the ranks that `balance` gives their nodes to."""
    factors = balance.spread([model.factor for model in models], block_size)
    adjoints = balance.spread([model.adjoint for model in models], block_size)
    triples = zip(models, factors, adjoints, strict=True)
    return [replace(model, factor=factor, adjoint=adjoint) for model, factor, adjoint in triples]


class SupportPrice:
    """The `Cost` of `solve`, `Σ w (α/2 rms² + β rms)`, for controls on the `allowed` nodes.

    Attributes:
        rho: The latest ρ, at first the given start.
        gains: The latest `d = ρ/(αρ + β)`.
    """

    def __init__(
        self, problem: SparseProblem, beta: float, allowed: Mask | None, tol: float, rho: Array
    ) -> None:
        self._cost, self._options = problem.cost, problem.options
        self._keys = problem.keys
        self._beta, self._tol = beta, tol
        self._allowed = np.ones(len(rho)) if allowed is None else allowed.astype(np.float64)
        self._last_gap, self._is_first = np.inf, True
        # At least every 16th node is sampled, so that small actuators are not missed.
        self._stride = min(16, problem.cost.comm.allreduce(len(rho)) // _SAMPLE)
        self.rho, self.gains = rho, np.zeros(len(rho))
        self.must_move = False

    def certify(self, models: Sequence[Surrogate]) -> Certificate:
        """The objective and the duality gap."""
        return certify(self._cost, self._beta, models, self._allowed)

    def minimise(
        self, models: Sequence[Surrogate], certificate: Certificate, most_steps: int
    ) -> tuple[list[Array], list[Iteration]]:
        """By projected Newton steps, or for β = 0 by one linear solve."""
        cost = self._cost
        if self._beta:
            controls, steps = self._minimise(models, self._beta, certificate, most_steps)
        else:
            self.gains = self._allowed / cost.alpha
            controls = _ridge(cost, [model.quadratic() for model in models], self.gains)
            self.rho, steps = cost.rms(controls), [Iteration(0.0, 0.0, 0, 1.0)]
        # A long first step never meets the tolerance, so it need not be certified in full.
        # A pass cuts the gap by about 1e3, so 1e5 leaves a margin.
        rough = self._is_first and certificate.gap > 1e5 * self._tol and len(steps) < most_steps
        self._is_first = False
        leading = [*map(Surrogate.leading_columns, models, controls)] if rough else controls
        # A control that has moved only in part has the wrong support.
        self.must_move = any(a is not b for a, b in zip(leading, controls, strict=True))
        return leading, steps

    def _minimise(
        self, models: Sequence[Surrogate], beta: float, certificate: Certificate, most_steps: int
    ) -> tuple[list[Array], list[Iteration]]:
        """Minimise the model, only as far as the next certificate will be able to tell."""
        cost, rho = self._cost, self.rho
        # The sample's error is only small beside a large gap, and a dense sample saves nothing.
        if certificate.gap > 0.1 and self._stride > 3:
            rho, adjoint_rms = self._guess([model.quadratic() for model in models], beta)
        else:
            adjoint_rms = cost.rms([model.adjoint for model in models])
        # Nodes far from switching on are left out. If one was needed, the next pass finds it.
        nodes = np.flatnonzero((rho > 0) | (adjoint_rms > 0.8 * beta))
        rows = cost.rows(nodes)
        del adjoint_rms
        # A model that gained little in the last pass is not worth solving closely: aim at a
        # tenth of the gap that the same gain would leave, but always at 1% and never at noise.
        share = max(1e-4, min(1, certificate.gap / self._last_gap) / 10)
        goal = max(self._tol / 10, min(1e-2, share * certificate.gap))
        self._last_gap = certificate.gap
        # Actuators are local, so their nodes would keep a few ranks busy while the others wait.
        balance = Balance(cost.comm, 1.0 + _ACTIVE_WORK * (rho[nodes] > 0))
        weights, start = balance.spread([cost.weights[nodes], rho[nodes]])
        parts = _spread(balance, [model.quadratic(rows) for model in models], cost.block_size)
        even = replace(cost, weights=weights)
        point, steps = self._newton(Point(even, parts, beta, start), goal, most_steps)

        self.rho, self.gains = np.zeros((2, len(rho)))
        self.rho[nodes], self.gains[nodes] = balance.restore([point.rho, point.gains])
        found = balance.restore([part.control for part in point.parts], cost.block_size)
        del point, parts  # On a large mesh, the controls need their memory.
        controls = [np.zeros(model.adjoint.shape) for model in models]
        for control, values in zip(controls, found, strict=True):
            control[rows] = values
        return controls, steps

    def _guess(self, models: list[Quadratic], beta: float) -> tuple[Array, Array]:
        """Estimate ρ and q at all nodes, by solving the model on a random sample of them."""
        nodes = np.flatnonzero(self._keys % self._stride == 0)
        cost = self._cost
        few, parts = on_sample(cost, models, nodes, self._stride)
        # Solving closer than 1e-3 would only fit the sample's own error.
        point, _ = self._newton(Point(few, parts, beta, self.rho[nodes]), 1e-3, _MOST_STEPS)
        pairs = zip(models, point.parts, strict=True)
        squares = sum(model.adjoint_squares(part.coefficients) for model, part in pairs)
        adjoint_rms = np.sqrt(cost.per_node(np.asarray(squares)) / cost.weights)
        return np.maximum(adjoint_rms - beta, 0) / cost.alpha, adjoint_rms

    def _newton(self, point: Point, goal: float, most_steps: int) -> tuple[Point, list[Iteration]]:
        """Take at least one step, and go on until the model's relative gap is below `goal`."""
        steps: list[Iteration] = []
        work = 0.0
        cost = point.cost
        if not total(cost.comm, point.rho):
            # From ρ = 0 Newton's method creeps, and the control for β = 0 has the right scale.
            dense = _ridge(cost, point.models, np.full(len(cost.weights), 1 / cost.alpha))
            point = Point(cost, point.models, point.beta, cost.rms(dense))
        for _ in range(min(most_steps, _MOST_STEPS)):
            trial, cg_steps = point.step(self._options)
            point = trial or point
            work += step_cost(point.models, cg_steps)
            steps.append(Iteration(point.value, point.gradient_norm, cg_steps, work))
            if trial is None or point.gap <= goal * abs(point.value):
                break
        return point, steps
