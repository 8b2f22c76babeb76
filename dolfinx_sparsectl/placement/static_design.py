"""From a request for hardware to its result: the law as it is deployed, and what it achieves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..laws.dial_law import DialLaw, Wiring
from ..linalg.scalars import from_pairs
from ..problem.hardware import Actuators, Sensors
from ..reduction.joint import Selection
from ..results.devices import Actuator, Devices
from ..results.result import Result
from ..results.setup import Setup
from ..results.summary import Restrictions, Summary
from ..runtime.parallel import Array, Indices, on_root, total
from ..runtime.progress import stage
from ..solvers.core.solution import Certificate, Iteration, Solution
from ..solvers.static.plant import Performance, Plant, performance
from ..solvers.static.static_score import rows_of
from .design import Designer
from .reduce import Solvable, setup_of
from .sites import DeviceOffer, SensorOffer, offer_devices, offer_sensors


@dataclass(frozen=True)
class _Deployed:
    """One scenario's law, and how it does freely, within the limits, and with the sensors too."""

    wiring: Wiring
    performances: tuple[Performance, Performance, Performance]


def place_hardware(
    setup: Setup, actuators: Actuators, sensors: Sensors | None, seed: int
) -> Result:
    """Choose the design, and evaluate it. Collective."""
    with stage("assemble"):
        offer = offer_devices(setup, actuators)
        spots = None if sensors is None else offer_sensors(setup, sensors)
    model, comm = setup.reduction, setup.nodes.comm
    designer = Designer(model, offer, spots, seed)
    with stage("optimise"):
        design = designer.design()
    devices, chosen = offer.sorted(design.devices), None
    points = np.zeros((0, setup.nodes.mesh.geometry.dim))
    if spots is not None and design.sensors is not None:
        chosen = spots.sorted(design.sensors)
        points = spots.candidates.share(spots.points, chosen)
    deployed = [
        _deploy(setup, designer, index, offer, devices, spots, chosen, seed)
        for index in range(len(model.scenarios))
    ]
    free, limited, objective = (
        max(designer.uncontrolled - sum(part.performances[i].gain for part in deployed), 0.0)
        for i in range(3)
    )
    # Knowing the loads cannot hurt, whatever the samples say.
    limited = min(max(limited, free), objective)
    effort = sum(part.performances[2].square.sum() for part in deployed) / 2
    sizes, centres = (offer.candidates.share(a, devices) for a in (offer.sizes, offer.points))
    summary = Summary(
        method="BestHardware",
        parameters={"radius": actuators.radius, "limits": actuators.limits, "seed": seed}
        | ({} if sensors is None else {"noise": sensors.noise}),
        alpha=model.cost.alpha,
        beta=0.0,
        objective=objective,
        uncontrolled_objective=designer.uncontrolled,
        tracking_error=objective - model.cost.alpha * float(effort),
        effort=float(effort),
        coverage=min(float(sizes.sum()) / total(comm, model.cost.weights), 1.0),
        lower_bound=min(float(design.bound), objective),
        gap=0.0,
        mode_error=0.0,
        converged=True,
        rank=model.rank,
        modes=model.modes,
        history=tuple(Iteration(cost, 0.0, 0, 0.0) for cost in design.costs),
        devices=_describe(setup, deployed, centres, sizes),
        sensors=points,
        restrictions=Restrictions(free, limited, objective),
        # Scenarios share their seed, so their errors may add up.
        standard_error=sum(part.performances[2].error for part in deployed),
    )
    per_dial = Selection(offer.candidates, devices, offer.shapes).columns(devices)
    per_dial = np.insert(per_dial / np.sqrt(np.repeat(sizes, model.cost.block_size)), 0, 0, axis=1)
    solution = Solution(
        [np.sqrt(scenario.probability) * per_dial for scenario in model.scenarios],
        None,
        model.cost.rms([per_dial]) > 0,
        Certificate(summary.tracking_error, objective, 0.0),
        "",
        summary.history,
    )
    same = (
        replace(actuators, at=None, fixed=centres),
        sensors and replace(sensors, at=None, fixed=points),
    )
    refit = partial(_evaluate, setup, *same, seed)
    return Result(summary, setup, solution, refit, [part.wiring for part in deployed])


def _evaluate(
    origin: Setup, actuators: Actuators, sensors: Sensors | None, seed: int, other: Solvable | None
) -> Result:
    setup = origin if other is None else setup_of(other, like=origin)
    return place_hardware(setup, actuators, sensors, seed)


def _performances(
    plant: Plant, noise: float | None, seed: int
) -> tuple[Performance, Performance, Performance]:
    limited = performance(plant, None, seed)
    sensed = limited if noise is None else performance(plant, noise, seed)
    return performance(plant.unlimited(), None, seed), limited, sensed


def _deploy(
    setup: Setup,
    designer: Designer,
    index: int,
    offer: DeviceOffer,
    devices: Indices,
    spots: SensorOffer | None,
    sensors: Indices | None,
    seed: int,
) -> _Deployed:
    """Work out one scenario's law, in the units of the dials."""
    comm, share = setup.nodes.comm, np.sqrt(setup.reduction.scenarios[index].probability)
    plant, joint = designer.exact_plant(index, devices, sensors)
    noise = None if spots is None else spots.noise
    performances = on_root(comm, partial(_performances, plant, noise, seed))
    roots = np.sqrt(np.repeat(offer.candidates.share(offer.sizes, devices), offer.candidates.size))
    square, effects = np.hsplit(joint.coupling, [len(roots)])
    unit, seen = comm.bcast(plant.innovations(np.arange(len(plant.sight))))
    mean_readings = np.zeros(0)
    if spots is not None and sensors is not None:
        reads = Selection(spots.candidates, sensors, spots.maps[index])
        mean_readings = reads.of(setup.discrete[index].mean_state)[:, 0]
    limits = (
        np.array([[-np.inf, np.inf]] * offer.candidates.size)
        if offer.limits is None
        else offer.limits
    )
    final = performances[2]
    law = DialLaw(
        hessian=(plant.alpha * np.eye(len(roots)) + (square + square.T) / 2)
        / np.outer(roots, roots),
        load=rows_of(plant.loads, np.arange(len(devices)))[:, 0] / (share * roots),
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
    hints = [f @ unit.T @ unit for f in signals]
    return _Deployed(Wiring(law, loads, hints, signals, noise or 0.0), performances)


def _describe(setup: Setup, deployed: list[_Deployed], centres: Array, sizes: Array) -> Devices:
    """The devices, with their dials over all scenarios."""
    chances = np.array([scenario.probability for scenario in setup.reduction.scenarios])
    means = np.array([part.wiring.law.mean for part in deployed])
    mean = chances @ means
    variance = chances @ ([part.wiring.law.variance for part in deployed] + (means - mean) ** 2)
    saturation = chances @ [part.performances[2].saturation for part in deployed]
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
