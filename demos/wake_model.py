"""The wake of a cylinder in a channel: the Navier–Stokes equations, and their linearisation.

    u̇ + (u·∇)u − Δu / Re + ∇p = forces,    div u = 0.

Lengths are in diameters, and speeds in the mean of the parabolic inflow. At Re = 100 the steady
flow is unstable: vortices are shed unless a controller holds it.
"""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_sparsectl as sc

MESHES = Path(__file__).resolve().parents[1] / "meshes"
# The walls of the channel, across the flow.
BOTTOM, TOP = -2.0, 2.1


@dataclass(frozen=True)
class Wake:
    """The flow, for `rate(ẇ, v) + F(w; v) = forces`, with velocity and pressure in `w`.

    Attributes:
        domain: The mesh, with "fluid", "inlet", "outlet", "walls" and "cylinder".
        space: Taylor and Hood's mixed space.
        F: The nonlinear residual, as a form in `state`.
        state: The Function in `F`. It starts as the steady flow.
        steady: The steady flow, about which `problem` is linearised.
        bcs: The inflow, and no slip on the walls and the cylinder.
        rate: The bilinear form of the time derivative, which leaves out the pressure.
        gusts: Random forces upstream of the cylinder.
        problem: Keep the deviation from the steady flow at zero.
    """

    domain: sc.Domain
    space: fem.FunctionSpace
    F: ufl.Form
    state: fem.Function
    steady: fem.Function
    bcs: list[fem.DirichletBC]
    rate: ufl.Form
    gusts: sc.RandomLoads
    problem: sc.ControlProblem


def wake(
    reynolds: float = 100.0,
    gust: float = 0.05,
    alpha: float = 0.1,
    mesh_file: Path = MESHES / "cylinder.msh",
) -> Wake:
    """The wake with its steady flow. Collective.

    Args:
        reynolds: The mean inflow times the diameter, over the viscosity.
        gust: The standard deviation of the random force densities at their peak.
        alpha: The price of control effort.
        mesh_file: A mesh from cylinder.geo.
    """
    domain = sc.read_mesh(mesh_file, MPI.COMM_WORLD)
    mesh = domain.mesh
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    y, p = ufl.TrialFunctions(W)
    v, q = ufl.TestFunctions(W)
    viscosity = fem.Constant(mesh, dolfinx.default_scalar_type(1 / reynolds))

    def stokes(y: ufl.core.expr.Expr, p: ufl.core.expr.Expr) -> ufl.Form:
        friction = viscosity * ufl.inner(ufl.grad(y), ufl.grad(v))
        return (friction - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(y), q)) * ufl.dx

    def carried(y: ufl.core.expr.Expr, by: ufl.core.expr.Expr) -> ufl.Form:
        return ufl.inner(ufl.grad(y) * by, v) * ufl.dx

    V = W.sub(0).collapse()[0]
    inflow = fem.Function(V)
    inflow.interpolate(_parabola)
    rest = fem.Function(V)
    inlet = fem.locate_dofs_topological((W.sub(0), V), 1, domain.facets("inlet"))
    solid = fem.locate_dofs_topological((W.sub(0), V), 1, domain.facets("walls", "cylinder"))
    no_slip = fem.dirichletbc(rest, solid, W.sub(0))
    bcs = [fem.dirichletbc(inflow, inlet, W.sub(0)), no_slip]

    steady = fem.Function(W)
    U = ufl.split(steady)[0]
    a = stokes(y, p) + carried(y, by=U) + carried(U, by=y)
    # Newton's method finds the flow only from that of a thicker fluid.
    for share in (0.25, 0.5, 0.75, 1.0):
        viscosity.value = 1 / (share * reynolds)
        _settle(steady, a, carried(U, by=U), bcs)

    state = steady.copy()
    u, pressure = ufl.split(state)
    F = stokes(u, pressure) + carried(u, by=u)
    rate = ufl.inner(y, v) * ufl.dx

    x = ufl.SpatialCoordinate(mesh)
    size = fem.Constant(mesh, dolfinx.default_scalar_type(gust))
    patch = size * ufl.exp(-((x[0] + 1.2) ** 2 + x[1] ** 2) / 0.2)
    forces = [ufl.inner(patch, v[axis]) * ufl.dx for axis in range(2)]
    gusts = sc.RandomLoads(forces, correlation_time=1.0)
    problem = sc.ControlProblem(
        a,
        rate=rate,
        bcs=[fem.dirichletbc(rest, inlet, W.sub(0)), no_slip],
        uncertainty=[gusts],
        acts_on=v,
        track=y,
        alpha=alpha,
    )
    return Wake(domain, W, F, state, steady, bcs, rate, gusts, problem)


def _parabola(x: np.ndarray) -> np.ndarray:
    """The inflow, with a mean of one."""
    return np.array([6 * (x[1] - BOTTOM) * (TOP - x[1]) / (TOP - BOTTOM) ** 2, 0 * x[1]])


def _settle(flow: fem.Function, a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> None:
    """Newton's method, whose next flow solves `a = L`."""
    options = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    }
    # DOLFINx 0.10 made the prefix an argument.
    prefix = {} if dolfinx.__version__.startswith("0.9") else {"petsc_options_prefix": "wake_"}
    step = LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix)
    for _ in range(20):
        values = step.solve().x.array
        change = np.max(abs(values - flow.x.array), initial=0)
        flow.x.array[:] = values
        if flow.function_space.mesh.comm.allreduce(change, MPI.MAX) < 1e-10:
            return
    raise RuntimeError("Newton's method found no steady flow. Lower the Reynolds number.")
