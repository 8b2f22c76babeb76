"""A law over a nonlinear horizon, judged by true runs.

All outcomes are run if they can be listed. Otherwise fresh samples tell how the true cost differs
from the linearisation's, whose mean is known.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..evaluation.draws import Draws, FreshSamples
from ..laws.outcome import RandomState
from ..laws.testbed import Testbed
from ..linalg.tall import inner
from ..newton.load_cases import LoadCase
from ..online.estimates import Estimate
from ..online.signals import Failures
from ..runtime.errors import NewtonError
from ..runtime.parallel import Array
from ..runtime.progress import progress_bar
from ..sweeps.course import Course, Fields
from ..sweeps.nonlinear_course import TrueStep, true_steps
from ..sweeps.run_columns import RunColumns
from .course_loops import CourseLoop, CourseLoops, Judged, check_steps, random_state
from .relinearised import about_runs, mean_control_loads, runs_under, with_own_modes

if TYPE_CHECKING:
    from .course_law import CourseLaw

# A run takes a Newton solve in each step, so the pairs of samples are fewer than for a steady PDE.
_PAIRS = 16


def fresh_samples(course: Course, seed: int) -> FreshSamples:
    """The outcomes on which laws are judged. Collective."""
    assert course.pde is not None and course.pde.stated.residual is not None
    return FreshSamples(course.response, course.pde.stated.residual.samples or _PAIRS, seed)


def sampled_steps(course: Course, draws: Draws, controls: Fields | None) -> Iterator[TrueStep]:
    """Go through the true steps of some outcomes, under the loads of their controls."""
    assert course.pde is not None

    def cases(index: int) -> Sequence[LoadCase]:
        none = np.zeros((len(course.free), len(draws.names)))
        return draws.cases(none if controls is None else controls(range(index, index + 1)))

    return true_steps(course.pde, course.recipe, cases, course.base)


def excess_costs(
    course: Course, samples: FreshSamples, controls_of: Callable[[Draws], Fields | None]
) -> tuple[Array, Array, float]:
    """The true tracking costs of each step and the end, in the mean over some samples.

    Returns:
        Those, what they exceed the linearisation's by, and the standard error of that excess in the
        objective.
    """
    true, linear, steps = [], [], len(course.steps)
    with progress_bar(course.response.comm, "true runs", "steps", samples.count * steps) as bar:
        for draws in samples.chunks():
            controls, count = controls_of(draws), len(draws.names)
            loading = RunColumns(course, draws.deviations)
            mix = np.vstack([np.ones(count), np.eye(len(loading.mix) - 1, count)])
            linear.append(loading.mixed(mix).costs(controls))
            costs = []
            for own in sampled_steps(course, draws, controls):
                costs.append(own.costs)
                bar.update(count)
            true.append(np.array(costs))
    excess = np.hstack(true) - np.hstack(linear)
    means = (course.weights @ excess / steps).reshape(samples.batches, -1).mean(axis=1)
    error = 0.0 if samples.is_whole else Estimate.of(means).error
    return np.hstack(true).mean(axis=1), excess.mean(axis=1), error


class SampledLoop(CourseLoop):
    """A law in one scenario of a nonlinear horizon. The methods are collective."""

    def _controls(self, failures: Failures | None, draws: Draws) -> Fields | None:
        if failures is None:
            return None
        amplitudes = self._offset[:, None] + inner(self._comm, self._told, draws.noise)
        loads = np.insert(amplitudes, 0, 1, axis=0)
        return self._drive.loads(self._law.runs(self._comm, loads, failures))

    def judged(self, failures: Failures) -> Judged:
        """What the law achieves, if it knows of these failures. Its effort needs no PDE."""
        course, linear = self._course, super().judged(failures)
        samples = fresh_samples(course, self._testbed.seed)
        true, excess, error = excess_costs(course, samples, partial(self._controls, failures))
        weights, outcome = course.weights / len(course.steps), linear.outcome
        if samples.is_whole:
            outcome = replace(outcome, tracking=float(weights @ true), error=0.0)
            return replace(linear, outcome=outcome, costs=true[:-1])
        tracking = outcome.tracking + float(weights @ excess)
        outcome = replace(outcome, tracking=tracking, error=float(np.hypot(outcome.error, error)))
        return replace(linear, outcome=outcome, costs=np.maximum(linear.costs + excess[:-1], 0))

    def _steps(self, failures: Failures | None) -> Iterator[RandomState]:
        course = self._course
        chunks = list(fresh_samples(course, self._testbed.seed).chunks())
        runs = [sampled_steps(course, own, self._controls(failures, own)) for own in chunks]
        mean_state = self._testbed.setup.discrete[self._scenario].mean_state
        for _, parts in zip(course.steps, zip(*runs, strict=True), strict=False):
            states = np.hstack([own.states for own in parts]) - mean_state
            ones = np.ones(states.shape[1])
            yield random_state(self._comm, states, ones, ones / len(ones))


class SampledLoops(CourseLoops):
    """A law in all scenarios of a nonlinear horizon. The methods are collective."""

    @classmethod
    def of(cls, laws: Sequence["CourseLaw"], testbed: Testbed) -> "SampledLoops":
        """Another problem than the law's own is linearised about the law's run first."""
        if not testbed.is_own:
            check_steps(testbed, laws[0].timeline)
            runs = runs_under(testbed.setup, mean_control_loads(testbed, laws))
            testbed = replace(testbed, setup=with_own_modes(about_runs(testbed.setup, runs)))
        return cls([SampledLoop(testbed, index, law) for index, law in enumerate(laws)])

    def uncontrolled(self) -> Iterator[Array] | None:  # type: ignore[override]
        """The state of each step without control, or `None` if the PDE has no solution then."""
        try:
            for _ in super().uncontrolled():
                pass
        except NewtonError:
            return None
        return super().uncontrolled()
