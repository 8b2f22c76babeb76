"""Writers of mesh files. meshio stands in for other tools wherever it can."""

import h5py
import meshio
import numpy as np
import pytest
from domain.samples import FACET, NODES, dimension

from dolfinx_sparsectl.domain import read_mesh
from dolfinx_sparsectl.runtime.parallel import on_root

GMSH_TYPES = dict(zip(NODES, (15, 1, 8, 2, 9, 3, 16, 10, 4, 11, 5, 17, 12), strict=True))
HEXAHEDRON20 = [*range(8), 8, 11, 16, 9, 17, 10, 18, 19, 12, 15, 13, 14]
GMSH_ORDER = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": HEXAHEDRON20,
    "hexahedron27": [*HEXAHEDRON20, 24, 22, 20, 21, 23, 25, 26],
}
ABAQUS_TYPES = "T3D2 T3D3 CPS3 CPE6M DC2D4 CPS8R M3D9 C3D4H C3D10 C3D8R C3D20R C3D27"
MED_TYPES = "PO1 SE2 SE3 TR3 TR6 QU4 QU8 QU9 TE4 T10 HE8 H20 H27"


def label(rows):
    """Node numbers with gaps, in falling order."""
    return 100_000 - 7 * np.asarray(rows)


def gmsh(path, sample, version=4, binary=False):
    def line(*fields):
        """Join pairs of a NumPy type and values."""
        if binary:
            return b"".join(np.array(values, dtype=kind).tobytes() for kind, values in fields)
        words = (str(v) for kind, values in fields for v in np.array(values, dtype=kind).ravel())
        return " ".join(words).encode() + b"\n"

    def section(name, *parts):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(parts), b"\n" * binary, name)

    blocks = [
        (dimension(kind), GMSH_TYPES[kind], label(nodes[:, GMSH_ORDER.get(kind, slice(None))]), g)
        for kind, nodes, g in sample.blocks
    ]
    blocks.sort(key=lambda block: block[0])
    names = [f'{d} {number} "{name}"' for (d, number), name in sample.names.items()]
    heading = b"%s %d 8\n" % (b"4.1" if version == 4 else b"2.2", binary)
    data = section(b"MeshFormat", heading, line(("i4", 1)) * binary)
    data += "\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"]).encode()
    count = len(sample.points)
    labels = label(range(count))
    if version == 2:
        nodes = (line(("i4", i), ("f8", x)) for i, x in zip(labels, sample.points, strict=True))
        data += section(b"Nodes", b"%d\n" % count, *nodes)
        rows = [(t, g, row) for _, t, some, groups in blocks for row in some for g in groups or [0]]
        records = (
            line(("i4", [t, 1, 2, i] if binary else [i, t, 2]), ("i4", [g, 1, *row]))
            for i, (t, g, row) in enumerate(rows, 1)
        )
        path.write_bytes(data + section(b"Elements", b"%d\n" % len(rows), *records))
        return
    entities, elements, total = [], [], 0
    for entity, (d, kind, nodes, groups) in enumerate(blocks, 1):
        bounds, boundary = ("f8", [0] * (6 if d else 3)), ("u8", [0] * (d > 0))
        entities.append(line(("i4", entity), bounds, ("u8", len(groups)), ("i4", groups), boundary))
        elements.append(line(("i4", [d, entity, kind]), ("u8", len(nodes))))
        elements += [line(("u8", [total + i, *row])) for i, row in enumerate(nodes, 1)]
        total += len(nodes)
    counts = np.bincount([block[0] for block in blocks], minlength=4)
    data += section(b"Entities", line(("u8", counts)), *entities)
    data += section(
        b"Nodes",
        line(("u8", [1, count, labels.min(), labels.max()])),
        line(("i4", [blocks[-1][0], len(blocks), 0]), ("u8", count)),
        *(line(("u8", i)) for i in labels),
        *(line(("f8", x)) for x in sample.points),
    )
    data += section(b"Elements", line(("u8", [len(blocks), total, 1, total])), *elements)
    path.write_bytes(data)


def through_meshio(path, sample, **options):
    cells = [(kind, nodes) for kind, nodes, _ in sample.blocks]
    tags = [np.full(len(nodes), groups[0], dtype=np.int32) for _, nodes, groups in sample.blocks]
    data = {"gmsh:geometrical": [tag + 50 for tag in tags], "zone": tags}
    meshio.write(path, meshio.Mesh(sample.points, cells, cell_data=data), **options)


def abaqus(path, sample):
    types = dict(zip(FACET, ABAQUS_TYPES.split(), strict=True))
    lines = ["*Heading", "A box", "*Part, name=Box", "** Nodes", "*Node"]
    lines += [", ".join(map(str, [label(i), *x])) for i, x in enumerate(sample.points)]
    count = 0
    for kind, nodes, groups in sample.blocks:
        name = sample.names.get((dimension(kind), groups[0]), f"group {groups[0]}")
        if kind == "vertex":
            lines += [f'*Nset, nset="{name}"', f"{label(nodes[0, 0])},"]
            continue
        order = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 25, 22, 21, 23, 20]}
        lines.append(f"*Element, type={types[kind]}")
        for i, row in enumerate(label(nodes[:, order.get(kind, slice(None))]), count + 1):
            words = list(map(str, [i, *row]))
            lines.append(",\n".join(filter(None, map(", ".join, (words[:16], words[16:])))))
        lines += [f'*Elset, elset="{name}", generate', f"{count + 1}, {count + len(nodes)}, 1"]
        count += len(nodes)
    path.write_text("\n".join([*lines, "*End Part\n"]), encoding="utf-8")


