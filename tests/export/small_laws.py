"""Laws of small plants at random, in any units, and a loop to run them in."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from online.small_plants import random_plant

from dolfinx_sparsectl.online.bounded_qp import nearest
from dolfinx_sparsectl.online.compensator import optimal_compensator
from dolfinx_sparsectl.online.controller import Controller
from dolfinx_sparsectl.online.integral import with_sums
from dolfinx_sparsectl.online.limits import Limits
from dolfinx_sparsectl.online.plan import ControllerPlan
from dolfinx_sparsectl.online.sampled_plant import MeanResponse
from dolfinx_sparsectl.online.schedule import Schedule
from dolfinx_sparsectl.online.signals import Failures
from dolfinx_sparsectl.online.synthesis import DesignModels, with_spread
from dolfinx_sparsectl.static.dial_program import DialProgram


@dataclass(frozen=True)
class Features:
    """What a law has. Each device and each reading has a unit within `decades` of one."""

    devices: int = 3
    components: int = 1
    sensors: int = 2
    per_sensor: int = 1
    box: bool = False
    amplitude: bool = False
    inputs: int = 0
    delay: int = 0
    integral: bool = False
    rate: bool = False
    held: bool = False
    constant: bool = False
    scheduled: int = 0
    decades: float = 0
    seed: int = 0

    @property
    def dials(self):
        return self.devices * self.components

    @property
    def readings(self):
        return self.sensors * self.per_sensor

    def _units(self, count, stream):
        return 10 ** (
            self.decades * np.random.default_rng([self.seed, stream]).uniform(-1, 1, count)
        )

    @property
    def dial_units(self):
        return np.repeat(self._units(self.devices, 1), self.components)

    @property
    def reading_units(self):
        return self._units(self.readings, 2)

    @property
    def input_units(self):
        return self._units(self.inputs, 3)

    @property
    def design_inputs(self):
        return {f"input {i}": 2 * unit for i, unit in enumerate(self.input_units)}

    @property
    def limits(self):
        units, reach = self.dial_units, 1 if self.box else np.inf
        lower = np.where(np.arange(self.dials) == 1, 0.05, -0.8) if self.box else -reach
        radii = units[:: self.components] * (1.1 if self.amplitude else np.inf)
        return Limits.of(lower * units, reach * units, radii)


def small_plan(features):
    """The controller of a stable plant, with every part that the features ask for."""
    f, rng = features, np.random.default_rng(features.seed)
    dials, readings, inputs = f.dial_units, f.reading_units, f.input_units
    plant = random_plant(f.seed, 8, f.dials, f.readings, radius=0.7)
    settled = np.linalg.solve(np.eye(8) - plant.transition, plant.inputs)
    jumps, seen = rng.normal(size=(8, f.inputs)), rng.normal(size=(f.dials + 2, f.dials))
    hessian = seen.T @ seen
    mean = MeanResponse(
        0.0,
        hessian @ rng.uniform(0.1, 0.4, f.dials) / dials,
        hessian / np.outer(dials, dials),
        5 * readings,
        readings[:, None] * (plant.outputs @ settled) / dials,
    )
    scale = np.append(np.ones(8), dials)
    plant = replace(
        plant,
        inputs=plant.inputs / dials,
        applied=plant.applied / dials,
        disturbance=plant.disturbance / 100,
        outputs=readings[:, None] * plant.outputs,
        noise=readings * plant.noise / 10,
        tracking=plant.tracking / np.outer(scale, scale),
        prices=10 * plant.prices / dials**2,
        mean=mean,
    )
    if f.inputs:
        loads = hessian @ rng.normal(size=(f.dials, f.inputs)) / np.outer(dials, inputs)
        mean = replace(mean, input_loads=loads, input_readings=plant.outputs @ jumps / inputs)
        plant = replace(plant, mean=mean, jumps=jumps / inputs)
    models = DesignModels((plant.delayed(f.delay),), f.limits)
    setting = models.setting()
    if f.held:
        setting = replace(setting, moving=np.arange(f.dials) > 0)
    law = models.constant() if f.constant else optimal_compensator(models.plants[0], setting)
    if f.integral:
        law = with_sums(law, mean.gain * setting.moving, plant.prices, 20)
        law = replace(law, depth=0.25 * (dials @ law.metric @ dials) / f.dials)
    if f.rate:
        law = replace(law, max_steps=0.25 * dials, braking=0.25)
    laws = {Failures(): with_spread(models.plants, law)}
    shapes = (f.devices, f.components), (f.sensors, f.per_sensor)
    schedule = small_schedule(f, plant, law) if f.scheduled else None
    return ControllerPlan(laws, models, 0.5, f.delay, *shapes, f.design_inputs, schedule)


def small_schedule(features, plant, law):
    """From rest, dials that swing between their limits as fast as they may."""
    limits, units = features.limits, features.dial_units
    dials, states = [limits.off()], [np.zeros(plant.order)]
    for period in range(features.scheduled):
        wish = 1.5 * units * np.sin(0.3 * period + np.arange(len(units)))
        allowed = limits.near(dials[-1], 0.25 * units) if features.rate else limits
        moved = nearest(np.diag(units**-2), wish[None], allowed)[0]
        dials.append(dials[-1] if period < features.delay else moved)
        states.append(plant.transition @ states[-1] + plant.inputs @ (dials[-1] - law.mean_dials))
    return Schedule(np.array(dials[1:]), law.mean_readings + np.array(states) @ plant.outputs.T)


def small_program(features, noise=0.1, modes=5, condition=1e3):
    f, rng = features, np.random.default_rng(features.seed)
    dials, readings, inputs = f.dial_units, f.reading_units, f.input_units
    turn = np.linalg.qr(rng.normal(size=(f.dials, f.dials)))[0]
    hessian = turn * np.geomspace(1, 1 / condition, f.dials) @ turn.T
    hessian = (hessian + hessian.T) / 2

    def loads(columns):
        return hessian @ rng.normal(size=(f.dials, columns)) / dials[:, None]

    def shown(columns):
        return readings[:, None] * rng.normal(size=(f.readings, columns))

    program = DialProgram(
        hessian=hessian / np.outer(dials, dials),
        load=0.3 * loads(1)[:, 0],
        limits=f.limits,
        readings=5 * readings,
        feedthrough=shown(f.dials) / dials,
        gain=np.zeros((f.dials, f.readings)),
        mean=0 * dials,
        variance=dials**2,
        reading_shape=(f.per_sensor,),
        noise=noise * readings,
        sensitivity=shown(modes),
        load_sensitivity=loads(modes) * bool(f.sensors),
    )
    if f.sensors:
        units = np.eye(f.readings)
        weights = np.array([program.weighed(unit, np.ones(f.readings, bool)) for unit in units])
        gain = program.load_sensitivity @ program.sensitivity.T @ weights.T
        program = replace(program, gain=gain)
    if f.inputs:
        slopes = {"input_loads": loads(f.inputs), "input_readings": shown(f.inputs)}
        program = replace(program, **{name: slope / inputs for name, slope in slopes.items()})
    return program


def stepper(controller, names, sensors):
    """A controller's `step`, with the arguments of the one in C."""

    def step(readings, inputs=None, applied=None):
        missing = np.flatnonzero(np.isnan(readings).reshape(sensors, -1).any(axis=1))
        named = None if inputs is None else dict(zip(names, inputs, strict=True))
        with warnings.catch_warnings(action="ignore"):
            return controller.step(readings, applied, inputs=named, missing=missing).ravel()

    return step


