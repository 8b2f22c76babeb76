"""The best dials for each of some outcomes on a nonlinear PDE, by Gauss–Newton steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..evaluation.draws import Draws
from ..hardware.installation import Installation
from ..linalg.tall import inner
from ..newton.load_cases import LoadCase
from ..online.bounded_qp import minimise
from ..runtime.parallel import Array, on_root
from ..static.dial_program import DialProgram

# An outcome is done once its model promises less than this share of its cost.
_TOLERANCE = 1e-7
# The solves for one outcome, shortened steps included. The best dials so far then stand.
_MOST_SOLVES = 40
# If the law's dials leave an outcome without a solution, their answer to it is magnified by these.
_BOLDER = (1.5, 2.0, 3.0, 5.0)
# The relative errors of the states, and of their changes with the dials.
_STATE, _CHANGE = 1e-10, 1e-6
# The share of the law's Hessian that keeps a model positive definite for α = 0.
_DEFINITE = 1e-10


@dataclass(frozen=True)
class Optimum:
    """The best dials of one outcome so far.

    Attributes:
        case: The outcome.
        dials: The dials.
        state: Their state, as one column.
        cost: Their objective.
        wanted: The dials that minimise the model there, within the limits.
        slope: The model's gradient at those, which is zero where no limit acts.
        hessian: The model's Hessian.
        gain: What the model promises for going there.
    """

    case: LoadCase
    dials: Array
    state: Array
    cost: float
    wanted: Array
    slope: Array
    hessian: Array
    gain: float


class DialOptimiser:
    """Works on one scenario of an installation, with the limits of a `program`. Collective."""

    def __init__(self, installed: Installation, index: int, program: DialProgram) -> None:
        setup = installed.catalogue.setup
        assert setup.nonlinear is not None
        self._nonlinear = setup.nonlinear
        self._index = index
        self._pde = setup.nonlinear.pdes[index]
        self._discrete = setup.discrete[index]
        self._comm = setup.nodes.comm
        self._program = program
        self._loads = installed.loads(index)
        self._prices = installed.catalogue.alpha * installed.efforts

    def optima(self, draws: Draws, deltas: Array) -> list[Optimum]:
        """The optimum of each outcome, from the program's dials for a row of `deltas`."""
        cases = self._nonlinear.named(self._index, draws.cases(np.zeros((0, len(deltas)))))
        found = []
        with self._nonlinear.held():
            size = self._pde.batch_size()
            for first in range(0, len(cases), size):
                span = slice(first, first + size)
                found += self._descend(cases[span], self._start(cases[span], deltas[span]))
        return found

    def expanded(self, optima: Sequence[Optimum], loads: Array) -> tuple[Array, Array, Array]:
        """Each outcome's tracking cost `c − b·a + ½ a·G a`, for other dials with these `loads`.

        They replace those of its optimum, at whose state the PDE is linearised.

        Returns:
            c, b and G, with the outcomes along the first axis.
        """
        response, parts = self._discrete.response, []
        with self._nonlinear.held():
            size = self._pde.batch_size()
            for batch in (optima[first : first + size] for first in range(0, len(optima), size)):
                matrices = [self._pde.jacobian(own.state, own.case) for own in batch]
                blocks = [np.hstack([self._loads @ own.dials[:, None], loads]) for own in batch]
                effects = self._pde.solve_each(matrices, blocks, tolerance=_CHANGE)
                for own, matrix, effect in zip(batch, matrices, effects, strict=True):
                    matrix.destroy()
                    present, others = np.hsplit(effect, [1])
                    cost, pull = response.costs_of(own.state - present - self._discrete.mean_state)
                    gram = inner(self._comm, others, response.weigh(others))
                    parts.append(
                        (cost[0], inner(self._comm, others, pull[:, 0]), (gram + gram.T) / 2)
                    )
        constants, slopes, grams = map(np.array, zip(*parts, strict=True))
        return constants, slopes, grams

    def _under(self, cases: Sequence[LoadCase], dials: Sequence[Array]) -> list[LoadCase]:
        pairs = zip(cases, dials, strict=True)
        return [replace(case, loads=self._loads @ own[:, None]) for case, own in pairs]

    def _start(self, cases: Sequence[LoadCase], deltas: Array) -> list[Optimum]:
        guess, pde = self._nonlinear.states[self._index], self._pde

        def answer(delta: Array) -> Array:
            return on_root(self._comm, partial(self._program.best, delta))

        dials, states = [*map(answer, deltas)], list[Array]()
        tried = pde.attempt(self._under(cases, dials), [guess] * len(cases), _STATE)
        for number, state in enumerate(tried):
            case = cases[number : number + 1]
            for factor in _BOLDER:
                if state is None:
                    bolder = answer(factor * deltas[number])
                    state = pde.attempt(self._under(case, [bolder]), [guess], _STATE)[0]
                    dials[number] = dials[number] if state is None else bolder
            if state is None:  # Continuation may find it, and otherwise says how far it got.
                state = pde.solve(self._under(case, [dials[number]]), [guess], _STATE)[0]
            states.append(state)
        return self._models(cases, dials, states)

    def _descend(self, cases: Sequence[LoadCase], best: list[Optimum]) -> list[Optimum]:
        """The cases keep their places in the batch, and so their factors."""
        lengths = np.ones(len(best))
        for _ in range(_MOST_SOLVES):
            lengths *= [
                length * o.gain > _TOLERANCE * o.cost
                for length, o in zip(lengths, best, strict=True)
            ]
            if not lengths.any():
                break
            dials = [o.dials + t * (o.wanted - o.dials) for t, o in zip(lengths, best, strict=True)]
            tried = self._pde.attempt(self._under(cases, dials), [o.state for o in best], _STATE)
            states = [o.state if new is None else new for o, new in zip(best, tried, strict=True)]
            for number, new in enumerate(self._models(cases, dials, states)):
                # Armijo's rule, with a share that stops a step from overshooting to the same cost.
                least = lengths[number] * best[number].gain / 4
                if tried[number] is not None and new.cost <= best[number].cost - least:
                    best[number], lengths[number] = new, min(1.0, 2 * lengths[number])
                else:
                    lengths[number] /= 2
        return best

    def _models(
        self, cases: Sequence[LoadCase], dials: Sequence[Array], states: Sequence[Array]
    ) -> list[Optimum]:
        response, comm, program = self._discrete.response, self._comm, self._program
        matrices = [*map(self._pde.jacobian, states, cases)]
        effects = self._pde.solve_each(matrices, [self._loads] * len(cases), tolerance=_CHANGE)
        costs, weighted = response.costs_of(np.hstack(states) - self._discrete.mean_state)
        models = []
        for number, (own, effect) in enumerate(zip(dials, effects, strict=True)):
            matrices[number].destroy()
            gram = inner(comm, effect, response.weigh(effect))
            hessian = (gram + gram.T) / 2 + np.diag(self._prices) + _DEFINITE * program.hessian
            gradient = self._prices * own - inner(comm, effect, weighted[:, number])
            solve = partial(minimise, hessian, (hessian @ own - gradient)[None], program.limits)
            wanted = on_root(comm, solve)[0][0]
            slope = gradient + hessian @ (wanted - own)
            gain = float((gradient + slope) @ (own - wanted)) / 2
            cost = float(costs[number] + self._prices @ own**2 / 2)
            models.append(
                Optimum(cases[number], own, states[number], cost, wanted, slope, hessian, gain)
            )
        return models
