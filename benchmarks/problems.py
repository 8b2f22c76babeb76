"""The problems that the benchmarks solve, as far as mesh and forms: where the clock starts."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

ALPHA, BETA, GAMMA, MODES = 5e-5, 5e-4, 4.0, 16
MESHES = Path(__file__).resolve().parents[1] / "meshes"


@dataclass(frozen=True)
class Forms:
    """`−Δy − κ²y = u`, with an uncertain flux on the side x = 0 and y = 0 on the others."""

    space: fem.FunctionSpace
    a: ufl.Form
    bc: fem.DirichletBC
    side: ufl.Measure


def on_walls(x: np.ndarray, dim: int) -> np.ndarray:
    """Mark the Dirichlet boundary."""
    return np.isclose(x[0], 1) | np.isclose(abs(x[1:dim] - 0.5), 0.5).any(axis=0)


def forms(n: int, dim: int = 2) -> Forms:
    """The paper's Problem 3 on n×n squares, or a Poisson problem on n×n×n cubes."""
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    mesh = create(MPI.COMM_WORLD, *[n] * dim)
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    shift = fem.Constant(mesh, 144.0 if dim == 2 else 0.0)
    walls = fem.locate_dofs_geometrical(space, lambda x: on_walls(x, dim))
    facets = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: np.isclose(x[0], 0))
    tags = dmesh.meshtags(mesh, dim - 1, np.sort(facets), 1)
    return Forms(
        space,
        (ufl.inner(ufl.grad(y), ufl.grad(v)) - shift * y * v) * ufl.dx,
        fem.dirichletbc(0.0, walls, space),
        ufl.Measure("ds", mesh, subdomain_data=tags, subdomain_id=1),
    )


def flux(given: Forms) -> sc.EllipticField:
    """The uncertain load."""
    mesh, dim = given.space.mesh, given.space.mesh.topology.dim
    return sc.EllipticField(
        mesh,
        given.side,
        gamma=GAMMA if dim == 2 else 100 * GAMMA,
        power=dim - 1,
        zero_on=lambda x: on_walls(x, dim),
    )


def problem(given: Forms) -> sc.ControlProblem:
    """Add the uncertainty and the cost."""
    return sc.ControlProblem(given.a, bcs=[given.bc], uncertainty=[flux(given)], alpha=ALPHA)


def band(given: Forms, number: int = 8) -> sc.Scenarios:
    """Some wave numbers round that of Problem 3."""
    y, v = ufl.TrialFunction(given.space), ufl.TestFunction(given.space)
    shared = {"bcs": [given.bc], "uncertainty": [flux(given)], "alpha": ALPHA}
    shifts = (fem.Constant(given.space.mesh, shift) for shift in np.linspace(-7, 7, number))
    return sc.Scenarios(sc.ControlProblem(given.a + s * y * v * ufl.dx, **shared) for s in shifts)


def reduce(given: Forms) -> sc.ReducedModel:
    """Do the setup at default settings, with 16 modes."""
    return sc.reduce(problem(given), modes=MODES)


def solve(given: Forms) -> sc.Result:
    """Go from forms to a certified result."""
    return sc.solve(reduce(given), beta=BETA)


class Office:
    """The problem of `demos/office.py`."""

    def __init__(self, mesh: str = "office") -> None:
        self.domain = sc.read_mesh(MESHES / f"{mesh}.msh", MPI.COMM_WORLD)
        self.space = fem.functionspace(self.domain.mesh, ("Lagrange", 1))
        self.y, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.a = ufl.inner(ufl.grad(self.y), ufl.grad(self.v)) * ufl.dx
        walls = fem.locate_dofs_topological(self.space, 1, self.domain.facets("walls"))
        self.bc = fem.dirichletbc(18.0, walls, self.space)

    def problem(self, alpha: float = 1e-4) -> sc.ControlProblem:
        """Add the uncertainty and the cost."""
        domain = self.domain
        windows = domain.ds("windows")
        draught = sc.MaternField(domain.mesh, windows, mean=-3, std=2, correlation_length=0.5)
        return sc.ControlProblem(
            self.a,
            bcs=[self.bc],
            target=21.0,
            uncertainty=[draught],
            control=domain.dx("floor"),
            control_element=("DG", 0),
            alpha=alpha,
        )
