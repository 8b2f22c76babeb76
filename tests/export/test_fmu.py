"""The FMU in FMPy."""

import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from export import in_c
from export.in_c import build, files_of
from export.small_laws import Features, closed_loop, python_step, small_plan, small_program

import dolfinx_sparsectl as sc
from dolfinx_sparsectl.export.controller_code import controller_code
from dolfinx_sparsectl.export.dial_code import dial_code
from dolfinx_sparsectl.export.fmu import fmu_bytes

fmpy = pytest.importorskip("fmpy")
validation = pytest.importorskip("fmpy.validation")
Refusal = pytest.importorskip("fmpy.fmi1").FMICallException

ALL = Features(box=True, inputs=2, delay=1, integral=True, rate=True, sensors=3)
ODD_NAMES = ["set point <°C> & \"*/'", "dial_0", "input_0", "two\nlines\0", " ", "law_step??/"]


def archive(code, folder):
    path = folder / "oven.fmu"
    path.write_bytes(fmu_bytes(files_of(code, "oven")))
    return str(path)


@pytest.fixture(scope="module")
def plan():
    return small_plan(ALL)


@pytest.fixture(scope="module")
def path(plan, tmp_path_factory):
    return archive(controller_code(plan), tmp_path_factory.mktemp("fmu"))


class Driven:
    """An instance, with variables by name."""

    def __init__(self, path, folder):
        description = fmpy.read_model_description(path)
        self.numbers = {v.name: v.valueReference for v in description.modelVariables}
        self.fmu = fmpy.instantiate_fmu(fmpy.extract(path, str(folder)), description)
        self.time = 7.0

    def start(self, stop=None):
        self.fmu.setupExperiment(startTime=self.time, stopTime=stop)
        self.fmu.enterInitializationMode()

    def _all(self, stem):
        return [number for name, number in self.numbers.items() if name.startswith(stem)]

    def set(self, readings, inputs=None, applied=None):
        for stem, values in (("reading_", readings), ("input", inputs), ("applied_", applied)):
            if values is not None:
                self.fmu.setReal(self._all(stem), list(values))
        self.fmu.setBoolean([self.numbers["use_applied"]], [applied is not None])

    def advance(self, length):
        self.fmu.doStep(self.time, length)
        self.time += length
        return np.array(self.fmu.getReal(self._all("dial_")))

    def step(self, *arguments):
        self.set(*arguments)
        return self.advance(0.5)


@pytest.fixture
def driven(path, tmp_path):
    driven = Driven(path, tmp_path)
    driven.start(stop=100)
    yield driven
    driven.fmu.freeInstance()


def test_it_is_valid_and_its_sources_fit_the_standards_headers(path, tmp_path):
    assert validation.validate_fmu(path) == []
    with zipfile.ZipFile(path) as members:
        members.extractall(tmp_path)
    headers = Path(fmpy.__file__).parent / "c-code"
    build("-fsyntax-only", "-Wmissing-prototypes", "-I", headers, *tmp_path.glob("sources/*.c"))


def test_it_follows_a_schedule(tmp_path):
    features = replace(ALL, scheduled=12)
    plan = small_plan(features)
    path = archive(controller_code(plan), tmp_path)
    assert validation.validate_fmu(path) == []
    driven = Driven(path, tmp_path / "unpacked")
    driven.start()
    driven.fmu.exitInitializationMode()
    starts = driven.fmu.getReal([driven.numbers[f"dial_{index}"] for index in range(3)])
    assert starts == features.limits.off().tolist()
    expected = closed_loop(plan, features, python_step(plan), 20)
    assert closed_loop(plan, features, driven.step, 20) == pytest.approx(expected, abs=1e-8)
    driven.fmu.freeInstance()


