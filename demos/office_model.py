"""The office of the demos as a function, which the pages of the manual import."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx import fem

import dolfinx_sparsectl as sc

MESHES = Path(__file__).resolve().parents[1] / "meshes"


def office(
    mesh: str = "office_coarse", conductance: float = 30.0, capacity: float = 0.0
) -> tuple[sc.Domain, sc.ControlProblem]:
    """The floor plan, and the problem of keeping it at 21 °C against draughts at the windows.

    Args:
        mesh: "office_coarse" or "office".
        conductance: The conductance of the air along the floor, in W/K.
        capacity: The heat capacity in J/K for each m², or zero for a temperature that has settled.
    """
    room = sc.read_mesh(MESHES / f"{mesh}.msh", MPI.COMM_WORLD)
    V = fem.functionspace(room.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k, c = (
        fem.Constant(room.mesh, dolfinx.default_scalar_type(x)) for x in (conductance, capacity)
    )
    walls = fem.locate_dofs_topological(V, 1, room.facets("walls"))
    draught = sc.MaternField(
        room.mesh,
        room.ds("windows"),
        mean=-90,
        std=60,
        correlation_length=0.5,
        correlation_time=900,
    )
    return room, sc.ControlProblem(
        k * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        rate=c * ufl.inner(y, v) * ufl.dx if capacity else None,
        bcs=[fem.dirichletbc(dolfinx.default_scalar_type(18), walls, V)],
        target=21.0,
        uncertainty=[draught],
        control=room.dx("floor"),
        alpha=1e-7,
    )
