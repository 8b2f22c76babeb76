"""Counting what a rank sends. The counts do not depend on the machine or on its load."""

import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

import dolfinx_sparsectl as sc

PACKAGE = str(Path(sc.__file__).parent)
COLLECTIVES = re.compile("reduce|bcast|gather|scatter|alltoall|scan|barrier", re.IGNORECASE)


@contextmanager
def counted() -> Iterator[Counter[str]]:
    """Count this rank's communication, but for that within DOLFINx and MUMPS.

    Yields:
        The package's `collectives` among several ranks, and the `messages` and `bytes` that its
        exchanges of blocks send. `petsc` is the most messages and reductions that PETSc logs.
    """
    counts: Counter[str] = Counter()
    monitoring = sys.monitoring

    def look(code: Any, _: int, function: Any, first: Any) -> None:
        comm, name = getattr(function, "__self__", first), getattr(function, "__name__", "")
        ours = code.co_filename.startswith(PACKAGE) and isinstance(comm, MPI.Comm)
        if ours and COLLECTIVES.search(name) and comm.size > 1:
            counts["collectives"] += 1
            if code.co_name == "exchange":
                boxes = enumerate(sys._getframe(1).f_locals["sent"])  # noqa: SLF001
                sizes = [sum(a.nbytes for a in box) for rank, box in boxes if rank != comm.rank]
                counts.update(messages=sum(map(bool, sizes)), bytes=sum(sizes))

    PETSc.Log.begin()
    monitoring.use_tool_id(monitoring.PROFILER_ID, "traffic")
    monitoring.register_callback(monitoring.PROFILER_ID, monitoring.events.CALL, look)
    monitoring.set_events(monitoring.PROFILER_ID, monitoring.events.CALL)
    try:
        yield counts
    finally:
        monitoring.set_events(monitoring.PROFILER_ID, 0)
        monitoring.free_tool_id(monitoring.PROFILER_ID)
    text = log_view()
    for label in ("MPI Msg Count", "MPI Reductions"):
        counts["petsc"] += int(float(re.findall(rf"{label}: +(\S+)", text)[0]))


def log_view() -> str:
    """PETSc's log since `PETSc.Log.begin`. Collective."""
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as folder:
        file = Path(comm.bcast(folder)) / "log"
        viewer = PETSc.Viewer().createASCII(str(file))
        PETSc.Log.view(viewer)
        viewer.destroy()
        return comm.bcast(None if comm.rank else file.read_text())
