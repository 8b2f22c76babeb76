"""The colours and labels that all pictures share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, PowerNorm

from ..runtime.parallel import Array

INK = "#27303a"
FAINT = "#8b95a1"
BODY = "#dde1e6"
EMPTY = "#f3f4f6"
ACCENT = "#c8372d"
WATCH = "#1565c0"

# It starts at a clear yellow, so that a weak actuator differs from none.
_MAGNITUDES = ListedColormap(colormaps["YlOrRd"](np.linspace(0.13, 1, 256)))
_PALETTES = {
    "magnitude": _MAGNITUDES,
    "signed": colormaps["RdBu_r"],
    "error": ListedColormap(colormaps["BuPu"](np.linspace(0.05, 0.9, 256))),
    "phase": colormaps["twilight"],
}


@dataclass(frozen=True)
class Scale:
    """Colours from zero to `peak`, or from `-peak` if `signed`, for a kind of `Panel`."""

    peak: float
    kind: str

    @property
    def signed(self) -> bool:
        """Whether values may be negative."""
        return self.kind in ("signed", "phase")

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of a matplotlib artist."""
        peak = self.peak or 1.0
        norm = Normalize(-peak if self.signed else 0, peak)
        if self.kind == "error":
            # An error often peaks at a wall, far above what remains in the room.
            norm = PowerNorm(0.5, 0, peak)
        return {"cmap": _PALETTES[self.kind], "norm": norm}

    def colours(self, values: Array) -> Array:
        """Red, green, blue and opacity for each value."""
        options = self.options
        return options["cmap"](options["norm"](values)).reshape(-1, 4)


def tidy(axes: Axes) -> None:
    """Make the frame recede behind the data."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT)
    axes.tick_params(color=FAINT, labelcolor=INK, labelsize=8, length=3)
