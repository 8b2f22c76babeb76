"""The names of the groups behind a measure, for tables. A UFL measure has room only for tags."""

from typing import Any
from weakref import WeakKeyDictionary

import ufl

_names: WeakKeyDictionary[Any, dict[Any, str]] = WeakKeyDictionary()


def named(measure: ufl.Measure, name: str) -> ufl.Measure:
    """Remember the name of a measure for as long as its tags live, and return the measure."""
    if measure.subdomain_id() != "everywhere":
        _names.setdefault(measure.subdomain_data(), {})[measure.subdomain_id()] = name
    return measure


def region_name(measure: ufl.Measure) -> str:
    """The names of the groups of a measure from a `Domain`, or else such a text as "ds(3)"."""
    kind = {"cell": "dx", "exterior_facet": "ds"}.get(measure.integral_type(), "dS")
    if (tags := measure.subdomain_id()) == "everywhere":
        return kind
    return _names.get(measure.subdomain_data(), {}).get(tags) or f"{kind}({tags})"
