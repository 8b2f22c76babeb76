"""Regions that are hard on a random field, and ways to read a field's exact moments."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.runtime import compat


def part(mesh, kind, marker):
    """The measure `kind` of the entities whose vertices `marker` accepts."""
    dim = mesh.topology.dim - (kind != "dx")
    mesh.topology.create_entities(dim)
    tags = dmesh.meshtags(mesh, dim, np.sort(dmesh.locate_entities(mesh, dim, marker)), 1)
    return ufl.Measure(kind, mesh, subdomain_data=tags, subdomain_id=1)


def between(x, low, high):
    return (x > low - 1e-9) & (x < high + 1e-9)


def moved(mesh, move):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = move(x)
    return mesh


def rounded(x):
    """Takes the unit square or cube to the disk or ball of diameter one."""
    x = x - 0.5
    radius = np.maximum(np.linalg.norm(x, axis=1), 1e-30)
    return x * (abs(x).max(axis=1) / radius)[:, None]


def shaken(n):
    """Moves each point by up to a fifth of a cell, alike on any partition."""
    return lambda x: x + np.sin(997 * x + 613 * np.roll(x, 1, axis=1) ** 2) / (5 * n)


def curved_disk(comm, sides):
    """A fan of second-order triangles in the unit circle."""
    angles = np.pi * np.arange(2 * sides) / sides
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([rim, rim[::2] / 2, [[0, 0]]])
    i, j = np.arange(sides), (np.arange(sides) + 1) % sides
    cells = np.column_stack(
        [0 * i + 3 * sides, 2 * i, 2 * j, 2 * i + 1, 2 * sides + j, 2 * sides + i]
    )
    keep = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return compat.create_mesh(comm, cells[keep], points[keep], element)


def gathered(comm, rows):
    return np.concatenate(comm.allgather(rows))


def root_blocks(source):
    """This rank's rows of the covariance root, a few columns at a time."""
    comm, moments = source.mesh.comm, source._moments(Options())
    own = len(moments.keys)
    count, first = comm.allreduce(own), comm.scan(own) - own
    for start in range(0, count, 256):
        yield moments.root.apply(np.eye(own, min(256, count - start), first - start))


def exact_std(field):
    squares = sum((block**2).sum(axis=1) for block in root_blocks(field))
    return np.sqrt(gathered(field.mesh.comm, squares))


def exact_covariance(source):
    root = gathered(source.mesh.comm, np.hstack(list(root_blocks(source))))
    return root @ root.T


def points_of(field):
    return gathered(field.mesh.comm, field._coordinates.points)


def values_of(field, function):
    """A realisation at `points_of(field)`."""
    return gathered(field.mesh.comm, function.x.array[field._coordinates.rows])


def square(comm, n):
    return dmesh.create_unit_square(comm, n, n)


def heat_problem(mesh, *sources, **changes):
    """`y − Δy` with natural boundary conditions, so that a constant load is its own state."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx
    return sc.ControlProblem(a, **{"alpha": 1e-2, "uncertainty": sources} | changes)


def uncontrolled(problem):
    return sc.solve(sc.reduce(problem, modes=200), beta=1e9).uncontrolled_objective
