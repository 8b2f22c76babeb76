"""What a user does with a design over a horizon, for each kind of law, against dense matrices."""

import xml.etree.ElementTree as ET
from functools import cache

from mpi4py import MPI

import independent
import numpy as np
import pytest
import ufl
from horizon.dense_schedules import (
    PLACES,
    RADIUS,
    Devices,
    centres,
    horizon,
    lagged,
    problem,
    sheet,
    truth,
)
from results.specimens import first_rank

import dolfinx_sparsectl as sc

KINDS = ("affine", "bounded", "schedule")
STEPS, BETA, LAG = 4, 2e-2, 0.1
OPTIONS = {"steps": STEPS, "warming": 0.3, "initial": 0.1, "final": 0.2}
GUSTS = np.array([1.0, -0.5])
# Three equally likely loads, which make a law with limits exact.
SNAPSHOTS = [lambda x: 2 * x[0], lambda x: -x[1], lambda x: x[0] * x[1] - 1]


def stated(comm, kind, **changes):
    case = sheet(comm, gust=2 * (kind == "affine"))
    sampled = [sc.SampledField(case.V.mesh, ufl.dx, SNAPSHOTS)]
    return horizon(case, sources=None if kind == "affine" else sampled, **OPTIONS | changes)


def designed(comm, kind):
    if kind == "schedule":
        group = sc.Actuators(2, radius=RADIUS, at=PLACES, limits=(-0.1, 0.6), rate_limit=2, lag=LAG)
        return sc.place(stated(comm, kind), actuators=group)
    return sc.solve(stated(comm, kind), beta=BETA, bounds=(-1, 4) if kind == "bounded" else None)


@cache
def design(kind):
    return designed(MPI.COMM_WORLD, kind)


class Runs:
    """A law's `control` for equally likely loads, on dense matrices with a `factor` more steps.

    Attributes:
        controls: Of shape (steps, nodes, runs).
        states: The tracked ones, and then the last.
    """

    def __init__(self, law, kind, factor=1):
        self.dense = dense = truth(
            gust=2 * (kind == "affine"), **OPTIONS | {"steps": factor * STEPS}
        )
        self.order = independent.order(dense.space)
        self.points = dense.space.tabulate_dof_coordinates()
        if kind == "affine":
            # These four have the mean and the covariance of the Gaussian loads.
            self.loads = np.sqrt(2) * np.vstack([np.eye(2), -np.eye(2)])
            free = dense.free_states @ np.insert(dense.whiten @ self.loads.T, 0, 1, axis=0)
            fields = 0
        else:
            self.loads = SNAPSHOTS
            free = dense.free_states
            fields = np.column_stack([own(self.points.T) for own in SNAPSHOTS])
        self.controls = np.empty((STEPS, len(self.points), len(self.loads)))
        for step, run in np.ndindex(STEPS, len(self.loads)):
            control = law.control(self.loads[run], time=step / STEPS)
            self.controls[step, self.order, run] = values(control)
        acting = np.repeat(self.controls, factor, axis=0)
        acting = lagged(acting, LAG * (kind == "schedule"), dense.step, dense.theta)
        self.states = free + dense.states(dense.load @ (acting + fields))

    @property
    def tracking(self):
        return self.dense.tracking(self.states, np.ones(len(self.loads))).mean()

    @property
    def rms(self):
        return np.sqrt(np.mean(self.controls**2, axis=(0, 2)))

    def objective(self, beta):
        return self.tracking + self.dense.weights @ (1e-4 / 2 * self.rms**2 + beta * self.rms)

    def errors(self):
        """The tracked state less the target at the nodes, of shape (steps, nodes, runs)."""
        angles = 2 * np.pi * (np.arange(STEPS)[:, None] + 0.5) / STEPS
        x, y = self.points.T[:2] - 0.5
        squares = (x - 0.3 * np.cos(angles)) ** 2 + (y - 0.3 * np.sin(angles)) ** 2
        return self.states[:-1] - np.exp(-squares / 0.08)[..., None]


def values(function):
    return independent.gather(function).real.ravel()


