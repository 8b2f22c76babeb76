"""Place heaters and thermometers in an office with uncertain draughts at the windows.

The temperature y solves −Δy = u. It is 18 °C at the outer walls, no heat crosses the partitions,
the windows lose a random flux, and the target is 21 °C.

First comes hardware that can be bought: a few heaters with one dial each, which follow a few noisy
thermometers on the partitions. It is designed for a temperature that has settled, and then with the
heat capacity of the air, for a controller that runs once a minute. Last comes floor heating on a
share of the free floor. Its layout is compared with the paper's method, two regular grids and a
strip, all of the same area.
"""

from mpi4py import MPI

import by_hand
import drawing
import numpy as np
import ufl
from common import command_line, say
from dolfinx import fem

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="office")
parser.add_argument("--heaters", type=int, default=6, help="how many (%(default)s)")
parser.add_argument("--watts", type=float, default=500.0, help="of each at most (%(default)s)")
parser.add_argument("--thermometers", type=int, default=4, help="how many (%(default)s)")
parser.add_argument("--period", type=float, default=60.0, help="in seconds (%(default)s)")
parser.add_argument("--coverage", type=float, default=0.1, help="share of floor (%(default)s)")
parser.add_argument("--alpha", type=float, default=1e-4, help="price of effort (%(default)s)")
args = parser.parse_args()

comm = MPI.COMM_WORLD
domain = sc.read_mesh(args.mesh, comm)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
walls = fem.locate_dofs_topological(V, 1, domain.facets("walls"))
draught = sc.MaternField(
    domain.mesh, domain.ds("windows"), mean=-3, std=2, correlation_length=0.5, correlation_time=900
)
say(domain)


def heating(
    region: ufl.Measure, conductance: float = 1.0, capacity: float = 0.0
) -> sc.ControlProblem:
    """The problem, with heaters allowed on `region`.

    With a conductance in W/K, u is in W/m², and the heat capacity is in J/K for each m².
    """
    return sc.ControlProblem(
        ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        rate=capacity / conductance * y * v * ufl.dx if capacity else None,
        bcs=[fem.dirichletbc(18.0, walls, V)],
        target=21.0,
        uncertainty=[draught],
        control=region,
        acts_on=v / conductance,
        # A heater covers whole cells, so that the areas of two layouts compare exactly.
        control_element=("DG", 0),
        alpha=args.alpha / conductance**2,
    )


# Hardware: where do the heaters and the thermometers go?
heaters = sc.Actuators(
    args.heaters, radius=0.25, footprint=lambda x: 1, spacing=0.6, limits=(0, args.watts)
)
thermometers = sc.Sensors(args.thermometers, noise=0.1, region=domain.ds("partitions"), spacing=1)
design = sc.place(heating(domain.dx("floor"), 30.0), actuators=heaters, sensors=thermometers)
say(design, design.devices)
design.save(args.output / "office_hardware")

# Later, in another program: load the law, read the thermometers, and set the dials.
law = sc.load(args.output / "office_hardware", comm)
now = np.array([device.dial_mean for device in law.devices])
watts = law.dials(readings=np.full(args.thermometers, 20.5), applied=now)
say(f"If all thermometers show 20.5 °C, the dials go from {now.round()} to {watts.round()} W.")

# In time: the air has a heat capacity, and a draught lasts for about a quarter of an hour.
room = heating(domain.dx("floor"), 30.0, capacity=3000.0)
timed = sc.place(room, actuators=heaters, sensors=thermometers, period=args.period)
say(timed, timed.devices)
timed.save(args.output / "office_controller")
watts = timed.controller().step(np.full(args.thermometers, 20.5))
say(f"If all thermometers show 20.5 °C, the controller's first step is to {watts.round()} W.")
timed.simulate(120).plot(args.output / "office_run.png")

# Floor heating: which area is best? A layout by hand is a control region, solved with β = 0.
model = sc.reduce(heating(domain.dx("floor")))
result = sc.place(model, coverage=args.coverage)
say(result, result.devices)
result.save(args.output / "office")
layouts = by_hand.layouts(domain, by_hand.area_of(domain, result))
rivals = {name: sc.solve(heating(region), beta=0) for name, region in layouts.items()}
priced = sc.solve(model, coverage=args.coverage).refit()

rows = [f"{'layout':<20}{'area':>8}{'tracking error':>16}{'effort':>10}{'objective':>11}"]
for name, case in {"placed": result, "solve, refitted": priced, **rivals}.items():
    area, error = by_hand.area_of(domain, case), case.tracking_error
    rows.append(f"{name:<20}{area:8.3f}{error:16.4f}{case.effort:10.0f}{case.objective:11.6f}")
say("\n".join(rows))

plan = drawing.FloorPlan(domain)
plan.hardware(
    args.output / "office.png", design, heaters.radius, design.state(draught.sample(seed=1))
)
plan.areas(args.output / "office_area.png", result, rivals)
