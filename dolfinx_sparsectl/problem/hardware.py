"""The devices and sensors that a user can buy."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from ..runtime.progress import warn
from ..spaces.labels import as_coordinates
from ..spaces.values import as_floats

_ORDER = "limits is (lowest of every component, highest of every component), for all devices alike."


@dataclass(frozen=True, eq=False)
class Actuators:
    """Devices for `place` to position, each with one dial for each component of the control.

    A device is the control nodes within `radius` of its centre, as far as they are connected to
    it, and no two share a node. The control is constant on it. Its dial is `∫_control u` there,
    such as watts or newtons.

    Attributes:
        count: The number of devices, those in `fixed` included.
        radius: The radius of each device, in the mesh's unit of length.
        at: The centres allowed, as rows. With `count == len(at)` this layout is evaluated. By
            default they are the control nodes, thinned on a fine mesh to a quarter of the radius.
            The columns of a frame count by their names if these are x, y and z.
        fixed: The centres of devices that are installed already.
        limits: The lowest and the highest dial. Each is a number, one for each component, or
            `None`: `((0, 0), (5, 9))` keeps two components within 0 to 5 and 0 to 9. A complex
            control takes no limits.
        lag: The time constant with which a device follows its dial, to first order. Only `place`
            with a `period` uses it.
    """

    count: int
    _: KW_ONLY
    radius: float
    at: Any = None
    fixed: Any = None
    limits: Any = None
    lag: float = 0

    def __post_init__(self) -> None:
        radius = checks.real("radius", self.radius, positive=True)
        _settle(self, radius=radius, limits=_read_limits(self.limits))


@dataclass(frozen=True, eq=False)
class Sensors:
    """Noisy point sensors for `place` to position. The dials then follow their readings.

    Attributes:
        count: The number of sensors, those in `fixed` included.
        noise: The standard deviation of their independent errors, in each component. A complex
            reading has it in its real and in its imaginary part.
        region: A measure of the cells or facets in which they lie. By default the whole mesh.
        at: The points allowed, as rows. By default the midpoints of the region's cells or facets,
            or an even sample of 20,000 of them.
        fixed: The points of sensors that are installed already.
        reads: A UFL expression, linear in the trial function. By default the problem's `track`.
        lag: The time constant with which a reading follows the state, to first order. Only `place`
            with a `period` uses it.
        derivative: The order of the time derivative that is read: 1 for a velocity, and 2 for an
            acceleration. Any but 0 needs a `period`.
    """

    count: int
    _: KW_ONLY
    noise: float
    region: ufl.Measure | None = None
    at: Any = None
    fixed: Any = None
    reads: Any = None
    lag: float = 0
    derivative: int = 0

    def __post_init__(self) -> None:
        derivative = checks.integer("derivative", self.derivative)
        if derivative > 2:
            raise InputError(f"derivative must be 0, 1 or 2, but it is {derivative}.")
        _settle(self, noise=checks.deviation("noise", self.noise), derivative=derivative)


def _settle(item: Actuators | Sensors, **checked: Any) -> None:
    """Replace the arguments by checked copies."""
    kind = type(item).__name__
    checked["count"] = checks.integer(f"The count of {kind}", item.count, least=1)
    checked["lag"] = checks.real(f"The lag of {kind}", item.lag)
    for name in ("at", "fixed"):
        if (points := getattr(item, name)) is not None:
            checked[name] = as_coordinates(points, f"{name} of {kind}")
            if not np.isfinite(checked[name]).all():
                raise InputError(f"{name} of {kind} is not finite: it contains NaN or infinity.")
    for name, value in checked.items():
        object.__setattr__(item, name, value)


def _read_limits(limits: Any) -> tuple[Any, Any] | None:
    if limits is None:
        return None
    if len(pair := checks.as_tuple(limits)) != 2:
        raise InputError(f"limits must be a pair, not {limits!r}. {_ORDER}")
    lower, upper = (
        as_floats(_filled(limit, side * np.inf), "limits")
        for side, limit in zip((-1, 1), pair, strict=True)
    )
    if lower.ndim and upper.ndim and lower.shape != upper.shape:
        raise InputError(f"The limits have different shapes, {lower.shape} and {upper.shape}.")
    if np.any(lower > upper):
        raise InputError(f"The limits are in the wrong order: {limits!r}. {_ORDER}")
    if not np.all((lower < np.inf) & (upper > -np.inf)):
        raise InputError(f"The limits {limits!r} allow no finite dial.")
    if lower.shape == upper.shape == (2,) and _look_like_ranges(*pair):
        (low, other_low), (high, other_high) = lower, upper
        message = (
            f"limits={limits!r} keeps the first component within {low:g} to {high:g}, and the "
            f"second within {other_low:g} to {other_high:g}. If you meant a range for each, "
            f"transpose it: {_ORDER}"
        )
        warn(MPI.COMM_WORLD, message, UserWarning)
    return (lower.tolist(), upper.tolist()) if np.isfinite(np.append(lower, upper)).any() else None


def _filled(limit: Any, default: float) -> Any:
    """A limit, or nested lists of them, with `default` in the place of `None`."""
    if isinstance(limit, list | tuple):
        return [_filled(entry, default) for entry in limit]
    return default if limit is None else limit


def _look_like_ranges(first: Any, second: Any) -> bool:
    """Whether two pairs, each read as (lowest, highest), are ranges that overlap."""
    lows, highs = zip(first, second, strict=True)
    return bool(max(_filled(lows, -np.inf)) < min(_filled(highs, np.inf)))


def listed_points(item: Actuators | Sensors, dim: int) -> tuple[Array, int]:
    """The points of `fixed` and then the others of `at`, in 3D, and how many are fixed."""
    kind = type(item).__name__
    fixed, others = (_rows(getattr(item, n), dim, f"{n} of {kind}") for n in ("fixed", "at"))
    others = others[~np.any(np.all(others[:, None] == fixed, axis=2), axis=1)]
    if len(fixed) > item.count:
        raise InputError(
            f"{kind} has {len(fixed)} points in fixed, but its count, which includes them, is "
            f"{item.count}."
        )
    return np.vstack([fixed, others]), len(fixed)


def _rows(points: Array | None, dim: int, name: str) -> Array:
    if points is None or not points.size:
        return np.zeros((0, 3))
    rows = points[:, None] if dim == 1 and points.ndim == 1 else np.atleast_2d(points)
    if rows.ndim != 2 or rows.shape[1] not in (dim, 3):
        raise InputError(
            f"{name} must have a row of {dim} coordinates for each point, but its shape is "
            f"{points.shape}."
        )
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def limits_of(actuators: Actuators, shape: tuple[int, ...]) -> Array | None:
    """The lowest and the highest dial of each component, as two columns."""
    if actuators.limits is None:
        return None
    for limit in actuators.limits:
        if np.shape(limit) not in ((), shape):
            raise InputError(
                f"A limit has the shape {np.shape(limit)}, but a dial has {shape}. {_ORDER}"
            )
    return np.column_stack([np.broadcast_to(limit, shape).ravel() for limit in actuators.limits])


def fingerprint(item: Actuators | Sensors | None) -> list[Any]:
    """The numbers of a request, for ranks to compare."""
    values = (
        [] if item is None else [v for n, v in vars(item).items() if n not in ("region", "reads")]
    )
    return [value.tolist() if isinstance(value, np.ndarray) else value for value in values]
