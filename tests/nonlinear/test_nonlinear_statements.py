"""What a nonlinear problem takes and refuses, and its states where Newton's method has it hard."""

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from nonlinear import sheets
from nonlinear.sheets import DENSE, Sheet, at_nodes, dense_values

import dolfinx_sparsectl as sc


def constant_control(problem):
    """The control is zero, so `state` is that of the sources alone."""
    return sc.solve_deterministic(problem, beta=1e30)


def with_load(sheet, load):
    return {"L": ufl.inner(load, sheet.v) * ufl.dx}


def coefficient(m):
    return sc.RandomCoefficient(m, sheets.snapshots(sheets.conductivities()))


REFUSALS = {
    "F does not hold y": lambda s: sc.NonlinearControlProblem(s.F, sheets.function(0), alpha=1),
    "F does not hold the Function of source 0": lambda s: s.problem(
        coefficient(sheets.function(0))
    ),
    "track must be linear in y": lambda s: s.problem(track=s.y**2),
    "A constant part belongs in target": lambda s: s.problem(track=s.y - 1),
    "L holds y": lambda s: s.problem(**with_load(s, s.y)),
    "target holds the Function of source 0": lambda s: s.problem(coefficient(s.m), target=s.m),
    "that of another source": lambda s: s.problem(coefficient(s.m), coefficient(s.m)),
    "F holds a trial function": lambda s: sc.NonlinearControlProblem(s.rate, s.y, alpha=1),
    "Blocked lists": lambda s: sc.NonlinearControlProblem([s.F], [s.y], alpha=1),
    "needs a NonlinearControlProblem": lambda s: sc.ControlProblem(
        s.rate, alpha=1, uncertainty=[coefficient(s.m)]
    ),
    "takes a fem.Function": lambda s: sc.RandomCoefficient(
        s.emission, sheets.snapshots(sheets.gusts())
    ),
    "samples must be an integer": lambda s: s.problem(samples=1),
    "'e' enters a": lambda s: s.problem(inputs={"e": s.emission}),
    "IRLS is not supported": lambda s: sc.solve(s.problem(), beta=1, method=sc.IRLS()),
    "gap is not supported": lambda s: sc.place(
        s.problem(), actuators=sc.Actuators(1, radius=0.2), gap=0.1
    ),
    "mix linear and nonlinear": lambda s: sc.reduce(
        sc.Scenarios([s.problem(), sc.ControlProblem(s.rate, alpha=sheets.ALPHA)])
    ),
    "must be newtonls": lambda s: sc.reduce(
        s.problem(petsc_options={"snes_type": "qn"}, **with_load(s, sheets.function(1)))
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(sc.InputError, match=message):
        REFUSALS[message](Sheet())


@cases.needs_complex
def test_complex_data_are_refused():
    with pytest.raises(sc.InputError, match="complex data is not supported"):
        sc.reduce(Sheet().problem(target=1j))


def test_a_linear_residual_is_the_linear_problem():
    sheet, gusts = Sheet(), sheets.snapshots(sheets.gusts())
    y, v, trial = sheet.y, sheet.v, ufl.TrialFunction(sheets.space())
    m, load = sheets.function(5), sheets.function(2)

    def left(u):
        return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx

    F = left(y) - ufl.inner(load + m, v) * ufl.dx
    ours = sc.NonlinearControlProblem(
        F, y, uncertainty=[sc.RandomCoefficient(m, gusts)], **sheet.stated
    )
    linear = sc.ControlProblem(
        left(trial), uncertainty=[gusts], **with_load(sheet, load), **sheet.stated
    )
    heaters = sc.Actuators(1, radius=0.2, at=sheets.SPOTS)
    found, expected = (sc.place(own, actuators=heaters) for own in (ours, linear))
    assert found.objective == pytest.approx(expected.objective, rel=1e-12)
    assert found.lower_bound == pytest.approx(expected.lower_bound, rel=1e-9)
    assert found.linearisation_error is None


@pytest.mark.filterwarnings("ignore:The linearisation is far")
def test_a_coefficient_keeps_its_values_outside_its_region_and_boundary_values_may_be_random():
    sheet, space = Sheet(), sheets.space()
    left = cases.measure(space.mesh, "dx", cases.between(0, 0, 0.5))
    given = sheets.conductivities()[:2]
    edge = fem.locate_dofs_geometrical(space, cases.at(0, 1))
    sources = [
        sc.RandomCoefficient(sheet.m, sc.SampledField(space.mesh, left, given)),
        sc.RandomDirichlet([fem.dirichletbc(sheets.constant(0.1), edge, space)], mean=[20]),
    ]
    y = dense_values(constant_control(sheet.problem(*sources, samples=4)).state(given[1], [17]))
    m = np.where(DENSE.x[0] <= 0.5, at_nodes(given[1:]), 0.1)
    is_held = DENSE.x[0] == 1
    np.testing.assert_allclose(y[is_held], 1.7, rtol=1e-14)
    assert abs(DENSE.residual(y[None], DENSE.stiffness(m))[0][0, ~is_held]).max() < 1e-11


def test_options_reach_the_snes_and_its_linear_solver(capfd):
    sheet = Sheet()
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "snes_monitor": None}
    problem = sheet.problem(petsc_options=options, **with_load(sheet, sheets.function(3)))
    np.testing.assert_allclose(dense_values(constant_control(problem).state()), 7**0.25, rtol=1e-9)
    assert sheets.space().mesh.comm.allreduce("SNES Function norm" in capfd.readouterr().out)


def test_the_mesh_error_is_that_of_a_finer_mesh():
    """Without control, the same law can be tried on any mesh."""

    def problem(cells):
        sheet = Sheet(cells)
        x = ufl.SpatialCoordinate(sheets.space(cells).mesh)
        return sheet.problem(target=1, **with_load(sheet, 9 * x[0] ** 2))

    coarse, finer, finest = (constant_control(problem(cells)) for cells in (8, 16, 32))
    exact = finest.objective + (finest.objective - finer.objective) / 3
    assert coarse.mesh_error() == pytest.approx(exact / coarse.objective - 1, rel=0.1)


def test_a_flow_with_a_null_space_from_rest_in_any_units():
    light, heavy = map(controlled_flow, (1.0, 1e9))
    assert heavy.objective == pytest.approx(light.objective, rel=1e-7)
    assert light.uncontrolled_objective == pytest.approx(1 / 5 + 0.3**2)
    assert light.converged and light.objective < light.uncontrolled_objective


def controlled_flow(density):
    """The flow `(z², x²)` with the pressure `x − ½` is in the space. Its Reynolds number is 100."""
    square = sheets.space(4).mesh
    parts = [("Lagrange", "triangle", 2), ("Lagrange", "triangle", 1)]
    elements = [basix.ufl.element(*parts[0], shape=(2,)), basix.ufl.element(*parts[1])]
    space = fem.functionspace(square, basix.ufl.mixed_element(elements))
    w, (v, q), x = fem.Function(space), ufl.TestFunctions(space), ufl.SpatialCoordinate(square)
    rho, mu = cases.constant(square, density), cases.constant(square, density / 100)

    def momentum(u, p):
        convected = rho * ufl.inner(ufl.grad(u) * u, v)
        return convected + mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(p, ufl.div(v))

    u, p = ufl.split(w)
    flow = ufl.as_vector([x[1] ** 2, x[0] ** 2])
    velocities = space.sub(0).collapse()[0]
    walls = cases.function(velocities, lambda x: np.array([x[1] ** 2, x[0] ** 2]))
    square.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(square.topology)
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, facets)
    level, expected = fem.Function(space), fem.Function(space)
    level.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    expected.sub(0).interpolate(walls)
    expected.sub(1).interpolate(lambda x: density * (x[0] - 0.5))
    problem = sc.NonlinearControlProblem(
        (momentum(u, p) - ufl.inner(ufl.div(u), q)) * ufl.dx,
        w,
        L=momentum(flow, rho * x[0]) * ufl.dx,
        bcs=[fem.dirichletbc(walls, dofs, space.sub(0))],
        nullspace=[level],
        acts_on=v,
        track=u,
        target=(0.3, -0.3),
        alpha=1e-2 / density**2,
    )
    scales = np.where(level.x.array == 0, 1, density)
    state = constant_control(problem).state()
    np.testing.assert_allclose(state.x.array / scales, expected.x.array / scales, atol=1e-9)
    return sc.solve(problem, beta=1e-3 / density)
