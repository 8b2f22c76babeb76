"""The affine map from a realisation to its control, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx import fem

from ..linalg.tall import row_dots
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective
from ..spaces.nodes import Nodes
from ..spaces.values import as_floats
from ..uncertainty.source import Coordinates
from .dial_law import DialLaw
from .transfer import Transfer


@dataclass(frozen=True)
class Projection:
    """Turns the realisations of one source into amplitudes of the modes.

    Attributes:
        coordinates: The rows of a realisation that this rank holds.
        mean: The source's mean in those rows.
        functionals: One column for each mode.
    """

    coordinates: Coordinates
    mean: Array
    functionals: Array
    # Only the last one is kept, since it keeps its mesh alive.
    _transfers: list[Transfer] = field(default_factory=list, init=False, repr=False)

    @property
    def kind(self) -> str:
        """What the source is, for messages."""
        return "a field" if isinstance(self.coordinates, Nodes) else "an array of amplitudes"

    def read(self, value: Any, name: str) -> Array:
        """Check a realisation, and return this rank's rows of it. Collective."""
        nodes = self.coordinates
        if not (isinstance(nodes, Nodes) and isinstance(value, fem.Function)):
            return nodes.read(value, name)
        mesh = value.function_space.mesh
        if mesh.ufl_domain() == nodes.mesh.ufl_domain():
            return nodes.read(value, name)
        if not any(mesh.ufl_domain() == known.mesh.ufl_domain() for known in self._transfers):
            self._transfers[:] = [Transfer(nodes, mesh, name)]
        values = self._transfers[0].read(value, name)
        with collective(nodes.comm):
            return as_floats(values, name)


@dataclass(frozen=True)
class Feedback:
    """The law of one scenario: `u = controls @ [1, Σ functionalsᵀ (m − mean)]`.

    Attributes:
        probability: The scenario's weight.
        projections: One for each source.
        controls: The mean control and that of each mode, in the rows of the law's active nodes.
        dials: For hardware, the sum is δ of this law, and the dials take its place in `u`. The
            `controls` are then zero and those of a dial of one.
    """

    probability: float
    projections: tuple[Projection, ...]
    controls: Array
    dials: DialLaw | None = None

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of the control in each row."""
        modes = self.controls[:, 1:]
        if self.dials is None:
            return self.controls[:, 0], row_dots(modes.conj(), modes).real
        return modes @ self.dials.mean, abs(modes) ** 2 @ self.dials.variance

    def deviations(self, realisations: Sequence[Any]) -> list[Array]:
        """Check one realisation of each source, and subtract its mean. Collective."""
        if not realisations and self.controls.shape[1] == 1:
            return [np.zeros(len(projection.mean)) for projection in self.projections]
        if len(realisations) != len(self.projections):
            raise InputError(
                f"The number of realisations is wrong: got {len(realisations)}, but the problem "
                f"has {len(self.projections)} in uncertainty. Pass one for each, in that order."
            )
        return [
            projection.read(value, f"For {projection.kind}, realisation {index}") - projection.mean
            for index, (projection, value) in enumerate(
                zip(self.projections, realisations, strict=True)
            )
        ]

    def local_amplitudes(self, deviations: Sequence[Array]) -> Array:
        """This rank's share of the amplitudes of the modes."""
        amplitudes = np.zeros(self.controls.shape[1] - 1)
        for projection, deviation in zip(self.projections, deviations, strict=True):
            amplitudes += deviation @ projection.functionals
        return amplitudes
