"""Integrated footprints, against formulas and against forms that DOLFINx assembles."""

from mpi4py import MPI

import basix.ufl
import cases
import numpy as np
import pytest
import scipy.sparse.linalg as spla
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.runtime import compat
from dolfinx_sparsectl.spaces.assembly import nodal_weights
from dolfinx_sparsectl.spaces.footprints import Footprints
from dolfinx_sparsectl.spaces.nodes import Nodes
from dolfinx_sparsectl.spaces.profiles import Profile
from dolfinx_sparsectl.spaces.region import Region
from dolfinx_sparsectl.spaces.state import StateSpace
from dolfinx_sparsectl.spaces.supports import outline, overlap

GHOSTED = {"ghost_mode": dmesh.GhostMode.shared_facet}


def slab(x):
    return (abs(x[0]) <= 0.2) & (abs(x[1]) <= 0.05)


def ring(x):
    return np.hypot(x[0], x[1]) >= 0.15


class Placed:
    """Footprints whose centres are dealt to the ranks from the last one down, with whole arrays."""

    def __init__(self, space, centres, radius, f=None, measure=ufl.dx, weight=None, of=None):
        mesh, self.comm, self.function_space = space.mesh, space.mesh.comm, space
        self.space, self.region = StateSpace([space], False), Region(mesh, measure, "it", weight)
        self.expression = ufl.TrialFunction(space) if of is None else of
        own = np.array_split(np.array(centres, float), self.comm.size)[::-1][self.comm.rank]
        profile = Profile(radius, f, mesh.geometry.dim)
        self.footprints = Footprints(self.region, profile, own, [self.expression])

    def gathered(self, values):
        return np.concatenate(self.comm.allgather(values)[::-1])

    def __getattr__(self, name):
        return self.gathered(getattr(self.footprints, name))

    def means(self, values):
        state = cases.function(self.function_space, values).x.array[: self.space.rows, None]
        return self.gathered(self.footprints.rows(self.space, self.expression).apply(state)[:, 0])


def lagrange(mesh, degree=1, shape=()):
    return fem.functionspace(mesh, ("Lagrange", degree, shape) if shape else ("Lagrange", degree))


@pytest.mark.parametrize("n", [2, 16, 32, 64])
def test_a_disc_has_its_area_and_its_moments_on_any_mesh(comm, n):
    space, radius = lagrange(cases.square(comm, n), 2), 0.1
    centres = np.vstack([[0.5, 0.5], np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))])
    # With a weight, the size comes from the quadrature, and not from the profile alone.
    for weight, error in ((None, 1e-12), (cases.constant(space.mesh, 1.0), 5e-3)):
        discs = Placed(space, centres, radius, weight=weight)
        assert discs.is_whole.all()
        assert discs.sizes == pytest.approx(np.pi * radius**2, rel=error)
        assert discs.efforts == pytest.approx(1 / (np.pi * radius**2), rel=error)
    assert discs.means(lambda x: 1 + 0 * x[0]) == pytest.approx(1, abs=1e-12)
    assert discs.means(lambda x: x[1]) == pytest.approx(centres[:, 1], abs=5e-3 * radius)
    spread = discs.means(lambda x: (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)[0]
    assert spread == pytest.approx(radius**2 / 2, rel=5e-3)


@pytest.mark.parametrize(
    ("cell", "dim"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)],
)
@pytest.mark.parametrize("radius", [1e-3, 0.3])
def test_a_smooth_profile_in_every_kind_of_cell(comm, cell, dim, radius):
    make = (dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube)[dim - 1]
    mesh = make(comm, *[4] * dim, *[getattr(dmesh.CellType, cell)] * (dim > 1))
    x = mesh.geometry.x
    x[:, 0] += 0.2 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])
    centres, width = np.array([[0.5, 0.5, 0.5], [0.41, 0.62, 0.37]])[:, :dim], radius / 5

    def bell(x):
        return np.exp(-np.sum(x**2, axis=0) / (2 * width**2))

    bells = Placed(lagrange(mesh), centres, radius, bell, weight=cases.constant(mesh, 2.0))
    assert bells.is_whole.all()
    assert bells.efforts == pytest.approx((4 * np.pi * width**2) ** (-dim / 2) / 2, rel=5e-3)
    assert bells.means(lambda x: x[0]) == pytest.approx(centres[:, 0], abs=1e-3 * radius)


