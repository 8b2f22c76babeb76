"""The search for a controller's layout among many candidates."""

from dataclasses import replace

import numpy as np
import plants
import pytest
import scipy.linalg as la

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.solvers.feedback.separation import Hardware, SeparatedPlant


def test_the_gain_of_a_costly_device_or_a_noisy_sensor_is_the_slope_of_the_cost():
    rng = np.random.default_rng(0)
    generator = rng.standard_normal((8, 8)) - 3 * np.eye(8)
    plant = SeparatedPlant(generator, np.eye(8), la.hilbert(8), 0.1, 1)
    chosen = [
        Hardware(rng.standard_normal((2, 8)), np.array([0.0, 0.2]), np.full(2, 0.01))
        for _ in range(2)
    ]
    for sensors in (False, True):
        own = chosen[sensors]
        coupling = plant.coupling(plant.solve(chosen[not sensors], not sensors), not sensors)
        before = plant.solve(own, sensors).cost(coupling)
        for price, least in ((100.0, 0.98), (0.01, 0.3)):
            others = Hardware(rng.standard_normal((5, 8)), np.zeros(5), np.full(5, price))
            both = Hardware(
                *map(np.concatenate, zip(vars(own).values(), vars(others).values(), strict=True))
            )
            true = [
                before - plant.solve(both[np.array([0, 1, i])], sensors).cost(coupling)
                for i in range(2, 7)
            ]
            shares = plant.gains(own, others, coupling, sensors) / true
            assert least < shares.min() and shares.max() < 1.001


def test_free_candidates_beat_the_static_layout_under_its_best_controller(comm):
    """The static layout has its sensor far behind its device, which in time is far too late."""
    model = sc.reduce(plants.problem(plants.duct(comm, cells=(16, 4))))
    actuators, sensors = sc.Actuators(1, radius=0.26), sc.Sensors(1, noise=0.02)
    with pytest.warns(UserWarning, match="settled"):
        static = sc.place(model, actuators=actuators, sensors=sensors)
    design = sc.place(model, actuators=actuators, sensors=sensors, period=0.1)
    fixed = {
        "actuators": replace(actuators, at=[static.devices[0].centre]),
        "sensors": replace(sensors, at=static.sensors),
    }
    assert design.objective < 0.1 * sc.place(model, period=0.1, **fixed).objective
    assert design.refit().objective == pytest.approx(design.objective, rel=1e-6)
