"""The nodes of a branch and bound: sets of similar candidates, with a count for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from ...runtime.parallel import Array, Indices, Mask

# Dimensions in which candidates are compared. More of them change few cuts.
_FEATURES = 16


@dataclass(frozen=True)
class Box:
    """Candidates, of which a choice takes `count`.

    Attributes:
        members: The numbers of the candidates.
        count: How many of them are chosen, at least one.
        densities: The share of the count that the last relaxation gave each member, up to a factor.
    """

    members: Indices
    count: int
    densities: npt.NDArray[np.floating]

    def part(self, kept: Mask, count: int) -> list["Box"]:
        """A box of some members: none for a count of zero, and one for each if all are chosen."""
        members, densities = self.members[kept], self.densities[kept]
        if count == len(members):
            return [Box(member, 1, np.ones(1)) for member in members[:, None]]
        if count and not densities.any():
            densities[0] = 1
        return [Box(members, count, densities)] if count else []


def features_of(factors: Sequence[Array]) -> Array:
    """Coordinates in which candidates are close if their states point the same way.

    Cutting boxes in these takes fewer nodes than cutting them in space, for it puts the cuts where
    the PDE tells candidates apart.

    Args:
        factors: V for each scenario, of shape (candidates, components, columns).
    """
    rows = np.hstack([factor.reshape(len(factor), factor[:1].size) for factor in factors])
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny)
    features = np.random.default_rng(0).standard_normal((len(rows), _FEATURES))
    for _ in range(3):
        features = rows @ np.linalg.qr(rows.T @ features)[0]
    # A factor may have no column at all.
    return np.column_stack([features, np.zeros(len(rows))])


def cut(box: Box, features: Array) -> tuple[float, Mask]:
    """The variance of a box of several members along its main axis, and the members on one side."""
    # Half the weight lies where the relaxation is, so that the cut separates what it has mixed.
    weights = (box.densities / box.densities.sum(dtype=float) + 1 / len(box.members)) / 2
    arms = features[box.members] - weights @ features[box.members]
    variances, axes = np.linalg.eigh(arms.T @ (weights[:, None] * arms))
    side = arms @ axes[:, -1] < 0
    if side.all() or not side.any():
        side = np.arange(len(side)) < len(side) // 2
    return float(variances[-1]), side == side[0]


def without_conflicts(boxes: Sequence[Box], conflicts: sp.csr_array) -> list[Box] | None:
    """Drop the members that would leave some box too few others. `None` if no choice is left.

    Args:
        boxes: The boxes of a node.
        conflicts: Symmetric, with an entry for each pair that is excluded and on the diagonal.
    """
    starts, excluded = conflicts.indptr, conflicts.indices
    kept = [np.ones(len(box.members), dtype=bool) for box in boxes]
    for box, own in zip(boxes, kept, strict=True):
        members = box.members[own]
        if len(members) - box.count >= np.max(starts[members + 1] - starts[members]):
            continue
        rows = [excluded[starts[member] : starts[member + 1]] for member in members.tolist()]
        left = len(members) - np.bincount(np.concatenate(rows), minlength=conflicts.shape[0])
        for other, marks in zip(boxes, kept, strict=True):
            marks &= left[other.members] >= box.count - (other is box)
            if marks.sum() < other.count:
                return None
    return [part for box, own in zip(boxes, kept, strict=True) for part in box.part(own, box.count)]


def choices_in(boxes: Sequence[Box], conflicts: sp.csr_array) -> tuple[Indices, Indices]:
    """The members of all boxes, and each choice without a conflict as a column of positions."""
    members = np.concatenate([np.zeros(0, dtype=np.int64), *(box.members for box in boxes)])
    clashes, choices, end = conflicts[members][:, members].toarray(), np.zeros((0, 1), int), 0
    for box in boxes:
        start, end = end, end + len(box.members)
        for taken in range(box.count):
            # Positions ascend, and leave enough for the rest of the count.
            span = np.arange(start + taken, end - (box.count - 1 - taken))
            fits = ~clashes[:, span][choices].any(axis=0)
            old, new = np.nonzero(fits & (span > choices.max(axis=0, initial=-1)[:, None]))
            choices = np.vstack([choices[:, old], span[new]])
    return members, choices