def test_a_weight_enters_every_integral(comm):
    space = lagrange(cases.square(comm, 9))
    weight = ufl.SpatialCoordinate(space.mesh)[0]
    slabs = Placed(space, [[0.3, 0.4]], 0.25, slab, weight=weight)
    assert slabs.sizes == pytest.approx(0.04 * 0.3, rel=5e-3)
    assert slabs.means(lambda x: x[0]) == pytest.approx(0.3 + 0.2**2 / 3 / 0.3, rel=1e-3)

    nodes = Nodes.in_region(lagrange(space.mesh, 1, (2,)), slabs.region)
    dials = np.array([3.0, -2.0])[: 2 * len(slabs.footprints.sizes), None]
    loads = slabs.footprints.nodal_rows(nodes).apply_transpose(dials)[:, 0]
    control = nodes.function(loads / np.repeat(nodal_weights(nodes, slabs.region), 2), "u")
    integral = fem.assemble_scalar(fem.form(control[1] * weight * ufl.dx))
    assert comm.allreduce(integral) == pytest.approx(-2)
    assert comm.allreduce(loads[::2] @ nodes.points[:, 1]) == pytest.approx(3 * 0.4, rel=1e-3)


@pytest.mark.parametrize("n", [5, 10, 35])
def test_whole_footprints_may_touch_the_border_but_not_cross_it(comm, n):
    mesh = cases.square(comm, n)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(2, 2)
    table = np.all(abs(dmesh.compute_midpoints(mesh, 2, cells)[:, :2] - 0.5) < 0.1, axis=1)
    tags = dmesh.meshtags(mesh, 2, cells, table.astype(np.int32))
    floor, space = ufl.Measure("dx", mesh, 0, subdomain_data=tags), lagrange(mesh)

    def whole(centres, radius, f=None):
        return Placed(space, centres, radius, f, floor).is_whole.tolist()

    assert whole([[0.1, 0.1], [0.0999, 0.3], [0.3, 0.5], [0.3001, 0.5]], 0.1) == [1, 0, 1, 0]
    assert whole([[0.34, 0.32], [0.3401, 0.3201], [0.5, 0.5], [3, 3]], 0.1) == [1, 0, 0, 0]
    assert whole([[0.5, 0.5]], 0.3) == [0]
    assert whole([[0.5, 0.5], [0.512, 0.5]], 0.3, ring) == [1, 0]
    flush = [[0.2, 0.05], [0.5, 0.35], [0.2, 0.4], [0.5, 0.3501], [0.5, 0.0499]]
    assert whole(flush, 0.25, slab) == [1, 1, 1, 0, 0]
    assert whole([[0.5, 0], [0.5, 1]], 0.1, lambda x: x[1] >= 0) == [1, 0]

    def pair(x):
        return np.hypot(abs(x[0]) - 0.15, x[1]) < 0.04

    assert whole([[0.35, 0.2], [0.35, 0.5], [0.05, 0.2]], 0.2, pair) == [1, 0, 0]


