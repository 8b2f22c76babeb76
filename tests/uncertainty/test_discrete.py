"""The sources with finitely many variables: RandomLoads and SampledField."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from uncertainty.regions import (
    exact_covariance,
    gathered,
    heat_problem,
    points_of,
    square,
    uncontrolled,
    values_of,
)

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.petsc_state import Options

FACTOR = np.array([[1.0, 0.5, 0.0], [-2.0, 1.0, 0.3], [0.5, 0.5, 2.0]])
COVARIANCES = {
    "full": FACTOR @ FACTOR.T,
    "singular": FACTOR[:, :1] @ FACTOR[:, :1].T,
    "one certain": np.diag([2.0, 0.0, 1.0]),
    "zero": np.zeros((3, 3)),
    "mixed units": np.outer([1e9, 1, 1e-9], [1e9, 1, 1e-9]) * (FACTOR @ FACTOR.T),
}


def constant_loads(mesh, sizes):
    v = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1)))
    return [fem.Constant(mesh, float(size)) * v * ufl.dx for size in sizes]


@pytest.mark.parametrize("name", COVARIANCES)
def test_random_loads_have_their_moments(comm, name):
    mesh, covariance = square(comm, 3), COVARIANCES[name]
    sizes, mean = np.array([1.0, 2.0, -0.7]), np.array([0.5, 0.0, 3.0])
    loads = sc.RandomLoads(constant_loads(mesh, sizes), covariance=covariance, mean=mean)
    assert exact_covariance(loads) == pytest.approx(covariance, rel=1e-12, abs=1e-30)
    expected = ((sizes @ mean) ** 2 + sizes @ covariance @ sizes) / 2
    assert uncontrolled(heat_problem(mesh, loads)) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["full", "singular"])
def test_samples_of_random_loads(comm, name):
    covariance, mean = COVARIANCES[name], np.array([0.5, 0.0, 3.0])
    loads = sc.RandomLoads(
        constant_loads(square(comm, 2), range(3)), covariance=covariance, mean=mean
    )
    draws = np.array([loads.sample(seed) for seed in range(1000)]) - mean
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert abs((draws.T @ draws / 1000 - covariance) / scale).max() < 4 * np.sqrt(2 / 1000)
    assert np.linalg.matrix_rank(draws, tol=1e-9) == np.linalg.matrix_rank(covariance)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"covariance": [[1, 0.5], [0.4, 1]]}, "not symmetric"),
        ({"covariance": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"covariance": [[1e18, 0], [0, -1e-18]]}, "not positive semidefinite"),
        ({"covariance": [[1e18, 1.1], [1.1, 1e-18]]}, "not positive semidefinite"),
        ({"covariance": [[0, 1], [1, 1]]}, "not positive semidefinite"),
        ({"covariance": [[0, 1e-20], [1e-20, 0]]}, "not positive semidefinite"),
        ({"covariance": [[1, 0], [0, np.nan]]}, "NaN"),
        ({"covariance": [[1, 1j], [-1j, 1]]}, "real numbers"),
        ({"covariance": [1, 1]}, "shape"),
        ({"mean": [1, 2, 3]}, "wrong size"),
        ({"mean": [1, np.inf]}, "not finite"),
        ({"forms": []}, "at least one"),
        ({"forms": [1.0]}, "linear UFL form"),
    ],
)
def test_bad_random_loads(comm, changes, cause):
    with pytest.raises(ValueError, match=cause):
        sc.RandomLoads(**{"forms": constant_loads(square(comm, 2), [1, 2])} | changes)


def test_moments_that_differ_between_ranks_are_refused(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    forms = constant_loads(square(comm, 2), [1])
    for name in ("mean", "covariance"):
        with pytest.raises(ValueError, match=f"{name}.*same on every rank"):
            sc.RandomLoads(forms, **{name: 1 + comm.rank})


def test_a_form_on_another_mesh_is_refused(comm):
    mesh = square(comm, 2)
    loads = sc.RandomLoads(constant_loads(mesh, [1]) + constant_loads(square(comm, 2), [1]))
    with pytest.raises(ValueError, match=r"Form 1.*different mesh"):
        heat_problem(mesh, loads)


def skewed_snapshots(count):
    amplitudes = np.random.default_rng(0).lognormal(size=(count, 2))
    return [lambda x, a=a, b=b: a * np.exp(-b * x[0]) + x[1] for a, b in amplitudes]


@pytest.mark.parametrize("element", [None, ("Lagrange", 1), ("Lagrange", 2), ("DG", 0)])
def test_sampled_field_has_the_moments_of_its_snapshots(comm, element):
    mesh, snapshots = square(comm, 4), skewed_snapshots(7)

    def refilled():
        function = fem.Function(fem.functionspace(mesh, element))
        for snapshot in snapshots:
            function.interpolate(snapshot)
            yield function

    field = sc.SampledField(mesh, ufl.dx, refilled() if element else snapshots)
    values = np.array([snapshot(points_of(field).T) for snapshot in snapshots])
    assert values.shape[1] == {("Lagrange", 2): 81, ("DG", 0): 32}.get(element, 25)
    assert gathered(comm, field._moments(Options()).mean) == pytest.approx(values.mean(axis=0))
    assert exact_covariance(field) == pytest.approx(np.cov(values.T, bias=True))
    draws = np.array([values_of(field, field.sample(seed)) for seed in range(60)])
    distances = abs(draws[:, None] - values).max(axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-12


def test_vector_snapshots(comm):
    snapshots = [lambda x, c=c: np.stack([c * x[0], c + x[1]]) for c in (1.0, 2.0, 6.0)]
    field = sc.SampledField(square(comm, 3), ufl.ds, snapshots)
    values = np.array([snapshot(points_of(field).T).T.ravel() for snapshot in snapshots])
    assert exact_covariance(field) == pytest.approx(np.cov(values.T, bias=True))


def test_the_objective_is_the_average_over_skewed_snapshots(comm):
    mesh, snapshots = square(comm, 6), skewed_snapshots(5)
    result = sc.solve(heat_problem(mesh, sc.SampledField(mesh, ufl.dx, snapshots)), beta=0)
    # Without the sparsity term, each snapshot is a deterministic problem of its own.
    load = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    certain = heat_problem(mesh, L=load * ufl.TestFunction(load.function_space) * ufl.dx)
    objectives = []
    for snapshot in snapshots:
        load.interpolate(snapshot)
        alone = sc.solve(certain, beta=0)
        objectives.append(alone.objective)
        assert result.control(snapshot).x.array == pytest.approx(alone.mean.x.array, rel=1e-3)
    assert result.objective == pytest.approx(np.mean(objectives), rel=1e-7)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        ([], "at least two"),
        (np.sin, "at least two"),
        ([lambda x: x[0]], "at least two"),
        (np.ones((3, 25)), "Sample 0 must be a Function"),
        ([lambda x: x[0], lambda x: x[:2]], "Sample 1 has the wrong size"),
        ([lambda x: x[0], lambda x: np.where(x[0] + x[1] == 2, np.nan, 0)], "Sample 1.*NaN"),
    ],
)
def test_bad_snapshots(comm, samples, cause):
    with pytest.raises(ValueError, match=cause):
        sc.SampledField(square(comm, 4), ufl.dx, samples)


def test_snapshots_on_another_mesh_are_refused(comm):
    stranger = fem.Function(fem.functionspace(square(comm, 4), ("Lagrange", 1)))
    with pytest.raises(ValueError, match="different mesh"):
        sc.SampledField(square(comm, 4), ufl.dx, [stranger, stranger])
