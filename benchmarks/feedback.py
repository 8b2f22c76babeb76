"""Measure the design in time against its speed targets, in processor seconds on one rank.

The rival is pyMOR's LQG balanced truncation: `pip install pymor`. The rows "wake", "office" and
"frame" compare with the package in another folder, such as a clone of commit 5ec907e:

    python benchmarks/feedback.py wake office frame --source ../clone
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from run import ROOT, Runs, line

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.feedback.installed_model import InstalledModel
from dolfinx_sparsectl.feedback.judgement import judge
from dolfinx_sparsectl.online.compensator import Compensator
from dolfinx_sparsectl.online.ndarrays import padded
from dolfinx_sparsectl.online.synthesis import DesignModels
from dolfinx_sparsectl.solvers.feedback.continuous import ContinuousPlant, sample

MESHES = Path(__file__).resolve().parents[1] / "meshes"
# The rival's controller must come within this share of ours.
ACCURACY = 2e-3


def timed[T](task: Callable[[], T]) -> tuple[float, T]:
    """The processor seconds of a task, and its value."""
    start = time.process_time()
    value = task()
    return time.process_time() - start, value


def office(mesh: str = "office") -> tuple[sc.ControlProblem, dict]:
    """The office with its heat capacity, six heaters and four thermometers."""
    domain = sc.read_mesh(MESHES / f"{mesh}.msh", MPI.COMM_WORLD)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    draught = sc.MaternField(
        domain.mesh,
        domain.ds("windows"),
        mean=-90,
        std=60,
        correlation_length=0.5,
        correlation_time=900,
    )
    problem = sc.ControlProblem(
        30 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        rate=3000 * y * v * ufl.dx,
        bcs=[
            fem.dirichletbc(
                18.0, fem.locate_dofs_topological(space, 1, domain.facets("walls")), space
            )
        ],
        target=21.0,
        uncertainty=[draught],
        control=domain.dx("floor"),
        alpha=1e-7,
    )
    sensors = sc.Sensors(4, noise=0.1, region=domain.ds("partitions"))
    return problem, {"actuators": sc.Actuators(6, radius=0.25, limits=(0, 500)), "sensors": sensors}


def room(cells: int) -> tuple[sc.ControlProblem, dict]:
    """The office without its tables, on a regular mesh of about `cells²` nodes."""
    mesh = dmesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [6, 5]], [cells, cells])
    space = fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    front = dmesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 0))
    sides = np.setdiff1d(dmesh.exterior_facet_indices(mesh.topology), front)
    glazed = abs(abs(dmesh.compute_midpoints(mesh, 1, front)[:, 0] - 3) - 1.4) < 0.8
    windows, partitions = (
        ufl.Measure(
            "ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, np.sort(own), 1), subdomain_id=1
        )
        for own in (front[glazed], sides)
    )
    draught = sc.MaternField(
        mesh, windows, mean=-90, std=60, correlation_length=0.5, correlation_time=900
    )
    problem = sc.ControlProblem(
        30 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        rate=3000 * y * v * ufl.dx,
        bcs=[fem.dirichletbc(18.0, fem.locate_dofs_topological(space, 1, front[~glazed]), space)],
        target=21.0,
        uncertainty=[draught],
        alpha=1e-7,
    )
    sensors = sc.Sensors(4, noise=0.1, region=partitions)
    return problem, {"actuators": sc.Actuators(6, radius=0.25, limits=(0, 500)), "sensors": sensors}


def against_static() -> None:
    """The office in time against its static design, its failures, and `step` against `dials`."""
    problem, hardware = office("office_coarse")
    sc.reduce(problem)
    problem, hardware = office()
    with warnings.catch_warnings(action="ignore"):
        static, settled = timed(lambda: sc.place(problem, **hardware))
        seconds, design = timed(lambda: sc.place(problem, period=60, **hardware))
        print(f"office: {seconds:.1f} s, static {static:.1f} s: {seconds / static:.2f}× (≤ 5×)")
        for name, own, spent in (("static", settled, static), ("controller", design, seconds)):
            table = timed(own.failures)[0]
            print(f"failures, {name}: {table:.1f} s: {table / spent:.2f}× the design (≤ 1×)")
        controller, run = design.controller(), design.simulate(300)
        step = timed(lambda: [controller.step(row) for row in run.readings])[0] / 300
        pairs = zip(run.readings, run.dials, strict=True)
        dials = timed(lambda: [settled.dials(readings=r, applied=a) for r, a in pairs])[0] / 300
    print(f"step: {1e6 * step:.0f} µs, dials: {1e6 * dials:.0f} µs: {step / dials:.2f}× (≤ 1×)")


def scaling() -> None:
    """From 10⁴ to 10⁵ unknowns."""
    sc.reduce(room(20)[0])
    seconds = []
    for cells in (100, 316):
        problem, hardware = room(cells)
        spent, design = timed(lambda p=problem, h=hardware: sc.place(p, period=60, **h))
        seconds.append(spent)
        print(f"{(cells + 1) ** 2} unknowns: {spent:.1f} s, objective {design.objective:.4f}")
    print(f"growth: {seconds[1] / seconds[0]:.1f}× (≤ 12×)")


class Duct:
    """Air carries three random sources of heat past two devices and two sensors."""

    def __init__(self, cells: int) -> None:
        mesh = dmesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [4 * cells, cells])
        self.space = space = fem.functionspace(mesh, ("Lagrange", 1))
        y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
        self.a = (0.05 * ufl.inner(ufl.grad(y), ufl.grad(v)) + y.dx(0) * v) * ufl.dx
        self.rate, self.inlet = (
            y * v * ufl.dx,
            fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9),
        )
        centres = [fem.Constant(mesh, c) for c in ((0.5, 0.25), (1.2, 0.75), (1.9, 0.4))]
        self.loads = [8 * ufl.exp(-ufl.dot(x - c, x - c) / 0.04) * v * ufl.dx for c in centres]
        tags = dmesh.meshtags(mesh, 2, dmesh.locate_entities(mesh, 2, lambda x: x[0] > 3 - 1e-9), 1)
        self.zone = ufl.Measure("dx", mesh, subdomain_data=tags, subdomain_id=1)
        self.metric = y * v * self.zone

    def ours(self) -> sc.Result:
        """From the forms to a controller that has been judged on the whole mesh."""
        problem = sc.ControlProblem(
            self.a,
            rate=self.rate,
            bcs=[fem.dirichletbc(0.0, self.inlet, self.space)],
            uncertainty=[sc.RandomLoads(self.loads, correlation_time=0.5)],
            observe=self.zone,
            alpha=1e-4,
        )
        actuators = sc.Actuators(2, radius=0.13, at=[(2, 0.25), (2, 0.75)])
        sensors = sc.Sensors(2, noise=0.02, at=[(2.25, 0.25), (2.25, 0.75)])
        return sc.place(problem, actuators=actuators, sensors=sensors, period=0.1)

    def rival(
        self, model: InstalledModel, waves: int, orders: tuple[int, ...]
    ) -> list[Compensator | None]:
        """From the forms to a controller of each order, by pyMOR's reduced models.

        pyMOR needs few outputs, so the tracked field is given by `waves²` of its cosine moments.
        The loads of the devices and the rows of the sensors are taken from our `model`, for free.
        """
        from pymor.core.logger import set_log_levels
        from pymor.models.iosys import LTIModel
        from pymor.reductors.bt import LQGBTReductor

        set_log_levels({"pymor": "ERROR"})
        points = self.space.tabulate_dof_coordinates()
        free = np.setdiff1d(np.arange(len(points)), self.inlet)
        a, e, metric = (
            fem.assemble_matrix(fem.form(form)).to_scipy()[free][:, free]
            for form in (self.a, self.rate, self.metric)
        )
        loads = np.array([fem.assemble_vector(fem.form(form)).array[free] for form in self.loads]).T
        x, y = np.pi * points[free, :2].T
        moments = np.array(
            [np.cos(i * x) * np.cos(j * y) for i, j in product(range(waves), repeat=2)]
        )
        moments = (
            np.linalg.solve(np.linalg.cholesky(moments @ (metric @ moments.T)), moments) @ metric
        )
        # The amplitudes of the loads are three further states, driven by white noise.
        generator = sp.block_array(
            [[-a, sp.csc_array(loads)], [None, -2 * sp.eye_array(3)]], format="csc"
        )
        inputs = np.hstack(
            [
                padded(model.loads[free], len(free) + 3, 2),
                2 * np.eye(len(free) + 3, 3, -len(free)),
            ]
        )
        outputs = padded(np.vstack([model.reads[free].T, moments]), 2 + len(moments), len(free) + 3)
        mass = sp.block_diag([e, sp.eye_array(3)], format="csc")
        reductor = LQGBTReductor(
            LTIModel.from_matrices(sp.csc_matrix(generator), inputs, outputs, E=sp.csc_matrix(mass))
        )
        laws, given = [], model.plant
        for order in orders:
            a, b, c, _, e = reductor.reduce(order).to_matrices(format="dense")
            a, b = (a, b) if e is None else (np.linalg.solve(e, a), np.linalg.solve(e, b))
            c = padded(c, len(c), order + 2)
            small = ContinuousPlant(a, b[:, :2], b[:, 2:] @ b[:, 2:].T, c[:2], c[2:].T @ c[2:])
            plant = sample(small, 0.1, given.mean, given.prices, given.noise, 1.0)
            laws.append(DesignModels((plant,), model.installed.limits).compensator())
        return laws


def against_pymor(cells: int) -> None:
    """One fixed layout. The rival is timed with the cheapest setting that is accurate enough."""
    warm = Duct(20)
    warm.rival(warm.ours()._record.laws[0].model, 2, (8,))  # noqa: SLF001
    duct = Duct(cells)
    seconds, design = timed(duct.ours)
    model, orders = design._record.laws[0].model, (40,)  # noqa: SLF001
    print(f"duct, {len(model.loads)} unknowns: {seconds:.1f} s, {design.objective:.5e}")
    for waves in range(2, 6):
        spent, laws = timed(lambda waves=waves: duct.rival(model, waves, orders))
        best = min(judge([model], law).objective if law else np.inf for law in laws)
        print(
            f"pyMOR, {waves**2} moments: {spent:.1f} s, {best:.5e}: {spent / seconds:.1f}× (> 1×)"
        )
        if best <= (1 + ACCURACY) * design.objective:
            break


def in_turns(repeats: int, *jobs: tuple[Path, str]) -> list[Runs]:
    """Run `designs.py` in fresh processes, each for the package in a folder and with arguments."""

    def run(source: Path, arguments: str) -> dict:
        script = Path(__file__).with_name("designs.py")
        paths = os.pathsep.join(filter(None, (str(source), os.environ.get("PYTHONPATH"))))
        environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
        command = [sys.executable, str(script), *arguments.split()]
        return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])

    rounds = [[run(*job) for job in jobs] for _ in range(repeats)]
    return [Runs(runs) for runs in zip(*rounds, strict=True)]


def compared(ours: Runs, theirs: Runs) -> str:
    """The times and the objectives of two designs."""
    objectives = (f"{runs[0]['objective']:.5g}" for runs in (ours, theirs))
    return f"{ours} against {theirs}; objectives {' and '.join(objectives)}"


def wake_rows(source: Path, repeats: int) -> None:
    """A free layout for the wake, over the time of a fixed one in the other folder."""
    ours, theirs = in_turns(repeats, (ROOT, "free_wake"), (source, "fixed_wake"))
    label = "The wake, a free layout over a fixed one"
    print(line(label, compared(ours, theirs), ours.all() / theirs.all(), "≤ 4×"))


def office_rows(source: Path, repeats: int) -> None:
    """The office and its failures, against its design in the other folder."""
    ours, theirs = in_turns(repeats, (ROOT, "readme_office failures"), (source, "readme_office"))
    print(line("The office", compared(ours, theirs), theirs.all() / ours.all(), "≥ 2×"))
    detail = f"{np.median(ours.all('failures')):.3g} s against {theirs}"
    print(
        line("Its failures over that design", detail, ours.all("failures") / theirs.all(), "≤ 0.5×")
    )


def frame_rows(source: Path, repeats: int) -> None:
    """A free search for accelerometers, against that in the other folder."""
    ours, theirs = in_turns(repeats, (ROOT, "frame"), (source, "frame"))
    label = "The frame's accelerometers"
    print(line(label, compared(ours, theirs), theirs.all() / ours.all(), "≥ 4×"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "which", nargs="*", default=["static", "scaling", "pymor"], help="(%(default)s)"
    )
    parser.add_argument("--cells", type=int, default=64, help="across the duct (%(default)s)")
    parser.add_argument("--source", type=Path, help="the folder of the package to compare with")
    parser.add_argument("--repeats", type=int, default=3, help="of those rows (%(default)s)")
    args = parser.parse_args()
    rows = {"wake": wake_rows, "office": office_rows, "frame": frame_rows}
    is_package = args.source and (args.source / "dolfinx_sparsectl").is_dir()
    if rows.keys() & set(args.which) and not is_package:
        parser.error("wake, office and frame need a --source that holds dolfinx_sparsectl/.")
    tasks = {
        "static": against_static,
        "scaling": scaling,
        "pymor": lambda: against_pymor(args.cells),
    }
    tasks |= {name: partial(row, args.source, args.repeats) for name, row in rows.items()}
    for name in args.which:
        tasks[name]()
