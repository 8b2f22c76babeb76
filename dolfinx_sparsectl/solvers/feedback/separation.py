"""The cost of the best controller without limits, as a function of the devices or the sensors.

By the separation principle it is `constant + ½ tr(X · drive)`. Here X solves the Riccati equation
of one side, the regulator or the filter, and `constant` and `drive` follow from the other side.
The filter is the regulator of the transposed plant, so one code serves both.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...online.ndarrays import padded
from ...online.riccati import Regulator, regulator, spectral_radius, stein
from ...runtime.parallel import Array, Indices
from .continuous import ContinuousPlant
from .memo import Memo
from .screening import Screen

# A choice that cannot stabilise is judged as if every mode decayed, by this margin, and its cost
# is raised by this factor. So the search can still tell which of two such choices is nearer.
_DISCOUNT, PENALTY = 1.05, 1e12


@dataclass(frozen=True)
class Channels:
    """Some dials or readings as the inputs or outputs of a small plant, with a row for each.

    Unlike the hardware's own records these are duals of each other, so one code serves both.

    Attributes:
        vectors: A dial's column of B, or a reading's row of C.
        lags: The time constant, or zero.
        prices: The price of a dial's square, or the variance of a reading's error.
    """

    vectors: Array
    lags: Array
    prices: Array

    def __getitem__(self, rows: Indices) -> "Channels":
        return Channels(self.vectors[rows], self.lags[rows], self.prices[rows])

    def leading(self, order: int) -> "Channels":
        """The same hardware on a plant that keeps only its first states."""
        return Channels(self.vectors[:, :order], self.lags, self.prices)

    def ordered(self) -> "Channels":
        """The same rows in an order that does not depend on the present one."""
        return self[np.lexsort((self.lags, self.prices, self.vectors.sum(axis=1)))]

    @property
    def key(self) -> bytes:
        """What tells these rows from any others on the same plant."""
        return self.vectors.tobytes() + self.lags.tobytes() + self.prices.tobytes()


@dataclass(frozen=True, eq=False)
class OtherSide:
    """What one side passes to the other, whose cost is then `constant + ½ tr(X · drive)`."""

    constant: float
    drive: Array


@dataclass(frozen=True)
class Solved:
    """One side's Riccati equation, with the factor by which its plant had to be discounted."""

    law: Regulator
    discount: float

    def cost(self, other: OtherSide) -> float:
        """The cost of the fluctuations, with the other side given."""
        size = len(other.drive)
        cost = other.constant + np.vdot(self.law.value[:size, :size], other.drive) / 2
        return float(cost if self.discount == 1 else PENALTY * abs(cost))


@dataclass(frozen=True)
class _Equation:
    """The data of `regulator`, with the cost of state and inputs as one matrix."""

    a: Array
    b: Array
    weights: Array

    def on(self, inputs: Array, prices: Array) -> "_Equation":
        """With combinations of the inputs as new inputs, and prices added to these."""
        size = len(self.a)
        weights = np.hstack([self.weights[:, :size], self.weights[:, size:] @ inputs])
        weights = np.vstack([weights[:size], inputs.T @ weights[size:]])
        weights[size:, size:] += np.diag(prices)
        return _Equation(self.a, self.b @ inputs, weights)

    def solve(self) -> Solved:
        size, discount = len(self.a), 1.0
        weights = (
            self.weights[:size, :size],
            self.weights[:size, size:],
            self.weights[size:, size:],
        )
        while (law := regulator(self.a / discount, self.b / discount, *weights)) is None:
            discount = _DISCOUNT * max(discount**2, spectral_radius(self.a))
        return Solved(law, discount)


