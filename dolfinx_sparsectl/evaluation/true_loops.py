"""A static law on a nonlinear PDE, which is solved for one outcome of the sources after another.

The same outcomes also pass through the linearisation, whose mean cost is known. As a control
variate, that takes most of the chance out of a sampled objective.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..laws.outcome import Outcome, RandomState
from ..online.estimates import Estimate
from ..online.signals import Failures
from ..reduction.setup import Setup
from ..runtime.errors import NewtonError
from ..runtime.parallel import Array
from ..solvers.static.distribution import Samples
from .draws import Draws, FreshSamples
from .settled import Settled, SettledLoop, Settling

# The relative error of a sampled state, far below that of any mean over samples.
_SAMPLED = 1e-8

# Gives what comes of some outcomes, on the PDE that a function solves for further loads.
Reaction = Callable[[Array, Settling, tuple[int, ...]], Settled | None]


@dataclass(frozen=True)
class TrueLoops:
    """A static law in all scenarios of a nonlinear problem. The methods are collective.

    Attributes:
        setup: The problem.
        linear: The law in each scenario of its linearisation.
        seed: The seed of the samples.
    """

    setup: Setup
    linear: Sequence[SettledLoop]
    seed: int

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What the law achieves in each scenario, if it knows of these failures."""
        return self.given(failures, [loop.outcome(failures) for loop in self.linear])

    def given(self, failures: Failures, linear: Sequence[Outcome]) -> list[Outcome]:
        """The same, given what it achieves on the linearisation."""
        outcomes = []
        for index, loop in enumerate(self.linear):
            react = partial(loop.settle, failures)
            run = SampleRun(self.setup, index, react, self.seed, loop.is_noisy)
            outcomes.append(run.outcome(linear[index]))
        return outcomes

    def uncontrolled(self) -> list[Array] | None:
        """The state of each scenario without control, or `None` if an outcome has none."""
        try:
            return [run.state().columns() for run in _idle_runs(self.setup)]
        except NewtonError:
            return None


def uncontrolled_objective(setup: Setup) -> float:
    """That on the nonlinear PDE, and infinite if an outcome has no solution. Collective."""
    objective = 0.0
    try:
        for run, scenario in zip(_idle_runs(setup), setup.reduction.scenarios, strict=True):
            tracking = scenario.uncontrolled / scenario.probability
            linear = Outcome(tracking, 0.0, scenario.error / 2, run.state)
            objective += scenario.probability * run.outcome(linear).tracking
    except NewtonError:
        return np.inf
    return objective


def _idle_runs(setup: Setup) -> Iterator["SampleRun"]:
    assert setup.nonlinear is not None
    for index, start in enumerate(setup.nonlinear.idle):
        if start is None:
            raise NewtonError("The PDE has no solution without control.")

        def react(noise: Array, solve: Settling, _: object, rows: int = len(start)) -> Settled:
            return Settled(solve(np.zeros((rows, noise.shape[1]), order="F")))

        yield SampleRun(setup, index, react, 0, start=start)


class SampleRun:
    """One law in one scenario, on `FreshSamples`. The methods are collective.

    Args:
        setup: The problem.
        index: The number of the scenario.
        react: The law.
        seed: The seed of the samples.
        is_noisy: Whether the law has random errors of its own.
        start: The first guess for each outcome. By default the operating state.
    """

    def __init__(
        self,
        setup: Setup,
        index: int,
        react: Reaction,
        seed: int,
        is_noisy: bool = False,
        start: Array | None = None,
    ) -> None:
        assert setup.nonlinear is not None
        setup.nodes.require_unmoved("the model")
        self._nonlinear = setup.nonlinear
        self._index = index
        self._discrete = setup.discrete[index]
        self._alpha = setup.reduction.cost.alpha
        self._react = react
        self._seed = seed
        self._start = setup.nonlinear.states[index] if start is None else start
        samples = setup.nonlinear.samples(index)
        self._samples = FreshSamples(self._discrete.response, samples, seed, is_noisy)

    def outcome(self, linear: Outcome) -> Outcome:
        """What the law achieves, given what it does on the linearisation."""
        true = self._costs(self._true_pde)
        if true is None:
            return Outcome(np.inf, np.inf, 0.0, self.state)
        is_known = np.isfinite(linear.tracking) and not self._samples.is_whole
        variates = self._costs(self._linear_pde) if is_known else None
        slope = 0.0
        if variates is not None:
            for row, mean in enumerate((linear.tracking, linear.effort)[: len(true)]):
                true[row], own = _regressed(true[row], variates[row], mean)
                slope = max(slope, own)
        # A law without dials has the same effort on any PDE.
        has_effort = len(true) > 1
        effort = float(true[1].mean()) if has_effort else linear.effort
        error = Estimate.of(np.array([1, self._alpha])[: len(true)] @ true).error
        if not self._samples.is_whole:
            error = float(np.hypot(error, max(slope, not has_effort) * linear.error))
        return Outcome(float(true[0].mean()), effort, error, self.state, linear.squares)

    def state(self) -> RandomState:
        """The states of the outcomes, which are solved for anew."""
        changes = np.hstack([own.changes for own in self._run(self._true_pde) if own is not None])
        count = changes.shape[1]
        root = (np.eye(count) - 1 / count) / np.sqrt(count)
        moments = np.insert(root, 0, 1 / count, axis=1)
        return RandomState(changes, moments, Samples.even(np.eye(count)))

    def _run(self, pde: Callable[[Draws], Settling]) -> Iterator[Settled | None]:
        for number, draws in enumerate(self._samples.chunks()):
            yield self._react(draws.noise, pde(draws), (self._seed, number))

    def _costs(self, pde: Callable[[Draws], Settling]) -> Array | None:
        """A row of each batch's mean tracking cost, and perhaps one of its effort."""
        parts = []
        for own in self._run(pde):
            if own is None:
                return None
            tracking = self._discrete.response.costs_of(own.changes)[0]
            parts.append([tracking] if own.efforts is None else [tracking, own.efforts])
        costs = np.hstack(parts)
        return costs.reshape(len(costs), self._samples.batches, -1).mean(axis=2)

    def _true_pde(self, draws: Draws) -> Settling:
        states = [self._start] * len(draws.names)
        accuracy = {} if self._samples.is_whole else {"tolerance": _SAMPLED}

        def solve(loads: Array) -> Array:
            states[:] = self._nonlinear.solve(self._index, draws.cases(loads), states, **accuracy)
            return np.hstack(states) - self._discrete.mean_state

        return solve

    def _linear_pde(self, draws: Draws) -> Settling:
        response = self._discrete.response
        random = draws.linear_loads(response)
        return lambda loads: response.operator.apply(random + loads)


def _regressed(values: Array, variates: Array, mean: float) -> tuple[Array, float]:
    """Batches of the same expectation with less spread, and the larger slope that gave them.

    Each half takes its slope from the other, which leaves no bias.
    """
    result, slopes = values.copy(), [0.0]
    for own, other in ((np.s_[::2], np.s_[1::2]), (np.s_[1::2], np.s_[::2])):
        centred = variates[other] - variates[other].mean()
        is_varied = np.ptp(centred) > 1e-12 * np.max(abs(variates))
        slope = float(centred @ values[other] / (centred @ centred)) if is_varied else 0.0
        result[own] -= slope * (variates[own] - mean)
        slopes.append(abs(slope))
    return (result, max(slopes)) if result.mean() >= 0 else (values, 0.0)