def test_cut_footprints_are_means_over_what_is_left(comm):
    discs = Placed(lagrange(cases.square(comm)), [[0, 0.5], [0, 0], [-1, 0]], 0.2)
    assert discs.sizes == pytest.approx(np.pi * 0.04 * np.array([0.5, 0.25, 0]), rel=5e-3)
    assert discs.is_empty.tolist() == [0, 0, 1]
    assert discs.means(lambda x: x[0]) == pytest.approx([0.8 / 3 / np.pi] * 2 + [0], rel=5e-3)
    discs.footprints = discs.footprints.select(~discs.footprints.is_empty)
    assert discs.means(lambda x: x[1]) == pytest.approx([0.5, 0.8 / 3 / np.pi], rel=5e-3)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_pressure_on_a_wall(comm, cell):
    mesh = dmesh.create_unit_cube(comm, 3, 3, 3, getattr(dmesh.CellType, cell))
    space, wall = lagrange(mesh, 1, (3,)), cases.measure(mesh, "ds", cases.at(0, 0))
    pressure = ufl.dot(ufl.TestFunction(space), ufl.FacetNormal(mesh))
    discs = Placed(space, [[0, 0.2, 0.6], [0, 0.19, 0.6]], 0.2, measure=wall, of=pressure)
    assert discs.is_whole.tolist() == [1, 0]
    assert discs.sizes[0] == pytest.approx(np.pi * 0.04, rel=5e-3)
    assert discs.means(lambda x: x[::-1]) == pytest.approx(-0.6, rel=1e-3)
    assert discs.gathered(discs.footprints.axes())[0] == pytest.approx(np.eye(3)[1:], abs=1e-6)


@pytest.mark.parametrize("radius", [0, 0.2])
def test_ranks_without_a_cell_or_a_centre(comm, radius):
    space = lagrange(cases.square(comm, 1))
    weight, wall = cases.constant(space.mesh, 1.0), cases.measure(space.mesh, "ds", cases.at(1, 0))
    strip = Placed(space, [[0.4, 0]], radius, measure=wall, weight=weight)
    assert strip.sizes == pytest.approx(2 * radius, rel=1e-3)
    assert strip.means(lambda x: x[0]) == pytest.approx(0.4, rel=1e-3)
    assert strip.gathered(strip.footprints.axes())[0, 0] == pytest.approx([1, 0, 0])
    nodes = Nodes.in_region(space, strip.region)
    means = strip.footprints.nodal_rows(nodes).apply(nodes.points[:, :1])
    assert strip.gathered(means) == pytest.approx(0.4, rel=1e-3)
    nothing = Placed(space, np.zeros((0, 2)), radius)
    assert not len(nothing.sizes) and not len(nothing.footprints.select([]).sizes)


def test_a_footprint_bends_round_a_corner_of_the_boundary(comm):
    strips = Placed(lagrange(cases.square(comm)), [[0.3, 0]], 0.5, measure=ufl.ds)
    assert strips.is_whole.all()
    assert strips.sizes == pytest.approx(0.8 + 0.4, rel=1e-3)
    assert strips.means(lambda x: x[1]) == pytest.approx(0.4**2 / 2 / 1.2, rel=1e-3)


def test_the_end_of_an_interval(comm):
    space = lagrange(dmesh.create_unit_interval(comm, 6))
    flux = ufl.TrialFunction(space) * ufl.FacetNormal(space.mesh)[0]
    for radius in (0, 0.1):
        ends = Placed(space, [[0], [1]], radius, measure=ufl.ds, of=flux)
        assert ends.efforts == pytest.approx(1)
        assert ends.means(lambda x: 2 + x[0]) == pytest.approx([-2, 3])


def test_a_curved_shell(comm):
    """A ball cuts the area π radius² out of any sphere through its centre."""
    angles = np.meshgrid(np.linspace(-0.8, 0.8, 13), np.linspace(-0.8, 0.8, 13), indexing="ij")
    a, b = (angle.ravel() for angle in angles)
    points = np.column_stack([np.cos(a) * np.cos(b), np.sin(a) * np.cos(b), np.sin(b)])
    firsts = (26 * np.arange(6)[:, None] + 2 * np.arange(6)).reshape(-1, 1)
    cells = firsts + np.array([0, 26, 2, 28, 13, 1, 27, 15, 14])
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(3,))
    keep = slice(None if comm.rank == 0 else 0)
    mesh = compat.create_mesh(comm, cells[keep], points[keep], element)
    caps = Placed(lagrange(mesh, 2), [[1, 0, 0], [np.cos(0.5), 0, np.sin(0.5)]], 0.5)
    assert caps.is_whole.tolist() == [1, 0]
    assert caps.sizes[0] == pytest.approx(np.pi / 4, rel=5e-3)
    assert caps.means(lambda x: x[0])[0] == pytest.approx(1 - 0.5**2 / 4, rel=1e-3)


