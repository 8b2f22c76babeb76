"""Arrays and matrices on their way to groups of ranks, and back."""

import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg.move import distribute
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.linalg.rank_groups import split
from dolfinx_sparsectl.linalg.remote import apply_each
from dolfinx_sparsectl.linalg.sparse import SparseMatrix
from dolfinx_sparsectl.response.factors import System, factorise_each


def own_rows(comm, size):
    """Unequal shares, of which the second is empty."""
    shares = np.cumsum([0, *((rank != 1) * (1 + rank) for rank in range(comm.size))])
    return slice(*(size * shares // shares[-1])[comm.rank : comm.rank + 2])


def test_blocks_of_any_kind_keep_their_rows_in_order(comm):
    random = np.random.default_rng(0)
    wholes = [
        random.normal(size=(23, 4)),
        np.asfortranarray(random.normal(size=(17, 3)) + 1j),
        random.normal(size=(23, 8))[:, ::2],
        random.integers(9, size=11).astype(np.uint64),
        random.normal(size=5) > 0,
        np.empty((7, 0)),
        random.normal(size=(1, 2)),
    ]
    blocks = [whole[own_rows(comm, len(whole))] for whole in wholes]
    for count in range(1, comm.size + 1):
        groups, homes = split(comm, count), [k % count for k in range(len(blocks))]
        held = groups.gather(blocks, homes)
        assert list(held) == [k for k, home in enumerate(homes) if home == groups.index]
        for key, part in held.items():
            assert np.array_equal(np.concatenate(groups.own.allgather(part)), wholes[key])
        for back, block in zip(
            groups.scatter(held, homes, [*map(len, blocks)]), blocks, strict=True
        ):
            assert back.dtype == block.dtype
            assert np.array_equal(back, block)


@pytest.mark.parametrize("width", [0, 1, 7])
def test_each_column_goes_to_one_group(comm, width):
    whole = np.random.default_rng(0).normal(size=(19, width))
    block = np.asfortranarray(whole[own_rows(comm, 19)])
    for count in range(1, comm.size + 1):
        groups = split(comm, count)
        centred = groups.share_columns(
            lambda part, own=groups.own: part - own.allreduce(part.sum(axis=0)) / 19,
            block,
            comm.allgather(len(block)),
        )
        assert centred == pytest.approx(block - whole.mean(axis=0))


@pytest.mark.parametrize("number", [2, 9])
def test_shifted_matrices_are_solved_at_once(comm, number):
    size, own = 30, own_rows(comm, 30)
    base = sp.diags_array([-1.0, 3.0, -0.5], offsets=[-1, 0, 1], shape=(size, size))
    wholes = [sp.csr_array(base + shift * sp.eye_array(size)) for shift in range(number)]
    loads = [np.random.default_rng(k).normal(size=(size, k)) for k in range(number)]
    fields = np.zeros(own.stop - own.start, dtype=int)
    matrices = [SparseMatrix(comm, whole[own], len(fields)) for whole in wholes]
    inverses = factorise_each([System(m, Options(), 1, fields, None) for m in matrices])
    for transpose in (False, True):
        solutions = apply_each(inverses, [block[own] for block in loads], transpose=transpose)
        for whole, block, solution in zip(wholes, loads, solutions, strict=True):
            dense = whole.toarray().T if transpose else whole.toarray()
            assert solution == pytest.approx(np.linalg.solve(dense, block)[own])
    assert inverses[-1].apply_transpose(loads[-1][own]) == pytest.approx(solutions[-1])


def test_an_error_in_the_last_group_reaches_all(comm):
    groups = split(comm, min(2, comm.size))

    def task():
        if groups.index == groups.count - 1:
            raise sc.SolverError("no luck")
        groups.own.barrier()

    with pytest.raises(sc.SolverError, match="no luck"):
        groups.run(task)


def test_an_unknown_class_is_not_taken_for_replicated(comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(TypeError, match="list cannot be moved"):
        distribute(split(comm, 2), [([1.0],)], [1])
