"""How a law's objective changes on an exact state: from higher degrees, and from shorter steps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..linalg.noise import white_noise
from ..newton.nonlinear_pde import NonlinearPDE
from ..online.signals import Failures
from ..problem.statement import Statement
from ..reduction.operating import linearised_setup
from ..reduction.range_finder import NoiseMap
from ..reduction.reduce import set_up
from ..reduction.setup import Nonlinearity, Setup
from ..runtime.errors import InputError
from ..runtime.parallel import Array, largest, total
from .richer import richer_statement
from .trial import Trial

# Two assemblies of one problem give states that agree to this share, also with iterative solves.
_SAME = 1e-6
# Two objectives that differ by more than this share of the smaller are not extrapolated.
_SETTLING = 0.5
# The most unknowns of the second richer space, in a plane and in a solid, so that a workstation
# can still factorise it.
_MOST_UNKNOWNS = {2: 600_000, 3: 150_000}

_CHANGED = (
    "A Constant or a Function of the problem has changed since it was reduced. Set it back, or "
    "pass the problem as it is now."
)


def mesh_error(trial: Trial) -> float:
    """The share by which the objective grows on an exact state. Collective.

    The law is tried at one degree more and, if that is affordable, at two more. At a re-entrant
    corner or the end of a Dirichlet condition, one degree may find only half of the error. There it
    falls like `degree⁻²`, which gives the limit. Elsewhere the last step is too small to matter.
    """
    own = _own_objective(trial)
    if not np.isfinite(own):
        raise InputError("The loop is unstable on this problem, so it has no objective to compare.")
    exact = richer_objective(trial, 1)
    if _affords_two(trial.setup):
        first, exact = exact, richer_objective(trial, 2)
        degree = max(stated.space.degree for stated in trial.setup.statements)
        ratio = ((degree + 2) / (degree + 1)) ** 2
        # A last step that is large is not yet in that regime.
        if abs(exact - first) < _SETTLING * min(exact, first):
            exact += (exact - first) / (ratio - 1)
    return _growth(own, exact)


def step_error(trial: Trial) -> float:
    """The share by which the objective over a horizon grows with exact steps. Collective.

    The law is tried with twice and four times the steps. The scheme's order gives the limit.
    """
    timing = trial.setup.statements[0].timing
    if timing is None or trial.laws[0].timeline is None:
        raise InputError("step_error needs a design over a Horizon.")
    if trial.record.summary.has_controller:
        raise InputError(
            "step_error is not supported for a controller, which is judged by the short steps of "
            "simulate, and not by those of its Horizon."
        )

    def objective(factor: int) -> float:
        stated = [
            replace(own, timing=own.timing and replace(own.timing, steps=factor * timing.steps))
            for own in trial.setup.statements
        ]
        return _objective(Trial(trial.record, _posed(trial, stated), trial.arguments))

    own, first, second = _own_objective(trial), objective(2), objective(4)
    exact = second + (second - first) / (3 if timing.theta == 0.5 else 1)
    return _growth(own, exact)


def _growth(own: float, exact: float) -> float:
    if own:
        return exact / own - 1
    return np.inf if exact else 0.0


def richer_objective(trial: Trial, degrees: int) -> float:
    """The objective of the same law, if the state has so many more `degrees`. Collective."""
    if (nonlinear := trial.setup.nonlinear) is not None and not trial.setup.courses:
        richer = _richer_nonlinear(trial, nonlinear, degrees)
        return _objective(Trial(trial.record, richer, trial.arguments))
    stated = [richer_statement(statement, degrees) for statement in trial.setup.statements]
    return _objective(Trial(trial.record, _posed(trial, stated), trial.arguments))


def _richer_nonlinear(trial: Trial, nonlinear: Nonlinearity, degrees: int) -> Setup:
    """Linearised at the present operating states, so that no PDE is solved without control."""
    with nonlinear.held():
        pairs = zip(nonlinear.pdes, nonlinear.states, strict=True)
        pdes = tuple(NonlinearPDE(richer_statement(p.stated, degrees, state)) for p, state in pairs)
    states = tuple(pde.guess for pde in pdes)
    richer = Nonlinearity(pdes, states, (None,) * len(pdes), partial(_posed, trial), 0)
    return linearised_setup(richer)


def _objective(trial: Trial) -> float:
    return trial.costs(trial.outcomes(Failures()))[0]


def _own_objective(trial: Trial) -> float:
    """The objective on the trial's own mesh and steps, if its data have not changed since."""
    setup = trial.setup
    if setup.nonlinear is not None and not setup.courses:  # It keeps the values of its data.
        return _objective(trial)
    now = _posed(trial, setup.statements)
    if setup.statements[0].residual is None:
        _require_unchanged(setup, now)
        return _objective(trial)
    # A fresh setup is linearised elsewhere, so only the true objectives can be compared.
    own, fresh = (
        t.costs(t.outcomes(Failures())) for t in (trial, Trial(trial.record, now, trial.arguments))
    )
    if abs(own[0] - fresh[0]) > _SAME * own[0] + 4 * (own[3] + fresh[3]):
        raise InputError(_CHANGED)
    return fresh[0]


def _affords_two(setup: Setup) -> bool:
    dim, spaces = setup.nodes.mesh.topology.dim, [stated.space for stated in setup.statements]
    unknowns = sum(space.rows * (1 + 2 / space.degree) ** dim for space in spaces)
    return total(setup.nodes.comm, unknowns) <= _MOST_UNKNOWNS[max(dim, 2)]


def _posed(trial: Trial, statements: Sequence[Statement]) -> Setup:
    return set_up(statements, tuple(trial.probabilities.tolist()), 0, 0, None)


def _require_unchanged(then: Setup, now: Setup) -> None:
    """The forms are assembled anew, so they must still mean what they did."""
    comm = then.nodes.comm
    for index in range(len(then.discrete)):
        for before, after in zip(_responses(then, index), _responses(now, index), strict=True):
            gap = abs(before - after) if before.shape == after.shape else np.inf
            if largest(comm, gap) > _SAME * largest(comm, abs(before)):
                raise InputError(_CHANGED)


def _responses(setup: Setup, index: int) -> list[Array]:
    """A few states that depend on all data of a scenario."""
    part = setup.discrete[index]
    response, noise_map = part.response, NoiseMap(part.response)
    control = response.state(np.ones((len(setup.nodes.rows) * (1 + part.is_complex), 1)))
    loads = noise_map.states(white_noise(noise_map.keys, 11, 1))
    runs = [
        own for c in setup.courses[index : index + 1] for own in (c.course.base, c.course.pulls)
    ]
    pull = response.weigh(response.observation.mean_misfit, 1.0)
    return [part.mean_state, control, loads, pull, *runs]
