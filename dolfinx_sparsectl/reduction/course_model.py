"""The Galerkin model of one scenario over a horizon, which the errors of true sweeps enrich."""

from mpi4py import MPI

import numpy as np

from ..linalg.rank_groups import ranks_on_node
from ..linalg.sparse import LinearMap
from ..linalg.tall import combine, eigenpairs, inner, orthonormalise, row_dots
from ..response.course import Course
from ..response.loading import Loading
from ..runtime.errors import InputError, SolverError
from ..runtime.memory import check_fits
from ..runtime.parallel import Array, collective, largest, on_root, total
from ..solvers.horizon.certified import Run, SweepErrors
from ..solvers.horizon.small_model import SmallModel, during, each_step, flat

# The work of a Riccati sweep goes with the cube of the basis. Past this size the least used go.
_MOST_STATES = 500
# A pass adds at most this many directions from each of its two sweeps, or this share of the basis.
_LEAST_GROWTH, _GROWTH = 32, 0.4
# An error below this share of its sweep's states is round-off.
_ROUND_OFF = 1e-13


class _Sketch:
    """The leading directions of a stream of columns."""

    def __init__(self, comm: MPI.Comm, rows: int, most: int) -> None:
        self._comm = comm
        self._most = most
        self.columns = np.empty((rows, 0), order="F")
        self.square = 0.0

    def add(self, exact: Array, error: Array) -> None:
        """Take in the errors of some states."""
        self.square += float(row_dots(exact, exact).sum())
        self.columns = np.hstack([self.columns, error])
        if self.columns.shape[1] > 2 * self._most:
            self.columns = self.leading(0.0)

    def leading(self, left: float) -> Array:
        """Orthogonal columns that hold all but this share of the square."""
        squares, axes = eigenpairs(self._comm, inner(self._comm, self.columns, self.columns))
        floor = max(left * squares.sum(), _ROUND_OFF**2 * total(self._comm, self.square))
        count = np.count_nonzero(np.cumsum(squares[::-1]) > floor)
        return combine(self.columns, axes[:, : min(count, self._most)])


