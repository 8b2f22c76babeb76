"""Measure the package against its speed targets. Run it on an otherwise idle machine."""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

Figures = dict[str, Any]
ROOT = Path(__file__).resolve().parents[1]
# The states and adjoints of the mean and 16 modes, and those of one certificate.
FLOOR_COLUMNS = 4 * 17
# The commit that the speed of `solve` is held against, and the least rounds that takes.
REFERENCE, REFERENCE_ROUNDS = "5ec907e", 15
HEADER = "| measure | figures | result | target |\n|---|---|---|---|"


def output_of(command: list[str], source: Path = ROOT, options: str = "") -> list[str]:
    """The lines that a command prints, with one thread and the package in the folder `source`."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    one_thread["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {options}"
    paths = filter(None, (str(source), os.environ.get("PYTHONPATH")))
    one_thread["PYTHONPATH"] = os.pathsep.join(paths)
    done = subprocess.run(command, env=one_thread, stdout=subprocess.PIPE, check=True)
    return done.stdout.decode().splitlines()


@dataclass(frozen=True)
class Job:
    """A measurement of `measure.py`, on n cells along each axis, or on the office with `alpha`.

    It measures the package in the folder `source`, by default the one beside the benchmarks.
    """

    name: str
    n: int
    dim: int = 2
    ranks: int = 1
    copies: int = 1
    alpha: float = 1e-4
    options: str = ""
    source: Path = ROOT

    def run(self) -> Figures:
        """Start all copies at once, and give the figures of the slowest."""
        with ThreadPoolExecutor(self.copies) as pool:
            runs = pool.map(Job._run_once, [self] * self.copies)
            return max(runs, key=lambda run: run["seconds"])

    def _run_once(self) -> Figures:
        """Measure in a fresh process, with one thread for each rank."""
        script = Path(__file__).with_name("measure.py")
        command = [sys.executable, *map(str, (script, self.name, self.n, self.dim, self.alpha))]
        if self.ranks > 1:
            command[:0] = [
                *shlex.split(os.environ.get("MPIEXEC", "mpiexec")),
                "-n",
                str(self.ranks),
            ]
        return json.loads(output_of(command, self.source, self.options)[-1])


class Runs(list[Figures]):
    """The repeats of one job."""

    def all(self, name: str = "seconds") -> np.ndarray:
        """One figure of each run."""
        return np.array([run[name] for run in self])

    def __str__(self) -> str:
        return f"{np.median(self.all()):.3g} s"


def side_by_side(repeats: int, *jobs: Job) -> list[Runs]:
    """Run the jobs in turns, so that all meet much the same noise."""
    rounds = [[job.run() for job in jobs] for _ in range(repeats)]
    return [Runs(runs) for runs in zip(*rounds, strict=True)]


def line(label: str, detail: str, values: np.ndarray, target: str) -> str:
    """A row of the table, with the median over the rounds and their range."""
    relation, number, unit = re.split(r" ([\d.]+)", target)
    median, low, high = (float(f"{f(values):.3g}") for f in (np.median, np.min, np.max))
    met = (np.median(values) - float(number)) * (1 if relation == "≥" else -1) >= 0
    spread = f" ({low:g} to {high:g})" if low < high else ""
    verdict = "met" if met else "**missed**"
    return f"| {label} | {detail} | {median:g}{unit}{spread} | {target}, {verdict} |"


def against(label: str, name: str, n: int, target: str) -> Callable[[int], Iterator[str]]:
    """Compare with a rival, which must have found the same objective."""

    def compare(repeats: int) -> Iterator[str]:
        ours, theirs = side_by_side(repeats, Job("ours", n), Job(name, n))
        # The rivals' 16 modes differ a little from ours, and they drop the variance of the rest.
        difference = abs(theirs[0]["objective"] / ours[0]["objective"] - 1)
        if difference > 1e-4:
            raise RuntimeError(f"The objective of {name} differs from ours by {difference:.1e}.")
        detail = f"{ours} against {theirs}"
        yield line(f"{label}, {n}×{n}", detail, theirs.all() / ours.all(), target)

    return compare


def ranks(repeats: int) -> Iterator[str]:
    """Strong scaling, beside what the machine gives two runs that share nothing."""
    jobs = Job("ours", 512), Job("ours", 512, ranks=2), Job("ours", 512, copies=2)
    one, two, apart = side_by_side(repeats, *jobs)
    detail = f"{two} against {one}; two separate runs at once take {apart}"
    yield line("2 ranks against 1, 512×512", detail, one.all() / two.all(), "≥ 1.5×")


def scenarios(repeats: int) -> Iterator[str]:
    """Strong scaling with a factor for each of eight scenarios."""
    job = Job("scenarios", 160)
    one, two, apart = side_by_side(repeats, job, replace(job, ranks=2), replace(job, copies=2))
    label = "2 ranks against 1, 8 scenarios at 160×160"
    detail = f"{two} against {one}; two separate runs at once take {apart}"
    yield line(f"{label}: speed", detail, one.all() / two.all(), "≥ 1.6×")
    alone, each = one.all("rank_gib"), two.all("rank_gib")
    detail = f"{np.median(each):.2f} against {np.median(alone):.2f} GiB above an idle process"
    yield line(f"{label}: memory of a rank", detail, each / alone, "≤ 0.65×")


def agreement(_: int) -> Iterator[str]:
    """The same answer with fewer and with more scenarios than ranks. It needs no idle machine."""
    for name, number in (("two_scenarios", 2), ("twelve_scenarios", 12)):
        runs = [Job(name, 48, ranks=ranks).run() for ranks in (1, 3, 8)]
        spreads = [np.ptp(Runs(runs).all(key)) / runs[0][key] for key in ("objective", "coverage")]
        detail = f"objectives within {spreads[0]:.0e}, coverages within {spreads[1]:.0e}"
        label = f"{number} scenarios on 1, 3 and 8 ranks: objectives, in units of the gap 1e-8"
        yield line(label, detail, np.array([spreads[0] / 1e-8]), "≤ 1×")


def messages(_: int) -> Iterator[str]:
    """The memory and the traffic of the busiest rank, for eight scenarios. Neither is noisy."""
    yield (
        "\n| ranks | GiB above idle | collectives | messages | MB | PETSc's |" + "\n|" + 6 * "---|"
    )
    for count in (1, 2, 4, 8):
        run = Job("messages", 160, ranks=count).run()
        cells = (run["collectives"], run["messages"], round(run["bytes"] / 1e6), run["petsc"])
        yield f"| {count} | {run['rank_gib']:.2f} | {' | '.join(map(str, cells))} |"
    yield f"\n{HEADER}"


@contextmanager
def checked_out(release: str) -> Iterator[Path]:
    """The folder `release`, or else a temporary one with the package at that git revision."""
    if (Path(release) / "dolfinx_sparsectl").is_dir():
        yield Path(release).resolve()
        return
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", release, "dolfinx_sparsectl"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        yield Path(folder)


def beside_version(repeats: int, job: Job, source: Path) -> list[Runs]:
    """The runs of this version and of an earlier one, which must find the same objective."""
    new, old = side_by_side(repeats, job, replace(job, source=source))
    if (difference := abs(new[0]["objective"] / old[0]["objective"] - 1)) > 1e-7:
        raise RuntimeError(f"The earlier version's objective differs by {difference:.1e}.")
    return [new, old]


def against_release(repeats: int, source: Path) -> Iterator[str]:
    """The time over that of an earlier version."""
    for label, job in (
        ("8 scenarios at 160×160, 1 rank", Job("scenarios", 160)),
        ("256×256, 1 rank", Job("ours", 256)),
        ("256×256, 2 ranks", Job("ours", 256, ranks=2)),
    ):
        new, old = beside_version(repeats, job, source)
        detail = f"{new} against {old}"
        yield line(f"against the release, {label}", detail, new.all() / old.all(), "≤ 1×")


def reference(repeats: int) -> Iterator[str]:
    """The processor time of `solve` at the reference commit, over today's."""
    rounds = max(repeats, REFERENCE_ROUNDS)
    with checked_out(REFERENCE) as source:
        new, old = (r.all("processor") for r in beside_version(rounds, Job("ours", 256), source))
    label = f"`solve` at 256×256 against {REFERENCE}, processor time over {rounds} rounds"
    yield line(label, f"{np.median(new):.3g} s against {np.median(old):.3g} s", old / new, "≥ 1.2×")


