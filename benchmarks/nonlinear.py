"""`solve` on a radiating sheet with 64 snapshots, beside proximal gradients with true adjoints.

The rival is FISTA with backtracking and restarts. It takes its states and adjoints from the
package's own Newton solver, with warm starts, and ends at the same gap. So the two differ only in
their number of passes over the samples. Each measurement has a process of its own.
"""

import argparse
import json
import os
import shlex
import sys
import time
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from measure import certified, peak_gib, timed
from run import HEADER, ROOT, Figures, Runs, line, output_of

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.nonlinear.design_samples import design_samples
from dolfinx_sparsectl.nonlinear.true_tracking import TrueTracking
from dolfinx_sparsectl.reduction.reduce import setup_of

ALPHA, BETA, SAMPLES, TOLERANCE = 1e-5, 1e-2, 64, 1e-8
_GUSTS = ((0.2, 0.2), (0.8, 0.3), (0.5, 0.5), (0.25, 0.8), (0.75, 0.75), (0.5, 0.1))


def sheet(size: int) -> sc.NonlinearControlProblem:
    """`0.1 ∇y·∇v + 0.5 (y⁴ − 1) v`, under six gusts of random strength."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, size, size)
    space = fem.functionspace(square, ("Lagrange", 1))
    y, v = fem.Function(space), ufl.TestFunction(space)
    y.x.array[:] = 1
    k, emission = (fem.Constant(square, default_scalar_type(value)) for value in (0.1, 0.5))
    F = (k * ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(emission * (y**4 - 1), v)) * ufl.dx

    def bumps(x: np.ndarray) -> np.ndarray:
        return np.array([np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.02) for a, b in _GUSTS])

    strengths = np.random.default_rng(0).uniform(-2, 6, (SAMPLES, len(_GUSTS)))
    gusts = sc.SampledField(square, ufl.dx, [lambda x, s=s: s @ bumps(x) for s in strengths])
    return sc.NonlinearControlProblem(
        F,
        y,
        alpha=ALPHA,
        target=lambda x: 1.5 + 0.3 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]),
        uncertainty=[gusts],
    )


def ours(size: int, _: float) -> Figures:
    """The whole call, with its setup and the verdict on the true PDE."""
    problem = sheet(size)
    seconds, result = timed(lambda: certified(sc.solve(problem, beta=BETA)))
    return {"seconds": seconds, "objective": result.objective, "passes": result.iterations}


def proximal(size: int, limit: float) -> Figures:
    """From the zero control, until the gap is met or `limit` seconds have passed. On one rank."""
    setup = setup_of(sheet(size))
    start, cost = time.perf_counter(), setup.reduction.cost
    own = design_samples(setup, 0, responds=True)
    states = np.insert(own.states, 0, 0, axis=1)
    oracle = TrueTracking(setup, 0, own.draws, own.amplitudes, states, 1.0)
    point = ahead = oracle.evaluate(np.zeros(oracle.linear.loads.shape), None)
    step, momentum, passes, gap = 1 / setup.reduction.eigenvalues[0], 1.0, 1, np.inf
    objective = point.value
    while gap > TOLERANCE and time.perf_counter() - start < limit:
        wish = ahead.control + step * ahead.adjoint
        shrink = np.maximum(1 - step * BETA / np.maximum(cost.rms([wish]), 1e-300), 0)
        new = oracle.evaluate(wish * (shrink / (1 + step * ALPHA))[:, None], ahead)
        move, passes = new.control - ahead.control, passes + 1
        if new.value > (1 + 1e-10) * ahead.value + np.sum(
            move * (move / (2 * step) - ahead.adjoint)
        ):
            step /= 2
            continue
        rms, dots = cost.rms([new.control]), cost.dots([new.control], [new.adjoint])
        objective = new.value + cost.density(BETA, rms).sum()
        gap = cost.gap_density(BETA, rms, cost.rms([new.adjoint]), dots).sum() / objective
        momentum = 1.0 if np.sum(move * (new.control - point.control)) < 0 else momentum
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        further = (momentum - 1) / following * (new.control - point.control)
        ahead = oracle.evaluate(new.control + further, new) if momentum > 1 else new
        passes += momentum > 1
        point, momentum, step = new, following, 1.1 * step
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "objective": objective, "passes": int(passes), "gap": gap}


def _run(name: str, size: int, ranks: int = 1, limit: float = 0.0) -> Figures:
    command = [sys.executable, __file__, f"--only={name}", f"--size={size}", f"--limit={limit}"]
    if ranks > 1:
        command[:0] = [*shlex.split(os.environ.get("MPIEXEC", "mpiexec")), "-n", str(ranks)]
    return json.loads(output_of(command, ROOT)[-1])


def table(repeats: int, size: int, patience: float) -> Iterator[str]:
    """The lines of a Markdown table. The rival runs once, for at most `patience` times as long."""
    _run("ours", 8)  # Compile the forms.
    one, two = (Runs(_run("ours", size, ranks) for _ in range(repeats)) for ranks in (1, 2))
    rival = _run("proximal", size, limit=patience * float(np.median(one.all())))
    end = "" if rival["gap"] <= TOLERANCE else f", stopped at a gap of {rival['gap']:.0e}"
    detail = f"{one} in {one[0]['passes']} passes against {rival['seconds']:.0f} s"
    detail += f" in {rival['passes']}"
    excess = f"; its objective is {rival['objective'] / one[0]['objective'] - 1:+.0e} off"
    yield HEADER
    speed = rival["seconds"] / one.all()
    yield line("Against proximal gradients", detail + end + excess, speed, "≥ 10×")
    same = f"; the objectives differ by {abs(two[0]['objective'] / one[0]['objective'] - 1):.0e}"
    yield line(
        "On 2 ranks against one", f"{two} against {one}{same}", one.all() / two.all(), "≥ 1.5×"
    )


if __name__ == "__main__":
    jobs = {"ours": ours, "proximal": proximal}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="squares on a side (%(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="runs of ours (%(default)s)")
    parser.add_argument(
        "--patience", type=float, default=15, help="the rival's time over ours (%(default)s)"
    )
    parser.add_argument("--only", choices=jobs, help="print one measurement as JSON")
    parser.add_argument("--limit", type=float, default=np.inf, help="seconds for the rival alone")
    args = parser.parse_args()
    if args.only:
        figures = jobs[args.only](args.size, args.limit) | {"gib": peak_gib()}
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(figures))
    else:
        print(*table(args.repeats, args.size, args.patience), sep="\n")
