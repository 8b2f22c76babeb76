"""Numbering the devices and the sensors in a picture."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from scipy.sparse.csgraph import connected_components

from ...runtime.parallel import Array
from ..devices import Actuator
from .scene import Scene
from .simplices import corner_keys
from .style import INK, WATCH

_MOST_LABELS = 40
# In points, from the centre of a label to that of the next.
_ROOM = 14.0
_STEPS = _ROOM * np.array([(0, 0), (1, 1), (-1, 1), (1, -1), (-1, -1), (2, 0), (0, 2), (2, 2)])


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


def number_devices(axes: Axes, scene: Scene, anchors: Array) -> None:
    """Put each number on its device, or beside it if it would hide the device or a number."""
    box = {"boxstyle": "circle,pad=0.22", "fc": "white", "ec": INK, "lw": 0.6}
    line = {"arrowstyle": "-", "lw": 0.6, "color": INK, "shrinkA": 0, "shrinkB": 0}
    dim, middle = scene.rms.data.shape[1] - 1, np.mean([axes.get_xlim(), axes.get_ylim()], axis=1)
    inches = axes.get_position(original=True).width * axes.figure.bbox.width / axes.figure.dpi
    zoom = 72 * inches / np.ptp(axes.get_xlim())
    taken: list[Array] = []
    for index, (device, anchor) in enumerate(zip(scene.summary.devices, anchors, strict=False)):
        if scene.dim == 1:
            anchor = np.array([anchor[0], 0.93 * axes.get_ylim()[1]])
        small = scene.dim > 1 and (dim < 2 or zoom * device.size ** (1 / dim) < 1.5 * _ROOM)
        steps = _STEPS[int(small) :] * np.where(anchor > middle, -1, 1)
        free = [s for s in steps if all(np.hypot(*zoom * anchor + s - t) > _ROOM for t in taken)]
        step = (free or steps)[0]
        taken.append(zoom * anchor + step)
        place: dict[str, Any] = {
            "xy": tuple(anchor),
            "xytext": tuple(step),
            "textcoords": "offset points",
            "annotation_clip": False,
        }
        if step.any():
            # All lines go below all numbers, so that none is struck out.
            axes.annotate("", arrowprops=line, zorder=9, **place)
        text: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7.5, "color": INK}
        axes.annotate(str(index), bbox=box, zorder=10, **text, **place)


def number_sensors(axes: Axes, points: Array) -> None:
    """Put a numbered square on each."""
    box = {"boxstyle": "square,pad=0.2", "fc": WATCH, "ec": "white", "lw": 0.6}
    text: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 7, "color": "white"}
    for index, point in enumerate(points):
        label = str(index) if index < _MOST_LABELS else " "
        axes.annotate(label, tuple(point), bbox=box, zorder=11, annotation_clip=False, **text)
