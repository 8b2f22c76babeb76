"""What lets the solver grow past one machine: shared-out arrays, and few collectives.

The probes see what Python sees. They do not look inside PETSc or MUMPS.
"""

import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import cases
import independent
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from problems import REFERENCES, paper_problem

import dolfinx_sparsectl as sc

PACKAGE = str(Path(sc.__file__).parent)
DISTRIBUTED = {"replicate_factor": False, "field_replicate_factor": False}
TIGHT = sc.ProjectedNIRLS(tol=1e-12)


def advection(mesh):
    """A nonsymmetric operator, so that the adjoint needs the transposed factor."""
    arguments = cases.diffusion(mesh)
    v, y = arguments["a"].arguments()
    wind = cases.constant(mesh, (6.0, -3.0, 2.0)[: mesh.geometry.dim])
    return arguments | {"a": arguments["a"] + ufl.inner(ufl.dot(wind, ufl.grad(y)), v) * ufl.dx}


@pytest.mark.parametrize("case", [cases.diffusion, advection])
def test_the_replicated_and_the_distributed_factor_agree(comm, case):
    arguments, results = case(cases.square(comm, 12)), []
    for replicate in (False, True):
        model = sc.reduce(cases.problem(arguments, petsc_options={"replicate_factor": replicate}))
        copies = model._setup.discrete[0].response.operator.groups.count
        assert copies == (comm.size if replicate else 1)
        results.append(sc.solve(model, beta=1e-3, method=TIGHT))
    shared, copied = results
    print(f"objectives differ by {abs(copied.objective / shared.objective - 1):.0e}")
    assert copied.objective == pytest.approx(shared.objective, rel=1e-11)
    exact = independent.gather(shared.control(cases.REALISATION, exact=True))
    assert cases.distance(copied.control(cases.REALISATION, exact=True), exact) < cases.FIELDS


@pytest.mark.parametrize("case", [cases.diffusion, advection])
def test_multigrid_keeps_the_gap_honest_in_3d(comm, case):
    def cube(comm):
        return case(dmesh.create_unit_cube(comm, 6, 6, 6))

    best, arguments = cases.reference(comm, cube, 1e-3), cube(comm)
    model = sc.reduce(cases.problem(arguments, petsc_options={"pc_type": "gamg"}))
    assert model._setup.discrete[0].response.operator._solver.ksp.getPC().getType() == "gamg"
    for tol in (1e-2, 1e-8):
        result = sc.solve(model, beta=1e-3, method=sc.ProjectedNIRLS(tol=tol))
        error = 1 - best.objective / result.objective
        print(f"error {error:.1e}, gap {result.gap:.1e}")
        assert result.gap <= tol
        # The objective itself comes from solves with a relative residual of 1e-10.
        assert -1e-10 <= error <= result.gap + 1e-10


def length(value):
    """The longest side of what this rank holds of an array, or of those in a list."""
    if isinstance(value, np.ndarray):
        return max(value.shape, default=0)
    if isinstance(value, PETSc.Vec | PETSc.Mat) and value and value.getType():
        return np.max(value.getLocalSize())
    if isinstance(value, list | tuple):
        return max(len(value), *map(length, value[:8]), 0)
    return 0


def longest_arrays(task):
    """The greatest length of each variable and result in the package's functions during `task`."""
    lengths = Counter()

    def look(frame, event, result):
        if event == "return" and frame.f_code.co_filename.startswith(PACKAGE):
            for name, value in [*frame.f_locals.items(), ("return", result)]:
                key = f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_qualname}: {name}"
                lengths[key] = max(lengths[key], length(value))

    previous = sys.getprofile()
    sys.setprofile(look)
    try:
        task()
    finally:
        sys.setprofile(previous)
    return lengths


@pytest.mark.parametrize("replicate", [False, True])
def test_only_a_replicated_factor_needs_arrays_of_global_length(comm, replicate):
    n = 40
    size = (n + 1) ** 2

    def probe(comm):
        options = dict.fromkeys(DISTRIBUTED, replicate)
        problem = paper_problem(2, comm, n, petsc_options=options)
        return longest_arrays(lambda: sc.solve(problem, beta=REFERENCES[2].beta))

    alone, lengths = cases.on_first_rank(comm, probe), probe(comm)
    # The entries of a sparse matrix outnumber the nodes also when they are shared out.
    whole = [key for key, value in lengths.items() if value > 0.8 * max(size, alone[key])]
    whole = sorted(set(comm.allreduce(whole)))
    print(f"{len(whole)} of {len(lengths)} variables have global length")
    assert bool(whole) == (replicate or comm.size == 1), whole


@contextmanager
def collectives():
    """Count the package's calls of MPI collectives, and of PETSc's products and solves."""
    counts, monitoring = Counter(), sys.monitoring
    kinds = ("reduce", "bcast", "gather", "scatter", "alltoall", "scan", "barrier", "mult", "solve")

    def look(code, offset, function, first):
        owner = getattr(function, "__self__", first)
        if code.co_filename.startswith(PACKAGE) and isinstance(owner, MPI.Comm | PETSc.Object):
            name = getattr(function, "__name__", "")
            if any(kind in name.lower() for kind in kinds):
                counts[name] += 1

    tool = next(tool for tool in range(6) if monitoring.get_tool(tool) is None)
    monitoring.use_tool_id(tool, "collectives")
    monitoring.register_callback(tool, monitoring.events.CALL, look)
    monitoring.set_events(tool, monitoring.events.CALL)
    try:
        yield counts
    finally:
        monitoring.set_events(tool, 0)
        monitoring.register_callback(tool, monitoring.events.CALL, None)
        monitoring.free_tool_id(tool)


def test_the_collectives_of_an_iteration_depend_on_neither_mesh_nor_ranks(comm):
    def count(comm, n):
        problem = paper_problem(3, comm, n, petsc_options=DISTRIBUTED | {"newton_ksp_max_it": 1})
        model = sc.reduce(problem, rank=20, modes=8, eigensolver=sc.Randomized())
        beta, steps = REFERENCES[3].beta, {}
        # Halvings and rounds of pinning cost extra, so these are steps that need neither a halving
        # nor a second round.
        for name, price, method, before in (
            ("IRLS", beta, lambda limit: sc.IRLS(max_iterations=limit), 3),
            ("NIRLS", beta, lambda limit: sc.NIRLS(max_iterations=limit), 20),
            ("default, with its PDE solves", 2e-6, lambda limit: sc.ProjectedNIRLS(1e-8, limit), 0),
        ):
            totals = []
            for limit in (before, before + 1):
                with collectives() as counts, warnings.catch_warnings():
                    warnings.simplefilter("ignore", sc.ConvergenceWarning)
                    sc.solve(model, beta=price, method=method(limit))
                totals.append(counts)
            steps[name] = totals[1] - totals[0]
        return steps

    alone = cases.on_first_rank(comm, lambda alone: count(alone, 16))
    print({name: dict(counts) for name, counts in alone.items()})
    assert all(counts["Allreduce"] for counts in alone.values())
    for n in (16, 48):
        assert count(comm, n) == alone
