"""Place body forces that steady a Stokes flow with an uncertain inflow.

    −Δy + ∇p = u,    div y = 0    in a channel of 2 × 1.

The inflow is a parabola, plus four random gusts along and across the channel that carry no mass.
Forces near the inlet shall restore the parabola in the section behind them.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

parser = command_line(__doc__)
parser.add_argument("--size", type=int, default=30, help="cells across (%(default)s)")
parser.add_argument("--coverage", type=float, default=0.2, help="share of inlet (%(default)s)")
parser.add_argument("--alpha", type=float, default=1e-8, help="price of effort (%(default)s)")
args = parser.parse_args()

mesh = dmesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * args.size, args.size])
V, Q = fem.functionspace(mesh, ("Lagrange", 2, (2,))), fem.functionspace(mesh, ("Lagrange", 1))
W = ufl.MixedFunctionSpace(V, Q)
(y, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = ufl.inner(ufl.grad(y), ufl.grad(v)) - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(y), q)

# The forces may act in the cells with tag 1, and the flow counts in those with tag 2.
cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
tags = 1 + (dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.4).astype(np.int32)
dx = ufl.Measure("dx", mesh, subdomain_data=dmesh.meshtags(mesh, 2, cells, tags))


def parabola(x: Array) -> Array:
    """The undisturbed flow, which vanishes at the walls."""
    return np.array([4 * x[1] * (1 - x[1]), 0 * x[1]])


def gust(axis: int, waves: int) -> fem.DirichletBC:
    """A sine across the inlet, in one component of the velocity."""
    shape = fem.Function(V)
    shape.interpolate(lambda x: np.outer(np.eye(2)[axis], np.sin(waves * np.pi * x[1])))
    return fem.dirichletbc(shape, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))


steady = fem.Function(V)
steady.interpolate(parabola)
held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
gusts = sc.RandomDirichlet(
    [gust(0, 2), gust(0, 4), gust(1, 1), gust(1, 2)], covariance=0.3**2 * np.eye(4)
)
problem = sc.ControlProblem(
    a * dx,
    bcs=[fem.dirichletbc(steady, held)],
    uncertainty=[gusts],
    acts_on=v,  # Forces, and no sources of mass.
    track=y,  # The velocity, and not the pressure.
    target=steady,
    control=dx(1),
    observe=dx(2),
    alpha=args.alpha,
)
result = sc.place(problem, coverage=args.coverage)
say(result, result.devices)

# The controlled flow for one inflow. As much leaves as the parabola brings in, which is 2/3.
velocity, pressure = result.state(gusts.sample(seed=1))
outflow = ufl.conditional(ufl.real(ufl.SpatialCoordinate(mesh)[0]) > 1.999, velocity[0], 0) * ufl.ds
say(f"outflow  {mesh.comm.allreduce(fem.assemble_scalar(fem.form(outflow)).real):.6f}")
result.plot(args.output / "stokes.png", errors=True)
result.save(args.output / "stokes")
say(f"The picture is {args.output / 'stokes.png'}.")
