import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from scipy import integrate, special
from uncertainty.regions import (
    between,
    curved_disk,
    exact_covariance,
    exact_std,
    moved,
    part,
    points_of,
    rounded,
    shaken,
    square,
    values_of,
)

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.uncertainty import matern, variance


def matern_correlation(distance, dim):
    """At a distance in correlation lengths."""
    nu = 2 - dim / 2
    r = np.sqrt(8 * nu) * np.maximum(distance, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def correlation_from(field, point):
    """The distance of each node from the node at `point`, and its correlation with it."""
    distances = np.linalg.norm(points_of(field) - point, axis=1)
    root = field._moments(Options()).root
    spike = np.linalg.norm(field._coordinates.points - point, axis=1, keepdims=True) < 1e-9
    column = root.apply(root.apply_transpose(spike.astype(float)))[:, 0]
    return distances, np.concatenate(field.mesh.comm.allgather(column))


def cube(comm, n):
    return dmesh.create_unit_cube(comm, n, n, n)


def three_pieces(x):
    small = between(x[0], 0.7, 0.8) & between(x[1], 0, 0.1)
    return between(x[0], 0, 0.5) | between(x[0], 0.95, 1) | small


REGIONS = {
    "interval": (lambda c: dmesh.create_unit_interval(c, 200), "dx", None),
    "square": (lambda c: square(c, 20), "dx", None),
    "graded": (lambda c: moved(square(c, 20), lambda x: x**3), "dx", None),
    "wedge": (lambda c: moved(square(c, 20), lambda x: x @ [[1, 0], [0.9, 0.3]]), "dx", None),
    "pieces": (lambda c: square(c, 20), "dx", three_pieces),
    "cube": (lambda c: moved(cube(c, 6), shaken(6)), "dx", None),
    "edge pieces": (lambda c: square(c, 20), "ds", three_pieces),
    "circle": (lambda c: moved(square(c, 20), rounded), "ds", None),
    "face": (lambda c: cube(c, 8), "ds", lambda x: x[2] < 1e-9),
    "sphere": (lambda c: moved(cube(c, 6), rounded), "ds", None),
}


@pytest.mark.parametrize("name", REGIONS)
def test_std_holds_at_every_node(comm, name, monkeypatch):
    build, kind, marker = REGIONS[name]
    mesh = build(comm)
    region = part(mesh, kind, marker) if marker else ufl.Measure(kind)

    def std(length):
        return exact_std(sc.MaternField(mesh, region, std=3, correlation_length=length))

    assert std(0.3) == pytest.approx(3, rel=1e-9)
    # Take the path of large meshes, with cells longer and the region shorter than the length.
    monkeypatch.setattr(variance, "_FEW_NODES", 0)
    for length in (0.02, 0.3, 10):
        assert std(length) == pytest.approx(3, rel=0.08)


def test_sampled_std_and_mean(comm):
    field = sc.MaternField(square(comm, 8), ufl.dx, std=2, correlation_length=0.4, mean=5)
    draws = np.array([values_of(field, field.sample(seed)) for seed in range(400)])
    # Four standard errors.
    assert draws.mean(axis=0) == pytest.approx(5, abs=4 * 2 / np.sqrt(400))
    assert draws.std(axis=0) == pytest.approx(2, rel=4 / np.sqrt(800))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_robin_coefficient_matches_free_space(dim):
    def over_waves(function):
        if dim == 1:
            return function(1)
        return integrate.quad(lambda k: k ** (dim - 2) * function(np.hypot(1, k)), 0, np.inf)[0]

    edge = over_waves(lambda m: 1 / (2 * m * (m + matern._ROBIN[dim]) ** 2))
    assert edge == pytest.approx(over_waves(lambda m: 1 / (4 * m**3)), rel=1e-5)
    assert matern_correlation(1, dim) == pytest.approx(0.14, abs=0.005)


@pytest.mark.parametrize(
    ("build", "kind", "point", "length", "tolerance"),
    [
        (lambda c: dmesh.create_unit_interval(c, 200), "dx", (0.5, 0, 0), 0.2, 0.005),
        (lambda c: square(c, 60), "dx", (0.5, 0.5, 0), 0.3, 0.03),
        (lambda c: cube(c, 16), "dx", (0.5, 0.5, 0.5), 0.5, 0.08),
        (lambda c: square(c, 60), "ds", (0.5, 0, 0), 0.2, 0.01),
        (lambda c: cube(c, 16), "ds", (0.5, 0.5, 0), 0.4, 0.06),
    ],
    ids=["1D", "2D", "3D", "line", "plane"],
)
def test_correlation_is_the_matern_function(comm, build, kind, point, length, tolerance):
    mesh = build(comm)
    field = sc.MaternField(mesh, ufl.Measure(kind), std=1, correlation_length=length)
    distances, correlation = correlation_from(field, point)
    near = distances < min(0.45, 2 * length)
    expected = matern_correlation(distances[near] / length, mesh.topology.dim - (kind == "ds"))
    assert correlation[near] == pytest.approx(expected, abs=tolerance)


def test_correlation_follows_a_curved_boundary(comm):
    field = sc.MaternField(curved_disk(comm, 100), ufl.ds, std=1, correlation_length=1.5)
    chords, correlation = correlation_from(field, (1, 0, 0))
    arcs = 2 * np.arcsin(np.minimum(chords / 2, 1))
    expected = matern_correlation(arcs / 1.5, 1) + matern_correlation((2 * np.pi - arcs) / 1.5, 1)
    assert correlation == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_the_edge_has_its_measure(comm, cell):
    kind = getattr(dmesh.CellType, cell)
    if dmesh.cell_dim(kind) == 2:
        mesh, edge = dmesh.create_rectangle(comm, [[0, 0], [2, 3]], [4, 3], kind), 10
    else:
        mesh, edge = dmesh.create_box(comm, [[0, 0, 0], [2, 3, 1]], [4, 3, 2], kind), 22
    field = sc.MaternField(mesh, ufl.dx, std=1, correlation_length=1)
    assert comm.allreduce(field._edge_weights().sum()) == pytest.approx(edge)


def test_separate_pieces_are_independent(comm):
    mesh = square(comm, 10)
    region = part(mesh, "ds", lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.5) > 0.05))
    field = sc.MaternField(mesh, region, std=1, correlation_length=5)
    left, covariance = points_of(field)[:, 0] < 0.5, exact_covariance(field)
    assert abs(covariance[left][:, ~left]).max() < 1e-12
    assert covariance[left][:, left].min() > 0.9


