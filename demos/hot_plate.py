"""Bake on a hot plate that radiates, starts cold and follows a recipe, and export the controller.

The temperature y of a thin copper plate solves, in kelvins and SI units,

    c ∂y/∂t − k Δy + h (y − air) + e (y⁴ − air⁴) = heating + draughts.

Eight heaters can only heat, follow with a lag and change at a limited rate. Four thermometers are
read every two seconds. The exported C then runs a plate whose surface has aged, so that it radiates
more than the design knows. That loop is `plate_loop.py`, which uses nothing of the package.
"""

from mpi4py import MPI

import numpy as np
import plate_loop
import ufl
from common import command_line, say
from dolfinx import default_scalar_type, fem, mesh
from plate_loop import AIR, CAPACITY, CONDUCTANCE, CONVECTION, EMISSION, END, LAG, RADIUS, SIDE

import dolfinx_sparsectl as sc

parser = command_line(__doc__)
parser.add_argument("--cells", type=int, default=20, help="along each side (%(default)s)")
parser.add_argument("--steps", type=int, default=60, help="of the horizon (%(default)s)")
parser.add_argument("--period", type=float, default=2.0, help="in seconds (%(default)s)")
parser.add_argument("--heaters", type=int, default=8, help="of 150 W each (%(default)s)")
parser.add_argument("--ageing", type=float, default=1.05, help="factor on e (%(default)s)")
args = parser.parse_args()

plate = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (SIDE, SIDE)], (args.cells, args.cells))
V = fem.functionspace(plate, ("Lagrange", 1))
x, v = ufl.SpatialCoordinate(plate), ufl.TestFunction(V)
t = fem.Constant(plate, default_scalar_type(0))


def bake(emission: float, draughts: list[sc.RandomLoads]) -> sc.Horizon:
    """The problem of a plate that radiates so much."""
    y = fem.Function(V)
    y.x.array[:] = AIR
    e = fem.Constant(plate, default_scalar_type(emission))
    losses = CONVECTION * (y - AIR) + e * (y**4 - AIR**4)
    F = (CONDUCTANCE * ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(losses, v)) * ufl.dx
    problem = sc.NonlinearControlProblem(
        F,
        y,
        rate=CAPACITY * ufl.inner(ufl.TrialFunction(V), v) * ufl.dx,
        target=lambda points: np.full(points.shape[1], plate_loop.recipe(t.value.real)),
        uncertainty=draughts,
        alpha=2e-9,
    )
    return sc.Horizon(problem, time=t, end=END, steps=args.steps, initial=AIR, theta=0.6)


# In W/m²: an even draught, and one from each side.
shapes = (200, 400 * (x[0] / SIDE - 0.5), 400 * (x[1] / SIDE - 0.5))
draughts = sc.RandomLoads([ufl.inner(own, v) * ufl.dx for own in shapes], correlation_time=60)
heaters = sc.Actuators(
    args.heaters,
    radius=RADIUS,
    footprint=plate_loop.footprint,
    limits=(0, 1200 / args.heaters),
    rate_limit=40 / args.heaters,
    lag=LAG,
)
thermometers = sc.Sensors(4, noise=0.1, spacing=0.05)

horizon = bake(EMISSION, [draughts])
design = sc.place(horizon, actuators=heaters, sensors=thermometers, period=args.period, integral=60)
say(design, design.devices, design.sensor_table)
design.plot(args.output / "hot_plate.png")
design.export(args.output / "bake.c")

periods, aged = round(END / args.period), args.ageing * EMISSION
run = design.simulate(periods, problem=bake(aged, []))
run.plot(args.output / "hot_plate_run.png")
centres = np.array([device.centre for device in design.devices])
outside = plate_loop.run(plate, args.output / "bake.c", centres, design.sensors, args.period, aged)

costs = {
    "as designed, with draughts": design.tracking_error,
    "aged, by simulate": run.tracking_error.mean(),
    "aged, by the C in a plain loop": outside,
}
rows = [f"{name:<32}{np.sqrt(2 * cost) / SIDE:6.3f}" for name, cost in costs.items()]
say("\n".join([f"{'rms error':<32}{'K':>6}", *rows]))
