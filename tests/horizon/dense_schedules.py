"""A small sheet over a horizon, and the best schedules of its devices by SciPy's SLSQP.

All tests of devices and of results share these forms, which take their numbers from Constants.
"""

from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import independent
import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import default_scalar_type, fem, mesh
from horizon import dense_horizon

import dolfinx_sparsectl as sc

CELLS, RADIUS = 6, 0.1
PLACES = np.array([(1, 1), (3, 1), (5, 1), (1, 3), (3, 3), (5, 3), (2, 5), (4, 5)]) / CELLS


def sheet(comm, *, speed=1.0, gust=0.0, drift=0.5, unit=1.0, hours=1.0, degree=1, cells=CELLS):
    """A warm spot circles on a sheet with a cold left edge, which may be warmed in time.

    The state is in a `unit`, and the time in `hours`. `gust` is the size of two random loads.
    """
    square = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(square, ("Lagrange", degree))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)

    def constant(value):
        return fem.Constant(square, default_scalar_type(value))

    def spot(height, a, b):
        return constant(height * unit) * ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.08)

    dx = ufl.dx(metadata={"quadrature_degree": 4})
    time, edge = constant(0), constant(0)
    angle = constant(2 * np.pi * speed / hours) * time
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    places = [(constant(a), constant(b)) for a, b in ((0.3, 0.3), (0.7, 0.8))]
    gusts = [ufl.inner(spot(gust, *place), v) * dx for place in places]
    diffusion = 0.1 * ufl.inner(ufl.grad(y), ufl.grad(v))
    return SimpleNamespace(
        V=V,
        time=time,
        edge=edge,
        end=hours,
        gusts=gusts if gust else [],
        forms={
            "a": (diffusion + constant(drift) * ufl.inner(y.dx(0), v)) * ufl.dx,
            "rate": constant(hours) * ufl.inner(y, v) * ufl.dx,
            "observe": dx,
            "bcs": [fem.dirichletbc(edge, left, V)],
            "target": spot(1, 0.5 + 0.3 * ufl.cos(angle), 0.5 + 0.3 * ufl.sin(angle)),
        },
    )


def _timing(case, steps, warming, options):
    def follow(now):
        case.time.value = now
        case.edge.value = warming * now**2

    return {"time": follow, "end": case.end, "steps": steps, "initial": 0} | options


def problem(case, alpha=1e-4, sources=None):
    gusts = [sc.RandomLoads(case.gusts)] if case.gusts else []
    return sc.ControlProblem(**case.forms, alpha=alpha, uncertainty=sources or gusts)


def horizon(case, alpha=1e-4, steps=12, warming=0.0, sources=None, **options):
    return sc.Horizon(problem(case, alpha, sources), **_timing(case, steps, warming, options))


@cache
def truth(alpha=1e-4, steps=12, warming=0.0, theta=0.5, final=0, initial=0, **numbers):
    """The dense solver of the same horizon, on each rank."""
    case = sheet(MPI.COMM_SELF, **numbers)
    timing = _timing(case, steps, warming, {"theta": theta, "final": final, "initial": initial})
    gusts = [independent.Loads(case.gusts)] if case.gusts else []
    return dense_horizon.Horizon(**case.forms, alpha=alpha, uncertainty=gusts, **timing)


def lagged(dials, lag, step, theta):
    """The load a with `lag ȧ + a = dial` in each step, by the θ rule from zero."""
    loads, before = [], 0 * dials[0]
    for dial in dials:
        after = (dial + (lag / step - 1 + theta) * before) / (lag / step + theta)
        loads.append((1 - theta) * before + theta * after)
        before = after
    return np.array(loads)


