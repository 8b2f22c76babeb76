"""Rows that are moved to even out the work, and back."""

import numpy as np
import pytest

from dolfinx_sparsectl.linalg.balance import Balance


@pytest.mark.parametrize("count", [0, 1, 60])
def test_the_rows_of_one_rank_are_shared_in_order_and_come_back(comm, count):
    items = np.arange(count if comm.rank == comm.size - 1 else 0)
    work = np.where(items < 10, 5.0, 1.0)
    pairs = np.asfortranarray(np.outer(np.repeat(items, 2), [1.0, -1.0, 0.5]))
    balance = Balance(comm, work)
    (shares,) = balance.spread([work])
    spread = balance.spread([pairs, pairs[:, :0]], 2)
    assert shares.sum() <= comm.allreduce(work.sum()) / comm.size + 5
    assert len(spread[0]) == len(spread[1]) == 2 * len(shares)
    np.testing.assert_array_equal(*(np.vstack(comm.allgather(a)) for a in (spread[0], pairs)))
    np.testing.assert_array_equal(balance.restore(spread, 2)[0], pairs)
