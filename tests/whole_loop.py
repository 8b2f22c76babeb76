"""An independent model of a plant in its loop, with every unknown in it. It runs on one rank.

It shares no code with the package: dense matrices from DOLFINx, SciPy's matrix exponential and its
Lyapunov solver, and the controller's exported matrices.
"""

import numpy as np
import plants
import scipy.linalg as la
import ufl
from dolfinx import fem, geometry


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense().real


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.real.copy()


def point_rows(expression, space, points):
    """The values of an expression in the trial function at some points, by one Function each."""
    mesh, rows = space.mesh, []
    padded = np.pad(np.array(points, float), ((0, 0), (0, 3 - len(points[0]))))
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim), padded)
    cells = geometry.compute_colliding_cells(mesh, near, padded)
    cells, function = [cells.links(i)[0] for i in range(len(padded))], fem.Function(space)
    for unit in np.eye(len(function.x.array)):
        function.x.array[:] = unit
        rows.append(expression(function).eval(padded, cells).real.ravel())
    return np.array(rows).T


def device_loads(arguments, centres, radius):
    """The load of each dial at one, and each dial's effort, for controls on P1 nodes."""
    space = plants.space_of(arguments["a"])
    acts_on = arguments.get("acts_on", ufl.TestFunction(space))
    scalar = fem.functionspace(space.mesh, ("Lagrange", 1))
    weights = vector(ufl.conj(ufl.TestFunction(scalar)) * ufl.dx)
    points, shape = scalar.tabulate_dof_coordinates()[:, : len(centres[0])], fem.Function(scalar)
    loads, efforts = [], []
    for centre, own in zip(centres, np.broadcast_to(radius, len(centres)), strict=True):
        inside = np.linalg.norm(points - centre, axis=1) <= own
        shape.x.array[:] = inside / weights[inside].sum()
        for index in np.ndindex(acts_on.ufl_shape):
            loads.append(vector(ufl.inner(shape, acts_on[index] if index else acts_on) * ufl.dx))
            efforts.append(1 / weights[inside].sum())
    return np.array(loads).T, np.array(efforts)


