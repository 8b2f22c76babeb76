"""What users see at a prompt and in a notebook, and what they hand to pandas and PyVista."""

import sys
from html.parser import HTMLParser
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from results.specimens import by_position, first_rank, make_mesh, make_problem, solve

import dolfinx_sparsectl as sc

OFFICE = Path(__file__).parents[2] / "meshes/office_coarse.msh"


class Table(HTMLParser):
    """The tags and the text of each cell of an HTML table."""

    def __init__(self, thing):
        super().__init__()
        self.tags, self.rows, self.caption = set(), [], ""
        self.feed(thing._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, data):
        if self.rows:
            self.rows[-1][-1] += data
        else:
            self.caption += data


@pytest.fixture(scope="module")
def problem():
    return make_problem(make_mesh("triangle", MPI.COMM_WORLD, 6), control=ufl.ds)


@pytest.fixture(scope="module")
def model(problem):
    return sc.reduce(problem)


def test_nothing_prints_as_an_address(comm, problem, model):
    result = sc.place(model, actuators=sc.Actuators(2, radius=0.2))
    scenarios, domain = sc.Scenarios([problem, problem], [1, 3]), sc.read_mesh(OFFICE, comm)
    things = [problem, model, result, result.devices, scenarios, domain, sc.SolutionPath([result])]
    if comm.rank == 0:  # None of this may communicate.
        for thing in [*things, *problem.uncertainty]:
            assert " at 0x" not in repr(thing) + str(thing)
        assert all(Table(thing).rows for thing in things)
        assert "on 24 exterior facets" in dict(Table(problem).rows)["control"]
        assert "on 72 cells" in dict(Table(problem).rows)["tracked"]
        assert "24 control unknowns" in repr(model)
        assert [row[0] for row in Table(scenarios).rows] == ["0: 25.0%", "1: 75.0%"]
        assert "2 devices" in repr(result)
        assert '"windows"' in repr(domain)


def test_names_from_a_mesh_file_stay_text(comm, folder):
    name = "<b>$x$ & <script>"
    first_rank(
        comm, lambda: (folder / "a&b.msh").write_text(OFFICE.read_text().replace("windows", name))
    )
    table = Table(sc.read_mesh(folder / "a&b.msh", comm))
    assert not table.tags & {"b", "script"}
    assert any(name in row[1] for row in table.rows)
    assert "a&b.msh" in table.caption


def test_tables_become_frames(model, monkeypatch):
    pytest.importorskip("pandas")
    path = sc.path(model, model.beta_max * np.array([0.7, 0.3]))
    devices = path[-1].devices
    assert path.to_pandas()["objective"].tolist() == [result.objective for result in path]
    assert devices.to_pandas()[["x", "y"]].to_numpy().tolist() == [[*d.centre] for d in devices]
    assert len(Table(path).rows) == 3
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        path.to_pandas()


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("triangle", {}),
        ("quadrilateral", {"shape": (2,)}),
        ("hexahedron", {"control_element": ("DG", 0)}),
    ],
)
def test_a_law_opens_in_pyvista(comm, folder, shape, options):
    pytest.importorskip("pyvista")
    result = solve(make_problem(make_mesh(shape, comm, 4), **options), 0.5)
    result.save(folder)
    grid, loaded = result.to_pyvista(), sc.load(folder, comm).to_pyvista()
    points, rms = by_position(result.rms, points=True)
    assert (grid is None) == (loaded is None) == (comm.rank > 0)
    if grid is not None:
        places = grid.cell_centers().points if "control_element" in options else grid.points
        nearest = np.linalg.norm(points[:, None] - places, axis=2).argmin(axis=1)
        assert grid.active_scalars[nearest] == pytest.approx(rms[:, 0])
        sizes = grid.compute_cell_sizes()
        assert (sizes["Area"] + sizes["Volume"]).sum() == pytest.approx(1)
        assert np.array_equal(grid["mean"], loaded["mean"])
        assert np.array_equal(grid.points, meshio.read(folder / "fields.vtu").points)
        assert len(grid.field_data["devices"]) == len(result.devices)


def test_without_pyvista(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match="pip install pyvista"):
        sc.solve(model, beta=0).to_pyvista()
