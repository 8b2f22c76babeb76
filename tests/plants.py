"""Small problems in time, with the hardware that may be placed in them.

A plant is a function of a communicator that returns the arguments of `ControlProblem`. The sources
are plain records, so that `whole_loop.py` can model the same plant without the package.
"""

from dataclasses import dataclass
from itertools import product

import basix.ufl
import numpy as np
import ufl
from cases import at, clamp, constant, function, measure
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc


@dataclass
class Loads:
    forms: list
    correlation_time: float
    frequency: float = 0.0
    mean: tuple | None = None


@dataclass
class Values:
    shapes: list
    correlation_time: float
    frequency: float = 0.0


def source(record):
    if not isinstance(record, Loads | Values):
        return record
    first, *_ = rest = dict(vars(record))
    kind = sc.RandomLoads if isinstance(record, Loads) else sc.RandomDirichlet
    return kind(rest.pop(first), **rest)


def problem(arguments):
    return sc.ControlProblem(**arguments | {"uncertainty": map(source, arguments["uncertainty"])})


def blob(centre, width, height):
    return lambda x: height * np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width)


def blobs(space, centres, width, height):
    x, v = ufl.SpatialCoordinate(space.mesh), ufl.TestFunction(space)
    numbers = (constant(space.mesh, [*centre, width, height]) for centre in centres)
    bells = ((x - ufl.as_vector([c[0], c[1]]), c[2], c[3]) for c in numbers)
    return [
        ufl.inner(size * ufl.exp(-ufl.dot(d, d) / w), v) * ufl.dx(degree=6) for d, w, size in bells
    ]


def scalar_forms(mesh, stiffness, flow=0.0, reaction=0.0):
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    c = constant(mesh, [stiffness, flow, reaction])
    return (
        c[0] * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
        + ufl.inner(c[1] * y.dx(0) + c[2] * y, v) * ufl.dx
    )


def space_of(form):
    return form.arguments()[0].ufl_function_space()


def on_space(form, *coefficients):
    """A form like `scalar_forms`, on the same space as `form`."""
    other = scalar_forms(space_of(form).mesh, *coefficients)
    return ufl.replace(other, dict(zip(other.arguments(), form.arguments(), strict=True)))


def duct(comm, cells=(32, 8)):
    """Air carries three random sources of heat towards an observed zone."""
    mesh = dmesh.create_rectangle(comm, [[0, 0], [4, 1]], cells)
    a = scalar_forms(mesh, 0.05, 1.0)
    forms = blobs(space_of(a), [(0.5, 0.25), (1.2, 0.75), (1.9, 0.4)], 0.04, 8)
    return {
        "a": a,
        "rate": on_space(a, 0, 0, 1),
        "bcs": [clamp(space_of(a), at(0, 0))],
        "uncertainty": [Loads(forms, 0.5)],
        "observe": measure(mesh, "dx", lambda x: x[0] > 3 - 1e-9),
        "alpha": 1e-4,
    }


DUCT = {
    "actuators": sc.Actuators(
        2, radius=0.13, at=[*product([0.5, 1.25, 2, 2.75, 3.5], [0.25, 0.75])]
    ),
    "sensors": sc.Sensors(2, noise=0.02, at=[*product([0.75, 1.5, 2.25, 3, 3.75], [0.25, 0.75])]),
    "period": 0.1,
}


def drum(comm, stiffness=1.0, cells=(14, 10), mesh=None):
    """A membrane with little damping."""
    mesh = mesh or dmesh.create_rectangle(comm, [[0, 0], [1.4, 1]], cells)
    a = scalar_forms(mesh, stiffness)

    def rim(x):
        return at(0, 0)(x) | at(0, 1.4)(x) | at(1, 0)(x) | at(1, 1)(x)

    return {
        "a": a,
        "rate": on_space(a, 0.003, 0, 0.2),
        "inertia": on_space(a, 0, 0, 1),
        "bcs": [clamp(space_of(a), rim)],
        "uncertainty": [Loads(blobs(space_of(a), [(0.25, 0.3), (1.1, 0.8)], 0.03, 30), 0.05)],
        "alpha": 1e-5,
    }


DRUM = {
    "actuators": sc.Actuators(2, radius=0.11, at=[*product([0.2, 0.5, 0.8, 1.1], [0.2, 0.5, 0.8])]),
    "sensors": sc.Sensors(2, noise=0.003, at=[*product([0.3, 0.7, 1.1], [0.2, 0.5, 0.8])]),
    "period": 0.04,
}


def slab(comm, n=8, reaction=0.0, **changes):
    """Heat in a square, with a target and loads that have a mean. `reaction` < −2.5 is unstable."""
    a = scalar_forms(dmesh.create_unit_square(comm, n, n), 1.0, 0.0, reaction)
    forms = blobs(space_of(a), [(0.3, 0.3), (0.8, 0.7)], 0.05, 20)
    return {
        "a": a,
        "rate": on_space(a, 0, 0, 1),
        "bcs": [clamp(space_of(a), at(0, 0))],
        "target": 0.5,
        "uncertainty": [Loads(forms, 0.4, mean=(-0.5, 0.2))],
        "alpha": 1e-4,
    } | changes


