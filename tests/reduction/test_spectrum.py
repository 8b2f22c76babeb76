"""The spectrum of H: on matrices with known eigenvalues, and on the paper's Problem 3."""

import cases
import independent
import numpy as np
import pytest
from problems import paper_problem

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.noise import scramble
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.reduction.eigenpairs import Operator
from dolfinx_sparsectl.reduction.spectrum import (
    rough_spectrum,
    spectrum_down_to,
    truncated_spectrum,
)

SOLVERS = pytest.mark.parametrize(
    "solver", [sc.Lanczos(), sc.Randomized()], ids=lambda solver: type(solver).__name__
)


class Known:
    """A matrix with the given eigenvalues. With several ranks, the first has no row of it."""

    def __init__(self, comm, values):
        self.comm, self.values, size = comm, np.array(values, dtype=float), len(values)
        basis = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
        self.matrix = basis * self.values @ basis.T
        shares = np.array_split(np.arange(size), max(1, comm.size - 1))
        self.rows = rows = [np.arange(0), *shares][comm.rank - comm.size]
        self.operator = Operator(
            comm, lambda block: self.matrix[rows] @ self.gather(block), scramble(rows), Options()
        )

    def gather(self, block):
        return np.concatenate(self.comm.allgather(np.array(block)))

    def check(self, values, factor, tol):
        """The factor is `U Λ^½` for the leading eigenpairs."""
        factor, scale = self.gather(factor), self.values[0]
        assert values == pytest.approx(self.values[: len(values)], rel=tol, abs=0)
        assert np.allclose(factor.T @ factor, np.diag(values), rtol=0, atol=1e-12 * scale)
        assert np.allclose(self.matrix @ factor, factor * values, rtol=0, atol=tol * scale**1.5)


def exact_eigenvalues(count):
    """Of Problem 3: `(π²((i − ½)² + j²) − κ²)⁻²`."""
    i, j = np.mgrid[1:60, 1:60]
    return np.sort(((np.pi**2 * ((i - 0.5) ** 2 + j**2) - 144) ** -2).ravel())[::-1][:count]


@SOLVERS
@pytest.mark.parametrize("scale", [1e-18, 1, 1e18])
def test_repeated_eigenvalues_are_kept(comm, solver, scale):
    leading = [5, 5, 5, 5, 2, 1, 1, 1, 0.5, 0.5]
    known = Known(comm, scale * np.append(leading, 0.1 * 0.6 ** np.arange(70)))
    values, factor = truncated_spectrum(known.operator, 9, solver)
    assert len(values) == 9
    known.check(values, factor, 1e-6)


@SOLVERS
@pytest.mark.parametrize(
    ("spectrum", "rank"),
    [
        ([3], 1),
        ([3, 1], 2),
        ([3, 2, 0], 3),
        ([0, 0, 0], 2),
        ([1] * 12, 12),
        ([1] * 40, 5),
        ([4, 4, 1] + [0] * 60, 20),
        ([0] * 40, 5),
    ],
    ids=lambda value: f"size {len(value)}" if isinstance(value, list) else f"rank {value}",
)
def test_tiny_and_singular_matrices(comm, solver, spectrum, rank):
    known = Known(comm, spectrum)
    values, factor = truncated_spectrum(known.operator, rank, solver)
    assert len(values) == min(rank, np.count_nonzero(spectrum))
    # Nyström's form divides by a Gram matrix that is nearly singular here.
    known.check(values, factor, 1e-8 if isinstance(solver, sc.Lanczos) else 1e-5)


@SOLVERS
def test_the_rank_grows_until_an_eigenvalue_is_below_the_floor(comm, solver):
    known = Known(comm, 0.8 ** np.arange(120))
    values, factor = spectrum_down_to(known.operator, known.values[30], 100, solver)
    assert 30 < len(values) <= 62
    known.check(values, factor, 1e-3)
    assert len(spectrum_down_to(known.operator, 0, 27, solver)[0]) == 27


