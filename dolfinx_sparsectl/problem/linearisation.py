"""The linear problem that a nonlinear one becomes at an operating point."""

from dataclasses import replace

import ufl
from dolfinx import fem

from ..linalg.sparse import Product
from ..runtime.parallel import Array
from ..spaces.nodes import fill
from ..spaces.state import StateSpace
from ..uncertainty.source import Disturbance, Effect
from .residual import applied, derivative
from .statement import Statement


def linearised(stated: Statement, state: Array) -> Statement:
    """The linear problem about a column `state` and the mean coefficients. Collective.

    Its states are absolute: `a = J` and `L = L − F + J y₀`. `rate` and `inertia` are those at y₀,
    and a random coefficient becomes the load `−∂F/∂m (m − m̄)`. The forms still hold the user's
    other Constants and Functions.
    """
    residual = stated.residual
    assert residual is not None
    point = stated.space.functions(state[:, 0])[0]
    means, varying = {}, {}
    for index, background in residual.backgrounds.items():
        means[index], varying[index] = mean_coefficient(stated, index, background)
    form = residual.at(residual.form, point, means)
    jacobian = derivative(form, point)
    loads = applied(jacobian, point) - form
    sources = list(stated.sources)
    for index, mean in means.items():
        slope = derivative(form, mean)
        sources[index] = as_load(sources[index], slope)
        if slope.arguments():
            loads += applied(slope, varying[index])
    rate, inertia = (
        None if own is None else residual.at(own, point, means)
        for own in (residual.rate, residual.inertia)
    )
    return replace(
        stated,
        a=jacobian,
        L=loads if stated.L is None else stated.L + loads,
        rate=rate,
        inertia=inertia,
        sources=tuple(sources),
        residual=None,
    )


def mean_coefficient(
    stated: Statement, index: int, background: fem.Function
) -> tuple[fem.Function, fem.Function]:
    """The mean of a source's coefficient, and the same with zeros outside its field's region."""
    source = stated.sources[index]
    assert source.assignment is not None
    rows = source.assignment.nodes.rows
    values = source.assignment.matrix.apply(source.moments(stated.options).mean[:, None])[:, 0]
    mean = background.copy()
    mean.x.array[rows] = values
    mean.x.scatter_forward()
    return mean, fill(background.copy(), rows, values)


def as_load(source: Disturbance, slope: ufl.Form) -> Disturbance:
    """A random coefficient as the load `−slope(m, v)`, given the derivative of F by it."""
    assignment = source.assignment
    assert assignment is not None

    def effect(space: StateSpace) -> Effect:
        return Effect(Product(space.coupling(-slope, assignment.nodes), assignment.matrix))

    return replace(source, effect=effect, assignment=None)
