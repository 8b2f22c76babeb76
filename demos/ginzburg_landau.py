"""Place one actuator and one sensor in a model of an unstable flow, and compare with a publication.

The complex Ginzburg–Landau equation on (−25, 25), with zero ends, is

    dq/dt = −(2 + 0.4i) q′ + (1 − i) q″ + (μ₀ − 0.04 − 0.005 x²) q + g(x − x_a) u + w,

with g(x) = exp(−x²/0.32), and a load w that is white in space and time. The sensor reads
∫ g(x − x_s) q with white noise of intensity 1e-6. The squared H₂ norm is E(∫|q|² + |u|²/49). The
positions and norms to compare with are those of Oehler and Illingworth (2018).

The real and the imaginary part are two components. White noise is stood in for by 100 sine loads
in each component with a short correlation time, and by a short period.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from common import Array, command_line, say
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

# For each μ₀: the actuator's position, the sensor's, and the H₂ norm.
PUBLISHED = {0.38: (-1.027, 0.997, 6.1695), 0.41: (-1.121, 1.087, 6.6834)}

parser = command_line(__doc__)
parser.add_argument(
    "--growth", type=float, nargs="+", default=[*PUBLISHED], help="μ₀ (%(default)s)"
)
parser.add_argument("--cells", type=int, default=400, help="how many (%(default)s)")
parser.add_argument("--loads", type=int, default=100, help="sines per component (%(default)s)")
args = parser.parse_args()
CORRELATION_TIME, PERIOD = 0.01, 0.02

mesh = dmesh.create_interval(MPI.COMM_WORLD, args.cells, [-25, 25])
V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
q, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0]
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0]), 25))


def times(number: complex, pair: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """The product of a complex number and a pair of a real and an imaginary part."""
    return ufl.as_matrix([[number.real, -number.imag], [number.imag, number.real]]) * pair


def sine(wave: int, component: int) -> ufl.Form:
    """A load of norm one in one component."""
    shape, unit = fem.Function(V), np.eye(2)[component, :, None] / 5
    shape.interpolate(lambda x: unit * np.sin(wave * np.pi * (x[0] + 25) / 50))
    return ufl.inner(shape, v) * ufl.dx


def bell(offsets: Array) -> Array:
    """The footprint g."""
    return np.exp(-(offsets[0] ** 2) / 0.32)


# Each component has half of a complex intensity. White noise of intensity W is a variance of
# W / (2 correlation_time) in a load, and one of W / period in a reading.
forms = [sine(wave, component) for wave in range(1, 1 + args.loads) for component in range(2)]
variance = 0.5 / (2 * CORRELATION_TIME) * np.eye(len(forms))
loads = sc.RandomLoads(forms, covariance=variance, correlation_time=CORRELATION_TIME)
# A dial is u ∫g, and a reading is the published one over ∫g. Effort is ½ u² ∫g².
integral, square_integral = np.sqrt(0.32 * np.pi), np.sqrt(0.16 * np.pi)
actuator = sc.Actuators(1, radius=2, footprint=bell)
sensor = sc.Sensors(1, noise=np.sqrt(0.5e-6 / PERIOD) / integral, radius=2, footprint=bell)

rows = [f"{'μ₀':>5}{'':>11}{'actuator':>10}{'sensor':>9}{'H₂ norm':>9}"]
for growth in args.growth:
    gain = fem.Constant(mesh, dolfinx.default_scalar_type(growth)) - 0.04 - 0.005 * x**2
    drift = ufl.inner(times(2 + 0.4j, q.dx(0)) - gain * q, v)
    problem = sc.ControlProblem(
        (drift + ufl.inner(times(1 - 1j, q.dx(0)), v.dx(0))) * ufl.dx,
        rate=ufl.inner(q, v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(V), ends)],
        uncertainty=[loads],
        alpha=1 / (49 * square_integral),
    )
    design = sc.place(problem, actuators=actuator, sensors=sensor, period=PERIOD)
    design.save(args.output / f"ginzburg_landau_{growth:g}")
    found = (design.devices[0].centre[0], design.sensors[0, 0], np.sqrt(2 * design.objective))
    for name, row in {"found": found, "published": PUBLISHED.get(growth)}.items():
        if row:
            rows.append(f"{growth:5.2f}{name:>11}{row[0]:10.3f}{row[1]:9.3f}{row[2]:9.4f}")
say("\n".join(rows))
