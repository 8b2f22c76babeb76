"""The law of devices with dials, for a state that has settled."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..linalg.scalars import Scalars, from_pairs
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, require
from ..solvers.static.box_qp import minimise_in_box
from ..spaces.values import as_floats
from .law import Law, LawInput


@dataclass(frozen=True, kw_only=True)
class DialProgram:
    """The quadratic program of the dials `a`: minimise `½ aᵀ hessian a − aᵀ (load + δ)`.

    Known loads give δ exactly. Sensors estimate it as `gain` times the innovation, which is
    `r − readings − feedthrough applied`. The entries go by device or sensor, then by component,
    then by real and imaginary part. Every rank holds all of them.

    Attributes:
        lower: The lowest dials, perhaps infinite.
        upper: The highest dials, perhaps infinite.
        readings: The readings at the mean loads, with the dials at zero.
        mean: The mean of each dial under the law.
        variance: The variance of each dial under the law.
        reading_shape: The shape of what one sensor reads.
    """

    hessian: Array
    load: Array
    lower: Array
    upper: Array
    readings: Array
    feedthrough: Array
    gain: Array
    mean: Array
    variance: Array
    reading_shape: tuple[int, ...]


@dataclass(frozen=True)
class DialLaw(Law):
    """A law whose amplitudes are dials. Its `controls` are zero, and those of each dial at one.

    Attributes:
        program: What the dials minimise. The `projections` give its δ for known loads.
        dial_shape: The shape of one device's dial.
    """

    program: DialProgram
    dial_shape: tuple[int, ...]

    def moments(self) -> tuple[Scalars, Array]:
        """The mean and the variance of the control in each row."""
        shapes = self.controls[:, 1:]
        return shapes @ self.program.mean, abs(shapes) ** 2 @ self.program.variance

    def innovation(self, comm: MPI.Comm, given: LawInput) -> Array:
        """What the readings show beyond the mean loads and the dials that were applied."""
        program, is_complex = self.program, np.iscomplexobj(self.controls)
        if not len(program.readings):
            raise InputError("readings need a design with sensors: pass sensors= to place.")
        if given.realisations:
            raise InputError("Give the loads or the readings, not both.")

        def read(value: Any, name: str, entries: int, shape: tuple[int, ...]) -> Array:
            count = entries // (int(np.prod(shape)) * (1 + is_complex))
            return read_values(comm, value, name, (count, *shape), is_complex)

        seen = read(given.readings, "readings", len(program.readings), program.reading_shape)
        if given.applied is not None:
            applied = read(given.applied, "applied", len(program.load), self.dial_shape)
            seen = seen - program.feedthrough @ applied
        return seen - program.readings

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The best dials within their limits, as real entries."""
        program, absent = self.program, (given.readings is None, given.applied is None)
        checks.agree(comm, "The choice of readings and applied", absent)
        if all(absent) and len(program.readings) and self.projections and not given.realisations:
            raise InputError("The readings are missing: pass readings=, or else the loads.")
        if given.readings is None:
            delta = self.project(comm, given)
        else:
            delta = program.gain @ self.innovation(comm, given)
        loads = (program.load + delta)[None]
        return minimise_in_box(program.hessian, loads, program.lower, program.upper)[0][0]

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The best dials within their limits, with one entry of `dial_shape` for each device."""
        dials = self.amplitudes(comm, given)
        dials = from_pairs(dials[:, None]) if np.iscomplexobj(self.controls) else dials
        return dials.reshape(-1, *self.dial_shape)


def read_values(
    comm: MPI.Comm, value: Any, name: str, shape: tuple[int, ...], is_complex: bool
) -> Array:
    """Check readings or dials that every rank passes, and return them as real entries."""
    with collective(comm):
        listed = value if isinstance(value, list | tuple) else [value]
        if np.ma.is_masked(value) or any(item is None for item in listed):
            raise InputError(f"A value of {name} is missing.")
        array = as_floats(value, name, allow_complex=is_complex)
        if array.shape != shape and (array.ndim > 1 or array.size != np.prod(shape)):
            raise InputError(
                f"{name} has the shape {array.shape}, but {shape} is needed: a value is missing, "
                "or there are too many."
            )
        if not np.isfinite(array).all():
            place = np.argmin(np.isfinite(array).reshape(shape[0], -1).all(axis=1))
            raise InputError(f"{name}[{place}] is not finite: it is NaN or infinite.")
        own = array.ravel().astype(np.complex128).view(np.float64) if is_complex else array.ravel()
    first = own.copy()
    comm.Bcast(first)
    close = np.max(abs(own - first)) <= 1e-10 * np.max(abs(first))
    require(comm, close, f"{name} must be the same on every rank.")
    return first
