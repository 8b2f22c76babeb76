"""The `ScoreModel` of devices over a horizon, which true sweeps refine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.parallel import Array, Indices, collective, on_root
from ..core.costs import ControlCost
from ..core.solution import Certificate
from ..horizon.certified import CorrectableModel
from ..selection.candidates import Candidates
from .schedule_cost import Chosen, Ratings, ScheduleCost
from .schedule_knots import KnotModel, Polygons
from .schedule_program import ScheduleProgram
from .schedule_score import ScheduleScore

# The relative gaps to which the search confirms a choice, and to which a schedule is found.
_ROUGH, EXACT = 1e-4, 1e-7
_MOST_PASSES = 30
# The knots with which a search starts.
_FIRST_KNOTS = 10


@dataclass(frozen=True)
class _Scored:
    """The scenarios for polygons, and the score of this rank's candidates, for some `versions`."""

    versions: list[int]
    models: list[KnotModel]
    score: ScheduleScore


class ScheduleModel:
    """All candidates on the small models of all scenarios. The methods are collective.

    Args:
        models: The scenarios, whose controls are the candidates' scaled ones.
        candidates: Their numbering.
        ratings: Those of this rank's candidates.
        alpha: The price of effort.

    Attributes:
        polygons: The schedules to which the score keeps.
        report: Is called after each scan of all candidates, to show progress.
    """

    def __init__(
        self,
        models: Sequence[CorrectableModel],
        candidates: Candidates,
        ratings: Ratings,
        alpha: float,
    ) -> None:
        self.models = models
        self._candidates = candidates
        self._ratings = ratings
        self._comm = comm = candidates.comm
        self._cost = ControlCost(comm, np.ones(len(candidates.keys)), candidates.size, alpha)
        self._lags = np.unique(np.concatenate(comm.allgather(ratings.lags)))
        self.report: Callable[[], object] = lambda: None
        self.use_knots(_FIRST_KNOTS)

    def use_knots(self, knots: int) -> None:
        """From now on, score with polygons of so many knots."""
        self.polygons = Polygons(self.models[0].small.steps, knots, self._lags)
        self._refined: set[frozenset[int]] = set()
        self._scored: _Scored | None = None

    def _chosen(self, numbers: Indices) -> Chosen:
        return Chosen(self._candidates, numbers, self._ratings.shared(self._candidates, numbers))

    def _all(self) -> _Scored:
        versions = [model.version for model in self.models]
        if self._scored is None or self._scored.versions != versions:
            self._scored = None  # The new models need its memory.
            knots = [KnotModel.of(model, self.polygons) for model in self.models]
            shapes = [model.shapes for model in self.models]
            score = ScheduleScore(knots, shapes, self._ratings, self._cost.alpha)
            self._scored = _Scored(versions, knots, score)
        return self._scored

    def among(self, numbers: Indices) -> ScheduleScore:
        """The score of a short list of candidates."""
        chosen = self._chosen(numbers)
        shapes = [chosen.shapes(model) for model in self.models]
        return ScheduleScore(self._all().models, shapes, chosen.ratings, self._cost.alpha)

    def gains(self, chosen: Indices) -> Array:
        """What adding each of this rank's candidates gains."""
        self.report()
        others = self.among(chosen)
        best = on_root(self._comm, lambda: others.unknowns(np.arange(len(chosen))))
        score = self._all().score
        with collective(self._comm):
            return score.gains_beside(others, np.arange(len(chosen)), best)

    def exchange_gains(self, chosen: Indices) -> None:
        """No table is faster than `gains`."""

    def _score_of(self, chosen: Chosen, models: Sequence[CorrectableModel]) -> ScheduleScore:
        """The score of one choice, at the cost of its own forces alone."""
        knots = [KnotModel.of(model, self.polygons, chosen.shapes(model)) for model in models]
        units = np.eye(len(chosen.numbers) * self._candidates.size)
        return ScheduleScore(knots, [units] * len(knots), chosen.ratings, self._cost.alpha)

    def refine(self, numbers: Indices) -> None:
        """Make the models nearly exact for the best polygons of one choice."""
        if frozenset(numbers.tolist()) in self._refined or not len(numbers):
            return
        self._refined.add(frozenset(numbers.tolist()))
        chosen = self._chosen(numbers)

        def best(scenario: int) -> tuple[Array, float]:
            score = self._score_of(chosen, [self.models[scenario]])
            return on_root(self._comm, lambda: score.dials(np.arange(len(numbers)))[0]), 0.0

        cost = ScheduleCost(self._cost, self.models, _ROUGH, chosen, best, is_rough=True)
        cost.solve(_MOST_PASSES)

    def uncontrolled(self) -> float:
        """The objective without devices, on the models as they are."""
        smalls = [model.small for model in self.models]
        return self._comm.bcast(sum(own.value(own.states(0 * own.loads)) for own in smalls))

    def polygon_value(self, numbers: Indices) -> float:
        """The objective of a choice with the best polygons, on the models as they are."""
        score = self._score_of(self._chosen(numbers), self.models)
        return on_root(self._comm, lambda: float(score.values(np.arange(len(numbers))[None])[0]))

    def value(self, numbers: Indices) -> float:
        """The same with a free dial in each step, and within the rate limits."""
        chosen = self._chosen(numbers)
        gain = 0.0
        for model in self.models:
            program = chosen.program(model, self._cost.alpha)
            dials = program.best(self._comm, model.amplitudes, tol=_ROUGH / 10)
            best = dials.swapaxes(0, 1).reshape(len(program.hessian), -1)
            gains = best * (program.loads @ model.amplitudes - program.hessian @ best / 2)
            gain += float(gains.sum(axis=0) @ model.scales**2)
        return self.uncontrolled() - self._comm.bcast(gain)

    def solve(self, numbers: Indices) -> tuple[list[ScheduleProgram], Certificate, str]:
        """The exact programs of a choice, their certificate, and why it falls short if it does."""
        chosen = self._chosen(numbers)
        programs: dict[int, ScheduleProgram] = {}

        def best(scenario: int) -> tuple[Array, Array | float]:
            model = self.models[scenario]
            program = programs[scenario] = chosen.program(model, self._cost.alpha)
            return program.best(self._comm, model.amplitudes), program.surcharge

        self.refine(numbers)
        cost = ScheduleCost(self._cost, self.models, EXACT, chosen, best)
        certificate, shortfall, _ = cost.solve(_MOST_PASSES)
        if shortfall and not np.isfinite(chosen.ratings.spans(1)).all():
            shortfall += ". A larger alpha helps, and so do limits on both sides of the dials"
        return list(programs.values()), certificate, shortfall
