"""The quadratic program of some devices' dials in all steps."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...online.limits import Limits
from ...runtime.errors import SolverError
from ...runtime.parallel import Array, Mask, on_root, share_out
from .schedule_qp import nearest_schedule
from .small_model import SmallModel

# The entries of the small runs that exist at once while a Hessian is made: 32 MiB.
_AT_ONCE = 2**22


def coupling_of(model: SmallModel, forces: Array, profiles: Array) -> Array:
    """The tracking cost's Hessian among some forces, each with some courses in time.

    Args:
        model: The model.
        forces: Of shape (forces, size).
        profiles: Of shape (forces, steps, courses).

    Returns:
        An array of shape (courses, forces, courses, forces).
    """
    count, steps, courses = profiles.shape
    hessian = np.empty((courses, count, courses * count))
    width = max(_AT_ONCE // (steps * max(model.size, count, 1)), 1)
    for first in range(0, courses * count, width):
        course, force = np.divmod(np.arange(first, min(first + width, courses * count)), count)
        answer = model.hessian(forces.T[:, None, force] * profiles[force, :, course].T)
        hessian[..., first : first + width] = felt_by(forces, profiles, answer)
    square = hessian.reshape(courses * count, -1)
    return ((square + square.T) / 2).reshape(courses, count, courses, count)


def felt_by(forces: Array, profiles: Array, adjoint: Array) -> Array:
    """A small adjoint's product with each course of each force, as (courses, forces, columns)."""
    return (profiles.transpose(0, 2, 1) @ np.tensordot(forces, adjoint, 1)).swapaxes(0, 1)


@dataclass(frozen=True)
class ScheduleProgram:
    """Minimise `½ uᵀ hessian u − uᵀ loads [1, ξ]` over flat schedules u, which go step by step.

    Attributes:
        limits: Those of the dials in each step.
        max_steps: The most that each dial changes in a step. It may be infinite.
    """

    hessian: Array
    loads: Array
    limits: Limits
    max_steps: Array

    @classmethod
    def of(
        cls,
        model: SmallModel,
        forces: Array,
        lags: Array,
        prices: Array,
        limits: Limits,
        max_steps: Array,
    ) -> "ScheduleProgram":
        """From the force of each dial at one, the matrix of its lag, and the price of `½ u²`."""
        size = model.steps * len(forces)
        hessian = coupling_of(model, forces, lags).reshape(size, size)
        hessian[np.diag_indices(size)] += np.tile(prices, model.steps)
        loads = felt_by(forces, lags, model.adjoint(model.states(0 * model.loads)))
        return cls(hessian, loads.reshape(size, -1), limits, max_steps)

    @cached_property
    def is_affine(self) -> bool:
        """Whether no dial has a limit."""
        return not (self.limits.bounded.any() or np.isfinite(self.max_steps).any())

    def best(self, comm: MPI.Comm, amplitudes: Array, dead: Mask | bool = False) -> Array:
        """The dials for columns of `[1, ξ]`, as (dials, steps, columns). Collective.

        Without limits the first entry of a column may be any number. Dead dials get zero.
        """
        limits, count = self.limits, len(self.max_steps)
        steps = len(self.hessian) // count
        is_held = dead | (limits.lower == limits.upper)
        held = np.tile(np.where(is_held & ~np.asarray(dead), limits.lower, 0.0), steps)
        # A held dial is parted from the others, and loses its limits.
        free = ~np.tile(is_held, steps)
        loads = free[:, None] * (self.loads @ amplitudes - (self.hessian @ held)[:, None])
        hessian = self.hessian
        if is_held.any():
            hessian = hessian * (np.outer(free, free) | np.eye(len(free), dtype=bool))
        wishes = on_root(comm, lambda: _solved(hessian, loads)).T.reshape(-1, steps, count)
        if not self.is_affine:
            taken = limits.norms(held[:count])
            lower = np.where(is_held, -np.inf, limits.lower)
            upper = np.where(is_held, np.inf, limits.upper)
            rest = Limits.of(lower, upper, np.sqrt(np.maximum(limits.radii**2 - taken**2, 1e-200)))

            def limited(column: int) -> Array:
                return nearest_schedule(hessian, wishes[column], rest, self.max_steps)

            wishes = np.array(share_out(comm, limited, len(wishes)))
        return np.ascontiguousarray((wishes * ~is_held + held[:count]).T)


def _solved(hessian: Array, loads: Array) -> Array:
    try:
        return cho_solve(cho_factor(hessian), loads)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            "The schedule's Hessian is singular to machine precision: alpha is too small, or the "
            "PDE grows too fast."
        ) from error
