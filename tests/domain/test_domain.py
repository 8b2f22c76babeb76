import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from domain.checks import assert_facets_at, count, volume
from domain.samples import Sample, box
from domain.writers import round_trip

from dolfinx_sparsectl.runtime.errors import InputError


def integrate(comm, form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.fixture
def domain(comm, folder):
    return round_trip(comm, folder / "text-4.msh", box("triangle"))


@pytest.mark.parametrize("name", ["text-2.msh", "binary-4.msh"])
def test_overlapping_and_negative_groups_share_a_form(comm, folder, name):
    sample = box("triangle")
    for index, group in ((0, -7), (1, -7), (2, 8), (3, 8), (4, 8)):
        sample.blocks[index][2].append(group)
    sample.names |= {(2, -7): "floor", (1, 8): "cross walls"}
    domain = round_trip(comm, folder / name, sample)
    assert count(domain, domain.cells()) == 16
    terms = [
        (domain.dx("left"), 1),
        (domain.dx(-7, "left", "floor"), 2),
        (domain.dx(), 2),
        (domain.ds("inlet"), 1),
        (domain.ds("cross walls", 5), 2),
        (domain.ds(), 6),
        (domain.dS(8), 1),
    ]
    weights = [cases.constant(domain.mesh, 10.0**i) for i in range(len(terms))]
    form = sum(weight * measure for weight, (measure, _) in zip(weights, terms, strict=True))
    expected = sum(10**i * size for i, (_, size) in enumerate(terms))
    assert integrate(comm, form) == pytest.approx(expected, rel=1e-12)


def test_a_plain_group_keeps_its_number(domain):
    measure = domain.ds("inlet")
    assert isinstance(measure, ufl.Measure)
    assert measure.ufl_domain() == domain.mesh.ufl_domain()
    assert measure.subdomain_id() == 3
    assert domain.ds(np.int32(5), "inlet", 3).subdomain_id() == (3, 5)
    assert domain.dx().subdomain_id() == "everywhere"


def test_entities_locate_dofs(comm, domain):
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    owned = space.dofmap.index_map.size_local
    cases = [(1, domain.facets("inlet"), 3), (1, domain.facets(), 12), (2, domain.cells(1), 9)]
    for dimension, entities, expected in cases:
        dofs = fem.locate_dofs_topological(space, dimension, entities)
        assert comm.allreduce(int(np.sum(dofs < owned))) == expected


def test_entities_include_ghosts(comm, domain):
    assert_facets_at(domain, "screen", 1)
    left = dmesh.locate_entities(domain.mesh, 2, lambda x: x[0] < 1.01)
    assert comm.allreduce(int(not np.array_equal(domain.cells("left"), left))) == 0


def test_one_rank_may_ask_alone(comm, domain):
    text = None
    if comm.rank == 0:
        for method in (domain.dx, domain.ds, domain.dS, domain.cells, domain.facets):
            method()
        text = str(domain)
    assert comm.bcast(text).split(": ", 1)[1].splitlines() == [
        "16 triangle cells in 2D",
        "cell groups:",
        '  1 "left": 8',
        '  2 "right": 8',
        "facet groups:",
        '  3 "inlet": 2',
        '  4 "screen": 2 (2 interior)',
        "  5: 2",
    ]


@pytest.mark.parametrize(
    ("method", "group", "message"),
    [
        ("dx", "flor", 'text-4.msh has no cell group "flor".*1 "left", 2 "right"'),
        ("facets", 9, 'no facet group 9.*3 "inlet", 4 "screen", 5'),
        ("cells", "inlet", "That is a facet group"),
        ("ds", "screen", "no exterior facet. Use dS"),
        ("dS", "inlet", "no interior facet. Use ds"),
        ("dx", [1, 2], "separate arguments"),
    ],
)
def test_wrong_groups_are_explained(domain, method, group, message):
    with pytest.raises(InputError, match=message):
        getattr(domain, method)(group)


def test_one_cell_without_groups(comm, folder):
    sample = Sample(np.eye(3)[[2, 0, 1]] * [1, 1, 0], [("triangle", np.array([[0, 1, 2]]), [])])
    domain = round_trip(comm, folder / "text-4.msh", sample)
    assert volume(domain) == pytest.approx(0.5)
    assert count(domain, domain.facets(), 1) == 3
    with pytest.raises(InputError, match="It has no cell groups"):
        domain.dx(1)


def test_a_split_communicator(comm, folder):
    half = comm.Split(comm.rank % 2)
    name = ("text-2.msh", "text-4.msh")[comm.rank % 2]
    assert volume(round_trip(half, folder / name, box("quad")), "left") == pytest.approx(1)
    half.Free()
