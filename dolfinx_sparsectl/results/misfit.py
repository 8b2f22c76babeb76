"""The root mean square of `track − target` in each cell, with and without control.

A random state is given by its columns: how its mean differs from the uncontrolled one, and then a
root of its covariance.
"""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from ..laws.dial_law import Wiring
from ..linalg.scalars import from_pairs
from ..reduction.joint import distribution_of
from ..reduction.scenario import ReducedScenario
from ..response.discretise import Discrete
from ..response.tracking import target_expression
from ..runtime.parallel import Array
from ..solvers.static.box_qp import minimise_in_box
from ..solvers.static.distribution import principal_root
from ..spaces.assembly import assemble_vector
from ..spaces.nodes import fill
from .setup import Setup

_SAMPLES = 4096


def free_states(scenario: ReducedScenario) -> Array:
    """The random state without control."""
    return np.insert(scenario.mode_states(), 0, 0, axis=1)


def controlled_states(scenario: ReducedScenario, controls: Array, wiring: Wiring | None) -> Array:
    """The random state under a law.

    Args:
        scenario: The reduced PDE.
        controls: Scaled: the mean and those of the leading modes, or zero and those of the dials.
        wiring: For dials.
    """
    effects = scenario.response.state(controls)
    if wiring is None:
        states = free_states(scenario)
        states[:, : effects.shape[1]] += effects
        return states
    return np.hstack([scenario.mode_states(), effects[:, 1:]]) @ _moments(scenario, wiring)


def _moments(scenario: ReducedScenario, wiring: Wiring) -> Array:
    """Of the modes' amplitudes and the dials together: the mean, and a root of the covariance."""
    law, modes = wiring.law, scenario.loads.shape[1] - 1
    sensed = len(law.readings)
    size = modes + (sensed or len(law.load))
    pairs = zip(scenario.functionals, wiring.signals if sensed else wiring.loads, strict=True)
    joint = distribution_of(scenario.response, [np.hstack(pair) for pair in pairs], size)
    noise = wiring.noise * np.eye(size)[:, modes : modes + sensed]
    amplitudes, known = np.hsplit(joint.mapped(np.eye(size), noise).draw(_SAMPLES, (0,)), [modes])
    loads = law.load + (known @ law.gain.T if sensed else known)
    samples = np.hstack([amplitudes, minimise_in_box(law.hessian, loads, law.lower, law.upper)[0]])
    mean = samples.mean(axis=0)
    root = principal_root((samples - mean).T @ (samples - mean) / len(samples))
    return scenario.response.comm.bcast(np.column_stack([mean, root]))


def error_field(setup: Setup, states: Iterable[Array]) -> fem.Function:
    """The error of one random state for each scenario, over all that observe a cell. Collective."""
    cells = fem.functionspace(setup.nodes.mesh, ("DG", 0))
    parts = zip(setup.reduction.scenarios, setup.discrete, states, strict=True)
    squares, sizes = np.sum([s.probability * _integrals(d, own, cells) for s, d, own in parts], 0)
    values = np.sqrt(np.divide(squares, sizes, out=np.zeros(len(sizes)), where=sizes > 0))
    return fill(fem.Function(cells, name="error"), np.arange(len(values)), values)


def _integrals(discrete: Discrete, states: Array, cells: fem.FunctionSpace) -> Array:
    """For each cell, those of the squared error and of one over its part of the observed region."""
    space, region = discrete.space, discrete.observe
    test = ufl.conj(ufl.TestFunction(cells))
    test = ufl.avg(test) if region.is_interior else test
    target = region.side(target_expression(space, region, discrete.track, discrete.target))
    squares = 0.0
    for index, column in enumerate(states.T):
        values = column[:, None] if index else column[:, None] + discrete.mean_state
        functions = space.functions((from_pairs(values) if discrete.is_complex else values)[:, 0])
        rest = region.side(space.substitute(discrete.track, 1, functions))
        rest = rest if index else rest - target
        squares += assemble_vector(region.integral(ufl.inner(rest, rest) * test), cells).real
    return np.array([np.maximum(squares, 0), assemble_vector(region.integral(test), cells).real])
