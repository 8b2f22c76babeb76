"""Devices over a horizon, against dense matrices and SciPy's SLSQP."""

from dataclasses import replace
from itertools import combinations

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from horizon import dense_horizon, moving_cases
from horizon.dense_schedules import PLACES, RADIUS, Devices, centres, horizon, problem, sheet, truth

import dolfinx_sparsectl as sc

HEATERS = sc.Actuators(2, radius=RADIUS, at=PLACES, limits=(0, 0.5), rate_limit=2, lag=0.1)
PAIR = replace(HEATERS, at=PLACES[[1, 6]], limits=(-0.1, 0.6))


def best_choice(dense, group, places=PLACES):
    choices = combinations(places, group.count)
    return min(Devices(dense, np.array(own), group).least() for own in choices)


@pytest.mark.parametrize(
    ("group", "numbers"),
    [
        (HEATERS, {}),
        # Polygons of ten knots cannot follow this spot.
        (sc.Actuators(3, radius=RADIUS, at=PLACES), {"steps": 36, "speed": 6}),
    ],
)
def test_listed_places_are_those_of_enumeration(comm, group, numbers):
    case = sheet(comm, speed=numbers.get("speed", 1))
    result = sc.place(horizon(case, steps=numbers.get("steps", 12)), actuators=group)
    assert result.converged
    assert result.objective == pytest.approx(best_choice(truth(**numbers), group), rel=1e-6)


def test_the_schedule_delivers_its_objective_in_a_plain_loop(comm):
    result = sc.place(horizon(sheet(comm)), actuators=HEATERS)
    case, dt = sheet(MPI.COMM_SELF), 1 / 12
    forms, V = case.forms, case.V
    mass, stiffness = (fem.assemble_matrix(fem.form(forms[n])).to_scipy() for n in ("rate", "a"))
    points = V.tabulate_dof_coordinates()[:, :2]
    free = points[:, 0] > 1e-9
    areas = (mass @ np.ones(len(points))).real
    inside = np.linalg.norm(points[:, None] - centres(result), axis=2) <= RADIUS
    shapes = inside / (areas @ inside)
    middle = fem.Function(V)
    error = middle - forms["target"]
    square = fem.form(ufl.inner(error, error) * forms["observe"])
    y, power, cost = np.zeros(len(points)), np.zeros(2), 0
    for time, dials in zip(result.times, result.schedule, strict=True):
        case.time.value = time + dt / 2
        next_power = (dials + (0.1 / dt - 0.5) * power) / (0.1 / dt + 0.5)
        load = mass @ (shapes @ (power + next_power) / 2 + y / dt) - stiffness @ y / 2
        matrix = (mass / dt + stiffness / 2)[free][:, free]
        next_y = np.zeros(len(points))
        next_y[free] = scipy.sparse.linalg.spsolve(matrix, load[free]).real
        middle.x.array[:] = (y + next_y) / 2
        cost += dt / 2 * (fem.assemble_scalar(square).real + 1e-4 * areas @ (shapes @ dials) ** 2)
        y, power = next_y, next_power
    assert cost == pytest.approx(result.objective, rel=1e-9)
    assert result.schedule.min() >= 0 and result.schedule.max() == pytest.approx(0.5, rel=1e-6)
    changes = np.diff(result.schedule, axis=0, prepend=0)
    assert 2 * dt * (1 - 1e-6) < abs(changes).max() <= 2 * dt * (1 + 1e-12)


@pytest.mark.filterwarnings("ignore:radius=0.1 is below")
def test_the_free_search_finds_the_best_of_all_nodes(comm, monkeypatch):
    monkeypatch.setattr("dolfinx_sparsectl.horizon.schedule_design._LISTED", 0)
    group = replace(HEATERS, count=1, at=None)
    result = sc.place(horizon(sheet(comm), steps=6), actuators=group)
    nodes = np.array(list(np.ndindex(7, 7)))[7:] / 6
    assert result.objective == pytest.approx(best_choice(truth(steps=6), group, nodes), rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"limits": None, "rate_limit": None},
        {"limits": None, "lag": 0},
        {"limits": (0.1, np.inf)},
        {"limits": (0.2, 0.2)},
        {"limits": None, "amplitude": 0.2},
        {"radius": 0},
    ],
)
def test_each_kind_of_limit_with_moving_ends_and_a_final_cost(comm, changes):
    options = {"steps": 6, "warming": 0.3, "initial": 0.1, "final": 0.5, "theta": 0.7}
    group = replace(PAIR, **changes)
    result = sc.place(horizon(sheet(comm), **options), actuators=group)
    dense = Devices(truth(**options), centres(result), group)
    assert result.objective == pytest.approx(dense.least(), rel=1e-6)
    assert result.objective == pytest.approx(dense.cost(result.schedule), rel=1e-9)
    assert result.schedule == pytest.approx(dense.best(), abs=1e-3)


