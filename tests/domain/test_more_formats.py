"""Medit, Netgen, Nastran as meshio writes it, and the parametric nodes of Gmsh."""

import struct

import meshio
import numpy as np
import pytest
from domain.checks import assert_facets_at, count, volume
from domain.samples import NODES, box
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


def test_medit_as_mmg_and_freefem_write_it(comm, folder, noticed):
    domain = read_mesh(write_text(comm, folder / "strip.mesh", MEDIT), comm)
    assert volume(domain, 20) == pytest.approx(0.15, rel=1e-13)
    assert_facets_at(domain, 5, 0.1)
    assert noticed("does not end with End")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mesh", MEDIT.replace("Triangles", "TrianglesP2"), "TrianglesP2"),
        ("a.mesh", MEDIT.replace("Vertices 4", "Vertices 4000000000000"), "GiB"),
    ],
    ids=["order", "size"],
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
