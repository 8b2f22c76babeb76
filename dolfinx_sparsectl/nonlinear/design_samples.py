"""The amplitudes to which an affine law responds, and the samples on which it is designed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..evaluation.draws import (
    DEFAULT_SAMPLES,
    Draws,
    count_outcomes,
    listed_draws,
    mirrored,
    snapshot_counts,
)
from ..field.load_samples import SampleSpace
from ..linalg.noise import white_noise
from ..linalg.tall import inner
from ..reduction.functionals import Basis, basis_of, joined, telling
from ..reduction.range_finder import NoiseMap, RangeFinder
from ..reduction.setup import Setup
from ..runtime.parallel import Array, on_root
from ..solvers.static.distribution import Distribution

# Up to so many snapshots get an amplitude each, as many as `reduce` gives modes.
MOST_SNAPSHOTS = 256
# A Gaussian amplitude is corrected only with so many samples to itself. More would fit chance.
_SAMPLES_PER_AMPLITUDE = 4
# A coordinate with less than this share of the strongest squared effect is not told from zero.
_FAINT = 1e-11
# A functional that adds less than this share of its variance to the others is theirs.
_DEPENDENT = 1e-12
_STREAM = 29


@dataclass(frozen=True)
class DesignSamples:
    """Those of one scenario.

    Attributes:
        functionals: For each source, what takes a realisation less its mean to the amplitudes.
            Those are uncorrelated and of unit variance: first of snapshots, and then Gaussian.
        states: The state that each amplitude causes in the linearisation.
        draws: The samples.
        amplitudes: For each sample, a row of one and the leading amplitudes. The others are zero in
            all samples, and keep the cost that they have in the linearisation.
        is_whole: Whether the samples are all outcomes.
        is_complete: Whether the amplitudes tell all of an outcome.
    """

    functionals: Sequence[Array]
    states: Array
    draws: Draws
    amplitudes: Array
    is_whole: bool
    is_complete: bool


def design_samples(setup: Setup, index: int, responds: bool) -> DesignSamples:
    """Choose them, for a law that `responds` to the sources or else is constant. Collective."""
    assert setup.nonlinear is not None
    scenario = setup.reduction.scenarios[index]
    response, modes = scenario.response, scenario.loads[:, 1:]
    noise, comm = NoiseMap(response), response.comm
    counts = snapshot_counts(response)
    completes = (
        responds and setup.nonlinear.modes is None and sum(counts.values()) <= MOST_SNAPSHOTS
    )
    listed = _among(noise, scenario.functionals, list(counts))
    for source in counts if completes else ():
        listed = basis_of(noise, telling(noise, source), _DEPENDENT, listed)
    functionals, directions = listed
    if (count := count_outcomes(response)) is not None:
        draws, leading = listed_draws(response, range(count)), directions.shape[1]
    else:
        columns = noise.on_noise(scenario.functionals, modes.shape[1])
        space = SampleSpace.spanning(response, columns, modes.__matmul__, setup.nodes.keys())
        others = [source for source in range(len(response.forcings)) if source not in counts]
        gaussian, spanned = _among(noise, scenario.functionals, others)
        space = _resolved(space, spanned.shape[1])
        turn = inner(comm, spanned, space.coordinates.directions[:, : len(space.strengths)])
        samples = setup.nonlinear.samples(index) or DEFAULT_SAMPLES
        kept = min(turn.shape[1], samples // _SAMPLES_PER_AMPLITUDE)
        draws = _draw(noise, space, samples, slice(kept, turn.shape[1] if responds else kept))
        leading = directions.shape[1] + kept
        functionals = joined(functionals, [own @ turn for own in gaussian])
        directions = np.hstack([directions, spanned @ turn])
    if not responds:
        functionals, directions = [own[:, :0] for own in functionals], directions[:, :0]
    amplitudes = np.insert(inner(comm, draws.noise, directions[:, :leading]), 0, 1, axis=1)
    is_whole = count is not None
    return DesignSamples(
        functionals, noise.states(directions), draws, amplitudes, is_whole, is_whole and completes
    )


def _among(noise: NoiseMap, functionals: Sequence[Array], sources: Sequence[int]) -> Basis:
    """A basis of what the functionals read of some sources."""
    parts = [own * (index in sources) for index, own in enumerate(functionals)]
    return basis_of(noise, parts if sources else [own[:, :0] for own in parts], _DEPENDENT)


def _resolved(space: SampleSpace, most: int) -> SampleSpace:
    """Without the Gaussian coordinates that round-off has chosen, and so the partition."""
    strengths, old = space.strengths, space.coordinates
    count = min(most, int(np.sum(strengths > _FAINT * np.max(strengths, initial=0))))
    kept = np.delete(np.arange(old.directions.shape[1]), np.arange(count, len(strengths)))
    coordinates = replace(old, directions=old.directions[:, kept], states=old.states[:, kept])
    outcomes = tuple(table[:, kept] for table in space.distribution.outcomes)
    distribution = Distribution(np.eye(len(kept), count), outcomes)
    return SampleSpace(coordinates, distribution, strengths[:count])


def _draw(noise: NoiseMap, space: SampleSpace, count: int, left_out: slice) -> Draws:
    """Mirrored samples, with the exact covariance in the leading coordinates."""
    response, directions = noise.response, space.coordinates.directions
    if len(space.strengths):
        rows = on_root(response.comm, partial(space.distribution.draw, count, (_STREAM,)))
    else:
        # Where the sources have no effect to first order, nothing is mirrored yet.
        rows = on_root(response.comm, partial(space.distribution.draw, count // 2, (_STREAM,)))
        rows = np.repeat(rows, 2 * max(1, count // 2 // len(rows)), axis=0)
    rows[:, left_out] = 0
    rest = mirrored(white_noise(noise.keys, _STREAM, len(rows) // 2))
    values = directions @ rows.T + RangeFinder(noise, directions).outside(rest)
    names = [f"sample {number} of the design's {len(rows)}" for number in range(len(rows))]
    return Draws.of(response, values, names)
