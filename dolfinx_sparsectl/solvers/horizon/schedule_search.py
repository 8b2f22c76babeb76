"""The `ScoreModel` of devices over a horizon, which true sweeps refine."""

from collections.abc import Sequence

import numpy as np

from ...runtime.parallel import Array, Indices, on_root
from ..core.costs import ControlCost
from ..core.solution import Certificate
from ..selection.candidates import Candidates
from .certified import Projected
from .schedule_cost import Ratings, ScheduleCost, program_of
from .schedule_program import ScheduleProgram
from .schedule_score import KnotModel, ScheduleScore

# The relative gaps to which the search confirms a choice, and to which a schedule is found.
_ROUGH, EXACT = 1e-4, 1e-7
_MOST_PASSES = 30


class ScheduleModel:
    """All candidates on the small models of all scenarios. The methods are collective.

    Args:
        models: The scenarios, whose controls are the candidates' scaled ones.
        candidates: Their numbering.
        ratings: Those of this rank's candidates.
        alpha: The price of effort.
    """

    def __init__(
        self, models: Sequence[Projected], candidates: Candidates, ratings: Ratings, alpha: float
    ) -> None:
        self.models = models
        self._candidates = candidates
        self._ratings = ratings
        self._comm = comm = candidates.comm
        self._cost = ControlCost(comm, np.ones(len(candidates.keys)), candidates.size, alpha)
        self._lags = np.unique(np.concatenate(comm.allgather(ratings.lags)))
        self._refined: set[frozenset[int]] = set()
        self._known: tuple[list[int], list[KnotModel], ScheduleScore] | None = None

    def _score(
        self, knots: Sequence[KnotModel], shapes: list[Array], own: Ratings
    ) -> ScheduleScore:
        steps = self.models[0].small.steps
        return ScheduleScore(knots, shapes, own, self._lags, self._cost.alpha, steps)

    def _all(self) -> tuple[list[KnotModel], ScheduleScore]:
        """The scenarios as they are now, and the score of this rank's candidates."""
        versions = [model.version for model in self.models]
        if self._known is None or self._known[0] != versions:
            knots = [KnotModel.of(model, self._lags) for model in self.models]
            shapes = [model.shapes for model in self.models]
            self._known = (versions, knots, self._score(knots, shapes, self._ratings))
        return self._known[1:]

    def among(self, numbers: Indices) -> ScheduleScore:
        """The score of a short list of candidates."""
        shapes = [self._candidates.share_rows(model.shapes, numbers) for model in self.models]
        return self._score(self._all()[0], shapes, self._ratings.shared(self._candidates, numbers))

    def gains(self, chosen: Indices) -> Array:
        """What adding each of this rank's candidates gains."""
        return self._all()[1].gains_beside(self.among(chosen), np.arange(len(chosen)))

    def exchange_gains(self, chosen: Indices) -> None:
        """No table is faster than `gains`."""

    def _few(self, scenario: int, numbers: Indices, ratings: Ratings) -> ScheduleScore:
        """The score of one choice in one scenario, at the cost of its own forces alone."""
        model, size = self.models[scenario], len(numbers) * self._candidates.size
        forces = self._candidates.share_rows(model.shapes, numbers)
        return self._score([KnotModel.of(model, self._lags, forces)], [np.eye(size)], ratings)

    def refine(self, numbers: Indices) -> None:
        """Make the models nearly exact for the best polygons of one choice."""
        if frozenset(numbers.tolist()) in self._refined or not len(numbers):
            return
        self._refined.add(frozenset(numbers.tolist()))
        ratings = self._ratings.shared(self._candidates, numbers)

        def best(scenario: int) -> Array:
            score = self._few(scenario, numbers, ratings)
            return on_root(self._comm, lambda: score.dials(0, np.arange(len(numbers))))

        parts = (self._candidates, numbers, ratings, best)
        ScheduleCost(self._cost, self.models, _ROUGH, *parts).solve(_MOST_PASSES)

    def programs(self, numbers: Indices) -> list[ScheduleProgram]:
        """That of each scenario for one choice, on the models as they are."""
        parts = (self._candidates, numbers, self._ratings.shared(self._candidates, numbers))
        return [program_of(model, *parts, self._cost.alpha) for model in self.models]

    def value(self, numbers: Indices) -> float:
        """The objective of a choice with a free dial in each step, on the models as they are."""
        value = 0.0
        for model, program in zip(self.models, self.programs(numbers), strict=True):
            best = program.best(self._comm, model.amplitudes).swapaxes(0, 1)
            best = best.reshape(len(program.hessian), -1)
            gains = best * (program.loads @ model.amplitudes - program.hessian @ best / 2)
            value += model.small.value(model.small.states(0 * model.small.loads))
            value -= float(gains.sum(axis=0) @ model.scales**2)
        return self._comm.bcast(value)

    def solve(self, numbers: Indices) -> tuple[list[ScheduleProgram], Certificate, str]:
        """The exact programs of a choice, their certificate, and why it falls short if it does."""
        ratings, programs = self._ratings.shared(self._candidates, numbers), {}

        def best(scenario: int) -> Array:
            model = self.models[scenario]
            programs[scenario] = program_of(
                model, self._candidates, numbers, ratings, self._cost.alpha
            )
            return programs[scenario].best(self._comm, model.amplitudes)

        self.refine(numbers)
        cost = ScheduleCost(
            self._cost, self.models, EXACT, self._candidates, numbers, ratings, best
        )
        certificate, shortfall, _ = cost.solve(_MOST_PASSES)
        return list(programs.values()), certificate, shortfall
