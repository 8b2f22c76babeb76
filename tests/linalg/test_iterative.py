"""What makes multigrid cheap."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.multigrid import BlockMultigrid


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
    def count(solver):
        return getattr(solver, "steps", solver.ksp.its)

    steps = []
    for options in ({}, {"ksp_rtol": 1e-12}):
        _, inverse = multigrid(cases.poisson(comm, 24), **options)
        random = np.random.default_rng(comm.rank)
        loads, change = random.normal(size=(2, inverse.matrix.mat.local_size[0], 2))
        inverse.apply(loads)
        first, loads = count(inverse._solver), loads + 1e-6 * change
        residual = loads - inverse.matrix.apply(inverse.apply(loads))
        assert comm.allreduce(np.sum(residual**2)) < 1e-20 * comm.allreduce(np.sum(loads**2))
        steps.append(count(inverse._solver) / first)
    assert steps[0] < 0.7 < steps[1]


def test_each_column_of_a_block_meets_its_own_tolerance(comm):
    _, inverse = multigrid(cases.poisson(comm, 24))
    assert isinstance(inverse._solver, BlockMultigrid)
    shape = (inverse.matrix.mat.local_size[0], 11)
    loads = np.random.default_rng(comm.rank).normal(size=shape) * np.logspace(-40, 40, 11)
    loads[:, 4] = 0
    residual = loads - inverse.matrix.apply(inverse.apply(loads))
    squares = [comm.allreduce(np.sum(block**2, axis=0)) for block in (residual, loads)]
    assert np.all(squares[0] <= 1e-20 * squares[1])
    assert inverse._solver.steps < 30
    assert inverse._solver.ksp.its == 0


def test_petsc_takes_over_from_a_cycle_that_fails(comm, monkeypatch):
    monkeypatch.setattr("dolfinx_sparsectl.linalg.multigrid._DAMPING", 50.0)
    model, inverse = multigrid(cases.poisson(comm, 12))
    assert inverse._solver.ksp.its > 0
    expected = cases.reference(comm, lambda alone: cases.poisson(alone, 12), 2e-3)
    assert sc.solve(model, beta=2e-3).objective == pytest.approx(expected.objective, rel=1e-8)


def test_an_option_of_the_cycle_leaves_it_to_petsc(comm):
    _, inverse = multigrid(cases.poisson(comm, 12), pc_mg_cycle_type="w")
    assert inverse._solver.ksp.its > 0
    assert not isinstance(inverse._solver, BlockMultigrid)
