"""How the loads move some devices and sensors together, from true solves and with all modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.sparse import LinearMap
from ..linalg.tall import inner
from ..response.maps import Response
from ..runtime.parallel import Array, Indices
from ..solvers.selection.candidates import Candidates
from ..solvers.static.distribution import Distribution, principal_root
from .modes import NoiseMap

# The columns of one block solve, which bounds the memory for many devices.
_COLUMNS = 32


def distribution_of(response: Response, functionals: Sequence[Array], size: int) -> Distribution:
    """The distribution of `Σ functionalsᵀ (m − mean)` over the sources, a vector of this `size`."""
    comm, covariance, outcomes = response.comm, np.zeros((size, size)), []
    for forcing, functional in zip(response.forcings, functionals, strict=True):
        roots = forcing.moments.root.apply_transpose(functional) if size else functional[:0]
        if forcing.moments.snapshots and size:
            rows = np.concatenate(comm.allgather(roots))
            outcomes.append(rows * np.sqrt(len(rows)))
        else:
            covariance += inner(comm, roots, roots)
    return Distribution(principal_root(covariance), tuple(outcomes))


def device_coupling(response: Response, shapes: LinearMap, amplitudes: Array) -> Array:
    """Multiply by `Φᵀ H Φ`, where `shapes` is Φᵀ."""
    return shapes.apply(response.hessian(shapes.apply_transpose(amplitudes)))


def sensor_coupling(response: Response, reads: LinearMap, block: Array) -> Array:
    """Multiply by the covariance of the readings without their noise."""
    noise_map = NoiseMap(response)
    adjoints = response.operator.apply_transpose(reads.apply_transpose(block))
    return -reads.apply(noise_map.misfits(noise_map.pull_back(adjoints)))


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

    def chunks(self) -> list[Indices]:
        """The `numbers`, in parts that one block solve takes."""
        step = max(1, _COLUMNS // self.candidates.size)
        return [self.numbers[i : i + step] for i in range(0, len(self.numbers), step)]


@dataclass(frozen=True)
class Joint:
    """The loads on the amplitudes of some devices, followed by the readings of some sensors.

    Attributes:
        coupling: For each device's row, its row of `Φᵀ H Φ` and then what the sensors read of it.
        functionals: For each source, the columns that take its deviation to those of the entries.
        root: The deviation is `root @ ξ`, for uncorrelated ξ of unit variance.
        distribution: The distribution of ξ.
    """

    coupling: Array
    functionals: list[Array]
    root: Array
    distribution: Distribution


def find_joint(response: Response, devices: Selection, sensors: Selection | None) -> Joint:
    """Two PDE solves for each row of a device, and one for each row of a sensor."""
    couplings, pieces = [], []

    def add(weighted: Array, sign: int) -> None:
        adjoints = response.operator.apply_transpose(weighted)
        couplings.append(devices.of(response.actuation.apply_transpose(adjoints)))
        pieces.append([sign * f.load.apply_transpose(adjoints) for f in response.forcings])

    for some in devices.chunks():
        add(response.weigh(response.state(devices.columns(some))), -1)
    if sensors is not None:
        for some in sensors.chunks():
            add(sensors.columns(some), 1)
    coupling, functionals = np.hstack(couplings), [*map(np.hstack, zip(*pieces, strict=True))]
    whole = distribution_of(response, functionals, coupling.shape[1])
    root = principal_root(whole.covariance())
    # Loads and readings differ in their units.
    scale = np.linalg.norm(root, axis=1, keepdims=True)
    scale[scale == 0] = 1
    coordinates = whole.mapped(np.linalg.pinv(root / scale) / scale.T)
    return Joint(coupling, functionals, *response.comm.bcast((root, coordinates)))
