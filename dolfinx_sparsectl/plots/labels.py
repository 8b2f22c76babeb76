"""Numbering the devices and the sensors in a picture."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..runtime.parallel import Array
from ..summaries.devices import Actuator
from .scene import Scene
from .simplices import corner_keys, halve
from .style import INK, WATCH

# More numbers than this would hide the picture.
_MOST_LABELS = 40
# In points, from the centre of a label to that of the next.
_ROOM = 14.0
# A label stands on its part, or on one of some rings round it. The first direction is up and right.
_TURNS = np.exp(2j * np.pi * (np.arange(16) + 2) / 16)
_RINGS = np.append(0, np.outer([1.0, 1.4, 2, 2.7, 3.5, 4.5, 5.5], _TURNS))
_STEPS = _ROOM * np.column_stack([_RINGS.real, _RINGS.imag])
# What a bad place for a label costs, beside one for each `_ROOM` of distance from its part.
_HIDES_LABEL, _HIDES_ZONE, _HIDES_PART, _OUTSIDE = 50.0, 6.0, 3.0, 2.5
# Labels keep off an observed region that this many of them could cover. So many simplices, cut
# from the region's own, find it at the resolution of a label.
_SMALL_ZONE, _ZONE_SIMPLICES = 60, 1000

_DEVICE: dict[str, Any] = {
    "bbox": {"boxstyle": "circle,pad=0.22", "fc": "white", "ec": INK, "lw": 0.6},
    "fontsize": 7.5,
    "color": INK,
}
_SENSOR: dict[str, Any] = {
    "bbox": {"boxstyle": "square,pad=0.2", "fc": "white", "ec": WATCH, "lw": 0.8},
    "fontsize": 7,
    "color": WATCH,
}


def find_anchors(scene: Scene) -> Array:
    """A point in each of the largest devices, since the centre of a bent one is outside it."""
    devices = scene.summary.devices[:_MOST_LABELS]
    if not devices:
        return np.zeros((0, 3))
    if isinstance(devices[0], Actuator):
        return np.pad([device.centre for device in devices], ((0, 0), (0, 3 - scene.dim)))
    touched = np.any(scene.inside > 0, axis=1)
    data, inside = scene.rms.data[touched], scene.inside[touched] > 0
    owners = np.nonzero(inside)[0]
    places = np.unique(corner_keys(data)[inside], return_inverse=True)[1]
    links = sp.csr_array((np.ones(len(owners)), (places, owners)))
    parts = connected_components(links @ links.T, directed=False)[1][places]
    edges = data[:, 1:, :3] - data[:, :1, :3]
    weights = np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))[owners]
    points, values = data[inside][:, :3], data[inside][:, 3]
    middles = np.column_stack([np.bincount(parts, weights * x) for x in points.T])
    middles /= np.bincount(parts, weights)[:, None]

    anchors = []
    for device in devices:
        centre = np.pad(device.centre, (0, 3 - scene.dim))
        own = parts == np.argmin(np.linalg.norm(middles - centre, axis=1))
        strong = points[own & (values >= 0.4 * values[own].max())]
        anchors.append(strong[np.argmin(np.linalg.norm(strong - centre, axis=1))])
    return np.array(anchors)


class _Placer:
    """Finds room for labels in some axes. All lengths are in points.

    Args:
        axes: Axes with equal scales, whose limits are set.
        parts: The position of each device and sensor, as rows in the axes' coordinates.
        radii: The radius of each, in the axes' coordinates.
        observed: The simplices of the observed region as they are drawn, or `None`.
    """

    def __init__(self, axes: Axes, parts: Array, radii: Array, observed: Array | None) -> None:
        box, limits = axes.get_position(original=True), np.array([axes.get_xlim(), axes.get_ylim()])
        size = 72 * np.multiply(box.size, axes.figure.bbox.size) / axes.figure.dpi
        zoom = size / np.ptp(limits, axis=1)
        self._zoom = zoom if axes.get_aspect() == "auto" else np.full(2, zoom.min())
        self._parts, self._radii = self._zoom * parts, self._zoom[0] * radii
        self._limits, self._taken = self._zoom * limits.T, np.zeros((0, 2))
        self._zone = None
        if observed is not None:
            while observed.shape[1] > 1 and len(observed) < _ZONE_SIMPLICES:
                observed = halve(observed)
            points = self._zoom * observed[..., :2].mean(axis=1)
            if len(np.unique(points // _ROOM, axis=0)) <= _SMALL_ZONE:
                self._zone = KDTree(points)

    def step(self, index: int, may_cover: bool) -> Array:
        """From a part to its label, which `may_cover` that part."""
        places, (low, high) = self._parts[index] + _STEPS, self._limits
        hidden = cdist(places, self._parts) < self._radii + _ROOM / 2
        hidden[0, index] &= not may_cover
        costs = np.linalg.norm(_STEPS, axis=1) / _ROOM + _HIDES_PART * hidden.sum(axis=1)
        costs += _HIDES_LABEL * np.sum(cdist(places, self._taken) < _ROOM, axis=1)
        outside = np.any((places < low + _ROOM / 2) | (places > high - _ROOM / 2), axis=1)
        costs[1:] += _OUTSIDE * outside[1:]
        if self._zone is not None:
            costs += _HIDES_ZONE * (self._zone.query(places)[0] < 0.7 * _ROOM)
        best = np.argmin(costs)
        self._taken = np.vstack([self._taken, places[best]])
        return _STEPS[best]

    def is_large(self, index: int) -> bool:
        """Whether a part stays visible round a label."""
        return bool(self._radii[index] > 0.75 * _ROOM)


def mark_sensors(axes: Axes, points: Array) -> None:
    """Put a small square on each of some points."""
    if len(points):
        style: dict[str, Any] = {"marker": "s", "s": 22, "edgecolors": "white", "linewidths": 0.7}
        axes.scatter(*points.T, color=WATCH, zorder=9.5, clip_on=False, **style)


def number_parts(
    axes: Axes, scene: Scene, devices: Array, sensors: Array, observed: Array | None
) -> None:
    """Number the devices and the sensors, so as to hide no part and no small observed region."""
    dim, sensors = scene.rms.data.shape[1] - 1, sensors[:_MOST_LABELS]
    sizes = np.array([device.size for device in scene.summary.devices[: len(devices)]])
    radii = sizes ** (1 / dim) / 2 if dim > 1 else 0 * sizes
    if scene.dim == 1:
        devices, observed = devices + np.array([0, 0.93 * axes.get_ylim()[1]]), None
    parts = np.vstack([devices, sensors])
    placer = _Placer(axes, parts, np.pad(radii, (0, len(sensors))), observed)
    line = {"arrowstyle": "-", "lw": 0.6, "color": INK, "shrinkA": 0, "shrinkB": 0}
    for index, anchor in enumerate(parts):
        is_device = index < len(devices)
        step = placer.step(index, is_device and (scene.dim == 1 or placer.is_large(index)))
        place: dict[str, Any] = {
            "xy": tuple(anchor),
            "xytext": tuple(step),
            "textcoords": "offset points",
            "annotation_clip": False,
        }
        if step.any():
            # All lines go below all numbers, so that none is struck out.
            axes.annotate("", arrowprops=line, zorder=9, **place)
        number, style = (index, _DEVICE) if is_device else (index - len(devices), _SENSOR)
        axes.annotate(str(number), ha="center", va="center", zorder=10, **style, **place)
