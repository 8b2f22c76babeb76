"""The loop that serves every call: linearise, design, settle the true PDE, and again."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..linalg.noise import white_noise
from ..newton.load_cases import LoadCase
from ..reduction.operating import relinearised, settled_under
from ..reduction.range_finder import NoiseMap
from ..reduction.setup import Setup
from ..results.result import Result, record_of
from ..runtime.errors import NewtonError, SingularOperatorError
from ..runtime.parallel import Array, total
from ..runtime.progress import log, warn
from .aitken import Change, aitken_share

# How far a linearisation may be from the one at its design's state: for a design that true
# adjoints or a later loop will correct, and for one that stays. A design loses about the square.
ROUGH, CLOSE = 5e-2, 2e-3
_MOST_ROUNDS = 15

# Designs on one linearisation.
MakeDesign = Callable[[Setup], Result]


@dataclass(frozen=True)
class LinearDesign:
    """A design on one linearisation.

    Attributes:
        result: The design, with the figures of that linearisation.
        warnings: What it has warned of, which is held back until it is chosen.
        rounds: The linearisations that led to it.
        mismatch: How far that at its own mean state is from the one that it was made on.
    """

    result: Result
    warnings: tuple[warnings.WarningMessage, ...]
    rounds: int = 1
    mismatch: float = np.inf

    @classmethod
    def of(cls, design: MakeDesign, setup: Setup, rounds: int = 1) -> "LinearDesign":
        """Make one. Collective."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return cls(design(setup), tuple(caught), rounds)

    @property
    def setup(self) -> Setup:
        """The linearisation."""
        setup = record_of(self.result).setup
        assert setup is not None
        return setup

    def warn(self) -> None:
        """Issue the warnings."""
        for own in self.warnings:
            warn(self.setup.nodes.comm, str(own.message), own.category)


def mean_loads(result: Result) -> list[Array]:
    """The load of the mean control in each scenario of its own problem. Collective."""
    record = record_of(result)
    assert record.setup is not None
    testbed = record.testbed(record.setup, record.installation)
    return [law.mean_loads(testbed, index) for index, law in enumerate(record.laws)]


def relinearise(
    design: MakeDesign,
    start: Setup | LinearDesign,
    tolerance: float,
    most_rounds: int = _MOST_ROUNDS,
) -> list[LinearDesign]:
    """Design until the linearisation is that of the design's own mean state. Collective.

    Args:
        design: Designs on a linearisation.
        start: The first linearisation, or the design on it.
        tolerance: The `mismatch` to reach.
        most_rounds: The most designs.

    Returns:
        The last few designs, by falling `mismatch`. There is just one if that met the tolerance.
    """
    own = start if isinstance(start, LinearDesign) else LinearDesign.of(design, start)
    kept: list[LinearDesign] = []
    share = 1.0
    before: list[Array] | None = None
    for number in range(1, most_rounds + 1):
        setup = own.setup
        assert setup.nonlinear is not None
        states, mismatch = _next_states(own.result, setup)
        own = replace(own, mismatch=mismatch)
        log(setup.nodes.comm, f"linearisation {own.rounds}: mismatch {mismatch:.1e}")
        if mismatch <= tolerance:
            return [own]
        kept = [*kept[-2:], own]
        if number < most_rounds:
            points = setup.nonlinear.states
            steps = [new - old for old, new in zip(points, states, strict=True)]
            if mismatch == np.inf:
                share = 0.5
            elif before is not None:
                share = aitken_share(partial(_dot, setup), share, before, steps)
            before = steps if mismatch < np.inf else None
            pairs = zip(points, steps, strict=True)
            setup = relinearised(setup, [old + share * step for old, step in pairs])
            own = LinearDesign.of(design, setup, own.rounds + 1)
    return sorted(kept, key=lambda design: -design.mismatch)


def _dot(setup: Setup, left: Change, right: Change) -> float:
    """The product of what is tracked of two changes of all scenarios' states."""
    parts = zip(setup.discrete, left, right, strict=True)
    return sum(total(setup.nodes.comm, a * own.response.weigh(b)) for own, a, b in parts)


def _next_states(result: Result, setup: Setup) -> tuple[list[Array], float]:
    """The true mean states under a design, and its mismatch. Failing that, those it predicts."""
    loads = mean_loads(result)
    changes = [own.response.operator.apply(f) for own, f in zip(setup.discrete, loads, strict=True)]
    predicted = [
        own.mean_state + change for own, change in zip(setup.discrete, changes, strict=True)
    ]
    try:
        states = settled_under(setup, loads)
        drift = max(drift_to(setup, index, state) for index, state in enumerate(states))
    except (NewtonError, SingularOperatorError):
        return predicted, np.inf
    biases = [
        _square(setup, i, a - b) for i, (a, b) in enumerate(zip(states, predicted, strict=True))
    ]
    bias = float(np.dot(setup.probabilities, biases))
    # A tracking that is perfect leaves round-off to compare with.
    scale = 2 * result.objective + 1e-14 * abs(setup.reduction.problem().uncontrolled)
    return states, max(drift, np.sqrt(bias / scale) if scale > 0 else 0.0)


def drift_to(setup: Setup, index: int, state: Array) -> float:
    """By what share the responses to a control and to the sources differ at another state."""
    assert setup.nonlinear is not None
    pde, response = setup.nonlinear.pdes[index], setup.discrete[index].response
    cost, noise = setup.reduction.cost, NoiseMap(response)
    even = np.sqrt(cost.per_row(cost.weights))[:, None]
    loads = response.actuation.apply(even * (1 + white_noise(setup.nodes.keys(), 17, 1)))
    draw = white_noise(noise.keys, 17, 1)
    old = response.operator.apply(np.hstack([loads, noise.loads(draw)]))
    with setup.nonlinear.held():
        jacobian = pde.jacobian(state, LoadCase())
        random, values = np.zeros((2, len(state), 1))
        if response.forcings:
            random, values = pde.source_loads(state, LoadCase(), noise.deviations(draw))
        new = pde.solve_linear(jacobian, np.hstack([loads, random - jacobian.apply(values)]))
    jacobian.destroy()
    new[:, 1:] += values
    shares = [0.0]
    for before, after in zip(old.T[:, :, None], new.T[:, :, None], strict=True):
        if size := max(_square(setup, index, before), _square(setup, index, after)):
            shares.append(_square(setup, index, after - before) / size)
    return float(np.sqrt(max(shares)))


def _square(setup: Setup, index: int, change: Array) -> float:
    """The squared norm of what is tracked of a change of the state."""
    response = setup.discrete[index].response
    return max(total(response.comm, change * response.weigh(change)), 0.0)
