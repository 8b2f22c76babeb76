"""Holding back Ctrl-C until it can end all ranks together.

Python raises `KeyboardInterrupt` wherever a rank happens to be, and a rank that waits in MPI does
not raise at all. So the others would wait for good. Here the signal is only noted, and is raised
where `parallel.collective` passes it on to every rank.
"""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

# A launcher may pass one Ctrl-C on twice. Another that comes so many seconds later is not held.
_INSISTING = 5.0


@dataclass
class _Watch:
    """What the handler knows.

    Attributes:
        ranks: The size of the communicator that is watched, or zero.
        since: When Ctrl-C came, if it is held back.
        is_alone: Whether this rank is at a task that does not communicate.
    """

    ranks: int = 0
    since: float | None = None
    is_alone: bool = False

    def handle(self, *_: object) -> None:
        now = time.monotonic()
        self.since = now if self.since is None else self.since
        if self.is_alone or now - self.since > _INSISTING:
            self.is_alone = False
            raise KeyboardInterrupt


_watch = _Watch()


@contextmanager
def held_back(comm: MPI.Comm) -> Iterator[None]:
    """Note Ctrl-C in the block instead of raising, unless the user has a handler of their own."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    _watch.ranks = comm.size
    signal.signal(signal.SIGINT, _watch.handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _watch.ranks = 0
        _watch.since = None
        _watch.is_alone = False


def is_pending(comm: MPI.Comm) -> bool:
    """Whether Ctrl-C is held back. A mere group of the ranks must not act on it."""
    return _watch.since is not None and comm.size == _watch.ranks


def note_pending() -> None:
    """Take note that another rank has had Ctrl-C."""
    if _watch.ranks and _watch.since is None:
        _watch.since = time.monotonic()


def raise_pending() -> None:
    """Act on Ctrl-C. This is for a loop that `collective` wraps, between its communications."""
    if _watch.since is not None:
        raise KeyboardInterrupt


@contextmanager
def let_through(comm: MPI.Comm) -> Iterator[None]:
    """Let Ctrl-C end the block at once. `collective` must wrap it, and it must not communicate."""
    if comm.size != _watch.ranks:
        yield
        return
    before, _watch.is_alone = _watch.is_alone, True
    try:
        raise_pending()
        yield
    finally:
        _watch.is_alone = before and _watch.is_alone
