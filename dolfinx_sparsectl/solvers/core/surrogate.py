"""The low-rank model of a tracking cost, which learns from each true solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...linalg.tall import (
    defect_scaling,
    inner,
    missing_factor,
    principal_axes,
    principal_columns,
    row_dots,
    subtract_product,
)
from ...runtime.memory import make_room
from ...runtime.parallel import Array, Indices, sum_arrays, total
from .costs import ControlCost, Tracking
from .solution import Certificate
from .woodbury import Quadratic

# Past this rank the dense algebra costs more than the PDE solves that it saves.
MOST_COLUMNS = 400
# For α = 0 no direction is negligible, and one that is dropped must be learnt again.
_MOST_WITHOUT_ALPHA = 800
# What the model lacks below this share of α, the next pass mends at less cost than a column.
_NEGLIGIBLE = 1 / 15
# About the factor by which a pass cuts the gap. Columns with less of a step can skip a pass.
_LEFT_BEHIND = 1e-3
# Up to this share of the rows, picking them out costs less than the products with the others.
_SPARSE = 0.5
_ALL = slice(None)


class _Move(NamedTuple):
    """The `step` of a control's leading columns in some `rows`, and their `adjoint` before it."""

    rows: Indices | slice
    step: Array
    adjoint: Array


class Surrogate:
    """The `Model` of one tracking cost: of low rank, and exact in value and slope at one control.

    Plain defect correction diverges once an eigenvalue above α is missing. But two successive
    controls show how H acts on their difference, and the factor gains just those columns. The
    model stays below the true cost, so its minimum rises to the true one for every α.

    Attributes:
        control: The latest control Z, of shape (rows, 1 + modes).
        value: The true tracking cost of `control`.
        adjoint: The true adjoint `E − H Z` of `control`, of the same shape.
    """

    def __init__(
        self, cost: ControlCost, tracking: Tracking, negligible: float = _NEGLIGIBLE
    ) -> None:
        self._comm = cost.comm
        self._negligible = negligible * cost.alpha
        # The start, which the reduced model keeps anyway, and perhaps what has been learnt since.
        self._blocks = [tracking.factor]
        # Half of this is kept on compression, which leaves room for two passes' new columns.
        most = MOST_COLUMNS if cost.alpha else _MOST_WITHOUT_ALPHA
        self._most = max(most, self.factor.shape[1] + 4 * tracking.loads.shape[1])
        self.control, self.adjoint = np.zeros(tracking.loads.shape), tracking.loads
        self.value = tracking.uncontrolled
        self._move: _Move | None = None

    @property
    def factor(self) -> Array:
        """U, for which `U Uᵀ` approximates H from below."""
        if len(self._blocks) > 1:
            self._blocks = [np.hstack(self._blocks)]
        return self._blocks[0]

    def _factor_on(self, rows: Indices | slice) -> Array:
        """Some rows of the factor. Unless all are needed, the start is never copied whole."""
        if isinstance(rows, slice) or len(self._blocks) == 1:
            return self.factor[rows]
        return np.hstack([block[rows] for block in self._blocks])

    def begin_move(self, control: Array) -> None:
        """Take the next control, or its leading columns, and keep only the step from the last."""
        self._learn()
        count = control.shape[1]
        rows = _rows_of(self.control[:, :count], control)
        step = control[rows] - self.control[rows, :count]
        self._move = _Move(rows, step, self.adjoint[:, :count])
        if count < self.control.shape[1]:
            control = np.hstack([control, self.control[:, count:]])
        self.control = control
        make_room(control.nbytes)

    def end_move(self, control: Array, value: float, adjoint: Array) -> None:
        """Take the true cost and adjoint of the control that `begin_move` has announced.

        The columns have independent costs, so the model stays exact at a mixed control.
        """
        count, move = control.shape[1], self._move
        if move is not None and count < self.control.shape[1]:
            slopes = move.adjoint[move.rows] + adjoint[move.rows]
            value = self.value - total(self._comm, row_dots(slopes, move.step)) / 2
            adjoint = np.hstack([adjoint, self.adjoint[:, count:]])
        self.value = value
        self.adjoint = adjoint

    def leading_columns(self, control: Array) -> Array:
        """The columns of `control` that make nearly all of the step to it, if they are few."""
        rows = _rows_of(control, self.control)
        step = control[rows] - self.control[rows]
        energies = np.cumsum(sum_arrays(self._comm, row_dots(step.T, step.T)))
        count = 1 + int(np.searchsorted(energies, (1 - _LEFT_BEHIND) * energies[-1]))
        # Saving under half of the solves is not worth a further pass.
        return control if 2 * count > len(energies) else control[:, :count]

    def forget_move(self) -> None:
        """Do not learn from the last move. The small one that ends a solve teaches little."""
        self._move = None

    def _learn(self) -> None:
        """Put the last move into the factor, once it is clear that another will follow.

        This is `missing_factor` with one tall block at a time, and few rows of the others.
        """
        if self._move is None:
            return
        comm = self._comm
        rows, step, before = self._move
        self._move = None
        defect = before - self.adjoint[:, : step.shape[1]]
        del before
        energies = sum_arrays(comm, row_dots(step.T, defect[rows].T))
        known = inner(comm, self._factor_on(rows), step)
        ends = np.cumsum([block.shape[1] for block in self._blocks])
        for block, small in zip(self._blocks, np.split(known, ends[:-1]), strict=True):
            subtract_product(defect, block, small)
        new = defect @ defect_scaling(comm, inner(comm, step, defect[rows]), energies)
        del defect, step
        self._append(new)
        make_room(self.control.nbytes)

    def learn(self, block: Array, image: Array) -> None:
        """Make the model exact on the columns of a block, given their `image` under H."""
        self._append(missing_factor(self._comm, self.factor, block, image))

    def _append(self, new: Array) -> None:
        comm = self._comm
        values, rotation = principal_axes(comm, new, new.shape[1])
        new = new @ rotation[:, : np.count_nonzero(values > self._negligible)]
        if sum(block.shape[1] for block in (*self._blocks, new)) > self._most:
            # Convergence rests on the newest columns alone.
            self._blocks = [principal_columns(comm, self.factor, self._most // 2)[1]]
        if new.shape[1]:
            learnt = np.hstack([*self._blocks[1:], new]) if self._blocks[1:] else new
            self._blocks = [self._blocks[0], learnt]

    def quadratic(self, rows: Indices | slice = _ALL) -> Quadratic:
        """The model about the latest control, for controls that vanish outside `rows`."""
        self._learn()
        active = _rows_of(self.control)
        control = self.control[active]
        offset = inner(self._comm, self._factor_on(active), control)
        constant = self.value + total(self._comm, row_dots(self.adjoint[active], control))
        return Quadratic(self._factor_on(rows), self.adjoint[rows], offset, constant)


def _rows_of(*blocks: Array) -> Indices | slice:
    """The rows outside which some blocks vanish, or all rows if that would save little."""
    used = np.logical_or.reduce([row_dots(block, block) != 0 for block in blocks])
    return np.flatnonzero(used) if np.count_nonzero(used) <= _SPARSE * len(used) else _ALL


def certify(
    cost: ControlCost, beta: float, points: Sequence[Surrogate], allowed: Array | float = 1.0
) -> Certificate:
    """The objective and the duality gap at the latest controls, over the `allowed` nodes."""
    controls, adjoints = [p.control for p in points], [p.adjoint for p in points]
    rms, tracking = cost.rms(controls), sum(point.value for point in points)
    gaps = cost.gap_density(beta, rms, cost.rms(adjoints), cost.dots(controls, adjoints))
    objective = tracking + total(cost.comm, cost.density(beta, rms))
    return Certificate(tracking, objective, total(cost.comm, allowed * gaps))
