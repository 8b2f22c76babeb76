"""How far a search has come, and the best objective of its present stage."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI

from tqdm import tqdm

from .progress import log, progress_bar

# A gain of less than this share gets no line in the log.
_NEWS = 1e-4


@dataclass
class _Report:
    comm: MPI.Comm
    bar: tqdm
    stage: str = ""
    best: float = float("inf")


_report: ContextVar[_Report | None] = ContextVar("search", default=None)


@contextmanager
def searching(comm: MPI.Comm) -> Iterator[None]:
    """Show one bar for all searches in the block."""
    with progress_bar(comm, "search", "moves") as bar:
        token = _report.set(_Report(comm, bar))
        try:
            yield
        finally:
            _report.reset(token)


def begin_stage(name: str) -> None:
    """Start on another objective, whose values cannot be compared with those before."""
    if report := _report.get():
        report.stage = name
        report.best = float("inf")
        report.bar.set_description_str(f"search, {name}", refresh=False)
        report.bar.set_postfix_str("", refresh=False)


def count_move() -> None:
    """Count a move that this rank has tried."""
    if report := _report.get():
        report.bar.update()


def note_objective(value: float) -> None:
    """Tell of a choice that the search has found."""
    if (report := _report.get()) and value < report.best - _NEWS * abs(value):
        report.best = value
        report.bar.set_postfix_str(f"best {value:.4e}", refresh=False)
        report.bar.update(0)
        log(report.comm, f"search, {report.stage}: the best objective so far is {value:.4e}")
