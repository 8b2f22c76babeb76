"""Warm an office up in the morning, and see what a controller gains by knowing the schedule.

The temperature y solves 20,000 ∂y/∂t − 30 Δy = u in SI units. The outer walls are at 18 °C, and the
windows lose a random amount of heat. The set-point rises from 18 °C to 21 °C within the first hour,
but radiators follow their dials with a lag. A controller for the `Horizon` starts them in time. Its
rival has the same radiators and thermometers, and is told the set-point as that moves.
"""

import warnings
from functools import partial

from mpi4py import MPI

import drawing
import numpy as np
import ufl
from common import command_line, say
from dolfinx import default_scalar_type, fem

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="office_coarse")
parser.add_argument("--heaters", type=int, default=6, help="of 500 W each (%(default)s)")
parser.add_argument("--thermometers", type=int, default=4, help="on partitions (%(default)s)")
parser.add_argument("--steps", type=int, default=40, help="of the horizon (%(default)s)")
parser.add_argument("--mornings", type=int, default=8, help="to simulate (%(default)s)")
args = parser.parse_args()
END, PERIOD = 7200.0, 60.0

room = sc.read_mesh(args.mesh, MPI.COMM_WORLD)
V = fem.functionspace(room.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
setpoint = fem.Constant(room.mesh, default_scalar_type(21))
walls = fem.locate_dofs_topological(V, 1, room.facets("walls"))
gusts = {"mean": -40, "std": 20, "correlation_length": 0.5, "correlation_time": 900}
problem = sc.ControlProblem(
    30 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
    rate=20_000 * ufl.inner(y, v) * ufl.dx,
    bcs=[fem.dirichletbc(default_scalar_type(18), walls, V)],
    target=setpoint,
    inputs={"setpoint": setpoint},
    uncertainty=[sc.MaternField(room.mesh, room.ds("windows"), **gusts)],
    observe=room.dx("floor"),
    control=room.dx("floor"),
    alpha=1e-7,
)


def recipe(time: np.ndarray | float) -> np.ndarray:
    """The set-point in °C."""
    return np.interp(time, [2700, 3300], [18, 21])


def set_time(time: float) -> None:
    """Move the set-point."""
    setpoint.value[...] = recipe(time)


morning = sc.Horizon(
    problem, time=set_time, end=END, steps=args.steps, initial=18, theta=0.6, final=0.05
)
heaters = partial(sc.Actuators, args.heaters, radius=0.3, limits=(0, 500), lag=600)
thermometers = partial(sc.Sensors, args.thermometers, noise=0.1)
design = sc.place(
    morning,
    actuators=heaters(spacing=0.6),
    sensors=thermometers(region=room.ds("partitions"), spacing=1),
    period=PERIOD,
)
say(design, design.devices)
design.plot(args.output / "warm_up_design.png")

# Some radiators serve the warm-up alone, so a design for the settled room finds them idle.
warnings.filterwarnings("ignore", "The devices .* are idle")
rival = sc.place(
    problem,
    actuators=heaters(at=[device.centre for device in design.devices]),
    sensors=thermometers(at=design.sensors),
    period=PERIOD,
)

# A seed gives both controllers the same draughts and the same errors of the thermometers.
periods, seeds = round(END / PERIOD), range(args.mornings)
runs = {
    name: [law.simulate(periods, problem=morning, seed=seed) for seed in seeds]
    for name, law in {"with the schedule": design, "with the set-point alone": rival}.items()
}
costs = {name: np.array([run.cost.mean() for run in own]) for name, own in runs.items()}
costs["difference"] = costs["with the set-point alone"] - costs["with the schedule"]
rows = [
    f"{name:<28}{own.mean():8.3f} ± {own.std(ddof=1) / np.sqrt(len(own)):.3f}"
    for name, own in costs.items()
]
say("\n".join([f"{'mean cost of a morning':<28}", *rows]))
drawing.warm_up(args.output / "warm_up.png", {name: own[0] for name, own in runs.items()}, recipe)
