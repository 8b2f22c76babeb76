"""A law over a horizon on any problem, judged by true sweeps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from ..evaluation.coordinates import FEW_VARIABLES
from ..laws.outcome import Outcome, RandomState
from ..laws.resample import told_loads
from ..laws.testbed import Testbed
from ..laws.timeline import Timeline
from ..linalg.tall import eigenpairs, inner
from ..online.signals import Failures
from ..reduction.course_modes import course_gram, loading_of
from ..reduction.range_finder import NoiseMap, RangeFinder
from ..runtime.errors import InputError
from ..runtime.parallel import Array
from ..runtime.progress import progress_bar
from ..solvers.static.distribution import Samples
from ..sweeps.course import Fields
from .drives import Usage
from .load_batches import LoadBatches
from .one_run import whole_states

if TYPE_CHECKING:
    from .course_law import CourseLaw

# Random loads that stand for all directions beyond the resolved ones, in the error's fields.
_PROBES = 16


@dataclass(frozen=True)
class Judged:
    """An `Outcome`, with the tracking cost of each step and what the control does."""

    outcome: Outcome
    costs: Array
    usage: Usage


def check_steps(testbed: Testbed, timeline: Timeline | None) -> None:
    """Refuse a problem whose steps are not those of a law, or parts of them."""
    assert timeline is not None
    timing, end, steps = testbed.setup.statements[0].timing, timeline.end, len(timeline.squares)
    if timing is None or abs(timing.end - end) > 1e-9 * end or timing.steps % steps:
        raise InputError(
            f"This law needs a Horizon with end={end:.6g}, and with {steps} steps or a multiple."
        )


class CourseLoop:
    """A law in one scenario of a horizon. The methods are collective."""

    def __init__(self, testbed: Testbed, scenario: int, law: "CourseLaw") -> None:
        check_steps(testbed, law.timeline)
        self._testbed = testbed
        self._scenario = scenario
        self._law = law
        self._comm = testbed.nodes.comm
        self._modes = testbed.setup.courses[scenario]
        self._course = self._modes.course
        self._noise = NoiseMap(self._course.response)
        self._drive = law.drive(testbed, scenario)
        discrete = testbed.setup.discrete[scenario]
        self._offset, self._told = told_loads(law.projections, law.modes, discrete)

    def _spanning(self, *blocks: Array) -> RangeFinder:
        """Directions of the white noise that hold what the law is told, and some more."""
        finder = RangeFinder(self._noise)
        for block in (self._told, *blocks):
            # The second pass finds a weak signal beside a strong one, which the first has lost.
            for _ in range(2 if block.shape[1] else 0):
                finder.add(block)
        return finder

    def _batches(self, directions: Array) -> tuple[LoadBatches, Array]:
        """The runs for some directions, and the law's `[1, ξ]` in each."""
        law, signals = self._law, inner(self._comm, self._told, directions)
        if law.is_affine or not law.modes:
            batches = LoadBatches.moments(directions.shape[1])
        else:
            loads = self._comm.bcast(self._noise.distribution(directions, 1e-20))
            batches = LoadBatches.fresh(self._comm, loads, signals, law.batches, self._testbed.seed)
        shares, others = np.vsplit(batches.columns, [1])
        return batches, np.vstack([shares, self._offset[:, None] * shares + signals @ others])

    def _runs(self, loads: Array, failures: Failures) -> Array:
        solve = partial(self._law.runs, self._comm, loads, failures)
        if self._law.is_affine:
            return solve()
        return self._law.known_runs.get(self._comm, loads, failures, solve)

    @cached_property
    def _directions(self) -> tuple[Array, float]:
        """The directions of the runs, and the cost of all other loads."""
        modes, law = self._modes, self._law
        # Snapshots that the directions left out would not be independent of them.
        lists = any(own.moments.snapshots for own in self._course.response.forcings)
        if lists and law.modes and not law.is_affine:
            directions = self._spanning(modes.resolved).directions
        elif self._testbed.is_own and law.modes == modes.count:
            return modes.directions, modes.omitted / 2
        else:
            directions = self._spanning().directions
        held = np.trace(course_gram(self._course, directions))
        return directions, max(modes.variance - held, 0.0) / 2

    def judged(self, failures: Failures) -> Judged:
        """What the law achieves, if it knows of these failures."""
        (directions, rest), course = self._directions, self._course
        loading, (batches, loads) = loading_of(course, directions), self._batches(directions)
        costs, efforts, usages = [], [], []
        with progress_bar(self._comm, "judging", "batches", len(batches.parts())) as bar:
            for part in batches.parts():
                runs = self._runs(loads[:, part], failures)
                costs.append(loading.mixed(batches.columns[:, part]).costs(self._drive.loads(runs)))
                usage, effort = self._drive.usage(runs, loads[0, part], batches.weights[part])
                usages.append(usage)
                efforts.append(effort)
                bar.update()
        by_step, effort, usage = np.hstack(costs), np.concatenate(efforts), reduce(add, usages)
        tracking = course.weights @ by_step / len(course.steps)
        price = self._law.effort_price or self._testbed.setup.reduction.cost.alpha
        outcome = Outcome(
            float(tracking @ batches.weights) + rest,
            float(effort @ batches.weights),
            float(np.hypot(batches.error(tracking + price * effort), self._modes.error / 2)),
            None,
            usage.squares,
            partial(self._steps, failures),
        )
        steps = by_step[:-1] @ batches.weights + rest / (1 + course.timing.final)
        return Judged(outcome, np.maximum(steps, 0), usage)

    def _steps(self, failures: Failures | None) -> Iterator[RandomState]:
        """Go through the steps with their random states. Without `failures` there is no control."""
        finder = self._spanning(self._modes.resolved)
        if is_few := self._noise.size <= FEW_VARIABLES:
            finder = self._spanning(finder.units())
        probes = finder.probes(0 if is_few else _PROBES, (10, 0)) / np.sqrt(_PROBES)
        batches, loads = self._batches(finder.directions)
        mix = np.pad(batches.columns, ((0, probes.shape[1]),) * 2)
        mix[len(batches.columns) :, len(batches.weights) :] = np.eye(probes.shape[1])
        loading = loading_of(self._course, np.hstack([finder.directions, probes])).mixed(mix)
        controls = None
        if failures is not None:
            runs = [self._runs(loads[:, own], failures) for own in batches.parts()]
            controls = self._driven(np.concatenate(runs, axis=2), probes.shape[1])
        mean_state = self._testbed.setup.discrete[self._scenario].mean_state
        for states in whole_states(loading, controls):
            yield random_state(self._comm, states - mean_state * mix[0], mix[0], batches.weights)

    def _driven(self, runs: Array, idle: int) -> Fields:
        """The loads of some runs, and then of so many without any control."""
        loads = self._drive.loads(runs)

        def padded(stretch: range) -> Array:
            blocks = np.hsplit(loads(stretch), len(stretch))
            return np.hstack([np.pad(own, ((0, 0), (0, idle))) for own in blocks])

        return padded

    def uncontrolled(self) -> Iterator[Array]:
        """Go through the steps with the state without control, as in `RandomState.columns`."""
        return (state.columns() for state in self._steps(None))


