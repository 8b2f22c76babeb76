"""Exodus, Nastran, Medit, Netgen, and the parametric nodes of Gmsh."""

import struct
import sys

import meshio
import numpy as np
import pytest
from domain.checks import assert_facets_at, count, volume
from domain.samples import CUBE, NODES, box
from domain.writers import write_text

from dolfinx_sparsectl.domain import read_mesh
from dolfinx_sparsectl.runtime.errors import InputError
from dolfinx_sparsectl.runtime.parallel import on_root

REFERENCES = {"bdf": "nastran:ref", "mesh": "medit:ref", "meshb": "medit:ref"}
REFERENCES |= {"vol": "netgen:index", "vol.gz": "netgen:index"}


@pytest.mark.parametrize(
    ("suffix", "kind"),
    [(suffix, kind) for suffix in REFERENCES for kind in ("triangle", "tetra", "hexahedron")]
    + [("bdf", "tetra10"), ("bdf", "hexahedron20"), ("vol", "tetra10")],
)
def test_numbered_groups(comm, folder, suffix, kind):
    sample, path = box(kind), folder / f"box.{suffix}"
    tags = [np.full(len(nodes), groups[0]) for _, nodes, groups in sample.blocks]
    cells = [block[:2] for block in sample.blocks]
    mesh = meshio.Mesh(sample.points, cells, cell_data={REFERENCES[suffix]: tags})
    on_root(comm, lambda: mesh.write(path))
    domain = read_mesh(path, comm)
    assert (volume(domain), volume(domain, 2)) == pytest.approx((2, 1))
    assert_facets_at(domain, 3, 0)
    assert_facets_at(domain, 5, 2)


BULK = """$ No BEGIN BULK, as in an included file. Büro
GRID,1,,0.,0.,0.
grid,2,,2.,0.,0.
GRID,3,,2.,3.,0.
GRID	4		0.	3.	0.
GRID    5       0       3.      0.      0.
GRID    6       0       3.      3.+0    0.
CQUAD4  1       10      1       2       3       4       45.     0.1
                        0.1     0.1     0.1     0.1
CQUAD4,2,20,2,5,6,3,30.
PSHELL,10,1,0.1
"""
MEDIT = """MeshVersionFormatted 1
Dimension 2
Vertices 4
0 0 1
0.1 0 1
0.1 3 1
0 3 1
Triangles
2
1 2 3 10
1 3 4 20
RequiredEdges
1
1
Edges 1
2 3 5
"""


def test_nastran_as_people_write_it(comm, folder, noticed):
    domain = read_mesh(write_text(comm, folder / "plate.nas", BULK), comm)
    assert (volume(domain, 10), volume(domain, 20)) == pytest.approx((6, 3))
    assert noticed("does not end with ENDDATA")


def test_a_nastran_continuation_without_a_mark(comm, folder):
    grids = "".join(f"GRID,{i},,{x}.,{y}.,{z}.\n" for i, (x, y, z) in enumerate(CUBE, 1))
    lines = [["CHEXA", 1, 4, *range(1, 7)], ["", 7, 8], ["ENDDATA"]]
    cards = "\n".join("".join(f"{field:<8}" for field in line) for line in lines)
    path = write_text(comm, folder / "cube.bdf", f"SOL 101\nCEND\nBEGIN BULK\n{grids}{cards}")
    assert volume(read_mesh(path, comm), 4) == pytest.approx(8)


