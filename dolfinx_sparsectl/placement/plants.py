"""The arrays of devices and sensors in one scenario: from true solves or the reduced model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..linalg.noise import white_noise
from ..linalg.tall import eigenpairs, inner, row_dots
from ..reduction.joint import (
    Joint,
    Selection,
    device_coupling,
    distribution_of,
    find_joint,
    sensor_coupling,
)
from ..reduction.model import Reduction
from ..runtime.parallel import Array, Indices, largest, on_root
from ..runtime.progress import stage
from ..solvers.static.distribution import principal_root
from ..solvers.static.estimation import resolved
from ..solvers.static.plant import StaticPlant
from ..solvers.static.score_model import Coupling, StaticDesignModel
from ..solvers.static.static_score import flat_rows
from .resolution import RESOLUTION
from .sites import DeviceSites, SensorSites

# The search solves with covariances, and so cannot use a noise below this share of the strongest
# signal. That bears only on its choice: the law and all figures have the user's noise.
_LEAST_SEARCH_NOISE = 1e-7


@dataclass(frozen=True)
class StaticProblem:
    """A reduced PDE with the sites of its hardware. The methods are collective."""

    model: Reduction
    devices: DeviceSites
    sensors: SensorSites | None

    @property
    def uncontrolled(self) -> float:
        """The objective without control."""
        return sum(scenario.uncontrolled for scenario in self.model.scenarios)

    def _limits(self, sizes: Array, probability: float) -> Array | None:
        limits = self.devices.limits
        return None if limits is None else limits * np.sqrt(probability / sizes)[:, None, None]

    def exact_plant(
        self, index: int, devices: Indices, sensors: Indices | None
    ) -> tuple[StaticPlant, Joint]:
        """Some candidates in one scenario, on every rank and by true PDE solves."""
        scenario, sites = self.model.scenarios[index], self.devices
        chosen, seen = Selection(sites.candidates, devices, sites.shapes), None
        if self.sensors is not None and sensors is not None:
            seen = Selection(self.sensors.candidates, sensors, self.sensors.maps[index])
        with stage("certify"):
            joint = find_joint(scenario.response, chosen, seen)
        rows, shape = len(joint.coupling), (len(devices), sites.candidates.size)
        square = joint.coupling[:, :rows]
        factor = on_root(self.model.cost.comm, lambda: principal_root((square + square.T) / 2))
        random = np.sqrt(scenario.probability) * joint.root[:rows]
        loads, signals = np.hstack([chosen.of(scenario.loads[:, :1]), random]), joint.root[rows:]
        noise = np.zeros((0, 1))
        if self.sensors is not None and sensors is not None:
            share = self.sensors.candidates.share
            noise, least = (
                share(a, sensors) for a in (self.sensors.noise, self.sensors.resolutions[index])
            )
            least = np.maximum(least.ravel(), RESOLUTION * np.linalg.norm(signals, axis=1))
            signals = on_root(self.model.cost.comm, partial(resolved, signals, least))
        plant = StaticPlant(
            self.model.cost.alpha,
            factor.reshape(*shape, factor.shape[1]),
            loads.reshape(*shape, loads.shape[1]),
            self._limits(sites.candidates.share(sites.sizes, devices), scenario.probability),
            signals.reshape(*noise.shape, signals.shape[1]),
            noise,
            joint.distribution,
        )
        return plant, joint

    def design_model(self, seed: int) -> StaticDesignModel:
        """All candidates in the reduced model, as the search takes them."""
        responses = [scenario.response for scenario in self.model.scenarios]
        plants, sensors = [*map(self._reduced_plant, range(len(responses)))], None
        products = [partial(device_coupling, r, self.devices.shapes) for r in responses]
        devices = Coupling(self.devices.candidates, [flat_rows(p.factor) for p in plants], products)
        if self.sensors is not None:
            pairs = zip(responses, self.sensors.maps, strict=True)
            products = [partial(sensor_coupling, *pair) for pair in pairs]
            factors = [flat_rows(plant.sensitivity) for plant in plants]
            sensors = Coupling(self.sensors.candidates, factors, products)
            for index, plant in enumerate(plants):
                sensors.sketch(index, plant.noise)
                rows = sensors.factors[index]
                least = _LEAST_SEARCH_NOISE * np.sqrt(
                    largest(self.model.cost.comm, row_dots(rows, rows))
                )
                noise = np.maximum(plant.noise, least)
                plants[index] = replace(plant, noise=np.where(noise > 0, noise, 1.0))
        return StaticDesignModel(self.uncontrolled, plants, devices, sensors, seed)

    def _reduced_plant(self, index: int) -> StaticPlant:
        """This rank's candidates in one scenario of the reduced model."""
        scenario, sites, cost = self.model.scenarios[index], self.devices, self.model.cost
        blocks, loads = sites.candidates.blocks, sites.shapes.apply(scenario.loads)
        turn = self._canonical(loads[:, 1:])
        loads[:, 1:] = loads[:, 1:] @ turn
        signals, noise = np.zeros((0, 1, len(turn))), np.zeros((0, 1))
        if self.sensors is not None:
            rows = self.sensors.maps[index].apply(scenario.mode_states()) @ turn
            signals = self.sensors.candidates.blocks(rows)
            noise = np.maximum(self.sensors.noise, self.sensors.resolutions[index])
        # Only limits make the distribution matter.
        size = 0 if sites.limits is None else len(turn)
        functionals = [functional @ turn[:, :size] for functional in scenario.functionals]
        distribution = distribution_of(scenario.response, functionals, size)
        factor = blocks(sites.shapes.apply(self.model.spectra[index][1]))
        limits = self._limits(sites.sizes, scenario.probability)
        return StaticPlant(cost.alpha, factor, blocks(loads), limits, signals, noise, distribution)

    def _canonical(self, loads: Array) -> Array:
        """A rotation of the modes that takes the partition out of their signs and samples."""
        comm, noise = self.model.cost.comm, white_noise(self.devices.candidates.row_keys(), 7, 2)
        vectors = eigenpairs(comm, inner(comm, loads, loads * (2 + np.tanh(noise[:, :1]))))[1]
        return vectors * np.copysign(1, inner(comm, noise[:, 1:], loads) @ vectors)
