"""Turning a distributed mesh and its Functions into straight simplices on rank 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from ..linalg.rows import gather_rows
from ..linalg.scalars import Scalars
from ..runtime import compat
from ..runtime.parallel import Array, Indices
from ..spaces.entities import Entities
from ..spaces.nodes import is_linear, named_copy
from ..spaces.region import Region, add_across_ranks
from ..summaries.summary import Summary
from .simplices import boundary, halve

# Coarse meshes are subdivided up to about this many simplices, for smooth colours and curves.
_DETAIL = 10_000


@dataclass(frozen=True)
class Panel:
    """A field to draw.

    Attributes:
        name: The name by which the user chooses the panel.
        title: The text above the panel.
        kind: "magnitude", "signed", "error" or "phase".
        data: The simplices of its region. Their channels are x, y, z and the components, which
            for a phase are the real and the imaginary part.
    """

    name: str
    title: str
    kind: str
    data: Array

    def _measure(self, components: Array) -> Array:
        if self.kind == "phase":
            return np.degrees(np.arctan2(components[..., 1], components[..., 0]))
        return np.linalg.norm(components, axis=-1) if self.is_vector else components[..., 0]

    @property
    def values(self) -> Array:
        """The value at each corner, or the magnitude of a vector."""
        return self._measure(self.data[..., 3:])

    @property
    def middles(self) -> Array:
        """The values at the middle of each simplex."""
        return self._measure(self.data[..., 3:].mean(axis=1))

    @property
    def is_vector(self) -> bool:
        """Whether the field has several components."""
        return self.data.shape[2] > 4 and self.kind != "phase"

    @property
    def peak(self) -> float:
        """The largest magnitude."""
        return float(np.max(abs(self.values), initial=0.0))


@dataclass(frozen=True)
class Scene:
    """All that a picture of a layout shows.

    Attributes:
        summary: The numbers and the devices.
        dim: The number of coordinates of the mesh.
        body: The cells of the mesh, or its surface if it is a solid.
        inside: At the corners of the control's simplices, positive within the support.
        rms: The root mean square of the control.
        means: The mean control, or its modulus and its phases.
        controls: The user's Functions, each split like the mean.
        observed: The observed region, or its surface, unless it is unknown or the whole mesh.
        errors: The tracking error without and with control, on request.
        course: For a horizon: the ends of its steps, their dials, and their rms errors.
    """

    summary: Summary
    dim: int
    body: Array
    inside: Array
    rms: Panel
    means: list[Panel]
    controls: list[Panel]
    observed: Array | None
    errors: list[Panel]
    course: tuple[Array, Array, Array] | None = None

    @cached_property
    def _shapes(self) -> list[tuple[Array, list[Array] | None]]:
        """Each device's centre and outline: no lines for a point, and `None` if nodes show it."""
        parts, shapes = self.summary.parts_list, list[tuple[Array, list[Array] | None]]()
        for index, group in enumerate(() if parts is None else parts.actuators):
            assert parts is not None
            # On facets, a footprint is only the part of its outline that they cut.
            lines = parts.outline(index) if self.rms.data.shape[1] == self.dim + 1 else []
            own = lines or (None if group.radius else [])
            shapes += [(centre, own) for centre in np.pad(group.fixed, ((0, 0), (0, 3 - self.dim)))]
        return shapes

    @property
    def footprints(self) -> list[Array]:
        """The lines round the footprints of the devices, each of shape (points, 3)."""
        return [centre + line for centre, lines in self._shapes for line in lines or ()]

    @property
    def point_sources(self) -> Array:
        """The positions of the devices that are points, of shape (points, 3)."""
        return np.reshape([centre for centre, lines in self._shapes if lines == []], (-1, 3))

    @property
    def has_nodal_devices(self) -> bool:
        """Whether only the support of the control shows the shape of some device."""
        return not self._shapes or any(lines is None for _, lines in self._shapes)

    @property
    def has_mean(self) -> bool:
        """Whether the mean is more than round-off."""
        return self.means[0].peak > 1e-9 * self.rms.peak


@dataclass(frozen=True)
class Subject:
    """The distributed data of a `Scene`.

    Attributes:
        place: The control region.
        form: "real", "complex", or "pairs" if the first axis of `mean` and `controls` holds the
            real and the imaginary part.
        errors: The rms error in each cell, by the name of its panel.
        course: As for a `Scene`.
    """

    place: Entities
    support: fem.Function
    rms: fem.Function
    mean: fem.Function
    controls: Sequence[fem.Function]
    form: str
    observe: Region | None
    errors: Mapping[str, fem.Function]
    course: tuple[Array, Array, Array] | None = None


def gather_scene(summary: Summary, subject: Subject) -> Scene | None:
    """The scene on rank 0, and `None` elsewhere. Collective."""
    place, mesh = subject.place, subject.rms.function_space.mesh
    fields = [_smoothed(subject.support, place), subject.rms, subject.mean, *subject.controls]
    if place.dim == 3:
        # Empty space within a solid is never drawn, and it is most of the data.
        used = np.zeros(len(place.cells), dtype=bool)
        for field in (subject.support, *fields[1:]):
            used |= _cell_values(field, place.cells).any(axis=(1, 2))
        place = Entities(3, place.cells[used], place.sides[used])
    whole = Entities.of(Region(mesh, ufl.ds if mesh.topology.dim == 3 else ufl.dx, "the picture"))
    body, data = _gather(mesh, whole, []), _gather(mesh, place, fields)
    observed, errors = _observation(subject)
    if body is None or data is None:
        return None
    widths = [field.function_space.dofmap.index_map_bs for field in fields]
    points, inside, rms, mean, *values = np.split(data, np.cumsum([3, *widths[:-1]]), axis=2)
    points, controls = points.real, []
    for index, (control, value) in enumerate(zip(subject.controls, values, strict=True)):
        name = f"control {index}"
        title = name if control.name in ("control", "f") else control.name
        controls += _panels(name, title, points, value, subject.form)
    return Scene(
        summary,
        mesh.geometry.dim,
        body,
        inside.real[..., 0] - 0.5,
        Panel("rms", "rms of the control", "magnitude", np.dstack([points, rms.real])),
        _panels("mean", "mean of the control", points, mean, subject.form),
        controls,
        observed,
        errors,
        subject.course,
    )


