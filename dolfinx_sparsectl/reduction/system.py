"""One problem, assembled and factorised: everything that needs the PDE."""

import logging

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..linalg.inverse import Inverse
from ..linalg.sparse import LinearMap, SparseMatrix, local_rows
from ..problem.control_problem import ControlProblem
from ..response.target import project_target
from ..runtime import checks
from ..runtime.errors import SingularOperatorError
from ..runtime.parallel import Array, largest
from ..runtime.progress import log, stage
from ..spaces.assembly import assemble_matrix, assemble_vector, owned_size


class System:
    """A snapshot of a problem's matrices and data. No form is assembled again afterwards.

    Controls are scaled by the roots of the nodal weights, so that their Euclidean norm is their
    L² norm. Then `H = W^-½ Cᵀ A⁻ᵀ M A⁻¹ C W^-½` is symmetric.

    Attributes:
        space: The state space.
        template: A Function in it.
        mass: M, of the observation region.
        control_load: C W^-½.
        source_loads: The paper's B, for each source.
        moments: Of each source.
        mean_state: The state at the mean loads and without control.
        mean_misfit: The target less `mean_state`.
        unreachable: The tracking cost of the part of the target outside the state space.
    """

    def __init__(self, problem: ControlProblem, root_weights: Array) -> None:
        self.space, self.options = problem._space, problem._options
        self.comm, self.template = problem.mesh.comm, fem.Function(self.space)
        self.coordinates = [source._coordinates for source in problem.uncertainty]
        with stage("assemble"):
            operator = assemble_matrix(problem._a)
            checks.finite(self.comm, "The bilinear form a", operator.apply(self._ones()))
            boundary_values = self._read_bcs(problem)
            self._assemble_coupling(problem, root_weights)
            self.moments = [source._moments(self.options) for source in problem.uncertainty]
            loads = self._mean_loads(problem) - operator.apply(boundary_values)
            self._check_reach("The control", self.control_load, len(root_weights))
            for index, matrix in enumerate(self.source_loads):
                name = f"Source {index} of uncertainty"
                self._check_reach(name, matrix, len(self.moments[index].mean))
            target, self.unreachable = project_target(
                problem._target, self.space, problem._observe, self.mass, self.options
            )
        with stage("factorise"):
            self._inverse = self._factorise(operator)
            self.mean_state = boundary_values
            if largest(self.comm, abs(loads)):
                self.mean_state = boundary_values + self.state(loads)
        self.mean_misfit = target[:, None] - self.mean_state

    def _ones(self) -> Array:
        return np.ones((owned_size(self.space), 1))

    def _read_bcs(self, problem: ControlProblem) -> Array:
        index_map, size = self.space.dofmap.index_map, owned_size(self.space)
        values = np.zeros(size + index_map.num_ghosts * self.space.dofmap.index_map_bs)
        free = np.ones(len(values), dtype=bool)
        for bc in problem._bcs:
            bc.set(values)
            free[bc.dof_indices()[0]] = False
        checks.finite(self.comm, "A value in bcs", values)
        self._fixed = np.flatnonzero(~free[:size])
        return values[:size, None]

    def _assemble_coupling(self, problem: ControlProblem, root_weights: Array) -> None:
        test, nodes = ufl.TestFunction(self.space), problem._nodes
        state, control = ufl.TrialFunction(self.space), ufl.TrialFunction(nodes.space)
        self.mass = assemble_matrix(problem._observe.integral(ufl.inner(state, test)))
        everywhere = len(nodes.rows) == owned_size(self.space)
        same = (
            everywhere and nodes.space is self.space and problem._control.is_like(problem._observe)
        )
        if self.comm.allreduce(same, op=MPI.LAND):
            self.control_load = SparseMatrix(self.comm, local_rows(self.mass.mat), len(nodes.rows))
        else:
            form = problem._control.integral(ufl.inner(control, test))
            self.control_load = assemble_matrix(form, columns=nodes.rows)
        self.control_load.scale(self._ones()[:, 0], 1 / root_weights)
        self.source_loads = [source._load_matrix(self.space) for source in problem.uncertainty]

    def _mean_loads(self, problem: ControlProblem) -> Array:
        loads = 0 * self._ones()
        if problem._L is not None:
            loads[:, 0] = assemble_vector(problem._L, self.space)
            checks.finite(self.comm, "The load L", loads)
        for index, (matrix, moments) in enumerate(
            zip(self.source_loads, self.moments, strict=True)
        ):
            # NaN in the matrix shows in the product, even where the mean is zero.
            loads += matrix.apply(moments.mean[:, None])
            checks.finite(self.comm, f"The load of source {index} of uncertainty", loads)
        return loads

    def _check_reach(self, name: str, matrix: LinearMap, columns: int) -> None:
        loads = abs(matrix.apply(np.random.default_rng(0).uniform(1, 2, (columns, 1))))
        if largest(self.comm, np.delete(loads, self._fixed)) < 1e-12 * largest(self.comm, loads):
            message = (
                f"{name} has no effect, because it loads only unknowns that bcs fix. To vary a "
                "boundary value, state it as a Robin condition."
            )
            log(self.comm, message, logging.WARNING)

    def _factorise(self, operator: SparseMatrix) -> Inverse:
        free = self._ones()[:, 0]
        free[self._fixed] = 0
        pivot = largest(self.comm, abs(operator.diagonal())) or 1.0
        operator.scale(free, free)
        operator = operator.plus_diagonal(pivot * (1 - free), self.space.dofmap.index_map_bs)
        try:
            return Inverse(operator, self.options, self.space.mesh.topology.dim)
        except SingularOperatorError as error:
            raise SingularOperatorError(
                f"The operator a is singular, or too close to it: {error}. A pure Neumann "
                "problem needs a Dirichlet or Robin condition, and a resonance needs damping."
            ) from error

    def state(self, loads: Array) -> Array:
        """Solve the PDE with zero Dirichlet values. Overwrites the Dirichlet rows of `loads`."""
        loads[self._fixed] = 0
        return self._inverse.apply(loads)

    def adjoint(self, weighted_misfits: Array) -> Array:
        """Solve the adjoint PDE for misfits times `mass`. Overwrites their Dirichlet rows."""
        weighted_misfits[self._fixed] = 0
        return self._inverse.apply_transpose(weighted_misfits)

    def pull_back(self, weighted_misfits: Array) -> Array:
        """The scaled adjoint at the control nodes, for misfits times `mass`."""
        return self.control_load.apply_transpose(self.adjoint(weighted_misfits))

    def hessian(self, controls: Array) -> Array:
        """Multiply by H, with two block solves."""
        return self.pull_back(self.mass.apply(self.state(self.control_load.apply(controls))))
