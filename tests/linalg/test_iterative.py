"""What makes multigrid cheap."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sparsectl as sc


def multigrid(arguments, **options):
    model = sc.reduce(cases.problem(arguments, petsc_options={"pc_type": "gamg"} | options))
    return model, model._setup.discrete[0].response.operator


def test_multigrid_knows_the_rigid_motions(comm):
    mesh = cases.square(comm, 6)
    space = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    strains = [ufl.sym(ufl.grad(f(space))) for f in (ufl.TrialFunction, ufl.TestFunction)]
    arguments = {"a": ufl.inner(*strains) * ufl.dx, "alpha": 1e-3, "uncertainty": []}
    arguments |= {"bcs": [cases.clamp(space, cases.at(0, 0))], "target": (1.0, 0.0)}
    vectors = multigrid(arguments)[1].matrix.mat.getNearNullSpace().getVecs()
    motions = np.concatenate(comm.allgather(np.column_stack([v.array_r for v in vectors])))
    turn = cases.function(space, lambda x: np.array([-x[1], x[0]])).x.array[: vectors[0].local_size]
    turn = np.concatenate(comm.allgather(turn))
    assert motions.shape[1] == 3
    assert motions @ (motions.T @ turn) == pytest.approx(turn, abs=1e-12)


def test_multigrid_solves_for_increments_unless_a_tolerance_is_given(comm):
    steps = []
    for options in ({}, {"ksp_rtol": 1e-12}):
        _, inverse = multigrid(cases.poisson(comm, 24), **options)
        random = np.random.default_rng(comm.rank)
        loads, change = random.normal(size=(2, inverse.matrix.mat.local_size[0], 2))
        inverse.apply(loads)
        first, loads = inverse._solver.ksp.its, loads + 1e-6 * change
        residual = loads - inverse.matrix.apply(inverse.apply(loads))
        assert comm.allreduce(np.sum(residual**2)) < 1e-20 * comm.allreduce(np.sum(loads**2))
        steps.append(inverse._solver.ksp.its / first)
    assert steps[0] < 0.7 < steps[1]
