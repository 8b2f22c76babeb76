"""A second solver of the discrete problem, which shares no code with the package.

It assembles dense matrices on one rank, and minimises by an accelerated proximal gradient method
with restarts. It stops by strong convexity, `F(z) − min F ≤ dist(0, ∂F(z))² / 2α`, and so needs
no duality gap. Nodal values are listed in the order of their coordinates, as `gather` gives them.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401  The wheel stack needs MPI loaded before DOLFINx.

import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc


def real_if_so(values):
    """On a complex build, real data have a complex type."""
    return values if np.any(values.imag) else values.real


def _order(points):
    grid = np.rint(points / abs(points).max() * 2.0**24 + 0.123)
    return np.lexsort(grid.T)


def order(space):
    """The nodes of a space on one rank, in the order of their coordinates."""
    return _order(space.tabulate_dof_coordinates())


def gather(*functions):
    """Distributed Functions of one space, side by side, with a row for each node in that order."""
    space = functions[0].function_space
    count, width = space.dofmap.index_map.size_local, space.dofmap.index_map_bs
    values = np.hstack([function.x.array.reshape(-1, width)[:count] for function in functions])
    parts = space.mesh.comm.allgather((space.tabulate_dof_coordinates()[:count], values))
    points, values = map(np.concatenate, zip(*parts, strict=True))
    return real_if_so(values[_order(points)])


def _integral(integrand, measure):
    return (integrand("+") if measure.integral_type() == "interior_facet" else integrand) * measure


def _matrix(form):
    matrix = fem_petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    dense = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size).toarray()
    matrix.destroy()
    return real_if_so(dense)


def _vector(form):
    return real_if_so(fem.assemble_vector(fem.form(form)).array.copy())


def _mass(trial_space, test_space, measure):
    product = ufl.inner(ufl.TrialFunction(trial_space), ufl.TestFunction(test_space))
    return _matrix(_integral(product, measure))


def _inverse(matrix):
    """With LAPACK's own equilibration and refinement, since the fields' units may differ widely."""
    return scipy.linalg.lapack.dgesvx(matrix, np.eye(len(matrix)), fact="E")[7]


def _weights(space, measure, weight=1):
    test = ufl.TestFunction(space)
    integrals = _vector(_integral(weight * ufl.conj(test[0] if test.ufl_shape else test), measure))
    integrals = integrals[:: space.dofmap.index_map_bs]
    return np.where(integrals > 1e-12 * integrals.max(), integrals, 0)


def _at_nodes(value, space):
    """A number, tuple, callable or Function in `space`, with a row for each node."""
    points, width = space.tabulate_dof_coordinates(), space.dofmap.index_map_bs
    if isinstance(value, fem.Function):
        return value.x.array.real.reshape(-1, width)
    values = np.reshape(value(points.T), (width, -1)).T if callable(value) else value
    return np.broadcast_to(np.asarray(values, dtype=float), (len(points), width))


@dataclass
class Loads:
    """The load `Σ m_i forms[i](v)`."""

    forms: list
    covariance: Any = None
    mean: Any = None

    def moments(self, space):
        """The load matrix B, and the mean and the covariance of m."""
        size = len(self.forms)
        return (
            np.column_stack([_vector(form) for form in self.forms]),
            np.zeros(size) if self.mean is None else np.asarray(self.mean),
            np.eye(size) if self.covariance is None else np.asarray(self.covariance),
        )


@dataclass
class Values:
    """The Dirichlet values `Σ m_i shapes[i]`."""

    shapes: list
    covariance: Any
    mean: Any

    def moments(self, space):
        """A state with the values of each shape, and the mean and the covariance of m."""
        states = np.zeros((len(self.shapes), len(fem.Function(space).x.array)))
        for shape, state in zip(self.shapes, states, strict=True):
            _set(shape, state)
        return states.T, np.asarray(self.mean), np.asarray(self.covariance)


def _set(bc, array):
    values = array.astype(np.asarray(bc.g.value if hasattr(bc.g, "value") else bc.g.x.array).dtype)
    bc.set(values)
    array[:] = values.real


@dataclass
class Field:
    """The load `∫ m v`, for the covariance `gamma (shift − Δ)^(−power)` with lumped masses."""

    region: ufl.Measure
    gamma: float
    power: float
    shift: float
    mean: Any = 0

    def moments(self, space):
        """The load matrix B, and the mean and the covariance of m."""
        linear = fem.functionspace(space.mesh, ("Lagrange", 1))
        slopes = [ufl.grad(argument(linear)) for argument in (ufl.TrialFunction, ufl.TestFunction)]
        if self.region.integral_type() != "cell":
            normal = ufl.FacetNormal(space.mesh)
            slopes = [slope - ufl.dot(slope, normal) * normal for slope in slopes]
        weights = _weights(linear, self.region)
        nodes = np.flatnonzero(weights)
        stiffness = _matrix(ufl.inner(*slopes) * self.region)[np.ix_(nodes, nodes)]
        values, shapes = scipy.linalg.eigh(stiffness, np.diag(weights[nodes]))
        covariance = self.gamma * shapes * (self.shift + values) ** -self.power @ shapes.T
        mean = _at_nodes(self.mean, linear)[nodes, 0]
        return _mass(linear, space, self.region)[:, nodes], mean, covariance


class Problem:
    """The arguments of `ControlProblem`, on a mesh of one rank, as dense matrices.

    The state is `free_states @ [1, ξ] + response @ u`, for white noise ξ.
    """

    def __init__(
        self,
        a,
        *,
        alpha,
        L=None,
        bcs=(),
        target=0,
        uncertainty=(),
        control=ufl.dx,
        observe=ufl.dx,
        control_element=("Lagrange", 1),
        acts_on=None,
        track=None,
        weight=1,
        nullspace=(),
    ):
        self.alpha, self.space = alpha, a.arguments()[0].ufl_function_space()
        space, mesh = self.space, self.space.mesh
        assert mesh.comm.size == 1
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        acts_on, track = v if acts_on is None else acts_on, y if track is None else track
        self.control_space = fem.functionspace(mesh, (*control_element, acts_on.ufl_shape))
        self.weights = _weights(self.control_space, control, weight)

        operator = _matrix(a)
        size = len(operator)
        lifted, free = np.zeros(size), np.ones(size, dtype=bool)
        for bc in bcs:
            _set(bc, lifted)
        shapes = [bc for source in uncertainty for bc in getattr(source, "shapes", ())]
        for bc in (*bcs, *shapes):
            free[bc.dof_indices()[0]] = False
        # One Lagrange multiplier for each member of the null space.
        border = np.reshape([_vector(ufl.inner(n, v) * ufl.dx) for n in nullspace], (-1, size))
        corner = np.zeros((len(border), len(border)))
        system = np.block(
            [[operator[np.ix_(free, free)], border[:, free].T], [border[:, free], corner]]
        )
        solved, inverse = _inverse(system)[: free.sum()], np.zeros((size, size))
        inverse[np.ix_(free, free)] = solved[:, : free.sum()]
        lifting = np.eye(size) - inverse @ operator
        lifting[free] -= solved[:, free.sum() :] @ border

        moments = [source.moments(space) for source in uncertainty]
        moments = [
            ((lifting if isinstance(source, Values) else inverse) @ matrix, *rest)
            for source, (matrix, *rest) in zip(uncertainty, moments, strict=True)
        ]
        effects, means, covariances = zip(
            (np.zeros((size, 0)), np.zeros(0), np.zeros((0, 0))), *moments, strict=True
        )
        effects, self.mean = np.hstack(effects), np.concatenate(means)
        values, vectors = np.linalg.eigh(scipy.linalg.block_diag(*covariances))
        kept = values > 1e-13 * values.max(initial=0)
        self.whiten = (vectors[:, kept] / np.sqrt(values[kept])).T
        certain = (
            lifting @ lifted + effects @ self.mean + (0 if L is None else inverse @ _vector(L))
        )
        random = effects @ vectors[:, kept] * np.sqrt(values[kept])
        self.free_states = np.column_stack([certain, random])
        load = weight * ufl.inner(ufl.TrialFunction(self.control_space), acts_on)
        self.response = inverse @ _matrix(_integral(load, control))

        tested = ufl.replace(track, {y: v})
        self.mass = _matrix(_integral(weight * ufl.inner(track, tested), observe))
        if isinstance(target, ufl.core.expr.Expr):
            self.moment = _vector(_integral(weight * ufl.inner(target, tested), observe))
            square = _integral(weight * ufl.inner(target, target), observe(domain=mesh))
            self.square = fem.assemble_scalar(fem.form(square)).real
        else:
            nodal = (
                _at_nodes(target, space).ravel() if track is y and target != 0 else np.zeros(size)
            )
            assert track is y or target == 0
            self.moment, self.square = self.mass @ nodal, nodal @ self.mass @ nodal

    def states(self, controls):
        return self.free_states + self.response @ controls

    def tracking(self, controls):
        """`½ E ∫ |y − target|²` and its gradient, for the controls of the mean and of each ξ."""
        states = self.states(controls)
        weighted = self.mass @ states
        value = (np.sum(states * weighted) + self.square) / 2 - self.moment @ states[:, 0]
        weighted[:, 0] -= self.moment
        return value, self.response.T @ weighted


@dataclass
class Law:
    """The control and the state of one scenario, as arrays of node, component and `[1, ξ]`."""

    mean: np.ndarray
    whiten: np.ndarray
    controls: np.ndarray
    states: np.ndarray

    def control(self, m=()):
        return self.controls @ np.append(1, self.whiten @ (m - self.mean))

    def state(self, m=()):
        return self.states @ np.append(1, self.whiten @ (m - self.mean))


@dataclass
class Solution:
    """The true minimum lies between `objective − error` and `objective`."""

    objective: float
    error: float
    tracking: float
    effort: float
    uncontrolled: float
    beta_max: float
    coverage: float
    rms: np.ndarray
    laws: list


def _norms(rows):
    return np.sqrt(np.sum(rows**2, axis=1, keepdims=True))


def _shrink(point, threshold, lower, upper):
    """Minimise `½ |z − point|² + threshold |z|` in a box, for each row.

    The minimiser is `clip(s · point)`, where `s` solves `(1 − s) |z| = s · threshold`.
    """
    scale = np.maximum(1 - threshold / np.maximum(_norms(point), 1e-300), 0)
    if np.any((scale * point < lower) | (scale * point > upper)):
        scale = np.zeros(scale.shape)
        for step in 0.5 ** np.arange(1, 54):
            trial = scale + step
            size = _norms(np.clip(trial * point, lower, upper))
            scale = np.where((1 - trial) * size >= trial * threshold, trial, scale)
    return np.clip(scale * point, lower, upper)


def _least_subgradient(z, gradient, prices, lower, upper):
    """The length at each node of the shortest subgradient of the whole objective."""
    size = _norms(z)
    slope = gradient + prices * z / np.where(size > 0, size, 1)
    slope[((z <= lower) & (slope > 0)) | ((z >= upper) & (slope < 0))] = 0
    return np.where(size > 0, _norms(slope), np.maximum(_norms(slope) - prices, 0))


def solve(problems, beta, *, weights=None, bounds=None, support=None, tol=1e-16):
    """Minimise the objective.

    Args:
        problems: A `Problem`, or a list of scenarios.
        beta: The price of support.
        weights: Of the scenarios.
        bounds: A pair, perhaps infinite. It asks for the deterministic control.
        support: Marks the nodes that may carry a control, in the order of `Solution.rms`.
        tol: The error to certify, relative to the objective.
    """
    problems = problems if isinstance(problems, list) else [problems]
    weights = np.ones(len(problems)) if weights is None else np.asarray(weights, dtype=float)
    chances = weights / weights.sum()
    first = problems[0]
    alpha, w, space = first.alpha, first.weights[:, None], first.control_space
    nodes, width = order(space), space.dofmap.index_map_bs

    # A row of z holds all controls at one node, scaled so that its length is √w · rms.
    counts = [width * problem.free_states.shape[1] for problem in problems]
    scale = np.sqrt(np.where(w > 0, w, 1) * np.repeat(chances, counts))
    prices = beta * np.sqrt(w)
    box = np.array([-np.inf, np.inf])[:, None, None] * np.ones(scale.shape)
    if bounds is not None:
        for side, bound in zip(box, bounds, strict=True):
            parts = [np.zeros((len(w), width, count // width)) for count in counts]
            for part in parts:
                part[:, :, 0] = _at_nodes(bound, space)
            side[:] = scale * np.hstack([part.reshape(len(w), -1) for part in parts])
    box[:, first.weights == 0] = 0
    if support is not None:
        box[:, nodes[~support.ravel()]] = 0

    def controls(z):
        parts = np.split(z / scale, np.cumsum(counts)[:-1], axis=1)
        return [part.reshape(len(w) * width, -1) for part in parts]

    def tracking(z):
        values, slopes = zip(*map(Problem.tracking, problems, controls(z)), strict=True)
        rows = [p * slope.reshape(len(w), -1) for p, slope in zip(chances, slopes, strict=True)]
        return chances @ values, np.hstack(rows) / scale * (w > 0)

    unit = np.repeat(np.where(w > 0, w, np.inf) ** -0.5, width)
    hessians = [(p.response * unit).T @ p.mass @ (p.response * unit) for p in problems]
    step = 1 / (alpha + max(np.linalg.eigvalsh(hessian)[-1] for hessian in hessians))
    movable = box[0] < box[1]
    z = ahead = np.clip(0, *box)
    momentum = 1.0
    for iteration in range(100_000):
        point = movable * (ahead - step * (tracking(ahead)[1] + alpha * ahead))
        new = _shrink(point, step * prices, *box)
        if np.sum((ahead - new) * (new - z)) > 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        z, ahead, momentum = new, new + (momentum - 1) / following * (new - z), following
        if iteration % 10 == 0:
            value, gradient = tracking(z)
            objective = value + alpha / 2 * np.sum(z**2) + np.sum(prices * _norms(z))
            error = np.sum(_least_subgradient(z, gradient + alpha * z, prices, *box) ** 2)
            if error / (2 * alpha) <= tol * objective:
                break
    else:
        raise AssertionError("The independent solver did not converge.")

    def sort(columns, space):
        table = columns.reshape(-1, space.dofmap.index_map_bs, columns.shape[1])
        return table[order(space)] if space.ufl_element().family_name == "P" else None

    uncontrolled, slope = tracking(0 * z)
    roots = np.sqrt(np.where(w > 0, w, np.inf))
    return Solution(
        objective=objective,
        error=error / (2 * alpha),
        tracking=value,
        effort=np.sum(z**2) / 2,
        uncontrolled=uncontrolled,
        beta_max=np.max(_norms(movable * slope) / roots),
        coverage=w[_norms(z) > 0].sum() / w.sum(),
        rms=(_norms(z) / roots)[nodes],
        laws=[
            Law(p.mean, p.whiten, sort(u, space), sort(p.states(u), p.space))
            for p, u in zip(problems, controls(z), strict=True)
        ],
    )
