"""Compare `mesh_error()` with the same law on a much richer state, which is stated by hand.

python benchmarks/mesh_errors.py [name ...]
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_sparsectl as sc

COMM, MESHES = MPI.COMM_WORLD, Path(__file__).parents[1] / "meshes"
# The problem at any degree, the degree of the reference, and the designs by name.
Case = tuple[Callable[[int], sc.ControlProblem], int, dict[str, Callable[..., sc.Result]]]


def blobs(space: fem.FunctionSpace, centres: list[Any], **options: Any) -> sc.RandomLoads:
    """Gaussian sources with random amplitudes, on the first component."""
    x, v = ufl.SpatialCoordinate(space.mesh), ufl.TestFunction(space)
    offsets = [x - fem.Constant(space.mesh, np.array(centre)) for centre in centres]
    tested = v[0] if v.ufl_shape else v
    forms = [8 * ufl.exp(-ufl.dot(d, d) / 0.04) * tested * ufl.dx(degree=10) for d in offsets]
    return sc.RandomLoads(forms, **options)


def held(space: fem.FunctionSpace, marker: Callable[..., Any]) -> fem.DirichletBC:
    """Zero on a part of the boundary."""
    facets = mesh.locate_entities_boundary(space.mesh, space.mesh.topology.dim - 1, marker)
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(fem.Function(space), dofs)


def left(x: np.ndarray) -> np.ndarray:
    """The side x = 0."""
    return np.isclose(x[0], 0)


def office() -> Case:
    """The office on the coarse mesh. Its state is singular at the ends of the windows."""
    room = sc.read_mesh(MESHES / "office_coarse.msh", COMM)
    windows = room.ds("windows")
    draught = sc.MaternField(room.mesh, windows, mean=-90, std=60, correlation_length=0.5)

    def problem(degree: int) -> sc.ControlProblem:
        space = fem.functionspace(room.mesh, ("Lagrange", degree))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        walls = fem.locate_dofs_topological(space, 1, room.facets("walls"))
        return sc.ControlProblem(
            30 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
            bcs=[fem.dirichletbc(18.0, walls, space)],
            target=21.0,
            uncertainty=[draught],
            control=room.dx("floor"),
            alpha=1e-7,
        )

    heaters = sc.Actuators(6, radius=0.25, limits=(0, 500))
    thermometers = sc.Sensors(4, noise=0.1, region=room.ds("partitions"))
    laws = {
        "hardware": lambda p: sc.place(p, actuators=heaters, sensors=thermometers),
        "area": lambda p: sc.place(p, coverage=0.1),
        "solve": lambda p: sc.solve(p, coverage=0.1),
    }
    return problem, 8, laws


def membrane() -> Case:
    """A Helmholtz problem with a loss factor of 2%, at the resonance κ² = 3.25 π²."""
    square = mesh.create_unit_square(COMM, 24, 24)

    def problem(degree: int) -> sc.ControlProblem:
        space = fem.functionspace(square, ("Lagrange", degree, (2,)))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        factor = fem.Constant(square, 3.25 * np.pi**2 * np.array([[1, 0.02], [-0.02, 1]]))
        a = (ufl.inner(ufl.grad(y), ufl.grad(v)) - ufl.inner(factor * y, v)) * ufl.dx
        loads = blobs(space, [(0.3, 0.2), (0.8, 0.7), (0.5, 0.9)])
        return sc.ControlProblem(a, bcs=[held(space, left)], uncertainty=[loads], alpha=1e-4)

    hardware = {"actuators": sc.Actuators(3, radius=0.1), "sensors": sc.Sensors(3, noise=0.01)}
    laws = {
        "hardware": lambda p: sc.place(p, **hardware),
        "solve": lambda p: sc.solve(p, coverage=0.1),
    }
    return problem, 5, laws


def cube() -> Case:
    """Heat in a cube of 6 × 6 × 6 boxes."""
    box = mesh.create_unit_cube(COMM, 6, 6, 6)

    def problem(degree: int) -> sc.ControlProblem:
        space = fem.functionspace(box, ("Lagrange", degree))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        loads = blobs(space, [(0.3, 0.3, 0.3), (0.8, 0.6, 0.5)])
        a = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
        return sc.ControlProblem(a, bcs=[held(space, left)], uncertainty=[loads], alpha=1e-4)

    hardware = {"actuators": sc.Actuators(3, radius=0.2), "sensors": sc.Sensors(2, noise=1e-3)}
    laws = {
        "hardware": lambda p: sc.place(p, **hardware),
        "area": lambda p: sc.place(p, coverage=0.1),
    }
    return problem, 5, laws


def cantilever() -> Case:
    """A beam of 24 × 4 squares in plane strain, which locks and is singular at its root."""
    beam = mesh.create_rectangle(COMM, [[0, 0], [0.5, 3]], [4, 24])

    def problem(degree: int) -> sc.ControlProblem:
        space = fem.functionspace(beam, ("Lagrange", degree, (2,)))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        strains = ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) + 0.75 * ufl.div(y) * ufl.div(v)
        return sc.ControlProblem(
            1e3 * strains * ufl.dx,
            bcs=[held(space, lambda x: np.isclose(x[1], 0))],
            uncertainty=[blobs(space, [(0.25, 1.0), (0.25, 2.0), (0.25, 2.8)])],
            alpha=1e-6,
        )

    laws = {
        "hardware": lambda p: sc.place(p, actuators=sc.Actuators(2, radius=0.15)),
        "area": lambda p: sc.place(p, coverage=0.1),
    }
    return problem, 7, laws


def duct() -> Case:
    """Air carries heat along a duct of 32 × 8 squares, under a controller."""
    channel = mesh.create_rectangle(COMM, [[0, 0], [4, 1]], [32, 8])
    cells = mesh.locate_entities(channel, 2, lambda x: x[0] > 3 - 1e-9)
    zone = ufl.Measure("dx", channel, subdomain_data=mesh.meshtags(channel, 2, cells, 1))(1)

    def problem(degree: int) -> sc.ControlProblem:
        space = fem.functionspace(channel, ("Lagrange", degree))
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        centres = [(0.5, 0.25), (1.2, 0.75), (1.9, 0.4)]
        return sc.ControlProblem(
            (0.05 * ufl.inner(ufl.grad(y), ufl.grad(v)) + y.dx(0) * v) * ufl.dx,
            rate=y * v * ufl.dx,
            bcs=[held(space, left)],
            uncertainty=[blobs(space, centres, correlation_time=0.5)],
            observe=zone,
            alpha=1e-4,
        )

    hardware = {
        "actuators": sc.Actuators(2, radius=0.13, at=[(2, 0.25), (2, 0.75)]),
        "sensors": sc.Sensors(2, noise=0.02, at=[(2.25, 0.25), (2.25, 0.75)]),
    }
    return problem, 5, {"controller": lambda p: sc.place(p, period=0.1, **hardware)}


CASES = {case.__name__: case for case in (office, membrane, cube, cantilever, duct)}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        problem, degree, laws = CASES[name]()
        model, rich = sc.reduce(problem(1)), sc.reduce(problem(degree), rank=0, modes=0)
        for kind, design in laws.items():
            law, start = design(model), time.perf_counter()
            estimate, seconds = law.mesh_error(), time.perf_counter() - start
            reference = law.evaluate(rich).objective / law.objective - 1
            if COMM.rank == 0:
                print(
                    f"{name:<11}{kind:<11}estimate {estimate:+8.2%} in {seconds:4.1f} s, at degree "
                    f"{degree} {reference:+8.2%}, ratio {estimate / reference:.2f}",
                    flush=True,
                )
