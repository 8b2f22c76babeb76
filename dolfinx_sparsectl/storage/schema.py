"""The names in a save, and its version. Later releases must keep reading what is named here."""

import hashlib
import json
import re
import secrets
from typing import Any

FORMAT = "dolfinx_sparsectl"
# The newest version. A save has the lowest one that can hold its law.
VERSION = 5

MANIFEST = "manifest.json"
SUMMARY = "summary.json"
DEVICES = "devices.csv"
SENSORS = "sensors.csv"
FIELDS = "fields.vtu"
LAW = "law.json"
CONTROLLER = "controller.json"
SCRIPT = "controller.py"

# These lie beside the manifest, for people and their tools. All else is in the data folder.
VIEWS = (SUMMARY, DEVICES, FIELDS, SENSORS, CONTROLLER, SCRIPT)
# Only designs with sensors, or with a controller, have the other views.
REQUIRED = (LAW, SUMMARY, DEVICES, FIELDS)
# These run a plant, so those of an earlier save must never lie beside a newer law.
RUNNING = (CONTROLLER, SCRIPT)

# Loading reads none of these, and so never runs the script.
FOR_PEOPLE = (DEVICES, FIELDS, SENSORS, SCRIPT)

# The keys of the JSON files, in the order in which every version writes those that it has.
_KEYS = {
    SUMMARY: "format format_version versions method alpha beta objective uncontrolled_objective "
    "tracking_error effort coverage gap mode_error converged rank modes lower_bound layout_gap "
    "linearisation_error standard_error hardware inputs iterations parameters devices history",
    LAW: "mesh region_dimension nodes scenarios complex",
    CONTROLLER: "period delay dial_shape reading_shape A B C D windup applied prediction spread "
    "metric lower upper radii mean_dials mean_readings blueprint inputs demands jumps max_steps "
    "braking sum_metric depth schedule",
}

_ARRAY = re.compile(
    r"(points|cells|region|support|active|nodes_\d+_(points|table)|(controls|input_controls|rows)_\d+"
    r"|(mean|functionals)_\d+_\d+|shared_\d+_[a-z]+)\.npy"
)


class DamageError(Exception):
    """Something in a save is not as it was written."""


class NewerFormatError(Exception):
    """A later release wrote the save."""


def is_our_file(name: str) -> bool:
    """Whether a save may hold a file of this name."""
    return name in (MANIFEST, LAW, *VIEWS) or bool(_ARRAY.fullmatch(name))


def data_name(token: str | None = None) -> str:
    """A new name for a data folder. Its second half checks the first, so no user hits on it."""
    token = token or secrets.token_hex(4)
    return f"law-{token}{hashlib.sha256(token.encode()).hexdigest()[:8]}"


def is_data_name(name: Any) -> bool:
    """Whether `data_name` made this name."""
    match = isinstance(name, str) and re.fullmatch(r"law-([0-9a-f]{8})[0-9a-f]{8}", name)
    return bool(match and name == data_name(match[1]))


def to_json(content: dict[str, Any]) -> bytes:
    """Strict JSON in ASCII."""
    return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()


def in_order(content: dict[str, Any], name: str) -> bytes:
    """A JSON file with just its own keys, as every version writes it."""
    known = {key: content[key] for key in _KEYS[name].split() if key in content}
    return (
        (json.dumps(known, allow_nan=False) + "\n").encode()
        if name == CONTROLLER
        else to_json(known)
    )


def as_written(text: bytes, name: str) -> bytes:
    """Undo what editors do to a JSON file: other line ends and indents, and keys of the user's."""
    return in_order(from_json(text, name), name)


def from_json(text: bytes, name: str) -> dict[str, Any]:
    """Parse an object, and refuse it if it declares a version that we do not know."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DamageError(f"{name} is cut off or is not JSON ({error})") from error
    if not isinstance(content, dict):
        raise DamageError(f"{name} does not hold a JSON object")
    version = content.get("format_version")
    if content.get("format") == FORMAT and isinstance(version, int) and version > VERSION:
        raise NewerFormatError(
            f"it has format version {version}, which is newer than version {VERSION} that this "
            "release reads. Upgrade dolfinx_sparsectl"
        )
    return content
