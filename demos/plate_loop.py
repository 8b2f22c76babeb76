"""The hot plate in plain DOLFINx, under a controller in C. It imports nothing of the package.

It takes steps of the implicit midpoint rule, and solves each by Newton's method.
"""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import Array
from dolfinx import default_scalar_type, fem, geometry, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

# A plate of blackened copper, 4 mm thick, that loses heat on both sides. All is in SI units.
SIDE, AIR = 0.2, 293.0
CAPACITY, CONDUCTANCE, CONVECTION, EMISSION = 13700.0, 1.5, 15.0, 9e-8
# The heaters.
RADIUS, LAG = 0.03, 10.0
END = 600.0
_STEPS_IN_A_PERIOD = 4


def recipe(time: float) -> float:
    """A ramp, a soak, a second ramp and a hold."""
    return float(np.interp(time, [0, 20, 160, 260, 480], [AIR, AIR, 430, 430, 550]))


def footprint(offset: Array) -> Array:
    """How a heater spreads its power round its centre."""
    return 1 - (offset[0] ** 2 + offset[1] ** 2) / RADIUS**2


def controller(source: Path, dials: int) -> Callable[[Array], Array]:
    """Compile an export, and give its step."""
    with tempfile.TemporaryDirectory() as folder:
        size = Path(folder, "size.c")
        size.write_text(f'#include "{source.resolve().with_suffix(".h")}"\n')
        with size.open("a") as file:
            file.write(f"int state_size(void) {{ return (int)sizeof({source.stem}_state); }}\n")
        compiler, library = shlex.split(os.environ.get("CC", "cc")), Path(folder, "controller.so")
        subprocess.run(
            [*compiler, "-shared", "-fPIC", source, size, "-o", library, "-lm"], check=True
        )
        code = ctypes.CDLL(str(library))
    state = np.zeros(code.state_size() // 8 + 1).ctypes
    code[f"{source.stem}_init"](state)

    def step(readings: Array) -> Array:
        watts = np.zeros(dials)
        if status := code[f"{source.stem}_step"](state, readings.ctypes, None, None, watts.ctypes):
            raise RuntimeError(f"The controller's step failed with the status {status}.")
        return watts

    return step


def thermometers(y: fem.Function, points: Array) -> Callable[[], Array]:
    """What reads a Function at some points, on every rank."""
    plate, points = y.function_space.mesh, np.pad(points, ((0, 0), (0, 1)))
    near = geometry.compute_collisions_points(geometry.bb_tree(plate, 2), points)
    cells = geometry.compute_colliding_cells(plate, near, points)
    held = [index for index in range(len(points)) if len(cells.links(index))]

    def read() -> Array:
        values = np.zeros(len(points))
        for index in held:
            values[index] = y.eval(points[index], cells.links(index)[:1]).real.item()
        plate.comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
        return values

    return read


def run(
    plate: mesh.Mesh, source: Path, centres: Array, sensors: Array, period: float, emission: float
) -> float:
    """Half the integral of the squared error over the plate, in the mean over the recipe."""
    comm, V = plate.comm, fem.functionspace(plate, ("Lagrange", 1))
    x, v, length = ufl.SpatialCoordinate(plate), ufl.TestFunction(V), period / _STEPS_IN_A_PERIOD
    y, middle = fem.Function(V), fem.Function(V)
    y.x.array[:] = middle.x.array[:] = AIR
    target = fem.Constant(plate, default_scalar_type(AIR))
    centre = fem.Constant(plate, np.zeros(2, dtype=default_scalar_type))
    shape = ufl.max_value(ufl.real(footprint(x - centre)), 0)
    spread = fem.form(ufl.inner(shape, v) * ufl.dx(degree=12))
    losses = CONVECTION * (middle - AIR) + emission * (middle**4 - AIR**4)
    F = ufl.inner(2 * CAPACITY / length * (middle - y) + losses, v) * ufl.dx
    F += CONDUCTANCE * ufl.inner(ufl.grad(middle), ufl.grad(v)) * ufl.dx
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, middle))
    square = fem.form(ufl.inner(middle - target, middle - target) * ufl.dx)

    def assembled(form: fem.Form) -> PETSc.Vec:
        vector = petsc.assemble_vector(form)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return vector

    loads = []
    for point in centres:
        centre.value = point
        vector = assembled(spread)
        loads.append(vector.array / vector.sum())
        vector.destroy()
    # The capacity rules a short step, so the first Jacobian serves all of them.
    matrix = petsc.assemble_matrix(jacobian)
    matrix.assemble()
    solver, change = PETSc.KSP().create(comm), matrix.createVecRight()
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")

    def settle(heating: Array) -> None:
        for _ in range(30):
            vector = assembled(residual)
            vector.array[:] -= heating
            solver.solve(vector, change)
            vector.destroy()
            middle.x.array[: change.local_size] -= change.array
            middle.x.scatter_forward()
            if change.norm(PETSc.NormType.INFINITY) < 1e-7:
                return
        raise RuntimeError("Newton's method did not converge.")

    step, read = controller(source, len(centres)), thermometers(y, sensors)
    rng, power, squares = np.random.default_rng(0), np.zeros(len(centres)), []
    for index in range(round(END / length)):
        if index % _STEPS_IN_A_PERIOD == 0:
            watts = step(read() + 0.1 * rng.standard_normal(len(sensors)))
        halfway = watts + (power - watts) * np.exp(-length / (2 * LAG))
        power = watts + (power - watts) * np.exp(-length / LAG)
        settle(halfway @ np.array(loads))
        y.x.array[:] = 2 * middle.x.array - y.x.array
        target.value = recipe((index + 0.5) * length)
        squares.append(comm.allreduce(fem.assemble_scalar(square)).real)
    for item in (solver, change, matrix):
        item.destroy()
    return float(np.mean(squares)) / 2
