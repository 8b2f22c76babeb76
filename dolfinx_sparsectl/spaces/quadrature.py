"""Functions in quadrature spaces, which have values only at the points of one rule in each cell."""

from collections.abc import Iterator, Mapping
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ..runtime.errors import InputError
from .region import Region
from .values import is_ufl

_ADVICE = "Project it into a DG space."


def _rules(element: Any) -> Iterator[bytes]:
    """The points of each quadrature element within an element."""
    if element.is_quadrature:
        yield element.custom_quadrature()[0].round(12).tobytes()
    else:
        for part in element.sub_elements:
            yield from _rules(part)


def _rules_in(item: Any) -> set[bytes]:
    functions = extract_type(item, fem.Function) if is_ufl(item) else ()
    return {rule for function in functions for rule in _rules(function.ufl_element())}


def has_own_points(item: Any) -> bool:
    """Whether an expression holds such a Function, which then fixes the rule of its integral."""
    return bool(_rules_in(item))


def check_pointwise(item: Any, name: str) -> None:
    """Refuse an expression that cannot be evaluated at any point of a cell."""
    if _rules_in(item):
        raise InputError(
            f"{name} holds a Function in a quadrature space, which has no values at nodes or "
            f"sensors. {_ADVICE}"
        )


def check_rules(factors: Mapping[str, Any], on_facets: bool) -> None:
    """Refuse the named factors of one integrand unless one rule can integrate them all."""
    rules = {name: own for name, item in factors.items() if (own := _rules_in(item))}
    found = f"A Function in a quadrature space, in {' and '.join(rules)},"
    if rules and on_facets:
        raise InputError(f"{found} has no values on facets. {_ADVICE}")
    if len(set().union(*rules.values())) > 1:
        raise InputError(f"{found} meets one with other points in the same integral. {_ADVICE}")
    for name in rules:
        gradients = extract_type(expand_derivatives(factors[name]), ufl.classes.Grad)
        functions = {f for gradient in gradients for f in extract_type(gradient, fem.Function)}
        if any(function.ufl_element().is_quadrature for function in functions):
            raise InputError(f"{found} has no derivative. {_ADVICE}")


def check_integrable(factors: Mapping[str, Any], region: Region) -> None:
    """Like `check_rules`, for an integral over a region."""
    check_rules(factors, region.dim < region.mesh.topology.dim)
