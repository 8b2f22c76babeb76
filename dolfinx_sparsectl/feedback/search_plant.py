"""One scenario of the search for a controller's hardware, reduced to a small balanced plant."""

from functools import cache, partial
from typing import Any

import numpy as np

from ..hardware.catalogue import Catalogue
from ..hardware.sites import Sites
from ..linalg.tall import inner
from ..online.riccati import balancing
from ..reduction.galerkin import GalerkinModel
from ..runtime.parallel import Array, Indices, largest, on_root
from ..solvers.feedback.continuous import ContinuousPlant, Gramians
from ..solvers.feedback.separation import Channels, SeparatedPlant
from .dynamics import Dynamics

# The basis grows until the state has this error, or until it has so many states.
_RESIDUAL, _MOST_STATES = 2e-3, 220
# A search solves hundreds of Riccati equations, which take 3 ms at 60 states and 20 ms at 120. It
# gets the lowest of these orders that keeps the cost of its start to this share.
_ORDERS, _ORDER_ERROR = (40, 60, 90, 130, 180, 260), 0.01
# Where the mean makes most of the objective, this order is enough if it keeps this share of it.
_LOW_ORDER, _LOW_ERROR = 24, 1e-3
# Going through a few choices takes fewer equations, and has no start by which to choose the order.
_LISTING_ORDER = 120
# The search leaves out this share of each source's variance, and keeps at most so many shapes.
_LOAD_TAIL, _MOST_SHAPES = 1e-4, 64
# States with a Hankel singular value below this share of the first are dropped.
_HANKEL_FLOOR = 1e-6
# Beside the loads and the tracking cost, the mixtures of all candidates have this weight.
_UNCHOSEN = 0.3

# Up to so many rows of candidates stand for themselves. More are represented by random mixtures.
_MIXTURES = 32

Layout = tuple[Indices, Indices]


