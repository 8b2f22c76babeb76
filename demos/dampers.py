"""Place active dampers in a building that the ground shakes at several frequencies.

At the angular frequency ω, the complex amplitude y of the displacement against the ground solves

    −(1 + iη) div σ(y) − ρω²y = u − ρg,    y = 0 at the feet of the columns,

for a random ground acceleration g. The dampers exert the force density u in the slabs. The real
and imaginary parts are the two rows of a 2 × 3 tensor, whose six components share one support.

One layout is designed for the whole band, and one for each frequency alone. All of them then get
their best control law at every frequency.

Those laws know the frequency and the amplitude. So the script ends with what can be built: a few
dampers and sensors, and one controller against a ground motion that fills the band.
"""

from mpi4py import MPI

import drawing
import numpy as np
import ufl
from common import command_line, say
from dolfinx import fem

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="frame")
parser.add_argument(
    "--frequencies",
    type=float,
    nargs="+",
    default=[15.0, 25.0, 35.0, 45.0, 55.0],
    help="in Hz (%(default)s)",
)
parser.add_argument("--coverage", type=float, default=0.05, help="share of slabs (%(default)s)")
parser.add_argument("--alpha", type=float, default=1e-6, help="price of effort (%(default)s)")
parser.add_argument("--unweighted", action="store_true", help="give the frequencies equal weights")
parser.add_argument("--dampers", type=int, default=3, help="of the controller (%(default)s)")
parser.add_argument("--period", type=float, default=2e-3, help="in seconds (%(default)s)")
args = parser.parse_args()
band = sorted(args.frequencies)

# Concrete, with lengths in m, forces in kN and masses in t. The displacement is in mm.
YOUNG, POISSON, DENSITY, LOSS, MILLIMETRE = 30e6, 0.2, 2.4, 0.05, 1e-3

domain = sc.read_mesh(args.mesh, MPI.COMM_WORLD)
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2, 3)))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
feet = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, domain.facets("ground")))
say(domain)


def work(displacement: ufl.core.expr.Expr, virtual: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """σ(displacement) : ε(virtual)."""
    strain, test = ufl.sym(ufl.grad(displacement)), ufl.sym(ufl.grad(virtual))
    bulk = POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.tr(test)
    return YOUNG / (1 + POISSON) * (ufl.inner(strain, test) + bulk)


def stiffness(i: int, j: int) -> ufl.core.expr.Expr:
    """σ(y_i) : ε(v_j), where 0 is the real part and 1 the imaginary one."""
    return work(y[i, :], v[j, :])


# The ground moves in all three directions, with standard deviations of 1, 1 and 0.5 m/s².
ground = sc.RandomLoads(
    [-DENSITY * v[0, axis] * ufl.dx for axis in range(3)], covariance=np.diag([1, 1, 0.25])
)


def shaken(frequency: float) -> sc.ControlProblem:
    """The problem at one frequency."""
    omega = fem.Constant(domain.mesh, 2 * np.pi * frequency)
    elastic = stiffness(0, 0) + stiffness(1, 1) + LOSS * (stiffness(0, 1) - stiffness(1, 0))
    return sc.ControlProblem(
        MILLIMETRE * (elastic - DENSITY * omega**2 * ufl.inner(y, v)) * ufl.dx,
        bcs=[feet],
        uncertainty=[ground],
        control=domain.dx("slabs"),
        alpha=args.alpha,
    )


# The rivals: a layout for each frequency alone.
models = [sc.reduce(shaken(frequency)) for frequency in band]
alone = {
    f"{f:g} Hz": sc.place(m, coverage=args.coverage) for f, m in zip(band, models, strict=True)
}

# Near a resonance the frame moves so much that, with equal weights, the other frequencies would
# have no say in the layout. So each counts relative to its own motion without dampers.
uncontrolled = np.array([design.uncontrolled_objective for design in alone.values()])
weights = np.ones(len(band)) if args.unweighted else 1 / uncontrolled
weights /= weights.sum()
for_band = sc.place(sc.Scenarios([shaken(f) for f in band], weights), coverage=args.coverage)
say(for_band, for_band.devices)
args.output.mkdir(parents=True, exist_ok=True)
for_band.save(args.output / "dampers")

# `refit` carries a layout to another problem and finds its best law there. Nothing couples the
# frequencies then, so we can take them one at a time and see how each fares.
designs = {"the band": for_band} | alone
errors = {}
rows = [f"{'designed for':<14}{'coverage':>9}{'tracking error':>16}{'effort':>12}{'objective':>12}"]
for name, design in designs.items():
    refits = [design.refit(model) for model in models]
    errors[name] = [refit.tracking_error for refit in refits]
    error, effort, cost = weights @ [(r.tracking_error, r.effort, r.objective) for r in refits]
    rows.append(f"{name:<14}{design.coverage:9.2%}{error:16.4e}{effort:12.3e}{cost:12.4e}")
say("\n".join([*rows, f"{'no dampers':<14}{0:9.2%}{weights @ uncontrolled:16.4e}"]))
drawing.dampers(args.output / "dampers.png", band, uncontrolled, designs, errors)

# In time the displacement is real. The damping has the same loss in the middle of the band, and
# the ground's spectrum falls to half at the band's ends.
W = fem.functionspace(domain.mesh, ("Lagrange", 1, (3,)))
d, w = ufl.TrialFunction(W), ufl.TestFunction(W)
middle, width = (band[0] + band[-1]) / 2, max(band[-1] - band[0], 1.0)
shaking = sc.RandomLoads(
    [-DENSITY * w[axis] * ufl.dx for axis in range(3)],
    covariance=np.diag([1, 1, 0.25]),
    frequency=middle,
    correlation_time=1 / (np.pi * width),
)
frame = sc.ControlProblem(
    MILLIMETRE * work(d, w) * ufl.dx,
    rate=fem.Constant(domain.mesh, LOSS / (2 * np.pi * middle)) * MILLIMETRE * work(d, w) * ufl.dx,
    inertia=MILLIMETRE * DENSITY * ufl.inner(d, w) * ufl.dx,
    bcs=[
        fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, 2, domain.facets("ground")))
    ],
    uncertainty=[shaking],
    control=domain.dx("slabs"),
    alpha=args.alpha,
)
active = sc.place(
    frame,
    actuators=sc.Actuators(args.dampers, radius=0.5),
    # They read the displacement against the ground, to a thousandth of a mm.
    sensors=sc.Sensors(2, noise=1e-3, region=domain.dx("slabs")),
    period=args.period,
)
say(active, active.devices, active.sensor_table)
active.save(args.output / "dampers_controller")
