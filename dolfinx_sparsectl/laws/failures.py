"""Devices and sensors that have failed, and readings that suggest it. Nothing here communicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Mask

# A Gaussian reading is this many standard deviations off once in 500 million times.
_FAR = 6.0


@dataclass(frozen=True)
class Failures:
    """The indices of the failed devices and of the failed sensors, ascending."""

    devices: tuple[int, ...] = ()
    sensors: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.devices or self.sensors)

    @classmethod
    def read(cls, devices: Any, sensors: Any, device_count: int, sensor_count: int) -> "Failures":
        """Check the user's `failed_devices` and `failed_sensors`."""
        return cls(
            _indices(devices, "device", device_count), _indices(sensors, "sensor", sensor_count)
        )


def _indices(given: Any, noun: str, count: int) -> tuple[int, ...]:
    name = f"failed_{noun}s"
    items = checks.as_tuple(given.tolist() if isinstance(given, np.ndarray) else given)
    indices = {checks.integer(f"Each index in {name}", item) for item in items}
    if indices and max(indices) >= count:
        have = f"the indices run from 0 to {count - 1}" if count else f"this law has no {noun}s"
        hint = "" if count or noun == "sensor" else " with dials"
        raise InputError(f"{name} holds {max(indices)}, but {have}{hint}.")
    return tuple(sorted(indices))


def working_rows(failed: tuple[int, ...], rows: int, width: int) -> Mask:
    """Which of so many rows belong to parts that work, if each part has `width` of them."""
    return ~np.isin(np.arange(rows) // width, failed)


def outliers(innovation: Array, deviations: Array, width: int) -> str:
    """The text of a warning about readings far from what is expected, or else an empty one.

    Args:
        innovation: The readings less their expected values, with `width` rows for each sensor.
        deviations: The standard deviation of each row, with the noise. It is positive.
        width: The number of real entries in the reading of one sensor.
    """
    scores = np.max(abs(innovation / deviations).reshape(-1, width), axis=1)
    if not len(far := np.flatnonzero(scores > _FAR)):
        return ""
    worst = int(np.argmax(scores))
    rest = ", ".join(f"sensor {index}" for index in far if index != worst)
    others = f" Also far off: {rest}." if rest else ""
    return (
        f"The reading of sensor {worst} is {scores[worst]:.3g} standard deviations from what the "
        f"model expects, and the dials follow it.{others} If it is broken, pass "
        f"failed_sensors=[{worst}]. Otherwise check applied, the units and the model."
    )
