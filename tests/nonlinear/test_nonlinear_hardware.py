"""Devices, sensors and controllers on a nonlinear PDE, against a dense solver."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from nonlinear import sheets
from nonlinear.sheets import ALPHA, DENSE, Sheet, at_nodes, dense_values

import dolfinx_sparsectl as sc

pytestmark = pytest.mark.filterwarnings("error::dolfinx_sparsectl.ConvergenceWarning")

GUSTS, TARGET = sheets.gusts(), sheets.target(DENSE.x)
LOADS = at_nodes(GUSTS)
PLACES = [(0.25, 0.25), (0.75, 0.25), (0.5, 0.5), (0.25, 0.75), (0.75, 0.75)]
POINTS = [(0.25, 0.125), (0.75, 0.625)]
READ = [int(np.argmin(np.hypot(*(DENSE.x.T - point).T))) for point in POINTS]


def shapes_at(places):
    """A radius below the size of a cell leaves a device one node, on which its total is one."""
    nodes = [np.argmin(np.hypot(*(DENSE.x.T - place).T)) for place in places]
    return (np.eye(len(DENSE.weights)) / DENSE.weights)[nodes]


@cache
def model():
    return sc.reduce(Sheet().problem(sheets.snapshots(GUSTS), samples=24, alpha=ALPHA / 10))


def test_listed_places_get_the_best_choice_and_its_best_dials():
    limits = (0.0, 1.2)
    result = sc.place(model(), actuators=sc.Actuators(2, radius=0.05, at=PLACES, limits=limits))
    costs = {
        pair: DENSE.best_dials(shapes_at(pair), LOADS, TARGET, ALPHA / 10, limits)
        for pair in combinations(PLACES, 2)
    }
    assert result.objective == pytest.approx(min(costs.values()), rel=1e-5)
    dials = np.array([result.dials(gust) for gust in GUSTS])
    np.testing.assert_allclose([own.dial_mean for own in result.devices], dials.mean(axis=0))
    np.testing.assert_allclose([own.dial_std for own in result.devices], dials.std(axis=0))
    assert result.lower_bound is None
    assert result.refit().objective == pytest.approx(result.objective, rel=1e-5)


def test_a_design_stays_on_the_branch_of_the_first_guess():
    """The first linearisation asks for so much cooling that only a negative state would do."""
    gusts, places = sheets.gusts(2.5), [PLACES[0], PLACES[4]]
    problem = Sheet().problem(sheets.snapshots(gusts), alpha=1e-3)
    result = sc.place(problem, actuators=sc.Actuators(2, radius=0.15, fixed=places))
    assert min(dense_values(result.state(gust)).min() for gust in gusts[1::2]) > 0


def test_dials_that_follow_sensors_are_judged_with_the_true_pde_in_their_loop():
    actuators = sc.Actuators(2, radius=0.05, fixed=[PLACES[0], PLACES[4]])
    result = sc.place(model(), actuators=actuators, sensors=sc.Sensors(2, noise=0, fixed=POINTS))
    shapes = shapes_at([own.centre for own in result.devices])

    def looped(**failed):
        dials = np.array([result.dials(gust, **failed) for gust in GUSTS])
        for _ in range(25):
            loads = (dials @ shapes + LOADS) @ DENSE.mass
            costs, _, y = DENSE.tracking(loads, DENSE.stiffness(), TARGET)
            pairs = zip(y[:, READ], dials, strict=True)
            dials = np.array([result.dials(readings=r, applied=a, **failed) for r, a in pairs])
        return costs.mean() + DENSE.price(dials @ shapes, ALPHA / 10, 0)

    assert result.objective == pytest.approx(looped(), rel=1e-5)
    found = result.evaluate(failed_sensors=[1])
    assert found.objective == pytest.approx(looped(failed_sensors=[1]), rel=1e-5)


def test_a_linear_design_is_tried_on_the_nonlinear_pde():
    """One linearisation by hand claims far more than it delivers."""
    sheet = Sheet()
    once = sc.solve(sheet.problem(), beta=9).linearisation()
    result = sc.solve(once, beta=1e-3)
    true = result.evaluate(sheet.problem()).objective
    u = dense_values(result.control())[None]
    cost = DENSE.tracking(u @ DENSE.mass, DENSE.stiffness(), TARGET)[0][0]
    assert true == pytest.approx(cost + DENSE.price(u, ALPHA, 1e-3), rel=1e-8)
    assert true > 3 * result.objective


def test_a_controller_is_that_of_the_linearisation_at_its_own_mean_dials():
    sheet = Sheet()
    problem = sheet.problem(sheet.bumps([1, 1], correlation_time=1), rate=sheet.rate)
    hardware = {
        "actuators": sc.Actuators(2, radius=0.05, fixed=[PLACES[0], PLACES[4]]),
        "sensors": sc.Sensors(2, noise=0.01, fixed=POINTS),
        "period": 0.1,
    }
    result = sc.place(problem, **hardware)
    assert "all figures are its own" in str(result)
    assert "proven for the linearisation" in str(result)
    assert result.linearisation_error is None
    again = sc.place(result.linearisation(), **hardware)
    assert result.objective == pytest.approx(again.objective, rel=1e-6)
    means = [own.dial_mean for own in result.devices]
    y = DENSE.solve(dense_values(result.mean)[None] @ DENSE.mass, DENSE.stiffness())[0][0]
    np.testing.assert_allclose(dense_values(result.state(applied=means)), y, rtol=1e-8)
    np.testing.assert_allclose(dense_values(again.state(applied=means)), y, rtol=1e-4)


def test_the_noise_of_static_sensors_counts_on_the_true_pde():
    actuators, noise = sc.Actuators(2, radius=0.05, fixed=[PLACES[0], PLACES[4]]), 0.1
    result = sc.place(
        model(), actuators=actuators, sensors=sc.Sensors(1, noise=noise, fixed=POINTS[:1])
    )
    shapes = shapes_at([own.centre for own in result.devices])

    def looped(error):
        dials = np.array([result.dials(gust) for gust in GUSTS])
        for _ in range(12):
            loads = (dials @ shapes + LOADS) @ DENSE.mass
            costs, _, y = DENSE.tracking(loads, DENSE.stiffness(), TARGET)
            pairs = zip(y[:, READ[:1]] + error, dials, strict=True)
            dials = np.array([result.dials(readings=r, applied=a) for r, a in pairs])
        return costs.mean() + DENSE.price(dials @ shapes, ALPHA / 10, 0)

    # Gauss and Hermite's rule of three points.
    low, quiet, high = (looped(point * noise) for point in (-(3**0.5), 0, 3**0.5))
    expected = (low + 4 * quiet + high) / 6
    assert abs(result.objective - expected) <= 4 * result.standard_error < (expected - quiet) / 2
