"""Place floor heating in an office with uncertain draughts at the windows.

The temperature y solves −Δy = u. It is 18 °C at the outer walls, no heat crosses the partitions,
and the windows lose a random flux. The target is 21 °C, and heaters may cover a given share of
the free floor. The layout found is compared with two regular grids and with a strip along the
façade, all of the same area.
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import Array, command_line, corners_of, draw, gather, outline, say, write
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import dolfinx_sparsectl as sc

parser = command_line(__doc__, mesh="office")
parser.add_argument("--coverage", type=float, default=0.1, help="share of floor (%(default)s)")
parser.add_argument("--alpha", type=float, default=1e-4, help="price of effort (%(default)s)")
args = parser.parse_args()

comm = MPI.COMM_WORLD
domain = sc.read_mesh(args.mesh, comm)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
walls = fem.locate_dofs_topological(V, 1, domain.facets("walls"))
draught = sc.MaternField(domain.mesh, domain.ds("windows"), mean=-3, std=2, correlation_length=0.5)
say(domain)


def heating(region: ufl.Measure) -> sc.ControlProblem:
    """The problem, with heaters allowed on `region`."""
    return sc.ControlProblem(
        ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        bcs=[fem.dirichletbc(18.0, walls, V)],
        target=21.0,
        uncertainty=[draught],
        control=region,
        # A heater covers whole cells, so that the areas of two layouts compare exactly.
        control_element=("DG", 0),
        alpha=args.alpha,
    )


result = sc.place(heating(domain.dx("floor")), coverage=args.coverage)
say(result, result.devices)
args.output.mkdir(parents=True, exist_ok=True)
result.save(args.output / "office")

# Later, in another program: load the law and apply it to today's draught.
law = sc.load(args.output / "office", comm)
today = law.control(lambda x: -3 - 2 * np.sin(x[0]))
say(f"Today's strongest heating is {comm.allreduce(today.x.array.max(initial=0), MPI.MAX):.1f}.")

# How good is the layout? To build its rivals, take the centre of each cell and its free floor area.
cellwise = result.support.function_space
owned = cellwise.dofmap.index_map.size_local
centres = cellwise.tabulate_dof_coordinates()[:, :2]
areas = fem.assemble_vector(fem.form(ufl.TestFunction(cellwise) * domain.dx("floor"))).array[:owned]
room = np.concatenate(comm.allgather(domain.mesh.geometry.x[:, :2])).max(axis=0)


def area_of(layout: fem.Function) -> float:
    """The area of a layout in m²."""
    return comm.allreduce(areas @ layout.x.array[:owned])


def nearest(distances: Array) -> ufl.Measure:
    """The nearest cells of the floor, until they have at least the area of our layout."""
    everywhere = np.concatenate(comm.allgather(np.c_[distances[:owned], areas]))
    radii, sizes = everywhere[np.argsort(everywhere[:, 0])].T
    radius = radii[np.searchsorted(np.cumsum(sizes), area_of(result.support) * (1 - 1e-12))]
    cells = domain.cells("floor")
    cells = cells[distances[cellwise.dofmap.list[cells, 0]] <= radius]
    tags = dmesh.meshtags(domain.mesh, 2, cells, 1)
    return ufl.Measure("dx", domain.mesh, subdomain_data=tags, subdomain_id=1)


def grid(columns: int, rows: int) -> ufl.Measure:
    """Round heaters, evenly spread over the room."""
    spacing = room / (columns, rows)
    return nearest(np.linalg.norm(centres % spacing - spacing / 2, axis=1))


# A layout chosen by hand is a control region, and β = 0 gives its best control law.
layouts = {"grid of 4 × 3": grid(4, 3), "grid of 7 × 6": grid(7, 6)}
layouts["strip at the façade"] = nearest(centres[:, 1])
rivals = {name: sc.solve(heating(region), beta=0) for name, region in layouts.items()}

rows = [f"{'layout':<20}{'area':>8}{'tracking error':>16}{'effort':>10}{'objective':>11}"]
for name, case in {"placed": result, **rivals}.items():
    rows.append(
        f"{name:<20}{area_of(case.support):8.3f}{case.tracking_error:16.4f}"
        f"{case.effort:10.0f}{case.objective:11.6f}"
    )
say("\n".join(rows))

# The rest draws the picture.
tables = fem.Function(cellwise)
tables.x.array[:owned] = areas == 0
corners, is_table = gather(tables)


def edges(group: str) -> Array:
    """The ends of the facets in a group."""
    ends = corners_of(domain.mesh, 1, domain.facets(group))
    return np.concatenate(comm.allgather(ends[..., :2]))


def frame(axes: Axes, width: float) -> None:
    """Draw the walls and windows."""
    styles = {"partitions": ("0.6", 0.4), "walls": ("0.15", 1), "windows": ("#2aa5e0", 1)}
    for group, (colour, share) in styles.items():
        lines = LineCollection(list(edges(group)), color=colour, lw=share * width, clip_on=False)
        axes.add_collection(lines).set_capstyle("projecting")
    axes.set(aspect="equal", xlim=(-0.08, room[0] + 0.08), ylim=(-0.08, room[1] + 0.08))
    axes.set_axis_off()


figure = Figure(figsize=(11, 5), layout="constrained")
left, right = figure.subfigures(1, 2)
plan = left.subplots()
left.suptitle(f"Where to heat, with {result.coverage:.0%} of the free floor", weight="bold")
for cells, colour in [(corners, "#f6f5f2"), (corners[is_table[:, 0] > 0], "#dcc9a8")]:
    plan.add_collection(PolyCollection(list(cells[..., :2]), color=colour, linewidth=0.4))
heated = gather(result.support)[1][:, 0] > 0
rms = gather(result.rms)[1][heated, 0]
heaters = PolyCollection(list(corners[heated, :, :2]), array=rms, edgecolor="face", linewidth=0.4)
heaters.set(cmap=ListedColormap(colormaps["YlOrRd"](np.linspace(0.25, 1))), clim=(0, rms.max()))
plan.add_collection(heaters)
frame(plan, 4)
scale = left.colorbar(heaters, cax=plan.inset_axes((0.83, 0.88, 0.15, 0.025)), location="bottom")
scale.ax.set_title("heating (rms)", size=9)
for x, name in [(1.6, "window"), (3, "wall at 18 °C"), (4.4, "window")]:
    plan.text(x, -0.12, name, ha="center", va="top", color="0.15" if x == 3 else "#1583b8")
for centre in [(1.6, 2.4), (4.4, 2.4), (2.3, 4.05)]:
    plan.text(*centre, "table", ha="center", va="center", color="#6f5c3c")

right.suptitle("Temperature and tracking error, at equal area", weight="bold")
panels = right.subplots(2, 2)
for axes, (name, case) in zip(panels.flat, ({"this layout": result} | rivals).items(), strict=True):
    colours = draw(axes, gather(case.state(lambda x: np.full(x.shape[1], -3.0))), "")
    colours.set_clim(18, 24)
    outline(axes, gather(case.support), width=0.5)
    outline(axes, (corners, is_table), "#cdb68c")
    frame(axes, 2)
    axes.set_title(f"{name}: {case.tracking_error:.2f}", size=10)
right.colorbar(colours, ax=panels, label="°C at the mean draught", shrink=0.7)
write(figure, args.output / "office.png")
