"""Small problems of every kind that a law must be able to save and draw."""

import json
from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from cases import on_first_rank
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.runtime import compat


def mapped_square(comm, n, cell, degree, mapping):
    """The unit square with geometry of some degree, bent into the plane or into space."""
    element = basix.ufl.element("Lagrange", cell, degree)
    reference = element.basix_element.points
    pieces = [reference] if cell == "quadrilateral" else [reference, 1 - reference]
    corners = np.argwhere(np.ones((n, n)))
    points = np.concatenate([corners[:, None] + piece for piece in pieces]).reshape(-1, 2)
    points, cells = np.unique(points.round(12), axis=0, return_inverse=True)
    points, cells = np.column_stack(mapping(*points.T / n)), cells.reshape(-1, len(reference))
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell, degree, shape=(points.shape[1],))
    return compat.create_mesh(comm, cells, points, element)


def arch(s, t):
    return (1 + s) * np.cos(2.5 * t), (1 + s) * np.sin(2.5 * t)


def vault(s, t):
    return 2 * s, np.cos(3 * t), np.sin(3 * t)


def left_half(mesh):
    cells = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    return dmesh.create_submesh(mesh, 2, cells)[0]


def make_mesh(shape, comm, n):
    cells = dmesh.CellType
    return {
        "interval": lambda: dmesh.create_unit_interval(comm, n),
        "triangle": lambda: dmesh.create_unit_square(comm, n, n),
        "quadrilateral": lambda: dmesh.create_unit_square(comm, n, n, cells.quadrilateral),
        "submesh": lambda: left_half(dmesh.create_unit_square(comm, n, n)),
        "curved": lambda: mapped_square(comm, n, "triangle", 2, arch),
        "surface": lambda: mapped_square(comm, n, "triangle", 1, vault),
        "tetrahedron": lambda: dmesh.create_unit_cube(comm, n, n, n),
        "hexahedron": lambda: dmesh.create_unit_cube(comm, n, n, n, cells.hexahedron),
    }[shape]()


def wave(k, shape=()):
    """A smooth field that differs for each `k`."""

    def scalar(x, k=k):
        return np.sin((3 + k) * x[0] + k) * np.cos(4 * x[1] - k) * np.cos(3 * x[2] + k)

    return (lambda x: np.array([scalar(x, k + i) for i in range(shape[0])])) if shape else scalar


def make_problem(mesh, *, shape=(), sources=("field",), reaction=20.0, **changes):
    """A reaction-diffusion problem. A source is "field", "loads" or the element of snapshots."""
    space = fem.functionspace(mesh, ("Lagrange", 1, shape))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = ufl.inner(ufl.grad(y), ufl.grad(v)) + fem.Constant(mesh, reaction) * ufl.inner(y, v)

    def interpolated(element, k):
        function = fem.Function(fem.functionspace(mesh, (*element, shape)))
        function.interpolate(lambda x: 30 * wave(k, shape)(x))
        return function

    def source(kind):
        if kind == "loads":
            forms = [ufl.inner(interpolated(("Lagrange", 1), k), v) * ufl.dx for k in (4, 5)]
            return sc.RandomLoads(forms, mean=[0.3, -0.1])
        element = ("Lagrange", 1) if kind == "field" else kind
        return sc.SampledField(mesh, ufl.dx, [interpolated(element, k) for k in range(4)])

    arguments = {"alpha": 1e-4, "target": wave(1, shape), "uncertainty": map(source, sources)}
    return sc.ControlProblem(a * ufl.dx, **arguments | changes)


def solve(problem, share=0.3):
    model = sc.reduce(problem)
    return sc.solve(model, beta=share * model.beta_max)


def by_position(function, points=False):
    """All values of a Function on every rank, in an order that no partition changes."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    rows = np.hstack([space.tabulate_dof_coordinates()[:owned], values[:owned]])
    rows = np.concatenate(space.mesh.comm.allgather(rows)).real
    rows = rows[np.lexsort((rows[:, :3] + 1e-9 * np.pi).round(7).T)]
    return (rows[:, :3], rows[:, 3:]) if points else rows[:, 3:]


def data_folder(path):
    return path / json.loads((path / "manifest.json").read_text())["data"]


def stored(path):
    """The arrays of a save, as NumPy alone reads them."""
    return {
        file.stem: np.load(file, allow_pickle=False) for file in data_folder(path).glob("*.npy")
    }


def files_of(path):
    """The content of all files below a folder."""
    files = filter(Path.is_file, path.rglob("*"))
    return {str(file.relative_to(path)): file.read_bytes() for file in files}


def first_rank(comm, task):
    """Change files on one rank, while no other looks at them."""
    comm.barrier()
    return on_first_rank(comm, lambda _: task())
