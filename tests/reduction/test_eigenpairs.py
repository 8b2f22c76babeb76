"""SLEPc's part in the spectrum: what it converges, what its options do, and that it is used."""

import re

from mpi4py import MPI

import cases
import independent
import numpy as np
import pytest
from problems import paper_arguments, paper_problem

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.noise import scramble
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.reduction import eigenpairs
from dolfinx_sparsectl.reduction.spectrum import truncated_spectrum

N = 24


@pytest.fixture(scope="module")
def exact():
    """The ten largest eigenvalues of the discrete Problem 3, from dense matrices."""

    def dense(alone):
        problem = independent.Problem(**paper_arguments(3, alone, N) | {"uncertainty": []})
        scaled = problem.response / np.sqrt(problem.weights)
        return np.linalg.eigvalsh(scaled.T @ problem.mass @ scaled)[::-1][:10]

    return cases.on_first_rank(MPI.COMM_WORLD, dense)


def error(comm, exact, **options):
    model = sc.reduce(paper_problem(3, comm, N, petsc_options=options), modes=4)
    return max(abs(model.eigenvalues[:10] / exact - 1))


def test_the_default_converges_ten_pairs(comm, exact, capfd):
    assert error(comm, exact, eps_converged_reason=None) < 1e-2
    report = comm.bcast(capfd.readouterr().out)
    counts = re.findall(r"converged \((\d+) eigenpairs?\) due to CONVERGED_TOL", report)
    assert len(counts) == 1
    assert int(counts[0]) >= 10


@pytest.mark.parametrize("kind", ["krylovschur", "lobpcg", "subspace"])
def test_type_and_tolerance_are_those_of_the_options(comm, exact, kind):
    assert error(comm, exact, eps_type=kind, eps_tol=1e-9) < 1e-7


def test_a_block_wider_than_the_start_is_filled_with_random_vectors(comm, exact):
    assert error(comm, exact, eps_type="lobpcg", eps_lobpcg_blocksize=16) < 1e-2


def test_the_eigenvalues_are_wrong_without_what_slepc_returns(comm, exact, monkeypatch):
    # In place of its vectors, the start that it was given.
    monkeypatch.setattr(eigenpairs, "_lobpcg", lambda operator, action, start, *_: start[:, :1])
    assert error(comm, exact) > 1e-2


@pytest.mark.parametrize("iterations", range(8))
def test_each_power_iteration_is_one_product(comm, iterations):
    rows = np.array_split(np.arange(300), comm.size)[comm.rank]
    widths = []

    def action(block):
        widths.append(block.shape[1])
        return block / (1.0 + rows[:, None]) ** 0.25

    operator = eigenpairs.Operator(comm, action, scramble(rows), Options())
    truncated_spectrum(operator, 6, sc.Randomized(oversampling=4, power_iterations=iterations))
    assert sum(widths) == 10 * (iterations + 1)


def test_a_ritz_value_that_is_no_eigenvalue_is_refused():
    """A cyclic shift has its eigenvalues on the unit circle, and its early Ritz values inside."""
    size = 60
    keys = scramble(np.arange(size, dtype=np.uint64))
    shift = eigenpairs.Operator(MPI.COMM_SELF, lambda x: np.roll(x, 1, axis=0), keys, Options())
    settings = {"eps_nev": 1, "eps_ncv": 4, "eps_tol": 1e3}
    with eigenpairs.eigensolver(shift, shift.action, settings) as eps:
        eps.setProblemType(eps.ProblemType.NHEP)
        eigenpairs.run(eps, np.random.default_rng(0).standard_normal((size, 1)))
        with pytest.raises(sc.SolverError, match="no eigenvalue"):
            eigenpairs.complex_pairs(eps, size, 1)
