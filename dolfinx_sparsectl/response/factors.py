"""Factorising several operators, each on a group of ranks of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..linalg.budget import check_factors_fit, count_groups, factor_bytes
from ..linalg.inverse import Inverse
from ..linalg.move import distribute
from ..linalg.petsc_state import Options
from ..linalg.rank_groups import split
from ..linalg.remote import RemoteMap
from ..linalg.sparse import LinearMap, SparseMatrix
from ..runtime.errors import SingularOperatorError
from ..runtime.parallel import Array, Indices, largest
from ..runtime.progress import announced
from ..spaces.nodes import describe_element, node_points
from ..spaces.state import StateSpace


@dataclass(frozen=True)
class System:
    """A matrix to invert, with what its solver needs to know of the mesh.

    Attributes:
        matrix: The operator with its conditions. Inverting it may scale it in place.
        dimension: The dimension of the mesh.
        fields: The field of each row, counted from zero.
        points: For multigrid on displacements, the coordinates of the nodes. Otherwise `None`.
    """

    matrix: SparseMatrix
    options: Options
    dimension: int
    fields: Indices
    points: Array | None

    @classmethod
    def on(cls, matrix: SparseMatrix, space: StateSpace, options: Options) -> "System":
        """The system of a matrix on the state space."""
        own, dim = space.blocks[0], space.mesh.geometry.dim
        with options.active() as database:
            multigrid = database.getString("pc_type", "lu") == "gamg"
        moves = multigrid and space.block_size == dim > 1 and describe_element(own) is not None
        points = node_points(own)[: space.rows // dim, :dim] if moves else None
        return cls(matrix, options, space.mesh.topology.dim, space.fields, points)


def invert(system: System) -> Inverse:
    """Factorise on the ranks that hold the matrix, or say why that cannot be done."""
    try:
        return Inverse(
            system.matrix, system.options, system.dimension, system.fields, system.points
        )
    except SingularOperatorError as error:
        raise SingularOperatorError(
            f"The operator a is singular, or too close to it: {error}. A pure Neumann problem, "
            "an enclosed flow or a free structure needs its whole nullspace=, and a resonance "
            "needs damping."
        ) from error


def factorise_each(systems: Sequence[System]) -> list[LinearMap]:
    """The inverses of several matrices on one communicator, shared out among groups of its ranks.

    Each inverse takes blocks that are distributed like its matrix. `linalg.remote.apply_each`
    solves with all of them at once.
    """
    comm = systems[0].matrix.comm
    groups = split(comm, _plan(systems) if len(systems) > 1 else 1)
    homes = [index % groups.count for index in range(len(systems))]
    held = distribute(groups, systems, homes)
    inverses = groups.run(
        lambda: {
            index: invert(held[index])
            for index in announced(groups.own, "factorising", held, groups.count)
        }
    )
    if groups.count == 1:
        return list(inverses.values())
    return [RemoteMap(groups, home, inverses.get(index)) for index, home in enumerate(homes)]


def _plan(systems: Sequence[System]) -> int:
    """Refuse factors that cannot fit together, and count the groups that can share them out."""
    comm = systems[0].matrix.comm
    symmetric = [_looks_symmetric(system.matrix) for system in systems]
    sizes = [
        factor_bytes(system.matrix, system.options, system.dimension, flag)
        for system, flag in zip(systems, symmetric, strict=True)
    ]
    most = int(np.argmax(sizes))
    matrix, number = systems[most].matrix, sum(sizes) / (sizes[most] or 1)
    check_factors_fit(matrix, systems[most].options, symmetric[most], sizes[most], number)
    return count_groups(comm, [s.options for s in systems], sizes[most], matrix.mat.size[0])


def _looks_symmetric(matrix: SparseMatrix) -> bool:
    """A cheap test, for estimates of memory only. `Inverse` judges free of the units."""
    probe = np.random.default_rng(0).uniform(-1, 1, (matrix.mat.local_size[0], 1))
    image = matrix.apply(probe)
    skew = largest(matrix.comm, abs(image - matrix.apply_transpose(probe)))
    return skew <= 1e-12 * largest(matrix.comm, abs(image))
