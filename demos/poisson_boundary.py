"""Track a target despite an uncertain boundary flux: Li and Stadler's Problem 1.

    −Δy = u,    ∂y/∂n = m on the left edge of the unit square,    y = 0 on the other three.

A control that responds to m is set beside the deterministic one, which cannot. Only the first
has a use for actuators along the left edge.
"""

from mpi4py import MPI

import drawing
import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="square")
parser.add_argument("--alpha", type=float, default=1e-5, help="price of effort (%(default)s)")
parser.add_argument("--beta", type=float, default=1e-3, help="price of support (%(default)s)")
args = parser.parse_args()


def target(x: Array) -> Array:
    """Four bumps of alternating sign, larger on the right."""
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6


domain = sc.read_mesh(args.mesh, MPI.COMM_WORLD)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
fixed = fem.locate_dofs_topological(V, 1, domain.facets("dirichlet"))
flux = sc.EllipticField(
    domain.mesh,
    domain.ds("neumann"),
    gamma=4,
    power=1,
    zero_on=lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1),
)
problem = sc.ControlProblem(
    ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
    bcs=[fem.dirichletbc(0.0, fixed, V)],
    target=target,
    uncertainty=[flux],
    alpha=args.alpha,
)

# One setup serves both solves. Their objectives compare directly.
model = sc.reduce(problem)
result = sc.solve(model, beta=args.beta)
deterministic = sc.solve_deterministic(model, beta=args.beta)
say(result, result.devices, deterministic, deterministic.devices)
gain = 1 - result.objective / deterministic.objective
say(f"Responding to m lowers the objective by {gain:.1%}.")
args.output.mkdir(parents=True, exist_ok=True)
result.save(args.output / "poisson_boundary")
draws = [flux.sample(seed) for seed in range(1, 19)]
drawing.poisson_boundary(args.output / "poisson_boundary.png", result, deterministic, draws)
