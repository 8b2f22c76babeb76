"""Groups of ranks that work apart, and the way of row-distributed arrays to them and back."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from itertools import pairwise
from typing import Literal

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.parallel import collective
from ..runtime.progress import muted
from .petsc_state import lasting_comm
from .redistribution import exchange
from .rows import Rows

Order = Literal["C", "F"]

_splits: dict[tuple[int, int], "Groups"] = {}
# While groups work apart, the ranks of all of them that share this rank's memory.
_neighbours: ContextVar[int] = ContextVar("neighbours", default=0)


class Groups:
    """Runs of consecutive ranks, of nearly equal length. `split` makes them.

    A group holds an array by rows too. Each member has all rows of some consecutive ranks of
    `comm`, so that the rows keep their global order and no node is cut in two.

    Attributes:
        comm: The ranks of all groups.
        count: The number of groups.
        index: The group of this rank.
        own: The communicator of that group.
        sources: The ranks of `comm` whose rows this rank holds in its group.
        on_node: How many ranks of `comm` share this rank's memory.
    """

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self.count = comm, count
        self._firsts = [group * comm.size // count for group in range(count + 1)]
        self.index = int(np.searchsorted(self._firsts, comm.rank, side="right")) - 1
        self.own = comm
        if count > 1:
            part = comm.Split(self.index, comm.rank)
            self.own = lasting_comm(part)
            part.Free()
        self.on_node = _count_on_node(comm)
        self.sources = [r for r in range(comm.size) if self._holder(self.index, r) == comm.rank]

    def _holder(self, group: int, rank: int) -> int:
        """The member of `group` that holds the rows of `rank`."""
        first, end = self._firsts[group : group + 2]
        return first + rank * (end - first) // self.comm.size

    def run[T](self, task: Callable[[], T]) -> T:
        """Let each group do its `task`, which may communicate on `own`. All raise if one does."""
        if self.count == 1:
            return task()
        token = _neighbours.set(_neighbours.get() or self.on_node)
        try:
            with collective(self.comm), muted(self.index > 0):
                return task()
        finally:
            _neighbours.reset(token)

    def share[T](self, held: Mapping[int, T]) -> list[T]:
        """Give every rank the small values that the groups hold, in the order of their keys."""
        parts = [held] if self.count == 1 else self.comm.allgather({} if self.own.rank else held)
        merged = {key: value for part in parts for key, value in part.items()}
        return [merged[key] for key in sorted(merged)]

    def gather(self, blocks: Sequence[Rows], homes: Sequence[int]) -> dict[int, Rows]:
        """Move each block to the group that `homes` names, and give this group's by position."""
        if self.count == 1:
            return dict(enumerate(blocks))
        described = self.comm.allgather([(len(b), b.dtype.char, _order(b)) for b in blocks])
        sent, received = self._mailboxes()
        held = {}
        for key, (block, home) in enumerate(zip(blocks, homes, strict=True)):
            counts, dtypes, orders = zip(*(row[key] for row in described), strict=True)
            dtype, order = np.result_type(*set(dtypes)), max(orders)
            lines = _lines(np.asarray(block, dtype, order), order)
            sent[self._holder(home, self.comm.rank)].append(lines)
            if home == self.index:
                rows = sum(counts[source] for source in self.sources)
                held[key] = np.empty((rows, *block.shape[1:]), dtype, order)
                self._post(received, held[key], counts, order)
        exchange(self.comm, sent, received)
        return held

    def scatter(
        self, held: Mapping[int, Rows], homes: Sequence[int], rows: Sequence[int]
    ) -> list[Rows]:
        """The inverse of `gather`, for blocks of which this rank is to get so many `rows`."""
        if self.count == 1:
            return [held[key] for key in range(len(homes))]
        own = {key: (b.shape[1:], b.dtype.char, _order(b)) for key, b in held.items()}
        described = self.comm.allgather((rows, own))
        blocks, orders = [], []
        for key, home in enumerate(homes):
            members = described[self._firsts[home] : self._firsts[home + 1]]
            shapes, dtypes, layouts = zip(*(kinds[key] for _, kinds in members), strict=True)
            orders.append(max(layouts))
            shape = (rows[key], *shapes[0])
            blocks.append(np.empty(shape, np.result_type(*set(dtypes)), orders[-1]))
        self._fill(blocks, orders, held, homes, [counts for counts, _ in described])
        return blocks

    def share_columns(
        self, task: Callable[[Rows], Rows], block: Rows, counts: Sequence[int]
    ) -> Rows:
        """Give each group some columns of `block`, and put together what `task` makes of them.

        Args:
            task: Takes a column-major block on `own` to one of the same shape and type.
            block: A column-major block on `comm`.
            counts: The rows of `block` on each rank.
        """
        if self.count == 1:
            return task(block)
        cuts = [group * block.shape[1] // self.count for group in range(self.count + 1)]
        spans = [slice(*pair) for pair in pairwise(cuts)]
        sent, received = self._mailboxes()
        for group, span in enumerate(spans):
            sent[self._holder(group, self.comm.rank)].append(block[:, span].T)
        shape = (sum(counts[r] for r in self.sources), block[:, spans[self.index]].shape[1])
        columns = np.empty(shape, block.dtype, "F")
        self._post(received, columns, counts, "F")
        exchange(self.comm, sent, received)
        held = {self.index: self.run(lambda: task(columns))}
        result = np.empty(block.shape, block.dtype, "F")
        parts, homes = [result[:, span] for span in spans], range(self.count)
        self._fill(parts, ["F"] * self.count, held, homes, [[n] * self.count for n in counts])
        return result

    def _fill(
        self,
        blocks: Sequence[Rows],
        orders: Sequence[Order],
        held: Mapping[int, Rows],
        homes: Sequence[int],
        counts: Sequence[Sequence[int]],
    ) -> None:
        """Overwrite `blocks` with what the groups hold. Rank r has `counts[r][k]` rows of each."""
        sent, received = self._mailboxes()
        for key, (block, order, home) in enumerate(zip(blocks, orders, homes, strict=True)):
            received[self._holder(home, self.comm.rank)].append(_lines(block, order))
            if home == self.index:
                whole = np.asarray(held[key], block.dtype, order)
                self._post(sent, whole, [row[key] for row in counts], order)
        exchange(self.comm, sent, received)

    def _mailboxes(self) -> tuple[list[list[Rows]], list[list[Rows]]]:
        return [[] for _ in range(self.comm.size)], [[] for _ in range(self.comm.size)]

    def _post(
        self, boxes: list[list[Rows]], block: Rows, counts: Sequence[int], order: Order
    ) -> None:
        """List the rows of a group's `block` under the ranks of `comm` that they belong to."""
        ends = np.cumsum([counts[source] for source in self.sources])
        for source, part in zip(self.sources, np.split(block, ends[:-1]), strict=True):
            boxes[source].append(_lines(part, order))


def _order(block: Rows) -> Order:
    """A block with at most one row has both orders, so `F` on any rank decides."""
    return "C" if block.flags.c_contiguous else "F"


def _lines(block: Rows, order: Order) -> Rows:
    return block.T if order == "F" else block


def split(comm: MPI.Comm, count: int) -> Groups:
    """Part `comm` into `count` groups. They are kept, because communicators are scarce."""
    comm = lasting_comm(comm)
    if (key := (comm.py2f(), count)) not in _splits:
        _splits[key] = Groups(comm, count)
    return _splits[key]


def _count_on_node(comm: MPI.Comm) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    return size


def ranks_on_node(comm: MPI.Comm) -> int:
    """How many ranks of `comm`, and of any groups at work beside it, share this rank's memory."""
    return _neighbours.get() or split(comm, 1).on_node


def collect_garbage(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that every rank has dropped, also those of the groups."""
    comm = lasting_comm(comm)
    PETSc.garbage_cleanup(comm)
    for groups in list(_splits.values()):
        if groups.comm == comm and groups.count > 1:
            collect_garbage(groups.own)
