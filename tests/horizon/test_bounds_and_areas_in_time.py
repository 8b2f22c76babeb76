"""Fields with bounds and areas over a horizon, against the dense solver."""

from functools import partial
from itertools import combinations

import cases
import independent
import numpy as np
import pytest
import ufl
from horizon import dense_horizon
from horizon.moving_cases import assert_agrees, heat, horizon, reference, shaken, stokes

import dolfinx_sparsectl as sc

SNAPSHOTS = [lambda x, k=k: (1 + k) * np.sin(k + 3 * x[0] - k * x[1]) / 2 for k in range(3)]
BOUNDS = (-1.0, 0.5)


@pytest.mark.parametrize(
    ("case", "bounds"),
    [
        (heat, None),
        (partial(shaken, inertia=0.2, final=0.5), BOUNDS),
        (heat, (lambda x: x[0] - 0.8, np.inf)),
        (stokes, (-0.3, 0.2)),
    ],
    ids=["free", "wave", "forced", "stokes"],
)
def test_one_control_for_all_loads(comm, case, bounds):
    result = sc.solve_deterministic(horizon(case(comm)), beta=5e-3, bounds=bounds)
    assert result.coverage > 0
    assert_agrees(result, reference(comm, case, 5e-3, bounds=bounds, runs="mean"))


def with_snapshots(comm, **changes):
    arguments = heat(comm, **changes)
    mesh = cases.space_of(arguments).mesh
    return horizon(arguments | {"uncertainty": [sc.SampledField(mesh, ufl.dx, SNAPSHOTS)]})


def dense_snapshots(alone, **changes):
    """The dense problem, and the `[1, ξ]` of each snapshot."""
    arguments, count = heat(alone, **changes), len(SNAPSHOTS)
    forms = [cases.load(cases.space_of(arguments), values) for values in SNAPSHOTS]
    loads = independent.Loads(forms, (np.eye(count) - 1 / count) / count, np.full(count, 1 / count))
    dense = dense_horizon.Horizon(**arguments | {"uncertainty": [loads]})
    return dense, np.vstack([np.ones(count), dense.whiten @ (np.eye(count) - 1 / count)])


def test_snapshots_with_and_without_bounds(comm):
    model = sc.reduce(with_snapshots(comm))
    free, bounded = (sc.solve(model, beta=0.02, bounds=own) for own in (None, BOUNDS))
    support = independent.gather(bounded.support) > 0

    def solutions(alone):
        dense, runs = dense_snapshots(alone)
        boxed = partial(dense_horizon.solve, dense, bounds=BOUNDS, runs=runs)
        return dense_horizon.solve(dense, 0.02), boxed(0.02), boxed(0, support=support)

    expected = cases.on_first_rank(comm, solutions)
    for result, solution in zip((free, bounded, bounded.refit()), expected, strict=True):
        assert_agrees(result, solution)
    assert not bounded.standard_error
    for step, time in enumerate(bounded.times):
        found = bounded.control(SNAPSHOTS[2], time=time + 0.01)
        assert cases.distance(found, expected[1].controls[0][..., step, 2]) < 1e-3


def one_load(comm):
    arguments = heat(comm, n=3, steps=3)
    forms = arguments["uncertainty"][0].forms[1:2]
    return arguments | {"uncertainty": [independent.Loads(forms, [[4.0]])]}


def test_a_gaussian_load_with_bounds_has_an_honest_error(comm):
    """The law's true objective is an integral over one variable, which a fine rule gives."""
    result = sc.solve(horizon(one_load(comm)), beta=0.01, bounds=BOUNDS)
    points = np.linspace(-4.5, 4.5, 19)
    chances = np.exp(-(points**2) / 2) / np.exp(-(points**2) / 2).sum()
    controls = [
        [independent.gather(result.control([2 * xi], time=t + 0.01))[:, 0] for t in result.times]
        for xi in points
    ]
    controls = np.transpose(controls, (1, 2, 0))
    assert (controls.min(), controls.max()) == pytest.approx(BOUNDS)

    def objective(alone):
        dense = dense_horizon.Horizon(**one_load(alone))
        nodes = independent.order(dense.control_space)
        runs = np.vstack([np.ones(len(points)), dense.whiten @ (2 * points[None])])
        states = dense.free_states @ runs + dense.states(dense.load[:, nodes] @ controls)
        rms = np.sqrt(np.mean(controls**2, axis=0) @ chances)
        price = dense.weights[nodes] @ (dense.alpha / 2 * rms**2 + 0.01 * rms)
        return dense.tracking(states, runs[0]) @ chances + price

    expected = cases.on_first_rank(comm, objective)
    assert 0 < result.standard_error < 0.02 * expected
    assert abs(result.objective - expected) <= 4 * result.standard_error


