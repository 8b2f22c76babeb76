"""The law of devices with dials, for a state that has settled."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from ..linalg.scalars import Scalars, from_pairs
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Mask, collective, require
from ..runtime.progress import warn
from ..solvers.static.ball_qp import minimise_in_balls
from ..solvers.static.estimation import innovations
from ..spaces.values import as_floats
from .failures import Failures, outliers, working_rows
from .law import Law, LawInput

# A reading without noise that no load moves is still only known to about this share of its size.
_PRECISION = 1e-6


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
        noise: The standard deviation of the error of each reading.
        sensitivity: The innovation per unit of uncorrelated random coordinates of variance one,
            of shape (readings, coordinates).
        load_sensitivity: δ per unit of the same coordinates, of shape (dials, coordinates). Saves
            of format version 2 have `None` for the last three.
        amplitude: The largest Euclidean norm of each device's dial, or `None` if there is none.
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
    noise: Array | None = None
    sensitivity: Array | None = None
    load_sensitivity: Array | None = None
    amplitude: Array | None = None

    @property
    def is_limited(self) -> bool:
        """Whether a dial that can move has a limit."""
        ends = np.array([self.lower, self.upper])[:, self.lower < self.upper]
        return bool(np.isfinite(ends).any()) or self.amplitude is not None

    @property
    def is_constant(self) -> bool:
        """Whether the dials follow neither readings nor loads."""
        known = self.load_sensitivity
        return not len(self.readings) and known is not None and not known.any()

    def minimise(self, loads: Array) -> tuple[Array, Mask]:
        """The best dials for each row `load + δ`, and which of them no limit holds."""
        norms = np.array([np.inf]) if self.amplitude is None else self.amplitude
        size = len(self.load) // len(norms)
        return minimise_in_balls(self.hessian, loads, self.lower, self.upper, norms, size)

    def best(self, delta: Array) -> Array:
        """The best dials for one δ."""
        return self.minimise((self.load + delta)[None])[0][0]

    def weighed(self, innovation: Array, readings: Mask) -> Array:
        """The innovation times the inverse of its covariance, among the marked `readings`."""
        assert self.sensitivity is not None and self.noise is not None
        weights = np.zeros(len(innovation))
        if readings.any():
            unit = innovations(self.sensitivity[readings], self.noise[readings])[0]
            weights[readings] = unit.T @ (unit @ innovation[readings])
        return weights

    def restricted(self, dials: Mask, readings: Mask) -> "DialProgram":
        """The best program that uses only the marked rows. The other dials stay at zero."""
        gain = self.gain
        if not readings.all():
            if self.noise is None or self.sensitivity is None or self.load_sensitivity is None:
                raise InputError(
                    "failed_sensors needs the covariance of the readings, which a save of format "
                    "version 2 does not hold. Place the design again, with fixed=, and save it."
                )
            gain = np.zeros_like(gain)
            if readings.any():
                unit, seen = innovations(self.sensitivity[readings], self.noise[readings])
                gain[:, readings] = self.load_sensitivity @ seen.T @ unit
        lower, upper = (np.where(dials, limit, 0.0) for limit in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, gain=gain)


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

    def _widths(self) -> tuple[int, int]:
        """The numbers of real entries in one device's dial and in one sensor's reading."""
        parts = 1 + np.iscomplexobj(self.controls)
        return math.prod(self.dial_shape) * parts, math.prod(self.program.reading_shape) * parts

    def working(self, failures: Failures) -> tuple[Mask, Mask]:
        """The entries of the dials and of the readings whose parts have not failed."""
        dial, reading = self._widths()
        return (
            working_rows(failures.devices, len(self.program.load), dial),
            working_rows(failures.sensors, len(self.program.readings), reading),
        )

    def without(self, failures: Failures) -> "DialLaw":
        """The best law for the devices and the sensors that are left."""
        if not failures:
            return self
        return replace(self, program=self.program.restricted(*self.working(failures)))

    def innovation(self, comm: MPI.Comm, given: LawInput) -> Array:
        """What the readings show beyond the mean loads and the dials that were applied.

        The entries of a failed sensor are zero.
        """
        program, is_complex = self.program, np.iscomplexobj(self.controls)
        if not len(program.readings):
            raise InputError("readings need a design with sensors: pass sensors= to place.")
        if given.realisations:
            raise InputError("Give the loads or the readings, not both.")
        (dial, reading), failures, expected = self._widths(), given.failures, program.readings
        shape = (len(program.readings) // reading, *program.reading_shape)
        seen = read_values(comm, given.readings, "readings", shape, is_complex, failures.sensors)
        if given.applied is not None:
            shape = (len(program.load) // dial, *self.dial_shape)
            applied = read_values(
                comm, given.applied, "applied", shape, is_complex, failures.devices
            )
            expected = expected + program.feedthrough @ applied
        innovation = np.where(self.working(failures)[1], seen - expected, 0.0)
        if program.noise is not None and program.sensitivity is not None:
            floor = _PRECISION * (abs(seen) + abs(expected)) + np.finfo(float).tiny
            deviations = np.hypot(np.linalg.norm(program.sensitivity, axis=1), program.noise)
            if message := outliers(innovation, np.maximum(deviations, floor), reading):
                warn(comm, message, UserWarning)
        return innovation

    def amplitudes(self, comm: MPI.Comm, given: LawInput) -> Array:
        """The best dials within their limits, as real entries."""
        absent = (given.readings is None, given.applied is None)
        checks.agree(comm, "The choice of readings and applied", absent)
        program = self.without(given.failures).program
        if (
            program.is_constant
            and not given.realisations
            and (absent[0] or not np.size(given.readings))
        ):
            return program.best(np.zeros(len(program.load)))
        if all(absent) and len(program.readings) and self.projections and not given.realisations:
            raise InputError("The readings are missing: pass readings=, or else the loads.")
        if given.readings is None:
            delta = self.project(comm, given)
        else:
            delta = program.gain @ self.innovation(comm, given)
        return program.best(delta)

    def dials(self, comm: MPI.Comm, given: LawInput) -> Scalars:
        """The best dials within their limits, with one entry of `dial_shape` for each device."""
        dials = self.amplitudes(comm, given)
        dials = from_pairs(dials[:, None]) if np.iscomplexobj(self.controls) else dials
        return dials.reshape(-1, *self.dial_shape)


def read_values(
    comm: MPI.Comm,
    value: Any,
    name: str,
    shape: tuple[int, ...],
    is_complex: bool,
    failed: tuple[int, ...] = (),
) -> Array:
    """Check readings or dials that every rank passes, and return them as real entries.

    The entries of the `failed` parts may be missing or NaN, and become zero.
    """
    with collective(comm):
        if isinstance(value, list | tuple) and len(value) == shape[0]:
            like = np.shape(next((v for i, v in enumerate(value) if i not in failed), value[0]))
            value = [np.zeros(like) if i in failed else v for i, v in enumerate(value)]
        elif np.ma.is_masked(value) and failed and value.size == math.prod(shape):
            value = value.reshape(shape).copy()
            value[list(failed)] = 0
        listed = value if isinstance(value, list | tuple) else [value]
        if np.ma.is_masked(value) or any(item is None for item in listed):
            raise InputError(f"A value of {name} is missing.")
        array = as_floats(value, name, allow_complex=is_complex)
        if array.shape != shape and (array.ndim > 1 or array.size != np.prod(shape)):
            raise InputError(
                f"{name} has the shape {array.shape}, but {shape} is needed: a value is missing, "
                "or there are too many."
            )
        array = array.reshape(shape[0], -1)
        array[list(failed)] = 0
        if not np.isfinite(array).all():
            place = np.argmin(np.isfinite(array).all(axis=1))
            part = "sensor" if name == "readings" else "device"
            raise InputError(
                f"{name}[{place}] is not finite: it is NaN or infinite. If that {part} has failed, "
                f"pass failed_{part}s=[{place}]."
            )
        own = array.ravel().astype(np.complex128).view(np.float64) if is_complex else array.ravel()
    first = own.copy()
    comm.Bcast(first)
    close = np.max(abs(own - first)) <= 1e-10 * np.max(abs(first))
    require(comm, close, f"{name} must be the same on every rank.")
    return first
