"""The search among all candidates: local search in a pool, scans that grow it, and true solves."""

from functools import partial, reduce

import numpy as np

from ...runtime.parallel import Indices, collective, on_root
from ...runtime.progress import log
from .local_search import Choice, LocalSearch
from .pool import CandidatePool
from .score import DesignModel, ScoreModel

# Restarts run in this many chains, whatever the number of ranks, so that the design is the same.
_CHAINS = 2
# A restart refills its slots and makes about two sweeps of exchanges.
_GAINS_PER_SLOT = 3
# More restarts than this find nothing new among a few slots, however cheap they are.
_MOST_RESTARTS = 120
# The share of the effort for a search that starts from a good choice.
_WARM = 0.375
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
        self.pool, self._comm, self._seed, self._runs = pool, pool.candidates.comm, seed, 0
        self.objectives: list[float] = []

    def start(self, model: ScoreModel) -> Indices:
        """A first choice, which is not complete if no room was found for all."""
        while True:
            local, rng = self.pool.local_search(model), np.random.default_rng(self._seed)
            chosen = self.pool.members[on_root(self._comm, partial(local.start, rng))]
            if self.pool.constraints.is_complete(chosen) or not self.pool.scan(model, [chosen]):
                return chosen

    def confirmed(self, model: ScoreModel, chosen: Indices) -> Choice:
        """A choice with its true objective, for which the model is exact from now on."""
        model.refine(chosen)
        score, everyone = model.among(chosen), np.arange(len(chosen))
        return Choice(chosen, on_root(self._comm, lambda: Choice.of(score, everyone).value))

    def improve(self, model: ScoreModel, start: Indices, *, warm: bool = False) -> Choice:
        """The best choice found, which is no worse than the complete choice `start`."""
        best, share = self.confirmed(model, start), _WARM if warm else 1.0
        effort = share * model.among(start).effort
        restarts = tries = int(min(_MOST_RESTARTS, effort / (_GAINS_PER_SLOT * len(start))))
        for _ in range(_MOST_ROUNDS):
            hoped = self._on_model(model, best.chosen, tries)
            found = self.confirmed(model, hoped.chosen)
            best = found if found.beats(best) else best
            error = abs(found.value - hoped.value)
            if error <= _CONFIRMED * abs(found.value):
                break
            # Only a large correction of the model makes other basins worth another look.
            restarts //= 2
            tries = restarts * (error > 100 * _CONFIRMED * abs(found.value))
        self.objectives.append(best.value)
        return best

    def _on_model(self, model: ScoreModel, start: Indices, restarts: int) -> Choice:
        """The best choice found for the model as it is."""
        pool, chosen = self.pool, self.pool.positions(start)
        for scan in range(_MOST_SCANS):
            best = self._restarted(pool.local_search(model), chosen, 0 if scan else restarts)
            chosen, slots = best.chosen, range(len(pool.constraints.fixed), len(best.chosen))
            if not pool.scan(model, [pool.members[np.delete(chosen, i)] for i in slots]):
                break
        return Choice(pool.members[chosen], best.value)

    def _restarted(self, local: LocalSearch, start: Indices, restarts: int) -> Choice:
        """Share out the chains of restarts among the ranks."""
        self._runs, found = self._runs + 1, {}
        with collective(self._comm):
            for chain in range(_CHAINS if restarts else 1)[self._comm.rank :: self._comm.size]:
                rng = np.random.default_rng((self._seed, self._runs, chain))
                found[chain] = local.restarted(local.exchanged(start), restarts // _CHAINS, rng)
        found = dict(pair for part in self._comm.allgather(found) for pair in part.items())
        return reduce(lambda a, b: b if b.beats(a) else a, map(found.__getitem__, sorted(found)))


def alternate(
    model: DesignModel, devices: Search, sensors: Search, start: Indices
) -> tuple[Indices, Indices]:
    """Choose the sensors for the devices in `start`, the devices for those, and so on."""
    best, pair = np.inf, (start, start[:0])
    for turn in range(_MOST_TURNS):
        scores = model.for_sensors(pair[0])
        seen = sensors.improve(scores, pair[1] if turn else sensors.start(scores), warm=True).chosen
        if set(seen) == set(pair[1]):
            break
        found = devices.improve(model.for_devices(seen), pair[0], warm=True)
        log(
            devices.pool.candidates.comm,
            f"turn {turn + 1}: the search's estimate is {found.value:.3e}",
        )
        gain = best - found.value
        if gain > 0:
            best, pair = found.value, (found.chosen, seen)
        if not gain > _WORTHWHILE * abs(best):
            break
    return pair
