"""Each formulation against the independent solver, and against sampling with plain DOLFINx."""

import cases
import independent
import numpy as np
import pytest
import ufl
from cases import at
from dolfinx import fem, la
from response import formulations
from response.formulations import ALL, darcy, stokes
from response.sampling import simulate

import dolfinx_sparsectl as sc

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
TIGHT = sc.ProjectedNIRLS(tol=1e-11)


def solved(arguments, **changes):
    model = sc.reduce(cases.problem(arguments, **changes), modes=100)
    return sc.solve(model, beta=model.beta_max / 30, method=TIGHT)


@pytest.mark.parametrize("name", ALL)
def test_solve_and_place_agree_with_the_independent_solver(comm, folder, name):
    model = sc.reduce(cases.problem(ALL[name](comm)))
    result = sc.solve(model, beta=model.beta_max / 30, method=TIGHT)
    expected = cases.reference(comm, ALL[name], result.beta, tol=1e-13)
    print(f"{name}: {result.objective / expected.objective - 1:.0e}")
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert result.uncontrolled_objective == pytest.approx(expected.uncontrolled, rel=1e-8)
    assert result.objective < 0.95 * result.uncontrolled_objective
    assert result.coverage == pytest.approx(expected.coverage)

    placed = sc.place(model, coverage=0.3)
    support = independent.gather(placed.support) > 0
    expected = cases.reference(comm, ALL[name], 0, support=support, tol=1e-9)
    assert placed.objective == pytest.approx(expected.objective, rel=1e-7)
    placed.save(folder)
    draws = [cases.REALISATION] * len(ALL[name](comm)["uncertainty"])
    control = independent.gather(placed.control(*draws))
    assert cases.distance(sc.load(folder, comm).control(*draws), control) < 1e-12


@pytest.mark.parametrize("name", [*sorted(set(ALL) - {"free steel", "eddy_currents"}), "blocked"])
def test_sampling_with_plain_dolfinx_reproduces_the_objective(comm, name):
    case = ALL.get(name, stokes)
    problem = cases.problem(stokes(comm, blocked=True) if name == "blocked" else case(comm))
    result = sc.solve(problem, beta=0)
    sources = case(comm)["uncertainty"]
    rng = np.random.default_rng(1)
    amplitudes = np.stack([rng.multivariate_normal(s.mean, s.covariance, 400) for s in sources], 1)
    # The law is affine, so few calls give the controls of all draws.
    units = np.eye(1 + amplitudes[0].size)[:, 1:].reshape(-1, *amplitudes.shape[1:])
    base, *others = (independent.gather(result.control(*unit)) for unit in units)
    controls = base + np.tensordot(amplitudes.reshape(400, -1), np.array(others) - base, 1)
    costs = cases.on_first_rank(comm, lambda alone: simulate(case(alone), amplitudes, controls))
    error = costs.std() / np.sqrt(len(costs))
    print(f"{name}: sampled {costs.mean():.4e} ± {error:.1e}, objective {result.objective:.4e}")
    assert error < 0.07 * result.objective
    assert abs(costs.mean() - result.objective) < 3 * error


@pytest.mark.parametrize("enclosed", [False, True])
def test_blocked_stokes_equals_mixed_stokes_and_conserves_mass(comm, folder, enclosed):
    plain, blocked = (solved(stokes(comm, blocked=b, enclosed=enclosed)) for b in (False, True))
    assert blocked.objective == pytest.approx(plain.objective, rel=1e-9)
    draws = [cases.REALISATION] * (1 if enclosed else 2)
    (velocity, pressure), whole = blocked.state(*draws), plain.state(*draws)
    for part, index in ((velocity, 0), (pressure, 1)):
        assert cases.distance(part, independent.gather(whole.sub(index).collapse())) < 1e-5

    def largest(form):
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        owned = vector.array[: vector.index_map.size_local]
        return max(comm.allgather(np.max(abs(owned), initial=0)))

    q = ufl.TestFunction(pressure.function_space)
    sources, scale = (largest(ufl.inner(f, q) * ufl.dx) for f in (ufl.div(velocity), velocity[0]))
    assert sources < 1e-11 * scale
    blocked.plot(folder / "stokes.png", controls=[blocked.control(*draws)])
    assert (folder / "stokes.png").stat().st_size > 10_000


def test_the_blocks_of_extract_blocks_are_taken_too(comm):
    arguments = stokes(comm, blocked=True)
    split = solved(arguments, a=ufl.extract_blocks(arguments["a"]))
    assert split.objective == pytest.approx(solved(stokes(comm)).objective, rel=1e-9)


@pytest.mark.parametrize("blocked", [False, True])
@pytest.mark.parametrize("viscosity", [1.0, 1e15])
def test_fieldsplit(comm, blocked, viscosity):
    options = {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_0_pc_factor_mat_solver_type": "mumps",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "jacobi",
    }
    arguments = stokes(comm, blocked=blocked, viscosity=viscosity)
    model = sc.reduce(cases.problem(arguments, petsc_options=options), rank=4)
    result = sc.solve(model, beta=model.beta_max / 3, method=sc.ProjectedNIRLS(tol=1e-7))
    expected = cases.reference(comm, stokes, result.beta * viscosity, tol=1e-10)
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)


@pytest.mark.parametrize("enclosed", [False, True])
@pytest.mark.parametrize(
    ("viscosity", "length"), [(8e10, 1e-2), (1e15, 1e3), (1e21, 1e5), (1e-12, 1e3), (2e-5, 1e-6)]
)
def test_stokes_in_any_units(comm, viscosity, length, enclosed):
    unit, scaled = (
        solved(stokes(comm, enclosed=enclosed, **units))
        for units in ({}, {"viscosity": viscosity, "length": length})
    )
    assert scaled.objective == pytest.approx(unit.objective * length**2, rel=1e-8)


