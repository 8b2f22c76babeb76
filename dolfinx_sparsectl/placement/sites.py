"""The candidates for devices and sensors, from what the user asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import mesh as dmesh

from ..linalg.noise import Keys, scramble
from ..linalg.ranking import leading
from ..linalg.sparse import LinearMap, SparseMatrix
from ..problem.hardware import Actuators, Sensors, limits_of, listed_points
from ..response.real import RealForm
from ..results.setup import Setup
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, collective, largest, offset, sum_arrays
from ..runtime.progress import warn
from ..solvers.selection.pool import Candidates
from ..spaces.entities import Entities
from ..spaces.nodes import bounding_box, point_keys
from ..spaces.patches import Neighbourhood, Patches
from ..spaces.points import Spots, locate, midpoints
from ..spaces.readings import check_reads, reading_matrix
from ..spaces.region import Region

_MOST_SENSOR_SPOTS = 20_000


@dataclass(frozen=True)
class Offer:
    """This rank's candidates.

    Attributes:
        candidates: As the search takes them.
        points: Where each is.
        order: For each, the numbers by which to sort: its place in the user's list, then position.
        shape: That of a dial or a reading.
    """

    candidates: Candidates
    points: Array
    order: Array
    shape: tuple[int, ...]

    @property
    def total(self) -> int:
        """The number of candidates on all ranks."""
        return self.candidates.comm.allreduce(len(self.points))

    def sorted(self, numbers: Indices) -> Indices:
        """The fixed ones first, and the others as the user listed them, or else by position."""
        return numbers[np.lexsort(self.candidates.share(self.order, numbers).T[::-1])]


@dataclass(frozen=True)
class DeviceOffer(Offer):
    """Candidate devices.

    Attributes:
        shapes: Φᵀ, whose rows are the scaled controls of the devices, of norm one.
        sizes: The length, area or volume of each.
        limits: Of a dial's components, as two columns.
        most_size: If only some of the allowed centres are candidates, a bound on the size of all.
    """

    shapes: SparseMatrix
    sizes: Array
    limits: Array | None
    most_size: float | None


@dataclass(frozen=True)
class SensorOffer(Offer):
    """Candidate sensors, with the map from a state to all their readings in each scenario."""

    maps: list[LinearMap]
    noise: float


class _Listed:
    """The points that the user names, each with the rank that holds it."""

    def __init__(
        self, item: Actuators | Sensors, mesh: dmesh.Mesh, place: Entities, where: str
    ) -> None:
        self._mesh, self._count, comm = mesh, item.count, mesh.comm
        with collective(comm):
            points, self._fixed = listed_points(item, mesh.geometry.dim)
        points = points[: self._fixed] if self._fixed == item.count else points
        self._places, self.spots = locate(mesh, place, points)
        found = sum_arrays(comm, np.bincount(self._places, minlength=len(points)))
        if not found.all():
            lost = points[np.argmin(found)]
            raise InputError(
                f"The point {self.show(lost)} of {type(item).__name__} is outside {where}."
            )
        self._total, self.is_all = len(points), item.at is not None or self._fixed == item.count

    def show(self, point: Array) -> str:
        """A point, for a message."""
        dim = 3 if point[self._mesh.geometry.dim :].any() else self._mesh.geometry.dim
        return f"({', '.join(f'{x:.6g}' for x in point[:dim])})"

    def offer(
        self, others: Array, keys: Keys, size: int, clashes: Callable[[Indices], sp.csr_array]
    ) -> tuple[Candidates, Array, Array]:
        """The candidates, points and order of the listed points followed by `others`."""
        comm, (low, high) = self._mesh.comm, bounding_box(self._mesh)
        points = np.vstack([self.spots.points, others])
        places = np.append(self._places, np.full(len(others), self._total))
        order = np.column_stack(
            [places, np.round((points - low) / np.max(high - low) + 1e-11 * np.pi, 9)]
        )
        numbers = offset(comm, len(points)) + np.arange(len(self._places))
        fixed = sum_arrays(comm, np.bincount(self._places, numbers, self._total))[: self._fixed]
        keys = np.append(scramble(self._places), keys)
        candidates = Candidates(comm, keys, size, fixed.astype(np.int64), self._count, clashes)
        return candidates, points[:, : self._mesh.geometry.dim], order


def offer_devices(setup: Setup, actuators: Actuators) -> DeviceOffer:
    """The devices that may be chosen. Collective."""
    nodes, cost, radius = setup.nodes, setup.reduction.cost, actuators.radius
    comm, size = nodes.comm, cost.block_size
    with collective(comm):
        limits = limits_of(actuators, nodes.shape)
    if limits is not None and setup.is_complex:
        raise InputError(
            "limits are not supported for a complex control, whose dials have no order."
        )
    near = Neighbourhood(nodes, setup.region, cost.weights)
    listed = _Listed(actuators, nodes.mesh, near.place, "the control region")
    own, margin = (near.numbers[:0], 0.0) if listed.is_all else near.centres(radius)
    seeds = np.repeat(near.numbers[own, None], near.seeds.shape[1], axis=1)
    seeds = np.vstack([near.seeds[listed.spots.entities], seeds])
    centres = np.vstack([listed.spots.points, nodes.points[own]])
    patches = near.patches(centres, seeds, radius, margin)
    counts = np.diff(patches.members.indptr)
    with collective(comm):
        if not counts.all():
            raise InputError(
                f"radius={radius:.4g} holds no node of the control round the centre "
                f"{listed.show(centres[np.argmin(counts)])}. Raise it, or refine the mesh."
            )
    if not listed.is_all and largest(comm, counts) == 1:
        message = (
            f"radius={radius:.4g} is below the spacing of the control nodes, so each device is one "
            "node, whose size the mesh decides."
        )
        warn(comm, message, UserWarning)

    members, sizes = patches.members, patches.members @ patches.weights
    values = np.sqrt(patches.weights[members.indices] / np.repeat(sizes, counts))
    shape = (len(sizes), comm.allreduce(len(cost.weights)))
    rows = sp.csr_array((values, patches.numbers[members.indices], members.indptr), shape=shape)
    rows = rows if size == 1 else sp.kron(rows, sp.eye_array(size), format="csr")
    shapes = SparseMatrix(comm, rows, len(cost.weights) * size)
    keys = nodes.keys()[:: nodes.block_size][own]
    parts = listed.offer(nodes.points[own], keys, size, _Overlaps(comm, patches))
    most_size = patches.most_weight if margin else None
    return DeviceOffer(*parts, nodes.shape, shapes, sizes, limits, most_size)


class _Overlaps:
    """For some devices, marks all those that share a node with each."""

    def __init__(self, comm: MPI.Comm, patches: Patches) -> None:
        self._comm, self._numbers = comm, patches.numbers
        self._members, self._holders = patches.members, sp.csr_array(patches.members.T)

    def __call__(self, numbers: Indices) -> sp.csr_array:
        comm, count = self._comm, self._members.shape[0]
        local = numbers - offset(comm, count)
        own = np.flatnonzero((local >= 0) & (local < count))
        held = self._members[local[own]].tocoo()
        pairs = comm.allgather((own[held.row], self._numbers[held.col]))
        rows, nodes = map(np.concatenate, zip(*pairs, strict=True))
        known = np.isin(nodes, self._numbers)
        where = (rows[known], np.searchsorted(self._numbers, nodes[known]))
        asked = sp.csr_array((known[known], where), shape=(len(numbers), len(self._numbers)))
        return sp.hstack(comm.allgather(asked @ self._holders), format="csr")


def _itself(total: int, numbers: Indices) -> sp.csr_array:
    entries = (np.ones(len(numbers), dtype=bool), numbers, np.arange(len(numbers) + 1))
    return sp.csr_array(entries, shape=(len(numbers), total))


def offer_sensors(setup: Setup, sensors: Sensors) -> SensorOffer:
    """The sensors that may be chosen. Collective."""
    mesh, comm, anywhere = setup.nodes.mesh, setup.nodes.comm, sensors.region is None
    region = Region(mesh, ufl.dx if anywhere else sensors.region, "Sensors")
    name = "track" if sensors.reads is None else "reads"
    reads = [part.track if sensors.reads is None else sensors.reads for part in setup.discrete]
    with collective(comm):
        for part, expression in zip(setup.discrete, reads, strict=True):
            check_reads(expression, part.space, region, name)
    if len({expression.ufl_shape for expression in reads}) > 1:
        raise InputError("The scenarios track different shapes, so Sensors needs reads=.")
    place = Entities.of(region)
    listed = _Listed(sensors, mesh, place, "the mesh" if anywhere else "its region")
    others, keys = _even_spots(mesh, place, 0 if listed.is_all else _MOST_SENSOR_SPOTS)
    spots = listed.spots + others
    total = comm.allreduce(len(spots.cells))
    if total < sensors.count:
        raise InputError(
            f"Sensors asks for {sensors.count}, but there are {total} points for them."
        )

    maps: list[LinearMap] = []
    for part, expression in zip(setup.discrete, reads, strict=True):
        matrix = reading_matrix(part.space, expression, spots)
        checks.finite(comm, name, matrix.apply(np.ones((part.space.rows, 1))))
        if matrix.is_complex and not setup.is_complex:
            raise InputError("A complex reads= is not supported in a real problem.")
        maps.append(RealForm(matrix) if setup.is_complex else matrix)
    shape = reads[0].ufl_shape
    size = int(np.prod(shape)) * (1 + setup.is_complex)
    parts = listed.offer(others.points, keys, size, partial(_itself, total))
    return SensorOffer(*parts, shape, maps, sensors.noise)


def _even_spots(mesh: dmesh.Mesh, place: Entities, most: int) -> tuple[Spots, Keys]:
    """At most so many midpoints, at random but for any partition the same."""
    spots = midpoints(mesh, place)
    keys, ones = point_keys(mesh, spots.points), np.ones(len(spots.cells))
    chosen = np.flatnonzero(leading(mesh.comm, ones, scramble(keys), ones, most))
    return spots[chosen], keys[chosen]
