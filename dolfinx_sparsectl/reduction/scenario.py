"""One scenario of a reduced model: its spectrum, its modes, and true solves with them."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..linalg.shell import conjugate_gradients
from ..linalg.tall import combine, inner, whitening
from ..response.maps import SteadyResponse
from ..runtime.parallel import Array, largest
from ..solvers.core.costs import Tracking
from ..solvers.core.woodbury import inverse_root
from .modes import Modes

# True solves hold three blocks at once, which makes the peak of the memory. So a block has at most
# 100 MB on a rank, unless it gets so narrow that reading the factor outweighs solving its columns.
_MOST_ENTRIES = 12_500_000
_NARROWEST = 12


class ReducedScenario:
    """The tracking cost of one scenario, in terms of the mean and the retained modes.

    Attributes:
        response: The problem's maps.
        probability: The scenario's weight.
        loads: The paper's `e_0 … e_r̃`, times the root of the probability.
        functionals: For each source, the matrix that takes a realisation less its mean to the
            amplitudes of the modes.
        variance: The variance of the observed state without control.
        omitted: The part of `variance` that the modes lack.
        error: A bound on the standard error of `variance` and of `omitted`.
        round_off: An estimate of the round-off in `variance`.
    """

    def __init__(self, response: SteadyResponse, modes: Modes, probability: float) -> None:
        self.response, self.probability = response, probability
        self.variance, self.omitted = float(modes.variances.sum()) + modes.omitted, modes.omitted
        self.error, self.round_off, root = modes.error, modes.round_off, math.sqrt(probability)
        self._misfits = np.empty((len(modes.misfits), 1 + len(modes.variances)), order="F")
        self._misfits[:, :1] = root * response.observation.mean_misfit
        np.multiply(root, modes.misfits, out=self._misfits[:, 1:])
        self._constant = probability * (response.observation.unreachable + modes.omitted / 2)

        rows = int(largest(response.comm, response.rows))
        self._width = max(_NARROWEST * response.comm.size, _MOST_ENTRIES // max(1, rows))

        weighted = response.weigh(self._misfits, root)
        self.uncontrolled = response.cost(self._misfits, weighted, root) + self._constant
        self._gram = response.gram(self._misfits, weighted, root)
        adjoints = response.operator.apply_transpose(weighted)
        self.loads = np.ascontiguousarray(response.actuation.apply_transpose(adjoints))
        # An amplitude is the projection of the state on the mode, which the adjoint turns into a
        # functional of the load. This is stable also for loads that the source would never draw.
        self.functionals = [
            forcing.load.apply_transpose(adjoints[:, 1:]) / (-root * modes.variances)
            for forcing in response.forcings
        ]

    def known_factor(self) -> Array:
        """A factor that approximates H from below and costs no solve.

        With `H = Gᵀ G` the loads are `Gᵀ` times the misfits, so they give `Gᵀ Π G` for the
        projection Π on the misfits.
        """
        unit = whitening(self.response.comm, self._gram, np.diag(self._gram), 1e-8)
        return combine(self.loads, unit)

    def adjoint_states(self, *, modes: bool = True) -> Array:
        """The adjoint states of the mean and the `modes`, which give `loads` at the nodes."""
        root, misfits = math.sqrt(self.probability), self.response.observation.mean_misfit
        misfits = root * (np.hstack([misfits, -self.mode_states()]) if modes else misfits)
        return self.response.operator.apply_transpose(self.response.weigh(misfits, root))

    def mode_states(self) -> Array:
        """The state that each mode causes."""
        return self._misfits[:, 1:] / -math.sqrt(self.probability)

    def evaluate(self, control: Array) -> tuple[float, Array]:
        """The tracking cost and the adjoint, for a control of the leading columns.

        The cost holds only for the mean alone, or for all columns.
        """
        value, columns = self._constant, control.shape[1]
        adjoint = np.empty(control.shape)
        count = -(-columns // self._width)
        for start, end in pairwise(part * columns // count for part in range(count + 1)):
            value += self._evaluate_columns(control, slice(start, end), adjoint)
        if columns < self._misfits.shape[1]:
            value += self.probability * (self.variance - self.omitted) / 2
        return value, adjoint

    def _evaluate_columns(self, control: Array, columns: slice, adjoint: Array) -> float:
        """Give the cost of some columns, and write their `adjoint`."""
        response = self.response
        share = 0.0 if columns.start else math.sqrt(self.probability)
        misfits = response.state(control[:, columns])
        np.subtract(self._misfits[:, columns], misfits, out=misfits)
        block = response.weigh(misfits, share)
        value = response.cost(misfits, block, share)
        del misfits
        block = response.operator.apply_transpose(block)
        adjoint[:, columns] = response.actuation.apply_transpose(block)
        return value

    def change(self, deviations: Sequence[Array], loads: Array) -> Array:
        """How each source's deviation from its mean, and a column of loads, move the state."""
        for forcing, deviation in zip(self.response.forcings, deviations, strict=True):
            loads = loads + forcing.load.apply(deviation[:, None])
        return self.response.operator.apply(loads)

    def exact_control(self, adjoint: Array, gains: Array, factor: Array) -> Array:
        """Solve `z = D (e − H z)` for one column `e`, the adjoint without control, by PDE solves.

        In the symmetric form `I + D^½ H D^½`, the low-rank `factor` preconditions KSP-CG.
        """
        response, comm, roots = self.response, self.response.comm, np.sqrt(gains)[:, None]
        basis = roots * factor
        basis = basis @ inverse_root(inner(comm, basis, basis))
        solution, _ = conjugate_gradients(
            comm,
            lambda x: x + roots * response.hessian(roots * x),
            lambda x: x - basis @ inner(comm, basis, x),
            roots[:, 0] * adjoint,
            response.options.child("exact_"),
            rtol=1e-10,
            max_iterations=5000,
        )
        return roots[:, 0] * solution

    def tracking(self, factor: Array) -> Tracking:
        """The cost as the solvers take it."""
        return Tracking(self.uncontrolled, self.loads, factor, self.evaluate)
