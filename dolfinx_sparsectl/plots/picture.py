"""A figure that needs neither pyplot nor a screen."""

from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


class Picture(Figure):
    """A notebook shows it even if pyplot, which registers plain figures, was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=100, facecolor="white")
        return buffer.getvalue()


def axes_in_figure(ax: Axes | None, size: tuple[float, float]) -> tuple[Axes, Figure]:
    """The user's axes, or new ones in a picture of this size, and the whole figure round them."""
    axes = Picture(figsize=size, layout="constrained").add_subplot() if ax is None else ax
    figure: Any = axes.figure
    return axes, figure.figure  # That of a subfigure is the outermost one.
