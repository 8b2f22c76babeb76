"""Telling the user what is going on: log lines, progress bars and PETSc's stages."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc
from tqdm import tqdm

from .errors import ConvergenceWarning

logger = logging.getLogger("dolfinx_sparsectl")

# Registered on import, because `-log_view` needs the same stages in the same order on all ranks.
_STAGES = {
    name: PETSc.Log.Stage(f"sparsectl {name}")
    for name in ("assemble", "factorise", "spectrum", "modes", "optimise", "certify")
}


def log(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Log from rank 0 only."""
    if comm.rank == 0:
        logger.log(level, message)


def warn(comm: MPI.Comm, message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the user's line, and that only rank 0 prints.

    Every rank warns, so that a filter that turns warnings into errors cannot cause a hang.
    """
    wording = warnings.formatwarning
    if comm.rank:
        warnings.formatwarning = lambda *_, **__: ""
    try:
        warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))
    finally:
        warnings.formatwarning = wording


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Book the block to one of our stages in PETSc's `-log_view`."""
    _STAGES[name].push()
    try:
        yield
    finally:
        _STAGES[name].pop()


def progress_bar(comm: MPI.Comm, label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears on rank 0's terminal once a phase has taken a second."""
    hidden = None if comm.rank == 0 else True  # With None, tqdm hides unless it has a terminal.
    return tqdm(desc=label, unit=f" {unit}", total=total, delay=1, leave=False, disable=hidden)
