"""Functions and linear maps that one group of ranks holds, and that all ranks call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from .move import Move, distribute
from .rank_groups import Groups, split
from .scalars import Scalars
from .sparse import LinearMap

# Takes a block to a small value, the same on all its ranks, and to a block with the same rows.
BlockFunction = Callable[[Scalars], tuple[Any, Scalars]]


@dataclass(frozen=True)
class RemoteFunction:
    """A `BlockFunction` on `groups.comm` that the group `home` evaluates.

    Attributes:
        held: The function on that group's communicator, or `None` on the other groups.
    """

    groups: Groups
    home: int
    held: BlockFunction | None

    def __call__(self, block: Scalars) -> tuple[Any, Scalars]:
        """Evaluate while the other groups wait. `call_each` keeps them all busy."""
        return call_each([self], [block])[0]


def call_each(
    functions: Sequence[BlockFunction], blocks: Sequence[Scalars]
) -> list[tuple[Any, Scalars]]:
    """Call each function on its block. Remote ones work at once, with one exchange each way."""
    remote = [function for function in functions if isinstance(function, RemoteFunction)]
    if len(remote) < len(functions) or len({function.groups for function in remote}) != 1:
        return [function(block) for function, block in zip(functions, blocks, strict=True)]
    groups, homes = remote[0].groups, [function.home for function in remote]
    held, values = groups.gather(blocks, homes), {}

    def work() -> None:
        for key, function in enumerate(remote):
            if function.held is not None:
                values[key], held[key] = function.held(held[key])

    groups.run(work)
    results = groups.scatter(held, homes, [len(block) for block in blocks])
    return list(zip(groups.share(values), results, strict=True))


@dataclass(frozen=True)
class RemoteMap:
    """A square linear map on `groups.comm` that the group `home` applies.

    Attributes:
        held: The map on that group's communicator, or `None` on the other groups.
    """

    groups: Groups
    home: int
    held: LinearMap | None

    def apply(self, block: Scalars) -> Scalars:
        """Multiply while the other groups wait. `apply_each` keeps them all busy."""
        return apply_each([self], [block])[0]

    def apply_transpose(self, block: Scalars) -> Scalars:
        """Multiply by the transposed map."""
        return apply_each([self], [block], transpose=True)[0]

    def moved(self, move: Move) -> LinearMap | None:
        """The map on its own group, which is the only one that it can move to."""
        if move.groups is not self.groups or move.is_member != (self.held is not None):
            raise TypeError("A factor cannot leave its group of ranks.")
        return self.held


def wrapped(linear: LinearMap, wrap: Callable[[LinearMap], LinearMap]) -> LinearMap:
    """The square map `wrap(linear)`, moved to the group that holds `linear` if that is remote."""
    if not isinstance(linear, RemoteMap):
        return wrap(linear)
    held = distribute(linear.groups, [wrap(linear)], [linear.home])
    return replace(linear, held=held.get(0))


def homes_of(comm: MPI.Comm, maps: Sequence[LinearMap]) -> tuple[Groups, list[int]]:
    """The groups of one `factorise_each` call's maps, and the group of each map."""
    remote = [linear for linear in maps if isinstance(linear, RemoteMap)]
    if not remote:
        return split(comm, 1), [0] * len(maps)
    return remote[0].groups, [linear.home for linear in remote]


def apply_each(
    maps: Sequence[LinearMap], blocks: Sequence[Scalars], *, transpose: bool = False
) -> list[Scalars]:
    """Multiply each block by its map, or by the transpose. Remote maps work at once."""

    def function(linear: LinearMap) -> BlockFunction:
        if isinstance(linear, RemoteMap):
            held = None if linear.held is None else function(linear.held)
            return RemoteFunction(linear.groups, linear.home, held)
        multiply = linear.apply_transpose if transpose else linear.apply
        return lambda block: (None, multiply(block))

    return [product for _, product in call_each([*map(function, maps)], blocks)]