class CourseModel:
    """The `Projected` model of some runs, which starts with no state at all. Collective.

    Args:
        loading: The mean run and the modes.
        amplitudes: A column for each run, with its share of the mean run and of each mode.
        chances: The weight of each run in the objective.
        ports: The map from scaled controls to loads.
        constant: What the runs leave out of the objective.

    Attributes:
        costs: The true tracking cost of the latest control, for each step and the end.
    """

    def __init__(
        self, loading: Loading, amplitudes: Array, chances: Array, ports: LinearMap, constant: float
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
        self._basis = np.empty((len(course.free), 0), order="F")
        self._sketches: list[_Sketch] = []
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
        course, loading, basis = self._course, self._loading, self._basis
        metric, controls = course.response.observation.metric, run.controls
        most = max(_LEAST_GROWTH, int(_GROWTH * basis.shape[1]))
        self._sketches = [_Sketch(self._comm, len(basis), most) for _ in range(2)]
        costs, missed = self._still.copy(), 0.0
        for stretch, states in loading.run(controls and (lambda s: self._ports.apply(controls(s)))):
            costs[stretch] += loading.added_costs(stretch, states)
            errors = states - combine(basis, during(run.dual, stretch))
            missed += course.weights[stretch.start] * row_dots(errors, metric.apply(errors)).sum()
            if stretch.start < len(course.steps):
                self._sketches[0].add(self._roots * states, self._roots * errors)

        def pulls(stretch: range) -> Array:
            weighted = metric.apply(combine(basis, during(run.dual, stretch)))
            return course.weights[stretch.start] * (loading.pulls(stretch) - weighted)

        squares = np.zeros(len(self.shapes))
        for stretch, adjoints in course.backward(pulls, loading.columns):
            errors = adjoints - self._signs * combine(basis, during(run.adjoint, stretch))
            felt = self._ports.apply_transpose(errors)
            squares += row_dots(felt, felt)
            self._sketches[1].add(self._roots * adjoints, self._roots * self._signs * errors)
        self.costs = costs.sum(axis=1)
        tracking = float(course.weights @ self.costs) + self._constant
        self.errors = SweepErrors(tracking, max(total(self._comm, missed), 0.0) / 2, squares)
        return tracking, run

    def enrich(self, state: float, adjoint: float) -> None:
        """Take in the errors of the last sweeps, but for these shares of their squares."""
        comm, sketches, self._sketches = self._comm, self._sketches, []
        scaled = self._roots * self._basis
        rotation = self._kept(scaled.shape[1])
        if rotation is not None:
            scaled = combine(scaled, rotation)
        size = scaled.shape[1]
        for sketch, left in zip(sketches, (state, adjoint), strict=False):
            if left < 1:
                sketch.columns -= combine(scaled, inner(comm, scaled, sketch.columns))
                scaled = np.hstack([scaled, orthonormalise(comm, sketch.leading(left), scaled)])
        if rotation is None and scaled.shape[1] == size:
            return
        self._basis = np.divide(scaled, self._roots, out=scaled, where=self._roots > 0)
        dual = self.run.dual if rotation is None else each_step(rotation.T[None], self.run.dual)
        dual = np.pad(dual, ((0, scaled.shape[1] - size), (0, 0), (0, 0)))
        self.run = Run(None, dual, dual[:, :-1])
        self._project()

    def absorb(self, controls: Array, most: int, left: float) -> None:
        """Take in the states that some scaled controls cause if they are held, as `enrich` does."""
        loads, sketch = self._ports.apply(controls), _Sketch(self._comm, len(self._basis), most)
        for _, states in self._course.forward(lambda s: np.tile(loads, len(s)), loads.shape[1]):
            sketch.add(self._roots * states, self._roots * states)
        others, self._sketches = self._sketches, [sketch]
        self.enrich(left, 1.0)
        self._sketches = others

    def _kept(self, size: int) -> Array | None:
        """If the basis is too large: the directions that the latest control uses most."""
        if size * self._course.scheme.order <= _MOST_STATES:
            return None
        grams = [flat(own) @ flat(own).T for own in (self.run.dual, self.run.adjoint)]
        axes = eigenpairs(self._comm, np.sum([own / (np.trace(own) or 1.0) for own in grams], 0))[1]
        return axes[:, : 3 * _MOST_STATES // (4 * self._course.scheme.order)]

    def _project(self) -> None:
        comm, course, basis = self._comm, self._course, self._basis
        tests, size, order = self._signs * basis, basis.shape[1], course.scheme.order
        steps = course.steps[:1] if course.steps[0] is course.steps[-1] else course.steps
        _check_memory(comm, len(course.steps) * size * (8 * order * size + 20 * len(self.scales)))
        matrices = np.array(
            [[inner(comm, tests, m.apply(basis)) for m in (s.matrix, *s.history)] for s in steps]
        ).reshape(len(steps), 1 + order, size, size)
        from_forces = on_root(comm, lambda: _inverses(matrices[:, 0]))
        from_past = from_forces @ np.concatenate(matrices[:, 1:].swapaxes(0, 1), axis=2)
        metric = inner(comm, basis, course.response.observation.metric.apply(basis))
        *stretches, end = course.stretches(self._plain.columns)
        loads = [inner(comm, tests, self._plain.loads(own)) for own in stretches]
        pulls = [inner(comm, basis, self._plain.pulls(own)) for own in (*stretches, end)]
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
        self.shapes = np.ascontiguousarray(self._ports.apply_transpose(tests))


def _inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError as error:
        raise SolverError(
            "The projection of a time step is singular. Take more steps, and test each equation "
            "with the space of its own field."
        ) from error


def _check_memory(comm: MPI.Comm, entries: int) -> None:
    needed = 8 * entries * ranks_on_node(comm)
    with collective(comm):
        check_fits(needed, "The small model of this horizon", "Lower steps or modes.")


def _row_scales(course: Course, ports: LinearMap) -> tuple[Array, Array]:
    """Columns with the sign of each row's test function, and the root of its weight in the basis.

    A multiplier such as a pressure gets no weight. All states meet its constraint, so that the
    projection needs neither it nor its equation.
    """
    step, comm = course.steps[-1], course.response.comm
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
