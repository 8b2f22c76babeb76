"""The sites of devices and sensors, in the terms of the design in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..dynamics.candidate_ports import CandidatePorts
from ..dynamics.galerkin import Ports
from ..dynamics.judgement import Dynamics, Installation, InstalledModel
from ..laws.feedback_law import FeedbackLaw
from ..linalg.sparse import LinearMap
from ..results.setup import Setup
from ..runtime.parallel import Array, Indices
from ..solvers.feedback.continuous import DeviceRows, SensorRows
from .sites import DeviceSites, SensorSites, Sites


@dataclass(frozen=True)
class _DeviceLoads:
    """The map from adjoint states to the candidates' rows, whose transpose gives their loads."""

    shapes: LinearMap
    actuation: LinearMap

    def apply(self, block: Array) -> Array:
        return self.shapes.apply(self.actuation.apply_transpose(block))

    def apply_transpose(self, block: Array) -> Array:
        return self.actuation.apply(self.shapes.apply_transpose(block))


def _by_row(sites: Sites, values: Any) -> Array:
    """One entry for each row, from a number or an array by candidate and perhaps by component."""
    values, shape = np.asarray(values, float), (len(sites.points), sites.candidates.size)
    return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape).ravel()


def device_ports(setup: Setup, sites: DeviceSites, lag: Any) -> CandidatePorts[DeviceRows]:
    """The candidates for devices, with dials in the user's unit."""
    maps = [_DeviceLoads(sites.shapes, part.response.actuation) for part in setup.discrete]
    limits = np.array([[-np.inf, np.inf]]) if sites.limits is None else sites.limits
    lower, upper = (_by_row(sites, np.atleast_2d(limits[..., side])) for side in (0, 1))
    rows = DeviceRows(_by_row(sites, 1 / sites.sizes), lower, upper, _by_row(sites, lag))
    return CandidatePorts(sites.candidates, maps, np.sqrt(rows.efforts), rows)


def sensor_ports(spots: SensorSites, lag: Any, derivative: Any) -> CandidatePorts[SensorRows]:
    """The candidates for sensors."""
    rows = SensorRows(*(_by_row(spots, values) for values in (spots.noise, lag, derivative)))
    return CandidatePorts(spots.candidates, spots.maps, np.ones(len(rows.noise)), rows)


def dynamics_of(setup: Setup, period: float) -> list[Dynamics]:
    """Prepare each scenario for time. Collective."""
    pairs = zip(setup.discrete, setup.reduction.scenarios, strict=True)
    return [Dynamics(discrete, period, scenario.probability) for discrete, scenario in pairs]


def chosen_ports(
    scenarios: int,
    devices: CandidatePorts[DeviceRows],
    sensors: CandidatePorts[SensorRows],
    chosen: Sequence[Indices],
) -> list[Ports]:
    """How the `chosen` devices and sensors meet the state of each scenario. Collective."""
    return [
        Ports(devices.columns(i, chosen[0]), sensors.columns(i, chosen[1]))
        for i in range(scenarios)
    ]


def carried(
    setup: Setup,
    law: FeedbackLaw,
    sites: DeviceSites,
    spots: SensorSites,
    devices: Indices,
    sensors: Indices,
) -> tuple[list[Ports], Installation]:
    """The hardware of a law on any problem, from the numbers of its sites there. Collective."""
    moved, seen = device_ports(setup, sites, 0), sensor_ports(spots, 0, 0)
    rows = replace(law.devices, efforts=moved.rows_of(devices).efforts)
    installation = Installation(rows, law.sensors, setup.reduction.cost.alpha, law.plan.delay)
    return chosen_ports(len(setup.discrete), moved, seen, (devices, sensors)), installation


def installed_models(
    setup: Setup,
    law: FeedbackLaw,
    sites: DeviceSites,
    spots: SensorSites,
    devices: Indices,
    sensors: Indices,
) -> list[InstalledModel]:
    """A model of each scenario with the hardware of a law, for `judge`. Collective."""
    ports, installation = carried(setup, law, sites, spots, devices, sensors)
    pairs = zip(dynamics_of(setup, law.plan.period), ports, strict=True)
    return [InstalledModel(dynamics, own, installation) for dynamics, own in pairs]
