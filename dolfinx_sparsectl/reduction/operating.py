"""The setup of a nonlinear problem: that of its linearisation, at one state after another."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..linalg.rank_groups import collect_garbage
from ..newton.load_cases import LoadCase
from ..newton.nonlinear_pde import NonlinearPDE
from ..problem.linearisation import linearised
from ..problem.statement import Statement
from ..runtime.errors import InputError, NewtonError, SingularOperatorError, SolverError
from ..runtime.parallel import Array
from ..runtime.progress import log
from .setup import Nonlinearity, Setup


def set_up_nonlinear(
    stated: Sequence[Statement], reduce: Callable[[Sequence[Statement]], Setup], modes: int | None
) -> Setup:
    """Linearise at the states without control, or at the first guess where those will not do.

    Args:
        stated: The scenarios.
        reduce: Sets up linear scenarios.
        modes: The number of modes that it keeps, if the user has chosen one.
    """
    if not all(own.residual for own in stated):
        raise InputError("Scenarios that mix linear and nonlinear PDEs are not supported.")
    pdes = tuple(map(NonlinearPDE, stated))
    guesses = tuple(pde.guess for pde in pdes)
    idle = tuple(map(_idle_state, pdes))
    states = tuple(guess if own is None else own for own, guess in zip(idle, guesses, strict=True))
    nonlinear = Nonlinearity(pdes, states, idle, reduce, modes)
    try:
        return linearised_setup(nonlinear)
    except SolverError:  # Such as a body that only radiates, and has no heat without control.
        try:
            return linearised_setup(replace(nonlinear, states=guesses))
        except SingularOperatorError as error:
            raise SingularOperatorError(
                "The Jacobian of F is singular at the first guess, and the PDE has no regular "
                "solution without control. Give y values near the state that you want, and state "
                "any nullspace."
            ) from error


def _idle_state(pde: NonlinearPDE) -> Array | None:
    try:
        return pde.solve([LoadCase(name="the mean loads without control")], [pde.guess])[0]
    except NewtonError as error:
        log(pde.stated.space.comm, f"{error} The design starts from the first guess.")
        return None


def relinearised(setup: Setup, states: Sequence[Array]) -> Setup:
    """The same nonlinear problem, linearised at another state of each scenario. Collective."""
    assert setup.nonlinear is not None
    setup.nodes.require_unmoved("the model")
    # A callable may give other values by now.
    targets = [own.target for own in setup.discrete]
    return linearised_setup(replace(setup.nonlinear, states=tuple(states)), targets)


def linearised_setup(nonlinear: Nonlinearity, targets: Sequence[object] | None = None) -> Setup:
    """The setup at its `states`, perhaps with the `targets` as they were read before."""
    with nonlinear.held():
        linear = [*map(linear_statement, nonlinear.pdes, nonlinear.states)]
        read = linear if targets is None else [*map(_with_target, linear, targets)]
        setup = nonlinear.reduce(read)
    if setup.is_complex:
        raise InputError("A nonlinear PDE with complex data is not supported.")
    collect_garbage(setup.nodes.comm)
    return replace(setup, statements=tuple(linear), nonlinear=nonlinear)


def _with_target(stated: Statement, target: object) -> Statement:
    return replace(stated, target=target)


def linear_statement(pde: NonlinearPDE, state: Array) -> Statement:
    """A PDE's linearisation at a state. The sources keep the moments that the PDE has read."""
    pairs = zip(pde.stated.sources, pde.moments, strict=True)
    sources = tuple(replace(source, moments=lambda _, own=own: own) for source, own in pairs)  # type: ignore[misc]
    return linearised(replace(pde.stated, sources=sources), state)


def settled_under(setup: Setup, loads: Sequence[Array]) -> list[Array]:
    """The true state of each scenario at its mean loads, with a column of further ones."""
    nonlinear = setup.nonlinear
    assert nonlinear is not None
    name = "the mean loads and the mean control"
    return [
        nonlinear.solve(index, [LoadCase(own, name=name)])[0] for index, own in enumerate(loads)
    ]
