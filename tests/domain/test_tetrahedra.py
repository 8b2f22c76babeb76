"""Meshes with prisms and pyramids, which are split into tetrahedra."""

import h5py
import numpy as np
import pytest
from domain.checks import assert_facets_at, count, volume
from domain.writers import exodus, write_text

from dolfinx_sparsectl.domain import read_mesh
from dolfinx_sparsectl.runtime.errors import InputError
from dolfinx_sparsectl.runtime.parallel import on_root

CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)
PRISM = np.array([(x, y, z) for z in (0, 2) for x, y in ((0, 0), (2, 0), (0, 2))], float)
PYRAMID = np.array([(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (0, 0, 3)], float)
# The corners around each further node, from 1, as the manuals of the formats draw them.
ROUND = {"prism": "12 23 31 45 56 64 14 25 36", "pyramid": "12 23 34 41 15 25 35 45"}
UPRIGHT_FIRST = "12 23 31 14 25 36 45 56 64"
HEXAHEDRON = "12 23 34 41 56 67 78 85 15 26 37 48"


def with_middles(corners, middles):
    means = [corners[[int(c) - 1 for c in some]].mean(axis=0) for some in middles.split()]
    return np.vstack([corners, *means])


def sheared(x):
    """A quadratic map that keeps volumes, and the planes of constant x."""
    return x + np.outer(x[:, 0] ** 2, [0, 0.2, 0.1])


def hybrid(seed, second_order):
    """Three unit cubes in a row: a hexahedron, two prisms, and pyramids with tetrahedra."""
    centred = np.vstack([CUBE + np.array([2, 0, 0]), [2.5, 0.5, 0.5]])
    bases = ("0374", "1562", "0451", "3267", "0123")
    cells = [("C3D8", "C3D20", HEXAHEDRON, "brick", CUBE)]
    for corners in ([0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]):
        cells.append(("C3D6", "C3D15", ROUND["prism"], "wedges", CUBE[corners] + [1, 0, 0]))
    cells += [("C3D5", None, "", "rest", centred[[*map(int, base), 8]]) for base in bases]
    cells += [("C3D4", None, "", "rest", centred[some]) for some in ([4, 6, 5, 8], [4, 7, 6, 8])]
    labels, known, text = np.random.default_rng(seed).permutation(99) + 1, {}, ""
    for number, (first, second, middles, name, x) in enumerate(cells, 1):
        if second_order and not second:
            continue
        x = sheared(with_middles(x, middles)) if second_order else x
        nodes = [known.setdefault(tuple(p), labels[len(known)]) for p in x.round(12).tolist()]
        text += f"*Element, type={second if second_order else first}, elset={name}\n"
        text += ", ".join(map(str, [number, *nodes])) + "\n"
    nodes = "".join(f"{label}, {x}, {y}, {z}\n" for (x, y, z), label in known.items())
    corner = [label for (x, y, _), label in known.items() if x == 0 or (y == 0 and x <= 1)]
    sets = "*Nset, nset=corner\n" + ", ".join(map(str, corner))
    return f"*Node\n{nodes}{text}{sets}\n*Surface, name=start\n1, S6\n*Surface, name=cut\n2, S4\n"


@pytest.mark.parametrize("seed", range(4))
def test_a_hybrid_mesh_is_split_conformingly(comm, folder, noticed, seed):
    domain = read_mesh(write_text(comm, folder / "row.inp", hybrid(seed, False)), comm)
    assert [volume(domain, name) for name in ("brick", "wedges", "rest")] == pytest.approx([1] * 3)
    # Two cells that cut their face differently would add to the boundary's 14 squares.
    assert count(domain, domain.facets(), 1) == 28
    assert_facets_at(domain, "start", 0)
    assert_facets_at(domain, "cut", 2)
    # The top and the bottom of the first cube have three corners in the set, and stay out.
    assert count(domain, domain.facets("corner"), 1) == 4
    assert noticed("pyramid: 5, tetrahedron: 2) is split into 24 tetrahedra")


@pytest.mark.parametrize("seed", range(2))
def test_curved_cells_keep_their_shape_and_share_their_nodes(comm, folder, seed):
    domain = read_mesh(write_text(comm, folder / "row.inp", hybrid(seed, True)), comm)
    assert (volume(domain, "brick"), volume(domain, "wedges")) == pytest.approx((1, 1), rel=1e-12)
    assert count(domain, domain.facets(), 1) == 20
    assert domain.mesh.geometry.index_map().size_global == 5 * 3 * 3


def as_gmsh(comm, folder, code, x):
    nodes = "".join(f"{i} {a} {b} {c}\n" for i, (a, b, c) in enumerate(x, 1))
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(x)}\n{nodes}$EndNodes\n"
    text += f"$Elements\n1\n1 {code} 0 {counting(x, 1)}\n$EndElements\n"
    return write_text(comm, folder / "cell.msh", text)


def as_nastran(comm, folder, name, x):
    nodes = "".join(f"GRID,{i},,{a},{b},{c}\n" for i, (a, b, c) in enumerate(x, 1))
    text = f"{nodes}{name},1,1,{counting(x, 1).replace(' ', ',')}\nENDDATA\n"
    return write_text(comm, folder / "cell.bdf", text)


def as_vtk(comm, folder, code, x):
    text = (
        f"# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS {len(x)} double\n"
    )
    text += f"{flat(x)}\nCELLS 1 {len(x) + 1}\n{len(x)} {counting(x, 0)}\nCELL_TYPES 1\n{code}\n"
    return write_text(comm, folder / "cell.vtk", text)


