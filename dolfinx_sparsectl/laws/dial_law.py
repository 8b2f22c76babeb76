"""The law of the dials, as a few small arrays that every rank holds."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective, require
from ..solvers.static.box_qp import minimise_in_box
from ..spaces.values import as_floats


@dataclass(frozen=True, kw_only=True)
class DialLaw:
    """In one scenario the dials `a` minimise `½ aᵀ hessian a − aᵀ (load + δ)` within the limits.

    Known loads give δ exactly. Sensors estimate it as `gain (r − readings − feedthrough applied)`.
    The entries go by device or sensor, then by component, then by real and imaginary part.

    Attributes:
        lower: The lowest dials, perhaps infinite.
        upper: The highest.
        readings: Those at the mean loads, with the dials at zero.
        mean: Of each dial, as deployed.
        variance: Likewise.
        reading_shape: That of what one sensor reads.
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

    def best(self, deviation: Array) -> Array:
        """The dials for this δ."""
        loads = (self.load + deviation)[None]
        return minimise_in_box(self.hessian, loads, self.lower, self.upper)[0][0]

    def surprise(self, readings: Array, applied: Array) -> Array:
        """What the readings show beyond the mean loads and the dials that were applied."""
        return readings - self.readings - self.feedthrough @ applied


@dataclass(frozen=True)
class Wiring:
    """What hardware adds to the solution of one scenario.

    Attributes:
        law: Of the dials.
        loads: For each source, the functionals that give δ of the law.
        hints: For each source, its covariance times these takes a surprise in the readings to the
            best linear estimate of its deviation.
        signals: For each source, the functionals that give the surprise without its noise.
        noise: The standard deviation of that.
    """

    law: DialLaw
    loads: list[Array]
    hints: list[Array]
    signals: list[Array]
    noise: float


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
