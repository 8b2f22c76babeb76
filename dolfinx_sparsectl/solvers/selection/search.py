"""The search among all candidates: local search in a pool, scans that grow it, and true solves."""

from functools import partial, reduce

import numpy as np

from ...runtime.parallel import Indices, on_root, share_out
from ...runtime.search_progress import note_objective
from .constraints import Constraints
from .local_search import Choice, LocalSearch
from .pool import CandidatePool
from .score import DesignModel, ScoreModel

# Restarts run in this many chains, whatever the number of ranks, so that the design is the same.
# Halfway, all go on from the best so far.
_CHAINS, _LEGS = 4, 2
# A restart refills its slots and exchanges some, in about this many evaluations.
_PER_RESTART = 15
# More restarts than this find nothing new among a few slots, however cheap they are.
_MOST_RESTARTS = 120
# The share of the effort for a search that starts from a good choice.
_WARM = 0.2
# A choice stands once true solves change its objective by less than this share. Designs that
# differ by less are alike for any user.
_CONFIRMED = 2e-5
# Devices and sensors are chosen in turn until a turn gains less than this share.
_WORTHWHILE = 1e-3
# These only guard against cycling: each loop mostly ends after two to four rounds.
_MOST_ROUNDS, _MOST_SCANS, _MOST_TURNS = 12, 30, 8


class Search:
    """Searches one set of candidates, for one model after another. Collective.

    Attributes:
        pool: The candidates that the search currently compares.
        objectives: The true objective after each call of `improve`.
    """

    def __init__(self, pool: CandidatePool, seed: int) -> None:
        self.pool = pool
        self._comm = pool.candidates.comm
        self._seed = seed
        self._runs = 0
        self.objectives: list[float] = []

    def start(self, model: ScoreModel, given: Indices | None = None) -> Indices:
        """A first choice, from the fixed or `given` ones. It lacks some if room is short."""
        pool, rules = self.pool, self.pool.constraints
        first = pool.positions(rules.fixed if given is None else given)
        while True:
            local, rng = pool.local_search(model), np.random.default_rng(self._seed)
            chosen = pool.members[on_root(self._comm, partial(local.start, rng, first))]
            if rules.is_complete(chosen) or not pool.scan(model, chosen, exchanges=False):
                break
        if rules.is_complete(chosen):
            return chosen
        return max([chosen, *map(rules.swept, pool.sweeps())], key=len)

    def confirmed(self, model: ScoreModel, chosen: Indices) -> Choice:
        """A choice with its true objective, for which the model is exact from now on."""
        model.refine(chosen)
        score, everyone = model.among(chosen), np.arange(len(chosen))
        return Choice(chosen, on_root(self._comm, lambda: Choice.of(score, everyone).value))

    def improve(self, model: ScoreModel, start: Indices, share: float = 1.0) -> Choice:
        """The best choice found, which is no worse than `start` if that is within the budget.

        Args:
            model: The objective.
            start: A complete choice, with the fixed candidates first.
            share: The share of the score's `max_evaluations` to spend on restarts.
        """
        if self.pool.constraints.prices.any():
            positions, local = self.pool.positions(start), self.pool.local_search(model)
            start = self.pool.members[on_root(self._comm, partial(local.afforded, positions))]
        best, effort = self.confirmed(model, start), share * model.among(start).max_evaluations
        left = effort
        note_objective(best.value)
        for _ in range(_MOST_ROUNDS):
            hoped = self._on_model(model, best.chosen, effort)
            found = self.confirmed(model, hoped.chosen)
            best = found if found.beats(best) else best
            note_objective(best.value)
            error = abs(found.value - hoped.value)
            if error <= _CONFIRMED * abs(found.value):
                break
            # Only a large correction of the model makes other basins worth another look.
            left /= 2
            effort = left * (error > 100 * _CONFIRMED * abs(found.value))
        self.objectives.append(best.value)
        return best

    def _on_model(self, model: ScoreModel, start: Indices, effort: float) -> Choice:
        """The best choice found for the model as it is."""
        pool, chosen = self.pool, self.pool.positions(start)
        for scan in range(_MOST_SCANS):
            best = self._restarted(pool.local_search(model), chosen, 0 if scan else effort)
            chosen = best.chosen
            if not pool.scan(model, pool.members[chosen], exchanges=True):
                break
        return Choice(pool.members[chosen], best.value)

    def _restarted(self, local: LocalSearch, start: Indices, effort: float) -> Choice:
        """Share out the chains of restarts among the ranks."""
        comm, best = self._comm, on_root(self._comm, partial(local.exchanged, start))
        restarts = int(effort / _PER_RESTART)
        chains = min(_CHAINS, restarts)
        legs = min(_LEGS, restarts // _CHAINS) or min(chains, 1)

        def run(chain: int) -> Choice:
            rng, parts = np.random.default_rng((self._seed, self._runs, chain)), chains * legs
            return local.restarted(best, -(-_MOST_RESTARTS // parts), rng, effort / parts)

        for _ in range(legs):
            self._runs += 1
            for other in share_out(comm, run, chains):
                best = other if other.beats(best) else best
        return best


def alternate(
    model: DesignModel, devices: Search, sensors: Search, pair: tuple[Indices, Indices]
) -> tuple[Indices, Indices]:
    """Choose the sensors for the devices of a complete `pair`, the devices for those, and so on.

    A budget is divided between the two in each way that is worth a try, and the best way then gets
    the full effort.
    """
    whole = (devices.pool.constraints, sensors.pool.constraints)
    splits = whole[0].splits(whole[1])

    def divide(split: tuple[float, float]) -> None:
        devices.pool.constraints, sensors.pool.constraints = map(Constraints.within, whole, split)

    divide(splits[0])
    if len(splits) > 1:
        tried: list[tuple[Choice, tuple[Indices, Indices]]] = []
        for split in splits:
            divide(split)
            value, pair = _in_turn(model, devices, sensors, pair, _WARM / len(splits))
            tried.append((Choice(np.array([len(tried)]), value), pair))
        best, pair = reduce(lambda a, b: b if b[0].beats(a[0]) else a, tried)
        divide(splits[best.chosen[0]])
    pair = _in_turn(model, devices, sensors, pair, _WARM)[1]
    devices.pool.constraints, sensors.pool.constraints = whole
    return pair


def _in_turn(
    model: DesignModel,
    devices: Search,
    sensors: Search,
    pair: tuple[Indices, Indices],
    share: float,
) -> tuple[float, tuple[Indices, Indices]]:
    """Improve the sensors and the devices of a pair in turn, and give the objective reached."""
    best = np.inf
    for turn in range(_MOST_TURNS):
        seen = sensors.improve(model.for_sensors(pair[0]), pair[1], share).chosen
        if turn and set(seen) == set(pair[1]):
            break
        found = devices.improve(model.for_devices(seen), pair[0], share)
        gain = best - found.value
        if gain > 0:
            best, pair = found.value, (found.chosen, seen)
        if not gain > _WORTHWHILE * abs(best):
            break
    return best, pair
