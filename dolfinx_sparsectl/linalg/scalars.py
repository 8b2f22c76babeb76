"""Real arrays on a complex build of PETSc, and complex arrays as real ones of twice the rows."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from ..runtime.parallel import Array, largest

Scalars = npt.NDArray[Any]
COMPLEX_BUILD = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))
# A complex power leaves an imaginary part of 2e-16, which an exponential multiplies by up to 700.
_ROUND_OFF = 1e-12


def looks_real(values: Scalars) -> bool:
    """Whether no entry on this rank has an imaginary part beyond its own round-off."""
    return not (
        np.iscomplexobj(values) and np.any(abs(values.imag) > _ROUND_OFF * abs(values.real))
    )


def narrowed(comm: MPI.Comm, values: Scalars) -> Scalars:
    """A distributed array with a real type, unless it has an imaginary part on some rank."""
    if not np.iscomplexobj(values) or largest(comm, not looks_real(values)):
        return values
    return values.real.copy(order="K")


def for_petsc(block: Scalars) -> Scalars:
    """A block in column-major order and PETSc's type, copied only if need be."""
    return np.asfortranarray(block, dtype=PETSc.ScalarType)


def from_petsc(block: Scalars, is_complex: bool) -> Scalars:
    """A result of PETSc, as a real array if its data were."""
    return block.real.copy(order="K") if COMPLEX_BUILD and not is_complex else block


def to_pairs(block: Scalars) -> Array:
    """Each row as two: its real and its imaginary part."""
    return np.ascontiguousarray(block.T, dtype=np.complex128).view(np.float64).T


def from_pairs(block: Array) -> Scalars:
    """Complex rows from real and imaginary ones in turn, perhaps in the memory of `block`."""
    return np.ascontiguousarray(block.T).view(np.complex128).T
