"""The controller in the user's hands: its steps, limits and failures, and its saves."""

import json
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np
import plants
import pytest
from cases import on_first_rank
from online.programs import minimise_in_balls, nearest_dials
from scipy.linalg import expm
from scipy.optimize import lsq_linear
from whole_loop import WholeLoop

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.online.schedule import Schedule

HEATERS = [(0.5, 0.25), (0.75, 0.75), (0.25, 0.75)]
THERMOMETERS = [(0.375, 0.375), (0.875, 0.625), (0.25, 0.875)]


@cache
def model():
    return sc.reduce(plants.problem(plants.slab(MPI.COMM_WORLD)))


@cache
def design(limits=None, delay=0, devices=(0, 1, 2), sensors=(0, 1, 2)):
    return sc.place(
        model(),
        actuators=sc.Actuators(
            len(devices), radius=0.13, at=[HEATERS[i] for i in devices], limits=limits
        ),
        sensors=sc.Sensors(len(sensors), noise=0.02, at=[THERMOMETERS[i] for i in sensors]),
        period=0.05,
        delay=delay,
    )


def readings(controller, steps, size=0.05):
    noise = np.random.default_rng(0).standard_normal((steps, len(controller.mean_readings)))
    return controller.mean_readings + size * noise


@pytest.mark.filterwarnings("ignore:Sensor")
@pytest.mark.parametrize("delay", [0, 1])
def test_step_follows_the_exported_matrices(delay):
    c, told = design(delay=delay).controller(), design(delay=delay).controller()
    z, past = np.zeros(len(c.A)), [c.mean_dials] * (1 + delay)
    for seen in readings(c, 20):
        r = seen - c.mean_readings
        expected, z = c.mean_dials + c.C @ z + c.D @ r, c.A @ z + c.B @ r
        assert c.step(seen) == pytest.approx(expected, rel=1e-10)
        # To report what was due is to report nothing.
        assert told.step(seen, applied=past[-1 - delay]) == pytest.approx(expected, rel=1e-9)
        past.append(expected)
    assert (c.period, c.delay) == (0.05, delay)
    assert design(delay=delay).controller().step(c.mean_readings) == pytest.approx(c.mean_dials)


def test_the_nearest_dials_are_those_of_bounded_least_squares():
    rng = np.random.default_rng(1)
    root = rng.standard_normal((7, 7)) * 10.0 ** rng.uniform(-2, 2, 7) + 3
    lower, upper = np.array([0, -1, -np.inf, 0, -2, 1, -1.0]), np.array([1, 1, 0, np.inf, 2, 2, 0])
    wishes = 3 * rng.standard_normal((200, 7))
    expected = [
        lsq_linear(root, root @ w, (lower, upper), "bvls", 1e-14, max_iter=999).x for w in wishes
    ]
    assert nearest_dials(root.T @ root, wishes, lower, upper, np.full(7, np.inf)) == pytest.approx(
        np.array(expected), abs=1e-6
    )


@pytest.mark.parametrize("boxed", [False, True])
def test_the_nearest_dials_of_bounded_norm_are_those_of_the_static_solver(boxed):
    rng = np.random.default_rng(2)
    root = rng.standard_normal((9, 9)) * 10.0 ** rng.uniform(-1, 1, 9) + 1
    metric, wishes, radii = (
        root.T @ root,
        2 * rng.standard_normal((300, 9)),
        np.array([1, 2, np.inf]),
    )
    lower = np.array([0.2, -1, -np.inf, -1, -1, 0, -1, -2, -1]) if boxed else np.full(9, -np.inf)
    upper = np.full(9, 1.5 if boxed else np.inf)
    dials = nearest_dials(metric, wishes, lower, upper, radii)
    assert np.all(np.linalg.norm(dials.reshape(-1, 3, 3), axis=2) <= radii)
    assert np.all((lower <= dials) & (dials <= upper))
    expected = minimise_in_balls(metric, wishes @ metric, lower, upper, radii, 3)[0]
    assert dials == pytest.approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Sensor")
