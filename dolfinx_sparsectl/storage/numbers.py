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

from ..runtime.table import as_csv
from ..solvers.core.solution import Iteration
from ..summaries.devices import (
    Actuator,
    Device,
    Devices,
    Label,
    Sensor,
    SensorTable,
    device_columns,
    sensor_columns,
)
from ..summaries.parts import Parts
from ..summaries.summary import Restrictions, Summary
from ..version import __version__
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
_OF_CONTROLLERS = {"stability": str, "constant_objective": float, "unlimited_objective": float}
_LABEL = {"group": int, "name": str, "price": float, "region": str}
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


def encode(summary: Summary, versions: Mapping[str, str], least_version: int) -> dict[str, Any]:
    """The content of `summary.json`, with the lowest format version that holds it and the law."""
    has_parts = summary.parts_list is not None
    hardware = _encode_hardware(summary) if has_parts or summary.restrictions else {}
    version = 3 if has_parts else 2 if hardware else 1
    if summary.inputs or summary.parameters.keys() & {"rate_limit", "integral", "margin"}:
        version = 4
    nonlinear = {"linearisation_error": summary.linearisation_error} if summary.is_nonlinear else {}
    version = 5 if nonlinear else version
    error = {"standard_error": summary.standard_error} if summary.standard_error else {}
    return plain(
        {
            "format": schema.FORMAT,
            "format_version": max(least_version, version),
            "versions": versions,
            **{name: kind(getattr(summary, name)) for name, kind in _SCALARS.items()},
            "lower_bound": summary.lower_bound,
            "layout_gap": summary.layout_gap,
            **nonlinear,
            **(hardware or error),
            **({"inputs": summary.inputs} if summary.inputs else {}),
            "iterations": summary.iterations,
            "parameters": summary.parameters,
            "devices": [_encode_device(device) for device in summary.devices],
            "history": [asdict(step) for step in summary.history],
        }
    )


def decode(content: dict[str, Any], summary_type: type[Summary]) -> Summary:
    """The inverse of `encode`."""
    hardware = content.get("hardware")
    error: dict[str, Any] = {"standard_error": float(content.get("standard_error", 0))}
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
    return summary_type(
        **{name: kind(content[name]) for name, kind in _SCALARS.items()},
        parameters={name: _restored(value) for name, value in content["parameters"].items()},
        devices=Devices(map(_decode_device, content["devices"])),
        history=tuple(history),
        inputs={name: float(value) for name, value in content.get("inputs", {}).items()},
        lower_bound=_optional(content.get("lower_bound")),
        linearisation_error=_optional(content.get("linearisation_error")),
        **(error if hardware is None else _decode_hardware(hardware)),
    )


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def _encode_hardware(summary: Summary) -> dict[str, Any]:
    hardware: dict[str, Any] = {
        "sensors": summary.sensors,
        "restrictions": summary.restrictions and asdict(summary.restrictions),
        "standard_error": summary.standard_error,
    }
    hardware |= {n: value for n in _OF_CONTROLLERS if (value := getattr(summary, n)) is not None}
    if summary.parts_list is not None:
        hardware["parts"] = summary.parts_list.encode()
        hardware["sensor_labels"] = [_encode_label(sensor) for sensor in summary.sensor_table]
    return {"hardware": hardware}


def _decode_hardware(content: dict[str, Any]) -> dict[str, Any]:
    given = content["restrictions"]
    costs = (float(given[name]) for name in ("free", "limited", "sensed"))
    labels = content.get("sensor_labels", [{}] * len(content["sensors"]))
    return {
        "sensors": np.array(content["sensors"], dtype=float),
        "sensor_table": SensorTable(
            Sensor(tuple(map(float, point)), **_decode_label(label))
            for point, label in zip(content["sensors"], labels, strict=True)
        ),
        "restrictions": None if given is None else Restrictions(*costs),
        "parts_list": Parts.decode(content["parts"]) if "parts" in content else None,
        "standard_error": float(content["standard_error"]),
        **{name: kind(content[name]) for name, kind in _OF_CONTROLLERS.items() if name in content},
    }


def _encode_label(label: Label) -> dict[str, Any]:
    """The entries of a label that differ from those of a part in a single, plain group."""
    values = {name: getattr(label, name) for name in _LABEL}
    return {name: value for name, value in values.items() if value != getattr(Label(), name)}


def _decode_label(entry: dict[str, Any]) -> dict[str, Any]:
    return {name: kind(entry[name]) for name, kind in _LABEL.items() if name in entry}


def _encode_device(device: Device) -> dict[str, Any]:
    entry = {name: value for name, value in asdict(device).items() if name not in _LABEL}
    entry |= _encode_label(device) if isinstance(device, Label) else {}
    if np.iscomplexobj(mean := entry.get("dial_mean", 0)):
        entry |= {"dial_mean": np.real(mean), "dial_mean_imag": np.imag(mean)}
    return entry


def _decode_device(entry: dict[str, Any]) -> Device:
    centre = tuple(map(float, entry["centre"]))
    size, share, peak = (float(entry[name]) for name in ("size", "effort_share", "peak_rms"))
    if "dial_mean" not in entry:
        return Device(centre, size, share, peak)
    mean, std, saturation = (
        np.array(entry[n], float) for n in ("dial_mean", "dial_std", "saturation")
    )
    if "dial_mean_imag" in entry:
        mean = mean + 1j * np.array(entry["dial_mean_imag"], float)
    return Actuator(
        centre,
        size,
        share,
        peak,
        *(_restored(a.tolist()) for a in (mean, std, saturation)),
        **_decode_label(entry),
    )


def plain(value: Any) -> Any:
    """Convert to what strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, Sequence) else repr(value)


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_restored, value))
    return float(value) if value in _NOT_FINITE else value


def tables(summary: Summary, dim: int) -> dict[str, bytes]:
    """The CSV files."""
    files = {schema.DEVICES: as_csv(device_columns(summary.devices, dim)).encode()}
    if len(summary.sensors):
        files[schema.SENSORS] = as_csv(sensor_columns(summary.sensor_table, dim)).encode()
    return files