def multigrid(repeats: int, n: int = 40, target: str = "≤ 2×") -> Iterator[str]:
    """GAMG against MUMPS in 3D, which must find the same objective."""
    jobs = Job("ours", n, 3), Job("ours", n, 3, options="-sparsectl_pc_type gamg")
    direct, gamg = side_by_side(repeats, *jobs)
    if (difference := abs(gamg[0]["objective"] / direct[0]["objective"] - 1)) > 1e-7:
        raise RuntimeError(f"The objective with multigrid differs by {difference:.1e}.")
    label = f"`gamg` against MUMPS, Poisson on {n}³ cubes"
    yield line(label, f"{gamg} against {direct}", gamg.all() / direct.all(), target)


def large_multigrid(_: int) -> Iterator[str]:
    """The same on a mesh that takes minutes, so it runs once."""
    return multigrid(1, 80, "≤ 1×")


def small_alpha(repeats: int) -> Iterator[str]:
    """The office at α = 1e-6 against 1e-4."""
    for name, call in (("office_solve", "solve"), ("office_area", "place")):
        usual, small = side_by_side(repeats, Job(name, 0), Job(name, 0, alpha=1e-6))
        label = f"`{call}` on the office, α = 1e-6 against 1e-4"
        yield line(label, f"{small} against {usual}", small.all() / usual.all(), "≤ 5×")


