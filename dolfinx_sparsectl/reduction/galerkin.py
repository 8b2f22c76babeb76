"""A Galerkin projection of the PDE in time, on a basis that residuals on the whole mesh enrich."""

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ..linalg.tall import combine, eigenpairs, inner
from ..online.ndarrays import padded
from ..online.riccati import covariance_root
from ..response.pencil import Pencil
from ..runtime.parallel import Array, largest, on_root
from ..solvers.feedback.continuous import ContinuousPlant, Gramians
from ..solvers.feedback.realisation import Realisation
from .load_shapes import LoadShapes

# A direction below this share of the state is the error of the solves.
_RESOLVED = 1e-7
# One enrichment adds this share of the basis, and at least so many vectors. It chooses them from
# twice as many solves.
_GROWTH, _LEAST_GROWTH = 0.35, 12


class GalerkinModel:
    """A basis V that grows, with the PDE projected on it. Its methods are collective.

    Args:
        pencil: The PDE.
        shapes: The random loads.
        modes: Eigenvectors with which the basis starts, of a length up to one.

    Attributes:
        residual: The error of the state, as a share of it, that the last enrichment met.
    """

    def __init__(self, pencil: Pencil, shapes: LoadShapes, modes: Array) -> None:
        self.pencil, self.shapes, self.residual = pencil, shapes, np.inf
        self._comm, self._count = pencil.comm, shapes.states.shape[1]
        self._columns = np.asfortranarray(shapes.states)
        self._projected = [np.zeros((0, self._count)) for _ in pencil.matrices]
        self._metric = pencil.response.observation.metric
        self._tracking = inner(self._comm, self._columns, self._metric.apply(self._columns))
        self._realisation: Realisation | None = None
        # Random values cannot cancel, as even ones would in a tracked gradient.
        probe = pencil.algebraic * np.random.default_rng(self._comm.rank).random(len(pencil.free))
        self._tracks_algebraic = bool(largest(self._comm, abs(self._metric.apply(probe[:, None]))))
        # The real and the imaginary part of a mode are often parallel, to the solver's tolerance.
        self._append(modes, 1e-4)

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self._columns.shape[1] - self._count

    @property
    def _basis(self) -> Array:
        return self._columns[:, self._count :]

    @property
    def realisation(self) -> Realisation:
        """The projected PDE with its loads, as a system of first order."""
        if self._realisation is None:
            shapes = self.shapes
            task = partial(
                Realisation, self._projected, shapes.shifts, shapes.rates, shapes.angular
            )
            self._realisation = on_root(self._comm, task)
        return self._realisation

    def _outside(self, block: Array, floor: float, most: int | None = None) -> Array:
        """Orthonormal columns for the largest parts of a block that the basis lacks."""
        weights = self.pencil.weights[:, None]
        block = block - combine(self._basis, inner(self._comm, self._basis, weights * block))
        values, vectors = eigenpairs(self._comm, inner(self._comm, block, weights * block))
        kept = np.flatnonzero(values > max(floor**2, 1e-12 * np.max(values, initial=0)))[:most]
        return combine(block, vectors[:, kept] / np.sqrt(values[kept]))

    def _append(self, block: Array, floor: float = _RESOLVED, most: int | None = None) -> int:
        comm, pencil = self._comm, self.pencil
        new = self._outside(block * pencil.free[:, None], floor, most)
        if pencil.has_algebraic:
            new = pencil.constrained(new)
        # The second round repairs the round-off of the first.
        new = self._outside(new, 0.1)
        if new.shape[1]:
            old, tests = self._columns, pencil.signs * new
            self._columns = np.asfortranarray(np.hstack([old, new]))
            for k, matrix in enumerate(pencil.matrices):
                right = inner(comm, old[:, self._count :], pencil.signs * matrix.apply(new))
                below = inner(comm, matrix.apply_transpose(tests), self._columns)
                self._projected[k] = np.vstack([np.hstack([self._projected[k], right]), below])
            side = inner(comm, self._columns, self._metric.apply(new))
            self._tracking = np.vstack([np.hstack([self._tracking, side[: old.shape[1]]]), side.T])
            self._realisation = None
        return new.shape[1]

    def add_responses(self, loads: Array, shifts: tuple[float, ...]) -> None:
        """Take in the states that some loads cause at some shifts."""
        states = np.hstack(self.pencil.solve_each(shifts, [loads] * len(shifts)))
        lengths = self.pencil.lengths(states)
        self._append(states / (lengths + (lengths == 0)), 1e-5)

    def forces(self, loads: Array) -> Array:
        """The products of loads with the test functions."""
        return inner(self._comm, self._basis, self.pencil.signs * loads)

    def tests(self, rows: Array) -> Array:
        """Columns whose products with a load give `rowsᵀ ẋ`, for what the load adds to `ẋ`."""
        return self.pencil.signs * combine(self._basis, self.realisation.from_forces.T @ rows)

    def _residuals(self, coefficients: list[Array], loads: Array | float) -> Array:
        """What the PDE on the whole mesh leaves over, for states given by their coefficients."""
        amplitudes, residuals = coefficients[0][: self._count], loads
        for k, matrix in enumerate(self.pencil.matrices):
            own = coefficients[k].copy()
            own[: self._count] -= self.shapes.shifts[:, None] ** k * amplitudes
            residuals = residuals - matrix.apply(combine(self._columns, own))
        return np.asarray(residuals)

    def fields(self, states: Array, loads: Array, dials: Array, derivative: int = 0) -> Array:
        """The PDE's states on the whole mesh, or a time derivative of them.

        Args:
            states: Columns of states of the `realisation`.
            loads: The load of each dial.
            dials: The dials that act, with a column for each state.
            derivative: 0, 1 or 2.
        """
        coefficients = self.realisation.coefficients(states, self.forces(loads) @ dials)
        fields = combine(self._columns, coefficients[derivative])
        if self.pencil.has_algebraic and not derivative:
            # A pressure follows the loads at once, and the basis does not determine it.
            correction = self.pencil.solve(0.0, self._residuals(coefficients, loads @ dials))
            fields += self.pencil.algebraic[:, None] * correction
        return fields

    def plant(self, loads: Array, functionals: Array, derivatives: Array) -> ContinuousPlant:
        """The small plant with a column for each dial, and for each reading with its derivative."""
        comm, system, forces = self._comm, self.realisation, self.forces(loads)
        order = len(system.generator)
        states, dials = np.vsplit(np.eye(order + forces.shape[1]), [order])
        coefficients = system.coefficients(states, forces @ dials)
        reads = inner(comm, functionals, self._columns)
        outputs = np.choose(derivatives.astype(int)[:, None], [reads @ c for c in coefficients])
        tracking = coefficients[0].T @ self._tracking @ coefficients[0]
        if self._tracks_algebraic or largest(comm, abs(functionals[self.pencil.algebraic])):
            fields = self.fields(states, loads, dials)
            tracking = inner(comm, fields, self._metric.apply(fields))
            outputs = np.where(derivatives[:, None], outputs, inner(comm, functionals, fields))
        inputs = system.from_forces @ forces
        return ContinuousPlant(
            system.generator, inputs, system.intensity, outputs, (tracking + tracking.T) / 2
        )

    def enrich(self, loads: Array) -> bool:
        """Add the solves with the residuals of typical motions, and tell if the basis has grown.

        The motions are drawn from the model, under the random loads and under dials with these
        `loads` that change about once in a period.
        """
        pencil, system, forces = self.pencil, self.realisation, self.forces(loads)
        most = max(_LEAST_GROWTH, int(_GROWTH * self.size))
        width, order = -(-2 * most // len(pencil.shifts)), len(system.generator)
        mass = inner(
            self._comm, self._columns[:, : self._count], pencil.weights[:, None] * self._columns
        )
        mass = np.vstack([mass, np.hstack([mass[:, self._count :].T, np.eye(self.size)])])
        root = on_root(self._comm, partial(_motions, system, forces, mass, pencil.period))
        rng, blocks = np.random.default_rng(self.size), []
        for shift in pencil.shifts:
            states, dials = np.vsplit(root @ rng.standard_normal((root.shape[1], width)), [order])
            coefficients = system.coefficients(states, forces @ dials)
            # What the basis leaves of the load shapes has a velocity that the model ignores.
            jumps, rates = 0 * states, self.shapes.rates[:, None]
            jumps[system.amplitudes] = rng.standard_normal((self._count, width)) * np.minimum(
                shift, np.sqrt(shift * rates) + self.shapes.angular[:, None]
            )
            left = system.coefficients(jumps, 0 * forces @ dials)[0]
            coefficients[1] += left
            coefficients[2] += shift * left
            blocks.append(self._residuals(coefficients, loads @ dials))
        block = np.hstack(pencil.solve_each(pencil.shifts, blocks)) / np.sqrt(width)
        self.residual = float(np.linalg.norm(self.pencil.lengths(block)))
        return self._append(block, most=most) > 0


def _motions(system: Realisation, forces: Array, mass: Array, period: float) -> Array:
    """A root of the covariance of state and dials, in which loads and dials move the PDE alike."""
    order, dials = len(system.generator), forces.shape[1]
    generator = block_diag(system.generator, -np.eye(dials) / period)
    generator[:order, order:] = system.from_forces @ forces
    position = system.coefficients(np.eye(order, order + dials), np.zeros((len(forces), 1)))[0]
    gramians = Gramians(generator, period)
    seen = np.diag(gramians.seen(position.T @ mass @ position))
    loads = np.diag(padded(system.intensity, order + dials, order + dials))
    intensity = loads / (loads @ seen or 1.0)
    intensity[order:] = np.divide(
        1 / max(dials, 1), seen[order:], out=np.zeros(dials), where=seen[order:] > 0
    )
    return covariance_root(gramians.reached(np.diag(intensity)))
