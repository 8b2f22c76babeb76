"""A heated rod by finite differences, its controller, and a schedule for its warm-up."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.linalg as la

from dolfinx_sparsectl.online.compensator import optimal_compensator
from dolfinx_sparsectl.online.integral import with_sums
from dolfinx_sparsectl.online.limits import Limits
from dolfinx_sparsectl.online.plan import ControllerPlan
from dolfinx_sparsectl.online.sampled_plant import MeanResponse, SampledPlant
from dolfinx_sparsectl.online.schedule import Schedule
from dolfinx_sparsectl.online.signals import Failures
from dolfinx_sparsectl.online.synthesis import DesignModels, with_spread

CELLS, PERIODS = 9, 60
MOST, RATE, PRICE, NOISE = 30.0, 3.0, 1e-3, 0.01
TARGET = 20.0


@dataclass(frozen=True)
class Rod:
    """Three heaters and two thermometers. The state is the cells, any lags, and a random load.

    The `air` is so much colder at the start than at the end. The known input warms it further.
    """

    delay: int = 0
    integral: bool = False
    lag: bool = False
    rate: bool = False
    air: float = 0.0


@cache
def matrices(rod):
    """`x ← transition x + heaters u + air a` over a period, and the readings of x."""
    steps = np.diff(np.eye(CELLS), axis=0)
    heated = 0.05 * np.repeat(np.eye(3), 3, axis=0)
    order = CELLS + 3 * rod.lag + 1
    rates = np.zeros((order + 4, order + 4))
    rates[:CELLS, :CELLS] = -0.5 * steps.T @ steps - 0.05 * np.eye(CELLS)
    rates[:CELLS, order - 1] = 0.05 * np.linspace(0.5, 1.5, CELLS)
    rates[order - 1, order - 1] = -0.03
    rates[:CELLS, -1] = 0.05
    if rod.lag:
        rates[:CELLS, CELLS : CELLS + 3] = heated
        rates[CELLS : CELLS + 3, CELLS : CELLS + 3] = -np.eye(3) / 3
        rates[CELLS : CELLS + 3, order:-1] = np.eye(3) / 3
    else:
        rates[:CELLS, order:-1] = heated
    whole = la.expm(rates)[:order]
    return whole[:, :order], whole[:, order:-1], whole[:, -1], np.eye(order)[[1, 6]]


@cache
def steady_plan(rod):
    transition, heaters, air, outputs = matrices(rod)
    order = len(transition)
    settled = la.solve(np.eye(order) - transition, np.column_stack([heaters, air]))
    cells, by_air = settled[:CELLS, :3], settled[:, 3:]
    mean = MeanResponse(
        TARGET**2 / 2,
        TARGET * cells.mean(axis=0),
        cells.T @ cells / CELLS,
        np.zeros(2),
        outputs @ settled[:, :3],
        -cells.T @ by_air[:CELLS] / CELLS,
        outputs @ by_air,
    )
    plant = SampledPlant(
        transition=transition,
        inputs=heaters,
        applied=heaters,
        disturbance=np.diag(np.append(np.full(order - 1, 1e-6), 0.01)),
        outputs=outputs,
        noise=np.full(2, NOISE),
        tracking=np.diag(np.arange(order + 3) < CELLS) / CELLS,
        within=0.0,
        prices=np.full(3, PRICE),
        mean=mean,
        probability=1.0,
        jumps=by_air,
    )
    limits = Limits.of(np.zeros(3), np.full(3, MOST), np.full(3, np.inf))
    models = DesignModels((plant.delayed(rod.delay),), limits)
    law = optimal_compensator(models.plants[0], models.setting())
    if rod.integral:
        law = with_sums(law, mean.gain, plant.prices, 30)
    if rod.rate:
        law = replace(law, max_steps=np.full(3, RATE), braking=0.5)
    laws = {Failures(): with_spread(models.plants, law)}
    return ControllerPlan(laws, models, 1.0, rod.delay, (3,), (2,), {"air": 0.0})


def best_dials():
    """By symmetry they are equal, and the rod settles at their value."""
    return np.full(3, TARGET / (1 + 3 * PRICE))


def air_in(rod, period):
    return -rod.air * max(1 - period / PERIODS, 0)


@cache
def scheduled_plan(rod):
    """The heaters go to their limit as fast as they may, and to zero just before the end."""
    transition, heaters, air, outputs = matrices(rod)
    periods = np.arange(PERIODS)
    wanted = np.where(periods < rod.delay + 24, MOST, TARGET + rod.air * (1 - periods / PERIODS))
    wanted[: rod.delay] = 0
    wanted[-3:] = 0
    reach = RATE if rod.rate else np.inf
    dials, states = [np.zeros(3)], [np.zeros(len(air))]
    for period in periods:
        dials.append(np.clip(wanted[period], dials[-1] - reach, dials[-1] + reach))
        states.append(transition @ states[-1] + heaters @ dials[-1] + air * air_in(rod, period))
    schedule = Schedule(np.array(dials[1:]), np.array(states) @ outputs.T)
    return replace(steady_plan(rod), schedule=schedule)


def run(rod, step, periods, *, strength=1.0, warmer=0.0, start=0.0):
    """The dials that acted and the readings, for a `step` of the period and its readings."""
    transition, heaters, air, outputs = matrices(rod)
    state = start * (np.arange(len(air)) < CELLS)
    dials, readings = [np.zeros(3)] * rod.delay, []
    for period in range(periods):
        readings.append(outputs @ state)
        dials.append(step(period, readings[-1]))
        state = transition @ state + heaters @ (strength * dials[period])
        state += air * (air_in(rod, period) + warmer)
    return np.array(dials[:periods]), np.array(readings)