def beside_solve(label: str, solved: Runs, placed: Runs, target: str) -> Iterator[str]:
    """The time and the peak memory of `place` over those of `solve`."""
    yield line(f"{label}: time", f"{placed} against {solved}", placed.all() / solved.all(), target)
    ours, theirs = placed.all("gib"), solved.all("gib")
    detail = f"{np.median(ours):.2f} against {np.median(theirs):.2f} GiB"
    yield line(f"{label}: memory", detail, ours / theirs, "≤ 2×")


def area(repeats: int) -> Iterator[str]:
    """`place` with a coverage against `solve` with a β, and on ten times the unknowns."""
    office = side_by_side(repeats, Job("office_solve", 0), Job("office_area", 0))
    yield from beside_solve("an area against `solve`, office", *office, "≤ 4×")
    square = side_by_side(repeats, Job("ours", 256), Job("area", 256))
    yield from beside_solve("an area against `solve`, 256×256", *square, "≤ 4×")
    small, large = side_by_side(repeats, Job("area", 315), Job("area", 999))
    label = f"an area, {small[0]['size']:,} to {large[0]['size']:,} unknowns: time"
    yield line(label, f"{small} to {large}", large.all() / small.all(), "≤ 14×")


def hardware(repeats: int) -> Iterator[str]:
    """Ten devices and ten sensors against `solve`, and their dials against one PDE solve."""
    jobs = Job("ours", 256), Job("hardware", 256), Job("mumps", 256)
    solved, placed, bare = side_by_side(repeats, *jobs)
    label = "10 devices and 10 sensors against `solve`, 256×256"
    yield from beside_solve(label, solved, placed, "≤ 8×")
    dials, once = placed.all("dials"), bare.all("factorise") + bare.all("column")
    detail = f"{1e3 * np.median(dials):.2g} ms against {1e3 * np.median(once):.0f} ms"
    yield line("`dials` against a factorisation and one solve", detail, once / dials, "≥ 100×")


def scale(repeats: int) -> Iterator[str]:
    """Ten times the unknowns."""
    small, large = side_by_side(repeats, Job("ours", 315), Job("ours", 999))
    label = f"{small[0]['size']:,} to {large[0]['size']:,} unknowns"
    yield line(f"{label}: time", f"{small} to {large}", large.all() / small.all(), "≤ 14×")
    low, high = (runs.all("gib") - runs.all("idle") for runs in (small, large))
    detail = f"{np.median(low):.2f} to {np.median(high):.2f} GiB above an idle process"
    yield line(f"{label}: memory", detail, high / low, "≤ 12×")
    label = f"{large[0]['size']:,} unknowns: peak memory"
    yield line(label, "the whole process", large.all("gib"), "≤ 3 GiB")


