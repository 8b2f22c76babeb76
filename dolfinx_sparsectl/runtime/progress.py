"""Telling the user what is going on: log lines, progress bars and PETSc's stages."""

import logging
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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


_muted: ContextVar[bool] = ContextVar("muted", default=False)


@contextmanager
def muted(active: bool) -> Iterator[None]:
    """If `active`, hide log lines and bars, so that only the first of several groups reports."""
    token = _muted.set(active or _muted.get())
    try:
        yield
    finally:
        _muted.reset(token)


def _reports(comm: MPI.Comm) -> bool:
    return comm.rank == 0 and not _muted.get()


def log(comm: MPI.Comm, message: str, level: int = logging.INFO) -> None:
    """Log from rank 0 only."""
    if _reports(comm):
        logger.log(level, message)


def warn(comm: MPI.Comm, message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the user's line, and that only rank 0 prints.

    Every rank warns, so that a filter that turns warnings into errors cannot cause a hang.
    """
    wording = warnings.formatwarning
    ours = (str(Path(__file__).parents[1]), "<string>")  # A dataclass's __init__ has no file.
    if comm.rank:
        warnings.formatwarning = lambda *_, **__: ""
    try:
        warnings.warn(message, category, skip_file_prefixes=ours)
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
    hidden = None if _reports(comm) else True  # With None, tqdm hides unless it has a terminal.
    return tqdm(desc=label, unit=f" {unit}", total=total, delay=1, leave=False, disable=hidden)


def announced[T](comm: MPI.Comm, label: str, items: Collection[T], groups: int) -> Iterator[T]:
    """Go through the long steps of one of several `groups`, with a log line for each and a bar."""
    where = f", in the first of {groups} groups of ranks" if groups > 1 else ""
    with progress_bar(comm, label, "steps", len(items)) as bar:
        for number, item in enumerate(items, 1):
            log(comm, f"{label}: {number} of {len(items)}{where}")
            yield item
            bar.update()