class SeparatedPlant:
    """A small plant without devices and sensors, for which many choices of either are compared.

    Args:
        generator: A.
        intensity: The intensity of the white noise.
        tracking: The tracking cost, as a form in the state.
        period: The time between two readings.
        delay: The periods between the readings and the change of the dials.
    """

    def __init__(
        self, generator: Array, intensity: Array, tracking: Array, period: float, delay: int
    ) -> None:
        self.generator, self.tracking, self._intensity = generator, tracking, intensity
        self._period, self._size = period, len(generator)
        self._moved, self._noise, self._cost, self._within = self._plant(np.eye(self._size)).over(
            period
        )
        # The dials act on a prediction over the delay, which misses the noise in between.
        self._ahead, self._missed = np.eye(self._size), 0 * self._noise
        for _ in range(delay):
            self._missed = self._missed + self._ahead @ self._noise @ self._ahead.T
            self._ahead = self._moved[:, : self._size] @ self._ahead
        self._solved = Memo[Solved](self._size**2)
        self._screens = Memo[Screen | None](16 * self._size**2)

    def _plant(self, inputs: Array, outputs: Array | None = None) -> ContinuousPlant:
        size = self._size + inputs.shape[1]
        outputs = np.zeros((0, size)) if outputs is None else outputs
        return ContinuousPlant(
            self.generator, inputs, self._intensity, outputs, padded(self.tracking, size, size)
        )

    def _equation(self, rows: Channels, sensors: bool) -> _Equation:
        identity, none = np.eye(len(rows.lags)), np.zeros(0)
        if sensors:
            a, noise, reads = self._moved[:, : self._size], self._noise, rows.vectors
            if rows.lags.any():
                plant = self._plant(a[:, :0], reads).lagged(none, rows.lags)
                (a, noise, _, _), reads = plant.over(self._period), plant.outputs
            # This is the equation of the error after the readings, not before them.
            both = np.hstack([np.eye(len(a)), reads.T])
            return _Equation(a.T, (reads @ a).T, both.T @ noise @ both).on(identity, rows.prices)
        moved, cost, inputs = self._moved, self._cost, rows.vectors.T
        if rows.lags.any():
            moved, _, cost, _ = self._plant(inputs).lagged(rows.lags, none).over(self._period)
            inputs = identity
        return _Equation(moved[:, : len(moved)], moved[:, len(moved) :], cost).on(
            inputs, rows.prices
        )

    def solve(self, rows: Channels, sensors: bool) -> Solved:
        """The regulator for some devices, or the filter for some `sensors`, once `ordered`."""
        rows = rows.ordered()
        return self._solved.get((rows.key, sensors), lambda: self._equation(rows, sensors).solve())

    def coupling(self, solved: Solved, sensors: bool) -> OtherSide:
        """What these devices, or these `sensors`, pass to the other side."""
        own, law, ahead = np.s_[: self._size, : self._size], solved.law, self._ahead
        gained = (law.gain.T @ law.curvature @ law.gain)[own]
        if sensors:
            error = ahead @ law.value[own] @ ahead.T + self._missed
            return OtherSide(
                self._within + np.vdot(self._cost[own], error) / 2, ahead @ gained @ ahead.T
            )
        constant = np.vdot(law.value[own], self._noise) + np.vdot(gained, self._missed)
        return OtherSide(self._within + constant / 2, ahead.T @ gained @ ahead)

    def known_state(self) -> OtherSide:
        """What sensors would pass to the devices if they read the whole state without error."""
        missed = np.vdot(self._cost[: self._size, : self._size], self._missed) / 2
        return OtherSide(self._within + missed, self._ahead @ self._noise @ self._ahead.T)

    def gains(
        self, chosen: Channels, others: Channels, other_side: OtherSide, sensors: bool
    ) -> Array:
        """What each of the `others` would take off the cost of the `chosen`, apart from its lag."""
        chosen = chosen.ordered()
        task = partial(self._screen, chosen, other_side, sensors)
        screen = self._screens.get((chosen.key, other_side, sensors), task)
        if screen is None:
            return np.zeros(len(others.lags))
        return screen.gains(others.vectors, others.prices)

    def _screen(self, chosen: Channels, other_side: OtherSide, sensors: bool) -> Screen | None:
        zeros = np.zeros(self._size)
        extended = Channels(
            np.vstack([chosen.vectors, np.eye(self._size)]),
            np.append(chosen.lags, zeros),
            np.append(chosen.prices, zeros),
        )
        equation = self._equation(extended, sensors)
        solved = self.solve(chosen, sensors)
        a = equation.a / solved.discount
        b = equation.b / solved.discount
        closed = a - b[:, : len(chosen.lags)] @ solved.law.gain
        covariance = stein(closed, padded(other_side.drive, *a.shape))
        if covariance is None:
            return None
        return Screen(a, b, equation.weights, solved.law, covariance)

    @cached_property
    def settling(self) -> Array:
        """The tracking cost of the settled state, as a form in a column of B."""
        response = np.linalg.pinv(self.generator, 1e-14)
        return response.T @ self.tracking @ response
