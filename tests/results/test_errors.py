"""The fields of the tracking error integrate to the numbers that the result states."""

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from response.formulations import axisymmetric, steel, stokes

import dolfinx_sparsectl as sc


def check(result, measure=ufl.dx, weight=1, rel=1e-6):
    expected = (result.uncontrolled_objective, result.tracking_error)
    for field, cost in zip(result._errors().values(), expected, strict=True):
        own = fem.assemble_scalar(fem.form(weight * field**2 / 2 * measure)).real
        assert result.mesh.comm.allreduce(own) == pytest.approx(cost, rel=rel)


@pytest.mark.parametrize("case", [steel, axisymmetric, lambda comm: stokes(comm, blocked=True)])
def test_formulations(comm, case):
    arguments = case(comm)
    model = sc.reduce(cases.problem(arguments), modes=6)
    check(sc.solve(model, beta=model.beta_max / 10), weight=arguments.get("weight", 1))


def test_scenarios_observed_on_an_edge_and_a_deterministic_control(comm):
    mesh = cases.square(comm)
    edge = cases.measure(mesh, "ds", cases.at(0, 1))
    problems = [cases.problem(cases.diffusion(mesh, shift=s, observe=edge)) for s in (0.0, -9.0)]
    check(sc.place(sc.reduce(sc.Scenarios(problems, [1, 3]), modes=3), coverage=0.2), edge)
    check(sc.solve_deterministic(sc.reduce(problems[0], modes=3), beta=1e-3), edge)


@pytest.mark.parametrize("limits", [None, (-0.3, 0.2)])
@pytest.mark.parametrize("sensors", [None, sc.Sensors(2, noise=0.02)], ids=["known", "sensed"])
def test_hardware(comm, limits, sensors):
    model = sc.reduce(cases.problem(cases.poisson(comm)), modes=3)
    heaters = sc.Actuators(2, radius=0.15, at=[[0.4, 0.3], [0.8, 0.7]], limits=limits)
    result = sc.place(model, actuators=heaters, sensors=sensors)
    assert limits is None or np.max([device.saturation for device in result.devices]) > 0.1
    check(result, rel=1e-6 if limits is None else 5e-3)
