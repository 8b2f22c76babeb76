"""The exceptions and the warning of the package."""


class InputError(ValueError):
    """The input is invalid."""


class SolverError(RuntimeError):
    """A computation failed."""


class SingularOperatorError(InputError, SolverError):
    """The PDE operator has no usable inverse: invalid input that only a computation reveals."""


class ConvergenceWarning(RuntimeWarning):
    """A result is usable, but falls short of a tolerance or a target."""