@pytest.mark.parametrize("kind", ["jump", "edge element", "blocks"])
def test_rows_equal_an_assembled_form_for_a_polynomial_profile(comm, kind):
    mesh = cases.square(comm, 4, **GHOSTED)
    x, measure = ufl.SpatialCoordinate(mesh), ufl.dx
    if kind == "jump":
        space = StateSpace([fem.functionspace(mesh, ("DG", 1, (2,)))], False)
        v, measure = space.whole(0), ufl.dS
        acts_on = ufl.jump(v, ufl.FacetNormal(mesh)) + ufl.avg(x[0] * v[1])
    elif kind == "edge element":
        space = StateSpace([fem.functionspace(mesh, ("N1curl", 2))], False)
        acts_on = space.whole(0)
    else:
        space = StateSpace([lagrange(mesh, 2, (2,)), lagrange(mesh)], True)
        v, q = space.arguments(0)
        acts_on = ufl.as_vector([ufl.div(v), (1 + 2j if cases.COMPLEX else 3) * q + v[0]])
    region, centres = Region(mesh, measure, "it", 1 + x[1]), np.zeros((int(comm.rank == 0), 2))
    footprints = Footprints(region, Profile(2, lambda x: 1 + x[0], 2), centres, [acts_on])
    dial = np.array([1.0, -0.7])[: int(np.prod(acts_on.ufl_shape))]
    load = footprints.rows(space, acts_on).apply_transpose(np.tile(dial, len(centres))[:, None])
    control = (1 + x[0]) * (ufl.as_vector(dial) if acts_on.ufl_shape else 1)
    integral = comm.allreduce(fem.assemble_scalar(fem.form(region.integral(1 + x[0]))))
    expected = space.vector(region.product(control, acts_on)) / integral
    assert load[:, 0] == pytest.approx(expected, abs=1e-7)


def test_a_point_load_gives_the_greens_function():
    """Of −Δ on the unit square, as a series of sines that is summed along y in closed form."""
    space, source, probe = lagrange(cases.square(MPI.COMM_SELF, 64)), (0.31, 0.43), (0.7, 0.8)
    points = Placed(space, [source, probe, (1.5, 0.5)], 0, of=ufl.TestFunction(space))
    assert points.efforts.tolist() == [1, 1, np.inf] and not points.sizes.any()
    rows = points.footprints.rows(points.space, points.expression).rows().toarray()
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = points.space.matrix(ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx).rows()
    free = np.flatnonzero(np.all(abs(space.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.499, 1))
    value = rows[1, free] @ spla.spsolve(stiffness[free][:, free].tocsc(), rows[0, free])
    k = np.pi * np.arange(1, 60)
    along = np.sinh(k * source[1]) * np.sinh(k * (1 - probe[1])) / (k * np.sinh(k))
    assert value == pytest.approx(2 * along @ (np.sin(k * source[0]) * np.sin(k * probe[0])), 2e-3)


@pytest.mark.parametrize(("measure", "radius"), [(ufl.dx, 0.25), (ufl.dS, 0.25), (ufl.dx, 0)])
def test_the_partition_changes_nothing(comm, measure, radius):
    def figures(comm):
        space = lagrange(cases.square(comm, 20, **GHOSTED))
        centres = np.mgrid[0:1:6j, 0:1:5j].reshape(2, -1).T
        of = ufl.TrialFunction(space).dx(0) if measure is ufl.dx else None
        placed = Placed(space, centres, radius, slab if radius else None, measure, of=of)
        return np.array([placed.sizes, placed.efforts, placed.is_whole, placed.means(cases.wave)])

    assert figures(comm) == pytest.approx(cases.on_first_rank(comm, figures), rel=1e-11, abs=1e-12)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x[3], "footprint raised IndexError"),
        (lambda x: np.where(x[0] > 0.05, np.nan, 1), "NaN or infinite at the offset"),
        (lambda x: x, "footprint has the wrong size"),
        (lambda x: "wide", "real numbers"),
        (lambda x: x[0] > 0.5, "zero integral: it is zero at all offsets"),
        (lambda x: np.sign(x[0]), "zero integral: its positive and negative parts cancel"),
    ],
)
def test_a_faulty_profile_is_named(comm, f, message):
    with pytest.raises(sc.InputError, match=message):
        Placed(lagrange(cases.square(comm)), [[0.3, 0.3]], 0.1, f)


