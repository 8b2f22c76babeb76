"""The picture of a path: what more coverage or money buys."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..summaries.summary import Summary
from .picture import axes_in_figure
from .style import ACCENT, BODY, INK, tidy


def draw_tradeoff(results: Sequence[Summary], ax: Axes | None) -> Figure:
    """Against coverage or money: the objective and its bound, or for prices the tracking error."""
    axes, figure = axes_in_figure(ax, (6.4, 4.0))
    bounded = all(result.lower_bound is not None for result in results)
    by_money = all("budget" in result.parameters for result in results)
    placed = bounded or by_money
    spent = [result.parameters["budget"] if by_money else result.coverage for result in results]
    points = np.column_stack(
        [spent, [r.objective if placed else r.tracking_error for r in results]]
    )
    style: dict[str, Any] = {"label": "the layout found"} if bounded else {}
    axes.plot(*points.T, "o-", color=ACCENT, markersize=5, markeredgecolor="white", lw=1.6, **style)
    if bounded:
        budget = "budget" if by_money else "coverage"
        bounds = np.array([(r.parameters[budget], r.lower_bound) for r in results])
        axes.plot(*bounds.T, "--", color=INK, lw=1, label="no layout is below this")
    failed = points[[not result.converged for result in results]]
    if len(failed):
        axes.plot(*failed.T, "x", color=INK, markersize=8, label="not converged")
    if bounded or len(failed):
        axes.legend(frameon=False, fontsize=9)
    if 0 < 20 * points[:, 1].min() < points[:, 1].max():
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.1 * points[:, 1].max() or 1.0)
    axes.set_xlim(np.array([-0.03, 1.45 if by_money else 1.19]) * (points[:, 0].max() or 1.0))

    last = np.full(2, np.inf)
    for result, point in zip(results, points, strict=True):
        place = (axes.transScale + axes.transLimits).transform(point)
        if np.any(abs(place - last) > (0.17, 0.07)):
            last, text = place, result.parts() if placed else f"β = {result.layout_beta:.2g}"
            axes.annotate(
                text, tuple(point), xytext=(5, 5), textcoords="offset points", fontsize=8, color=INK
            )
    if not by_money:
        axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set_xlabel("budget" if by_money else "coverage of the control region", color=INK)
    axes.set_ylabel("objective" if placed else "tracking error", color=INK)
    axes.grid(color=BODY, linewidth=0.6)
    tidy(axes)
    return figure
