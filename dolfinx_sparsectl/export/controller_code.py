"""The numbers of a controller, for `c/controller.c`."""

import numpy as np

from ..online.compensator import RETURNING, Compensator
from ..online.controller import ABSURD, FADING
from ..online.handover import left_by_schedule, taken_over
from ..online.innovations import InnovationMonitor
from ..online.ndarrays import Array, padded
from ..online.plan import ControllerPlan
from ..online.signals import Failures
from .c_text import Definition
from .controller_examples import controller_examples
from .law_code import LawCode, Workload


def controller_code(plan: ControllerPlan) -> LawCode:
    """The controller of the whole hardware."""
    law = plan.whole
    # C has no empty arrays, so a controller without a state gets one that stays zero.
    states = max(len(law.A), 1)
    switches = {
        "HAS_SUMS": law.sums > 0,
        "HAS_RATE_LIMIT": law.max_steps is not None,
        "HAS_BRAKING": _brakes(law),
        "HAS_SCHEDULE": plan.schedule is not None,
    }
    sizes = [
        Definition("STATES", "The entries of the controller's state.", states),
        Definition(
            "PERIOD", "The time between two steps, in the model's unit.", float(plan.period)
        ),
        Definition("DELAY", "The periods until the dials are to take effect.", int(plan.delay)),
    ]
    constants = [*_linear(plan, states), *_limited(plan, states), *_takeover(plan, states)]
    if plan.inputs:
        constants += _planning(plan, states)
    readings = law.mean_readings
    applied = law.mean_dials
    if plan.schedule is not None:
        calls = len(plan.schedule.dials) - int(plan.delay)
        sizes += [Definition("SCHEDULED", "The steps that follow the schedule.", calls)]
        constants += _scheduled(plan, states)
        readings = plan.schedule.readings[0]
        applied = plan.blueprint.limits.off()
    return LawCode(
        template="controller",
        switches=switches,
        sizes=sizes,
        constants=constants,
        limits=plan.blueprint.limits,
        sensors=plan.reading_shape[0],
        inputs=plan.inputs,
        readings=readings,
        applied=applied,
        dials=law.mean_dials,
        period=float(plan.period),
        workload=_workload(plan, states),
        examples=controller_examples(plan),
    )


def _brakes(law: Compensator) -> bool:
    return law.max_steps is not None and law.braking > 0


def _linear(plan: ControllerPlan, states: int) -> list[Definition]:
    """What the controller needs inside its limits."""
    law = plan.whole
    dials, readings = law.D.shape
    return [
        Definition("READINGS_AT_REST", "The readings under those dials.", law.mean_readings),
        Definition("A", "From z to the next z.", padded(law.A, states, states)),
        Definition("B", "From the readings to the next z.", padded(law.B, states, readings)),
        Definition("C", "From z to the dials.", padded(law.C, dials, states)),
        Definition("D", "From the readings to the dials.", law.D),
        Definition(
            "PREDICTION",
            "From z to the readings that it expects.",
            padded(law.prediction, readings, states),
        ),
        Definition(
            "FAULT",
            "What a dial that acted otherwise than was due adds to z.",
            padded(law.applied, states, dials),
        ),
        Definition(
            "PLAUSIBLE",
            "The most by which one innovation counts towards the bias.",
            InnovationMonitor(plan.blueprint.plants, law).reach,
        ),
        Definition(
            "ABSURD",
            "A larger reading is taken as missing.",
            ABSURD * (abs(law.mean_readings) + law.spread),
        ),
        Definition("FADING", "What a period leaves of a jump, and of an old innovation.", FADING),
    ]


