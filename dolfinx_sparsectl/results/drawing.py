"""From a law and the arguments of `plot` to what its picture shows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..laws.record import LawRecord
from ..laws.timeline import mean_timeline
from ..plots.scene import Scene, Subject, gather_scene
from ..reduction.setup import Setup
from ..runtime.errors import InputError
from ..spaces.nodes import is_in


def checked_controls(
    record: LawRecord, controls: Any, panel: Any, amplitudes: bool
) -> list[fem.Function]:
    """Check the arguments of `plot`, and return its `controls` as a list."""
    controls = [controls] if isinstance(controls, fem.Function) else list(controls)
    for index, control in enumerate(controls):
        if not is_in(control, record.nodes.space):
            raise InputError(
                f"controls[{index}] must be a Function in the control space, that of `mean`."
            )
        if not np.isfinite(control.x.array).all():
            raise InputError(f"controls[{index}] contains NaN or infinity.")
    if not isinstance(panel, str | None):
        raise InputError(f'panel must be a name, such as "rms", not {panel!r}.')
    if amplitudes and not record.is_complex and record.nodes.shape[:1] != (2,):
        raise InputError(
            "amplitudes=True needs a first axis of length two, but the control has the "
            f"shape {record.nodes.shape}."
        )
    return controls


def scene_of(
    record: LawRecord,
    fields: Mapping[str, fem.Function],
    setup: Setup | None,
    errors: Mapping[str, fem.Function],
    controls: Sequence[fem.Function] = (),
    amplitudes: bool = False,
) -> Scene | None:
    """The scene on rank 0, with the observed region of `setup` if there is one. Collective."""
    record.nodes.require_unmoved("the law")
    form = "complex" if record.is_complex else "pairs" if amplitudes else "real"
    observed = None if setup is None else setup.discrete[0].observe
    shown = (fields["support"], fields["rms"], fields["mean"], controls)
    course = None
    if timeline := mean_timeline([(law.probability, law.timeline) for law in record.laws]):
        edges = np.append(timeline.times, timeline.end)
        course = (edges, timeline.schedule, np.sqrt(timeline.squares))
    subject = Subject(record.place, *shown, form, observed, errors, course)
    return gather_scene(record.summary, subject)
