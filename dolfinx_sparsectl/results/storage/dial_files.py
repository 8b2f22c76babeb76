"""Dials and sensors as JSON, which is all that a controller needs of a save."""

import math
from typing import Any

import numpy as np

from ...laws.dial_law import DialProgram
from .schema import DamageError

# Each array's axes run over the entries of the dials (d) or of the readings (r).
_AXES = {
    "hessian": "dd",
    "load": "d",
    "lower": "d",
    "upper": "d",
    "readings": "r",
    "feedthrough": "rd",
    "gain": "dr",
    "mean": "d",
    "variance": "d",
}
# From format version 3 on. The axis k runs over random coordinates, and has any length.
_FOR_FAILURES = {"noise": "r", "sensitivity": "rk", "load_sensitivity": "dk"}
_MAY_BE_INFINITE = {"lower", "upper", "amplitude"}


def encode_dials(law: DialProgram) -> dict[str, Any]:
    """An infinite limit becomes text, which NumPy's `array(..., float)` reads."""
    content = {
        name: getattr(law, name).tolist()
        for name in _AXES | (_FOR_FAILURES if law.noise is not None else {})
    }
    if law.amplitude is not None:
        content["amplitude"] = law.amplitude.tolist()
    for name in content.keys() & _MAY_BE_INFINITE:
        content[name] = [value if math.isfinite(value) else str(value) for value in content[name]]
    return content | {"reading_shape": list(map(int, law.reading_shape))}


def decode_dials(content: dict[str, Any], dials: int, sensors: int) -> DialProgram:
    """Check and read a law with so many entries of dials, and of sensors before their shape."""
    shape = tuple(map(int, content["reading_shape"]))
    sizes = {"d": dials, "r": sensors * math.prod(shape)}
    layout = _AXES
    if "noise" in content:
        layout, sizes["k"] = _AXES | _FOR_FAILURES, len(content["load_sensitivity"][0])
    arrays = {
        name: np.array(content[name], dtype=float).reshape([sizes[axis] for axis in axes])
        for name, axes in layout.items()
    }
    if "amplitude" in content:
        arrays["amplitude"] = np.array(content["amplitude"], dtype=float).reshape(-1)
        if not (np.all(arrays["amplitude"] > 0) and dials % len(arrays["amplitude"]) == 0):
            raise DamageError("the amplitudes of the dials are impossible")
    law = DialProgram(**arrays, reading_shape=shape)
    finite = all(np.isfinite(a).all() for n, a in arrays.items() if n not in _MAY_BE_INFINITE)
    if not (finite and np.all(law.lower <= law.upper) and np.all(np.diag(law.hessian) > 0)):
        raise DamageError("the law of the dials has impossible numbers")
    return law
