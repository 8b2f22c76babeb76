import re

import h5py
import numpy as np
import pytest
from domain.checks import volume
from domain.samples import Sample, box
from domain.writers import WRITERS, round_trip, write, write_text

from dolfinx_sparsectl.domain import read_mesh
from dolfinx_sparsectl.runtime.errors import InputError
from dolfinx_sparsectl.runtime.parallel import on_root

HUGE = b"4000000000000"
ON_A_LINE = np.outer(range(4), [1.0, 0, 0])


def replacing(pattern, text):
    def edit(data):
        edited, found = re.subn(pattern, lambda match: match[1] + text, data, count=1)
        assert found
        return edited

    return edit


def test_missing_files(comm, folder):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(folder / "absent.msh", comm)
    path = write(comm, folder / "binary.xdmf", box("line"))
    with pytest.raises(FileNotFoundError, match=r"absent\.xdmf"):
        read_mesh(path, comm, facet_path=folder / "absent.xdmf")
    on_root(comm, (folder / "binary.h5").unlink)
    with pytest.raises(FileNotFoundError, match=r"binary\.h5"):
        read_mesh(path, comm)


@pytest.mark.parametrize("suffix", ["msh", "xdmf", "vtk", "vtu", "med", "inp", "xml", "stl"])
def test_empty_and_foreign_files(comm, folder, suffix):
    path = folder / f"box.{suffix}"
    with pytest.raises(InputError, match=f"box.{suffix}: it is empty"):
        read_mesh(write_text(comm, path, ""), comm)
    with pytest.raises(InputError, match=f"box.{suffix}: .* not "):
        read_mesh(write_text(comm, path, "Dear reader,\nthis is a letter.\n"), comm)


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_never_a_smaller_mesh(comm, folder, without_vtk, name):
    # VTK would start a process for each cut, so it gets a few in test_vtk.py.
    path = write(comm, folder / name, box("triangle"))
    data = on_root(comm, path.read_bytes)
    breaks = [match.end() for match in re.finditer(b"\n", data)]
    ends = {*range(1, len(data), len(data) // 15), *breaks[:: len(breaks) // 15 + 1]}
    for end in sorted(ends | {len(data) - 2, len(data) - 3}):
        on_root(comm, lambda end=end: path.write_bytes(data[:end]))
        try:
            domain = read_mesh(path, comm)
        except InputError as error:
            assert name in str(error)
        else:
            assert volume(domain) == pytest.approx(2)


def test_a_vtk_file_that_is_cut_within_its_last_group_number(comm, folder, noticed):
    sample = box("triangle")
    sample.blocks[-1][2][0] = 15
    domain = round_trip(comm, folder / "text-4.vtk", sample, lambda data: data.rstrip()[:-1])
    assert volume(domain) == pytest.approx(2)
    assert noticed("may be cut off")


def test_a_flat_abaqus_file_that_is_cut_off(comm, folder, noticed):
    def cut(shift):
        return lambda data: data[: data.index(b"\n3, ") + shift].replace(b"*Part", b"**")

    # Two triangles are left, and a whole file could look just so.
    domain = round_trip(comm, folder / "text.inp", box("triangle"), cut(1))
    assert volume(domain) == pytest.approx(0.25)
    assert noticed("may be cut off: 11 of its nodes")
    with pytest.raises(InputError, match="refers to node"):
        round_trip(comm, folder / "text.inp", box("triangle"), cut(-1))


def test_a_reader_that_fails_does_not_call_the_file_damaged(comm, folder):
    path = write_text(comm, folder / "plate.xml", '<dolfin><mesh cell="triangle"/></dolfin>')
    with pytest.raises(InputError, match="not in a form that its reader understands") as caught:
        read_mesh(path, comm)
    assert not re.search("damaged|cut off", str(caught.value))


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("text-2.msh", rb"(\$Nodes\n)\d+"),
        ("binary-2.msh", rb"(\$Elements\n)\d+"),
        ("text-4.msh", rb"(\$Nodes\n1 )\d+"),
        ("text-4.msh", rb"(\$Elements\n5 )\d+"),
        ("binary.xdmf", rb'(Dimensions=")\d+'),
        ("text.xdmf", rb'(NumberOfElements=")\d+'),
        ("text-4.vtk", rb"(POINTS )\d+"),
        ("binary-5.vtk", rb"(CELLS )\d+"),
        ("binary.vtu", rb'(NumberOfPoints=")\d+'),
        ("text.inp", rb"(generate\n1, )\d+"),
        ("text.xml", rb'(cells size=")\d+'),
    ],
)
def test_a_huge_header_is_refused_with_an_estimate(comm, folder, name, pattern):
    with pytest.raises(InputError, match=f"{name}: the .*4,000,000,000,000 .* GiB"):
        round_trip(comm, folder / name, box("triangle"), replacing(pattern, HUGE))


