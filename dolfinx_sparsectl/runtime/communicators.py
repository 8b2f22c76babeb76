"""Refusing in good time when MPI is about to run out of communicators."""

from mpi4py import MPI

from .parallel import require

# More than a problem or a factorisation takes, so that the error can still be handled.
_RESERVE = 24


def require_communicators(comm: MPI.Comm, what: str) -> None:
    """Raise on every rank unless a few are left. DOLFINx and MUMPS would abort the job instead."""
    copies: list[MPI.Comm] = []
    try:
        while len(copies) < _RESERVE:
            copies.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    enough = len(copies) == _RESERVE
    for copy in reversed(copies):
        copy.Free()
    require(
        comm,
        enough,
        f"MPI has too few communicators left for {what}. MPICH has 2,048 in all, and each "
        "factorisation, function space and Function holds some. Use fewer scenarios, let them "
        "share their space and sources, and drop the models and results that you no longer need.",
    )
