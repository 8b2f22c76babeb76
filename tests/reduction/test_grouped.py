"""Scenarios that groups of ranks share out."""

import logging

import cases
import independent
import numpy as np
import plants
import pytest
import ufl
from cases import at, diffusion, measure
from dolfinx import mesh as dmesh

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.linalg import budget, inverse, ksp
from dolfinx_sparsectl.response.pencil import Pencil

TIGHT = sc.ProjectedNIRLS(tol=1e-13)


def band(comm, number, n=6, **changes):
    """Scenarios that differ in their operator alone."""
    arguments = cases.poisson(comm, n, **changes)
    v, y = arguments["a"].arguments()
    shifts = (cases.constant(cases.space_of(arguments).mesh, 2.0 * k) for k in range(number))
    return [arguments | {"a": arguments["a"] + s * ufl.inner(y, v) * ufl.dx} for s in shifts]


def reduced(stated, **options):
    return sc.reduce(sc.Scenarios(cases.problem(s, petsc_options=options) for s in stated))


def factors_held(model):
    """For each scenario, the `Inverse` that this rank takes part in, or `None`."""
    operators = (part.response.operator for part in model._setup.discrete)
    return [getattr(operator, "held", operator) for operator in operators]


@pytest.mark.parametrize("replicate", [None, True, False])
@pytest.mark.parametrize("number", [2, 9])
def test_fewer_and_more_scenarios_than_ranks(comm, number, replicate):
    options = {} if replicate is None else {"replicate_factor": replicate}
    model = reduced(band(comm, number), **options)
    for held in factors_held(model):
        holders = comm.allreduce(held is not None)
        if replicate is False:
            assert (holders, held.groups.count) == (comm.size, 1)
        else:
            assert holders <= -(-comm.size // number)
            assert held is None or held.groups.own.size == 1
    expected = cases.reference(comm, lambda alone: band(alone, number), 4e-3)
    result = sc.solve(model, beta=4e-3, method=TIGHT)
    cases.assert_agrees(result, expected)
    state = result.state(cases.REALISATION, scenario=1)
    assert cases.distance(state, expected.laws[1].state(cases.REALISATION)) < cases.FIELDS


@pytest.mark.parametrize("options", [{}, {"field_replicate_factor": False}], ids=str)
def test_every_kind_of_source_moves_to_a_group(comm, options):
    def run(comm):
        stated = band(comm, 2)
        space = cases.space_of(stated[0])
        mesh, side = space.mesh, measure(space.mesh, "ds", at(0, 1))
        snapshots = [cases.function(space, lambda x, k=k: np.sin(k * x[0])) for k in (1, 2, 3)]
        sources = [
            sc.EllipticField(mesh, ufl.dx, gamma=30, power=1.5, shift=4, mean=0.3),
            sc.SampledField(mesh, ufl.dx, snapshots),
            sc.DirichletField(sc.MaternField(mesh, side, std=0.1, correlation_length=0.5), space),
        ]
        problems = (cases.problem(s, uncertainty=sources, petsc_options=options) for s in stated)
        model = sc.reduce(sc.Scenarios(problems), modes=7)
        result = sc.solve(model, beta=4e-3, method=TIGHT)
        control = result.control(*(s.sample(seed=1) for s in sources), scenario=1)
        figures = result.objective, model.omitted_variance, model.truncation_bound(5)
        return figures, model.eigenvalues[:5], independent.gather(control)

    if comm.size == 1:
        pytest.skip("needs several ranks")
    for together, alone in zip(run(comm), cases.on_first_rank(comm, run), strict=True):
        np.testing.assert_allclose(together, alone, rtol=1e-5, atol=1e-7)


def test_only_equal_forms_are_assembled_once(comm):
    def case(comm):
        stated = band(comm, 4)
        mesh, (v, _) = cases.space_of(stated[0]).mesh, stated[0]["a"].arguments()
        for arguments, low, gain in zip(stated[2:], (0.3, 0.6), (2.0, 3.0), strict=True):
            arguments["observe"] = measure(mesh, "dx", cases.between(0, low, 1))
            arguments["acts_on"] = cases.constant(mesh, gain) * v
        return stated

    stated = case(comm)
    source = cases.source(stated[0]["uncertainty"][0])
    model = reduced([arguments | {"uncertainty": [source]} for arguments in stated])
    maps = [part.response for part in model._setup.discrete]
    assert len({id(r.observation.metric) for r in maps}) == 3
    assert len({id(r.actuation.matrix) for r in maps}) == 3
    assert len({id(r.forcings[0].load.matrix) for r in maps}) == 1
    result = sc.solve(model, beta=4e-3, method=TIGHT)
    cases.assert_agrees(result, cases.reference(comm, case, 4e-3))


def test_true_solves_in_pieces_give_the_same_cost_and_adjoint(comm, monkeypatch):
    def evaluated():
        scenario = reduced(band(comm, 1))._setup.reduction.scenarios[0]
        assert scenario.loads.shape[1] > 2
        return scenario.evaluate(scenario.loads)

    value, adjoint = evaluated()
    monkeypatch.setattr("dolfinx_sparsectl.reduction.scenario._MOST_ENTRIES", 1)
    monkeypatch.setattr("dolfinx_sparsectl.reduction.scenario._NARROWEST", 1)
    in_pieces = evaluated()
    assert in_pieces[0] == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(in_pieces[1], adjoint, rtol=1e-9, atol=1e-14)


def test_an_alpha_that_changed_after_the_scenarios_were_made_is_checked(comm):
    scenarios = sc.Scenarios(map(cases.problem, band(comm, 2)))
    scenarios.problems[1].alpha *= 2
    with pytest.raises(sc.InputError, match="different alpha"):
        sc.reduce(scenarios)


def test_a_null_space_moves_to_a_group(comm):
    def case(comm):
        stated = [diffusion(mesh, bcs=[]) for mesh in 2 * [cases.square(comm, 5)]]
        stated[1]["target"] = 0.1
        one = [cases.function(cases.space_of(s), lambda x: 1 + 0 * x[0]) for s in stated]
        return [s | {"nullspace": [member]} for s, member in zip(stated, one, strict=True)]

    result = sc.solve(reduced(case(comm)), beta=1e-3, method=TIGHT)
    assert result.objective == pytest.approx(cases.reference(comm, case, 1e-3).objective, rel=1e-8)


def test_one_singular_scenario_is_refused_on_all_ranks(comm):
    stated = band(comm, 2)[::-1]
    stated[1]["bcs"] = []
    with pytest.raises(sc.InputError, match="singular"):
        reduced(stated)


def test_less_memory_makes_larger_groups_and_the_same_result(comm, monkeypatch):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    stated, sizes = band(comm, 3), []
    expected = cases.reference(comm, lambda alone: band(alone, 3), 4e-3)
    for spare in (0.0, 2e4, 4e4, 1e9):
        monkeypatch.setattr(budget, "_spare_bytes", lambda _, spare=spare: spare)
        model = reduced(stated)
        sizes.append(comm.allreduce(factors_held(model)[0] is not None))
        cases.assert_agrees(sc.solve(model, beta=4e-3, method=TIGHT), expected)
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] == comm.size > sizes[-1]


