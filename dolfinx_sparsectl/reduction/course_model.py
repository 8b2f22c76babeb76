"""The Galerkin model of one scenario over a horizon, which the errors of true sweeps enrich."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..linalg.sparse import LinearMap
from ..linalg.tall import combine, inner, orthonormalise, row_dots
from ..runtime.errors import InputError, SolverError
from ..runtime.parallel import Array, largest, on_root, total
from ..solvers.horizon.certified import Run, SweepErrors
from ..solvers.horizon.small_model import SmallModel, check_model_fits, during, each_step
from ..sweeps.course import Course
from ..sweeps.run_columns import RunColumns
from .error_sketch import ErrorSketch

# The small model's work goes with the cube of the basis. If pruning is asked for, a basis below
# the first size is left alone, and none keeps more directions than the second.
_SMALL_BASIS, _MOST_KEPT = 200, 400
# A pass adds at most this many directions from each of its two sweeps, or this share of the basis.
_LEAST_GROWTH, _GROWTH = 40, 0.3
# So many columns of the basis are multiplied at once.
_AT_ONCE = 64


class CourseModel:
    """The `CorrectableModel` of some runs, which starts with no state at all. Collective.

    Args:
        loading: The mean run and the modes.
        amplitudes: A column for each run, with its share of the mean run and of each mode.
        chances: The weight of each run in the objective.
        ports: The map from scaled controls to loads.
        constant: What the runs leave out of the objective.
    """

    def __init__(
        self,
        loading: RunColumns,
        amplitudes: Array,
        chances: Array,
        ports: LinearMap,
        constant: float,
    ) -> None:
        course = self._course = loading.course
        self._comm = course.response.comm
        self._plain = loading
        self.amplitudes = amplitudes
        self.scales = np.sqrt(chances / len(course.steps))
        self._loading = loading.mixed(amplitudes * self.scales)
        self._ports = ports
        self._constant = constant
        self._still = self._loading.still_costs()
        self._gram = np.tensordot(course.weights, loading.grams(), 1)
        self._signs, self._roots = _row_scales(course, ports)
        # The basis is orthonormal once its rows are multiplied by the roots.
        self._basis = np.empty((len(course.free), 0), order="F")
        self._sketches: list[ErrorSketch] = []
        self.shapes = ports.apply_transpose(self._basis)
        self.version = 0
        self._project()
        self.run = Run(None, np.zeros(self.small.pulls.shape), np.zeros(self.small.loads.shape))
        self.evaluate(self.run)

    def begin_move(self, run: Run) -> None:
        """Hear of the next control."""
        self.run = run

    def end_move(self, run: Run, value: float, adjoint: Run) -> None:
        """Nothing is left to do, since `evaluate` has kept the errors."""

    def evaluate(self, run: Run) -> tuple[float, Run]:
        """Sweep forward under a control, and back from its dual point."""
        course = self._course
        loading = self._loading
        basis = self._basis
        metric = course.response.observation.metric
        controls = run.controls
        most = max(_LEAST_GROWTH, int(_GROWTH * min(basis.shape[1], _MOST_KEPT)))
        self._sketches = [ErrorSketch(self._comm, self._roots, most) for _ in range(2)]
        costs = self._still.copy()
        missed = 0.0
        for stretch, states in loading.run(controls and (lambda s: self._ports.apply(controls(s)))):
            costs[stretch] += loading.added_costs(stretch, states)
            errors = states - combine(basis, during(run.dual, stretch))
            square = row_dots(errors.T, metric.apply(errors).T).sum()
            missed += course.weights[stretch.start] * square
            if stretch.start < len(course.steps):
                self._sketches[0].add(states, errors)

        def pulls(stretch: range) -> Array:
            weighted = metric.apply(combine(basis, during(run.dual, stretch)))
            return course.weights[stretch.start] * (loading.pulls(stretch) - weighted)

        squares = np.zeros(len(self.shapes))
        for stretch, adjoints in course.backward(pulls, loading.columns):
            errors = adjoints - self._signed(combine(basis, during(run.adjoint, stretch)))
            felt = self._ports.apply_transpose(errors)
            squares += row_dots(felt, felt)
            self._sketches[1].add(adjoints, self._signed(errors))
        tracking = float(course.weights @ costs.sum(axis=1)) + self._constant
        self.errors = SweepErrors(tracking, max(total(self._comm, missed), 0.0) / 2, squares)
        return tracking, run

    def _signed(self, block: Array) -> Array:
        """The test functions of some states, or the reverse."""
        return self._signs * block if np.any(self._signs < 0) else block

    def enrich(self, state: float, adjoint: float, unused: float | None = None) -> None:
        """Take in the errors of the last sweeps, but for these shares of their squares.

        With `unused`, the directions that hold this share of the latest run's square go first.
        Otherwise the basis only grows.
        """
        comm = self._comm
        sketches = self._sketches
        self._sketches = []
        dual = self.run.dual
        rotation = None if unused is None else self._kept(unused)
        if rotation is not None:
            self._basis = combine(self._basis, rotation)
            dual = each_step(rotation.T[None], dual)
        # The basis is scaled in place, since on a large mesh a copy would set the peak of memory.
        scaled = np.multiply(self._basis, self._roots, out=self._basis)
        for left in (state, adjoint)[: len(sketches)]:
            sketch = sketches.pop(0)
            if left < 1:
                sketch.columns -= combine(scaled, inner(comm, scaled, sketch.columns))
                added = orthonormalise(comm, sketch.leading(left), scaled)
                self._basis = scaled = np.vstack([scaled.T, added.T]).T
        np.divide(scaled, self._roots, out=scaled, where=self._roots > 0)
        if rotation is not None or scaled.shape[1] > len(dual):
            dual = np.pad(dual, ((0, scaled.shape[1] - len(dual)), (0, 0), (0, 0)))
            self.run = Run(None, dual, dual[:, :-1])
            self._project()

    def absorb(self, controls: Array, most: int, left: float) -> None:
        """Take in the states that some scaled controls cause if they are held, as `enrich` does."""
        loads = self._ports.apply(controls)
        sketch = ErrorSketch(self._comm, self._roots, most)
        for _, states in self._course.forward(lambda s: np.tile(loads, len(s)), loads.shape[1]):
            sketch.add(states, states)
        others = self._sketches
        self._sketches = [sketch]
        self.enrich(left, 1.0)
        self._sketches = others

    def _kept(self, unused: float) -> Array | None:
        """The directions that hold all but a share of the latest run, unless those are all."""
        size = self._basis.shape[1]
        if size <= (_SMALL_BASIS if unused else _MOST_KEPT):
            return None
        axes, count = self.run.directions(self._comm, unused)
        count = min(max(count, _SMALL_BASIS // 2), _MOST_KEPT)
        return axes[:, :count] if count < size else None

    def _pieces(self) -> list[slice]:
        """The columns of the basis, in pieces whose products take little memory."""
        return [slice(at, at + _AT_ONCE) for at in range(0, self._basis.shape[1], _AT_ONCE)]

    def _tested(self, loads: Array) -> Array:
        return inner(self._comm, self._basis, self._signed(loads))

    def _projected(self, matrix: LinearMap, test: Callable[[Array], Array]) -> Array:
        small = np.empty((self._basis.shape[1],) * 2)
        for piece in self._pieces():
            small[:, piece] = test(matrix.apply(self._basis[:, piece]))
        return small

    def _project(self) -> None:
        comm = self._comm
        course = self._course
        size = self._basis.shape[1]
        order = course.scheme.order
        steps = course.steps[:1] if course.steps[0] is course.steps[-1] else course.steps
        for_matrices = 8 * order * size * len(steps)
        check_model_fits(comm, size * (for_matrices + 20 * len(course.steps) * len(self.scales)))
        matrices = np.array(
            [[self._projected(m, self._tested) for m in (s.matrix, *s.history)] for s in steps]
        ).reshape(len(steps), 1 + order, size, size)
        from_forces = on_root(comm, lambda: _inverses(matrices[:, 0]))
        from_past = from_forces @ np.concatenate(matrices[:, 1:].swapaxes(0, 1), axis=2)
        products = partial(inner, comm, self._basis)
        metric = self._projected(course.response.observation.metric, products)
        stretches = course.stretches(self._plain.columns)
        loads = [self._tested(a) @ b for a, b in map(self._plain.load_factors, stretches[:-1])]
        pulls = [products(a) @ b for a, b in map(self._plain.pull_factors, stretches)]
        self.unmixed = SmallModel(
            course.scheme,
            from_past,
            from_forces,
            (metric + metric.T) / 2,
            np.hstack(loads).reshape(size, len(course.steps), self._plain.columns),
            np.hstack(pulls).reshape(size, len(course.steps) + 1, self._plain.columns),
            self._gram,
            course.weights,
        )
        self.version += 1
        self.small = self.unmixed.mixed(self._loading.mix)
        self.shapes = np.empty((len(self.shapes), size))
        for piece in self._pieces():
            self.shapes[:, piece] = self._ports.apply_transpose(self._signed(self._basis[:, piece]))


def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            "The projection of a time step is singular. Take more steps, and test each equation "
            "with the space of its own field."
        ) from error


def _row_scales(course: Course, ports: LinearMap) -> tuple[Array, Array]:
    """Columns with the sign of each row's test function, and the root of its weight in the basis.

    A multiplier such as a pressure gets no weight. All states meet its constraint, so that the
    projection needs neither it nor its equation.
    """
    step = course.steps[-1]
    comm = course.response.comm
    diagonal = step.matrix.diagonal().real
    masses = np.asarray(abs(step.history[0].rows()).sum(axis=1)).ravel()
    weights = np.where(diagonal != 0, abs(diagonal), masses)
    multipliers = (course.free & (weights == 0))[:, None]
    probe = multipliers * np.random.default_rng(0).uniform(1, 2, multipliers.shape)
    touched = {
        "tracks": course.response.observation.metric.apply,
        "controls": ports.apply_transpose,
    }
    for verb, product in touched.items():
        if largest(comm, abs(product(probe))):
            raise InputError(
                f"A Horizon is not supported for a problem that {verb} a multiplier, such as a "
                "pressure. Say what you mean with acts_on= and track=."
            )
    return np.where(diagonal < 0, -1.0, 1.0)[:, None], np.sqrt(weights)[:, None]
