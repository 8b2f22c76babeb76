"""Run pytest as one rank of an MPI job: `pytest_mpi.py RANKS LOG_FOLDER [PYTEST ARGS...]`.

Rank 0 reports to the terminal and the others to files. A rank that fails alone reports to the
terminal too and ends the job, because the others would wait for it in their next collective.
"""

import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest

GRACE_SECONDS = 30


class LoneFailures:
    """A pytest plugin that aborts the job unless every rank fails together."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        """Check a failed test before its teardown, which may be collective."""
        if report.failed:
            self.wait_for_others(f"{report.nodeid}\n{report.longreprtext}")

    def wait_for_others(self, failure: str) -> None:
        """Return once all ranks have failed, or print `failure` and abort."""
        barrier = self.comm.Ibarrier()
        deadline = time.monotonic() + GRACE_SECONDS
        while not barrier.Test():
            if time.monotonic() > deadline:
                sys.stderr.write(f"\nFAILED on rank {self.comm.rank}, but not on all: {failure}\n")
                sys.stderr.flush()
                time.sleep(1)  # The launcher drops output that it has not forwarded yet.
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.01)


class LeftOut:
    """A pytest plugin that skips what a file lists by the start of its name, but for `!` lines."""

    def __init__(self, path: str) -> None:
        lines = Path(path).read_text(encoding="utf-8").splitlines()
        self.out = tuple(line for line in lines if line.startswith("tests"))
        self.kept = tuple(line[1:] for line in lines if line.startswith("!"))

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        """Drop the listed tests. A line that names none is an error."""
        for line in self.out + self.kept:
            if not any(item.nodeid.startswith(line) for item in items):
                raise pytest.UsageError(f"No test begins with {line}")
        items[:] = [
            item
            for item in items
            if item.nodeid.startswith(self.kept) or not item.nodeid.startswith(self.out)
        ]


def main(ranks: str, log_folder: str, *pytest_args: str) -> int:
    """Return pytest's exit status on this rank."""
    comm = MPI.COMM_WORLD
    if comm.size != int(ranks):
        sys.exit(f"error: asked for {ranks} ranks, got {comm.size}: set MPIEXEC to mpi4py's MPI")
    if comm.rank > 0:
        with Path(log_folder, f"rank-{comm.rank}.log").open("w") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())

    plugin = LoneFailures(comm)
    listed = [LeftOut(path)] if (path := os.environ.get("LEAVE_OUT")) else []
    status = pytest.main(list(pytest_args), plugins=[plugin, *listed])
    if status != pytest.ExitCode.OK:
        # Open MPI ends the job at the first non-zero exit, so let rank 0 finish its report.
        sys.stdout.flush()
        plugin.wait_for_others(f"pytest ended with status {int(status)}")
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
