"""A problem's matrices and vectors, real or complex. No form is assembled again afterwards."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl

from ..linalg.move import Move
from ..linalg.scalars import Scalars, looks_real, narrowed
from ..linalg.sparse import LinearMap, Product, ScaledSymmetric, SparseMatrix, Transposed
from ..problem.statement import Statement
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, Mask, largest
from ..runtime.progress import log
from ..spaces.assembly import assemble_scalar
from ..spaces.conditions import read_conditions
from ..spaces.region import Region
from ..uncertainty.source import Effect
from .common import CommonParts
from .input_slopes import InputSlopes, input_slopes
from .maps import Forcing
from .operator import with_conditions
from .tracking import Goal, assemble_goal


@dataclass(frozen=True)
class Assembled:
    """The discrete problem. In a fixed row, a load is the Dirichlet value times the pivot.

    Attributes:
        operator: A, with a pivot alone in each fixed row and column.
        fixed: This rank's rows with a Dirichlet condition.
        boundary_values: A state, as one column, with the mean Dirichlet values in those rows.
        loads: The mean load on the rest of the state.
        actuation: C W^-½, from scaled controls to loads.
        forcings: The load map and the moments of each source of uncertainty.
        goal: The tracking cost.
        nullspace: A basis of the null space of A, of shape (rows, members).
        multipliers: The L² products of each member with the test functions.
        is_complex: Whether any of the data has an imaginary part.
        slopes: What the known inputs change, or `None`.
    """

    operator: SparseMatrix
    fixed: Indices
    boundary_values: Scalars
    loads: Scalars
    actuation: LinearMap
    forcings: tuple[Forcing, ...]
    goal: Goal
    nullspace: Scalars
    multipliers: Scalars
    is_complex: bool
    slopes: InputSlopes | None


@dataclass(frozen=True)
class _OffFixedRows:
    """A load matrix without its Dirichlet rows."""

    matrix: LinearMap
    fixed: Indices
    rows: int

    def moved(self, move: Move) -> "_OffFixedRows":
        matrix, mask = move((self.matrix, np.isin(np.arange(self.rows), self.fixed)))
        return _OffFixedRows(matrix, np.flatnonzero(mask), len(mask))

    def apply(self, block: Scalars) -> Scalars:
        loads = self.matrix.apply(block)
        loads[self.fixed] = 0
        return loads

    def apply_transpose(self, block: Scalars) -> Scalars:
        kept, block[self.fixed] = block[self.fixed], 0
        product = self.matrix.apply_transpose(block)
        block[self.fixed] = kept
        return product


def assemble(
    problem: Statement, root_weights: Array, common: CommonParts | None = None
) -> Assembled:
    """Assemble for controls that are scaled by the roots of the nodal weights.

    Scenarios with the same control nodes and weights can pass the same `common`.
    """
    space, comm, common = problem.space, problem.space.comm, common or CommonParts()
    matrix = space.matrix(problem.a)
    checks.finite(comm, "The bilinear form a", matrix.apply(np.ones((space.rows, 1))))
    effects = [common.get(space, s.effect, partial(s.effect, space)) for s in problem.sources]
    moments = [source.moments(problem.options) for source in problem.sources]
    fixed, values = _conditions(problem, effects)
    loads = _certain_loads(problem)
    for index, (effect, own) in enumerate(zip(effects, moments, strict=True)):
        # NaN in the matrix shows in the product, even where the mean is zero.
        mean = effect.matrix.apply(own.mean[:, None])
        checks.finite(comm, f"The load of source {index} of uncertainty", mean)
        if effect.fixed is None:
            loads = loads + mean
            _check_reach(
                comm, f"Source {index} of uncertainty", effect.matrix, len(own.mean), fixed
            )
        else:
            values = values + mean
    loads = loads - matrix.apply(values)
    loads[fixed] = 0

    def certain() -> tuple[Scalars, Scalars]:
        own_values = _conditions(problem, effects)[1]
        own_loads = _certain_loads(problem) - matrix.apply(own_values)
        own_loads[fixed] = 0
        return own_values, own_loads

    slopes = input_slopes(problem, certain)
    sloped = () if slopes is None else (slopes.values, slopes.loads)

    for region in (problem.control, problem.observe):
        _check_weight(region)
    goal = assemble_goal(problem, common)
    coupling = (problem.control.integral(ufl.as_ufl(1.0)), problem.acts_on, fixed.tobytes())
    actuation = common.get(space, coupling, partial(_actuation, problem, goal, root_weights, fixed))
    lifts = any(effect.fixed is not None for effect in effects)
    operator, lifting = with_conditions(matrix, fixed, space, lifts)
    forcings = tuple(
        Forcing(
            _OffFixedRows(e.matrix, fixed, space.rows)
            if lifting is None or e.fixed is None
            else Product(lifting, e.matrix),
            own,
        )
        for e, own in zip(effects, moments, strict=True)
    )
    nullspace, multipliers = nullspace_of(problem)
    samples = [
        f.load.apply(np.random.default_rng(0).uniform(1, 2, (len(f.moments.mean), 1)))
        for f in forcings
    ]
    is_complex = (
        any(m.is_complex for m in (matrix, actuation, goal.metric))
        or goal.is_complex
        or any(largest(comm, not looks_real(a)) for a in (values, loads, nullspace, *sloped))
        or bool(largest(comm, [np.iscomplexobj(sample) for sample in samples]))
    )
    return Assembled(
        operator,
        fixed,
        values,
        loads,
        _OffFixedRows(actuation, fixed, space.rows),
        forcings,
        goal,
        nullspace,
        multipliers,
        is_complex,
        slopes,
    )


def _certain_loads(problem: Statement) -> Scalars:
    space = problem.space
    loads = np.zeros((space.rows, 1)) if problem.L is None else space.vector(problem.L)[:, None]
    checks.finite(space.comm, "The load L", loads)
    return loads


def _conditions(problem: Statement, effects: list[Effect]) -> tuple[Indices, Scalars]:
    """The rows that `bcs` or a source fix, and a column with the values of `bcs`."""
    rows, values = read_conditions(problem.bcs, problem.space)
    return fixed_rows(rows, effects), values


def fixed_rows(rows: Indices, effects: Iterable[Effect]) -> Indices:
    """Some rows, together with those that sources of uncertainty fix."""
    return np.unique(np.concatenate([rows, *(e.fixed for e in effects if e.fixed is not None)]))


def _check_weight(region: Region) -> None:
    if region.weight is not None:
        plain = region.weighted(abs(region.weight))
        one = ufl.as_ufl(1.0)
        size, signed = (assemble_scalar(r.integral(one)) for r in (plain, region))
        if not 0 < size * (1 - 1e-10) <= signed < np.inf:
            raise InputError("weight must be finite, real and positive on control and observe.")


def _actuation(
    problem: Statement, goal: Goal, root_weights: Array, fixed: Indices
) -> SparseMatrix | ScaledSymmetric:
    space, nodes = problem.space, problem.nodes
    plain = all(isinstance(item, ufl.Argument) for item in (problem.acts_on, problem.track))
    everywhere = len(space.blocks) == 1 and len(nodes.rows) == space.rows
    same = (
        everywhere and nodes.space is space.blocks[0] and problem.control.is_like(problem.observe)
    )
    if nodes.comm.allreduce(plain and same, op=MPI.LAND):
        matrix = goal.metric
    else:
        form = problem.control.product(ufl.TrialFunction(nodes.space), problem.acts_on)
        matrix = space.coupling(form, nodes)
        checks.finite(nodes.comm, "acts_on", matrix.apply(np.ones((len(nodes.rows), 1))))
    _check_reach(nodes.comm, "The control", matrix, len(nodes.rows), fixed)
    reaches = reaching(Transposed(matrix), space.rows, fixed)
    scale = reaches / np.repeat(root_weights, nodes.block_size)
    if matrix is goal.metric:
        return ScaledSymmetric(matrix, scale)
    matrix.scale(np.ones(space.rows), scale)
    return matrix


def nullspace_of(problem: Statement) -> tuple[Scalars, Scalars]:
    """The members of the null space as columns, and their L² products with the test functions."""
    space = problem.space
    members, products = [np.empty((space.rows, 0))], [np.empty((space.rows, 0))]
    for parts in problem.nullspace:
        triples = list(zip(parts, space.arguments(0), np.diff(space.starts), strict=True))
        values = [np.zeros(size) if f is None else f.x.array[:size] for f, _, size in triples]
        members.append(narrowed(space.comm, np.concatenate(values))[:, None])
        checks.finite(space.comm, "A member of nullspace", members[-1])
        terms = [ufl.inner(f, v) for f, v, _ in triples if f is not None]
        products.append(space.vector(sum(terms, ufl.zero()) * ufl.dx(space.mesh))[:, None])
    return np.hstack(members), np.hstack(products)


def _check_reach(
    comm: MPI.Comm, name: str, matrix: LinearMap, columns: int, fixed: Indices
) -> None:
    loads = abs(matrix.apply(np.random.default_rng(0).uniform(1, 2, (columns, 1))))
    if largest(comm, np.delete(loads, fixed)) < 1e-12 * largest(comm, loads):
        message = (
            f"{name} has no effect, because it loads only unknowns that bcs fix. For uncertain "
            "boundary values, use DirichletField or RandomDirichlet."
        )
        log(comm, message, logging.WARNING)


def reaching(loads: LinearMap, rows: int, fixed: Indices) -> Mask:
    """Which loads, given as rows, act on a free unknown by more than round-off. Collective.

    The others must become exact zeros, or a controller would use them with a huge gain.
    """
    probe = np.random.default_rng(0).uniform(1, 2, (rows, 1))
    free = probe.copy()
    free[fixed] = 0
    return (abs(loads.apply(free)) >= 1e-12 * abs(loads.apply(probe)))[:, 0]