def _panels(name: str, title: str, points: Array, values: Scalars, form: str) -> list[Panel]:
    """One panel, or for amplitudes that of the modulus and one for each component's phase."""
    if form == "real":
        return [Panel(name, title, "signed", np.dstack([points, values.real]))]
    real, imag = np.dsplit(values.real, 2) if form == "pairs" else (values.real, values.imag)
    modulus = np.linalg.norm(values, axis=2)
    panels = [Panel(name, f"{title}, modulus", "magnitude", np.dstack([points, modulus]))]
    for index in range(real.shape[2]):
        phase = "phase" + f" {index}" * (real.shape[2] > 1)
        data = np.dstack([points, real[..., index], imag[..., index]])
        panels.append(Panel(f"{name} {phase}", f"{title}, {phase}", "phase", data))
    return panels


def _observation(subject: Subject) -> tuple[Array | None, list[Panel]]:
    """The observed region unless it is the whole mesh, and the errors on it. Collective."""
    region = subject.observe
    if region is None:
        return None, []
    mesh, top = region.mesh, region.mesh.topology.dim
    everywhere = region.dim == top and region.count == mesh.topology.index_map(top).size_global
    if everywhere and not subject.errors:
        return None, []
    data = _gather(mesh, Entities.of(region), [*subject.errors.values()])
    if data is None:
        return None, []
    points = data.real[..., :3]
    errors = [
        Panel(name, f"rms tracking {name}", "error", np.dstack([points, data.real[..., 3 + i]]))
        for i, name in enumerate(subject.errors)
    ]
    return None if everywhere else boundary(points) if region.dim == 3 else points, errors


def _smoothed(support: fem.Function, place: Entities) -> fem.Function:
    """Blend with the neighbours, so that the level ½ has no steps but parts the same nodes."""
    space = support.function_space
    if not is_linear(space):
        return support
    index_map, values = space.dofmap.index_map, support.x.array.real
    nodes, means = [], []
    for side, corners in enumerate(basix.topology(space.mesh.basix_cell())[place.dim]):
        members = space.dofmap.list[place.cells[place.sides == side]][:, corners]
        nodes.append(members.ravel())
        means.append(np.repeat(values[members].mean(axis=1), len(corners)))
    sums = add_across_ranks(index_map, np.concatenate(nodes), np.concatenate(means))
    means_around = sums / np.maximum(add_across_ranks(index_map, np.concatenate(nodes)), 1)
    result = named_copy(support, "level")
    result.x.array[:] = np.where(
        values > 0, np.maximum(means_around, 0.56), np.minimum(means_around, 0.44)
    )
    return result


def _cell_values(function: fem.Function, cells: Indices) -> Array:
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.index_map_bs)[dofmap.list[cells]]


def _gather(mesh: dmesh.Mesh, place: Entities, fields: Sequence[fem.Function]) -> Array | None:
    """Cut the entities into simplices, with the coordinates and `fields` at their corners."""
    cell, count = mesh.basix_cell(), mesh.comm.allreduce(len(place.cells))
    geometry = mesh.ufl_domain().ufl_coordinate_element()
    elements = [e.basix_element for e in (geometry, *(f.ufl_element() for f in fields))]
    pieces = []
    for side in range(len(basix.topology(cell)[place.dim])):
        reference = _split(cell, place.dim, side)
        if place.dim in (1, 2):
            if geometry.degree > 1:
                reference = halve(reference)
            detail = _DETAIL if fields or geometry.degree > 1 else 0
            while len(reference) < 64 and count * len(reference) * 2**place.dim <= detail:
                reference = halve(reference)
        cells = place.cells[place.sides == side]
        nodal = [mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]]]
        nodal += [_cell_values(field, cells) for field in fields]
        points = reference.reshape(-1, reference.shape[2])
        # Rounding the basis keeps a field exactly zero on the sides where it vanishes.
        tables = [element.tabulate(0, points)[0, :, :, 0].round(14) for element in elements]
        data = np.concatenate([t @ v for t, v in zip(tables, nodal, strict=True)], axis=2)
        pieces.append(data.reshape(-1, place.dim + 1, data.shape[2]))
    whole = gather_rows(mesh.comm, np.concatenate(pieces))
    return None if mesh.comm.rank else whole


def _split(cell: basix.CellType, dim: int, index: int) -> Array:
    """An entity of the reference cell as simplices. Cones from the centre fit their neighbours."""
    corners = basix.geometry(cell)[basix.topology(cell)[dim][index]]
    if len(corners) == dim + 1:
        return corners[None]
    sides = basix.cell.sub_entity_connectivity(cell)[dim][index][dim - 1]
    bases = np.concatenate([_split(cell, dim - 1, side) for side in sides])
    return np.concatenate([bases, np.tile(corners.mean(axis=0), (len(bases), 1, 1))], axis=1)
