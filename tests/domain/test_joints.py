"""Parts that meet: in a joint, or without sharing their nodes."""

import inspect

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from domain.checks import count, volume
from domain.samples import Sample, box
from domain.writers import round_trip

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.runtime.errors import InputError

CAN_BRANCH = "max_facet_to_cell_links" in inspect.signature(dmesh.create_mesh).parameters
branching = pytest.mark.skipif(not CAN_BRANCH, reason="This DOLFINx holds no joints.")


def fins(number, n=4):
    """Unit squares 1, 2, ... around the y-axis, which is group 10. Their far edges are group 20."""
    rows, blocks = {}, []

    def nodes(fin, *places):
        return [rows.setdefault((fin * (i > 0), i, j), len(rows)) for i, j in places]

    for fin in range(number):
        squares = [
            nodes(fin, (i, j), (i + 1, j), (i, j + 1), (i + 1, j + 1)) for i, j in np.ndindex(n, n)
        ]
        cells = np.array([half for square in squares for half in (square[:3], square[1:])])
        blocks.append(("triangle", cells, [1 + fin]))
        for i, group in ((0, 10), (n, 20)):
            edges = np.array([nodes(fin, (i, j), (i, j + 1)) for j in range(n)])
            blocks.append(("line", edges, [group]))
    fin, i, j = np.array(list(rows)).T
    return Sample(np.column_stack([i * np.cos(fin), j, i * np.sin(fin)]) / n, blocks)


def integrate(domain, form):
    return domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


@branching
@pytest.mark.parametrize("number", [3, 5])
def test_a_shell_with_a_joint(comm, folder, noticed, number):
    domain = round_trip(comm, folder / "text-4.msh", fins(number))
    assert (volume(domain), volume(domain, 3)) == pytest.approx((number, 1))
    assert domain.mesh.topology.index_map(0).size_global == 5 + 20 * number
    assert count(domain, domain.facets(10), 1) == 4
    assert integrate(domain, 1 * domain.ds()) == pytest.approx(3 * number)
    assert not noticed("share no nodes")
    with pytest.raises(InputError, match="lies on a joint"):
        domain.dS(10)
    with pytest.raises(InputError, match="no exterior facet"):
        domain.ds(10)


@branching
def test_a_network_of_lines(comm, folder):
    star = Sample(np.eye(4, 3), [("line", np.array([[0, 3], [1, 3], [2, 3]]), [])])
    assert volume(round_trip(comm, folder / "text-4.msh", star)) == pytest.approx(3)


@branching
def test_solving_saving_and_loading_across_a_joint(comm, folder):
    def solve(number):
        domain = round_trip(comm, folder / "text-4.msh", fins(number))
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        problem = sc.ControlProblem(
            ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
            bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, domain.facets(20)), V)],
            target=1.0,
            uncertainty=[sc.RandomLoads([v * domain.dx()])],
            alpha=1e-2,
        )
        return sc.solve(problem, beta=0.1)

    # By symmetry nothing flows through the joint, so each fin costs the same.
    bent, jointed = solve(2), solve(3)
    assert jointed.converged
    assert jointed.objective == pytest.approx(1.5 * bent.objective, rel=1e-5)
    jointed.save(folder / "law")
    law = sc.load(folder / "law", comm)
    assert law.mean.function_space.dofmap.index_map.size_global == 65
    expected, found = (comm.allreduce(f.x.petsc_vec.array.sum()) for f in (jointed.mean, law.mean))
    assert found == pytest.approx(expected)


def test_a_joint_is_refused_where_dolfinx_holds_none(comm, folder, monkeypatch):
    monkeypatch.setattr(dmesh, "create_mesh", lambda comm, cells, x, e, partitioner: None)
    with pytest.raises(InputError, match=r"text-4\.msh: 3 cells meet .* T-joints"):
        round_trip(comm, folder / "text-4.msh", fins(3))


@pytest.mark.parametrize("kind", ["line", "triangle6", "hexahedron"])
@pytest.mark.parametrize(("gap", "touches"), [(0, True), (1e-7, True), (1e-2, False)])
def test_parts_that_share_no_nodes(comm, folder, noticed, kind, gap, touches):
    sample = box(kind)
    round_trip(comm, folder / "text-4.msh", sample)
    assert not noticed("share no nodes")
    points = np.vstack([sample.points, sample.points + np.array([gap, 0, 0])])
    blocks = [sample.blocks[0], (kind, sample.blocks[1][1] + len(sample.points), [2])]
    domain = round_trip(comm, folder / "text-4.msh", Sample(points, blocks))
    assert volume(domain) == pytest.approx(2)
    assert noticed("touch but share no nodes") == touches


def test_a_loose_rib_in_the_middle_of_a_plate(comm, folder, noticed):
    points = [[0, 0, 0], [4, 0, 0], [0, 4, 0], [1, 1, 0], [1, 1, 0], [1, 1, 1], [2, 1, 1]]
    cells = np.array([[0, 1, 3], [1, 2, 3], [2, 0, 3], [4, 5, 6]])
    round_trip(comm, folder / "text-4.msh", Sample(np.array(points), [("triangle", cells, [])]))
    assert noticed("share no nodes, as at [1.0, 1.0, 0.0]")
