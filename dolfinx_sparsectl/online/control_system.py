"""Handing matrices to python-control, which is optional."""

from typing import Any

from .ndarrays import Array


def control_system(a: Array, b: Array, c: Array, d: Array, period: float) -> Any:
    """A sampled system as python-control's `StateSpace`."""
    try:
        import control
    except ImportError as error:
        message = "to_control and plant need python-control: pip install control"
        raise ImportError(message) from error
    return control.StateSpace(a, b, c, d, period)
