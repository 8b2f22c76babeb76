"""The pictures of the demos that `Result.plot` does not draw. Every function is collective."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from common import Array, say
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import dolfinx_sparsectl as sc

# The corners of each cell, and a function's values at its corners or in the cell.
Picture = tuple[Array, Array]


def corners_of(mesh: dmesh.Mesh, dim: int, entities: np.ndarray) -> Array:
    """The corners of some local simplices. DOLFINx 0.9 crashes if it is asked for none."""
    if not len(entities):
        return np.empty((0, dim + 1, 3))
    return mesh.geometry.x[dmesh.entities_to_geometry(mesh, dim, entities)]


def gather(function: fem.Function) -> Picture:
    """Collect a scalar function of degree 0 or 1 on simplices, for drawing. Collective."""
    space, mesh = function.function_space, function.function_space.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    corners = corners_of(mesh, mesh.topology.dim, cells)
    values = function.x.array.real[space.dofmap.list[cells]]
    return np.concatenate(mesh.comm.allgather(corners)), np.concatenate(mesh.comm.allgather(values))


def boundary(simplices: Array) -> Array:
    """The corners of the facets that only one of the triangles or tetrahedra has."""
    count = simplices.shape[1]
    points, corners = np.unique(simplices.reshape(-1, 3), axis=0, return_inverse=True)
    facets = corners.reshape(-1, count)[:, list(combinations(range(count), count - 1))]
    facets, owners = np.unique(np.sort(facets.reshape(-1, count - 1)), axis=0, return_counts=True)
    return points[facets[owners == 1]]


def triangulation(corners: Array) -> Triangulation:
    """Triangles that share no points, so that a function may jump between them."""
    x, y = corners[..., 0].ravel(), corners[..., 1].ravel()
    return Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))


def outline(axes: Axes, picture: Picture, colour: str = "0.2", width: float = 0.7) -> None:
    """Draw the edge of the set where a function of zeros and ones is one."""
    corners, values = picture
    if values.shape[1] > 1:
        axes.tricontour(
            triangulation(corners), values.ravel(), [0.5], colors=colour, linewidths=width
        )
    else:
        edges = boundary(corners[values[:, 0] > 0])[..., :2]
        axes.add_collection(LineCollection(list(edges), colors=colour, linewidths=width))


def draw(axes: Axes, picture: Picture, title: str, limit: float | None = None) -> ScalarMappable:
    """Draw a function on triangles: red above zero, blue below, and white at zero."""
    corners, values = picture
    triangles = triangulation(corners)
    limit = limit or float(abs(values).max()) or 1.0
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    axes.margins(0)
    shading = "gouraud" if values.shape[1] > 1 else "flat"
    return axes.tripcolor(
        triangles, values.ravel(), shading=shading, cmap="RdBu_r", vmin=-limit, vmax=limit
    )


def write(figure: Figure, path: Path) -> None:
    """Write a figure from rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)
    say(f"The picture is {path}.")


