"""Small problems, each stated once for both the package and the independent solver.

A case is a function of a communicator. It returns the arguments of `ControlProblem`, with the
independent solver's plain records in place of the sources. Loads and coefficients are Functions
and Constants, so that the cases share most of their compiled forms.
"""

from mpi4py import MPI

import dolfinx
import independent
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

COVARIANCE = np.array([[1.0, 0.3, -0.2], [0.3, 0.5, 0.1], [-0.2, 0.1, 0.8]])
MEAN = np.array([0.7, -0.4, 0.2])
REALISATION = np.array([-0.6, 1.1, 0.9])
# The error of a control goes with the root of the gap, which round-off keeps above 1e-15.
FIELDS = 1e-5
COMPLEX = dolfinx.default_scalar_type is np.complex128
needs_complex = pytest.mark.skipif(not COMPLEX, reason="needs a complex build")
needs_real = pytest.mark.skipif(COMPLEX, reason="needs a real build")


def square(comm, n=8, **options):
    return dmesh.create_unit_square(comm, n, n, **options)


def constant(mesh, value):
    return fem.Constant(mesh, np.asarray(value, dtype=dolfinx.default_scalar_type))


def function(space, values):
    result = fem.Function(space)
    result.interpolate(values)
    return result


def measure(mesh, kind, marker):
    """The cells or facets whose vertices are all marked."""
    dim = mesh.topology.dim - (kind != "dx")
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    tags = dmesh.meshtags(mesh, dim, np.sort(dmesh.locate_entities(mesh, dim, marker)), 1)
    return ufl.Measure(kind, mesh, subdomain_data=tags, subdomain_id=1)


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


def between(axis, low, high):
    return lambda x: (x[axis] > low - 1e-9) & (x[axis] < high + 1e-9)


def space_of(arguments):
    """The state space, or its first block."""
    return min(arguments["a"].arguments(), key=lambda v: v.part() or 0).ufl_function_space()


def load(space, values):
    return ufl.inner(function(space, values), ufl.TestFunction(space)) * ufl.dx


def bumps(space, size=1.0, length=1.0):
    """Three correlated loads with a mean, in different places and directions."""
    width = space.dofmap.index_map_bs

    def bump(centre, turn):
        def values(x):
            height = np.exp(-8 * ((x[0] / length - centre) ** 2 + (x[1] / length - centre**2) ** 2))
            return size * np.outer(np.cos(turn * np.arange(1, width + 1)), 4 * height)

        return values

    forms = [load(space, bump(*place)) for place in ((0.3, 0.4), (0.6, 2.3), (0.85, 5.5))]
    return independent.Loads(forms, COVARIANCE, MEAN)


def wave(x):
    return 0.2 * np.sin(5 * x[0]) * (1 + x[1])


def clamp(space, marker):
    zero = np.zeros(space.value_shape) if len(space.value_shape) else 0.0
    return fem.dirichletbc(
        constant(space.mesh, zero), fem.locate_dofs_geometrical(space, marker), space
    )


def diffusion(mesh, *, degree=1, shift=0.0, **changes):
    """`−Δy − shift y`, held at zero where x = 0. `shift` may be a Constant."""
    space = fem.functionspace(mesh, ("Lagrange", degree))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    shift = shift if isinstance(shift, fem.Constant) else constant(mesh, shift)
    return {
        "a": (ufl.inner(ufl.grad(y), ufl.grad(v)) - shift * ufl.inner(y, v)) * ufl.dx,
        "bcs": [clamp(space, at(0, 0))],
        "target": wave,
        "uncertainty": [bumps(space)],
        "alpha": 1e-3,
    } | changes


def poisson(comm, n=8, **changes):
    return diffusion(square(comm, n), **changes)


def damped_helmholtz(mesh, wavenumber=4.0, damping=3.0):
    """`−Δy − (κ² − i damping) y`, for the real and the imaginary part of y."""
    space = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    factor = constant(mesh, [[-(wavenumber**2), -damping], [damping, -(wavenumber**2)]])
    return {
        "a": (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(factor * y, v)) * ufl.dx,
        "bcs": [clamp(space, at(0, 0))],
        "target": (0.1, -0.05),
        "uncertainty": [bumps(space)],
        "alpha": 1e-3,
    }


def source(record, mesh=None):
    if isinstance(record, independent.Loads):
        return sc.RandomLoads(record.forms, covariance=record.covariance, mean=record.mean)
    if isinstance(record, independent.Values):
        return sc.RandomDirichlet(record.shapes, covariance=record.covariance, mean=record.mean)
    if isinstance(record, independent.Field):
        return sc.EllipticField(mesh, **vars(record))
    return record


def problem(arguments, **changes):
    """The package's statement of a case."""
    mesh, arguments = space_of(arguments).mesh, arguments | changes
    sources = [source(record, mesh) for record in arguments["uncertainty"]]
    return sc.ControlProblem(**arguments | {"uncertainty": sources})


def on_first_rank(comm, task):
    """Run `task(COMM_SELF)` on one rank, since ranks that compile the same form get in the way."""
    value = None
    if comm.rank == 0:
        try:
            value = task(MPI.COMM_SELF)
        except Exception as error:
            value = error
    value = comm.bcast(value)
    if isinstance(value, Exception):
        raise value
    return value


def reference(comm, case, beta, **options):
    """The independent solution of a case, or of one that returns a list of scenarios."""

    def task(alone):
        stated = case(alone)
        stated = stated if isinstance(stated, list) else [stated]
        return independent.solve([independent.Problem(**s) for s in stated], beta, **options)

    return on_first_rank(comm, task)


def distance(function, expected):
    """The largest error of a distributed Function, relative to the largest expected value."""
    return np.max(abs(independent.gather(function) - expected)) / np.max(abs(expected))


def assert_agrees(result, expected):
    """Compare a result of a tight solve with the independent solution."""
    assert result.converged
    errors = {
        "objective": result.objective / expected.objective - 1,
        "uncontrolled": result.uncontrolled_objective / expected.uncontrolled - 1,
        "tracking": (result.tracking_error - expected.tracking) / expected.objective,
        "effort": result.alpha * (result.effort - expected.effort) / expected.objective,
        "coverage": result.coverage - expected.coverage,
        "rms": distance(result.rms, expected.rms),
    }
    print("disagreement:", {name: f"{abs(error):.0e}" for name, error in errors.items()})
    limits = {"rms": FIELDS}
    assert all(abs(error) < limits.get(name, 1e-6) for name, error in errors.items()), errors
    assert np.array_equal(independent.gather(result.support) > 0, expected.rms > 0)
