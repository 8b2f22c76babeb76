"""The quadratic program of some devices' dials in all steps."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ...online.limits import Limits
from ...runtime.errors import SolverError
from ...runtime.parallel import Array, Mask, on_root, share_out
from ..horizon.small_model import SmallModel, flat
from .schedule_qp import TOLERANCE, best_within

# The entries of the small runs that exist at once while a Hessian is made: 32 MiB.
_AT_ONCE = 2**22
# A price of effort below this share of a dial's curvature would be lost in the Hessian's round-off.
_LEAST_PRICE = 1e-12


def coupling_of(model: SmallModel, forces: Array, profiles: Array) -> Array:
    """The tracking cost's Hessian among some forces, each with some waveforms in time.

    Args:
        model: The model.
        forces: Of shape (forces, size).
        profiles: Of shape (forces, steps, waveforms).

    Returns:
        An array of shape (waveforms, forces, waveforms, forces).
    """
    count, steps, waveforms = profiles.shape
    hessian = np.empty((waveforms, count, waveforms * count))
    width = max(_AT_ONCE // (steps * max(model.size, count, 1)), 1)
    for first in range(0, waveforms * count, width):
        waveform, force = np.divmod(np.arange(first, min(first + width, waveforms * count)), count)
        answer = model.hessian(forces.T[:, None, force] * profiles[force, :, waveform].T)
        hessian[..., first : first + width] = felt_by(forces, profiles, answer)
    square = hessian.reshape(waveforms * count, -1)
    return ((square + square.T) / 2).reshape(waveforms, count, waveforms, count)


def _shifted_coupling(model: SmallModel, forces: Array, pulses: Array) -> Array:
    """The same among a force's `pulses` in each step, if all steps are alike, as a square matrix.

    A later pulse then causes the same states later. So a pair of pulses costs what the pair one
    step later does, plus the product of their states in the last step.
    """
    count, steps = pulses.shape
    past = np.zeros((model.scheme.order, model.size, count))
    states = model.respond(forces.T[:, None] * pulses.T)[:, :-1]
    ends = np.empty_like(states)
    for step in range(steps):
        past = model.scheme.advance(past, states[:, step])
        ends[:, step] = past[0]
    last, final = (flat(own[:, ::-1]) for own in (states, ends))
    hessian = last.T @ (model.metric @ last)
    for first in reversed(range(0, len(hessian) - count, count)):
        hessian[first : first + count, :-count] += hessian[
            first + count : first + 2 * count, count:
        ]
    if model.weights[-1]:
        hessian += model.weights[-1] * final.T @ (model.metric @ final)
    return (hessian + hessian.T) / 2


def felt_by(forces: Array, profiles: Array, adjoint: Array) -> Array:
    """A small adjoint's product with each force's waveforms, as (waveforms, forces, columns)."""
    return (profiles.transpose(0, 2, 1) @ np.tensordot(forces, adjoint, 1)).swapaxes(0, 1)


@dataclass(frozen=True)
class ScheduleProgram:
    """Minimise `½ uᵀ hessian u − uᵀ loads [1, ξ]` over flat schedules u, which go step by step.

    Attributes:
        limits: Those of the dials in each step.
        max_steps: The most that each dial changes in a step. It may be infinite.
        surcharge: What had to be added to each dial's price to keep the Hessian definite.
    """

    hessian: Array
    loads: Array
    limits: Limits
    max_steps: Array
    surcharge: Array | float = 0.0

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
        if len(model.from_past) == 1:
            hessian = _shifted_coupling(model, forces, lags[:, :, 0])
        else:
            hessian = coupling_of(model, forces, lags).reshape(size, size)
        curvatures = np.diag(hessian).reshape(model.steps, -1).max(axis=0)
        surcharge = np.maximum(_LEAST_PRICE * curvatures - prices, 0)
        hessian[np.diag_indices(size)] += np.tile(prices + surcharge, model.steps)
        loads = felt_by(forces, lags, model.adjoint(model.states(0 * model.loads)))
        return cls(hessian, loads.reshape(size, -1), limits, max_steps, surcharge)

    @cached_property
    def is_affine(self) -> bool:
        """Whether no dial has a limit."""
        return not (self.limits.bounded.any() or np.isfinite(self.max_steps).any())

    def best(
        self, comm: MPI.Comm, amplitudes: Array, dead: Mask | bool = False, tol: float = TOLERANCE
    ) -> Array:
        """The dials for columns of `[1, ξ]`, as (dials, steps, columns). Collective.

        Args:
            comm: The ranks that share out the columns.
            amplitudes: The columns. Without limits, the first entry may be any number.
            dead: Marks the dials that get zero.
            tol: The duality gap to reach, as a share of what the limits cost.
        """
        count = len(self.max_steps)
        steps = len(self.hessian) // count
        is_held = dead | _without_choice(self.limits)
        held = np.where(is_held & ~np.asarray(dead), self.limits.off(), 0.0)
        hessian = self.hessian
        loads = self.loads @ amplitudes
        if is_held.any():
            # A held dial is parted from the others, and so stays at zero.
            free = ~np.tile(is_held, steps)
            loads = free[:, None] * (loads - (hessian @ np.tile(held, steps))[:, None])
            hessian = hessian * (np.outer(free, free) | np.eye(len(free), dtype=bool))
        dials = wishes = on_root(comm, lambda: _solved(hessian, loads)).T.reshape(-1, steps, count)
        if not self.is_affine:
            limits = _limits_beside(self.limits, is_held, held)

            def limited(i: int) -> Array:
                return best_within(hessian, loads[:, i], wishes[i], limits, self.max_steps, tol)

            dials = np.array(share_out(comm, limited, len(wishes)))
        return np.ascontiguousarray(np.where(is_held, held, dials).T)


def _without_choice(limits: Limits) -> Mask:
    """Marks the dials whose limits coincide, or whose device's norm allows only off."""
    is_full = limits.norms(limits.off()) >= limits.radii
    return (limits.lower == limits.upper) | np.repeat(is_full, limits.components)


def _limits_beside(limits: Limits, is_held: Mask, held: Array) -> Limits:
    """The limits that some held dials leave to the others. They themselves have none."""
    room = np.sqrt(np.maximum(limits.radii**2 - limits.norms(held) ** 2, 0))
    lower = np.where(is_held, -np.inf, limits.lower)
    upper = np.where(is_held, np.inf, limits.upper)
    return Limits.of(lower, upper, np.where(room > 0, room, np.inf))


def _solved(hessian: Array, loads: Array) -> Array:
    factor, failed = dpotrf(hessian.T, lower=True)
    if failed:
        raise SolverError(
            "The schedule's Hessian is singular to machine precision: alpha is too small, or the "
            "PDE grows too fast."
        )
    return dpotrs(factor, loads, lower=True)[0]
