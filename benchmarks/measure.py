"""One measurement in a process of its own: `measure.py NAME N DIM [ALPHA]` prints it as JSON."""

import importlib
import json
import re
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import problems
import rivals
import traffic
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

import dolfinx_sparsectl as sc

COMM = MPI.COMM_WORLD
Figures = dict[str, Any]


def timed[T](task: Callable[[], T]) -> tuple[float, T]:
    """The seconds until the last rank has finished `task`, and its value."""
    COMM.barrier()
    start = time.perf_counter()
    value = task()
    COMM.barrier()
    return time.perf_counter() - start, value


def peak_gib() -> float:
    """The peak resident memory of this rank so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def certified(result: sc.Result) -> sc.Result:
    """Refuse to time a solve that missed the gap."""
    if not result.gap <= 1e-8:
        raise RuntimeError(f"The gap is {result.gap:.1e}.")
    return result


def ours(given: problems.Forms) -> Figures:
    """The default solver."""
    start = time.process_time()
    seconds, result = timed(lambda: certified(problems.solve(given)))
    times = {"seconds": seconds, "processor": time.process_time() - start}
    return times | {"objective": result.objective, "gap": result.gap}


def rival(solver: Callable[[problems.Forms], float]) -> Callable[[problems.Forms], Figures]:
    """Another solver."""
    return lambda given: dict(
        zip(("seconds", "objective"), timed(lambda: solver(given)), strict=True)
    )


def path(given: problems.Forms) -> Figures:
    """The setup and the default path of 20 values of β."""
    seconds, results = timed(lambda: sc.path(problems.reduce(given)))
    return {"seconds": seconds, "gap": max(certified(result).gap for result in results)}


def scenarios(given: problems.Forms, number: int = 8) -> Figures:
    """The default solver for several scenarios."""

    def task() -> sc.Result:
        model = sc.reduce(problems.band(given, number), modes=problems.MODES)
        return sc.solve(model, beta=problems.BETA)

    seconds, result = timed(lambda: certified(task()))
    return {"seconds": seconds, "objective": result.objective, "coverage": result.coverage}


def two_scenarios(given: problems.Forms) -> Figures:
    """Fewer scenarios than most jobs have ranks."""
    return scenarios(given, 2)


def twelve_scenarios(given: problems.Forms) -> Figures:
    """More scenarios than eight ranks."""
    return scenarios(given, 12)


def messages(given: problems.Forms) -> Figures:
    """Eight scenarios, with the counts of the rank that sends most."""
    with traffic.counted() as counts:
        figures = scenarios(given)
    names = ("collectives", "messages", "bytes", "petsc")
    return figures | {name: COMM.allreduce(counts[name], op=MPI.MAX) for name in names}


def area(given: problems.Forms) -> Figures:
    """The best layout of a tenth of the area."""
    seconds, result = timed(lambda: certified(sc.place(problems.reduce(given), coverage=0.1)))
    return {"seconds": seconds, "gap": result.layout_gap}


def hardware(given: problems.Forms) -> Figures:
    """Ten devices and ten sensors, and then their dials for one set of readings."""
    wanted = {"actuators": sc.Actuators(10, radius=0.05), "sensors": sc.Sensors(10, noise=1e-3)}
    seconds, design = timed(lambda: sc.place(problems.reduce(given), **wanted))
    readings = np.random.default_rng(0).normal(0, 0.1, (100, 10))
    dials, _ = timed(lambda: [design.dials(readings=row) for row in readings])
    return {"seconds": seconds, "dials": dials / len(readings)}


def office_solve(given: problems.Office, alpha: float) -> Figures:
    """The default solver. β falls with α, as 1e-2 and 1e-5 for 1e-4 and 1e-6."""
    beta = 1e-2 * (alpha / 1e-4) ** 1.5
    return {"seconds": timed(lambda: certified(sc.solve(given.problem(alpha), beta=beta)))[0]}


def office_area(given: problems.Office, alpha: float) -> Figures:
    """The best layout of a tenth of the floor."""
    return {"seconds": timed(lambda: certified(sc.place(given.problem(alpha), coverage=0.1)))[0]}


def online(given: problems.Forms) -> Figures:
    """One control from the law, and one from true PDE solves."""
    problem = problems.problem(given)
    result = sc.solve(sc.reduce(problem, modes=problems.MODES), beta=problems.BETA)
    draws = [problem.uncertainty[0].sample(seed) for seed in range(100)]
    out = result.control(draws[0])
    law, _ = timed(lambda: [result.control(m, out=out) for m in draws])
    exact, _ = timed(lambda: [result.control(m, out=out, exact=True) for m in draws[:5]])
    return {"seconds": law / len(draws), "exact": exact / 5}


def mumps(given: problems.Forms) -> Figures:
    """Bare PETSc with the package's settings: one factorisation, and one column of a block."""
    matrix = fem_petsc.assemble_matrix(fem.form(given.a), [given.bc])
    matrix.assemble()
    PETSc.Options()["bare_mat_mumps_icntl_7"] = 2
    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix("bare_")
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    factorise, _ = timed(ksp.setUp)
    loads = PETSc.Mat().createDense((matrix.sizes[0], (PETSc.DECIDE, 30)), comm=COMM)
    loads.setUp()
    loads.getDenseArray()[:] = np.random.default_rng(0).normal(size=(matrix.local_size[0], 30))
    loads.assemble()
    solution = loads.duplicate()
    solves, _ = timed(lambda: [ksp.matSolve(loads, solution) for _ in range(10)])
    return {"seconds": factorise + solves, "factorise": factorise, "column": solves / 300}


