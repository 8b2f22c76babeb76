"""Keeping the ranks of a node from fighting over its cores."""

import os

from mpi4py import MPI

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the limit reaches it.
from threadpoolctl import ThreadpoolController


def limit_threads() -> None:
    """Give each rank of a parallel run one thread in each pool for which the user chose none.

    Some builds of MUMPS use OpenMP, whose threads spin while they wait for a core.
    """
    if MPI.COMM_WORLD.size == 1 or os.environ.get("OMP_NUM_THREADS"):
        return
    pools, openmp_is_wanted = ThreadpoolController(), False
    for library in pools.select(user_api="blas").info():
        kind = library["internal_api"]
        # FlexiBLAS hands the work to one of the others.
        readers = ("openblas", "mkl", "blis") if kind == "flexiblas" else (kind,)
        if any(os.environ.get(f"{name.upper()}_NUM_THREADS") for name in readers):
            openmp_is_wanted |= library.get("threading_layer") == "openmp"
        else:
            pools.select(internal_api=kind).limit(limits=1)
    if not openmp_is_wanted:
        pools.select(user_api="openmp").limit(limits=1)
