"""Checking and resolving the single arguments of a `ControlProblem`."""

from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..spaces.conditions import block_of
from ..spaces.forms import check_linear, is_single_valued
from ..spaces.nodes import Nodes, describe_element, function_space, is_in
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..spaces.values import as_floats, check_expression, check_scalars, is_ufl

_CONTROL_ELEMENTS = ({"family": "Lagrange", "degree": 1}, {"family": "DG", "degree": 0})


def check_precision(mesh: dmesh.Mesh) -> None:
    """Refuse single precision."""
    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar not in (np.float64, np.complex128):
            raise InputError(
                f"This build of PETSc and DOLFINx has {scalar} scalars, but double-precision ones "
                "are needed."
            )
    checks.require_double(mesh)


def check_target(target: Any, mesh: dmesh.Mesh, shape: tuple[int, ...]) -> None:
    """Refuse a target that does not fit what is tracked."""
    if is_ufl(target):
        check_expression(target, mesh, shape, "target")
    elif not callable(target):
        value = as_floats(target, "target", allow_complex=True)
        if value.shape not in ((), shape):
            raise InputError(
                f"target has the shape {value.shape}, but what is tracked has {shape}."
            )
        if not np.isfinite(value).all():
            raise InputError("target is not finite: it contains NaN or infinity.")


def read_nullspace(members: Any, space: StateSpace) -> tuple[tuple[fem.Function | None, ...], ...]:
    """For each member, a Function or `None` for each block."""
    result, count = [], len(space.blocks)
    for index, member in enumerate((members,) if is_ufl(members) else checks.as_tuple(members)):
        name, parts = f"Member {index} of nullspace", member
        if isinstance(member, fem.Function):
            own = block_of(member.function_space, space, name) if count > 1 else 0
            parts = [member if number == own else None for number in range(count)]
        fits = isinstance(parts, list | tuple) and len(parts) == count
        if not fits or not all(
            p is None or is_in(p, b) for p, b in zip(parts, space.blocks, strict=True)
        ):
            hint = " of one block, or a tuple with one or None for each" if count > 1 else ""
            raise InputError(f"{name} must be a Function in the state space{hint}.")
        for part in parts:
            if part is not None:
                check_scalars(part, name)
        result.append(tuple(parts))
    return tuple(result)


def read_weight(weight: Any, space: StateSpace) -> Any:
    """A UFL expression, or `None` for one. A callable is interpolated at the state's degree."""
    if is_ufl(weight):
        with collective(space.comm):
            check_expression(weight, space.mesh, (), "weight")
        return weight
    if callable(weight):
        own = function_space(space.blocks[0], "Lagrange", space.degree, ())
        nodes = Nodes(own, np.arange(own.dofmap.index_map.size_local))
        return nodes.function(nodes.read(weight, "weight"), "weight")
    number = checks.shared_real(space.comm, "weight", weight, positive=True)
    return None if number == 1 else fem.Constant(space.mesh, dolfinx.default_scalar_type(number))


def read_coupling(
    space: StateSpace, measure: Any, expression: Any, number: int, weight: Any
) -> tuple[Region, Any]:
    """The region and the expression of the actuation (0) or of the observation (1)."""
    place, name = (("control", "acts_on"), ("observe", "track"))[number]
    region = Region(space.mesh, measure, place, weight)
    with collective(space.comm):
        if expression is not None:
            check_linear(expression, number, space, region, name)
    expression = space.whole(number) if expression is None else expression
    # Which side of a facet is "+" depends on the partition.
    if region.is_interior and not is_single_valued(expression):
        raise InputError(
            f"The region of {place} has interior facets, so {name} must be continuous, or take "
            "both sides with ufl.avg or ufl.jump."
        )
    return region, expression


def control_space(
    state: StateSpace, element: Any, region: Region, shape: tuple[int, ...]
) -> fem.FunctionSpace:
    """The space of a control with this shape."""
    problem = (
        f"control_element={element!r} is not supported: the control costs need positive "
        "nodal weights. Use ('Lagrange', 1), or ('DG', 0) away from interior facets."
    )
    try:
        family, degree = element
        space = function_space(state.blocks[0], family, degree, shape)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(problem) from error
    if describe_element(space) not in _CONTROL_ELEMENTS[: 1 if region.is_interior else 2]:
        raise InputError(problem)
    return space
