"""The numbers of a solve as JSON, and the devices as CSV."""

import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy
from petsc4py import PETSc
from slepc4py import SLEPc

from ...solvers.records import Iteration
from ...version import __version__
from ..devices import Device, Devices
from ..summary import Summary
from . import schema

# The format lists its own keys, so that a new attribute of `Summary` cannot change it unnoticed.
_SCALARS = {
    "method": str,
    "alpha": float,
    "beta": float,
    "objective": float,
    "uncontrolled_objective": float,
    "tracking_error": float,
    "effort": float,
    "coverage": float,
    "gap": float,
    "mode_error": float,
    "converged": bool,
    "rank": int,
    "modes": int,
}
_NOT_FINITE = ("nan", "inf", "-inf")


def library_versions() -> dict[str, str]:
    """The versions of the software that is running."""
    vendor, numbers = MPI.get_vendor()
    return {
        "dolfinx_sparsectl": __version__,
        "dolfinx": dolfinx.__version__,
        "basix": basix.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, numbers))}",
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "python": platform.python_version(),
    }


def encode(summary: Summary, versions: Mapping[str, str], format_version: int) -> dict[str, Any]:
    """The content of `summary.json`."""
    return _plain(
        {
            "format": schema.FORMAT,
            "format_version": format_version,
            "versions": versions,
            **{name: kind(getattr(summary, name)) for name, kind in _SCALARS.items()},
            "lower_bound": summary.lower_bound,
            "layout_gap": summary.layout_gap,
            "iterations": summary.iterations,
            "parameters": summary.parameters,
            "devices": [asdict(device) for device in summary.devices],
            "history": [asdict(step) for step in summary.history],
        }
    )


def decode(content: dict[str, Any]) -> Summary:
    """The inverse of `encode`."""
    devices = (
        Device(
            tuple(map(float, entry["centre"])),
            *(float(entry[name]) for name in ("size", "effort_share", "peak_rms")),
        )
        for entry in content["devices"]
    )
    history = (
        Iteration(
            float(entry["objective"]),
            float(entry["gradient_norm"]),
            int(entry["cg_iterations"]),
            float(entry["cost"]),
            None if entry["gap"] is None else float(entry["gap"]),
        )
        for entry in content["history"]
    )
    return Summary(
        **{name: kind(content[name]) for name, kind in _SCALARS.items()},
        parameters={name: _restored(value) for name, value in content["parameters"].items()},
        devices=Devices(devices),
        history=tuple(history),
        lower_bound=None if content.get("lower_bound") is None else float(content["lower_bound"]),
    )


def _plain(value: Any) -> Any:
    """Convert to what strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, Sequence) else repr(value)


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    return float(value) if value in _NOT_FINITE else value


def devices_csv(devices: Devices, dim: int) -> bytes:
    """A header and numbers. No text of a user goes in, so a spreadsheet finds no formula."""
    lines = [["device", *"xyz"[:dim], "size", "effort_share", "peak_rms"]]
    for index, device in enumerate(devices):
        values = (*device.centre, device.size, device.effort_share, device.peak_rms)
        lines.append([str(index), *(repr(float(value)) for value in values)])
    return "".join(",".join(line) + "\n" for line in lines).encode()
