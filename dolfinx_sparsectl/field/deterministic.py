"""One sparse control for all realisations, with bounds."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..reduction.reduce import Solvable, setup_of
from ..reduction.setup import Setup
from ..results.result import Result
from ..runtime.parallel import Mask
from ..runtime.progress import stage
from ..solvers.price.boxed_solver import BoxedSolver
from ..solvers.price.point_masses import MassSolver
from .bounds import Bounds, no_bounds
from .priced import check_masses
from .reporter import Reporter


def deterministic_field(
    setup: Setup, beta: float, bounds: Bounds | None, settings: dict[str, Any]
) -> Result:
    """The best such control for a settled, linear PDE. `settings` has the solver's two limits."""
    return constant_field(setup, beta, bounds, None, settings)


def constant_field(
    setup: Setup, beta: float, bounds: Bounds | None, layout: Mask | None, settings: dict[str, Any]
) -> Result:
    """The same, perhaps confined to a `layout`."""
    problem, comm = setup.reduction.problem().mean_alone(), setup.nodes.comm
    ends = bounds or no_bounds(setup)
    ends = ends if layout is None else ends.within(layout)
    chances = [np.array([scenario.probability]) for scenario in setup.reduction.scenarios]
    box = ends.box(problem.cost.alpha, beta, chances)
    limits = (settings["tol"], settings["max_iterations"])
    has_masses = not box.alpha and (bounds is None or not (beta or ends.are_finite(comm)))
    reporter = Reporter(
        setup, problem, "PointMasses" if has_masses else "SemismoothNewton", settings
    )
    with stage("optimise"):
        if has_masses:
            solver = MassSolver(problem, reporter.finder.peaks, *limits)
            solution = solver.solve(beta) if layout is None else solver.fit(layout, box)
        else:
            solution = BoxedSolver(problem).solve(box, *limits)
    support, refitted = solution.support, {"layout_beta": beta} | settings

    def refit(other: Solvable | None) -> Result:
        own = setup if other is None else setup_of(other, like=setup)
        if not ends.within(support).are_finite(comm):
            check_masses(setup, own)
        return constant_field(own, 0.0, bounds, support, refitted)

    return reporter.result(beta, replace(solution, gains=None), refit)
