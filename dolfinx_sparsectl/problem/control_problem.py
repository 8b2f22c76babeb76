"""What the user states, validated once."""

import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..linalg.state import DEFAULT_PREFIX, Options, command_line
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective, require
from ..spaces.forms import check_form, space_of
from ..spaces.nodes import Nodes, describe_element, function_space
from ..spaces.region import Region
from ..spaces.values import as_floats, check_expression, is_ufl
from ..uncertainty.source import Source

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
        self._space = space_of(a, 2, "a")
        self.mesh = self._space.mesh
        self.alpha = checks.shared_real(self.mesh.comm, "alpha", alpha, positive=True)
        self.uncertainty: tuple[Source, ...] = _as_tuple(uncertainty)
        self._a, self._L, self._bcs, self._target = a, L, _as_tuple(bcs), target
        comm = self.mesh.comm
        with collective(comm):
            self._check_data()
            self._options = _read_options(petsc_options, petsc_options_prefix)
        checks.agree(comm, "petsc_options", sorted(map(str, self._options.values.items())))
        checks.agree(comm, "The number of sources in uncertainty", len(self.uncertainty))
        self._stated = _fingerprints(a, L)
        self._control = self._region(control, "control")
        self._observe = self._region(observe, "observe")
        self._nodes = Nodes.in_region(self._control_space(control_element), self._control)

    def _check_data(self) -> None:
        space, shape = self._space, tuple(self._space.value_shape)
        if self.mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh must have double-precision coordinates.")
        check_form(self._a, 2, space, "a")
        if self._L is not None:
            check_form(self._L, 1, space, "L")
        for bc in self._bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(f"bcs must come from fem.dirichletbc, but it holds {bc!r}.")
            if bc.function_space.dofmap.index_map is not space.dofmap.index_map:
                raise InputError(
                    "A boundary condition is on a different mesh or function space than a."
                )
        if is_ufl(self._target):
            check_expression(self._target, self.mesh, shape, "target")
        elif not callable(self._target):
            value = as_floats(self._target, "target")
            if value.shape not in ((), shape):
                raise InputError(f"target has the shape {value.shape}, but the state has {shape}.")
            if not np.isfinite(value).all():
                raise InputError("target is not finite: it contains NaN or infinity.")
        for source in self.uncertainty:
            if not isinstance(source, Source):
                raise InputError(f"uncertainty must hold fields or RandomLoads, not {source!r}.")
            if source.mesh.ufl_domain() != self.mesh.ufl_domain():
                raise InputError(f"The {type(source).__name__} is on a different mesh than a.")
            source._check_space(space)

    def _region(self, measure: ufl.Measure, name: str) -> Region:
        region = Region(self.mesh, measure, name)
        # Which side of a facet is "+" depends on the partition.
        if region.is_interior and self._space.ufl_element() not in ufl.H1:
            raise InputError(
                f"The region of {name} has interior facets, so the state must be continuous."
            )
        return region

    def _control_space(self, element: Any) -> fem.FunctionSpace:
        problem = (
            f"control_element={element!r} is not supported: the control costs need positive "
            "nodal weights. Use ('Lagrange', 1), or ('DG', 0) away from interior facets."
        )
        try:
            family, degree = element
            space = function_space(self._space, family, degree)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(problem) from error
        if (
            describe_element(space)
            not in _CONTROL_ELEMENTS[: 1 if self._control.is_interior else 2]
        ):
            raise InputError(problem)
        return space


class Scenarios:
    """Problems with different operators that must make do with one layout of actuators.

    The objective is the weighted mean over the scenarios, and `rms` the root mean square over
    scenarios and loads together. Each scenario has its own control law.

    Args:
        problems: They share the mesh, the control region and element, and `alpha`.
        weights: Positive, and scaled to sum to one. Equal by default.

    Attributes:
        problems: The scenarios, in the order that `scenario=` refers to.
        weights: Their probabilities.
    """

    def __init__(self, problems: Iterable[ControlProblem], weights: Any = None) -> None:
        self.problems: tuple[ControlProblem, ...] = _as_tuple(problems)
        if not self.problems or not all(isinstance(p, ControlProblem) for p in self.problems):
            raise InputError("Scenarios needs a list of one or more ControlProblems.")
        first, comm = self.problems[0], self.problems[0].mesh.comm
        for index, other in enumerate(self.problems):
            if other.mesh.ufl_domain() != first.mesh.ufl_domain():
                raise InputError(f"Scenario {index} is on a different mesh than scenario 0.")
            if other.alpha != first.alpha:
                raise InputError(f"Scenario {index} has a different alpha than scenario 0.")
            same = (
                other._nodes.space.ufl_element() == first._nodes.space.ufl_element()
                and other._control.dim == first._control.dim
                and np.array_equal(other._control.entities, first._control.entities)
            )
            require(comm, same, f"Scenario {index} has a different control region or space.")
            changed = any(
                earlier._stated.get(key, mark) != mark
                for earlier in self.problems[:index]
                for key, mark in other._stated.items()
            )
            require(
                comm,
                not changed,
                f"Scenario {index} shares a Constant or Function with an earlier one, and its "
                "value changed in between. Forms are assembled later, so all would get the last "
                "value. Give each scenario its own.",
            )
        count = len(self.problems)
        with collective(comm):
            given = np.ones(count) if weights is None else as_floats(weights, "weights")
            if given.shape != (count,) or not np.all(np.isfinite(given) & (given > 0)):
                raise InputError(f"weights must be {count} positive numbers, not {weights!r}.")
        self.weights: tuple[float, ...] = tuple((given / given.sum()).tolist())
        checks.agree(comm, "weights", self.weights)


def _fingerprints(*forms: ufl.Form | None) -> dict[int, int]:
    """A checksum of the present values of each Constant and Function in the forms."""
    given = [form for form in forms if form is not None]
    data = [(c, c.value) for form in given for c in form.constants()]
    data += [(f, f.x.array) for form in given for f in form.coefficients()]
    return {id(item): zlib.crc32(np.ascontiguousarray(values).data) for item, values in data}


def _as_tuple(items: Any) -> tuple[Any, ...]:
    if items is None:
        return ()
    return tuple(items) if isinstance(items, Iterable) else (items,)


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
