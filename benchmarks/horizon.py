"""The speed and the memory of `solve` over a horizon, on a spot that circles in a draught.

Times are processor times on one rank, from the forms to a certified result. Both sides of a ratio
run in one process, in turns. The memory is the peak of a process of its own.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from measure import peak_gib
from petsc4py import PETSc
from run import HEADER, Figures, Runs, line, output_of

import dolfinx_sparsectl as sc

ALPHA, BETA, GAP, STEPS = 1e-5, 2e-3, 1e-6, 40
# The places of the random loads. The spot has the first two.
PLACES = [(0.2, 0.3), (0.7, 0.8), (0.5, 0.5), (0.8, 0.2), (0.25, 0.75), (0.5, 0.15), (0.85, 0.55)]
PLACES.append((0.15, 0.55))
# Products with the Hessian that estimate its norm for FISTA, and the margin on that estimate.
_POWERS, _MARGIN = 4, 1.02


@dataclass(frozen=True)
class Spot:
    """The forms of the problem."""

    a: ufl.Form
    rate: ufl.Form
    bc: fem.DirichletBC
    time: fem.Constant
    target: ufl.core.expr.Expr
    loads: list[ufl.Form]


def spot(n: int, loads: int = 2) -> Spot:
    """The problem on n × n squares, with so many random loads."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    space = fem.functionspace(square, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(square)
    square.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
    t = fem.Constant(square, 0.0)

    def bump(centre: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.exp(-ufl.dot(x - centre, x - centre) / 0.03)

    turn = 2 * ufl.pi * t
    return Spot(
        (0.1 * ufl.dot(ufl.grad(y), ufl.grad(v)) + 0.5 * y.dx(0) * v) * ufl.dx,
        y * v * ufl.dx,
        fem.dirichletbc(0.0, edge, space),
        t,
        bump(ufl.as_vector([0.5 + 0.25 * ufl.cos(turn), 0.5 + 0.25 * ufl.sin(turn)])),
        [3 * bump(fem.Constant(square, place)) * v * ufl.dx for place in PLACES[:loads]],
    )


def ours(given: Spot, steps: int = STEPS) -> Figures:
    """The package."""
    problem = sc.ControlProblem(
        given.a,
        rate=given.rate,
        bcs=[given.bc],
        target=given.target,
        uncertainty=[sc.RandomLoads(given.loads)],
        alpha=ALPHA,
    )
    horizon = sc.Horizon(problem, time=given.time, end=1, steps=steps, initial=0)
    result = sc.solve(horizon, beta=BETA, method=sc.ProjectedNIRLS(tol=GAP))
    if not result.gap <= GAP:
        raise RuntimeError(f"The gap is {result.gap:.1e}.")
    pairs = 1 + sum(step.gap is not None for step in result.history)
    return {"objective": result.objective, "pairs": pairs, "rank": result.rank}


class Sweeps:
    """The midpoint rule and its adjoint, with one MUMPS factor and all columns in one solve.

    Arrays have the shape (steps, columns, nodes). Controls are scaled so that the sum of their
    squares is twice the effort.
    """

    def __init__(self, given: Spot) -> None:
        v = given.rate.arguments()[0]
        step = fem_petsc.assemble_matrix(fem.form(given.a + 2 * STEPS * given.rate), [given.bc])
        mass = fem_petsc.assemble_matrix(fem.form(given.rate))
        step.assemble()
        mass.assemble()
        PETSc.Options()["fista_mat_mumps_icntl_7"] = 2
        self._pc = PETSc.PC().create(MPI.COMM_WORLD)
        self._pc.setOptionsPrefix("fista_")
        self._pc.setOperators(step)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setUp()
        free = np.ones(mass.size[0])
        free[given.bc.dof_indices()[0]] = 0
        whole = sp.csr_array(mass.getValuesCSR()[::-1])
        self.roots = np.sqrt(whole.sum(axis=1))
        self._mass = sp.csr_array(sp.diags_array(free) @ whole)
        self._scale = STEPS**0.5 / self.roots
        self._loads = np.zeros((1 + len(given.loads), len(free)))
        for row, load in zip(self._loads[1:], given.loads, strict=True):
            row[:] = free * fem.assemble_vector(fem.form(load)).array
        moment, square = fem.form(given.target * v * ufl.dx), fem.form(given.target**2 * ufl.dx)
        self._moments, self._square = np.empty((STEPS, len(free))), 0.0
        for index, row in enumerate(self._moments):
            given.time.value = (index + 0.5) / STEPS
            row[:] = free * fem.assemble_vector(moment).array
            self._square += fem.assemble_scalar(square)
        self._right, self._left = (
            PETSc.Mat().createDense(self._loads.T.shape).setUp() for _ in range(2)
        )
        self.shape = (STEPS, *self._loads.shape)

    def _solve(self, loads: np.ndarray) -> np.ndarray:
        self._right.getDenseArray()[:] = loads.T
        self._pc.getFactorMatrix().matSolve(self._right, self._left)
        return self._left.getDenseArray().T

    def _weigh(self, block: np.ndarray) -> np.ndarray:
        return (self._mass @ block.T).T

    def pair(self, controls: np.ndarray) -> tuple[float, np.ndarray]:
        """The tracking cost and minus its gradient."""
        pulls, past, value = np.empty(self.shape), np.zeros(self.shape[1:]), self._square
        self._pc.getFactorMatrix().setMumpsIcntl(9, 1)
        for control, pull, moment in zip(controls, pulls, self._moments, strict=True):
            state = self._solve(self._loads + self._weigh(self._scale * control + 2 * STEPS * past))
            past = 2 * state - past
            pull[:] = -self._weigh(state)
            value -= np.vdot(state, pull) + 2 * state[0] @ moment
            pull[0] += moment
        future = np.zeros(self.shape[1:])
        self._pc.getFactorMatrix().setMumpsIcntl(9, 0)
        for pull in pulls[::-1]:
            felt = (self._mass.T @ self._solve(pull + 2 * future).T).T
            future = 2 * STEPS * felt - future
            pull[:] = felt * (self._scale / STEPS)
        return value / (2 * STEPS), pulls


def fista(given: Spot) -> Figures:
    """FISTA with adaptive restarts, until the duality gap is below `GAP`.

    The adjoint is affine, so that of the extrapolated point follows from those of the iterates.
    One pair of sweeps thus gives both the next step and the gap.
    """
    sweeps = Sweeps(given)
    prices = BETA * sweeps.roots

    def norms(field: np.ndarray) -> np.ndarray:
        return np.sqrt(np.einsum("sci,sci->i", field, field))

    control = np.zeros(sweeps.shape)
    adjoint = image = sweeps.pair(control)[1]
    for _ in range(_POWERS):
        image = adjoint - sweeps.pair(image / np.linalg.norm(image))[1]
    step = 1 / (_MARGIN * np.linalg.norm(image))
    ahead, moved = control, step * adjoint
    point, momentum = moved, 1.0
    for pairs in range(2 + _POWERS, 20_000):
        lengths = norms(point)
        sizes = np.maximum(lengths - step * prices, 0) / (1 + step * ALPHA)
        new = point * (sizes / np.maximum(lengths, 1e-300))
        tracking, adjoint = sweeps.pair(new)
        price = sizes @ (ALPHA / 2 * sizes + prices)
        conjugate = np.sum(np.maximum(norms(adjoint) - prices, 0) ** 2) / (2 * ALPHA)
        if price + conjugate - np.vdot(adjoint, new) <= GAP * (tracking + price):
            return {"objective": tracking + price, "pairs": pairs}
        change = new - control
        if np.vdot(ahead - new, change) > 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        share, momentum = (momentum - 1) / following, following
        before, moved = moved, new + step * adjoint
        control, ahead, point = new, new + share * change, moved + share * (moved - before)
    raise RuntimeError("FISTA did not converge.")


def timed(solver: Callable[..., Figures], *arguments: object) -> Figures:
    """The figures of a solver, with its processor time."""
    start = time.process_time()
    figures = solver(*arguments)
    return figures | {"seconds": time.process_time() - start}


def against_fista(repeats: int, n: int) -> str:
    """The row of the comparison with FISTA, which must have found the same objective."""
    fista(spot(6))
    rounds = [[timed(solver, spot(n)) for solver in (ours, fista)] for _ in range(repeats)]
    own, rival = map(Runs, zip(*rounds, strict=True))
    if (difference := abs(rival[0]["objective"] / own[0]["objective"] - 1)) > 2 * GAP:
        raise RuntimeError(f"The objective of FISTA differs from ours by {difference:.1e}.")
    detail = f"{own} against {rival}; {own[0]['pairs']} pairs of sweeps against {rival[0]['pairs']}"
    return line(f"FISTA, {n}×{n}", detail, rival.all() / own.all(), "≥ 15×")


def more_steps(repeats: int, n: int) -> str:
    """The row of ten times the steps."""
    rounds = [[timed(ours, spot(n), k * STEPS) for k in (1, 10)] for _ in range(repeats)]
    few, many = map(Runs, zip(*rounds, strict=True))
    label = f"{10 * STEPS} steps against {STEPS}, {n}×{n}"
    return line(label, f"{many} against {few}", many.all() / few.all(), "≤ 12×")


def memory(n: int) -> str:
    """The row of the peak memory with 200 steps and 8 modes."""
    figures = json.loads(output_of([sys.executable, __file__, "--peak", str(n)])[-1])
    detail = "{seconds:.0f} s, {pairs} pairs of sweeps, rank {rank}".format(**figures)
    label = f"memory, {(n + 1) ** 2:,} unknowns, 200 steps, 8 modes"
    return line(label, detail, np.array([figures["gib"]]), "≤ 2 GiB")


def table(rows: list[str], repeats: int, n: int) -> Iterator[str]:
    """The rows that are asked for."""
    yield HEADER
    ours(spot(6))  # This compiles the forms.
    if "fista" in rows:
        yield against_fista(repeats, n)
    if "steps" in rows:
        yield more_steps(repeats, n)
    if "memory" in rows:
        yield memory(4 * n)


if __name__ == "__main__":
    names = ["fista", "steps", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=names, default=names, help="by default all")
    parser.add_argument("--size", type=int, default=64, help="squares on a side (%(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each (%(default)s)")
    parser.add_argument("--peak", type=int, metavar="SIZE", help="print the memory's run as JSON")
    args = parser.parse_args()
    if args.peak:
        print(json.dumps(timed(ours, spot(args.peak, len(PLACES)), 200) | {"gib": peak_gib()}))
    else:
        for row in table(args.rows, args.repeats, args.size):
            print(row, flush=True)