@pytest.mark.parametrize("options", [{}, {"pc_type": "gamg"}], ids=str)
def test_groups_of_several_ranks_share_out_the_columns(comm, monkeypatch, options):
    if comm.size < 3:
        pytest.skip("needs three ranks")
    monkeypatch.setattr(inverse, "claim_copies", lambda *_: 2)
    model = reduced(band(comm, 1, 12), **options)
    assert comm.allreduce(factors_held(model)[0].groups.own.size, op=max) > 1
    expected = cases.reference(comm, lambda alone: band(alone, 1, 12), 4e-3)
    assert sc.solve(model, beta=4e-3).objective == pytest.approx(expected.objective, rel=1e-8)


def test_factors_that_cannot_fit_are_refused_before_any_is_made(comm, monkeypatch):
    problem = cases.problem(diffusion(dmesh.create_unit_cube(comm, 12, 12, 12), uncertainty=[]))
    factor = sc.reduce(problem, rank=0)._setup.discrete[0].response.operator
    entries = factor._solver.ksp.getPC().getFactorMatrix().getMumpsInfog(9)
    monkeypatch.setattr(ksp, "_set_up", lambda *_: pytest.fail("It factorised."))
    monkeypatch.setattr(budget, "node_memory", lambda: 4 * entries)
    with pytest.raises(sc.InputError, match=r"factorisation would need about .* GiB"):
        sc.reduce(problem)
    monkeypatch.setattr(budget, "node_memory", lambda: 8 * 15 * entries)
    with pytest.raises(sc.InputError, match="factorisations together would need"):
        sc.reduce(sc.Scenarios(20 * [problem]))


def test_a_high_guess_alone_refuses_nothing(comm, monkeypatch):
    """As for a slender body, whose factor is far smaller than that of a cube."""
    monkeypatch.setattr(inverse, "factor_bytes", lambda *_: 1e18)
    result = sc.solve(cases.problem(cases.poisson(comm)), beta=2e-3, method=TIGHT)
    cases.assert_agrees(result, cases.reference(comm, cases.poisson, 2e-3))


def test_the_first_group_reports_its_progress(comm, caplog):
    with caplog.at_level(logging.INFO, "dolfinx_sparsectl"):
        reduced(band(comm, 4))
    first, *others = comm.allgather([record.getMessage() for record in caplog.records])
    assert not any(others)
    steps = -(-4 // comm.size)
    for label in ("factorising", "reducing"):
        assert any(line.startswith(f"{label}: {steps} of {steps}") for line in first)


@pytest.mark.parametrize("plant", [plants.slab, plants.cavity])
def test_groups_share_out_the_shifts_of_a_problem_in_time(comm, plant):
    pencil = Pencil(sc.reduce(plants.problem(plant(comm)))._setup.discrete[0], period=1e-3)
    shifts, rng = pencil.shifts, np.random.default_rng(comm.rank)
    loads = [rng.normal(size=(len(pencil.free), 2)) * (pencil.weights > 0)[:, None] for _ in shifts]
    assert len(shifts) > 2
    for shift, load, state in zip(shifts, loads, pencil.solve_each(shifts, loads), strict=True):
        left = pencil.matrices[0].apply(state) + pencil.moving(shift, state)
        assert left == pytest.approx(load, abs=1e-8)
        held = getattr(pencil._solvers[shift], "held", True)
        assert shift == 0 or comm.allreduce(held is not None) <= -(-comm.size // (len(shifts) - 1))
