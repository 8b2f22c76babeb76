"""The best layout of an area, on arrays alone and against a list of all layouts."""

from itertools import product

import numpy as np
import pytest
from solvers.dense import SHAPES, Dense

from dolfinx_sparsectl.linalg.noise import scramble
from dolfinx_sparsectl.linalg.petsc_state import Options
from dolfinx_sparsectl.linalg.ranking import leading
from dolfinx_sparsectl.solvers.area.area_solver import AreaSolver
from dolfinx_sparsectl.solvers.area.density import Density, best_slope
from dolfinx_sparsectl.solvers.area.rounding import SPECK


class Chain:
    """The nodes of a dense problem, in a row."""

    def __init__(self, dense):
        self.dense = dense

    def labels(self, support):
        whole = self.dense.gather(support)
        numbers = np.cumsum(np.diff(whole.astype(int), prepend=0) == 1)
        return numbers[self.dense.own][support] - 1, int(numbers[-1])

    def touching(self, support):
        return (np.convolve(self.dense.gather(support), [1, 1, 1], "same") > 0)[self.dense.own]


def best_by_listing(dense, area):
    layouts = np.array(list(product([0.0, 1.0], repeat=dense.nodes)))
    spare = area - layouts @ dense.weights
    # More area never hurts, so only layouts to which no node can be added count.
    full = (spare >= 0) & (spare < np.min(dense.weights + 9 * layouts, axis=1))
    return min(dense.ridge(layout / dense.alpha)[1] for layout in layouts[full])


@pytest.mark.parametrize("factor", ["exact", "poor", "empty"])
@pytest.mark.parametrize(("block_size", "scenarios"), SHAPES)
@pytest.mark.parametrize(("seed", "share", "alpha"), [(0, 0.2, 1e-2), (1, 0.5, 1e-3), (2, 0.3, 1)])
def test_the_best_layout_lies_between_bound_and_objective(
    comm, block_size, scenarios, factor, seed, share, alpha
):
    dense = Dense(comm, seed, block_size, scenarios, nodes=10, alpha=alpha)
    area = share * dense.weights.sum()
    found = AreaSolver(dense.problem(factor), Chain(dense)).solve(area)
    layout, objective = dense.gather(found.support), found.certificate.objective
    assert not found.shortfall
    assert dense.weights @ layout <= area
    assert objective == pytest.approx(dense.ridge(layout / alpha)[1], rel=1e-7)
    best = best_by_listing(dense, area)
    assert found.lower_bound <= best <= objective * (1 + 1e-12)
    assert objective <= best * (1 + 3 * SPECK)


@pytest.mark.parametrize("steps", [0, 1, 2])
@pytest.mark.parametrize("factor", ["poor", "empty"])
def test_the_bound_holds_wherever_the_iteration_stops(comm, steps, factor):
    dense = Dense(comm, 3, nodes=10, alpha=1e-3)
    area = 0.3 * dense.weights.sum()
    found = AreaSolver(dense.problem(factor), Chain(dense)).solve(area, max_iterations=steps)
    assert f"limit of {steps} iterations" in found.shortfall
    assert dense.weights @ dense.gather(found.support) <= area
    assert 0 <= found.lower_bound <= best_by_listing(dense, area)


@pytest.mark.parametrize(("block_size", "scenarios"), SHAPES)
def test_derivatives_by_the_density(comm, block_size, scenarios):
    dense = Dense(comm, 4, block_size, scenarios)
    theta, step = dense.rng.uniform(0.1, 0.9, (2, dense.nodes))
    models, own, h = dense.models(), dense.own, 1e-5
    point, ahead, behind = (
        Density(dense.cost, models, (theta + s * step)[own]) for s in (0, h, -h)
    )
    values = [dense.ridge((theta + s * step) / dense.alpha)[1] for s in (0, h, -h)]
    assert point.value == pytest.approx(values[0], rel=1e-10)
    assert dense.gather(point.gradient) @ step == pytest.approx((values[1] - values[2]) / (2 * h))
    system = point.hessian(np.zeros(len(own)))
    difference = dense.gather(ahead.gradient - behind.gradient) / (2 * h)
    assert dense.gather(system.apply(step[own, None]))[:, 0] == pytest.approx(difference, rel=1e-6)

    # A step within the constraint leaves a residual along its normal.
    system, w = point.hessian(np.ones(len(own))), dense.weights
    within = system.solve_within(w[own], theta[own], Options(), 1e-12, 200)[0]
    residual = theta - dense.gather(system.apply(within[:, None]))[:, 0]
    assert w @ dense.gather(within) == pytest.approx(0, abs=1e-12)
    assert residual / w == pytest.approx(residual[0] / w[0], rel=1e-8)


@pytest.mark.parametrize("share", [0, 0.013, 0.5, 1.5])
def test_the_level_by_bisection_is_that_of_a_sort(comm, share):
    dense = Dense(comm, 5, nodes=500)
    values, w, own = np.exp(9 * dense.rng.normal(size=500)), dense.weights, dense.own
    keys, area, order = scramble(own), share * w.sum(), np.argsort(-values)
    taken = dense.gather(leading(comm, values[own], keys, w[own], area))
    assert set(np.flatnonzero(taken)) == set(order[np.cumsum(w[order]) <= area])
    filled = np.clip(area - (np.cumsum(w[order]) - w[order]), 0, w[order])
    expected = filled @ values[order] / (2 * dense.alpha)
    assert best_slope(dense.cost, keys, values[own], area) == pytest.approx(expected)
