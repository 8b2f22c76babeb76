"""A lower bound on every layout of an area, from true PDE solves."""

from collections.abc import Sequence

import numpy as np

from ...linalg.ranking import leading
from ...runtime.parallel import Array, Indices, sum_arrays, total
from ..core.correction import correct
from ..core.costs import ControlCost, SparseProblem
from ..core.solution import Certificate, Iteration
from ..core.surrogate import Surrogate
from ..core.woodbury import Quadratic, Woodbury, on_sample
from .density import Density, best_slope, first_guess, minimise, spread

# The relative gap of the relaxed problem. Rounding it to a layout costs about as much.
TOLERANCE = 2e-4
# A start is found on a sample of about this many nodes, of which the area holds the second number.
_SAMPLE, _SAMPLE_INSIDE = 2000, 100
# Newton's method moves the nodes within this share of the area on either side of the level.
_BAND, _LEAST_BAND = 0.25, 150
# Each widens the band by half, so the last holds twice the area.
_MOST_WIDENINGS = 6


class Relaxation:
    """The `Cost` of a density between zero and one, which it solves for one area after another.

    Attributes:
        theta: The latest density.
        bound: The best lower bound for the latest area.
    """

    def __init__(self, problem: SparseProblem, surrogates: Sequence[Surrogate]) -> None:
        self._cost, self._keys, self._options = problem.cost, problem.keys, problem.options
        self._surrogates, w = surrogates, problem.cost.weights
        self._count, self._whole = sum_arrays(self._cost.comm, np.array([len(w), w.sum()]))
        self._responses = problem.scenarios
        self._area, self._tolerance = 0.0, TOLERANCE
        self.theta = np.zeros(len(w))
        self.bound, self.must_move = 0.0, True

    def raise_bound(self) -> None:
        """Use the latest controls, whatever they are.

        Convexity gives `tracking(Z) + ⟨Z, P⟩ − 1/2α max Σ w s q²` for any Z with its true adjoint.
        """
        cost, points = self._cost, self._surrogates
        adjoints = [point.adjoint for point in points]
        pairing = total(cost.comm, cost.weights @ cost.dots([p.control for p in points], adjoints))
        tracking = sum(point.value for point in points)
        self.bound = max(self.bound, tracking + pairing - self._conjugate(adjoints))

    def _conjugate(self, adjoints: Sequence[Array]) -> float:
        """The most that any density within the area gains from these adjoints."""
        return best_slope(self._cost, self._keys, self._cost.dots(adjoints, adjoints), self._area)

    def restart(self, area: float) -> None:
        """Change to another area, for which no bound is known yet."""
        self._area = area
        self.bound = 0.0
        self.must_move = True

    def solve(
        self, area: float, max_iterations: int = 1000, tolerance: float = TOLERANCE
    ) -> tuple[str, tuple[Iteration, ...]]:
        """Solve for an area, and return why it misses the tolerance if it does, and the history."""
        self._tolerance = tolerance
        self.restart(area)
        if area >= self._whole:
            self.theta = np.ones(len(self.theta))
            return "", ()
        comm, models = self._cost.comm, self._surrogates
        return correct(comm, self._responses, models, self, tolerance, max_iterations)[1:]

    def certify(self, models: Sequence[Surrogate]) -> Certificate:
        """The relaxed objective, and its distance from the best bound so far."""
        self.raise_bound()
        cost = self._cost
        squares = cost.rms([model.control for model in models]) ** 2
        effort = np.divide(squares, self.theta, out=squares, where=self.theta > 0)
        tracking = sum(model.value for model in models)
        objective = tracking + cost.alpha / 2 * total(cost.comm, cost.weights @ effort)
        return Certificate(tracking, objective, objective - self.bound)

    def minimise(
        self, models: Sequence[Surrogate], certificate: Certificate, most_steps: int
    ) -> tuple[list[Array], list[Iteration]]:
        """By an interior-point method in the density."""
        fresh = self.must_move
        goal = max(self._tolerance / 2, 1e-2 if fresh else min(1e-2, certificate.gap / 100))
        point, steps = self._minimise([model.quadratic() for model in models], goal, fresh)
        self.theta, self.must_move = point.theta, False
        controls = [part.control for part in point.parts]
        return controls, steps or [Iteration(point.value, 0.0, 0, 1.0)]

    def _minimise(
        self, models: list[Quadratic], goal: float, fresh: bool
    ) -> tuple[Density, list[Iteration]]:
        """Minimise the model, on a band of nodes that widens until the others agree."""
        cost, keys, area = self._cost, self._keys, self._area
        steps: list[Iteration] = []
        if fresh:
            theta, squares, steps = self._guess(models, goal)
            gap = 1.0
        else:
            point = Density(cost, models, self.theta)
            theta, squares = point.theta, point.squares
            gap = point.gap(keys, area) / abs(point.value)
            if gap <= goal:
                return point, steps
        margin = max(_BAND * min(area, self._whole - area), _LEAST_BAND * self._whole / self._count)
        band = np.zeros(len(theta), dtype=bool)
        for _ in range(_MOST_WIDENINGS):
            inner, outer = (
                leading(cost.comm, squares, keys, cost.weights, area + m) for m in (-margin, margin)
            )
            band |= ~(inner & (theta > 0.99)) & (outer | (theta > 0.01))
            theta, more = self._move(models, theta, np.flatnonzero(band), goal, gap)
            point = Density(cost, models, theta)
            squares, gap = point.squares, point.gap(keys, area) / abs(point.value)
            steps += more
            if gap <= 2 * goal:
                break
            margin *= 1.5
        return point, steps

    def _move(
        self, models: list[Quadratic], theta: Array, nodes: Indices, goal: float, gap: float
    ) -> tuple[Array, list[Iteration]]:
        """Minimise over some nodes, with the others rounded to zero or one."""
        cost, few = self._cost, self._cost.on(nodes)
        start, theta = theta[nodes], np.round(theta)
        theta[nodes] = 0
        gains, rows = cost.per_row(theta / cost.alpha), cost.rows(nodes)
        parts = [Woodbury(cost.comm, model, gains).remainder(rows) for model in models]
        area = self._area - total(cost.comm, cost.weights @ theta)
        start = interior(few, start, area, min(0.3, max(0.01, 10 * gap)))
        point, steps = minimise(Density(few, parts, start), self._keys[nodes], goal, self._options)
        theta[nodes] = point.theta
        return theta, steps

    def _guess(self, models: list[Quadratic], goal: float) -> tuple[Array, Array, list[Iteration]]:
        """Estimate θ and q² at all nodes, by solving the model on a random sample of them."""
        cost, share = self._cost, self._area / self._whole
        stride = max(1, int(self._count / max(_SAMPLE, _SAMPLE_INSIDE / share)))
        nodes = np.flatnonzero(self._keys % stride == 0)
        few, parts = on_sample(cost, models, nodes, stride)
        area = share * total(cost.comm, few.weights)
        start = Density(few, parts, interior(few, first_guess(few, parts, area), area, 0.1))
        point, steps = minimise(
            start,
            self._keys[nodes],
            max(3e-3, goal - 7e-3),
            self._options,
            self._tolerance > TOLERANCE,
        )
        if stride == 1:
            return point.theta, point.squares, steps
        adjoints = [m.adjoint_at(p.coefficients) for m, p in zip(models, point.parts, strict=True)]
        squares = cost.dots(adjoints, adjoints)
        theta = leading(cost.comm, squares, self._keys, cost.weights, self._area)
        return theta.astype(np.float64), squares, steps


def interior(cost: ControlCost, theta: Array, area: float, blend: float) -> Array:
    """A density of the given area near `theta`, and strictly between zero and one."""
    even = area / total(cost.comm, cost.weights)
    return (1 - blend) * spread(cost, theta + 1e-9, area) + blend * even
