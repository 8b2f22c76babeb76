"""Outcomes of all sources of uncertainty, for a PDE that must be solved for each of them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..linalg.noise import white_noise
from ..newton.load_cases import LoadCase
from ..reduction.range_finder import NoiseMap
from ..response.maps import SteadyResponse
from ..runtime.parallel import Array, Indices

# The samples of a design unless the problem states them. A law is judged on twice as many.
DEFAULT_SAMPLES = 64
# Up to so many combinations of the snapshots of several sources are listed.
_MOST_COMBINATIONS = 1024
# The fewest batches that tell a standard error.
_FEWEST_BATCHES = 8
# The samples that are held at once. It is even, since they come in pairs.
_CHUNK = 64
# Keeps the seeds apart from those of the reduction and of a design.
_STREAM = 23


@dataclass(frozen=True)
class Draws:
    """Some equally likely outcomes.

    Attributes:
        noise: The white noise of all sources, with a column for each outcome.
        deviations: For each source, the same columns of its realisation less its mean.
        names: What an error calls each outcome.
    """

    noise: Array
    deviations: Sequence[Array]
    names: Sequence[str]

    @classmethod
    def of(cls, response: SteadyResponse, noise: Array, names: Sequence[str]) -> Self:
        """The outcomes of some columns of white noise. Collective."""
        return cls(noise, NoiseMap(response).deviations(noise), names)

    def cases(self, loads: Array) -> list[LoadCase]:
        """The outcomes, with a column of further loads for each."""
        return [
            LoadCase(loads[:, [number]], [own[:, number] for own in self.deviations], name=name)
            for number, name in enumerate(self.names)
        ]

    def linear_loads(self, response: SteadyResponse) -> Array:
        """Their loads in a linearisation. Collective."""
        loads = np.zeros((response.rows, len(self.names)), order="F")
        for forcing, deviation in zip(response.forcings, self.deviations, strict=True):
            loads += forcing.load.apply(deviation)
        return loads


def snapshot_counts(response: SteadyResponse) -> dict[int, int]:
    """How many snapshots each source has, for those that have any. Collective."""
    return {
        index: response.comm.allreduce(len(own.moments.keys))
        for index, own in enumerate(response.forcings)
        if own.moments.snapshots
    }


def count_outcomes(response: SteadyResponse) -> int | None:
    """The number of all outcomes, or `None` if they cannot be listed. Collective."""
    counts = snapshot_counts(response)
    number = math.prod(counts.values())
    is_short = len(counts) < 2 or number <= _MOST_COMBINATIONS
    return number if is_short and len(counts) == len(response.forcings) else None


def listed_draws(response: SteadyResponse, numbers: range) -> Draws:
    """Some of all outcomes, by their numbers. Collective."""
    counts = snapshot_counts(response)
    noise = np.zeros((len(NoiseMap(response).keys), len(numbers)), order="F")
    if not counts:
        return Draws.of(response, noise, ["the given loads"])
    picks = dict(zip(counts, np.unravel_index(numbers, list(counts.values())), strict=True))
    names = [
        " and ".join(f"snapshot {own[column]} of source {index}" for index, own in picks.items())
        for column in range(len(numbers))
    ]
    return Draws.of(response, _with_snapshots(response, noise, picks), names)


def _with_snapshots(response: SteadyResponse, noise: Array, picks: Mapping[int, Indices]) -> Array:
    """Overwrite the rows of each source of snapshots with the noise that picks one."""
    parts = NoiseMap(response).by_source(noise)
    for index, own in picks.items():
        count = len(parts[index])
        parts[index][:] = np.sqrt(count) * (np.arange(count)[:, None] == own)
    return noise


def mirrored(block: Array) -> Array:
    """Each column, followed by its negative."""
    return np.stack([block, -block], axis=2).reshape(len(block), 2 * block.shape[1])


class FreshSamples:
    """All outcomes if they can be listed, and otherwise samples that no design has seen.

    The samples come in mirrored pairs, which cancel all that is odd in the Gaussian sources. They
    depend only on the sources and the seed, so all laws are compared on the same ones. Collective.

    Args:
        response: The problem's maps.
        samples: The problem's `samples`.
        seed: The seed.
        is_noisy: Whether something else is random too, so that a list would not be exact.

    Attributes:
        is_whole: Whether they are all outcomes.
        count: Their number.
        batches: So many runs of equal length are independent, and each is unbiased.
    """

    def __init__(
        self, response: SteadyResponse, samples: int | None, seed: int, is_noisy: bool = False
    ) -> None:
        self._response = response
        self._seed = seed
        listed = None if is_noisy else count_outcomes(response)
        self.is_whole = listed is not None
        counts, pairs = snapshot_counts(response), samples or DEFAULT_SAMPLES
        longest = max(counts.values(), default=1)
        size = longest if longest * _FEWEST_BATCHES <= 2 * pairs else 1
        self.batches = 1 if listed else max(-(-pairs // size), _FEWEST_BATCHES)
        self.count = listed or 2 * size * self.batches
        rng = np.random.default_rng((_STREAM, seed))
        self._picks = {
            index: np.repeat([_stratified(rng, size, count) for _ in range(self.batches)], 2)
            for index, count in counts.items()
        }

    def chunks(self) -> Iterator[Draws]:
        """The outcomes in their order, a few at a time."""
        response = self._response
        for first in range(0, self.count, _CHUNK):
            numbers = range(first, min(first + _CHUNK, self.count))
            if self.is_whole:
                yield listed_draws(response, numbers)
                continue
            seed = (_STREAM, self._seed, first)
            noise = mirrored(white_noise(NoiseMap(response).keys, seed, len(numbers) // 2))
            picks = {index: own[numbers] for index, own in self._picks.items()}
            names = [f"fresh sample {number} of {self.count}" for number in numbers]
            yield Draws.of(response, _with_snapshots(response, noise, picks), names)


def _stratified(rng: np.random.Generator, size: int, count: int) -> Indices:
    """So many of `count` snapshots, spread evenly and in random order."""
    return rng.permutation(((np.arange(size) + rng.random()) * count / size).astype(int))