class SearchPlant:
    """One scenario's small plant with the vectors of all candidates, and its exact mean.

    Its methods are collective.

    Attributes:
        plant: The balanced plant, once `refine` has run.
        devices: This rank's device candidates as inputs of that plant.
        sensors: This rank's sensor candidates as outputs of that plant.
        constant: The cost of the mean without control.
        load: Minus the slope of that cost in the dials of the devices given to `settle`.
        hessian: Its curvature in those dials, without the price of effort.
    """

    def __init__(self, index: int, dynamics: Dynamics, catalogue: Catalogue, delay: int) -> None:
        assert catalogue.sensors is not None
        self._index, self._delay = index, delay
        self._catalogue, self._sensors = catalogue, catalogue.sensors
        self.pencil = dynamics.pencil
        self._order = _LISTING_ORDER
        devices, sensors = catalogue.devices, catalogue.sensors
        pencil, shapes = dynamics.pencil, dynamics.shapes
        derivatives = sensors.of_groups("derivative")
        self._kinds = [k for k in range(3) if largest(pencil.comm, derivatives == k)]
        mixtures = sensors.candidates.mixtures(_MIXTURES, 9)
        reads = [
            sensors.combined(index, mixtures * (derivatives == k)[:, None]) for k in self._kinds
        ]
        self._loads = devices.combined(index, devices.candidates.mixtures(_MIXTURES, 9))
        self._reads = np.hstack(reads)
        self._derivatives = np.repeat(self._kinds, mixtures.shape[1])
        pencil.check_ports(self._loads, self._reads, self._derivatives, shapes.moves_boundary)
        self._galerkin = galerkin = GalerkinModel(
            pencil,
            shapes.for_design(pencil.period).leading(_LOAD_TAIL, _MOST_SHAPES),
            dynamics.modes,
        )
        if not galerkin.size:
            galerkin.add_responses(self._loads, pencil.shifts[:1])
        while (
            galerkin.residual > _RESIDUAL
            and galerkin.size * (len(pencil.matrices) - 1) < _MOST_STATES
        ):
            if not galerkin.enrich(self._loads):
                break
        self.settled = self._loads[:, :0]
        misfit = pencil.response.observation.mean_misfit
        weighted = pencil.response.weigh(misfit, 1.0)
        self.constant = (
            pencil.response.cost(misfit, weighted, 1.0) + pencil.response.observation.unreachable
        )
        self._weighted, self.load, self.hessian = weighted, np.zeros(0), np.zeros((0, 0))

    def settle(self, numbers: Indices) -> None:
        """Append some devices to the exact cost of the mean."""
        comm = self.pencil.comm
        new = self.pencil.solve(0.0, self._catalogue.devices.columns(self._index, numbers))
        old, self.settled = len(self.load), np.hstack([self.settled, new])
        side = inner(comm, self.settled, self.pencil.response.weigh(new))
        self.hessian = np.vstack([np.hstack([self.hessian, side[:old]]), side.T])
        self.load = np.append(self.load, inner(comm, new, self._weighted))

    def pull(self, rows: Indices, dials: Array) -> Array:
        """Minus the slope of the mean's cost in this rank's dials, with some others set."""
        response = self.pencil.response
        weighted = self._weighted - response.weigh(self.settled[:, rows] @ dials[:, None])
        return self._catalogue.devices.products(
            self._index, response.operator.apply_transpose(weighted)
        )[:, 0]

    def refine(self, new: Indices, held: Indices, start: Layout | None, mean: float = 0.0) -> None:
        """Take the responses of `new` devices into the basis, and balance the plant anew.

        Args:
            new: The devices that the basis lacks.
            held: The devices that get most of the weight in the truncation.
            start: A layout by whose cost to choose the order, which otherwise stays.
            mean: What the mean adds to that cost.
        """
        catalogue, galerkin, shifts = self._catalogue, self._galerkin, self.pencil.shifts
        loads = catalogue.devices.columns(self._index, held)
        galerkin.add_responses(
            catalogue.devices.columns(self._index, new), (shifts[0], shifts[len(shifts) // 2])
        )
        plant = galerkin.plant(np.hstack([loads, self._loads]), self._reads, self._derivatives)
        most = self._order if start is None else _ORDERS[-1]
        task = partial(_balanced, plant, loads.shape[1], most, self.pencil.period)
        small, left, right = on_root(self.pencil.comm, task)
        devices, sensors = catalogue.devices, self._sensors
        prices = catalogue.alpha * devices.scales**2
        self.devices = Channels(
            devices.products(self._index, galerkin.tests(left)), devices.of_groups("lag"), prices
        )
        reads = np.zeros((len(sensors.scales), right.shape[1]))
        for kind in self._kinds:
            fields = galerkin.fields(right, loads[:, :0], right[:0], kind)
            reads += (sensors.of_groups("derivative") == kind)[:, None] * sensors.products(
                self._index, fields
            )
        # A reading without noise would make the filter's equation singular.
        floor = 1e-12 * self.pencil.period * np.sum(reads @ small.intensity * reads, axis=1)
        variances = np.maximum(sensors.noise.ravel() ** 2, floor)
        self.sensors = Channels(reads, sensors.of_groups("lag"), variances + (variances == 0))
        if start is not None:
            given = (
                shared_rows(devices, self.devices, start[0]),
                shared_rows(sensors, self.sensors, start[1]),
            )
            find = partial(_least_order, small, *given, self.pencil.period, self._delay, mean)
            self._order = on_root(self.pencil.comm, find)
            self.devices, self.sensors = (
                rows.leading(self._order) for rows in (self.devices, self.sensors)
            )
        self.plant = on_root(
            self.pencil.comm,
            partial(_leading, small, self._order, self.pencil.period, self._delay),
        )


def shared_rows(sites: Sites[Any], own: Channels, numbers: Indices) -> Channels:
    """The rows of some candidates, on every rank."""
    rows = sites.candidates.share_rows(
        np.column_stack([own.vectors, own.lags, own.prices]), numbers
    )
    return Channels(rows[:, :-2], rows[:, -2], rows[:, -1])


def _leading(plant: ContinuousPlant, order: int, period: float, delay: int) -> SeparatedPlant:
    own = np.s_[: min(order, len(plant.generator)), : min(order, len(plant.generator))]
    return SeparatedPlant(
        plant.generator[own], plant.intensity[own], plant.tracking[own], period, delay
    )


def _least_order(
    plant: ContinuousPlant,
    devices: Channels,
    sensors: Channels,
    period: float,
    delay: int,
    mean: float,
) -> int:
    """The lowest order of a balanced plant from which on the cost of a layout stays the same."""

    @cache
    def cost(order: int) -> float:
        small = _leading(plant, order, period, delay)
        coupling = small.coupling(small.solve(sensors.leading(order), True), True)
        return small.solve(devices.leading(order), False).cost(coupling)

    def agree(order: int, higher: int, error: float) -> bool:
        return abs(cost(order) - cost(higher)) <= error * cost(higher)

    orders = _ORDERS[: 1 + sum(order < len(plant.generator) for order in _ORDERS[:-1])]
    # Most plants show that their lowest order will do without the dear equations of the highest.
    if all(agree(orders[0], higher, _ORDER_ERROR) for higher in orders[1:3]):
        error = max(abs(cost(_LOW_ORDER) - cost(order)) for order in orders[:3])
        return _LOW_ORDER if error <= _LOW_ERROR * mean else orders[0]
    least, error = orders[-1], _ORDER_ERROR
    if len(plant.generator) >= _ORDERS[-1]:
        # The highest order is truncated too, and no surer than its step from the one before.
        error = max(error, abs(cost(orders[-2]) / cost(least) - 1))
    for order in reversed(orders[:-1]):
        if not agree(order, orders[-1], (1 + 1e-9) * error):
            break
        least = order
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
