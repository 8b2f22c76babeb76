"""The arrays of devices and sensors in one scenario: from true solves or the reduced model."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap

import numpy as np

from ..hardware.catalogue import Catalogue
from ..hardware.resolution import RESOLUTION
from ..linalg.axes import canonical_axes
from ..linalg.tall import row_dots
from ..online.limits import Limits
from ..reduction.model import Reduction
from ..reduction.range_finder import NoiseMap
from ..runtime.parallel import Array, Indices, largest, on_root
from ..runtime.progress import stage
from ..solvers.static.distribution import principal_root
from ..solvers.static.estimation import resolved
from ..solvers.static.plant import StaticPlant
from ..solvers.static.score_model import Coupling, Product, StaticDesignModel
from ..solvers.static.static_score import flat_rows
from .joint import Joint, device_couplings, find_joint, sensor_couplings

# The search solves with covariances, and so cannot use a noise below this share of the strongest
# signal. That bears only on its choice: the law and all figures have the user's noise.
_LEAST_SEARCH_NOISE = 1e-7


@dataclass(frozen=True)
class StaticProblem(Catalogue):
    """The candidates, with their arrays for a settled state. The methods are collective."""

    @property
    def model(self) -> Reduction:
        """The modes and the spectrum."""
        return self.setup.reduction

    @property
    def uncontrolled(self) -> float:
        """The objective without control."""
        return sum(scenario.uncontrolled for scenario in self.model.scenarios)

    def _limits(self, probability: float, numbers: Indices | None = None) -> Limits | None:
        """The limits of the amplitudes of this rank's candidates, or of some on every rank."""
        sites = self.devices
        if sites.limits is None:
            return None
        table = sites.limits.table * np.sqrt(probability * sites.efforts)[:, None, None]
        return Limits(table if numbers is None else sites.candidates.share(table, numbers))

    def device_loads(self, index: int) -> Array:
        """The adjoint on this rank's devices in one scenario, for the mean load and each mode."""
        scenario, sites = self.model.scenarios[index], self.devices
        if sites.nodal:
            return sites.shapes.apply(scenario.loads)
        return sites.maps[index].apply(scenario.adjoint_states())

    def device_product(self, scenarios: slice = slice(None)) -> Product:
        """The product with the true coupling of the devices, in all or some scenarios."""
        responses = [scenario.response for scenario in self.model.scenarios[scenarios]]
        return partial(device_couplings, responses, self.devices.maps[scenarios])

    def device_coupling(self) -> Coupling:
        """The coupling of all devices, with factors from the reduced model's spectrum."""
        sites = self.devices
        factors = [sites.shapes.apply(factor) for _, factor in self.model.spectra]
        if sites.nodal:
            return Coupling(sites.candidates, factors, self.device_product())
        # Footprints are no controls, so those factors only show where to look.
        coupling = Coupling(sites.candidates, [f[:, :0] for f in factors], self.device_product())
        coupling.extend(factors)
        return coupling

    def exact_plant(
        self, index: int, devices: Indices, sensors: Indices | None
    ) -> tuple[StaticPlant, Joint]:
        """Some candidates in one scenario, on every rank and by true PDE solves."""
        scenario, sites = self.model.scenarios[index], self.devices
        with stage("certify"):
            joint = find_joint(self, index, devices, sensors)
        rows, shape = len(joint.coupling), (len(devices), sites.candidates.size)
        square = joint.coupling[:, :rows]
        factor = on_root(self.model.cost.comm, lambda: principal_root((square + square.T) / 2))
        random = np.sqrt(scenario.probability) * joint.root[:rows]
        mean = sites.maps[index].apply(scenario.adjoint_states(modes=False))
        loads = np.hstack([sites.candidates.share_rows(mean, devices), random])
        signals = joint.root[rows:]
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
            self._limits(scenario.probability, devices),
            signals.reshape(*noise.shape, signals.shape[1]),
            noise,
            joint.distribution,
        )
        return plant, joint

    def design_model(self, seed: int) -> StaticDesignModel:
        """All candidates in the reduced model, as the search takes them."""
        responses, devices = [s.response for s in self.model.scenarios], self.device_coupling()
        plants, sensors = [*starmap(self._reduced_plant, enumerate(devices.factors))], None
        if self.sensors is not None:
            product = partial(sensor_couplings, responses, self.sensors.maps)
            factors = [flat_rows(plant.sensitivity) for plant in plants]
            sensors = Coupling(self.sensors.candidates, factors, product)
            sensors.sketch([plant.noise for plant in plants])
            for index, plant in enumerate(plants):
                rows = sensors.factors[index]
                least = _LEAST_SEARCH_NOISE * np.sqrt(
                    largest(self.model.cost.comm, row_dots(rows, rows))
                )
                noise = np.maximum(plant.noise, least)
                plants[index] = replace(plant, noise=np.where(noise > 0, noise, 1.0))
        return StaticDesignModel(self.uncontrolled, plants, devices, sensors, seed)

    def _reduced_plant(self, index: int, factor: Array) -> StaticPlant:
        """This rank's candidates in one scenario of the reduced model."""
        scenario, sites, cost = self.model.scenarios[index], self.devices, self.model.cost
        blocks, loads = sites.candidates.blocks, self.device_loads(index)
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
        sources = NoiseMap(scenario.response)
        distribution = sources.distribution(sources.on_noise(functionals, size))
        factor, limits = blocks(factor), self._limits(scenario.probability)
        return StaticPlant(cost.alpha, factor, blocks(loads), limits, signals, noise, distribution)

    def _canonical(self, loads: Array) -> Array:
        """A rotation of the modes that takes the partition out of their signs and samples."""
        return canonical_axes(self.model.cost.comm, self.devices.candidates.row_keys(), loads)[1]
