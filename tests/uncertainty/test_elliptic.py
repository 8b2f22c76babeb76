import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from uncertainty.regions import (
    exact_covariance,
    heat_problem,
    moved,
    part,
    points_of,
    rounded,
    square,
    uncontrolled,
    values_of,
)

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.spaces.state import StateSpace


def ends(x):
    return np.isclose(x[0], 0) | np.isclose(x[0], 1)


def eigenfunctions(x, fixed, count):
    """Of −Δ on the unit interval, with both ends fixed or both free; and the eigenvalues."""
    waves = np.pi * np.arange(int(fixed), count)
    values = np.sqrt(2 - (waves == 0)) * (np.sin if fixed else np.cos)(x[:, None] * waves)
    return values, waves**2


def error(field, expected):
    return np.linalg.norm(exact_covariance(field) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("shift", "fixed"), [(0, True), (7, True), (7, False)])
@pytest.mark.parametrize("power", [0.8, 1, 1.5, 2, 3.3, 4])
def test_interval_against_the_eigenfunction_series(comm, power, shift, fixed):
    mesh = dmesh.create_unit_interval(comm, 100)
    field = sc.EllipticField(
        mesh, ufl.dx, gamma=3, power=power, shift=shift, zero_on=ends if fixed else None
    )
    functions, values = eigenfunctions(points_of(field)[:, 0], fixed, 4000)
    expected = 3 * functions * (shift + values) ** -power @ functions.T
    assert error(field, expected) < (1e-2 if power < 1 else 5e-4)


@pytest.mark.parametrize("power", [2, 2.5])
def test_square_converges_to_the_series(comm, power):
    errors = []
    for n in (8, 16):
        field = sc.EllipticField(square(comm, n), ufl.dx, gamma=2, power=power, zero_on=ends)
        x = points_of(field)
        (across, a), (up, b) = eigenfunctions(x[:, 0], True, 60), eigenfunctions(x[:, 1], False, 60)
        functions = (across[:, :, None] * up[:, None, :]).reshape(len(x), -1)
        errors.append(
            error(field, 2 * functions * (a[:, None] + b).ravel() ** -power @ functions.T)
        )
    assert errors[1] < min(0.02, errors[0] / 3.3)


def test_a_straight_edge_carries_a_brownian_bridge(comm):
    mesh = square(comm, 10)
    bottom = part(mesh, "ds", lambda x: x[1] < 1e-9)
    field = sc.EllipticField(mesh, bottom, gamma=4, power=1, zero_on=ends)
    x = points_of(field)[:, 0]
    assert error(field, 4 * (np.minimum.outer(x, x) - np.outer(x, x))) < 1e-6


def test_a_circle_has_the_laplace_beltrami_series(comm):
    mesh = moved(square(comm, 24), lambda x: 2 * rounded(x))
    field = sc.EllipticField(mesh, ufl.ds, gamma=1, power=1.5, shift=2)
    angles, waves = np.arctan2(*points_of(field).T[:2]), np.arange(-300, 301)
    functions = np.exp(1j * angles[:, None] * waves) / np.sqrt(2 * np.pi)
    assert error(field, (functions * (2 + waves**2) ** -1.5 @ functions.conj().T).real) < 3e-3


def test_a_sample_is_the_mean_on_zero_on_and_zero_off_the_region(comm):
    mesh = square(comm, 6)
    bottom = part(mesh, "ds", lambda x: x[1] < 1e-9)
    field = sc.EllipticField(mesh, bottom, gamma=1, power=1, zero_on=ends, mean=lambda x: 2 + x[0])
    sample, x = field.sample(3), points_of(field).T
    assert np.array_equal(values_of(field, sample) == 2 + x[0], ends(x))
    assert not sample.x.array[sample.function_space.tabulate_dof_coordinates()[:, 1] > 1e-9].any()


def test_the_uncontrolled_objective_is_the_trace_of_the_series(comm):
    mesh = dmesh.create_unit_interval(comm, 100)
    field = sc.EllipticField(mesh, ufl.dx, gamma=3, power=1.5, shift=20, mean=0.1)
    values = (np.pi * np.arange(1000)) ** 2
    expected = (0.1**2 + np.sum(3 * (20 + values) ** -1.5 / (1 + values) ** 2)) / 2
    assert uncontrolled(heat_problem(mesh, field)) == pytest.approx(expected, rel=1e-5)


def test_direction_makes_a_vector_load(comm):
    mesh = square(comm, 5)
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)) * ufl.dx

    def field(**direction):
        return sc.EllipticField(mesh, ufl.ds, gamma=1, power=1, shift=1, mean=1, **direction)

    # The components do not couple, so each is the scalar problem with its share of the load.
    scalar = uncontrolled(heat_problem(mesh, field()))
    problem = sc.ControlProblem(a, alpha=1, uncertainty=[field(direction=(3, -4))])
    assert uncontrolled(problem) == pytest.approx(25 * scalar)

    # By the divergence theorem, a unit pressure loads the test function x with twice the area.
    pressure = field(direction=ufl.FacetNormal(mesh))
    loads = pressure._effect(StateSpace([space], False)).matrix.apply(
        np.ones((len(pressure._coordinates.rows), 1))
    )
    position = space.tabulate_dof_coordinates()[:, :2].ravel()[: len(loads)]
    assert comm.allreduce(position @ loads[:, 0]) == pytest.approx(2)

    with pytest.raises(ValueError, match="direction="):
        sc.ControlProblem(a, alpha=1, uncertainty=[field()])
    with pytest.raises(ValueError, match="shape"):
        heat_problem(mesh, field(direction=(3, -4)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"power": 1}, "infinite variance"),
        ({"power": 0.5, "region": ufl.ds}, "infinite variance"),
        ({"power": np.nan}, "power"),
        ({"gamma": -1}, "gamma"),
        ({"shift": -1}, "shift"),
        ({"shift": 0}, "singular"),
        ({"shift": 0, "zero_on": lambda x: x[0] > 2}, "singular"),
        ({"zero_on": lambda x: x[0] < 2}, "every node"),
        ({"zero_on": lambda x: x[5]}, "zero_on raised IndexError"),
        ({"zero_on": lambda x: x < 0.1}, "zero_on has the wrong size"),
        ({"zero_on": lambda x: x[0] - 0.5}, "zero_on must return booleans"),
        ({"zero_on": np.array([0, 1])}, "zero_on must be a marker"),
    ],
)
def test_bad_input(comm, changes, cause):
    good = {"region": ufl.dx, "gamma": 1, "power": 2, "shift": 1}
    with pytest.raises(ValueError, match=cause):
        sc.EllipticField(square(comm, 4), **good | changes)


@pytest.mark.parametrize("power", [1, 2])
def test_a_piece_that_nothing_holds_is_refused(comm, power):
    mesh = square(comm, 7)
    sides = part(mesh, "ds", ends)
    with pytest.raises(ValueError, match="Each connected part"):
        sc.EllipticField(
            mesh, sides, gamma=1, power=power, zero_on=lambda x: x[0] + x[1] < 1e-9
        ).sample(0)
