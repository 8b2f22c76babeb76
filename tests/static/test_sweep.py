"""Small random problems with limits, sensors, heavy tails and few modes, against quadrature.

`SWEEP=200 make test ARGS="-s tests/static/test_sweep.py --timeout 0"` runs the long form.
"""

import os
from itertools import combinations

import cases
import independent
import numpy as np
import ufl
from dense_hardware import THREE, Plant
from dolfinx import fem
from static import limited_law

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.solvers.static import enumeration

COUNT, RADIUS = int(os.environ.get("SWEEP", "6")), 0.14
CENTRES = np.array([[0.31, 0.18], [0.81, 0.19], [0.56, 0.52], [0.3, 0.83], [0.82, 0.8]])


class Case:
    """One random problem. Its loads are three shapes, a field, or snapshots of those shapes."""

    def __init__(self, seed):
        rng, self.seed = np.random.default_rng(seed), seed
        self.kind = ("loads", "field", "snapshots")[seed % 3]
        self.alpha, self.shift = 10 ** rng.uniform(-7, -3), rng.uniform(-3, 1.5)
        self.draws = rng.standard_t(2.5, (rng.integers(5, 40), 3))
        self.modes = [None, 0, 1, 2, 4][rng.integers(5)]
        self.sensors = int(rng.integers(2 if self.kind == "snapshots" else 3))
        self.noise, self.searched = 10 ** rng.uniform(-3, -1), rng.random() < 0.3
        # In standard deviations of the free dials: from mostly saturated to once in a million.
        self.width = None if rng.random() < 0.15 else rng.uniform(0.3, 5)
        self.one_sided = rng.random() < 0.3

    def arguments(self, comm):
        arguments = cases.poisson(comm, 8, shift=self.shift, alpha=self.alpha)
        forms = arguments["uncertainty"][0].forms
        if self.kind == "field":
            arguments["uncertainty"] = [independent.Field(ufl.dx, 300, 2, 20, mean=0.5)]
        if self.kind == "snapshots":
            moments = np.cov(self.draws.T, bias=True), self.draws.mean(axis=0)
            arguments["uncertainty"] = [independent.Loads(forms, *moments)]
        return arguments

    def limits(self, plant):
        free = np.linalg.solve(plant.G[:2, :2], plant.B[:2])
        size = self.width and self.width * np.linalg.norm(free[:, 1:], axis=1).max()
        return size and (0.0 if self.one_sided else -size, size)

    def problem(self, comm):
        arguments = self.arguments(comm)
        if self.kind == "snapshots":
            space, forms = cases.space_of(arguments), arguments["uncertainty"][0].forms
            arguments["uncertainty"] = [
                sc.SampledField(space.mesh, ufl.dx, self._days(space, forms))
            ]
        return cases.problem(arguments)

    def _days(self, space, forms):
        day = fem.Function(space)
        for m in self.draws:
            day.x.array[:] = m @ [form.coefficients()[0].x.array for form in forms]
            yield day

    def cost(self, plant, devices, sensors, step):
        outcomes = None
        if self.kind == "snapshots":
            outcomes = (self.draws - plant.problem.mean) @ plant.problem.whiten.T
        limits = self.limits(plant)
        return limited_law.cost(plant, devices, sensors, self.noise, limits, outcomes, step)


def numbers(points, among):
    return [int(np.argmin(np.linalg.norm(among - point, axis=1))) for point in points]


def trial(comm, case, monkeypatch):
    """How many reported errors the objective and the tracking error are off by."""
    plants = []

    def build(alone):
        plants.append(Plant(case.arguments(alone), CENTRES, RADIUS, THREE))
        return case.limits(plants[0])

    heaters = sc.Actuators(2, radius=RADIUS, at=CENTRES, limits=cases.on_first_rank(comm, build))
    sensors = sc.Sensors(case.sensors, noise=case.noise, at=THREE) if case.sensors else None
    model = sc.reduce(case.problem(comm), modes=case.modes)
    with monkeypatch.context() as patch:
        if case.searched:
            patch.setattr(enumeration, "few_devices", lambda *_: False)
        result = sc.place(model, actuators=heaters, sensors=sensors, seed=case.seed)

    def judge(_):
        chosen = numbers([device.centre for device in result.devices], CENTRES)
        seen = list(combinations(range(3), case.sensors)) if sensors else [None]
        rivals = [(pair, own) for pair in plants[0].choices(2) for own in seen]
        best = min(rivals, key=lambda rival: case.cost(plants[0], *rival, 0.25)[0])
        own = case.cost(plants[0], chosen, numbers(result.sensors, THREE) or None, 0.03)
        return own, case.cost(plants[0], *best, 0.03)[0]

    expected, least = cases.on_first_rank(comm, judge)
    # Beside the reported error there is round-off, and that of the quadrature.
    error = result.standard_error + 1e-10 * result.uncontrolled_objective + 1e-7 * result.objective
    # After a full enumeration the bound is the best objective, with its error.
    assert result.lower_bound <= least + 4 * error * (result.layout_gap == 0), vars(case)
    return (np.array([result.objective, result.tracking_error]) - expected) / error


def test_bounds_hold_and_errors_are_honest(comm, monkeypatch):
    misses = np.abs([trial(comm, Case(seed), monkeypatch) for seed in range(COUNT)])
    within = np.mean(misses <= 3, axis=0)
    print(f"within three errors: {within}, worst {misses.max(0)} at {misses.argmax(0)}")
    assert np.all(within >= 0.97)
