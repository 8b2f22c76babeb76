"""Measure the office's step in C against `Controller.step`, in processor seconds on one rank."""

import ctypes
import subprocess
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from feedback import office, timed
from run import HEADER, line

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.export.fmu import compiler

PERIODS = 1000
# C is too fast to be timed in one run.
REPEATS = 200

REPLAY = """
#include "office.h"

int replay(int repeats, int periods, const double *readings, double *dials)
{
    int errors = 0;
    for (int run = 0; run < repeats; run++) {
        office_state state;
        office_init(&state);
        for (int i = 0; i < periods; i++) {
            const double *row = &readings[i * OFFICE_READINGS];
            errors += office_step(&state, row, 0, 0, &dials[i * OFFICE_DIALS]) != OFFICE_OK;
        }
    }
    return errors;
}
"""


def compiled(design: sc.Result, folder: Path) -> ctypes.CDLL:
    """The exported controller, with a loop round it."""
    design.export(folder / "office.c")
    (folder / "replay.c").write_text(REPLAY)
    options = ["-std=c99", "-O2", "-shared", "-fPIC", "-o", folder / "office.so"]
    subprocess.run([*compiler(), *options, *folder.glob("*.c"), "-lm"], check=True)
    return ctypes.CDLL(str(folder / "office.so"))


def compare(name: str, design: sc.Result) -> None:
    """Replay the readings of one simulation in both."""
    readings = np.ascontiguousarray(design.simulate(PERIODS).readings)
    controller = design.controller()
    slow, expected = timed(lambda: np.array([controller.step(row) for row in readings]))
    dials = np.zeros(expected.shape)
    with tempfile.TemporaryDirectory() as folder:
        replay = compiled(design, Path(folder)).replay
        fast, errors = timed(lambda: replay(REPEATS, PERIODS, readings.ctypes, dials.ctypes))
    if errors:
        raise RuntimeError(f"{errors} steps in C have failed.")
    held = np.mean(np.any((expected == 0) | (expected == 500), axis=1))
    difference = np.max(abs(dials - expected)) / np.max(abs(expected))
    if not difference <= 1e-8:
        raise RuntimeError(f"The dials in C differ by {difference:.0e} of the largest.")
    label = f"a step in C against `step`, {name}: {len(controller.B)} states"
    detail = (
        f"{1e6 * fast / REPEATS / PERIODS:.2f} µs against {1e6 * slow / PERIODS:.0f} µs, "
        f"at a limit in {held:.0%} of the periods, difference {difference:.0e}"
    )
    print(line(label, detail, np.array([fast / REPEATS / slow]), "≤ 0.1×"))


if __name__ == "__main__":
    problem, hardware = office()
    print(HEADER)
    with warnings.catch_warnings(action="ignore"):
        plain = sc.place(problem, period=60, **hardware)
        compare("office", plain)
        points = [device.centre for device in plain.devices]
        heaters = replace(hardware["actuators"], fixed=points)
        sensors = replace(hardware["sensors"], fixed=plain.sensors)
        summing = sc.place(problem, actuators=heaters, sensors=sensors, period=60, integral=3600)
        compare("with integral", summing)
