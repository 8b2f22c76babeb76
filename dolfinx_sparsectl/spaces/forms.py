"""Checks of the forms and the linear expressions that users pass."""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.algorithms import expand_derivatives, extract_type

from ..runtime import checks
from ..runtime.errors import InputError
from .complex_forms import is_multilinear, lacks_only_conjugates
from .quadrature import check_rules
from .region import KINDS, Region
from .state import StateSpace
from .values import check_scalars, is_ufl

_ARITIES = {1: "linear", 2: "bilinear"}
_ARGUMENTS = ("test", "trial")
_FOREIGN = "{} has a test or trial function outside the state space."


def joined(form: Any) -> Any:
    """One form from the nested list that `ufl.extract_blocks` makes, or else the argument."""
    if not isinstance(form, list | tuple):
        return form
    parts = [part for part in map(joined, form) if isinstance(part, ufl.Form | list | tuple)]
    blocks = all(
        isinstance(part, ufl.Form) and all(v.part() is not None for v in _arguments(part))
        for part in parts
    )
    return sum(parts[1:], parts[0]) if parts and blocks else form


def _arguments(form: Any) -> list[ufl.Argument]:
    return sorted(extract_type(form, ufl.Argument), key=lambda v: (v.number(), v.part() or 0))


def arguments_of(form: Any, arity: int, name: str) -> list[ufl.Argument]:
    """The test and trial functions of a UFL form, which must have this arity."""
    expected = f"{name} must be a {_ARITIES[arity]} UFL form"
    if isinstance(form, list | tuple):
        raise InputError(
            f"{expected}. Write blocks with the arguments of a ufl.MixedFunctionSpace."
        )
    found = _arguments(form) if isinstance(form, ufl.Form) else []
    numbers = {argument.number() for argument in found}
    if arity == 2 and numbers == {0}:
        hint = (
            "If it is a nonlinear residual F, use NonlinearControlProblem, or linearise it about a "
            "solution y0: a = ufl.derivative(F, y0)."
        )
        if name in ("rate", "inertia"):
            hint = "That stands for the time derivative: write c * ufl.TrialFunction(V) * v * dx."
        raise InputError(f"{expected}, but it has no trial function. {hint}")
    if numbers != set(range(arity)):
        raise InputError(f"{expected}, not yet compiled by fem.form, but it is {form!s:.80}.")
    return found


def state_space(a: Any) -> StateSpace:
    """The space of the test functions of a bilinear form."""
    tests = [argument for argument in arguments_of(a, 2, "a") if argument.number() == 0]
    parts = [test.part() for test in tests]
    blocked = parts != [None]
    if None in parts and blocked:
        raise InputError(_FOREIGN.format("a"))
    if blocked and parts != list(range(len(parts))):
        raise InputError(f"a needs one equation for each block, but tests the blocks {parts}.")
    return StateSpace([test.ufl_function_space() for test in tests], blocked)


def _check_members(item: Any, space: StateSpace, name: str) -> None:
    """Refuse a form or expression with another mesh, other arguments or the wrong scalars."""
    integrals = item.integrals() if isinstance(item, ufl.Form) else ()
    domains = {integral.ufl_domain() for integral in integrals}
    for expression in [integral.integrand() for integral in integrals] or [item]:
        domains.update(ufl.domain.extract_domains(expression))
    if domains != {space.mesh.ufl_domain()}:
        raise InputError(f"{name} involves a different mesh than the state does.")
    found = _arguments(item)
    known = {v.part(): v.ufl_element() for v in space.arguments(0)}
    places = {(v.number(), v.part()) for v in found}
    if len(places) < len(found) or any(known.get(v.part()) != v.ufl_element() for v in found):
        hint = " Take them from the MixedFunctionSpace of a." * space.blocked
        raise InputError(_FOREIGN.format(name) + hint)
    check_scalars(item, name)


def _is_linear(form: ufl.Form, space: StateSpace) -> bool:
    """Whether each term is linear. The form compiler checks that on one rank only."""
    if space.blocked:
        # Each block becomes a multiple of one scalar argument.
        for number in sorted({argument.number() for argument in _arguments(form)}):
            scalar = ufl.Argument(space.blocks[0], number)
            scalar = scalar[(0,) * len(scalar.ufl_shape)] if scalar.ufl_shape else scalar
            multiples = [scalar * ufl.Coefficient(block) for block in space.blocks]
            form = space.substitute(form, number, multiples)
    return is_multilinear(form) or lacks_only_conjugates(form)


