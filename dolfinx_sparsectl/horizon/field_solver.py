"""The best field of controls over a horizon, for one price or one layout after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..field.bounds import Bounds
from ..field.components import DeviceFinder
from ..laws.record import LawRecord
from ..reduction.setup import Setup
from ..runtime.parallel import Array, Mask, on_root, total
from ..solvers.core.solution import Solution
from ..solvers.horizon.boxed_price import PriceInBox
from ..solvers.horizon.free_price import FreePrice
from .course_law import CourseLaw
from .course_loops import Judged
from .course_results import common_fields, course_models, design_figures, judged_record
from .course_summary import CourseSummary
from .field_laws import AffineCourseLaw, BoundedCourseLaw

# The samples that stand for Gaussian loads in the design of a control with bounds.
_SAMPLES = 32
# The law of such a design solves its small model for each load. It leaves out the directions with
# this share of the samples' squares, which costs far less than the samples' own error.
_UNUSED_BY_SAMPLES = 1e-7


@dataclass(frozen=True, kw_only=True)
class CourseSolution(Solution):
    """A solution with its `laws`, which are not judged yet. It has no `controls`."""

    laws: Sequence[CourseLaw]
    rank: int


class FieldSolver:
    """Solves one horizon again and again, each time from what it has learnt. Collective.

    Args:
        setup: The horizon.
        bounds: Those of the control, if any.
        responds: Whether the control responds to the loads.
        seed: The seed of the samples that bounds need.

    Attributes:
        models: The small model of each scenario.
        samples: How many samples the models have, or zero if they are exact.
        ends: The lower and the upper bounds, or `None`.
    """

    def __init__(
        self, setup: Setup, bounds: Bounds | None, responds: bool = True, seed: int = 0
    ) -> None:
        self.setup = setup
        self.bounds = bounds
        self.responds = responds
        self.seed = seed
        self.ends = None if bounds is None else (bounds.lower, bounds.upper)
        self._cost = cost = setup.reduction.cost
        self.finder = DeviceFinder(setup.nodes, setup.region, cost.weights)
        ports = [part.response.actuation for part in setup.discrete]
        samples = (_SAMPLES if bounds else 0) if responds else None
        self.models, self.samples = course_models(setup, ports, samples, seed)
        self._rho = np.zeros(len(cost.weights))

    def solve(
        self, beta: float, tol: float, max_iterations: int, layout: Mask | None = None
    ) -> CourseSolution:
        """Solve for β. With β = 0 the control can be confined to a layout."""
        cost, options = self._cost, self.setup.statements[0].options
        price: FreePrice | PriceInBox
        if self.ends is None:
            price = FreePrice(cost, self.models, tol, beta, options, self._rho, layout)
        else:
            price = PriceInBox(cost, self.models, tol, beta, self.ends, layout)
        outcome = price.solve(max_iterations)
        self._rho = price.rms
        # Under bounds, a node that costs nothing may serve loads that are not among the samples.
        support = price.gains > 0 if self.samples else price.rms > 0
        effort = total(cost.comm, cost.weights * price.rms**2)
        worth = cost.alpha + beta * total(cost.comm, cost.weights * price.rms) / (effort or 1.0)
        gains = price.gains * support
        laws = [self._law(index, gains, worth) for index in range(len(self.models))]
        rank = max(model.small.size for model in self.models)
        return CourseSolution([], gains, support, *outcome, laws=laws, rank=rank)

    def _law(self, index: int, gains: Array, price: float) -> CourseLaw:
        cost, model, active = self._cost, self.models[index], np.flatnonzero(gains)
        own, weights = (cost.per_row(values[active]) for values in (gains, cost.weights))
        shapes = (own / np.sqrt(weights))[:, None] * model.shapes[cost.rows(active)]
        if self.ends is None:
            common = common_fields(self.setup, index, shapes, self.responds)
            return AffineCourseLaw(**common, coefficients=model.run.adjoint / model.scales)
        small = model.unmixed
        start = model.run.dual @ model.scales / (model.scales @ model.scales)
        if self.samples:
            axes, count = model.run.directions(cost.comm, _UNUSED_BY_SAMPLES)
            small = on_root(cost.comm, partial(small.within, axes[:, :count]))
            shapes = shapes @ axes[:, :count]
            start = axes[:, :count].T @ start
        common = common_fields(self.setup, index, shapes, self.responds)
        return BoundedCourseLaw(
            **common,
            ends=np.column_stack([end[active].ravel() for end in self.ends]),
            scale=np.sqrt(weights / own),
            model=small.mixed(np.eye(len(model.amplitudes), 1 + common["modes"])),
            start=start,
            price=price,
        )

    def record(
        self, beta: float, solution: CourseSolution, method: str, parameters: dict[str, Any]
    ) -> LawRecord:
        """The laws of a solution, with what they achieve."""
        setup, cost, support = self.setup, self._cost, solution.support
        active = np.flatnonzero(support)
        sampled = {"samples": self.samples, "seed": self.seed} if self.samples else {}
        summary = CourseSummary(
            **design_figures(setup, solution.certificate, solution.shortfall, parameters | sampled),
            method=method,
            beta=float(beta),
            coverage=cost.coverage(support),
            lower_bound=solution.lower_bound,
            rank=solution.rank,
            modes=max(law.modes for law in solution.laws),
            history=solution.history,
            devices=self.finder.find(support, support.astype(float)),
        )
        rows, roots = cost.rows(active), np.sqrt(cost.per_row(cost.weights))

        def finish(judged: Sequence[Judged]) -> tuple[dict[str, Any], list[Any]]:
            squares = np.dot(setup.probabilities, [own.usage.squares for own in judged])
            rms, moments = cost.rms([np.sqrt(squares)[:, None]]), []
            for usage in (own.usage for own in judged):
                mean = usage.means[rows].mean(axis=1) / roots[rows]
                means = usage.means / roots[:, None]
                means = means.reshape(len(support), cost.block_size * means.shape[1])
                totals = self.finder.integrals(support, means)
                totals = totals.reshape(len(totals), *setup.nodes.shape, usage.means.shape[1])
                variance = usage.squares[rows] / roots[rows] ** 2 - mean**2
                moments.append((mean, variance, np.moveaxis(totals, -1, 0)))
            return {"devices": self.finder.find(support, rms)}, moments

        record = LawRecord.of(setup, summary, active, solution.laws)
        return judged_record(record, finish)
