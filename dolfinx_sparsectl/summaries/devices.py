"""The list of devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..runtime.table import Column, Tabular

# Below this share of the effort, a dial is under a hundredth of all dials together.
_IDLE = 1e-4
# The columns that describe a dial, and how they print.
DIAL_STYLES = {"dial_mean": ".4g", "dial_std": ".4g", "saturation": ".1%"}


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


@dataclass(frozen=True, kw_only=True)
class Label:
    """What the user has stated of the group to which a device or a sensor belongs.

    Attributes:
        group: The group's position in the list that `place` was given.
        name: The group's name, or `None`.
        price: What the part costs: zero if it was installed already, and `None` without a price.
        region: The name of the group's region, or `None` if it has none.
    """

    group: int = 0
    name: str | None = None
    price: float | None = None
    region: str | None = None


@dataclass(frozen=True)
class Actuator(Device, Label):
    """A device of `Actuators`, whose `centre` is the one that was chosen.

    For a vector control, each attribute here is a tuple with an entry for each component. A point
    source has the `size` zero, and the root mean square of its dial as `peak_rms`.

    Attributes:
        dial_mean: The mean of the dial, under the law as it is deployed.
        dial_std: The standard deviation of the dial.
        saturation: The share of the loads at which it is at a limit.
    """

    dial_mean: Any
    dial_std: Any
    saturation: Any

    @property
    def idle(self) -> bool:
        """Whether the device does next to none of the work."""
        return self.effort_share < _IDLE


@dataclass(frozen=True)
class Sensor(Label):
    """A sensor of `Sensors`, at its `point`."""

    point: tuple[float, ...]


class SensorTable(Tabular, tuple[Sensor, ...]):
    """The sensors in the order of the readings, which show as a table."""

    def _columns(self) -> list[Column]:
        return sensor_columns(self, len(self[0].point) if self else 0)

    def __str__(self) -> str:
        return super().__str__() if self else "no sensors"


class Devices(Tabular, tuple[Device, ...]):
    """The devices, which show as a table.

    Those of `Actuators` come group by group: as in `fixed` and `at`, and otherwise by position. All
    others come by falling size, and equal ones by position.
    """

    def _columns(self) -> list[Column]:
        return device_columns(self, len(self[0].centre) if self else 0)

    def __str__(self) -> str:
        return super().__str__() if self else "no devices"


def idle_among(devices: Sequence[Device]) -> list[int]:
    """The indices of the actuators that do next to nothing."""
    return [i for i, own in enumerate(devices) if isinstance(own, Actuator) and own.idle]


def point_columns(name: str, points: Sequence[Sequence[float]], dim: int) -> list[Column]:
    """A column of numbers, and one for each coordinate. Round-off shows as zero."""
    least = 1e-14 * max((abs(x) for point in points for x in point), default=0.0)
    rows = [[x if abs(x) > least else 0.0 for x in point] for point in points]
    axes = [Column("xyz"[axis], [row[axis] for row in rows], ".4g") for axis in range(dim)]
    return [Column(name, range(len(points))), *axes]


def device_columns(devices: Sequence[Device], dim: int) -> list[Column]:
    """One for each number of a device."""
    columns = point_columns("device", [device.centre for device in devices], dim)
    styles = {"size": ".4g", "effort_share": ".1%", "peak_rms": ".4g"}
    if devices and isinstance(devices[0], Actuator):
        styles |= DIAL_STYLES
    for name, style in styles.items():
        values = [getattr(device, name) for device in devices]
        if values and isinstance(values[0], tuple):
            parts = enumerate(zip(*values, strict=True))
            columns += [Column(f"{name}_{index}", part, style) for index, part in parts]
        else:
            columns.append(Column(name, values, style))
    return columns + _label_columns([d for d in devices if isinstance(d, Label)])


def sensor_columns(sensors: Sequence[Sensor], dim: int) -> list[Column]:
    """One for each coordinate of a sensor, and for each entry of its label."""
    return point_columns("sensor", [sensor.point for sensor in sensors], dim) + _label_columns(
        sensors
    )


def _label_columns(labels: Sequence[Label]) -> list[Column]:
    """The columns of which some part has a value. All have a group if any has more."""
    columns = []
    for name, style in (("name", ""), ("price", ".10g"), ("region", "")):
        values = [getattr(label, name) for label in labels]
        if any(value is not None for value in values):
            columns.append(
                Column(name, [value or (0.0 if style else "") for value in values], style)
            )
    groups = [label.group for label in labels]
    return [Column("group", groups), *columns] if any(groups) or columns else []
