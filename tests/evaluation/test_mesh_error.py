"""The mesh error, against the same law on problems that are stated at a higher degree by hand."""

import cases
import independent
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hardware import FOUR, THREE
from response import formulations

import dolfinx_sparsectl as sc


def boundary_values(mesh, degree):
    """Certain and random Dirichlet values, on two sides that meet."""
    space = fem.functionspace(mesh, ("Lagrange", degree))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    shapes = [formulations.condition(space, cases.at(1, 0), lambda x: 1 - x[0])]
    shapes += [formulations.condition(space, cases.at(0, 1), lambda x: x[1])]
    return {
        "a": (ufl.inner(ufl.grad(y), ufl.grad(v)) - cases.constant(mesh, 0.0) * ufl.inner(y, v))
        * ufl.dx,
        "bcs": [formulations.condition(space, cases.at(1, 0), lambda x: 0.5 - x[0] / 2)],
        "uncertainty": [independent.Values(shapes, np.eye(2), np.ones(2))],
        "target": cases.wave,
        "alpha": 1e-3,
    }


def test_boundary_values_and_an_edge_across_a_corner(comm):
    mesh = cases.square(comm, 6)
    poor, rich = (cases.problem(boundary_values(mesh, degree)) for degree in (1, 2))
    hardware = {
        "actuators": sc.Actuators(4, radius=0.2, at=FOUR),
        "sensors": sc.Sensors(3, noise=0.02, at=THREE),
    }
    model = sc.reduce(poor)
    for law in (sc.solve(model, beta=model.beta_max / 5), sc.place(model, **hardware)):
        expected = law.evaluate(rich).objective / law.objective - 1
        assert abs(expected) > 1e-3
        assert law.mesh_error() == pytest.approx(expected, rel=1e-7)
