import gzip
import logging

import meshio
import numpy as np
import pytest
from dolfinx import io
from domain.checks import assert_facets_at, count, volume
from domain.samples import FACET, Sample, box, dimension
from domain.writers import WRITERS, med, round_trip, write, write_text

from dolfinx_sparsectl.domain import read_mesh
from dolfinx_sparsectl.runtime.parallel import on_root

TEXT = [name for name in WRITERS if name.startswith("text")]
EVERY_KIND = ("text-4.msh", "binary-2.msh", "binary.vtu", "binary.med", "text.inp")
CASES = {(name, kind) for name in WRITERS for kind in ("triangle", "tetra")}
CASES |= {(name, kind) for name in EVERY_KIND for kind in FACET} | {("text.xml", "line")}
CASES |= {("binary.xdmf", kind) for kind in ("line", "quad8", "tetra10", "hexahedron27")}


def assert_box(domain, name=""):
    keys = {".med": [-1, -2, -3, -5], ".inp": ["left", "right", "inlet", "group 5"]}
    left, right, inlet, outlet = keys.get(name[-4:], [1, 2, 3, 5])
    volumes = volume(domain), volume(domain, left), volume(domain, right)
    assert volumes == pytest.approx((2, 1, 1))
    assert_facets_at(domain, inlet, 0)
    assert_facets_at(domain, outlet, 2)


@pytest.mark.parametrize(("name", "kind"), sorted(CASES))
def test_every_format_and_cell(comm, folder, name, kind):
    sample = box(kind)
    domain = round_trip(comm, folder / name, sample)
    assert domain.mesh.geometry.dim == dimension(kind)
    assert count(domain, domain.cells()) == 2 * len(sample.blocks[0][1])
    assert_box(domain, name)


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_saved_on_windows(comm, folder, name, encoding):
    def edit(data):
        return data.decode().replace("\n", "\r\n").encode(encoding)

    path = write(comm, folder / name, box("triangle"), edit)
    shouted = on_root(comm, lambda: path.rename(folder / name.upper()))
    assert_box(read_mesh(str(shouted), comm), name)


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize("ending", [b"\n", b"\r"])
def test_line_ends_but_none_after_the_last_line(comm, folder, name, ending):
    def edit(data):
        return data.rstrip().replace(b"\n", ending)

    assert_box(round_trip(comm, folder / name, box("triangle"), edit), name)


@pytest.mark.parametrize("name", ["text.vtu", "text.xdmf", "text.xml"])
def test_xml_that_declares_utf_16(comm, folder, name):
    def edit(data):
        body = data.decode().rpartition("?>")[2]
        return f'<?xml version="1.0" encoding="UTF-16"?>{body}'.encode("utf-16")

    assert_box(round_trip(comm, folder / name, box("triangle"), edit))


@pytest.mark.parametrize("name", ["text-5.vtk", "binary-5.vtk"])
def test_a_vtk_header_with_a_remark_and_a_title_in_a_code_page(comm, folder, name):
    def edit(data):
        version, _, rest = data.split(b"\n", 2)
        return b"\n".join([version + b" (export)", "Büro".encode("cp1252"), rest])

    assert_box(round_trip(comm, folder / name, box("triangle"), edit))


@pytest.mark.parametrize("name", ["text-2.msh", "binary-4.msh", "binary.med", "text.inp"])
def test_names_with_spaces_and_accents(comm, folder, name):
    sample = box("triangle")
    sample.names[1, 3] = "entrée, côté 1"
    domain = round_trip(comm, folder / name, sample)
    assert_facets_at(domain, "entrée, côté 1", 0)
    assert_facets_at(domain, "entre\u0301e, co\u0302te\u0301 1", 0)


def test_names_in_a_windows_code_page(comm, folder):
    def edit(data):
        return data.replace(b"inlet", "Tür".encode("cp1252"))

    assert_facets_at(round_trip(comm, folder / "text-4.msh", box("triangle"), edit), "Tür", 0)


@pytest.mark.parametrize("kind", ["triangle6", "quad8", "quad9", "tetra10", "hexahedron20"])
def test_curved_cells(comm, folder, kind):
    sample = box(kind)
    sample.points[:, 1] += sample.points[:, 0] ** 2 / 2
    domain = round_trip(comm, folder / "text-4.msh", sample)
    assert volume(domain) == pytest.approx(2)
    # Straight cells would have the same volume, so look at the nodes, the added ones too.
    x, y, _ = domain.mesh.geometry.x.T
    steps = 4 * (y - x**2 / 2)
    assert comm.allreduce(int(not np.allclose(steps, np.rint(steps)))) == 0
    d = dimension(kind)
    assert domain.mesh.geometry.index_map().size_global == 9 * 5 ** (d - 1)


@pytest.mark.parametrize("name", ["text-2.msh", "binary.xdmf", "binary.vtu"])
@pytest.mark.parametrize("kinds", [("triangle", "quad"), ("triangle6", "quad8")])
def test_mixed_cells_are_split_with_a_notice(comm, folder, caplog, name, kinds):
    with caplog.at_level(logging.WARNING, "dolfinx_sparsectl"):
        domain = round_trip(comm, folder / name, box(*kinds))
    assert domain.mesh.topology.cell_name() == "triangle"
    assert count(domain, domain.cells()) == 16
    assert_box(domain)
    assert comm.allgather(caplog.text.count("split")) == [1] + [0] * (comm.size - 1)


