"""Panels for meshes on a line and in the plane."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from ..runtime.parallel import Array
from .scene import Panel, Scene
from .simplices import boundary, clip, signed_areas
from .style import ACCENT, BODY, EMPTY, FAINT, INK, Scale, tidy

_LINE_COLOURS = (ACCENT, "#2166ac", "#1b7837")


def draw_graph(axes: Axes, scene: Scene, panel: Panel, scale: Scale) -> None:
    """Draw a field over an interval, with the support shaded."""
    peak = 1.25 * (scale.peak or 1.0)
    axes.set_ylim(-peak if scale.signed or panel.is_vector else -0.04 * peak, peak)
    axes.set_xlim(*limits(scene.body[..., 0]))
    stroke(axes, scene.body[..., :2], FAINT, 2.5, zorder=1)
    data = panel.data
    if panel.kind == "phase":
        data = np.dstack([data[..., :3], np.where(data[..., 3:].any(axis=2), panel.values, np.nan)])
    data = data[np.argsort(data[..., 0].mean(axis=1))]
    if data.shape[1] == 2:
        support = clip(panel.data, scene.inside)[: 0 if panel.kind == "error" else None]
        ends = np.unique(boundary(support)[..., 0])
        for start, end in zip(ends[::2], ends[1::2], strict=False):
            axes.axvspan(start, end, facecolor="#fdeab0", edgecolor=INK, linewidth=0.5, zorder=0)
        data = np.take_along_axis(data, np.argsort(data[..., :1], axis=1), axis=1)
        gaps = np.flatnonzero(data[1:, 0, 0] - data[:-1, 1, 0] > 1e-9 * np.ptp(scene.body[..., 0]))
        line = np.insert(data.reshape(-1, data.shape[2]), 2 * gaps + 2, np.nan, axis=0)
    for index in range(data.shape[2] - 3):
        colour, label = _LINE_COLOURS[index % len(_LINE_COLOURS)], f"component {index}"
        if data.shape[1] == 2:
            axes.plot(line[:, 0], line[:, 3 + index], color=colour, lw=1.6, label=label)
        else:
            x, y = data[data[:, 0, 3:].any(axis=1), 0][:, [0, 3 + index]].T
            axes.vlines(x, 0, y, color=colour, lw=1.6)
            axes.plot(x, y, "o", color=colour, label=label)
    if panel.is_vector:
        axes.legend(fontsize=7, frameon=False)
    tidy(axes)


def draw_map(axes: Axes, scene: Scene, panel: Panel, scale: Scale) -> None:
    """Draw a field in the plane, on the domain and with the support outlined."""
    body = scene.body[..., :2]
    if body.shape[1] == 3:
        fill(axes, body, BODY if panel.data.shape[1] == 3 else EMPTY)
        body = boundary(scene.body)[..., :2]
    stroke(axes, body, FAINT, 1.0, zorder=2)
    shown = visible(scene, panel)
    support = clip(panel.data, scene.inside)
    if panel.data.shape[1] == 3:
        fill(axes, panel.data[..., :2], EMPTY)
        if len(shown.data):
            x, y = shown.data[..., :2].reshape(-1, 2).T
            grid = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
            values = shown.values.ravel()
            field = axes.tripcolor(
                grid, values, shading="gouraud", rasterized=True, **scale.options
            )
            if panel.kind != "error" and not scene.has_nodal_devices:
                # The nodes show a footprint blurred by a cell, whereas its load has a sharp rim.
                rims = [Path(line[:, :2], closed=True) for line in scene.footprints]
                field.set_visible(bool(rims))
                field.set_clip_path(Path.make_compound_path(*rims), axes.transData)
        if panel.kind == "error" or scene.has_nodal_devices:
            stroke(axes, boundary(support)[..., :2], INK, 0.8, zorder=3)
    else:
        stroke(axes, panel.data[..., :2], BODY, 5, zorder=1.5)
        ribbons(axes, support[..., :2], shown.data[..., :2], shown.middles, scale)
    if panel.is_vector and panel.data.shape[2] == 5:
        _arrows(axes, shown, np.max(np.ptp(body, axis=(0, 1))), scale)
    frame(axes, body)
    tidy(axes)


def visible(scene: Scene, panel: Panel) -> Panel:
    """The part of a field within the support's outline."""
    return replace(panel, data=clip(panel.data, scene.inside))


