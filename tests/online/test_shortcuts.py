"""What makes a design quick must not change it: tabled QPs, lean controllers and spared runs."""

from dataclasses import replace

import numpy as np
import pytest
from online.small_plants import cost_by_scipy, random_plant, setting_of

from dolfinx_sparsectl.online import synthesis
from dolfinx_sparsectl.online.bounded_qp import nearest
from dolfinx_sparsectl.online.compensator import optimal_compensator
from dolfinx_sparsectl.online.emphasis import Demands
from dolfinx_sparsectl.online.limited_loop import Sampling, loop_cost
from dolfinx_sparsectl.online.limits import Limits
from dolfinx_sparsectl.online.linear_loop import LinearLoop
from dolfinx_sparsectl.online.tabled_qp import TabledQP
from dolfinx_sparsectl.online.truncation import lean_law


@pytest.mark.parametrize("condition", [1e1, 1e4, 1e9])
def test_the_tabled_qp_is_the_bounded_one(condition):
    rng, units = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 6)
    root = np.linalg.qr(rng.normal(size=(6, 6)))[0] * np.geomspace(1, condition**-0.5, 6)
    metric = root @ root.T / np.outer(units, units)
    lower = units * [-1, 0, 0.3, -np.inf, -0.5, -np.inf]
    upper = units * [1, np.inf, 0.3, 0.2, 0.5, np.inf]
    limits, wishes = Limits.of(lower, upper, np.full(6, np.inf)), units * rng.normal(size=(500, 6))
    dials = TabledQP(metric, limits).nearest(wishes)
    assert not limits.exceeded(dials).any()
    assert dials / units == pytest.approx(nearest(metric, wishes, limits) / units, abs=1e-8)


def test_a_lean_controller_costs_what_the_whole_one_does():
    plant = random_plant(0, order=120, radius=0.6)
    law = optimal_compensator(plant, setting_of(plant))
    lean = lean_law(law)
    costs = [cost_by_scipy(plant, own.A, own.B, own.C, own.D) for own in (lean, law)]
    assert len(lean.A) < 60
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_loss_that_spares_the_runs_is_of_the_order_of_theirs(seed):
    plant = random_plant(seed)
    law = optimal_compensator(plant, setting_of(plant))
    free = LinearLoop(plant, law)
    reach = 3.1 * np.sqrt(free.dial_variance)
    loop = LinearLoop(plant, replace(law, limits=Limits.of(-reach, reach, np.full(2, np.inf))))
    sampling = Sampling(runs=1024, tolerance=1e-2, steps=400)
    run, spared = (loop_cost(loop, 0, replace(sampling, negligible=n)) for n in (0.0, 1.0))
    assert spared.cost == free.cost
    assert abs(run.cost - free.cost) < 3 * spared.error + 4 * run.error


def test_a_margin_that_cannot_be_had_is_searched_for_once(monkeypatch):
    searches, best = [], synthesis.EmphasisSearch.best
    monkeypatch.setattr(
        synthesis.EmphasisSearch, "best", lambda *args: searches.append(1) or best(*args)
    )
    plant = random_plant(0, order=2, radius=1.5)
    models = synthesis.DesignModels((plant,), Limits.none(2, 1), demands=Demands(margin=1.9))
    assert models.shared_compensator() is None
    assert 0 < models.widest_margin() < 1.9
    assert len(searches) == 1
