"""What `period` needs, and what it does not support, is named on every rank."""

from dataclasses import replace

import numpy as np
import plants
import pytest
import ufl
from cases import at, constant, function
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc

HARDWARE = {
    "actuators": sc.Actuators(1, radius=0.13, at=[(0.5, 0.25)]),
    "sensors": sc.Sensors(1, noise=0.02, at=[(0.4, 0.4)]),
    "period": 0.05,
}


def refused(message, stated, **changes):
    with pytest.raises(sc.InputError, match=message):
        sc.place(plants.problem(stated), **HARDWARE | changes)


def test_missing_statements(comm):
    stated = plants.slab(comm, n=4)
    refused("give the ControlProblem a rate=", stated | {"rate": None})
    timeless = replace(stated["uncertainty"][0], correlation_time=None)
    refused(
        "source 1 of uncertainty has none",
        stated | {"uncertainty": [*stated["uncertainty"], timeless]},
    )
    refused("period needs actuators and sensors", stated, sensors=None)
    refused("period", stated, period=0)
    refused("delay", stated, delay=0.5)
    refused("need a period", stated, period=None, delay=1)
    refused(
        "need a period", stated, period=None, sensors=replace(HARDWARE["sensors"], derivative=1)
    )


def test_without_a_period_the_state_counts_as_settled(comm):
    stated = plants.slab(comm, n=4)
    with pytest.warns(UserWarning, match="as if its state had always settled"):
        design = sc.place(plants.problem(stated), **HARDWARE | {"period": None})
    static = sc.place(plants.problem(stated | {"rate": None}), **HARDWARE | {"period": None})
    assert design.objective == pytest.approx(static.objective)
    with pytest.raises(sc.InputError, match="period="):
        design.controller()


def test_signals_without_a_finite_variance(comm):
    stated, sensors = plants.slab(comm, n=4), HARDWARE["sensors"]
    refused("without inertia", stated, sensors=replace(sensors, derivative=2))
    space = plants.space_of(stated["a"])
    shape = fem.dirichletbc(
        constant(space.mesh, 1.0), fem.locate_dofs_geometrical(space, at(0, 1)), space
    )
    moving = stated | {"uncertainty": [plants.Values([shape], 0.5)]}
    refused("under random Dirichlet values", moving, sensors=replace(sensors, derivative=1))
    flow = plants.cavity(comm)
    (_, q), (_, p) = map(ufl.split, flow["a"].arguments())
    refused("a control that acts on a field without a time derivative", flow | {"acts_on": q})
    refused(
        "read a field without a time derivative",
        flow,
        sensors=replace(sensors, reads=p, derivative=1),
    )


def test_a_state_that_drifts(comm):
    stated = plants.slab(comm, n=4)
    ones = function(plants.space_of(stated["a"]), lambda x: np.ones(x.shape[1]))
    refused("the state would drift", stated | {"bcs": [], "nullspace": [ones]})


def test_a_growing_mode_that_the_device_cannot_move(comm):
    """The first two modes of a rod grow, and the second has its node at the device."""
    a = plants.scalar_forms(dmesh.create_unit_interval(comm, 20), 1.0, 0.0, -45.0)
    space = plants.space_of(a)
    ends = plants.clamp(space, lambda x: at(0, 0)(x) | at(0, 1)(x))
    loads = plants.Loads(
        [ufl.inner(function(space, lambda x: x[0]), a.arguments()[0]) * ufl.dx], 0.1
    )
    stated = {
        "a": a,
        "rate": plants.on_space(a, 0, 0, 1),
        "bcs": [ends],
        "uncertainty": [loads],
        "alpha": 1e-4,
    }
    hardware = {"sensors": sc.Sensors(1, noise=0.01, at=[0.3]), "period": 0.005}
    refused(
        "cannot stabilise", stated, actuators=sc.Actuators(1, radius=0.06, at=[0.5]), **hardware
    )
    design = sc.place(
        plants.problem(stated), actuators=sc.Actuators(1, radius=0.06, at=[0.5, 0.7]), **hardware
    )
    assert design.devices[0].centre == pytest.approx((0.7,)) and np.isfinite(design.objective)
