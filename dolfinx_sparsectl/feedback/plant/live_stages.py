"""Stages whose data are assembled each time: over a horizon, or on a nonlinear PDE."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...laws.testbed import Start, Testbed
from ...newton.load_cases import LoadCase, Stage
from ...newton.nonlinear_pde import NonlinearPDE
from ...problem.statement import Statement
from ...response.pencil import Pencil
from ...runtime.parallel import Array
from ...sweeps.recipe import Recipe
from ..dynamics import Dynamics
from .stage_pdes import StagePDE
from .stepping import Stepper

# Devices that all lag need so many steps in their shortest lag, and never more than the second
# number in a period.
_STEPS_PER_LAG, _ENOUGH = 4, 6
# A stage is far closer to its solution than the scheme is to the PDE's.
_TOLERANCE = 1e-9


class RecipeStages(StagePDE):
    """A linear PDE whose data follow a recipe. After the end of a horizon they stay.

    Args:
        pencil: The PDE at its last data.
        recipe: The data.
        stated: The problem.
    """

    def __init__(self, pencil: Pencil, recipe: Recipe, stated: Statement) -> None:
        super().__init__(pencil)
        self.recipe = recipe
        self._stated = stated
        self._end = stated.timing.end if stated.timing else 0.0
        self._moving = recipe.moving_inputs()
        with recipe.running():
            recipe.go_to(self._end)
            self._last = (recipe.load(), recipe.values())

    def fewest_steps(self, period: float, lags: Array) -> int | None:
        """These stages are dear, and loads behind a lag are smooth enough for fewer."""
        timing = self._stated.timing
        steps = _STEPS_PER_LAG * period / lags.min() if lags.all() else np.inf
        steps = min(steps, _ENOUGH) if len(self.pencil.matrices) == 2 else 2 * _ENOUGH
        return int(np.ceil(max(steps, period / timing.step if timing else 0) - 1e-9))

    def moving_inputs(self, time: float) -> dict[str, float]:
        """The values of the known inputs that follow the time."""
        if not self._moving:
            return {}
        with self.recipe.running():
            self.recipe.go_to(min(time, self._end))
            return {name: self.recipe.inputs()[name] for name in self._moving}

    def begin(self, shift: float, state: Any, loads: Array) -> Array:
        """Get ready for a shift. Return the user's state, or else that at the horizon's start."""
        super().begin(shift, None, loads)
        return self._first_state(state) - self.origin

    def _first_state(self, state: Any) -> Array:
        first = self.recipe.initial if state is None else self.recipe.read(state, "initial")
        assert first is not None
        return first

    @contextmanager
    def at_inputs(self, change: Array) -> Iterator[None]:
        """Work with the known inputs so far from those that the problem was stated with."""
        with ExitStack() as stack:
            stack.enter_context(self.recipe.running())
            if (inputs := self._stated.input_constants) is not None:
                stack.enter_context(inputs.moved(change))
            yield

    def prepare(self, times: Array, noise: Array, loads: Array) -> None:
        """Take the times of the next stages, with columns of white noise and of devices' loads."""
        super().prepare(times, noise, loads)
        self._times = times
        self._costs = np.empty(len(times))

    def solve(self, stage: int, start: Array, speed: Array) -> Array:
        """The state of one of those stages."""
        self.recipe.go_to(min(self._times[stage], self._end))
        state = self._solve(stage, start, speed)
        self._costs[stage] = self.recipe.cost(self.origin + state)
        return state

    def _solve(self, stage: int, start: Array, speed: Array) -> Array:
        free = self.pencil.free[:, None]
        self._known_state = ~free * (self.recipe.values() - self._last[1])
        self._known_loads = free * (self.recipe.load() - self._last[0])
        self._known_loads -= self.pencil.matrices[0].apply(self._known_state)
        return super().solve(stage, start, speed)

    def costs(self, states: Array) -> Array:
        """The tracking cost of each of those stages."""
        return self._costs


class NewtonStages(RecipeStages):
    """A nonlinear PDE, with a horizon or without. The `pencil` is that of a linearisation.

    Args:
        guess: A state near the one that settles at the start.
    """

    def __init__(self, pencil: Pencil, recipe: Recipe, pde: NonlinearPDE, guess: Array) -> None:
        super().__init__(pencil, recipe, pde.stated)
        self.origin = 0 * self.origin
        self._pde = pde
        self._guess = guess

    def begin(self, shift: float, state: Any, loads: Array) -> Array:
        """Return the user's state, or that at a horizon's start, or the one under some loads."""
        self._shift = shift
        if state is not None or self._stated.timing is not None:
            return self._first_state(state)
        with self.recipe.running():
            return self._pde.solve([LoadCase(loads, name="the start")], [self._guess])[0]

    def prepare(self, times: Array, noise: Array, loads: Array) -> None:
        """Take the times of the next stages, with columns of white noise and of devices' loads."""
        self._deviations = self.noise.deviations(noise)
        self._loads = loads
        self._times = times
        self._costs = np.empty(len(times))

    def _solve(self, stage: int, start: Array, speed: Array) -> Array:
        case = LoadCase(
            self._loads[:, [stage]],
            [own[:, stage] for own in self._deviations],
            Stage(self._shift, start, speed),
            f"the run at the time {self._times[stage]:.6g}",
        )
        return self._pde.solve([case], [start + speed / self._shift], _TOLERANCE)[0]


def stepper(
    testbed: Testbed, scenario: int, dynamics: Dynamics, start: Start, seed: int | None
) -> Stepper:
    """One scenario of any problem, whose settled and linear form has these `dynamics`."""
    setup, pencil = testbed.setup, dynamics.pencil
    assert testbed.installation is not None
    pde = StagePDE(pencil)
    if setup.courses:
        course = setup.courses[scenario].course
        if course.pde is None:
            pde = RecipeStages(pencil, course.recipe, setup.statements[scenario])
        else:
            pde = NewtonStages(pencil, course.recipe, course.pde, course.base[:, :1])
    elif setup.nonlinear is not None:
        true = setup.nonlinear.pdes[scenario]
        with setup.nonlinear.held():
            # A callable target may give other values by now.
            recipe = Recipe(replace(true.stated, target=setup.discrete[scenario].target), {})
        pde = NewtonStages(pencil, recipe, true, setup.nonlinear.states[scenario])
    return Stepper(pde, dynamics, testbed.installation, scenario, start, seed)
