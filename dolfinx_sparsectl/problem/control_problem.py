"""What the user states, validated once."""

import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..linalg.state import DEFAULT_PREFIX, Options, command_line
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective
from ..spaces.forms import check_form, space_of
from ..spaces.nodes import Nodes, describe_element, function_space
from ..spaces.region import Region
from ..spaces.values import as_floats, check_expression, is_ufl
from ..uncertainty.source import Disturbance, Source, disturbance_of
from .statement import Statement

_CONTROL_ELEMENTS = ({"family": "Lagrange", "degree": 1}, {"family": "DG", "degree": 0})


class ControlProblem:
    """Steer the state `y` of a linear PDE with uncertain loads `m` towards a target.

    The state solves `a(y, v) = L(v) + ∫_control u·v + (B m)(v)`. The control `u` may depend on
    `m`, but its support may not. It minimises

        ½ E ∫_observe |y − target|²  +  ∫_control (α/2 rms² + β rms),     rms² = E |u|².

    Nothing is assembled until `reduce` or `solve`, which use the values that the forms'
    Constants and Functions have at that moment.

    Args:
        a: The bilinear form, symmetric or not.
        alpha: The price α > 0 of control effort.
        L: The certain part of the load.
        bcs: Dirichlet conditions on the state space.
        target: A number, UFL expression, Function or callable of `x`.
        uncertainty: Independent sources, such as `MaternField` and `RandomLoads`.
        control: A measure of the cells or facets that may carry actuators.
        observe: A measure of the cells or facets on which the state is tracked.
        control_element: `("Lagrange", 1)` or `("DG", 0)`.
        petsc_options: Options without the prefix. The command line overrides them.
        petsc_options_prefix: Of every KSP and EPS that works on this problem.

    Attributes:
        mesh: The mesh, whose communicator every operation uses.
        alpha: The price of control effort.
        uncertainty: The sources, in the order in which `Result.control` takes realisations.
    """

    def __init__(
        self,
        a: ufl.Form,
        *,
        alpha: float,
        L: ufl.Form | None = None,
        bcs: Iterable[fem.DirichletBC] = (),
        target: Any = 0,
        uncertainty: Iterable[Source] = (),
        control: ufl.Measure = ufl.dx,
        observe: ufl.Measure = ufl.dx,
        control_element: tuple[str, int] = ("Lagrange", 1),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
    ) -> None:
        _check_scalar_type()
        space = space_of(a, 2, "a")
        self.mesh, comm = space.mesh, space.mesh.comm
        self.alpha = checks.shared_real(comm, "alpha", alpha, positive=True)
        self.uncertainty: tuple[Source, ...] = checks.as_tuple(uncertainty)
        bcs = checks.as_tuple(bcs)
        with collective(comm):
            _check_pde(space, a, L, bcs)
            _check_target(space, target)
            sources = tuple(_read_source(source, space) for source in self.uncertainty)
            options = _read_options(petsc_options, petsc_options_prefix)
        checks.agree(comm, "petsc_options", sorted(map(str, options.values.items())))
        checks.agree(comm, "The number of sources in uncertainty", len(sources))
        region = _region(space, control, "control")
        self._statement = Statement(
            space=space,
            a=a,
            L=L,
            bcs=bcs,
            target=target,
            alpha=self.alpha,
            sources=sources,
            control=region,
            observe=_region(space, observe, "observe"),
            nodes=Nodes.in_region(_control_space(space, control_element, region), region),
            options=options,
            fingerprints=_fingerprints(a, L),
        )


def _check_pde(
    space: fem.FunctionSpace, a: ufl.Form, L: ufl.Form | None, bcs: tuple[Any, ...]
) -> None:
    if space.mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh must have double-precision coordinates.")
    check_form(a, 2, space, "a")
    if L is not None:
        check_form(L, 1, space, "L")
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise InputError(f"bcs must come from fem.dirichletbc, but it holds {bc!r}.")
        if bc.function_space.dofmap.index_map is not space.dofmap.index_map:
            raise InputError(
                "A boundary condition is on a different mesh or function space than a."
            )


def _check_target(space: fem.FunctionSpace, target: Any) -> None:
    shape = tuple(space.value_shape)
    if is_ufl(target):
        check_expression(target, space.mesh, shape, "target")
    elif not callable(target):
        value = as_floats(target, "target")
        if value.shape not in ((), shape):
            raise InputError(f"target has the shape {value.shape}, but the state has {shape}.")
        if not np.isfinite(value).all():
            raise InputError("target is not finite: it contains NaN or infinity.")


def _read_source(source: Any, space: fem.FunctionSpace) -> Disturbance:
    if not isinstance(source, Source):
        raise InputError(f"uncertainty must hold fields or RandomLoads, not {source!r}.")
    if source.mesh.ufl_domain() != space.mesh.ufl_domain():
        raise InputError(f"The {type(source).__name__} is on a different mesh than a.")
    disturbance = disturbance_of(source)
    disturbance.check(space)
    return disturbance


def _region(space: fem.FunctionSpace, measure: ufl.Measure, name: str) -> Region:
    region = Region(space.mesh, measure, name)
    # Which side of a facet is "+" depends on the partition.
    if region.is_interior and space.ufl_element() not in ufl.H1:
        raise InputError(
            f"The region of {name} has interior facets, so the state must be continuous."
        )
    return region


def _control_space(state: fem.FunctionSpace, element: Any, region: Region) -> fem.FunctionSpace:
    problem = (
        f"control_element={element!r} is not supported: the control costs need positive "
        "nodal weights. Use ('Lagrange', 1), or ('DG', 0) away from interior facets."
    )
    try:
        family, degree = element
        space = function_space(state, family, degree)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(problem) from error
    if describe_element(space) not in _CONTROL_ELEMENTS[: 1 if region.is_interior else 2]:
        raise InputError(problem)
    return space


def statement_of(problem: ControlProblem) -> Statement:
    """What a problem states."""
    return replace(problem._statement, alpha=problem.alpha)  # noqa: SLF001


def _fingerprints(*forms: ufl.Form | None) -> dict[int, int]:
    """A checksum of the present values of each Constant and Function in the forms."""
    given = [form for form in forms if form is not None]
    data = [(c, c.value) for form in given for c in form.constants()]
    data += [(f, f.x.array) for form in given for f in form.coefficients()]
    return {id(item): zlib.crc32(np.ascontiguousarray(values).data) for item, values in data}


def _read_options(values: Any, prefix: Any) -> Options:
    values, prefix = {} if values is None else values, "" if prefix is None else prefix
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError(f"petsc_options must be a dict of names and values, not {values!r}.")
    if not isinstance(prefix, str) or not re.fullmatch(r"([A-Za-z]\w*)?", prefix):
        raise InputError(f"petsc_options_prefix must be a word, such as 'heat_', not {prefix!r}.")
    given = {name.lstrip("-"): value for name, value in values.items()}
    return Options(prefix, given | command_line(prefix))


def _check_scalar_type() -> None:
    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar != np.float64:
            raise InputError(
                f"This build of PETSc and DOLFINx has {scalar} scalars, but real, double-precision "
                "ones are needed. Write a complex problem as a real system with two components."
            )