def test_dials_keep_their_limits_without_windup():
    """After a long time at a limit, the controller is where a short time would have left it."""
    first, second = (design(limits=(-4.0, 6.0)).controller() for _ in range(2))
    cold = first.mean_readings - 3.0
    for controller, steps in ((first, 100), (second, 1000)):
        dials = np.array([controller.step(cold) for _ in range(steps)])
        assert dials.min() >= -4 and dials.max() == 6
    for _ in range(10):
        assert first.step(first.mean_readings) == pytest.approx(
            second.step(first.mean_readings), abs=1e-3
        )


def test_after_failures_the_controller_is_that_of_a_design_for_the_rest():
    whole, rest = design().controller(), design(devices=(0, 2), sensors=(1, 2)).controller()
    signals = rest.mean_readings + 0.2 * np.sin(np.outer(np.arange(60) / 5, [1, 0.6]))
    # A controller need not be stable by itself, but it is once it is told the true dials.
    faults = {"failed_devices": [1], "failed_sensors": [0]}
    applied = np.insert(rest.mean_dials, 1, np.nan)
    found = [whole.step([np.nan, *seen], applied, **faults) for seen in signals]
    expected = np.insert([rest.step(seen, rest.mean_dials) for seen in signals], 1, 0, axis=1)
    assert np.array(found) == pytest.approx(expected, abs=0.02 * np.max(abs(expected)))
    assert not np.array(found)[:, 1].any()


def test_a_failure_in_mid_run_keeps_what_the_controller_has_learnt():
    """With a sensor lost late, it acts as one that never had it and was told the same dials."""
    late, early = design().controller(), design().controller()
    seen = late.mean_readings + 0.2 * np.sin(np.outer(np.arange(40) / 9, [1, 0.6, 0.8]))
    dials = late.mean_dials
    for own in seen[:-1]:
        early.step(own, applied=dials, failed_sensors=[2])
        late.step(own, applied=dials)
    expected = early.step(seen[-1], applied=dials, failed_sensors=[2])
    assert late.step(seen[-1], dials, failed_sensors=[2]) == pytest.approx(expected, rel=1e-6)


def test_a_fault_is_noticed_where_the_state_without_control_is_far_off(comm):
    """The devices move the readings by thousands of times their noise, and a sensor jumps by 50."""
    stated = plants.slab(comm, n=6, target=200.0)
    hardware = {
        "actuators": sc.Actuators(2, radius=0.2, at=HEATERS[:2]),
        "sensors": sc.Sensors(3, noise=0.02, at=THERMOMETERS),
    }
    own = sc.place(plants.problem(stated), period=0.05, **hardware)
    run = own.simulate(80).readings
    assert run[:, 1].min() > 50
    controller = own.controller()
    with warnings.catch_warnings(action="error"):
        for seen in run[:70]:
            controller.step(seen)
    with pytest.warns(UserWarning) as caught:
        for seen in run[70:73]:
            controller.step(seen + np.array([0, 50, 0]))
    assert [str(warning.message)[:8] for warning in caught] == ["Sensor 1"] * 3


@pytest.mark.filterwarnings("error")
def test_a_start_from_the_state_without_control_is_no_fault(comm):
    stated = plants.slab(comm, n=6, target=200.0)
    devices = sc.Actuators(2, radius=0.2, at=HEATERS[:2])
    sensors = sc.Sensors(3, noise=0.02, at=THERMOMETERS)
    own = sc.place(plants.problem(stated), actuators=devices, sensors=sensors, period=0.05)

    def settle(alone):
        stated = plants.slab(alone, n=6, target=200.0)
        loop, controller = (
            WholeLoop(stated, devices.at, sensors.at, devices, sensors),
            own.controller(),
        )
        x, moved = np.zeros(len(loop.generator)), expm(0.05 * loop.generator)
        for _ in range(100):
            dials = controller.step(loop.output @ x)
            x = moved @ (x + loop.held.T @ (dials - loop.held @ x))
        return dials

    assert on_first_rank(comm, settle) == pytest.approx(own.controller().mean_dials, rel=0.01)


