"""Gauss–Newton steps over a horizon: linearise about the mean run, design, and run again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..horizon.relinearised import (
    about_runs,
    as_linear,
    mean_alone,
    mean_control_loads,
    runs_under,
    with_own_modes,
)
from ..linalg.tall import row_dots
from ..reduction.setup import Setup
from ..results.result import record_of
from ..runtime.errors import NewtonError
from ..runtime.parallel import Array, sum_arrays
from ..runtime.progress import log
from ..sweeps.nonlinear_course import BaseRun
from .aitken import Change, aitken_share
from .relinearisation import LinearDesign, MakeDesign

# The `mismatch` to reach: for a design that is then the true optimum, for one that ignores what the
# random loads do beyond first order, and for a start.
EXACT_GAP, CLOSE_GAP, ROUGH_GAP = 1e-6, 1e-3, 3e-2
_MOST_ROUNDS = 30
# A step that must be cut to this share to have a solution is given up.
_SHORTEST = 1 / 64


@dataclass(frozen=True)
class CourseDesign:
    """A design on a linearised horizon.

    Attributes:
        linear: The design. Its `mismatch` is half the square of how far its true mean run is from
            the one that it was linearised about, over its objective.
        setup: That linearisation, with its true PDE.
        is_settled: Whether the mismatch is within its tolerance.
    """

    linear: LinearDesign
    setup: Setup
    is_settled: bool


def _towards(setup: Setup, loads: Sequence[Array], share: float) -> tuple[list[BaseRun], float]:
    """The true runs a share of the way to some loads, or as far as they exist, and that share."""
    while True:
        starts = [np.asarray(own.course.base_loads) for own in setup.courses]
        blend = [old + share * (new - old) for old, new in zip(starts, loads, strict=True)]
        try:
            return runs_under(setup, blend), share
        except NewtonError:
            if (share := share / 2) < _SHORTEST:
                raise


def _moves(setup: Setup, runs: Sequence[BaseRun]) -> list[Array]:
    states = (np.hstack([step.states for step in run.steps]) for run in runs)
    pairs = zip(states, setup.courses, strict=True)
    return [np.asfortranarray(own - modes.course.base) for own, modes in pairs]


def _dot(setup: Setup, left: Change, right: Change) -> float:
    """The product of two changes of the runs, in the norm of the tracking cost."""
    product = 0.0
    for modes, chance, a, b in zip(setup.courses, setup.probabilities, left, right, strict=True):
        course = modes.course
        weighted = course.response.observation.metric.apply(b)
        by_step = sum_arrays(setup.nodes.comm, row_dots(a.T, weighted.T))
        product += chance * float(course.weights @ by_step) / len(course.steps)
    return product


def distance(setup: Setup, other: Setup) -> float:
    """Between the runs of two linearisations, in the norm of the tracking cost. Collective."""
    pairs = zip(setup.courses, other.courses, strict=True)
    moves = [own.course.base - theirs.course.base for own, theirs in pairs]
    return max(_dot(setup, moves, moves), 0.0) ** 0.5


def relinearise_run(
    design: MakeDesign, setup: Setup, tolerance: float, rounds: int = 0
) -> CourseDesign:
    """Design until the linearisation is that about the design's own mean run. Collective.

    Args:
        design: Designs on a linear horizon.
        setup: The first linearisation. The modes of all others are found anew if it has any.
        tolerance: The mismatch to reach.
        rounds: The designs so far.
    """
    share, last = 1.0, None
    for number in range(1, _MOST_ROUNDS + 1):
        linear = LinearDesign.of(design, as_linear(setup))
        record = record_of(linear.result)
        testbed = record.testbed(linear.setup, record.installation)
        runs, share = _towards(setup, mean_control_loads(testbed, record.laws), share)
        move = [own / share for own in _moves(setup, runs)]
        # A tracking that is perfect leaves round-off to compare with.
        scale = linear.result.objective + 1e-12 * linear.result.uncontrolled_objective
        mismatch = _dot(setup, move, move) / (2 * scale) if scale > 0 else 0.0
        linear = replace(linear, rounds=rounds + number, mismatch=mismatch)
        log(setup.nodes.comm, f"linearisation {linear.rounds}: mismatch {mismatch:.1e}")
        if mismatch <= tolerance or number == _MOST_ROUNDS:
            break
        earlier, last = last, (share, move)
        if earlier is not None:
            share = aitken_share(partial(_dot, setup), *earlier, move)
        has_modes = any(own.resolved.shape[1] for own in setup.courses)
        setup = about_runs(setup, runs)
        setup = with_own_modes(setup) if has_modes and mismatch > ROUGH_GAP else setup
    return CourseDesign(linear, setup, mismatch <= tolerance)


def is_random(setup: Setup) -> bool:
    """Whether any scenario has a source of uncertainty."""
    return any(own.course.response.forcings for own in setup.courses)


def relinearise_with_modes(design: MakeDesign, setup: Setup, rounds: int = 0) -> CourseDesign:
    """The same with all modes, which are left out until the mean run is near. Collective."""
    if not is_random(setup):
        return relinearise_run(design, setup, EXACT_GAP, rounds)
    rough = relinearise_run(design, mean_alone(setup), ROUGH_GAP, rounds)
    return relinearise_run(design, with_own_modes(rough.setup), CLOSE_GAP, rough.linear.rounds)
