"""Formulations that go wrong get an error or a warning that names the true cause."""

import cases
import independent
import numpy as np
import pytest
import ufl
from cases import at, measure, poisson
from dolfinx import fem
from response.formulations import condition, neumann, stokes

import dolfinx_sparsectl as sc


@pytest.fixture
def arguments(comm):
    return poisson(comm, 4)


@pytest.fixture
def space(arguments):
    return cases.space_of(arguments)


def refused(cause, arguments, **changes):
    with pytest.raises(sc.InputError, match=cause):
        sc.reduce(cases.problem(arguments, **changes))


def test_acts_on_and_track_must_be_linear(arguments, space):
    y, v, f = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    normal = ufl.FacetNormal(space.mesh)
    for name, own, other in (("acts_on", v, y), ("track", y, v)):
        for expression, cause in [
            (own**2, "not linear"),
            (own + 1, "not linear"),
            (abs(own), "not linear"),
            (other, "holds the (test|trial) function"),
            (own * other, "holds the"),
            (f, "holds none"),
            (own * ufl.dx, "it is a form"),
            (1.0, "must be a UFL expression"),
            (own * normal, "region must be of facets"),
            (ufl.jump(own), "interior facets"),
        ]:
            refused(f"{name} .*{cause}", arguments, **{name: expression})
    refused("target has the shape", arguments, track=ufl.grad(y), target=(1, 2, 3))
    refused("track must be continuous", arguments, track=ufl.grad(y), observe=ufl.dS, target=0)


def test_a_product_of_two_blocks_is_not_linear(comm):
    arguments = stokes(comm, blocked=True)
    y, p = sorted(arguments["a"].arguments()[2:], key=lambda trial: trial.part())
    refused("track .*not linear", arguments, track=p * y)
    plain = ufl.TestFunction(cases.space_of(arguments))
    refused("MixedFunctionSpace", arguments, acts_on=plain)


def test_a_nonlinear_residual_and_a_form_as_a_region(arguments, space):
    y, v = fem.Function(space), ufl.TestFunction(space)
    refused(r"nonlinear.*ufl\.derivative", arguments, a=ufl.inner(y**3, v) * ufl.dx)
    refused("nonlinear term", arguments, a=ufl.inner(ufl.TrialFunction(space) ** 3, v) * ufl.dx)
    refused("region of control is a form.*acts_on=", arguments, control=v * ufl.dx)


@cases.needs_real
def test_complex_data_on_a_real_build(arguments, space):
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    for changes in (
        {"a": arguments["a"] + 1j * ufl.inner(y, v) * ufl.ds},
        {"L": fem.Constant(space.mesh, 1j) * v * ufl.dx},
        {"track": 1j * y},
        {"target": 1j},
        {"target": fem.Function(space, dtype=np.complex128)},
        {"bcs": [fem.dirichletbc(1j, np.zeros(0, dtype=np.int32), space)]},
    ):
        refused("This build of DOLFINx is real", arguments, **changes)


def test_bad_null_spaces(comm):
    arguments = neumann(comm)
    space, (level,) = cases.space_of(arguments), arguments["nullspace"]
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    slope = cases.function(space, lambda x: x[0])
    refused("Member 1 .* not in the null space of a", arguments, nullspace=[level, slope])
    refused("null space of a with its bcs", arguments, bcs=[condition(space, at(0, 0))])
    refused("the adjoint", arguments, a=arguments["a"] + ufl.inner(y.dx(0), v) * ufl.dx)
    refused("linearly dependent", arguments, nullspace=[level, level])
    refused("must be a Function in the state space", arguments, nullspace=[1.0])


def test_bad_weights(arguments, space):
    x = ufl.SpatialCoordinate(space.mesh)
    refused("weight", arguments, weight=x[0] - 0.5)
    refused("weight", arguments, weight=x[0] - 0.3, control=measure(space.mesh, "ds", at(0, 1)))
    refused("weight has the shape", arguments, weight=x)
    refused("weight must be a finite, positive", arguments, weight=0)
    problems = [cases.problem(arguments, weight=w) for w in (1, 1 + x[0])]
    with pytest.raises(sc.InputError, match="different weight"):
        sc.reduce(sc.Scenarios(problems))