class WholeLoop:
    """The state is `[y, ẏ, loads, lagged dials, lagged readings]`, and then come the held dials.

    Args:
        arguments: A plant from `plants.py`, on one rank. Its `track` is the state or a part of it.
        centres: Those of the devices.
        points: Those of the sensors.
        actuators: For the radius and the lag.
        sensors: For the noise, the lag and the derivative.
        reads: Takes a Function of the state to the Function that the sensors read.
    """

    def __init__(self, arguments, centres, points, actuators, sensors, reads=lambda y: y):
        space, self.sensors, self.alpha = (
            plants.space_of(arguments["a"]),
            sensors,
            arguments["alpha"],
        )
        (source,) = arguments["uncertainty"]
        test, trial = arguments["a"].arguments()
        track, observe = arguments.get("track", trial), arguments.get("observe", ufl.dx)
        tested = ufl.replace(track, {trial: test})
        self.metric = dense(ufl.inner(track, tested) * observe)
        k, e = dense(arguments["a"]), dense(arguments["rate"])
        m = dense(arguments["inertia"]) if "inertia" in arguments else None
        b, self.efforts = device_loads(arguments, centres, actuators.radius)
        self.reads, size = point_rows(reads, space, points), len(k)
        conditions = [*arguments["bcs"], *getattr(source, "shapes", [])]
        free = np.setdiff1d(
            np.arange(size), np.concatenate([bc.dof_indices()[0] for bc in conditions])
        )
        if isinstance(source, plants.Values):
            lift = np.zeros((size, len(source.shapes)), dtype=fem.Function(space).x.array.dtype)
            for column, shape in enumerate(source.shapes):
                values = lift[:, column].copy()
                shape.set(values)
                lift[:, column] = values
            # With this lifting, the rate of the values loads no free unknown.
            lift = lift.real
            lift[free] = -np.linalg.solve(e[np.ix_(free, free)], e[free] @ lift)
            f = -k @ lift
        else:
            f = np.array([vector(form) for form in source.forms]).T
            lift = 0 * f
        # The basis spans the states that meet the conditions and, in a flow, have no divergence.
        moving, still = free[e[free].any(axis=1)], free[~e[free].any(axis=1)]
        basis = np.eye(size)[:, moving]
        basis = basis @ la.null_space(k[np.ix_(still, moving)]) if len(still) else basis
        n, loads, dials = basis.shape[1], f.shape[1], b.shape[1]
        forces = basis.T @ np.hstack([f, b])
        settled = basis @ np.linalg.solve(basis.T @ k @ basis, forces)
        self.settled = settled[:, loads:]
        self.mean = settled[:, :loads] @ (getattr(source, "mean", None) or np.zeros(loads))
        self.target = arguments.get("target", 0.0)

        sizes = [
            n,
            n * (m is not None),
            loads,
            loads,
            dials * bool(actuators.lag),
            len(self.reads) * bool(sensors.lag),
            dials,
        ]
        y, speed, load, partner, lagged, filtered, held = np.split(
            np.eye(sum(sizes)), np.cumsum(sizes)[:-1]
        )
        acting = lagged if actuators.lag else held
        pushed = forces @ np.vstack([load, acting]) - basis.T @ k @ basis @ y
        if m is None:
            rates = [np.linalg.solve(basis.T @ e @ basis, pushed)]
        else:
            rates = [
                speed,
                np.linalg.solve(basis.T @ m @ basis, pushed - basis.T @ e @ basis @ speed),
            ]
        self.state = basis @ y + lift @ load
        if len(still):
            left = (
                np.hstack([f, b]) @ np.vstack([load, acting])
                - k @ self.state
                - e @ basis @ rates[0]
            )
            self.state[still] = la.lstsq(k[np.ix_(moving, still)], left[moving], cond=1e-10)[0]
            weights = dense(ufl.inner(trial, test) * ufl.dx)[still].sum(axis=1)
            self.state[still] -= weights @ self.state[still] / weights.sum()
        signal = self.reads @ (
            basis @ rates[sensors.derivative - 1] if sensors.derivative else self.state
        )
        decay, turn = 1 / source.correlation_time, 2 * np.pi * source.frequency
        rates += [turn * partner - decay * load, -turn * load - decay * partner]
        rates += [(held - lagged) / actuators.lag] if actuators.lag else []
        rates += [(signal - filtered) / sensors.lag] if sensors.lag else []
        self.generator = np.vstack([*rates, 0 * held])
        self.intensity = 2 * decay * (load.T @ load + partner.T @ partner)
        self.output, self.held = filtered if sensors.lag else signal, held

    def runs(self, design, count, steps, delay=0, pieces=8):
        """The mean cost of some runs around `step`, each after as many steps to settle."""
        rng, controllers = np.random.default_rng(0), [design.controller() for _ in range(count)]
        moved, noise = self._over(controllers[0].period / pieces)
        values, vectors = np.linalg.eigh(noise)
        root, x = vectors * np.sqrt(np.maximum(values, 0)), np.zeros((len(moved), count))
        due, costs = [np.zeros((len(self.held), count))] * delay, np.zeros(count)
        simpson = np.array([1, *[4, 2] * (pieces // 2 - 1), 4, 1]) / (3 * pieces)
        for step in range(2 * steps):
            seen = (self.output @ x).T + self.reads @ self.mean
            seen += self.sensors.noise * rng.standard_normal(seen.shape)
            due.append(
                np.array([c.step(r).ravel() for c, r in zip(controllers, seen, strict=True)]).T
            )
            x = x + self.held.T @ (due.pop(0) - self.held @ x)
            for piece, weight in enumerate(simpson):
                x = moved @ x + root @ rng.standard_normal(x.shape) if piece else x
                misfit = self.state @ x + self.mean[:, None] - self.target
                cost = np.sum(misfit * (self.metric @ misfit), axis=0)
                costs += (
                    (step >= steps)
                    * weight
                    * (cost + self.alpha * self.efforts @ (self.held @ x) ** 2)
                    / 2
                )
        return costs / steps

    def optimum(self, period, devices, sensors, pieces=32):
        """The least cost with some of the devices and sensors, without a mean, lags or a delay."""
        moved, noise = self._over(period / pieces)
        weight = (
            self.state.T @ self.metric @ self.state
            + self.alpha * self.held.T * self.efforts @ self.held
        )
        whole, added, cost, within = np.eye(len(moved)), 0 * noise, 0.0, 0.0
        for piece, share in enumerate(
            np.array([1, *[4, 2] * (pieces // 2 - 1), 4, 1]) / (3 * pieces)
        ):
            whole, added = (
                (moved @ whole, moved @ added @ moved.T + noise) if piece else (whole, added)
            )
            cost, within = (
                cost + share * whole.T @ weight @ whole,
                within + share * np.vdot(weight, added),
            )
        x, u = np.s_[: -len(self.held)], len(moved) - len(self.held) + np.array(devices, int)
        a, b, q, w, c = (
            whole[x, x],
            whole[x, u],
            cost[x, x],
            added[x, x],
            self.output[list(sensors), x],
        )
        if not (devices and sensors):
            return (within + np.vdot(la.solve_discrete_lyapunov(a.T, q), w)) / 2
        value = la.solve_discrete_are(a, b, q, cost[np.ix_(u, u)], s=cost[x, u])
        variances = np.diag(np.array(self.sensors.noise)[list(sensors)] ** 2)
        prior = la.solve_discrete_are(a.T, c.T, w, variances)
        error = prior - prior @ c.T @ np.linalg.solve(c @ prior @ c.T + variances, c @ prior)
        return (within + np.vdot(value, w) + np.vdot(q + a.T @ value @ a - value, error)) / 2

    def _over(self, time):
        """Van Loan's exponential, over a step so short that it cannot overflow, and doubled."""
        size, halvings = (
            len(self.generator),
            max(0, int(np.log2(np.linalg.norm(self.generator, 1) * time)) + 1),
        )
        block = np.block(
            [[-self.generator, self.intensity], [0 * self.intensity, self.generator.T]]
        )
        block = la.expm(block * time / 2**halvings)
        moved, noise = block[size:, size:].T, block[size:, size:].T @ block[:size, size:]
        for _ in range(halvings):
            moved, noise = moved @ moved, noise + moved @ noise @ moved.T
        return moved, noise

    def objective(self, controller, delay=0, pieces=32):
        """The cost under the exported matrices, by Simpson's rule in time. Infinite if unstable."""
        c, size, dials = controller, len(self.generator), len(self.held)
        moved, noise = self._over(c.period / pieces)
        whole, added = np.eye(size), 0 * noise
        for _ in range(pieces):
            whole, added = moved @ whole, moved @ added @ moved.T + noise
        # The joint state before the readings is [plant, controller, queue], and then their errors.
        sizes = [size, len(c.A), delay * dials, len(self.output)]
        x, z, queue, errors = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        readings = self.output @ x + self.sensors.noise * errors
        queue = np.vstack([queue, c.C @ z + c.D @ readings])
        after = x + self.held.T @ (queue[:dials] - self.held @ x)
        step = np.vstack([whole @ after, c.A @ z + c.B @ readings, queue[dials:], 0 * errors])
        if np.max(abs(la.eigvals(step))) >= 1:
            return np.inf
        covariance = (
            after @ la.solve_discrete_lyapunov(step, x.T @ added @ x + errors.T @ errors) @ after.T
        )
        weight = (
            self.state.T @ self.metric @ self.state
            + self.alpha * self.held.T * self.efforts @ self.held
        )
        costs = []
        for _ in range(pieces + 1):
            costs.append(np.vdot(weight, covariance) / 2)
            covariance = moved @ covariance @ moved.T + noise
        varying = (costs[0] + costs[-1] + 4 * sum(costs[1::2]) + 2 * sum(costs[2:-1:2])) / (
            3 * pieces
        )
        gain = c.D + c.C @ np.linalg.solve(np.eye(len(c.A)) - c.A, c.B)
        reads = self.reads * (self.sensors.derivative == 0)
        offset = reads @ (self.mean + self.settled @ c.mean_dials) - c.mean_readings
        mean = c.mean_dials + np.linalg.solve(
            np.eye(dials) - gain @ reads @ self.settled, gain @ offset
        )
        misfit = self.mean + self.settled @ mean - self.target
        return varying + (misfit @ self.metric @ misfit + self.alpha * self.efforts @ mean**2) / 2