def check_form(form: Any, arity: int, space: StateSpace, name: str) -> None:
    """Refuse a form unless it lives on the mesh of `space`, with all its arguments in `space`."""
    if arity == 1 and isinstance(form, ufl.Form) and _vanishes(form):
        return  # UFL drops the test function from `0 * v * dx`.
    arguments_of(form, arity, name)
    _check_members(form, space, name)
    for integral in form.integrals():
        if on_facets := "facet" in integral.integral_type():
            checks.require_facets(space.mesh, name)
        check_rules({name: integral.integrand()}, on_facets)
    if not _is_linear(form, space):
        hint = (
            " Terms without the trial function belong in L=. Linearise a nonlinear term with "
            "ufl.derivative."
        )
        raise InputError(f"{name} is not {_ARITIES[arity]} in every term.{hint * (arity == 2)}")
    for kind, tags in _tags(form).items():
        if len(tags) > 1:
            raise InputError(
                f"{name} has {kind.replace('_', ' ')} integrals with {len(tags)} different "
                "MeshTags, but DOLFINx takes one for each kind of integral. Merge them."
            )
    for integral in form.integrals():
        tag = integral.subdomain_id()
        if tag != "everywhere" and integral.integral_type() not in _tags(form):
            raise InputError(
                f"{name} has an integral with the tag {tag} but no MeshTags as subdomain_data."
            )


def _tags(form: ufl.Form) -> dict[str, list[Any]]:
    """The distinct subdomain data of each kind of integral that has some."""
    found: dict[str, dict[int, Any]] = defaultdict(dict)
    for integral in form.integrals():
        if (tags := integral.subdomain_data()) is not None:
            found[integral.integral_type()][id(tags)] = tags
    return {kind: list(tags.values()) for kind, tags in found.items()}


def check_tags(form: ufl.Form, mesh: dmesh.Mesh, name: str) -> None:
    """Refuse a checked form with a term whose tags mark nothing on any rank. Collective."""
    tags = _tags(form)
    terms: dict[tuple[str, int], list[int]] = defaultdict(list)
    for integral in form.integrals():
        kind, tag = integral.integral_type(), integral.subdomain_id()
        if tag != "everywhere" and kind in KINDS and isinstance(tags[kind][0], dmesh.MeshTags):
            terms[kind, id(integral.integrand())] += np.ravel(tag).tolist()
    for kind, ids in sorted({(kind, tuple(ids)) for (kind, _), ids in terms.items()}):
        measure = ufl.Measure(kind, mesh, ids if ids[1:] else ids[0], subdomain_data=tags[kind][0])
        Region(mesh, measure, f"a term of {name}")


def check_linear(
    expression: Any, number: int, space: StateSpace, region: Region, name: str
) -> None:
    """Refuse an expression unless it is linear in the test (0) or the trial function (1)."""
    needed = f"{name} must be a UFL expression that is linear in the {_ARGUMENTS[number]} function"
    if isinstance(expression, ufl.Form):
        raise InputError(f"{needed}, but it is a form. Leave out the measure.")
    if not is_ufl(expression) or expression.ufl_free_indices:
        raise InputError(f"{needed}, but it is {expression!s:.80}.")
    numbers = {argument.number() for argument in _arguments(expression)}
    if numbers != {number}:
        found = f"the {_ARGUMENTS[1 - number]} function" if numbers else "none"
        raise InputError(f"{needed}, but it holds {found}.")
    _check_members(expression, space, name)
    pair = [space.substitute(expression, number, space.arguments(n)) for n in (1, 0)]
    if not _is_linear(ufl.inner(*pair) * ufl.dx(space.mesh), space):
        hint = " A constant part belongs in target=." * number
        raise InputError(f"{needed}, but it is not linear.{hint}")
    if region.dim == space.mesh.topology.dim and extract_type(
        expression, ufl.classes.GeometricFacetQuantity
    ):
        raise InputError(f"{name} holds a normal or the like, so its region must be of facets.")
    if not region.is_interior and extract_type(expression, ufl.classes.Restricted):
        raise InputError(
            f"{name} takes a side or a jump, so its region must be of interior facets."
        )


def is_single_valued(expression: Any) -> bool:
    """Whether an expression is the same on both sides of a facet, or says which it means."""
    expression = expand_derivatives(expression)
    if extract_type(expression, ufl.classes.Restricted):
        return True
    jumping = (ufl.classes.Grad, ufl.classes.GeometricQuantity)
    functions = extract_type(expression, (ufl.Argument, fem.Function))
    return all(f.ufl_element() in ufl.H1 for f in functions) and all(
        isinstance(node, ufl.SpatialCoordinate) for node in extract_type(expression, jumping)
    )


def _vanishes(form: ufl.Form) -> bool:
    return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())
