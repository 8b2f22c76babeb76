"""Runs of a nonlinear PDE over a horizon, and the course of its linearisation about one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ..linalg.sparse import SparseMatrix
from ..linalg.theta_scheme import ThetaScheme
from ..linalg.whole_factor import WholeFactor
from ..newton.load_cases import LoadCase, Stage
from ..newton.nonlinear_pde import NonlinearPDE
from ..response.discretise import Discrete
from ..runtime.errors import NewtonError
from ..runtime.parallel import Array, Mask
from ..runtime.progress import progress_bar
from .course import Course, Step, history_of
from .linear_course import free_rows
from .recipe import Recipe

# A problem of up to so many unknowns keeps factors of up to so many bytes on each rank.
_SMALL, _KEPT_BYTES = 10_000, 2**28
_kept_factors: "WeakKeyDictionary[NonlinearPDE, WeakKeyDictionary[_Inverse, WholeFactor]]" = (
    WeakKeyDictionary()
)


@dataclass(frozen=True)
class TrueStep:
    """The states of some runs in one step or at the end, as columns, and their tracking costs.

    The `cases` are what each solves, and the `pull` is minus the gradient of the first one's cost.
    """

    states: Array
    costs: Array
    pull: Array
    cases: Sequence[LoadCase]


def true_steps(
    pde: NonlinearPDE,
    recipe: Recipe,
    cases: Callable[[int], Sequence[LoadCase]],
    guide: Array | None = None,
) -> Iterator[TrueStep]:
    """Go through the steps of some runs, and then to the end. Collective.

    Args:
        pde: The PDE.
        recipe: Its data.
        cases: Gives the loads of each run in a step.
        guide: The states of a similar run, whose changes make the guesses.

    Raises:
        NewtonError: If a step has no solution. It names the run and the time.
    """
    timing, initial = pde.stated.timing, recipe.initial
    assert timing is not None and initial is not None
    scheme = ThetaScheme(timing.theta, 1 + (pde.stated.inertia is not None))
    # A field without a time derivative, such as a pressure, has no start of its own.
    states = np.tile(initial, len(cases(0)))
    past = np.zeros((scheme.order, *states.shape))
    past[0], change = states, 0 * states
    for index in range(timing.steps + 1):
        time, staged = timing.data_time(index), list[LoadCase]()
        with recipe.running():
            recipe.go_to(time)
            if index == timing.steps:
                states = past[0]
            else:
                for run, case in enumerate(cases(index)):
                    start, *speed = past[:, :, [run]]
                    stage = Stage(timing.shift, start, timing.shift * speed[0] if speed else None)
                    staged.append(replace(case, stage=stage, name=f"{case.name} at {time:.6g}"))
                if guide is not None:
                    change = guide[:, [index]] - (guide[:, [index - 1]] if index else initial)
                solved = np.hstack(pde.solve(staged, np.hsplit(states + change, len(staged))))
                # The first change may be a jump, which would not go on.
                change, states = (solved - states) * (index > 0), solved
                past = scheme.advance(past, states)
            first, pull = recipe.misfit(states[:, :1])
            costs = [first, *map(recipe.cost, states.T[1:, :, None])]
        yield TrueStep(states, np.array(costs), pull, staged)


@dataclass(frozen=True)
class BaseRun:
    """A run at the mean loads, with the load of the control that takes it there in each step."""

    steps: Sequence[TrueStep]
    loads: Array


def base_run(
    pde: NonlinearPDE, recipe: Recipe, loads: Array, guide: Array | None, name: str
) -> BaseRun:
    """The run under a column of loads for each step. Collective."""
    steps = []
    with progress_bar(pde.stated.space.comm, "nonlinear run", "steps", loads.shape[1] + 1) as bar:
        for own in true_steps(pde, recipe, lambda n: [LoadCase(loads[:, [n]], name=name)], guide):
            steps.append(own)
            bar.update()
    return BaseRun(steps, loads)


def first_run(pde: NonlinearPDE, recipe: Recipe) -> BaseRun:
    """The run without control, or if there is none, one that stays at the start. Collective."""
    timing, initial = pde.stated.timing, recipe.initial
    assert timing is not None and initial is not None
    loads = np.zeros((len(initial), timing.steps), order="F")
    try:
        return base_run(pde, recipe, loads, None, "the run without control")
    except NewtonError:
        pass
    scheme = ThetaScheme(timing.theta, 1 + (pde.stated.inertia is not None))
    past, steps = np.zeros((scheme.order, *initial.shape)), []
    past[0] = initial
    with recipe.running():
        for index in range(timing.steps + 1):
            recipe.go_to(timing.data_time(index))
            stage = Stage(
                timing.shift, past[0], timing.shift * past[1] if scheme.order > 1 else None
            )
            case, state = LoadCase(stage=stage), past[0]
            if index < timing.steps:
                state, loads[:, [index]] = pde.held_at(initial, case)
            cost, pull = recipe.misfit(state)
            steps.append(TrueStep(state, np.array([cost]), pull, [case]))
            past = scheme.advance(past, state)
    return BaseRun(steps, loads)


class _Inverse:
    """Solves with one step's Jacobian.

    All steps share the PDE's one factor, which follows them. But a small problem keeps a factor for
    each step of its latest linearisation, which is several times faster.
    """

    def __init__(self, pde: NonlinearPDE, matrix: SparseMatrix, kept: WholeFactor | None) -> None:
        self._pde = pde
        self._matrix = matrix
        if kept is not None:
            _kept_factors[pde][self] = kept

    def apply(self, block: Array) -> Array:
        kept = _kept_factors[self._pde].get(self)
        return kept.apply(block) if kept else self._pde.solve_linear(self._matrix, block)

    def apply_transpose(self, block: Array) -> Array:
        if kept := _kept_factors[self._pde].get(self):
            return kept.apply_transpose(block)
        return self._pde.solve_linear(self._matrix, block, transpose=True)


def _may_keep(pde: NonlinearPDE, free: Mask) -> bool:
    """Whether the problem is small, and leaves the choice of its solver to us."""
    stated = pde.stated
    with stated.options.active() as database:
        is_chosen = any(map(database.hasName, ("pc_type", "pc_factor_mat_solver_type")))
    size = stated.space.comm.allreduce(len(free))
    return size <= _SMALL and not (is_chosen or stated.nullspace)


def linearised_course(pde: NonlinearPDE, recipe: Recipe, run: BaseRun, last: Discrete) -> Course:
    """The course about a run. `last` is the linearised PDE of its last step. Collective."""
    timing, residual = pde.stated.timing, pde.stated.residual
    assert timing is not None and residual is not None
    moving = [form for form in (residual.rate, residual.inertia) if form is not None]
    varies = any(residual.state in form.coefficients() for form in moving)
    steps, free = list[Step](), free_rows(last)
    _kept_factors[pde] = WeakKeyDictionary()
    room = _KEPT_BYTES * _may_keep(pde, free)
    with recipe.running():
        for index, own in enumerate(run.steps[:-1]):
            recipe.go_to(timing.data_time(index))
            if steps and not varies:
                matrix, history = pde.jacobian(own.states, own.cases[0]), steps[0].history
            else:
                matrix, *others = pde.matrices(own.states, own.cases[0])
                history = history_of(others, timing.shift)
            factor = WholeFactor(matrix, free) if room > 0 else None
            room = room - factor.bytes if factor and factor.is_sound else 0
            steps.append(Step(matrix, history, _Inverse(pde, matrix, factor if room > 0 else None)))
    base = np.asfortranarray(np.hstack([own.states for own in run.steps]))
    cases = [own.cases[0] for own in run.steps[:-1]]

    def source_loads(index: int, deviations: Sequence[Array]) -> Array:
        with recipe.running():
            recipe.go_to(timing.data_time(index))
            return pde.source_loads(base[:, [index]], cases[index], deviations)[0]

    costs = np.concatenate([own.costs for own in run.steps])
    pulls = np.column_stack([own.pull for own in run.steps])
    parts = (steps, free, base, costs, np.asfortranarray(pulls), run.loads)
    return Course(timing, recipe, last.response, *parts, source_loads, pde)
