"""What all designs over a horizon do first and last: make the models, and judge the laws."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from ..evaluation.trial import Trial, TrialArguments
from ..laws.projection import projections_of
from ..laws.record import LawRecord
from ..laws.timeline import Timeline
from ..linalg.sparse import LinearMap
from ..online.signals import Failures
from ..reduction.course_model import CourseModel
from ..reduction.range_finder import NoiseMap
from ..reduction.setup import Setup
from ..runtime import checks
from ..runtime.errors import SolverError
from ..runtime.parallel import Array
from ..runtime.progress import log, stage, warn
from ..solvers.core.solution import Certificate
from ..spaces.assembly import assemble_scalar
from .course_law import CourseLaw
from .course_loops import Judged
from .course_summary import horizon_parameters
from .load_batches import LoadBatches

# The sweeps give the objective to about this share of the one without control.
_ROUND_OFF = 1e-15


def course_models(
    setup: Setup, ports: Sequence[LinearMap], samples: int | None, seed: int
) -> tuple[list[CourseModel], int]:
    """A model of each scenario, and how many samples they have, unless they have all outcomes.

    Args:
        setup: The horizon.
        ports: For each scenario, the map from scaled controls to loads.
        samples: How many stand for the loads, if the control is not affine. It is zero for an
            affine control, and `None` for one that does not respond to the loads.
        seed: The seed of the samples.
    """
    models, drawn, comm = [], 0, setup.nodes.comm
    for modes, own, chance in zip(setup.courses, ports, setup.probabilities, strict=True):
        batches, rest = LoadBatches.moments(modes.count), modes.omitted
        if samples is None:
            batches, rest = LoadBatches(batches.columns[:, :1], np.ones(1), 1), modes.variance
        elif samples and modes.count:
            noise = NoiseMap(modes.course.response)
            loads = comm.bcast(noise.distribution(modes.directions, 1e-20))
            batches = LoadBatches.for_design(comm, loads, samples, seed)
            drawn = max(drawn, 0 if loads.is_listed else len(batches.weights))
        runs = (batches.columns, chance * batches.weights)
        models.append(CourseModel(modes.loading, *runs, own, chance * rest / 2))
    return models, drawn


def common_fields(setup: Setup, scenario: int, shapes: Array, responds: bool) -> dict[str, Any]:
    """The fields of any `CourseLaw` with these shapes, before it is judged."""
    modes = setup.courses[scenario]
    timing, count = modes.course.timing, modes.count * responds
    functionals = [own[:, :count] for own in modes.functionals]
    return {
        "probability": setup.probabilities[scenario],
        "projections": projections_of(setup.discrete[scenario], functionals),
        "controls": np.insert(shapes, 0, 0, axis=1),
        "modes": count,
        "is_complete": not responds or modes.omitted <= 1e-12 * modes.variance,
        "mean": np.zeros(len(shapes)),
        "variance": np.zeros(len(shapes)),
        "timeline": Timeline(timing.end, np.zeros((timing.steps, 0)), np.zeros(timing.steps)),
    }


def design_figures(
    setup: Setup, certificate: Certificate, shortfall: str, parameters: dict[str, Any]
) -> dict[str, Any]:
    """The entries of a summary that all kinds share, with a warning if the solver fell short."""
    timing, comm = setup.courses[0].course.timing, setup.nodes.comm
    if shortfall:
        message = f"The design over the horizon did not converge: {shortfall}."
        warn(comm, f"{message} The relative gap is {min(certificate.gap, 1):.1e}.")
    uncontrolled = float(np.dot(setup.probabilities, [own.uncontrolled for own in setup.courses]))
    return {
        "parameters": parameters | horizon_parameters(timing),
        "alpha": setup.reduction.cost.alpha,
        "objective": certificate.objective,
        "uncontrolled_objective": uncontrolled,
        "tracking_error": certificate.tracking,
        "effort": 0.0,
        "gap": min(certificate.gap, 1.0),  # No objective is below zero.
        "mode_error": 0.0,
        "converged": not shortfall,
    }


def judged_record(
    record: LawRecord, finish: Callable[[Sequence[Judged]], tuple[dict[str, Any], list[Any]]]
) -> LawRecord:
    """A record with the figures that its laws achieve by true sweeps. Collective.

    Args:
        record: The laws, and the solver's own figures.
        finish: Gives further entries of the summary, and for each law its mean, its variance and
            its schedule.
    """
    record, judged = with_true_costs(record)
    setup, objective = record.setup, record.summary.objective
    assert setup is not None
    _check_round_off(setup, objective)
    entries, moments = finish(judged)
    laws = []
    for law, (mean, variance, schedule) in zip(record.laws, moments, strict=True):
        assert isinstance(law, CourseLaw) and law.timeline is not None
        timeline = replace(law.timeline, schedule=schedule)
        laws.append(replace(law, mean=mean, variance=np.maximum(variance, 0), timeline=timeline))
    lost = setup.omitted_variance / 2 * any(law.modes for law in laws)
    mode_error = lost / objective if objective > 0 else 0.0
    if (bound := record.summary.lower_bound) is not None:
        bound = checks.at_most("The lower bound", bound, objective, 1e-7 * objective)
    summary = replace(record.summary, mode_error=mode_error, lower_bound=bound, **entries)
    log(setup.nodes.comm, f"{summary.method}: objective {objective:.9e}")
    return replace(record, summary=summary, laws=laws)


def with_true_costs(record: LawRecord) -> tuple[LawRecord, list[Judged]]:
    """A record with the costs of its laws on its own setup, and their judgements. Collective."""
    setup = record.setup
    assert setup is not None
    trial = Trial(record, setup, TrialArguments())
    loops: Any = trial.loops
    with stage("certify"):
        judged = [loop.judged(Failures()) for loop in loops.loops]
    objective, tracking, effort, error = trial.costs([own.outcome for own in judged])
    laws = []
    for index, (law, own) in enumerate(zip(record.laws, judged, strict=True)):
        assert law.timeline is not None
        timeline = replace(law.timeline, squares=mean_squares(setup, index, own.costs))
        laws.append(replace(law, timeline=timeline))
    summary = replace(
        record.summary,
        objective=objective,
        tracking_error=tracking,
        effort=effort,
        standard_error=error,
    )
    return replace(record, summary=summary, laws=laws), judged


def mean_squares(setup: Setup, scenario: int, costs: Array) -> Array:
    """From tracking costs to mean squares of the error over the observed region. Collective."""
    return 2 * costs / assemble_scalar(setup.discrete[scenario].observe.integral(ufl.as_ufl(1.0)))


def _check_round_off(setup: Setup, objective: float) -> None:
    base = [
        own.course.weights @ own.course.costs / own.course.timing.steps for own in setup.courses
    ]
    error = _ROUND_OFF * float(np.dot(setup.probabilities, base))
    cause = "The state without control is too far from the target, as it is if the PDE grows fast"
    if error > objective / 10 and error:
        raise SolverError(f"The objective is lost in round-off. {cause}.")
    if error > 1e-5 * objective:
        warn(setup.nodes.comm, f"Round-off may change the objective by {error:.0e}. {cause}.")
