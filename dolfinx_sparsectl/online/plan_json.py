"""A controller's plan as lists and numbers, and back."""

import math
from typing import Any

import numpy as np

from .compensator import Compensator
from .emphasis import Demands
from .limits import Limits
from .ndarrays import Array
from .plan import ControllerPlan
from .sampled_plant import MeanResponse, SampledPlant
from .schedule import Schedule
from .signals import Failures
from .synthesis import DesignModels

# The axes of each array: devices (k), dials (d), readings (r), states (n), states and dials (j),
# known inputs (p), and a schedule's periods (t) and their ends (e).
_LAW_AXES = {
    "A": "nn",
    "B": "nr",
    "C": "dn",
    "D": "dr",
    "windup": "nd",
    "applied": "nd",
    "prediction": "rn",
    "spread": "r",
    "metric": "dd",
    "mean_dials": "d",
    "mean_readings": "r",
}
_PLANT_AXES = {
    "transition": "nn",
    "inputs": "nd",
    "applied": "nd",
    "disturbance": "nn",
    "outputs": "rn",
    "noise": "r",
    "tracking": "jj",
    "prices": "d",
}
_MEAN_AXES = {"load": "d", "hessian": "dd", "readings": "r", "gain": "rd"}
LIMIT_AXES = {"lower": "d", "upper": "d", "radii": "k"}
# From format version 4 on. These are left out if they are `None`.
_LAW_EXTRAS = {"jumps": "np", "max_steps": "d", "sum_metric": "dd"}
_PLANT_EXTRAS = {"jumps": "np"}
INPUT_AXES = {"input_loads": "dp", "input_readings": "rp"}
# From format version 5 on.
_SCHEDULE_AXES = {"dials": "td", "readings": "er"}
_OPTIONAL = _LAW_EXTRAS.keys() | INPUT_AXES.keys()
_UNBOUNDED = LIMIT_AXES.keys() | {"max_steps"}


def encode_arrays(holder: Any, axes: dict[str, str]) -> dict[str, Any]:
    """Some attributes as lists. An infinite limit becomes text, as strict JSON has no infinity."""
    arrays = {name: getattr(holder, name) for name in axes}
    content = {name: array.tolist() for name, array in arrays.items() if array is not None}
    for name in content.keys() & _UNBOUNDED:
        content[name] = [value if math.isfinite(value) else str(value) for value in content[name]]
    return content


def decode_arrays(
    content: dict[str, Any], axes: dict[str, str], sizes: dict[str, int]
) -> dict[str, Array]:
    """The inverse of `encode_arrays`. It raises a `ValueError` for a wrong shape or number."""
    arrays = {
        n: np.array(content[n], dtype=float).reshape([sizes[k] for k in own])
        for n, own in axes.items()
        if n in content or n not in _OPTIONAL
    }
    finite = all(np.isfinite(array).all() for n, array in arrays.items() if n not in _UNBOUNDED)
    finite &= bool(np.all(arrays.get("max_steps", 1) > 0))
    if not finite or not np.all(arrays.get("lower", 0) <= arrays.get("upper", 0)):
        raise ValueError("the law has impossible numbers")
    return arrays


def encode_plan(plan: ControllerPlan) -> dict[str, Any]:
    """The controller of the whole hardware, and the small models."""
    law, blueprint = plan.whole, plan.blueprint
    plants = [
        encode_arrays(plant, _PLANT_AXES | _PLANT_EXTRAS)
        | {"within": float(plant.within), "probability": float(plant.probability)}
        | {
            "mean": encode_arrays(plant.mean, _MEAN_AXES | INPUT_AXES)
            | {"constant": float(plant.mean.constant)}
        }
        for plant in blueprint.plants
    ]
    demands = blueprint.demands
    steered = {
        "inputs": plan.inputs,
        "braking": law.braking,
        "depth": law.depth,
        "demands": {"integral": demands.integral, "margin": demands.margin}
        | ({"follows": True} if demands.follows else {}),
    }
    content = (steered if demands or plan.inputs else {}) | {
        "period": plan.period,
        "delay": plan.delay,
        "dial_shape": list(map(int, plan.dial_shape)),
        "reading_shape": list(map(int, plan.reading_shape)),
        **encode_arrays(law, _LAW_AXES | _LAW_EXTRAS),
        **encode_arrays(law.limits, LIMIT_AXES),
        "blueprint": encode_arrays(blueprint.limits, LIMIT_AXES)
        | {"caution": blueprint.caution, "plants": plants},
    }
    if plan.schedule is not None:
        content["schedule"] = encode_arrays(plan.schedule, _SCHEDULE_AXES)
    return content


def decode_plan(content: dict[str, Any]) -> ControllerPlan:
    """The inverse of `encode_plan`."""
    dials, readings = (tuple(map(int, content[name])) for name in ("dial_shape", "reading_shape"))
    inputs = {name: float(value) for name, value in content.get("inputs", {}).items()}
    sizes = {"k": dials[0], "d": math.prod(dials), "r": math.prod(readings), "p": len(inputs)}
    design = content["blueprint"]
    own, stated = (Limits.of(**decode_arrays(c, LIMIT_AXES, sizes)) for c in (content, design))
    matrices = decode_arrays(content, _LAW_AXES | _LAW_EXTRAS, sizes | {"n": len(content["A"])})
    braking, depth = (float(content.get(name, 0)) for name in ("braking", "depth"))
    law = Compensator(**matrices, limits=own, braking=braking, depth=depth)
    demands = Demands(**content.get("demands", {}), max_steps=law.max_steps)

    def plant(entry: dict[str, Any]) -> SampledPlant:
        order, mean = len(entry["transition"]), entry["mean"]
        own = sizes | {"n": order, "j": order + sizes["d"]}
        return SampledPlant(
            **decode_arrays(entry, _PLANT_AXES | _PLANT_EXTRAS, own),
            within=float(entry["within"]),
            mean=MeanResponse(
                float(mean["constant"]), **decode_arrays(mean, _MEAN_AXES | INPUT_AXES, sizes)
            ),
            probability=float(entry["probability"]),
        )

    plants = tuple(map(plant, design["plants"]))
    blueprint = DesignModels(plants, stated, float(design["caution"]), demands)
    period, delay = float(content["period"]), int(content["delay"])
    if not (period > 0 and delay >= 0 and blueprint.plants):
        raise ValueError("the controller has impossible numbers")
    schedule = _decode_schedule(content["schedule"], sizes) if "schedule" in content else None
    laws = {Failures(): law}
    return ControllerPlan(laws, blueprint, period, delay, dials, readings, inputs, schedule)


def _decode_schedule(content: dict[str, Any], sizes: dict[str, int]) -> Schedule:
    periods = len(content["dials"])
    own = sizes | {"t": periods, "e": periods + 1}
    return Schedule(**decode_arrays(content, _SCHEDULE_AXES, own))
