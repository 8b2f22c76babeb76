"""The optimisation problem as the solvers see it: arrays, a communicator and an oracle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...linalg.noise import Keys
from ...linalg.petsc_state import Options
from ...linalg.tall import row_dots
from ...runtime.parallel import Array, Indices, Mask, sum_arrays, total


def _no_product(block: Array) -> Array:
    raise TypeError("This response has no product with its Hessian.")


@dataclass(frozen=True)
class Tracking:
    """One scenario's `Response`, with the tracking cost `uncontrolled − ⟨E, Z⟩ + ½ ⟨Z, H Z⟩`.

    The control `Z` has a column for its mean and one for each mode. Its rows are scaled by the
    roots of the nodal weights, and all of it by the root of the scenario's probability.

    Attributes:
        uncontrolled: The cost at Z = 0.
        loads: E, which is the adjoint at Z = 0.
        factor: `U Λ^½`, whose square approximates H from below.
        evaluate: Gives the cost of a control and its adjoint `E − H Z`, by true PDE solves. It
            also takes the leading columns alone. The cost is then right only for the mean alone.
        product: Multiplies any block by H, by true PDE solves. Bounds and α = 0 need it.
    """

    uncontrolled: float
    loads: Array
    factor: Array
    evaluate: Callable[[Array], tuple[float, Array]]
    product: Callable[[Array], Array] = _no_product

    @classmethod
    def quadratic(
        cls,
        comm: MPI.Comm,
        uncontrolled: float,
        loads: Array,
        factor: Array,
        product: Callable[[Array], Array],
    ) -> "Tracking":
        """The response that is evaluated by its `product` alone."""

        def evaluate(control: Array) -> tuple[float, Array]:
            adjoint = np.subtract(loads, product(control), order="C")
            gain = total(comm, row_dots(loads, control) + row_dots(adjoint, control)) / 2
            return uncontrolled - gain, adjoint

        return cls(uncontrolled, loads, factor, evaluate, product)


@dataclass(frozen=True)
class ControlCost:
    """The cost `Σ w (α/2 rms² + β rms)` over this rank's nodes, of `block_size` rows each."""

    comm: MPI.Comm
    weights: Array
    block_size: int
    alpha: float

    def per_row(self, nodal: Array) -> Array:
        """Repeat a value at each node for its rows."""
        return nodal if self.block_size == 1 else np.repeat(nodal, self.block_size)

    def per_node(self, values: Array) -> Array:
        """Add up the values in each node's rows."""
        return values if self.block_size == 1 else values.reshape(-1, self.block_size).sum(axis=1)

    def rows(self, nodes: Indices) -> Indices:
        """The rows of some nodes."""
        return (nodes[:, None] * self.block_size + np.arange(self.block_size)).ravel()

    def on(self, nodes: Indices) -> "ControlCost":
        """The cost over some nodes only."""
        return ControlCost(self.comm, self.weights[nodes], self.block_size, self.alpha)

    def coverage(self, support: Mask) -> float:
        """The share of the control region that some nodes take. Collective."""
        covered, whole = sum_arrays(self.comm, [self.weights[support].sum(), self.weights.sum()])
        return float(covered / whole)

    def dots(self, left: Sequence[Array], right: Sequence[Array]) -> Array:
        """The expected dot product at each node of two scaled fields, over all scenarios."""
        rows = sum(row_dots(a, b) for a, b in zip(left, right, strict=True))
        return self.per_node(np.asarray(rows)) / self.weights

    def rms(self, scaled: Sequence[Array]) -> Array:
        """The root mean square at each node of a scaled field, over all scenarios."""
        return np.sqrt(self.dots(scaled, scaled))

    def density(self, beta: float, rms: Array) -> Array:
        """The cost at each node."""
        return self.weights * rms * (self.alpha / 2 * rms + beta)

    def gap_density(self, beta: float, rms: Array, adjoint_rms: Array, dots: Array) -> Array:
        """The duality gap at each node, where `dots` pairs the control with the adjoint."""
        conjugate = np.maximum(adjoint_rms - beta, 0) ** 2 / (2 * self.alpha)
        return self.density(beta, rms) + self.weights * (conjugate - dots)


@dataclass(frozen=True)
class SparseProblem:
    """Minimise the sum of the tracking costs and one control cost, which they share.

    The `keys` are a random number for each node that does not depend on the partition.
    """

    cost: ControlCost
    scenarios: Sequence[Tracking]
    options: Options
    keys: Keys

    @property
    def uncontrolled(self) -> float:
        """The objective of the zero control."""
        return sum(scenario.uncontrolled for scenario in self.scenarios)

    def mean_alone(self) -> "SparseProblem":
        """The problem of a control that cannot respond to the loads."""
        return replace(self, scenarios=[replace(s, loads=s.loads[:, :1]) for s in self.scenarios])

    def only(self, index: int) -> "SparseProblem":
        """The problem of one of the scenarios."""
        return replace(self, scenarios=[self.scenarios[index]])
