"""The model on which the search compares devices and sensors for a controller."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..linalg.tall import inner
from ..runtime.parallel import Array, Indices, collective, largest, on_root
from ..solvers.feedback.continuous import ContinuousPlant, DeviceRows, Gramians, SensorRows
from ..solvers.feedback.feedback_score import FeedbackScore, MeanCost, Side, mean_gains, rows_of
from ..solvers.feedback.nearest_dials import at_limit
from ..solvers.feedback.riccati import balancing
from ..solvers.feedback.separation import Hardware, SeparatedPlant
from .candidate_ports import CandidatePorts
from .galerkin import GalerkinModel, Ports
from .judgement import Dynamics

# The basis grows until the state has this error, or until it has so many states.
_RESIDUAL, _MOST_STATES = 2e-3, 220
# A search solves hundreds of Riccati equations, which take 3 ms at 60 states and 20 ms at 120. It
# gets the lowest of these orders that keeps the cost of its start to this share.
_ORDERS, _ORDER_ERROR = (40, 60, 90, 130, 180, 260), 0.01
# Going through a few choices takes fewer equations, and has no start by which to choose the order.
_LISTING_ORDER = 120
# The search leaves out this share of each source's variance, and keeps at most so many shapes.
_LOAD_TAIL, _MOST_SHAPES = 1e-4, 64
# States with a Hankel singular value below this share of the first are dropped.
_HANKEL_FLOOR = 1e-6
# Beside the loads and the tracking cost, the mixtures of all candidates have this weight.
_UNCHOSEN = 0.3

Layout = tuple[Indices, Indices]


class _Scenario:
    """One scenario's small plant with the vectors of all candidates, and its exact mean."""

    def __init__(self, index: int, dynamics: Dynamics, model: "SearchModel") -> None:
        self._index, self._model, self.pencil = index, model, dynamics.pencil
        self._order = _LISTING_ORDER
        devices, sensors, pencil, shapes = (
            model.devices,
            model.sensors,
            self.pencil,
            dynamics.shapes,
        )
        self._kinds = [k for k in range(3) if largest(pencil.comm, sensors.rows.derivatives == k)]
        mixtures = sensors.mixtures()
        reads = [
            sensors.combined(index, mixtures * (sensors.rows.derivatives == k)[:, None])
            for k in self._kinds
        ]
        self._mixed = Ports(devices.combined(index, devices.mixtures()), np.hstack(reads))
        self._derivatives = np.repeat(self._kinds, mixtures.shape[1])
        pencil.check_ports(
            self._mixed.loads, self._mixed.reads, self._derivatives, shapes.moves_boundary
        )
        self._galerkin = galerkin = GalerkinModel(
            pencil, shapes.leading(_LOAD_TAIL, _MOST_SHAPES), dynamics.modes
        )
        if not galerkin.size:
            galerkin.add_responses(self._mixed.loads, pencil.shifts[:1])
        while (
            galerkin.residual > _RESIDUAL
            and galerkin.size * (len(pencil.matrices) - 1) < _MOST_STATES
        ):
            if not galerkin.enrich(self._mixed.loads):
                break
        self.settled = self._mixed.loads[:, :0]
        misfit = pencil.response.observation.mean_misfit
        weighted = pencil.response.weigh(misfit, 1.0)
        self.constant = (
            pencil.response.cost(misfit, weighted, 1.0) + pencil.response.observation.unreachable
        )
        self._weighted, self.load, self.hessian = weighted, np.zeros(0), np.zeros((0, 0))

    def settle(self, numbers: Indices) -> None:
        """Append some devices to the exact cost of the mean."""
        comm, new = (
            self.pencil.comm,
            self.pencil.solve(0.0, self._model.devices.columns(self._index, numbers)),
        )
        old, self.settled = len(self.load), np.hstack([self.settled, new])
        side = inner(comm, self.settled, self.pencil.response.weigh(new))
        self.hessian = np.vstack([np.hstack([self.hessian, side[:old]]), side.T])
        self.load = np.append(self.load, inner(comm, new, self._weighted))

    def pull(self, rows: Indices, dials: Array) -> Array:
        """Minus the slope of the mean's cost in this rank's dials, with some others set."""
        response = self.pencil.response
        weighted = self._weighted - response.weigh(self.settled[:, rows] @ dials[:, None])
        return self._model.devices.products(
            self._index, response.operator.apply_transpose(weighted)
        )[:, 0]

    def refine(self, new: Indices, held: Indices, start: Layout | None) -> None:
        """Take the responses of `new` devices into the basis, and balance the plant anew.

        Args:
            new: The devices that the basis lacks.
            held: The devices that get most of the weight in the truncation.
            start: A layout by whose cost to choose the order, which otherwise stays.
        """
        model, galerkin, shifts = self._model, self._galerkin, self.pencil.shifts
        loads = model.devices.columns(self._index, held)
        galerkin.add_responses(
            model.devices.columns(self._index, new), (shifts[0], shifts[len(shifts) // 2])
        )
        plant = galerkin.plant(
            Ports(np.hstack([loads, self._mixed.loads]), self._mixed.reads), self._derivatives
        )
        most = self._order if start is None else _ORDERS[-1]
        task = partial(_balanced, plant, loads.shape[1], most, self.pencil.period)
        small, left, right = on_root(self.pencil.comm, task)
        devices, sensors = model.devices, model.sensors
        prices = model.alpha * devices.rows.efforts
        self.devices = Hardware(
            devices.products(self._index, galerkin.tests(left)), devices.rows.lags, prices
        )
        reads = np.zeros((len(sensors.scales), right.shape[1]))
        for kind in self._kinds:
            fields = galerkin.fields(right, loads[:, :0], right[:0], kind)
            reads += (sensors.rows.derivatives == kind)[:, None] * sensors.products(
                self._index, fields
            )
        # A reading without noise would make the filter's equation singular.
        floor = 1e-12 * self.pencil.period * np.sum(reads @ small.intensity * reads, axis=1)
        variances = np.maximum(sensors.rows.noise**2, floor)
        self.sensors = Hardware(reads, sensors.rows.lags, variances + (variances == 0))
        if start is not None:
            given = (
                _shared(devices, self.devices, start[0]),
                _shared(sensors, self.sensors, start[1]),
            )
            find = partial(_least_order, small, *given, self.pencil.period, model.delay)
            self._order = on_root(self.pencil.comm, find)
            self.devices, self.sensors = (
                rows.leading(self._order) for rows in (self.devices, self.sensors)
            )
        self.plant = on_root(
            self.pencil.comm, partial(_leading, small, self._order, self.pencil.period, model.delay)
        )


def _shared(ports: CandidatePorts[Any], own: Hardware, numbers: Indices) -> Hardware:
    """The rows of some candidates, on every rank."""
    rows = ports.share(np.column_stack([own.vectors, own.lags, own.prices]), numbers)
    return Hardware(rows[:, :-2], rows[:, -2], rows[:, -1])


def _leading(plant: ContinuousPlant, order: int, period: float, delay: int) -> SeparatedPlant:
    own = np.s_[: min(order, len(plant.generator)), : min(order, len(plant.generator))]
    return SeparatedPlant(
        plant.generator[own], plant.intensity[own], plant.tracking[own], period, delay
    )


def _least_order(
    plant: ContinuousPlant, devices: Hardware, sensors: Hardware, period: float, delay: int
) -> int:
    """The lowest order of a balanced plant from which on the cost of a layout stays the same."""

    def cost(order: int) -> float:
        small = _leading(plant, order, period, delay)
        coupling = small.coupling(small.solve(sensors.leading(order), True), True)
        return small.solve(devices.leading(order), False).cost(coupling)

    orders = [order for order in _ORDERS[:-1] if order < len(plant.generator)]
    least, whole = _ORDERS[len(orders)], cost(_ORDERS[-1])
    while orders and abs(cost(orders[-1]) - whole) <= _ORDER_ERROR * whole:
        least = orders.pop()
    return least


def _balanced(
    plant: ContinuousPlant, held: int, most: int, period: float
) -> tuple[ContinuousPlant, Array, Array]:
    """Truncate a plant whose first inputs are devices in earnest, and all other ports mixtures."""
    order, gramians = len(plant.generator), Gramians(plant.generator, period)
    tracking, outputs = plant.tracking[:order, :order], plant.outputs[:, :order]

    def scaled(columns: Array, gramian: Array, weights: Array) -> Array:
        sizes = np.sum(gramian @ columns * columns, axis=0)
        return columns * np.divide(weights, sizes, out=0 * sizes, where=sizes > 0) @ columns.T

    seen, count = gramians.seen(tracking), plant.inputs.shape[1]
    weights = np.where(np.arange(count) < held, 1 / max(held, 1), _UNCHOSEN / (count - held))
    reached = gramians.reached(
        plant.intensity / (np.vdot(seen, plant.intensity) or 1.0)
        + scaled(plant.inputs, seen, weights)
    )
    weights = np.full(len(outputs), _UNCHOSEN / len(outputs))
    values, left, right = balancing(
        reached, seen + gramians.seen(scaled(outputs.T, reached, weights))
    )
    kept = min(most, int(np.sum(values > _HANKEL_FLOOR * np.max(values, initial=0))))
    left, right = (left[:, :kept], right[:, :kept]) if kept else (np.eye(order, 1),) * 2
    return plant.truncated(left, right), left, right


class SearchModel:
    """A `DesignModel` of the selection, for the objective without limits on the fluctuations.

    Args:
        dynamics: The PDE of each scenario.
        devices: The candidates for devices.
        sensors: The candidates for sensors.
        alpha: The price of effort.
        delay: The periods between the readings and the change of the dials.
        held: The devices for which the model is refined at first.
        start: The layout from which a search starts, or `None` if all choices will be listed.

    Attributes:
        version: Counts the refinements, each of which changes the small plants.
    """

    def __init__(
        self,
        dynamics: Sequence[Dynamics],
        devices: CandidatePorts[DeviceRows],
        sensors: CandidatePorts[SensorRows],
        alpha: float,
        delay: int,
        held: Indices,
        start: Layout | None,
    ) -> None:
        self.devices, self.sensors, self.alpha, self.delay = devices, sensors, alpha, delay
        self.probabilities, self.version = [part.probability for part in dynamics], 1
        self._settled, self._refined, self._last = held[:0], held, held
        self.scenarios = [_Scenario(*pair, self) for pair in enumerate(dynamics)]
        for scenario in self.scenarios:
            scenario.refine(held, held, start)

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
        return rows_of(places, self.devices.candidates.size)

    def mean_cost(self, numbers: Indices) -> MeanCost:
        """The exact cost of the mean for some devices, whose dials all scenarios share."""
        rows, given = self.settled_rows(numbers), self.devices.rows_of(numbers)
        parts = [(s.constant, s.load[rows], s.hessian[np.ix_(rows, rows)]) for s in self.scenarios]
        constant, load, hessian = (
            np.tensordot(self.probabilities, own, 1) for own in zip(*parts, strict=True)
        )
        hessian = (hessian + hessian.T) / 2 + np.diag(self.alpha * given.efforts)
        return MeanCost(float(constant), load, hessian, given)

    def hardware(self, numbers: Indices, sensors: bool) -> list[Hardware]:
        """The rows of some devices or `sensors` in each scenario, on every rank."""
        if sensors:
            return [_shared(self.sensors, s.sensors, numbers) for s in self.scenarios]
        return [_shared(self.devices, s.devices, numbers) for s in self.scenarios]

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
        self._model, self._others, self._sensors, self._version = model, others, sensors, 0
        self._size = (model.sensors if sensors else model.devices).candidates.size

    def _current(self) -> Side:
        model, kind = self._model, not self._sensors
        if self._version != model.version:
            plants, others = [s.plant for s in model.scenarios], self._others
            given = [] if others is None else model.hardware(others, kind)

            def task() -> Side:
                pairs = zip(plants, given, strict=False)
                couplings = [plant.coupling(plant.solve(rows, kind), kind) for plant, rows in pairs]
                couplings = couplings or [plant.known_state() for plant in plants]
                return Side(self._sensors, plants, model.probabilities, couplings)

            self._side, self._version = on_root(model.devices.candidates.comm, task), model.version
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
        self, chosen: Indices, given: list[Hardware], everyone: list[Hardware]
    ) -> Array:
        """With the true slope of the mean's cost, and the small plant's curvature."""
        model, mean = self._model, self._model.mean_cost(chosen)
        dials, rows = mean.best()[0], model.settled_rows(chosen)
        free = ~at_limit(dials, *mean.devices.limits)
        parts = []
        for scenario, held, others in zip(model.scenarios, given, everyone, strict=True):
            settled, vectors = others.vectors @ scenario.plant.settling, held.vectors[free]
            own = others.prices + np.sum(settled * others.vectors, axis=1)
            hessian = vectors @ scenario.plant.settling @ vectors.T + np.diag(held.prices[free])
            parts.append((scenario.pull(rows, dials), own, settled @ vectors.T, hessian))
        pull, own, shared, hessian = (
            np.tensordot(model.probabilities, p, 1) for p in zip(*parts, strict=True)
        )
        return mean_gains(pull, own, shared, hessian, model.devices.rows)

    def refine(self, numbers: Indices) -> None:
        """Enrich the model for some devices. It serves all sensors alike."""
        if not self._sensors:
            self._model.refine(numbers)
