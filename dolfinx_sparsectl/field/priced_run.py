"""One method at work on one problem, for any number of prices of support."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Protocol

from ..reduction.setup import Setup
from ..results.result import Result
from ..runtime.errors import InputError
from ..runtime.progress import log, stage
from ..solvers.core.solution import Solution
from ..solvers.price.projected import ProjectedNIRLS
from ..solvers.price.reweighting import IRLS, NIRLS, ReweightingSolver
from .bounds import Bounds, refuse_free_control
from .coverage import PricedSolution
from .priced import FixedLayout, priced_solver
from .reporter import Reporter

Method = ProjectedNIRLS | NIRLS | IRLS

DEFAULT_METHOD = ProjectedNIRLS()


class PricedRun(Protocol):
    """What `solve` and `path` need of any kind of problem. It is collective."""

    @property
    def beta_max(self) -> float:
        """The smallest β at which the control is zero."""

    def attempt(self, beta: float) -> PricedSolution:
        """Solve, from what the earlier attempts have learnt."""

    def result(self, trial: PricedSolution) -> Result:
        """The result of any earlier attempt."""


class FieldRun:
    """The `PricedRun` of a settled, linear PDE."""

    def __init__(self, setup: Setup, method: Method, bounds: Bounds | None, seed: int = 0) -> None:
        self._setup = setup
        self._bounds = bounds
        self._seed = seed
        self._method = method if isinstance(method, ProjectedNIRLS) else DEFAULT_METHOD
        self._solve: Callable[[float], Solution]
        self.beta_max = setup.reduction.beta_max
        if isinstance(method, ProjectedNIRLS):
            self._solve, self._reporter = priced_solver(setup, method, bounds, seed)
            return
        if bounds is not None or not setup.reduction.cost.alpha:
            raise InputError(
                f"{type(method).__name__} supports neither bounds nor alpha=0, as in the paper. "
                "Leave out method=."
            )
        problem = setup.reduction.problem(accurate=True)
        self._solve = ReweightingSolver(problem, method).solve
        self._reporter = Reporter(setup, problem, type(method).__name__, asdict(method))

    def attempt(self, beta: float) -> PricedSolution:
        """Solve, from what the earlier attempts have learnt."""
        if not (beta or self._setup.reduction.cost.alpha):
            raise refuse_free_control(self._bounds)
        with stage("optimise"):
            solution = self._solve(beta)
        trial = PricedSolution(
            beta, self._setup.reduction.cost.coverage(solution.support), solution
        )
        log(self._setup.nodes.comm, f"beta {beta:.6g}: coverage {trial.coverage:.4f}")
        return trial

    def result(self, trial: PricedSolution) -> Result:
        """The result of an attempt."""
        layout = FixedLayout(
            self._setup, self._method, trial.beta, trial.solution.support, self._bounds, self._seed
        )
        return self._reporter.result(trial.beta, trial.solution, layout.refit)