@pytest.mark.parametrize(
    "spectrum",
    [np.arange(1, 151) ** -2.0, np.append([2.0, 1], np.zeros(60)), np.zeros(30), np.ones(1)],
    ids=["decaying", "singular", "zero", "one row"],
)
def test_the_rough_factor_stays_below_the_matrix(comm, spectrum):
    known, floor = Known(comm, spectrum), 1e-3
    values, factor = rough_spectrum(known.operator, floor, 256, np.empty((len(known.rows), 0)))
    factor = known.gather(factor)
    rest = np.linalg.eigvalsh(known.matrix - factor @ factor.T)
    assert np.all(values <= spectrum[: len(values)] + 1e-12)
    assert rest[0] > -1e-12
    assert rest[-1] <= spectrum[:4][-1] + 1e-12


@SOLVERS
def test_the_eigenvalues_of_problem_3_converge_at_second_order(comm, solver):
    exact, errors = exact_eigenvalues(20), []
    for n in (32, 64):
        model = sc.reduce(paper_problem(3, comm, n), rank=30, modes=0, eigensolver=solver)
        assert (model.rank, len(model.eigenvalues)) == (30, 30)
        # λ^-½ is the distance of an eigenvalue of −Δ from κ², whose error has no pole.
        errors.append(np.sqrt(np.mean((model.eigenvalues[:20] ** -0.5 - exact**-0.5) ** 2)))
    print(f"errors {errors}, order {np.log2(errors[0] / errors[1]):.2f}")
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def test_the_truncation_bound_converges_to_that_of_the_exact_spectrum(comm):
    rank, extra, errors = 30, 40, []
    for n in (32, 64):
        problem = paper_problem(3, comm, n)
        terms = 1 / (1 + problem.alpha / exact_eigenvalues(rank + extra))
        model = sc.reduce(problem, rank=rank, modes=0, eigensolver=sc.Randomized())
        errors.append(model.truncation_bound(extra) / (terms[rank:].sum() / terms.sum()) - 1)
    print(f"errors {errors}")
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def test_eigenvalues_and_truncation_bound_against_dense_matrices(comm):
    def stated(comm):
        mesh = cases.square(comm, 6)
        return [cases.damped_helmholtz(mesh, wavenumber) for wavenumber in (2.0, 5.0)]

    def dense_spectra(alone):
        for arguments in stated(alone):
            dense = independent.Problem(**arguments)
            scaled = dense.response / np.sqrt(np.repeat(dense.weights, 2))
            yield np.linalg.eigvalsh(scaled.T @ dense.mass @ scaled)[::-1]

    spectra = np.array(cases.on_first_rank(comm, lambda alone: list(dense_spectra(alone))))
    scenarios = sc.Scenarios(map(cases.problem, stated(comm)))
    # Every eigenvalue is double, because H commutes with the multiplication by i.
    model = sc.reduce(scenarios, rank=10)
    assert model.eigenvalues == pytest.approx(np.sort(spectra[:, :10].ravel())[::-1], rel=1e-8)
    terms = spectra / (spectra + scenarios.problems[0].alpha)
    assert model.truncation_bound() == pytest.approx(terms[:, 10:].sum() / terms.sum(), rel=1e-6)
    assert sc.reduce(scenarios, rank=0).truncation_bound() == 1
    with pytest.raises(ValueError, match="extra must be an integer"):
        model.truncation_bound(0)


@pytest.mark.parametrize("eigensolver", [None, sc.Lanczos(), sc.Randomized()], ids=str)
def test_a_control_on_held_nodes_has_no_spectrum(comm, eigensolver):
    mesh = cases.square(comm)
    arguments = cases.diffusion(mesh, control=cases.measure(mesh, "ds", cases.at(0, 0)))
    model = sc.reduce(cases.problem(arguments), eigensolver=eigensolver)
    assert (model.rank, model.beta_max, model.truncation_bound()) == (0, 0, 0)
    result = sc.solve(model, beta=0)
    assert (result.converged, result.coverage) == (True, 0)
