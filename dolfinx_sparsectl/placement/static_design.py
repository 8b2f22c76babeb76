"""From a request for hardware to its result: the law as it is deployed, and what it achieves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..laws.dial_law import DialProgram
from ..linalg.scalars import from_pairs
from ..problem.hardware import Actuators, Sensors
from ..reduction.joint import Selection
from ..results.closed_loop import DialLoop, Sensing
from ..results.devices import Actuator, Devices
from ..results.result import Result
from ..results.setup import Setup
from ..results.summary import HardwareSummary, Restrictions
from ..runtime.parallel import Array, Indices, on_root, total
from ..runtime.progress import stage
from ..solvers.core.solution import Iteration
from ..solvers.static.plant import Performance, StaticPlant, performance
from ..solvers.static.static_score import flat_rows
from .design import choose
from .plants import StaticProblem
from .reduce import Solvable, setup_of
from .sites import device_sites, sensor_sites


def place_hardware(
    setup: Setup, actuators: Actuators, sensors: Sensors | None, seed: int
) -> Result:
    """Choose the design, and evaluate it. Collective."""
    with stage("assemble"):
        sites = device_sites(setup, actuators)
        spots = None if sensors is None else sensor_sites(setup, sensors)
    model, comm = setup.reduction, setup.nodes.comm
    problem = StaticProblem(model, sites, spots)
    with stage("optimise"):
        design = choose(problem, seed)
    devices, chosen = sites.sorted(design.devices), None
    points = np.zeros((0, setup.nodes.mesh.geometry.dim))
    if spots is not None and design.sensors is not None:
        chosen = spots.sorted(design.sensors)
        points = spots.candidates.share(spots.points, chosen)
    scenarios = range(len(model.scenarios))
    deployed = (_deploy(setup, problem, index, devices, chosen, seed) for index in scenarios)
    loops, performances = zip(*deployed, strict=True)
    free, limited, objective = (
        max(problem.uncontrolled - sum(own[i].gain for own in performances), 0.0) for i in range(3)
    )
    # Knowing the loads cannot hurt, whatever the samples say.
    limited = min(max(limited, free), objective)
    effort = sum(own[2].square.sum() for own in performances) / 2
    sizes, centres = (sites.candidates.share(a, devices) for a in (sites.sizes, sites.points))
    summary = HardwareSummary(
        method="BestHardware",
        parameters={"radius": actuators.radius, "limits": actuators.limits, "seed": seed}
        | ({} if sensors is None else {"noise": sensors.noise}),
        alpha=model.cost.alpha,
        beta=0.0,
        objective=objective,
        uncontrolled_objective=problem.uncontrolled,
        tracking_error=objective - model.cost.alpha * float(effort),
        effort=float(effort),
        coverage=min(float(sizes.sum()) / total(comm, model.cost.weights), 1.0),
        lower_bound=min(float(design.bound), objective),
        gap=0.0,
        mode_error=0.0,
        converged=True,
        rank=model.rank,
        modes=model.modes,
        history=tuple(Iteration(cost, 0.0, 0, 0.0) for cost in design.objectives),
        devices=_describe(
            loops, np.array([own[2].saturation for own in performances]), centres, sizes
        ),
        sensors=points,
        restrictions=Restrictions(free, limited, objective),
        # Scenarios share their seed, so their errors may add up.
        standard_error=sum(own[2].error for own in performances),
    )
    same = (
        replace(actuators, at=None, fixed=centres),
        sensors and replace(sensors, at=None, fixed=points),
    )
    refit = partial(_evaluate, setup, *same, seed)
    return Result(
        summary, np.isin(np.arange(len(model.cost.weights)), loops[0].active), loops, refit
    )


def _evaluate(
    origin: Setup, actuators: Actuators, sensors: Sensors | None, seed: int, other: Solvable | None
) -> Result:
    setup = origin if other is None else setup_of(other, like=origin)
    return place_hardware(setup, actuators, sensors, seed)


def _performances(
    plant: StaticPlant, noise: float | None, seed: int
) -> tuple[Performance, Performance, Performance]:
    limited = performance(plant, None, seed)
    sensed = limited if noise is None else performance(plant, noise, seed)
    return performance(plant.unlimited(), None, seed), limited, sensed


def _deploy(
    setup: Setup,
    problem: StaticProblem,
    index: int,
    devices: Indices,
    sensors: Indices | None,
    seed: int,
) -> tuple[DialLoop, tuple[Performance, Performance, Performance]]:
    """One scenario's law, and how it does freely, within the limits, and with the sensors too."""
    comm, share = setup.nodes.comm, np.sqrt(setup.reduction.scenarios[index].probability)
    sites, spots = problem.devices, problem.sensors
    plant, joint = problem.exact_plant(index, devices, sensors)
    noise = None if spots is None else spots.noise
    performances = on_root(comm, partial(_performances, plant, noise, seed))
    roots = np.sqrt(np.repeat(sites.candidates.share(sites.sizes, devices), sites.candidates.size))
    square, effects = np.hsplit(joint.coupling, [len(roots)])
    unit, seen = comm.bcast(plant.innovations(np.arange(len(plant.sensitivity))))
    mean_readings = np.zeros(0)
    if spots is not None and sensors is not None:
        reads = Selection(spots.candidates, sensors, spots.maps[index])
        mean_readings = reads.of(setup.discrete[index].mean_state)[:, 0]
    limits = (
        np.array([[-np.inf, np.inf]] * sites.candidates.size)
        if sites.limits is None
        else sites.limits
    )
    final = performances[2]
    program = DialProgram(
        hessian=(plant.alpha * np.eye(len(roots)) + (square + square.T) / 2)
        / np.outer(roots, roots),
        load=flat_rows(plant.loads)[:, 0] / (share * roots),
        lower=np.tile(limits[:, 0], len(devices)),
        upper=np.tile(limits[:, 1], len(devices)),
        readings=mean_readings,
        feedthrough=effects.T / roots,
        gain=joint.root[: len(roots)] @ seen.T @ unit / roots[:, None],
        mean=final.mean * roots / share,
        variance=np.maximum(final.square - final.mean**2, 0) * (roots / share) ** 2,
        reading_shape=() if spots is None else spots.shape,
    )
    loads = [f[:, : len(roots)] / roots for f in joint.functionals]
    signals = [f[:, len(roots) :] for f in joint.functionals]
    sensing = Sensing(signals, [f @ unit.T @ unit for f in signals], noise or 0.0)
    shapes = Selection(sites.candidates, devices, sites.shapes).columns(devices) / roots
    return DialLoop(setup, index, shapes, program, loads, sensing), performances


def _describe(
    loops: Sequence[DialLoop], saturations: Array, centres: Array, sizes: Array
) -> Devices:
    """The devices, with their dials over all scenarios."""
    setup, chances = loops[0].setup, np.array([loop.law.probability for loop in loops])
    means = np.array([loop.law.program.mean for loop in loops])
    mean = chances @ means
    variance = chances @ ([loop.law.program.variance for loop in loops] + (means - mean) ** 2)
    saturation = chances @ saturations
    efforts = (mean**2 + variance).reshape(len(sizes), -1).sum(axis=1) / sizes
    if setup.is_complex:
        mean, saturation = from_pairs(mean[:, None]), saturation[::2]
        variance = variance[::2] + variance[1::2]

    def entry(values: Array, index: int) -> float | tuple[float, ...]:
        own = values.reshape(len(sizes), -1)[index].tolist()
        return tuple(own) if setup.nodes.shape else own[0]

    return Devices(
        Actuator(
            tuple(centres[i].tolist()),
            float(sizes[i]),
            float(efforts[i] / (efforts.sum() or 1)),
            float(np.sqrt(efforts[i] / sizes[i])),
            *(entry(values, i) for values in (mean, np.sqrt(variance), saturation)),
        )
        for i in range(len(sizes))
    )
