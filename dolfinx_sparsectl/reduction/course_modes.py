"""The modes of a horizon: the random directions that move the observed state most over time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.noise import white_noise
from ..linalg.tall import eigenpairs, inner, row_dots
from ..online.estimates import Estimate
from ..runtime.parallel import Array, sum_arrays
from ..runtime.progress import progress_bar
from ..sweeps.course import Course
from ..sweeps.run_columns import RunColumns
from .functionals import basis_of, joined, telling
from .modes import TOLERANCE
from .range_finder import NoiseMap, RangeFinder

# Each mode is a column in every sweep. So many are tried one by one, and sought by default.
MOST_MODES = 64
# The probes that measure what the directions leave out. They also give the next directions.
_PROBES = 16


@dataclass(frozen=True)
class CourseModes:
    """Uncorrelated random directions of unit variance, by falling effect. Methods are collective.

    Attributes:
        course: The PDE.
        resolved: Orthonormal directions of the white noise, of which the first are the modes.
        functionals: For each source, what takes a realisation less its mean to their amplitudes.
        count: The number of modes.
        variance: Twice what all random directions add to the objective without control.
        omitted: The part of `variance` that the modes lack.
        error: The standard error of both.
        wanted: The number of modes that the user has asked for, if any.
    """

    course: Course
    resolved: Array
    functionals: tuple[Array, ...]
    count: int
    variance: float
    omitted: float
    error: float
    wanted: int | None

    @property
    def directions(self) -> Array:
        """The modes."""
        return self.resolved[:, : self.count]

    @cached_property
    def loading(self) -> RunColumns:
        """The mean run and a run for each mode."""
        return loading_of(self.course, self.directions)

    @cached_property
    def uncontrolled(self) -> float:
        """The objective without control."""
        costs = self.course.costs
        if self.course.base_loads is not None:
            costs = self.loading.mixed(np.eye(1 + self.count, 1)).costs()[:, 0]
        return float(self.course.weights @ costs / len(self.course.steps) + self.variance / 2)

    def adjoint_squares(self) -> Array:
        """The mean square of each row of the scaled adjoint, without control."""
        actuation = self.course.response.actuation
        squares = np.zeros(len(actuation.apply_transpose(self.course.pulls[:, :1].copy())))
        for _, part in self.loading.in_parts():
            for _, adjoints in part.adjoints():
                felt = actuation.apply_transpose(adjoints)
                squares += row_dots(felt, felt)
        return squares / len(self.course.steps)


def loading_of(course: Course, directions: Array) -> RunColumns:
    """The mean run, and a run for each of some directions of the white noise. Collective."""
    return RunColumns(course, NoiseMap(course.response).deviations(directions))


def find_course_modes(course: Course, modes: int | None) -> CourseModes:
    """Resolve the variance to `TOLERANCE`, and keep so many `modes`, or else those it needs."""
    noise, comm = NoiseMap(course.response), course.response.comm
    most = max(MOST_MODES, modes or 0)
    is_few = noise.size <= most
    if is_few:
        functionals = joined(*(telling(noise, i) for i in range(len(course.response.forcings))))
    else:
        functionals = _leading(course, noise.strong_directions(8))
    known = 0
    with progress_bar(comm, "modes", "directions") as bar:
        while True:
            functionals, directions = basis_of(noise, functionals, 1e-14)
            finder = RangeFinder(noise, directions)
            count = finder.count
            probes = directions[:, :0] if is_few else finder.probes(_PROBES, (5, count))
            gram = course_gram(course, np.hstack([directions, probes]))
            beyond = np.diag(gram)[count:]
            rest = beyond.sum() / _PROBES
            is_resolved = rest <= TOLERANCE / 2 * np.trace(gram[:count, :count])
            if is_few or not known < count < most or (is_resolved and count >= (modes or 0)):
                break
            bar.update(count - known)
            known = count
            functionals = joined(functionals, _leading(course, probes))
    variances, rotation = eigenpairs(comm, gram[:count, :count])
    variances = np.maximum(variances, 0)
    # A fixed random vector takes the partition out of the signs.
    signs = inner(comm, white_noise(noise.keys, 7, 1), directions @ rotation)
    rotation = rotation * np.copysign(1, signs)
    omitted = rest + np.append(np.cumsum(variances[::-1])[::-1], 0)
    wanted = np.sum(omitted > TOLERANCE * omitted[0] * (not is_few)) if modes is None else modes
    kept = int(min(wanted, most, np.sum(variances > 1e-15 * omitted[0])))
    error = Estimate.of(beyond).error if len(beyond) else 0.0
    return CourseModes(
        course,
        directions @ rotation,
        tuple(own @ rotation[:, :kept] for own in functionals),
        kept,
        float(omitted[0]),
        float(omitted[kept]),
        error,
        modes,
    )


def _leading(course: Course, directions: Array) -> list[Array]:
    """For each source, the functionals that project a run on the runs of some directions."""
    loading, response = loading_of(course, directions), course.response
    sums = np.zeros((response.rows, directions.shape[1]), order="F")
    for columns, part in loading.mixed(loading.mix[:, 1:]).in_parts():
        for stretch, adjoints in part.adjoints():
            sums[:, columns] += sum(np.hsplit(adjoints, len(stretch)))
    return [forcing.load.apply_transpose(sums) for forcing in response.forcings]


def course_gram(course: Course, directions: Array) -> Array:
    """Twice the objective without control, as a quadratic form in some directions."""
    count, metric = directions.shape[1], course.response.observation.metric
    gram = np.zeros((count, count))
    if count:
        loading = loading_of(course, directions)
        loading = loading.mixed(loading.mix[:, 1:])
        for stretch, states in loading.run():
            states = states + loading.lifted(stretch)
            blocks = (np.hsplit(own, len(stretch)) for own in (states, metric.apply(states)))
            gram += course.weights[stretch.start] * sum(
                a.T @ b for a, b in zip(*blocks, strict=True)
            )
    return sum_arrays(course.response.comm, gram) / len(course.steps)