def test_a_price_that_leaves_no_control(comm):
    result = sc.solve(horizon(one_load(comm)), beta=10, bounds=BOUNDS)
    assert result.coverage == 0
    assert result.objective == pytest.approx(result.uncontrolled_objective, rel=1e-9)


@pytest.mark.parametrize("bounds", [None, BOUNDS], ids=["free", "bounded"])
def test_the_best_of_all_layouts_lies_between_bound_and_objective(comm, bounds):
    """Eight equal cells, of which two may carry a control."""
    changes = {"n": 2, "steps": 3, "control_element": ("DG", 0), "alpha": 1e-2}
    result = sc.place(with_snapshots(comm, **changes), coverage=0.25, bounds=bounds)
    support = independent.gather(result.support)[:, 0] > 0

    def objectives(alone):
        dense, runs = dense_snapshots(alone, **changes)
        layouts = [support, *(np.isin(range(8), pair) for pair in combinations(range(8), 2))]
        solve = partial(dense_horizon.solve, dense, 0, bounds=bounds, runs=runs, tol=1e-10)
        return [solve(support=layout).objective for layout in layouts]

    own, *others = cases.on_first_rank(comm, objectives)
    assert result.converged
    assert result.coverage == pytest.approx(0.25)
    assert result.objective == pytest.approx(own, rel=1e-7)
    assert 0.8 * min(others) < result.lower_bound <= min(others) * (1 + 1e-9)
    assert result.objective < 1.01 * min(others)


def test_a_budget_curve(comm):
    case = partial(heat, n=6, steps=3, inertia=0.1)
    curve = sorted(sc.budget_curve(horizon(case(comm)), [0.1, 0.4, 1]), key=lambda r: r.coverage)
    for budget, result in zip([0.1, 0.4, 1], curve, strict=True):
        support = independent.gather(result.support) > 0
        assert_agrees(result, reference(comm, case, 0, support=support))
        assert 0.9 * budget < result.coverage <= budget * (1 + 1e-9)
        assert 0.85 * result.objective < result.lower_bound <= result.objective
    assert curve[2].lower_bound == pytest.approx(curve[2].objective, rel=1e-3)


def test_the_bound_holds_for_controls_that_know_the_omitted_modes(comm):
    changes = {"n": 2, "steps": 3, "control_element": ("DG", 0), "alpha": 1e-2}
    model = sc.reduce(with_snapshots(comm, **changes), modes=1)
    result = sc.place(model, coverage=0.125, bounds=BOUNDS)

    def best(alone):
        dense, runs = dense_snapshots(alone, **changes)
        solve = partial(dense_horizon.solve, dense, 0, bounds=BOUNDS, runs=runs, tol=1e-10)
        return min(solve(support=layout).objective for layout in np.eye(8, dtype=bool))

    least = cases.on_first_rank(comm, best)
    assert result.mode_error > 0
    assert 0 < result.lower_bound <= least <= result.objective * (1 + 1e-9)


def growing(comm, growth):
    arguments = heat(comm, held=False, steps=8)
    return arguments | {
        "a": arguments["a"]
        - cases.constant(cases.space_of(arguments).mesh, growth) * arguments["rate"]
    }


@pytest.mark.parametrize("growth", [1.0, 8.0])
def test_a_pde_that_grows(comm, growth):
    """Without control, the mean grows by up to a factor of 900."""
    case = partial(growing, growth=growth)
    assert_agrees(sc.solve(horizon(case(comm)), beta=5e-3), reference(comm, case, 5e-3))
