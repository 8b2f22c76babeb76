"""Track a target despite an uncertain source: Li and Stadler's Problem 2.

    −Δy = u + m,    ∂y/∂n = 0 on the left edge of the unit square,    y = 0 on the other three.

The source m is a Gaussian field on the whole square, so the control responds to more modes and
needs more room than in poisson_boundary.py.
"""

from mpi4py import MPI

import drawing
import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="square")
parser.add_argument("--alpha", type=float, default=5e-5, help="price of effort (%(default)s)")
parser.add_argument("--beta", type=float, default=1e-3, help="price of support (%(default)s)")
parser.add_argument("--seed", type=int, default=1, help="of the draw shown (%(default)s)")
args = parser.parse_args()


def target(x: Array) -> Array:
    """Four bumps of alternating sign, larger on the right."""
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6


domain = sc.read_mesh(args.mesh, MPI.COMM_WORLD)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
fixed = fem.locate_dofs_topological(V, 1, domain.facets("dirichlet"))

# The covariance is 400 (−Δ)⁻², and every draw vanishes on the right edge.
source = sc.EllipticField(
    domain.mesh, domain.dx(), gamma=400, power=2, zero_on=lambda x: np.isclose(x[0], 1)
)
problem = sc.ControlProblem(
    ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
    bcs=[fem.dirichletbc(0.0, fixed, V)],
    target=target,
    uncertainty=[source],
    alpha=args.alpha,
)
result = sc.solve(problem, beta=args.beta)
say(result, result.devices)
args.output.mkdir(parents=True, exist_ok=True)
result.save(args.output / "poisson_source")
drawing.poisson_source(args.output / "poisson_source.png", result, source.sample(args.seed))
