"""The effort of some devices over a horizon, as a cost of the correction loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...linalg.theta_scheme import lag_matrix
from ...online.limits import Limits
from ...runtime.parallel import Array, Indices, total
from ..core.costs import ControlCost
from ..core.solution import Iteration
from ..horizon.certified import CertifiedCost, CorrectableModel, Run
from ..horizon.small_model import during, each_step
from ..selection.candidates import Candidates
from .schedule_program import ScheduleProgram


@dataclass(frozen=True)
class Ratings:
    """Some devices, on every rank. The arrays have an entry for each device.

    Attributes:
        roots: A dial times this is the scaled control.
        lags: The time constant with which the load follows the dial, in steps.
        max_steps: The most that a dial changes in a step.
        limits: The limits of the dials.
    """

    roots: Array
    lags: Array
    max_steps: Array
    limits: Limits

    def shared(self, candidates: Candidates, numbers: Indices) -> "Ratings":
        """Those of some candidates, from this rank's own. Collective."""
        own = (self.roots, self.lags, self.max_steps, self.limits.table)
        roots, lags, max_steps, table = (candidates.share(values, numbers) for values in own)
        return Ratings(roots, lags, max_steps, Limits(table))

    def by_dial(self, values: Array) -> Array:
        """Repeat a value of each device for its dials."""
        return np.repeat(values, self.limits.components, axis=0)

    @cached_property
    def is_limited(self) -> bool:
        """Whether any dial has a limit or a rate limit."""
        return bool(self.limits.bounded.any() or np.isfinite(self.max_steps).any())

    def spans(self, steps: int) -> Array:
        """The farthest apart that two scaled controls of each device can be. It may be infinite."""
        lowest, highest = self.limits.ends()
        widths = np.minimum(highest - lowest, 2 * steps * self.by_dial(self.max_steps))
        return self.roots * self.limits.norms(widths)


def lag_matrices(lags: Array, steps: int, theta: float) -> Array:
    """For each lag in steps, the matrix that takes a dial in all steps to its load."""
    return np.array([lag_matrix(lag, 1.0, steps, theta) for lag in lags]).reshape(-1, steps, steps)


@dataclass(frozen=True)
class Chosen:
    """Some of all candidates, by their `numbers`, and their ratings."""

    candidates: Candidates
    numbers: Indices
    ratings: Ratings

    def shapes(self, model: CorrectableModel) -> Array:
        """The small force of each row of their scaled controls. Collective."""
        return self.candidates.share_rows(model.shapes, self.numbers)

    def program(self, model: CorrectableModel, alpha: float) -> ScheduleProgram:
        """Their program, on a model of all candidates. Collective."""
        small = model.unmixed
        ratings = self.ratings
        roots = ratings.by_dial(ratings.roots)
        return ScheduleProgram.of(
            small,
            roots[:, None] * self.shapes(model),
            lag_matrices(ratings.by_dial(ratings.lags), small.steps, small.scheme.theta),
            alpha * roots**2,
            ratings.limits,
            ratings.by_dial(ratings.max_steps),
        )


class ScheduleCost(CertifiedCost):
    """The cost `α/2 Σ (root · dial)²` of the schedules that some candidates may follow.

    An error e in a device's adjoint adds at most `e²/2α` to the gap. It also adds at most e times
    the span of the device's limits, which is far less if α is tiny.

    Args:
        cost: A node for each of this rank's candidates, with a weight of one.
        models: The scenarios, whose controls are those of all candidates.
        tol: The relative gap to reach.
        chosen: The devices.
        best: Gives a scenario's best dials on its present model, as (dials, steps, columns), and
            the `surcharge` with which they were found.
        is_rough: Whether an estimate of the gap will do. It takes the best control to be no
            farther from the present one than zero is.
    """

    def __init__(
        self,
        cost: ControlCost,
        models: Sequence[CorrectableModel],
        tol: float,
        chosen: Chosen,
        best: Callable[[int], tuple[Array, Array | float]],
        is_rough: bool = False,
    ) -> None:
        super().__init__(cost, models, tol)
        self._chosen = chosen
        self._best = best
        self._is_rough = is_rough
        self._units = chosen.candidates.units(chosen.numbers)
        size = chosen.candidates.size
        self._nodes, self._positions = np.nonzero(self._units[::size, ::size])
        self._spans = chosen.ratings.spans(models[0].small.steps)[self._positions]
        self._reach = np.inf

    def pointwise_gap(self, errors: Array) -> float:
        """A lag only lowers the adjoint's error, so that of the loads bounds that of the dials."""
        own = (self.slack + errors)[self._nodes]
        spans = np.minimum(self._spans, self._reach)
        return total(self.cost.comm, own * np.minimum(own / (2 * self.cost.alpha), spans))

    def minimise_small(self, goal: float, most_steps: int) -> tuple[list[Run], list[Iteration]]:
        """Each scenario has its own schedules."""
        ratings = self._chosen.ratings
        roots = ratings.by_dial(ratings.roots)
        runs = []
        square = 0.0
        unbalanced = np.zeros(len(roots))
        for index, model in enumerate(self.models):
            dials, surcharge = self._best(index)
            scaled = roots[:, None, None] * dials * model.scales
            squares = np.sum(scaled**2, axis=(1, 2))
            square += float(squares.sum())
            unbalanced += (surcharge / roots**2) ** 2 * squares
            runs.append(self._run(model, scaled))
        self.price = self.cost.alpha / 2 * square
        self.slack[self._nodes] = ratings.limits.norms(np.sqrt(unbalanced))[self._positions]
        if self._is_rough:
            self._reach = np.sqrt(square / len(ratings.roots)) or np.inf
        return runs, [Iteration(0.0, 0.0, 0, 1.0)]

    def _run(self, model: CorrectableModel, scaled: Array) -> Run:
        small = model.small
        lags = self._chosen.ratings.by_dial(self._chosen.ratings.lags)
        acting = lag_matrices(lags, small.steps, small.scheme.theta) @ scaled
        states = small.states(each_step(self._chosen.shapes(model).T[None], acting))
        return Run(lambda own: self._units @ during(acting, own), states, small.adjoint(states))
