"""Letting forms that were written for a real build of DOLFINx run on a complex one."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..linalg.scalars import COMPLEX_BUILD


def is_multilinear(form: ufl.Form) -> bool:
    """Whether the form compiler would take each term as linear in each argument."""
    try:
        form = expand_derivatives(form)
        form = form if COMPLEX_BUILD else remove_complex_nodes(form)
        check_form_arity(form, form.arguments(), COMPLEX_BUILD)
    except (ArityMismatch, ValueError):  # Older UFL can fail to word its own message.
        return False
    return True


def conjugated(form: ufl.Form) -> ufl.Form:
    """Conjugate the test function and nothing else, which changes nothing for real data."""
    form = expand_derivatives(form)
    while found := extract_type(form, ufl.classes.Conj):
        form = ufl.replace(form, {node: node.ufl_operands[0] for node in found})
    return ufl.replace(form, {v: ufl.conj(v) for v in form.arguments()[:1]})


def lacks_only_conjugates(form: ufl.Form) -> bool:
    """Whether a form would be multilinear with its test function conjugated in every term."""
    given = {v: ufl.Coefficient(v.ufl_function_space()) for v in form.arguments()[:1]}
    in_trial = ufl.replace(expand_derivatives(form), given)
    return COMPLEX_BUILD and is_multilinear(in_trial) and is_multilinear(conjugated(form))


def with_build_scalars(value: Any, mesh: Any) -> Any:
    """A form or expression in which real or single-precision data has the type of the build."""
    copies: dict[Any, Any] = {}
    scalar = np.dtype(dolfinx.default_scalar_type)
    # All ranks must make the copies in one order.
    for constant in sorted(extract_type(value, fem.Constant), key=fem.Constant.count):
        if constant.value.dtype != scalar and np.can_cast(constant.value.dtype, scalar):
            copies[constant] = fem.Constant(mesh, constant.value.astype(scalar))
    for function in sorted(extract_type(value, fem.Function), key=fem.Function.count):
        if function.x.array.dtype != scalar and np.can_cast(function.x.array.dtype, scalar):
            copies[function] = fem.Function(function.function_space)
            copies[function].x.array[:] = function.x.array
    return ufl.replace(value, copies) if copies else value
