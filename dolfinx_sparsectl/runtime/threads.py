"""Keeping the ranks of a node from fighting over its cores."""

import os

from mpi4py import MPI

import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the limit reaches it.
from threadpoolctl import ThreadpoolController


def limit_blas_threads() -> None:
    """Give each rank of a parallel run one thread in each BLAS for which the user chose none."""
    if MPI.COMM_WORLD.size == 1 or os.environ.get("OMP_NUM_THREADS"):
        return
    blas = ThreadpoolController().select(user_api="blas")
    for kind in {library["internal_api"] for library in blas.info()}:
        # FlexiBLAS hands the work to one of the others.
        readers = ("openblas", "mkl", "blis") if kind == "flexiblas" else (kind,)
        if not any(os.environ.get(f"{name.upper()}_NUM_THREADS") for name in readers):
            blas.select(internal_api=kind).limit(limits=1)
