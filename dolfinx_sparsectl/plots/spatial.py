"""Panels for meshes in space, as parallel projections."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from ..runtime.parallel import Array
from .flat import fill, frame, paint, ribbons, stroke, visible
from .scene import Panel, Scene
from .simplices import clip, contours, envelope, halve, unit
from .style import EMPTY, FAINT, INK, Scale, tidy

# The rows of a camera point right, up and at the viewer.
_SIGHT = unit(np.array([0.55, -0.85, 0.52]))
_RIGHT = unit(np.cross([0.0, 0.0, 1.0], _SIGHT))
OBLIQUE = np.array([_RIGHT, np.cross(_SIGHT, _RIGHT), _SIGHT])
PROJECTIONS = ((0, 1, 2), (0, 2, 1), (1, 2, 0))
_LIGHT = unit(np.array([-0.35, 0.75, 0.6]))
_BANDS = 12


def draw_oblique(axes: Axes, scene: Scene, panel: Panel, scale: Scale) -> None:
    """Draw the body like glass, and the field in it as lit surfaces."""
    body = scene.body @ OBLIQUE.T
    layers = []
    if body.shape[1] == 3:
        layers.append((body, np.tile(to_rgba("#bcc6d2", 0.15), (len(body), 1))))
        stroke(axes, contours(body, np.eye(3)[2])[..., :2], FAINT, 0.7, zorder=2)
    else:
        stroke(axes, body[..., :2], FAINT, 1.5, zorder=2)
    if panel.data.shape[1] < 3:
        _draw_curves(axes, scene, panel, scale, OBLIQUE)
    else:
        for surface, opacity in _surfaces(scene, panel, scale):
            colours = scale.colours(surface[..., 3].mean(axis=1))
            colours[:, 3] = opacity
            layers.append((surface[..., :3] @ OBLIQUE.T, colours))
    if layers:
        triangles, colours = map(np.concatenate, zip(*layers, strict=True))
        normals = unit(np.cross(*np.moveaxis(triangles[:, 1:] - triangles[:, :1], 1, 0)))
        normals[normals[:, 2] < 0] *= -1
        colours[:, :3] *= np.clip(0.78 + 0.26 * (normals @ _LIGHT), 0, 1)[:, None]
        depths = triangles[..., 2].mean(axis=1)
        if body.shape[1] == 3:
            # The body goes behind what lies on its surface.
            depths[: len(body)] = body[..., 2].min(axis=1)
        order = np.argsort(depths)
        paint(axes, triangles[order, :, :2], colours[order])
    frame(axes, body[..., :2])
    axes.set_axis_off()
    _compass(axes)


def _surfaces(scene: Scene, panel: Panel, scale: Scale) -> list[tuple[Array, float]]:
    """Triangles with a value at each corner, and their opacity."""
    if panel.data.shape[1] == 3:
        return [(_scalar(visible(scene, panel)), 1.0)]
    if panel.kind == "phase":
        skin = np.concatenate(envelope(panel.data, scene.inside))
        return [(_scalar(replace(panel, data=skin)), 0.92)]
    data = _scalar(panel)
    # A solid actuator is weakest at its skin, which is therefore clear enough to show the core.
    faces, skin = envelope(data, scene.inside)
    surfaces = [(_quartered(faces), 0.92), (skin, 0.4)]
    for sign in (1, -1) if scale.signed else (1,):
        for share, opacity in ((0.35, 0.5), (0.7, 0.95)):
            surfaces.append((envelope(data, sign * data[..., 3] - share * scale.peak)[1], opacity))
    return surfaces


def _quartered(triangles: Array) -> Array:
    """Subdivide a coarse surface, since each triangle has one colour."""
    while 0 < len(triangles) < 2000:
        triangles = halve(triangles)
    return triangles


def draw_projections(all_axes: Sequence[Axes], scene: Scene, scale: Scale) -> None:
    """Draw the largest rms along each axis."""
    panel, body = scene.rms, scene.body
    bands = _bands(scene, scale) if panel.data.shape[1] > 2 else []
    colours = scale.colours((np.arange(_BANDS) + 0.5) / _BANDS * scale.peak)
    for axes, order in zip(all_axes, PROJECTIONS, strict=True):
        camera, plane = np.eye(3)[list(order)], list(order[:2])
        if body.shape[1] == 3:
            fill(axes, body[..., plane], EMPTY)
        lines = contours(body, camera[2]) if body.shape[1] == 3 else body
        stroke(axes, lines[..., plane], FAINT, 0.7, zorder=0.2)
        if not bands:
            _draw_curves(axes, scene, panel, scale, camera)
        # Nested level sets, painted from the lowest, leave the maximum along any line of sight.
        for band, colour in zip(bands, colours, strict=False):
            rim = contours(band, camera[2], creases=band is bands[0])[..., plane]
            # The rim keeps visible what is seen edge on.
            thickness = 2.5 if panel.data.shape[1] == 3 else 0.3
            if band is bands[0]:
                stroke(axes, rim, INK, thickness + 1.4, zorder=0.5)
            stroke(axes, rim, colour, thickness, zorder=1)
            fill(axes, band[..., plane], colour, zorder=1)
        frame(axes, body[..., plane])
        tidy(axes)
        axes.set_xlabel("xyz"[order[0]], fontsize=9, color=INK, labelpad=1)
        axes.set_ylabel("xyz"[order[1]], fontsize=9, color=INK, labelpad=4, rotation=0)


def _bands(scene: Scene, scale: Scale) -> list[Array]:
    """The surfaces of the support, and of its parts above rising values of the rms."""
    data = np.concatenate([scene.rms.data, scene.inside[..., None]], axis=2)
    solid = data.shape[1] == 4
    outer = np.concatenate(envelope(data, scene.inside)) if solid else clip(data, scene.inside)
    bands = [outer]
    for step in np.arange(1, _BANDS) / _BANDS * scale.peak:
        band = clip(outer, outer[..., 3] - step)
        if solid:
            inner = envelope(data, data[..., 3] - step)[1]
            band = np.concatenate([band, clip(inner, inner[..., 4])])
        bands.append(band)
    return bands


def _draw_curves(axes: Axes, scene: Scene, panel: Panel, scale: Scale, camera: Array) -> None:
    shown, support = visible(scene, panel), clip(panel.data, scene.inside)
    edged, pieces = (data[..., :3] @ camera[:2].T for data in (support, shown.data))
    ribbons(axes, edged, pieces, shown.middles, scale)


def _scalar(panel: Panel) -> Array:
    # Phases have no mean, so each simplex gets that of its middle.
    values = panel.middles[:, None] if panel.kind == "phase" else panel.values
    return np.dstack([panel.data[..., :3], np.broadcast_to(values, panel.data.shape[:2])])


def _compass(axes: Axes) -> None:
    """Show the directions of the axes in the lower left corner."""
    for name, direction in zip("xyz", OBLIQUE[:2].T, strict=True):
        axes.annotate(
            name,
            (0.0, 0.03),
            xycoords="axes fraction",
            xytext=tuple(24 * direction),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8,
            color=INK,
            arrowprops={"arrowstyle": "-", "color": FAINT, "shrinkA": 0, "shrinkB": 0},
        )
