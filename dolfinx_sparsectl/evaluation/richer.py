"""A problem posed again for a state of higher degree, on the same mesh and with the same data."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..linalg.scalars import Scalars
from ..linalg.sparse import Product, SparseMatrix
from ..problem.residual import Residual
from ..problem.statement import Statement
from ..runtime.parallel import Array, Indices
from ..spaces.assembly import owned_size
from ..spaces.conditions import read_condition
from ..spaces.nodes import Nodes
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..uncertainty.source import Disturbance, Effect
from .prolongation import Prolongation, raised_space


class _Restating(StateSpace):
    """Assembles forms that were written with the test function of the poorer space."""

    def __init__(self, space: StateSpace, degrees: int) -> None:
        super().__init__(space.blocks, space.blocked)
        self._degrees = degrees

    def restated(self, item: Any, numbers: tuple[int, ...] = (0, 1)) -> Any:
        """A form or an expression with our test (0) and trial (1) functions, or `None`."""
        for number in () if item is None else numbers:
            item = self.substitute(item, number, self.arguments(number))
        if not isinstance(item, ufl.Form):
            return item
        rules = (_raised_rule(i.metadata(), i.integrand(), self._degrees) for i in item.integrals())
        pairs = zip(item.integrals(), rules, strict=True)
        return ufl.Form([integral.reconstruct(metadata=rule) for integral, rule in pairs])

    def vector(self, form: ufl.Form) -> Scalars:
        return super().vector(self.restated(form, (0,)))

    def coupling(self, form: ufl.Form, nodes: Nodes) -> SparseMatrix:
        return super().coupling(self.restated(form, (0,)), nodes)


def _raised_rule(rule: dict[str, Any], integrand: Any, degrees: int) -> dict[str, Any]:
    """The user's rule of integration, for products of functions with so many more degrees."""
    elements = [function.ufl_element() for function in extract_coefficients(integrand)]
    if any(getattr(element, "is_quadrature", False) for element in elements):
        return rule  # The data exist only at its points.
    if rule.get("quadrature_rule") in ("vertex", "custom"):
        return {}
    if rule.get("quadrature_degree", -1) >= 0:
        return rule | {"quadrature_degree": rule["quadrature_degree"] + 2 * degrees}
    return rule


def _raised_region(region: Region, data: list[Any], degrees: int) -> Region:
    rule = region.measure.metadata()
    for item in data:
        if isinstance(item, ufl.core.expr.Expr) and _raised_rule(rule, item, degrees) is rule:
            return region
    raised = copy(region)
    raised.measure = region.measure.reconstruct(metadata=_raised_rule(rule, ufl.zero(), degrees))
    return raised


def richer_statement(stated: Statement, degrees: int, guess: Array | None = None) -> Statement:
    """The same problem, with so many more `degrees` in every field of the state. Collective.

    The control, the random fields and the Dirichlet values keep their spaces. A nonlinear PDE
    starts from the state `guess`, or else from its own first guess.
    """
    poor, rich = stated.space, raised_space(stated.space, degrees)
    restating, prolongation = _Restating(rich, degrees), Prolongation(poor, rich)
    bcs = []
    for bc in stated.bcs:
        rows, given = read_condition(bc, poor, "bcs")
        values = np.zeros((poor.rows, 1), given.dtype)
        values[rows, 0] = given
        fixed = prolongation.fixed_rows(rows)
        bcs += _conditions(rich, fixed, prolongation.apply(values)[:, 0])
    members = []
    for parts in stated.nullspace:
        members.append(tuple(rich.functions(prolongation.apply(poor.column(parts))[:, 0])))
    effects = (partial(_effect, source, poor, restating, prolongation) for source in stated.sources)
    names = ("a", "rate", "inertia", "L", "acts_on", "track")
    return replace(
        stated,
        space=rich,
        input_constants=None,
        origin=(stated, prolongation),
        residual=stated.residual and _residual(stated.residual, guess, restating, prolongation),
        bcs=tuple(bcs),
        nullspace=tuple(members),
        sources=tuple(replace(s, effect=e) for s, e in zip(stated.sources, effects, strict=True)),
        observe=_raised_region(
            stated.observe, [stated.track, stated.target, stated.observe.weight], degrees
        ),
        **{name: restating.restated(getattr(stated, name)) for name in names},
    )


def _residual(
    residual: Residual, guess: Array | None, rich: _Restating, prolongation: Prolongation
) -> Residual:
    if guess is None:
        guess = residual.guess.x.array[: owned_size(residual.guess.function_space), None].real
    first = rich.functions(prolongation.apply(guess)[:, 0])[0]
    state = rich.functions(np.zeros(rich.rows))[0]
    forms = {
        name: rich.restated(ufl.replace(form, {residual.state: state}))
        for name in ("form", "rate", "inertia")
        if (form := getattr(residual, name)) is not None
    }
    return replace(residual, state=state, guess=first, **forms)


def _conditions(space: StateSpace, fixed: Indices, values: Scalars) -> list[fem.DirichletBC]:
    """A condition for each block that has some of the `fixed` rows on any rank."""
    conditions = []
    for number, function in enumerate(space.functions(values)):
        start, end = space.starts[number : number + 2]
        rows = (fixed[(start <= fixed) & (fixed < end)] - start).astype(np.int32)
        if space.comm.allreduce(len(rows)):
            # A pair of lists names single components, whereas one list would name whole nodes.
            conditions.append(fem.dirichletbc(function, [rows, rows], function.function_space))
    return conditions


def _effect(
    source: Disturbance,
    poor: StateSpace,
    restating: _Restating,
    prolongation: Prolongation,
    _: StateSpace,
) -> Effect:
    """What a source does to the richer PDE."""
    effect = source.effect(poor)
    if effect.fixed is None:
        return source.effect(restating)
    fixed = prolongation.fixed_rows(effect.fixed)
    return Effect(Product(prolongation.onto(fixed), effect.matrix), fixed)
