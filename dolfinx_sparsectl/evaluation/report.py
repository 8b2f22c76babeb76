"""A report on a design, as one HTML file that needs no other file, no script and no network."""

import base64
import os
from collections.abc import Callable, Mapping, Sequence
from html import escape
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ..online.signals import Failures
from ..problem.hardware import Actuators, Sensors
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import on_root
from ..runtime.table import Column, as_html, html_columns, html_table
from ..summaries.devices import DIAL_STYLES, Actuator, Devices, device_columns
from ..summaries.summary import Summary
from ..version import __version__
from .evaluation import Evaluation, errors_by_cell
from .failure_table import FailureTable
from .loop_margins import Margins, margins_of
from .mesh_error import mesh_error, step_error
from .trial import Trial

# Beyond this many, the devices of an area are small scraps, which `devices.csv` lists.
_MOST_DEVICES = 40

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #27303a; background: white;
       max-width: 72em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; overflow-wrap: anywhere; }
h2 { font-size: 1.15em; margin-top: 1.8em; border-bottom: 1px solid #dde1e6; }
section > div { overflow-x: auto; }
table { border-collapse: collapse; margin: 0.6em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 0.55em; text-align: right; }
td { white-space: nowrap; }
th:first-child, td:first-child, tbody th + td, caption { text-align: left; }
thead th { border-bottom: 1px solid #8b95a1; }
tbody tr:nth-child(even) { background: #f3f4f6; }
img { display: block; max-width: 100%; margin: auto; }
p { max-width: 46em; }
footer { margin-top: 2.5em; color: #66707c; font-size: 0.85em; }
@media print { section { break-inside: avoid; } }
"""


def write_report(
    path: Any,
    trial: Trial,
    draw: Callable[[Mapping[str, fem.Function]], Any],
    title: Any,
    regions: Any,
    band: Any,
) -> None:
    """Work out all sections, and write them on rank 0. Collective.

    Args:
        path: The file, as the user gave it.
        trial: The law on its problem.
        draw: Takes the errors by cell, and gives the layout's figure on rank 0. Collective.
        title: The heading, as the user gave it.
        regions: As for `Evaluation.error_by_region`.
        band: As for `Evaluation.error_by_region`.
    """
    comm, summary = trial.setup.nodes.comm, trial.record.summary
    on_root(comm, lambda: _check(path, title))
    evaluation = Evaluation(trial, Failures())
    sections = {"Summary": _summary(summary, evaluation, trial.is_own), "Layout": ""}
    sections["Parts"] = _parts(summary)
    if summary.has_controller:
        sections["Margins"] = _margins(margins_of(comm, trial.record.laws))
    if evaluation.stable:
        sections["Error by region"] = _errors(evaluation, regions, band, summary)
        if trial.record.laws[0].has_parts:
            sections["Single failures"] = _failures(FailureTable(trial))
        sections["Mesh error"] = _mesh_error(trial)
        if trial.setup.courses and not summary.has_controller:
            sections["Time step error"] = _step_error(trial)
    figure = draw(errors_by_cell(evaluation) if evaluation.stable else {})

    def write() -> None:
        sections["Layout"] = _picture(figure, summary.caption())
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(_page(title, sections), encoding="utf-8", errors="replace")

    on_root(comm, write)


def _check(path: Any, title: Any) -> None:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (
        ".html",
        ".htm",
    ):
        raise InputError(f"path must name a file that ends in .html, not {path!r:.80}.")
    if not isinstance(title, str):
        raise InputError(f"title must be text, not {title!r:.80}.")


def _page(title: str, sections: dict[str, str]) -> str:
    body = "\n".join(f"<section><h2>{name}</h2>{text}</section>" for name, text in sections.items())
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n"
        f"<footer>Written by dolfinx_sparsectl {escape(__version__)}. All figures are in the units "
        "of the problem's forms.</footer></body></html>\n"
    )


def _text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _wide(table: str) -> str:
    return f"<div>{table}</div>"


def _summary(summary: Summary, evaluation: Evaluation, is_own: bool) -> str:
    text = _text(
        "The objective is half the mean squared tracking error, integrated over the observed "
        "region, plus the price of the control. Lower is better."
    )
    text += _wide(html_table(summary.lines(), summary.headline(), headed=False))
    if is_own:
        return text
    text += _text(
        "The table above and the parts describe the design. The errors, the failures and the mesh "
        "error are those of its unchanged law on the problem that was given for this report."
    )
    return text + _wide(as_html(evaluation))


def _picture(figure: Any, caption: str) -> str:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=150, facecolor="white")
    data, width = base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth())
    return f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{data}">'


def _parts(summary: Summary) -> str:
    devices = summary.devices
    if not devices:
        return _text("The design has no devices.")
    words = (
        "Each device has its centre, its size, and its share of the control effort. Its peak rms "
        "is the load for each unit of that size, or the whole load of a point source."
    )
    if isinstance(devices[0], Actuator):
        words += (
            " A dial is the device's whole load, such as watts or newtons. Saturation is the share "
            "of the loads at which it is at a limit."
        )
        if "steps" in summary.parameters:
            words += " That, the mean and the spread are over the steps of the horizon too."
    elif len(devices) > _MOST_DEVICES:
        words += f" These are the largest {_MOST_DEVICES} of {len(devices)}."
        devices = Devices(devices[:_MOST_DEVICES])
    text = _text(words) + "".join(_wide(html_columns(own)) for own in _device_tables(devices))
    if summary.sensor_table:
        text += _wide(as_html(summary.sensor_table))
    if (parts := summary.parts_list) is not None:
        text += _text("The design assumes that the parts have these properties.")
        text += _properties("devices", parts.actuators, summary.device_properties)
        text += _properties("sensors", parts.sensors, summary.sensor_properties)
    return text


def _properties(kind: str, groups: Sequence[Actuators | Sensors], names: Sequence[str]) -> str:
    """A row for each group, with its radius and those of the named arguments that any has."""

    def shown(value: Any) -> str:
        if isinstance(value, tuple):
            return " to ".join(map(shown, value))
        return ", ".join(f"{number:g}" for number in np.ravel([] if value is None else value))

    columns = [Column(kind, [g.name or f"group {index}" for index, g in enumerate(groups)])]
    columns += [Column(n, [shown(getattr(g, n)) for g in groups]) for n in ("radius", *names)]
    return _wide(html_columns([c for c in columns if any(c.values)])) if groups else ""


def _device_tables(devices: Devices) -> list[list[Column]]:
    """One table, or for vector dials a second one with a row for each component."""
    columns, first = device_columns(devices, len(devices[0].centre)), devices[0]
    if not (isinstance(first, Actuator) and isinstance(first.dial_mean, tuple)):
        return [columns]
    pairs = list(np.ndindex(len(devices), len(first.dial_mean)))
    dials = [Column("device", [d for d, _ in pairs]), Column("component", [c for _, c in pairs])]
    dials += [
        Column(n, [getattr(devices[d], n)[c] for d, c in pairs], s) for n, s in DIAL_STYLES.items()
    ]
    return [[c for c in columns if not c.name.startswith(tuple(DIAL_STYLES))], dials]


def _errors(evaluation: Evaluation, regions: Any, band: Any, summary: Summary) -> str:
    table = evaluation.error_by_region(regions, band=band)
    words = "The error is the tracked quantity less its target, over the region and over all loads."
    is_course = "steps" in summary.parameters
    if band is not None:
        has_few_samples = summary.is_nonlinear or (is_course and "samples" in summary.parameters)
        accuracy = "5%" if has_few_samples else "1%"
        ends = f"{band[0]:g} to {band[1]:g}" if np.ndim(band) else f"up to {band:g} in magnitude"
        words += (
            f" The band is {ends}. The last two columns give the share of the loads at which the "
            "region's average is in it, and at which every node is. They are sampled, to about "
            f"{accuracy}."
        )
    if is_course:
        words += " Each figure is a mean over the steps of the horizon too."
    return _text(words) + _wide(as_html(table))


def _margins(margins: Margins) -> str:
    words = (
        "How far the loop of the design is from being unstable, inside its limits and in its worst "
        "scenario. The disk margin covers errors of gain and of phase in all dials at once: 0.5 is "
        "comfortable, and 2 is that of constant dials. The gain is the range of a factor on all "
        "dials, and the delay is the further one, that the loop can bear."
    )
    return _text(words) + _wide(as_html(margins))


def _failures(table: FailureTable) -> str:
    words = (
        "The objective if one part fails, and the law is told so and makes the best of the rest. "
        "A failure that nobody reports, such as a stuck sensor, can cost far more."
    )
    return _text(words) + _wide(as_html(table))


def _mesh_error(trial: Trial) -> str:
    try:
        share = mesh_error(trial)
    except (InputError, SolverError) as error:
        return _text(f"It could not be estimated. {error}")
    if share == np.inf:
        return _text("On a state of higher degree this loop is UNSTABLE. Refine the mesh.")
    side = "higher (worse)" if share > 0 else "lower (better)"
    return _text(
        f"On an exact state, the objective of this law is estimated to be {abs(share):.1%} {side}. "
        "The estimate comes from states of higher degree on the same mesh. It does not cover the "
        "mesh's geometry, the size of the devices, or the model itself."
    )


def _step_error(trial: Trial) -> str:
    try:
        share = step_error(trial)
    except (InputError, SolverError) as error:
        return _text(f"It could not be estimated. {error}")
    side = "higher (worse)" if share > 0 else "lower (better)"
    return _text(
        f"With exact time steps, the objective of this law is estimated to be {abs(share):.1%} "
        f"{side}. The estimate comes from twice and four times the steps, under the same control."
    )
