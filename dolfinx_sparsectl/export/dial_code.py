"""The numbers of static dials, for `c/dials.c`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..online.limits import Limits
from ..online.ndarrays import Array, Mask
from ..runtime.errors import InputError
from .c_text import Definition
from .examples import Example, Examples, scatter, telling_inputs, without_sensor
from .law_code import LawCode, Workload

# Jacobi's method converges quadratically, and takes under ten sweeps as a rule.
_MOST_SWEEPS = 30
# The readings of the test vectors scatter by so many times their standard deviation.
_SIZES = (1.0, 1.0, 1.0, 3.0, 10.0, 10.0, 100.0, 100.0)


@dataclass(frozen=True, kw_only=True)  # To a type checker, this makes the fields read-only.
class StaticProgram(Protocol):
    """What the export reads of a `DialProgram`, which describes these."""

    hessian: Array
    load: Array
    limits: Limits
    readings: Array
    feedthrough: Array
    gain: Array
    variance: Array
    noise: Array | None
    sensitivity: Array | None
    load_sensitivity: Array | None
    input_loads: Array | None
    input_readings: Array | None

    @property
    def is_constant(self) -> bool:
        """Whether the dials follow neither readings nor loads."""

    def best(self, delta: Array) -> Array:
        """The best dials after a change of the load."""

    def at(self, change: Array) -> "StaticProgram":
        """The program after a change of the known inputs."""

    def restricted(self, dials: Mask, readings: Mask) -> "StaticProgram":
        """The best program that uses only the marked rows."""


def dial_code(program: StaticProgram, sensors: int, inputs: Mapping[str, float]) -> LawCode:
    """The law of so many sensors, with the known inputs at their values in the design."""
    if not sensors and not program.is_constant:
        raise InputError(
            "These dials are told the loads, which export cannot take. Pass sensors= to place."
        )
    dials, readings = program.gain.shape
    constants = [
        Definition("HESSIAN", "The dials x minimise x' HESSIAN x / 2 - load' x.", program.hessian),
        Definition("LOAD", "That load, for the mean loads on the plant.", program.load),
    ]
    if inputs:
        assert program.input_loads is not None
        constants += [Definition("LOAD_PER_INPUT", "What each input adds.", program.input_loads)]
    if inputs and sensors:
        assert program.input_readings is not None
        meaning = "How the inputs move the readings."
        constants += [Definition("READINGS_PER_INPUT", meaning, program.input_readings)]
    if sensors:
        constants += _estimation(program)
    sweep = readings * (readings - 1) // 2 * (7 * readings + 20)
    workload = Workload(
        programs=1,
        products=(dials + readings) * (len(inputs) + 2 * readings) + readings * dials,
        stack=readings**2 + 4 * readings + 2 * dials + len(inputs),
        if_missing=_MOST_SWEEPS * sweep,
    )
    return LawCode(
        template="dials",
        switches={},
        sizes=(),
        constants=constants,
        limits=program.limits,
        sensors=sensors,
        inputs=inputs,
        readings=program.readings,
        applied=np.zeros(dials),
        dials=program.best(np.zeros(dials)),
        period=None,
        workload=workload,
        examples=_examples(program, sensors, inputs),
    )


def _root(program: StaticProgram) -> Array:
    """The innovation per unit of the random coordinates, and then of the sensors' errors."""
    if program.noise is None or program.sensitivity is None:
        raise InputError(
            "export needs the covariance of the readings, which a save of format version 2 does "
            "not hold. Place the design again, with fixed=."
        )
    return np.hstack([program.sensitivity, np.diag(program.noise)])


def _estimation(program: StaticProgram) -> list[Definition]:
    """From the readings to the load, with all sensors and with any that are left."""
    root = _root(program)
    assert program.load_sensitivity is not None
    deviations = np.linalg.norm(root, axis=1)
    weights = np.divide(1, deviations, out=np.zeros(len(root)), where=deviations > 0)
    # The readings see no more random coordinates than they are many.
    seen, triangle = np.linalg.qr((weights[:, None] * root).T)
    loads = program.load_sensitivity @ seen[: program.load_sensitivity.shape[1]]
    return [
        Definition("READINGS_AT_ZERO", "The mean readings with all dials zero.", program.readings),
        Definition("READINGS_PER_DIAL", "How the dials move the readings.", program.feedthrough),
        Definition("GAIN", "What the innovation adds to the load.", program.gain),
        Definition("WEIGHTS", "One over each innovation's standard deviation.", weights),
        Definition("ROOT", "A root of the correlation of the innovations.", triangle.T),
        Definition("LOAD_PER_ESTIMATE", "What that root's coordinates add to the load.", loads),
        Definition("MOST_SWEEPS", "The bound on Jacobi's method.", _MOST_SWEEPS),
    ]


def _examples(program: StaticProgram, sensors: int, inputs: Mapping[str, float]) -> Examples:
    """Calls with and without applied dials, inputs and a missing sensor."""
    dials, count = program.gain.shape
    usual = np.sqrt(program.variance) + 0.1 * abs(program.best(np.zeros(dials)))
    deviations = np.linalg.norm(_root(program), axis=1) if sensors else np.zeros(0)
    calls = []
    for index, size in enumerate(_SIZES):
        own, values = program, None
        if inputs and index % 4:
            assert program.input_loads is not None
            design = np.array([*inputs.values()])
            change = telling_inputs(program.hessian, program.input_loads, size * usual)
            values = design + change * scatter(index, len(inputs))
            own = program.at(values - design)
        applied = usual * scatter(index, dials) if index else None
        expected = own.readings if applied is None else own.readings + own.feedthrough @ applied
        readings = expected + size * deviations * scatter(index, count)
        innovation = readings - expected
        if sensors and index % 3 == 2:
            readings = without_sensor(readings, index // 3 % sensors, sensors)
            working = np.isfinite(readings).reshape(sensors, -1).all(axis=1)
            own = own.restricted(np.ones(dials, dtype=bool), np.repeat(working, count // sensors))
        calls.append(Example("STEP", readings, values, applied, own.best(own.gain @ innovation)))
    return Examples(calls, [program.hessian])
