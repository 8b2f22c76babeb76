"""The list of devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..runtime.table import Column, Tabular


@dataclass(frozen=True)
class Device:
    """A connected part of the support.

    Attributes:
        centre: The centroid, with as many coordinates as the mesh has.
        size: The length, area or volume.
        effort_share: The device's share of the control effort.
        peak_rms: The largest root mean square of the control in it.
    """

    centre: tuple[float, ...]
    size: float
    effort_share: float
    peak_rms: float


@dataclass(frozen=True)
class Actuator(Device):
    """A device of `Actuators`, whose `centre` is the one that was chosen.

    For a vector control, each attribute here is a tuple with an entry for each component.

    Attributes:
        dial_mean: The mean of the dial, under the law as it is deployed.
        dial_std: The standard deviation of the dial.
        saturation: The share of the loads at which it is at a limit.
    """

    dial_mean: Any
    dial_std: Any
    saturation: Any


class Devices(Tabular, tuple[Device, ...]):
    """The devices, which show as a table.

    Those of `Actuators` come as in `fixed` and `at`, and otherwise by position. All others come by
    falling size, and equal ones by position.
    """

    def _columns(self) -> list[Column]:
        return device_columns(self, len(self[0].centre) if self else 0)

    def __str__(self) -> str:
        return super().__str__() if self else "no devices"


def point_columns(name: str, points: Sequence[Sequence[float]], dim: int) -> list[Column]:
    """A column of numbers, and one for each coordinate."""
    axes = [Column("xyz"[axis], [point[axis] for point in points], ".4g") for axis in range(dim)]
    return [Column(name, range(len(points))), *axes]


def device_columns(devices: Sequence[Device], dim: int) -> list[Column]:
    """One for each number of a device."""
    columns = point_columns("device", [device.centre for device in devices], dim)
    styles = {"size": ".4g", "effort_share": ".1%", "peak_rms": ".4g"}
    if devices and isinstance(devices[0], Actuator):
        styles |= {"dial_mean": ".4g", "dial_std": ".4g", "saturation": ".1%"}
    for name, style in styles.items():
        values = [getattr(device, name) for device in devices]
        if values and isinstance(values[0], tuple):
            parts = enumerate(zip(*values, strict=True))
            columns += [Column(f"{name}_{index}", part, style) for index, part in parts]
        else:
            columns.append(Column(name, values, style))
    return columns