@pytest.mark.parametrize(("resistance", "length"), [(1e18, 1e3), (1e-15, 1.0), (1e12, 1e-3)])
def test_darcy_in_any_units(comm, resistance, length):
    unit, scaled = solved(darcy(comm, 1.0, 1.0)), solved(darcy(comm, resistance, length))
    assert scaled.objective == pytest.approx(unit.objective * length**2, rel=1e-8)


@pytest.mark.parametrize("viscosity", [1e-12, 1.0, 1e21])
def test_a_singular_operator_is_refused_in_any_units(comm, viscosity):
    with pytest.raises(sc.InputError, match=r"singular.*nullspace="):
        solved(stokes(comm, enclosed=True, viscosity=viscosity), nullspace=[])


def test_a_part_of_the_null_space_is_not_enough(comm):
    arguments = formulations.steel(comm, free=True)
    with pytest.raises(sc.InputError, match="whole nullspace="):
        solved(arguments, nullspace=arguments["nullspace"][:2])


def test_the_state_is_orthogonal_to_the_null_space(comm):
    result = solved(formulations.neumann(comm))
    expected = cases.reference(comm, formulations.neumann, result.beta)
    state = expected.laws[0].state(cases.REALISATION)
    assert cases.distance(result.state(cases.REALISATION), state) < 1e-4


def test_scenarios_may_differ_in_formulation(comm):
    def both(comm):
        first = cases.poisson(comm, 6)
        y = ufl.TrialFunction(cases.space_of(first))
        level = cases.function(cases.space_of(first), lambda x: 1 + 0 * x[0])
        return [first, first | {"bcs": [], "nullspace": [level], "track": ufl.grad(y), "target": 0}]

    result = sc.solve(sc.Scenarios(map(cases.problem, both(comm))), beta=2e-3)
    assert result.objective == pytest.approx(cases.reference(comm, both, 2e-3).objective, rel=1e-8)


@pytest.mark.parametrize("blocked", [False, True])
def test_a_dirichlet_field_equals_its_snapshots_as_shapes(comm, blocked):
    """The field is linear between the vertices, and the velocity is quadratic."""
    snapshots = [lambda x, k=k: 1 + k * abs(x[1] - 0.25 * k) for k in range(4)]

    def by_hand(comm):
        arguments = stokes(comm)
        inflow = cases.space_of(arguments).sub(0)
        shapes = [
            formulations.condition(
                inflow, at(0, 0), lambda x, f=f: f(x) * np.array([x[1] - x[1] ** 2, 0.1 * x[1]])
            )
            for f in snapshots
        ]
        values = independent.Values(shapes, np.eye(4) / 4 - 1 / 16, np.full(4, 0.25))
        return arguments | {"uncertainty": [values]}

    arguments = stokes(comm, blocked=blocked)
    space = cases.space_of(arguments)
    mesh, height = space.mesh, ufl.SpatialCoordinate(space.mesh)[1]
    profile = ufl.as_vector([height - height**2, 0.1 * height])
    field = sc.SampledField(mesh, cases.measure(mesh, "ds", at(0, 0)), snapshots, direction=profile)
    result = solved(
        arguments, uncertainty=[sc.DirichletField(field, space if blocked else space.sub(0))]
    )
    assert result.objective == pytest.approx(
        cases.reference(comm, by_hand, result.beta, tol=1e-12).objective, rel=1e-8
    )


def test_the_state_takes_the_values_of_a_dirichlet_field(comm):
    arguments = cases.poisson(comm, 6)
    space = cases.space_of(arguments)
    edge = cases.measure(space.mesh, "ds", at(0, 1))
    field = sc.DirichletField(sc.MaternField(space.mesh, edge, std=1, correlation_length=1), space)
    draw = field.sample(3)
    state = solved(arguments, uncertainty=[field]).state(draw)
    given, found = independent.gather(draw), independent.gather(state)
    assert np.count_nonzero(given) == 7
    assert found[given != 0] == pytest.approx(given[given != 0], rel=1e-12)


def test_a_field_acts_on_a_part_of_the_state(comm):
    def snapshot(k):
        return lambda x: 1e-10 * (k + x[k] / 100)

    def by_hand(comm):
        arguments = darcy(comm)
        linear = fem.functionspace(cases.space_of(arguments).mesh, ("Lagrange", 1))
        forms = [
            ufl.inner(cases.function(linear, snapshot(k)), arguments["acts_on"]) * ufl.dx
            for k in range(2)
        ]
        return arguments | {
            "uncertainty": [independent.Loads(forms, np.eye(2) / 2 - 0.25, [0.5, 0.5])]
        }

    arguments = darcy(comm)
    mesh = cases.space_of(arguments).mesh
    field = sc.SampledField(mesh, ufl.dx, map(snapshot, range(2)), acts_on=arguments["acts_on"])
    result = solved(arguments, uncertainty=[field])
    assert result.objective == pytest.approx(
        cases.reference(comm, by_hand, result.beta).objective, rel=1e-8
    )


def test_the_weight_counts_in_the_area(comm):
    arguments = formulations.axisymmetric(comm)
    for weight in (arguments["weight"], lambda x: x[0]):
        result = sc.place(cases.problem(arguments, weight=weight), coverage=1)
        assert result.devices[0].size == pytest.approx(0.05**2 / 2 * 0.0375)
