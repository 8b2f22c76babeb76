"""The root mean square of `track − target` in each cell, with and without control.

A random state is given by its columns: how its mean differs from the uncontrolled one, and then a
root of its covariance.
"""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from ..linalg.scalars import from_pairs
from ..reduction.setup import Setup
from ..response.discretise import Discrete
from ..response.tracking import target_expression
from ..runtime.parallel import Array
from ..spaces.assembly import assemble_vector, owned_size, vector_assembler
from ..spaces.nodes import fill


def error_field(setup: Setup, states: Iterable[Array]) -> fem.Function:
    """The error of one random state for each scenario, over all that observe a cell. Collective."""
    cells = fem.functionspace(setup.nodes.mesh, ("DG", 0))
    parts = zip(setup.probabilities, setup.discrete, states, strict=True)
    squares, sizes = np.sum([p * _integrals(d, own, cells) for p, d, own in parts], 0)
    values = np.sqrt(np.divide(squares, sizes, out=np.zeros(len(sizes)), where=sizes > 0))
    return fill(fem.Function(cells, name="error"), np.arange(len(values)), values)


def _integrals(discrete: Discrete, states: Array, cells: fem.FunctionSpace) -> Array:
    """For each cell, the integrals of the squared error and of one over its observed part."""
    space, region = discrete.space, discrete.observe
    test = ufl.conj(ufl.TestFunction(cells))
    test = ufl.avg(test) if region.is_interior else test
    target = region.side(target_expression(space, region, discrete.track, discrete.target))
    functions = space.functions(np.zeros(space.rows))
    reached = region.side(space.substitute(discrete.track, 1, functions))
    forms = (region.integral(ufl.inner(own, own) * test) for own in (reached - target, reached))
    of_mean, of_change = (vector_assembler(form, cells) for form in forms)
    squares = np.zeros(owned_size(cells))
    for index, column in enumerate(states.T):
        values = column[:, None] if index else column[:, None] + discrete.mean_state
        values = (from_pairs(values) if discrete.is_complex else values)[:, 0]
        for function, part in zip(functions, np.split(values, space.starts[1:-1]), strict=True):
            fill(function, np.arange(len(part)), part)
        squares += (of_change if index else of_mean)().real
    return np.array([np.maximum(squares, 0), assemble_vector(region.integral(test), cells).real])