def fill(axes: Axes, triangles: Array, colour: Any, zorder: float = 0) -> None:
    """Paint the union of triangles in one colour."""
    # Turned the same way, triangles that overlap cannot cancel.
    triangles = np.where(signed_areas(triangles)[:, None, None] < 0, triangles[:, ::-1], triangles)
    patch = PathPatch(Path.make_compound_path_from_polys(triangles), fc=colour, lw=0, snap=False)
    patch.set(rasterized=True, zorder=zorder)
    axes.add_artist(patch)


def paint(axes: Axes, triangles: Array, colours: Array) -> None:
    """Paint triangles in their order, each in its own colour."""
    # Smooth edges leave seams between opaque triangles, and hard ones between clear triangles.
    smooth = (colours[:, 3] < 0.8).tolist() or [False]
    patches = PolyCollection([], facecolors=colours, linewidths=0, antialiaseds=smooth)
    patches.set(verts=triangles, rasterized=True, zorder=1, snap=False)
    axes.add_collection(patches, autolim=False)


def stroke(axes: Axes, segments: Array, colour: str, width: float, zorder: float) -> None:
    """Draw segments as one line."""
    x, y = np.insert(segments, segments.shape[1], np.nan, axis=1).reshape(-1, 2).T
    axes.plot(x, y, color=colour, linewidth=width, solid_capstyle="round", zorder=zorder)


def ribbons(axes: Axes, support: Array, pieces: Array, values: Array, scale: Scale) -> None:
    """Draw a field on curves as thick lines, or on points as dots, with the support edged."""
    order = np.argsort(abs(values))
    pieces, colours = pieces[order], scale.colours(values[order])
    if pieces.shape[1] == 1:
        axes.scatter(pieces[:, 0, 0], pieces[:, 0, 1], c=colours, s=70, edgecolors=INK, zorder=5)
        return
    stroke(axes, support, INK, 7, zorder=4)
    lines = LineCollection(list(pieces), colors=colours, linewidths=5.4, capstyle="round", zorder=5)
    axes.add_collection(lines, autolim=False)


def _arrows(axes: Axes, panel: Panel, extent: float, scale: Scale) -> None:
    """Show the direction near the middle of each square of a grid."""
    centres = panel.data.mean(axis=1)
    centres = centres[np.hypot(*centres[:, 3:].T) > 0.08 * scale.peak]
    if len(centres):
        squares = centres[:, :2] / extent * 22
        order = np.argsort(np.sum((squares % 1 - 0.5) ** 2, axis=1), kind="stable")
        first = np.unique(np.floor(squares[order]), axis=0, return_index=True)[1]
        x, y, _, u, v = centres[order[first]].T
        style: dict[str, Any] = {"color": INK, "pivot": "middle", "width": 0.004, "zorder": 6}
        axes.quiver(
            x, y, u, v, scale=18 * scale.peak / extent, scale_units="xy", angles="xy", **style
        )


def limits(values: Array, extent: float | None = None) -> tuple[float, float]:
    """The range of `values` with a margin, which is a share of `extent`."""
    margin = 0.03 * (extent or np.ptp(values) or 1.0)
    return values.min() - margin, values.max() + margin


def frame(axes: Axes, points: Array) -> None:
    """Fit the axes round points in the plane, at equal scales."""
    extent = np.max(np.ptp(points, axis=(0, 1)))
    axes.set(xlim=limits(points[..., 0], extent), ylim=limits(points[..., 1], extent))
    axes.set_aspect("equal")
