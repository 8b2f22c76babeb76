"""The candidates for devices and sensors, from what the user asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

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
from ..solvers.selection.candidates import Candidates
from ..solvers.selection.constraints import ConflictTable, Constraints
from ..spaces.entities import Entities
from ..spaces.nodes import bounding_box, point_keys
from ..spaces.patches import Neighbourhood, Patches
from ..spaces.points import Spots, midpoints
from ..spaces.readings import check_reads, reading_matrix
from ..spaces.region import Region
from ..spaces.snapping import show_point, snap
from .resolution import reading_resolution

# More spots than this add nothing that a sensor could tell apart, and each takes a row in scans.
_MOST_SENSOR_SPOTS = 20_000


@dataclass(frozen=True)
class Sites:
    """The places that this rank holds of those where a device or a sensor may go.

    Attributes:
        candidates: The numbering of the sites.
        constraints: The rules for a choice among them.
        points: The coordinates of each site, as rows.
        order: For each site, the numbers to sort by: its place in the user's list, then position.
        shape: The shape of one dial or one reading.
    """

    candidates: Candidates
    constraints: Constraints
    points: Array
    order: Array
    shape: tuple[int, ...]

    def sorted(self, numbers: Indices) -> Indices:
        """The fixed ones first, and the others as the user listed them, or else by position."""
        return numbers[np.lexsort(self.candidates.share(self.order, numbers).T[::-1])]


@dataclass(frozen=True)
class DeviceSites(Sites):
    """Candidate devices.

    Attributes:
        shapes: Φᵀ, whose rows are the scaled controls of the devices, of norm one.
        sizes: The length, area or volume of each device.
        limits: The lowest and the highest dial of each component, as two columns, or `None`.
        most_size: If only some of the allowed centres are candidates, a bound on the size of all.
    """

    shapes: SparseMatrix
    sizes: Array
    limits: Array | None
    most_size: float | None


@dataclass(frozen=True)
class SensorSites(Sites):
    """Candidate sensors.

    Attributes:
        maps: For each scenario, the map from a state to the readings of all candidates.
        noise: The standard deviation of each reading's error, of shape (candidates, components).
        resolutions: For each scenario, the round-off in each reading, shaped like `noise`.
    """

    maps: list[LinearMap]
    noise: Array
    resolutions: list[Array]


class _Listed:
    """The points that the user names, each with the rank that holds it."""

    def __init__(
        self, item: Actuators | Sensors, mesh: dmesh.Mesh, place: Entities, where: str
    ) -> None:
        self._mesh, self._count, comm = mesh, item.count, mesh.comm
        with collective(comm):
            points, self._fixed = listed_points(item, mesh.geometry.dim)
        points = points[: self._fixed] if self._fixed == item.count else points
        self._places, self.spots = snap(mesh, place, points, type(item).__name__, where)
        self._total, self.is_all = len(points), item.at is not None or self._fixed == item.count

    def sites(
        self, others: Array, keys: Keys, size: int, conflicts: Callable[..., sp.csr_array]
    ) -> tuple[Candidates, Constraints, Array, Array]:
        """The first fields of `Sites`, for the listed points followed by `others`."""
        comm, (low, high) = self._mesh.comm, bounding_box(self._mesh)
        points = np.vstack([self.spots.points, others])
        places = np.append(self._places, np.full(len(others), self._total))
        order = np.column_stack(
            [places, np.round((points - low) / np.max(high - low) + 1e-11 * np.pi, 9)]
        )
        numbers = offset(comm, len(points)) + np.arange(len(self._places))
        fixed = sum_arrays(comm, np.bincount(self._places, numbers, self._total))[: self._fixed]
        candidates = Candidates(comm, np.append(scramble(self._places), keys), size)
        table = ConflictTable(candidates.total, partial(conflicts, candidates))
        rules = Constraints(table, fixed.astype(np.int64), self._count)
        return candidates, rules, points[:, : self._mesh.geometry.dim], order


def device_sites(setup: Setup, actuators: Actuators) -> DeviceSites:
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
    centres = np.vstack([listed.spots.points, near.points[own]])
    patches = near.patches(centres, seeds, radius, margin)
    counts = np.diff(patches.members.indptr)
    with collective(comm):
        if not counts.all():
            centre = show_point(nodes.mesh, centres[np.argmin(counts)])
            raise InputError(
                f"radius={radius:.4g} holds no node of the control round the centre "
                f"{centre}. Raise it, or refine the mesh."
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
    parts = listed.sites(
        near.points[own], keys, size, lambda own, numbers: _overlaps(own, patches, numbers)
    )
    most_size = patches.most_weight if margin else None
    return DeviceSites(*parts, nodes.shape, shapes, sizes, limits, most_size)


def _overlaps(candidates: Candidates, patches: Patches, numbers: Indices) -> sp.csr_array:
    """For some devices, a row that marks all those that share a node with each. Collective."""
    comm, local = candidates.comm, numbers - candidates.own.start
    own = np.flatnonzero((local >= 0) & (local < len(candidates.keys)))
    held = patches.members[local[own]].tocoo()
    pairs = comm.allgather((own[held.row], patches.numbers[held.col]))
    rows, nodes = map(np.concatenate, zip(*pairs, strict=True))
    known = np.isin(nodes, patches.numbers)
    where = (rows[known], np.searchsorted(patches.numbers, nodes[known]))
    asked = sp.csr_array((known[known], where), shape=(len(numbers), len(patches.numbers)))
    return sp.hstack(comm.allgather((patches.members @ asked.T).T), format="csr")


def _itself(candidates: Candidates, numbers: Indices) -> sp.csr_array:
    entries = (np.ones(len(numbers), dtype=bool), numbers, np.arange(len(numbers) + 1))
    return sp.csr_array(entries, shape=(len(numbers), candidates.total))


def sensor_sites(setup: Setup, sensors: Sensors) -> SensorSites:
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
    levels = []
    for part, expression in zip(setup.discrete, reads, strict=True):
        matrix = reading_matrix(part.space, expression, spots)
        checks.finite(comm, name, matrix.apply(np.ones((part.space.rows, 1))))
        if matrix.is_complex and not setup.is_complex:
            raise InputError("A complex reads= is not supported in a real problem.")
        levels.append(reading_resolution(part, matrix))
        maps.append(RealForm(matrix) if setup.is_complex else matrix)
    shape = reads[0].ufl_shape
    size = int(np.prod(shape)) * (1 + setup.is_complex)
    parts = listed.sites(others.points, keys, size, _itself)
    noise = np.full((len(spots.cells), size), sensors.noise)
    return SensorSites(*parts, shape, maps, noise, [own.reshape(noise.shape) for own in levels])


def _even_spots(mesh: dmesh.Mesh, place: Entities, most: int) -> tuple[Spots, Keys]:
    """At most so many midpoints, at random but for any partition the same."""
    spots = midpoints(mesh, place)
    keys, ones = point_keys(mesh, spots.points), np.ones(len(spots.cells))
    chosen = np.flatnonzero(leading(mesh.comm, ones, scramble(keys), ones, most))
    return spots[chosen], keys[chosen]