def test_bad_readings_are_named():
    controller = design().controller()
    with pytest.warns(UserWarning, match=r"Sensor 1 reads -127.*failed_sensors=\[1\]"):
        design().controller().step([0.5, -127, 0.5])
    for arguments, message in [
        ({"readings": [0.5, np.nan, 0.5]}, r"readings\[1\] is missing"),
        ({"readings": [0.5, 0.5, None]}, r"readings\[2\] is missing"),
        ({"readings": np.ma.array([0.5, 0.5, 0.5], mask=[1, 0, 0])}, r"readings\[0\] is missing"),
        ({"readings": [0.5, 0.5]}, r"shape \(2,\)"),
        ({"readings": [0.5j, 0.5, 0.5]}, "real numbers"),
        ({"readings": [0.5] * 3, "applied": [0, np.inf, 0]}, r"applied\[1\]"),
        ({"readings": [0.5] * 3, "failed_devices": [3]}, "failed_devices must list indices"),
    ]:
        with pytest.raises(sc.InputError, match=message):
            controller.step(**arguments)
    assert controller.step(controller.mean_readings) == pytest.approx(controller.mean_dials)


def test_dials_become_a_function_but_come_from_the_controller_alone(comm):
    result, dials = design(), np.array([1.0, -2.0, 0.5])
    peaks = dials / [device.size for device in result.devices]
    values = result.control(applied=dials).x.array.real
    assert comm.allreduce(values.max(initial=0), MPI.MAX) == pytest.approx(peaks[0])
    assert comm.allreduce(values.min(initial=0), MPI.MIN) == pytest.approx(peaks[1])
    with pytest.raises(sc.InputError, match=r"controller\(\).step"):
        result.dials(readings=[0.5] * 3)


_ALONE = """
import json, sys
for name in ("dolfinx_sparsectl", "dolfinx", "mpi4py", "petsc4py", "scipy"):
    sys.modules[name] = None
from controller import load
c = load()
seen = json.loads(sys.argv[1])
dials = [c.step(r) for r in seen] + [c.step(r, failed_devices=[0]) for r in seen]
print(json.dumps([d.tolist() for d in dials]))
"""


@pytest.mark.filterwarnings("ignore:Sensor")
def test_a_saved_controller_loads_and_runs_with_numpy_alone(comm, folder):
    result = design(limits=(-4.0, 6.0))
    result.save(folder)
    law = sc.load(folder, comm)
    assert str(law) == str(result) and law.summary["format_version"] == 3
    original, loaded = result.controller(), law.controller()
    seen = readings(original, 10, 0.2)
    expected = np.array(
        [original.step(r) for r in seen] + [original.step(r, failed_devices=[0]) for r in seen]
    )
    assert np.array([loaded.step(r) for r in seen]) == pytest.approx(expected[:10], rel=1e-12)

    def alone(_):
        command = [sys.executable, "-B", "-c", _ALONE, json.dumps(seen.tolist())]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)

    run = on_first_rank(comm, alone)
    assert not run.returncode, run.stderr
    assert np.array(json.loads(run.stdout)) == pytest.approx(expected, rel=1e-6)
    if comm.rank == 0:
        (folder / "controller.json").write_text("{}")
    comm.barrier()
    with pytest.raises(sc.InputError, match=r"controller\.json is cut off"):
        sc.load(folder, comm)


def test_a_save_keeps_a_schedule_under_a_new_version(comm, folder):
    record = design(limits=(-4.0, 6.0))._record
    schedule = Schedule(np.linspace(-4, 6, 12).reshape(4, 3), np.linspace(0, 1, 15).reshape(5, 3))
    laws = tuple(replace(law, plan=replace(law.plan, schedule=schedule)) for law in record.laws)
    sc.Result(replace(record, laws=laws), None).save(folder)
    law = sc.load(folder, comm)
    assert law.summary["format_version"] == 5
    controller = law.controller()
    assert [controller.step(r).tolist() for r in schedule.readings[:4]] == schedule.dials.tolist()

    def alone(_):
        command = [sys.executable, "-B", "-c", _ALONE, json.dumps(schedule.readings.tolist())]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        content = json.loads((folder / "controller.json").read_text())
        del content["schedule"]
        (folder / "controller.json").write_text(json.dumps(content))
        return run

    run = on_first_rank(comm, alone)
    assert not run.returncode, run.stderr
    assert json.loads(run.stdout)[:4] == schedule.dials.tolist()
    with pytest.raises(sc.InputError, match=r"controller\.json"):
        sc.load(folder, comm)
