"""The known inputs of a problem: Constants whose values a running law is told."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective
from ..spaces.values import is_ufl
from ..uncertainty.source import Disturbance

# Operators that are linear in each operand by itself, and those that are linear in all together.
_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross)
_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Conj,
    classes.Real,
    classes.Imag,
    classes.Restricted,
    classes.Variable,
    classes.CompoundDerivative,
    classes.Transposed,
    classes.Trace,
    classes.Sym,
    classes.Skew,
    classes.Deviatoric,
)


@dataclass(frozen=True)
class InputConstants:
    """The user's own Constants, and the target that still holds or reads them."""

    constants: dict[str, fem.Constant]
    target: Any

    def values(self, comm: MPI.Comm) -> dict[str, float]:
        """Their values at this moment. Collective."""
        values = {name: complex(constant.value) for name, constant in self.constants.items()}
        with collective(comm):
            for name, value in values.items():
                if value.imag or not np.isfinite(value):
                    raise InputError(f"The input {name!r} must be real and finite, not {value}.")
        checks.agree(comm, "The value of each input", values)
        return {name: value.real for name, value in values.items()}

    @contextmanager
    def moved(self, change: Array) -> Iterator[None]:
        """Add to their values for a while."""
        before = [(constant, constant.value.copy()) for constant in self.constants.values()]
        try:
            for (constant, value), more in zip(before, change, strict=True):
                constant.value = value + more
            yield
        finally:
            for constant, value in before:
                constant.value = value


def read_input_constants(
    comm: MPI.Comm, given: Any, data: Mapping[str, Any], sources: Sequence[Disturbance]
) -> InputConstants | None:
    """Check `inputs`, and that they enter the other arguments in `data` as they may. Collective."""
    with collective(comm):
        constants = _named_constants({} if given is None else given)
        for name, constant in constants.items():
            address = constant.value.ctypes.data
            places = [key for key, item in data.items() if degree_in(item, [constant])]
            places += ["uncertainty" for own in sources if address in own.fingerprint.shared]
            if wrong := [place for place in places if place not in ("L", "target")]:
                raise InputError(
                    f"The input {name!r} enters {wrong[0]}, but an input may enter only L, target "
                    "and the Dirichlet values. For a coefficient that varies, use Scenarios."
                )
        for place in ("L", "target"):
            if degree_in(data.get(place), list(constants.values())) > 1:
                alone = [
                    name for name, own in constants.items() if degree_in(data[place], [own]) > 1
                ]
                raise nonlinear(alone or list(constants), place)
    checks.agree(comm, "The names of the inputs", list(constants))
    return InputConstants(constants, data["target"]) if constants else None


def nonlinear(names: Sequence[str], place: str) -> InputError:
    """The error for inputs that do not enter affinely."""
    return InputError(
        f"{place} is nonlinear in the inputs {list(names)}, which must enter affinely. Make the "
        "nonlinear term, such as a power or a product of two inputs, an input of its own."
    )


def _named_constants(given: Any) -> dict[str, fem.Constant]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"inputs must be a dict from names to Constants, not {given!r:.80}.")
    for name, constant in given.items():
        if not isinstance(constant, fem.Constant) or constant.ufl_shape:
            raise InputError(
                f"The input {name!r} must be a scalar fem.Constant, not {constant!r:.80}."
            )
    if len(set(map(id, given.values()))) < len(given):
        raise InputError("Two names in inputs stand for the same Constant.")
    return dict(given)


def degree_in(item: Any, constants: Sequence[Any]) -> float:
    """The degree of a form or expression in some Constants or Functions. It may be infinite."""

    @cache
    def of(node: Any) -> float:
        if not node.ufl_operands:
            return float(any(node is constant for constant in constants))
        degrees = [of(operand) for operand in node.ufl_operands]
        if isinstance(node, _PRODUCTS):
            return sum(degrees)
        chooses = isinstance(node, classes.Conditional) and not degrees[0]
        divides = isinstance(node, classes.Division) and not degrees[1]
        if isinstance(node, _LINEAR) or chooses or divides:
            return max(degrees)
        return np.inf if any(degrees) else 0.0

    if not constants:
        return 0.0
    if isinstance(item, ufl.Form):
        return max((of(integral.integrand()) for integral in item.integrals()), default=0.0)
    return of(item) if is_ufl(item) else 0.0
