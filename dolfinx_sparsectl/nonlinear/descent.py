"""Minimising the true cost of a nonlinear PDE, with its linearisation as the model.

Each step solves a linear problem that has the true value and adjoint at a centre, and a multiple
of the linearisation's curvature H. That multiple grows after a step that fails, like a trust
region. The centre is the combination of the last controls at which their subgradients have no part
along their differences. This is Anderson's method of the first type (Fang and Saad, Numer. Linear
Algebra Appl. 16, 2009), and on a quadratic cost it takes the steps of conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..linalg.tall import eigenpairs, row_dots
from ..runtime.errors import NewtonError, SingularOperatorError
from ..runtime.parallel import Array, sum_arrays, total
from ..runtime.progress import log, progress_bar, stage
from ..solvers.core.costs import SparseProblem, Tracking
from ..solvers.core.solution import Certificate, Iteration, Solution
from ..solvers.core.surrogate import Surrogate
from .pricing import Pricing
from .true_tracking import TrueSolve

# The earlier controls that are combined.
_MEMORY = 6
# Objectives that differ by less than this share are equal, for the accuracy of the states.
_NOISE = 1e-9
# Passes without a better control after which the descent ends, and the most passes in all.
_PATIENCE, _MOST_PASSES = 10, 200
# A model is solved to this share of the true gap.
_SHARE = 1e-4
# The first has no true gap to go by, and is solved to this one.
_FIRST = 1e-6
# If a sample has no solution under the first design, those at these shares of β are tried.
_STRONGER = (0.3, 0.05, 1e-3)


class TrueCost(Protocol):
    """The tracking cost of one scenario. `TrueTracking` describes it."""

    @property
    def linear(self) -> Tracking:
        """The cost in the linearisation."""

    def evaluate(self, control: Array, near: TrueSolve | None) -> TrueSolve:
        """Solve the PDE and its adjoint."""


@dataclass(frozen=True)
class Centre:
    """Where a model is exact. The lists have an array for each scenario.

    Attributes:
        values: The tracking costs.
        controls: The controls Z.
        adjoints: Their adjoints.
        images: H Z.
        slopes: Minus a subgradient of the whole objective, or `None` if none is known.
    """

    values: list[float]
    controls: list[Array]
    adjoints: list[Array]
    images: list[Array]
    slopes: list[Array] | None = None

    @classmethod
    def of(cls, points: Sequence[TrueSolve]) -> "Centre":
        """That of the true solves of each scenario."""
        names = ("value", "control", "adjoint", "image")
        return cls(*([getattr(point, name) for point in points] for name in names))


class Descent:
    """Solves one problem for one cost after another, each from the last control. Collective.

    Args:
        problem: The linearised problem, of which the cost, the options and the keys count.
        costs: The true tracking cost of each scenario.

    Attributes:
        points: The latest solution in each scenario, or none.
    """

    def __init__(self, problem: SparseProblem, costs: Sequence[TrueCost]) -> None:
        self._problem = problem
        self._costs = costs
        self._comm = problem.cost.comm
        self._factors = [own.linear.factor for own in costs]
        self._stiffness = 1.0
        self.points: list[TrueSolve] = []

    def solve(self, pricing: Pricing, tol: float, max_passes: int) -> Solution:
        """Descend until the true adjoints leave a relative gap of `tol`."""
        best, is_step = self._start(pricing)
        certificate = self.certify(pricing, best)
        history = [Iteration(certificate.objective, 0.0, 0, 0.0, certificate.gap)]
        others: list[Centre] = []
        failed, shortfall = 0, ""
        with progress_bar(self._comm, "true adjoints", "passes") as bar:
            while certificate.gap > tol or not is_step:
                if len(history) >= min(max_passes, _MOST_PASSES) or failed == _PATIENCE:
                    cause = "no step lowered the objective any more"
                    shortfall = cause if failed == _PATIENCE else f"it took {len(history)} passes"
                    break
                goal = max(tol / 100, _SHARE * min(certificate.gap, 1.0))
                try:
                    points, new = self._step(pricing, self._combined(best, others), goal)
                except (NewtonError, SingularOperatorError) as error:
                    log(self._comm, f"{error} The step is shortened.")
                    self._stiffness *= 4
                    others, failed = [], failed + 1
                    continue
                found = self.certify(pricing, new)
                rise = found.objective - certificate.objective
                is_level = abs(rise) <= _NOISE * certificate.objective
                is_better = (found.gap < certificate.gap or not is_step) if is_level else rise < 0
                if not is_level:
                    self._adapt(best, new, is_better)
                if is_better:
                    best, new, certificate = new, best, found
                    self.points, is_step, failed = points, True, 0
                else:
                    failed += 1
                is_misled = failed > 1 and not is_level
                others = [] if is_misled else [*others, new][-_MEMORY:]
                history.append(Iteration(certificate.objective, 0.0, 0, 0.0, certificate.gap))
                bar.update()
                log(
                    self._comm,
                    f"true adjoints: objective {found.objective:.9e}, gap {found.gap:.1e}",
                )
        rms = pricing.cost.rms(best.controls)
        gains = pricing.gains(rms) if pricing.beta or pricing.cost.alpha else None
        return Solution(best.controls, gains, rms > 0, certificate, shortfall, tuple(history))

    def certify(self, pricing: Pricing, centre: Centre) -> Certificate:
        """The objective and the gap at some true solves."""
        return pricing.certify(self._models(centre)[1])

    def _start(self, pricing: Pricing) -> tuple[Centre, bool]:
        """A control under which all samples have a solution, and whether it is for this cost."""
        if self.points:
            return Centre.of(self.points), False
        linear = [own.linear for own in self._costs]
        zeros = [np.zeros(own.loads.shape) for own in linear]
        origin = Centre(
            [own.uncontrolled for own in linear], zeros, [o.loads for o in linear], zeros
        )
        try:
            self.points, centre = self._step(pricing, origin, _FIRST)
        except NewtonError:
            for share in _STRONGER if pricing.beta else ():
                beta = share * pricing.beta
                lower = replace(
                    pricing, beta=beta, box=pricing.box and replace(pricing.box, beta=beta)
                )
                try:
                    self.points = self._step(lower, origin, _SHARE)[0]
                except NewtonError:
                    continue
                return Centre.of(self.points), False
            raise
        return centre, True

    def _step(self, pricing: Pricing, centre: Centre, tol: float) -> tuple[list[TrueSolve], Centre]:
        """Minimise the model about a centre, and solve the true PDE there."""
        problem, models = self._models(centre)
        with stage("optimise"):
            controls = pricing.minimise(problem, models, tol).controls
        self._factors = [model.factor / np.sqrt(self._stiffness) for model in models]
        near: Sequence[TrueSolve | None] = self.points or [None] * len(controls)
        with stage("certify"):
            points = [c.evaluate(z, p) for c, z, p in zip(self._costs, controls, near, strict=True)]
        # The model's adjoint at its minimum is a subgradient of the control's cost.
        slopes = [
            point.adjoint - adjoint + self._stiffness * (point.image - image)
            for point, adjoint, image in zip(points, centre.adjoints, centre.images, strict=True)
        ]
        return points, replace(Centre.of(points), slopes=slopes)

    def _models(self, centre: Centre) -> tuple[SparseProblem, list[Surrogate]]:
        trackings = [self._tracking(centre, index) for index in range(len(self._costs))]
        models = [Surrogate(self._problem.cost, tracking) for tracking in trackings]
        for index, model in enumerate(models):
            model.begin_move(centre.controls[index])
            model.end_move(centre.controls[index], centre.values[index], centre.adjoints[index])
            model.forget_move()
        return replace(self._problem, scenarios=trackings), models

    def _tracking(self, centre: Centre, index: int) -> Tracking:
        value, control, adjoint = (
            centre.values[index],
            centre.controls[index],
            centre.adjoints[index],
        )
        stiffness, hessian = self._stiffness, self._costs[index].linear.product

        def product(block: Array) -> Array:
            return stiffness * hessian(block)

        def evaluate(other: Array) -> tuple[float, Array]:
            columns = np.s_[:, : other.shape[1]]
            step = other - control[columns]
            moved = np.subtract(adjoint[columns], product(step), order="C")
            return value - total(self._comm, row_dots(adjoint[columns] + moved, step)) / 2, moved

        loads = adjoint + stiffness * centre.images[index]
        at_zero = value + total(self._comm, row_dots(adjoint + loads, control)) / 2
        return Tracking(
            at_zero, loads, np.sqrt(stiffness) * self._factors[index], evaluate, product
        )

    def _adapt(self, old: Centre, new: Centre, is_better: bool) -> None:
        """Follow the true curvature along a step, if the model's was far from it."""
        step = _less(new.controls, old.controls)
        images = (_less(old.adjoints, new.adjoints), _less(new.images, old.images))
        true, linear = sum_arrays(self._comm, [_dot(step, own) for own in images])
        ratio = true / linear / self._stiffness if linear > 0 else 1.0
        if not is_better:
            self._stiffness *= float(np.clip(ratio, 2, 10))
        elif not 0.5 < ratio < 2:
            self._stiffness *= float(np.clip(ratio, 0.4, 4))

    def _combined(self, best: Centre, others: Sequence[Centre]) -> Centre:
        others = [own for own in others if own.slopes is not None]
        if best.slopes is None or not others:
            return best
        steps = [_less(own.controls, best.controls) for own in others]
        slopes = [best.slopes, *(_less(best.slopes, own.slopes or []) for own in others)]
        products = sum_arrays(self._comm, [[_dot(a, b) for b in slopes] for a in steps])
        curvatures = np.diag(products[:, 1:])
        scale = np.divide(1, np.sqrt(abs(curvatures)), out=0 * curvatures, where=curvatures > 0)
        matrix = scale[:, None] * products[:, 1:] * scale
        values, vectors = eigenpairs(self._comm, matrix)
        # A quadratic cost has a symmetric matrix, so the skew part tells how far to trust it.
        kept = values > max(1e-8, np.max(abs(matrix - matrix.T)) / 10)
        basis = scale[:, None] * vectors[:, kept]
        shares = basis @ (basis.T @ products[:, 0] / values[kept])

        def mixed(name: str) -> list[Array]:
            lists = zip(*(getattr(own, name) for own in (best, *others)), strict=True)
            return [
                a + sum(s * (b - a) for s, b in zip(shares, rest, strict=True))
                for a, *rest in lists
            ]

        return Centre(best.values, mixed("controls"), mixed("adjoints"), mixed("images"))


def _less(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [a - b for a, b in zip(left, right, strict=True)]


def _dot(left: Sequence[Array], right: Sequence[Array]) -> float:
    """This rank's part of a product over all scenarios."""
    return float(sum(row_dots(a, b).sum() for a, b in zip(left, right, strict=True)))