def cube(_: int) -> Iterator[str]:
    """A 3D problem. Memory is not noisy, so it runs once."""
    (runs,) = side_by_side(1, Job("ours", 62, dim=3))
    label, detail = f"3D Poisson, {runs[0]['size']:,} unknowns", f"{runs}, gap {runs[0]['gap']:.0e}"
    yield line(label, detail, runs.all("gib"), "≤ 8 GiB")


def path(repeats: int) -> Iterator[str]:
    """A path against one solve, both with their setup."""
    one, many = side_by_side(repeats, Job("ours", 256), Job("path", 256))
    label = "20 values of β against one, 256×256"
    yield line(label, f"{many} against {one}", many.all() / one.all(), "≤ 6×")


def online(repeats: int) -> Iterator[str]:
    """The control law against true solves."""
    (runs,) = side_by_side(repeats, Job("online", 256))
    law, exact = runs.all(), runs.all("exact")
    detail = f"{1e3 * np.median(law):.2g} ms against {1e3 * np.median(exact):.0f} ms"
    yield line("`control(m, out=u)` against `exact=True`, 256×256", detail, exact / law, "≥ 100×")


def floor(repeats: int) -> Iterator[str]:
    """The distance from bare MUMPS, and where the time goes."""
    ours, bare = side_by_side(repeats, Job("profile", 256), Job("mumps", 256))
    label = "against one factorisation and 300 columns, 256×256"
    yield line(label, f"{ours} against {bare}", ours.all() / bare.all(), "≤ 4×")

    middle = sorted(ours, key=lambda run: run["seconds"])[len(ours) // 2]
    yield "\n| stage | seconds | of them in MUMPS |\n|---|---|---|"
    for name, (seconds, inside) in middle["stages"].items():
        yield f"| {name} | {seconds:.2f} | {inside:.2f} |"
    whole, (staged, inside) = middle["seconds"], np.sum(list(middle["stages"].values()), axis=0)
    yield f"| the rest | {whole - staged:.2f} | |\n| all | {whole:.2f} | {inside:.2f} |"
    factorise, column = (np.median(bare.all(name)) for name in ("factorise", "column"))
    least = factorise + FLOOR_COLUMNS * column
    yield (
        f"\nThe floor is one factorisation of {factorise:.2f} s and {FLOOR_COLUMNS} columns of "
        f"{1e3 * column:.1f} ms: {least:.2f} s. The solve takes {whole / least:.1f} times that."
    )


def rows_of(script: str, *arguments: str) -> Iterator[str]:
    """The table that another script prints, without its header."""
    command = [sys.executable, str(Path(__file__).with_name(script)), *arguments]
    return (row for row in output_of(command) if row not in HEADER.splitlines())


def bounds(repeats: int) -> Iterator[str]:
    """Bounds and α = 0 against a plain solve."""
    return rows_of("bounds.py", "--repeats", str(repeats))


def export(_: int) -> Iterator[str]:
    """The exported controller against the one in NumPy. It averages many steps, and runs once."""
    return rows_of("export.py")


OTHERS = (
    reference,
    ranks,
    scenarios,
    agreement,
    messages,
    scale,
    cube,
    multigrid,
    large_multigrid,
    small_alpha,
    area,
    hardware,
    path,
    online,
    bounds,
    export,
    floor,
)
BENCHMARKS = {
    "paper": against("against the paper's algorithm in SciPy", "paper", 256, "≥ 22×"),
    "proximal": against("against accelerated proximal gradient", "proximal", 128, "≥ 20×"),
    "conic": against("against CVXPY with Clarabel", "conic", 32, "≥ 300×"),
    **{task.__name__: task for task in OTHERS},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(BENCHMARKS)} (all)")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each (%(default)s)")
    parser.add_argument("--release", help="compare with this git revision or folder instead")
    args = parser.parse_args()
    if args.repeats < 1 or not set(args.names) <= set(BENCHMARKS):
        parser.error(f"give a positive --repeats, and names among {', '.join(BENCHMARKS)}")
    print(HEADER)
    for name, benchmark in BENCHMARKS.items():
        if name in args.names or not (args.names or args.release):
            for row in benchmark(args.repeats):
                print(row, flush=True)
    if args.release:
        with checked_out(args.release) as folder:
            for row in against_release(args.repeats, folder):
                print(row, flush=True)
