"""Drawing one panel, with the marks that go on top of its field."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar

from ..runtime.parallel import Array
from .flat import draw_graph, draw_map, stroke
from .labels import find_anchors, mark_sensors, number_parts
from .scene import Panel, Scene
from .simplices import boundary, clip, contours, envelope
from .spatial import OBLIQUE, draw_oblique
from .style import ACCENT, FAINT, INK, WATCH, Scale


def camera_of(scene: Scene) -> Array:
    """The rows point right, up and at the viewer."""
    return OBLIQUE if scene.dim == 3 else np.eye(3)


def aspect_of(points: Array) -> float:
    """Width over height, with the margins that the panels leave."""
    spans = np.ptp(points[..., :2], axis=(0, 1))
    width, height = spans + 0.06 * (spans.max() or 1.0)
    return float(width / height)


def panel_aspect(scene: Scene) -> float:
    """Width over height of the panels."""
    return 2.2 if scene.dim == 1 else aspect_of(scene.body @ camera_of(scene).T)


def common_scale(panels: Sequence[Panel]) -> Scale:
    """One for panels of the same kind."""
    kind = "magnitude" if panels[0].is_vector else panels[0].kind
    return Scale(180.0 if kind == "phase" else max(panel.peak for panel in panels), kind)


def draw_panel(axes: Axes, scene: Scene, panel: Panel, scale: Scale) -> None:
    """The rms carries the numbers of the hardware, and the error with control its outline."""
    draw, camera = (draw_graph, draw_map, draw_oblique)[scene.dim - 1], camera_of(scene)
    if panel.kind == "error":
        draw(axes, replace(scene, inside=np.ones(panel.data.shape[:2])), panel, scale)
        if panel is scene.errors[-1]:
            mark_sensors(axes, _sensors(scene, camera))
            draw_footprints(axes, scene, camera, ACCENT)
            if scene.dim > 1 and scene.has_nodal_devices:
                _outline_devices(axes, scene, camera)
    else:
        draw(axes, scene, panel, scale)
        draw_footprints(axes, scene, camera, INK)
    set_title(axes, panel.title + ", magnitude" * (panel.is_vector and scene.dim > 1))
    if panel is scene.rms:
        mark(axes, scene, camera, find_anchors(scene))


def mark(axes: Axes, scene: Scene, camera: Array, anchors: Array | None) -> None:
    """Show the observed region and the sensors, and with the devices' `anchors` all numbers."""
    observed = None if scene.observed is None else scene.observed @ camera.T
    if observed is not None:
        _outline_observed(axes, scene, observed)
    mark_sensors(axes, _sensors(scene, camera))
    if anchors is not None:
        number_parts(axes, scene, anchors @ camera[:2].T, _sensors(scene, camera), observed)


def draw_footprints(axes: Axes, scene: Scene, camera: Array, colour: str) -> None:
    """Outline each footprint in its true shape, and put a cross on each point source."""
    for line in scene.footprints:
        if scene.dim == 1:
            for end in line[:, 0]:
                axes.axvline(end, color=colour, lw=0.8, zorder=3)
        else:
            stroke(axes, line[None] @ camera[:2].T, colour, 1.0, zorder=6)
    if len(points := scene.point_sources @ camera[:2].T):
        style: dict[str, Any] = {"marker": "P", "s": 45, "edgecolors": "white", "linewidths": 0.6}
        axes.scatter(*points.T, color=colour, zorder=9.4, clip_on=False, **style)


def _sensors(scene: Scene, camera: Array) -> Array:
    return np.pad(scene.summary.sensors, ((0, 0), (0, 3 - scene.dim))) @ camera[:2].T


def _outline_observed(axes: Axes, scene: Scene, simplices: Array) -> None:
    corners = simplices.shape[1]
    if corners == 1:
        axes.plot(*simplices[:, 0, :2].T, "D", color=WATCH, markersize=5, zorder=7)
        return
    if corners == 3:
        simplices = boundary(simplices) if scene.dim == 2 else contours(simplices, np.eye(3)[2])
    stroke(axes, simplices[..., :2], WATCH, 1.6 if corners == 3 else 2.4, zorder=7)


def _outline_devices(axes: Axes, scene: Scene, camera: Array) -> None:
    data = scene.rms.data[..., :3]
    solid = data.shape[1] == 4
    pieces = np.concatenate(envelope(data, scene.inside)) if solid else clip(data, scene.inside)
    pieces = pieces @ camera.T
    if pieces.shape[1] == 3:
        flat = scene.dim == 2
        pieces = boundary(pieces) if flat else contours(pieces, np.eye(3)[2], creases=False)
    stroke(axes, pieces[..., :2], ACCENT, 0.9 if data.shape[1] > 2 else 3, zorder=7)


def set_title(axes: Axes, text: str) -> None:
    """A name from the user stays text."""
    axes.set_title(text, fontsize=10, color=INK, parse_math=False)


def tidy_bar(bar: Colorbar, scale: Scale) -> None:
    """Make a colour bar recede."""
    bar.outline.set_visible(False)
    if scale.kind == "phase":
        angles = range(-180, 181, 90)
        bar.set_ticks(angles, labels=[f"{angle}°".replace("-", "−") for angle in angles])
    bar.ax.tick_params(color=FAINT, labelcolor=INK, labelsize=8, length=2)
    bar.ax.yaxis.get_offset_text().set(size=8, ha="left")
