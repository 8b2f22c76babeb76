"""The problem on a few samples of the loads, from which a law with bounds is designed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..laws.projection import projections_of
from ..linalg.tall import inner
from ..reduction.eigenpairs import Operator
from ..reduction.range_finder import NoiseMap
from ..reduction.setup import Setup
from ..reduction.spectrum import rough_spectrum
from ..runtime.parallel import Array, Indices, on_root
from ..runtime.progress import stage
from ..solvers.core.costs import Tracking
from ..solvers.core.solution import Solution
from ..solvers.core.surrogate import MOST_COLUMNS
from ..solvers.core.woodbury import inverse_root
from ..solvers.price.proximal import BoxedCost
from ..solvers.static.distribution import Samples
from ..solvers.static.saturation import PeakSampler
from .bounded_law import BoundedLaw
from .bounded_rows import BoundedRows
from .bounds import Bounds
from .exact_control import coupling_among, input_controls
from .load_samples import SampleSpace

# So many samples fix the layout to a few parts in a thousand of the objective.
_SAMPLES = 64
# Bounds act in the tails, so the samples suit a cost that grows with this power of the loads.
_TAILS = 4
# Up to so many snapshots, or combinations of them, the design sees all.
_MOST_SNAPSHOTS = 256
# The law's factor resolves the metric `I + D^½ H D^½` to this, and keeps a tenth of it. The law
# then loses about the square, as a share of what the bounds make it spend.
_RESOLUTION = 0.2


@dataclass(frozen=True)
class ScenarioSamples:
    """The samples of one scenario, each scaled by the root of its probability.

    Attributes:
        tracking: Their cost, with a column for each sample.
        amplitudes: For each sample, a row of one and the amplitudes of the modes.
        chances: The probability of each sample, with that of the scenario in it.
        is_whole: Whether they are all outcomes of the loads.
    """

    tracking: Tracking
    amplitudes: Array
    chances: Array
    is_whole: bool


class SampledProblem:
    """A problem in which each sample has a control of its own, within bounds. Collective.

    All samples of a scenario share its factorisation and its low-rank factor.

    Attributes:
        problem: The problem as the solvers take it.
        samples: Those of each scenario.
        is_whole: Whether they are all outcomes of the loads, in every scenario.
    """

    def __init__(self, setup: Setup, bounds: Bounds, seed: int) -> None:
        self.setup = setup
        self.bounds = bounds
        self.seed = seed
        reduced = setup.reduction.problem()
        with stage("modes"):
            self.samples = [
                _draw(setup, index, tracking, seed)
                for index, tracking in enumerate(reduced.scenarios)
            ]
        self.problem = replace(reduced, scenarios=[own.tracking for own in self.samples])
        self.is_whole = all(own.is_whole for own in self.samples)

    def box(self, beta: float) -> BoxedCost:
        """The pointwise cost."""
        chances = [own.chances for own in self.samples]
        return self.bounds.box(self.problem.cost.alpha, beta, chances)

    def _affine_fit(self, index: int, columns: Array) -> Array:
        """The affine function of the amplitudes that comes nearest to a column for each sample."""
        rows, comm = self.samples[index].amplitudes, self.problem.cost.comm
        # A direction that the samples barely show is better left out than extrapolated.
        return columns @ on_root(comm, lambda: np.linalg.pinv(rows, 1e-3).T)

    def _functionals(self, index: int) -> Sequence[Array]:
        """What takes each source's deviation to the law's amplitudes."""
        return self.setup.reduction.scenarios[index].functionals

    def _loads(
        self,
        index: int,
        solution: Solution,
        rows: Indices,
        roots: Array,
        coupling: Operator,
        factor: Array,
    ) -> Array:
        """The loads of the law's small problem, for one and for each amplitude."""
        # What the factor lacks goes into the loads, as far as it is affine in the amplitudes. So
        # the law is exact where no bound acts, and on snapshots whose modes it has.
        affine = self._affine_fit(index, solution.controls[index][rows] / roots)
        with stage("certify"):
            lacking = coupling.action(affine) - factor @ inner(coupling.comm, factor, affine)
        return roots * self.setup.reduction.scenarios[index].loads[rows] - lacking

    def law(self, index: int, active: Indices, solution: Solution, known: Array) -> BoundedLaw:
        """The law of one scenario for the gains of a solution, given a `known` factor of H."""
        assert solution.gains is not None
        setup, cost = self.setup, self.problem.cost
        scenario, rows = setup.reduction.scenarios[index], cost.rows(active)
        roots = np.sqrt(cost.per_row(solution.gains[active]))[:, None]
        operator = coupling_among(scenario.response, setup.nodes.keys(), rows, roots)
        factor = _resolved(operator, roots * known[rows])
        loads = self._loads(index, solution, rows, roots, operator, factor)
        basis = factor @ inverse_root(inner(cost.comm, factor, factor))
        wishes = loads - basis @ inner(cost.comm, basis, loads)
        # One step of refinement mends what cancels if α is small.
        rest = loads - wishes - factor @ inner(cost.comm, factor, wishes)
        wishes += rest - basis @ inner(cost.comm, basis, rest)
        scale = roots[:, 0] / np.sqrt(cost.per_row(cost.weights[active]))
        lower, upper = (end[active].ravel() for end in (self.bounds.lower, self.bounds.upper))
        return BoundedLaw(
            scenario.probability,
            projections_of(setup.discrete[index], self._functionals(index)),
            scale[:, None] * wishes / np.sqrt(scenario.probability),
            BoundedRows(scale, factor, lower, upper, 0 * scale, 0 * scale),
            cost.alpha,
            input_controls=input_controls(setup, index, active, solution.gains, is_spread=True),
        )


