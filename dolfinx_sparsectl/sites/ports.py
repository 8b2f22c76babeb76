"""The sites of devices and sensors, in the terms of the design in time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..dynamics.candidate_ports import CandidatePorts
from ..dynamics.galerkin import Ports
from ..dynamics.judgement import Dynamics, Installation, InstalledModel
from ..laws.feedback_law import FeedbackLaw
from ..reduction.setup import Setup
from ..runtime.parallel import Indices
from ..solvers.feedback.continuous import DeviceRows, SensorRows
from .device_sites import DeviceSites
from .sensor_sites import SensorSites


def device_ports(sites: DeviceSites) -> CandidatePorts[DeviceRows]:
    """The candidates for devices, with dials in the user's unit."""
    efforts, lags = (
        np.repeat(a, sites.candidates.size) for a in (sites.efforts, sites.of_groups("lag"))
    )
    limits = np.tile((-np.inf, np.inf, np.inf), (len(efforts), 1))
    lower, upper, norms = (limits if sites.limits is None else sites.limits.reshape(-1, 3)).T
    rows = DeviceRows(efforts, lower, upper, lags, norms, 0 * efforts + sites.candidates.size)
    return CandidatePorts(sites.candidates, sites.loads, np.sqrt(efforts), rows)


def sensor_ports(spots: SensorSites) -> CandidatePorts[SensorRows]:
    """The candidates for sensors."""
    stated = (spots.of_groups(name) for name in ("noise", "lag", "derivative"))
    rows = SensorRows(*(np.repeat(values, spots.candidates.size) for values in stated))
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
    moved, seen = device_ports(sites), sensor_ports(spots)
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
