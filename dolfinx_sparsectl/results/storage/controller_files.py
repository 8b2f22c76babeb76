"""A controller in a save: its numbers as JSON, and a script that runs them with NumPy alone."""

import ast
import inspect
import json
import math
from typing import Any

from ...laws import controller, plan_json
from ...laws.controller import ControllerPlan
from ...laws.feedback_law import FeedbackLaw
from ...laws.plan_json import decode_arrays, encode_arrays, encode_plan
from ...runtime import errors
from ...solvers.feedback import (
    compensator,
    innovations,
    limited_loop,
    linear_loop,
    nearest_dials,
    riccati,
    sampled_plant,
    synthesis,
    truncation,
    tuning,
)
from ...solvers.feedback.continuous import DeviceRows, SensorRows
from ...version import __version__
from . import schema

# The modules that a controller needs, each after those that it imports. They import nothing but
# NumPy, the standard library and each other, and no two define the same name.
_MODULES = (
    errors,
    riccati,
    sampled_plant,
    compensator,
    nearest_dials,
    linear_loop,
    innovations,
    truncation,
    limited_loop,
    tuning,
    synthesis,
    controller,
    plan_json,
)
_HEAD = f'''"""Runs {schema.CONTROLLER} with NumPy alone. From dolfinx_sparsectl {__version__}.

    from controller import load

    dials = load().step(readings)
"""

from __future__ import annotations

import json
from pathlib import Path
'''
_TAIL = f'''

def load(path=None):
    """A fresh controller at rest, from a file or by default the one beside this script."""
    path = Path(path or Path(__file__).with_name("{schema.CONTROLLER}"))
    return Controller(decode_plan(json.loads(path.read_text())))
'''
_DEVICE_AXES = dict.fromkeys(("efforts", "lower", "upper", "lags", "amplitudes", "components"), "d")
_SENSOR_AXES = dict.fromkeys(("noise", "lags", "derivatives"), "r")
_MOMENT_AXES = dict.fromkeys(("mean", "variance"), "d")


def controller_files(plan: ControllerPlan) -> dict[str, bytes]:
    """The two files, by name. The script is our own source, and holds no text of the user's."""
    parts = [_HEAD]
    for module in _MODULES:
        source = inspect.getsource(module)
        lines, (docstring, *body) = source.splitlines(keepends=True), ast.parse(source).body
        for node in [docstring, *(n for n in body if isinstance(n, ast.ImportFrom) and n.level)][
            ::-1
        ]:
            del lines[node.lineno - 1 : node.end_lineno]
        parts.append(f"\n\n# {module.__name__}\n" + "".join(lines))
    numbers = json.dumps(encode_plan(plan), allow_nan=False) + "\n"
    return {schema.CONTROLLER: numbers.encode(), schema.SCRIPT: "".join([*parts, _TAIL]).encode()}


def encode_feedback(law: FeedbackLaw) -> dict[str, Any]:
    """What a scenario's law holds beside the controller."""
    rows = {
        "devices": encode_arrays(law.devices, _DEVICE_AXES),
        "sensors": encode_arrays(law.sensors, _SENSOR_AXES),
    }
    return rows | encode_arrays(law, _MOMENT_AXES)


def decode_feedback(content: dict[str, Any], plan: ControllerPlan) -> tuple[Any, ...]:
    """The fields that `FeedbackLaw` adds to `Law`."""
    sizes = {"d": math.prod(plan.dial_shape), "r": math.prod(plan.reading_shape)}
    devices = DeviceRows(**decode_arrays(content["devices"], _DEVICE_AXES, sizes))
    sensors = SensorRows(**decode_arrays(content["sensors"], _SENSOR_AXES, sizes))
    return (plan, devices, sensors, *decode_arrays(content, _MOMENT_AXES, sizes).values())
