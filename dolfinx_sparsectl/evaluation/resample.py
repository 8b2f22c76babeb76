"""The arrays of a law, in the rows of another problem's control and sources."""

from mpi4py import MPI

import numpy as np
import ufl

from ..laws.dial_law import DialLaw
from ..laws.law import Law
from ..laws.projection import Projection
from ..laws.transfer import Transfer
from ..linalg.rows import fetch_rows, gather_rows
from ..linalg.scalars import Scalars, to_pairs
from ..linalg.tall import inner
from ..reduction.setup import Setup
from ..response.discretise import Discrete
from ..runtime import compat
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, require, total
from ..spaces.entities import Entities
from ..spaces.nodes import Nodes, fill, is_in
from ..spaces.readings import reading_matrix
from ..spaces.region import Region
from ..spaces.snapping import snap
from ..spaces.state import StateSpace
from ..uncertainty.source import Coefficients, Coordinates

# A node of a discontinuous field is read this share of the way to the middle of its cell.
_INWARDS = 1e-7


def scaled_controls(nodes: Nodes, rows: Indices, controls: Scalars, setup: Setup) -> Array:
    """The columns of a field law, in some `rows` of `nodes`, as scaled controls of `setup`."""
    target, comm = setup.nodes, setup.nodes.comm
    same_element = nodes.space.ufl_element() == target.space.ufl_element()
    require(comm, same_element, "The law of an area needs a problem with its control_element.")
    function, transfer = nodes.blank("control"), None
    if not comm.allreduce(is_in(function, target.space), op=MPI.LAND):
        try:
            transfer = Transfer(target, nodes.mesh, "The problem")
        except InputError as error:
            raise InputError(f"{error} Only Actuators carry over to another mesh.") from None
    values = np.empty((len(target.rows), controls.shape[1]), function.x.array.dtype)
    for column, control in zip(values.T, controls.T, strict=True):
        fill(function, rows, control)
        own = function.x.array
        column[:] = own[target.rows] if transfer is None else transfer.read(function, "The control")
    before, after = (total(comm, abs(array) ** 2) for array in (controls, values))
    if after < (1 - 1e-10) * before:
        raise InputError("The law has actuators outside the control region of this problem.")
    cost = setup.reduction.cost
    values = to_pairs(values) if setup.is_complex else values.real
    return np.sqrt(cost.per_row(cost.weights))[:, None] * values


def told_loads(law: Law, discrete: Discrete) -> tuple[Array, list[Array]]:
    """What a law that is told the loads makes of the sources of a problem. Collective.

    The law is not told of sources beyond those that it was designed for.

    Returns:
        The law's input at the mean loads, and for each source the functionals that take a deviation
        from the mean to the change of that input.
    """
    comm, forcings, count = (
        discrete.space.comm,
        discrete.response.forcings,
        law.controls.shape[1] - 1,
    )
    is_told = count and not (isinstance(law, DialLaw) and law.program.is_constant)
    projections = law.projections if is_told else ()
    if len(projections) > len(forcings):
        raise InputError(
            f"The law is told {len(projections)} sources of uncertainty, but the problem has "
            f"{len(forcings)}. Keep them in their order, and give one that is absent no variance."
        )
    offset, functionals = (
        np.zeros(count),
        [np.zeros((len(f.moments.mean), count)) for f in forcings],
    )
    for index, projection in enumerate(projections):
        own = _functionals(
            projection, discrete.coordinates[index], f"Source {index} of uncertainty"
        )
        offset += inner(comm, forcings[index].moments.mean, own)
        offset -= inner(comm, projection.mean, projection.functionals)
        functionals[index] = own
    return offset, functionals


def _functionals(projection: Projection, new: Coordinates, name: str) -> Array:
    """The functionals of a source, for realisations in the rows `new`."""
    old = projection.coordinates
    if isinstance(old, Coefficients):
        if not isinstance(new, Coefficients) or new.size != old.size:
            raise InputError(
                f"{name} must have {old.size} amplitudes, as the law was designed for."
            )
        return projection.functionals
    if not isinstance(new, Nodes) or new.shape != old.shape:
        raise InputError(
            f"{name} must be a field of shape {old.shape}, as the law was designed for."
        )
    same = is_in(old.blank("field"), new.space) and np.array_equal(old.indices, new.indices)
    if new.comm.allreduce(same, op=MPI.LAND):
        return projection.functionals
    return _through_points(old, projection.functionals, new, name)


def _through_points(old: Nodes, functionals: Array, new: Nodes, name: str) -> Array:
    """Compose the functionals with the values of a field on `new` at the points of `old`."""
    comm, mesh, size = new.comm, new.mesh, new.block_size
    points = old.points
    if old.space.ufl_element().discontinuous:
        cell_nodes = old.space.dofmap.list
        cells = np.argsort(cell_nodes.ravel())[old.indices] // cell_nodes.shape[1]
        middles = old.mesh.geometry.x[compat.geometry_dofmap(old.mesh)[cells]].mean(axis=1)
        points = points + _INWARDS * (middles - points)
    points, everywhere = np.vstack(comm.allgather(points)), Entities.of(Region(mesh, ufl.dx, name))
    numbers, spots = snap(mesh, everywhere, points, f"the law's {name.lower()}", "the mesh")
    by_node = functionals.reshape(len(old.indices), size, functionals.shape[1])
    rows = fetch_rows(comm, gather_rows(comm, by_node), numbers).reshape(-1, functionals.shape[1])
    space = StateSpace([new.space], blocked=False)
    values, ones = reading_matrix(space, space.whole(1), spots), np.zeros((space.rows, 1))
    ones[new.rows] = 1
    # The field is zero off its region, and a point of a curved wall may lie just off it.
    shares = values.apply(ones)
    return values.apply_transpose(rows / np.where(shares > 0.5, shares, 1))[new.rows]
