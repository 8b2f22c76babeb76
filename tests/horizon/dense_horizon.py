"""A second solver of a horizon, with dense matrices in space and time and no code of the package.

Each step is written as it is defined, with the state and the velocity at its end as the unknowns.
The pieces of `independent` assemble on one rank, and its proximal gradient method minimises.
"""

from dataclasses import dataclass

import independent
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from independent import _at_nodes, _integral, _inverse, _matrix, _norms, _set, _vector


class Horizon:
    """The arguments of `ControlProblem` and of `Horizon`, on a mesh of one rank.

    States have the shape (steps + 1, rows, columns): the tracked one of each step, then the last.

    Attributes:
        free_states: Those without control, with a column for each of `[1, ξ]` for white noise ξ.
        load: The matrix from the control's nodal values to its load.
        mean: That of the sources' values m, all in a row.
        whiten: Takes `m − mean` to ξ.
    """

    def __init__(
        self,
        a,
        *,
        alpha,
        time,
        end,
        steps,
        initial,
        theta=0.5,
        final=0,
        rate=None,
        inertia=None,
        L=None,
        bcs=(),
        target=0,
        uncertainty=(),
        control=ufl.dx,
        observe=ufl.dx,
        control_element=("Lagrange", 1),
        acts_on=None,
        track=None,
        nullspace=(),
    ):
        self.alpha, self.steps, self.theta, self.step = alpha, steps, theta, end / steps
        self.space = space = a.arguments()[0].ufl_function_space()
        assert space.mesh.comm.size == 1
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        acts_on, track = v if acts_on is None else acts_on, y if track is None else track
        self.control_space = fem.functionspace(space.mesh, (*control_element, acts_on.ufl_shape))
        self.weights = independent._weights(self.control_space, control)
        pushed = ufl.inner(ufl.TrialFunction(self.control_space), acts_on)
        self.load = _matrix(_integral(pushed, control))
        self.mass = _matrix(_integral(ufl.inner(track, ufl.replace(track, {y: v})), observe))
        self.shares = np.append(np.full(steps, 1 / steps), final)

        size = len(self.mass)
        self.fixed = np.zeros(size, dtype=bool)
        for bc in (*bcs, *(bc for own in uncertainty for bc in getattr(own, "shapes", ()))):
            self.fixed[bc.dof_indices()[0]] = True
        border = np.reshape([_vector(ufl.inner(n, v) * ufl.dx) for n in nullspace], (-1, size))
        forms = (a, rate, inertia)
        self._factorise(*(0 * self.mass if f is None else _matrix(f) for f in forms), border)

        loads, values = self._random_data(uncertainty)
        loads, values = np.tile(loads, (steps, 1, 1)), np.tile(values, (steps, 1, 1))
        self.moments, self.squares = np.zeros((steps + 1, size)), np.zeros(steps + 1)
        before = time.value.copy() if isinstance(time, fem.Constant) else None
        certain = None if L is None else fem.form(L)
        misfit = self._misfit(target, track, observe)
        for index, now in enumerate([*(np.arange(steps) + theta) * self.step, end]):
            if before is not None:
                time.value = now
            elif time is not None:
                time(now)
            self.moments[index], self.squares[index] = misfit()
            if index < steps:
                lifted = np.zeros(size)
                for bc in bcs:
                    _set(bc, lifted)
                values[index, :, 0] += lifted
                loads[index, :, 0] += 0 if L is None else fem.assemble_vector(certain).array.real
        if before is not None:
            time.value = before
        start = np.zeros(loads.shape[1:])
        if isinstance(initial, fem.Function):
            start[:, 0] = initial.x.array.real
        elif initial != 0:
            start[:, 0] = _at_nodes(initial, space).ravel()
        self.free_states = self.states(loads, values, start)

    def _factorise(self, a, rate, inertia, border):
        """The equations `new · (y, v, multipliers) = old · (y, v) + data` of a step."""
        theta, dt, one, count = self.theta, self.step, np.eye(len(a)), len(border)
        new = np.block(
            [
                [rate / dt + theta * a, inertia / dt, border.T],
                [one / dt, -theta * one, 0 * border.T],
                [theta * border, 0 * border, np.zeros((count, count))],
            ]
        )
        old = np.block(
            [
                [rate / dt - (1 - theta) * a, inertia / dt],
                [one / dt, (1 - theta) * one],
                [-(1 - theta) * border, 0 * border],
            ]
        )
        rows = np.flatnonzero(self.fixed)
        new[rows] = old[rows] = 0
        new[rows, rows], old[rows, rows] = theta, theta - 1
        inverse = _inverse(new)[: 2 * len(a)]
        self._from_past, self._from_data = inverse @ old, inverse[:, : len(a)]

    def _random_data(self, uncertainty):
        """The loads and the Dirichlet values of the sources, in columns for `[1, ξ]`."""
        nothing = np.zeros((len(self.mass), 0))
        loads, values, means, covariances = [nothing], [nothing], [[]], [np.zeros((0, 0))]
        for source in uncertainty:
            matrix, mean, covariance = map(np.real, source.moments(self.space))
            is_values = isinstance(source, independent.Values)
            loads.append(matrix * (not is_values))
            values.append(matrix * is_values)
            means.append(mean)
            covariances.append(covariance)
        self.mean = np.concatenate(means)
        variances, axes = np.linalg.eigh(scipy.linalg.block_diag(*covariances))
        kept = variances > 1e-13 * variances.max(initial=0)
        self.whiten = (axes[:, kept] / np.sqrt(variances[kept])).T
        root = np.column_stack([self.mean, axes[:, kept] * np.sqrt(variances[kept])])
        return np.hstack(loads) @ root, np.hstack(values) @ root

    def _misfit(self, target, track, observe):
        """A function that gives `∫ target · track(v)` and `∫ |target|²` at the present time."""
        space = self.space
        if isinstance(target, ufl.core.expr.Expr):
            tested = ufl.replace(track, {ufl.TrialFunction(space): ufl.TestFunction(space)})
            moment = fem.form(_integral(ufl.inner(target, tested), observe))
            square = fem.form(_integral(ufl.inner(target, target), observe(domain=space.mesh)))
            return lambda: (
                fem.assemble_vector(moment).array.real,
                fem.assemble_scalar(square).real,
            )

        def nodal():
            values = _at_nodes(target, space).ravel() if target != 0 else np.zeros(len(self.mass))
            return self.mass @ values, values @ self.mass @ values

        return nodal

    def states(self, loads, values=None, start=0):
        """The states under a load in each step, by default from zero and with zero ends."""
        size, states = len(self.mass), []
        past = np.zeros((2 * size, loads.shape[2]))
        past[:size] = start
        for index, load in enumerate(loads):
            data = np.where(self.fixed[:, None], 0 if values is None else values[index], load)
            following = self._from_past @ past + self._from_data @ data
            states.append(((1 - self.theta) * past + self.theta * following)[:size])
            past = following
        return np.array([*states, past[:size]])

    def tracking(self, states, means):
        """The tracking cost of each column, which has a share `means` of the target."""
        squares = np.sum(states * (self.mass @ states), axis=1) + np.outer(self.squares, means**2)
        return self.shares @ (squares / 2 - np.einsum("nr,nrc->nc", self.moments, states) * means)

    def quadratic(self, shapes):
        """H and E of the tracking cost `½ ⟨z, H z⟩ − ⟨E, z⟩`, less the one without control.

        z has the amplitudes of some loads, step by step, and a column for each of `[1, ξ]`.
        """
        units = np.kron(np.eye(self.steps), shapes).reshape(self.steps, len(shapes), -1)
        states = self.states(units)
        pulls = -self.mass @ self.free_states
        pulls[:, :, 0] += self.moments
        weighted = (self.shares[:, None, None] * states).reshape(-1, states.shape[2]).T
        hessian = weighted @ (self.mass @ states).reshape(weighted.T.shape)
        return hessian, weighted @ pulls.reshape(-1, pulls.shape[2])

    @property
    def uncontrolled(self):
        return self.tracking(self.free_states, np.eye(self.free_states.shape[2])[0]).sum()


