"""From a request for hardware to its result: the law as it is deployed, and what it achieves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..linalg.scalars import from_pairs
from ..problem.hardware import Actuators, Sensors
from ..results.devices import Actuator, Devices
from ..results.parts import Parts
from ..results.result import Result
from ..results.setup import Setup
from ..results.summary import HardwareSummary, Restrictions
from ..runtime import checks
from ..runtime.parallel import Array, total
from ..runtime.progress import log, stage
from ..solvers.core.solution import Iteration
from .deployment import Deployment, deploy
from .design import Design, bound_on_all, choose
from .plants import StaticProblem
from .reduce import Solvable, setup_of
from .reporter import ROUND_OFF
from .sites import device_sites, sensor_sites

# A sampled objective may fall short of a tight bound by this many standard errors, once in 1e5.
_ERRORS = 6


@dataclass(frozen=True)
class _Request:
    """The arguments of `place`."""

    actuators: Actuators
    sensors: Sensors | None
    seed: int

    def on(self, setup: Setup) -> StaticProblem:
        with stage("assemble"):
            spots = None if self.sensors is None else sensor_sites(setup, self.sensors)
            return StaticProblem(setup.reduction, device_sites(setup, self.actuators), spots)


def place_hardware(
    setup: Setup, actuators: Actuators, sensors: Sensors | None, seed: int
) -> Result:
    """Choose the design, and evaluate it. Collective."""
    request = _Request(actuators, sensors, seed)
    problem = request.on(setup)
    with stage("optimise"):
        design = choose(problem, seed)
    return _result(setup, request, problem, design)


def _refit(
    origin: Setup, request: _Request, layout: _Request, design: Design, other: Solvable | None
) -> Result:
    """Evaluate a layout anew. Its bound still concerns all that the `request` allows."""
    setup = origin if other is None else setup_of(other, like=origin)
    problem, bound = layout.on(setup), design.bound
    with stage("optimise"):
        bound = bound if setup is origin else bound_on_all(request.on(setup), request.seed)
        return _result(setup, request, problem, replace(choose(problem, request.seed), bound=bound))


def _result(setup: Setup, request: _Request, problem: StaticProblem, design: Design) -> Result:
    model, comm, sites, spots = setup.reduction, setup.nodes.comm, problem.devices, problem.sensors
    devices, sensors = sites.sorted(design.devices), None
    points = np.zeros((0, setup.nodes.mesh.geometry.dim))
    if spots is not None and design.sensors is not None:
        sensors = spots.sorted(design.sensors)
        points = spots.candidates.share(spots.points, sensors)
    scenarios = range(len(model.scenarios))
    parts = [deploy(setup, problem, index, devices, sensors, request.seed) for index in scenarios]
    uncontrolled = sum(part.uncontrolled for part in parts)
    # Scenarios share their seed, so their errors may add up.
    error = sum(part.error + part.sensed.error for part in parts)
    slack = ROUND_OFF * uncontrolled + _ERRORS * error
    free, limited, objective = (
        uncontrolled - checks.at_most("The gain of the devices", gain, uncontrolled, slack)
        for gain in np.sum(
            [(p.free.gain, p.limited.gain, p.sensed.gain) for p in parts], 0
        ).tolist()
    )
    effort = float(sum(part.sensed.square.sum() for part in parts)) / 2
    price = checks.at_most("The price of the effort", model.cost.alpha * effort, objective, slack)
    bound = objective if design.bound == np.inf else float(design.bound)
    sizes, centres = (sites.candidates.share(a, devices) for a in (sites.sizes, sites.points))
    coverage = float(sizes.sum()) / total(comm, model.cost.weights)
    actuators, seed = request.actuators, request.seed
    installed = request.sensors and replace(request.sensors, at=None, fixed=points)
    layout = _Request(replace(actuators, at=None, fixed=centres), installed, seed)
    summary = HardwareSummary(
        method="BestHardware",
        parameters={"radius": actuators.radius, "limits": actuators.limits, "seed": seed}
        | ({} if request.sensors is None else {"noise": request.sensors.noise}),
        alpha=model.cost.alpha,
        beta=0.0,
        objective=objective,
        uncontrolled_objective=uncontrolled,
        tracking_error=objective - price,
        effort=effort,
        coverage=checks.at_most("The coverage", coverage, 1.0, ROUND_OFF),
        lower_bound=checks.at_most("The lower bound", bound, objective, slack),
        gap=0.0,
        mode_error=0.0,
        converged=True,
        rank=model.rank,
        modes=model.modes,
        history=tuple(Iteration(cost, 0.0, 0, 0.0) for cost in (*design.objectives, objective)),
        devices=_describe(parts, centres, sizes),
        sensors=points,
        restrictions=Restrictions(free, limited, objective),
        standard_error=error,
        parts_list=Parts((layout.actuators,), (layout.sensors,) if layout.sensors else ()),
    )
    log(comm, f"{summary.method}: objective {objective:.9e}")
    loops = [part.loop for part in parts]
    support = np.isin(np.arange(len(model.cost.weights)), loops[0].active)
    return Result(summary, support, loops, partial(_refit, setup, request, layout, design))


def _describe(parts: Sequence[Deployment], centres: Array, sizes: Array) -> Devices:
    """The devices, with their dials over all scenarios."""
    loops = [part.loop for part in parts]
    setup, chances = loops[0].setup, np.array([loop.law.probability for loop in loops])
    means = np.array([loop.law.program.mean for loop in loops])
    mean = chances @ means
    variance = chances @ ([loop.law.program.variance for loop in loops] + (means - mean) ** 2)
    saturation = chances @ [part.sensed.saturation for part in parts]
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