@pytest.mark.parametrize("turn", range(2))
def test_a_concave_quadrilateral_is_split_inside(comm, folder, turn):
    points = np.array([[0, 0, 0], [4, 0, 0], [1, 1, 0], [0, 4, 0], [-1, 0, 0.0]])
    blocks = [("quad", np.roll([[0, 1, 2, 3]], turn), []), ("triangle", np.array([[0, 3, 4]]), [])]
    domain = round_trip(comm, folder / "text-4.msh", Sample(points, blocks))
    assert volume(domain) == pytest.approx(4 + 2)


def test_unused_nodes_do_not_count(comm, folder):
    sample = box("triangle")
    sample.points = np.vstack([[[9, 9, 9]], sample.points])
    sample.blocks = [(kind, nodes + 1, groups) for kind, nodes, groups in sample.blocks]
    domain = round_trip(comm, folder / "text-2.msh", sample)
    assert domain.mesh.geometry.dim == 2
    assert domain.mesh.geometry.index_map().size_global == 15
    assert_box(domain)


@pytest.mark.parametrize(("slope", "height"), [(1, 0), (0, 1)])
def test_surfaces_stay_in_3d(comm, folder, slope, height):
    sample = box("triangle")
    sample.points[:, 2] = height + slope * sample.points[:, 0]
    domain = round_trip(comm, folder / "text-4.msh", sample)
    assert domain.mesh.geometry.dim == 3
    assert volume(domain) == pytest.approx(2 * np.hypot(1, slope))


def test_a_reversed_gmsh_entity_stays_in_its_group(comm, folder):
    sample = box("triangle")
    sample.blocks[2][2][0] = -3
    assert_box(round_trip(comm, folder / "text-4.msh", sample))


def test_a_med_group_spans_families(comm, folder):
    families = {1: ["all", "left"], 2: ["all"]}
    on_root(comm, lambda: med(folder / "box.med", box("quad"), families))
    domain = read_mesh(folder / "box.med", comm)
    assert (volume(domain, "all"), volume(domain, "left")) == pytest.approx((2, 1))


@pytest.mark.parametrize("kind", ["triangle", "tetra10"])
@pytest.mark.parametrize("second", [False, True])
def test_xdmf_from_dolfinx(comm, folder, kind, second):
    first = round_trip(comm, folder / "text-4.msh", box(kind))
    mesh, facet_path = first.mesh, folder / "facets.xdmf" if second else None
    cell_tags, facet_tags = first.dx().subdomain_data(), first.ds().subdomain_data()
    cell_tags.name, facet_tags.name = "cells", "facets"
    with io.XDMFFile(comm, folder / "box.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(cell_tags, mesh.geometry)
    with io.XDMFFile(comm, facet_path or folder / "box.xdmf", "w" if second else "a") as file:
        file.write_meshtags(facet_tags, mesh.geometry)
    assert_box(read_mesh(folder / "box.xdmf", comm, facet_path=facet_path))


def test_a_facet_file_with_its_own_numbering(comm, folder):
    sample = box("tetra")
    last = len(sample.points) - 1
    facets = Sample(sample.points[::-1], [(k, last - n, g) for k, n, g in sample.blocks[2:]])
    cells = write(comm, folder / "binary.xdmf", Sample(sample.points, sample.blocks[:2]))
    assert_box(read_mesh(cells, comm, facet_path=write(comm, folder / "text.xdmf", facets)))


def test_compressed_dolfin_xml_with_regions_beside_it(comm, folder):
    sample = box("triangle")
    plain = write(comm, folder / "text.xml", sample)
    entities = "".join(f'<entity index="{i}" value="{7 + (i < 4)}"/>' for i in range(16))
    regions = f'<dolfin><mesh_function dim="2" size="16">{entities}</mesh_function></dolfin>'

    def compress():
        (folder / "box.xml.gz").write_bytes(gzip.compress(plain.read_bytes()))
        (folder / "box_physical_region.xml.gz").write_bytes(gzip.compress(regions.encode()))

    on_root(comm, compress)
    assert volume(read_mesh(folder / "box.xml.gz", comm), 8) == pytest.approx(0.5)


def test_abaqus_assembly(comm, folder):
    nodes = "".join(f"{1 + i}, {i // 2}., {i % 2}.\n" for i in range(6))
    write_text(comm, folder / "nodes.txt", nodes)
    deck = """*Part, name=Plate
*Node
*Include, input=nodes.txt
*Element, type=CPS4R, elset=First
1, 1, 3, 4, 2
** A comment does not end the list.
2, 3, 5, 6, 4
*Elset, elset=Both
first, 2
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
10., 0., 0.
10., 0., 0., 10., 0., 1., 180.
*End Instance
*Node
1, 5., 5., 5.
*Nset, nset=Clamp, instance=Plate-1
1, 2
*Elset, elset=_Load_S2, internal, instance=Plate-1
2,
*Surface, type=ELEMENT, name=Load
_Load_S2, S2
*End Assembly
"""
    domain = read_mesh(write_text(comm, folder / "plate.inp", deck), comm)
    assert volume(domain, "Both") == pytest.approx(2)
    assert_facets_at(domain, "Clamp", 10)
    assert_facets_at(domain, "Load", 8)
    assert "_Load" not in str(domain)


def test_the_usual_cell_data_are_preferred_and_nothing_is_printed(comm, folder, capfd, caplog):
    sample = box("triangle")
    data = {"rank": [np.zeros(8, int)], "heat": [np.full(8, 0.5)], "material": [np.full(8, 6.0)]}
    mesh = meshio.Mesh(sample.points, [sample.blocks[0][:2]], cell_data=data)
    on_root(comm, lambda: mesh.write(folder / "box.vtu"))
    capfd.readouterr()
    assert volume(read_mesh(folder / "box.vtu", comm), 6) == pytest.approx(1)
    assert capfd.readouterr() == ("", "")
    assert ("'material' is taken" in caplog.text) == (comm.rank == 0)