@dataclass
class Solution:
    """The true minimum lies between `objective − error` and `objective`.

    Attributes:
        rms: That of each node, in the order of their coordinates.
        controls: For each scenario, an array of node in that order, component, step and run.
    """

    objective: float
    error: float
    effort: float
    uncontrolled: float
    beta_max: float
    coverage: float
    rms: np.ndarray
    controls: list


def solve(problems, beta, *, weights=None, bounds=None, runs=None, support=None, tol=1e-13):
    """Minimise the objective.

    Args:
        problems: A `Horizon`, or a list of scenarios.
        beta: The price of support.
        weights: Of the scenarios.
        bounds: A pair, perhaps infinite. It needs `runs`.
        runs: Equally likely columns of `[1, ξ]`, with a control each. `"mean"` asks for one
            control for all loads. By default the control is affine in ξ.
        support: Marks the nodes that may carry a control, in the order of `Solution.rms`.
        tol: The error to certify, relative to the objective.
    """
    problems = problems if isinstance(problems, list) else [problems]
    weights = np.ones(len(problems)) if weights is None else np.asarray(weights, dtype=float)
    first, chances = problems[0], weights / weights.sum()
    alpha, w, space, steps = first.alpha, first.weights[:, None], first.control_space, first.steps
    nodes, width = independent.order(space), space.dofmap.index_map_bs
    roots = np.sqrt(np.where(w > 0, w, np.inf))

    # A row of z holds all controls at one node, scaled so that its length is √w · rms.
    hessians, pulls, factors, uncontrolled = [], [], [], 0.0
    by_node = np.arange(steps * len(w) * width).reshape(steps, -1).T.ravel()
    for problem, chance in zip(problems, chances, strict=True):
        hessian, pull = problem.quadratic(problem.load * steps**0.5 / np.repeat(roots, width))
        mix, constant = np.eye(pull.shape[1]), problem.uncontrolled
        if isinstance(runs, str):
            mix = mix[:, :1]
        elif runs is not None:
            mix = runs / runs.shape[1] ** 0.5
            constant = problem.tracking(problem.free_states @ mix, mix[0]).sum()
        share = chance if runs is None else chance / mix.shape[1]
        hessians.append(hessian[np.ix_(by_node, by_node)])
        pulls.append((chance**0.5 * pull[by_node] @ mix).reshape(len(w), -1))
        factors.append(np.full(pulls[-1].shape[1], (share / steps) ** 0.5))
        uncontrolled += chance * constant
    cuts, pull = np.cumsum([*map(len, factors)])[:-1], np.hstack(pulls)
    scale, prices = np.where(w > 0, roots, 1) * np.concatenate(factors), beta * np.sqrt(w)
    box = np.array([-np.inf, np.inf])[:, None, None] * np.ones(scale.shape)
    for side, bound in zip(box, bounds or (), strict=False):
        ends = [np.repeat(_at_nodes(bound, space), len(f) // width, axis=1) for f in factors]
        side[:] = scale * np.hstack(ends)
    box[:, first.weights == 0] = 0
    if support is not None:
        box[:, nodes[~support.ravel()]] = 0

    def gradient(z):
        pairs = zip(hessians, np.split(z, cuts, axis=1), strict=True)
        return np.hstack([(h @ p.reshape(len(h), -1)).reshape(p.shape) for h, p in pairs]) - pull

    step = 1 / (alpha + max(np.linalg.eigvalsh(hessian)[-1] for hessian in hessians))
    movable = box[0] < box[1]
    z = ahead = np.clip(0, *box)
    momentum = 1.0
    for iteration in range(100_000):
        point = movable * (ahead - step * (gradient(ahead) + alpha * ahead))
        new = independent._shrink(point, step * prices, *box)
        if np.sum((ahead - new) * (new - z)) > 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        z, ahead, momentum = new, new + (momentum - 1) / following * (new - z), following
        if iteration % 10 == 0:
            slope = gradient(z)
            objective = uncontrolled + np.sum(z * (slope - pull + alpha * z)) / 2
            objective += np.sum(prices * _norms(z))
            least = independent._least_subgradient(z, slope + alpha * z, prices, *box)
            if (error := np.sum(least**2) / (2 * alpha)) <= tol * objective:
                break
    else:
        raise AssertionError("The independent solver did not converge.")
    parts = np.split(z / scale, cuts, axis=1)
    return Solution(
        objective=objective,
        error=error,
        effort=np.sum(z**2) / 2,
        uncontrolled=uncontrolled,
        beta_max=np.max(_norms(movable * pull) / roots),
        coverage=w[_norms(z) > 0].sum() / w.sum(),
        rms=(_norms(z) / roots)[nodes],
        controls=[part.reshape(len(w), width, steps, -1)[nodes] for part in parts],
    )