def test_a_huge_med_header(comm, folder):
    path = write(comm, folder / "binary.med", box("triangle"))

    def inflate():
        with h5py.File(path, "r+") as file:
            (step,) = file["ENS_MAA/box"].values()
            step["NOE/COO"].attrs["NBR"] = int(HUGE)

    on_root(comm, inflate)
    with pytest.raises(InputError, match=r"4,000,000,000,000 nodes .* GiB"):
        read_mesh(path, comm)


@pytest.mark.parametrize("name", WRITERS)
def test_bad_nodes(comm, folder, name):
    sample = box("triangle")
    sample.points[3, 1] = np.nan
    with pytest.raises(InputError, match=f"{name}: .*not finite"):
        round_trip(comm, folder / name, sample)
    for row in (-1, 15):
        sample = box("triangle")
        sample.blocks[0][1][2, 1] = row
        with pytest.raises(InputError, match=f"{name}: .*refers to node"):
            round_trip(comm, folder / name, sample)


@pytest.mark.parametrize(
    ("name", "pattern", "text", "message"),
    [
        ("text-4.msh", rb"(Format\n)4.1", b"4", "format 4 is not supported"),
        ("text-4.msh", rb"(\n2 4 )2(?= 8\n)", b"21", "Gmsh type 21"),
        ("text-2.msh", rb"(\$Elements\n)22", b"21", "does not match its own counts"),
        ("text-2.msh", rb"( 0)\.5", b",5", "'0,5' where a number should be"),
        ("text-2.msh", rb"(\n)99993", b"100000", "defines node 100000 twice"),
        ("text.vtu", rb'("types"[^>]*>\s*)5', b"99", "only 21 of its 22 cells"),
        ("text.inp", rb"(type=)CPS3", b"U1", "Abaqus type U1"),
    ],
)
def test_unsupported_and_inconsistent_files(comm, folder, name, pattern, text, message):
    with pytest.raises(InputError, match=message):
        round_trip(comm, folder / name, box("triangle"), replacing(pattern, text))


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (box("tetra", "hexahedron"), "mixes tetrahedra and hexahedra"),
        (box("triangle", "triangle6"), "first and second order"),
        (Sample(np.eye(3), [("triangle", np.array([[0, 1, 1]]), [])]), "collapsed triangle"),
        (Sample(np.eye(3), [("vertex", np.array([[0]]), [])]), "no cells"),
        (Sample(ON_A_LINE, [("line", np.array([[0, 3], [1, 3], [2, 3]]), [])]), "overlap"),
    ],
)
def test_meshes_that_dolfinx_cannot_hold(comm, folder, sample, message):
    with pytest.raises(InputError, match=message):
        round_trip(comm, folder / "text-4.msh", sample)


def test_tags_of_another_mesh(comm, folder):
    sample = box("triangle")
    path = write(comm, folder / "text-4.msh", sample)
    moved = Sample(sample.points + 0.1, sample.blocks[2:])
    crossing = Sample(sample.points, [("line", np.array([[0, 14]]), [9])])
    for tags in (moved, crossing):
        with pytest.raises(InputError, match=r"text\.xdmf: its tags belong to another mesh"):
            read_mesh(path, comm, facet_path=write(comm, folder / "text.xdmf", tags))