def med(path, sample, families=None):
    """Write group n as the family -n, with the names that `families` gives it."""
    families = families or {number: [name] for (_, number), name in sample.names.items()}
    types = dict(zip(NODES, MED_TYPES.split(), strict=True))
    with h5py.File(path, "w") as file:
        file.create_group("ENS_MAA/box").attrs["ESP"] = 3
        step = file.create_group("ENS_MAA/box/-0000000000000000001-0000000000000000001")
        step["NOE/COO"] = sample.points.ravel(order="F")
        step["NOE/COO"].attrs["NBR"] = len(sample.points)
        for kind in {block[0] for block in sample.blocks}:
            own = [block for block in sample.blocks if block[0] == kind]
            nodes = np.concatenate([block[1] for block in own])
            if kind == "hexahedron27":
                nodes = nodes[:, [*range(20), 24, 22, 21, 23, 20, 25, 26]]
            group = step.create_group(f"MAI/{types[kind]}")
            group["NOD"] = nodes.ravel(order="F") + 1
            group["NOD"].attrs["NBR"] = len(nodes)
            group["FAM"] = np.concatenate([np.full(len(n), -g[0]) for _, n, g in own])
        for number in {block[2][0] for block in sample.blocks}:
            family = file.create_group(f"FAS/box/ELEME/FAM_{-number}")
            family.attrs["NUM"] = -number
            if number in families:
                text = b"".join(name.encode().ljust(80, b"\0") for name in families[number])
                family["GRO/NOM"] = np.frombuffer(text, dtype=np.int8).reshape(-1, 80)


def dolfin_xml(path, sample):
    d = dimension(sample.blocks[0][0])
    shape = ["interval", "triangle", "tetrahedron"][d - 1]
    cells = [(row, g[0]) for k, nodes, g in sample.blocks if dimension(k) == d for row in nodes]
    facets = {
        frozenset(row): g[0] for k, nodes, g in sample.blocks if dimension(k) < d for row in nodes
    }
    markers = {d: [(i, 0, tag) for i, (_, tag) in enumerate(cells)], d - 1: []}
    for i, (row, _) in enumerate(cells):
        for local, vertex in enumerate(sorted(row)):
            facet = frozenset([vertex] if d == 1 else set(row) - {vertex})
            if facet in facets:
                markers[d - 1].append((i, local, facets[facet]))

    def entry(tag, keys, values):
        pairs = " ".join(f'{k}="{v}"' for k, v in zip(keys.split(), values, strict=False))
        return f"<{tag} {pairs}/>"

    lines = [f'<?xml version="1.0"?>\n<dolfin>\n<mesh celltype="{shape}" dim="{d}">']
    lines.append(f'<vertices size="{len(sample.points)}">')
    lines += [entry("vertex", "index x y z", [i, *x[:d]]) for i, x in enumerate(sample.points)]
    lines.append(f'</vertices>\n<cells size="{len(cells)}">')
    lines += [entry(shape, "index v0 v1 v2 v3", [i, *row]) for i, (row, _) in enumerate(cells)]
    lines.append("</cells>\n<domains>")
    for k, values in markers.items():
        lines.append(f'<mesh_value_collection type="uint" dim="{k}" size="{len(values)}">')
        lines += [entry("value", "cell_index local_entity value", value) for value in values]
        lines.append("</mesh_value_collection>")
    path.write_text("\n".join([*lines, "</domains>\n</mesh>\n</dolfin>\n"]))


def _using(writer, **options):
    return lambda path, sample: writer(path, sample, **options)


WRITERS = {
    "text-4.msh": gmsh,
    "binary-4.msh": _using(gmsh, binary=True),
    "text-2.msh": _using(gmsh, version=2),
    "binary-2.msh": _using(gmsh, version=2, binary=True),
    "text.xdmf": _using(through_meshio, data_format="XML"),
    "binary.xdmf": through_meshio,
    "text-4.vtk": _using(through_meshio, file_format="vtk42", binary=False),
    "binary-4.vtk": _using(through_meshio, file_format="vtk42"),
    "text-5.vtk": _using(through_meshio, binary=False),
    "binary-5.vtk": through_meshio,
    "text.vtu": _using(through_meshio, binary=False),
    "binary.vtu": through_meshio,
    "binary.med": med,
    "text.inp": abaqus,
    "text.xml": dolfin_xml,
}


def write(comm, path, sample, edit=None):
    """Write in the format that the name stands for, and pass the bytes through `edit`."""

    def task():
        WRITERS[path.name](path, sample)
        if edit:
            path.write_bytes(edit(path.read_bytes()))

    on_root(comm, task)
    return path


def write_text(comm, path, text):
    on_root(comm, lambda: path.write_text(text, encoding="utf-8"))
    return path


def round_trip(comm, path, sample, edit=None):
    return read_mesh(write(comm, path, sample, edit), comm)


def exodus(comm, path, kind, points, side, storage="NETCDF3_64BIT_OFFSET", edit=None):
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
            if edit:
                edit(file)

    on_root(comm, task)
    return path