@cache
def runs(kind):
    return Runs(design(kind), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_the_figures_are_those_of_the_controls(kind):
    result, dense = design(kind), runs(kind)
    assert result.times == pytest.approx(np.arange(STEPS) / STEPS)
    assert result.objective == pytest.approx(dense.objective(result.beta), rel=1e-6)
    assert result.tracking_error == pytest.approx(dense.tracking, rel=1e-6)
    assert values(result.rms) == pytest.approx(dense.rms[dense.order], abs=1e-4)
    mean = dense.controls.mean(axis=2)
    assert values(result.mean) == pytest.approx(mean.mean(axis=0)[dense.order], abs=1e-4)
    assert result.schedule.sum(axis=1) == pytest.approx(mean @ dense.dense.weights, abs=1e-5)
    assert "4 steps to 1, theta 0.5, final 0.2" in str(result)


@pytest.mark.parametrize("kind", KINDS)
def test_the_state_and_the_adjoint_at_a_time(kind):
    result, dense = design(kind), runs(kind)
    load, states = dense.loads[1], dense.states[..., 1]
    for time, state in ((0, 0.1 + 0 * states[0]), (0.375, states[1]), (1, states[-1])):
        assert values(result.state(load, time=time)) == pytest.approx(state[dense.order], abs=1e-6)

    # The adjoint is minus the gradient of the tracking cost, whose differences are exact.
    pulses = np.zeros((STEPS, *dense.dense.load.shape))
    pulses[2] = dense.dense.load
    changes, ones = dense.dense.states(pulses), np.ones(pulses.shape[2])
    less, more = (dense.dense.tracking(states[..., None] + s * changes, ones) for s in (-1, 1))
    expected = STEPS * (less - more) / 2 / dense.dense.weights
    assert values(result.adjoint(load, time=0.6)) == pytest.approx(expected[dense.order], abs=1e-6)


def test_times_outside_the_horizon():
    result = design("schedule")
    for method in (result.dials, result.control, result.state, result.adjoint):
        for time in (-0.1, 1.001):
            with pytest.raises(sc.InputError, match="lies outside the horizon, from 0 to 1"):
                method(SNAPSHOTS[0], time=time)
    with pytest.raises(sc.InputError, match="say when with time="):
        result.control(SNAPSHOTS[0])
    schedule = result.dials(SNAPSHOTS[0])
    for time, step in ((0, 0), (0.249, 0), (0.35 - 0.1, 1), (1, 3)):
        assert np.array_equal(result.dials(SNAPSHOTS[0], time=time), schedule[step])


@pytest.mark.parametrize("kind", KINDS)
def test_the_errors_over_the_loads_and_the_time(kind):
    evaluation, dense = design(kind).evaluate(), runs(kind)
    errors = dense.errors()[:, dense.order]
    assert values(evaluation.error_mean()) == pytest.approx(errors.mean(axis=(0, 2)), abs=1e-6)
    assert values(evaluation.error_std()) == pytest.approx(errors.std(axis=(0, 2)), abs=1e-6)
    row = evaluation.error_by_region(band=0.8)["observed"]
    last = dense.states[-1]
    at_end = np.sum(last * (dense.dense.mass @ last), axis=0) - 2 * dense.dense.moments[-1] @ last
    square = 2 * dense.tracking - 0.2 * (at_end.mean() + dense.dense.squares[-1])
    assert row.rms**2 == pytest.approx(square, rel=1e-6)
    if kind != "affine":
        assert 0 < row.all_in_band < 1
        assert row.all_in_band == pytest.approx(np.mean(abs(errors).max(axis=1) <= 0.8))


@pytest.mark.parametrize("kind", KINDS)
def test_other_horizons_and_the_step_error(comm, kind):
    result = design(kind)
    finer = result.evaluate(stated(comm, kind, steps=3 * STEPS))
    assert finer.objective == pytest.approx(Runs(result, kind, 3).objective(result.beta), rel=1e-6)
    exact = Runs(result, kind, 32).objective(result.beta) / result.objective - 1
    assert result.step_error() == pytest.approx(exact, rel=0.15)


def test_the_mesh_error_with_moving_ends_and_a_warm_start(comm, folder, monkeypatch):
    """With one degree more and no extrapolation, it is the change on quadratic elements."""
    monkeypatch.setattr("dolfinx_sparsectl.evaluation.mesh_error._MOST_UNKNOWNS", {2: 0})
    group = sc.Actuators(2, radius=RADIUS, at=PLACES[[1, 6]], lag=LAG)
    result = sc.place(horizon(sheet(comm), **OPTIONS), actuators=group)
    richer = Devices(truth(degree=2, **OPTIONS), centres(result), group).cost(result.schedule)
    assert result.mesh_error() == pytest.approx(richer / result.objective - 1, rel=0.01)

    pytest.importorskip("matplotlib")
    result.report(folder / "report.html")
    text = (folder / "report.html").read_text()
    for share in (result.mesh_error(), result.step_error()):
        assert f"estimated to be {abs(share):.1%}" in text


def test_horizons_that_do_not_fit(comm):
    result = design("affine")
    for other in (stated(comm, "affine", steps=6), problem(sheet(comm, gust=2))):
        with pytest.raises(sc.InputError, match="a Horizon with end=1, and with 4 steps or a mul"):
            result.evaluate(other)


def test_the_picture_shows_the_schedule_and_the_error(comm):
    pytest.importorskip("matplotlib")
    result, dense = design("schedule"), runs("schedule")
    figure = result.plot()
    states, known = dense.states[:-1], dense.dense
    squares = np.sum(states * (known.mass @ states - 2 * known.moments[:-1, :, None]), axis=1)

    def check():
        dials, errors = ([p.get_data().values for p in axes.patches] for axes in figure.axes[-2:])
        assert np.transpose(dials) == pytest.approx(result.schedule)
        assert errors[0] ** 2 == pytest.approx(squares.mean(axis=1) + known.squares[:-1], rel=1e-6)

    first_rank(comm, check)


def test_the_time_series(comm, folder):
    result, dense = design("affine"), runs("affine")
    result.export(folder / "new" / "run.pvd")
    comm.barrier()
    sets = ET.parse(folder / "new" / "run.pvd").findall(".//DataSet")
    assert [float(own.get("timestep")) for own in sets] == pytest.approx(result.times + 0.125)
    index = folder / "new" / sets[2].get("file")
    for piece in ET.parse(index).findall(".//Piece"):
        tree = ET.parse(index.parent / piece.get("Source"))
        points = np.array(tree.find(".//Points/DataArray").text.split(), float).reshape(-1, 3)
        nodes = np.linalg.norm(points[:, None] - dense.points, axis=2).argmin(axis=1)
        for name, expected in (("state", dense.states), ("control", dense.controls)):
            arrays = tree.findall(".//PointData/DataArray")
            text = next(own.text for own in arrays if own.get("Name").startswith(name))
            found = np.array(text.split(), float)
            assert found == pytest.approx(expected[2].mean(axis=1)[nodes], abs=1e-6)
    with pytest.raises(OSError):
        result.export(folder / "new" / "run.pvd" / "below.pvd")
    with pytest.raises(sc.InputError, match="C code needs a controller"):
        result.export(folder / "run.c")
