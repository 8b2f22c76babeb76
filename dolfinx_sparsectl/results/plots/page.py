"""Arranging the panels of a layout in a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ...runtime.parallel import Array
from .flat import draw_graph, draw_map
from .labels import find_anchors, number_devices
from .scene import Panel, Scene
from .spatial import OBLIQUE, PROJECTIONS, draw_oblique, draw_projections
from .style import FAINT, INK, Scale

# All lengths are in inches. The gaps leave room for ticks, titles and colour bars.
_WIDTH = 10.0
_GAP = 0.55
_BAR = 0.75


class _Page:
    """Places rows of axes from the top down. `finish` fits the figure round them."""

    def __init__(self) -> None:
        self.figure = Figure(figsize=(1, 1))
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
        bar = self.figure.colorbar(ScalarMappable(**scale.options), cax=place)
        bar.outline.set_visible(False)
        place.tick_params(color=FAINT, labelcolor=INK, labelsize=8, length=2)
        place.yaxis.get_offset_text().set(size=8, ha="left")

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
    """The rms and the mean, then the projections of a mesh in space, then the controls."""
    page, summary = _Page(), scene.summary
    camera = OBLIQUE[:2] if scene.dim == 3 else np.eye(3)[:2]
    aspect = 2.2 if scene.dim == 1 else _aspect(scene.body @ camera.T)
    draw = (draw_graph, draw_map, draw_oblique)[scene.dim - 1]
    tallest = 2.4 if scene.dim == 1 else 4.0

    def add(panels: Sequence[Panel], scales: Sequence[Scale], shared: bool) -> list[Axes]:
        bars = [scene.dim > 1 and (not shared or p is panels[-1]) for p in panels]
        row = page.row([aspect] * len(panels), bars, tallest * (0.8 if shared else 1))
        for axes, panel, scale, bar in zip(row, panels, scales, bars, strict=True):
            draw(axes, scene, panel, scale)
            _title(axes, panel.title + (", magnitude" if panel.is_vector and scene.dim > 1 else ""))
            if bar and scale.peak:
                page.colour_bar(axes, scale)
        return row

    scale = Scale(scene.rms.peak, signed=False)
    panels, scales = [scene.rms], [scale]
    if scene.mean:
        panels.append(scene.mean)
        scales.append(_common_scale([scene.mean]))
    step = 1 if aspect > 3 else 2
    first, *_ = (
        add(panels[i : i + step], scales[i : i + step], False)[0]
        for i in range(0, len(panels), step)
    )
    anchors = find_anchors(scene)
    number_devices(first, scene, anchors @ camera.T)

    if scene.dim == 3:
        aspects = [_aspect(scene.body[..., list(order[:2])]) for order in PROJECTIONS]
        row = page.row(aspects, [False] * 3, 2.8, gap=0.85)
        draw_projections(row, scene, scale)
        for axes, order in zip(row, PROJECTIONS, strict=True):
            _title(axes, f"largest rms along {'xyz'[order[2]]}")
            number_devices(axes, scene, anchors[:, list(order[:2])])

    if count := len(scene.controls):
        rows = -(-count // (1 if aspect > 5 else 2 if aspect > 2.5 else 4 if aspect < 1.3 else 3))
        step, common = -(-count // rows), _common_scale(scene.controls)
        for start in range(0, count, step):
            some = scene.controls[start : start + step]
            add(some, [common] * len(some), True)

    devices = len(summary.devices)
    choice = f"β = {summary.beta:.3g}"
    if summary.layout_gap is not None:
        choice = f"within {summary.layout_gap:.2%} of the best"
    headline = (
        f"{devices or 'No'} device{'s' * (devices != 1)}, {summary.coverage:.1%} coverage, "
        f"{choice}" + ("" if summary.converged else ", not converged")
    )
    return page.finish(headline)


def _common_scale(panels: Sequence[Panel]) -> Scale:
    return Scale(max(panel.peak for panel in panels), signed=not panels[0].is_vector)


def _aspect(points: Array) -> float:
    """Width over height, with the margins that the panels leave."""
    spans = np.ptp(points, axis=(0, 1))
    width, height = spans + 0.06 * (spans.max() or 1.0)
    return float(width / height)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=10, color=INK, parse_math=False)
