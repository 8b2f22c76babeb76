"""Reductions, and errors that reach every rank."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..online.ndarrays import Array as Array
from ..online.ndarrays import Indices as Indices
from ..online.ndarrays import Mask as Mask
from . import interrupts
from .errors import InputError, SolverError


def _portable(error: BaseException) -> BaseException:
    """Rebuild `error` as one of the kinds that we promise, in a form that pickles."""
    if isinstance(error, KeyboardInterrupt):
        return KeyboardInterrupt()
    if isinstance(error, InputError | SolverError | ImportError):
        return type(error)(str(error))
    if isinstance(error, OSError):
        if error.errno is None:
            kind = type(error) if type(error).__module__ == "builtins" else OSError
            return kind(str(error))
        return OSError(error.errno, error.strerror, error.filename)
    kind_of_input = isinstance(error, ValueError | TypeError)
    return (InputError if kind_of_input else SolverError)(f"{type(error).__name__}: {error}")


def _reduce(comm: MPI.Comm, number: float, op: MPI.Op) -> float:
    """One collective, whereas mpi4py's `allreduce` pickles, reduces and then broadcasts."""
    buffer = np.array([number], dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, buffer, op=op)
    return float(buffer[0])


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    caught: BaseException | None = None
    try:
        yield
    except (Exception, SystemExit) as error:  # Some libraries call sys.exit on bad input.
        caught = error
    except KeyboardInterrupt as error:
        if not interrupts.is_pending(comm):
            raise
        caught = error
    if caught is None and interrupts.is_pending(comm):
        caught = KeyboardInterrupt()
    first = int(_reduce(comm, comm.size if caught is None else comm.rank, MPI.MIN))
    if first < comm.size:
        shared = comm.bcast(None if caught is None else _portable(caught), root=first)
        if isinstance(shared, KeyboardInterrupt):
            interrupts.note_pending()
        raise shared from caught


@contextmanager
def interruptible(comm: MPI.Comm) -> Iterator[None]:
    """Make Ctrl-C on any rank raise `KeyboardInterrupt` on all, at the next `collective`."""
    with interrupts.held_back(comm):
        try:
            yield
        except Exception as error:
            # PETSc makes an error of its own out of one that is raised in a callback.
            if interrupts.is_pending(comm):
                raise KeyboardInterrupt from error
            raise
        with collective(comm):
            pass


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its value or its error."""
    value: Any = None
    with collective(comm), interrupts.let_through(comm):
        if comm.rank == 0:
            value = task()
    return comm.bcast(value)


def share_out[T](comm: MPI.Comm, task: Callable[[int], T], count: int) -> list[T]:
    """Deal `task(0)` to `task(count − 1)` out to the ranks, and give each all values in order."""
    with collective(comm), interrupts.let_through(comm):
        own = [task(index) for index in range(comm.rank, count, comm.size)]
    parts = comm.allgather(own)
    return [parts[index % comm.size][index // comm.size] for index in range(count)]


def require(comm: MPI.Comm, condition: object, message: str) -> None:
    """Raise an `InputError` on every rank unless `condition` holds on all of them."""
    if not _reduce(comm, bool(condition), MPI.MIN):
        raise InputError(message)


def offset(comm: MPI.Comm, count: int) -> int:
    """Where this rank's `count` items start, if those of all ranks stand in a row."""
    return cast(MPI.Intracomm, comm).scan(count) - count


def sum_arrays(comm: MPI.Comm, local: npt.ArrayLike) -> Array:
    """Add small arrays across ranks."""
    result = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def sum_each(comm: MPI.Comm, arrays: Sequence[npt.ArrayLike]) -> list[Array]:
    """Add small arrays of any shapes across ranks, with one collective for all."""
    if len(arrays) == 1:
        return [sum_arrays(comm, arrays[0])]
    parts = [np.asarray(array) for array in arrays]
    sums = sum_arrays(comm, np.concatenate([np.empty(0), *(part.ravel() for part in parts)]))
    pieces = np.split(sums, np.cumsum([part.size for part in parts]))
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=False)]


def total(comm: MPI.Comm, local: npt.ArrayLike) -> float:
    """Sum all entries of a distributed array."""
    return float(sum_arrays(comm, [np.sum(np.asarray(local))])[0])


def largest(comm: MPI.Comm, local: npt.ArrayLike) -> float:
    """Find the largest entry of a distributed, non-negative array; zero if it is empty."""
    own = float(np.max(np.asarray(local), initial=0.0))
    # MPI's maximum with a NaN depends on the order, and so could differ between ranks.
    return _reduce(comm, np.inf if np.isnan(own) else own, MPI.MAX)
