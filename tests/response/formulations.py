"""Formulations that users write, each stated once for the package and the independent solver."""

import basix.ufl
import cases
import independent
import numpy as np
import ufl
from cases import COVARIANCE, MEAN, at, between, constant, function, measure
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import div, dx, grad, inner


def rectangle(comm, size=1.0, n=4):
    return dmesh.create_rectangle(comm, [[0, 0], [size, size]], [n, n])


def mixed(mesh, *elements):
    parts = [basix.ufl.element(f, mesh.basix_cell(), d, shape=s or None) for f, d, *s in elements]
    return fem.functionspace(mesh, basix.ufl.mixed_element(parts))


def condition(space, marker, values=None):
    """On a space or a subspace."""
    own = space.collapse()[0] if space.component() else space
    data = fem.Function(own) if values is None else function(own, values)
    facets = dmesh.locate_entities_boundary(space.mesh, 1, marker)
    if own is space:
        return fem.dirichletbc(data, fem.locate_dofs_topological(space, 1, facets))
    return fem.dirichletbc(data, fem.locate_dofs_topological((space, own), 1, facets), space)


def everywhere(x):
    return np.ones(x.shape[1], dtype=bool)


def loads(mesh, receiver, size=1.0, length=1.0):
    """Three correlated loads on a scalar or a vector."""
    space = fem.functionspace(mesh, ("Lagrange", 1, receiver.ufl_shape))
    shapes = [form.coefficients()[0] for form in cases.bumps(space, size, length).forms]
    return independent.Loads([inner(shape, receiver) * dx for shape in shapes], COVARIANCE, MEAN)


def parabola(k, length=1.0):
    return lambda x: np.array([np.sin(k * np.pi * x[1] / length), 0 * x[0]])


def stokes(comm, *, blocked=False, enclosed=False, viscosity=1.0, length=1.0):
    """Forces act, and the velocity is tracked. A channel has an uncertain inflow."""
    mesh = rectangle(comm, length)
    if blocked:
        V, Q = (fem.functionspace(mesh, element) for element in (("P", 2, (2,)), ("P", 1)))
        W = ufl.MixedFunctionSpace(V, Q)
    else:
        W = mixed(mesh, ("P", 2, 2), ("P", 1))
        V, Q = W.sub(0), W.sub(1)
    (y, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    viscous = constant(mesh, viscosity) * inner(grad(y), grad(v))
    force = viscosity / length**2
    arguments = {
        "a": (viscous - inner(p, div(v)) - inner(div(y), q)) * dx,
        "uncertainty": [loads(mesh, v, 20 * force, length)],
        "acts_on": v,
        "track": y,
        "target": constant(mesh, (0.3, 0.0)),
        "alpha": 1e-5 / force**2,
    }
    if not enclosed:
        shapes = [condition(V, at(0, 0), parabola(k, length)) for k in (1, 2, 3)]
        arguments["uncertainty"].append(independent.Values(shapes, COVARIANCE / 9, MEAN))
        return arguments | {"bcs": [condition(V, lambda x: abs(x[1] / length - 0.5) > 0.499)]}
    level = fem.Function(Q if blocked else W)
    (level if blocked else level.sub(1)).interpolate(lambda x: 1 + 0 * x[0])
    lid = condition(V, at(1, length), lambda x: np.array([np.sin(np.pi * x[0] / length), 0 * x[0]]))
    return arguments | {"bcs": [condition(V, everywhere), lid], "nullspace": [level]}


def steel(comm, *, free=False):
    """Stresses in Pa are tracked in a plate of 10 cm, and tractions act on its upper edge."""
    mesh = rectangle(comm, 0.1, 6)
    V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    y, v, young = ufl.TrialFunction(V), ufl.TestFunction(V), constant(mesh, 2e11)
    strain = ufl.sym(grad(y))
    stress = young / 1.3 * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(2))
    arguments = {
        "a": inner(stress, grad(v)) * dx,
        "uncertainty": [loads(mesh, v, 1e7, 0.1)],
        "control": measure(mesh, "ds", at(1, 0.1)),
        "acts_on": ufl.dot(v, ufl.FacetNormal(mesh)),
        "track": stress,
        "target": constant(mesh, [[1e5, 0], [0, -2e5]]),
        "alpha": 1e-3,
    }
    if not free:
        return arguments | {"bcs": [condition(V, at(1, 0))]}
    motions = [
        lambda x: [1 + 0 * x[0], 0 * x[0]],
        lambda x: [0 * x[0], 1 + 0 * x[0]],
        lambda x: [-x[1], x[0]],
    ]
    return arguments | {"nullspace": [function(V, lambda x, m=m: np.array(m(x))) for m in motions]}


