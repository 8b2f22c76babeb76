"""The modes of the uncertainty: the few random directions that move the observed state."""

from dataclasses import dataclass

import numpy as np

from ..linalg.noise import scramble, white_noise
from ..linalg.tall import eigenpairs, inner, orthonormalise, row_dots, whitening
from ..response.maps import Response
from ..runtime.parallel import Array, largest, offset, total
from ..runtime.progress import progress_bar

# Up to this many random variables are tried one by one, which leaves nothing to estimate.
_FEW_VARIABLES = 128
# Random columns whose mean square estimates the variance outside the basis.
_PROBES = 6
# With the probes, the first guess fits in one block solve.
_FIRST_BLOCK = 24
# By default the omitted modes may change the objective by this share of it.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Modes:
    """Uncorrelated random directions of unit variance, by falling effect on the observed state.

    Attributes:
        misfits: For each mode, minus the state that it causes.
        variances: The squared norm of each misfit on the observation region.
        omitted: The variance of the observed state that comes from all other directions.
        error: A bound on the standard error of `omitted`, which is zero if nothing was probed.
        round_off: An estimate of the round-off in the sum of all variances.
    """

    misfits: Array
    variances: Array
    omitted: float
    error: float
    round_off: float


class NoiseMap:
    """The map from the white noise of all sources to the load that it causes."""

    def __init__(self, response: Response) -> None:
        self._response, self._forcings = response, response.forcings
        # Two sources on the same nodes are independent, so their keys must differ.
        keys = [scramble(f.moments.keys) + np.uint64(i) for i, f in enumerate(self._forcings)]
        self.keys = scramble(np.concatenate([np.empty(0, dtype=np.uint64), *keys]))
        self.size: int = response.comm.allreduce(len(self.keys))
        self._splits = np.cumsum([len(part) for part in keys])[:-1]

    def loads(self, noise: Array) -> Array:
        """Multiply by the map from noise to loads."""
        loads = np.zeros((self._response.rows, noise.shape[1]), order="F")
        for forcing, part in zip(self._forcings, np.split(noise, self._splits), strict=False):
            loads += forcing.load.apply(forcing.moments.root.apply(part))
        return loads

    def misfits(self, noise: Array) -> Array:
        """Multiply by F, which takes noise to minus the state that it causes."""
        return self._response.operator.apply(self.loads(-noise))

    def pull_back(self, adjoints: Array) -> Array:
        """Multiply adjoint states by the transpose of the map from noise to loads."""
        parts = [
            forcing.moments.root.apply_transpose(forcing.load.apply_transpose(adjoints))
            for forcing in self._forcings
        ]
        return np.vstack([adjoints[:0], *parts])

    def strong_directions(self, count: int) -> Array:
        """Directions in which the sources vary most: a guess that needs no PDE solve."""
        comm, block = self._response.comm, white_noise(self.keys, (4, 0), count)
        roots = [forcing.moments.root for forcing in self._forcings]
        # Sources on facets are so cheap that a better guess is worth another round.
        cheap = 10 * self.size < comm.allreduce(self._response.rows)
        for _ in range(3 if cheap else 2):
            parts = np.split(orthonormalise(comm, block), self._splits)
            parts = [r.apply_transpose(r.apply(p)) for r, p in zip(roots, parts, strict=True)]
            # Each source has its own unit, so their sizes say nothing about each other.
            block = np.vstack([part / (largest(comm, abs(part)) or 1.0) for part in parts])
        return block


