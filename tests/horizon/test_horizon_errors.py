"""What a horizon refuses or warns of, on every rank, and that it leaves the user's data alone."""

import warnings

import cases
import numpy as np
import pytest
import ufl
from horizon.moving_cases import heat, horizon, split, stokes

import dolfinx_sparsectl as sc


def values_of(arguments):
    """Copies of the data that follow the time."""
    functions = (arguments["target"], *arguments["L"].coefficients(), arguments["bcs"][0].g)
    return np.concatenate([own.x.array for own in functions])


@pytest.mark.parametrize("name", ["a", "rate", "inertia"])
def test_an_operator_that_follows_the_time(comm, name):
    arguments = heat(comm, inertia=0.1)
    factor = next(own for own in arguments[name].constants() if not own.ufl_shape)
    before = factor.value.item()
    with pytest.raises(sc.InputError, match=f"^{name} changes with the time"):
        sc.solve(horizon(arguments | {"time": factor}), beta=0.01)
    assert factor.value == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": None}, "give the problem a rate=, an inertia=, or both"),
        ({"theta": 0.49}, "theta must lie between 0.5 and 1"),
        ({"theta": 1.01}, "theta must lie between 0.5 and 1"),
        ({"steps": 0}, "steps"),
        ({"final": -1}, "final"),
        ({"time": 0.5}, "time must be a scalar fem.Constant"),
        ({"steps": 10**11}, "A Horizon of 100,000,000,000 steps"),
        ({"alpha": 0}, "not supported with alpha=0"),
    ],
)
def test_a_bad_horizon(comm, changes, message):
    with pytest.raises((sc.InputError, sc.SolverError), match=message):
        sc.solve(horizon(heat(comm, **changes)), beta=0.01)


def test_the_data_get_their_values_back(comm):
    arguments = heat(comm)
    arguments["time"](0.123)
    before = values_of(arguments)
    result = sc.solve(horizon(arguments), beta=0.01)
    result.state(cases.REALISATION, time=0.5)
    assert np.array_equal(values_of(arguments), before)
    for time in (-0.01, 0.81):
        with pytest.raises(sc.InputError, match="time"):
            result.control(cases.REALISATION, time=time)

    def failing(now):
        arguments["time"](now)
        if comm.rank == comm.size - 1 and 0.3 < now < 0.5:
            raise KeyError("no recipe")

    with pytest.raises(sc.InputError, match=r"time raised KeyError at 0\.4"):
        sc.solve(horizon(arguments | {"time": failing}), beta=0.01)
    assert np.array_equal(values_of(arguments), before)


def test_a_time_that_changes_nothing(comm):
    arguments = heat(comm)
    idle = cases.constant(cases.space_of(arguments).mesh, 0.0)
    for time, count in ((idle, 1), (lambda now: None, 1), (None, 0), (arguments["time"], 0)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sc.reduce(horizon(arguments | {"time": time}))
        assert sum("time changes nothing" in str(own.message) for own in caught) == count


def test_a_solver_that_stops_short_says_so(comm):
    method = sc.ProjectedNIRLS(max_iterations=1)
    with pytest.warns(sc.ConvergenceWarning, match="limit of 1 iterations"):
        result = sc.solve(horizon(heat(comm)), beta=0.01, method=method)
    assert not result.converged
    assert result.gap > 1e-8


def test_what_is_not_served(comm):
    arguments = heat(comm)
    stated = horizon(arguments)
    model = sc.reduce(stated)
    calls = {
        "IRLS is not supported": lambda: sc.solve(model, beta=0.01, method=sc.IRLS()),
        "rank and eigensolver are not supported": lambda: sc.reduce(stated, rank=5),
        "bounds that exclude zero": lambda: sc.place(model, coverage=1, bounds=(0.1, 1)),
        "refit is not supported": lambda: sc.solve(model, beta=0.01).refit(split(arguments)[0]),
    }
    for message, call in calls.items():
        with pytest.raises(sc.InputError, match=message):
            call()


def test_a_tracked_pressure_is_refused(comm):
    arguments = stokes(comm)
    pressure = ufl.TrialFunctions(cases.space_of(arguments))[1]
    with pytest.raises(sc.InputError, match="tracks a multiplier"):
        sc.solve(horizon(arguments | {"track": pressure, "target": 0}), beta=0.01)