def _limited(plan: ControllerPlan, states: int) -> list[Definition]:
    """What it needs at its limits."""
    law = plan.whole
    dials = len(law.D)
    is_held = law.limits.lower == law.limits.upper
    constants = [
        Definition("IS_HELD", "The dials that stay as planned, whatever the readings.", is_held),
        Definition("METRIC", "The norm in which the dials are nearest to the wish.", law.metric),
        Definition(
            "WINDUP",
            "What the dials less the wish add to the next z.",
            padded(law.windup, states, dials),
        ),
    ]
    if law.sum_metric is not None:
        constants += [
            Definition("SUM_METRIC", "The norm in which the sums stop at a limit.", law.sum_metric),
            Definition("DEEP", "A wish is far beyond this squared distance.", float(law.depth)),
            Definition("RETURNING", "It returns if it covers this share in a period.", RETURNING),
        ]
    if law.max_steps is not None:
        meaning = "The most that each dial changes in a period."
        constants += [Definition("MOST_CHANGE", meaning, law.max_steps)]
    if _brakes(law):
        constants += [Definition("BRAKING", "How early the dials turn back.", float(law.braking))]
    if _brakes(law) or law.sums:
        own = law.estimator
        speed = padded(own.C + own.D @ own.prediction, dials, states)
        meaning = "From a change of z to that of the wish. Sums do not count."
        constants += [Definition("SPEED", meaning, speed)]
    return constants


def _takeover(plan: ControllerPlan, states: int) -> list[Definition]:
    """`taken_over` is linear, so its answers to unit vectors are its matrices."""
    law, gain = plan.whole, plan.blueprint.mean.gain
    readings, dials = gain.shape
    answers = [
        taken_over(law, gain, unit[dials:], unit[:dials]) for unit in np.eye(dials + readings)
    ]

    def matrix(which: int) -> Array:
        return padded(np.array([pair[which] for pair in answers]).T, states, dials + readings)

    constants = [
        Definition("READINGS_PER_DIAL", "How the dials move the settled readings.", gain),
        Definition("TAKEN_OVER", "From settled dials, and then readings, to z.", matrix(0)),
        Definition("IDENTITY", "The plain norm of the dials.", np.eye(dials)),
    ]
    if law.sums:
        constants += [Definition("PASSING", "From the same to the passing part of z.", matrix(1))]
    return constants


def _planning(plan: ControllerPlan, states: int) -> list[Definition]:
    """What it needs when the inputs change."""
    law, mean = plan.whole, plan.blueprint.mean
    assert mean.input_loads is not None and mean.input_readings is not None
    offset = law.mean_dials - plan.blueprint.setting().mean_dials
    settled = padded(plan.settled(Failures()), states, len(law.D) + len(plan.inputs))
    return [
        Definition(
            "HESSIAN", "The planned dials x minimise x' HESSIAN x / 2 - load' x.", mean.hessian
        ),
        Definition("LOAD", "That load, for the inputs of the design.", mean.load),
        Definition("LOAD_PER_INPUT", "What each input adds to it.", mean.input_loads),
        Definition("PLAN_OFFSET", "How far from that minimum the controller rests.", offset),
        Definition("READINGS_PER_INPUT", "How the inputs move the readings.", mean.input_readings),
        Definition("SETTLED", "How far the dials, and then the inputs, move z at rest.", settled),
    ]


def _scheduled(plan: ControllerPlan, states: int) -> list[Definition]:
    """What it needs to follow a schedule, and to leave it."""
    assert plan.schedule is not None
    dials = plan.schedule.dials[plan.delay :]
    readings = plan.schedule.readings[: len(dials)]
    left = padded(left_by_schedule(plan, Failures())[None], 1, states)[0]
    return [
        Definition("DIALS_OFF", "The dials before the schedule.", plan.blueprint.limits.off()),
        Definition("DIAL_SCHEDULE", "The planned answer of each step.", dials),
        Definition("READING_SCHEDULE", "The planned readings of each step.", readings),
        Definition("LEFT_BY_SCHEDULE", "How far from rest the schedule leaves z.", left),
    ]


def _workload(plan: ControllerPlan, states: int) -> Workload:
    """Counted from `c/controller.c`, with each optional part at its most."""
    law = plan.whole
    dials, readings = law.D.shape
    inputs = len(plan.inputs)
    # One program finds the dials, and one bridges a takeover. Inputs take two, and the sums one.
    programs = 2 + 2 * bool(inputs) + bool(law.sums)
    products = (states + dials + readings) ** 2 + (2 * states + programs * dials + 8) * dials
    if law.sums:
        products += (states + 2 * readings + dials) * states + (dials + 2) * dials
    if inputs:
        products += (2 * states + dials + readings + 1) * (dials + inputs)
    state = 2 * states + 2 * readings + (plan.delay + 4) * dials + inputs + 1
    return Workload(programs, products, 2 * state + 4 * states + 3 * readings + 21 * dials + inputs)
