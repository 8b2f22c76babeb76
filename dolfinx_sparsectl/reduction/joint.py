"""How the loads move some devices and sensors together, from true solves and with all modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.remote import apply_each
from ..linalg.sparse import LinearMap
from ..linalg.tall import inner
from ..response.maps import Response
from ..runtime.parallel import Array, Indices, on_root
from ..solvers.selection.candidates import Candidates
from ..solvers.static.distribution import Distribution, principal_root
from .modes import NoiseMap

# The columns of one block solve, which bounds the memory for many devices.
_COLUMNS = 32
# A direction this weak, among entries of about unit variance, is round-off.
_ROUND_OFF = 1e-13


def distribution_of(response: Response, functionals: Sequence[Array], size: int) -> Distribution:
    """The distribution of `Σ functionalsᵀ (m − mean)` over the sources, a vector of this `size`."""
    pairs = zip(response.forcings, functionals, strict=True)
    parts = [f.moments.root.apply_transpose(own) if size else own[:0] for f, own in pairs]
    return _distribution(response, parts, size)


def _distribution(response: Response, parts: Sequence[Array], size: int) -> Distribution:
    """The distribution of `Σ partsᵀ w`, for each source's white noise w."""
    comm, covariance, outcomes = response.comm, np.zeros((size, size)), []
    for forcing, part in zip(response.forcings, parts, strict=True):
        if forcing.moments.snapshots and size:
            rows = np.concatenate(comm.allgather(part))
            outcomes.append(rows * np.sqrt(len(rows)))
        else:
            covariance += inner(comm, part, part)
    return Distribution(principal_root(covariance), tuple(outcomes))


def device_couplings(
    responses: Sequence[Response], loads: Sequence[LinearMap], blocks: Sequence[Array]
) -> list[Array]:
    """Multiply each scenario's block by `Bᵀ A⁻ᵀ M A⁻¹ B`, where `loads` holds its Bᵀ."""
    operators = [response.operator for response in responses]
    states = apply_each(
        operators, [b.apply_transpose(x) for b, x in zip(loads, blocks, strict=True)]
    )
    weighted = [response.weigh(y) for response, y in zip(responses, states, strict=True)]
    adjoints = apply_each(operators, weighted, transpose=True)
    return [b.apply(p) for b, p in zip(loads, adjoints, strict=True)]


def sensor_couplings(
    responses: Sequence[Response], reads: Sequence[LinearMap], blocks: Sequence[Array]
) -> list[Array]:
    """Multiply each scenario's block by the covariance of its readings without their noise."""
    operators, maps = [response.operator for response in responses], [*map(NoiseMap, responses)]
    weighted = [c.apply_transpose(x) for c, x in zip(reads, blocks, strict=True)]
    adjoints = apply_each(operators, weighted, transpose=True)
    loads = [noise.loads(noise.pull_back(p)) for noise, p in zip(maps, adjoints, strict=True)]
    return [c.apply(y) for c, y in zip(reads, apply_each(operators, loads), strict=True)]


@dataclass(frozen=True)
class Selection:
    """Some candidates, with the map from controls or from states to the rows of all."""

    candidates: Candidates
    numbers: Indices
    map: LinearMap

    def of(self, block: Array) -> Array:
        """The selected rows of the map times `block`, on every rank."""
        shared = self.candidates.share(self.candidates.blocks(self.map.apply(block)), self.numbers)
        return shared.reshape(len(self.numbers) * self.candidates.size, block.shape[1])

    def columns(self, some: Indices) -> Array:
        """The columns of the map's transpose for some of the `numbers`."""
        return self.map.apply_transpose(self.candidates.units(some))

    def combined(self, weights: Array) -> Array:
        """Combinations of the columns of the map's transpose, with the rows of `weights`."""
        return self.map.apply_transpose(self.candidates.units(self.numbers) @ weights)

    def chunks(self) -> list[Indices]:
        """The `numbers`, in parts that one block solve takes."""
        step = max(1, _COLUMNS // self.candidates.size)
        return [self.numbers[i : i + step] for i in range(0, len(self.numbers), step)]


@dataclass(frozen=True)
class Joint:
    """The loads on the amplitudes of some devices, followed by the readings of some sensors.

    Attributes:
        coupling: For each device's row: its coupling with the devices, then with the sensors.
        functionals: For each source, the columns that take its deviation to those of the entries.
        root: The entries' deviation is `root @ ξ`, for uncorrelated ξ of unit variance.
        distribution: The distribution of ξ.
        directions: The distributed columns that take the sources' white noise to ξ.
    """

    coupling: Array
    functionals: list[Array]
    root: Array
    distribution: Distribution
    directions: Array


def find_joint(response: Response, devices: Selection, sensors: Selection | None) -> Joint:
    """Two PDE solves for each row of a device, and one for each row of a sensor."""
    comm, couplings, pieces = response.comm, [], []

    def add(weighted: Array, sign: int) -> None:
        adjoints = response.operator.apply_transpose(weighted)
        couplings.append(devices.of(adjoints))
        pieces.append([sign * f.load.apply_transpose(adjoints) for f in response.forcings])

    for some in devices.chunks():
        add(response.weigh(response.operator.apply(devices.columns(some))), -1)
    if sensors is not None:
        for some in sensors.chunks():
            add(sensors.columns(some), 1)
    coupling, functionals = np.hstack(couplings), [*map(np.hstack, zip(*pieces, strict=True))]
    pairs = zip(response.forcings, functionals, strict=True)
    parts = [forcing.moments.root.apply_transpose(functional) for forcing, functional in pairs]
    # A QR factor keeps a weak signal beside a strong one, which their covariance would lose.
    whole = np.vstack([coupling[:0], *parts])
    factors = comm.gather(np.linalg.qr(whole, mode="r"))
    root, inverse = on_root(comm, lambda: _coordinates(np.vstack(factors or [])))
    parts = [part @ inverse for part in parts]
    distribution = comm.bcast(_distribution(response, parts, inverse.shape[1]))
    return Joint(coupling, functionals, root, distribution, whole @ inverse)


def _coordinates(factor: Array) -> tuple[Array, Array]:
    """For the covariance `factorᵀ factor`, a root and the transpose of its left inverse."""
    # Loads and readings differ in their units. Unequal weights keep round-off from turning axes.
    weights, deviations = np.geomspace(1, 1 / np.e, factor.shape[1]), np.linalg.norm(factor, axis=0)
    scale = weights / np.where(deviations > 0, deviations, 1)
    _, values, axes = np.linalg.svd(factor * scale, full_matrices=False)
    axes, values = axes[values > _ROUND_OFF].T, values[values > _ROUND_OFF]
    values = np.copysign(values, weights @ axes)
    return axes * values * (deviations / weights)[:, None], scale[:, None] * axes / values