def profile(given: problems.Forms) -> Figures:
    """The default solver by the stages of `-log_view`, with the seconds of MUMPS in each."""
    PETSc.Log.begin()
    figures = ours(given)
    text = traffic.log_view()
    events = ("MatCholFctrSym", "MatCholFctrNum", "MatMatSolve")
    figures["stages"] = {}
    for stage, name, seconds in re.findall(r"(\d+): +sparsectl (\w+): (\S+)", text):
        inside = sum(PETSc.Log.Event(e).getPerfInfo(int(stage))["time"] for e in events)
        figures["stages"][name] = (float(seconds), inside)
    return figures


RIVALS = {task.__name__: rival(task) for task in (rivals.paper, rivals.proximal, rivals.conic)}
OFFICE = {task.__name__: task for task in (office_solve, office_area)}
BANDS = (scenarios, two_scenarios, twelve_scenarios, messages)
OURS = (ours, path, *BANDS, area, hardware, online, mumps, profile)
MEASURES = {task.__name__: task for task in OURS} | RIVALS


def main(name: str, size: str, dim: str = "2", alpha: str = "1e-4") -> None:
    """Warm the form cache and the imports on a small mesh, and then measure."""
    if name == "conic":
        importlib.import_module("cvxpy")
    if name in OFFICE:
        OFFICE[name](problems.Office("office_coarse"), 1e-2)
    else:
        unlogged = {"profile": ours, "messages": scenarios}
        warm_up = rivals.Discrete if name in RIVALS else unlogged.get(name)
        (warm_up or MEASURES[name])(problems.forms(24 if dim == "2" else 12, int(dim)))
    idle, start = peak_gib(), time.process_time()
    given = problems.Office() if name in OFFICE else problems.forms(int(size), int(dim))
    figures = OFFICE[name](given, float(alpha)) if name in OFFICE else MEASURES[name](given)
    figures |= {
        "idle": COMM.allreduce(idle),
        "gib": COMM.allreduce(peak_gib()),
        "rank_gib": COMM.allreduce(peak_gib() - idle, op=MPI.MAX),
        "cpu": COMM.allreduce(time.process_time() - start, op=MPI.MAX),
        "size": given.space.dofmap.index_map.size_global,
    }
    if COMM.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
