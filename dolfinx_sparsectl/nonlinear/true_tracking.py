"""The tracking cost of an affine law over some samples of the nonlinear PDE, and its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..evaluation.draws import Draws
from ..linalg.tall import row_dots
from ..newton.load_cases import LoadCase
from ..reduction.setup import Setup
from ..runtime.parallel import Array, total
from ..solvers.core.costs import Tracking

# The relative error of an adjoint. The gap goes with its square.
_ADJOINT = 1e-8


@dataclass(frozen=True)
class TrueSolve:
    """One scenario's control, with what the true PDE and its linearisation make of it.

    Attributes:
        control: The scaled control Z.
        value: Its true tracking cost.
        adjoint: Minus the gradient of that cost.
        image: H Z, for the H of the linearisation.
        changes: The state that each column of Z causes in the linearisation.
        states: The state of each sample.
        adjoint_states: The adjoint state of each sample.
    """

    control: Array
    value: float
    adjoint: Array
    image: Array
    changes: Array
    states: Sequence[Array]
    adjoint_states: Sequence[Array]


class TrueTracking:
    """That of one scenario, with the scaling of a `Tracking`. The methods are collective.

    Args:
        setup: The problem.
        index: The number of the scenario.
        draws: The samples.
        amplitudes: For each sample, a row with the factors on the leading columns of a control.
        states: For each column of a control, the state that it meets in the linearisation.
        probability: The scenario's weight.
        input_change: The known inputs less those of the problem.
        is_separate: Whether each sample has a column of its own instead, scaled by the root of its
            probability. The samples must then be all outcomes.

    Attributes:
        linear: The cost in the linearisation, of those states alone.
    """

    def __init__(
        self,
        setup: Setup,
        index: int,
        draws: Draws,
        amplitudes: Array,
        states: Array,
        probability: float,
        input_change: Array | None = None,
        is_separate: bool = False,
    ) -> None:
        assert setup.nonlinear is not None
        self._nonlinear = setup.nonlinear
        self._index = index
        self._draws = draws
        self._amplitudes = amplitudes
        self._probability = probability
        self._input_change = input_change
        discrete = setup.discrete[index]
        self._response = response = discrete.response_at(input_change)
        self._mean_state = discrete.mean_state_at(input_change)
        root = np.sqrt(probability)
        misfits = -root * states
        misfits[:, :1] += root * response.observation.mean_misfit
        weighted = response.weigh(misfits, root)
        uncontrolled = response.cost(misfits, weighted, root)
        uncontrolled += probability * response.observation.unreachable
        loads = np.ascontiguousarray(response.pull_back(weighted))
        if is_separate:
            loads = loads @ amplitudes.T / np.sqrt(len(amplitudes))
            self._amplitudes = np.sqrt(len(amplitudes)) * np.eye(len(amplitudes))
        factor = setup.reduction.spectra[index][1]
        self.linear = Tracking(uncontrolled, loads, factor, _not_needed, response.hessian)
        leading = amplitudes.shape[1]
        self._unsampled = total(response.comm, misfits[:, leading:] * weighted[:, leading:]) / 2

    def mean_control(self, control: Array) -> Array:
        """The mean over the outcomes, as a column without the scenario's probability."""
        means = self._amplitudes.mean(axis=0)[:, None]
        return control[:, : len(means)] @ means / np.sqrt(self._probability)

    def evaluate(self, control: Array, near: TrueSolve | None) -> TrueSolve:
        """Solve all samples and their adjoints, from those of a control `near` this one."""
        response, count, leading = self._response, *self._amplitudes.shape
        root = np.sqrt(self._probability)
        loads = response.actuation.apply(control)
        changes = response.operator.apply(loads)
        image = np.ascontiguousarray(response.pull_back(response.weigh(changes)))
        guesses = [self._nonlinear.states[self._index]] * count
        if near is not None:
            step = (changes - near.changes)[:, :leading] / root
            guesses = [
                y + step @ a[:, None] for y, a in zip(near.states, self._amplitudes, strict=True)
            ]
        cases = self._draws.cases(loads[:, :leading] @ self._amplitudes.T / root)
        starts = None if near is None else near.adjoint_states
        costs, states, adjoint_states = self.solve(cases, guesses, starts)
        adjoint = self.linear.loads - image
        rest = row_dots((self.linear.loads + adjoint)[:, leading:], control[:, leading:])
        value = self._probability * costs.mean() + self._unsampled - total(response.comm, rest) / 2
        means = np.hstack(adjoint_states) @ self._amplitudes * (root / count)
        adjoint[:, :leading] = response.actuation.apply_transpose(means)
        return TrueSolve(control, float(value), adjoint, image, changes, states, adjoint_states)

    def solve(
        self, cases: Sequence[LoadCase], guesses: Sequence[Array], starts: Sequence[Array] | None
    ) -> tuple[Array, list[Array], list[Array]]:
        """The cost, the state and the adjoint state of each case.

        An adjoint is solved for straight after its state, while the factor is still close.
        """
        pde = self._nonlinear.pdes[self._index]
        costs, states, adjoints = [], list[Array](), list[Array]()
        with self._nonlinear.held(self._input_change):
            for batch in pde.solve_batches(self._nonlinear.named(self._index, cases), guesses):
                span = slice(len(states), len(states) + len(batch))
                own, weighted = self._response.costs_of(np.hstack(batch) - self._mean_state)
                matrices = [*map(pde.jacobian, batch, cases[span])]
                columns = np.hsplit(weighted, len(batch))
                adjoints += pde.solve_each(
                    matrices, columns, True, _ADJOINT, starts and starts[span]
                )
                for matrix in matrices:
                    matrix.destroy()
                costs.append(own)
                states += batch
        return np.concatenate(costs), states, adjoints


def _not_needed(control: Array) -> tuple[float, Array]:
    raise TypeError("The descent makes models of its own from the loads and the product.")
