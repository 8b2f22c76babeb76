"""From a statement to its maps. No form is assembled again afterwards."""

import logging
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..linalg.sparse import LinearMap, SparseMatrix, local_rows
from ..problem.statement import Statement
from ..runtime import checks
from ..runtime.parallel import Array, Indices, largest
from ..runtime.progress import log, stage
from ..spaces.assembly import assemble_matrix, assemble_vector, owned_size
from ..spaces.nodes import fill, named_copy
from ..uncertainty.source import Coordinates
from .maps import Forcing, Observation, Response
from .operator import SolutionOperator, read_bcs
from .target import project_target


@dataclass(frozen=True)
class Discrete:
    """A problem's maps, and what turns their arrays back into the user's terms.

    Attributes:
        coordinates: The rows of each source's realisations.
        mean_state: The state at the mean loads and without control.
        template: A Function in the state space.
    """

    response: Response
    coordinates: tuple[Coordinates, ...]
    mean_state: Array
    template: fem.Function

    def state(self, change: Array) -> fem.Function:
        """The state that differs from the mean one by a column."""
        values = (self.mean_state + change)[:, 0]
        return fill(named_copy(self.template, "state"), np.arange(len(values)), values)


def discretise(problem: Statement, root_weights: Array) -> Discrete:
    """Assemble and factorise, for controls whose rows are scaled by `root_weights`."""
    space, options, comm = problem.space, problem.options, problem.nodes.comm
    with stage("assemble"):
        matrix = assemble_matrix(problem.a)
        checks.finite(comm, "The bilinear form a", matrix.apply(np.ones((owned_size(space), 1))))
        fixed, boundary_values = read_bcs(space, problem.bcs)
        product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
        mass = assemble_matrix(problem.observe.integral(product))
        actuation = _actuation(problem, mass, root_weights)
        forcings = tuple(Forcing(s.load(space), s.moments(options)) for s in problem.sources)
        loads = _mean_loads(problem, forcings) - matrix.apply(boundary_values)
        _check_reach(comm, "The control", actuation, len(root_weights), fixed)
        for index, forcing in enumerate(forcings):
            name = f"Source {index} of uncertainty"
            _check_reach(comm, name, forcing.load, len(forcing.moments.mean), fixed)
        target, unreachable = project_target(problem.target, space, problem.observe, mass, options)
    with stage("factorise"):
        operator, mean_state = SolutionOperator(matrix, fixed, space, options), boundary_values
        if largest(comm, abs(loads)):
            mean_state = boundary_values + operator.apply(loads)
    observation = Observation(mass, target[:, None] - mean_state, unreachable)
    return Discrete(
        Response(comm, options, operator, actuation, observation, forcings),
        tuple(source.coordinates for source in problem.sources),
        mean_state,
        fem.Function(space),
    )


def _actuation(problem: Statement, mass: SparseMatrix, root_weights: Array) -> SparseMatrix:
    space, nodes = problem.space, problem.nodes
    everywhere = len(nodes.rows) == owned_size(space)
    same = everywhere and nodes.space is space and problem.control.is_like(problem.observe)
    if nodes.comm.allreduce(same, op=MPI.LAND):
        matrix = SparseMatrix(nodes.comm, local_rows(mass.mat), len(nodes.rows))
    else:
        product = ufl.inner(ufl.TrialFunction(nodes.space), ufl.TestFunction(space))
        matrix = assemble_matrix(problem.control.integral(product), columns=nodes.rows)
    matrix.scale(np.ones(owned_size(space)), 1 / root_weights)
    return matrix


def _mean_loads(problem: Statement, forcings: tuple[Forcing, ...]) -> Array:
    comm, loads = problem.nodes.comm, np.zeros((owned_size(problem.space), 1))
    if problem.L is not None:
        loads[:, 0] = assemble_vector(problem.L, problem.space)
        checks.finite(comm, "The load L", loads)
    for index, forcing in enumerate(forcings):
        # NaN in the matrix shows in the product, even where the mean is zero.
        loads += forcing.load.apply(forcing.moments.mean[:, None])
        checks.finite(comm, f"The load of source {index} of uncertainty", loads)
    return loads


def _check_reach(
    comm: MPI.Comm, name: str, matrix: LinearMap, columns: int, fixed: Indices
) -> None:
    loads = abs(matrix.apply(np.random.default_rng(0).uniform(1, 2, (columns, 1))))
    if largest(comm, np.delete(loads, fixed)) < 1e-12 * largest(comm, loads):
        message = (
            f"{name} has no effect, because it loads only unknowns that bcs fix. To vary a "
            "boundary value, state it as a Robin condition."
        )
        log(comm, message, logging.WARNING)
