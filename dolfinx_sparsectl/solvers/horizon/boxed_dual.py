"""A control with bounds over a horizon, by semismooth Newton steps on the small models' dual.

The dual's unknown is a small state x̃. Its adjoint calls for a control at each node, and the dual is
least where that control causes x̃. The controls are worked out for a few nodes at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.tall import combine, row_dots
from ...runtime.parallel import Array, Indices, sum_each
from ..core.costs import ControlCost
from ..core.line_search import along_line, is_accepted
from ..core.solution import Iteration
from ..price.proximal import BoxedCost, Slope, stack, unstack
from .certified import Run
from .regulator import RunRegulator
from .small_model import SmallModel, check_model_fits, during, flat

# The entries of the controls that are worked on at once, and those whose slopes are kept.
_AT_ONCE, _KEPT = 2**17, 2**23
# Each Newton system is solved to this share of its residual, in at most so many steps.
_RTOL, _MOST_CG_STEPS = 0.05, 100
# Below this relative gap few entries reach or leave a bound, and the regulators serve on until a
# system takes so many more CG steps than the one they were made for.
_SETTLED, _MORE_CG_STEPS = 1e-3, 3


@dataclass(frozen=True)
class BoxedModels:
    """Small models, with a cost `Σ w θ g(u/θ)` for a `BoxedCost` g and a density θ.

    Attributes:
        cost: The nodes, and the α of g.
        beta: The β of g.
        lower: The lower bound, with a row for each node.
        upper: The upper bound.
        density: θ at each node.
        models: That of each scenario.
        shapes: The Q of each.
        shares: The factor on each column of each.
    """

    cost: ControlCost
    beta: float
    lower: Array
    upper: Array
    density: Array
    models: Sequence[SmallModel]
    shapes: Sequence[Array]
    shares: Sequence[Array]

    @cached_property
    def _factors(self) -> list[Array]:
        return [np.tile(own, self.models[0].steps) for own in self.shares]

    @property
    def width(self) -> int:
        """The entries of one node's control."""
        return self.cost.block_size * sum(map(len, self._factors))

    def parts(self, nodes: Indices) -> Iterator[Indices]:
        """Some nodes, a few at a time."""
        count = max(_AT_ONCE // self.width, 1)
        return (nodes[first : first + count] for first in range(0, len(nodes), count))

    def box(self, nodes: Indices) -> BoxedCost:
        """The cost g at some nodes."""
        ends = (
            np.hstack([np.kron(end[nodes], own) for own in self._factors])
            for end in (self.lower, self.upper)
        )
        return BoxedCost(self.cost.alpha, self.beta, *ends)

    def at_nodes(self, nodes: Indices, runs: Sequence[Array]) -> Array:
        """The stacked adjoint at some nodes, from the small ones."""
        rows = self.cost.rows(nodes)
        fields = [shapes[rows] @ flat(run) for shapes, run in zip(self.shapes, runs, strict=True)]
        return stack(self.cost.on(nodes), fields)

    def by_scenario(self, nodes: Indices, stacked: Array) -> list[Array]:
        """The scaled rows of each scenario, from stacked ones."""
        return unstack(self.cost.on(nodes), stacked, [own[None] for own in self._factors])

    def add_forces(self, sums: Sequence[Array], nodes: Indices, controls: Array) -> None:
        """Add the forces of stacked controls at some nodes, at a density of one."""
        rows, own = self.cost.rows(nodes), self.density[nodes, None] * controls
        for forces, shapes, part in zip(
            sums, self.shapes, self.by_scenario(nodes, own), strict=True
        ):
            forces += (shapes[rows].T @ part).reshape(forces.shape)


class RunDual:
    """The dual at one x̃ for each scenario. Collective.

    Attributes:
        states: x̃.
        adjoints: The small adjoints.
        residuals: x̃ less the states of the control. This is the gradient, in the tracking norm.
        gap: Half its square, which is the duality gap of the models.
        objective: The cost of the control in the models.
        price: The part of that which is not tracking.
        norms: The root mean square of the control at each node, for a density of one.
        pulls: The root mean square of the adjoint, where the bounds let the control leave zero.
        conjugates: The value of g* at each node.
    """

    def __init__(
        self, problem: BoxedModels, states: Sequence[Array], everywhere: bool = False
    ) -> None:
        self.problem = problem
        self.states = states
        cost, models = problem.cost, problem.models
        self.adjoints = [model.adjoint(own) for model, own in zip(models, states, strict=True)]
        self.norms, self.pulls, self.conjugates = np.zeros((3, len(cost.weights)))
        sums = [np.zeros(own.shape) for own in self.adjoints]
        for nodes in problem.parts(np.flatnonzero(everywhere | (problem.density > 0))):
            adjoint, box = problem.at_nodes(nodes, self.adjoints), problem.box(nodes)
            pull = self.pulls[nodes] = box.pull(adjoint)
            on = np.flatnonzero((pull > box.beta) | box.forced)
            nodes, best = nodes[on], box.on(on).maximise(adjoint[on])
            self.norms[nodes] = np.sqrt(row_dots(best.control, best.control))
            self.conjugates[nodes] = best.conjugate
            problem.add_forces(sums, nodes, best.control)
        price = problem.density @ cost.density(problem.beta, self.norms)
        *forces, price = sum_each(cost.comm, [*sums, [price]])
        caused = [model.states(own) for model, own in zip(models, forces, strict=True)]
        self.residuals = [own - other for own, other in zip(states, caused, strict=True)]
        self.gap = self._dot(self.residuals, self.residuals) / 2
        self.price = float(price[0])
        self.objective = self.price + sum(map(SmallModel.value, models, caused))

    def _dot(self, left: Sequence[Array], right: Sequence[Array]) -> float:
        triples = zip(self.problem.models, left, right, strict=True)
        return float(sum(np.vdot(model.weigh(a), b) for model, a, b in triples))

    @cached_property
    def _kept_slopes(self) -> list[tuple[Indices, Slope]] | None:
        fits = np.count_nonzero(self.norms) * self.problem.width <= _KEPT
        return list(self._new_slopes()) if fits else None

    def _new_slopes(self) -> Iterator[tuple[Indices, Slope]]:
        problem = self.problem
        for nodes in problem.parts(np.flatnonzero(self.norms * problem.density)):
            best = problem.box(nodes).maximise(problem.at_nodes(nodes, self.adjoints))
            yield nodes, best.slope()

    def _slopes(self) -> Iterator[tuple[Indices, Slope]]:
        return self._new_slopes() if self._kept_slopes is None else iter(self._kept_slopes)

    @cached_property
    def regulators(self) -> list[RunRegulator]:
        """For each scenario, the regulator of the gains that are free, in the mean over columns."""
        problem, cost = self.problem, self.problem.cost
        entries = (6 * m.scheme.order * m.steps * m.size**2 for m in problem.models)
        check_model_fits(cost.comm, sum(entries))
        sums = [np.zeros((model.steps, model.size, model.size)) for model in problem.models]
        gains = [np.zeros((len(own), sums[0].shape[0])) for own in problem.shapes]
        for nodes, slope in self._slopes():
            diagonal = slope.gains if slope.spikes is None else slope.gains + slope.spikes**2
            factor = problem.density[nodes] / np.sqrt(cost.weights[nodes])
            parts = problem.by_scenario(nodes, factor[:, None] * diagonal)
            for own, part in zip(gains, parts, strict=True):
                own[cost.rows(nodes)] = part.reshape(len(part), own.shape[1], -1).mean(axis=2)
        for couplings, shapes, own in zip(sums, problem.shapes, gains, strict=True):
            for coupling, column in zip(couplings, own.T, strict=True):
                rows = np.flatnonzero(column)
                scaled = np.sqrt(column[rows])[:, None] * shapes[rows]
                coupling[:] = scaled.T @ scaled
        return [*map(RunRegulator.of, problem.models, sum_each(cost.comm, sums))]

    def _hessian(self, steps: Sequence[Array]) -> list[Array]:
        problem, models = self.problem, self.problem.models
        changes = [m.pull_back(m.weigh(own)) for m, own in zip(models, steps, strict=True)]
        sums = [np.zeros(own.shape) for own in changes]
        for nodes, slope in self._slopes():
            change = problem.at_nodes(nodes, changes)
            answer = slope.gains * change
            if slope.spikes is not None:
                answer += row_dots(slope.spikes, change)[:, None] * slope.spikes
            problem.add_forces(sums, nodes, answer)
        triples = zip(models, steps, sum_each(problem.cost.comm, sums), strict=True)
        return [step + model.respond(forces) for model, step, forces in triples]

    def _precondition(self, residuals: Sequence[Array]) -> list[Array]:
        pairs = zip(self.regulators, residuals, strict=True)
        return [own - r.solve(0 * own[:, :-1], r.model.weigh(own))[0] for r, own in pairs]

    def _newton_step(self) -> tuple[list[Array], int]:
        """Conjugate gradients in the tracking norm. PETSc's would need that to be definite."""
        rest = [-own for own in self.residuals]
        step = [np.zeros(own.shape) for own in rest]
        search = self._precondition(rest)
        first = square = self._dot(rest, search)
        count = 0
        while square > _RTOL**2 * first > 0 and count < _MOST_CG_STEPS:
            image = self._hessian(search)
            length = square / self._dot(search, image)
            step, rest = _along(step, length, search), _along(rest, -length, image)
            smoothed = self._precondition(rest)
            before, square = square, self._dot(rest, smoothed)
            search = _along(smoothed, square / before, search)
            count += 1
        return step, count

    def step(self) -> tuple["RunDual | None", int]:
        """Take a damped Newton step, if one still lowers the dual, and count its CG steps."""
        direction, cg_steps = self._newton_step()
        slope = self._dot(self.residuals, direction)
        if not slope < 0:
            return None, cg_steps
        # The dual is the gap less the objective, which are as inexact as the models' constants.
        round_off = 1e-14 * sum(abs(model.constant) for model in self.problem.models)

        def at(length: float) -> RunDual:
            return RunDual(self.problem, _along(self.states, length, direction))

        trial = at(1.0)
        rise = trial.gap - trial.objective - self.gap + self.objective
        if is_accepted(rise, slope, round_off, trial.gap < self.gap):
            return trial, cg_steps
        best = along_line(trial, at, lambda point: self._dot(point.residuals, direction), slope)
        return best, cg_steps

    def descend(self, goal: float, most_steps: int) -> tuple["RunDual", list[Iteration]]:
        """Go on until the models' relative gap is below `goal`."""
        point, steps = self, list[Iteration]()
        allowed: int | None = None
        while len(steps) < most_steps and point.gap > goal * abs(point.objective):
            trial, cg_steps = point.step()
            allowed = cg_steps + _MORE_CG_STEPS if allowed is None else allowed
            if trial and cg_steps <= allowed and point.gap < _SETTLED * abs(point.objective):
                trial.regulators = point.regulators
            else:
                allowed = None
            point = trial or point
            residual = (2 * point.gap) ** 0.5
            steps.append(Iteration(point.objective, residual, cg_steps, len(steps) + 1.0))
            if trial is None:
                break
        return point, steps or [Iteration(point.objective, (2 * point.gap) ** 0.5, 0, 1.0)]

    @cached_property
    def gains(self) -> Array:
        """The d at each node with which the control is `θ clip(d p)`."""
        alpha, beta = self.problem.cost.alpha, self.problem.beta
        if not beta:
            return np.full(len(self.norms), 1 / alpha)
        return self.norms / (alpha * self.norms + beta)

    def runs(self) -> list[Run]:
        """The control of each scenario."""
        return [self._run(index) for index in range(len(self.states))]

    def _run(self, index: int) -> Run:
        problem, cost, adjoint = self.problem, self.problem.cost, self.adjoints[index]
        gains, density = (cost.per_row(own)[:, None] for own in (self.gains, problem.density))
        roots = np.sqrt(cost.weights)[:, None]
        lower, upper = ((roots * end).reshape(-1, 1) for end in (problem.lower, problem.upper))
        shapes, shares = problem.shapes[index], problem.shares[index]

        def controls(stretch: range) -> Array:
            wish = gains * combine(shapes, during(adjoint, stretch))
            factors = np.tile(shares, len(stretch))
            return density * np.clip(wish, lower * factors, upper * factors)

        return Run(controls, self.states[index], adjoint)


def _along(start: Sequence[Array], length: float, direction: Sequence[Array]) -> list[Array]:
    return [own + length * step for own, step in zip(start, direction, strict=True)]