def test_medit_as_mmg_and_freefem_write_it(comm, folder, noticed):
    domain = read_mesh(write_text(comm, folder / "strip.mesh", MEDIT), comm)
    assert volume(domain, 20) == pytest.approx(0.15, rel=1e-13)
    assert_facets_at(domain, 5, 0.1)
    assert noticed("does not end with End")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.bdf", BULK + "INCLUDE 'more.bdf'\n", "INCLUDE cards"),
        ("a.bdf", BULK + "CQUAD,3,20,2,5,6,3\n", "CQUAD cards"),
        ("a.bdf", BULK.replace("GRID,3,,", "GRID,3,9,"), "local coordinate systems"),
        ("a.mesh", MEDIT.replace("Triangles", "TrianglesP2"), "TrianglesP2"),
        ("a.mesh", MEDIT.replace("Vertices 4", "Vertices 4000000000000"), "GiB"),
    ],
    ids=["include", "card", "system", "order", "size"],
)
def test_what_meshio_would_misread_is_refused(comm, folder, name, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(write_text(comm, folder / name, text), comm)


@pytest.mark.parametrize(
    "edges",
    [
        "edgesegmentsgi2\n3\n1 0 1 2 -1 -1\n2 0 2 3 -1 -1\n3 0 3 4 -1 -1",
        "edgesegmentsgi3\n3\n1 2 -1 -1 0 1 0\n2 3 -1 -1 0 1 1\n3 4 -1 -1 0 1 2",
    ],
    ids=["old", "new"],
)
def test_netgen_names(comm, folder, edges):
    text = (
        "mesh3d\ndimension\n2\ngeomtype\n0\nsurfaceelements\n2\n2 1 0 0 3 1 2 3\n2 2 0 0 3 1 3 4\n"
        f"{edges}\n\n# X Y Z\npoints\n4\n0 0 0\n2 0 0\n2 1 0\n0 3 0\n"
        "materials\n2\n1 cast iron\n2 air\nbcnames\n3\n1\twall\n2\tdoor\n3\twall\n"
        "face_transparencies\n1\n1 1.0\nendmesh\n"
    )
    domain = read_mesh(write_text(comm, folder / "room.vol", text), comm)
    assert (volume(domain, "cast iron"), volume(domain, "air")) == pytest.approx((1, 3))
    assert_facets_at(domain, "door", 2)
    assert count(domain, domain.facets("wall"), 1) == 2


def exodus(comm, path, kind, points, side, storage="NETCDF3_64BIT_OFFSET"):
    """One element in block 10, with side set 20 on one `side`, and node sets where x = 0."""
    netcdf = pytest.importorskip("netCDF4")
    points = np.array(points, dtype=float)
    left = 1 + np.flatnonzero(points[:, 0] == 0).astype("i4")
    arrays = {"coord": points.T, "connect1": np.arange(1, len(points) + 1, dtype="i4")[None]}
    lists = {"eb_prop1": [10], "ss_prop1": [20], "ns_prop1": [20, 30], "elem_ss1": [1]}
    lists |= {"side_ss1": [side], "node_ns1": left, "node_ns2": left}
    arrays |= {key: np.array(values, dtype="i4") for key, values in lists.items()}
    for key, names in {"eb": ["steel"], "ss": ["load"], "ns": ["", "clamp"]}.items():
        arrays[f"{key}_names"] = np.array(names, dtype="S33").view("S1").reshape(-1, 33)

    def task():
        with netcdf.Dataset(path, "w", format=storage) as file:
            file.createDimension("num_nodes", len(points))
            file.createDimension("num_dim", points.shape[1])
            for key, values in arrays.items():
                axes = [file.createDimension(f"{key}_{i}", n) for i, n in enumerate(values.shape)]
                file.createVariable(key, values.dtype, axes)[:] = values
            file["connect1"].elem_type = kind

    on_root(comm, task)
    return path


# Exodus lists the upright edges before the upper ones, and the centre before the faces.
HEX27 = np.array(NODES["hexahedron27"])[
    [*range(12), *range(16, 20), *range(12, 16), 26, 24, 25, 20, 21, 22, 23]
]


@pytest.mark.parametrize("storage", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
@pytest.mark.parametrize(
    ("kind", "points", "measure", "side", "x"),
    [
        ("TRI3", NODES["triangle"], 2, 3, 0),
        ("QUAD4", NODES["quad"], 4, 2, 2),
        ("SHELL4", [(x, y, y) for x, y in NODES["quad"]], 32**0.5, 4, 2),
        ("TETRA4", NODES["tetra"], 4 / 3, 3, 0),
        ("tetra10", NODES["tetra10"], 4 / 3, 3, 0),
        ("HEX8", CUBE, 8, 2, 2),
        ("HEX20", HEX27[:20], 8, 4, 0),
        ("HEX27", HEX27, 8, 2, 2),
        ("HEX20", NODES["hexahedron20"], 8, 4, 0),
        ("HEX27", NODES["hexahedron27"], 8, 2, 2),
    ],
)
def test_exodus(comm, folder, storage, kind, points, measure, side, x):
    domain = read_mesh(exodus(comm, folder / "cell.exo", kind, points, side, storage), comm)
    assert (volume(domain, 10), volume(domain, "steel")) == pytest.approx((measure, measure))
    for group, place in ((20, x), ("load", x), ("clamp", 0), ("nodeset 20", 0)):
        assert_facets_at(domain, group, place)


def test_a_cut_exodus_file_is_not_filled_with_zeros(comm, folder):
    path = exodus(comm, folder / "cell.e", "HEX8", CUBE, 1)
    on_root(comm, lambda: path.write_bytes(path.read_bytes()[:-200]))
    with pytest.raises(InputError, match=r"cell\.e: .*its reader"):
        read_mesh(path, comm)


def test_exodus_asks_for_netcdf(comm, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(ImportError, match="pip install netCDF4"):
        read_mesh(write_text(comm, folder / "cell.e", "CDF"), comm)


@pytest.mark.parametrize("binary", [False, True])
def test_parametric_gmsh_nodes(comm, folder, binary):
    def line(layout, *values):
        text = " ".join(map(str, values)).encode() + b"\n"
        return struct.pack(f"<{layout}", *values) if binary else text

    # One node each on a point, a curve, a surface and a volume.
    nodes = b"".join(
        line("idddii" + "d" * len(place), 1 + d, *NODES["tetra"][d], d, 1, *place)
        for d, place in enumerate([(), (0.5,), (0.25, 0.75), ()])
    )
    element = line("10i", 4, 1, 2, 1, 9, 1, 1, 2, 3, 4) if binary else b"1 4 2 9 1 1 2 3 4"
    data = b"$MeshFormat\n2.2 %d 8\n%s\n$EndMeshFormat\n" % (binary, line("i", 1) * binary)
    data += b"$ParametricNodes\n4\n%s\n$EndParametricNodes\n" % nodes
    data += b"$Elements\n1\n%s\n$EndElements\n" % element
    on_root(comm, lambda: (folder / "cell.msh").write_bytes(data))
    assert volume(read_mesh(folder / "cell.msh", comm), 9) == pytest.approx(4 / 3)
