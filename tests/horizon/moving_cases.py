"""Small horizons, each stated once for both the package and the dense solver.

A case is a function of a communicator, as in `cases`. It returns the arguments of `ControlProblem`
and of `Horizon` together. Data are Functions and Constants, so that the cases share their forms.
"""

import cases
import independent
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from cases import at, constant, function
from dolfinx import fem
from horizon import dense_horizon

import dolfinx_sparsectl as sc

TIMING = ("time", "end", "steps", "initial", "theta", "final")


def heat(
    comm,
    *,
    n=4,
    mesh=None,
    rate=1.0,
    inertia=None,
    conduction=0.3,
    held=True,
    size=1.0,
    offset=0.0,
    end=0.8,
    **changes,
):
    """A plate in a draught, whose load, target and held edge all move.

    Temperatures are `offset` plus `size` times those of the plain case, and loads go with
    `conduction`, so that all units can change.
    """
    mesh = mesh or cases.square(comm, n)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    load, target, edge = (fem.Function(space) for _ in range(3))
    power = size * conduction / 0.3
    flux = constant(mesh, conduction) * ufl.grad(y)
    draught = ufl.dot(constant(mesh, conduction * np.eye(mesh.geometry.dim)[0]), ufl.grad(y))

    def time(now):
        share = now / end
        load.interpolate(lambda x: power * np.sin(3 * share + 4 * x[1]))
        target.interpolate(lambda x: offset + size * np.sin(4 * x[0] - 3 * share) * x[1])
        edge.interpolate(lambda x: offset + size * 0.3 * np.cos(5 * share + x[1]))

    def mass(factor):
        return None if factor is None else constant(mesh, factor) * ufl.inner(y, v) * ufl.dx

    dofs = fem.locate_dofs_geometrical(space, at(0, 0))
    return {
        "a": (ufl.inner(flux, ufl.grad(v)) + ufl.inner(draught, v)) * ufl.dx,
        "rate": mass(rate),
        "inertia": mass(inertia),
        "L": ufl.inner(load, v) * ufl.dx,
        "bcs": [fem.dirichletbc(edge, dofs)] * held,
        "target": target,
        "uncertainty": [cases.bumps(space, 0.5 * power)],
        "alpha": 1e-3,
        "time": time,
        "end": end,
        "steps": 5,
        "initial": lambda x: offset + size * 0.3 * np.cos(x[1] + 2 * x[0]),
    } | changes


def shaken(comm, **changes):
    """The plate with random values on a second edge."""
    arguments = heat(comm, **changes)
    space = cases.space_of(arguments)
    dofs = fem.locate_dofs_geometrical(space, at(0, 1))
    profiles = (lambda x: 1 + 0 * x[0], lambda x: x[1])
    shapes = [fem.dirichletbc(function(space, profile), dofs) for profile in profiles]
    arguments["uncertainty"].append(independent.Values(shapes, np.diag([0.1, 0.2]), [0.1, -0.2]))
    return arguments


def stokes(comm, *, blocked=False, **changes):
    """A cavity whose lid speeds up, so that the pressure is known only up to a constant."""
    mesh = cases.square(comm, 3)
    velocity, pressure = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
    speeds, levels = fem.functionspace(mesh, velocity), fem.functionspace(mesh, pressure)
    lid = fem.Function(speeds)

    def walls(x):
        return np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0)

    if blocked:
        space = ufl.MixedFunctionSpace(speeds, levels)
        bc = fem.dirichletbc(lid, fem.locate_dofs_geometrical(speeds, walls))
        level = function(levels, lambda x: 1 + 0 * x[0])
    else:
        space = fem.functionspace(mesh, mixed_element([velocity, pressure]))
        dofs = fem.locate_dofs_geometrical((space.sub(0), speeds), walls)
        bc, level = fem.dirichletbc(lid, dofs, space.sub(0)), fem.Function(space)
        level.x.array[space.sub(1).collapse()[1]] = 1
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    friction = constant(mesh, 0.05) * ufl.inner(ufl.grad(u), ufl.grad(v))
    gust = function(speeds, lambda x: np.array([x[1] ** 2, np.sin(4 * x[0])]))

    def time(now):
        lid.interpolate(lambda x: np.array([4 * now * x[0] * (1 - x[0]) * x[1], 0 * x[0]]))

    return {
        "a": (friction - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)) * ufl.dx,
        "rate": ufl.inner(u, v) * ufl.dx,
        "bcs": [bc],
        "nullspace": [level],
        "acts_on": v,
        "track": u,
        "target": function(speeds, lambda x: 0.2 * np.array([0.5 - x[1], x[0] - 0.5])),
        "uncertainty": [independent.Loads([ufl.inner(gust, v) * ufl.dx])],
        "alpha": 1e-3,
        "time": time,
        "end": 1.0,
        "steps": 4,
        "initial": 0,
    } | changes


def split(arguments):
    """The package's problem of a case, and the other arguments of its `Horizon`."""
    timing = {name: value for name, value in arguments.items() if name in TIMING}
    return cases.problem({k: v for k, v in arguments.items() if k not in TIMING}), timing


def horizon(arguments):
    """The package's statement of a case."""
    problem, timing = split(arguments)
    return sc.Horizon(problem, **timing)


def reference(comm, case, beta, **options):
    """The dense solution of a case, or of one that returns a list of scenarios."""

    def task(alone):
        stated = case(alone)
        stated = stated if isinstance(stated, list) else [stated]
        return dense_horizon.solve([dense_horizon.Horizon(**s) for s in stated], beta, **options)

    return cases.on_first_rank(comm, task)


def assert_agrees(result, expected, tol=1e-8):
    """The result has converged, its gap holds, and its fields are those of the dense solver."""
    assert result.converged
    assert result.gap <= tol
    assert -1e-11 <= result.objective / expected.objective - 1 <= 1.001 * result.gap + 1e-11
    assert abs(result.uncontrolled_objective / expected.uncontrolled - 1) < 1e-9
    # Strong convexity bounds the error of the control by the root of the gap.
    distance = (2 * (tol + 1e-11) * expected.objective / result.alpha) ** 0.5
    assert abs((2 * result.effort) ** 0.5 - (2 * expected.effort) ** 0.5) <= distance
    assert np.max(abs(independent.gather(result.rms) - expected.rms)) <= 20 * distance