def random_state(comm: MPI.Comm, states: Array, shares: Array, weights: Array) -> RandomState:
    """From the states of some runs. Those with a share of zero are independent deviations."""
    samples, chances = states[:, shares > 0], weights[: np.count_nonzero(shares)]
    mean = samples @ chances[:, None]
    root = np.hstack([(samples - mean) * np.sqrt(chances), states[:, shares == 0]])
    variances, axes = eigenpairs(comm, inner(comm, root, root))
    axes = axes[:, variances > 1e-12 * variances[0]]
    if len(chances) == 1:
        return RandomState.gaussian(np.hstack([mean, root @ axes]))
    rows = axes[: len(chances)] / np.sqrt(chances)[:, None]
    draws = Samples(np.insert(rows, 0, 1, axis=1), chances)
    return RandomState(np.hstack([mean, root @ axes]), np.eye(1 + axes.shape[1]), draws)


@dataclass(frozen=True)
class CourseLoops:
    """A law in all scenarios of a horizon. The methods are collective."""

    loops: Sequence[CourseLoop]

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""
        return [loop.judged(failures).outcome for loop in self.loops]

    def uncontrolled(self) -> Iterator[Array]:
        """The state of each step of each scenario without control."""
        return (state for loop in self.loops for state in loop.uncontrolled())
