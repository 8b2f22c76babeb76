"""The modes of a PDE that grow: a proof that there is none, or a search of the right half plane.

Take a mode `y exp(λ t)` and test `(A + λ E + λ² M) y = 0` with y. Re λ cannot be positive if E is
symmetric and the symmetric parts of A and E are semidefinite. With an M, it cannot if A and M are
symmetric and those of all three are. Under the same conditions on E and M, a symmetric A has a
negative eigenvalue for each mode that grows.

Otherwise the Cayley transform `μ = (σ + λ)/(σ − λ)` puts just the growing modes outside the unit
circle, where a Krylov method looks first. It separates those best whose modulus is near σ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from slepc4py import SLEPc

from ..linalg.budget import is_direct
from ..linalg.inertia import SymmetricPart
from ..linalg.scalars import Scalars
from ..linalg.sparse import SparseMatrix
from ..linalg.tall import inner, orthonormalise, principal_columns
from ..response.pencil import Pencil
from ..runtime.parallel import Array, largest
from .eigenpairs import UNSYMMETRIC, Operator, complex_pairs, eigensolver, run

# More growing modes than this are a wrong sign, and no controller of ours would hold them.
MOST_GROWING = 64

# The shifts rise by at most this factor, up to so many times the fastest rate of the row sums.
_SPACING, _MARGIN = 20.0, 3.0

# The Krylov space, the pairs of one run, and their relative residual.
_VECTORS, _PAIRS, _TOLERANCE = 96, 8, 1e-9

# If that leaves a doubt, a problem of up to this size gets the whole space, which misses nothing.
_MOST_VECTORS = 800

# The restarts if no Ritz value is outside the circle, if one is, if one rings, and if one is
# outside by more than its residual.
_RESTARTS = (2, 6, 40, 80)

# A mode rings with less than this share of critical damping. Such modes crowd the circle, and the
# Ritz value of one that grows among them stays inside for long.
_RINGING = 0.05

# A value is outside the circle by this much, and this far from the image of infinity.
_OUTSIDE, _FINITE = 1e-8, 1e-4

# With an iterative solver, larger matrices are not factorised for the proof.
_SMALL = 100_000


@dataclass(frozen=True)
class Growth:
    """What is known of the modes that grow.

    Attributes:
        is_ruled_out: Whether it is proven that there is none.
        eigenvalues: Those that a search has found. A mode grows like `exp(eigenvalue t)`.
        modes: Real columns of unit length that span their vectors.
        is_settled: Whether the search left no sign of a further one.
    """

    is_ruled_out: bool
    eigenvalues: Scalars
    modes: Array
    is_settled: bool = True


def growing_modes(pencil: Pencil, slow: Scalars) -> Growth:
    """Find the growing modes beyond those among the `slow` eigenvalues. Collective."""
    most, rows = _most_growing(pencil), len(pencil.weights)
    values, basis = np.zeros(0, complex), np.zeros(((len(pencil.matrices) - 1) * rows, 0))
    if most is not None and np.sum(slow.real > 0) >= most:
        return Growth(most == 0, values, basis[:rows])
    low = 2 * np.max(abs(slow), initial=0) or pencil.shifts[1]
    high, settled = max(low, _MARGIN * pencil.fastest_rate), True
    for shift in np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / np.log(_SPACING)))):
        transform = _Cayley(pencil, shift)
        # One Krylov space holds one vector of each eigenvalue, so twins take a further run.
        while len(values) < min(MOST_GROWING + 1, most or np.inf):
            found, vectors, doubt = transform.outside(basis)
            if not len(found):
                settled &= not doubt
                break
            values, basis = np.append(values, found), np.hstack([basis, vectors])
        else:
            break
    lengths = pencil.lengths(basis[:rows])
    return Growth(False, values, basis[:rows] / (lengths + (lengths == 0)), settled)


def _most_growing(pencil: Pencil) -> int | None:
    """A proven bound on the number of growing modes, or `None`."""
    size = pencil.comm.allreduce(len(pencil.weights))
    may_factorise = is_direct(pencil.response.options) or size <= _SMALL

    def part(order: int, algebraic: float = 1.0) -> SymmetricPart:
        matrix = SparseMatrix(pencil.comm, pencil.matrices[order].rows(), len(pencil.weights))
        signs = np.where(pencil.algebraic, algebraic, pencil.signs[:, 0])
        matrix.scale(signs * pencil.free, 1.0 * pencil.free)
        return SymmetricPart(matrix)

    masses = [part(order) for order in range(1, len(pencil.matrices))]
    if not masses[-1].is_all or any(own.negative_count(may_factorise) != 0 for own in masses):
        return None
    if pencil.has_algebraic:
        # An equation without a time derivative may have either sign. With the right one, a
        # constraint and its multiplier cancel in the symmetric part.
        ways = (part(0, sign) for sign in (-1.0, 1.0))
        usable = (way for way in ways if way.is_all or len(masses) == 1)
        return 0 if any(way.negative_count(may_factorise) == 0 for way in usable) else None
    stiffness = part(0)
    if not stiffness.is_all and len(masses) > 1:
        return None
    count = stiffness.negative_count(may_factorise)
    return count if stiffness.is_all or count == 0 else None


class _Cayley:
    """The transform at one shift, on states and, for a second order, their velocities."""

    def __init__(self, pencil: Pencil, shift: float) -> None:
        self._pencil, self._shift = pencil, shift
        self._inverse = pencil.factorised(shift)[0]
        self._rows = len(pencil.weights)
        # A velocity is measured in the unit of the shift.
        self._units = np.repeat([1.0, shift][: len(pencil.matrices) - 1], self._rows)[:, None]

    def _resolvent(self, block: Array) -> Array:
        """Multiply each mode by `σ/(σ − λ)`."""
        matrices, shift, states = self._pencil.matrices, self._shift, block[: self._rows]
        loads = matrices[1].apply(states)
        if len(matrices) == 2:
            return shift * self._inverse.apply(loads)
        moved = shift * self._inverse.apply(
            loads + shift * matrices[2].apply(states + block[self._rows :])
        )
        return np.vstack([moved, moved - states])

    def outside(self, known: Array) -> tuple[Scalars, Array, bool]:
        """Search the complement of an invariant subspace.

        Returns:
            Further growing eigenvalues, columns that extend the subspace by their modes, and
            whether an unconverged Ritz value hints at another.
        """
        comm = self._pencil.comm
        basis = orthonormalise(comm, known / self._units) if known.shape[1] else known

        def deflated(block: Array) -> Array:
            return block - basis @ inner(comm, basis, block)

        def action(block: Array) -> Array:
            block = deflated(block)
            return deflated(2 * self._resolvent(block) - block)

        # The resolvent takes out what the constraints forbid.
        start = np.random.default_rng((comm.rank, known.shape[1])).standard_normal((len(known), 1))
        start = deflated(
            self._resolvent(
                self._resolvent(start * np.resize(self._pencil.free, len(known))[:, None])
            )
        )
        keys = np.zeros(len(known), dtype=np.uint64)
        operator = Operator(comm, action, keys, self._pencil.response.options.child("growth_"))
        for space in (_VECTORS, _MOST_VECTORS):
            images, vectors, doubt = _largest(operator, start, space)
            grows = (abs(images) > 1 + _OUTSIDE) & (abs(images + 1) > _FINITE)
            if grows.any() or not doubt or operator.size > _MOST_VECTORS:
                break
        if not grows.any():
            return images[:0], known[:, :0], doubt
        images, vectors = images[grows], vectors[:, grows]
        parts = np.hstack([vectors.real, vectors.imag])
        squares, columns = principal_columns(comm, parts, parts.shape[1])
        columns = columns[:, squares > _TOLERANCE * squares[0]]
        return self._shift * (images - 1) / (images + 1), self._units * columns, doubt


def _largest(
    operator: Operator, start: Array, space: int, least: int = 0
) -> tuple[Scalars, Scalars, bool]:
    """Run Krylov–Schur for as long as it has a reason to, and for at `least` so many restarts.

    The flag tells if the reason had not ended.
    """
    size, suspicion, is_done = operator.size, 0, False
    if not largest(operator.comm, abs(start)):
        return np.zeros(0, complex), start[:, :0], False

    def watch(eps: SLEPc.EPS, restarts: int, converged: int, values: Any, errors: Any) -> None:
        nonlocal suspicion
        values, errors = np.array(values[converged:]), np.array(errors[converged:])
        excess = (abs(values) - 1 - _OUTSIDE) * (abs(values + 1) > _FINITE)
        # The damping ratio of the eigenvalue is about `(1 − |μ|²)/(2 |Im μ|)`.
        rings = 1 - abs(values) ** 2 < 2 * _RINGING * abs(values.imag)
        rings &= abs(values.imag) > 2 / _SPACING
        # SLEPc estimates the error only of the first value that has not converged.
        is_sure = excess[:1] > errors[:1] * abs(values[:1])
        suspicion = max(int(np.any(excess > 0)), 2 * int(rings.any()), 3 * int(is_sure.any()))

    def stop(eps: SLEPc.EPS, restarts: int, most: int, converged: int, wanted: int) -> int:
        nonlocal is_done
        reasons = SLEPc.EPS.ConvergedReason
        is_done = converged >= wanted and (suspicion < 3 or space >= size)
        done = converged >= wanted or restarts > max(least, _RESTARTS[suspicion])
        return reasons.CONVERGED_USER if done else reasons.CONVERGED_ITERATING

    settings = {"eps_nev": min(_PAIRS, size), "eps_ncv": min(space, size), "eps_tol": _TOLERANCE}
    with eigensolver(operator, operator.action, settings | UNSYMMETRIC) as eps:
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setMonitor(watch)
        eps.setStoppingTest(stop)
        run(eps, start)
        doubt, restarts = suspicion >= 2 and not is_done, eps.getIterationNumber()
        # SLEPc asks whether to stop before it shows the values, so a reason can come too late.
        is_late = eps.getConverged() < settings["eps_nev"] and restarts <= _RESTARTS[suspicion]
        if not (doubt and is_late and restarts > least):
            return *complex_pairs(eps, len(start), _VECTORS), doubt
    return _largest(operator, start, space, min(2 * restarts, _RESTARTS[suspicion]))