def test_it_follows_step_with_any_communication_steps(plan, driven):
    driven.fmu.exitInitializationMode()
    expected = closed_loop(plan, ALL, python_step(plan))

    def in_thirds(*arguments):
        driven.set(*arguments)
        dials = driven.advance(0.5 / 3)
        # Readings between two samples do not count.
        driven.set([0, 0, 0])
        assert driven.advance(0.5 / 3).tolist() == driven.advance(0.5 / 3).tolist() == list(dials)
        return dials

    start = driven.fmu.getFMUstate()
    for step in (driven.step, in_thirds):
        driven.fmu.setFMUstate(start)
        driven.time = 7.0
        assert closed_loop(plan, ALL, step) == pytest.approx(expected, abs=1e-8)
    driven.fmu.freeFMUstate(start)

    driven.fmu.reset()
    driven.start()
    driven.fmu.exitInitializationMode()
    driven.set([5, 6, 7])
    step = python_step(plan)
    expected = [step(np.array([5.0, 6, 7])) for _ in range(4)]
    assert driven.advance(2.0) == pytest.approx(expected[-1], abs=1e-8)


def test_a_takeover(plan, driven):
    readings, applied = [5.0, 6.0, 7.0], [0.5, 0.6, 0.7]
    driven.set(readings, None, applied)
    driven.fmu.setBoolean([driven.numbers["take_over"]], [True])
    driven.fmu.exitInitializationMode()
    assert driven.fmu.getReal([driven.numbers["dial_1"]]) == [0.6]
    expected = closed_loop(plan, ALL, python_step(plan, readings, applied), 20)
    assert closed_loop(plan, ALL, driven.step, 20) == pytest.approx(expected, abs=1e-8)


def test_a_bad_reading_holds_the_dials_and_a_bad_call_is_an_error(driven):
    fmu, numbers = driven.fmu, driven.numbers
    with pytest.raises(Refusal):
        driven.advance(0.5)
    fmu.exitInitializationMode()
    last = driven.step([5, 5, 5])
    assert driven.step([5, np.inf, 5]).tolist() == last.tolist()
    assert fmu.getInteger([numbers["status"]]) == [in_c.BAD_READING]
    for call in (
        lambda: driven.advance(0.0),
        lambda: driven.advance(np.nan),
        lambda: driven.advance(100.0),
        lambda: fmu.setReal([numbers["dial_0"]], [1.0]),
        lambda: fmu.getReal([1000]),
        lambda: fmu.setBoolean([numbers["take_over"]], [True]),
    ):
        with pytest.raises(Refusal):
            call()
    driven.step([5, 5, 5])
    assert fmu.getInteger([numbers["status"]]) == [in_c.OK]


def test_static_dials_whose_inputs_have_odd_names(tmp_path):
    features = Features(box=True, inputs=len(ODD_NAMES))
    program = small_program(features)
    path = archive(dial_code(program, 2, dict.fromkeys(ODD_NAMES, 2.0)), tmp_path)
    assert validation.validate_fmu(path) == []
    names = [variable.name for variable in fmpy.read_model_description(path).modelVariables]
    assert names[2:8] == [ODD_NAMES[0], "input_1", "input_2", "input_3", "input_4", ODD_NAMES[5]]
    starts = {ODD_NAMES[0]: 2.1, "reading_1": 5.5, "applied_2": 0.2}
    run = fmpy.simulate_fmu(path, stop_time=1, output_interval=1, start_values=starts)
    own = program.at(0.1 * np.eye(6)[0])
    expected = own.best(own.gain @ ([5, 5.5] - own.readings - 0.2 * own.feedthrough[:, 2]))
    assert [run[f"dial_{i}"][-1] for i in range(3)] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("command", "message"),
    [("no-such-cc -O1", "'no-such-cc' was not found"), ("false", "no binary")],
)
def test_a_missing_or_broken_compiler(monkeypatch, command, message):
    code = dial_code(small_program(replace(ALL, inputs=0)), 3, {})
    monkeypatch.setenv("CC", command)
    with pytest.raises(sc.InputError, match=f"C compiler.*{message}"):
        fmu_bytes(files_of(code))