@pytest.mark.parametrize(("alpha", "unit", "hours"), [(1e-30, 1e8, 1e-6), (1e2, 1e-8, 1e6)])
def test_units_and_alpha_over_many_decades(comm, alpha, unit, hours):
    scaled = {"limits": (0, 0.5 * unit), "rate_limit": 2 * unit / hours, "lag": 0.1 * hours}
    case = sheet(comm, unit=unit, hours=hours)
    result = sc.place(horizon(case, alpha, steps=6), actuators=replace(HEATERS, **scaled))
    assert result.converged
    best = best_choice(truth(alpha, steps=6), HEATERS)
    assert result.objective / unit**2 == pytest.approx(best, rel=1e-6)


def test_an_alpha_too_small_to_certify_draws_a_warning(comm):
    group = replace(PAIR, limits=None, rate_limit=None)
    with pytest.warns(sc.ConvergenceWarning, match="A larger alpha helps"):
        result = sc.place(horizon(sheet(comm), 1e-40, steps=6), actuators=group)
    assert "NOT CONVERGED" in str(result)
    dense = Devices(truth(1e-40, steps=6), centres(result), group)
    assert result.objective == pytest.approx(dense.least(), rel=1e-6)


def test_a_search_with_too_few_knots_warns(comm, monkeypatch):
    monkeypatch.setattr("dolfinx_sparsectl.horizon.schedule_design._MOST_KNOTS", 10)
    case = sheet(comm)
    group = sc.Actuators(1, radius=RADIUS, at=PLACES[:2])
    case.forms["target"] = ufl.cos(24 * np.pi * case.time)
    with pytest.warns(sc.ConvergenceWarning, match="change too fast for the search"):
        sc.place(horizon(case, 1e-7, steps=36), actuators=group)


def test_budgets_for_slow_and_fast_devices_beside_a_fixed_one(comm):
    """The polygons cannot see what the rate limit costs."""
    places = PLACES[[1, 3, 5, 7]]
    slow = sc.Actuators(3, radius=RADIUS, at=places, fixed=PLACES[[0]], rate_limit=0.4, price=1)
    fast = sc.Actuators(2, radius=RADIUS, at=places, limits=(0, 0.6), lag=0.05, price=2)
    stated = horizon(sheet(comm), steps=6)
    curve = sc.budget_curve(stated, actuators=[slow, fast], budgets=[2, 3])
    for result, budget in zip(curve, (2, 3), strict=True):
        values = []
        for kinds in np.ndindex(3, 3, 3, 3):
            groups = [(slow, fast)[kind - 1] for kind in kinds if kind]
            if sum(kinds) <= budget and kinds.count(1) <= 2:
                points = np.vstack([PLACES[0], places[np.flatnonzero(kinds)]])
                values.append(Devices(truth(steps=6), points, [slow, *groups]).least())
        assert result.price <= budget
        assert result.objective == pytest.approx(min(values), rel=1e-6)


def test_scenarios_share_their_devices_and_have_their_own_schedules(comm):
    case = sheet(comm)
    drift = next(own for own in case.forms["a"].constants())
    other = ufl.replace(case.forms["a"], {drift: fem.Constant(case.V.mesh, -drift.value[()])})
    both = [problem(case), sc.ControlProblem(**case.forms | {"a": other}, alpha=1e-4)]
    stated = sc.Horizon(
        sc.Scenarios(both, weights=[3, 1]), time=case.time, end=1, steps=6, initial=0
    )
    group = replace(HEATERS, count=1)
    result = sc.place(stated, actuators=group)
    dense = (truth(steps=6), truth(steps=6, drift=-0.5))
    values = [[Devices(own, [place], group).least() for own in dense] for place in PLACES]
    assert result.objective == pytest.approx(np.min(values @ np.array([0.75, 0.25])), rel=1e-6)
    schedules = [Devices(own, centres(result), group).best() for own in dense]
    assert result.dials(scenario=1) == pytest.approx(schedules[1], abs=1e-3)
    assert result.schedule == pytest.approx(0.75 * schedules[0] + 0.25 * schedules[1], abs=1e-3)


