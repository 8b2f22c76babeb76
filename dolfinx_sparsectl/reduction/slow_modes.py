"""The slowest eigenvectors of a PDE in time, by SLEPc: those that may ring or grow."""

import numpy as np
from slepc4py import SLEPc

from ..linalg.scalars import Scalars
from ..response.pencil import Pencil
from ..runtime.parallel import Array
from .eigenpairs import UNSYMMETRIC, Operator, complex_pairs, eigensolver, run

# The number of eigenvalues doubles between these bounds, for as long as the last ones matter.
_FIRST_PAIRS, _MOST_PAIRS = 6, 96
# A mode matters if it has less than this share of critical damping, below the Nyquist frequency.
# Faster ones are left to the enrichment, which takes those that the devices excite.
_LIGHT_DAMPING = 0.2
# The vectors start a basis that is enriched, so they need not be sharp.
_TOLERANCE = 1e-6


def slow_modes(pencil: Pencil) -> tuple[Scalars, Array]:
    """The eigenvalues nearest to zero, and real columns that span their vectors. Collective."""
    most = min(_MOST_PAIRS, pencil.comm.allreduce(int(np.sum(pencil.weights > 0))) // 4)
    count = min(most, _FIRST_PAIRS * (len(pencil.matrices) - 1))
    values, vectors = np.zeros(0), np.zeros((len(pencil.weights), 0))
    while count:
        values, vectors = _nearest(pencil, count)
        last = values[len(values) // 2 :]
        rings = (-last.real < _LIGHT_DAMPING * abs(last)) & (
            abs(values[-1]) * pencil.period < np.pi
        )
        if count == most or not np.any(rings | (last.real >= 0)):
            break
        count = min(2 * count, most)
    return values, vectors / (np.max(pencil.lengths(vectors), initial=0) or 1.0)


def _nearest(pencil: Pencil, count: int) -> tuple[Scalars, Array]:
    """Krylov–Schur on the inverse of the PDE, written as a system of first order."""
    rows, parts, scale = len(pencil.weights), len(pencil.matrices) - 1, pencil.shifts[1]

    def action(block: Array) -> Array:
        loads = pencil.matrices[1].apply(block[:rows])
        if parts == 1:
            return -scale * pencil.solve(0.0, loads)
        loads += scale * pencil.matrices[2].apply(block[rows:])
        return np.vstack([-scale * pencil.solve(0.0, loads), block[:rows]])

    keys = np.zeros(parts * rows, dtype=np.uint64)
    operator = Operator(pencil.comm, action, keys, pencil.response.options.child("time_"))
    settings = {"eps_nev": count, "eps_tol": _TOLERANCE, "eps_max_it": 1000}
    settings["eps_ncv"] = min(2 * count + 16, operator.size)
    start = np.random.default_rng(pencil.comm.rank).standard_normal((len(keys), 1))
    start = action(action(start * np.tile(pencil.free, parts)[:, None]))
    with eigensolver(operator, action, settings | UNSYMMETRIC) as eps:
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        run(eps, start)
        inverses, vectors = complex_pairs(eps, rows, count)
    finite = np.abs(inverses) > _TOLERANCE * abs(inverses[0])
    vectors = vectors[:, finite]
    return scale / inverses[finite], np.hstack([vectors.real, vectors.imag])
