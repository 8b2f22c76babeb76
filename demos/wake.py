"""Hold the steady flow behind a cylinder at a Reynolds number of 100, against vortex shedding.

    u̇ + (u·∇)u − Δu / 100 + ∇p = forces + gusts,    div u = 0.

Lengths are in diameters, and speeds in the mean inflow. Discs of body force follow noisy probes of
the velocity. Their controller is linear, but every run is on the equations above, and starts from

    steady + share · (shedding − steady),

where `shedding` is one moment of the developed vortex street. The deviation is the root mean square
of u − steady over the channel. A flow is held if that ends below three times the design's own,
which the gusts and the probes' noise keep up.
"""

import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem
from drawing import wake_runs
from wake_model import wake

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="cylinder")
parser.add_argument("--forces", type=int, default=2, help="how many discs (%(default)s)")
parser.add_argument("--probes", type=int, default=4, help="how many (%(default)s)")
parser.add_argument("--time", type=float, default=50, help="of each run (%(default)s)")
parser.add_argument(
    "--shares", type=float, nargs="+", default=[0.2, 0.4], help="to start from (%(default)s)"
)
parser.add_argument(
    "--halvings", type=int, default=0, help="of the gap from held to lost (%(default)s)"
)
args = parser.parse_args()
PERIOD, RADIUS = 0.5, 0.3
# The periods of a run, and those at its end over which it is judged.
PERIODS, LAST = round(args.time / PERIOD), 10

flow = wake(gust=0.02, mesh_file=args.mesh)
mesh = flow.domain.mesh
problem = sc.NonlinearControlProblem(
    flow.F,
    flow.state,
    rate=flow.rate,
    bcs=flow.bcs,
    uncertainty=[flow.gusts],
    acts_on=ufl.TestFunctions(flow.space)[0],  # Forces, and no sources of mass.
    track=ufl.split(flow.state)[0],  # The velocity, and not the pressure.
    target=ufl.split(flow.steady)[0],
    alpha=0.1,
)
places = [(x, y) for x in (1, 2, 3, 4, 5) for y in (-0.7, 0, 0.7)]
forces = sc.Actuators(
    args.forces, radius=RADIUS, footprint=lambda x: 1, at=places, limits=(-1, 1), lag=0.5
)
probes = sc.Sensors(args.probes, noise=0.01, at=places)
design = sc.place(problem, actuators=forces, sensors=probes, period=PERIOD)
design.save(args.output / "wake")
say(design, design.devices, design.sensor_table)

area = mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(mesh))).real)


def deviation(tracking_error: Array | float) -> Array:
    """In per cent of the mean inflow."""
    return 100 * np.sqrt(2 * np.asarray(tracking_error) / area)


expected = float(deviation(design.tracking_error))


def ending(run: sc.Simulation) -> float:
    """The deviation over the last periods."""
    return float(deviation(run.tracking_error[-LAST:].mean()))


def is_held(run: sc.Simulation) -> bool:
    """Whether little more is left than the gusts cause."""
    return ending(run) < 3 * expected


# With all forces off, the gusts alone start the shedding.
off = range(args.forces)
shedding = design.simulate(PERIODS, failed_devices=off)


def start(share: float) -> fem.Function:
    """The flow at a share of the way from the steady one to the shedding."""
    state = flow.steady.copy()
    state.x.array[:] += share * (shedding.state.x.array - flow.steady.x.array)
    return state


def strouhal(run: sc.Simulation) -> str:
    """The frequency of the cross-flow at a probe in the second half, with its standard error."""
    swing = run.readings[PERIODS // 2 :, 0, 1]
    swing = swing - swing.mean()
    rises = np.flatnonzero((swing[:-1] < 0) & (swing[1:] >= 0))
    times = PERIOD * (rises + swing[rises] / (swing[rises] - swing[rises + 1]))
    frequencies = 1 / np.diff(times)
    if len(frequencies) < 2:
        return "unknown, with so few cycles"
    error = frequencies.std(ddof=1) / np.sqrt(len(frequencies))
    return f"{frequencies.mean():.3f} ± {error:.3f}, from {len(frequencies)} cycles"


def row(label: str, share: float, run: sc.Simulation) -> str:
    """A line of the table."""
    offset = ufl.split(start(share))[0] - ufl.split(flow.steady)[0]
    square = fem.assemble_scalar(fem.form(ufl.inner(offset, offset) * ufl.dx)).real
    first = deviation(mesh.comm.allreduce(square) / 2)
    return f"{label:12}{share:7.4g}{first:9.2f}%{ending(run):9.2f}%{abs(run.dials).max():14.2f}"


least = min(args.shares)
free = design.simulate(PERIODS, initial=start(least), failed_devices=off)
runs = {share: design.simulate(PERIODS, initial=start(share)) for share in sorted(args.shares)}
shown = {f"no control, from {least:g}": free}
shown |= {f"control, from {share:g}": run for share, run in runs.items()}
flows = {
    f"The start, {least:g} of the way to shedding": start(least),
    f"Without control, at t = {PERIOD * PERIODS:g}": free.state,
    f"With control, at t = {PERIOD * PERIODS:g}": runs[least].state,
}
curves = {name: (r.times + PERIOD / 2, deviation(r.tracking_error)) for name, r in shown.items()}
wake_runs(args.output / "wake.png", design, RADIUS, flows, curves, expected)

for _ in range(args.halvings):
    lost = [share for share, run in runs.items() if not is_held(run)]
    held = [share for share in runs if share < min(lost, default=np.inf)]
    share = (max(held, default=0) + min(lost)) / 2 if lost else 2 * max(held)
    runs[share] = design.simulate(PERIODS, initial=start(share))

table = [f"{'':12}{'share':>7}{'at first':>10}{'at last':>10}{'largest dial':>14}"]
table.append(row("no control", least, free))
for share, run in sorted(runs.items()):
    table.append(row("held" if is_held(run) else "not held", share, run))
say("\n".join(table))
say(f"the design expects  {expected:.2f}%\nStrouhal number     {strouhal(free)}")
