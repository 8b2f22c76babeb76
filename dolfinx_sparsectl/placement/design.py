"""Choosing among the candidates, and bounding what any other choice could do."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from ..reduction.scenario import ReducedScenario
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Indices, largest, on_root
from ..runtime.progress import stage
from ..solvers.area.relaxation import Relaxation
from ..solvers.core.correction import Surrogate
from ..solvers.core.costs import ControlCost, SparseProblem, Tracking
from ..solvers.static import enumeration
from ..solvers.static.alternation import HardwareSearch, Stock
from ..solvers.static.distribution import principal_root
from ..solvers.static.plant import Plant
from .sites import DeviceOffer, Offer, SensorOffer

# The relaxed bound is mostly loose for devices, and is solved more closely only where it is not.
_BOUND_TOLERANCES, _BOUND_STEPS = (5e-2, 2e-3), 60
# Sensors without noise are given this share of the strongest signal, which keeps the law stable.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Design:
    """A choice of candidates.

    Attributes:
        devices: Their numbers.
        sensors: Likewise, or `None` if the loads are known.
        bound: No other choice costs less. It is infinite if none costs less than this one.
        costs: Those of the turns of the search.
    """

    devices: Indices
    sensors: Indices | None
    bound: float
    costs: Sequence[float] = ()


class Designer:
    """Chooses hardware for a reduced model."""

    def __init__(
        self, model: Reduction, devices: DeviceOffer, sensors: SensorOffer | None, seed: int
    ) -> None:
        self._model, self._devices, self._sensors, self._seed = model, devices, sensors, seed
        self._comm, self._alpha = model.cost.comm, model.cost.alpha
        self.uncontrolled = sum(scenario.uncontrolled for scenario in model.scenarios)

    def _limits(self, sizes: Array, probability: float) -> Array | None:
        limits = self._devices.limits
        return None if limits is None else limits * np.sqrt(probability / sizes)[:, None, None]

    def _noise(self, signal: float) -> float:
        return max(self._sensors.noise if self._sensors else 0.0, _LEAST_NOISE * signal) or 1.0

    def exact_plant(
        self, index: int, devices: Indices, sensors: Indices | None
    ) -> tuple[Plant, Joint]:
        """Some candidates in one scenario, on every rank and by true PDE solves."""
        scenario, offer = self._model.scenarios[index], self._devices
        chosen, seen = Selection(offer.candidates, devices, offer.shapes), None
        if self._sensors is not None and sensors is not None:
            seen = Selection(self._sensors.candidates, sensors, self._sensors.maps[index])
        with stage("certify"):
            joint = find_joint(scenario.response, chosen, seen)
        rows, shape = len(joint.coupling), (len(devices), offer.candidates.size)
        square = joint.coupling[:, :rows]
        factor = on_root(self._comm, lambda: principal_root((square + square.T) / 2))
        random = np.sqrt(scenario.probability) * joint.root[:rows]
        loads, sight = np.hstack([chosen.of(scenario.loads[:, :1]), random]), joint.root[rows:]
        sight_shape = (0, 1) if seen is None else (len(seen.numbers), seen.candidates.size)
        plant = Plant(
            self._alpha,
            factor.reshape(*shape, factor.shape[1]),
            loads.reshape(*shape, loads.shape[1]),
            self._limits(offer.candidates.share(offer.sizes, devices), scenario.probability),
            sight.reshape(*sight_shape, sight.shape[1]),
            self._noise(np.max(np.linalg.norm(sight, axis=1), initial=0)),
            joint.distribution,
        )
        return plant, joint

    def design(self) -> Design:
        """The best design if the candidates are few, and otherwise the best that a search finds."""
        devices, sensors, wanted = self._devices, self._sensors, self._devices.candidates
        if devices.total < wanted.count:
            raise self._no_room(f"there are only {devices.total} centres")
        if np.triu(wanted.clashes(wanted.fixed)[:, wanted.fixed].toarray(), 1).any():
            raise self._no_room("two of the fixed ones share a node")
        if not enumeration.few_devices(*_counts(devices)):
            return self._search(None)
        if sensors is not None:
            first, second = (enumeration.entries(*_counts(offer)) for offer in (devices, sensors))
            rows = sensors.candidates.count * sensors.candidates.size
            if not enumeration.few_pairs(first, second, rows):
                return self._search(self._settle(None, limited=False))
        listed = self._settle(sensors)
        return listed if listed.bound == np.inf else self._search(listed)

    def _no_room(self, cause: str) -> InputError:
        return InputError(f"The {self._devices.candidates.count} devices do not fit: {cause}.")

    def _settle(self, sensors: SensorOffer | None, limited: bool = True) -> Design:
        """Go through all choices."""
        devices, rows = _all_choices(self._devices)
        if not len(rows):
            raise self._no_room("in every choice of the centres, two share a node")
        spots, choices = (None, [None]) if sensors is None else _all_choices(sensors)
        if len(rows) == len(choices) == 1 and limited:
            return Design(devices[rows[0]], None if spots is None else spots[choices[0]], np.inf)
        plants = [self.exact_plant(i, devices, spots)[0] for i in range(len(self._model.scenarios))]
        plants = plants if limited else [plant.unlimited() for plant in plants]
        noise = 0.0 if sensors is None else sensors.noise
        task = partial(enumeration.settle, self.uncontrolled, plants, rows, list(choices))
        best = on_root(self._comm, partial(task, noise, self._seed))
        bound = np.inf if limited and best.bound >= best.value else best.bound
        chosen = None if spots is None else spots[best.sensors]
        return Design(devices[best.devices], chosen, bound)

    def _search(self, settled: Design | None) -> Design:
        offer, scenarios = self._devices, self._model.scenarios
        plants = [self._plant(index) for index in range(len(scenarios))]
        couplings = [partial(device_coupling, s.response, offer.shapes) for s in scenarios]
        stock = Stock(offer.candidates, couplings)
        search, sensors = HardwareSearch(self.uncontrolled, plants, stock, self._seed), None
        devices = search.start() if settled is None else search.shelf.adopt(settled.devices)
        if len(devices) < offer.candidates.count:
            raise self._no_room(f"no way was found to place more than {len(devices)} apart")
        devices = search.for_known_loads(devices)
        if self._sensors is not None:
            pairs = zip(scenarios, self._sensors.maps, strict=True)
            couplings = [partial(sensor_coupling, s.response, reads) for s, reads in pairs]
            stock = Stock(self._sensors.candidates, couplings)
            devices, sensors = search.with_sensors(devices, stock)
        factors, found = search.shelf.factors, search.costs[-1]
        bound = self._relaxed(factors, found) if settled is None else settled.bound
        return Design(devices, sensors, bound, search.costs)

    def _plant(self, index: int) -> Plant:
        """This rank's candidates in one scenario of the reduced model."""
        scenario, offer = self._model.scenarios[index], self._devices
        wanted, loads = offer.candidates, offer.shapes.apply(scenario.loads)
        turn = self._canonical(loads[:, 1:])
        loads[:, 1:] = loads[:, 1:] @ turn
        sight, signal = np.zeros((0, 1, len(turn))), 0.0
        if self._sensors is not None:
            rows = self._sensors.maps[index].apply(scenario.mode_states()) @ turn
            signal = np.sqrt(largest(self._comm, row_dots(rows, rows)))
            sight = self._sensors.candidates.blocks(rows)
        # Only limits make the distribution matter.
        size = 0 if offer.limits is None else len(turn)
        functionals = [functional @ turn[:, :size] for functional in scenario.functionals]
        distribution = distribution_of(scenario.response, functionals, size)
        factor = wanted.blocks(offer.shapes.apply(self._model.spectra[index][1]))
        limits = self._limits(offer.sizes, scenario.probability)
        noise = self._noise(signal)
        return Plant(self._alpha, factor, wanted.blocks(loads), limits, sight, noise, distribution)

    def _canonical(self, loads: Array) -> Array:
        """A rotation of the modes that takes the partition out of their signs and samples."""
        noise = white_noise(self._devices.candidates.row_keys(), 7, 2)
        weighted = loads * (2 + np.tanh(noise[:, :1]))
        vectors = eigenpairs(self._comm, inner(self._comm, loads, weighted))[1]
        return vectors * np.copysign(1, inner(self._comm, noise[:, 1:], loads) @ vectors)

    def _relaxed(self, factors: Sequence[Array], found: float) -> float:
        """A bound from letting each candidate be there in part, with known loads and no limits."""
        offer, problem = self._devices, self._model.problem()
        budget = float(offer.candidates.count)
        if offer.most_size is None:
            cost = ControlCost(
                self._comm, np.ones(len(offer.sizes)), offer.candidates.size, self._alpha
            )
            parts = [
                Tracking(s.uncontrolled, offer.shapes.apply(s.loads), f, partial(self._evaluate, s))
                for s, f in zip(self._model.scenarios, factors, strict=True)
            ]
            problem = SparseProblem(cost, parts, problem.options, offer.candidates.keys)
        else:
            # Devices at the centres that were left out cover no more than this area.
            budget *= offer.most_size
        if not largest(self._comm, problem.cost.rms([part.loads for part in problem.scenarios])):
            return np.inf
        relaxation = Relaxation(problem, [Surrogate(problem.cost, s) for s in problem.scenarios])
        for tolerance in _BOUND_TOLERANCES:
            relaxation.solve(budget, _BOUND_STEPS, tolerance)
            if relaxation.bound < (1 - 2 * tolerance) * found:
                break
        # The dials also respond to the modes that the reduced model lacks.
        return max(relaxation.bound - self._model.omitted_variance / 2, 0.0)

    def _evaluate(self, scenario: ReducedScenario, amplitudes: Array) -> tuple[float, Array]:
        value, adjoint = scenario.evaluate(self._devices.shapes.apply_transpose(amplitudes))
        return value, np.ascontiguousarray(self._devices.shapes.apply(adjoint))


def _counts(offer: Offer) -> tuple[int, int, int, int]:
    wanted = offer.candidates
    return offer.total, wanted.size, len(wanted.fixed), wanted.count


def _all_choices(offer: Offer) -> tuple[Indices, Indices]:
    """The numbers of all candidates, and each choice as a row of positions among them."""
    wanted, numbers = offer.candidates, offer.sorted(np.arange(offer.total))
    clashes = wanted.clashes(numbers)[:, numbers].toarray()
    return numbers, enumeration.all_choices(clashes, len(wanted.fixed), wanted.count)
