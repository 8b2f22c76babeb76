"""The ways in which users give a field: a number, a UFL expression, a Function or a callable."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.algorithms import extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from ..linalg.scalars import COMPLEX_BUILD, Scalars, looks_real
from ..runtime.errors import InputError
from ..runtime.parallel import Array, collective

REAL_BUILD = (
    "This build of DOLFINx is real: use a complex one, or write the real and the imaginary part "
    "as two components."
)


def is_ufl(value: Any) -> bool:
    """Whether `value` is a UFL expression, which includes a `Function` and a `Constant`."""
    return isinstance(value, ufl.core.expr.Expr)


def check_expression(value: Any, mesh: dmesh.Mesh, shape: tuple[int, ...], name: str) -> None:
    """Refuse a UFL expression of another shape or on another mesh."""
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(value)):
        raise InputError(f"{name} is on a different mesh.")
    if any(isinstance(item, ufl.Argument) for item in traverse_unique_terminals(value)):
        raise InputError(f"{name} must not contain a test or trial function.")
    if value.ufl_shape != shape:
        raise InputError(f"{name} has the shape {value.ufl_shape}, but {shape} is needed.")
    check_scalars(value, name)


def is_complex(value: Any) -> bool:
    """Whether a UFL form or expression holds a number with an imaginary part, on this rank."""
    arrays = [c.value for c in extract_type(value, fem.Constant)]
    arrays += [f.x.array for f in extract_type(value, fem.Function)]
    literal = extract_type(value, ufl.classes.ComplexValue)
    return bool(literal) or not all(map(looks_real, arrays))


def check_scalars(value: Any, name: str) -> None:
    """Refuse complex numbers in a UFL form or expression, unless the build is complex."""
    data = extract_type(value, fem.Constant) | extract_type(value, fem.Function)
    if not COMPLEX_BUILD and (
        is_complex(value) or any(np.dtype(d.dtype).kind == "c" for d in data)
    ):
        raise InputError(f"{name} is complex. {REAL_BUILD}")


def call(function: Any, points: Array, name: str) -> Any:
    """Call a user's function of `x` on points given as rows."""
    try:
        return function(points.T.copy())
    except (Exception, SystemExit) as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error


def _is_masked(value: Any) -> bool:
    nested = isinstance(value, list | tuple)
    return any(map(_is_masked, value)) if nested else np.ma.is_masked(value)


def as_floats(value: Any, name: str, *, allow_complex: bool = False) -> Scalars:
    """Convert to an array of floats, without dropping a mask or an imaginary part, or parsing."""
    if _is_masked(value):
        raise InputError(f"{name} is masked: a value is missing.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind == "c" and COMPLEX_BUILD:
        if allow_complex:
            return array.astype(np.complex128)
        # Complex arithmetic on real data leaves round-off in the imaginary part.
        if not np.any(abs(array.imag) > 1e-12 * np.max(abs(array), initial=0)):
            array = array.real
    if array.dtype.kind not in "biuf":
        hint = f" {REAL_BUILD}" if allow_complex and array.dtype.kind == "c" else ""
        raise InputError(f"{name} must consist of real numbers, but it is {value!r:.80}.{hint}")
    return array.astype(np.float64)


def at_points(
    value: Any, points: Array, shape: tuple[int, ...], name: str, *, allow_complex: bool = False
) -> Scalars:
    """Evaluate a constant or a callable of `x`, with one row of components for each point."""
    size, count = int(np.prod(shape)), len(points)
    values = as_floats(
        call(value, points, name) if callable(value) else value, name, allow_complex=allow_complex
    )
    if callable(value) and values.shape in ((*shape, count), (size, count)):
        return values.reshape(size, count).T
    if values.shape in ((), shape):
        return np.tile(np.broadcast_to(values, shape).ravel(), (count, 1))
    needed = (*shape, count) if callable(value) else shape
    raise InputError(f"{name} has the wrong size: its shape is {values.shape}, not {needed}.")


def shape_of(value: Any, mesh: dmesh.Mesh, name: str) -> tuple[int, ...]:
    """The value shape of a field, however it is given. Collective."""
    if is_ufl(value):
        return value.ufl_shape
    with collective(mesh.comm):
        if callable(value):
            # Values may be missing off the region in which the field is read.
            shape = np.shape(call(value, mesh.geometry.x, name))[:-1]
        else:
            shape = as_floats(value, name).shape
    return () if shape == (1,) else shape
