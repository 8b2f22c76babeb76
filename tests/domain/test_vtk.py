import re
import sys

import meshio
import numpy as np
import pytest
from domain.checks import assert_facets_at, volume
from domain.samples import FACET, NODES, box
from domain.writers import WRITERS, round_trip, write, write_text

from dolfinx_sparsectl.domain import read_mesh
from dolfinx_sparsectl.runtime.errors import InputError
from dolfinx_sparsectl.runtime.parallel import on_root


@pytest.fixture
def vtk():
    for name in ("IOLegacy", "IOXML", "CommonCore"):
        pytest.importorskip(f"vtkmodules.vtk{name}")
    return sys.modules["vtkmodules"]


def rewrite(vtk, source, target, settings):
    """Let VTK save a VTU file again, with a title and an array of text."""
    reader = vtk.vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(source))
    reader.Update()
    grid = reader.GetOutput()
    for data, count in ((grid.GetFieldData(), 1), (grid.GetCellData(), grid.GetNumberOfCells())):
        words = vtk.vtkCommonCore.vtkStringArray()
        words.SetName("remark")
        for _ in range(count):
            words.InsertNextValue("a box")
        data.AddArray(words)
    legacy = target.suffix == ".vtk"
    writer = (
        vtk.vtkIOLegacy.vtkDataSetWriter if legacy else vtk.vtkIOXML.vtkXMLUnstructuredGridWriter
    )()
    for setting in settings.split():
        getattr(writer, setting)()
    writer.SetInputData(grid)
    writer.SetFileName(str(target))
    writer.Write()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("box.vtk", "SetFileTypeToBinary"),
        ("box.vtk", "SetFileTypeToASCII"),
        ("box.vtu", "SetDataModeToAscii"),
        ("box.vtu", "EncodeAppendedDataOff SetCompressorTypeToNone"),
        ("box.vtu", "EncodeAppendedDataOff SetCompressorTypeToLZ4 SetHeaderTypeToUInt64"),
        ("box.vtu", "SetCompressorTypeToLZMA SetByteOrderToBigEndian"),
    ],
)
def test_what_vtk_writes(comm, folder, vtk, name, settings):
    source = write(comm, folder / "binary.vtu", box("triangle"))
    on_root(comm, lambda: rewrite(vtk, source, folder / name, settings))
    domain = read_mesh(folder / name, comm)
    assert (volume(domain), volume(domain, 2)) == pytest.approx((2, 1))
    assert_facets_at(domain, 5, 2)


def one_cell(version, code, points):
    """A file of one cell: legacy, or VTU if the version is below 3."""
    n, x = len(points), " ".join(map(str, np.ravel(points)))
    nodes = " ".join(map(str, range(n)))
    if float(version) > 3:
        lists = f"2 {n}\nOFFSETS vtktypeint64\n0 {n}\nCONNECTIVITY vtktypeint64\n"
        cells = lists if version == "5.1" else f"1 {n + 1}\n{n} "
        return "cell.vtk", (
            f"# vtk DataFile Version {version}\ncell\nASCII\nDATASET UNSTRUCTURED_GRID\n"
            f"POINTS {n} double\n{x}\nCELLS {cells}{nodes}\nCELL_TYPES 1\n{code}\n"
        )
    arrays = "".join(
        f'<DataArray type="Int64" Name="{name}" format="ascii">{values}</DataArray>'
        for name, values in (("connectivity", nodes), ("offsets", n), ("types", code))
    )
    return "cell.vtu", (
        f'<VTKFile type="UnstructuredGrid" version="{version}"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="{n}" NumberOfCells="1"><Points><DataArray type="Float64" '
        f'NumberOfComponents="3" format="ascii">{x}</DataArray></Points><Cells>{arrays}</Cells>'
        "</Piece></UnstructuredGrid></VTKFile>"
    )


def read_one_cell(comm, folder, *cell):
    name, text = one_cell(*cell)
    return read_mesh(write_text(comm, folder / name, text), comm)


def cube(version):
    points = np.array(NODES["hexahedron27"])
    if version in ("4.2", "1.0"):
        points[[18, 19]] = points[[19, 18]]
    return points


@pytest.mark.parametrize("version", ["4.2", "5.1", "1.0", "2.2"])
def test_lagrange_hexahedra_in_the_order_of_their_version(comm, folder, request, version):
    request.getfixturevalue("vtk" if version == "4.2" else "without_vtk")
    assert volume(read_one_cell(comm, folder, version, 72, cube(version))) == pytest.approx(8)


@pytest.mark.parametrize(
    ("version", "code", "corners", "measure"), [("5.1", 8, 4, 6), ("1.0", 11, 8, 30)]
)
def test_pixels_and_voxels(comm, folder, vtk, version, code, corners, measure):
    points = [(x, y, z) for z in (0, 5) for y in (0, 3) for x in (0, 2)][:corners]
    assert volume(read_one_cell(comm, folder, version, code, points)) == pytest.approx(measure)


@pytest.mark.parametrize("version", ["5.1", "1.0", "2.2"])
def test_vtk_agrees_on_the_order_of_lagrange_hexahedra(comm, folder, vtk, monkeypatch, version):
    monkeypatch.setattr(meshio.vtu if version < "3" else meshio.vtk, "read", None)
    assert volume(read_one_cell(comm, folder, version, 72, cube(version))) == pytest.approx(8)


