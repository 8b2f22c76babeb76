"""The entries of a summary that describe the devices and the sensors of a design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..linalg.scalars import from_pairs
from ..runtime import checks
from ..runtime.checks import ROUND_OFF
from ..runtime.parallel import Array, total
from ..summaries.devices import Actuator, Devices, Sensor, SensorTable
from .installation import Installation

# The size of a footprint is integrated to about this share.
_QUADRATURE = 5e-3


def described_parts(installed: Installation, dials: Sequence[Sequence[Array]]) -> dict[str, Any]:
    """The summary's `devices`, `sensors`, `sensor_table`, `parts_list` and `coverage`. Collective.

    Args:
        installed: The chosen parts.
        dials: For each scenario: the mean, the variance and the saturation of each dial's entries.
    """
    setup, sites = installed.catalogue.setup, installed.catalogue.devices
    numbers = installed.devices
    comm, dim = setup.nodes.comm, setup.nodes.mesh.geometry.dim
    chances = np.array([scenario.probability for scenario in setup.reduction.scenarios])
    means, variances, saturations = np.swapaxes(dials, 0, 1)
    mean, saturation = chances @ means, chances @ saturations
    variance = chances @ (variances + (means - mean) ** 2)
    centres, sizes, weights = (
        sites.candidates.share(values, numbers)
        for values in (sites.points, sites.sizes, sites.efforts)
    )
    squares = (mean**2 + variance).reshape(len(numbers), -1).sum(axis=1)
    efforts = squares * weights
    peaks = np.sqrt(squares) * sites.candidates.share(sites.peaks, numbers)
    if setup.is_complex:
        mean, saturation = from_pairs(mean[:, None]), saturation[::2]
        variance = variance[::2] + variance[1::2]

    def entry(values: Array, index: int) -> float | tuple[float, ...]:
        own = values.reshape(len(numbers), -1)[index].tolist()
        return tuple(own) if sites.shape else own[0]

    devices = [
        Actuator(
            tuple(centres[i].tolist()),
            float(sizes[i]),
            float(efforts[i] / (efforts.sum() or 1)),
            float(peaks[i]),
            *(entry(values, i) for values in (mean, np.sqrt(variance), saturation)),
            **vars(label),
        )
        for i, label in enumerate(installed.device_labels)
    ]
    points = np.vstack([np.zeros((0, dim)), *(group.fixed for group in installed.parts.sensors)])
    pairs = zip(points.tolist(), installed.sensor_labels, strict=True)
    coverage = float(sizes.sum()) / total(comm, setup.reduction.cost.weights)
    return {
        "devices": Devices(devices),
        "sensors": points,
        "sensor_table": SensorTable(Sensor(tuple(p), **vars(label)) for p, label in pairs),
        "parts_list": installed.parts,
        "coverage": checks.at_most(
            "The coverage", coverage, 1.0, ROUND_OFF + _QUADRATURE * (not sites.nodal)
        ),
    }
