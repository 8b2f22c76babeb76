"""The picture of a run in time: readings, dials and cost, one above the other."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..runtime.parallel import Array
from .panels import set_title
from .picture import Picture
from .style import ACCENT, BODY, FAINT, INK, tidy

# The colours repeat after so many lines, and a legend would then mislead.
_MOST_LABELS = 10


def draw_run(
    times: Array, readings: Array, planned: Array, dials: Array, limits: Array, cost: Array
) -> Figure:
    """Each array has an entry for each period, but `limits` has one for each end of the dials."""
    figure = Picture(figsize=(8.0, 6.4), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for axes, name, values in zip(panels, ("sensor", "device"), (readings, dials), strict=False):
        for index in np.ndindex(values.shape[1:]):
            label = f"{name} {', '.join(map(str, index))}"
            style = "steps-post" if name == "device" else "default"
            axes.plot(times, values[:, *index], lw=0.9, drawstyle=style, label=label)
    counts = [len(axes.lines) for axes in panels]
    plans = np.stack(np.broadcast_arrays(times, planned.reshape(len(times), -1).T), axis=-1)
    thin: dict[str, Any] = {"colors": INK, "linewidths": 0.7, "zorder": 3}
    panels[0].add_collection(LineCollection(list(plans), linestyles=":", label="planned", **thin))
    panels[0].autoscale_view()
    # A limit that is far from all dials would flatten their lines.
    reach = np.ptp(dials)
    ends = np.unique(limits[(limits >= dials.min() - reach) & (limits <= dials.max() + reach)])
    if len(ends):
        panels[1].hlines(ends, times[0], times[-1], linestyles="--", label="limits", **thin)
    panels[2].plot(times, cost, lw=0.9, color=FAINT, drawstyle="steps-post", label="each period")
    mean = np.cumsum(cost) / np.arange(1, len(cost) + 1)
    panels[2].plot(times, mean, lw=1.6, color=ACCENT, label="mean so far")
    if cost.min() > 0 and cost.max() > 1e3 * cost.min():
        panels[2].set_yscale("log")
    panels[2].set_xlabel("time", color=INK)
    for axes, name, count in zip(panels, ("readings", "dials", "cost"), counts, strict=True):
        axes.set_ylabel(name, color=INK)
        axes.grid(color=BODY, linewidth=0.6)
        axes.set_axisbelow(True)
        axes.margins(x=0)
        if shown := [*(axes.lines if count <= _MOST_LABELS else ()), *axes.collections]:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            axes.legend(handles=shown, frameon=False, fontsize=8, **place)
        tidy(axes)
    return figure


def draw_course(left: Axes, right: Axes, edges: Array, schedule: Array, errors: Array) -> None:
    """The dials and the error in each step of a horizon, whose steps end at the `edges`."""
    for index in np.ndindex(schedule.shape[1:]):
        label = ", ".join(map(str, index))
        left.stairs(schedule[:, *index], edges, baseline=None, lw=1.0, label=label)
    if 0 < len(left.patches) <= _MOST_LABELS:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1.0}
        left.legend(title="device", frameon=False, fontsize=8, title_fontsize=8, **place)
    right.stairs(errors, edges, baseline=None, lw=1.4, color=ACCENT)
    if errors.min() > 0 and errors.max() > 30 * errors.min():
        right.set_yscale("log")
    else:
        right.set_ylim(0, 1.08 * errors.max() or 1)
    for axes, title in ((left, "mean dials"), (right, "rms of the error")):
        set_title(axes, title)
        axes.set_xlabel("time", color=INK, size=9)
        axes.set_xlim(edges[0], edges[-1])
        axes.grid(color=BODY, linewidth=0.6)
        axes.set_axisbelow(True)
        tidy(axes)
