"""The radiating sheet of the tests, as the package takes it. All its variants share their forms."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from nonlinear.dense_sheet import DenseSheet

import dolfinx_sparsectl as sc

CELLS, ALPHA, BETA = 8, 2e-3, 0.12
DENSE = DenseSheet(CELLS)
SPOTS = ((0.2, 0.2), (0.8, 0.3), (0.5, 0.5), (0.25, 0.8), (0.75, 0.75), (0.5, 0.1))


def bump(x, centre, width=0.04):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width)


def gusts(strength=1.0):
    heights = strength * np.array([-3.0, 6.0, -2.5, 5.0, -3.0, 4.0])
    return [lambda x, h=h, c=c: h * bump(x, c) for h, c in zip(heights, SPOTS, strict=True)]


def conductivities():
    centres = [(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)]
    return [
        lambda x, k=k, c=c: 0.1 * np.exp(2 * (-1) ** k * bump(x, c, 0.1))
        for k, c in enumerate(centres)
    ]


def target(x):
    return 1.3 + 0.5 * bump(x, (0.6, 0.5), 0.15)


def at_nodes(callables):
    return np.array([own(DENSE.x) for own in callables])


def space(cells=CELLS):
    return _space(cells)


@cache
def _space(cells):
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), ("Lagrange", 1))


def constant(value, cells=CELLS):
    return fem.Constant(space(cells).mesh, default_scalar_type(value))


def function(value, cells=CELLS):
    result = fem.Function(space(cells))
    result.interpolate(value if callable(value) else lambda x: value + 0 * x[0])
    return result


def snapshots(callables, cells=CELLS, **more):
    return sc.SampledField(space(cells).mesh, ufl.dx, callables, **more)


class Sheet:
    """The forms and their data. `power` and `kelvin` are the units of the loads and the state."""

    def __init__(self, cells=CELLS, power=1.0, kelvin=1.0, guess=1.0, emission=0.5):
        self.y = function(guess * kelvin, cells)
        self.m = function(0.1 * power / kelvin, cells)
        self.emission = constant(emission * power / kelvin**4, cells)
        self.ambient = constant(emission * power, cells)
        self.v = v = ufl.TestFunction(space(cells))
        conduction = self.m * ufl.inner(ufl.grad(self.y), ufl.grad(v))
        self.F = (conduction + ufl.inner(self.emission * self.y**4 - self.ambient, v)) * ufl.dx
        self.rate = ufl.inner(ufl.TrialFunction(space(cells)), v) * ufl.dx
        self.stated = {
            "alpha": ALPHA * (kelvin / power) ** 2,
            "target": lambda x: kelvin * target(x),
        }

    def problem(self, *uncertainty, **more):
        stated = self.stated | {"uncertainty": uncertainty} | more
        return sc.NonlinearControlProblem(self.F, self.y, **stated)

    def bumps(self, heights, **more):
        shapes = [
            function(lambda x, h=h, c=c: h * bump(x, c))
            for h, c in zip(heights, SPOTS, strict=False)
        ]
        return sc.RandomLoads([ufl.inner(own, self.v) * ufl.dx for own in shapes], **more)


def dense_values(field):
    """A Function's values in the order of the dense sheet's nodes, on every rank."""
    own = field.function_space
    count = own.dofmap.index_map.size_local
    parts = own.mesh.comm.allgather((own.tabulate_dof_coordinates()[:count], field.x.array[:count]))
    points, values = map(np.concatenate, zip(*parts, strict=True))
    return values[np.lexsort(np.round(points[:, :2], 9).T)].real


def dense_objective(result, realisations, loads, m=None, beta=0.0):
    """That of a result's law on the dense sheet, over some outcomes of one source."""
    u = np.array([dense_values(result.control(own)) for own in realisations])
    costs = DENSE.tracking((u + loads) @ DENSE.mass, DENSE.stiffness(m), target(DENSE.x))[0]
    return costs.mean() + DENSE.price(u, ALPHA, beta)
