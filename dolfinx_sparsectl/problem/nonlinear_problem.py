"""A problem whose PDE is given by its residual, validated once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ..linalg.petsc_state import DEFAULT_PREFIX
from ..runtime import checks
from ..runtime.errors import InputError
from ..runtime.parallel import collective, require
from ..spaces.fingerprints import arrays_of
from ..spaces.forms import arguments_of
from ..spaces.state import StateSpace
from ..spaces.values import is_complex, is_ufl
from ..uncertainty.source import Disturbance, Source
from . import arguments
from .control_problem import ControlProblem
from .inputs import degree_in
from .linearisation import as_load
from .residual import Residual, derivative

# A standard error needs a few batches, and each batch some pairs of samples.
_FEWEST_SAMPLES = 4


class NonlinearControlProblem(ControlProblem):
    """Steer the state `y` of a nonlinear PDE with uncertain loads or coefficients to a target.

    The state solves `F(y; v) = L(v) + ∫_control u·acts_on + (B m)(v)`, and the cost is that of
    `ControlProblem`. Designs are made on linearisations at the controlled state, and judged on the
    PDE itself. The problem is not convex, so a result is a local optimum and has no `lower_bound`.
    If `F` is affine in `y` and in the random coefficients together, this is a `ControlProblem`.

    Args:
        F: The residual, as for DOLFINx's `NonlinearProblem`. Its data must be real.
        y: The Function in `F` that stands for the state. Its values are the first guess of Newton's
            method, and are never changed. Several fields need a mixed element, and `ufl.split`.
        samples: How many samples of Gaussian sources a design uses; by default 64. Snapshots are
            all used.
        rate: The bilinear form of the first time derivative. It may hold `y`.
        inertia: The bilinear form of the second time derivative. It may hold `y`.
        uncertainty: Independent sources, which may include `RandomCoefficient`s.
        inputs: As for `ControlProblem`. They may also enter terms of `F` without `y`, affinely.
        track: A UFL expression that is linear in `y`, or in the trial function.
        petsc_options: As for `ControlProblem`, and `snes_*` for Newton's method.

    The other arguments and the attributes are those of `ControlProblem`.
    """

    _takes_coefficients = True

    def __init__(
        self,
        F: ufl.Form,
        y: fem.Function,
        *,
        alpha: float,
        samples: int | None = None,
        L: ufl.Form | None = None,
        rate: ufl.Form | None = None,
        inertia: ufl.Form | None = None,
        bcs: Iterable[fem.DirichletBC] = (),
        target: Any = 0,
        uncertainty: Iterable[Source] = (),
        inputs: Mapping[str, fem.Constant] | None = None,
        control: ufl.Measure = ufl.dx,
        observe: ufl.Measure = ufl.dx,
        acts_on: Any = None,
        track: Any = None,
        weight: Any = 1,
        nullspace: Iterable[Any] = (),
        control_element: tuple[str, int] = ("Lagrange", 1),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = DEFAULT_PREFIX,
    ) -> None:
        space = _state_space(F, y)
        checks.agree(space.comm, "samples", samples is None)
        if samples is not None:
            samples = checks.shared_integer(space.comm, "samples", samples, least=_FEWEST_SAMPLES)
        uncertainty, bcs = checks.as_tuple(uncertainty), checks.as_tuple(bcs)
        forms = arguments.read_forms(
            space, F=expand_derivatives(F), L=L, rate=rate, inertia=inertia
        )
        sources = arguments.read_sources(uncertainty, space)
        given = {i: s.assignment.function for i, s in enumerate(sources) if s.assignment}
        track = _in_trial_function(track, y)
        others = {"L": L, "target": target, "acts_on": acts_on, "track": track, "weight": weight}
        with collective(space.comm):
            _check_unknowns(forms, y, given, others, sources)
        residual = _with_placeholders(forms, y, given, samples)
        unknowns = [residual.state, *residual.coefficients.values()]
        jacobian = derivative(residual.form, residual.state)
        if not jacobian.arguments():
            raise InputError("The derivative of F with respect to y is zero.")
        super().__init__(
            jacobian,
            alpha=alpha,
            L=forms["L"] - residual.form if "L" in forms else -residual.form,
            rate=residual.rate,
            inertia=residual.inertia,
            bcs=bcs,
            target=target,
            uncertainty=uncertainty,
            inputs=inputs,
            control=control,
            observe=observe,
            acts_on=acts_on,
            track=track,
            weight=weight,
            nullspace=nullspace,
            control_element=control_element,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )
        stated = self._statement
        in_time = [degree_in(form, unknowns) for form in (residual.rate, residual.inertia)]
        if degree_in(residual.form, unknowns) > 1 or any(in_time) or _has_background(sources):
            is_real = not any(map(is_complex, forms.values()))
            require(space.comm, is_real, "A nonlinear PDE with complex data is not supported.")
            _check_inputs(residual, inputs or {})
            self._statement = replace(stated, L=forms.get("L"), residual=residual)
        else:  # The placeholders are zero, so `a` and `L` are already those of the linear PDE.
            loads = list(stated.sources)
            for index, coefficient in residual.coefficients.items():
                loads[index] = as_load(loads[index], derivative(residual.form, coefficient))
            self._statement = replace(stated, sources=tuple(loads))

    def _headline(self) -> str:
        return f"Nonlinear{super()._headline()}"


def _state_space(F: Any, y: Any) -> StateSpace:
    if isinstance(y, list | tuple) or isinstance(F, list | tuple):
        raise InputError(
            "Blocked lists of Functions or of residuals are not supported. Put the fields into one "
            "Function of a mixed element, and take them from ufl.split(y)."
        )
    if not isinstance(y, fem.Function):
        raise InputError(f"y must be the fem.Function that F holds, not {type(y).__name__}.")
    if isinstance(F, ufl.Form) and any(v.number() for v in extract_type(F, ufl.Argument)):
        raise InputError(
            "F holds a trial function. Write the residual with the Function y in its place, or "
            "give a bilinear form to ControlProblem."
        )
    test = arguments_of(F, 1, "F")[0]
    if test.part() is not None:
        raise InputError("F on a MixedFunctionSpace is not supported. Use a mixed element.")
    if test.ufl_function_space() != y.function_space or len(y.function_space.component()):
        raise InputError("y must be a Function in the space of the test function of F.")
    return StateSpace([y.function_space], blocked=False)


def _holds(item: Any, function: fem.Function) -> bool:
    """Whether a form, expression or condition reads the values of a Function or of its parts."""
    return any(np.shares_memory(array, function.x.array) for array in arrays_of(item))


def _in_trial_function(track: Any, y: fem.Function) -> Any:
    if not is_ufl(track) or y not in extract_type(track, fem.Function):
        return track
    if degree_in(expand_derivatives(track), [y]) > 1 or extract_type(track, ufl.Argument):
        raise InputError(
            "track must be linear in y. To track a nonlinear quantity, make it a further field of "
            "the state, with an equation of its own in F."
        )
    return ufl.replace(track, {y: ufl.TrialFunction(y.function_space)})


def _check_unknowns(
    forms: dict[str, ufl.Form],
    y: fem.Function,
    coefficients: dict[int, fem.Function],
    others: dict[str, Any],
    sources: Sequence[Disturbance],
) -> None:
    """Refuse a state or a coefficient that is missing from F, or stands where it cannot vary."""
    named = {"y": y}
    for index, function in coefficients.items():
        if any(function is known for known in named.values()):
            raise InputError(f"The Function of source {index} is y, or that of another source.")
        named[f"the Function of source {index}, a RandomCoefficient"] = function
    loads = [item for source in sources for item in source.fingerprint.items]
    for name, function in named.items():
        for key, form in forms.items():
            parts = extract_type(form, fem.Function) - {function}
            if any(_holds(part, function) for part in parts):
                raise InputError(f"{key} holds a part of {name} from sub or split. Use ufl.split.")
        if function not in extract_type(forms["F"], fem.Function):
            raise InputError(f"F does not hold {name}.")
        places = [key for key, item in others.items() if _holds(item, function)]
        if function is y:
            places += ["uncertainty" for item in loads if _holds(item, y)]
        else:
            places += [
                "uncertainty" for f in loads if isinstance(f, ufl.Form) and _holds(f, function)
            ]
        if places:
            raise InputError(f"{places[0]} holds {name}, which only F, rate and inertia may.")


def _with_placeholders(
    forms: dict[str, ufl.Form], y: fem.Function, given: dict[int, fem.Function], samples: int | None
) -> Residual:
    zeros = {function: function.copy() for function in (y, *given.values())}
    for zero in zeros.values():
        zero.x.array[:] = 0
    own = {name: ufl.replace(form, zeros) for name, form in forms.items()}
    return Residual(
        form=own["F"],
        rate=own.get("rate"),
        inertia=own.get("inertia"),
        state=zeros[y],
        coefficients={index: zeros[function] for index, function in given.items()},
        guess=y,
        backgrounds=given,
        samples=samples,
    )


def _has_background(sources: Sequence[Disturbance]) -> bool:
    """Whether a coefficient keeps values of its own somewhere. Collective."""
    found = False
    for nodes in (source.assignment.nodes for source in sources if source.assignment):
        found |= nodes.comm.allreduce(len(nodes.indices)) < nodes.space.dofmap.index_map.size_global
    return found


def _check_inputs(residual: Residual, inputs: Mapping[str, fem.Constant]) -> None:
    for index, coefficient in residual.coefficients.items():
        slope = derivative(residual.form, coefficient)
        for name, constant in inputs.items():
            if degree_in(slope, [constant]):
                raise InputError(
                    f"The input {name!r} shares a term of F with the coefficient of source "
                    f"{index}, which is not supported."
                )
