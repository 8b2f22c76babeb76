"""A law with bounds in one scenario of any problem, on samples that its design has not seen."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from ..evaluation.coordinates import LoadCoordinates
from ..evaluation.settled import Settled, SettledLoop, Settling
from ..laws.outcome import Outcome, RandomState
from ..laws.projection import Projection
from ..laws.resample import told_loads
from ..laws.testbed import Testbed
from ..linalg.tall import inner, orthonormalise, principal_columns, row_dots
from ..online.signals import Failures
from ..runtime.parallel import Array, Indices, on_root, sum_arrays, total
from ..solvers.static.distribution import Samples, principal_root
from ..solvers.static.saturation import BATCHES, PeakSampler, rare_peaks
from .bounded_rows import BoundedRows
from .load_samples import SampleSpace
from .sampled_costs import BatchMeans, SampledCosts

# The samples of a batch: the first number for a law with up to `_FEW_ROWS` rows.
_BATCH, _SMALL_BATCH, _FEW_ROWS = 64, 32, 5000
# So many samples are solved for at once, or as many more as fit into arrays of 8 MB.
_BLOCK, _BLOCK_ENTRIES = 32, 2**20
# The search for rare saturation starts along so many of the leading coordinates.
_AXES = 6
# States are kept to this share of their mean square, for the error's distribution.
_KEPT = 1e-11


class SettledBounded(SettledLoop):
    """The loop of a law with bounds. The methods are collective.

    Args:
        testbed: The problem.
        index: The number of the scenario.
        projections: The projections of the loads that the law is told.
        rows: The law's rows among those of the problem's control.
        wishes: There, the law's control without bounds, for one and for each amplitude.
        law: There, its small problem.
        alpha: The price of effort of its design.
    """

    def __init__(
        self,
        testbed: Testbed,
        index: int,
        projections: Sequence[Projection],
        rows: Indices,
        wishes: Array,
        law: BoundedRows,
        alpha: float,
    ) -> None:
        setup, cost = testbed.setup, testbed.setup.reduction.cost
        self._rows = rows
        self._law = law
        self._seed = testbed.seed
        self._weights = cost.per_row(cost.weights)
        # To first order, the objective prices the square of the control at `w (α + β/rms)/2`.
        self._prices = (law.scale**-2 + (cost.alpha - alpha) * self._weights[rows]) / 2
        actuation = setup.discrete[index].response.actuation
        super().__init__(setup, index, actuation.apply(self._scaled(wishes)))
        self._projection = law.projection(self.comm, wishes[:, 0])
        offset, columns = told_loads(projections, wishes.shape[1] - 1, self.discrete)
        unit = wishes / law.scale[:, None]
        forces = self._projection.forces(unit[:, 1:].T).T
        keys = setup.nodes.keys()[rows]
        self._space = SampleSpace.spanning(self.response, columns, forces.__matmul__, keys)
        self.coordinates = self._space.coordinates
        # One and the amplitudes, and then the wish in the projection's unit, for `[1, z]`.
        signals = inner(self.comm, columns, self.coordinates.directions)
        self._amplitudes = np.block([[1, np.zeros(signals.shape[1])], [offset[:, None], signals]])
        self._wishes = unit @ self._amplitudes

    def _scaled(self, controls: Array) -> Array:
        """Columns of the law's nodal controls, as scaled controls of the problem."""
        scaled = np.zeros((len(self._weights), controls.shape[1]), order="F")
        scaled[self._rows] = np.sqrt(self._weights[self._rows])[:, None] * controls
        return scaled

    def _loss(self, points: Array) -> tuple[Array, Array]:
        """Twice what the bounds cost at some rows of z, and the gradient of that cost."""
        squares, gradients = np.zeros(len(points)), np.zeros(points.shape)
        for some in self._blocks(len(points)):
            wishes = self._wishes[:, 0] + points[some] @ self._wishes[:, 1:].T
            excess = wishes - self._projection.nearest(wishes)
            forces = self._projection.forces(excess)
            squares[some], gradients[some] = row_dots(excess, forces), forces @ self._wishes[:, 1:]
        return sum_arrays(self.comm, squares), sum_arrays(self.comm, gradients)

    @cached_property
    def _samples(self) -> Samples:
        """Rows `[1, z]`: all outcomes, or else independent batches of one size in a row."""
        comm, distribution, strengths = self.comm, self._space.distribution, self._space.strengths
        if distribution.is_listed:
            return Samples.even(np.insert(distribution.draw(1, (0,)), 0, 1, axis=1))
        axes = np.eye(min(_AXES, len(strengths)), len(strengths))
        peaks = rare_peaks(self._loss, distribution, axes, np.eye(len(distribution.root)), comm)
        sampler = PeakSampler(distribution, peaks, self._space.widths(2))
        size = _BATCH if comm.allreduce(len(self._rows)) <= _FEW_ROWS else _SMALL_BATCH
        draw = partial(sampler.draw, size, matched=False)
        batches = on_root(comm, lambda: [draw((self._seed, 1 + n)) for n in range(BATCHES)])
        rows = np.insert(np.vstack([batch.rows for batch in batches]), 0, 1, axis=1)
        return Samples(rows, np.concatenate([batch.weights for batch in batches]))

    def _blocks(self, count: int) -> Iterator[slice]:
        """The parts of so many samples that are solved for at once."""
        entries = max(self.comm.allreduce(self.response.rows), self._law.factor.shape[1] ** 2)
        size = max(_BLOCK, _BLOCK_ENTRIES // entries)
        return (slice(start, start + size) for start in range(0, count, size))

    def _solve(self, points: Array) -> tuple[Array, Array, Array]:
        """For rows `[1, z]`: rows of wishes and of controls, and the states of their difference."""
        wishes = points @ self._wishes.T
        best = self._projection.nearest(wishes)
        changed = np.flatnonzero(sum_arrays(self.comm, np.any(best != wishes, axis=1)))
        wishes, controls = self._law.scale * wishes, self._law.control(best)
        states = np.zeros((self.response.rows, len(points)), order="F")
        if len(changed):
            changes = self._scaled((controls[changed] - wishes[changed]).T)
            states[:, changed] = self.response.state(changes)
        return wishes, controls, states

    @cached_property
    def costs(self) -> SampledCosts:
        """The tracking cost and the moments of the control, by one PDE solve for each sample."""
        response, count = self.response, 1 if self._space.distribution.is_listed else BATCHES
        # The cost and the misfit of the wish, for `[1, z]`.
        free = np.vstack([np.eye(self._amplitudes.shape[1]), self._amplitudes])
        gram = free.T @ self.gram @ free
        misfits = np.hstack([response.observation.mean_misfit, -self.coordinates.states])
        slopes = response.weigh(misfits - self.effects @ self._amplitudes, 1.0)
        # The snapshots' coordinates lack variance along their sum, which moves nothing.
        wishes = self._law.scale[:, None] * self._wishes
        tracking = BatchMeans(np.array([np.trace(gram) / 2]), count)
        mean = BatchMeans(wishes[:, 0], count)
        square = BatchMeans(row_dots(wishes, wishes), count)
        samples = self._samples
        # For each batch, a row with the weights of its samples and zeros for all others.
        batches = np.kron(np.eye(count), np.ones(len(samples.weights) // count)) * samples.weights
        for some in self._blocks(len(samples.rows)):
            points, weights = samples.rows[some], batches[:, some]
            wished, controls, states = self._solve(points)
            local = row_dots(states.T, response.weigh(states).T) / 2
            local -= row_dots(states.T @ slopes, points)
            change = sum_arrays(self.comm, local)[:, None]
            tracking.add(weights, row_dots(points @ gram, points)[:, None] / 2 + change, change)
            mean.add(weights, controls, controls - wished)
            square.add(weights, controls**2, controls**2 - wished**2)
        return SampledCosts.of(self.comm, self._law, self._prices, tracking, mean, square)

    def outcome(self, failures: Failures) -> Outcome:
        """Exact over snapshots, and otherwise sampled."""
        costs, squares = self.costs, np.zeros(len(self._weights))
        squares[self._rows] = self._weights[self._rows] * costs.square
        effort = total(self.comm, squares) / 2
        rest, more = self.beyond(costs.tracking + self.alpha * effort)
        error = float(np.hypot(costs.error, more))
        return Outcome(costs.tracking + rest, effort, error, self._state, squares)

    def settle(
        self, failures: Failures, noise: Array, solve: Settling, seed: tuple[int, ...]
    ) -> Settled:
        """The law is told the outcomes."""
        points = np.insert(inner(self.comm, noise, self.coordinates.directions), 0, 1, axis=1)
        controls = self._law.control(self._projection.nearest(points @ self._wishes.T))
        return Settled(solve(self.response.actuation.apply(self._scaled(controls.T))))

    @cached_property
    def completed(self) -> tuple[LoadCoordinates, Array]:
        """The coordinates, and states for all other loads, on which the law does not depend."""
        longer, rest = self.coordinates.completed()
        further = longer.states[:, self.coordinates.states.shape[1] :]
        return self.coordinates, np.hstack([further, rest])

    def _state(self) -> RandomState:
        """The state of the wish, and a basis of what the bounds change in the samples."""
        comm, basis, parts = self.comm, np.zeros((self.response.rows, 0)), []
        points, weights = self._samples.rows, self._samples.weights / self._samples.weights.sum()
        for some in self._blocks(len(points)):
            states = self._solve(points[some])[2]
            outside = states - basis @ inner(comm, basis, states)
            values, new = principal_columns(comm, outside, outside.shape[1])
            new = new[:, values > _KEPT * total(comm, states**2)]
            basis = np.hstack([basis, orthonormalise(comm, new, basis)])
            parts.append(inner(comm, states, basis))
        padded = (np.pad(own, ((0, 0), (0, basis.shape[1] - own.shape[1]))) for own in parts)
        changes = np.vstack([*padded])
        linear = np.vstack([np.eye(points.shape[1])[1:], self._amplitudes])
        moments = on_root(comm, partial(_moments, Samples(points, weights), linear, changes))
        samples = Samples(np.hstack([points @ linear.T, changes]), weights)
        return self.random_state(moments, samples, basis)


def _moments(points: Samples, linear: Array, changes: Array) -> Array:
    """The mean and a root of the covariance of `[linear p, changes]`, for samples of `p = [1, z]`.

    The part that is linear in p has its exact moments, and only the rest those of the samples.
    """
    roots = np.sqrt(points.weights)[:, None]
    fitted = np.linalg.lstsq(roots * points.rows, roots * changes, rcond=1e-8)[0]
    rest = roots * (changes - points.rows @ fitted)
    root = principal_root(rest.T @ rest)
    return np.block([[linear, np.zeros((len(linear), root.shape[1]))], [fitted.T, root]])
