"""The best design among few candidates, by going through all choices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...runtime.parallel import Array, Indices
from ..selection.local_search import TIE
from .plant import SAMPLES, StaticPlant, performance
from .static_score import StaticScore, rows_of, shifted_gram

# Each row of a candidate takes two PDE solves, and each choice holds a small matrix.
_MOST_ROWS, _MOST_ENTRIES, _MOST_SENSOR_CHOICES = 128, 2e7, 5000
_MOST_PRODUCTS = 2e9
# Under limits each choice takes a bounded problem for each sample.
_MOST_LIMITED_ENTRIES, _CHUNK_ENTRIES = 500_000, 20_000
# Those within a share of the best are compared again on more samples, twice over.
_FEW_SAMPLES, _ROUGH, _SEMIFINALISTS = 32, 0.1, 1000
_CLOSE, _FINALISTS = 5e-3, 8


def entries(candidates: int, size: int, fixed: int, count: int) -> float:
    """The entries of the matrices of all choices, or infinity if they are too many to list."""
    # Listing passes through the choices of fewer, and each is known to leave room for the rest.
    choices = math.comb(candidates - fixed, count - fixed)
    if choices > 1 and (candidates * size > _MOST_ROWS or choices > _MOST_ENTRIES):
        return math.inf
    return choices * (count * size) ** 2


def few_devices(candidates: int, size: int, fixed: int, count: int) -> bool:
    """Whether all choices of devices can be listed."""
    return candidates == count or entries(candidates, size, fixed, count) <= _MOST_ENTRIES


def few_pairs(devices: float, sensors: float, sensor_rows: int) -> bool:
    """Whether all choices of both can be listed, given the `entries` of each."""
    choices = sensors / sensor_rows**2
    return choices <= _MOST_SENSOR_CHOICES and devices * choices <= _MOST_PRODUCTS


@dataclass(frozen=True)
class BestDesign:
    """The best design found. None costs less than `bound`, which is `value` once settled."""

    devices: Indices
    sensors: Indices | None
    value: float
    bound: float


def best_design(
    constant: float,
    plants: Sequence[StaticPlant],
    devices: Indices,
    sensors: Sequence[Indices | None],
    noise: float,
    seed: int,
) -> BestDesign:
    """Find the best pair of a row of `devices` and an entry of `sensors`.

    Under limits they are tried by their rising cost without limits, until that rules out the rest.
    """
    size = plants[0].loads.shape[1]
    rows = (devices[..., None] * size + np.arange(size)).reshape(len(devices), -1)
    pairs = rows[:, :, None] * (len(plants[0].loads) * size) + rows[:, None]
    pairs, everyone = pairs.reshape(len(rows), -1), np.arange(len(plants[0].loads))
    inverses = [
        np.linalg.inv(
            shifted_gram(rows_of(p.factor, everyone), p.alpha)
            .ravel()[pairs]
            .reshape(*rows.shape, -1)
        )
        for p in plants
    ]

    def unlimited(chosen: Indices | None) -> Array:
        values = np.full(len(devices), constant)
        for plant, inverse in zip(plants, inverses, strict=True):
            loads = rows_of(plant.unlimited().score(chosen, seed).loads, everyone)
            squares = (loads @ loads.T).ravel()[pairs]
            values -= np.einsum("ij,ij->i", inverse.reshape(pairs.shape), squares) / 2
        return values

    if plants[0].limits is None:
        best = [(_first_least(values), values.min()) for values in map(unlimited, sensors)]
        index = _first_least(np.array([value for _, value in best]))
        return BestDesign(devices[best[index][0]], sensors[index], best[index][1], best[index][1])

    # On snapshots, limits can mend what a linear estimate gets wrong, so it bounds nothing.
    gaussian = not any(plant.distribution.outcomes for plant in plants)
    floors = np.array([unlimited(s) for s in sensors] if gaussian else [unlimited(None)])
    floors = np.broadcast_to(floors, (len(sensors), len(devices)))
    return _within_limits(constant, plants, devices, sensors, floors, noise, seed)


def _within_limits(
    constant: float,
    plants: Sequence[StaticPlant],
    devices: Indices,
    sensors: Sequence[Indices | None],
    floors: Array,
    noise: float,
    seed: int,
) -> BestDesign:
    """Sample the cost of each pair that its floor does not rule out."""
    values = np.full(floors.shape, np.nan)
    each = max(devices.shape[1] * plants[0].loads.shape[1], 4) ** 2 * len(plants)

    @cache
    def score(seen: int, samples: int) -> StaticScore:
        return StaticScore(constant, [p.score(sensors[seen], seed, samples) for p in plants])

    def sample(places: Indices, samples: int) -> Array:
        seen, rows = np.unravel_index(places, floors.shape)
        found = np.empty(len(places))
        for index in np.unique(seen):
            found[seen == index] = score(index, samples).values(devices[rows[seen == index]])
        return found

    order, step = np.argsort(floors, axis=None), 1 + _CHUNK_ENTRIES // each
    rising, most, least, done = floors.ravel()[order], _MOST_LIMITED_ENTRIES // each, np.inf, 0
    # Once it is plain that too many are left, more work would settle nothing.
    while done < min(left := int(np.searchsorted(rising, least, "right")), most) or not done:
        chunk, done = order[done : done + step], done + step
        values.flat[chunk] = sample(chunk, _FEW_SAMPLES)
        least = min(least, (1 + _ROUGH) * abs(values.flat[chunk].min()))
        most = min(most, 4 * step) if left > 4 * most and done > step else most
    places = _close(np.flatnonzero(~np.isnan(values)), values[~np.isnan(values)], _ROUGH)
    places = places[:_SEMIFINALISTS]
    parts = np.array_split(places, 1 + len(places) * 8 // step)
    closer = np.concatenate([sample(part, SAMPLES) for part in parts])
    finalists = np.transpose(np.unravel_index(_close(places, closer, _CLOSE), floors.shape))
    finals = []
    for seen, row in finalists[:_FINALISTS]:
        chosen = sensors[seen]
        own = [p.on(devices[row], np.arange(0) if chosen is None else chosen) for p in plants]
        gains = (performance(p, None if chosen is None else noise, seed).gain for p in own)
        finals.append(constant - sum(gains))
    (seen, row), value = finalists[_first_least(np.array(finals))], min(finals)
    settled = not np.any(rising[done:] < value)
    bound = value if settled else float(rising[0])
    return BestDesign(devices[row], sensors[seen], value, bound)


def _close(places: Indices, values: Array, share: float) -> Indices:
    """The places whose values are within a share of the least, by rising value."""
    least = abs(values.min()) or 1.0
    order = np.argsort(np.rint(values / (TIE * least)), kind="stable")
    return places[order[values[order] <= values.min() + share * least]]


def _first_least(values: Array) -> int:
    least = values.min()
    return int(np.argmax(values <= least + TIE * abs(least)))