def test_a_fault_on_one_rank_is_raised_on_all(comm):
    space, broken = lagrange(cases.square(comm)), []
    profile = Profile(0.6, lambda x: 1 / (1 - len(broken)), 2)
    broken += [True] * (comm.rank == comm.size - 1)
    with pytest.raises(sc.InputError, match="footprint raised ZeroDivisionError"):
        region = Region(space.mesh, ufl.dx, "it")
        Footprints(region, profile, np.array([[0.5, 0.5]]), [ufl.TrialFunction(space)])


def test_overlaps_follow_the_shapes_and_touching_is_none():
    slabs, discs, points = Profile(0.25, slab, 2), Profile(0.1, None, 2), Profile(0, None, 2)
    apart = np.vstack([np.mgrid[-0.5:0.5:21j, -0.2:0.2:9j].reshape(2, -1).T, [[0.3999, 0]]])
    apart = np.vstack([apart, np.random.default_rng(0).uniform(-0.45, 0.45, (2000, 2))])
    gaps = np.linalg.norm(np.maximum(abs(apart) - [0.2, 0.05], 0), axis=1)
    expected = {
        (slabs, slabs): np.all(abs(apart) < np.array([0.4, 0.1]) - 1e-9, axis=1),
        (slabs, discs): gaps < 0.1 - 1e-9,
        (slabs, points): np.all(abs(apart) < np.array([0.2, 0.05]) - 1e-9, axis=1),
        (discs, discs): np.linalg.norm(apart, axis=1) < 0.2 - 1e-9,
        (points, points): ~apart.any(axis=1),
    }
    for (first, second), overlaps in expected.items():
        assert np.array_equal(overlap(first, second, apart), overlaps)
        assert np.array_equal(overlap(second, first, -apart), overlaps)
    rings, upper = Profile(0.3, ring, 2), Profile(0.1, lambda x: x[1] >= 0, 3)
    assert overlap(rings, discs, np.array([[0, 0], [0.05, 0], [0.051, 0]])).tolist() == [0, 0, 1]
    shifts = np.array([[0, 0.15, 0], [0, -0.15, 0], [0, -0.1, 0], [0, -0.099, 0]])
    assert overlap(upper, Profile(0.1, None, 3), shifts).tolist() == [1, 0, 0, 1]


def test_outlines_enclose_the_support():
    def areas(profile, axes=None):
        loops = outline(profile, axes)
        return sorted(np.linalg.norm(np.cross(p[:-1], p[1:]).sum(axis=0)) / 2 for p in loops)

    assert areas(Profile(0.25, slab, 2)) == pytest.approx([0.04], rel=1e-3)
    assert areas(Profile(0.3, ring, 2)) == pytest.approx(np.pi * np.array([0.15, 0.3]) ** 2, 1e-3)
    tilted = np.array([[0.6, 0.8, 0], [0, 0, 1]])
    assert areas(Profile(0.3, None, 3), tilted) == pytest.approx([np.pi * 0.09], rel=1e-3)
    ends = np.array(outline(Profile(0.3, ring, 1)))[..., 0]
    assert ends == pytest.approx(np.array([[-0.3, -0.15], [0.15, 0.3]]))
    assert outline(Profile(0, None, 2)) == []
