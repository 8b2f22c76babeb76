"""The model on which the search compares devices and sensors for a controller."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..hardware.catalogue import Catalogue
from ..online.limits import Limits
from ..runtime.parallel import Array, Indices, collective, on_root
from ..solvers.feedback.feedback_score import FeedbackScore, MeanCost, Side, mean_gains, row_numbers
from ..solvers.feedback.separation import Channels, OtherSide
from .dynamics import Dynamics
from .search_plant import Layout, SearchPlant, shared_rows


class SearchModel:
    """A `DesignModel` of the selection, for the objective without limits on the fluctuations.

    Args:
        dynamics: The PDE of each scenario.
        catalogue: The candidates.
        delay: The periods between the readings and the change of the dials.
        held: The devices for which the model is refined at first.
        start: The layout from which a search starts, or `None` if all choices will be listed.

    Attributes:
        version: Counts the refinements, each of which changes the small plants.
    """

    def __init__(
        self,
        dynamics: Sequence[Dynamics],
        catalogue: Catalogue,
        delay: int,
        held: Indices,
        start: Layout | None,
    ) -> None:
        assert catalogue.sensors is not None
        self.devices, self.sensors = catalogue.devices, catalogue.sensors
        self._prices = catalogue.alpha * self.devices.scales**2
        self.probabilities, self.version = [part.probability for part in dynamics], 1
        self._settled, self._refined, self._last = held[:0], held, held
        self.scenarios = [SearchPlant(*pair, catalogue, delay) for pair in enumerate(dynamics)]
        mean = 0.0 if start is None else self.mean_cost(start[0]).best()[1]
        for scenario in self.scenarios:
            scenario.refine(held, held, start, mean)

    def refine(self, numbers: Indices) -> None:
        """Enrich the model for some devices."""
        new, last, self._last = numbers[~np.isin(numbers, self._refined)], self._last, numbers
        if len(new):
            self._refined, self.version = np.append(self._refined, new), self.version + 1
            # The search is about to compare this choice with the one before.
            held = np.append(numbers, last[~np.isin(last, numbers)])
            for scenario in self.scenarios:
                scenario.refine(new, held, None)

    def settled_rows(self, numbers: Indices) -> Indices:
        """Where some devices stand in the scenarios' costs of the mean."""
        if len(new := numbers[~np.isin(numbers, self._settled)]):
            self._settled = np.append(self._settled, new)
            for scenario in self.scenarios:
                scenario.settle(new)
        places = np.nonzero(numbers[:, None] == self._settled)[1]
        return row_numbers(places, self.devices.candidates.size)

    def mean_cost(self, numbers: Indices) -> MeanCost:
        """The exact cost of the mean for some devices, whose dials all scenarios share."""
        rows = self.settled_rows(numbers)
        parts = [(s.constant, s.load[rows], s.hessian[np.ix_(rows, rows)]) for s in self.scenarios]
        constant, load, hessian = (
            np.tensordot(self.probabilities, own, 1) for own in zip(*parts, strict=True)
        )
        hessian = (hessian + hessian.T) / 2 + np.diag(
            self.devices.candidates.share_rows(self._prices, numbers)
        )
        return MeanCost(float(constant), load, hessian, self.devices.limits_of(numbers))

    def hardware(self, numbers: Indices, sensors: bool) -> list[Channels]:
        """The rows of some devices or `sensors` in each scenario, on every rank."""
        if sensors:
            return [shared_rows(self.sensors, s.sensors, numbers) for s in self.scenarios]
        return [shared_rows(self.devices, s.devices, numbers) for s in self.scenarios]

    def for_devices(self, sensors: Indices | None) -> "_SideModel":
        """The model of the devices, when the dials follow these sensors, or the whole state."""
        return _SideModel(self, sensors, sensors=False)

    def for_sensors(self, devices: Indices) -> "_SideModel":
        """The model of the sensors, when they guide these devices."""
        self.refine(devices)
        return _SideModel(self, devices, sensors=True)


class _SideModel:
    """A `ScoreModel` of the selection, for the devices or the sensors with the `others` given."""

    def __init__(self, model: SearchModel, others: Indices | None, sensors: bool) -> None:
        self._model = model
        self._others = others
        self._sensors = sensors
        self._version = 0
        self._size = (model.sensors if sensors else model.devices).candidates.size

    def _current(self) -> Side:
        model, kind = self._model, not self._sensors
        if self._version != model.version:
            plants, others = [s.plant for s in model.scenarios], self._others
            given = [] if others is None else model.hardware(others, kind)

            def task() -> list[OtherSide]:
                pairs = zip(plants, given, strict=False)
                couplings = [plant.coupling(plant.solve(rows, kind), kind) for plant, rows in pairs]
                return couplings or [plant.known_state() for plant in plants]

            couplings = on_root(model.devices.candidates.comm, task)
            self._side = Side(self._sensors, plants, model.probabilities, couplings)
            self._version = model.version
            if self._sensors and others is not None:
                self._side = replace(self._side, constant=model.mean_cost(others).best()[1])
        return self._side

    def among(self, numbers: Indices) -> FeedbackScore:
        """The score of a short list of candidates, the same on every rank."""
        mean = None if self._sensors else self._model.mean_cost(numbers)
        hardware = self._model.hardware(numbers, self._sensors)
        return FeedbackScore(self._current(), numbers, self._size, hardware, mean)

    def gains(self, chosen: Indices) -> Array:
        """An estimate of what adding each of this rank's candidates takes off the objective."""
        model, side = self._model, self._current()
        given = model.hardware(chosen, self._sensors)
        everyone = [s.sensors if self._sensors else s.devices for s in model.scenarios]
        with collective(model.devices.candidates.comm):
            gains = side.gains(given, everyone)
        if not self._sensors:
            gains += self._mean_gains(chosen, given, everyone)
        return gains.reshape(-1, self._size).sum(axis=1)

    def exchange_gains(self, chosen: Indices) -> None:
        """Each slot takes an equation of its own, so nothing is saved by asking for all."""

    def _mean_gains(
        self, chosen: Indices, given: list[Channels], everyone: list[Channels]
    ) -> Array:
        """With the true slope of the mean's cost, and the small plant's curvature."""
        model, mean = self._model, self._model.mean_cost(chosen)
        dials, rows = mean.best()[0], model.settled_rows(chosen)
        free = ~mean.limits.reached(dials)
        parts = []
        for scenario, held, others in zip(model.scenarios, given, everyone, strict=True):
            settled, vectors = others.vectors @ scenario.plant.settling, held.vectors[free]
            own = others.prices + np.sum(settled * others.vectors, axis=1)
            hessian = vectors @ scenario.plant.settling @ vectors.T + np.diag(held.prices[free])
            parts.append((scenario.pull(rows, dials), own, settled @ vectors.T, hessian))
        pull, own, shared, hessian = (
            np.tensordot(model.probabilities, p, 1) for p in zip(*parts, strict=True)
        )
        sites = model.devices
        limits = sites.limits or Limits.none(len(sites.points), sites.candidates.size)
        return mean_gains(pull, own, shared, hessian, limits)

    def refine(self, numbers: Indices) -> None:
        """Enrich the model for some devices. It serves all sensors alike."""
        if not self._sensors:
            self._model.refine(numbers)
