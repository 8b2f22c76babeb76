"""The three problems of Li and Stadler, and their continuum limits."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc


@dataclass(frozen=True)
class Reference:
    beta: float
    objective: float
    uncontrolled: float
    coverage: float
    largest_rms: float
    beta_max: float


# From a cosine/sine collocation solver on 256×256 points, without finite elements or low rank.
REFERENCES = {
    1: Reference(1e-3, 1.496337e-2, 4.554562e-2, 0.366, 78.6, 1.413e-2),
    2: Reference(1e-3, 2.577466e-2, 2.186546e-1, 0.775, 48.7, 9.54e-2),
    3: Reference(5e-4, 5.21164e-4, 4.302853e-3, 0.236, 11.0, 1.89e-2),
}
DETERMINISTIC = Reference(1e-3, 1.777671e-2, 4.554562e-2, 0.302, 78.6, 1.001e-2)


def left_edge(mesh):
    dim = mesh.topology.dim - 1
    facets = dmesh.locate_entities_boundary(mesh, dim, lambda x: np.isclose(x[0], 0))
    tags = dmesh.meshtags(mesh, dim, np.sort(facets), 1)
    return ufl.Measure("ds", mesh, subdomain_data=tags, subdomain_id=1)


def top_or_bottom(x):
    return np.isclose(x[1], 0) | np.isclose(x[1], 1)


def right(x):
    return np.isclose(x[0], 1)


def target(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * np.exp(2 * x[0]) / 6


def paper_arguments(number, comm, n):
    """The arguments of `ControlProblem` for one of the paper's problems, on n×n squares."""
    mesh = dmesh.create_unit_square(comm, n, n)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    shift = fem.Constant(mesh, default_scalar_type(144 if number == 3 else 0))
    fixed = fem.locate_dofs_geometrical(space, lambda x: top_or_bottom(x) | right(x))
    if number == 2:
        field = sc.EllipticField(mesh, ufl.dx, gamma=400, power=2, zero_on=right)
    else:
        field = sc.EllipticField(mesh, left_edge(mesh), gamma=4, power=1, zero_on=top_or_bottom)
    return {
        "a": (ufl.inner(ufl.grad(y), ufl.grad(v)) - shift * ufl.inner(y, v)) * ufl.dx,
        "bcs": [fem.dirichletbc(default_scalar_type(0), fixed, space)],
        "target": 0 if number == 3 else target,
        "uncertainty": [field],
        "alpha": 1e-5 if number == 1 else 5e-5,
    }


def paper_problem(number, comm, n, **changes):
    return sc.ControlProblem(**paper_arguments(number, comm, n) | changes)