def _draw(setup: Setup, index: int, tracking: Tracking, seed: int) -> ScenarioSamples:
    scenario, comm = setup.reduction.scenarios[index], setup.nodes.comm
    response, modes = scenario.response, scenario.loads[:, 1:]
    columns = NoiseMap(response).on_noise(scenario.functionals, modes.shape[1])
    space = SampleSpace.spanning(response, columns, modes.__matmul__, setup.nodes.keys())
    samples = on_root(comm, partial(_design_samples, space, seed))
    drawn, chances = samples.rows, scenario.probability * samples.weights
    rows = np.sqrt(chances)[:, None] * np.insert(drawn, 0, 1, axis=1)

    misfits = np.hstack([response.observation.mean_misfit, -space.coordinates.states])
    weighted = response.weigh(misfits, 1.0)
    gram = response.gram(misfits, weighted, 1.0)
    loads = np.ascontiguousarray(response.pull_back(weighted) @ rows.T)
    is_whole = space.distribution.is_listed and len(drawn) == np.prod(
        [len(table) for table in space.distribution.outcomes]
    )
    is_whole &= all(forcing.moments.snapshots for forcing in response.forcings)
    beyond = 0.0 if is_whole else max(scenario.variance - np.trace(gram[1:, 1:]), 0.0)
    constant = scenario.probability * (response.observation.unreachable + beyond / 2)
    uncontrolled = float(np.sum(rows @ gram * rows)) / 2 + constant
    amplitudes = drawn @ inner(comm, space.coordinates.directions, columns)
    return ScenarioSamples(
        Tracking.quadratic(comm, uncontrolled, loads, tracking.factor, response.hessian),
        np.sqrt(samples.weights)[:, None] * np.insert(amplitudes, 0, 1, axis=1),
        chances,
        bool(is_whole),
    )


def _design_samples(space: SampleSpace, seed: int) -> Samples:
    """All outcomes if they are few, and otherwise samples. No estimate uses their seed."""
    distribution, count = space.distribution, len(space.strengths)
    sampler = PeakSampler(distribution, np.empty((0, count)), space.widths(_TAILS))
    samples = sampler.draw(_SAMPLES, (seed, 0))
    rows, weights = samples.rows, samples.weights
    if len(rows) > _MOST_SNAPSHOTS:
        kept = np.random.default_rng(seed).permutation(len(rows))[:_MOST_SNAPSHOTS]
        rows, weights = rows[kept], weights[kept]
    weights = weights / weights.sum()
    # With the exact covariance, the design is exact wherever no bound acts.
    leading = rows[:, : min(count, _SAMPLES // 4)]
    leading[:] = np.linalg.solve(np.linalg.cholesky(leading.T * weights @ leading), leading.T).T
    return Samples(rows, weights)


def _resolved(operator: Operator, known: Array) -> Array:
    """A factor of an operator, from a `known` one that may lack directions."""
    if not (size := operator.size):
        return known[:, :0]
    with stage("spectrum"):
        values, factor = rough_spectrum(operator, _RESOLUTION, min(size, MOST_COLUMNS), known)
    return np.ascontiguousarray(factor[:, values > _RESOLUTION / 10])
