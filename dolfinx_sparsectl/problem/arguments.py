"""Checking and resolving the single arguments of a `ControlProblem`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from ..linalg.petsc_state import Options, command_line
from ..linalg.spelling import misspelt
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective, on_root
from ..runtime.progress import warn
from ..spaces.conditions import block_of, check_condition
from ..spaces.forms import check_form, check_linear, check_tags, is_single_valued, joined
from ..spaces.nodes import Nodes, describe_element, function_space, is_in
from ..spaces.quadrature import check_integrable
from ..spaces.region import Region
from ..spaces.state import StateSpace
from ..spaces.values import as_floats, check_expression, check_scalars, is_ufl
from ..uncertainty.source import Disturbance, Source, disturbance_of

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


def read_forms(space: StateSpace, **given: Any) -> dict[str, ufl.Form]:
    """The forms that are given, by name, each with its blocks joined."""
    forms = {name: own for name, form in given.items() if (own := joined(form)) is not None}
    checks.agree(space.comm, "Which of L, rate and inertia are given", list(forms))
    with collective(space.comm):
        for name, form in forms.items():
            check_form(form, 1 if name in ("F", "L") else 2, space, name)
    for name, form in forms.items():
        check_tags(form, space.mesh, name)
    return forms


def read_conditions(bcs: Any, space: StateSpace) -> tuple[fem.DirichletBC, ...]:
    """The Dirichlet conditions, if all are on the state."""
    conditions = checks.as_tuple(bcs)
    with collective(space.comm):
        for bc in conditions:
            check_condition(bc, space, "bcs")
    return conditions


def read_sources(uncertainty: Sequence[Any], space: StateSpace) -> tuple[Disturbance, ...]:
    """What each source does to the state."""
    with collective(space.comm):
        for source in uncertainty:
            if not isinstance(source, Source):
                raise InputError(f"uncertainty must hold fields or RandomLoads, not {source!r}.")
    checks.agree(space.comm, "The number of sources in uncertainty", len(uncertainty))
    sources = tuple(map(disturbance_of, uncertainty))
    for disturbance in sources:
        disturbance.check(space)
    return sources


def read_options(comm: MPI.Comm, values: Any, prefix: Any) -> Options:
    """PETSc's options, with a warning for each that looks misspelt."""
    with collective(comm):
        options = _options(values, prefix)
    checks.agree(comm, "petsc_options", sorted(map(str, options.values.items())))
    # A solver that is written in Python may read any option.
    names = [] if "python" in map(str, options.values.values()) else options.values
    for message in on_root(comm, lambda: [misspelt(name, options.prefix) for name in names]):
        if message:
            warn(comm, message, UserWarning)
    return options


def _options(values: Any, prefix: Any) -> Options:
    values, prefix = {} if values is None else values, "" if prefix is None else prefix
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError(f"petsc_options must be a dict of names and values, not {values!r}.")
    if not isinstance(prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", prefix):
        raise InputError(f"petsc_options_prefix must be a word, such as 'heat_', not {prefix!r}.")
    given = {name.lstrip("-"): value for name, value in values.items()}
    return Options(prefix, given | command_line(prefix))


def warn_of_mixed_fields(space: StateSpace, acts_on: Any, track: Any) -> None:
    """The defaults seldom mean what the user does, if the state has several fields."""
    if space.is_mixed and acts_on is None and track is None:
        message = (
            "The state has several fields, and the control acts on all and tracks all: on a "
            "pressure it is a source of mass. Say what you mean with acts_on= and track=."
        )
        warn(space.comm, message, UserWarning)


def check_target(target: Any, track: Any, region: Region) -> None:
    """Refuse a target that does not fit what is tracked, or that the region cannot integrate."""
    with collective(region.mesh.comm):
        _check_target(target, region.mesh, track.ufl_shape)
        check_integrable({"weight": region.weight, "track": track, "target": target}, region)


def _check_target(target: Any, mesh: dmesh.Mesh, shape: tuple[int, ...]) -> None:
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
    with collective(space.comm):
        result = _members(members, space)
    checks.agree(space.comm, "The length of nullspace", len(result))
    return result


def _members(members: Any, space: StateSpace) -> tuple[tuple[fem.Function | None, ...], ...]:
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
    with collective(space.comm):
        check_integrable({"weight": weight, name: expression}, region)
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