def python_step(plan, *takeover):
    return stepper(Controller(plan, *takeover), plan.inputs, plan.reading_shape[0])


def closed_loop(plan, features, step, periods=90):
    """The dials in their units, through calm, gusts, new inputs, gaps and dials that slip."""
    plant, rest = plan.blueprint.plants[0], plan.laws[Failures()]
    rng, units = np.random.default_rng(1), features.dial_units
    design = np.array([*plan.inputs.values()])
    state, change, acted = np.zeros(plant.order), 0 * design, None
    history = [rest.mean_dials] * plan.delay
    for period in range(periods):
        readings = rest.mean_readings + plant.outputs @ state
        readings += plant.noise * rng.normal(size=len(readings))
        if period % 7 == 5:
            readings[rng.integers(len(readings))] = np.nan
        if period == 40:
            readings[0] = 1e20 * features.reading_units[0]
        inputs = None
        if features.inputs and period % 10 in (3, 4):
            if period % 10 == 3:
                change = 0.5 * features.input_units * rng.normal(size=len(design))
            inputs = design + change
        history.append(step(readings, inputs, acted))
        slip = 0.1 * units * rng.normal(size=len(units)) * (period % 5 == 2)
        acted = history[period] + slip if slip.any() else None
        state = plant.transition @ state + plant.inputs @ (history[-1] - rest.mean_dials)
        state += plant.applied @ slip
        state[:8] += rng.normal(size=8) * (3.0 if 30 < period < 50 else 0.03)
        if features.inputs:
            state[:8] += (plant.jumps - plant.transition @ plant.jumps)[:8] @ change
    return np.array(history[plan.delay :]) / units
