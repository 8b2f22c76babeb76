"""Lower bounds on the choices that take a given number of candidates from each of some boxes.

Scale the rows so that the price of effort is one. For any matrix Y, the objective of a choice is at
least `constant − ½ ‖Y‖² − Σ q_i` over its candidates, with the gains `q_i = ½ ‖P_i − V_i Y‖²`. So
the largest gains of each box give a bound, whatever Y is. The best Y is `Vᵀ a` for the amplitudes
of a convex relaxation, in which each candidate is present with a density θ ≥ 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from ...runtime.errors import SolverError
from ...runtime.parallel import Array, Indices
from .candidate_boxes import Box
from .static_score import ScenarioScore, flat_rows

# A node that has to be split anyway needs its bound only to this share of its distance from the
# cutoff, or of its value if the cutoff is far. The bound then serves only to order the nodes.
_SHARE = 0.3
# A node takes about six steps. Its bound holds wherever they stop, so these only cap the work.
_MOST_STEPS, _MOST_HALVINGS = 30, 12
# The candidates of each box that may gain a density in one step.
_ENTERING = 4


@dataclass(frozen=True)
class DualPoint:
    """What one Y proves.

    Attributes:
        base: `constant − ½ ‖Y‖²`.
        gains: For each box, the q of its members.
    """

    base: float
    gains: Sequence[Array]

    def bound(self, counts: Sequence[int]) -> float:
        """No choice with these counts of the boxes has a lower objective."""
        return self.base - sum(map(largest_sum, self.gains, counts))


def largest_sum(values: Array, count: int) -> float:
    """The sum of the `count` largest values."""
    return float(values.max() if count == 1 else np.sort(values)[len(values) - count :].sum())


class Objective:
    """`constant − Σ ½ tr(Pᵀ (shift + V Vᵀ)⁻¹ P)` over the scenarios, for choices and for boxes.

    Attributes:
        constant: The objective of the empty choice.
        size: The number of rows of one candidate.
    """

    def __init__(self, constant: float, scores: Sequence[ScenarioScore]) -> None:
        self.constant, self.size = constant, scores[0].factor.shape[1]
        roots = [np.sqrt(np.broadcast_to(s.shift, s.factor.shape[:2]))[..., None] for s in scores]
        self._arrays = [(s.factor / r, s.loads / r) for s, r in zip(scores, roots, strict=True)]
        if not all(np.isfinite(array).all() for pair in self._arrays for array in pair):
            raise SolverError("The coupling or the loads of the candidates are not finite.")

    def _on(self, members: Indices) -> list[tuple[Array, Array]]:
        return [(flat_rows(v[members]), flat_rows(p[members])) for v, p in self._arrays]

    def values(self, members: Indices, choices: Indices) -> Array:
        """The objective for each column of `choices`, which holds positions among `members`."""
        size, values = self.size, np.full(choices.shape[1], float(self.constant))
        rows = (size * choices[:, None] + np.arange(size)[:, None]).reshape(
            size * len(choices), len(values)
        )
        where = rows[:, None] * (size * len(members)) + rows
        for factor, loads in self._on(members):
            # Eliminate one row after the other, from 1 + V Vᵀ and from P Pᵀ alike.
            gram = (factor @ factor.T + np.eye(len(factor))).take(where)
            squares = (loads @ loads.T).take(where)
            while len(gram):
                pivots = np.maximum(gram[0, 0], 1)
                values -= squares[0, 0] / (2 * pivots)
                ratios = gram[0, 1:] / pivots
                mixed = ratios[:, None] * (squares[0, 1:] - squares[0, 0] / 2 * ratios)
                squares = squares[1:, 1:] - mixed - mixed.swapaxes(0, 1)
                gram = gram[1:, 1:] - ratios[:, None] * gram[0, 1:]
        return values

    def relax(self, boxes: Sequence[Box], cutoff: float) -> tuple[DualPoint, list[Box]]:
        """Take Newton steps in θ until the bound reaches `cutoff`, or plainly never will.

        Returns:
            The best of the dual points that were met, and the boxes with their last densities.
        """
        counts, sizes = [box.count for box in boxes], [len(box.members) for box in boxes]
        starts, owners = np.cumsum([0, *sizes]), np.repeat(np.arange(len(boxes)), sizes)
        spans = [slice(starts[i], starts[i + 1]) for i in range(len(boxes))]
        members = np.concatenate([box.members for box in boxes])
        densities = np.concatenate([box.densities for box in boxes], dtype=np.float64)
        densities *= (counts / np.bincount(owners, densities))[owners]
        arrays, working = self._on(members), np.flatnonzero(densities)
        model = _Restricted(self._on(members[working]), self.size)
        state, found = model.solve(densities[working]), []
        for _ in range(_MOST_STEPS):
            base, gains = self.constant, np.zeros(len(members))
            for (factor, loads), image in zip(arrays, model.images(state), strict=True):
                adjoints = (loads - factor @ image).reshape(len(members), -1)
                base -= np.vdot(image, image) / 2
                gains += np.einsum("ij,ij->i", adjoints, adjoints) / 2
            dual = DualPoint(float(base), [gains[span] for span in spans])
            found.append((dual.bound(counts), dual))
            bound, value = max(bound for bound, _ in found), self.constant - state.gain
            if bound >= cutoff or value - bound <= _SHARE * min(cutoff - value, abs(value)):
                break
            entering = [span.start + np.argsort(gains[span])[-_ENTERING:] for span in spans]
            working = np.unique(np.concatenate([np.flatnonzero(densities), *entering]))
            model = _Restricted(self._on(members[working]), self.size)
            step = model.descend(densities[working], gains[working], owners[working], counts)
            if step is None:
                break
            densities[working], state = step
        # Every open node holds its densities, and they are only a start.
        rough = densities.astype(np.float32)
        boxes = [replace(box, densities=rough[s]) for box, s in zip(boxes, spans, strict=True)]
        return max(found, key=lambda pair: pair[0])[1], boxes


@dataclass(frozen=True)
class _State:
    """The relaxation at some densities. With S = diag(√θ), each scenario has `1 + S V Vᵀ S = L Lᵀ`.

    Attributes:
        gain: What it takes off the constant.
        solves: `L⁻¹ S` for each scenario.
        whitened: `L⁻¹ S P` for each scenario.
    """

    gain: float
    solves: Sequence[Array]
    whitened: Sequence[Array]


class _Restricted:
    """The relaxation among a few candidates, given as the rows of V and P in each scenario."""

    def __init__(self, arrays: Sequence[tuple[Array, Array]], size: int) -> None:
        self._arrays, self._size = arrays, size
        self._couplings = [factor @ factor.T for factor, _ in arrays]

    def solve(self, densities: Array) -> _State:
        roots = np.repeat(np.sqrt(densities), self._size)
        solves, whitened = [], []
        for coupling, (_, loads) in zip(self._couplings, self._arrays, strict=True):
            matrix = roots[:, None] * coupling * roots
            # The excess over one keeps the matrix definite, however small the price of effort.
            matrix.flat[:: len(roots) + 1] = 1 + (1 + 1e-13) * matrix.diagonal()
            root, failed = lapack.dpotrf(matrix, lower=True)
            if failed:
                raise SolverError("The relaxation of a node is not positive definite.")
            solves.append(lapack.dtrtri(root, lower=True)[0] * roots)
            whitened.append(solves[-1] @ loads)
        return _State(float(sum(np.vdot(w, w) for w in whitened)) / 2, solves, whitened)

    def images(self, state: _State) -> list[Array]:
        """`Y = Vᵀ a` for each scenario."""
        parts = zip(self._arrays, state.solves, state.whitened, strict=True)
        return [factor.T @ (solve.T @ whitened) for (factor, _), solve, whitened in parts]

    def descend(
        self, densities: Array, gains: Array, owners: Indices, counts: Sequence[int]
    ) -> tuple[Array, _State] | None:
        """A Newton step that keeps the sum of each box, or `None` if it gains nothing."""
        count, size, state = len(densities), self._size, self.solve(densities)
        hessian = np.zeros((count * size, count * size))
        parts = zip(self._arrays, self._couplings, state.solves, state.whitened, strict=True)
        for (_, loads), coupling, solve, whitened in parts:
            taken = solve @ coupling
            adjoints = loads - taken.T @ whitened
            hessian += (adjoints @ adjoints.T) * (coupling - taken.T @ taken)
        hessian = hessian.reshape(count, size, count, size).sum(axis=(1, 3))
        target = _on_simplices(hessian, gains, densities, owners, counts)
        if target is None:
            return None
        for halvings in range(_MOST_HALVINGS):
            trial = densities + (target - densities) / 2**halvings
            if (new := self.solve(trial)).gain > state.gain:
                return trial, new
        return None


def _on_simplices(
    hessian: Array, gains: Array, start: Array, owners: Indices, counts: Sequence[int]
) -> Array | None:
    """Minimise `½ dᵀ H d − gainsᵀ d` for `start + d ≥ 0`, with each box's sum at its count."""
    boxes = (owners == np.arange(len(counts))[:, None]).astype(np.float64)
    # Within a box only the differences of the gains matter.
    slopes = gains - (boxes @ (gains * start) / counts)[owners]
    # The ridge makes the matrix definite, and bounds the step where there is no curvature.
    ridge = 1e-6 * (abs(hessian.diagonal()) + gains.max())
    # The sums are kept by a penalty, which suits a solver for non-negative least squares.
    penalty = 1e4 * (boxes @ (abs(hessian.diagonal()) * start) + gains.max())
    matrix = hessian + boxes.T @ (penalty[:, None] * boxes) + np.diag(ridge)
    root, failed = lapack.dpotrf(matrix)
    if failed:
        return None
    try:
        target = nnls(root, root @ start + lapack.dtrtrs(root, slopes, trans=1)[0])[0]
    except RuntimeError:  # It ran out of iterations. The bound that was found so far still holds.
        return None
    sums = boxes @ target
    return target * (counts / sums)[owners] if sums.all() else None