def find_modes(response: Response, most: int, alpha: float | None) -> Modes:
    """Find the leading right singular vectors of F by a randomised range finder.

    The basis starts from a guess. Random probes measure the variance outside it, and grow it.

    Args:
        response: The problem's maps.
        most: The most modes to keep.
        alpha: The price of control, to keep only as many modes as `TOLERANCE` needs for any β.
            With `None`, `most` modes are kept.
    """
    comm, noise_map = response.comm, NoiseMap(response)
    discrete = all(forcing.moments.discrete for forcing in response.forcings)
    if noise_map.size <= (_FEW_VARIABLES if discrete else _FIRST_BLOCK):
        first = offset(comm, len(noise_map.keys))
        misfits = noise_map.misfits(np.eye(len(noise_map.keys), noise_map.size, first))
        return _truncate(response, misfits, 0.0, most, 0.0)

    basis = np.empty((len(noise_map.keys), 0))
    misfits = np.empty((response.rows, 0))
    enough = min(most + max(4, most // 2), noise_map.size)
    guesses = min(enough if alpha is None else _FIRST_BLOCK, noise_map.size)
    candidates, allowed = noise_map.strong_directions(guesses), 0.0

    def outside(count: int, stream: int) -> Array:
        noise = white_noise(noise_map.keys, (stream, basis.shape[1]), count)
        return noise - basis @ inner(comm, basis, noise)

    with progress_bar(comm, "modes", "directions") as bar:
        while True:
            block = orthonormalise(comm, candidates, basis)
            basis = np.hstack([basis, block])
            new, probes = np.hsplit(
                noise_map.misfits(np.hstack([block, outside(_PROBES, 5)])), [-_PROBES]
            )
            misfits = np.hstack([misfits, new]) if misfits.shape[1] else new
            bar.update(block.shape[1])
            if alpha is not None and not allowed:
                allowed = _allowance(response, misfits, alpha)
            beyond = total(comm, row_dots(probes, response.weigh(probes))) / _PROBES
            modes = _truncate(response, misfits, beyond, most, allowed)
            # No choice of as many modes omits less than we drop from the basis.
            near_best = len(modes.variances) == most and beyond <= modes.omitted / 2
            spare = min(noise_map.size, guesses + enough) - basis.shape[1]
            exhausted = spare <= 0 or not block.shape[1]
            if (
                near_best
                or exhausted
                or modes.omitted <= max(allowed, 1e-14 * modes.variances.sum())
            ):
                return modes
            count = min(spare, max(_FIRST_BLOCK, basis.shape[1]) // 2)
            more = noise_map.misfits(outside(max(0, count - _PROBES), 4))
            adjoints = response.operator.apply_transpose(response.weigh(np.hstack([probes, more])))
            candidates = -noise_map.pull_back(adjoints)


def _allowance(response: Response, misfits: Array, alpha: float) -> float:
    """The variance that may be omitted, beside both the objective and the whole variance.

    For β = 0 a misfit `m` costs `½ α ⟨m, (α + G Gᵀ)⁻¹ m⟩`, with `H = Gᵀ G`, and more for any other
    β. Confining the inverse to the span of the known misfits bounds that from below.
    """
    comm, misfits = response.comm, np.hstack([response.observation.mean_misfit, misfits])
    weighted = response.weigh(misfits, 1.0)
    gram = response.gram(misfits, weighted, 1.0)
    unit = whitening(comm, gram, np.diag(gram), 1e-12)
    adjoints = response.pull_back(weighted) @ unit
    values, vectors = eigenpairs(comm, inner(comm, adjoints, adjoints))
    squares = np.sum((gram @ unit @ vectors) ** 2, axis=0)
    twice_least = (
        squares @ (alpha / (alpha + np.maximum(values, 0))) + 2 * response.observation.unreachable
    )
    return TOLERANCE * min(float(twice_least), float(np.trace(gram[1:, 1:])))


def _truncate(
    response: Response, misfits: Array, beyond: float, most: int, allowed: float
) -> Modes:
    """Rotate to uncorrelated directions, and drop the last ones as far as `allowed`."""
    comm = response.comm
    variances, rotation = eigenpairs(comm, inner(comm, misfits, response.weigh(misfits)))
    variances = np.maximum(variances, 0)
    omitted = beyond + np.append(np.cumsum(variances[::-1])[::-1], 0)
    significant = int(np.sum(variances > 1e-15 * omitted[0]))
    count = min(most, significant, int(np.sum(omitted > allowed)))
    kept = (rotation[:, :count].T @ misfits.T).T
    errors = beyond * np.sqrt(2 / _PROBES), _round_off(response, misfits)
    return Modes(kept, variances[:count], float(omitted[count]), *errors)


def _round_off(response: Response, misfits: Array) -> float:
    """The machine epsilon times `Σ M_ii y_i²` over the misfits y.

    This is far above epsilon times their cost if most of them is in the null space of the metric
    M. Random signs cancel the terms off its diagonal.
    """
    signs = np.sign(np.random.default_rng(response.comm.rank).normal(size=len(misfits)))
    column = (signs * np.sqrt(row_dots(misfits, misfits)))[:, None]
    return float(np.finfo(float).eps) * total(response.comm, column * response.weigh(column))
