"""Place loudspeakers and microphones that keep a zone of a room quiet.

At one frequency, the amplitude y of the sound pressure solves −Δy − k²y = u in a room of 5 × 4 m.
Random noise comes in through the left wall, the right wall absorbs (∂y/∂n = iky), and the others
reflect. The loudspeakers are point sources that follow the microphones. Both must stay out of the
quiet zone.

On a complex build of DOLFINx the amplitudes are complex. On a real build they have two components.
"""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

parser = command_line(__doc__)
parser.add_argument("--size", type=int, default=8, help="cells per metre (%(default)s)")
parser.add_argument("--frequency", type=float, default=120.0, help="in Hz (%(default)s)")
parser.add_argument("--loudspeakers", type=int, default=4, help="how many (%(default)s)")
parser.add_argument("--microphones", type=int, default=5, help="how many (%(default)s)")
parser.add_argument("--alpha", type=float, default=1e-4, help="price of effort (%(default)s)")
args = parser.parse_args()

mesh = dmesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [5, 4]], [5 * args.size, 4 * args.size])


def tagged(kind: str, label: Callable[[Array], Array]) -> ufl.Measure:
    """A measure in which each cell or facet has the label of its midpoint."""
    dim = 2 if kind == "dx" else 1
    mesh.topology.create_connectivity(dim, 2)
    entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    labels = label(dmesh.compute_midpoints(mesh, dim, entities).T).astype(np.int32)
    return ufl.Measure(kind, mesh, subdomain_data=dmesh.meshtags(mesh, dim, entities, labels))


ROOM, ZONE, NOISY, ABSORBING = 0, 1, 1, 2
dx = tagged("dx", lambda x: (abs(x[0] - 3.25) < 0.75) & (abs(x[1] - 2.5) < 0.5))
ds = tagged("ds", lambda x: NOISY * np.isclose(x[0], 0) + ABSORBING * np.isclose(x[0], 5))

is_complex = np.issubdtype(dolfinx.default_scalar_type, np.complexfloating)
V = fem.functionspace(mesh, ("Lagrange", 2, () if is_complex else (2,)))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
i_times_y = 1j * y if is_complex else ufl.as_vector((-y[1], y[0]))
k = fem.Constant(mesh, dolfinx.default_scalar_type(2 * np.pi * args.frequency / 343))
a = (ufl.inner(ufl.grad(y), ufl.grad(v)) - k**2 * ufl.inner(y, v)) * dx
a -= k * ufl.inner(i_times_y, v) * ds(ABSORBING)

# The noise has a random phase: its real and its imaginary part are independent fields.
noise = [
    sc.MaternField(mesh, ds(NOISY), std=1, correlation_length=2, direction=part)
    for part in ((1, 1j) if is_complex else ((1, 0), (0, 1)))
]
problem = sc.ControlProblem(
    a,
    uncertainty=noise,
    control=dx(ROOM),
    observe=dx(ZONE),
    control_element=("DG", 0),
    alpha=args.alpha,
)
design = sc.place(
    problem,
    actuators=sc.Actuators(args.loudspeakers, radius=0, spacing=0.4),
    sensors=sc.Sensors(args.microphones, noise=0.01, region=dx(ROOM)),
)
decibels = 10 * np.log10(design.uncontrolled_objective / design.tracking_error)
say(design, design.devices, f"quieter by  {decibels:.1f} dB")

design.plot(args.output / "room.png", errors=True, amplitudes=True)
design.save(args.output / "room")
say(f"The picture is {args.output / 'room.png'}.")
