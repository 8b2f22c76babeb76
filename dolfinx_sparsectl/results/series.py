"""The run of a horizon as a time series for ParaView."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem, io

from ..laws.record import LawRecord
from ..runtime import checks
from ..runtime.parallel import on_root
from ..runtime.progress import progress_bar
from ..spaces.nodes import fill, function_space
from ..spaces.state import StateSpace


def is_series(comm: MPI.Comm, path: Any) -> bool:
    """Whether a path names such a series. Collective."""
    answer = isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".pvd"
    checks.agree(comm, "The suffix of path", answer)
    return answer


def write_series(path: str | os.PathLike[str], record: LawRecord, scenario: int) -> None:
    """Write the control and the state of each step, at the time for which they hold. Collective.

    All fields are interpolated to the vertices, but for a control that is constant in each cell.
    """
    law, nodes, setup = record.laws[scenario], record.nodes, record.setup
    comm = nodes.comm
    own = None if setup is None else record.testbed(setup, record.installation)
    steps = law.series(comm, own, scenario)
    assert law.timeline is not None
    nodes.require_unmoved("the law")
    path = on_root(comm, lambda: _prepared(path))
    control = nodes.blank("control")
    space = None if setup is None else setup.discrete[scenario].space
    shown = [] if space is None else _shown(space)
    late = record.summary.parameters["theta"] * law.timeline.end / len(law.timeline.squares)
    bar = progress_bar(comm, "writing", "steps", len(law.timeline.times))
    with bar, io.VTKFile(comm, str(path), "w") as file:
        for time, (values, state) in zip(law.timeline.times + late, steps, strict=True):
            fill(control, record.rows, values)
            if space is not None and state is not None:
                for function, part in zip(shown, _parts(space.functions(state[:, 0])), strict=True):
                    function.interpolate(part)
                    function.x.scatter_forward()
            file.write_function([*shown, control], time)
            bar.update()


def _prepared(path: str | os.PathLike[str]) -> Path:
    """Fail here, and on every rank, if the file cannot be written."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(b"")
    return Path(path).resolve()


def _parts(functions: list[fem.Function]) -> list[fem.Function]:
    """The fields of a state."""
    split = (
        _parts(list(own.split())) if own.ufl_element().is_mixed else [own] for own in functions
    )
    return [part for parts in split for part in parts]


def _shown(space: StateSpace) -> list[fem.Function]:
    """A Function on the vertices for each field."""
    parts = _parts([fem.Function(block) for block in space.blocks])
    names = [f"state_{index}" for index in range(len(parts))] if parts[1:] else ["state"]
    spaces = (function_space(space.blocks[0], "Lagrange", 1, part.ufl_shape) for part in parts)
    return [fem.Function(own, name=name) for own, name in zip(spaces, names, strict=True)]
