"""Complex maps as real ones, on blocks whose rows are real and imaginary parts in turn."""

from dataclasses import dataclass

import numpy as np

from ..linalg.scalars import from_pairs, to_pairs
from ..linalg.sparse import LinearMap
from ..runtime.parallel import Array


@dataclass(frozen=True)
class RealForm:
    """A map into complex vectors, from complex or `from_real` ones.

    The real transpose is the complex adjoint, so the reduction needs no conjugate.
    """

    map: LinearMap
    from_real: bool = False

    def apply(self, block: Array) -> Array:
        """Multiply by the map."""
        return to_pairs(self.map.apply(block if self.from_real else from_pairs(block)))

    def apply_transpose(self, block: Array) -> Array:
        """Multiply by its adjoint."""
        image = self.map.apply_transpose(from_pairs(block).conj())
        return np.asfortranarray(image.real) if self.from_real else to_pairs(image.conj())
