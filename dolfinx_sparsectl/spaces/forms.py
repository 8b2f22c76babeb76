"""Checks of the forms that users pass."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..runtime.errors import InputError

_KINDS = {1: "linear", 2: "bilinear"}
_FOREIGN = "{} has a test or trial function outside the state space."


def space_of(form: Any, arity: int, name: str) -> fem.FunctionSpace:
    """The test space of a UFL form with `arity` arguments."""
    try:
        count = len(form.arguments()) if isinstance(form, ufl.Form) else None
    except ValueError as error:  # UFL met two different test or trial functions.
        raise InputError(_FOREIGN.format(name)) from error
    if count != arity:
        raise InputError(
            f"{name} must be a {_KINDS[arity]} UFL form, not yet compiled by fem.form, "
            f"but it is {form!s:.80}."
        )
    return form.arguments()[0].ufl_function_space()


def check_form(form: Any, arity: int, space: fem.FunctionSpace, name: str) -> None:
    """Refuse a form unless it lives on the mesh of `space`, with all its arguments in `space`."""
    if arity == 1 and isinstance(form, ufl.Form) and _vanishes(form):
        return  # UFL drops the test function from `0 * v * dx`.
    space_of(form, arity, name)
    domains = {integral.ufl_domain() for integral in form.integrals()}
    for integral in form.integrals():
        domains.update(ufl.domain.extract_domains(integral.integrand()))
    if domains != {space.mesh.ufl_domain()}:
        raise InputError(f"{name} involves a different mesh than the state does.")
    if any(item.ufl_element() != space.ufl_element() for item in form.arguments()):
        raise InputError(_FOREIGN.format(name))
    # The form compiler finds this too, but on one rank only, and raises what no one catches.
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except (ArityMismatch, ValueError) as error:  # Older UFL can fail to word its own message.
        hint = " Terms without the trial function belong in L=." if arity == 2 else ""
        raise InputError(f"{name} is not {_KINDS[arity]} in every term.{hint}") from error
    for integral in form.integrals():
        kind, tag = integral.integral_type(), integral.subdomain_id()
        tags = form.subdomain_data()[integral.ufl_domain()][kind]
        if tag != "everywhere" and all(item is None for item in tags):
            raise InputError(
                f"{name} has an integral with the tag {tag} but no MeshTags as subdomain_data."
            )


def _vanishes(form: ufl.Form) -> bool:
    return all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals())
