"""The record of the devices and the sensors that a design has installed in one problem."""

from typing import Any

import numpy as np

from ..domain.region_names import region_name
from ..runtime.parallel import Array, Indices
from ..summaries.devices import Label
from ..summaries.parts import Parts
from .catalogue import Catalogue
from .sites import Sites


class Installation:
    """Some candidates, in the order of the law. Every rank holds all attributes. Collective.

    Args:
        catalogue: All candidates.
        devices: The numbers of the chosen devices.
        sensors: The numbers of the chosen sensors, if there are any.
        earlier: The same parts in another problem, whose labels these keep.

    Attributes:
        dial_shape: The shape of all dials, with the devices along the first axis.
        efforts: For each entry `a` of the dials, the factor on its effort `½ a²`.
        lags: For each entry of the dials, the time constant with which its load follows.
        limits: The limits of the dials.
        rate_limits: For each entry of the dials, its largest rate of change. It may be infinite.
        reading_shape: The shape of all readings, with the sensors along the first axis.
        noise: For each entry of the readings, the standard deviation of its error.
        sensor_lags: For each entry of the readings, the time constant with which it follows.
        derivatives: For each entry of the readings, the order of the time derivative that it is.
        parts: The same hardware without a mesh, which is what a save can hold.
        device_labels: What the user has stated of each device's group.
        sensor_labels: The same for the sensors.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        devices: Indices,
        sensors: Indices | None,
        earlier: "Installation | None" = None,
    ) -> None:
        sites, spots = catalogue.devices, catalogue.sensors
        self.catalogue = catalogue
        self.devices = sites.sorted(devices)
        self.dial_shape = (len(devices), *sites.shape)
        self.efforts = np.repeat(
            sites.candidates.share(sites.efforts, self.devices), sites.candidates.size
        )
        self.lags = _stated(sites, self.devices, "lag")
        self.limits = sites.limits_of(self.devices)
        self.rate_limits = np.nan_to_num(_stated(sites, self.devices, "rate_limit"), nan=np.inf)
        self.sensors = devices[:0] if spots is None or sensors is None else spots.sorted(sensors)
        self.reading_shape = (len(self.sensors), *(spots.shape if spots else ()))
        self.noise = _stated(spots, self.sensors, "noise")
        self.sensor_lags = _stated(spots, self.sensors, "lag")
        self.derivatives = _stated(spots, self.sensors, "derivative")
        read = spots.installed(self.sensors) if spots else ()
        self.parts: Parts = earlier.parts if earlier else Parts(sites.installed(self.devices), read)
        self.device_labels: list[Label] = (
            earlier.device_labels if earlier else _labels(sites, self.devices)
        )
        self.sensor_labels: list[Label] = (
            earlier.sensor_labels if earlier else _labels(spots, self.sensors)
        )

    def loads(self, scenario: int) -> Array:
        """A column for each dial, with its load on the state at a value of one."""
        return self.catalogue.devices.columns(scenario, self.devices)

    def load_of(self, scenario: int, dials: Array) -> Array:
        """The load of some dials together, as a column."""
        sites = self.catalogue.devices
        return sites.combined(scenario, sites.candidates.units(self.devices) @ dials[:, None])

    def reads(self, scenario: int) -> Array:
        """A column for each reading, whose product with a state is that reading."""
        assert self.catalogue.sensors is not None
        return self.catalogue.sensors.columns(scenario, self.sensors)

    def controls(self) -> Array:
        """The scaled control of each dial at one, as columns."""
        sites = self.catalogue.devices
        return sites.shapes.apply_transpose(sites.candidates.units(self.devices)) * np.sqrt(
            self.efforts
        )


def _stated(sites: Sites[Any] | None, numbers: Indices, name: str) -> Array:
    return (
        np.zeros(0)
        if sites is None
        else sites.candidates.share_rows(sites.of_groups(name), numbers)
    )


def _labels(sites: Sites[Any] | None, numbers: Indices) -> list[Label]:
    if sites is None:
        return []
    rules, labels = sites.constraints, []
    for number, index in zip(numbers, rules.groups[numbers].tolist(), strict=True):
        group = sites.groups[index]
        price = 0.0 if number in rules.fixed and group.price is not None else group.price
        region = None if group.region is None else region_name(group.region)
        labels.append(Label(group=index, name=group.name, price=price, region=region))
    return labels