def test_polydata(comm, folder, vtk):
    text = (
        "# vtk DataFile Version 3.0\nroof\nASCII\nDATASET POLYDATA\nPOINTS 4 double\n"
        "0 0 0 1 0 0 1 3 4 0 3 4\nPOLYGONS 2 8\n3 0 1 2\n3 0 2 3\n"
    )
    assert volume(read_mesh(write_text(comm, folder / "roof.vtk", text), comm)) == pytest.approx(5)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "triangle") for name in WRITERS if ".vt" in name] + [("text.vtu", k) for k in FACET],
)
def test_plain_files_need_no_vtk(comm, folder, without_vtk, name, kind):
    domain = round_trip(comm, folder / name, box(kind))
    assert (volume(domain), volume(domain, 2)) == pytest.approx((2, 1))
    assert_facets_at(domain, 5, 2)


def test_other_files_ask_for_vtk(comm, folder, without_vtk):
    points = [(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 1)]
    with pytest.raises(InputError, match=r"cell\.vtu: .*pip install vtk") as caught:
        read_one_cell(comm, folder, "1.0", 11, points)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("binary-5.vtk", lambda data: data[:-2]),
        ("binary-4.vtk", lambda data: data[: data.index(b"CELL_TYPES") + 30]),
        ("text-4.vtk", lambda data: data[: data.index(b"CELL_TYPES")]),
        ("text-5.vtk", lambda data: data[: data.index(b"CONNECTIVITY") + 50]),
        ("text-4.vtk", lambda data: re.sub(rb"(CELLS.*\n)3", rb"\g<1>900000", data)),
        ("text-5.vtk", lambda data: re.sub(rb"CELLS \d+", b"CELLS 900000", data)),
    ],
)
def test_files_that_trip_vtk_raise_and_print_nothing(comm, folder, vtk, capfd, name, edit):
    path = write(comm, folder / name, box("triangle"), edit)
    capfd.readouterr()
    with pytest.raises(InputError, match=name):
        read_mesh(path, comm)
    assert capfd.readouterr() == ("", "")


def with_arrays(comm, path, **arrays):
    """Eight triangles with an area of 1/8 each."""
    sample = box("triangle")
    data = {name: [np.array(values)] for name, values in arrays.items()}
    mesh = meshio.Mesh(sample.points, [sample.blocks[0][:2]], cell_data=data)
    on_root(comm, lambda: mesh.write(path))
    return path


@pytest.mark.parametrize("name", ["box.vtu", "box.vtk", "box.xdmf"])
def test_choosing_the_array(comm, folder, name):
    arrays = {"ElementID": range(8), "material": [1] * 8, "part": [7] * 3 + [1] * 5}
    path = with_arrays(comm, folder / name, heat=[0.5] * 8, **arrays)
    assert volume(read_mesh(path, comm), 1) == pytest.approx(1)
    assert volume(read_mesh(path, comm, group_array="part"), 1) == pytest.approx(5 / 8)
    assert volume(read_mesh(path, comm, group_array="ElementID"), 1) == pytest.approx(1 / 8)
    for wrong in ("prat", "heat"):
        with pytest.raises(InputError, match=f"group_array='{wrong}' is not among .*'part'"):
            read_mesh(path, comm, group_array=wrong)


def test_element_numbers_are_no_groups(comm, folder, noticed):
    path = with_arrays(comm, folder / "box.vtu", elem_num=range(8), part=[7] * 8)
    assert volume(read_mesh(path, comm), 7) == pytest.approx(1)
    path = with_arrays(comm, folder / "box.vtu", elem_num=range(8))
    assert "cell groups: none" in str(read_mesh(path, comm))
    assert noticed("none is taken")
    path = with_arrays(comm, folder / "box.vtu", zone=range(8))
    assert volume(read_mesh(path, comm), 7) == pytest.approx(1 / 8)


def test_many_distinct_numbers_are_no_groups_whatever_their_name(comm, folder):
    sample = box("tetra")
    cells = np.concatenate([block[1] for block in sample.blocks[:2]])
    mesh = meshio.Mesh(sample.points, [("tetra", cells)], cell_data={"n": [np.arange(len(cells))]})
    on_root(comm, lambda: mesh.write(folder / "box.vtu"))
    assert "cell groups: none" in str(read_mesh(folder / "box.vtu", comm))


def test_choosing_among_xdmf_grids(comm, folder):
    def grid(name, values):
        return f"""<Grid><Topology TopologyType="Triangle">
            <DataItem Dimensions="2 3" NumberType="Int">0 1 2 1 3 2</DataItem></Topology>
            <Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 0 1 2 2</DataItem>
            </Geometry><Attribute Name="{name}" Center="Cell">
            <DataItem Dimensions="2">{values}</DataItem></Attribute></Grid>"""

    text = f"<Xdmf><Domain>{grid('rooms', '1 2')}{grid('floors', '2 1')}</Domain></Xdmf>"
    path = write_text(comm, folder / "two.xdmf", text)
    assert volume(read_mesh(path, comm), 1) == pytest.approx(0.5)
    assert volume(read_mesh(path, comm, group_array="floors"), 1) == pytest.approx(1.5)


def test_tabs_between_the_counts_need_no_vtk(comm, folder, without_vtk):
    def edit(data):
        return re.sub(rb"CELLS (\d+) ", rb"CELLS\t\1\t", data)

    domain = round_trip(comm, folder / "text-4.vtk", box("triangle"), edit)
    assert volume(domain) == pytest.approx(2)