def test_the_ends_of_an_interval_are_two_independent_numbers(comm):
    field = sc.MaternField(dmesh.create_unit_interval(comm, 9), ufl.ds, std=2, correlation_length=1)
    assert exact_covariance(field) == pytest.approx(4 * np.eye(2))


def test_zero_std_leaves_the_mean(comm):
    field = sc.MaternField(square(comm, 4), ufl.dx, std=0, correlation_length=1, mean=2)
    assert np.all(values_of(field, field.sample(0)) == 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"std": -1}, "std"),
        ({"std": np.nan}, "std"),
        ({"correlation_length": 0}, "correlation_length"),
        ({"correlation_length": np.inf}, "correlation_length"),
        ({"region": ufl.dx(7)}, "empty"),
        ({"region": "floor"}, "measure"),
        ({"mesh": None}, "mesh"),
        ({"mean": (1, 2)}, "mean"),
        ({"mean": lambda x: np.where(x[0] + x[1] == 2, np.nan, 0)}, "mean.*NaN"),
        ({"direction": "up"}, "direction"),
        ({"direction": (0, np.nan)}, "direction.*NaN"),
        ({"direction": lambda x: x}, "direction"),
    ],
)
def test_bad_input(comm, changes, cause):
    good = {"mesh": square(comm, 4), "region": ufl.dx, "std": 1, "correlation_length": 1}
    with pytest.raises(ValueError, match=cause):
        sc.MaternField(**good | changes)


def test_data_on_another_mesh_is_refused(comm):
    mesh, x = square(comm, 4), ufl.SpatialCoordinate(square(comm, 4))
    for changes in ({"mean": x[0]}, {"direction": x}):
        with pytest.raises(ValueError, match="different mesh"):
            sc.MaternField(mesh, ufl.dx, std=1, correlation_length=1, **changes)


def test_a_length_that_dwarfs_a_closed_region_is_refused(comm):
    field = sc.MaternField(square(comm, 4), ufl.ds, std=1, correlation_length=1e9)
    with pytest.raises(ValueError, match="correlation length"):
        field.sample(0)
