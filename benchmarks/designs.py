"""One design in time, for `feedback.py`, which reads its figures as JSON from the last line.

It uses public names alone, so that it can measure the package of an older commit too.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_sparsectl as sc

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "demos"))

from office_model import office  # noqa: E402
from wake_model import wake  # noqa: E402

Design = tuple[sc.ControlProblem, dict[str, Any]]


def free_wake() -> Design:
    """One device and two sensors anywhere in the flow."""
    hardware = {"actuators": sc.Actuators(1, radius=0.3), "sensors": sc.Sensors(2, noise=0.01)}
    return wake().problem, hardware | {"period": 0.1}


def fixed_wake() -> Design:
    """The same hardware at given places behind the cylinder."""
    actuators = sc.Actuators(1, radius=0.3, at=[(1.0, 0.6)])
    sensors = sc.Sensors(2, noise=0.01, at=[(2.0, 0.0), (3.0, 0.5)])
    return wake().problem, {"actuators": actuators, "sensors": sensors, "period": 0.1}


def readme_office() -> Design:
    """Six round heaters and four thermometers."""
    room, problem = office("office", capacity=3000)
    heaters = sc.Actuators(6, radius=0.25, footprint=lambda x: 1, spacing=0.6, limits=(0, 500))
    thermometers = sc.Sensors(4, noise=0.1, region=room.ds("partitions"), spacing=1)
    return problem, {"actuators": heaters, "sensors": thermometers, "period": 60}


def frame() -> Design:
    """The building of demos/dampers.py, with two accelerometers that read to 10 mm/s²."""
    young, poisson, density, loss, millimetre = 30e6, 0.2, 2.4, 0.05, 1e-3
    domain = sc.read_mesh(ROOT / "meshes" / "frame.msh", MPI.COMM_WORLD)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (3,)))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    strain, test = ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v))
    bulk = poisson / (1 - 2 * poisson) * ufl.tr(strain) * ufl.tr(test)
    work = young / (1 + poisson) * (ufl.inner(strain, test) + bulk)
    shaking = sc.RandomLoads(
        [-density * v[axis] * ufl.dx for axis in range(3)],
        covariance=np.diag([1, 1, 0.25]),
        frequency=35,
        correlation_time=1 / (np.pi * 40),
    )
    feet = fem.locate_dofs_topological(space, 2, domain.facets("ground"))
    problem = sc.ControlProblem(
        millimetre * work * ufl.dx,
        rate=fem.Constant(domain.mesh, loss / (2 * np.pi * 35)) * millimetre * work * ufl.dx,
        inertia=millimetre * density * ufl.inner(y, v) * ufl.dx,
        bcs=[fem.dirichletbc(fem.Function(space), feet)],
        uncertainty=[shaking],
        control=domain.dx("slabs"),
        alpha=1e-6,
    )
    sensors = sc.Sensors(2, noise=10.0, derivative=2, region=domain.dx("slabs"))
    return problem, {"actuators": sc.Actuators(3, radius=0.5), "sensors": sensors, "period": 2e-3}


def measured(name: str, failures: bool) -> dict[str, float]:
    """The processor seconds of a design and its objective, and perhaps those of its `failures`."""
    problem, request = {f.__name__: f for f in (free_wake, fixed_wake, readme_office, frame)}[
        name
    ]()
    start = time.process_time()
    design = sc.place(problem, **request)
    figures = {"seconds": time.process_time() - start, "objective": design.objective}
    if failures:
        start = time.process_time()
        design.failures()
        figures["failures"] = time.process_time() - start
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measured(sys.argv[1], "failures" in sys.argv[2:])))
