"""Arranging the panels of a layout in a figure."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .labels import find_anchors
from .panels import (
    aspect_of,
    common_scale,
    draw_footprints,
    draw_panel,
    mark,
    panel_aspect,
    set_title,
    tidy_bar,
)
from .picture import Picture
from .run import draw_course
from .scene import Panel, Scene
from .spatial import PROJECTIONS, draw_projections
from .style import INK, WATCH, Scale

# All lengths are in inches. The gaps leave room for ticks, titles and colour bars.
_WIDTH = 10.0
_GAP = 0.55
_BAR = 0.75
# A view of a body in space that is lower than this shows little.
_LOWEST_VIEW = 1.5


class _Page:
    """Places rows of axes from the top down. `finish` fits the figure round them."""

    def __init__(self) -> None:
        self.figure = Picture(figsize=(1, 1))
        self._top = 0.0

    def row(
        self, aspects: Sequence[float], bars: Sequence[bool], tallest: float, gap: float = _GAP
    ) -> list[Axes]:
        """Add centred axes of one height, with these ratios of width to height."""
        spare = [gap + _BAR * bar for bar in bars]
        height = min(tallest, (_WIDTH - sum(spare)) / sum(aspects))
        left = -(height * sum(aspects) + sum(spare) - gap) / 2
        self._top -= height
        row = []
        for aspect, room in zip(aspects, spare, strict=True):
            row.append(self.figure.add_axes((left, self._top, height * aspect, height)))
            left += height * aspect + room
        self._top -= 0.75
        return row

    def colour_bar(self, axes: Axes, scale: Scale) -> None:
        """Add a colour bar to the right of `axes`."""
        box = axes.get_position(original=True)
        height = min(box.height, 2.6)
        place = self.figure.add_axes(
            (box.x1 + 0.12, box.y0 + (box.height - height) / 2, 0.12, height)
        )
        tidy_bar(self.figure.colorbar(ScalarMappable(**scale.options), cax=place), scale)

    def finish(self, headline: str) -> Figure:
        """Give the figure its size and its title."""
        boxes = [axes.get_position(original=True) for axes in self.figure.axes]
        low = np.array([min(-2.2, *(box.x0 for box in boxes)) - 0.65, self._top + 0.25])
        size = np.array([max(2.2, *(box.x1 for box in boxes)) + 0.65, 0.75]) - low
        self.figure.set_size_inches(*size)
        for axes, box in zip(self.figure.axes, boxes, strict=True):
            axes.set_position((*(box.p0 - low) / size, *box.size / size))
        height = 1 - 0.3 / size[1]
        self.figure.text(0.5, height, headline, ha="center", size=12, color=INK, weight="bold")
        return self.figure


def draw_layout(scene: Scene) -> Figure:
    """The rms and the mean, the projections of a mesh in space, the errors, and the controls."""
    page, aspect = _Page(), panel_aspect(scene)
    tallest = 2.4 if scene.dim == 1 else 4.0

    def add(panels: Sequence[Panel], most: int, height: float, *, shared: bool) -> None:
        """Rows of even length, with one scale for all of a kind or one for each."""
        step = -(-len(panels) // -(-len(panels) // most)) if panels else 1
        for start in range(0, len(panels), step):
            some = panels[start : start + step]
            ends = [a.kind != b.kind or not shared for a, b in pairwise(some)] + [True]
            bars = [scene.dim > 1 and end for end in ends]
            row = page.row([aspect] * len(some), bars, height)
            for axes, panel, bar in zip(row, some, bars, strict=True):
                scale = common_scale(
                    [p for p in panels if p.kind == panel.kind] if shared else [panel]
                )
                draw_panel(axes, scene, panel, scale)
                if bar and scale.peak:
                    page.colour_bar(axes, scale)

    pair = 1 if aspect > 3 else 2
    leading = [scene.rms, *(scene.means if scene.has_mean else [])]
    add(leading, 3 if len(leading) > 2 and aspect < 2 else pair, tallest, shared=False)
    if scene.dim == 3:
        _add_projections(page, scene)
    # Control may lower the error a hundredfold, which a common scale would leave blank.
    add(scene.errors, pair, tallest, shared=False)
    most = 1 if aspect > 5 else 2 if aspect > 2.5 else 4 if aspect < 1.3 else 3
    # The modulus and the phases of a control stay side by side.
    most = min(most, len(scene.means)) if len(scene.means) > 1 else most
    add(scene.controls, most, 0.8 * tallest, shared=True)
    if scene.course is not None:
        left, right = page.row([2.0, 2.0], [True, False], 2.2, 0.8)
        draw_course(left, right, *scene.course)
    figure = page.finish(scene.summary.caption())
    _explain_marks(figure, scene)
    return figure


def _add_projections(page: _Page, scene: Scene) -> None:
    """Three views in a row, unless the edges of a flat body would shrink its plan."""
    views = [scene.body[..., list(order[:2])] for order in PROJECTIONS]
    aspects, gap = [aspect_of(view) for view in views], 0.85
    if (_WIDTH - 3 * gap) / sum(aspects) >= _LOWEST_VIEW:
        row = page.row(aspects, [False] * 3, 2.8, gap)
    else:
        plan = int(np.argmax([np.prod(np.ptp(view, axis=(0, 1))) for view in views]))
        (first,) = page.row([aspects.pop(plan)], [False], 3.8, gap)
        row = page.row(aspects, [False] * 2, _LOWEST_VIEW, gap)
        row.insert(plan, first)
    draw_projections(row, scene, common_scale([scene.rms]))
    anchors = find_anchors(scene)
    heights = [axes.get_position(original=True).height for axes in row]
    for axes, order, height in zip(row, PROJECTIONS, heights, strict=True):
        set_title(axes, f"largest rms along {'xyz'[order[2]]}")
        draw_footprints(axes, scene, np.eye(3)[list(order)], INK)
        has_room = height >= min(_LOWEST_VIEW / 2, max(heights))
        mark(axes, scene, np.eye(3)[list(order)], anchors if has_room else None)


def _explain_marks(figure: Figure, scene: Scene) -> None:
    marks = []
    if scene.observed is not None:
        marks.append(Line2D([], [], color=WATCH, lw=1.6, label="observed region"))
    if len(scene.summary.sensors):
        marks.append(Line2D([], [], color=WATCH, ls="", marker="s", label="sensors"))
    if len(scene.point_sources):
        marks.append(Line2D([], [], color=INK, ls="", marker="P", mew=0, label="point sources"))
    if marks:
        style = {"frameon": False, "fontsize": 8, "borderaxespad": 0, "labelcolor": INK}
        figure.legend(handles=marks, loc="lower center", ncols=3, **style)
