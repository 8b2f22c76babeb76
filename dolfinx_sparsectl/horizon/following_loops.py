"""A controller with a schedule on any horizon: its mean run, and the spread about that.

The mean run takes time steps on the whole mesh and the true PDE. The spread is that of the linear
loop on a small model, which grows until it is right. Where the dials have limits, runs of the
controller itself on that model tell what the limits add, and how they move the mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..feedback.installed_model import InstalledModel
from ..laws.outcome import Outcome, RandomState
from ..laws.testbed import Testbed
from ..online.compensator import Compensator
from ..online.estimates import Estimate
from ..online.linear_loop import LinearLoop
from ..online.plan import ControllerPlan
from ..online.riccati import stein
from ..online.signals import Failures
from ..runtime.parallel import Array, on_root, share_out
from ..solvers.feedback.finite_time import LimitedRuns, PairOfRuns, RunMoments, tracking_under
from .mean_runs import MeanPlant, MeanRun, averaged, fresh_step

# The runs with limits come so many pairs at a time, until their standard error is this share of the
# objective, or until they have had about so many periods.
_PAIRS, _PRECISION, _PERIODS = 6, 5e-3, 3000


@dataclass(frozen=True)
class Followed:
    """What a controller achieves in one scenario.

    Attributes:
        outcome: Its costs.
        spread: The part of its objective that the random loads and the noise cause.
        costs: The tracking cost in each step of the horizon.
        dials: The mean dials in each period.
        variance: Of each dial, over the time too.
        saturation: The share of the time that each dial is at a limit.
    """

    outcome: Outcome
    spread: float = np.inf
    costs: Array | None = None
    dials: Array | None = None
    variance: Array | None = None
    saturation: Array | None = None


@dataclass(frozen=True)
class _Limited:
    """What the limits add to the linear loop's spread, and the mean run that they lead to."""

    run: MeanRun
    tracking: Array
    variance: Array
    saturation: Array
    error: float


