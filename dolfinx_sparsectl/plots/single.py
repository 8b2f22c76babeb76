"""One panel of a layout, in the user's axes or in a figure of its own."""

from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ..runtime.errors import InputError
from .panels import common_scale, draw_panel, panel_aspect, tidy_bar
from .picture import axes_in_figure
from .scene import Scene


def draw_single(scene: Scene, name: str, ax: Axes | None) -> Figure:
    """Draw the panel of this name, with its colour bar."""
    panels = {p.name: p for p in (scene.rms, *scene.means, *scene.errors, *scene.controls)}
    if name not in panels:
        raise InputError(f"There is no panel {name!r}. Choose from {', '.join(map(repr, panels))}.")
    panel, aspect = panels[name], panel_aspect(scene)
    height = min(4.0, 7.0 / aspect)
    axes, figure = axes_in_figure(ax, (height * aspect + 1.4, height + 0.7))
    scale = common_scale([panel])
    draw_panel(axes, scene, panel, scale)
    if scene.dim > 1 and scale.peak:
        bar = axes.figure.colorbar(ScalarMappable(**scale.options), ax=axes, shrink=0.7, aspect=25)
        tidy_bar(bar, scale)
    return figure
