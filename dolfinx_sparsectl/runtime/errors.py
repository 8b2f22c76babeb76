"""The exceptions and the warning of the package."""

from ..online.exceptions import InputError, SolverError

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "NewtonError",
    "SingularOperatorError",
    "SolverError",
]


class SingularOperatorError(InputError, SolverError):
    """The PDE operator has no usable inverse: invalid input that only a computation reveals."""


class NewtonError(SolverError):
    """Newton's method found no solution of a nonlinear PDE."""


class ConvergenceWarning(RuntimeWarning):
    """A result is usable, but falls short of a tolerance or a target."""
