"""How a law's objective changes on an exact state, estimated from a state of higher degree."""

from collections.abc import Sequence

import numpy as np

from ..laws.failures import Failures
from ..linalg.noise import white_noise
from ..placement.reduce import set_up
from ..problem.statement import Statement
from ..reduction.modes import NoiseMap
from ..response.discretise import Discrete
from ..results.setup import Setup
from ..runtime.errors import InputError
from ..runtime.parallel import Array, largest
from .richer import richer_statement
from .trial import Trial

# Two assemblies of one problem give states that agree to this share, also with iterative solves.
_SAME = 1e-6


def mesh_error(trial: Trial, degrees: int = 1) -> float:
    """The share by which the objective grows if the state has more `degrees`. Collective."""
    setup = trial.setup
    _require_unchanged(setup, _posed(trial, setup.statements))
    own = trial.costs(trial.outcomes(Failures()))[0]
    if not np.isfinite(own):
        raise InputError("The loop is unstable on this problem, so it has no objective to compare.")
    rich = _posed(trial, [richer_statement(stated, degrees) for stated in setup.statements])
    other = Trial(trial.specimen, rich, trial.choices)
    richer = other.costs(other.outcomes(Failures()))[0]
    return richer / own - 1 if own else np.inf if richer else 0.0


def _posed(trial: Trial, statements: Sequence[Statement]) -> Setup:
    return set_up(statements, tuple(trial.probabilities.tolist()), 0, 0, None)


def _require_unchanged(then: Setup, now: Setup) -> None:
    """The forms are assembled anew, so they must still mean what they did."""
    comm = then.nodes.comm
    for old, new in zip(then.discrete, now.discrete, strict=True):
        for before, after in zip(_responses(then, old), _responses(now, new), strict=True):
            gap = abs(before - after) if before.shape == after.shape else np.inf
            if largest(comm, gap) > _SAME * largest(comm, abs(before)):
                raise InputError(
                    "A Constant or a Function of the problem has changed since it was reduced. Set "
                    "it back, or pass the problem as it is now."
                )


def _responses(setup: Setup, part: Discrete) -> list[Array]:
    """A few states that depend on all data of a scenario."""
    response, noise_map = part.response, NoiseMap(part.response)
    control = response.state(np.ones((len(setup.nodes.rows) * (1 + part.is_complex), 1)))
    loads = noise_map.misfits(white_noise(noise_map.keys, 11, 1))
    return [part.mean_state, control, loads, response.weigh(response.observation.mean_misfit, 1.0)]
