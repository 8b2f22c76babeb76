"""Keeping the ranks of a node from fighting over its cores."""

import os

from mpi4py import MPI

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the limit reaches it.
from threadpoolctl import threadpool_limits

_REQUESTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def limit_blas_threads() -> None:
    """Give each rank of a parallel run one BLAS thread, unless the user chose a number."""
    if MPI.COMM_WORLD.size > 1 and not any(os.environ.get(name) for name in _REQUESTS):
        threadpool_limits(limits=1, user_api="blas")
