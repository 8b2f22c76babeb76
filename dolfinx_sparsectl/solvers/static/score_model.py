"""The static objective over all distributed candidates, on low-rank factors that grow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...linalg.noise import white_noise
from ...linalg.tall import missing_factor, row_dots
from ...runtime.parallel import Array, Indices, largest, on_root
from ...runtime.progress import stage
from ..selection.candidates import Candidates
from .distribution import principal_root
from .plant import StaticPlant
from .static_score import ScenarioScore, StaticScore, rows_of

# The columns of a sketch fill one block solve. Sensors seldom resolve more than four of those.
_SKETCH, _MOST_SKETCHES = 16, 4
# A sketch is the last if it adds less than this share of the noise's variance to any reading.
_DROWNED = 1 / 20
# The weight that a dial keeps while a limit holds it. With none, all sensors could be equal.
_HELD = 1e-3

Product = Callable[[Sequence[Array]], list[Array]]


class Coupling:
    """For each scenario, a factor V with `V Vᵀ` below the true coupling of the candidates.

    The coupling is `Φᵀ H Φ` for devices, and the covariance of the readings for sensors.

    Attributes:
        candidates: The candidates whose rows the factors have.
        factors: This rank's rows of each V.
        product: Multiplies one block for each scenario by its true coupling, with PDE solves.
    """

    def __init__(self, candidates: Candidates, factors: Sequence[Array], product: Product) -> None:
        self.candidates, self.factors, self.product = candidates, list(factors), product
        self._exact = np.empty(0, dtype=np.int64)

    def extend(self, blocks: Sequence[Array]) -> list[Array]:
        """Make each factor exact on the columns of its block, and return its new columns."""
        with stage("certify"):
            triples = zip(self.factors, blocks, self.product(blocks), strict=True)
            more = [missing_factor(self.candidates.comm, *triple) for triple in triples]
        self.factors = [np.hstack(pair) for pair in zip(self.factors, more, strict=True)]
        return more

    def refine(self, numbers: Indices) -> None:
        """Make the factors exact for some candidates."""
        if len(new := numbers[~np.isin(numbers, self._exact)]):
            self._exact = np.append(self._exact, new)
            self.extend([self.candidates.units(new)] * len(self.factors))

    def sketch(self, noises: Sequence[Array]) -> None:
        """Add what moves the sensors although the modes lack it, until it drowns in the noise."""
        for sketch in range(_MOST_SKETCHES):
            block = white_noise(self.candidates.row_keys(), (6, sketch), _SKETCH)
            audible = [
                more.shape[1] == _SKETCH
                and np.any(row_dots(more, more) > _DROWNED * noise.ravel() ** 2)
                for more, noise in zip(self.extend([block] * len(noises)), noises, strict=True)
            ]
            if not largest(self.candidates.comm, audible):
                break


class StaticScoreModel:
    """The `ScoreModel` of a settled state.

    Args:
        constant: The objective of the empty choice.
        scenarios: The scores of this rank's candidates. The `coupling` replaces their factors.
        coupling: The factors, which all models of these candidates share.
    """

    def __init__(
        self, constant: float, scenarios: Sequence[ScenarioScore], coupling: Coupling
    ) -> None:
        self._constant, self._scenarios, self._coupling = constant, scenarios, coupling
        self._take_factors()

    def _take_factors(self) -> None:
        factors = map(self._coupling.candidates.blocks, self._coupling.factors)
        pairs = zip(self._scenarios, factors, strict=True)
        self._scenarios = [replace(scenario, factor=factor) for scenario, factor in pairs]

    def refine(self, numbers: Indices) -> None:
        """Make the model exact for these candidates."""
        self._coupling.refine(numbers)
        self._take_factors()

    def among(self, numbers: Indices) -> StaticScore:
        """The score of a short list, on every rank."""
        share = self._coupling.candidates.share
        shared = [s.mapped(lambda values: share(values, numbers)) for s in self._scenarios]
        return StaticScore(self._constant, shared)

    def gains(self, chosen: Indices) -> Array:
        """What each of this rank's candidates would gain beside the chosen ones."""
        pairs = zip(self._scenarios, self.among(chosen).scenarios, strict=True)
        return np.sum([own.gains(others, np.arange(len(chosen))) for own, others in pairs], axis=0)

    def exchange_gains(self, chosen: Indices) -> Array | None:
        """The `gains` with each slot of `chosen` empty in turn, for candidates of one row."""
        if self._coupling.candidates.size > 1:
            return None
        pairs = zip(self._scenarios, self.among(chosen).scenarios, strict=True)
        slots = np.arange(len(chosen))
        return np.sum([own.exchange_gains(others, slots) for own, others in pairs], axis=0)


@dataclass(frozen=True)
class StaticDesignModel:
    """The `DesignModel` of a settled state.

    Attributes:
        uncontrolled: The objective without control.
        plants: For each scenario, the arrays of this rank's candidates.
        devices: The coupling of the device candidates.
        sensors: The coupling of the sensor candidates, or `None` if the loads are known.
        seed: The seed of the samples that limits call for.
        even: Whether those are Sobol points, which are closer than random ones but slow to import.
    """

    uncontrolled: float
    plants: Sequence[StaticPlant]
    devices: Coupling
    sensors: Coupling | None
    seed: int
    even: bool = True

    def unlimited(self) -> "StaticDesignModel":
        """The same model for dials without limits."""
        return replace(self, plants=[plant.unlimited() for plant in self.plants])

    def for_devices(self, sensors: Indices | None) -> StaticScoreModel:
        """The model of the devices under these sensors, or with `None` under known loads."""
        plants = [plant.comparable(self.devices.candidates.comm) for plant in self.plants]
        if sensors is not None and self.sensors is not None:
            own = self.sensors.candidates
            rows = [own.share(own.blocks(factor), sensors) for factor in self.sensors.factors]
            plants = [
                replace(plant, sensitivity=seen, noise=own.share(plant.noise, sensors))
                for plant, seen in zip(plants, rows, strict=True)
            ]
            sensors = np.arange(len(sensors))
        scores = [plant.score(sensors, self.seed, self.even) for plant in plants]
        return StaticScoreModel(self.uncontrolled, scores, self.devices)

    def for_sensors(self, devices: Indices) -> StaticScoreModel:
        """Not knowing ξ costs `½ tr(W Cov(ξ | readings))`, with `W = B₁ᵀ G⁻¹ B₁`.

        Under limits, the dials that are held drop out of G⁻¹.
        """
        assert self.sensors is not None
        comm, known = self.devices.candidates.comm, self.for_devices(None).among(devices)
        everyone = np.arange(len(devices))

        def weights() -> tuple[float, list[Array]]:
            roots = []
            for score in known.scenarios:
                inverse = score.response(everyone)[1]
                if score.limits is not None:
                    inverse = inverse + _HELD * replace(score, limits=None).response(everyone)[1]
                roots.append(rows_of(score.loads, everyone)[:, 1:].T @ principal_root(inverse))
            return known.values(everyone[None])[0] + sum(np.sum(r**2) / 2 for r in roots), roots

        constant, roots = on_root(comm, weights)
        pairs = zip(self.plants, roots, strict=True)
        scores = [ScenarioScore(p.sensitivity, p.sensitivity @ r, p.noise**2) for p, r in pairs]
        return StaticScoreModel(constant, scores, self.sensors)
