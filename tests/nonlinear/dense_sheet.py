"""A radiating sheet in NumPy alone, which shares no code with the package or with DOLFINx.

The PDE is `∫ m ∇y·∇v + emission (y⁴ − air⁴) v = ∫ (u + f) v` on the unit square, with elements of
degree one. All integrals are exact. Arrays have a row for each outcome and a column for each node.
"""

import numpy as np
from scipy.optimize import minimize


class DenseSheet:
    def __init__(self, cells, emission=0.5, air=1.0, conductivity=0.1):
        self.emission, self.air, self.conductivity = emission, air, conductivity
        side = np.linspace(0, 1, cells + 1)
        self.x = np.array([np.tile(side, cells + 1), np.repeat(side, cells + 1)])
        first = (np.arange(cells) + (cells + 1) * np.arange(cells)[:, None]).reshape(-1, 1)
        corners = np.vstack([first + np.array([0, way, cells + 2]) for way in (1, cells + 1)])
        # Gauss's rule on a square, collapsed onto the triangle.
        points, weights = np.polynomial.legendre.leggauss(4)
        s, t = np.meshgrid((points + 1) / 2, (points + 1) / 2)
        self._shapes = np.array([1 - s, s * (1 - t), s * t]).reshape(3, -1)
        self._weights = (np.outer(weights, weights) * s).ravel() / (4 * cells**2)
        self._corners = corners
        vertices = np.insert(self.x.T[corners], 0, 1, axis=2)
        slopes = np.linalg.inv(vertices)[:, 1:]
        self._stiffness = slopes.transpose(0, 2, 1) @ slopes / (2 * cells**2)
        self.mass = self._matrices(self._masses(np.ones((1, len(corners), 16))))[0]
        self.weights = self.mass.sum(axis=1)

    def _masses(self, density):
        products = (self._shapes[:, None] * self._shapes * self._weights).reshape(9, -1)
        return (density @ products.T).reshape(*density.shape[:2], 3, 3)

    def _matrices(self, parts):
        size = self.x.shape[1]
        places = (size * self._corners[:, :, None] + self._corners[:, None, :]).ravel()
        sums = [np.bincount(places, own.ravel(), size**2) for own in parts]
        return np.reshape(sums, (-1, size, size))

    def stiffness(self, m=None):
        m = np.full((1, self.x.shape[1]), self.conductivity) if m is None else m
        return self._matrices(m[:, self._corners].mean(axis=2)[..., None, None] * self._stiffness)

    def residual(self, y, stiffness):
        """The left side and its Jacobian."""
        cubes = self._matrices(self._masses((y[:, self._corners] @ self._shapes) ** 3))
        rest = ((stiffness + self.emission * cubes) @ y[..., None])[..., 0]
        ambient = self.emission * self.air**4 * self.weights
        return rest - ambient, stiffness + 4 * self.emission * cubes

    def solve(self, loads, stiffness, start=None):
        """The states and their Jacobians, for loads on the test functions."""
        y = np.full(loads.shape, 3.0 * self.air) if start is None else start
        for _ in range(30):
            rest, jacobians = self.residual(y, stiffness)
            step = np.linalg.solve(jacobians, (rest - loads)[..., None])[..., 0]
            y = y - step
            if abs(step).max() < 1e-9 * abs(y).max():
                return y, jacobians
        raise ArithmeticError("Newton's method did not converge.")

    def tracking(self, loads, stiffness, target, start=None):
        """Each outcome's cost, the gradient by its loads, and its state."""
        y, jacobians = self.solve(loads, stiffness, start)
        weighted = (y - target) @ self.mass
        gradients = np.linalg.solve(jacobians, weighted[..., None])[..., 0]
        return np.sum((y - target) * weighted, axis=1) / 2, gradients, y

    def price(self, u, alpha, beta):
        rms = np.sqrt(np.mean(u**2, axis=0))
        return self.weights @ (alpha / 2 * rms**2 + beta * rms)

    def best_field(self, f, target, alpha, beta, m=None, shared=False, lowest=-np.inf, layout=None):
        """The least objective and its controls, by accelerated proximal gradients with restarts.

        Each outcome has a control of its own unless they are `shared`. `lowest` may be zero.
        """
        stiffness, states = self.stiffness(m), None
        u = np.zeros((1 if shared else len(f), f.shape[1]))

        def smooth(u):
            nonlocal states
            costs, slopes, states = self.tracking((u + f) @ self.mass, stiffness, target, states)
            slopes = slopes @ self.mass / self.weights
            return costs.mean(), slopes.mean(axis=0, keepdims=True) if shared else slopes

        def shrunk(z, step):
            z = np.maximum(z, lowest)
            rms = np.sqrt(np.mean(z**2, axis=0))
            z = z * np.maximum(1 - step * beta / np.maximum(rms, 1e-300), 0) / (1 + step * alpha)
            return z if layout is None else z * layout

        def dot(a, b):
            return np.mean(a * b, axis=0) @ self.weights

        u = u - np.minimum(f, 0).min(axis=0)  # Without control, a cold gust may have no solution.
        ahead, momentum, step = u, 1.0, 1 / alpha
        for _ in range(5000):
            value, slope = smooth(ahead)
            kept = states
            while True:
                new = shrunk(ahead - step * slope, step)
                move = new - ahead
                try:
                    found = smooth(new)[0]
                except ArithmeticError:
                    found = np.inf
                if found <= value + dot(slope + move / (2 * step), move) + 1e-14 * value:
                    break
                step, states = step / 2, kept
            objective = found + self.price(new, alpha, beta)
            # By strong convexity this bounds the distance from the optimum.
            if dot(move, move) / (step**2 * alpha) < 1e-8 * objective:
                return objective, new
            momentum = 1.0 if dot(move, new - u) < 0 else momentum
            following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            u, ahead, momentum = new, new + (momentum - 1) / following * (new - u), following
        raise ArithmeticError("The proximal gradients did not converge.")

    def best_dials(self, shapes, f, target, alpha, limits=(None, None)):
        """The least objective of devices whose nodal `shapes` are rows, if the loads are known."""
        stiffness, efforts, states = self.stiffness(), shapes**2 @ self.weights, None

        def objective(flat):
            nonlocal states
            dials = flat.reshape(len(f), -1)
            loads = (dials @ shapes + f) @ self.mass
            costs, slopes, states = self.tracking(loads, stiffness, target, states)
            slopes = slopes @ self.mass @ shapes.T + alpha * efforts * dials
            return costs.sum() + alpha / 2 * np.sum(efforts * dials**2), slopes.ravel()

        size = len(f) * len(shapes)
        options = {"ftol": 1e-12, "gtol": 1e-9}
        found = minimize(
            objective, np.ones(size), jac=True, bounds=[limits] * size, options=options
        )
        return found.fun / len(f)