def plate(comm):
    """A Reissner–Mindlin plate of steel, 2 cm thick. Forces act, and no moments."""
    mesh = rectangle(comm)
    W = mixed(mesh, ("P", 2), ("P", 2, 2))
    (w, theta), (v, eta) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    bending, shear = constant(mesh, 2e11 * 0.02**3 / 12 / 0.91), constant(mesh, 2e11 * 0.02 / 3.12)
    moments = 0.7 * inner(ufl.sym(grad(theta)), grad(eta)) + 0.3 * inner(div(theta), div(eta))
    return {
        "a": (bending * moments + shear * inner(grad(w) - theta, grad(v) - eta)) * dx,
        "bcs": [condition(W.sub(i), at(0, 0)) for i in range(2)],
        "uncertainty": [loads(mesh, v, 1e3)],
        "acts_on": v,
        "track": w,
        "alpha": 1e-15,
    }


def supg(comm):
    """Heat in moving air. The stabilisation tests every load, the control too."""
    mesh = rectangle(comm, 2.0, 8)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    y, v, wind = ufl.TrialFunction(V), ufl.TestFunction(V), constant(mesh, (0.3, 0.1))
    tested = v + ufl.CellDiameter(mesh) / (2 * 0.32) * ufl.dot(wind, grad(v))
    return {
        "a": (0.026 * inner(grad(y), grad(v)) + 1200 * inner(ufl.dot(wind, grad(y)), tested)) * dx,
        "bcs": [condition(V, at(0, 0), lambda x: 291 + 0 * x[0])],
        "uncertainty": [loads(mesh, tested, 300, 2.0)],
        "acts_on": tested,
        "target": 294.0,
        "alpha": 1e-7,
    }


def axisymmetric(comm):
    """Heat in a copper cylinder, whose radius is the first coordinate."""
    mesh = rectangle(comm, 0.05, 8)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    y, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0]
    return {
        "a": 400 * r * inner(grad(y), grad(v)) * dx,
        "bcs": [condition(V, at(0, 0.05), lambda x: 293 + 0 * x[0])],
        "uncertainty": [loads(mesh, r * v, 1e6, 0.05)],
        "control": measure(mesh, "dx", between(1, 0.0125, 0.05)),
        "weight": r,
        "target": 295.0,
        "alpha": 1e-14,
    }


def darcy(comm, resistance=1e12, length=100.0):
    """Raviart–Thomas flow. Wells are sources of mass, and the pressure is tracked."""
    mesh = rectangle(comm, length, 5)
    W = mixed(mesh, ("RT", 1), ("DG", 0))
    (flux, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    rate = 1e5 / (resistance * length**2)
    drag = constant(mesh, resistance) * inner(flux, v)
    return {
        "a": (drag - inner(p, div(v)) + inner(div(flux), q)) * dx,
        "bcs": [condition(W.sub(0), at(1, 0))],
        "uncertainty": [loads(mesh, q, 10 * rate, length)],
        "acts_on": q,
        "track": p,
        "target": constant(mesh, 1e5),
        "control_element": ("DG", 0),
        "alpha": 1e-4 * (1e5 / rate) ** 2,
    }


def eddy_currents(comm):
    """A state in H(curl), whose curl is tracked."""
    mesh = rectangle(comm)
    V = fem.functionspace(mesh, ("N1curl", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return {
        "a": (inner(ufl.curl(y), ufl.curl(v)) + inner(y, v)) * dx,
        "bcs": [condition(V, everywhere)],
        "uncertainty": [loads(mesh, v)],
        "track": ufl.curl(y),
        "alpha": 1e-2,
    }


def neumann(comm):
    arguments = cases.poisson(comm, 6)
    level = function(cases.space_of(arguments), lambda x: 3 + 0 * x[0])
    return arguments | {"bcs": [], "nullspace": [level]}


def dirichlet(comm):
    """Shapes that overlap each other and a certain value, and one on an edge of its own."""
    arguments = cases.poisson(comm, 6)
    V = cases.space_of(arguments)
    shapes = [
        condition(V, at(0, 0), lambda x: x[1]),
        condition(V, at(0, 0), lambda x: np.cos(4 * x[1])),
        condition(V, at(0, 1), lambda x: 1 + 0 * x[1]),
    ]
    return arguments | {
        "bcs": [condition(V, at(0, 0), lambda x: 0.5 - x[1])],
        "uncertainty": [independent.Values(shapes, COVARIANCE, MEAN)],
    }


ALL = {
    "stokes": stokes,
    "enclosed": lambda comm: stokes(comm, enclosed=True),
    "steel": steel,
    "free steel": lambda comm: steel(comm, free=True),
    **{
        f.__name__: f for f in (plate, supg, axisymmetric, darcy, eddy_currents, neumann, dirichlet)
    },
}
