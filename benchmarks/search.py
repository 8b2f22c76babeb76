"""The speed of the search for hardware, as ratios within one run. Use an otherwise idle machine."""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.stats  # noqa: F401  Its import would count against the first design with limits.
import ufl
from dolfinx import fem, mesh
from run import HEADER, ROOT, checked_out, line

import dolfinx_sparsectl as sc


def stiffness(space: fem.FunctionSpace) -> ufl.Form:
    """The form of −Δ."""
    return ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx


def office() -> tuple[sc.Domain, sc.ControlProblem]:
    """The settled office, in calls that every release has."""
    room = sc.read_mesh(ROOT / "meshes/office.msh", MPI.COMM_WORLD)
    V = fem.functionspace(room.mesh, ("Lagrange", 1))
    walls = fem.dirichletbc(18.0, fem.locate_dofs_topological(V, 1, room.facets("walls")), V)
    cold = sc.MaternField(room.mesh, room.ds("windows"), mean=-90, std=60, correlation_length=0.5)
    goal = {"target": 21.0, "control": room.dx("floor"), "alpha": 1e-7}
    return room, sc.ControlProblem(30 * stiffness(V), bcs=[walls], uncertainty=[cold], **goal)


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that a task takes, and its value."""
    start = time.perf_counter()
    value = task()
    return time.perf_counter() - start, value


def one_design(seed: int) -> None:
    """Print the time and the objective of six limited heaters and four thermometers."""
    room, problem = office()
    heaters = sc.Actuators(6, radius=0.25, limits=(0, 500))
    sensors = sc.Sensors(4, noise=0.1, region=room.ds("partitions"))
    sc.place(problem, actuators=sc.Actuators(1, radius=0.25, at=[3, 1]), sensors=sensors)
    seconds, design = timed(
        lambda: sc.place(problem, actuators=heaters, sensors=sensors, seed=seed)
    )
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps([seconds, design.objective]))


def design_in(source: Path, ranks: int, seed: int) -> list[float]:
    """Run `one_design` in fresh processes, with the package in the folder `source`."""
    launcher = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)]
    command = [*launcher, sys.executable, "-m", "mpi4py", __file__, "--seed", str(seed)]
    paths = os.pathsep.join(map(str, (source, ROOT / "benchmarks")))
    settings = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": paths}
    output = subprocess.run(
        command, env=settings, cwd=ROOT / "benchmarks", stdout=subprocess.PIPE, check=True
    )
    return json.loads(output.stdout.splitlines()[-1])


def against_release(repeats: int, release: str) -> Iterator[str]:
    """The office's design against an earlier version, and on two ranks. Each round has its seed."""
    with checked_out(release) as folder:
        jobs = ((folder, 1), (ROOT, 1), (ROOT, 2))
        runs = np.array([[design_in(*job, seed) for job in jobs] for seed in range(repeats)])
    (old, new, two), objectives = runs[..., 0].T, np.median(runs[..., 1], axis=0)
    if not np.allclose(runs[:, 1, 1], runs[:, 2, 1], rtol=1e-5):
        raise RuntimeError("Two ranks found another design than one.")
    detail = f"{np.median(new):.2g} s against {np.median(old):.2g} s, for the objectives "
    detail += f"{objectives[1]:.4f} and {objectives[0]:.4f}"
    yield line("the office's design against the release", detail, new / old, "≤ 0.5×")
    yield line("the same, 2 ranks against 1", f"{np.median(two):.2g} s", new / two, "≥ 1.4×")


def limits(repeats: int) -> Iterator[str]:
    """Many devices with tight limits against the same without."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
    V = fem.functionspace(square, ("Lagrange", 1))
    wall = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
    flux = sc.MaternField(square, ufl.ds, std=1, correlation_length=0.5, mean=-0.5)
    model = sc.reduce(sc.ControlProblem(stiffness(V), bcs=[wall], uncertainty=[flux], alpha=1e-5))

    def seconds(count: int, limits: Any, seed: int) -> float:
        devices = sc.Actuators(count, radius=0.03, limits=limits)
        return timed(lambda: sc.place(model, actuators=devices, seed=seed))[0]

    for count in (40, 60):
        rounds = [
            [seconds(count, own, s) for own in (None, (0, 3 / count))] for s in range(repeats)
        ]
        free, held = np.transpose(rounds)
        detail = f"{np.median(held):.2g} s against {np.median(free):.2g} s"
        yield line(f"{count} devices with limits against without", detail, held / free, "≤ 5×")


def branching(counts: list[int]) -> Iterator[str]:
    """The gap that `gap=0.001` reaches in the office, for known loads and no limits."""
    problem = office()[1]
    for count in counts:
        heaters = sc.Actuators(count, radius=0.25)
        plain, loose = timed(lambda own=heaters: sc.place(problem, actuators=own))
        more, proven = timed(lambda own=heaters: sc.place(problem, actuators=own, gap=1e-3))
        detail = f"{more:.2g} s against {plain:.2g} s; the gap falls from "
        detail += f"{loose.layout_gap:.0%} to {proven.layout_gap:.2%}, at {proven.objective:.4f}"
        label, ratio = f"branching for {count} devices", more / plain
        if count <= 3:
            yield line(label, detail, np.array([ratio]), "≤ 10×")
        else:
            yield f"| {label} | {detail} | {ratio:.3g}× | |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each (%(default)s)")
    parser.add_argument("--release", help="compare with this git revision or folder")
    parser.add_argument("--limits", action="store_true", help="time many devices with limits")
    parser.add_argument("--branch", type=int, nargs="+", default=[], help="numbers of devices")
    parser.add_argument("--seed", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.seed is not None:
        one_design(args.seed)
        sys.exit()
    print(HEADER)
    tables = [against_release(args.repeats, args.release)] if args.release else []
    for table in (*tables, *[limits(args.repeats)] * args.limits, branching(args.branch)):
        for row in table:
            print(row, flush=True)