def test_dials_without_limits_are_affine_in_the_loads(comm):
    group = sc.Actuators(2, radius=RADIUS, at=PLACES, lag=0.1)
    result = sc.place(horizon(sheet(comm, gust=2), steps=6), actuators=group)
    dense = truth(steps=6, gust=2)
    values = [Devices(dense, np.array(own), group).unlimited() for own in combinations(PLACES, 2)]
    assert result.objective == pytest.approx(min(values), rel=1e-6)
    assert result.standard_error == 0
    gusts = np.array([1.0, -0.5])
    best = Devices(dense, centres(result), group).best(*dense.whiten @ gusts)
    assert result.dials(gusts) == pytest.approx(best, abs=1e-3)


def test_gaussian_loads_under_limits_have_an_honest_error(comm):
    stated = horizon(sheet(comm, gust=2), steps=3)
    result = sc.place(stated, actuators=PAIR)
    dense = Devices(truth(steps=3, gust=2), centres(result), PAIR)
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    costs = [[dense.least(a, b) for a in nodes] for b in nodes]
    exact = weights @ costs @ weights / weights.sum() ** 2
    assert abs(result.objective - exact) < 3 * result.standard_error < 0.02 * exact
    # The same samples judge it anew, so that differences are no noise.
    assert result.evaluate(stated).objective == pytest.approx(result.objective, rel=1e-9)


def test_failures(comm):
    result = sc.place(horizon(sheet(comm), steps=6), actuators=PAIR)
    table = result.failures()
    for failed in (0, 1):
        rest = Devices(truth(steps=6), centres(result)[[1 - failed]], PAIR)
        assert table[f"device {failed}"].objective == pytest.approx(rest.least(), rel=1e-5)
        dials = result.dials(failed_devices=[failed])
        assert not dials[:, failed].any()
        assert dials[:, [1 - failed]] == pytest.approx(rest.best(), abs=2e-3)
    idle = result.evaluate(failed_devices=[0, 1]).objective
    assert idle == pytest.approx(truth(steps=6).uncontrolled, rel=1e-9)


@pytest.mark.parametrize(
    "limits",
    [
        {"amplitude": 0.02, "limits": ((-0.01, 0), (1, 1)), "rate_limit": 0.04},
        {"amplitude": 0.02, "limits": ((0.01, -1), (0.01, 1))},
    ],
)
def test_vector_dials_in_a_flow(comm, limits):
    group = sc.Actuators(2, radius=RADIUS, at=[(1 / 3, 1 / 3), (2 / 3, 2 / 3)], lag=0.1, **limits)
    flows = [moving_cases.stokes(own, uncertainty=[]) for own in (comm, MPI.COMM_SELF)]
    result = sc.place(moving_cases.horizon(flows[0]), actuators=group)
    dense = Devices(dense_horizon.Horizon(**flows[1]), centres(result), group)
    assert result.objective == pytest.approx(dense.least(), rel=1e-6)
    assert np.linalg.norm(result.schedule, axis=2).max() == pytest.approx(0.02, rel=1e-6)


def test_a_wave_with_a_final_cost_and_its_refit(comm):
    """The mesh has two cells, so that a third rank has none."""
    group = sc.Actuators(1, radius=RADIUS, at=[(1, 0), (1, 1)], limits=(-1, 0.1), rate_limit=0.3)
    options = {"n": 1, "inertia": 0.3, "final": 0.5, "uncertainty": []}
    problem, timing = moving_cases.split(moving_cases.heat(comm, **options))
    result = sc.place(sc.Horizon(problem, **timing), actuators=group)
    dense = dense_horizon.Horizon(**moving_cases.heat(MPI.COMM_SELF, **options))
    assert result.objective == pytest.approx(best_choice(dense, group, group.at), rel=1e-6)
    refitted = result.refit(sc.Horizon(problem, **timing | {"steps": 7}))
    dense = dense_horizon.Horizon(**moving_cases.heat(MPI.COMM_SELF, steps=7, **options))
    assert refitted.objective == pytest.approx(best_choice(dense, group, centres(result)), rel=1e-6)


def test_what_is_refused(comm):
    stated = horizon(sheet(comm), steps=6)
    with pytest.raises(sc.InputError, match="gap is not supported for a Horizon"):
        sc.place(stated, actuators=PAIR, gap=0.1)
    with pytest.raises(sc.InputError, match="sensors are not supported without a period"):
        sc.place(stated, actuators=PAIR, sensors=sc.Sensors(1, noise=0.1))
