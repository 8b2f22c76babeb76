"""The picture of a run in time: readings, dials and cost, one above the other."""

import numpy as np
from matplotlib.figure import Figure

from ..runtime.parallel import Array
from .picture import Picture
from .style import ACCENT, BODY, FAINT, INK, tidy

# The colours repeat after so many lines, and a legend would then mislead.
_MOST_LABELS = 10


def draw_run(times: Array, readings: Array, dials: Array, cost: Array) -> Figure:
    """Each array has an entry for each period."""
    figure = Picture(figsize=(8.0, 6.4), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    for axes, name, values in zip(panels, ("sensor", "device"), (readings, dials), strict=False):
        for index in np.ndindex(values.shape[1:]):
            label = f"{name} {', '.join(map(str, index))}"
            style = "steps-post" if name == "device" else "default"
            axes.plot(times, values[:, *index], lw=0.9, drawstyle=style, label=label)
    panels[2].plot(times, cost, lw=0.9, color=FAINT, drawstyle="steps-post", label="each period")
    mean = np.cumsum(cost) / np.arange(1, len(cost) + 1)
    panels[2].plot(times, mean, lw=1.6, color=ACCENT, label="mean so far")
    if cost.min() > 0 and cost.max() > 1e3 * cost.min():
        panels[2].set_yscale("log")
    panels[2].set_xlabel("time", color=INK)
    for axes, name in zip(panels, ("readings", "dials", "cost"), strict=True):
        axes.set_ylabel(name, color=INK)
        axes.grid(color=BODY, linewidth=0.6)
        axes.margins(x=0)
        if len(axes.lines) <= _MOST_LABELS:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
        tidy(axes)
    return figure