class Devices:
    """Devices at some centres, one from each of the `groups`, in a dense horizon."""

    def __init__(self, dense, centres, groups):
        self.dense = dense
        self.groups = groups if isinstance(groups, list) else [groups] * len(centres)
        self.width = dense.control_space.dofmap.index_map_bs
        points = dense.control_space.tabulate_dof_coordinates()[:, : len(centres[0])]
        shapes, prices = [], []
        for centre, group in zip(centres, self.groups, strict=True):
            inside = np.linalg.norm(points - centre, axis=1) <= group.radius + 1e-9
            size = dense.weights @ inside
            if group.radius:
                shapes.append(dense.load @ np.kron(inside[:, None] / size, np.eye(self.width)))
            else:
                shapes.append(np.kron(inside[:, None], np.eye(self.width)))
            prices.append(dense.alpha / dense.steps / (size if group.radius else 1))
        self.shapes = np.hstack(shapes)
        self.count = self.shapes.shape[1]
        size = dense.steps * self.count
        self.acting = self.loads(np.eye(size).reshape(dense.steps, -1, size)).reshape(size, size)
        hessian, pulls = dense.quadratic(self.shapes)
        self.effort = np.tile(np.repeat(prices, self.width), dense.steps)
        self.hessian = self.acting.T @ hessian @ self.acting + np.diag(self.effort)
        self.pulls = self.acting.T @ pulls

    def _each(self, read):
        return np.concatenate([np.broadcast_to(read(own), self.width) for own in self.groups])

    def loads(self, dials):
        """From dials of the shape (steps, dials, ...) to what acts."""
        rule = (self.dense.step, self.dense.theta)
        lags = self._each(lambda own: own.lag)
        return np.stack([lagged(dials[:, i], lag, *rule) for i, lag in enumerate(lags)], axis=1)

    def rules(self, u):
        """What is at least zero for a flat schedule within its limits."""
        dials = u.reshape(self.dense.steps, -1)
        lower = self._each(lambda own: own.limits[0] if own.limits else -np.inf)
        upper = self._each(lambda own: own.limits[1] if own.limits else np.inf)
        most = self.dense.step * self._each(lambda own: own.rate_limit or np.inf)
        changes = np.diff(dials, axis=0, prepend=np.clip(0, lower, upper)[None])
        squares = np.sum(dials.reshape(len(dials), -1, self.width) ** 2, axis=2)
        room = np.array([own.amplitude or np.inf for own in self.groups]) ** 2 - squares
        values = np.hstack([dials - lower, upper - dials, most - changes, most + changes, room])
        return values[np.isfinite(values)]

    def best(self, *noise):
        """The best schedule for some white noise, of shape (steps, dials)."""
        pull = self.pulls @ self._run(noise)
        # In these coordinates the Hessian is the identity, which SLSQP starts with.
        root = np.linalg.inv(scipy.linalg.cholesky(self.hessian))
        wish = root.T @ pull
        root, wish = root * np.linalg.norm(wish), wish / np.linalg.norm(wish)
        units = np.eye(len(wish))

        def slopes(z):
            u = root @ z  # Central differences are exact for quadratic rules.
            return np.array([self.rules(u + e) - self.rules(u - e) for e in units]).T @ root / 2

        if len(self.rules(pull)):
            fixed = slopes(0 * wish)
            is_linear = not any(own.amplitude for own in self.groups)
            rules = {"type": "ineq", "fun": lambda z: self.rules(root @ z)}
            found = scipy.optimize.minimize(
                lambda z, wish=wish: (z @ (z / 2 - wish), z - wish),
                0 * wish,
                jac=True,
                method="SLSQP",
                constraints=rules | {"jac": (lambda z: fixed) if is_linear else slopes},
                options={"ftol": 1e-12, "maxiter": 500},
            )
            assert found.success, found.message
            wish = found.x
        return (root @ wish).reshape(self.dense.steps, -1)

    def _run(self, noise):
        return np.pad([1.0, *noise], (0, self.pulls.shape[1] - 1 - len(noise)))

    def states(self, dials, *noise):
        """The tracked state of each step and the last one, as rows."""
        loads = self.loads(dials.reshape(len(dials), -1)) @ self.shapes.T
        return (
            self.dense.free_states @ self._run(noise) + self.dense.states(loads[..., None])[..., 0]
        )

    def cost(self, dials, *noise):
        """The objective of a schedule under some white noise."""
        tracking = self.dense.tracking(self.states(dials, *noise)[..., None], np.ones(1))[0]
        return tracking + self.effort @ dials.ravel() ** 2 / 2

    def least(self, *noise):
        return self.cost(self.best(*noise), *noise)

    def unlimited(self):
        """The least objective over all loads, if no dial has a limit."""
        best = np.linalg.solve(self.hessian, self.pulls)
        return self.dense.uncontrolled - np.sum(best * self.pulls) / 2


def centres(result):
    return np.array([device.centre for device in result.devices])
