"""The modes of the uncertainty: the few random directions that move the observed state."""

from dataclasses import dataclass

import numpy as np

from ..linalg.noise import scramble, white_noise
from ..linalg.tall import eigenpairs, inner, orthonormalise, row_dots, whitening
from ..runtime.parallel import Array, largest, offset, total
from ..runtime.progress import progress_bar
from .system import System

# Up to this many random variables are tried one by one, which leaves nothing to estimate.
_FEW_VARIABLES = 128
_PROBES = 6
_FIRST_BLOCK = 24
# By default the omitted modes may change the objective by this share of it.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Modes:
    """Uncorrelated random directions of unit variance, by falling effect on the observed state.

    Attributes:
        misfits: For each mode, minus the state that it causes.
        variances: Their squared norms on the observation region.
        omitted: The variance of the observed state that comes from all other directions.
    """

    misfits: Array
    variances: Array
    omitted: float


class Response:
    """The map F from the white noise of all sources to the misfit that it causes."""

    def __init__(self, system: System) -> None:
        self._system = system
        # Two sources on the same nodes are independent, so their keys must differ.
        keys = [scramble(m.keys) + np.uint64(i) for i, m in enumerate(system.moments)]
        self.keys = scramble(np.concatenate([np.empty(0, dtype=np.uint64), *keys]))
        self.size: int = system.comm.allreduce(len(self.keys))
        self._splits = np.cumsum([len(part) for part in keys])[:-1]
        self._sources = list(zip(system.source_loads, system.moments, strict=True))

    def apply(self, noise: Array) -> Array:
        """Multiply by F."""
        loads = np.zeros((len(self._system.mean_state), noise.shape[1]), order="F")
        parts = np.split(noise, self._splits)
        for (matrix, moments), part in zip(self._sources, parts, strict=False):
            loads -= matrix.apply(moments.root.apply(part))
        return self._system.state(loads)

    def apply_adjoint(self, misfits: Array) -> Array:
        """Multiply by Fᵀ M."""
        adjoints = self._system.adjoint(self._system.mass.apply(misfits))
        parts = [m.root.apply_transpose(b.apply_transpose(adjoints)) for b, m in self._sources]
        return -np.vstack(parts)

    def strong_directions(self, count: int) -> Array:
        """Directions in which the sources vary most: a guess that needs no PDE solve."""
        comm, block = self._system.comm, white_noise(self.keys, (4, 0), count)
        roots = [moments.root for moments in self._system.moments]
        # Sources on facets are so cheap that a better guess is worth another round.
        cheap = 10 * self.size < self._system.space.dofmap.index_map.size_global
        for _ in range(3 if cheap else 2):
            parts = np.split(orthonormalise(comm, block, block[:, :0]), self._splits)
            parts = [r.apply_transpose(r.apply(p)) for r, p in zip(roots, parts, strict=True)]
            # Each source has its own unit, so their sizes say nothing about each other.
            block = np.vstack([part / (largest(comm, abs(part)) or 1.0) for part in parts])
        return block


def find_modes(system: System, most: int, alpha: float | None) -> Modes:
    """Find the leading right singular vectors of F by a randomised range finder.

    The basis starts from a guess. Random probes measure the variance outside it, and grow it.

    Args:
        system: The assembled problem.
        most: The most modes to keep.
        alpha: The price of control, to keep only as many modes as `TOLERANCE` needs for any β.
            With `None`, `most` modes are kept.
    """
    comm, response = system.comm, Response(system)
    discrete = all(moments.discrete for moments in system.moments)
    if response.size <= (_FEW_VARIABLES if discrete else _FIRST_BLOCK):
        first = offset(comm, len(response.keys))
        misfits = response.apply(np.eye(len(response.keys), response.size, first))
        return _truncate(system, misfits, 0.0, most, 0.0)

    basis = np.empty((len(response.keys), 0))
    misfits = np.empty((len(system.mean_state), 0))
    enough = min(most + max(4, most // 2), response.size)
    guesses = min(enough if alpha is None else _FIRST_BLOCK, response.size)
    candidates, allowed = response.strong_directions(guesses), 0.0

    def outside(count: int, stream: int) -> Array:
        noise = white_noise(response.keys, (stream, basis.shape[1]), count)
        return noise - basis @ inner(comm, basis, noise)

    with progress_bar(comm, "modes", "directions") as bar:
        while True:
            block = orthonormalise(comm, candidates, basis)
            basis = np.hstack([basis, block])
            new, probes = np.hsplit(
                response.apply(np.hstack([block, outside(_PROBES, 5)])), [-_PROBES]
            )
            misfits = np.hstack([misfits, new]) if misfits.shape[1] else new
            bar.update(block.shape[1])
            if alpha is not None and not allowed:
                allowed = _allowance(system, misfits, alpha)
            beyond = total(comm, row_dots(probes, system.mass.apply(probes))) / _PROBES
            modes = _truncate(system, misfits, beyond, most, allowed)
            # No choice of as many modes omits less than we drop from the basis.
            near_best = len(modes.variances) == most and beyond <= modes.omitted / 2
            spare = min(response.size, guesses + enough) - basis.shape[1]
            exhausted = spare <= 0 or not block.shape[1]
            if (
                near_best
                or exhausted
                or modes.omitted <= max(allowed, 1e-14 * modes.variances.sum())
            ):
                return modes
            count = min(spare, max(_FIRST_BLOCK, basis.shape[1]) // 2)
            more = response.apply(outside(max(0, count - _PROBES), 4))
            candidates = response.apply_adjoint(np.hstack([probes, more]))


def _allowance(system: System, misfits: Array, alpha: float) -> float:
    """The variance that may be omitted, beside both the objective and the whole variance.

    For β = 0 a misfit `m` costs `½ α ⟨m, (α + G Gᵀ)⁻¹ m⟩`, with `H = Gᵀ G`, and more for any other
    β. Confining the inverse to the span of the known misfits bounds that from below.
    """
    comm, misfits = system.comm, np.hstack([system.mean_misfit, misfits])
    weighted = system.mass.apply(misfits)
    gram = inner(comm, misfits, weighted)
    unit = whitening(comm, gram, np.diag(gram), 1e-12)
    adjoints = system.pull_back(weighted) @ unit
    values, vectors = eigenpairs(comm, inner(comm, adjoints, adjoints))
    squares = np.sum((gram @ unit @ vectors) ** 2, axis=0)
    twice_least = squares @ (alpha / (alpha + np.maximum(values, 0))) + 2 * system.unreachable
    return TOLERANCE * min(float(twice_least), float(np.trace(gram[1:, 1:])))


def _truncate(system: System, misfits: Array, beyond: float, most: int, allowed: float) -> Modes:
    """Rotate to uncorrelated directions, and drop the last ones as far as `allowed`."""
    comm = system.comm
    variances, rotation = eigenpairs(comm, inner(comm, misfits, system.mass.apply(misfits)))
    variances = np.maximum(variances, 0)
    omitted = beyond + np.append(np.cumsum(variances[::-1])[::-1], 0)
    significant = int(np.sum(variances > 1e-15 * omitted[0]))
    count = min(most, significant, int(np.sum(omitted > allowed)))
    kept = (rotation[:, :count].T @ misfits.T).T
    return Modes(kept, variances[:count], float(omitted[count]))
