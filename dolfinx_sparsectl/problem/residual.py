"""The residual of a nonlinear PDE, and the rules of integration that its derivatives share."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from ..spaces.quadrature import has_own_points


@dataclass(frozen=True)
class Residual:
    """What a `NonlinearControlProblem` adds to a problem.

    The forms hold placeholders for the user's `y` and for each random coefficient. Whoever
    assembles them puts Functions of its own in their place, with `at`.

    Attributes:
        form: The residual F.
        rate: The bilinear form of the first time derivative, or `None`.
        inertia: The bilinear form of the second time derivative, or `None`.
        state: The placeholder for `y`.
        coefficients: The placeholder for each random coefficient, by the number of its source.
        guess: The Function with the first guess.
        backgrounds: For each coefficient, the Function with its values outside its field's region.
        samples: How many samples a design uses, or `None` for the default.
    """

    form: ufl.Form
    rate: ufl.Form | None
    inertia: ufl.Form | None
    state: fem.Function
    coefficients: dict[int, fem.Function]
    guess: fem.Function
    backgrounds: dict[int, fem.Function]
    samples: int | None

    def snapshot(self) -> "Residual":
        """The same, with copies of the user's `y` and coefficients. Collective."""
        backgrounds = {index: function.copy() for index, function in self.backgrounds.items()}
        return replace(self, guess=self.guess.copy(), backgrounds=backgrounds)

    def at(self, form: ufl.Form, state: Any, coefficients: dict[int, Any]) -> ufl.Form:
        """One of the forms with these Functions, and with its rules of integration fixed."""
        values = {self.coefficients[index]: value for index, value in coefficients.items()}
        return ufl.replace(with_fixed_rules(form), values | {self.state: state})


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """The form, with the degrees of quadrature that the form compiler would choose for it.

    The compiler estimates a degree for each form anew. Without this, a Jacobian would not be the
    derivative of the discrete residual, nor an adjoint the gradient of the discrete cost.
    """
    integrals = expand_derivatives(form).integrals()
    degrees: dict[Any, int] = defaultdict(int)

    def group(integral: ufl.Integral) -> Any:
        return integral.integral_type(), integral.subdomain_id()

    def is_open(integral: ufl.Integral) -> bool:
        rule = integral.metadata()
        is_given = rule.get("quadrature_degree", -1) >= 0 or "quadrature_points" in rule
        return not (is_given or has_own_points(integral.integrand()))

    for integral in filter(is_open, integrals):
        degree = estimate_total_polynomial_degree(integral.integrand())
        degree += compute_integrand_scaling_factor(integral)[1]
        degrees[group(integral)] = max(degrees[group(integral)], degree)
    return ufl.Form(
        [
            i.reconstruct(metadata=i.metadata() | {"quadrature_degree": degrees[group(i)]})
            if is_open(i)
            else i
            for i in integrals
        ]
    )


def derivative(form: ufl.Form, function: Any) -> ufl.Form:
    """The bilinear form of a linear form's derivative. It has no integrals if that is zero."""
    trial = ufl.TrialFunction(function.ufl_function_space())
    return expand_derivatives(ufl.derivative(form, function, trial))


def applied(form: ufl.Form, value: Any) -> ufl.Form:
    """A bilinear form with an expression in the place of its trial function."""
    return ufl.replace(form, dict.fromkeys(form.arguments()[1:], value))