def as_xdmf(comm, folder, name, x):
    text = f"""<Xdmf><Domain><Grid><Topology TopologyType="{name}">
<DataItem Dimensions="1 {len(x)}" NumberType="Int">{counting(x, 0)}</DataItem></Topology>
<Geometry><DataItem Dimensions="{len(x)} 3">{flat(x)}</DataItem></Geometry>
</Grid></Domain></Xdmf>"""
    return write_text(comm, folder / "cell.xdmf", text)


def as_med(comm, folder, name, x):
    """In the layout of MED 2.3, which has no time steps and may omit the space's dimension."""

    def task():
        with h5py.File(folder / "cell.med", "w") as file:
            mesh = file.create_group("ENS_MAA/cell")
            mesh.attrs["DIM"] = 3
            mesh["NOE/COO"], mesh[f"MAI/{name}/NOD"] = x.ravel(order="F"), 1 + np.arange(len(x))
            mesh["NOE/COO"].attrs["NBR"], mesh[f"MAI/{name}/NOD"].attrs["NBR"] = len(x), 1

    on_root(comm, task)
    return folder / "cell.med"


def as_exodus(comm, folder, name, x):
    return exodus(comm, folder / "cell.e", name, x, 1)


def counting(x, start):
    return " ".join(map(str, range(start, start + len(x))))


def flat(x):
    return " ".join(map(str, x.ravel()))


@pytest.mark.parametrize(
    ("writer", "kind", "corners", "middles"),
    [
        (as_gmsh, 6, PRISM, ""),
        (as_gmsh, 13, PRISM, "12 13 14 23 25 36 45 46 56 1254 1364 2365"),
        (as_gmsh, 14, PYRAMID, "12 14 15 23 25 34 35 45 1234"),
        (as_med, "PE6", PRISM, ""),
        (as_med, "P18", PRISM, ROUND["prism"] + " 1254 2365 3146"),
        (as_med, "P13", PYRAMID, ROUND["pyramid"]),
        (as_nastran, "CPENTA", PRISM, UPRIGHT_FIRST),
        (as_nastran, "CPYRAM", PYRAMID, ROUND["pyramid"]),
        (as_exodus, "WEDGE18", PRISM, UPRIGHT_FIRST + " 1254 2365 1463"),
        (as_exodus, "PYRAMID13", PYRAMID, ROUND["pyramid"]),
        (as_vtk, 13, PRISM, ""),
        (as_vtk, 14, PYRAMID, ""),
        (as_vtk, 26, PRISM, ROUND["prism"]),
        (as_vtk, 27, PYRAMID, ROUND["pyramid"]),
        (as_xdmf, "Wedge_15", PRISM, ROUND["prism"]),
        (as_xdmf, "Pyramid", PYRAMID, ""),
    ],
)
def test_the_order_of_nodes(comm, folder, without_vtk, writer, kind, corners, middles):
    x = sheared(with_middles(corners, middles)) if middles else corners
    assert volume(read_mesh(writer(comm, folder, kind, x), comm)) == pytest.approx(4, rel=1e-12)


@pytest.mark.parametrize(("kind", "x", "side"), [("WEDGE", PRISM, 3), ("PYRAMID", PYRAMID, 4)])
def test_the_sides_in_exodus(comm, folder, kind, x, side):
    assert_facets_at(read_mesh(exodus(comm, folder / "cell.e", kind, x, side), comm), "load", 0)


@pytest.mark.parametrize(
    ("code", "middles"), [(5, ""), (17, "12 14 15 23 26 34 37 48 56 58 67 78")]
)
def test_a_cell_that_is_not_convex_gets_a_node_in_its_centre(comm, folder, code, middles):
    x = 2 * CUBE
    x[1] = 1, 0.5, 1
    dented = with_middles(x, middles)
    # A prism apart from it has the hexahedron split.
    prism = with_middles(PRISM + 5, "12 13 14 23 25 36 45 46 56" * bool(middles))
    nodes = "".join(f"{i} {flat(p)}\n" for i, p in enumerate(np.vstack([dented, prism]), 1))
    cells = f"1 {code} 1 1 {counting(dented, 1)}\n"
    cells += f"2 {18 if middles else 6} 1 2 {counting(prism, 1 + len(dented))}\n"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(dented) + len(prism)}\n{nodes}"
    text += f"$EndNodes\n$Elements\n2\n{cells}$EndElements\n"
    domain = read_mesh(write_text(comm, folder / "cells.msh", text), comm)
    assert count(domain, domain.cells(1)) == 12
    # The divergence theorem, with flat halves of the faces, or else with the bilinear faces, whose
    # flux is the mean over both diagonals.
    faces = np.array(list(map(int, "032101540473126523764567"))).reshape(6, 4)
    halves = [[0, 1, 2], [0, 2, 3], [1, 2, 3], [1, 3, 0]][: 4 if middles else 2]
    expected = np.linalg.det(x[faces[:, halves]]).sum() / (3 * len(halves))
    assert volume(domain, 1) == pytest.approx(expected)


def test_a_prism_that_passes_through_itself_is_refused(comm, folder):
    with pytest.raises(InputError, match=r"prism at .* too twisted"):
        read_mesh(as_gmsh(comm, folder, 6, PRISM[[0, 1, 2, 3, 5, 4]]), comm)