def poisson_boundary(
    path: Path, result: sc.Result, deterministic: sc.Result, draws: Sequence[fem.Function]
) -> None:
    """Draws of the flux, the controls for the first three, and the deterministic control."""
    figure = Figure(figsize=(9.4, 6), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    for index, (corners, values) in enumerate(map(gather, draws)):
        on_edge = np.isclose(corners[..., 0], 0)
        heights, first = np.unique(corners[on_edge][:, 1], return_index=True)
        style = {"label": f"$m_{index + 1}$", "zorder": 3} if index < 3 else {"color": "0.85"}
        top[0].plot(heights, values[on_edge][first], linewidth=1.2, **style)
    top[0].set(title="flux along the left edge", xlim=(0, 1), ylim=(-3.5, 3.5), box_aspect=1)
    top[0].legend(ncols=3, loc="lower center", columnspacing=1, handlelength=1, frameon=False)

    fields = {"rms of the control": result.rms, "deterministic control": deterministic.mean}
    fields |= {f"control for $m_{i + 1}$": result.control(m) for i, m in enumerate(draws[:3])}
    pictures = {title: gather(field) for title, field in fields.items()}
    limit = max(abs(values).max() for _, values in pictures.values())
    for axes, (title, picture) in zip([*top[1:], *bottom], pictures.items(), strict=True):
        colours = draw(axes, picture, title, limit)
        outline(axes, gather((deterministic if axes is top[2] else result).support))
    figure.colorbar(colours, ax=[*top, *bottom], shrink=0.6)
    write(figure, path)


def poisson_source(path: Path, result: sc.Result, m: fem.Function) -> None:
    """One draw of the source, its control, and the rms."""
    fields = {
        "a draw $m$": m,
        "control for $m$": result.control(m),
        "rms of the control": result.rms,
    }
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        figure.colorbar(draw(axes, gather(field), title))
        if field is not m:
            outline(axes, gather(result.support))
    write(figure, path)


def warm_up(path: Path, runs: Mapping[str, Any], recipe: Callable[[Array], Array]) -> None:
    """The mean reading, the total heating and the cost of each run, over time."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    reading, heating, cost = figure.subplots(1, 3, sharex=True)
    for name, run in runs.items():
        minutes = run.times / 60
        reading.plot(minutes, run.readings.mean(axis=1), label=name)
        heating.plot(minutes, run.dials.sum(axis=1))
        cost.plot(minutes, run.cost)
    reading.plot(minutes, recipe(run.times), "k--", linewidth=1, label="set-point")
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    titles = ("Mean of the thermometers, in °C", "Sum of the dials, in W", "Cost")
    for axes, title in zip((reading, heating, cost), titles, strict=True):
        axes.set(title=title, xlabel="minutes")
    write(figure, path)


def dampers(
    path: Path,
    band: Sequence[float],
    uncontrolled: Array,
    designs: Mapping[str, sc.Result],
    errors: Mapping[str, Sequence[float]],
) -> None:
    """The layouts for the band and for its middle, and how they fare."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    chart = figure.add_subplot(1, 3, 3, xlabel="frequency (Hz)", ylabel="tracking error (mm² m³)")
    chart.semilogy(band, uncontrolled, "o--", color="0.4", label="no dampers")
    for index, name in enumerate(["the band", list(designs)[1 + len(band) // 2]]):
        colour = ("#c8372d", "#1f77b4")[index]
        chart.semilogy(band, errors[name], "o-", color=colour, label=f"designed for {name}")
        corners, support = gather(designs[name].support)
        axes = figure.add_subplot(1, 3, index + 1, projection="3d", computed_zorder=False)
        faces = boundary(corners)
        normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
        greys = abs(normals) @ (0.62, 0.76, 0.9) / np.linalg.norm(normals, axis=1)
        axes.add_collection3d(
            Poly3DCollection(faces, color=greys.clip(0, 1)[:, None] * np.ones(3), lw=0.3)
        )
        axes.scatter(
            *np.unique(corners[support > 0], axis=0).T, color=colour, s=12, depthshade=False
        )
        axes.auto_scale_xyz(*corners.reshape(-1, 3).T)
        axes.set_box_aspect(np.ptp(corners, axis=(0, 1)), zoom=1.2)
        axes.set_title(f"designed for {name}")
        axes.set_axis_off()
    chart.set_xticks(band)
    chart.legend()
    write(figure, path)


def speed_of(flow: fem.Function) -> Picture:
    """The speed of a flow of Taylor and Hood's element, on four triangles for each cell."""
    velocity = flow.sub(0).collapse()
    space, mesh = velocity.function_space, velocity.function_space.mesh
    owned = mesh.topology.index_map(2).size_local
    quarters = [(0, 5, 4), (1, 3, 5), (2, 4, 3), (3, 4, 5)]
    nodes = space.dofmap.list[:owned][:, quarters].reshape(-1, 3)
    corners = space.tabulate_dof_coordinates()[nodes]
    speeds = np.linalg.norm(velocity.x.array.reshape(-1, 2), axis=1)[nodes]
    return np.concatenate(mesh.comm.allgather(corners)), np.concatenate(mesh.comm.allgather(speeds))


def wake_runs(
    path: Path,
    design: sc.Result,
    radius: float,
    flows: Mapping[str, fem.Function],
    curves: Mapping[str, tuple[Array, Array]],
    expected: float,
) -> None:
    """Some flows, of which the last has the hardware, and the deviations over time."""
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
    panels = left.subplots(len(flows))
    for axes, (title, flow) in zip(panels, flows.items(), strict=True):
        colours = draw(axes, speed_of(flow), title)
        colours.set_cmap("Blues_r")
        colours.set_clim(0, 2.2)
        axes.add_patch(Circle((0, 0), 0.5, color="0.45"))
    left.colorbar(colours, ax=panels, label="speed over the mean inflow", shrink=0.8, pad=0.02)
    for device in design.devices:
        x, y = device.centre
        axes.add_patch(Circle((x, y), radius, color="#e4572e"))
    axes.plot([], "o", color="#e4572e", ms=10, label="force")
    axes.plot(*design.sensors.T, "s", color="#ffd43b", mec="0.1", ms=4.5, label="probe")
    axes.legend(loc="center right")

    chart = right.subplots()
    for index, (name, curve) in enumerate(curves.items()):
        chart.semilogy(*curve, color=f"C{index - 1}" if index else "0.1", label=name)
    chart.axhline(expected, color="0.5", linestyle="--", label="what the design expects")
    chart.set(xlabel="time", ylabel="rms deviation (% of the mean inflow)")
    chart.yaxis.set_major_formatter("{x:g}")
    chart.margins(x=0)
    chart.legend()
    write(figure, path)


class FloorPlan:
    """The walls, windows and tables of the office."""

    def __init__(self, domain: sc.Domain) -> None:
        mesh = domain.mesh
        self._edges = {}
        for group in ("partitions", "walls", "windows"):
            ends = corners_of(mesh, 1, domain.facets(group))
            self._edges[group] = np.concatenate(mesh.comm.allgather(ends[..., :2]))
        floor = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        floor.x.array[floor.function_space.dofmap.list[domain.cells("floor")]] = 1
        self._corners, is_floor = gather(floor)
        self._tables = 1 - is_floor

    def _frame(self, axes: Axes, width: float) -> None:
        styles = {"partitions": ("0.6", 0.4), "walls": ("0.15", 1), "windows": ("#2aa5e0", 1)}
        for group, (colour, share) in styles.items():
            lines = LineCollection(list(self._edges[group]), color=colour, lw=share * width)
            axes.add_collection(lines).set(capstyle="projecting", clip_on=False)
        x, y = self._corners[..., :2].max(axis=(0, 1))
        axes.set(aspect="equal", xlim=(-0.08, x + 0.08), ylim=(-0.08, y + 0.08))
        axes.set_axis_off()

    def _heaters(self, axes: Axes, result: sc.Result) -> PolyCollection:
        flat, tables = self._corners[..., :2], self._tables[:, 0] > 0
        for cells, colour in [(flat, "#f6f5f2"), (flat[tables], "#dcc9a8")]:
            axes.add_collection(PolyCollection(list(cells), color=colour, linewidth=0.4))
        heated = gather(result.support)[1][:, 0] > 0
        rms = gather(result.rms)[1][heated, 0]
        heaters = PolyCollection(list(flat[heated]), array=rms, edgecolor="face", linewidth=0.4)
        colours = ListedColormap(colormaps["YlOrRd"](np.linspace(0.25, 1)))
        axes.add_collection(heaters).set(cmap=colours, clim=(0, rms.max()))
        self._frame(axes, 4)
        for x, name in [(1.6, "window"), (3, "wall at 18 °C"), (4.4, "window")]:
            axes.text(x, -0.12, name, ha="center", va="top", color="0.15" if x == 3 else "#1583b8")
        for centre in [(1.6, 2.4), (4.4, 2.4), (2.3, 4.05)]:
            axes.text(*centre, "table", ha="center", va="center", color="#6f5c3c")
        return heaters

    def _temperature(self, axes: Axes, state: fem.Function) -> ScalarMappable:
        colours = draw(axes, gather(state), "")
        colours.set_clim(18, 24)
        outline(axes, (self._corners, self._tables), "#cdb68c")
        self._frame(axes, 2)
        return colours

    def hardware(self, path: Path, design: sc.Result, radius: float, state: fem.Function) -> None:
        """The round heaters with their dials, the thermometers, and the temperature on one day."""
        figure = Figure(figsize=(11, 4.6), layout="constrained")
        plan, day = figure.subplots(1, 2)
        self._heaters(plan, design).remove()
        for device in design.devices:
            text = f"{device.dial_mean:.0f} ± {device.dial_std:.0f} W"
            x, y = device.centre
            plan.add_patch(Circle((x, y), radius, color="#e4572e", zorder=3))
            plan.text(x, y + 0.32, text, ha="center", va="bottom", rotation=90, color="#a02c0c")
        for axes in (plan, day):
            axes.plot(*design.sensors.T, "s", color="#1565c0", mec="white", ms=9, zorder=5)
        plan.legend(
            plan.lines[-1:], ["thermometer"], loc=(0.79, 0.86), frameon=False, handletextpad=0
        )
        counts = f"{len(design.devices)} heaters and {len(design.sensors)} thermometers"
        plan.set_title(f"Where {counts} go", weight="bold")
        figure.colorbar(self._temperature(day, state), label="°C", shrink=0.8)
        day.set_title("The temperature on one day, with a target of 21 °C", weight="bold")
        write(figure, path)

    def areas(self, path: Path, result: sc.Result, rivals: Mapping[str, sc.Result]) -> None:
        """The best layout of an area, and the temperature under it and under its rivals."""
        figure = Figure(figsize=(11, 5), layout="constrained")
        left, right = figure.subfigures(1, 2)
        plan = left.subplots()
        left.suptitle(f"Where to heat, with {result.coverage:.0%} of the free floor", weight="bold")
        corner = plan.inset_axes((0.83, 0.88, 0.15, 0.025))
        scale = left.colorbar(self._heaters(plan, result), cax=corner, location="bottom")
        scale.ax.set_title("heating (rms)", size=9)
        right.suptitle("Temperature and objective, at equal area", weight="bold")
        panels, cases = right.subplots(2, 2), {"this layout": result, **rivals}
        for axes, (name, case) in zip(panels.flat, cases.items(), strict=True):
            colours = self._temperature(axes, case.state(lambda x: np.full(x.shape[1], -3.0)))
            outline(axes, gather(case.support), width=0.5)
            axes.set_title(f"{name}: {case.objective:.3f}", size=10)
        right.colorbar(colours, ax=panels, label="°C at the mean draught", shrink=0.7)
        write(figure, path)

    def controls(
        self, path: Path, laws: Mapping[str, sc.Result], controls: Mapping[str, tuple[Array, Array]]
    ) -> None:
        """The layout of each law, coloured by its gathered control for one load."""
        figure = Figure(figsize=(11, 4.4), layout="constrained")
        panels = figure.subplots(1, len(laws))
        top = max(abs(values).max() for _, values in controls.values())
        for axes, (name, law) in zip(panels, laws.items(), strict=True):
            cells, support = self._heaters(axes, law), gather(law.support)
            cells.set(array=controls[name][1][support[1][:, 0] > 0, 0], cmap="RdBu_r")
            cells.set_clim(-top, top)
            outline(axes, support, "0.3", width=0.6)
            axes.set_title(f"{name}: objective {law.objective:.2f}", weight="bold")
        figure.colorbar(cells, ax=panels, label="W/m², with sun at the left window", shrink=0.8)
        write(figure, path)