def cavity(comm, n=4, **changes):
    """Stokes flow in a closed box, stirred by two random forces. The pressure has no rate."""
    mesh = dmesh.create_unit_square(comm, n, n)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    velocity, pressure = space.sub(0).collapse()[0], fem.Function(space)
    pressure.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
    mesh.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(
        (space.sub(0), velocity), 1, dmesh.exterior_facet_indices(mesh.topology)
    )
    forces = [fem.Function(velocity) for _ in range(2)]
    forces[0].interpolate(lambda x: np.outer([1, 0], blob((0.4, 0.7), 0.05, 10)(x)))
    forces[1].interpolate(lambda x: np.outer([0, 1], blob((0.7, 0.3), 0.05, 10)(x)))
    terms = (
        constant(mesh, 0.1) * ufl.inner(ufl.grad(u), ufl.grad(v))
        - ufl.inner(p, ufl.div(v))
        - ufl.inner(ufl.div(u), q)
    )
    return {
        "a": terms * ufl.dx,
        "rate": ufl.inner(u, v) * ufl.dx,
        "bcs": [fem.dirichletbc(fem.Function(velocity), walls, space.sub(0))],
        "nullspace": [pressure],
        "acts_on": v,
        "track": u,
        "uncertainty": [Loads([ufl.inner(f, v) * ufl.dx for f in forces], 0.3)],
        "alpha": 1e-4,
    } | changes


def patch(centre, radius, inside, outside=0.0):
    """A coefficient with one value near a point of a rod, and another elsewhere."""
    return lambda x: np.where(abs(x[0] - centre) < radius, inside, outside)


def by_cell(mesh, values):
    """A number or a callable, as a Function that is constant on each cell."""
    space = fem.functionspace(mesh, ("DG", 0))
    return function(space, values if callable(values) else lambda x: values + 0 * x[0])


def rod_form(space, stiffness=0.0, flow=0.0, reaction=0.0):
    """Like `scalar_forms`, with a reaction that may vary along a rod."""
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    c = constant(space.mesh, [stiffness, flow])
    lower = c[1] * y.dx(0) + by_cell(space.mesh, reaction) * y
    return (c[0] * ufl.inner(y.dx(0), v.dx(0)) + ufl.inner(lower, v)) * ufl.dx


def rod(
    comm,
    cells=20,
    *,
    mesh=None,
    stiffness=1.0,
    flow=0.0,
    reaction=0.0,
    capacity=1.0,
    loads=(1.0,),
    time=1.0,
    held=True,
    **changes,
):
    """Heat in a rod, by default with the time constant 1/π². `time` is that of the loads."""
    mesh = mesh or dmesh.create_unit_interval(comm, cells)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    v = ufl.TestFunction(space)
    return {
        "a": rod_form(space, stiffness, flow, reaction),
        "rate": rod_form(space, reaction=capacity),
        "bcs": [clamp(space, lambda x: at(0, 0)(x) | at(0, 1)(x))] if held else [],
        "uncertainty": [Loads([ufl.inner(by_cell(mesh, f), v) * ufl.dx for f in loads], time)],
        "alpha": 1e-3,
    } | changes


def string(comm, cells=12, *, friction=0.2, viscosity=0.003, **changes):
    """A rod with inertia. A negative `friction` feeds its modes."""
    stated = rod(comm, cells, **changes)
    space = space_of(stated["a"])
    return stated | {
        "rate": rod_form(space, viscosity, reaction=friction),
        "inertia": rod_form(space, reaction=1.0),
    }


def whirl(
    comm, cells, *, spin, reaction, stiffness=0.01, mesh=None, loads=(1.0,), time=1.0, **more
):
    """Two fields on a rod, which turn into each other at the rate `spin`. The first is driven."""
    mesh = mesh or dmesh.create_unit_interval(comm, cells)
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    lower = by_cell(mesh, reaction) * y + by_cell(mesh, spin) * ufl.as_vector([-y[1], y[0]])
    diffusion = constant(mesh, stiffness) * ufl.inner(y.dx(0), v.dx(0))
    return {
        "a": (diffusion + ufl.inner(lower, v)) * ufl.dx,
        "rate": ufl.inner(y, v) * ufl.dx,
        "bcs": [],
        "acts_on": v[0],
        "uncertainty": [Loads([ufl.inner(by_cell(mesh, f), v[0]) * ufl.dx for f in loads], time)],
        "alpha": 1e-3,
    } | more


def on_rod(devices=(0.5,), points=(0.4,), noise=0.01, limits=None):
    """Point sources and sensors at given places, as arguments of `place` and `WholeLoop.of`."""
    return {
        "actuators": sc.Actuators(len(devices), radius=0, at=np.c_[[*devices]], limits=limits),
        "sensors": sc.Sensors(len(points), noise=noise, at=np.c_[[*points]]),
    }
