"""The best control of a small model for fixed gains, against its normal equations."""

from dataclasses import replace

import numpy as np
import pytest

from dolfinx_sparsectl.linalg.theta_scheme import ThetaScheme
from dolfinx_sparsectl.solvers.horizon.regulator import Regulator
from dolfinx_sparsectl.solvers.horizon.small_model import SmallModel

SIZE = 4


def random_model(order, steps, matrices):
    normal = np.random.default_rng(steps).standard_normal
    seen = normal((SIZE, 3))
    return SmallModel(
        ThetaScheme(0.7, order),
        0.15 * normal((matrices, SIZE, order * SIZE)),
        np.eye(SIZE) + 0.2 * normal((matrices, SIZE, SIZE)),
        seen @ seen.T,
        normal((SIZE, steps, 2)),
        normal((SIZE, steps + 1, 2)),
        np.eye(2),
        np.append(np.ones(steps), 0.8),
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("steps_differ", [False, True])
def test_the_forces_are_the_gains_times_their_own_adjoint(order, steps_differ):
    for steps in (1, 2, 3, 4, 7, 10, 13):
        count = steps if steps_differ else 1
        model = random_model(order, steps, count)
        ports = np.random.default_rng(0).standard_normal((count, SIZE, 2))
        couplings = ports @ ports.transpose(0, 2, 1)
        regulator = Regulator.of(model, couplings)
        states, adjoint = regulator.solve(model.loads, model.weights[:, None] * model.pulls)
        forces = (couplings @ adjoint.transpose(1, 0, 2)).transpose(1, 0, 2)
        assert np.allclose(model.states(forces), states, rtol=0, atol=1e-9)
        assert np.allclose(model.adjoint(states), adjoint, rtol=0, atol=1e-9)


def test_a_model_within_the_span_of_its_states_has_the_same_cost():
    model = random_model(2, 5, 1)
    axes = np.linalg.qr(np.random.default_rng(1).standard_normal((SIZE, SIZE)))[0][:, :2]
    inside = axes @ axes.T
    # These matrices and loads keep the states in the span.
    model = replace(
        model,
        from_past=inside @ model.from_past,
        loads=np.tensordot(np.linalg.solve(model.from_forces[0], inside), model.loads, 1),
    )
    smaller = model.within(axes)
    expected = model.value(model.states(0 * model.loads))
    assert smaller.value(smaller.states(0 * smaller.loads)) == pytest.approx(expected, rel=1e-12)
