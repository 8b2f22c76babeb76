"""A rod that follows a recipe, for the package and in NumPy alone.

The PDE is `(1 + swelling y) ∂y/∂t − k y″ + 0.3 (y − 1) + emission (y⁴ − 1) = u + gusts`.
It starts from y = 1. The emission may grow by the share `ageing` in a unit of time.
"""

from dataclasses import astuple, dataclass

import independent
import numpy as np
import ufl
from cases import constant
from dolfinx import fem, mesh
from scipy.optimize import least_squares

import dolfinx_sparsectl as sc

CELLS, END, STEPS, ALPHA = 10, 6.0, 12, 1e-3
NODES = np.linspace(0, 1, CELLS + 1)


def recipe(time):
    return np.interp(time, [0, 3, 4, 5], [1, 3, 3, 2.5])


@dataclass(frozen=True)
class Units:
    """What a unit of the rod's time, temperature and power measures in the problem."""

    second: float = 1.0
    kelvin: float = 1.0
    watt: float = 1.0


PLAIN = Units()


def problem(comm, emission=None, swelling=0.0, gust=0.0, k=0.1, on=None, units=PLAIN, **options):
    """The problem and what sets its time. It is linear unless it has an `emission`."""
    rod = on or mesh.create_unit_interval(comm, CELLS)
    V = fem.functionspace(rod, ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.conj(ufl.TestFunction(V)), ufl.SpatialCoordinate(rod)[0]
    second, kelvin, watt = (constant(rod, unit) for unit in astuple(units))
    setpoint, size = constant(rod, units.kelvin * recipe(END)), constant(rod, units.watt * gust)
    shapes = [size * x * v * ufl.dx, size * v * ufl.dx]
    gusts = [sc.RandomLoads(shapes, correlation_time=2.0 * units.second)] if gust else []
    unknown = y if emission is None else fem.Function(V)
    state, rate = unknown / kelvin, watt * second / kelvin * y * v
    a = watt * (constant(rod, k) * state.dx(0) * v.dx(0) + 0.3 * state * v) * ufl.dx
    alpha = options.pop("alpha", ALPHA) * (units.kelvin / units.watt) ** 2
    known = {"alpha": alpha, "target": setpoint, "uncertainty": gusts}
    if options.pop("told", False):
        known["inputs"] = {"setpoint": setpoint}

    radiation, ageing = constant(rod, emission or 0.0), options.pop("ageing", 0.0)

    def time(now):
        setpoint.value[...] = units.kelvin * recipe(now / units.second)
        radiation.value[...] = (emission or 0.0) * (1 + ageing * now / units.second)

    if emission is None:
        known |= {"L": 0.3 * watt * v * ufl.dx, "rate": rate * ufl.dx}
        return sc.ControlProblem(a, **known | options), time
    unknown.x.array[:] = units.kelvin
    F = a + watt * (radiation * (state**4 - 1) - 0.3) * v * ufl.dx
    known["rate"] = (1 + constant(rod, swelling) * state) * rate * ufl.dx
    return sc.NonlinearControlProblem(F, unknown, **known | options), time


def values(function):
    """At `NODES`, on every rank."""
    return independent.gather(function).ravel()


def horizon(comm, steps=STEPS, final=0.1, units=PLAIN, **numbers):
    stated, time = problem(comm, units=units, **numbers)
    timing = {"end": END * units.second, "steps": steps, "theta": 0.6, "final": final}
    return sc.Horizon(stated, time=time, initial=units.kelvin, **timing)


class Rod:
    """Elements of degree one, with exact integrals. The last axis of an array is for the nodes."""

    def __init__(self, emission=None, swelling=0.0, k=0.1, alpha=ALPHA, ageing=0.0):
        self._new, self._ageing = emission or 0.0, ageing
        self.emission, self.swelling, self.alpha = emission or 0.0, swelling, alpha
        points, weights = np.polynomial.legendre.leggauss(3)
        points = (NODES[:-1, None] + (points + 1) / (2 * CELLS)).ravel()
        self._shapes = np.maximum(1 - CELLS * abs(points[:, None] - NODES), 0)
        self._tests = np.tile(weights, CELLS)[:, None] * self._shapes / (2 * CELLS)
        slopes = np.diff(np.eye(CELLS + 1), axis=0)
        self.mass = self._tests.T @ self._shapes
        self._stiffness, self.weights = k * CELLS * slopes.T @ slopes, self.mass.sum(axis=1)

    def step(self, y, load, length, theta):
        """The state that meets the PDE, and the one at the step's end."""
        z, before = y + 0 * load, y @ self._shapes.T
        for _ in range(50):
            at, rate = z @ self._shapes.T, 1 / (theta * length)
            capacity = 1 + self.swelling * at
            terms = rate * capacity * (at - before) + 0.3 * (at - 1) + self.emission * (at**4 - 1)
            slopes = rate * (capacity + self.swelling * (at - before)) + 0.3
            slopes += 4 * self.emission * at**3
            jacobian = self._stiffness + (self._tests.T * slopes[..., None, :]) @ self._shapes
            rest = terms @ self._tests + z @ self._stiffness - load
            z = z - (change := np.linalg.solve(jacobian, rest[..., None])[..., 0])
            if abs(change).max() < 1e-12:
                return z, y + (z - y) / theta
        raise ArithmeticError("Newton's method did not converge.")

    def states(self, loads):
        """The tracked state of each step of the horizon, and the last one."""
        y, found = np.ones(CELLS + 1), []
        for index, load in enumerate(np.moveaxis(loads, -2, 0)):
            self.emission = self._new * (1 + self._ageing * (index + 0.6) * END / STEPS)
            tracked, y = self.step(y, load, END / STEPS, 0.6)
            found.append(tracked)
        return np.stack([*found, y], axis=-2)

    def misfits(self, loads):
        """Half the sum of their squares is the tracking error."""
        times = np.append((np.arange(STEPS) + 0.6) * END / STEPS, END)
        shares = np.append(np.full(STEPS, 1 / STEPS), 0.1)[:, None] ** 0.5
        errors = (self.states(loads) - recipe(times)[:, None]) @ np.linalg.cholesky(self.mass)
        return (shares * errors).reshape(*loads.shape[:-2], -1)

    def _linearised(self, u, shapes, gusts):
        """The misfits of flat dials, and their Jacobian by complex steps."""
        moved = (u + 1e-30j * np.eye(len(u))).reshape(len(u), STEPS, -1)
        found = self.misfits(moved @ shapes + gusts)
        return found[0].real, 1e30 * found.imag.T

    def best_dials(self, shapes, prices, limits=(-np.inf, np.inf), gusts=0):
        """The least objective and its schedule, for loads in the rows of `shapes`."""
        roots = np.tile(np.sqrt(self.alpha * prices / STEPS), STEPS)
        found = least_squares(
            lambda u: np.append(self.misfits(u.reshape(STEPS, -1) @ shapes + gusts), roots * u),
            np.full(len(roots), 0.1),
            lambda u: np.vstack([self._linearised(u, shapes, gusts)[1], np.diag(roots)]),
            bounds=limits,
            ftol=1e-10,
        )
        assert found.success
        return found.cost, found.x.reshape(STEPS, -1)

    def best_field(self, beta, least=-np.inf, gusts=(0,), shared=False):
        """The least objective, by proximal gradients on one Gauss–Newton model after another.

        Each of the `gusts` has a control of its own unless they are `shared`.
        """
        u = np.zeros((1 if shared else len(gusts), STEPS * (CELLS + 1)))
        metric = np.tile(self.weights, STEPS) / STEPS

        def rms(u):
            return np.sqrt(np.mean(u.reshape(-1, CELLS + 1) ** 2, axis=0))

        for _ in range(12):
            pairs = zip(np.broadcast_to(u, (len(gusts), u.shape[1])), gusts, strict=True)
            models = [self._linearised(own, self.mass, gust) for own, gust in pairs]
            misfits, slopes = map(np.array, zip(*models, strict=True))
            step = 1 / np.linalg.norm(slopes / metric**0.5, 2, axis=(1, 2)).max() ** 2
            damping = (1 - (step * self.alpha) ** 0.5) / (1 + (step * self.alpha) ** 0.5)
            start = ahead = u
            for _ in range(300):
                errors = misfits + (slopes @ (ahead - start)[..., None])[..., 0]
                gradient = (errors[:, None] @ slopes)[:, 0] / metric
                z = ahead - step * (gradient.mean(axis=0) if shared else gradient)
                z = np.maximum(z, least)
                kept = np.maximum(1 - step * beta / np.maximum(rms(z), 1e-300), 0)
                z = z * np.tile(kept, STEPS) / (1 + step * self.alpha)
                u, ahead = z, z + damping * (z - u)
        price = self.weights @ (self.alpha / 2 * rms(start) ** 2 + beta * rms(start))
        return np.sum(misfits**2) / (2 * len(gusts)) + price

    def run(self, design, step, rng=None, gust=0.0, lag=0.0, noise=0.0, periods=None):
        """A controller's cost over the horizon, and its dials. Each period takes four steps."""
        period, delay = design.parameters["period"], design.parameters["delay"]
        acts = np.isclose([device.centre[:1] for device in design.devices], NODES) * 1.0
        reads, length = np.isclose(design.sensors, NODES) * 1.0, period / 4
        y, gusts, power = np.ones(CELLS + 1), np.zeros(2), np.zeros(len(acts))
        shapes, rng = gust * np.array([NODES, 0 * NODES + 1]) @ self.mass, rng or _NoChance()
        dials, costs, fade = [power] * delay, [], np.exp(-length / (2 * lag)) if lag else 0
        for index in range(4 * (periods or round(END / period))):
            if index % 4 == 0:
                dials.append(step(reads @ y + noise * rng.standard_normal(len(reads))))
            held, before = dials[-1 - delay], gusts
            gusts = np.exp(-length / 2) * gusts
            gusts += np.sqrt(-np.expm1(-length)) * rng.standard_normal(2)
            load = (held + fade * (power - held)) @ acts + (before + gusts) / 2 @ shapes
            power = held + fade**2 * (power - held)
            middle, y = self.step(y, load, length, 0.5)
            error = middle - recipe((index + 0.5) * length)
            costs.append(error @ self.mass @ error / 2 + self.alpha * held @ held / 2)
        error = y - recipe(END)
        return np.mean(costs) + 0.1 * error @ self.mass @ error / 2, np.array(dials[delay:])


class _NoChance:
    standard_normal = staticmethod(np.zeros)
