import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dst

from dolfinx_sparsectl.linalg import powers
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.linalg.sparse import SparseMatrix


@pytest.mark.parametrize("span", [2, 30, 1e4, 1e8, 1e13])
@pytest.mark.parametrize("fraction", [1e-9, 0.05, 0.3, 0.5, 0.75, 0.999])
def test_partial_fractions_meet_their_tolerance(fraction, span):
    shifts, weights = powers.partial_fractions(fraction, 3e-7, 3e-7 * span)
    points = np.geomspace(3e-7, 3e-7 * span, 2999)
    approximation = (1 / (points[:, None] + shifts)) @ weights
    assert abs(approximation * points**fraction - 1).max() < 1e-6
    assert shifts.min() >= 0


def check_power(comm, own, exponent, scale=1.0, options=None, size=200):
    """Compare with the sine transform, which diagonalises the second difference."""
    matrix = scale * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    values = scale * 4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2
    block = np.random.default_rng(0).standard_normal((size, 5))
    spectral = values[:, None] ** -exponent * dst(block, 1, axis=0, norm="ortho")
    expected = dst(spectral, 1, axis=0, norm="ortho")
    distributed = SparseMatrix(comm, matrix.tocsr()[own], len(own))
    result = powers.InversePower(distributed, exponent, options or Options(), 1).apply(block[own])
    assert abs(np.vstack(comm.allgather(result)) - expected).max() < 2e-6 * abs(expected).max()


def even_share(comm):
    return np.array_split(np.arange(200), comm.size)[comm.rank]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("exponent", [0.3, 0.5, 1, 1.25, 2])
def test_inverse_power(comm, exponent, scale):
    check_power(comm, even_share(comm), exponent, scale)


@pytest.mark.parametrize("replicate", [False, True])
def test_ranks_without_rows(comm, replicate):
    own = np.arange(200 if comm.rank == comm.size - 1 else 0)
    check_power(comm, own, 1.5, options=Options(values={"replicate_factor": replicate}))


def test_a_wide_block_is_solved_in_parts(comm, monkeypatch):
    monkeypatch.setattr(powers, "_STACK_ENTRIES", 8000 // comm.size)
    check_power(comm, even_share(comm), 0.5)
