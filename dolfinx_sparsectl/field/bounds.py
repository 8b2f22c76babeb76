"""The bounds of a control that is a field, and the choices that they and α = 0 rule out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..reduction.setup import Setup
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, Mask, collective, largest, require
from ..solvers.price.proximal import BoxedCost, ends_within, excludes_zero


@dataclass(frozen=True)
class Bounds:
    """The lowest and the highest control, with a row for each node. Either may be infinite."""

    lower: Array
    upper: Array

    @property
    def forced(self) -> Mask:
        """The nodes whose bounds exclude zero."""
        return excludes_zero(self.lower, self.upper)

    def within(self, layout: Mask) -> "Bounds":
        """The bounds of a control that is zero outside a layout."""
        return Bounds(*ends_within(layout, self.lower, self.upper))

    def are_finite(self, comm: MPI.Comm) -> bool:
        """Whether both are finite everywhere. Collective."""
        return not largest(comm, np.isinf([self.lower, self.upper]))

    def box(self, alpha: float, beta: float, chances: Sequence[Array]) -> BoxedCost:
        """The pointwise cost, given the probability of each sample of each scenario."""
        lower, upper = (
            np.hstack([np.kron(end, np.sqrt(own)) for own in chances])
            for end in (self.lower, self.upper)
        )
        return BoxedCost(alpha, beta, lower, upper)

    def check_coverage(self, setup: Setup, coverage: float) -> float:
        """The share of the nodes whose bounds exclude zero, which a budget must hold."""
        taken = setup.reduction.cost.coverage(self.forced)
        if taken > coverage * (1 + 1e-13):
            raise InputError(
                f"The bounds exclude zero on {taken:.3g} of the control region, which must all "
                f"carry actuators, but coverage={coverage:.3g} is less."
            )
        return taken


def check_pair(comm: MPI.Comm, bounds: Any) -> None:
    """Refuse what is no pair of bounds, before the setup is paid for. Collective."""
    with collective(comm):
        is_sequence = isinstance(bounds, tuple | list) or (
            isinstance(bounds, np.ndarray) and bounds.ndim
        )
        if bounds is not None and not (is_sequence and len(bounds) == 2):
            raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    checks.agree(comm, "Whether bounds are given", bounds is None)


def read_bounds(setup: Setup, bounds: Any) -> Bounds | None:
    """A checked pair at the nodes, or `None` if it bounds nothing. Collective."""
    if bounds is None:
        return None
    lower = _read(setup, -np.inf if bounds[0] is None else bounds[0], "The lower bound")
    upper = _read(setup, np.inf if bounds[1] is None else bounds[1], "The upper bound")
    require(
        setup.nodes.comm,
        np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)),
        "The bounds cross: at some node no finite value is above the lower and below the upper.",
    )
    return Bounds(lower, upper) if largest(setup.nodes.comm, np.isfinite([lower, upper])) else None


def no_bounds(setup: Setup) -> Bounds:
    """Bounds that allow everything."""
    cost = setup.reduction.cost
    ends = np.full((len(cost.weights), cost.block_size), np.inf)
    return Bounds(-ends, ends)


def _read(setup: Setup, bound: Any, name: str) -> Array:
    values = setup.nodes.read(bound, name, allow_infinite=True)
    if setup.is_complex:
        message = f"{name} is finite, but the control is complex, and takes no bounds."
        require(setup.nodes.comm, np.isinf(values).all(), message)
        values = np.repeat(values, 2)
    return values.reshape(-1, setup.reduction.cost.block_size)


def refuse_free_control(bounds: Bounds | None) -> InputError:
    """The error for α = β = 0."""
    if bounds is None:
        return InputError(
            "With alpha=0 and beta=0 a control costs nothing, so the problem is ill-posed: the "
            "control grows without limit as the mesh is refined. Make one of them positive."
        )
    return InputError(
        "With alpha=0 and beta=0 a control costs nothing. Within bounds, that is supported only by "
        "solve_deterministic, and only if both are finite. Make one of the two prices positive."
    )
