"""Dirichlet conditions, as rows of the state."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from ..linalg.scalars import COMPLEX_BUILD, Scalars, narrowed
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Indices, total
from ..runtime.progress import warn
from .assembly import owned_size
from .state import StateSpace
from .values import REAL_BUILD


def block_of(part: Any, space: StateSpace, name: str) -> int:
    """The block of the state to which a function space or its subspace belongs."""
    found = space.blocks_of(part)
    if not found:
        raise InputError(f"{name} is on a different mesh or function space than a.")
    if len(found) > 1:
        raise InputError(
            f"{name} is on a space that serves as several blocks. Give each its own by V.clone()."
        )
    return found[0]


def check_condition(bc: Any, space: StateSpace, name: str) -> None:
    """Refuse what is no Dirichlet condition on the state."""
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(f"{name} must come from fem.dirichletbc, but it holds {bc!r}.")
    block_of(bc.function_space, space, "A boundary condition")
    if _dtype(bc).kind == "c" and not COMPLEX_BUILD:
        raise InputError(f"A condition in {name} is complex. {REAL_BUILD}")


def _dtype(bc: fem.DirichletBC) -> np.dtype[Any]:
    return np.asarray(bc.g.value if hasattr(bc.g, "value") else bc.g.x.array).dtype


def read_condition(bc: fem.DirichletBC, space: StateSpace, name: str) -> tuple[Indices, Scalars]:
    """The owned rows that a condition fixes, and their values. Collective."""
    number = block_of(bc.function_space, space, name)
    block = space.blocks[number]
    size, dofmap = owned_size(block), block.dofmap
    values = np.zeros(size + dofmap.index_map.num_ghosts * dofmap.index_map_bs, _dtype(bc))
    bc.set(values)
    checks.finite(space.comm, f"A value in {name}", values)
    rows = bc.dof_indices()[0]
    rows = rows[rows < size]
    if not total(space.comm, len(rows)):
        message = (
            f"A Dirichlet condition in {name} fixes nothing. Its marker may miss the boundary, "
            "and a discontinuous space has no unknowns there."
        )
        warn(space.comm, message, UserWarning)
    return space.starts[number] + rows, narrowed(space.comm, values[rows])


def read_conditions(bcs: Iterable[fem.DirichletBC], space: StateSpace) -> tuple[Indices, Scalars]:
    """The owned rows that `bcs` fix, and a column of values, where later ones win. Collective."""
    read = [read_condition(bc, space, "bcs") for bc in bcs]
    values = np.zeros((space.rows, 1), np.result_type(float, *(own for _, own in read)))
    is_fixed = np.zeros(space.rows, dtype=bool)
    for rows, own in read:
        values[rows, 0] = own
        is_fixed[rows] = True
    return np.flatnonzero(is_fixed), values
