"""Choosing devices and sensors in turn, among distributed candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...linalg.noise import white_noise
from ...linalg.tall import missing_factor, row_dots
from ...runtime.parallel import Array, Indices, largest
from ...runtime.progress import log
from ..selection.local_search import Choice
from ..selection.pool import Candidates, Shelf
from .distribution import principal_root
from .plant import Plant
from .static_score import Part, Score, rows_of

# The effort on the restarts of a first search and of a later one, in nominal seconds. The clock
# itself would make the design depend on the machine.
_FIRST_EFFORT, _LATER_EFFORT = 0.8, 0.3
_MOST_RESTARTS, _MOST_TURNS = 120, 8
# A turn that gains less than this share is the last.
_WORTHWHILE = 1e-3
_SKETCH, _MOST_SKETCHES = 16, 4


@dataclass(frozen=True)
class Stock:
    """Candidates, and for each scenario the product with their true coupling."""

    candidates: Candidates
    couplings: Sequence[Callable[[Array], Array]]


class HardwareSearch:
    """Finds a design, and tells its cost after each turn.

    Args:
        constant: The cost without control.
        plants: For each scenario, the arrays of this rank's candidates.
        devices: Their candidates.
        seed: Of all that is random.

    Attributes:
        shelf: That of the devices.
        costs: One for each turn.
    """

    def __init__(self, constant: float, plants: Sequence[Plant], devices: Stock, seed: int) -> None:
        self._constant, self._plants, self._seed = constant, plants, seed
        self._devices, self._comm = devices.candidates, devices.candidates.comm
        factors = [_rows(plant.factor) for plant in plants]
        self.shelf = Shelf(devices.candidates, factors, devices.couplings, seed)
        self.costs: list[float] = []

    def _scoring(self, sights: Sequence[Array] | None, limited: bool = True) -> Callable[[], Score]:
        """Of the devices, under a controller that knows the loads or has sensors that see this."""
        parts = []
        for index, plant in enumerate(self._plants):
            plant = plant if limited else plant.unlimited()
            plant = plant if sights is None else replace(plant, sight=sights[index])
            sensors = None if sights is None else np.arange(len(plant.sight))
            parts.append(plant.informed(sensors, self._seed))
        return partial(_score, self._constant, parts, self.shelf)

    def _improve(self, scoring: Callable[[], Score], start: Indices, effort: float) -> Choice:
        best = _improve(self.shelf, scoring, start, effort)
        self.costs.append(best.value)
        log(self._comm, f"devices: objective {best.value:.6e}")
        return best

    def start(self) -> Indices:
        """A first choice of devices, which has too few if no room was found for all."""
        return self.shelf.start(self._scoring(None, limited=False))

    def for_known_loads(self, start: Indices) -> Indices:
        """The best devices found, first without their limits."""
        best = self._improve(self._scoring(None, limited=False), start, _FIRST_EFFORT)
        if self._plants[0].limits is None:
            return best.chosen
        scoring = self._scoring(None)
        if not best.beats(self.shelf.confirmed(scoring, best.chosen)):
            return best.chosen
        return self._improve(scoring, best.chosen, _FIRST_EFFORT).chosen

    def with_sensors(self, devices: Indices, stock: Stock) -> tuple[Indices, Indices]:
        """The best devices and sensors found, by choosing each for the other in turn."""
        candidates = stock.candidates
        factors = [
            _sketched(candidates, _rows(plant.sight), coupling, plant.noise)
            for plant, coupling in zip(self._plants, stock.couplings, strict=True)
        ]
        shelf = Shelf(candidates, factors, stock.couplings, self._seed)
        best, pair = np.inf, (devices, devices[:0])
        for turn in range(_MOST_TURNS):
            scoring = self._sensor_scoring(shelf, pair[0])
            start = pair[1] if turn else shelf.start(scoring)
            sensors = _improve(shelf, scoring, start, _LATER_EFFORT).chosen
            if set(sensors) == set(pair[1]):
                break
            sights = [candidates.share(candidates.blocks(f), sensors) for f in shelf.factors]
            found = self._improve(self._scoring(sights), pair[0], _LATER_EFFORT)
            gain = best - found.value
            if gain > 0:
                best, pair = found.value, (found.chosen, sensors)
            if not gain > _WORTHWHILE * abs(best):
                break
        return pair

    def _sensor_scoring(self, shelf: Shelf, devices: Indices) -> Callable[[], Score]:
        """Not knowing ξ costs `½ tr(W Cov(ξ | readings))`, with `W = B₁ᵀ G⁻¹ B₁`.

        Under limits, the dials that are held drop out of G⁻¹.
        """
        known, everyone = self.shelf.among(self._scoring(None)(), devices), np.arange(len(devices))
        constant, parts = known.value(everyone), []
        for plant, part in zip(self._plants, known.parts, strict=True):
            inverse = part.adaptation(everyone)[1]
            # Dials that are always held leave a weight of zero, which would make all sensors equal.
            inverse = (
                inverse
                + 1e-3 * replace(part, limits=None).adaptation(everyone)[1] * known.is_limited
            )
            root = rows_of(part.loads, everyone)[:, 1:].T @ principal_root(inverse)
            root = self._comm.bcast(root)
            constant += np.sum(root**2) / 2
            parts.append(Part(plant.sight, plant.sight @ root, plant.noise**2))
        return partial(_score, self._comm.bcast(constant), parts, shelf)


def _rows(blocks: Array) -> Array:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def _score(constant: float, parts: Sequence[Part], shelf: Shelf) -> Score:
    """With the factors as the shelf has corrected them."""
    factors = map(shelf.candidates.blocks, shelf.factors)
    return Score(constant, [replace(p, factor=f) for p, f in zip(parts, factors, strict=True)])


def _improve(shelf: Shelf, scoring: Callable[[], Score], start: Indices, effort: float) -> Choice:
    score, wanted = scoring(), shelf.candidates
    rows, step = wanted.count * wanted.size, 0.0
    for part in score.parts:
        # Round-off changes a factor's width, which therefore has no say.
        step += 2e-4 * (1 + rows / 8) * (1 + (wanted.size > 1))
        step += 1.2e-3 * (1 + rows**2 / 50) * (part.limits is not None)
    restarts = min(_MOST_RESTARTS, effort / (3 * wanted.count * step))
    return shelf.improve(scoring, start, int(restarts))


def _sketched(
    candidates: Candidates, sight: Array, coupling: Callable[[Array], Array], noise: float
) -> Array:
    """Add what moves the sensors although the modes lack it, until that drowns in the noise."""
    comm, keys = candidates.comm, candidates.row_keys()
    for sketch in range(_MOST_SKETCHES):
        block = white_noise(keys, (6, sketch), _SKETCH)
        more = missing_factor(comm, sight, block, coupling(block))
        sight = np.hstack([sight, more])
        if more.shape[1] < _SKETCH or largest(comm, row_dots(more, more)) < noise**2 / 20:
            break
    return sight