def test_bad_dirichlet_fields(comm):
    arguments = stokes(comm)
    space = cases.space_of(arguments)
    edge, mesh = measure(space.mesh, "ds", at(0, 0)), space.mesh
    for region, part, cause in [
        (ufl.dx, space.sub(1), "on facets"),
        (edge, space, "Lagrange space"),
        (edge, space.sub(0), "direction="),
        (edge, space.sub(1).collapse()[0], "different mesh or function space"),
    ]:
        field = sc.MaternField(mesh, region, std=1, correlation_length=1)
        with pytest.raises(sc.InputError, match=cause):
            cases.problem(arguments, uncertainty=[sc.DirichletField(field, part)])


@pytest.mark.parametrize("blocked", [False, True])
def test_a_mixed_space_without_a_choice_runs_and_warns(comm, blocked):
    def case(comm, blocked=False):
        return stokes(comm, blocked=blocked) | {
            "acts_on": None,
            "track": None,
            "target": 0,
            "alpha": 1,
        }

    with pytest.warns(UserWarning, match="acts_on= and track="):
        problem = cases.problem(case(comm, blocked))
    expected = cases.reference(comm, case, 1.0, tol=1e-10).objective
    assert sc.solve(sc.reduce(problem, modes=6), beta=1.0).objective == pytest.approx(expected)


def test_an_alpha_far_above_the_spectrum_is_named(arguments):
    with pytest.warns(UserWarning, match="alpha=1e.09 is far above the largest eigenvalue"):
        model = sc.reduce(cases.problem(arguments, alpha=1e9))
    with pytest.warns(sc.ConvergenceWarning, match="alpha is far above"):
        sc.solve(model, coverage=0.5)


@pytest.mark.parametrize("place", ["a", "L", "source"])
def test_a_term_whose_tag_marks_nothing(arguments, space, place):
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    corner = measure(space.mesh, "ds", lambda x: np.isclose(x[0], 1) & (x[1] > 0.7))
    inside = measure(space.mesh, "ds", at(0, 0.5))

    def term(ds):
        return {
            "a": {"a": arguments["a"] + ufl.inner(y, v) * ds},
            "L": {"L": ufl.conj(v) * ds},
            "source": {"uncertainty": [independent.Loads([ufl.conj(v) * ds])]},
        }[place]

    for ds in (corner(99), inside):
        refused("a term of .* is empty", arguments, **term(ds))
    with pytest.warns(UserWarning, match="tag 99 .* marks nothing"):
        cases.problem(arguments, **term(corner((1, 99))))
    # Most ranks have no facet with this tag.
    tagged, plain = (sc.reduce(cases.problem(arguments, **c)) for c in (term(corner), {}))
    assert tagged.beta_max != pytest.approx(plain.beta_max, rel=1e-3)


def test_two_meshtags_in_one_form(arguments, space):
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    low, high = (measure(space.mesh, "ds", at(1, side)) for side in (0, 1))
    refused("2 different MeshTags", arguments, a=arguments["a"] + product * low + product * high)


def test_a_tagged_integral_beside_an_untagged_one(comm):
    def case(comm, untagged=False):
        arguments = poisson(comm, 4)
        space = cases.space_of(arguments)
        product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
        low = measure(space.mesh, "ds", at(1, 0))
        whole = ufl.ds if untagged else ufl.ds(subdomain_data=low.subdomain_data())
        return arguments | {"a": arguments["a"] + product * whole + 5 * product * low}

    result = sc.solve(cases.problem(case(comm, untagged=True)), beta=1e-3)
    assert result.objective == pytest.approx(cases.reference(comm, case, 1e-3).objective)


def test_a_condition_that_fixes_nothing(arguments, space):
    with pytest.warns(UserWarning, match="condition in bcs fixes nothing"):
        sc.reduce(cases.problem(arguments, bcs=[*arguments["bcs"], condition(space, at(0, 1000))]))
