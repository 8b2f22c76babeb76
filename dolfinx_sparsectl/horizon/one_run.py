"""One run of a horizon, under given loads and a given control."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..newton.load_cases import LoadCase
from ..reduction.setup import Setup
from ..runtime.parallel import Array
from ..sweeps.course import Fields
from ..sweeps.nonlinear_course import BaseRun, linearised_course, true_steps
from ..sweeps.run_columns import RunColumns


def whole_states(loading: RunColumns, controls: Fields | None) -> Iterator[Array]:
    """Go through the steps with the state of each run. Collective."""
    base = loading.course.base
    for stretch, states in loading.run(controls):
        if stretch.start < len(loading.course.steps):
            blocks = np.hsplit(states + loading.lifted(stretch), len(stretch))
            for step, block in zip(stretch, blocks, strict=True):
                yield block + np.outer(base[:, step], loading.mix[0])


class OneRun:
    """The states and the adjoints of one scenario. The methods are collective.

    Args:
        setup: The horizon.
        scenario: The number of the scenario.
        deviations: Each source's realisation less its mean.
        controls: Gives the loads of the control.
    """

    def __init__(
        self, setup: Setup, scenario: int, deviations: Sequence[Array], controls: Fields
    ) -> None:
        self._course = setup.courses[scenario].course
        loading = RunColumns(self._course, [own[:, None] for own in deviations])
        self._loading = loading.mixed(np.ones((len(loading.mix), 1)))
        self._controls = controls

    def steps(self) -> Iterator[Array]:
        """Go through the steps with the state that each tracks."""
        return whole_states(self._loading, self._controls)

    def state(self, step: int, share: float) -> Array:
        """The state after a share of a step, between those at its two ends.

        A field without a time derivative exists only within the steps, and is that of the step.
        """
        course, before = self._course, self._course.recipe.initial
        assert before is not None
        for index, state in enumerate(self.steps()):
            reach = (share if index == step else 1.0) / course.timing.theta
            before = before + reach * (state - before)
            if index == step:
                break
        moving = np.asarray(abs(course.steps[-1].history[0].rows()).sum(axis=1)).ravel() > 0
        return np.where((moving | ~course.free)[:, None], before, state)

    def adjoint(self, step: int) -> Array:
        """The scaled adjoint of a step."""
        for stretch, adjoints in self._loading.adjoints(self._controls):
            if step in stretch:
                column = np.asfortranarray(adjoints[:, [step - stretch.start]])
                return self._course.response.actuation.apply_transpose(column)
        raise AssertionError("The step lies outside the horizon.")


class TrueRun(OneRun):
    """The same on a nonlinear PDE, which is linearised about this very run."""

    def __init__(
        self, setup: Setup, scenario: int, deviations: Sequence[Array], controls: Fields
    ) -> None:
        course = setup.courses[scenario].course
        assert course.pde is not None
        loads = np.asfortranarray(controls(range(len(course.steps))))

        def cases(index: int) -> list[LoadCase]:
            return [LoadCase(loads[:, [index]], deviations, name="the given loads")]

        self._course = course
        self._last = setup.discrete[scenario]
        self._run = BaseRun(list(true_steps(course.pde, course.recipe, cases, course.base)), loads)

    def steps(self) -> Iterator[Array]:
        """Go through the steps with the state that each tracks."""
        return (own.states for own in self._run.steps[:-1])

    def adjoint(self, step: int) -> Array:
        """The scaled adjoint of a step."""
        course, loads = self._course, self._run.loads
        assert course.pde is not None
        own = linearised_course(course.pde, course.recipe, self._run, self._last)
        zeros = [np.zeros((len(f.moments.mean), 0)) for f in course.response.forcings]
        self._loading = RunColumns(own, zeros)
        self._controls = lambda stretch: loads[:, stretch]
        return super().adjoint(step)


def one_run(setup: Setup, scenario: int, deviations: Sequence[Array], controls: Fields) -> OneRun:
    """The run on the true PDE of a setup. Collective."""
    kind = OneRun if setup.courses[scenario].course.pde is None else TrueRun
    return kind(setup, scenario, deviations, controls)
