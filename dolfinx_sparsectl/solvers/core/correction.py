"""The one correction loop: true PDE solves certify a control, and improve a cheap model.

    true adjoint  →  duality gap  →  improve the model  →  minimise on it  →  again

It minimises the tracking costs of all scenarios plus one cost of the control, and knows each only
by a protocol. `Z` is the type of a control and of an adjoint, and `M` that of a model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from ...linalg.remote import call_each
from ...runtime.progress import log, progress_bar, stage
from .solution import Certificate, Iteration

# Passes without a new least gap, after which round-off is blamed. The gap does not fall in every
# pass while the factor is still growing, so this is generous, and applies to small gaps only.
_PATIENCE = 30


class Response[Z](Protocol):
    """The true tracking cost of one scenario."""

    @property
    def evaluate(self) -> Callable[[Z], tuple[float, Z]]:
        """A method that gives a control's cost and its adjoint, which is minus the gradient."""


class Model[Z](Protocol):
    """A cheap stand-in for one `Response`. What else it offers is between it and the `Cost`."""

    def begin_move(self, control: Z) -> None:
        """Hear of the next control, before the solves that need the memory."""

    def end_move(self, control: Z, value: float, adjoint: Z) -> None:
        """Become exact in value and slope at that control."""


class Cost[Z, M](Protocol):
    """The cost of the control, with the method that minimises it together with the models.

    A `Surrogate` ignores what is small beside the α of its `ControlCost`, so that α must be the
    curvature of this cost.
    """

    @property
    def must_move(self) -> bool:
        """Whether the models' control is no answer whatever its gap, as a start may not be."""

    def certify(self, models: Sequence[M]) -> Certificate:
        """The objective and the duality gap, at the control at which the models are exact."""

    def minimise(
        self, models: Sequence[M], certificate: Certificate, most_steps: int
    ) -> tuple[list[Z], list[Iteration]]:
        """The next control of each scenario, and the one to `most_steps` steps that led to it."""


def move(
    responses: Sequence[Response[Any]], models: Sequence[Model[Any]], controls: Sequence[Any]
) -> None:
    """Make each model exact at its control. Groups of ranks solve at once."""
    for model, control in zip(models, controls, strict=True):
        model.begin_move(control)
    with stage("certify"):
        outcomes = call_each([response.evaluate for response in responses], controls)
    for model, control, outcome in zip(models, controls, outcomes, strict=True):
        model.end_move(control, *outcome)


def correct[Z, M: Model[Any]](
    comm: MPI.Comm,
    responses: Sequence[Response[Z]],
    models: Sequence[M],
    cost: Cost[Z, M],
    tol: float,
    max_iterations: int,
    patience: int | None = None,
) -> tuple[Certificate, str, tuple[Iteration, ...]]:
    """Alternate between the models and true solves until the relative gap is below `tol`.

    The models end at the best control. `max_iterations` caps the steps of all passes together.
    With a `patience`, so many passes that do not halve the least gap end the loop too.

    Returns:
        The last certificate, why it misses `tol` if it does, and the history.
    """
    certificate, shortfall = cost.certify(models), ""
    history: list[Iteration] = []
    gaps: list[float] = []
    with progress_bar(comm, "optimising", "passes") as bar:
        while certificate.gap > tol or cost.must_move:
            if len(history) >= max_iterations:
                shortfall = f"it reached the limit of {max_iterations} iterations"
                break
            if gaps and gaps[-1] < 1e-4 and len(gaps) - np.argmin(gaps) > _PATIENCE:
                shortfall = "the gap stopped falling, at the round-off of the PDE solves"
                break
            if patience and len(gaps) > patience and 2 * min(gaps) > min(gaps[:-patience]):
                shortfall = "the gap stopped falling, at round-off or at the largest small model"
                break
            spent = history[-1].cost if history else 0.0
            controls, steps = cost.minimise(models, certificate, max_iterations - len(history))
            move(responses, models, controls)
            del controls  # On a large mesh, the next pass needs their memory.
            certificate = cost.certify(models)
            steps[-1] = replace(steps[-1], objective=certificate.objective, gap=certificate.gap)
            history += [replace(step, cost=spent + step.cost) for step in steps]
            gaps.append(certificate.gap)
            bar.set_postfix(gap=f"{certificate.gap:.1e}", refresh=False)
            bar.update()
            log(
                comm,
                f"pass {len(gaps)}: {len(history)} iterations, "
                f"objective {certificate.objective:.9e}, gap {certificate.gap:.1e}",
            )
    return certificate, shortfall, tuple(history)