class FollowingLoop:
    """A controller in one scenario. The methods are collective.

    Args:
        testbed: The horizon, with the hardware.
        scenario: The number of the scenario.
        model: That scenario at its last data.
        plan: The controller.
        change: The known inputs less those of the design, if they differ.
        planned: The mean run under the whole hardware, if that is known.
    """

    def __init__(
        self,
        testbed: Testbed,
        scenario: int,
        model: InstalledModel,
        plan: ControllerPlan,
        change: Array | None,
        planned: MeanRun | None = None,
    ) -> None:
        self._testbed = testbed
        self._origin = testbed.setup.discrete[scenario].mean_state
        self._comm = testbed.nodes.comm
        self._model = model
        self._plan = plan
        self._change = change
        self._planned = planned
        self._plant = MeanPlant(testbed, scenario, model.dynamics)
        timing, period = self._plant.timing, plan.period
        self._edges = np.linspace(0, timing.end, timing.steps + 1)
        lengths = np.minimum(timing.end - period * np.arange(self._plant.periods), period)
        self._weights = lengths / lengths.sum()

    def _start(self) -> Array:
        """The covariance at the start. Only loads that never change have any."""
        plant, system = self._model.plant, self._model.galerkin.realisation
        times = self._model.dynamics.pencil.transient.correlation_times
        start = np.zeros((plant.order, plant.order))
        if np.inf in times:
            rows = np.arange(plant.order)[system.amplitudes]
            rates = np.resize(self._model.dynamics.shapes.rates, len(rows))
            block = np.ix_(*[rows[rates * self._plan.period < 1e-10]] * 2)
            start[block] = stein(plant.transition[block], plant.disturbance[block])
        return start

    def _spread(self, loop: LinearLoop) -> tuple[RunMoments, Array]:
        """The linear loop's, with its tracking cost in each period."""
        periods, plant = self._plant.periods, loop.plant
        spread = on_root(self._comm, lambda: RunMoments.of(loop, self._start(), periods))
        costs = np.interp(np.arange(periods), spread.periods, spread.tracking)
        mean = np.vdot(plant.tracking, spread.covariance) / 2 + plant.within
        return spread, costs * (mean / (costs.mean() or 1.0))

    def followed(self, failures: Failures) -> Followed:
        """What the controller achieves, if it knows of these failures."""
        model, timing = self._model, self._plant.timing
        law = on_root(self._comm, partial(self._plan.law, failures, self._change))
        if law is None or model.converge(law)[0] == np.inf:
            return Followed(Outcome(np.inf, np.inf, 0.0, None))
        run = self._planned if not failures else None
        run = run or self._plant.controlled(self._plan, failures, self._change)
        loop = LinearLoop(model.plant, law)
        spread, varying = self._spread(loop)
        limited = self._limited(loop, failures, run)
        run, varying = limited.run, np.maximum(varying + limited.tracking, 0)
        noisy = np.maximum(np.diag(spread.covariance)[model.plant.order :] + limited.variance, 0)
        squares = self._weights @ run.dials**2 + noisy
        final = timing.final * (run.final + spread.tracking[-1])
        tracking = self._weights @ (run.tracking + varying) + final
        effort = model.installed.efforts @ squares / 2
        steps = partial(self._steps, run, law)
        return Followed(
            Outcome(float(tracking), float(effort), limited.error, None, None, steps),
            float(self._weights @ varying + model.plant.prices @ noisy / 2),
            averaged(run.tracking + varying, self._plan.period, self._edges),
            run.dials,
            np.maximum(squares - (self._weights @ run.dials) ** 2, 0),
            limited.saturation,
        )

    def _objective(self, run: MeanRun) -> float:
        costs = run.tracking + run.dials**2 @ self._model.plant.prices / 2
        return float(self._weights @ costs + self._plant.timing.final * run.final)

    def _limited(self, loop: LinearLoop, failures: Failures, run: MeanRun) -> _Limited:
        plan, plant, limits = self._plan, loop.plant, self._plan.blueprint.limits
        none = _Limited(
            run, 0 * run.tracking, 0 * plant.prices, self._weights @ limits.reached(run.dials), 0.0
        )
        if not loop.law.is_limited or not (loop.law.D.any() or loop.law.C.any()):
            return none
        # What is asked for in the last periods of a delay acts after the end.
        issued = run.dials[plan.delay :]
        fresh = partial(fresh_step, plan, failures, self._change)
        runs = LimitedRuns(loop, self._start(), fresh, run.readings, issued)
        pairs, error = self._pairs(runs, len(issued), self._objective(run))
        shifts = np.array([pair.dials.mean(axis=0) for pair in pairs])
        shift, dials = shifts.mean(axis=0), np.concatenate([pair.dials for pair in pairs])
        tracking = np.mean([pair.tracking for pair in pairs], axis=0) - tracking_under(loop, shift)
        variance = np.mean([pair.squares for pair in pairs], axis=0) - np.mean(shift**2, axis=0)
        moved = run
        if np.max(abs(shift)) > 1e-7 * np.max(abs(dials)):
            moved = self._plant.under(run.dials + np.pad(shift, ((plan.delay, 0), (0, 0))))
        # What the shift does to the mean run is about as uncertain as the shift itself.
        doubt = np.linalg.norm(shifts.std(axis=0, ddof=1)) / (np.linalg.norm(shift) or 1.0)
        error += doubt * abs(self._objective(moved) - self._objective(run)) / len(pairs) ** 0.5
        saturation = np.mean(limits.reached(issued + dials), axis=(0, 1))
        tracking = np.pad(tracking, (0, plan.delay), mode="edge")
        return _Limited(moved, tracking, variance, saturation, float(error))

    def _pairs(
        self, runs: LimitedRuns, periods: int, scale: float
    ) -> tuple[list[PairOfRuns], float]:
        """Enough pairs of runs, and the standard error of what they add to the objective."""
        pairs, prices = list[PairOfRuns](), self._model.plant.prices
        while True:
            seed = (self._testbed.seed, 41, len(pairs))
            pairs += share_out(self._comm, partial(runs.pair, seed), _PAIRS)
            costs = [pair.tracking.mean() + prices @ pair.squares / 2 for pair in pairs]
            error = Estimate.of(np.array(costs)).error
            if error <= _PRECISION * scale or len(pairs) * periods >= _PERIODS:
                return pairs, error

    def _steps(self, run: MeanRun, law: Compensator) -> Iterator[RandomState]:
        """Go through the steps with their mean states, and all with the mean of the spread."""
        zeros = np.zeros(len(self._model.plant.prices))
        covariance = self._spread(LinearLoop(self._model.plant, law))[0].covariance
        root = self._model.random_state(zeros, covariance)[:, 1:]
        for state in run.states.T:
            yield RandomState.gaussian(np.column_stack([state[:, None] - self._origin, root]))

    def idle_spread(self) -> float:
        """What the random loads add to the objective without control."""
        loop = LinearLoop(self._model.plant, self._plan.blueprint.constant())
        spread, varying = self._spread(loop)
        return float(self._weights @ varying + self._plant.timing.final * spread.tracking[-1])


@dataclass(frozen=True)
class FollowingLoops:
    """A controller in all scenarios of a horizon. The methods are collective."""

    loops: Sequence[FollowingLoop]

    def outcomes(self, failures: Failures) -> list[Outcome]:
        """What it achieves in each scenario, if it knows of these failures."""
        return [loop.followed(failures).outcome for loop in self.loops]

    def uncontrolled(self) -> None:
        """The pictures of a controller show only the error with control."""
